"""What holds for every factory, on its small simulated case."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from cases import areas, crashes, fields, roads, series

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference import nuts
from spatialzoo.inference.modes import Mode, Profile, approximation_at
from spatialzoo.inference.target import Target
from spatialzoo.recognition.latents import ModelGraph
from spatialzoo.recognition.transforms import FreeValues

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
INTERPRETED = pytensor.compile.mode.Mode("py", None)


@pytest.fixture(scope="module", params=sorted(set(sz.models.__all__) - {"compose"}))
def case(request):
    """The model, its target, and a θ and latent values away from any special point."""
    modules = areas, crashes, fields, roads, series
    (make,) = (getattr(each, request.param) for each in modules if hasattr(each, request.param))
    factory, formula, table, keywords = make()
    model, rng = factory(formula, table, **keywords), np.random.default_rng(1)
    target = Target(composed_of(model).structure)
    theta = target.structure.start + 0.3 * rng.normal(size=target.dimension)
    fit = Profile(target).fit(theta)
    return (
        model,
        target,
        theta,
        fit.u + fit.whitening.factor.solve_upper(rng.normal(size=target.size)),
    )


def test_the_engines_sample_the_density_of_the_pymc_model(case):
    model, target, theta, u = case
    free, conditional = FreeValues(ModelGraph(model), model.free_RVs), target.conditional(theta)
    point = free.point(free.of(target.report(conditional, u)))
    ours = conditional.log_weight + conditional.log_joint(u, conditional.eta(u))
    ours -= target.size / 2 * np.log(2 * np.pi)
    for vector in target.structure.vectors:  # PyMC's basis for a sum keeps volumes; ours does not
        ours -= np.log(vector.constraints.group_sizes).sum() / 2 if vector.constraints else 0
    theirs = pytensor.function(model.value_vars, model.logp(), INTERPRETED)(**point)
    assert ours == pytest.approx(theirs, abs=1e-6)
    values = free.values(point)
    np.testing.assert_allclose(target.structure.theta_of(values), theta, atol=1e-10)
    np.testing.assert_allclose(target.coordinates(values), u, atol=1e-10)


def test_nuts_has_the_gradient_of_the_density_that_gibbs_samples(case):
    _, target, theta, u = case
    approximation, count = approximation_at(target, Mode(theta, u, None, 0)), target.dimension
    size = count + (0 if target.is_gaussian else target.size)

    def numeric(position):
        whitening = target.whitening(theta + position[:count], approximation)
        u = whitening.latent(0.0 if target.is_gaussian else position[count:])
        return whitening.log_density(u, whitening.conditional.eta(u))

    position, density = nuts._density(target, approximation, theta, np.eye(count), size)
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
    model, composed = case[0], composed_of(case[0])
    names = [variable.name for variable in model.free_RVs]
    draws = pm.draw(model.free_RVs, 60, random_seed=1, mode=INTERPRETED)
    for field in composed.fields:
        total = rank = 0
        for drawn in zip(*draws, strict=True):
            values = composed.parameters.complete(dict(zip(names, drawn, strict=True)))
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
