"""Which area each shape of a map belongs to."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialzoo.columns import as_table, is_table, label_column, name_key, refuse_rows
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.labels import spellings
from spatialzoo.values import uncoded

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries


def as_map(thing: Any) -> Any:
    """A GeoDataFrame or GeoSeries, or None if the thing holds no shapes.

    Other tables are maps if their column "geometry" holds shapes or well-known binary.
    """
    if hasattr(type(thing), "geom_type") and isinstance(thing, pd.DataFrame | pd.Series):
        return thing
    if not is_table(thing) or (isinstance(thing, pd.DataFrame) and thing.empty):
        return None
    table = as_table(thing, "The map")
    if hasattr(type(table), "geom_type"):
        return table
    name = next((name for name in table if name_key(name) == "geometry"), None)
    first = None if name is None else next(iter(table[name].dropna()), None)
    if not (isinstance(first, bytes) or hasattr(first, "geom_type")):
        return None
    import geopandas  # slow to import

    read = geopandas.GeoSeries.from_wkb if isinstance(first, bytes) else geopandas.GeoSeries
    crs = getattr(table[name].array, "crs", None)
    shapes = read(table[name].to_numpy(dtype=object, na_value=None), crs=crs)
    return geopandas.GeoDataFrame(table.drop(columns=name), geometry=shapes.array)


def map_ids(frame: Any, name: str) -> pd.Index:
    """The ids of a map's rows: its column of that name, or else an index that holds ids."""
    columns, index = list(getattr(frame, "columns", ())), frame.index
    levels = [level for level in index.names if name_key(level) == name_key(name)]
    if name in columns or (name not in levels and name_key(name) in map(name_key, columns)):
        return pd.Index(label_column(frame, name))
    if levels:
        return index.get_level_values(levels[0])
    remedy = f"If the index holds the ids, say so with .rename_axis({name!r})."
    if has_row_numbers(frame) or index.nlevels > 1:
        raise InputError(
            f"The map has no column {name!r}, and its row numbers are not ids. Give that name to "
            f"its column of ids; it has {listing(columns, 12) or 'no columns'}. {remedy}"
        )
    if index.name is None and index.dtype.kind in "iu":
        warn(f"The map has no column {name!r}, so its index was taken for the ids. {remedy}")
    return index


def has_row_numbers(frame: Any) -> bool:
    """Whether the index looks like the one that pandas gives, even after sorting or filtering."""
    index = frame.index
    return index.name is None and index.dtype.kind in "iu" and index.min() < len(index)


def outlines_of(shapes: Any, area: str) -> "GeoSeries":
    """A user's map as shapes to draw, indexed by the ids that it has under the name `area`."""
    frame = as_map(shapes)
    if frame is None:
        raise InputError("A map needs the areas' outlines. Pass a GeoDataFrame as `shapes`.")
    return outlines(frame, map_ids(frame, area))


def outlines(frame: Any, ids: pd.Index) -> "GeoSeries":
    """The shapes, indexed by id. One that is repeated for an id, as in a panel, is kept once."""
    return frame.geometry.set_axis(ids).iloc[_distinct_rows(frame, ids)]


def labelled_map(frame: Any, ids: pd.Index, names: str | None = None) -> "GeoDataFrame":
    """What a model keeps of a map: its outlines, and the columns of text that may name them."""
    import geopandas

    kept = {
        name: values.array
        for name, values in (frame.items() if frame.ndim == 2 else ())
        if isinstance(name, str) and name not in ("geometry", ids.name)
        if _is_text(values) or (names is not None and name_key(name) == name_key(names))
    }
    whole = geopandas.GeoDataFrame(kept, geometry=frame.geometry.array, index=ids)
    return whole.iloc[_distinct_rows(frame, ids)]


def with_shapes[T](made: T, shapes: pd.DataFrame | None) -> T:
    """A graph or a network that has just been made, with the map that it came from."""
    vars(made)["shapes"] = shapes
    return made


def _is_text(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(uncoded(values)) == "string"


def _distinct_rows(frame: Any, ids: pd.Index) -> np.ndarray:
    import shapely  # only maps need it

    refuse_rows(frame, ids.to_flat_index().isna(), "The map has no id", "Fill it in.")
    shapes, areas = frame.geometry.to_numpy(), spellings(ids)
    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    lacking = absent & ~areas.isin(areas[~absent])
    refuse_rows(frame, lacking, "The map has no shape", "Mend it or drop the row.")
    keep = ~absent
    if areas.has_duplicates:
        binary = shapely.to_wkb(shapely.normalize(shapes))
        keep &= ~pd.DataFrame({"area": areas, "shape": binary}).duplicated().to_numpy()
    return np.flatnonzero(keep)
