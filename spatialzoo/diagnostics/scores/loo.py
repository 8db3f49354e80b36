"""Leave-one-out scores and PIT for each observation, with refits where they are needed."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from spatialzoo.diagnostics.scores import predictive
from spatialzoo.diagnostics.scores.compare import LARGEST_K, pointwise_scores, smoothed_weights
from spatialzoo.diagnostics.scores.loo_conditionals import integrated
from spatialzoo.diagnostics.studies.refits import Fitter, Refits
from spatialzoo.diagnostics.studies.subset import Without
from spatialzoo.errors import listing, require_count, warn
from spatialzoo.inference.results.groups import averaged, by_observation, each_draw
from spatialzoo.inference.results.log_likelihood import log_likelihood_group
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.inference.target import Target
from spatialzoo.labelling import checked_fit, end_to_end
from spatialzoo.randomness import Seed, generator
from spatialzoo.recognition.recognise import require_structure
from spatialzoo.runtime.memory import require_room_to_predict
from spatialzoo.structure import Structure

PIT_DRAWS = 4000  # at most, for a PIT that is reported; fewer add to its Monte Carlo error


def leave_one_out(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    most_refits: int = 10,
    threshold: float = LARGEST_K,
    **options: Any,
) -> pd.DataFrame:
    """Each observation's leave-one-out score and PIT, refitting where PSIS is unreliable.

    Give the result to `sz.compare` as `loo`, to compare fits by the refitted scores.

    Parameters
    ----------
    model : pymc.Model
        The model that was sampled.
    idata : xarray.DataTree
        Its fit.
    most_refits : int, default 10
        The model is fitted again without each of up to so many observations, worst first.
    threshold : float, default 0.7
        The Pareto k above which an observation needs a refit.
    **options
        The settings of the refits, as in `coverage_study`.

    Returns
    -------
    pandas.DataFrame
        A row for each observation, with `observed`, `elpd_loo`, `pareto_k`, `pit`, `refitted` and
        `reliable`. `pit` is the probability, given all the others, of a value below the one
        observed. It is randomised for counts, so that it is uniform under the right model for every
        family.
    """
    require_count(0, most_refits=most_refits)
    structure = require_structure(model, with_cdf=True)
    posterior = checked_posterior(structure, idata)
    method = {"method": "laplace"} if idata.attrs.get("approximate") else {}
    refits, scores = Refits(method | options, structure), pointwise_scores(idata)
    try:
        pit = loo_pit(structure, posterior, refits.fitter.stream(), PIT_DRAWS)
    except NotImplementedError as reason:
        warn(f"{reason} So the PIT is left blank.")
        pit = np.full(len(scores), np.nan)
    table = scores[["elpd_loo", "pareto_k"]].assign(pit=pit, refitted=False)
    table.insert(0, "observed", end_to_end(structure.observations.data).astype(float))
    k, failures = scores["pareto_k"].to_numpy(), dict[int, str]()
    table["reliable"] = ~(k > threshold)
    worst = np.argsort(-k, kind="stable")[: min(most_refits, (k > threshold).sum())]
    if len(worst):
        task = partial(_refit, structure, worst, refits.fitter)
        exact, failures = refits.run(task, len(worst), study="loo", observations=worst.tolist())
        exact = exact.assign(elpd_loo=exact["log_score"], refitted=True)
        for name in ("elpd_loo", "pit", "refitted", "reliable"):
            values = exact[name].to_numpy()
            table.iloc[exact["observation"].values, table.columns.get_loc(name)] = values
    if len(left := table.index[~table["reliable"]]):
        warn(
            f"LOO is unreliable at rows {listing(left)}. Check them for errors. For those that "
            "were not refitted, raise `most_refits`; for the others, raise `draws`."
        )
    table.attrs = {"failures": failures}
    return table


def _refit(structure: Structure, chosen: np.ndarray, fitter: Fitter, index: int) -> pd.DataFrame:
    one = chosen[index : index + 1]
    rng = fitter.stream(int(one[0]))
    return predictive.HeldOut(structure, fitter(Without(structure, one), rng), one, one).scores(rng)


def loo_pit(
    structure: Structure, posterior: xr.Dataset, rng: np.random.Generator, most: int | None = None
) -> np.ndarray:
    """Each observation's leave-one-out PIT, from `most` draws, or by default enough for a check."""
    likelihood = structure.given(structure.theta_of(averaged(structure, posterior))).likelihood
    return predictive.randomised(
        likelihood, *_weighted(structure, posterior, rng, likelihood.y, most), rng
    )


def loo_probability(
    structure: Structure, posterior: xr.Dataset, rng: np.random.Generator, at: float | np.ndarray
) -> np.ndarray:
    """For each observation, P(Y ≤ at) given all the others."""
    return _weighted(
        structure, posterior, rng, np.broadcast_to(at, len(structure.observations.labels))
    )[0]


def _weighted(
    structure: Structure,
    posterior: xr.Dataset,
    rng: np.random.Generator,
    at: np.ndarray,
    most: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """P(Yᵢ ≤ atᵢ | y₋ᵢ) and log p(yᵢ | y₋ᵢ), by Pareto-smoothed importance sampling."""
    target = Target(structure)
    draws = predictive.some_draws(
        structure, posterior, most or (200 if target.is_gaussian else 1000)
    )
    with np.errstate(all="ignore"):
        parts = [(part.terms, part.cdf(at, rng)) for part in integrated(target, draws)]
    terms, at_most = map(np.vstack, zip(*parts, strict=True))
    log_weights = -terms
    uneven = np.ptp(terms, axis=0) > np.log(10)
    if uneven.any() and len(terms) >= 25:
        log_weights[:, uneven] = smoothed_weights(terms[:, uneven].T)[0].T
    log_weights = special.log_softmax(log_weights, axis=0)
    log_mass = special.logsumexp(log_weights + terms, axis=0)
    return (np.exp(log_weights) * at_most).sum(axis=0), log_mass


def loo_predictive(model: pm.Model, idata: xr.DataTree, *, random_seed: Seed = None) -> xr.DataTree:
    """The fit, with the predictive draws that ArviZ's leave-one-out functions need.

    `az.loo_pit`, `az.loo_metrics` and their like weight the group `posterior_predictive` by the
    group `log_likelihood`. Our terms have latent values integrated out, so the draws must too.
    The draws of `pm.sample_posterior_predictive` do not, and make a model look better than it is.

    Parameters
    ----------
    model : pymc.Model
        The model that was sampled.
    idata : xarray.DataTree
        Its fit, which is not changed.
    random_seed : int, optional
        Fixes the draws.

    Returns
    -------
    xarray.DataTree
        A fit whose groups `log_likelihood` and `posterior_predictive` match. Each predictive draw
        has left its own observation out, so do not use them for other predictive checks.
    """
    structure, rng = require_structure(model, with_cdf=True), generator(random_seed)
    posterior = checked_posterior(structure, idata)
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(structure.observations.labels)
    require_room_to_predict(shape[0] * shape[1], shape[2])
    with np.errstate(all="ignore"):
        parts = integrated(Target(structure), list(each_draw(structure, posterior)))
        pairs = [(part.terms, part.draw(rng)) for part in parts]
    terms, drawn = (np.vstack(each).reshape(shape) for each in zip(*pairs, strict=True))
    result = checked_fit(idata).copy()
    result["log_likelihood"] = log_likelihood_group(structure, posterior, terms, "integrated")
    result["posterior_predictive"] = by_observation(structure, posterior, drawn)
    return result
