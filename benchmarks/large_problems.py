"""Simulated problems of any size. Each gives our model and, where they are checked, true values."""

import numpy as np
import pandas as pd
import problems
import pymc as pm
from scipy import special
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import spatialzoo as sz
from spatialzoo.data_adapters.examples.fields import icar

type Problem = tuple[pm.Model, dict[str, np.ndarray]]


def fine_tunnel(length: int) -> Problem:
    """Eight cells to the metre."""
    table, graph = sz.examples.simulated_tunnel(length=length, ring_length=1, faces=8)
    model = sz.models.tunnel_damage(problems.DAMAGE, table, graph=graph, area="cell", time="year")
    return model, table.attrs["truth"]


def census(areas: int) -> Problem:
    """Like census tracts: most lie in cities, with six neighbours and 4,000 people on average."""
    rng, cities = np.random.default_rng(1), 300
    truth = {"beta": np.array([0.0, 0.2]), "field_sd": 0.4, "mixing": 0.7}
    shares, urban = 1 / np.arange(1, cities + 1), 3 * areas // 4  # Zipf's law
    city = rng.choice(cities, urban, p=shares / shares.sum())
    spread = 0.03 * np.sqrt(shares[city, None]) * rng.standard_normal((urban, 2))
    places = np.vstack([rng.random((cities, 2))[city] + spread, rng.random((areas - urban, 2))])
    sides = Delaunay(places).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    pairs = np.unique(np.sort(sides, axis=1), axis=0)
    graph = sz.geometry.Graph.from_edges(pairs)

    scaled, plain = (sz.priors.icar_precision(graph, scaled=x).matrix.values for x in (True, False))
    spatial = icar(pairs, areas, rng.standard_normal((len(pairs), 1)))[:, 0]
    spatial *= np.sqrt(truth["mixing"] * plain.max() / scaled.max())
    field = truth["field_sd"] * (
        spatial + np.sqrt(1 - truth["mixing"]) * rng.standard_normal(areas)
    )
    table = pd.DataFrame({"tract": range(areas), "deprivation": rng.standard_normal(areas)})
    table["expected"] = 0.002 * rng.gamma(6, 4000 / 6, areas)
    risk = np.exp(truth["beta"][0] + truth["beta"][1] * table["deprivation"] + field)
    table["cases"] = rng.poisson(table["expected"] * risk)
    where = {"graph": graph, "area": "tract", "exposure": "expected"}
    return sz.models.disease_map("cases ~ deprivation", table, field="bym2", **where), truth


def space_time(side: int, times: int) -> pm.Model:
    """A Matérn ⊗ AR(1) field on a square mesh, read with noise at as many sites as it has nodes."""
    rng, rho, range_ = np.random.default_rng(1), 0.8, 0.3
    axis = np.linspace(-range_, 1 + range_, side)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mesh = sz.geometry.Mesh(nodes, Delaunay(nodes).simplices, crs="planar")
    sites = rng.random(nodes.shape)
    scaled = np.maximum(8**0.5 * cdist(sites, sites) / range_, 1e-12)
    field = np.linalg.cholesky(scaled * special.k1(scaled)) @ rng.standard_normal(
        (len(sites), times)
    )
    for time in range(1, times):
        field[:, time] = rho * field[:, time - 1] + np.sqrt(1 - rho**2) * field[:, time]
    table = pd.DataFrame(np.repeat(sites, times, axis=0), columns=["x", "y"])
    table["time"], table["z"] = np.tile(range(times), len(sites)), rng.normal(field, 0.5).ravel()
    term = sz.priors.Matern(mesh, coords=("x", "y"), time="time", stationary=True)
    return sz.models.compose("z ~ 1", table, terms=[term])
