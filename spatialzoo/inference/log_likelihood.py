"""The groups `log_likelihood` and `waic` of a fit."""

from typing import Literal

import numpy as np
import xarray as xr

from spatialzoo.inference.results import DRAW, by_observation, plain_labels
from spatialzoo.models.latent import LatentModel

type Terms = Literal["integrated", "conditional", False]

TERMS = ("integrated", "conditional", False)
VALUES_AT_A_TIME = 1_000_000
TIE_BREAK = 1e-11  # far under any Monte Carlo error, and far over rounding
MEANINGS = {
    "integrated": "log p(y_i | the other observations, part of the draw). az.loo and az.compare "
    "are right; for az.loo_pit and the like, use sz.diagnostics.loo_predictive.",
    "conditional": "log p(y_i | the draw)",
}


def log_likelihood_group(
    latent: LatentModel, posterior: xr.Dataset, terms: np.ndarray, kind: str
) -> xr.Dataset:
    """Breaks ties in `terms`, in place: ArviZ refuses terms that are the same in every draw."""
    flat = terms.reshape(-1, terms.shape[-1])
    constant = np.ptp(flat, axis=0) < TIE_BREAK * np.maximum(np.abs(flat[0]), 1)
    flat[:, constant] += tie_breakers(flat[:, constant])
    group = by_observation(latent, posterior, flat.reshape(terms.shape))
    return group.assign_attrs(kind=kind, meaning=MEANINGS[kind])


def tie_breakers(terms: np.ndarray) -> np.ndarray:
    """Evenly spaced offsets of mean zero, for terms with a row for each draw."""
    steps = np.linspace(-TIE_BREAK, TIE_BREAK, len(terms)) if len(terms) > 1 else np.zeros(1)
    return np.outer(steps, np.maximum(np.abs(terms[0]), 1))


def is_integrated(idata: xr.DataTree) -> bool:
    group = idata["log_likelihood"].attrs
    if "kind" in group:
        return group["kind"] == "integrated"
    # The first release had integrated terms alone, and left their group bare.
    return not group and idata.attrs.get("inference_library") == "spatialzoo"


def waic_group(latent: LatentModel, posterior: xr.Dataset) -> xr.Dataset:
    """Each observation's `lppd` and `p_waic`, given the field (Gelman, Hwang and Vehtari 2014)."""
    seen, count = latent.observations, posterior.sizes["chain"] * posterior.sizes["draw"]
    draws = {
        name: posterior[name]
        .transpose(*DRAW, *axes)
        .values.reshape(count, *map(len, axes.values()))
        for name, axes in latent.reported.items()
    }
    values, names = latent.parameters.fixed | draws, ["beta", *(x.name for x in latent.fields)]
    step, parts = max(VALUES_AT_A_TIME // count // 8, 1), []
    for start in range(0, len(seen), step):
        rows = slice(start, start + step)
        eta = np.tile(seen.offset[rows, None], count)
        for name, projector in zip(names, latent.projectors, strict=True):
            block = projector[rows]
            if len(read := np.unique(block.indices)):
                eta += block[:, read] @ draws[name].reshape(count, -1)[:, read].T
        dispersion = latent.dispersion(values, seen.response[rows])
        if np.ndim(dispersion) == 1 and not latent.parameters.response_axis:
            dispersion = dispersion[:, None]
        terms = latent.family.log_density(seen.y[rows], eta.T, seen.trials[rows], dispersion).T
        parts.append([log_mean_exp(terms), terms.var(axis=1, ddof=count > 1)])
    lppd, p_waic = np.hstack(parts)
    return xr.Dataset(
        {"lppd": ("obs", lppd), "p_waic": ("obs", p_waic)}, {"obs": plain_labels(seen.labels)}
    )


def log_mean_exp(rows: np.ndarray) -> np.ndarray:
    top = rows.max(axis=1)
    return top + np.log(np.exp(rows - top[:, None]).mean(axis=1))
