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
    import geopandas  # slow to import, and only this example needs it

    table = _read("north_carolina_sids.csv", dtype={"fips": str})
    borders = geopandas.GeoSeries.from_wkt(table.pop("geometry"), crs="EPSG:4267")
    for period in (1974, 1979):
        deaths, births = table[f"deaths_{period}"], table[f"births_{period}"]
        table[f"expected_{period}"] = births * deaths.sum() / births.sum()
    return geopandas.GeoDataFrame(table, geometry=borders)


def _read(name: str, **options: Any) -> pd.DataFrame:
    with (files(__package__) / name).open("rb") as file:
        return pd.read_csv(file, **options)
