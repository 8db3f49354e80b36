"""Whole fits of large simulated problems, and how a fit's cost grows with its size."""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import hand_written
import large_problems
import numpy as np
import psutil
import xarray as xr
from harness import Row, Runs, one_process, options, ours, peak_gigabytes, sample_settings

import spatialzoo as sz

SHORT = {"chains": 2, "draws": 100, "tune": 100}  # the same work at every size


def _gigabytes_in_all() -> float:
    """Of this process and those under it. A page that several of them share counts once."""
    total, this = 0, psutil.Process()
    for process in [this, *this.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_full_info().pss
    return total / 1e9


def _recovery(posterior: xr.DataTree, truth: dict) -> str:
    gaps = {}
    for name, value in truth.items():
        draws = posterior[name].values
        gaps[name] = np.max(np.abs(draws.mean(axis=(0, 1)) - value) / draws.std(axis=(0, 1)))
    furthest = max(gaps, key=gaps.__getitem__)
    return f"every true value is within {gaps[furthest]:.1f} sds (`{furthest}` is furthest)"


def _fit_and_summarise(build: Callable, store: Path, chosen: dict) -> tuple[str, str, float]:
    settings = sample_settings(**chosen, ess=400, store=store, progressbar=True)
    (model, truth), start = build(), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sz.SpatialzooWarning)
        idata = sz.sample(model, **settings)
    table, sizes = sz.summary(idata), idata["posterior"].sizes
    fitted = (
        f"{sizes['chain']} × {sizes['draw']:,} draws, ESS {table['ess_bulk'].min():,.0f} "
        f"(tail {table['ess_tail'].min():,.0f}), R-hat {table['r_hat'].max():.3f}, "
        f"{(time.perf_counter() - start) / 60:.1f} minutes"
    )
    said = [f"warning: {x.message}" for x in caught if x.category is not DeprecationWarning]
    return fitted, "; ".join([_recovery(idata["posterior"], truth), *said]), peak_gigabytes()


def _large(problem: str, build: Callable, **chosen: Any) -> Row:
    """By the clock and from one seed, with the draws in a store in the temporary folder."""
    with tempfile.TemporaryDirectory() as folder, one_process() as pool:
        job, peak = pool.submit(_fit_and_summarise, build, Path(folder) / "fit.zarr", chosen), 0.0
        while wait([job], timeout=2).not_done:
            peak = max(peak, _gigabytes_in_all())
        fitted, result, own_peak = job.result()  # which sees a spike between two of our looks
        disk = sum(path.stat().st_size for path in Path(folder).rglob("*")) / 1e9
    memory = f"{max(peak, own_peak):.2f} GB in all processes, {disk:.1f} GB on disk"
    return Row(problem, f"{fitted}, {memory}", "", result)


def fine_tunnel() -> Iterator[Row]:
    length = 30 if options.tiny else 4986
    problem = f"Tunnel, {8 * length:,} cells × 5 years × 3 responses (simulated)"
    # A second worker would hold a factor of its own, and the leave-one-out terms an inverse.
    yield _large(
        problem, partial(large_problems.fine_tunnel, length), cores=1, log_likelihood=False
    )


def census() -> Iterator[Row]:
    areas = 1500 if options.tiny else 75_000
    problem = f"Poisson BYM2, {areas:,} areas (simulated)"
    yield _large(problem, partial(large_problems.census, areas), cores=2)


def _growth(builds: dict[str, Callable]) -> Iterator[Row]:
    """The first is the usual size."""
    usual: Runs | None = None
    for problem, build in builds.items():
        run, result = ours(build, **SHORT), ""
        if usual:
            result = f"{run.seconds / usual.seconds:.1f} times the time"
            result += f", and {run.gigabytes / usual.gigabytes:.1f} times the memory"
        usual = usual or run
        yield Row(f"{problem} (simulated)", str(run), "", result)


def space_time_growth() -> Iterator[Row]:
    sizes = [(8, 3), (10, 3), (8, 6)] if options.tiny else [(14, 10), (44, 10), (14, 100)]
    yield from _growth(
        {
            f"Matérn ⊗ AR(1), {side**2:,} nodes × {times} times": partial(
                large_problems.space_time, side, times
            )
            for side, times in sizes
        }
    )


def hand_written_growth() -> Iterator[Row]:
    build, sizes = hand_written.student_rutting, (100, 200) if options.tiny else (4030, 40_300)
    problem = "Rutting with Student-t noise, by hand, {:,} segments"
    yield from _growth({problem.format(size): partial(build, size) for size in sizes})
