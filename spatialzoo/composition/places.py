"""Where the rows of a model, or of any table made from it, lie on a map, and what they are called.

A term's `Layout` names the columns that place its rows. Any map is that of its `graph` or
`network`, and any points are its `coords` in its `crs`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import shapely

from spatialzoo.columns import column, name_key, numeric_column
from spatialzoo.composition.description import terms_in_context
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of, revise
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.coordinates import crs_of_columns
from spatialzoo.geometry.labels import find, spellings
from spatialzoo.geometry.maps import as_map, labelled_map, map_ids
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.priors.terms.presentation import Layout
from spatialzoo.priors.terms.term import Term

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries


class Located(NamedTuple):
    """Both have the table's index and order. Either is None if the model does not know it."""

    shapes: "GeoSeries | None"  # with the CRS, and None for a row that the map lacks
    names: pd.Series | None  # text, under the name of its column


def locate(
    composed: ComposedModel,
    table: pd.DataFrame | None = None,
    *,
    shapes: pd.DataFrame | None = None,
    names: str | None = None,
) -> Located:
    """The shape and the user's name of each row of a table, by default the fitted one.

    The table may be any result that tells its places as the data do, in its columns or its index:
    by id, by coordinates, or by road and position, or else by `start` and `end` along a road.
    `shapes` and `names` take the place of those that the model keeps.
    """
    composed = with_map(composed, shapes, names)
    table = composed.recipe.data if table is None else table
    rows, given = _with_index(table), None if shapes is None else composed.recipe.shapes
    found = None if given is None else _by_id(given, rows)
    found = _shapes(composed, rows) if found is None else found.geometry
    called = _names(composed, rows)
    return Located(*(None if x is None else x.set_axis(table.index) for x in (found, called)))


def constant_columns(composed: ComposedModel, table: pd.DataFrame) -> pd.DataFrame:
    """For a result by area or site, the data's other columns that have one value in each."""
    data, rows = pd.DataFrame(composed.recipe.data), _with_index(table)
    name = next((each for each in id_columns(composed) if _has(rows, each)), None)
    if name is None or _road_columns(composed):
        return table[[]]
    ids = spellings(column(data, name))
    firsts = data.loc[~ids.duplicated(), is_constant_within(data, ids.to_numpy())]
    kept = firsts.drop(columns=[x for x in firsts if _has(rows, x)])
    return _take(kept, find(ids.unique(), column(rows, name))).set_axis(table.index)


def is_constant_within(data: pd.DataFrame, place: np.ndarray) -> np.ndarray:
    """For each column but those of shapes, whether all the rows of each place agree in it."""
    is_plain = (data.dtypes.map(str) != "geometry").to_numpy()
    values, same = pd.DataFrame(data).loc[:, is_plain].astype("str"), is_plain.copy()
    same[is_plain] = values.groupby(place).nunique(dropna=False).max() == 1
    return same


def _with_index(table: pd.DataFrame) -> pd.DataFrame:
    levels = [x for x in table.index.names if x is not None and x not in table.columns]
    return table.reset_index(levels) if levels else table


def with_map(
    composed: ComposedModel, shapes: pd.DataFrame | None, names: str | None
) -> ComposedModel:
    """The same model, keeping this map of its places and this column of their names."""
    recipe = composed.recipe
    if shapes is None and names is None:
        return composed
    if shapes is not None:
        recipe = replace(recipe, shapes=_joined_map(composed, shapes, names))
    composed = replace(composed, recipe=recipe if names is None else replace(recipe, names=names))
    sources = [recipe.data, *_maps(composed)]
    if names is not None and not any(_has(each, names) for each in sources):
        known = [name for each in sources for name in each if name != "geometry"]
        raise InputError(
            f"Neither the table nor its map has a column {names!r} for `names`. They have "
            f"{listing(list(dict.fromkeys(known)), 20)}."
        )
    return composed


def keep_map(model: pm.Model, graph: Any) -> None:
    """Keep any map that came as the neighbours of a model whose terms have no use for those."""
    shapes = as_map(graph) if isinstance(graph, pd.DataFrame) else getattr(graph, "shapes", None)
    if shapes is not None:
        composed = composed_of(model)
        named = shapes if shapes is graph else shapes.rename_axis(id_columns(composed)[0])
        revise(model, with_map(composed, named, None))


def id_columns(composed: ComposedModel, groups: bool = True) -> list[str]:
    """The columns that may label places: those of areas and sites, and then of any groups."""
    layouts = list(_layouts(composed))
    named = [each.area for each in layouts if not each.excess]
    if groups:  # sites that are ranked by their excess need no map, so they count as these
        named += [each.area if each.excess else each.group for each in layouts]
    return list(dict.fromkeys(filter(None, named)))


def _layouts(composed: ComposedModel) -> Iterator[Layout]:
    for term, context in terms_in_context(composed):
        yield from (each.layout(context) for each in _with_parts(term))


def _terms(composed: ComposedModel) -> list[Any]:
    return [each for term, _ in composed.bound_terms for each in _with_parts(term)]


def _with_parts(term: Term) -> list[Term]:
    """A term may be made of others."""
    parts = [part for part in vars(term).values() if isinstance(part, Term)]
    return [term, *(each for part in parts for each in _with_parts(part))]


def _has(table: pd.DataFrame, *names: str) -> bool:
    return {name_key(name) for name in names} <= set(map(name_key, table.columns))


def _joined_map(composed: ComposedModel, shapes: Any, names: str | None) -> "GeoDataFrame | None":
    frame, candidates = as_map(shapes), id_columns(composed)
    if frame is None:
        raise InputError("A map needs the places' outlines. Pass a GeoDataFrame as `shapes`.")
    held = {name_key(name) for name in [*getattr(frame, "columns", ()), *frame.index.names]}
    shared = [each for each in candidates if name_key(each) in held]
    if (name := next(iter(shared or id_columns(composed, groups=False)), None)) is None:
        warn(
            "`shapes` is not used, since it shares no column of areas, sites or groups with the "
            f"model, which has {listing(candidates) or 'none'}. Give its ids that name, or give "
            "the data themselves as a map."
        )
        return composed.recipe.shapes
    joined = labelled_map(frame, map_ids(frame, name), names).rename_axis(name)
    if (repeated := spellings(joined.index).duplicated()).any():
        raise InputError(
            f"`shapes` has several different shapes for {listing(joined.index[repeated].unique())}."
            " Dissolve the map by its ids, or give each place its own."
        )
    if (find(joined.index, ids := column(composed.recipe.data, name)) < 0).all():
        raise InputError(
            f"`shapes` has none of the ids in column {name!r}. It has {listing(joined.index)}, and "
            f"the table has {listing(ids.unique())}. Spell the ids alike on both sides."
        )
    return joined


def _maps(composed: ComposedModel) -> Iterator["GeoDataFrame"]:
    """Those that the model keeps, each indexed by ids under the name of their column."""
    if composed.recipe.shapes is not None:
        yield composed.recipe.shapes
    for term in _terms(composed):
        source = getattr(term, "graph", None) or getattr(term, "network", None)
        if (frame := getattr(source, "shapes", None)) is not None:
            yield frame.rename_axis(getattr(term, "area", None) or term.site)


def _by_id(frame: Any, rows: pd.DataFrame) -> Any:
    """The map's entry for each row, or None if the rows have no ids."""
    if not _has(rows, frame.index.name):
        return None
    return _take(frame, find(frame.index, column(rows, frame.index.name)))


def _take(values: Any, at: np.ndarray) -> Any:
    """By position, with a blank for -1."""
    return values.reset_index(drop=True).reindex(at)


def _shapes(composed: ComposedModel, rows: pd.DataFrame) -> "GeoSeries | None":
    if (own := _own_shapes(rows)) is not None:
        return own
    for frame in _maps(composed):
        if (found := _by_id(frame, rows)) is not None:
            return found.geometry
    data = composed.recipe.data
    fitted = _own_shapes(data)
    if fitted is not None:
        at = _like_rows(composed, rows, pd.Series(shapely.to_wkb(fitted.to_numpy())))
        if at is not None and (at >= 0).all():
            return _take(fitted, at)
    if (points := _points(composed, rows)) is not None:
        return points
    fitted = _points(composed, data) if fitted is None else fitted
    if fitted is None:
        return None
    at = _like_rows(composed, rows, pd.Series(shapely.to_wkb(fitted.to_numpy())))
    return _stretches(composed, rows, fitted) if at is None else _take(fitted, at)


def _own_shapes(table: pd.DataFrame) -> "GeoSeries | None":
    frame = as_map(table)
    return None if getattr(frame, "active_geometry_name", None) is None else frame.geometry


def _points(composed: ComposedModel, rows: pd.DataFrame) -> "GeoSeries | None":
    for term in _terms(composed):
        if (coords := getattr(term, "coords", None)) is not None and _has(rows, *coords):
            import geopandas  # slow to import

            crs = crs_of_columns(composed.recipe.data, coords, getattr(term, "crs", None))
            crs = crs or getattr(getattr(term, "mesh", None), "crs", None)
            x, y = (numeric_column(rows, name) for name in coords)
            return geopandas.GeoSeries.from_xy(x, y, crs=None if crs == PLANAR else crs)
    return None


def _road_columns(composed: ComposedModel) -> list[str]:
    """The road, if there are several, and last the position. Empty if there is no such term."""
    layout = next((each for each in _layouts(composed) if each.position), Layout())
    return list(filter(None, [layout.road, layout.position]))


def _keys(table: pd.DataFrame, labels: list[str], position: str | None = None) -> pd.MultiIndex:
    arrays: list[Any] = [np.zeros(len(table)), *(spellings(column(table, x)) for x in labels)]
    return pd.MultiIndex.from_arrays(
        arrays + ([] if position is None else [numeric_column(table, position)])
    )


def _like_rows(composed: ComposedModel, rows: pd.DataFrame, values: pd.Series) -> np.ndarray | None:
    """For each row, a fitted one at the same place, or -1. A place must have one of the values."""
    road = _road_columns(composed)
    ways: list[tuple[list[str], str | None]] = [(road[:-1], road[-1])] if road else []
    ways += [([name], None) for name in id_columns(composed)]
    given = np.flatnonzero(values.notna())
    for labels, position in ways:
        if _has(rows, *labels, *filter(None, [position])):
            keys = _keys(composed.recipe.data, labels, position)[given]
            firsts, codes = ~keys.duplicated(), keys.factorize()[0]
            if position or values.iloc[given].groupby(codes).nunique().max() == 1:
                at = keys[firsts].get_indexer(_keys(rows, labels, position))
                return np.append(given[firsts], -1)[at]
    return None


def _stretches(composed: ComposedModel, rows: pd.DataFrame, fitted: Any) -> "GeoSeries | None":
    """The joined shapes of the fitted segments that lie from each row's start up to its end."""
    road, data = _road_columns(composed), composed.recipe.data
    if not road or not _has(rows, *road[:-1], "start", "end"):
        return None
    once = ~_keys(data, road[:-1], road[-1]).duplicated()
    roads, along = _keys(data, road[:-1])[once], numeric_column(data, road[-1])[once]
    known, parts = roads.unique(), fitted.to_numpy()[once]
    on, wanted = known.get_indexer(roads), known.get_indexer(_keys(rows, road[:-1]))
    slack, joined = 1e-12 * np.abs(along).max(), []
    ends = (numeric_column(rows, name) for name in ("start", "end"))
    for number, start, end in zip(wanted, *ends, strict=True):
        inside = (along >= start - slack) & ((along < end - slack) | (along <= start + slack))
        whole = shapely.union_all(parts[inside & (on == number)])
        is_lines = whole.geom_type == "MultiLineString"
        joined.append(None if whole.is_empty else shapely.line_merge(whole) if is_lines else whole)
    return type(fitted)(joined, crs=fitted.crs)


def _names(composed: ComposedModel, rows: pd.DataFrame) -> pd.Series | None:
    name, data = composed.recipe.names, composed.recipe.data
    if name is None:
        return None
    if _has(rows, name):
        return _as_text(column(rows, name))
    if _has(data, name) and (at := _like_rows(composed, rows, column(data, name))) is not None:
        return _as_text(_take(column(data, name), at))
    for frame in _maps(composed):
        if _has(frame, name) and (found := _by_id(frame, rows)) is not None:
            return _as_text(column(found, name))
    return None


def _as_text(values: pd.Series) -> pd.Series:
    given = values.notna().to_numpy()
    text = np.full(len(values), None, object)
    text[given] = spellings(values[given])
    return pd.Series(text, dtype="str", name=values.name)
