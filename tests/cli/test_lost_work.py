"""A fit is refused before sampling if it could not be kept, and is never lost afterwards."""

import errno
import os
import re
import shutil
import signal
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr
from every_case import CASES, quick_fit

import spatialzoo as sz
from spatialzoo.cli import commands, main
from spatialzoo.inference.results import pieces
from spatialzoo.runtime import parallel, workers
from spatialzoo.storage.saved import require_savable

COAL = ["fit", "coal_mining", "count ~ 1", "data.csv", "--time", "year", "--seed", "1"]
pytestmark = pytest.mark.filterwarnings("default::spatialzoo.errors.SpatialzooWarning")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    for name in ("work", "home", "temporary"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    CASES["coal_mining"]()[2].to_csv("data.csv", index=False)


@pytest.fixture(scope="module")
def fit():
    factory, formula, table, keywords = CASES["coal_mining"]()
    model = factory(formula, table, **(keywords | {"field": "car"}))
    return model, quick_fit(model, draws=800)


@pytest.fixture
def during_the_fit(fit, monkeypatch):
    """Has the command's sampling do the given harm, and then return the known draws."""
    return lambda harm: monkeypatch.setattr(sz, "sample", lambda *_, **__: (harm(), fit[1])[1])


@contextmanager
def disk_full_at(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def rescued(capsys):
    """The fit at the place that the error names. The estimates must have been printed."""
    out, err = capsys.readouterr()
    assert "beta[Intercept]" in out
    (path,) = re.findall(r"^Error: .* kept in (.*\.nc)", err, re.MULTILINE)
    return Path(path), sz.load(path)[1]


@pytest.mark.parametrize("size", [0, 2_000, 150_000])
def test_a_full_disk_is_an_error_that_leaves_nothing_behind(fit, size):
    with pytest.raises(OSError, match=r"'fit\.nc'") as caught, disk_full_at(size):
        sz.save(*fit, "fit.nc")
    assert caught.value.errno == errno.EFBIG
    assert os.listdir() == ["data.csv"]


def test_when_every_disk_is_nearly_full_a_part_of_the_draws_is_kept(fit, during_the_fit, capsys):
    during_the_fit(lambda: None)
    with disk_full_at(200_000):
        assert main(COAL) == 2
    xr.testing.assert_equal(rescued(capsys)[1], fit[1].isel(draw=slice(None, None, 4)))
    assert len(os.listdir()) == 2


def test_a_fit_outlives_its_folder(fit, during_the_fit, capsys):
    os.mkdir("results")
    during_the_fit(lambda: os.rmdir("results"))
    assert main([*COAL, "-o", "results/fit.nc"]) == 2
    xr.testing.assert_identical(rescued(capsys)[1], fit[1])


@pytest.mark.skipif(sys.platform == "win32", reason="the current folder cannot be removed")
def test_a_fit_outlives_the_current_folder(fit, during_the_fit, capsys, tmp_path):
    during_the_fit(lambda: shutil.rmtree(tmp_path / "work"))
    assert main(COAL) == 2
    os.chdir(tmp_path)
    path, idata = rescued(capsys)
    assert path.is_relative_to(tmp_path / "home")
    xr.testing.assert_identical(idata, fit[1])


def test_a_file_that_appears_during_the_fit_costs_neither(fit, during_the_fit, capsys):
    during_the_fit(lambda: Path("fit.nc").write_text("another's"))
    assert main(COAL) == 2
    xr.testing.assert_identical(rescued(capsys)[1], fit[1])
    assert Path("fit.nc").read_text() == "another's"


def test_neither_an_interrupt_nor_a_failure_to_print_stops_the_save(during_the_fit, monkeypatch):
    def failing(_):
        signal.raise_signal(signal.SIGINT)
        raise OSError(errno.ENOSPC, "No space left on device")

    during_the_fit(lambda: None)
    monkeypatch.setattr(commands, "estimates_text", failing)
    assert main(COAL) == 2
    assert sz.load("fit.nc")[1]["posterior"].sizes["draw"] == 800


@pytest.mark.skipif(not workers.can_fork(), reason="only forked workers can be killed alone")
@pytest.mark.parametrize(("whom", "code"), [("a worker", 2), ("the command", 130)])
def test_a_killed_process_leaves_the_draws_so_far(whom, code, monkeypatch, capsys):
    add, command = pieces.Writer.add, os.getpid()

    def killing(writer, *draw, **statistics):
        add(writer, *draw, **statistics)
        if writer.numbers.start >= 256 and (os.getpid() == command) == (whom == "the command"):
            os.kill(os.getpid(), signal.SIGKILL if whom == "a worker" else signal.SIGTERM)

    words = [*COAL, "--method", "gibbs", "--tune", "40", "--chains", "2"]
    with monkeypatch.context() as patch:
        patch.setattr(pieces.Writer, "add", killing)
        assert main([*words, "--cores", "2", "--draws", "100000"]) == code
    out, err = capsys.readouterr()
    assert "beta[Intercept]" in out
    assert ("Error: A worker was killed, so fit.nc holds" in err) == (whom == "a worker")
    assert main([*words, "--cores", "1", "--draws", "50", "-o", "whole.nc"]) == 0
    kept, whole = (sz.load(name)[1]["posterior"]["field"] for name in ("fit.nc", "whole.nc"))
    assert 50 <= kept.sizes["draw"] < 100_000
    assert any((kept[0, :50].values == chain).all() for chain in whole.values)


def test_a_worker_killed_before_any_draw_gets_one_line(during_the_fit, capsys):
    def killed():
        raise parallel.WorkerKilled("A worker was killed. Use fewer `cores`.")

    during_the_fit(killed)
    assert main(COAL) == 2
    assert "Error: A worker was killed. Use fewer --cores." in capsys.readouterr().err


def test_too_small_a_disk_is_refused_before_sampling(during_the_fit, monkeypatch, capsys):
    during_the_fit(lambda: pytest.fail("It sampled."))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5e6))
    assert main([*COAL, "--draws", "10000"]) == 2
    # 4 chains × 10,000 draws × (20 years + 5 parameters) × 8 bytes
    assert "at least 8 MB, and its disk has 5 MB free" in capsys.readouterr().err


def test_what_a_file_cannot_hold_is_refused_before_sampling():
    table = pd.DataFrame({"y": [1.0, 3, 2], "odd": [1j, 2j, 3j]})
    with pytest.raises(sz.InputError, match="Column 'odd'"):
        require_savable(sz.models.compose("y ~ 1", table), Path("fit.nc"), False)
