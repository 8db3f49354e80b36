"""The group `log_likelihood` of a fit."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from spatialzoo.blocks import draw_ranges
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
    """Breaks ties in `terms`, in place."""
    break_ties(terms, terms.shape[1])
    group = by_observation(structure, posterior, terms)
    return group.assign_attrs(kind=kind, meaning=MEANINGS[kind])


def break_ties(terms: Any, draws: int) -> None:
    """ArviZ refuses terms that are the same in every draw, so make those rise by a hair.

    `terms` is an array of (chain, draw, ...), in memory or on disk. Doing it again changes nothing.
    """
    first, chains = np.array(terms[0, 0]), terms.shape[0]
    hair, is_tied = TIE_BREAK * np.maximum(np.abs(first), 1), np.ones(first.shape, bool)
    runs = [(chain, run) for chain in range(chains) for run in draw_ranges(draws, first.size)]
    for at in [(0, slice(min(draws, 32))), *runs]:  # the first few draws nearly always tell
        is_tied &= (np.abs(terms[at] - first) < 3 * hair).all(axis=0)
        if not is_tied.any():
            return
    rises = np.linspace(0, 2, chains * draws).reshape(chains, draws)
    for at in runs:
        terms[at] = np.where(is_tied, first + np.multiply.outer(rises[at], hair), terms[at])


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
