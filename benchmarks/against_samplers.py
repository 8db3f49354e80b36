"""Our default engine beside other samplers, on the same data and priors."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
import plain_pymc
import problems
from harness import Row, apart, by_rate, our_nuts, ours, require_r, with_nutpie, with_r


def rutting() -> Iterator[Row]:
    names = ["beta", "sigma", "year_sd", "field_range", "field_sd"]
    names += ["field_range_slope", "field_sd_slope"]
    run = ours(problems.rutting)
    peer = apart(with_nutpie, plain_pymc.rutting, names, chains=2, tune=500, draws=3000)
    run.draws |= {"beta": run.draws["beta[Intercept]"]}
    run.draws |= {name: run.draws[f"{name}[aadt]"] for name in names[-2:]}
    yield by_rate("Rutting I, non-stationary (simulated)", "NUTS on everything", run, peer, 200)


def scotland() -> Iterator[Row]:
    require_r("CARBayes")
    table, edges = problems.scotland_data()
    run, edges = ours(problems.scotland), problems.numbered(edges, table["district"])
    peer = with_r("carbayes.R", "scotland", table=table, edges=edges)
    yield by_rate("Scottish lip cancer, BYM", "CARBayes", run, peer, 10)


def glasgow() -> Iterator[Row]:
    require_r("CARBayesST")
    table, edges = problems.glasgow_data()
    run, edges = ours(problems.glasgow), problems.numbered(edges, table["IZ"])
    peer = with_r("carbayes.R", "glasgow", table=table, edges=edges)
    yield by_rate("Glasgow admissions, CAR-AR(1)", "CARBayesST", run, peer, 20)


def tunnel() -> Iterator[Row]:
    """The peer would need days to converge, so only its time for an iteration is measured."""
    require_r("CARBayesST")
    table, edges = problems.tunnel_data()
    run, edges = ours(problems.tunnel, draws=250), problems.numbered(edges, table["area"])
    peer = with_r("carbayes.R", "tunnel", table=table, edges=edges)
    iterations, memory = run.seconds / peer.seconds, run.gigabytes / peer.gigabytes
    yield Row(
        "Tunnel, 44,910 latent values (simulated)",
        str(run),
        f"CARBayesST, one iteration: {peer}",
        f"the time of {iterations:.0f} iterations; {memory:.2f} of the memory",
        "ESS 400 in 250 iterations; half the memory",
        run.converged and iterations <= 250 and memory <= 0.5,
    )


def crashes_jags() -> Iterator[Row]:
    """As for the tunnel, the peer is timed for an iteration."""
    require_r("rjags")
    table, covariates = problems.crash_data()
    run, peer = ours(partial(problems.crashes, "paper")), with_r("jags.R", *covariates, table=table)
    iterations = run.seconds / peer.seconds
    yield Row(
        "Crashes, 865 sites (simulated), the paper's priors",
        str(run),
        f"JAGS, one iteration: {peer}",
        f"the time of {iterations:.1f} iterations: {run.ess / iterations:.0f} times the ESS/s, "
        "if all of JAGS's draws were independent",
        "ESS 400 in 5 iterations; 100 times",
        run.converged and iterations <= 5 and run.ess / iterations >= 100,
    )


def crashes_dense() -> Iterator[Row]:
    run, names = ours(problems.crashes), ["beta", "site_sd", "field_sd", "field_range"]
    peer = apart(with_nutpie, plain_pymc.crashes, names, chains=2, tune=200, draws=500)
    coefficients = [draws for name, draws in run.draws.items() if name.startswith("beta")]
    run.draws |= {f"beta[{k}]": draws for k, draws in enumerate(coefficients)}
    yield by_rate("Crashes, 865 sites (simulated)", "Dense Gaussian process", run, peer, 100)


def new_york() -> Iterator[Row]:
    problem, names = "New York, BYM2, 1,921 tracts", ["beta", "field_sd", "mixing"]
    run = ours(problems.new_york)
    run.draws["beta"] = run.draws["beta[Intercept]"]
    peer = apart(with_nutpie, plain_pymc.new_york, names, chains=2, tune=500, draws=4000)
    yield by_rate(problem, "PyMC with nutpie", run, peer, 5)

    require_r("rstan")
    table, edges = problems.new_york_data()
    edges = problems.numbered(edges, table["tract"])
    scale = pd.DataFrame({"scale": [plain_pymc.icar_scale(edges, len(table))]})
    yield by_rate(problem, "Stan", run, with_r("stan.R", table=table, edges=edges, scale=scale), 5)


def engines() -> Iterator[Row]:
    """Whether "auto" picks well. Both exact engines take the same number of draws."""
    for name in ("rutting", "glasgow", "scotland", "new_york", "crashes", "gulf", "tunnel"):
        build = getattr(problems, name)
        size = {"chains": 2, "draws": 250, "tune": 150} if name == "tunnel" else {}
        run, other = ours(build, **size), our_nuts(build, **size)
        ratio = run.rate / other.rate
        result = f"{ratio:.2g} times the ESS/s"
        yield Row(f'"auto" on {name}', str(run), f"Our NUTS: {other}", result, "half", ratio >= 0.5)
