"""Small simulated cases. Each gives a factory, its formula, its table and its keywords."""

import numpy as np
import pandas as pd
from scipy.special import expit

import spatialzoo as sz


def _surveys():
    """Two roads, one with a gap, uneven segments, a year left out and one blank response."""
    rng = np.random.default_rng(1)
    segments = pd.DataFrame(
        {
            "road": ["E6"] * 7 + ["E14"] * 5,
            "position": [10.0, 30, 50, 75, 400, 420, 440, 10, 30, 50, 70, 95],
            "aadt": np.repeat([4500.0, 9000, 6000], [4, 3, 5]),
        }
    )
    table = segments.merge(pd.DataFrame({"year": [2017, 2018, 2020]}), how="cross")
    table["rutting"] = rng.normal(1.2 + np.sin(table["position"] / 40 + table["year"]), 0.5)
    table.loc[4, "rutting"] = np.nan
    return table, {"position": "position", "year": "year", "road": "road"}


def rutting_i():
    table, keywords = _surveys()
    return sz.models.rutting_i, "rutting ~ 1", table, keywords | {"nonstationary": "aadt"}


def rutting_ii():
    table, keywords = _surveys()
    return sz.models.rutting_ii, "rutting ~ 1", table, keywords


def accidents():
    rng = np.random.default_rng(1)
    position = 20.0 * np.arange(40) + 10
    chance = expit(-0.5 + 1.5 * np.sin(position / 100))
    table = pd.DataFrame({"position": position, "accident": rng.binomial(1, chance)})
    return sz.models.accidents, "accident ~ 1", table, {"position": "position"}
