"""Leave-one-out scores and PIT for each observation, with refits where they are needed."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from spatialzoo.diagnostics import predictive
from spatialzoo.diagnostics.compare import LARGEST_K, pointwise_scores, smoothed_weights
from spatialzoo.diagnostics.loo_conditionals import integrated
from spatialzoo.diagnostics.refits import Fitter, Refits, blanked, refittable
from spatialzoo.errors import listing, require_count, warn
from spatialzoo.inference.log_likelihood import log_likelihood_group
from spatialzoo.inference.memory import require_room_to_predict
from spatialzoo.inference.pairing import checked_posterior
from spatialzoo.inference.predict import each_draw
from spatialzoo.inference.results import by_observation, checked_fit
from spatialzoo.inference.target import Target
from spatialzoo.models.latent import LatentModel
from spatialzoo.randomness import Seed, generator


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
    table["reliable"] = ~(k > threshold)
    worst = np.argsort(-k, kind="stable")[: min(most_refits, (k > threshold).sum())]
    if len(worst):
        task = partial(_refit, latent, worst, refits.fitter)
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


def _refit(latent: LatentModel, chosen: np.ndarray, fitter: Fitter, index: int) -> pd.DataFrame:
    one = chosen[index : index + 1]
    rng = fitter.stream(int(one[0]))
    idata = fitter(blanked(latent, latent.observations.cells[one]), rng)
    return predictive.held_out_scores(latent, idata, one, one, 0.95, rng)


def loo_pit(latent: LatentModel, posterior: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
    """Each observation's PIT under its leave-one-out predictive distribution."""
    at_most, log_mass = _weighted(latent, posterior, rng, latent.observations.y)
    return predictive.randomised(latent.family, at_most, log_mass, rng)


def loo_probability(
    latent: LatentModel, posterior: xr.Dataset, rng: np.random.Generator, at: float | np.ndarray
) -> np.ndarray:
    """For each observation, P(Y ≤ at) given all the others."""
    return _weighted(latent, posterior, rng, np.broadcast_to(at, len(latent.observations)))[0]


def _weighted(
    latent: LatentModel, posterior: xr.Dataset, rng: np.random.Generator, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """P(Yᵢ ≤ atᵢ | y₋ᵢ) and log p(yᵢ | y₋ᵢ), by Pareto-smoothed importance sampling."""
    target = Target(latent)
    draws = predictive.some_draws(latent, posterior, 200 if target.is_gaussian else 1000)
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
    latent, rng = refittable(model), generator(random_seed)
    posterior = checked_posterior(latent, idata)
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(latent.observations)
    require_room_to_predict(shape[0] * shape[1], shape[2])
    with np.errstate(all="ignore"):
        parts = integrated(Target(latent), list(each_draw(latent, posterior)))
        pairs = [(part.terms, part.draw(rng)) for part in parts]
    terms, drawn = (np.vstack(each).reshape(shape) for each in zip(*pairs, strict=True))
    result = checked_fit(idata).copy()
    result["log_likelihood"] = log_likelihood_group(latent, posterior, terms, "integrated")
    result["posterior_predictive"] = by_observation(latent, posterior, drawn)
    return result
