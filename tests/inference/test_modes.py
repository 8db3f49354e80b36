"""The search for modes, and their weights, against the algebra of ANOVA. Data are simulated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference import modes as search
from spatialzoo.inference.results.cautions import warn_of_problems
from spatialzoo.inference.results.multimodality import label_modes, mode_cautions
from spatialzoo.inference.target import Target
from spatialzoo.runtime.parallel import Runner

GROUPS, EACH, VALLEY = 30, 20, 0.08
SPIKED = sz.priors.on_precision(pm.Gamma.dist(1, 5e-5))  # its mode is an sd of 0.007


def one_way(between, prior=SPIKED):
    """Groups whose means have the sample sd `between`, in noise that is known to have sd 1."""
    rng = np.random.default_rng(0)
    means, noise = rng.normal(size=GROUPS), rng.normal(size=(GROUPS, EACH))
    means = between * (means - means.mean()) / means.std()
    y = means[:, None] + noise - noise.mean(axis=1, keepdims=True)
    table = pd.DataFrame({"y": y.ravel(), "a": np.repeat(range(GROUPS), EACH)})
    priors = {"a_sd": prior, "sigma": 1.0}
    return sz.models.compose("y ~ 0", table, terms=[sz.priors.IID("a")], priors=priors)


def weight_of_spike(between):
    sd = np.exp(np.linspace(-8, 2, 2001))
    variance = sd**2 + 1 / EACH
    log_likelihood = -GROUPS / 2 * (np.log(variance) + between**2 / variance)
    return special.softmax(log_likelihood - 2 * np.log(sd) - 5e-5 / sd**2)[sd < VALLEY].sum()


def found(model, seed=0):
    return search.find_modes(
        Target(composed_of(model).structure), np.random.default_rng(seed), Runner()
    )


@pytest.mark.parametrize("seconds", [0, search.SEARCH_SECONDS], ids=["large", "small"])
@pytest.mark.parametrize("seed", range(4))
def test_search_for_modes_finds_the_spike_at_the_priors_mode(monkeypatch, seconds, seed):
    monkeypatch.setattr(search, "SEARCH_SECONDS", seconds)
    spike, bump = sorted(found(one_way(0.34), seed), key=lambda mode: mode.theta[0])
    assert np.exp(spike.theta) == pytest.approx(0.007, rel=0.15)
    assert np.exp(bump.theta) > VALLEY
    weight = special.expit(spike.log_mass - bump.log_mass)
    assert weight == pytest.approx(weight_of_spike(0.34), abs=0.05)


def test_search_for_modes_finds_two_terms_that_can_swap(monkeypatch):
    monkeypatch.setattr(search, "SEARCH_SECONDS", 0)
    table = composed_of(one_way(1.0)).recipe.data.eval("b = a")
    priors = {"a_sd": SPIKED, "b_sd": SPIKED, "sigma": 1.0}
    terms = [sz.priors.IID("a"), sz.priors.IID("b")]
    one, other, *_ = found(sz.models.compose("y ~ 0", table, terms=terms, priors=priors))
    np.testing.assert_allclose(one.theta, other.theta[::-1], atol=0.1)
    assert abs(one.theta[0] - one.theta[1]) > 4


def test_search_for_modes_in_a_large_model_climbs_once_if_there_is_no_valley(monkeypatch):
    monkeypatch.setattr(search, "SEARCH_SECONDS", 0)
    climb, starts = search._climb, []
    monkeypatch.setattr(search, "_climb", lambda *given: starts.append(given) or climb(*given))
    assert len(found(one_way(0.34, sz.priors.pc_sd(10.0)))) == len(starts) == 1


@pytest.mark.parametrize(
    ("prior", "mode"),
    [
        (SPIKED, 5e-5**0.5),
        (pm.HalfNormal.dist(3), 3),
        (pm.LogNormal.dist(-4, 2), np.exp(-4)),
        (pm.HalfFlat.dist(), np.nan),
    ],
)
def test_prior_mode_is_on_the_samplers_scale(prior, mode):
    (parameter,) = composed_of(one_way(0.34, prior)).parameters.free
    np.testing.assert_allclose(parameter.prior_mode(), np.log(mode), atol=0.03)


def test_modes_get_their_weights_or_a_warning():
    model = one_way(0.34)
    composed, modes = composed_of(model), found(model)
    idata = sz.sample(model, chains=2, cores=1, random_seed=0, progressbar=False)
    sd, exact = idata["posterior"]["a_sd"].values, weight_of_spike(0.34)
    error = np.sqrt(exact * (1 - exact) / 400)
    assert (sd < VALLEY).mean() == pytest.approx(exact, abs=4 * error)
    assert mode_cautions(idata) == {"modes": []}

    stuck = np.resize(sd[sd > 2 * VALLEY], sd.shape)  # which no R-hat or ESS can see
    for draws in (np.sort(sd, axis=1), stuck):
        sd[:] = draws
        label_modes(idata, composed.structure, modes)
        assert sz.check(model, idata).flags["modes"]
    with pytest.warns(sz.SpatialzooWarning, match="2 modes.*weights may be wrong"):
        warn_of_problems(composed.structure, idata)
