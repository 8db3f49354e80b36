"""How every benchmark measures: CPU seconds, the smallest bulk ESS, and peak memory."""

import inspect
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import spatialzoo as sz
from spatialzoo.inference.results.convergence import convergence
from spatialzoo.labelling import scalar_draws

PEERS = Path(__file__).resolve().parent / "peers"
SHARED = PEERS.parents[2] / "shared"
TINY = {"chains": 2, "draws": 10, "tune": 10}


@dataclass
class Options:
    """As on the command line."""

    seeds: int = 3
    ours_only: bool = False
    tiny: bool = False


options = Options()


class Missing(Exception):
    """A peer or a data set is not on this machine."""


class Row(NamedTuple):
    problem: str
    ours: str
    peer: str = ""
    result: str = ""


@dataclass
class Run:
    """One side's fit. `seconds` counts warm-up and child processes, but not compilation."""

    seconds: float
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    gigabytes: float = np.nan
    compilation: float = 0.0
    is_finished: bool = True

    def __post_init__(self) -> None:
        table = convergence(self.draws)
        self.ess, self.r_hat = table["ess_bulk"].min(), table["r_hat"].max()


class Runs:
    """One side's fits from each seed. Its figures are medians, but R-hat is the worst."""

    def __init__(self, runs: list[Run]) -> None:
        self.each, self.draws = runs, runs[0].draws
        self.seconds, self.ess, self.rate, self.gigabytes = np.median(
            [(x.seconds, x.ess, x.ess / x.seconds, x.gigabytes) for x in runs], axis=0
        )
        self.r_hat = np.max([x.r_hat for x in runs])
        self.is_finished = all(x.is_finished for x in runs)

    def __str__(self) -> str:
        times, compilation = [x.seconds for x in self.each], max(x.compilation for x in self.each)
        text = f"ESS {self.ess:,.0f}, R-hat {self.r_hat:.3f}, " if np.isfinite(self.ess) else ""
        text += "stopped after " * (not self.is_finished) + f"{rounded(self.seconds)} s"
        text += f" ({rounded(min(times))} to {rounded(max(times))})" * (len(times) > 1)
        text += f", after {compilation:.0f} s to compile" * int(compilation >= 1)
        return f"{text}, {self.gigabytes:.2f} GB"


measured: list[Runs] = []  # our side's, since the last row was printed


def rounded(number: float) -> str:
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


def one_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"))


def apart(function: Callable, *arguments: Any, **keywords: Any) -> Any:
    """Call it in a process of its own, so that the peak memory is its alone."""
    with one_process() as pool:
        return pool.submit(function, *arguments, **keywords).result()


def over_seeds(function: Callable[..., Run], *arguments: Any, **keywords: Any) -> Runs:
    seeds = range(1, options.seeds + 1)
    return Runs([apart(function, *arguments, random_seed=seed, **keywords) for seed in seeds])


def load_kernels() -> None:
    """Small fits, so that no row pays for loading or compiling what every fit shares."""
    table = sz.examples.colliery_disasters().eval("some = 1 * (disasters > 0)")
    table["more"], terms = table["disasters"] + 1, [sz.priors.Series("year", "sar")]
    responses = dict.fromkeys(["poisson", "gaussian", "negative_binomial", "tweedie"], "disasters")
    responses |= {"zero_inflated_poisson": "disasters", "student_t": "disasters"}
    for family, response in (responses | {"gamma": "more", "bernoulli": "some"}).items():
        model = sz.models.compose(f"{response} ~ 1", table, terms=terms, family=family)
        fit(model, chains=1, draws=9, tune=9)
    fit(model, method="laplace", hold_at_mode=True, chains=1, draws=9)


def sample_settings(**given: Any) -> dict[str, Any]:
    if unknown := given.keys() - inspect.signature(sz.sample).parameters.keys():
        raise Missing(f"a version of sz.sample that takes {', '.join(sorted(unknown))}")
    return (
        {"cores": 1, "random_seed": 1, "progressbar": False}
        | given
        | (TINY if options.tiny else {})
    )


def fit(model: Any, **settings: Any) -> Run:
    settings, start = sample_settings(**settings), cpu_seconds()
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        idata = sz.sample(model, **settings)
    seconds = cpu_seconds() - start
    # The draws of an approximation are independent, so their ESS says nothing.
    draws = {} if idata.attrs["approximate"] else scalar_draws(idata["posterior"].to_dataset())
    return Run(seconds, draws, peak_gigabytes())


def _build_and_fit(build: Callable, names: list[str] | None = None, **settings: Any) -> Run:
    model, compilation = build(), 0.0
    if settings.get("method") == "nuts":
        compilation = fit(model, method="nuts", chains=1, tune=1, draws=4).seconds
    run = fit(model, **settings)
    draws = {name: run.draws[name] for name in names or run.draws}
    return replace(run, draws=draws, compilation=compilation)


def ours(build: Callable, **settings: Any) -> Runs:
    """Fit from each seed. `names` limits the ESS to some quantities; the rest is for sz.sample."""
    measured.append(over_seeds(_build_and_fit, build, **settings))
    return measured[-1]


def _on_core(core: int, function: Callable, *arguments: Any, **keywords: Any) -> Any:
    os.sched_setaffinity(0, [core])
    return function(*arguments, **keywords)


def ours_in_turns(build: Callable, *settings: dict[str, Any]) -> list[Runs]:
    """As `ours`, for fits that take turns on one core, so that all meet the same noise."""
    job, by_seed = partial(_on_core, min(os.sched_getaffinity(0)), _build_and_fit, build), []
    for seed in range(1, options.seeds + 1):
        with ProcessPoolExecutor(len(settings), multiprocessing.get_context("fork")) as pool:
            begun = [pool.submit(job, random_seed=seed, **each) for each in settings]
            by_seed.append([each.result() for each in begun])
    sides = [Runs(list(runs)) for runs in zip(*by_seed, strict=True)]
    measured.extend(sides)
    return sides


def theirs(function: Callable[..., Run], *arguments: Any, **keywords: Any) -> Runs | None:
    """The peer's fits. Without the peer, a row has our side alone."""
    try:
        return None if options.ours_only else over_seeds(function, *arguments, **keywords)
    except Missing as missing:
        print(f"The next row has no peer, for want of {missing}.", file=sys.stderr)
        return None


def with_nutpie(build: Callable, names: list[str], random_seed: int, **settings: Any) -> Run:
    import nutpie

    start = cpu_seconds()
    compiled = nutpie.compile_pymc_model(build(), var_names=names)
    middle, settings = cpu_seconds(), TINY if options.tiny else settings
    idata = nutpie.sample(
        compiled, cores=1, seed=random_seed, progress_bar=False, save_warmup=False, **settings
    )
    seconds = cpu_seconds() - middle
    draws = scalar_draws(idata["posterior"].to_dataset(), names)
    return Run(seconds, draws, peak_gigabytes(), middle - start)


def _require_r(package: str) -> None:
    check = ["Rscript", "-e", f"quit(status = !nzchar(system.file(package = '{package}')))"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise Missing(f"the R package {package}")


def with_r(
    package: str,
    script: str,
    *arguments: Any,
    random_seed: int,
    patience: int | None = None,
    **tables: pd.DataFrame,
) -> Run:
    """The script reads options.csv and `<name>.csv`. It writes seconds.csv, and any draws.csv.

    A script that is given `patience` is stopped after so many CPU seconds. It must write those
    that it has used before its fit begins to begun.csv.
    """
    _require_r(package)
    tables["options"] = pd.DataFrame([{"seed": random_seed, "tiny": int(options.tiny)}])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, table in tables.items():
            table.to_csv(folder / f"{key}.csv", index=False)
        with open(folder / "log", "w") as log:
            command = ["Rscript", str(PEERS / script), *map(str, arguments)]
            process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
            if patience:
                resource.prlimit(process.pid, resource.RLIMIT_CPU, (patience, patience))
            _, process.returncode, usage = os.wait4(process.pid, 0)
        used = usage.ru_utime + usage.ru_stime
        if process.returncode and patience and used > 0.98 * patience:
            begun = pd.read_csv(folder / "begun.csv").iloc[0, 0]
            return Run(used - begun, {}, usage.ru_maxrss / 1e6, is_finished=False)
        if process.returncode:
            raise RuntimeError(f"{script} failed:\n{(folder / 'log').read_text()[-2000:]}")
        seconds, draws = pd.read_csv(folder / "seconds.csv").iloc[0], {}
        if (folder / "draws.csv").exists():
            table = pd.read_csv(folder / "draws.csv")
            chains = table.pop("chain").nunique()
            draws = {key: values.to_numpy().reshape(chains, -1) for key, values in table.items()}
    return Run(seconds["run"], draws, usage.ru_maxrss / 1e6, seconds.get("compilation", 0.0))
