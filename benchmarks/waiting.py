"""The waits that a person feels, and how they grow with the size of a problem."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pymc as pm
from harness import Row, apart, cpu_seconds, fit, options, peak_gigabytes

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference.gibbs import engine as gibbs
from spatialzoo.inference.gibbs.chain import Tuning
from spatialzoo.inference.gibbs.warm_up import Position, Warm
from spatialzoo.inference.loo.terms import IntegratedTerms
from spatialzoo.inference.modes import Mode, Profile, approximation_at
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.results.record import Record
from spatialzoo.inference.target import Target
from spatialzoo.runtime.parallel import Runner

SMALL_FIT = """import spatialzoo as sz
table = sz.examples.colliery_disasters()
sz.sample(sz.models.coal_mining("disasters ~ 1", table, time="year"), random_seed=1)"""
# It has no `__main__` guard. Its draws are as many as take over 10 seconds on one core.
WITHOUT_FORK = """import json, time, warnings
import spatialzoo as sz
from spatialzoo.runtime import workers

workers.can_fork = lambda: False
warnings.simplefilter("ignore", sz.SpatialzooWarning)
table = sz.examples.simulated_rutting(nonstationary=True, segments=2000)
where = {"position": "position", "year": "year", "nonstationary": "aadt", "mesh_step": 60}
model = sz.models.rutting_i("rutting ~ 1", table, **where)

def seconds(cores, draws):
    start = time.perf_counter()
    sz.sample(model, cores=cores, draws=draws, random_seed=SEED, progressbar=False)
    return time.perf_counter() - start

seconds(1, 8)
draws = 500
while (one := seconds(1, draws)) < 10:
    draws = int(draws * 13 / one)
print(json.dumps([one, seconds(2, draws), seconds(2, draws)]))"""


def _wall_seconds(function: Callable) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def _in_new_process(code: str) -> float:
    run = partial(subprocess.run, [sys.executable, "-c", code], check=True)
    return min(_wall_seconds(run) for _ in range(2))


def waits() -> Iterator[Row]:
    """By the clock, so nothing else should be running."""
    own, theirs = _in_new_process("import spatialzoo"), _in_new_process("import pymc")
    extra = f"{own - theirs:+.2f} s"
    yield Row("Import", f"{own:.2f} s", f"PyMC: {theirs:.2f} s", extra)
    loaded = _in_new_process("import spatialzoo as sz; sz.models.coal_mining, sz.sample")
    extra = f"{loaded - theirs:+.2f} s"
    yield Row("The same, with a factory and the sampler", f"{loaded:.2f} s", "", extra)
    whole = _in_new_process(SMALL_FIT)
    yield Row("Coal mining, from a new process", f"{whole:.1f} s")
    for segments in (1000, 4030):
        model = problems.rutting(segments)
        one, two = (_wall_seconds(partial(fit, model, cores=cores)) for cores in (1, 2))
        times, ratio = f"{one:.1f} s on one core, {two:.1f} s on two", f"{one / two:.2f} times"
        problem = f"Rutting I, {segments:,} simulated segments"
        yield Row(problem, times, "", ratio)


def _in_script(code: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "fit.py").write_text(code)
        return subprocess.check_output([sys.executable, script], text=True)


def _in_notebook(code: str) -> str:
    import nbclient
    import nbformat
    from traitlets.config import Config

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    with tempfile.TemporaryDirectory() as folder:
        # The kernel is reached through a file, so no port is opened.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        outputs = nbclient.NotebookClient(notebook, config=config).execute().cells[0].outputs
    return "".join(each.text for each in outputs if each.get("name") == "stdout")


def without_fork() -> Iterator[Row]:
    """Workers as on macOS and Windows. The first fit on two cores must also start its worker."""
    for place, run in {"script": _in_script, "notebook": _in_notebook}.items():
        seeds = range(1, options.seeds + 1)
        times = np.array([json.loads(run(WITHOUT_FORK.replace("SEED", str(k)))) for k in seeds])
        one, first, later = np.median(times, axis=0)
        gains = [
            f"{np.median(x):.2f} times ({x.min():.2f} to {x.max():.2f})"
            for x in times[:, 0] / times[:, 1:].T
        ]
        yield Row(
            f"Rutting I, 2,000 simulated segments, without fork, in a {place}",
            f"{one:.1f} s on one core; on two, {first:.1f} s at first and then {later:.1f} s",
            "",
            "{} at first, and then {}".format(*gains),
        )


def _tunnel(cells: int) -> pm.Model:
    table, graph = sz.examples.simulated_tunnel(length=5 * cells // 3)
    return sz.models.tunnel_damage(problems.DAMAGE, table, graph=graph, area="cell", time="year")


def _map(areas: int) -> pm.Model:
    grid = np.arange(round(areas**0.5) ** 2).reshape(round(areas**0.5), -1)
    edges = pd.DataFrame(
        {"a": np.r_[grid[1:].flat, grid[:, 1:].flat], "b": np.r_[grid[:-1].flat, grid[:, :-1].flat]}
    )
    table = pd.DataFrame(
        {"area": grid.ravel(), "y": np.random.default_rng(1).poisson(10, grid.size)}
    )
    return sz.models.disease_map("y ~ 1", table, graph=edges, area="area", field="leroux")


def _one_draw(build: Callable, size: int) -> tuple[float, float]:
    """CPU seconds for a sweep with its record and scores, near the starting θ; and peak memory."""
    target = Target(composed_of(build(size)).structure)
    theta, draws = target.structure.start, int(np.clip(0.5 / target.cost, 4, 200))
    mode = Mode(theta, Profile(target).fit(theta).u, 1e-16 * np.eye(len(theta)), 0.0)
    # Steps in θ too small to refuse make every sweep do all its work.
    tuning = Tuning(approximation_at(target, mode), Proposal.around([mode]), walk_share=1.0)
    warm, record = (
        Warm(tuning, [Position(theta, mode.u)], 1, 0),
        Record(target, 1, draws, "integrated", integrals=IntegratedTerms(target, mode, draws)),
    )
    start = cpu_seconds()
    gibbs.draw(target, warm, record, False, np.random.default_rng(1), Runner())
    return (cpu_seconds() - start) / draws, peak_gigabytes()


def growth() -> Iterator[Row]:
    kinds = {
        "Road of {} segments": (problems.rutting, 403),
        "Tunnel of {} cells": (_tunnel, 300),
        "Map of {} areas": (_map, 400),
    }
    for name, (build, smallest) in kinds.items():
        sizes = [smallest, 10 * smallest, 100 * smallest]
        seconds, memory = zip(*(apart(_one_draw, build, size) for size in sizes), strict=True)
        shown = (
            ", ".join(f"{1000 * x:,.1f}" for x in seconds),
            ", ".join(f"{x:.2f}" for x in memory),
        )
        ratio = seconds[2] / seconds[1]
        yield Row(
            name.format(", ".join(f"{size:,}" for size in sizes)) + " (simulated)",
            "{} ms a draw; {} GB".format(*shown),
            "",
            f"the last tenfold step costs {ratio:.1f} times",
        )
