"""A family and a term from outside the package: those of the manual, run as a user's own files."""

import ast
import re
import runpy
from importlib import import_module
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import spatialzoo as sz

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text("utf-8")
SOURCES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[:2]
WIDTH, TRUTH = 0.3, 5 + np.sin(np.arange(1, 13) * np.pi / 6)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    own, file = {}, tmp_path_factory.mktemp("user") / "own.py"
    for source in SOURCES:
        file.write_text(source, "utf-8")
        own |= runpy.run_path(str(file))
    table = pd.DataFrame({"MONTH": np.tile(np.arange(1, 13), 10)})
    table["level"] = np.random.default_rng(1).logistic(np.tile(TRUTH, 10), WIDTH)
    terms, family = [own["Season"]("month")], own["Logistic"]()
    model = sz.models.compose("level ~ 1", table, terms=terms, family=family)
    return model, sz.sample(model, draws=200, chains=2, cores=1, random_seed=1), table


def twin(idata, table):
    """SciPy's distribution of each row, in each draw."""
    draws = az.extract(idata)
    eta = draws["beta"].values + draws["season"].values[table["MONTH"] - 1]
    return stats.logistic(eta.T, draws["width"].values[:, None])


@pytest.mark.parametrize("source", SOURCES, ids=["family", "term"])
def test_each_is_short_and_uses_public_names(source):
    assert len(source.splitlines()) < 60
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("spatialzoo"):
            assert {x.name for x in node.names} <= set(import_module(node.module).__all__)
    for package, name in re.findall(r"\bsz\.(priors|families)\.(\w+)", source):
        assert name in getattr(sz, package).__all__


def test_the_fit_and_its_predictions_find_the_truth(fit):
    model, idata, _ = fit
    width = idata["posterior"]["width"]
    assert idata.attrs["method"] == "gibbs"
    assert abs(width.mean() - WIDTH) < 4 * width.std()
    months = pd.DataFrame({"month": np.arange(1, 13)})
    predicted = sz.predict(model, idata, months, random_seed=1)["predictions"]
    mu = predicted["mu"].values
    assert (abs(mu.mean((0, 1)) - TRUTH) < 4 * mu.std((0, 1))).all()
    noise = (predicted["level"].values - mu) / width.values[..., None]
    assert stats.kstest(noise.ravel(), "logistic").pvalue > 1e-4


def test_loo_and_pit_are_those_of_importance_sampling_with_scipy(fit):
    model, idata, table = fit
    each, y = twin(idata, table), table["level"].to_numpy()
    weights = 1 / each.pdf(y)
    pit = (weights * each.cdf(y)).sum(axis=0) / weights.sum(axis=0)
    assert_allclose(sz.diagnostics.leave_one_out(model, idata)["pit"], pit, atol=0.02)
    assert az.loo(idata).elpd == pytest.approx(-np.log(weights.mean(axis=0)).sum(), abs=1.5)


def test_checks_pictures_and_the_report_need_no_other_change(fit, tmp_path):
    model, idata = fit[0], fit[1].isel(draw=slice(20))
    checks = sz.check(model, idata)
    assert set(checks.listed) - set(checks.skipped) - {"convergence"}
    ax = sz.plots.plot_posterior_predictive(model, idata, draws=5, ax=Figure().subplots())
    assert ax.get_ylabel() == "Share of observations below"
    sz.write_report(model, idata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for part in ("with logistic noise", "Q = (I + 4 DᵀD)", 'alt="The values of “season”."'):
        assert part in page
    with pytest.raises(sz.InputError, match="is your own"):
        sz.save(model, idata, tmp_path / "fit.nc")
