"""Every option and new term, through all that can be done with a model."""

from html import escape

import numpy as np
import pymc as pm
import pytensor
import pytest
import term_cases
import xarray as xr

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference.target import Target
from spatialzoo.recognition.latents import ModelGraph
from spatialzoo.recognition.transforms import FreeValues

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")]
INTERPRETED = pytensor.compile.mode.Mode("py", None)
QUIET = {"chains": 1, "cores": 1, "progressbar": False, "random_seed": 1}
TABLE = term_cases.table()
NEW = TABLE[:6].assign(year=[0, 1, 4, 5, 5, -1], day=[-2, 0.5, 5, 9, 10, 12], hour=2.5)


@pytest.fixture(scope="module", params=term_cases.CASES)
def fit(request):
    """The last year is blank, and one more row."""
    model = term_cases.model(request.param, TABLE.assign(y=TABLE["y"][1:36]))
    return model, sz.sample(model, method="gibbs", draws=400, **QUIET)


def test_pymc_has_the_density_and_the_draws(fit):
    model, rng = fit[0], np.random.default_rng(1)
    composed = composed_of(model)
    target, free = Target(composed.structure), FreeValues(ModelGraph(model), model.free_RVs)
    conditional = target.conditional(
        target.structure.start + 0.3 * rng.normal(size=target.dimension)
    )
    u = 0.1 * rng.normal(size=target.size)
    ours = conditional.log_weight + conditional.log_joint(u, conditional.eta(u))
    ours -= target.size / 2 * np.log(2 * np.pi)
    ours -= sum(x.constraints.log_volume for x in composed.fields if x.constraints)
    point = free.point(free.of(target.report(conditional, u)))
    assert ours == pytest.approx(
        pytensor.function(model.value_vars, model.logp(), INTERPRETED)(**point)
    )

    names = [variable.name for variable in model.free_RVs]
    draws = zip(*pm.draw(model.free_RVs, 60, random_seed=1, mode=INTERPRETED), strict=True)
    draws = [composed.parameters.complete(dict(zip(names, x, strict=True))) for x in draws]
    for field in composed.fields:  # xᵀQx is chi-squared, and x meets its constraints
        total = sum(field.precision(v).matrix.quadratic(v[field.name].ravel()) for v in draws)
        rank = 60 * field.precision(draws[0]).rank
        assert total == pytest.approx(rank, abs=4 * np.sqrt(2 * rank))
        if field.constraints:
            assert abs(field.constraints.violation(draws[0][field.name].ravel())).max() < 1e-10


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_the_engines_agree(fit, method):
    model, gibbs = fit
    other = sz.sample(model, method=method, draws=400, **QUIET)
    one, two = (
        sz.predict(model, x, NEW, random_seed=2).predictions["mu"][0] for x in (gibbs, other)
    )
    assert np.isfinite(two).all()
    # As ranks, for heavy tails. Each engine has 100 effective draws at least, in each quantity.
    below = (two < one.median("draw")).mean("draw")
    np.testing.assert_allclose(below, 0.5, atol=4 * np.sqrt(2 * 0.25 / 100))


def test_scores_and_checks(fit):
    model, idata = fit
    loo = float(sz.compare({"fit": idata})["elpd_loo"].iloc[0]) / 35
    options = {"by": "x", "folds": 3, "draws": 100, "pointwise": True} | QUIET
    held_out = sz.diagnostics.cross_validate(model, leave_out="sites", **options)
    assert len(held_out) == 35
    assert abs(held_out["log_score"].mean()) == pytest.approx(abs(loo), rel=0.25)
    assert str(sz.check(model, idata))


def test_saved_fit_description_and_report(fit, tmp_path):
    model, idata = fit
    sz.save(model, idata, tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    before, after = (sz.predict(*x, NEW, random_seed=2).predictions["mu"] for x in (fit, loaded))
    xr.testing.assert_allclose(before, after)
    sz.write_report(*loaded, tmp_path / "report.html")
    page, words = (tmp_path / "report.html").read_text("utf-8"), str(sz.describe(model))
    assert "Not drawn" not in page
    for term in composed_of(model).recipe.terms:
        for column in filter(None, [term.by, term.replicate, getattr(term, "time", None)]):
            assert f"“{column}”" in words
            assert escape(f"“{column}”") in page
