"""Example data as the files that an agency would have. A simulated file says so in its name."""

from argparse import Namespace
from collections.abc import Callable

import geopandas
import numpy as np
import pandas as pd
import shapely

import spatialzoo as sz
from spatialzoo.cli.parser import EXAMPLES
from spatialzoo.cli.writing import ROWS, check_outputs, say, write_rows
from spatialzoo.data_adapters.examples import fields
from spatialzoo.errors import InputError

type Files = dict[str, pd.DataFrame]

CRS, ORIGIN = "EPSG:25832", (560_000, 6_990_000)  # where the made-up roads, tunnel and lake lie
SEGMENTS, SEGMENT_LENGTH, TUNNEL_LENGTH = 100, 20, 200


def example(options: Namespace) -> None:
    if options.output.is_file():
        raise InputError(f"{options.output} is a file. Give a folder as `output`.")
    options.output.mkdir(parents=True, exist_ok=True)
    files = {options.output / name: table for name, table in _MAKERS[options.name]().items()}
    check_outputs([(path, ROWS) for path in files], [], options)
    say(f"These files hold {EXAMPLES[options.name]}.")
    for path, table in files.items():
        write_rows(table.loc[:, ~table.columns.str.startswith("true_")], path, options.overwrite)


def _winding(length: float, heading: float, start: complex = 0) -> shapely.LineString:
    """A line of exactly this length, in steps of 10 m."""
    along = np.arange(0, length, 10)
    steps = 10 * np.exp(1j * (heading + 0.7 * np.sin(along / 260)))
    z = complex(*ORIGIN) + start + np.r_[0, steps.cumsum()]
    return shapely.LineString(np.column_stack([z.real, z.imag]))


def _roads() -> Files:
    names, length = {1: "North road", 2: "Shore road"}, SEGMENTS * SEGMENT_LENGTH
    surveys = sz.examples.simulated_rut_surveys(
        model="ii", segments=SEGMENTS, years=4, roads=2, stress_sd=0.5, stress_range=300
    )
    surveys = surveys.assign(road=surveys["road"].map(names)).round({"position": 1, "rut_depth": 1})
    newest = surveys[surveys["year"] == surveys["year"].max()]
    stretch = (newest["aadt"].diff() != 0).cumsum()
    traffic = newest.groupby(["road", stretch.rename("stretch")]).agg(
        start=("position", "min"), end=("position", "max"), aadt=("aadt", "first")
    )
    traffic[["start", "end"]] += np.array([-0.5, 0.5]) * SEGMENT_LENGTH

    segments = sz.examples.simulated_accidents(segments=SEGMENTS, roads=2, beta=-1.5)
    segments = segments.assign(road=segments["road"].map(names))
    accidents = segments.loc[segments["accident"] == 1, ["road", "position"]]
    accidents["position"] += np.random.default_rng(0).integers(-9, 10, len(accidents))
    lines = [_winding(length, 0.9), _winding(length, -0.4)]
    return {
        "simulated_surveys.csv": surveys.drop(columns="aadt"),
        "simulated_traffic.csv": traffic.reset_index().drop(columns="stretch"),
        "simulated_segments.csv": segments[["road", "position", "radius"]],
        "simulated_accidents.csv": accidents,
        "simulated_centre_lines.gpkg": geopandas.GeoDataFrame(
            {"road": list(names.values())}, geometry=lines, crs=CRS
        ),
    }


def _tunnel() -> Files:
    line = geopandas.GeoDataFrame(geometry=[_winding(TUNNEL_LENGTH, 0)], crs=CRS)
    records = sz.examples.simulated_damage_records(length=TUNNEL_LENGTH, years=4)
    return {"simulated_records.csv": records, "simulated_tunnel_line.gpkg": line}


def _crashes() -> Files:
    """The streets are those of Mesa, Arizona. Their traffic and crashes are made up."""
    streets, rng = sz.examples.mesa_street_crimes(), np.random.default_rng(0)
    middles = shapely.get_coordinates(streets.interpolate(0.5, normalized=True))
    busy, risky = fields.exponential(middles, 900, rng.standard_normal((len(streets), 2))).T
    aadt = np.exp(8 + 0.5 * busy + rng.normal(0, 0.4, len(streets))).round(-1)
    length = (streets.length / 1000).round(3)
    log_rate = -2.3 + 0.7 * np.log(aadt) + 0.5 * risky + rng.normal(0, 0.25, len(streets))
    columns = {"length_km": length, "aadt": aadt, "crashes": rng.poisson(length * np.exp(log_rate))}
    return {"simulated_crashes.gpkg": streets[["segment", "geometry"]].assign(**columns)}


def _disease() -> Files:
    counties = sz.examples.north_carolina_sids()
    return {
        "deaths.xlsx": pd.DataFrame(counties.drop(columns=["county", "geometry"])),
        "counties.gpkg": counties[["fips", "county", "geometry"]],
    }


def _lake() -> Files:
    readings, water = sz.examples.simulated_lake(readings=150)
    readings[["x", "y"]] += ORIGIN
    outline = geopandas.GeoSeries([water], crs=CRS).translate(*ORIGIN)
    return {
        "simulated_readings.csv": readings.round({"reading": 2}),
        "simulated_lake.gpkg": geopandas.GeoDataFrame(geometry=outline),
    }


_MAKERS: dict[str, Callable[[], Files]] = {
    "roads": _roads,
    "tunnel": _tunnel,
    "crashes": _crashes,
    "disease": _disease,
    "lake": _lake,
}
