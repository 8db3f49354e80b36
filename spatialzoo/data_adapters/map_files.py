"""Reading a map: a GeoPackage, a shapefile (zipped or not), GeoJSON or GeoParquet."""

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from spatialzoo.errors import InputError, listing, require_choice

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

MAP_SUFFIXES = [".geojson", ".json", ".gpkg", ".shp", ".fgb", ".geoparquet"]
_PARQUET = [".parquet", ".pq", ".geoparquet"]


def is_map_file(file: Path) -> bool:
    """Whether the file is a map. A zip or Parquet file may be a table, so its content tells."""
    suffix = file.suffix.lower()
    if suffix in MAP_SUFFIXES:
        return True
    if suffix == ".zip":
        return bool(_zipped_maps(file))
    if suffix not in _PARQUET:
        return False
    from pyarrow import ArrowException, parquet

    try:
        return b"geo" in (parquet.read_schema(file).metadata or {})
    except (ArrowException, OSError):  # the reader of tables says what is wrong with it
        return False


def read_map(
    file: Path, *, layer: str | None = None, encoding: str | None = None
) -> "GeoDataFrame":
    """The one layer of a map, or the chosen one of several. Call it within `reading`."""
    import geopandas  # slow to import
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        if file.suffix.lower() in _PARQUET:
            if layer is not None:
                raise InputError("A GeoParquet file has no layers. Leave out layer=.")
            return geopandas.read_parquet(file)
        sources = [str(file.absolute())]
        if file.suffix.lower() == ".zip":
            sources = [f"/vsizip/{{{file.absolute()}}}/{name}" for name in _zipped_maps(file)]
        layers = [
            (name, source)
            for source in sources
            for name in geopandas.list_layers(source).dropna()["name"]
        ]
        name, source = _chosen(layers, layer)
        return geopandas.read_file(source, layer=name, encoding=encoding)
    except InputError:
        raise
    except UnicodeDecodeError as error:
        raise InputError("Its text is in another code page. Name it with encoding=.") from error
    except (DataLayerError, DataSourceError, ValueError) as error:
        raise InputError(f"It cannot be read as a map ({error}). Export it again.") from error


def _chosen(layers: list[tuple[str, str]], layer: str | None) -> tuple[str, str]:
    names = [name for name, _ in layers]
    if not names:
        raise InputError("It holds no layer with shapes. Give a map of polygons or lines.")
    if layer is None and len(names) > 1:
        raise InputError(f"It has {len(names)} layers ({listing(names, 12)}). Pass layer=.")
    layer = names[0] if layer is None else layer
    require_choice("layer", layer, names)
    if names.count(layer) > 1:
        raise InputError(f"It holds several maps named {layer!r}. Unpack it, and give one.")
    return layers[names.index(layer)]


def _zipped_maps(file: Path) -> list[str]:
    """The maps in any folder of an archive, less the shadow files that macOS adds."""
    if not zipfile.is_zipfile(file):
        return []
    with zipfile.ZipFile(file) as archive:
        members = [Path(name) for name in sorted(archive.namelist())]
    return [
        member.as_posix()
        for member in members
        if member.suffix.lower() in set(MAP_SUFFIXES) - {".json", ".geoparquet"}
        and not member.name.startswith("._")
    ]
