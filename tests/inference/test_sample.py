"""What `sz.sample` promises beyond the right posterior."""

import io
import os
import signal
import sys
import threading

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from quadrature import TABLE, tiny_model

import spatialzoo as sz
from spatialzoo.inference.results import record
from spatialzoo.runtime import parallel, workers

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
QUICK = {"draws": 60, "tune": 60, "chains": 2, "cores": 1, "random_seed": 5}


@pytest.fixture(scope="module")
def fits():
    model = tiny_model("poisson")
    return {method: sz.sample(model, method=method, **QUICK) for method in ("gibbs", "laplace")}


@pytest.mark.parametrize("method", ["gibbs", "laplace"])
def test_a_seed_fixes_the_draws_whatever_the_cores(fits, method):
    options = QUICK | {"method": method, "cores": 2}
    xr.testing.assert_identical(fits[method], sz.sample(tiny_model("poisson"), **options))
    other = sz.sample(tiny_model("poisson"), **options | {"random_seed": 6, "cores": 1})
    assert not np.allclose(other.posterior["field"], fits[method].posterior["field"])


def test_engines_return_the_same_layout(fits):
    for group in ("posterior", "log_likelihood", "observed_data"):
        xr.testing.assert_equal(*(0 * fit[group].to_dataset() for fit in fits.values()))
    posterior = fits["gibbs"].posterior
    assert posterior["beta"].dims == ("chain", "draw", "coef")
    assert list(posterior["coef"].values) == ["Intercept"]
    assert list(fits["gibbs"].log_likelihood["obs"].values) == [0, 1, 2, 3, 4, 5]
    assert fits["laplace"].mode["mu"].sizes == {"row": 7}


@pytest.mark.parametrize("method", ["gibbs", "laplace"])
def test_arviz_works_on_the_result(fits, method):
    ours, theirs = sz.summary(fits[method]), az.summary(fits[method], round_to="none")
    assert not any(name.startswith("field[") for name in ours.index)
    np.testing.assert_allclose(ours["mean"], theirs.loc[ours.index, "mean"])
    if method == "gibbs":
        checks = ["ess_bulk", "r_hat"]
        np.testing.assert_allclose(ours[checks], theirs.loc[ours.index, checks])
    table = az.compare(fits, round_to="none")
    assert sz.compare(fits).loc[method, "elpd_loo"] == pytest.approx(
        table.loc[method, "elpd"], abs=0.05
    )
    assert az.plot_trace(fits[method], var_names=["beta", "field"]).viz["figure"].item().axes
    plt.close("all")


def test_few_draws_get_a_plain_warning():
    with pytest.warns(sz.SpatialzooWarning, match="too few draws"):
        sz.sample(tiny_model("gaussian"), **QUICK | {"draws": 50})


@pytest.mark.skipif(sys.platform != "linux", reason="a signal ends a process on Windows")
@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_returns_the_draws_so_far(cores, monkeypatch):
    write = record.Record._write

    def interrupting(own, *piece):
        write(own, *piece)
        if own.written.min() >= 100:
            signal.raise_signal(signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    monkeypatch.setattr(record.Record, "_write", interrupting)
    options = QUICK | {"cores": cores, "draws": 200_000}
    with pytest.warns(sz.SpatialzooWarning, match="Interrupted"):
        stopped = sz.sample(tiny_model("poisson"), **options)
    monkeypatch.undo()
    assert 100 <= stopped.posterior.sizes["draw"] < 200_000
    whole = sz.sample(tiny_model("poisson"), **options | {"draws": 100})
    for kept in stopped.posterior["field"].values:  # a chain that fell far behind is left out
        assert any(np.array_equal(kept[:100], chain) for chain in whole.posterior["field"].values)


def test_a_workers_error_or_death_is_reported():
    def sound():  # the first job is this process's own
        yield

    def failing():
        yield
        raise sz.InputError("from a worker")

    def dying():
        yield
        os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(sz.InputError, match="from a worker"):
        parallel.Runner(2).run([sound, failing], "")
    if workers.can_fork():
        with pytest.raises(RuntimeError, match="worker was killed"):
            parallel.Runner(2).run([sound, dying], "")


def test_progress_shows_in_a_terminal_only(monkeypatch):
    for terminal in (True, False):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr("sys.stderr", stream)
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.delenv("FORCE_COLOR", raising=False)
        sz.sample(tiny_model("gaussian"), **QUICK)
        assert ("Sampling" in stream.getvalue()) == terminal


def test_an_added_potential_is_never_ignored():
    model = sz.models.compose(
        "y ~ 1",
        pd.DataFrame({"y": [0.0, 1.0]}),
        priors={"sigma": 1.0, "beta": pm.Normal.dist(0, 1)},
    )
    with model:
        pm.Deterministic("twice", 2 * model["beta"])
    plain = sz.sample(model, **QUICK).posterior
    np.testing.assert_allclose(plain["twice"].values, 2 * plain["beta"].values)
    with model:
        pm.Potential("tilt", 5 * model["beta"].sum())
    with pytest.warns(sz.SpatialzooWarning, match="NUTS.*the potential 'tilt'"):
        idata = sz.sample(model, **QUICK | {"draws": 1000, "tune": 300})
    beta = idata.posterior["beta"].values[..., 0]
    assert beta.mean() == pytest.approx((1 + 5) / 3, abs=4 * float(az.mcse(beta)))
    assert idata.log_likelihood["y"].sizes["obs"] == 2
    with pytest.raises(sz.InputError, match="the potential 'tilt'"):
        sz.GibbsStep(model=model)


@pytest.mark.parametrize("method", ["gibbs", "nuts", "laplace"])
def test_with_every_hyperparameter_fixed_a_gaussian_fit_is_the_closed_form(method):
    table = TABLE.assign(y=[1.0, 2, 0, 1, 3, 2, 4])
    priors = {"sigma": 1.0, "time_sd": 2.0}
    model = sz.models.compose("y ~ 0", table, terms=[sz.priors.IID("time")], priors=priors)
    draws = sz.sample(model, method=method, **QUICK | {"draws": 1000}).posterior["time_effect"]
    variance = 1 / (np.array([2, 2, 3]) + 0.25)
    gap = draws.mean(("chain", "draw")) - np.array([3, 1, 9]) * variance
    assert (abs(gap) < 4 * np.sqrt(variance / 2000)).all()
    np.testing.assert_allclose(draws.var(("chain", "draw")), variance, rtol=4 / np.sqrt(1000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "inla"}, "not known"),
        ({"draws": 0}, "draws=0"),
        ({"chains": 1.5}, "chains=1.5"),
        ({"ess": 0}, "ess=0"),
        ({"client": "tcp://scheduler"}, "must be a dask"),
        ({"hold_at_mode": True}, "laplace"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sz.InputError, match=message):
        sz.sample(tiny_model("poisson"), **options)
