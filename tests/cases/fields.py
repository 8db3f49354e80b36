"""Small simulated cases. Each gives a factory, its formula, its table and its keywords."""

import numpy as np
import pandas as pd
import shapely

import spatialzoo as sz


def _mesh():
    """49 nodes, with squares of side 1 from 0 to 4, and a margin of 2."""
    ticks = np.array([-2.0, 0, 1, 2, 3, 4, 6])
    vertices = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    corner = np.arange(49).reshape(7, 7)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([corner + np.array([0, side, 8]) for side in (1, 7)])
    return sz.geometry.Mesh(vertices, triangles, crs="planar")


def matern_field():
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 4, (2, 25))
    table = pd.DataFrame({"x": x, "y": y, "level": rng.normal(2 + np.sin(x) + np.cos(y), 0.3)})
    return sz.models.matern_field, "level ~ 1", table, {"coords": ("x", "y"), "mesh": _mesh()}


def barrier_field():
    rng = np.random.default_rng(2)
    water = shapely.box(0, 0, 4, 4) - shapely.box(2, 0, 3, 3)
    sites = [(0.4, 0.5), (1.6, 0.8), (0.7, 2.1), (1.2, 3.5), (2.6, 3.6), (3.5, 2.4), (3.4, 0.6)]
    (x, y), hour = np.tile(sites, (4, 1)).T, np.repeat([0, 6, 12, 18], 7)
    mean = 2 + np.sin(x) + np.cos(y) + 0.5 * np.cos(np.pi * hour / 12)
    table = pd.DataFrame({"x": x, "y": y, "hour": hour, "level": rng.normal(mean, 0.3)})
    keywords = {"coords": ("x", "y"), "domain": water, "mesh": _mesh(), "time": "hour"}
    return sz.models.barrier_field, "level ~ 1", table, keywords


def point_process():
    x, y = np.random.default_rng(3).uniform(0, 4, (2, 30))
    keywords = {"domain": shapely.box(0, 0, 4, 4), "coords": ("x", "y"), "cell_size": 1}
    table = pd.DataFrame({"x": x, "y": y})
    return sz.models.point_process, "nests ~ 1", table, keywords | {"mesh": _mesh()}
