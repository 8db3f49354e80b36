"""Writing a grid of predictions as GeoTIFF or netCDF, with its CRS."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialzoo.errors import InputError, warn
from spatialzoo.files import whole_file
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.storage.netcdf import write_netcdf

GEOTIFF, RASTERS = (".tif", ".tiff"), (".tif", ".tiff", ".nc")


def require_writer(path: Path) -> None:
    if path.suffix.lower() in GEOTIFF and find_spec("rioxarray") is None:
        raise InputError(
            'GeoTIFF needs the package rioxarray. Run pip install "spatialzoo[geotiff]", or end '
            "the name with .nc."
        )


def write_raster(grid: xr.Dataset, path: Path, overwrite: bool) -> list[str]:
    """A band or a variable for each summary of each response. Returns their names, in order."""
    crs, maps = _crs(grid), _by_response(grid)
    if crs is None:
        warn(f"The grid has no CRS, so a GIS cannot tell where on the Earth {path} lies.")
    with whole_file(path, overwrite) as partial:
        (_write_geotiff if path.suffix.lower() in GEOTIFF else _write_cf)(maps, crs, partial)
    return list(map(str, maps))


def as_points(grid: xr.Dataset, with_shapes: bool) -> pd.DataFrame:
    """A row for each cell that has a prediction."""
    table = _by_response(grid).to_dataframe(["y", "x"]).dropna(how="all").reset_index()
    table = table[["x", "y", *table.columns[2:]]]
    if not with_shapes:
        return table
    import geopandas  # slow to import

    return table.assign(geometry=geopandas.points_from_xy(table["x"], table["y"], crs=_crs(grid)))


def _crs(grid: xr.Dataset) -> Any:
    import pyproj

    return None if grid.attrs["crs"] == PLANAR else pyproj.CRS(grid.attrs["crs"])


def _by_response(grid: xr.Dataset) -> xr.Dataset:
    """A GIS reads two dims, so several responses get a variable each."""
    if "response" not in grid.dims:
        return grid
    maps = {
        f"{response}_{name}".replace("/", "÷"): values.sel(response=response, drop=True)
        for response in grid["response"].values
        for name, values in grid.items()
    }
    return xr.Dataset(maps, attrs=grid.attrs)


def _write_geotiff(maps: xr.Dataset, crs: Any, path: Path) -> None:
    import rioxarray  # noqa: F401  (it gives xarray the attribute `rio`)
    from rasterio.io import MemoryFile

    bands = maps.to_dataarray("band").isel(y=slice(None, None, -1))  # north is up
    bands.attrs = {name: x for name, x in maps.attrs.items() if name != "crs"}
    bands = bands.assign_attrs(long_name=tuple(maps)).rio.write_nodata(np.nan)
    bands = bands if crs is None else bands.rio.write_crs(crs)
    with MemoryFile() as memory:  # GDAL only logs a failure to write to a disk
        bands.rio.to_raster(memory.name, driver="GTiff", compress="deflate", interleave="band")
        path.write_bytes(memory.read())


def _write_cf(maps: xr.Dataset, crs: Any, path: Path) -> None:
    """By the CF conventions, through which a GIS finds the axes and the CRS."""
    maps = maps.copy().assign_attrs(Conventions="CF-1.8")
    axes = {} if crs is None else {axis["axis"]: axis for axis in crs.cs_to_cf()}
    for name in ("x", "y"):
        plain = {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
        maps[name].attrs = plain | axes.get(name.upper(), {})
        maps[name].encoding = {"_FillValue": None}
    if crs is not None:
        for values in maps.values():
            values.attrs["grid_mapping"] = "spatial_ref"
        maps = maps.assign_coords(spatial_ref=((), 0, crs.to_cf()))
    write_netcdf(xr.DataTree(maps), path)
