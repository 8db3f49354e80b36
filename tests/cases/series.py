"""Small simulated cases. Each gives a factory, its formula, its table and its keywords."""

import numpy as np
import pandas as pd

import spatialzoo as sz


def coal_mining():
    rng = np.random.default_rng(1)
    year = np.arange(1900, 1920)
    table = pd.DataFrame({"year": year, "count": rng.poisson(np.exp(1 + np.sin(year / 3)))})
    return sz.models.coal_mining, "count ~ 1", table, {"time": "year", "field": "sar"}
