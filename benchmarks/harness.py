"""How every benchmark measures: CPU seconds, the smallest bulk ESS, and peak memory."""

import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import spatialzoo as sz
from spatialzoo.inference.results.convergence import convergence
from spatialzoo.labelling import scalar_draws

PEERS = Path(__file__).resolve().parent / "peers"
SHARED = PEERS.parents[2] / "shared"


class Missing(Exception):
    """A peer or a data set is not on this machine."""


class Row(NamedTuple):
    problem: str
    ours: str
    peer: str
    result: str
    target: str
    met: bool | None


@dataclass
class Run:
    """One side's fit. `seconds` counts warm-up and child processes, but not compilation."""

    seconds: float
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    gigabytes: float = np.nan
    compilation: float = 0.0

    def __post_init__(self) -> None:
        table = convergence(self.draws)
        self.ess, self.r_hat = table["ess_bulk"].min(), table["r_hat"].max()

    @property
    def converged(self) -> bool:
        return self.ess >= 400 and self.r_hat <= 1.01

    @property
    def rate(self) -> float:
        return self.ess / self.seconds

    def __str__(self) -> str:
        chains = f"ESS {self.ess:,.0f}, R-hat {self.r_hat:.3f}, " if self.draws else ""
        compiled = f" (+ {self.compilation:.0f} s to compile)" if self.compilation else ""
        return f"{chains}{_rounded(self.seconds)} s{compiled}, {self.gigabytes:.2f} GB"


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def shared(name: str) -> pd.DataFrame:
    if not (SHARED / name).exists():
        raise Missing(f"../shared/{name}")
    return pd.read_csv(SHARED / name)


def cpu_seconds() -> float:
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB


def apart(function: Callable, *arguments: Any, **keywords: Any) -> Any:
    """Call it in a process of its own, so that the peak memory is its alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments, **keywords).result()


def load_kernels() -> None:
    table = sz.examples.colliery_disasters()
    for family in ("poisson", "gaussian"):
        terms = [sz.priors.Series("year", "sar")]
        fit(sz.models.compose("disasters ~ 1", table, terms=terms, family=family), draws=9, tune=9)


def fit(model: Any, **options: Any) -> Run:
    start = cpu_seconds()
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        idata = sz.sample(model, **{"cores": 1, "random_seed": 1, "progressbar": False} | options)
    seconds = cpu_seconds() - start
    return Run(seconds, scalar_draws(idata["posterior"].to_dataset()), peak_gigabytes())


def _build_and_fit(build: Callable, **options: Any) -> Run:
    return fit(build(), **options)


def ours(build: Callable, **options: Any) -> Run:
    return apart(_build_and_fit, build, **options)


def _compile_and_fit(build: Callable, **options: Any) -> Run:
    model = build()
    compilation = fit(model, method="nuts", chains=1, tune=1, draws=4).seconds
    return replace(fit(model, method="nuts", **options), compilation=compilation)


def our_nuts(build: Callable, **options: Any) -> Run:
    return apart(_compile_and_fit, build, **options)


def with_nutpie(build: Callable, names: list[str], **options: Any) -> Run:
    import nutpie

    start = cpu_seconds()
    compiled = nutpie.compile_pymc_model(build(), var_names=names)
    middle = cpu_seconds()
    idata = nutpie.sample(
        compiled, cores=1, seed=1, progress_bar=False, save_warmup=False, **options
    )
    seconds = cpu_seconds() - middle
    draws = scalar_draws(idata["posterior"].to_dataset(), names)
    return Run(seconds, draws, peak_gigabytes(), middle - start)


def require_r(package: str) -> None:
    check = ["Rscript", "-e", f"quit(status = !nzchar(system.file(package = '{package}')))"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise Missing(f"the R package {package}")


def with_r(script: str, *arguments: Any, **tables: pd.DataFrame) -> Run:
    """The script reads `<name>.csv`, and writes seconds.csv and, if it has any, draws.csv."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, table in tables.items():
            table.to_csv(folder / f"{key}.csv", index=False)
        with open(folder / "log", "w") as log:
            command = ["Rscript", str(PEERS / script), *map(str, arguments)]
            process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
            _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise RuntimeError(f"{script} failed:\n{(folder / 'log').read_text()[-2000:]}")
        seconds, draws = pd.read_csv(folder / "seconds.csv").iloc[0], {}
        if (folder / "draws.csv").exists():
            table = pd.read_csv(folder / "draws.csv")
            chains = table.pop("chain").nunique()
            draws = {key: values.to_numpy().reshape(chains, -1) for key, values in table.items()}
    return Run(seconds["run"], draws, usage.ru_maxrss / 1e6, seconds.get("compilation", 0.0))


def largest_gap(run: Run, means: dict[str, Any]) -> str:
    """How far the peer's estimates lie from our posterior means, in our posterior sds."""
    gaps = [abs(np.mean(x) - run.draws[k].mean()) / run.draws[k].std() for k, x in means.items()]
    return f"estimates within {max(gaps):.2f} sd"


def by_rate(problem: str, name: str, run: Run, peer: Run, target: float) -> Row:
    """A ratio counts only if both sides' chains have converged."""
    ratio, converged = run.rate / peer.rate, max(run.r_hat, peer.r_hat) <= 1.01
    result = f"{_rounded(ratio)} times the ESS/s" if converged else "no ratio, without convergence"
    result += f"; {largest_gap(run, peer.draws)}"
    met = ratio >= target if converged else None
    return Row(problem, str(run), f"{name}: {peer}", result, f"{target} times", met)


def print_table(benchmarks: dict[str, Callable[[], Iterator[Row]]]) -> None:
    load_kernels()
    print("| Problem | Ours | Peer | Result | Target | Met |\n|---|---|---|---|---|---|")
    for name, benchmark in benchmarks.items():
        try:
            for *cells, met in benchmark():
                verdict = "" if met is None else "yes" if met else "no"
                print("|", " | ".join([*cells, verdict]), "|", flush=True)
        except Missing as missing:
            print(f"Skipped {name}, which needs {missing}.", file=sys.stderr)
