"""Work and memory that a fit saves must not change what it finds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from quadrature import exact, tiny_model
from scipy import special, stats

import spatialzoo as sz
from spatialzoo import arraymath
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.families.zeros import Hurdle
from spatialzoo.inference import modes
from spatialzoo.inference.gibbs import chain
from spatialzoo.inference.loo import choice, terms
from spatialzoo.inference.loo.directions import LineIntegrals
from spatialzoo.inference.results import pieces
from spatialzoo.inference.target import Target
from spatialzoo.runtime.parallel import Runner

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
OPTIONS = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def target_of(model):
    return Target(composed_of(model).structure)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_chain_that_holds_one_factor_makes_the_same_draws(family, monkeypatch):
    usual = sz.sample(tiny_model(family), draws=40, tune=20, **OPTIONS)
    monkeypatch.setattr(chain, "LARGE_FACTOR", 0)
    frugal = sz.sample(tiny_model(family), draws=40, tune=20, **OPTIONS)
    for group in ("posterior", "log_likelihood"):
        assert usual[group].dataset.equals(frugal[group].dataset)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_terms_at_every_fourth_draw_are_repeated_and_say_so(family, monkeypatch):
    monkeypatch.setattr(terms, "STRIDES", (1,))
    every = sz.sample(tiny_model(family), draws=1000, tune=60, **OPTIONS)["log_likelihood"]
    monkeypatch.setattr(terms, "STRIDES", (4,))
    fourth = sz.sample(tiny_model(family), draws=1000, tune=60, **OPTIONS)["log_likelihood"]
    assert (every.attrs.get("integrated_every"), fourth.attrs["integrated_every"]) == (None, 4)
    # The nodes of the quadrature depend a little on the other draws of a batch.
    np.testing.assert_allclose(fourth["y"], every["y"].values[:, ::4].repeat(4, axis=1), atol=1e-3)
    ratios = np.exp(-fourth["y"].values[:, ::4]).reshape(-1, 6)
    errors = ratios.std(axis=0) / np.sqrt(len(ratios))
    assert (abs(ratios.mean(axis=0) - np.exp(-exact(family)[2])) < 4 * errors).all()


@pytest.mark.parametrize("longest", [1, 3, 5])
def test_terms_do_not_depend_on_how_a_stride_falls_across_batches(longest, monkeypatch):
    monkeypatch.setattr(terms, "STRIDES", (4,))
    monkeypatch.setattr(terms, "FEWEST_DISTINCT", 1)
    whole = sz.sample(tiny_model("poisson"), draws=40, tune=20, **OPTIONS)["log_likelihood"]
    monkeypatch.setattr(pieces, "LONGEST_BATCH", longest)
    parts = sz.sample(tiny_model("poisson"), draws=40, tune=20, **OPTIONS)["log_likelihood"]
    np.testing.assert_allclose(parts["y"], whole["y"], atol=1e-3)


@given(st.floats(), st.floats())
@np.errstate(all="ignore")
def test_the_quick_logaddexp_is_numpys(a, b):
    np.testing.assert_allclose(arraymath.logaddexp(a, b), np.logaddexp(a, b), 1e-14, 1e-15)


def test_a_short_fit_integrates_at_every_draw(monkeypatch):
    monkeypatch.setattr(terms, "BUDGET", 1e-9)
    target = target_of(tiny_model("poisson"))
    (mode, *_) = modes.find_modes(target, np.random.default_rng(0), Runner())
    strides = [terms.IntegratedTerms(target, mode, count).stride for count in (900, 1000, 4000)]
    assert strides == [1, 2, 8]


def test_with_nothing_to_spare_only_the_rows_that_sway_their_group_are_integrated(monkeypatch):
    """Simulated counts: five rows have a group to themselves, and the rest share one by twelves."""
    rng, group = np.random.default_rng(0), np.r_[0:5, np.arange(5, 15).repeat(12)]
    table = pd.DataFrame({"y": rng.poisson(np.exp(rng.normal(3, 1, 15))[group]), "group": group})
    model = sz.models.compose("y ~ 1", table, terms=[sz.priors.IID("group")], family="poisson")
    target = target_of(model)
    fit = modes.Profile(target).fit(np.zeros(1))
    monkeypatch.setattr(choice, "SPARE", 0)
    needed = LineIntegrals(target, fit).chosen
    assert set(range(5)) <= set(needed)
    assert len(needed) < 20
    monkeypatch.setattr(choice, "SPARE", np.inf)
    assert len(LineIntegrals(target, fit).chosen) == len(table)


def test_steps_with_an_old_factor_reach_the_same_mode():
    target = target_of(tiny_model("negative_binomial"))
    profile, thetas = modes.Profile(target), np.random.default_rng(0).normal(size=(10, 3))
    for theta in thetas:
        fit = profile.fit(theta)
        conditional = fit.whitening.conditional
        pull = conditional.projector.backward(
            conditional.likelihood.gradient(conditional.eta(fit.u))
        )
        np.testing.assert_allclose(pull, conditional.prior @ fit.u, atol=1e-5)
        assert fit.log_density == pytest.approx(modes.Profile(target)(theta), abs=1e-6)


@pytest.mark.parametrize(("hasty", "tolerance"), [(False, 0.02), (True, 0.15)])
def test_the_covariance_at_a_mode_is_the_inverse_hessian(hasty, tolerance):
    mixing = np.array([[1.0, 0.5, 0.0], [0.0, 2.0, -1.0], [0.3, 0.0, 1.0]])

    def log_density(theta):
        return stats.loggamma.logpdf(np.log(20) + mixing @ theta, 20).sum()

    found = modes._covariance(log_density, np.zeros(3), log_density(np.zeros(3)), hasty)
    np.testing.assert_allclose(found @ (20 * mixing.T @ mixing), np.eye(3), atol=tolerance)


def test_a_hurdles_parts_are_factorised_apart_with_the_same_evidence(monkeypatch):
    rng, group = np.random.default_rng(0), np.arange(12).repeat(8)  # simulated
    present = rng.random(96) < special.expit(rng.normal(size=12))[group]
    table = pd.DataFrame({"y": present * rng.gamma(2, np.exp(rng.normal(size=12))[group])})

    def target():
        formula = "y ~ (1 | g); zero ~ (1 | g)"
        return target_of(sz.models.compose(formula, table.assign(g=group), family="hurdle_gamma"))

    apart = target()
    monkeypatch.setattr(Hurdle, "stands_apart", lambda self, name: False)
    together, theta = target(), np.array([0.3, -0.2, 0.1])
    assert len(apart.pattern) < 0.6 * len(together.pattern)
    assert modes.Profile(apart)(theta) == pytest.approx(modes.Profile(together)(theta), abs=1e-5)
