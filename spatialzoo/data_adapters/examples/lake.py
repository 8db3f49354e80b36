"""Simulated readings in a made-up lake, from the barrier field of Bakka et al. (2019)."""

import numpy as np
import pandas as pd
import shapely

from spatialzoo.data_adapters.examples import fields
from spatialzoo.data_adapters.examples.simulation import Seed, checked, labelled
from spatialzoo.errors import InputError, require_count, require_positive
from spatialzoo.randomness import generator

_STEP = 100.0  # metres between the nodes on which the field is drawn
_ON_LAND = 0.2  # the range on land, as a share of the range in water


def simulated_lake(
    *,
    readings: int = 400,
    beta: float = 10,
    field_range: float = 3000,
    field_sd: float = 1,
    sigma: float = 0.1,
    random_seed: Seed = 0,
) -> tuple[pd.DataFrame, shapely.Polygon]:
    """A table of simulated readings, and the polygon of water in which they lie.

    The lake is some 10 km by 6 km. It has an island, and a thin peninsula that the field has to go
    round.

    Parameters
    ----------
    readings : int
        How many.
    beta : float
        The intercept.
    field_range : float
        In metres, on water. On land it is a fifth of this.
    field_sd, sigma : float
        The sds of the field and of the noise.
    random_seed : int or numpy.random.Generator
        Fixes the result.

    Returns
    -------
    table : pandas.DataFrame
        With `x` and `y` (m) and `reading`; and `true_mu` and `true_field`.
    water : shapely.Polygon
        The lake.
    """
    require_count(1, readings=readings)
    require_positive(field_sd=field_sd)
    checked("beta", beta)
    checked("sigma", sigma, low=0)
    if not 5 * _STEP <= field_range <= 200 * _STEP:
        raise InputError(
            f"field_range={field_range!r} must be from {5 * _STEP:g} to {200 * _STEP:g} m, "
            "for the grid on which the field is drawn."
        )
    rng = generator(random_seed)

    water = _water()
    margin = max(5 * _STEP, _ON_LAND * field_range)
    low, high = np.reshape(water.bounds, (2, 2)) + np.array([[-margin], [margin]])
    columns, rows = np.ceil((high - low) / _STEP).astype(int) + 1
    node = np.arange(columns * rows).reshape(columns, rows)
    points = low + _STEP * np.column_stack(np.divmod(node.ravel(), rows))
    corner = node[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([corner + np.array([0, side, rows + 1]) for side in (1, rows)])
    wet = shapely.contains_xy(water, points[triangles].mean(axis=1))
    ranges = field_range * np.where(wet, 1, _ON_LAND)
    noise = rng.standard_normal((len(points), 1))
    at_nodes = field_sd * fields.barrier(points, triangles, ranges, noise).reshape(node.shape)

    # Clear of the shore, so that a mesh which simplifies it still has every reading in water.
    offshore, places = water.buffer(-_STEP / 2), np.empty((0, 2))
    while len(places) < readings:
        tries = rng.uniform(low, high, (2 * readings, 2)).round()
        places = np.vstack([places, tries[shapely.contains_xy(offshore, tries)]])[:readings]
    field = _interpolated(at_nodes, (places - low) / _STEP)

    table = pd.DataFrame(places, columns=["x", "y"]).assign(
        reading=rng.normal(beta + field, sigma), true_mu=beta + field, true_field=field
    )
    truth = {"beta": [beta], "field_range": field_range, "field_sd": field_sd, "sigma": sigma}
    return labelled(table, truth, formula="reading ~ 1"), water


def _water() -> shapely.Polygon:
    angle = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    reach = 1 + 0.07 * np.sin(3 * angle + 0.5) + 0.04 * np.cos(5 * angle)
    shore = np.column_stack([np.cos(angle), np.sin(angle)]) * reach[:, None] * [5000, 3000]
    lake = shapely.Polygon(shore + np.array([6000, 4000]))
    peninsula = shapely.LineString([(4600, 8000), (4900, 5000), (4700, 2700)]).buffer(250, 3)
    island = shapely.LineString([(7900, 3500), (8400, 4300)]).buffer(450, 4)
    return lake - peninsula - island


def _interpolated(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Linear interpolation on a unit grid whose squares are cut along the rising diagonal."""
    (i, j), (u, v) = places.astype(int).T, places.T % 1
    side = np.where(u > v, values[i + 1, j], values[i, j + 1])
    least, most = np.minimum(u, v), np.maximum(u, v)
    return (1 - most) * values[i, j] + (most - least) * side + least * values[i + 1, j + 1]
