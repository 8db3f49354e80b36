"""The real data sets. CREDITS.md gives their sources and licences."""

from importlib.resources import files
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    import geopandas


def colliery_disasters() -> pd.DataFrame:
    """British coal-mine explosions that killed ten or more, by year (Jarrett 1979).

    The record runs from March 1851 to March 1962, so its first and last years are incomplete.

    Returns
    -------
    pandas.DataFrame
        With `year` and `disasters`.
    """
    return _read("colliery_disasters.csv")


def north_carolina_sids() -> "geopandas.GeoDataFrame":
    """Sudden infant deaths in North Carolina's 100 counties (Cressie 1993).

    Returns
    -------
    geopandas.GeoDataFrame
        Beside `county` and `fips`, it has `deaths`, `births`, `nonwhite_births` and `expected`,
        each ending in `_1974` for 1974-78 and in `_1979` for 1979-84. The expected deaths are the
        births times the state's rate in that period.
    """
    table = _read_map("north_carolina_sids.csv", "EPSG:4267", dtype={"fips": str})
    for period in (1974, 1979):
        deaths, births = table[f"deaths_{period}"], table[f"births_{period}"]
        table[f"expected_{period}"] = births * deaths.sum() / births.sum()
    return table[[*table.columns.drop("geometry"), "geometry"]]


def baltimore_house_sales() -> pd.DataFrame:
    """The prices of 211 houses that were sold in and around Baltimore in 1978 (Dubin 1992).

    Returns
    -------
    pandas.DataFrame
        With `price` in thousands of dollars, `floor_area` and `lot_area` in hundreds of square
        feet, `age` in years, `bathrooms`, and `detached`, which is 1 or 0. `x` and `y` are on the
        Maryland grid, in a unit that the source does not state.
    """
    return _read("baltimore_house_sales.csv")


def mesa_street_crimes() -> "geopandas.GeoDataFrame":
    """Counts of 287 crimes on the 293 street segments of a part of Mesa, Arizona.

    They are real counts on a road network, though not of crashes. Each crime is counted on its
    nearest segment. The source gives neither the kind of crime nor the period.

    Returns
    -------
    geopandas.GeoDataFrame
        Lines in metres, with `segment`, `crimes`, and `length` in metres.
    """
    table = _read_map("mesa_street_crimes.csv", "EPSG:26949")
    table["length"] = table.geometry.length
    return table


def us_states() -> "geopandas.GeoDataFrame":
    """Simplified borders of the 48 contiguous states of the USA, to join to a table by state.

    Returns
    -------
    geopandas.GeoDataFrame
        With `state`, which is the postal code, and `name`, in longitude and latitude.
    """
    return _read_map("us_states.csv", "EPSG:4269")


def _read_map(name: str, crs: str, **options: Any) -> "geopandas.GeoDataFrame":
    import geopandas  # slow to import, and only the maps need it

    table = _read(name, **options)
    shapes = geopandas.GeoSeries.from_wkt(table.pop("geometry"), crs=crs)
    return geopandas.GeoDataFrame(table, geometry=shapes)


def _read(name: str, **options: Any) -> pd.DataFrame:
    with (files(__package__) / name).open("rb") as file:
        return pd.read_csv(file, **options)
