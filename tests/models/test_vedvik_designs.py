"""The thesis's vague priors and its margin."""

import numpy as np
import pymc as pm
import pytest
from cases import roads
from every_case import quick_fit
from scipy import stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of


def built(case, **changes):
    factory, formula, table, keywords = case()
    return factory(formula, table, **keywords | changes)


@pytest.mark.parametrize(
    ("case", "fields", "variance"),
    [(roads.rutting_i, ["field"], 10), (roads.rutting_ii, ["field", "stress"], 2.5)],
)
def test_design_a_has_the_densities_of_section_5_3(case, fields, variance):
    model = built(case, priors="design_a", nonstationary="aadt")
    priors = {each.name: each.prior for each in composed_of(model).parameters.free}
    x = np.array([1e-3, 0.7, 50])
    for stem in (f"{field}_{part}" for field in fields for part in ("tau", "kappa")):
        expected = stats.lognorm(variance**0.5).logpdf(x)
        np.testing.assert_allclose(priors[stem].log_density(x), expected)
        expected = stats.norm(0, 2**0.5 / 10_000).logpdf(1e-4)
        np.testing.assert_allclose(priors[f"{stem}_slope"].log_density(np.array([1e-4])), expected)
    assert priors["sigma"].quantile(0.5) ** -2 == pytest.approx(np.log(2) / 5e-5)


def test_one_prior_of_design_a_can_be_replaced():
    model = built(roads.rutting_i, priors=("design_a", {"field_tau": pm.LogNormal.dist(7, 1)}))
    medians = {x.name: x.prior.quantile(0.5) for x in composed_of(model).parameters.free}
    assert np.log([medians["field_tau"], medians["field_kappa"]]) == pytest.approx([7, 0])


def reach(model, positions):
    nodes = composed_of(model).fields[0].mesh.positions
    return min(positions.min() - nodes.min(), nodes.max() - positions.max())


@pytest.mark.parametrize("name", ["rutting_i", "rutting_ii", "accidents"])
def test_the_papers_priors_bring_its_margin_unless_another_is_given(name):
    table = sz.examples.simulated_rutting(segments=100, missing=0).eval("hit = rutting > 1")
    formula, when = ("hit ~ 1", {}) if name == "accidents" else ("rutting ~ 1", {"time": "year"})

    def margin(**options):
        factory = getattr(sz.models, name)
        model = factory(formula, table, position="position", mesh_step=60, **when, **options)
        return reach(model, table["position"])

    assert 500 <= margin(priors="paper") < 560  # to the next node
    assert margin(priors="paper", margin=3000) >= 3000
    assert margin() >= 4 * 1980


def test_a_fit_under_the_papers_priors_keeps_the_margin_that_it_was_saved_with(tmp_path):
    model = built(roads.rutting_i, priors="paper", margin=4000)
    sz.save(model, quick_fit(model, 5), tmp_path / "fit.nc")
    loaded, positions = sz.load(tmp_path / "fit.nc")[0], roads.rutting_i()[2]["position"]
    assert reach(loaded, positions) == reach(model, positions) >= 4000
