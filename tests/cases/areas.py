"""Small simulated cases. Each gives a factory, its formula, its table and its keywords."""

import numpy as np
import pandas as pd

import spatialzoo as sz


def disease_map():
    """A ring of nine areas, a chain of six, and an island."""
    rng = np.random.default_rng(2)
    ids = [f"{k:02}" for k in range(16)]
    pairs = [(k, (k + 1) % 9) for k in range(9)] + [(k, k + 1) for k in range(9, 14)]
    graph = sz.geometry.Graph.from_edges([(ids[a], ids[b]) for a, b in pairs], labels=ids)
    table = pd.DataFrame(
        {"area": ids, "x": rng.normal(size=16), "expected": rng.uniform(4, 12, 16)}
    )
    risk = np.exp(0.3 * table["x"] + 0.5 * np.sin(np.arange(16) * 0.7))
    table["cases"] = rng.poisson(table["expected"] * risk)
    keywords = {"graph": graph, "area": "area", "exposure": "expected"}
    return sz.models.disease_map, "cases ~ x", table, keywords


def tunnel_damage():
    """Three rings of three faces over three years, with two responses and some missing."""
    table, graph = sz.examples.simulated_tunnel(
        length=15, years=3, missing=[0.4, 0.1, 0.1], sigma=[0.03] * 3, random_seed=3
    )
    table = table[["cell", "ring", "chainage", "face", "year", "rock", "water"]]
    keywords = {"graph": graph, "area": "cell", "time": "year"}
    return sz.models.tunnel_damage, "rock + water ~ 1", table, keywords
