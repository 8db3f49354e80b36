"""Workers that are not forked, and a Dask cluster, give the draws that one core gives."""

import multiprocessing
import os
import subprocess
import sys
import threading

import numpy as np
import psutil
import pymc as pm
import pytest
import xarray as xr
from every_case import CASES
from quadrature import tiny_model

import spatialzoo as sz
from spatialzoo.inference.results import pieces, record
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.runtime import packing, parallel, workers

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
QUICK = {"draws": 60, "tune": 40, "chains": 3, "random_seed": 5}


@pytest.fixture
def without_fork(monkeypatch):
    """Every run waits until its worker is ready, and the list gains each task that it is given."""
    given, assign, begin = [], workers.Crew.assign, workers.Worker.begin

    def patiently(crew, work):
        assign(crew, work)
        for worker in crew.workers():
            while worker.asked or worker.preparations:
                worker.read() if worker.asked else worker.prepare()

    monkeypatch.setattr(workers, "can_fork", lambda: False)
    monkeypatch.setattr(workers, "REPAYS_A_START", 0)
    monkeypatch.setattr(workers.Crew, "assign", patiently)
    monkeypatch.setattr(workers.Worker, "begin", lambda *x: given.append(x) or begin(*x))
    monkeypatch.setattr(pieces, "PIECE_LENGTHS", (16,))
    yield given
    while workers._kept:
        workers._kept.pop().end()


def test_a_new_worker_gives_the_same_draws_is_kept_and_may_be_killed(without_fork, monkeypatch):
    model = tiny_model("poisson")
    for options in ({"method": "laplace", "hold_at_mode": True}, {"method": "gibbs"}):
        whole, before = sz.sample(model, cores=1, **QUICK | options), len(without_fork)
        xr.testing.assert_identical(whole, sz.sample(model, cores=2, **QUICK | options))
        assert any(isinstance(task, pieces.Task) for _, task in without_fork[before:])
    (worker,) = {worker for worker, _ in without_fork}
    write = record.Record._write

    def killing(own, *piece):
        write(own, *piece)
        if own.written.min() >= 32:
            psutil.Process(worker.process.pid).kill()

    monkeypatch.setattr(record.Record, "_write", killing)
    with pytest.warns(sz.SpatialzooWarning, match="Interrupted.*worker was killed"):
        kept = sz.sample(model, cores=2, **QUICK | {"draws": 100_000}).posterior["field"].values
    assert any((kept[0, :32] == chain[:32]).all() for chain in whole.posterior["field"].values)
    assert not workers._kept


@pytest.mark.skipif(not workers.can_fork(), reason="the worker is forked")
@pytest.mark.parametrize("as_on_windows", [False, True])
def test_large_arrays_come_back_whole_in_any_layout(as_on_windows, monkeypatch):
    if as_on_windows and workers.can_fork():  # only a forked worker would share the change
        monkeypatch.setattr(packing, "LINES_ARE_FILES", False)

    def arrays():
        yield
        x = np.arange(3 * packing.BYTES_IN_A_MESSAGE + 3.0).reshape(3, -1)
        return os.getpid(), [x, x.T, x[:, ::2], x > 7, x[:0], x[:, :5]]

    (ours, made), (theirs, sent) = parallel.Runner(2).run([arrays] * 2, "")
    assert ours != theirs
    np.testing.assert_equal(sent, made)
    assert all(each.flags.writeable for each in sent)


def test_a_line_that_ends_within_an_array_is_an_error_and_no_result():
    ours, theirs = multiprocessing.Pipe()
    theirs.send((b"", [100]))
    packing._write(theirs, memoryview(bytes(40)))
    theirs.close()
    with ours, pytest.raises((EOFError, OSError)):
        packing.receive(ours)


def process_id():
    yield
    return os.getpid()


def test_work_that_cannot_be_sent_is_done_here(without_fork):
    sharing = parallel.Runner(2).sharing(ValueError(threading.Lock()), int, 10, 2)
    with sharing as runner, pytest.warns(sz.SpatialzooWarning, match="one core fewer.*lock"):
        assert runner.run([process_id] * 2, "") == [os.getpid()] * 2


def test_a_short_fit_starts_no_worker(monkeypatch):
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    monkeypatch.setattr(workers, "REPAYS_A_START", 1000)
    monkeypatch.setattr(workers, "Worker", None)
    assert sz.sample(tiny_model("gaussian"), cores=2, **QUICK).posterior.sizes["draw"] == 60


def test_an_interrupt_ends_a_busy_worker(without_fork):
    def interrupting():
        yield
        raise KeyboardInterrupt

    def endless():
        while True:
            yield

    with (
        parallel.Runner(2).sharing(ValueError(), int, 10, 2) as runner,
        pytest.raises(KeyboardInterrupt),
    ):
        runner.run([interrupting, endless], "")
    ((worker, _),) = without_fork
    assert not worker.process.is_alive()


def test_a_prior_reaches_a_worker_without_scipys_statistics_and_still_works():
    prior = Prior("Gamma", (2.0, 3.0))
    expected = prior.log_density(0.4), prior.quantile(0.3)
    packed = packing.pack(prior)
    assert b"scipy.stats" not in packed
    sent = packing.unpack(packed)
    assert (sent.log_density(0.4), sent.quantile(0.3)) == expected


UNGUARDED = """
import os, sys
from spatialzoo.runtime import packing, parallel, workers
print("begun", flush=True)
workers.can_fork = lambda: sys.argv[1] == "fork"

def job():
    if os.getpid() != program:
        print(os.getpid(), flush=True)
        while True:
            yield

program = os.getpid()
with parallel.Runner(2).sharing(ValueError(), int, 10, 2) as runner:
    while True:
        runner.run([job] * 100, "")
"""


@pytest.mark.long
@pytest.mark.parametrize("start", ["fork"] * workers.can_fork() + ["loky"])
def test_a_script_needs_no_guard_and_its_workers_end_when_it_is_killed(start, tmp_path):
    (script := tmp_path / "script.py").write_text(UNGUARDED)
    with subprocess.Popen([sys.executable, script, start], stdout=subprocess.PIPE) as program:
        try:
            assert program.stdout.readline().strip() == b"begun"
            worker = int(program.stdout.readline())
        finally:
            program.kill()
        assert program.stdout.read() == b""  # it ends when the worker has closed its copy too
    assert worker != program.pid


def test_a_dask_cluster_gives_the_same_draws(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(pieces, "PIECE_LENGTHS", (32,))
    threads, add = set(), pieces.Writer.add

    def watched(*draw, **statistics):
        threads.add(threading.get_ident())
        add(*draw, **statistics)

    model = tiny_model("poisson")
    whole = sz.sample(model, cores=1, **QUICK)
    monkeypatch.setattr(pieces.Writer, "add", watched)
    with (
        cluster_on_loopback(distributed, processes=False) as cluster,
        cluster.get_client() as client,
    ):
        xr.testing.assert_identical(whole, sz.sample(model, client=client, **QUICK))
    assert threads
    assert threading.get_ident() not in threads


def cluster_on_loopback(distributed, processes):
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=processes, scheduler_kwargs=scheduler, **where
    )


@pytest.mark.long
def test_a_cluster_of_processes_goes_on_when_one_is_killed(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(pieces, "PIECE_LENGTHS", (16,))
    model, write = tiny_model("poisson"), record.Record._write
    whole = sz.sample(model, cores=1, **QUICK)
    with (
        cluster_on_loopback(distributed, processes=True) as cluster,
        cluster.get_client() as client,
    ):
        victims = [min(client.run(os.getpid).values())]

        def killing(*arguments):
            write(*arguments)
            while victims:
                psutil.Process(victims.pop()).kill()

        monkeypatch.setattr(record.Record, "_write", killing)
        fit = sz.sample(model, client=client, store=tmp_path / "fit.zarr", **QUICK)
    xr.testing.assert_equal(whole.posterior, fit.posterior)


def written_by_hand():
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=4)
        pm.Poisson("y", pm.math.exp(pm.Normal("mean") + effect), observed=[3, 0, 1, 7])
    return model


@pytest.mark.long
def test_every_kind_of_model_can_be_sent_to_a_new_worker(without_fork):
    cases = [case() for case in CASES.values()]
    models = [factory(formula, table, **keywords) for factory, formula, table, keywords in cases]
    options = QUICK | {"method": "gibbs", "draws": 24, "tune": 20, "chains": 2}
    for model in [*models, written_by_hand()]:
        before, fit = len(without_fork), sz.sample(model, cores=2, **options)
        xr.testing.assert_identical(sz.sample(model, cores=1, **options), fit)
        assert any(isinstance(task, pieces.Task) for _, task in without_fork[before:])
