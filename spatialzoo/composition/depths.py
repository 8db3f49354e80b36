"""Telling rut depths from their yearly change, which is what the rutting models describe."""

import re

import numpy as np
import pandas as pd

from spatialzoo.columns import label_column, numeric_column
from spatialzoo.composition.model import ComposedModel
from spatialzoo.errors import warn

DEEP = 5  # mm; a usual yearly change is 1 or 2
MOSTLY = 0.7  # of the steps from one survey to the next, which for a change rise half the time
YEARS_OF_WEAR = 3  # that a usual depth holds at least
FEWEST_STEPS = 10
_CHANGE = re.compile("change|diff|delta|increase|increment|growth|rate|year|annual", re.IGNORECASE)


def warn_of_depths(composed: ComposedModel, position: str, time: str, road: str | None) -> None:
    """Depths are never negative, and are large beside their growth from survey to survey."""
    data, name = composed.recipe.data, composed.design.responses[0]
    rows = pd.DataFrame(
        {
            "y": composed.y[:, 0],
            "along": numeric_column(data, position),
            "survey": pd.factorize(label_column(data, time), sort=True)[0],
            "road": 0 if road is None else pd.factorize(label_column(data, road))[0],
        }
    ).dropna()
    if rows.empty or rows["y"].min() < 0 or not rows["y"].any():
        return
    usual, steps = rows["y"].median(), _steps(rows)
    if len(steps) < FEWEST_STEPS:
        sign = f"are usually about {usual:.3g}" if usual >= DEEP else ""
    else:
        rising = np.mean(steps > 0)
        grows = rising >= MOSTLY and usual >= YEARS_OF_WEAR * np.median(np.abs(steps))
        sign = f"rise in {rising:.0%} of the steps from one survey to the next" if grows else ""
    if not sign and "depth" in name.lower() and not _CHANGE.search(name):
        sign = "are named as depths"
    if sign:
        warn(
            f"The values of {name!r} look like rut depths: they are never negative, and {sign}. "
            "This model is of the yearly change in depth, so its results would mislead. Make the "
            "change with sz.data_adapters.add_rutting."
        )


def _steps(rows: pd.DataFrame) -> np.ndarray:
    """Each value less the nearest one of the survey before, since raw surveys do not line up."""
    rows = rows.sort_values("along")
    earlier = rows.assign(survey=rows["survey"] + 1)
    pairs = pd.merge_asof(rows, earlier, on="along", by=["road", "survey"], direction="nearest")
    return (pairs["y_x"] - pairs["y_y"]).dropna().to_numpy()
