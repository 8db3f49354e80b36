"""Models that are written in PyMC, beside their factories and beside NUTS on the whole of them."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import problems
import pymc as pm
from harness import PEERS, Row, Run, cpu_seconds, options, ours, peak_gigabytes, shared, theirs
from rows import by_rate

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


def bounded_nutpie(
    build: Callable, names: list[str], tune: int, seconds: float, random_seed: int
) -> Run:
    """Two chains, each stopped after so much CPU time. It has no draws if one is still tuning."""
    import nutpie

    start = cpu_seconds()
    compiled = nutpie.compile_pymc_model(build(), var_names=names)
    middle, chains = cpu_seconds(), []
    settings = {"chains": 1, "tune": tune, "draws": 4000, "progress_bar": False}
    for seed in (2 * random_seed - 1, 2 * random_seed):
        sampler = nutpie.sample(compiled, seed=seed, blocking=False, save_warmup=False, **settings)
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


def papers() -> Iterator[Row]:
    for title in ["Coal mining"] if options.tiny else PAPERS:
        run, factory = (
            ours(partial(from_the_manual, title, name), **SIZE) for name in ("model", "factory")
        )
        result = f"{run.rate / factory.rate:.2f} times the ESS/s"
        yield Row(f"{title}, by hand", str(run), f"Factory: {factory}", result)


def potential() -> Iterator[Row]:
    run, plain = (
        ours(partial(build, 100 if options.tiny else 4030), **SIZE)
        for build in (rutting_with_potential, problems.rutting)
    )
    result = f"{run.seconds / plain.seconds:.2f} times the time"
    result += f", and {run.rate / plain.rate:.2f} times the ESS/s"
    yield Row("Rutting I with a potential (simulated)", str(run), f"Without it: {plain}", result)


def whole_model_nuts() -> Iterator[Row]:
    rutting = partial(student_rutting, 100 if options.tiny else 4030)
    noise = ["beta", "range", "sd", "year_sd", "nu", "sigma"]
    for problem, build, names, tune, seconds in (
        ("Tokyo's rainfall, RW2", tokyo, ["sd", "a", "b"], 300, 25),
        ("Rutting with Student-t noise (simulated)", rutting, noise, 150, 70),
        ("New York, non-centred BYM2", new_york, ["beta", "sd", "mixing"], 400, 20),
    ):
        run = ours(build, names=names, **SIZE)
        peer = theirs(bounded_nutpie, build, names, *((5, 1) if options.tiny else (tune, seconds)))
        yield by_rate(problem, "PyMC with nutpie", run, peer)


def start() -> Iterator[Row]:
    """By the clock, so nothing else should be running. The first of two runs warms the caches."""
    for _ in range(1 if options.tiny else 2):
        before = time.perf_counter()
        subprocess.run([sys.executable, "-c", START], check=True)
        seconds = time.perf_counter() - before
    yield Row("A small model by hand, from a new process to its first sweep", f"{seconds:.1f} s")
