"""The group `log_likelihood` of a fit."""

from typing import Literal

import numpy as np
import xarray as xr

from spatialzoo.inference.results.groups import by_observation
from spatialzoo.structure import Structure

type Terms = Literal["integrated", "conditional", False]

TERMS = ("integrated", "conditional", False)
TIE_BREAK = 1e-11  # far under any Monte Carlo error, and far over rounding
MEANINGS = {
    "integrated": "log p(y_i | the other observations, part of the draw). az.loo and az.compare "
    "are right; for az.loo_pit and the like, use sz.diagnostics.loo_predictive.",
    "conditional": "log p(y_i | the draw)",
}


def log_likelihood_group(
    structure: Structure, posterior: xr.Dataset, terms: np.ndarray, kind: str
) -> xr.Dataset:
    """Breaks ties in `terms`, in place: ArviZ refuses terms that are the same in every draw."""
    flat = terms.reshape(-1, terms.shape[-1])
    constant = np.ptp(flat, axis=0) < TIE_BREAK * np.maximum(np.abs(flat[0]), 1)
    flat[:, constant] += tie_breakers(flat[:, constant])
    group = by_observation(structure, posterior, flat.reshape(terms.shape))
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
