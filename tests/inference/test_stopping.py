"""`sz.sample(ess=...)`: when it stops, and that stopping leaves the estimates unbiased."""

import warnings
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from quadrature import tiny_model
from scipy import signal, special, stats

import spatialzoo as sz
from spatialzoo.inference import sample
from spatialzoo.inference.gibbs import engine
from spatialzoo.inference.gibbs.chain import Tuning
from spatialzoo.inference.loo import terms
from spatialzoo.inference.results import convergence, pieces

QUICK = {"cores": 1, "random_seed": 3, "tune": 100, "log_likelihood": False}


def sampled(model, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return sz.sample(model, **QUICK | options), " ".join(str(x.message) for x in caught)


def test_it_stops_early_with_the_target_met_by_arviz_own_measures(monkeypatch):
    checked, mixing = [], convergence.mixing
    monkeypatch.setattr(convergence, "mixing", lambda x: checked.append(x.tobytes()) or mixing(x))
    fit, said = sampled(tiny_model("gaussian"), ess=300, draws=5000)
    assert len(set(checked)) == len(checked), "some draws were diagnosed twice"
    names = [name for name, x in fit.posterior.items() if x.attrs["role"] == "parameter"]
    for method, prob in (("bulk", None), ("tail", (0.05, 0.95))):
        found = az.ess(fit, var_names=names, method=method, prob=prob)
        assert min(float(found[name].min()) for name in names) >= 300
    assert max(float(az.rhat(fit, var_names=names)[name].max()) for name in names) <= 1.01
    assert fit.posterior.sizes["draw"] < 2000
    assert fit.attrs["converged"]
    assert "draws" not in said


def test_draws_is_a_ceiling_and_a_miss_is_reported():
    fit, said = sampled(tiny_model("gaussian"), ess=2000, draws=150)
    assert fit.posterior.sizes["draw"] == 150
    assert "converged" not in fit.attrs
    assert "should be 2000" in said


def test_a_full_record_is_thinned_and_its_scores_are_of_the_draws_kept(monkeypatch):
    monkeypatch.setattr(sample, "_draws", lambda *_: 100)
    monkeypatch.setattr(engine, "PATIENCE", 0)
    fit, said = sampled(tiny_model("gaussian"), ess=1000, chains=2, log_likelihood="conditional")
    unthinned, _ = sampled(tiny_model("gaussian"), draws=100, chains=2)
    assert fit.attrs["sweeps"] >= 4 * unthinned.attrs["sweeps"]
    assert fit.posterior.sizes["draw"] == 100
    assert "should be 1000" in said
    total = fit.log_likelihood["y"].sum("obs")
    np.testing.assert_allclose(fit.sample_stats["deviance"], -2 * total)


@pytest.mark.parametrize(("cost", "sweeps"), [(1.0, 8), (0.02, 16), (0.005, 64)])
def test_the_cheaper_a_sweep_the_longer_a_fit_tries_for_its_ess(cost, sweeps):
    record = Replay(np.random.default_rng(0).standard_normal((4, 40)))
    record.halve = lambda: None
    target = SimpleNamespace(dimension=1, is_gaussian=True, cost=cost)
    engine.draw(target, engine.Warm(Tuning(None, None), [], 1, 0), record, True, None, None, 400)
    assert record.attrs["sweeps"] == sweeps
    assert "converged" not in record.attrs


def test_laplace_takes_that_many_independent_draws():
    options = {"method": "laplace", "hold_at_mode": True, "ess": 402}
    assert sampled(tiny_model("gaussian"), **options)[0].posterior.sizes["draw"] == 101
    fit, said = sampled(tiny_model("gaussian"), **options, draws=50)
    assert fit.posterior.sizes["draw"] == 50
    assert "needs 101 draws" in said


def test_a_stride_is_recorded_and_outlasts_pieces_and_thinning(monkeypatch):
    monkeypatch.setattr(terms, "STRIDES", (8,))
    monkeypatch.setattr(terms, "FEWEST_DISTINCT", 1)
    monkeypatch.setattr(pieces, "PIECE_LENGTHS", (16,))
    monkeypatch.setattr(sample, "_draws", lambda *_: 44)  # whose half is no multiple of 8
    fit, _ = sampled(tiny_model("gaussian"), chains=2, log_likelihood="integrated")
    assert fit.log_likelihood.attrs["integrated_every"] == 8
    newest = fit.log_likelihood["y"].values[:, 16:40].reshape(2, 3, 8, -1)
    assert not np.ptp(newest, axis=2).any()
    assert np.ptp(newest, axis=1).any()


@pytest.mark.long
def test_nuts_takes_all_its_draws_and_warns_of_a_miss():
    with pm.Model() as whole:
        pm.Potential("tilt", -(pm.Normal("x") ** 4))
    for model in (tiny_model("gaussian"), whole):
        fit, said = sampled(model, method="nuts", ess=1000, draws=100, chains=2)
        assert fit.posterior.sizes["draw"] == 100
        assert "should be 1000" in said


TARGET, TUNING = SimpleNamespace(dimension=1, is_gaussian=True, cost=1), SimpleNamespace(sweeps=1)


class Replay:
    """A record whose chains were simulated beforehand."""

    store, chains = None, 4

    def __init__(self, x):
        self._x, self.room, self.attrs = x, x.shape[1], {}
        self.add_statistic = self.start_from = self.fill = lambda *_: None

    def labelled(self):
        return xr.Dataset(
            {"x": (("chain", "draw"), self._x[:, : self.draws], {"role": "parameter"})}
        )


def test_it_goes_on_until_the_ess_that_was_asked_for():
    noise = np.random.default_rng(0).standard_normal((4, 6000))
    record = Replay(signal.lfilter([1], [1, -0.6], noise))  # an autocorrelation time of 4
    engine.draw(TARGET, engine.Warm(TUNING, [], 1, 0), record, False, None, None, 2500)
    assert 2500 <= float(az.ess(record.labelled())["x"]) < 2500 * 1.5


def errors_at_stopping(replicates, time, expected_time):
    """For chains whose law is Exponential(1): the errors of the mean and of the 90% interval.

    The controls are the same chains, stopped at a length that was chosen for other chains.
    """
    rng, rho = np.random.default_rng(0), (time - 1) / (time + 1)
    warm, errors, lengths = engine.Warm(TUNING, [], expected_time, 0), [], []
    for _ in range(replicates + 1):
        noise = rng.standard_normal((4, 2100))
        x = -special.log_ndtr(signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 100:])
        engine.draw(TARGET, warm, record := Replay(x), False, rng, None, 400)
        lengths.append(record.draws)
        errors.append([exponential_errors(x[:, :length]) for length in lengths[-2:]])
    controls, stopped = np.swapaxes(errors[1:], 0, 1)
    return stopped, controls, np.array(lengths)


def exponential_errors(x):
    lower, upper = np.quantile(x, [0.05, 0.95], method="weibull")  # unbiased for independent draws
    return x.mean() - 1, np.exp(-lower) - np.exp(-upper) - 0.9


def assert_unbiased(errors):
    assert (abs(errors.mean(axis=0)) < 3.5 * stats.sem(errors)).all()


def test_the_rule_is_unbiased_even_if_the_warm_up_misleads_it():
    errors, controls, lengths = errors_at_stopping(200, time=4, expected_time=1)
    assert lengths.min() > engine.FEWEST_DRAWS, "the checks, not the plan, should decide"
    assert np.median(lengths) < 1000
    assert errors[:, 0].std() < 1 / np.sqrt(400)
    assert_unbiased(errors)
    added = (errors - controls).mean(axis=0)  # 4,000 replicates show 0.03 of this in the interval
    assert (abs(added) < 0.15 * errors.std(axis=0)).all()


def errors_of_whole_fits(replicates):
    """Under a nearly flat prior on their mean, six normal values' variance is inverse gamma."""
    y, errors, lengths = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 0.1]), [], []
    variance = sz.priors.on_variance(pm.InverseGamma.dist(2, 1))
    priors = {"sigma": variance, "beta": pm.Normal.dist(0, 1000)}
    model = sz.models.compose("y ~ 1", pd.DataFrame({"y": y}), priors=priors)
    exact = stats.invgamma(2 + (len(y) - 1) / 2, scale=1 + len(y) * y.var() / 2)
    for seed in range(replicates):
        x = sampled(model, ess=400, tune=None, random_seed=seed)[0].posterior["sigma"].values ** 2
        limits = exact.cdf(np.quantile(x, [0.05, 0.95], method="weibull"))
        errors.append([(x.mean() - exact.mean()) / exact.std(), np.ptp(limits) - 0.9])
        lengths.append(x.shape[1])
    return np.array(errors), np.array(lengths)


@pytest.mark.long
def test_whole_fits_are_unbiased_against_a_closed_form():
    assert_unbiased(errors_of_whole_fits(200)[0])
