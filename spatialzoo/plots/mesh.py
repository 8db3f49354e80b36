"""The picture of a mesh."""

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from spatialzoo.errors import InputError
from spatialzoo.geometry.coordinates import planar_domain, planar_points
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.geometry.types import Points, Shapes
from spatialzoo.plots.style import BLUE, VERMILION, axes_or_new


def plot_mesh(
    mesh: Mesh,
    *,
    points: Points | None = None,
    domain: Shapes | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the triangles, with the sites and the domain's boundary over them, and return the axes.

    `points` is a GeoDataFrame of points, or an array or table of two columns; `domain` is as in
    `make_mesh`. Both are projected to the mesh's CRS, or taken to be in it if they state none.

    Parameters
    ----------
    mesh : Mesh
        The mesh to draw.
    points : points, optional
        The sites to mark.
    domain : shapes, optional
        The region whose boundary is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"plot_mesh draws a Mesh of triangles, not a {type(mesh).__name__}.")
    crs = PLANAR if mesh.crs == PLANAR else None
    polygon = None if domain is None else planar_domain(domain, crs=crs, to_crs=mesh.crs).polygon
    xy = None if points is None else planar_points(points, crs=crs, to_crs=mesh.crs).xy

    ax = axes_or_new(ax, (7, 6))
    ax.triplot(*mesh.vertices.T, mesh.triangles.copy(), color="0.6", linewidth=0.4)
    shown = []
    if polygon is not None:
        rings = [np.array(ring.coords) for ring in shapely.get_rings(shapely.get_parts(polygon))]
        outline = LineCollection(rings, color=BLUE, linewidth=1, label="Domain", zorder=3)
        shown.append(ax.add_collection(outline))
    if xy is not None:
        shown.append(ax.scatter(xy[:, 0], xy[:, 1], s=10, color=VERMILION, label="Sites", zorder=4))
    if shown:
        ax.legend(handles=shown, loc="upper right")

    ax.set_title(f"{len(mesh):,} nodes, {len(mesh.triangles):,} triangles")
    label_plane(ax, mesh.crs)
    return ax


def label_plane(ax: Axes, crs: str) -> None:
    """Give a map equal scales, and its coordinates in full with their unit."""
    unit = _unit(crs)
    ax.set(xlabel=f"x{unit}", ylabel=f"y{unit}", aspect="equal")
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=5)


def _unit(crs: str) -> str:
    if crs == PLANAR:
        return ""
    from pyproj import CRS

    return f" ({CRS(crs).axis_info[0].unit_name})"
