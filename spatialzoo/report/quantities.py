"""What is mapped and ranked, and what a threshold is a level of, in the report and in `rank`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialzoo.columns import numeric_column
from spatialzoo.composition.model import ComposedModel
from spatialzoo.priors.terms.presentation import Layout
from spatialzoo.report.formatting import digits_for, rounded

type Threshold = float | Mapping[str, float] | None
# Of all the counts over all the exposure: where 1 is a useful level, and where it is the average.
NEAR_ONE, SAME_AS_ONE = (0.5, 2.0), (0.995, 1.005)


@dataclass(frozen=True)
class Quantity:
    """What is mapped for one response."""

    response: str
    words: str  # such as "mean of “depth”"
    threshold: float
    basis: str  # why that is the threshold; empty if the user chose it
    centre: float | None = None  # a value that means "as usual"
    definition: str = ""


def exposures(composed: ComposedModel, table: pd.DataFrame) -> np.ndarray:
    """The exposure or trials, or else 1, as rows × responses."""
    cells, shape = composed.cells(table), (len(table), composed.y.shape[1])
    is_rate = np.array([family.exposure == "rate" for family in composed.families])
    return np.exp(cells.offsets[0].reshape(shape) * is_rate) * cells.trials.reshape(shape)


def divisors(composed: ComposedModel, layout: Layout, table: pd.DataFrame) -> np.ndarray:
    """What each row's mean is divided by.

    Roads and forecasts keep the response's units, as `rank_stretches` and `inspection_list` do.
    """
    count = composed.y.shape[1]
    is_road = layout.position is not None and (count == 1 or layout.area is None)
    if layout.excess or layout.forecast or is_road:
        return np.ones((len(table), count))
    return exposures(composed, table)


def quantities_of(composed: ComposedModel, layout: Layout, threshold: Threshold) -> list[Quantity]:
    """For each response."""
    sizes = divisors(composed, layout, composed.recipe.data)
    return [_quantity(composed, k, own, layout, threshold) for k, own in enumerate(sizes.T)]


def _quantity(
    composed: ComposedModel, k: int, sizes: np.ndarray, layout: Layout, threshold: Threshold
) -> Quantity:
    name, family = composed.design.responses[k], composed.family_of(k)
    seen = ~np.isnan(composed.y[:, k])
    y, words, centre, definition = composed.y[seen, k], family.wording.mean, None, ""
    trials = composed.cells(composed.recipe.data).trials.reshape(composed.y.shape)[:, k]
    is_divided = bool((sizes != 1).any())
    if family.exposure == "trials" and not is_divided and (trials != 1).any():
        words = "mean of {}"  # of all a row's trials, so it is no probability
    words, overall = words.format(f"“{name}”"), y.sum() / sizes[seen].sum()
    level, basis = overall, "the average of the data"
    if layout.quantile or not family.counts:
        share = layout.quantile or 0.75
        if (quantile := np.quantile(y / sizes[seen], share)) > (y / sizes[seen]).min():
            level, basis = quantile, f"the {100 * share:g}th percentile of the data"
    level = rounded(level, digits_for(level, np.std(y / sizes[seen])))

    if layout.excess:
        words, level, centre, basis = f"excess of “{name}”", 0.0, 0.0, "that of a typical site"
        definition = (
            "A site's excess is its expected count less that of a typical site with the same "
            "covariates and exposure. Counts are for one row of the data, such as a year."
        )
    elif family.exposure == "rate" and is_divided:
        column = _exposure_column(composed, sizes)
        exposure = f"“{column}”" if column else "exposure"
        words = f"{f'rate of “{name}”' if family.counts else words} per unit of {exposure}"
        # Nothing tells an expected count from a length, so these words must be true of either.
        if family.counts and NEAR_ONE[0] <= overall <= NEAR_ONE[1]:
            words, level, centre = f"ratio of “{name}” to {exposure}", 1.0, 1.0
            basis = "where the two are equal"
            definition = f"If {exposure} is an expected count, the {words} is the relative risk."
            if SAME_AS_ONE[0] <= overall <= SAME_AS_ONE[1]:
                words, basis = f"relative risk of “{name}”", "the average of the data"
                definition = (
                    f"The relative risk is the mean of “{name}” divided by {exposure}. Over all "
                    "the data, that ratio is 1."
                )
    given = threshold.get(name) if isinstance(threshold, Mapping) else threshold
    if given is not None:
        level, basis = float(given), ""
    return Quantity(name, words, level, basis, centre, definition)


def _exposure_column(composed: ComposedModel, sizes: np.ndarray) -> str | None:
    """The column that is the whole exposure, as it is in offset(log(e)) too."""
    data = composed.recipe.data
    names = [composed.recipe.exposure, *(x for each in composed.offsets for x in each.columns)]
    found = (x for x in names if x and np.allclose(numeric_column(data, x), sizes, atol=0))
    return next(found, None)
