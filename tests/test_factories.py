"""What holds for every factory, on its small simulated case."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from cases import areas, crashes, fields, roads, series

import spatialzoo as sz
from spatialzoo.inference import nuts
from spatialzoo.inference.modes import Mode, Profile, stand_in_at
from spatialzoo.inference.step import FreeValues
from spatialzoo.inference.target import Target
from spatialzoo.models.pymc_model import latent_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
INTERPRETED = pytensor.compile.mode.Mode("py", None)


@pytest.fixture(scope="module", params=sorted(set(sz.models.__all__) - {"compose"}))
def case(request):
    """The model, its target, and a θ and latent values away from any special point."""
    modules = areas, crashes, fields, roads, series
    (make,) = (getattr(each, request.param) for each in modules if hasattr(each, request.param))
    factory, formula, table, keywords = make()
    model, rng = factory(formula, table, **keywords), np.random.default_rng(1)
    target = Target(latent_of(model))
    theta = target.latent.parameters.start() + 0.3 * rng.normal(size=target.dimension)
    fit = Profile(target).fit(theta)
    return (
        model,
        target,
        theta,
        fit.u + fit.whitening.factor.solve_upper(rng.normal(size=target.size)),
    )


def test_the_engines_sample_the_density_of_the_pymc_model(case):
    model, target, theta, u = case
    free = FreeValues(model, target)
    point, hyper = free.write(theta, u), target.hyper(theta)
    ours = (
        hyper.log_weight
        + target.log_joint(hyper, u, target.eta(u))
        - target.size / 2 * np.log(2 * np.pi)
    )
    for (
        field
    ) in target.latent.fields:  # PyMC's basis for a sum of zero keeps volumes; ours does not
        ours -= np.log(field.constraints.group_sizes).sum() / 2 if field.constraints else 0
    theirs = pytensor.function(model.value_vars, model.logp(), INTERPRETED)(**point)
    assert ours == pytest.approx(theirs, abs=1e-6)
    for found, expected in zip(free.read(point), (theta, u), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_nuts_has_the_gradient_of_the_density_that_gibbs_samples(case):
    _, target, theta, u = case
    stand_in, count = stand_in_at(target, Mode(theta, u, None, 0)), target.dimension
    size = count + (0 if target.is_gaussian else target.size)

    def numeric(position):
        whitening = target.whitening(theta + position[:count], stand_in)
        u = whitening.latent(0.0 if target.is_gaussian else position[count:])
        return target.log_density(whitening, u, target.eta(u))

    position, density = nuts._density(target, stand_in, theta, np.eye(count), size)
    density, pools = nuts._without_data(density)
    outputs = [density, pytensor.grad(density, position)]
    at, step = 0.2 * np.random.default_rng(2).normal(size=(2, size))
    value, gradient = pytensor.function([position, *pools], outputs, INTERPRETED)(
        at, *pools.values()
    )
    assert value == pytest.approx(numeric(at), abs=1e-6)
    difference = (numeric(at + 1e-5 * step) - numeric(at - 1e-5 * step)) / 2e-5
    assert gradient @ step == pytest.approx(difference, rel=1e-5, abs=1e-6)


def test_stock_prior_draws_have_the_fields_precision(case):
    """Whatever the hyperparameters, xᵀQx is chi-squared with the rank for its degrees."""
    model, latent = case[0], case[1].latent
    names = [variable.name for variable in model.free_RVs]
    draws = pm.draw(model.free_RVs, 60, random_seed=1, mode=INTERPRETED)
    for field in latent.fields:
        total = rank = 0
        for drawn in zip(*draws, strict=True):
            values = latent.parameters.complete(dict(zip(names, drawn, strict=True)))
            precision = field.precision(values)
            total += precision.matrix.quadratic(values[field.name].ravel())
            rank += precision.rank
        assert total == pytest.approx(rank, abs=4 * np.sqrt(2 * rank)), field.name


@pytest.mark.long
def test_pm_sample_runs_and_its_result_predicts(case):
    model = case[0]
    idata = pm.sample(50, tune=100, chains=1, model=model, random_seed=1, progressbar=False)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    assert np.isfinite(sz.compare({"stock": idata})["elpd_loo"]).all()
    assert np.isfinite(sz.predict(model, idata).predictions["mu"]).all()
