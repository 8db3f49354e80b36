"""Our default engine beside other samplers, on the same data and priors."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
import plain_pymc
import problems
from harness import Row, Run, Runs, ours, theirs, with_nutpie, with_r
from rows import by_iterations, by_rate

TUNNEL = "Tunnel, 44,910 latent values (simulated)"


def rutting() -> Iterator[Row]:
    names = ["beta", "sigma", "year_sd", "field_range", "field_sd"]
    names += ["field_range_slope", "field_sd_slope"]
    run = ours(problems.rutting)
    peer = theirs(with_nutpie, plain_pymc.rutting, names, chains=2, tune=500, draws=3000)
    run.draws |= {"beta": run.draws["beta[Intercept]"]}
    run.draws |= {name: run.draws[f"{name}[aadt]"] for name in names[-2:]}
    yield by_rate("Rutting I, non-stationary (simulated)", "NUTS on everything", run, peer)


def _carbayes(package: str, problem: str, area: str) -> Runs | None:
    table, edges = getattr(problems, f"{problem}_data")()
    edges = problems.numbered(edges, table[area])
    return theirs(with_r, package, "carbayes.R", problem, table=table, edges=edges)


def scotland() -> Iterator[Row]:
    run, peer = ours(problems.scotland), _carbayes("CARBayes", "scotland", "district")
    yield by_rate("Scottish lip cancer, BYM", "CARBayes", run, peer)


def glasgow() -> Iterator[Row]:
    run, peer = ours(problems.glasgow), _carbayes("CARBayesST", "glasgow", "IZ")
    yield by_rate("Glasgow admissions, CAR-AR(1)", "CARBayesST", run, peer)


def tunnel() -> Iterator[Row]:
    run, peer = ours(problems.tunnel, draws=250), _carbayes("CARBayesST", "tunnel", "area")
    yield by_iterations(f"{TUNNEL}, `draws=250`", "CARBayesST", run, peer)


def tunnel_ess() -> Iterator[Row]:
    run, peer = ours(problems.tunnel, ess=400), _carbayes("CARBayesST", "tunnel", "area")
    yield by_iterations(f"{TUNNEL}, `ess=400`", "CARBayesST", run, peer)


def crashes_jags() -> Iterator[Row]:
    table, covariates = problems.crash_data()
    run = ours(partial(problems.crashes, "paper"))
    peer = theirs(with_r, "rjags", "jags.R", *covariates, table=table)
    yield by_iterations("Crashes, 865 sites (simulated), the paper's priors", "JAGS", run, peer)


def crashes_dense() -> Iterator[Row]:
    run, names = ours(problems.crashes), ["beta", "site_sd", "field_sd", "field_range"]
    peer = theirs(with_nutpie, plain_pymc.crashes, names, chains=2, tune=200, draws=500)
    coefficients = [draws for name, draws in run.draws.items() if name.startswith("beta")]
    run.draws |= {f"beta[{k}]": draws for k, draws in enumerate(coefficients)}
    yield by_rate("Crashes, 865 sites (simulated)", "Dense Gaussian process", run, peer)


def _stan(**settings: Any) -> Run:
    table, edges = problems.new_york_data()
    edges = problems.numbered(edges, table["tract"])
    scale = pd.DataFrame({"scale": [plain_pymc.icar_scale(edges, len(table))]})
    return with_r("rstan", "stan.R", table=table, edges=edges, scale=scale, **settings)


def new_york() -> Iterator[Row]:
    problem, names = "New York, BYM2, 1,921 tracts", ["beta", "field_sd", "mixing"]
    run = ours(problems.new_york)
    run.draws["beta"] = run.draws["beta[Intercept]"]
    peer = theirs(with_nutpie, plain_pymc.new_york, names, chains=2, tune=500, draws=4000)
    yield by_rate(problem, "PyMC with nutpie", run, peer)
    if peer := theirs(_stan):
        yield by_rate(problem, "Stan", run, peer)
