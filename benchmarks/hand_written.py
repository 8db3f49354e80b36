"""Models that are written in PyMC, beside their factories and beside NUTS on the whole of them.

    python benchmarks/hand_written.py [--tiny] [NAME ...]

It needs Linux. Every side runs on one thread, in a process of its own.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

os.environ.update(OMP_NUM_THREADS="1", OMP_THREAD_LIMIT="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd
import problems
import pymc as pm
from harness import (
    PEERS,
    Row,
    Run,
    apart,
    cpu_seconds,
    largest_gap,
    ours,
    peak_gigabytes,
    print_table,
    shared,
)

import spatialzoo as sz
from spatialzoo.labelling import scalar_draws

PAGE = (PEERS.parents[1] / "docs" / "papers-in-pymc.md").read_text("utf-8")
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAPERS = {
    section.partition("\n")[0]: CODE.findall(PAGE)[0] + code
    for section in PAGE.split("\n## ")[1:]
    for code in CODE.findall(section)
}
SIZE = {"chains": 2, "draws": 1000, "log_likelihood": False}  # NUTS computes no such terms either
TINY = {"chains": 2, "draws": 10, "tune": 10, "log_likelihood": False}

# It stops at the first step of the first chain.
START = """import os, numpy as np, pymc as pm, spatialzoo as sz
from spatialzoo.inference.gibbs.chain import Chain
Chain.sweep = lambda *_, **__: os._exit(0)
counts = sz.examples.colliery_disasters()["disasters"]
with pm.Model():
    u = sz.GMRF("u", sz.priors.random_walk_precision(len(counts), sd=pm.HalfNormal("sd")))
    pm.Poisson("y", pm.math.exp(pm.Normal("beta", 0, 5) + u), observed=counts)
    sz.sample(cores=1, random_seed=1)
os._exit(1)"""


def from_the_manual(title: str, name: str) -> pm.Model:
    page: dict = {}
    exec(PAPERS[title], page)
    return page[name]


def rutting_with_potential(segments: int) -> pm.Model:
    with problems.rutting(segments) as model:
        pm.Potential("short_ranges", -model["field_range"] / 10_000)
    return model


def tokyo() -> pm.Model:
    table = shared("data/peer_suite/tokyo_rain/data.csv")
    season = np.linspace(-1, 1, len(table))
    with pm.Model() as model:
        sd = pm.Exponential("sd", -np.log(0.01))
        Q = sz.priors.random_walk_precision(len(table), sd=sd, order=2, scaled=False)
        eta = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * season + sz.GMRF("walk", Q)
        pm.Binomial("y", table["n"].to_numpy(), logit_p=eta, observed=table["y"])
    return model


def student_rutting(segments: int) -> pm.Model:
    table = sz.examples.simulated_rutting(segments=segments).dropna()
    year, years = pd.factorize(table["year"], sort=True)
    segment, positions = pd.factorize(table["position"], sort=True)
    mesh = sz.geometry.make_line_mesh(positions, step=60)
    with pm.Model(coords={"year": years, "node": range(len(mesh))}) as model:
        range_, sd = pm.LogNormal("range", np.log(500), 1), pm.HalfNormal("sd")
        Q = sz.priors.iid_precision(len(years)).kron(
            sz.priors.matern_precision(mesh, range_, sd=sd)
        )
        xi = sz.priors.project(mesh.projector(positions), sz.GMRF("xi", Q, dims=("year", "node")))
        gamma = pm.Normal("gamma", 0, pm.HalfNormal("year_sd"), dims="year")
        mu = pm.Normal("beta", 0, 5) + gamma[year] + xi[year, segment]
        nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma")
        pm.StudentT("rutting", nu=nu, mu=mu, sigma=sigma, observed=table["rutting"])
    return model


def new_york() -> pm.Model:
    table, edges = problems.new_york_data()
    graph = sz.geometry.as_graph(edges)
    with pm.Model(coords={"tract": graph.labels}) as model:
        sd, mixing = pm.HalfNormal("sd"), pm.Uniform("mixing")
        u = sz.GMRF("u", sz.priors.icar_precision(graph, scaled=True), dims="tract")
        v = pm.Normal("v", dims="tract")
        field = sd * (pm.math.sqrt(mixing) * u + pm.math.sqrt(1 - mixing) * v)
        risk = pm.math.exp(pm.Normal("beta", 0, 5) + field[graph.locate(table, "tract")])
        pm.Poisson("injuries", table["people"].to_numpy() * risk, observed=table["injuries"])
    return model


def bounded_nutpie(build: Callable, names: list[str], tune: int, seconds: float) -> Run:
    """Two chains, each stopped after so much CPU time. It has no draws if one is still tuning."""
    import nutpie

    start = cpu_seconds()
    compiled = nutpie.compile_pymc_model(build(), var_names=names)
    middle, chains = cpu_seconds(), []
    options = {"chains": 1, "tune": tune, "draws": 4000, "progress_bar": False}
    for seed in (1, 2):
        sampler = nutpie.sample(compiled, seed=seed, blocking=False, save_warmup=False, **options)
        idata, end = None, cpu_seconds() + seconds
        while idata is None and cpu_seconds() < end:
            with suppress(TimeoutError):
                idata = sampler.wait(timeout=0.5)
        idata = sampler.abort() if idata is None else idata
        chains.append(idata["posterior"].to_dataset())
    spent, draws = cpu_seconds() - middle, {}
    if (count := min(chain.sizes.get("draw", 0) for chain in chains)) >= 10:
        one, two = (scalar_draws(chain.isel(draw=slice(count)), names) for chain in chains)
        draws = {name: np.concatenate([one[name], two[name]]) for name in one}
    return Run(spent, draws, peak_gigabytes(), middle - start)


def papers(tiny: bool) -> Iterator[Row]:
    for title in ["Coal mining"] if tiny else PAPERS:
        run, factory = (
            ours(partial(from_the_manual, title, name), **TINY if tiny else SIZE)
            for name in ("model", "factory")
        )
        ratio = run.rate / factory.rate
        result = f"{ratio:.2f} times the ESS/s"
        yield Row(
            f"{title}, by hand", str(run), f"Factory: {factory}", result, "half", ratio >= 0.5
        )


def potential(tiny: bool) -> Iterator[Row]:
    run, plain = (
        ours(partial(build, 100 if tiny else 4030), **TINY if tiny else SIZE)
        for build in (rutting_with_potential, problems.rutting)
    )
    ratio = run.seconds / plain.seconds
    result = f"{ratio:.2f} times the time, and {run.rate / plain.rate:.2f} times the ESS/s"
    problem = "Rutting I with a potential (simulated)"
    yield Row(problem, str(run), f"Without it: {plain}", result, "twice the time", ratio <= 2)


def nuts(tiny: bool) -> Iterator[Row]:
    """The ESS of chains that have not converged is rough, so the result says when that is so."""
    rutting = partial(student_rutting, 100 if tiny else 4030)
    noise = ["beta", "range", "sd", "year_sd", "nu", "sigma"]
    for problem, build, names, tune, seconds, target in (
        ("Tokyo's rainfall, RW2", tokyo, ["sd", "a", "b"], 300, 25, 50),
        ("Rutting with Student-t noise (simulated)", rutting, noise, 150, 70, 30),
        ("New York, non-centred BYM2", new_york, ["beta", "sd", "mixing"], 400, 20, 3),
    ):
        run = ours(build, **TINY if tiny else SIZE)
        run = Run(run.seconds, {name: run.draws[name] for name in names}, run.gigabytes)
        peer = apart(bounded_nutpie, build, names, *((5, 1) if tiny else (tune, seconds)))
        result, met = "no ratio, since the peer was still tuning", None
        if peer.draws:
            ratio = run.rate / peer.rate
            result = f"{ratio:.3g} times the ESS/s; {largest_gap(run, peer.draws)}"
            result += "; the peer has not converged" * bool(peer.r_hat > 1.01)
            met = ratio >= target if run.r_hat <= 1.01 else None
        yield Row(problem, str(run), f"PyMC with nutpie: {peer}", result, f"{target} times", met)


def start(tiny: bool) -> Iterator[Row]:
    """By the clock, so nothing else should be running. The first of two runs warms the caches."""
    for _ in range(1 if tiny else 2):
        before = time.perf_counter()
        subprocess.run([sys.executable, "-c", START], check=True)
        seconds = time.perf_counter() - before
    problem = "A small model by hand, from a new process to its first sweep"
    yield Row(problem, f"{seconds:.1f} s", "", "", "15 s", seconds <= 15)


def main() -> None:
    benchmarks = {each.__name__: each for each in (papers, potential, nuts, start)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", choices=list(benchmarks), help="by default, all")
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    arguments = parser.parse_args()
    names = arguments.names or benchmarks
    print_table({name: partial(benchmarks[name], arguments.tiny) for name in names})


if __name__ == "__main__":
    main()
