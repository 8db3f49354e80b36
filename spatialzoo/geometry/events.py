"""From a pattern of events to a table of counts, with each cell's size and covariates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatialzoo.columns import as_table, name_key, refuse_rows
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.types import Crs, Shapes
from spatialzoo.geometry.windows import PlanarWindow, RoadWindow, Window

FURTHEST_COVARIATE = 2  # in spacings of the covariates' own places
MOST_COVARIATES_IN_A_CELL = 4  # on average, beyond which the cells lose much of their detail


def count_events(
    events: pd.DataFrame,
    domain: Shapes | pd.DataFrame | tuple[float, float],
    *,
    coords: tuple[str, str] | None = None,
    position: str | None = None,
    road: str | None = None,
    covariates: pd.DataFrame | None = None,
    cell_size: float | None = None,
    crs: Crs | None = None,
    name: str = "count",
) -> pd.DataFrame:
    """Cut a domain into cells, and count the events in each.

    This is the table that `sz.models.point_process` fits, given the same arguments. Use it to map
    that model's results, or to give `compose` other terms or another family.

    Parameters
    ----------
    events : pandas.DataFrame
        One row for each event. Only its place is read.
    domain : polygons, pandas.DataFrame or (float, float)
        Where an event would have been recorded: polygons, or stretches of road with the columns
        "start" and "end". Cells do not cross from one row to another, and take their row's columns.
    coords : (str, str), optional
        The columns of x and y, longitude first. A GeoDataFrame needs none.
    position, road : str, optional
        Along roads: the column of distances, and the column that tells roads apart.
    covariates : pandas.DataFrame, optional
        Values at places all over the domain, such as a raster's pixels. Each cell takes the row
        nearest to its centre.
    cell_size : float, optional
        The longest side of a cell. The default gives about 2,500 cells, or 1,000 along roads.
    crs : str, optional
        The CRS of input that states none, or "planar" if it is not in degrees.
    name : str
        The column for the counts.

    Returns
    -------
    pandas.DataFrame
        For each cell: its centre, its exact `area` or `length`, its covariates and its count.
    """
    events = as_table(events, "The events")
    window = window_of(events, domain, coords, position, road, crs, cell_size)
    return cell_table(window, events, covariates, name)


def window_of(
    events: pd.DataFrame,
    domain: Any,
    coords: Any,
    position: str | None,
    road: str | None,
    crs: Any,
    cell_size: float | None,
) -> Window:
    if position is not None and coords is None and crs is None:
        return RoadWindow(domain, position, road, cell_size)
    if position is None and road is None and (coords is not None or hasattr(events, "to_crs")):
        return PlanarWindow(events, domain, coords, crs, cell_size)
    raise InputError(
        'Say where the events lie in one way: in a plane by coords=("x", "y") or a GeoDataFrame, '
        "with any `crs`; or along roads by `position`, with any `road`."
    )


def cell_table(window: Window, events: pd.DataFrame, covariates: Any, name: str) -> pd.DataFrame:
    cell = window.locate(events)
    remedy = "Check the units and the CRS. Then widen `domain`, or drop those events."
    refuse_rows(events, cell < 0, "The event lies outside the domain", remedy)
    parts = [window.pieces.iloc[window.piece]]
    if covariates is not None:
        covariates = as_table(covariates, "The covariates")
        known, seen = (np.column_stack(window.places(x)) for x in (covariates, events))
        if not KDTree(seen).query(known)[0].any():
            raise InputError(
                "The covariates are known only at the events, which biases their effects. Give "
                "them where there are no events too, or as columns of `domain`."
            )
        parts.append(_nearest_rows(window, covariates))
    own = {window.measure: window.sizes, name: np.bincount(cell, minlength=len(window.sizes))}
    names = pd.Index([*window.centres, window.measure, name, *(x for part in parts for x in part)])
    if len(clashes := names[names.map(name_key).duplicated()]):
        raise InputError(
            f"The cells would have two columns named {listing(clashes)}. They get their place, "
            f"{window.measure!r} and {name!r}; rename or drop it in `domain` or `covariates`."
        )
    parts = [pd.DataFrame(own), *(part.reset_index(drop=True) for part in parts)]
    return window.centres.join(pd.concat(parts, axis=1))


def _nearest_rows(window: Window, covariates: pd.DataFrame) -> pd.DataFrame:
    """The covariates at each cell's centre, from the same road."""
    (line, known), (cell_line, centres) = window.places(covariates), window.places(window.centres)
    repeated = pd.DataFrame(np.column_stack([line, known])).duplicated() & (line >= 0)
    refuse_rows(covariates, repeated, "The covariates repeat a place", "Give each place one row.")
    nearest, uncovered = np.zeros(len(centres), int), np.ones(len(centres), bool)
    for number in np.intersect1d(line, cell_line):
        rows, cells = np.flatnonzero(line == number), cell_line == number
        rows = rows[np.lexsort(known[rows].T)]  # so that their order breaks no tie
        tree = KDTree(known[rows])
        distance, index = tree.query(centres[cells])
        # In a plane, the fourth neighbour is as near as the first on a square grid.
        spacing = tree.query(known[rows], [min(2 * known.shape[1] + 1, len(rows))])[0][:, 0]
        nearest[cells] = rows[index]
        uncovered[cells] = distance > np.maximum(
            FURTHEST_COVARIATE * spacing[index], window.cell_size
        )
    if uncovered.any():
        first = ", ".join(f"{key} {x}" for key, x in window.centres[uncovered].iloc[0].items())
        raise InputError(
            f"The covariates do not cover {uncovered.sum():,} of the {len(centres):,} cells, such "
            f"as that at {first}. Extend them, or narrow `domain`."
        )
    if (each := (window.locate(covariates) >= 0).sum() / len(centres)) > MOST_COVARIATES_IN_A_CELL:
        finer = window.cell_size / each ** (1 / known.shape[1])
        warn(
            f"The covariates have {each:.0f} rows to a cell, and each cell reads only the one at "
            f"its centre, which can weaken their effects. cell_size={finer:.2g} reads them all."
        )
    places = set(map(name_key, window.centres.columns))
    kept = [
        x for x in covariates if name_key(x) not in places and covariates[x].dtype != "geometry"
    ]
    return pd.DataFrame(covariates[kept].iloc[nearest])
