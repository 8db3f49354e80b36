"""`sz.sample(store=...)`: the same fit as in memory, which can be resumed and is never spoilt."""

import multiprocessing
import os
import signal
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
import zarr
from filelock import FileLock
from quadrature import TABLE, Y, tiny_model

import spatialzoo as sz
from spatialzoo.inference import sample
from spatialzoo.inference.results import pieces, record, store

pytestmark = pytest.mark.filterwarnings("error", "ignore::spatialzoo.SpatialzooWarning")
QUICK = {"draws": 40, "tune": 40, "chains": 2, "cores": 1, "random_seed": 5}
MODEL = tiny_model("gaussian")


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_LENGTHS", (16,))


def contents(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def assert_same_fit(first, second):
    assert set(first.children) == set(second.children)
    np.testing.assert_equal(first.attrs, second.attrs)
    for name, group in first.children.items():
        xr.testing.assert_identical(group.to_dataset(), second[name].to_dataset())


def stop_at(monkeypatch, owner, method, call, how=KeyboardInterrupt):
    """Stop the fit just before that call of a method. Returns the list of its calls."""
    original, calls = getattr(owner, method), []

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise how()
        return original(*arguments)

    monkeypatch.setattr(owner, method, stopping)
    return calls


@pytest.mark.parametrize(
    "method", ["gibbs", "laplace", pytest.param("nuts", marks=pytest.mark.long)]
)
def test_a_stored_fit_is_the_fit_in_memory(method, tmp_path, monkeypatch):
    options, path = QUICK | {"method": method, "hold_at_mode": method == "laplace"}, tmp_path / "a"
    stored = sz.sample(MODEL, store=path, **options)
    assert_same_fit(sz.sample(MODEL, **options), stored)
    assert not stored.posterior["field"].variable._in_memory
    assert {file.name for file in contents(path) if file.suffix} == {"zarr.json"}

    theirs = az.from_zarr(path)
    assert not theirs.posterior["field"].variable._in_memory
    tables = (az.summary(x, kind="stats").sort_index() for x in (theirs, stored))
    pd.testing.assert_frame_equal(*tables)

    before = contents(path)
    monkeypatch.setattr(sample, "fit", None)  # a finished store is only opened
    assert_same_fit(stored, sz.sample(MODEL, store=path, **options))
    assert contents(path) == before


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_fit_resumes_with_the_same_draws(tmp_path, monkeypatch):
    model, options = tiny_model("poisson"), QUICK | {"store": tmp_path / "fit.zarr"}
    whole = sz.sample(model, **QUICK)

    def killed_between_draws_and_checkpoint():
        kill = lambda: os.kill(os.getpid(), signal.SIGKILL)  # noqa: E731
        stop_at(monkeypatch, store.Store, "keep_checkpoint", 4, kill)
        sz.sample(model, **options)

    process = multiprocessing.get_context("fork").Process(
        target=killed_between_draws_and_checkpoint
    )
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    written = stop_at(monkeypatch, record.Record, "_write", None)
    assert_same_fit(whole, sz.sample(model, **options))
    assert len(written) == 6 - 3


def test_an_unseeded_fit_to_an_ess_resumes_after_an_interrupt_and_after_a_full_disk(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(pieces, "PIECE_LENGTHS", (128,))
    options = QUICK | {"draws": None, "ess": 400, "random_seed": None, "store": tmp_path / "a.zarr"}
    with monkeypatch.context() as patch:
        calls = stop_at(patch, store.Store, "keep_checkpoint", 3)
        patch.setattr(sample, "generator", lambda _: np.random.default_rng(1))
        with pytest.warns(sz.SpatialzooWarning, match="Interrupted.*Repeat the call"):
            early = sz.sample(MODEL, **options).load()
    with monkeypatch.context() as patch:
        stop_at(patch, zarr, "consolidate_metadata", 1, lambda: OSError(28, "No space left"))
        with pytest.raises(OSError, match="No space"):
            sz.sample(MODEL, **options)
    resumed = sz.sample(MODEL, **options)
    whole = sz.sample(MODEL, **options | {"store": None, "random_seed": calls[0][0].seed})
    assert_same_fit(whole, resumed)
    np.testing.assert_array_equal(early.posterior["field"], whole.posterior["field"][:, :128])


def test_a_store_is_lengthened_where_memory_would_be_thinned(tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "_draws", lambda *_: 8)  # too few to converge
    options = QUICK | {"draws": None, "log_likelihood": False}
    stored, held = (sz.sample(MODEL, store=path, **options) for path in (tmp_path / "a", None))
    assert (stored.posterior.sizes["draw"], held.posterior.sizes["draw"]) == (64, 8)
    assert stored.attrs["sweeps"] < held.attrs["sweeps"]
    assert np.isfinite(stored.posterior["field"]).all()


def test_another_fit_is_refused_and_nothing_changes(tmp_path, monkeypatch):
    path, table = tmp_path / "fit.zarr", TABLE.assign(y=Y["gaussian"])
    others = [
        (MODEL, {"draws": 41}, "draws=40"),
        (MODEL, {"random_seed": 6}, "random_seed=5"),
        (MODEL, {"log_likelihood": False}, "log_likelihood='integrated'"),
        (tiny_model("poisson"), {}, "another model"),
        (tiny_model("gaussian", table.assign(y=table["y"] + 1e-4)), {}, "another model"),
        (tiny_model("gaussian", table[::-1].reset_index(drop=True)), {}, "another model"),
    ]
    stop_at(monkeypatch, record.Record, "_write", 3)
    for is_interrupted in (1, None):
        assert sz.sample(MODEL, store=path, **QUICK).attrs.get("interrupted") == is_interrupted
        before = contents(path)
        for model, options, message in others:
            with pytest.raises(sz.InputError, match=message):
                sz.sample(model, store=path, **QUICK | options)
        assert contents(path) == before


def test_a_path_in_other_use_is_refused(tmp_path, monkeypatch):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "a.txt").write_text("mine")
    xr.Dataset({"x": 1}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = contents(tmp_path)
    for name, message in {
        "notes": "not a store",
        "notes/a.txt": "not a store",
        "other.zarr": "not a store",
        "fit.nc": "End its name with .zarr",
        "missing/fit.zarr": "is missing",
    }.items():
        with pytest.raises(sz.InputError, match=message):
            sz.sample(MODEL, store=tmp_path / name, **QUICK)
    assert contents(tmp_path) == before

    path = tmp_path / "fit.zarr"
    with pytest.raises(sz.InputError, match="its disk has"):
        sz.sample(MODEL, store=path, **QUICK | {"draws": 10**15})
    monkeypatch.setattr(store, "PATIENCE", 0)
    with FileLock(path / "progress" / "lock"), pytest.raises(sz.InputError, match="Another fit"):
        sz.sample(MODEL, store=path, **QUICK)
    assert sz.sample(MODEL, store=path, **QUICK).posterior.sizes["draw"] == 40  # it held no draws


def test_a_model_that_is_not_latent_gaussian_is_refused_before_any_work(tmp_path):
    with pm.Model() as model:
        pm.Potential("tilt", -(pm.Normal("x") ** 4))
    with pytest.raises(sz.InputError, match="need a latent Gaussian model"):
        sz.sample(model, store=tmp_path / "fit.zarr")
    assert not list(tmp_path.iterdir())


def test_deterministics_and_tied_terms_reach_the_store(tmp_path):
    priors = {"sigma": 1.0, "beta": pm.Normal.dist(0, 1)}
    model = sz.models.compose("y ~ 1", pd.DataFrame({"y": [0.0, 1.0]}), priors=priors)
    with model:
        pm.Deterministic("twice", 2 * model["beta"], dims="coef")
    stored = sz.sample(model, store=tmp_path / "fit.zarr", **QUICK)
    np.testing.assert_allclose(stored.posterior["twice"], 2 * stored.posterior["beta"])
    terms = stored.log_likelihood["y"].values.reshape(-1, 2)
    assert len(np.unique(terms)) == terms.size
    assert np.ptp(terms, axis=0).max() < 1e-10
    assert_same_fit(sz.sample(model, **QUICK), stored)
