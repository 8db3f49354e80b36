"""The ops in JAX against PyTensor's own density and gradient. It is skipped without JAX."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import spatialzoo as sz
from spatialzoo.precision.interpreter import Interpreted

pytestmark = pytest.mark.long


def test_density_and_gradient_agree():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    graph, xy = sz.geometry.as_graph([(0, 1), (1, 2), (2, 3)]), [(0, 0), (1, 0), (0, 2), (3, 1)]
    with pm.Model() as model:
        sd, rho = pm.HalfNormal("sd"), pm.Beta("rho", 2, 2)
        precisions = [
            sz.priors.icar_precision(graph, sd=sd),
            sz.priors.sar_precision(graph, rho),
            sz.priors.covariogram_precision(xy, 4 * rho),
            sz.priors.covariogram_precision(xy, sd, neighbours=2),
        ]
        eta = sum(sz.GMRF(f"u{k}", precision) for k, precision in enumerate(precisions))
        pm.Poisson("y", pm.math.exp(eta), observed=[1, 0, 3, 2])
    rng, density = np.random.default_rng(0), model.logp()
    point = [rng.normal(0, 0.5, each.type.shape) for each in model.value_vars]
    gradients = pytensor.grad(density, model.value_vars)
    expected = Interpreted(model.value_vars, [density, *gradients])(*point)
    value, found = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(point)
    np.testing.assert_allclose(np.hstack([value, *found]), np.hstack(expected), rtol=1e-9)


def test_numpyro_recovers_a_known_posterior():
    pytest.importorskip("numpyro")
    import arviz as az

    precision, y = sz.priors.ar_precision(3, 0.5), np.array([2.0, -1.0, 1.0])
    with pm.Model():
        pm.Normal("y", sz.GMRF("u", precision), 1, observed=y)
        idata = pm.sample(
            300, tune=150, chains=1, nuts_sampler="numpyro", random_seed=1, progressbar=False
        )
    expected = np.linalg.solve(precision.matrix.to_sparse().toarray() + np.eye(3), y)
    error = idata.posterior["u"].mean(("chain", "draw")) - expected
    assert (abs(error) < 4 * az.mcse(idata)["u"]).all()
