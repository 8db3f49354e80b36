"""Writing rows with shapes as a GeoPackage or as GeoJSON."""

import io
import warnings
from pathlib import Path

import pandas as pd

from spatialzoo.cli.spreadsheets import shape_columns, with_plain_columns
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.files import whole_file
from spatialzoo.geometry.projection import DEGREES

LAYER_SUFFIXES = (".gpkg", ".geojson")


def write_layer(table: pd.DataFrame, path: Path, overwrite: bool) -> str:
    """One layer, named after the file. Returns any words that should follow "Wrote <path>"."""
    import geopandas  # slow to import
    from pyogrio.errors import DataLayerError, DataSourceError

    table = with_plain_columns(table.reset_index(drop=True))
    if not (shapes := shape_columns(table)):
        raise InputError(
            f"{path} needs shapes, and these rows have none. End its name with .csv, .xlsx or "
            ".parquet, or give the data a centre line or a map."
        )
    outline = getattr(table, "active_geometry_name", None) or shapes[0]
    others = {x: geopandas.GeoSeries(table[x]).to_wkt(-1) for x in shapes if x != outline}
    layer, note = geopandas.GeoDataFrame(table.assign(**others), geometry=outline), ""
    if layer.crs is None:
        warn(f"The shapes have no CRS, so a GIS cannot tell where on the Earth {path} lies.")
    if path.suffix.lower() == ".gpkg":
        options = {"driver": "GPKG", "layer_options": _own_columns(layer.columns.drop(outline))}
    else:
        options = {"driver": "GeoJSON"}
        if layer.crs is not None and not layer.crs.equals(DEGREES, ignore_axis_order=True):
            layer, note = layer.to_crs(DEGREES), ", in longitude and latitude, as GeoJSON requires"
    content = io.BytesIO()  # GDAL wants the true suffix on a file, which a partial one lacks
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            layer.to_file(content, layer=_layer_name(path), index=False, **options)
    except (DataLayerError, DataSourceError, NotImplementedError, OverflowError) as error:
        raise InputError(f"{path} cannot hold these rows ({error}). Use .parquet.") from error
    with whole_file(path, overwrite) as partial:
        partial.write_bytes(content.getbuffer())
    return note


def _own_columns(columns: pd.Index) -> dict[str, str]:
    """A GeoPackage adds a key and a column of shapes, which must not take the user's names."""
    folded = columns.str.lower()
    if len(alike := columns[folded.duplicated(keep=False)]):
        raise InputError(
            f"A GeoPackage cannot tell the columns {listing(alike)} apart. Rename one, or write "
            ".geojson or .parquet."
        )
    names = {"FID": "fid", "GEOMETRY_NAME": "geom"}
    for key in names:
        while names[key] in folded:
            names[key] += "_"
    return names


def _layer_name(path: Path) -> str:
    """A GeoPackage keeps some names for its own tables, and starts none with a sign."""
    is_allowed = path.stem[0].isalnum() and not path.stem.lower().startswith(("gpkg", "sqlite_"))
    return path.stem if is_allowed else f"layer {path.stem}"
