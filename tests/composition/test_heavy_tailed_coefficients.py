"""Student-t, Cauchy and Laplace priors on coefficients, against SciPy and quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.composition.simulation import draw_parameters
from spatialzoo.recognition.graph_structure import GraphStructure
from spatialzoo.recognition.recognise import verify

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")

TABLE = pd.DataFrame({"x": [0.0, 1, 2, 3, 4], "y": [1.0, 1, 4, 3, 6]})
CASES = {
    "t": (lambda: pm.StudentT.dist(3, mu=0.2, sigma=0.15), stats.t(3, 0.2, 0.15)),
    "cauchy": (lambda: pm.Cauchy.dist(0.2, 0.1), stats.cauchy(0.2, 0.1)),
    "laplace": (lambda: pm.Laplace.dist(0.2, 0.15), stats.laplace(0.2, 0.15)),
}


def regression(**priors):
    return sz.models.compose("y ~ x", TABLE, priors={"sigma": 1.5} | priors)


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_that_of_quadrature(name, tmp_path):
    make, truth = CASES[name]
    model = regression(**{"beta": pm.Normal.dist(0, 2), "beta[x]": make()})
    idata = sz.sample(model, draws=1000, chains=2, cores=1, random_seed=1, log_likelihood=False)
    slope = idata.posterior["beta"].sel(coef="x").to_numpy()
    grid, covariance = np.linspace(-3, 4, 3001), 1.5**2 * np.eye(5) + 4
    residuals = TABLE["y"].to_numpy() - np.outer(grid, TABLE["x"])
    weights = truth.pdf(grid) * stats.multivariate_normal(cov=covariance).pdf(residuals)
    for power in (1, 2):
        expected = np.average(grid**power, weights=weights)
        assert abs((slope**power).mean() - expected) < 4 * az.mcse(slope**power)
    sz.save(model, idata, tmp_path / "fit.nc")
    summary = sz.outputs.prior_summary(sz.load(tmp_path / "fit.nc")[0])
    assert summary.loc["beta[x]", "upper"] == pytest.approx(truth.ppf(0.975), rel=1e-4)


def test_simulation_and_pymc_have_the_same_prior():
    model = regression(**{"beta": CASES["t"][0](), "beta[x]": CASES["laplace"][0]()})
    composed, rng = composed_of(model), np.random.default_rng(0)
    draws = np.array([draw_parameters(composed, rng)["beta"] for _ in range(1000)])
    for own, name in zip(draws.T, ("t", "laplace"), strict=True):
        assert stats.kstest(own, CASES[name][1].cdf).pvalue > 0.001
    verify(GraphStructure(model, composed.structure, with_cdf=False), rng)  # raises if they differ
