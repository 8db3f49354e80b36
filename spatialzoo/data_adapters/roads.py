"""Road surveys, traffic counts and accident reports, prepared as in Vedvik (2021, chapter 2).

Each function returns a copy of its first table, with the same rows in the same order and some
new columns. `road` names the column that tells roads apart; without it there is one road.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatialzoo.columns import as_table, column, numeric_column, refuse_rows, respelled
from spatialzoo.data_adapters.stretches import (
    Stretches,
    rounding_error,
    rows_by,
    unshared,
    whole_numbers,
)
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.coordinates import planar_points
from spatialzoo.geometry.types import Crs


def match_surveys(
    surveys: pd.DataFrame,
    *,
    position: str,
    year: str,
    road: str | None = None,
    coords: Sequence[str] | None = None,
    crs: Crs | None = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """Move each reading to the nearest segment of its road's newest survey.

    Parameters
    ----------
    surveys : pandas.DataFrame
        A row for each reading.
    position, year : str
        The columns of the distance along the road, and of the year.
    road : str, optional
        The column that names the road, if there are several.
    coords : (str, str), optional
        The columns of x and y, to measure nearness in the plane and not along the road.
    crs : str, int or pyproj.CRS, optional
        The system of `coords`. Longitude and latitude are projected to metres.
    tolerance : float, optional
        A warning names the readings that move further than this. They are kept, as in the thesis.
        By default, half the usual spacing of the road's segments.

    Returns
    -------
    pandas.DataFrame
        The surveys, with the segment's position in place of the reading's. The new columns are
        `surveyed_position`, `match_distance`, and `closest`, which marks one reading for each
        segment and year.
    """
    surveys = as_table(surveys, "The surveys", allow_empty=True)
    along, years = numeric_column(surveys, position), whole_numbers(surveys, year)
    if tolerance is not None and not tolerance >= 0:
        raise InputError(f"tolerance={tolerance!r} must be a distance of zero or more.")
    places = along[:, None] if coords is None else planar_points(surveys, coords, crs=crs).xy
    slack = rounding_error(places)

    segment, limit = np.zeros(len(surveys), dtype=int), np.zeros(len(surveys))
    for rows in rows_by(surveys, road).values():
        newest = rows[years[rows] == years[rows].max()]
        newest = newest[np.unique(along[newest], return_index=True)[1]]
        tree = KDTree(places[newest])
        distances, nearest = tree.query(places[rows], k=2)
        # Ties all go the same way, or a survey half a segment out would pile up in pairs.
        tied = distances[:, 1] - distances[:, 0] <= slack
        segment[rows] = newest[np.where(tied, nearest.min(axis=1), nearest[:, 0])]
        spacing = np.median(tree.query(tree.data, k=[2])[0]) if len(newest) > 1 else 0
        limit[rows] = spacing / 2 if tolerance is None else tolerance

    distance = np.linalg.norm(places - places[segment], axis=1)
    far = distance > limit + slack
    if far.any():
        warn(
            f"The readings in rows {listing(surveys.index[far])} lie up to "
            f"{distance[far].max():g} from the nearest segment of the newest survey. "
            "Check 'match_distance', then drop them or raise `tolerance`."
        )
    ranked = pd.DataFrame({"segment": segment, "year": years}).iloc[distance.argsort(kind="stable")]
    closest = ~ranked.duplicated().sort_index().to_numpy()
    matched = _extended(
        respelled(surveys, [position]),
        {"surveyed_position": along, "match_distance": distance, "closest": closest},
    )
    matched[position] = along[segment]
    return matched


def add_rutting(
    surveys: pd.DataFrame, *, depth: str, position: str, year: str, road: str | None = None
) -> pd.DataFrame:
    """Turn yearly rut depths into their change since the year before.

    A change below minus half of this year's depth is maintenance, and its rutting is missing. So is
    the rutting of a segment that lacks a depth for this year or the one before.

    Parameters
    ----------
    surveys : pandas.DataFrame
        A row for each segment and year.
    depth, position, year : str
        The columns of the rut depth, the distance along the road, and the year.
    road : str, optional
        The column that names the road, if there are several.

    Returns
    -------
    pandas.DataFrame
        The surveys with `rutting` and `maintenance`.
    """
    surveys = as_table(surveys, "The surveys", allow_empty=True)
    depths = numeric_column(surveys, depth, allow_missing=True)
    refuse_rows(surveys, depths < 0, f"Column {depth!r} is negative", "Mend it or leave it blank.")
    along, years = numeric_column(surveys, position), whole_numbers(surveys, year)
    roads = np.zeros(len(surveys), dtype=int)
    for number, rows in enumerate(rows_by(surveys, road).values()):
        roads[rows] = number

    readings = pd.MultiIndex.from_arrays([roads, years, along])
    refuse_rows(
        surveys,
        readings.duplicated(keep=False),
        "One segment has several readings in one year",
        "Name the `road` column, or keep one reading: match_surveys marks it as 'closest'.",
    )
    previous = readings.get_indexer(pd.MultiIndex.from_arrays([roads, years - 1, along]))

    follows_survey = pd.MultiIndex.from_arrays([roads, years - 1]).isin(readings.droplevel(2))
    lines_up = pd.Series(previous >= 0).groupby([roads, years]).transform("any").to_numpy()
    if (adrift := follows_survey & ~lines_up).any():
        warn(
            f"The surveys in rows {listing(surveys.index[adrift])} share no position with those "
            "of the year before, so their rutting is missing. Use match_surveys first."
        )

    change = np.where(previous >= 0, depths - depths[previous], np.nan)
    maintenance = change < -depths / 2 - rounding_error(np.nan_to_num(depths))
    rutting = np.where(maintenance, np.nan, change)
    return _extended(surveys, {"rutting": rutting, "maintenance": maintenance})


def add_traffic(
    segments: pd.DataFrame,
    traffic: pd.DataFrame,
    *,
    position: str,
    start: str,
    end: str,
    columns: str | Sequence[str] = "aadt",
    road: str | None = None,
    year: str | None = None,
    allow_outside: bool = False,
) -> pd.DataFrame:
    """Give each segment the traffic of the stretch in which it lies.

    Parameters
    ----------
    segments : pandas.DataFrame
        A row for each segment, or for each segment and year.
    traffic : pandas.DataFrame
        A row for each stretch.
    position : str
        The segments' column of the distance along the road.
    start, end : str
        The stretches' columns of their ends.
    columns : str or sequence of str, default "aadt"
        The columns of `traffic` to copy.
    road : str, optional
        The column, in both tables, that names the road.
    year : str, optional
        The column, in both tables, of the year, if the traffic changes with it.
    allow_outside : bool, default False
        Give missing values to a segment outside every stretch, where it would be refused.

    Returns
    -------
    pandas.DataFrame
        The segments with those columns.
    """
    segments = as_table(segments, "The segments", allow_empty=True)
    traffic = as_table(traffic, "The traffic", allow_empty=True)
    starts, ends = numeric_column(traffic, start), numeric_column(traffic, end)
    remedy = "Name the `road` and `year` columns, or mend the traffic table."
    stretches = Stretches(traffic, starts, ends, rows_by(traffic, road, year), remedy)
    along, groups = numeric_column(segments, position), rows_by(segments, road, year)
    stretch = stretches.containing(along, groups)
    if not allow_outside:
        remedy = "Extend the traffic table, or pass allow_outside=True to leave them missing."
        remedy = unshared(groups, stretches.groups) + remedy
        refuse_rows(segments, stretch < 0, "No stretch of traffic covers the segment", remedy)
    names = [columns] if isinstance(columns, str) else columns
    return _extended(
        segments,
        {name: column(traffic, name).array.take(stretch, allow_fill=True) for name in names},
    )


def add_accidents(
    segments: pd.DataFrame,
    accidents: pd.DataFrame,
    *,
    position: str,
    length: float | str,
    road: str | None = None,
    allow_outside: bool = False,
) -> pd.DataFrame:
    """Count the accidents on each segment.

    Parameters
    ----------
    segments : pandas.DataFrame
        A row for each segment.
    accidents : pandas.DataFrame
        A row for each event.
    position : str
        The column, in both tables, of the distance along the road. A segment is centred on it.
    length : float or str
        The length of every segment, or the column of their lengths.
    road : str, optional
        The column, in both tables, that names the road.
    allow_outside : bool, default False
        Leave an accident outside every segment uncounted, where it would be refused.

    Returns
    -------
    pandas.DataFrame
        The segments with `accident`, which is 1 if there was any in any year, and `accident_count`.
    """
    segments = as_table(segments, "The segments", allow_empty=True)
    accidents = as_table(accidents, "The accidents", allow_empty=True)
    centres = numeric_column(segments, position)
    lengths = numeric_column(segments, length) if isinstance(length, str) else float(length)
    usable = np.broadcast_to(np.isfinite(lengths) & (lengths > 0), centres.shape)
    refuse_rows(segments, ~usable, "The length is not positive", "Mend it or drop the row.")
    remedy = "Give one row for each segment, name the `road` column, and check `length`."
    stretches = Stretches(
        segments, centres - lengths / 2, centres + lengths / 2, rows_by(segments, road), remedy
    )
    along, groups = numeric_column(accidents, position), rows_by(accidents, road)
    segment = stretches.containing(along, groups)
    if not allow_outside:
        remedy = "Mend its position, or pass allow_outside=True to leave it uncounted."
        remedy = unshared(groups, stretches.groups) + remedy
        refuse_rows(accidents, segment < 0, "No segment holds the accident", remedy)
    count = np.bincount(segment[segment >= 0], minlength=len(segments))
    return _extended(segments, {"accident": np.minimum(count, 1), "accident_count": count})


def add_curvature(segments: pd.DataFrame, *, radius: str, straight: float = 2000) -> pd.DataFrame:
    """Turn each segment's radius into a curvature.

    Parameters
    ----------
    segments : pandas.DataFrame
        A row for each segment.
    radius : str
        The column of the radius, which may be infinite. Its sign, which tells left bends from
        right, is ignored.
    straight : float, default 2000
        Any larger radius counts as this one.

    Returns
    -------
    pandas.DataFrame
        The segments with `curvature`, which is 100 / radius.
    """
    segments = as_table(segments, "The segments", allow_empty=True)
    if not straight > 0:
        raise InputError(f"straight={straight!r} must be a positive radius, such as 2000 m.")
    endless = column(segments, radius).isin([np.inf, -np.inf]).to_numpy()
    radii = np.full(len(segments), np.inf)
    radii[~endless] = np.abs(numeric_column(segments[~endless], radius))
    remedy = f"If that means a straight road, replace it with {straight:g}."
    refuse_rows(segments, radii == 0, f"Column {radius!r} is zero", remedy)
    return _extended(segments, {"curvature": 100 / np.minimum(radii, straight)})


def _extended(table: pd.DataFrame, new: dict[str, Any]) -> pd.DataFrame:
    if taken := [name for name in new if name in table.columns]:
        raise InputError(f"The table already has a column {taken[0]!r}. Rename or drop it.")
    return table.assign(**new)
