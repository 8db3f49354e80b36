"""Leave-one-out scores and PIT for each observation, with refits where they are needed."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

from spatialzoo.diagnostics import predictive
from spatialzoo.diagnostics.compare import LARGEST_K, pointwise_scores
from spatialzoo.diagnostics.refits import Fitter, Refits, blanked, refittable
from spatialzoo.errors import listing, require_count, warn
from spatialzoo.inference.leave_out import LineIntegrals
from spatialzoo.inference.lines import Lines
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.pairing import checked_posterior
from spatialzoo.inference.target import Target
from spatialzoo.models.latent import LatentModel
from spatialzoo.priors.parameters import Values

GRID, GRID_STEP = np.arange(-10, 10), 0.5  # in sds of the line's leave-one-out distribution
PAIRS_AT_A_TIME = 50_000


def leave_one_out(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    most_refits: int = 10,
    threshold: float = LARGEST_K,
    **options: Any,
) -> pd.DataFrame:
    """For each observation: `observed`, `elpd_loo`, `pareto_k`, `pit`, `refitted` and `reliable`.

    `pit` is the chance, given all the other observations, of a value below the one observed. It is
    randomised for counts, so that it is uniform under the right model for every family. Give the
    table to `sz.compare` as `loo`, to compare fits by the refitted scores.

    Parameters
    ----------
    most_refits
        The model is fitted again without each of up to so many observations, worst first.
    threshold
        The Pareto k above which an observation needs a refit.
    **options
        For the refits, as in `coverage_study`.
    """
    require_count(0, most_refits=most_refits)
    latent = refittable(model)
    posterior = checked_posterior(latent, idata)
    method = {"method": "laplace"} if idata.attrs.get("approximate") else {}
    refits, scores = Refits(method | options, latent), pointwise_scores(idata)
    table = scores[["elpd_loo", "pareto_k"]].assign(
        pit=loo_pit(latent, posterior, refits.fitter.stream()), refitted=False
    )
    table.insert(0, "observed", latent.observations.y)
    k, failures = scores["pareto_k"].to_numpy(), dict[int, str]()
    worst = np.argsort(-k, kind="stable")[: min(most_refits, (k > threshold).sum())]
    if len(worst):
        task = partial(_refit, latent, worst, refits.fitter)
        exact, failures = refits.run(task, len(worst), study="loo", observations=worst.tolist())
        new = {"elpd_loo": exact["log_score"].values, "pit": exact["pit"].values, "refitted": True}
        for name, values in new.items():
            table.iloc[exact["observation"].values, table.columns.get_loc(name)] = values
    table["reliable"] = table["refitted"].to_numpy() | ~(k > threshold)
    if len(left := table.index[~table["reliable"]]):
        warn(f"LOO is unreliable at rows {listing(left)}. Raise `most_refits`, or cross-validate.")
    table.attrs = {"failures": failures}
    return table


def _refit(latent: LatentModel, chosen: np.ndarray, fitter: Fitter, index: int) -> pd.DataFrame:
    one = chosen[index : index + 1]
    rng = fitter.stream(int(one[0]))
    idata = fitter(blanked(latent, latent.observations.cells[one]), rng)
    return predictive.held_out_scores(latent, idata, one, one, 0.95, rng)


def loo_pit(latent: LatentModel, posterior: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
    """Weights and chances must have the same latent values integrated out, so both are found."""
    target = Target(latent)
    draws = predictive.some_draws(latent, posterior, 200 if target.is_gaussian else 1000)
    terms, at_most = _gaussian(target, draws) if target.is_gaussian else _other(target, draws, rng)
    log_weights = -terms
    uneven = np.ptp(terms, axis=0) > np.log(10)
    if uneven.any() and len(terms) >= 25:
        with warnings.catch_warnings(action="ignore"):
            log_weights[:, uneven] = array_stats.psislw(terms[:, uneven].T)[0].T
    log_weights = special.log_softmax(log_weights, axis=0)
    log_mass = special.logsumexp(log_weights + terms, axis=0)
    chances = (np.exp(log_weights) * at_most).sum(axis=0)
    return predictive.randomised(latent.family, chances, log_mass, rng)


def _gaussian(target: Target, draws: list[Values]) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, log p(yᵢ | θ, y₋ᵢ) and P(Yᵢ ≤ yᵢ | θ, y₋ᵢ)."""
    y, terms, at_most = target.observations.y, [], []
    for mean, variance, sigma in predictive.gaussian_moments(target, draws, np.ones(len(y))):
        sd = sigma / np.sqrt(1 - variance / sigma**2)
        score = (y - mean) * sd / sigma**2
        terms.append(-(score**2) / 2 - np.log(sd * np.sqrt(2 * np.pi)))
        at_most.append(special.ndtr(score))
    return np.array(terms), np.array(at_most)


def _other(
    target: Target, draws: list[Values], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same given the rest of the draw, with the observation's line integrated out."""
    latent, seen = target.latent, target.observations
    hypers = [target.hyper(latent.parameters.to_free(values)) for values in draws]
    eta, dispersion = np.array([latent.linear_predictor(values) for values in draws]), None
    if latent.family.dispersion:
        dispersion = np.array([np.broadcast_to(each.dispersion, len(seen)) for each in hypers])
    given = latent.family, seen.y, eta, seen.trials, dispersion
    terms, at_most = predictive.log_density(*given), predictive.cdf(*given)
    centre = np.median([each.theta for each in hypers], axis=0)
    with np.errstate(all="ignore"):
        integrals = LineIntegrals(target, target.hyper(centre), Profile(target).fit(centre).u)
        step, chosen = max(PAIRS_AT_A_TIME // max(integrals.work, 1), 1), integrals.chosen
        for start in range(0, len(draws) if integrals.work else 0, step):
            rows = slice(start, start + step)
            lines = integrals.through(hypers[rows], draws[rows], eta[rows])
            own = None if dispersion is None else dispersion[rows, chosen]
            data = seen.y[chosen], seen.trials[chosen], own
            terms[rows, chosen] = lines.log_kernels() + latent.family.normaliser(*data)
            at_most[rows, chosen] = _mean_cdf(lines, *data, rng)
    return terms, at_most


def _mean_cdf(
    lines: Lines, y: np.ndarray, trials: np.ndarray, dispersion: Any, rng: np.random.Generator
) -> np.ndarray:
    """Each chosen observation's CDF, averaged along its line given the other observations."""
    others, family = lines.pairs.others, lines.target.family
    t, sd = lines.peak(others)
    # A large count's CDF is nearly a step. On a grid with a random start, the errors cancel.
    grid = t + sd * GRID_STEP * (GRID[:, None, None] + rng.random(t.shape))
    weights = special.softmax([lines.height(at, others) for at in grid], axis=0)
    etas = (lines.moved(at)[:, ~others] for at in grid)
    return (weights * [predictive.cdf(family, y, x, trials, dispersion) for x in etas]).sum(axis=0)
