"""The meshes of the published analyses: from the reference data, or made again by fmesher."""

import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import pandas as pd
import shapely
from peer_tables import read

import spatialzoo as sz

# Exits with this status if the package is absent, so that any other failure is still an error.
NO_FMESHER = 3
SCRIPT = f"""
if (!requireNamespace("fmesher", quietly = TRUE)) quit(status = {NO_FMESHER})
library(fmesher)
for (name in Sys.glob("*.csv")) assign(sub(".csv", "", name), as.matrix(read.csv(name)))
mesh <- %s
write.csv(mesh$loc[, 1:2], "vertices.csv", row.names = FALSE)
write.csv(mesh$graph$tv, "triangles.csv", row.names = FALSE)
"""


def supplied(folder, stem="mesh"):
    vertices, triangles = (read(folder, f"{stem}_{part}") for part in ("vertices", "triangles"))
    return sz.geometry.Mesh(vertices, triangles, crs="planar")


def by_fmesher(call, **tables):
    """The mesh of an R call, which sees each table as a matrix. None if fmesher is missing."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, table in tables.items():
            table.to_csv(folder / f"{key}.csv", index=False)
        (folder / "mesh.R").write_text(SCRIPT % call)
        if shutil.which("Rscript"):
            done = subprocess.run(["Rscript", "mesh.R"], cwd=folder, capture_output=True, text=True)
            if done.returncode == 0:
                parts = (pd.read_csv(folder / f"{x}.csv") for x in ("vertices", "triangles"))
                return sz.geometry.Mesh(*parts, crs="planar")
            if done.returncode != NO_FMESHER:
                raise RuntimeError(f"fmesher failed:\n{done.stderr}")
    print("R's fmesher is missing, so a mesh of ours stands in for the authors'.", file=sys.stderr)
    return None


@cache
def piemonte(authors=True):
    """With the settings of Cameletti et al. (2013)."""
    stations = read("piemonte_pm10")[["UTMX", "UTMY"]].drop_duplicates()
    border = read("piemonte_pm10", "border")
    call = """fm_mesh_2d_inla(stations, loc.domain = border, offset = c(10, 140),
                              max.edge = c(50, 1000), min.angle = c(26, 21), cutoff = 0)"""
    if authors and (mesh := by_fmesher(call, stations=stations, border=border)):
        return mesh
    hull = shapely.MultiPoint(border.to_numpy()).convex_hull.simplify(10)
    sizes = {"edge": 60, "outer_edge": 300, "margin": 150, "cutoff": 0}
    return sz.geometry.make_mesh(stations.to_numpy(), domain=hull, crs="planar", **sizes)


@cache
def robins(authors=True):
    """With the settings of R-INLA's vignette."""
    sites = read("robins")[["x_km", "y_km"]].drop_duplicates()
    call = """fm_mesh_2d_inla(boundary = fm_nonconvex_hull(sites, convex = 200, concave = 350),
                              max.edge = c(100, 600), cutoff = 50, offset = c(100, 300))"""
    if authors and (mesh := by_fmesher(call, sites=sites)):
        return mesh
    sizes = {"edge": 150, "outer_edge": 600, "margin": 500}
    return sz.geometry.make_mesh(sites.to_numpy(), crs="planar", **sizes)


@cache
def coarse_cod(authors=True):
    """What sdmTMB's make_mesh gives at a cutoff of 15 km."""
    tows = read("pcod")[["X", "Y"]]
    call = "fm_rcdt_2d_inla(tows, refine = list(), cutoff = 15, extend = list())"
    if authors and (mesh := by_fmesher(call, tows=tows)):
        return mesh
    sizes = {"edge": 50, "outer_edge": 100, "margin": 25, "cutoff": 20}
    return sz.geometry.make_mesh(tows.to_numpy(), crs="planar", **sizes)
