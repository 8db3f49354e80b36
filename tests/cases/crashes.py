"""Small simulated cases. Each gives a factory, its formula, its table and its keywords."""

import spatialzoo as sz


def crash_frequency():
    beta = [-3.5, 0.7] + [0] * 10
    table, _ = sz.examples.simulated_crashes(sites=12, years=2, beta=beta, random_seed=1)
    table = table[["site", "year", "x", "y", "length", "log_aadt", "crashes"]]
    keywords = {"site": "site", "spatial": "exponential", "coords": ("x", "y")}
    keywords |= {"exposure": "length", "approximation": "vecchia", "neighbours": 4}
    return sz.models.crash_frequency, "crashes ~ log_aadt", table, keywords
