"""The mesh that a factory makes when it is given none."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from spatialzoo.geometry.initial_vertices import nested_lattice
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.geometry.meshing import DEFAULT_INNER_NODES, STEP, edge_for, make_mesh

BACKGROUND_NODES = 250  # over the convex hull of the sites
NODES_FOR_A_SITE, MOST_NODES_AT_SITES = 4, 1800  # beyond those, to keep a default fit quick
MOST_HALVINGS = 6  # of the edge around the sites, which bounds the search
FINEST_EDGE = 0.7  # of the usual distance between sites, below which the data show no detail
SPARE_MARGIN = 1.1  # so that the furthest row lies clear of the rim


def default_mesh(
    xy: np.ndarray,
    observed: np.ndarray,
    plane: str,
    *,
    domain: Any = None,
    exact: bool = False,
    **chosen: float,
) -> Mesh:
    """A mesh that is fine around the sites with a response, and coarser away from them.

    The other rows play no part, except that the margin widens if it would leave one out. `exact`
    puts a node at every observed site. Keywords of `make_mesh` replace what is chosen here.
    """
    sites = np.unique(xy[observed], axis=0)
    settings: dict[str, Any] = {"domain": domain, "cutoff": 0 if exact else None, "crs": plane}
    study = shapely.multipoints(sites).convex_hull if domain is None else domain
    if len(sites) > 1:
        background = BACKGROUND_NODES if domain is None else DEFAULT_INNER_NODES
        settings["edge"], settings["site_edge"] = _edges(sites, study, background)
    elif domain is None:
        sites = np.unique(xy, axis=0)
    # A margin as wide as the sites' extent costs few nodes. A barrier needs no such margin.
    margin = None if domain is not None else np.hypot(*np.ptp(sites, axis=0))
    settings |= {"margin": margin} | chosen
    mesh = make_mesh(sites, **settings)
    outside = xy[~mesh.contains(xy)]
    if not len(outside) or "margin" in chosen:
        return mesh
    reach = shapely.distance(study.convex_hull, shapely.points(outside)).max()
    return make_mesh(sites, **settings | {"margin": SPARE_MARGIN * reach})


def _edges(sites: np.ndarray, study: Any, background: int) -> tuple[float, float]:
    """The edge over the study area, and the shortest at the sites that the nodes allow."""
    width = np.ptp(sites, axis=0).max()
    unit_sites = np.round((sites - sites.min(axis=0)) / width, 7)  # the same in any units
    shortest = FINEST_EDGE * np.median(KDTree(unit_sites).query(unit_sites, [2])[0])
    allowed = BACKGROUND_NODES + min(NODES_FOR_A_SITE * len(sites), MOST_NODES_AT_SITES)
    choices: list[tuple[float, float]] = []
    for nodes in background * 2 ** np.arange(0, 2, 0.5):
        edge = round(edge_for(study, nodes) / width, 7)
        for halvings in range(MOST_HALVINGS + 1):
            added = len(nested_lattice(unit_sites, STEP * edge, halvings))
            if choices and (nodes + added > allowed or edge / 2**halvings < shortest):
                break
            choices.append((edge / 2**halvings, edge))
    site_edge, edge = min(choices)
    return edge * width, site_edge * width
