"""A model's ingredients as JSON and a block of bytes, and back. See docs/saved-fits.md.

Only the types named here, and this package's own terms, are ever built from a file.
Their names and arguments are the file format: add to them, but never rename or remove one. A new
argument whose default differs from what older files meant says so by
`field(default=..., metadata={"in_older_files": ...})`: a value, or a function of the saved ones.
"""

import dataclasses
import datetime
import decimal
import importlib
import inspect
import math
import pkgutil
import re
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from spatialzoo.composition.model import Recipe
from spatialzoo.errors import InputError
from spatialzoo.families import Family
from spatialzoo.geometry import Graph, Mesh, RoadNetwork
from spatialzoo.geometry.maps import with_shapes
from spatialzoo.priors import terms
from spatialzoo.priors.hyperpriors.covariance import LKJ, InverseWishart
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.term import Term


def _defined_in(package: ModuleType, base: type) -> dict[str, Any]:
    """The public dataclasses of that kind in a package of ours. A user's class is never one."""
    names = (f"{package.__name__}.{each.name}" for each in pkgutil.iter_modules(package.__path__))
    return {
        name: kind
        for module in map(importlib.import_module, names)
        for name, kind in inspect.getmembers(module, dataclasses.is_dataclass)
        if isinstance(kind, type) and issubclass(kind, base)
        if kind.__module__ == module.__name__ and not name.startswith("_")
    }


DATACLASSES: dict[str, Any] = {
    **_defined_in(terms, Term),
    **{kind.__name__: kind for kind in (Recipe, Prior, LKJ, InverseWishart, RoadNetwork)},
}
KEEP_THE_DRAWS = (
    'Keep the draws with idata.to_netcdf("draws.nc"), and build the model by your script.'
)
_TAGS = {kind: tag for tag, kind in DATACLASSES.items()}
_NUMBERS = re.compile(r"[<|]([biuf][1248]|[mM]8\[\w+\])")
_AS_TEXT = {datetime.date: "date", datetime.time: "time", decimal.Decimal: "decimal"}


def encode(value: Any, block: bytearray) -> Any:
    """Plain JSON for the value. Its arrays are appended to the block."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"type": "float", "text": str(value)}
    if isinstance(value, list):
        return [encode(item, block) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        array, start = value.astype(value.dtype.newbyteorder("<")), len(block)
        block += array.tobytes()
        return {"type": "array", "dtype": array.dtype.str, "shape": [*array.shape], "start": start}
    if isinstance(value, pd.DataFrame):
        return _encode_table(value, block)
    tag, parts = _parts(value)
    return {"type": tag} | {key: encode(part, block) for key, part in parts.items()}


def _encode_table(table: pd.DataFrame, block: bytearray) -> dict[str, Any]:
    columns = []
    for name, values in table.items():
        try:
            columns.append(encode(_stored(values), block))
        except InputError as error:
            raise InputError(f"Column {name!r}: {error}") from None
    parts = {"names": table.columns, "index": table.index}
    parts["geometry"] = getattr(table, "active_geometry_name", None)
    return {"type": "table", "columns": columns} | {k: encode(x, block) for k, x in parts.items()}


def _stored(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _parts(value: Any) -> tuple[str, dict[str, Any]]:
    """The tag, and the arguments from which `_BUILDERS` makes the value again."""
    if type(value) in _TAGS:
        names = [field.name for field in dataclasses.fields(value) if field.init]
        names += ["shapes"] * isinstance(value, RoadNetwork)
        return _TAGS[type(value)], {name: getattr(value, name) for name in names}
    if type(value) in _AS_TEXT:
        return _AS_TEXT[type(value)], {"text": str(value)}
    if value is pd.NA or value is pd.NaT:
        return ("NA" if value is pd.NA else "NaT"), {}
    if hasattr(value, "to_wkt") and hasattr(value, "to_epsg"):
        return "crs", {"wkt": value.to_wkt()}
    match value:
        case tuple():
            return "tuple", {"items": list(value)}
        case Mapping():
            return "dict", {"items": [list(pair) for pair in value.items()]}
        case np.ndarray():
            return "objects", {"items": value.ravel().tolist(), "shape": list(value.shape)}
        case Graph():
            weights = value.weights
            rows = {"weights": weights.data, "indices": weights.indices, "indptr": weights.indptr}
            return "Graph", rows | {"labels": value.labels, "shapes": value.shapes}
        case Mesh():
            return "Mesh", {name: getattr(value, name) for name in ("vertices", "triangles", "crs")}
        case shapely.Geometry():
            return "geometry", {"wkb": np.frombuffer(shapely.to_wkb(value), np.uint8)}
        case datetime.datetime() | np.datetime64():
            moment = pd.Timestamp(value)
            return "timestamp", {"text": moment.isoformat(), "zone": moment.tz and str(moment.tz)}
        case pd.Period():
            return "period", {"ordinal": value.ordinal, "frequency": value.freqstr}
        case pd.Interval():
            return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
        case pd.RangeIndex():
            return "range", {"ends": [value.start, value.stop, value.step], "name": value.name}
        case pd.MultiIndex():
            return "levels", {"levels": [value.get_level_values(k) for k in range(value.nlevels)]}
        case pd.Index():
            return "index", {"values": _stored(value), "name": value.name}
        case pd.Categorical():
            names = ["codes", "categories", "ordered"]
            return "categorical", {name: getattr(value, name) for name in names}
        case pd.api.extensions.ExtensionArray() if value.dtype.name == "geometry":
            return "geometries", {"items": list(value), "crs": getattr(value, "crs", None)}
        case pd.api.extensions.ExtensionArray():
            return "column", {"items": list(value), "dtype": _dtype_name(value.dtype)}
        case bytes():
            return "bytes", {"values": np.frombuffer(value, np.uint8)}
        case datetime.timedelta() | np.timedelta64():
            return "duration", {"text": str(pd.Timedelta(value))}
        case Term() | Family():
            raise InputError(
                f"{type(value).__name__} is your own, and a saved fit holds no code. "
                + KEEP_THE_DRAWS
            )
    raise InputError(
        f"A {type(value).__name__} cannot be saved. Convert it to numbers or text, or drop it."
    )


def _dtype_name(dtype: Any) -> str:
    """Some Arrow types, such as decimals and lists, cannot be built again from their names."""
    try:
        pd.api.types.pandas_dtype(str(dtype))
    except (TypeError, NotImplementedError):
        return "object"
    return str(dtype)


def decode(node: Any, block: bytes) -> Any:
    """The reverse of `encode`. A node that it cannot have written raises an error."""
    if isinstance(node, list):
        return [decode(item, block) for item in node]
    if not isinstance(node, dict):
        return node
    tag, parts = node["type"], {k: decode(part, block) for k, part in node.items() if k != "type"}
    if tag == "array":
        return _array(block, **parts)
    if tag not in _BUILDERS:
        raise ValueError(f"it holds the type {tag!r}, which this release does not know")
    for key, kind in getattr(DATACLASSES.get(tag), "saved_as", {}).items():
        if not isinstance(parts[key], kind):
            raise ValueError(f"the {key} of its {tag} term is not a {kind.__name__}")
    if tag in DATACLASSES:
        parts = _as_of_older_files(DATACLASSES[tag], parts) | parts
    return _BUILDERS[tag](**parts)


def _as_of_older_files(kind: Any, saved: dict[str, Any]) -> dict[str, Any]:
    """For each argument that an older file lacks, the value that gives the model it had."""
    newer = (field for field in dataclasses.fields(kind) if "in_older_files" in field.metadata)
    meant = {x.name: x.metadata["in_older_files"] for x in newer if x.name not in saved}
    return {name: old(saved) if callable(old) else old for name, old in meant.items()}


def _array(block: bytes, dtype: str, shape: list[int], start: int) -> np.ndarray:
    if not _NUMBERS.fullmatch(dtype):
        raise ValueError(f"it holds an array of {dtype!r}, which is not numbers")
    return np.frombuffer(block, dtype, math.prod(shape), start).reshape(shape).copy()


def _objects(items: list[Any], shape: list[int]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _column(items: list[Any], dtype: str) -> Any:
    return _objects(items, [len(items)]) if dtype == "object" else pd.array(items, dtype=dtype)


def _graph(weights: Any, indices: Any, indptr: Any, labels: pd.Index, shapes: Any = None) -> Graph:
    matrix = sparse.csr_array((weights, indices, indptr), (len(labels), len(labels)))
    matrix.check_format()  # compiled code trusts the indices
    return with_shapes(Graph(matrix, labels), shapes)


def _table(columns: list[Any], names: pd.Index, index: pd.Index, geometry: Any) -> pd.DataFrame:
    table = pd.DataFrame({k: pd.Series(x, dtype=x.dtype) for k, x in enumerate(columns)})
    table = table.set_axis(index).set_axis(names, axis="columns")
    if geometry is None:
        return table
    import geopandas

    return geopandas.GeoDataFrame(table, geometry=geometry)


def _geometries(items: list[Any], crs: Any) -> Any:
    from geopandas.array import from_shapely

    return from_shapely(_objects(items, [len(items)]), crs)


def _crs(wkt: str) -> Any:
    import pyproj

    return pyproj.CRS.from_wkt(wkt)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)


_BUILDERS: dict[str, Callable[..., Any]] = DATACLASSES | {
    "Graph": _graph,
    "RoadNetwork": lambda shapes=None, **arrays: with_shapes(RoadNetwork(**arrays), shapes),
    "Mesh": Mesh,
    "geometry": lambda wkb: shapely.from_wkb(wkb.tobytes()),
    "geometries": _geometries,
    "crs": _crs,
    "table": _table,
    "column": _column,
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(
        codes, categories, ordered
    ),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "range": lambda ends, name: pd.RangeIndex(*ends, name=name),
    "objects": _objects,
    "tuple": lambda items: tuple(items),
    "dict": lambda items: dict(items),
    "float": lambda text: float(text),
    "decimal": lambda text: decimal.Decimal(text),
    "date": lambda text: datetime.date.fromisoformat(text),
    "time": lambda text: datetime.time.fromisoformat(text),
    "timestamp": _timestamp,
    "duration": lambda text: pd.Timedelta(text),
    "bytes": lambda values: values.tobytes(),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
}
