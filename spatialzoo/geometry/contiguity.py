"""Which polygons or lines of a map touch."""

from typing import Any

import numpy as np
import shapely

from spatialzoo.columns import refuse_rows
from spatialzoo.errors import warn


def touching_pairs(frame: Any) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers of the neighbours in a GeoDataFrame, each pair in both directions.

    Polygons are neighbours if they share a point (queen contiguity). Lines are neighbours if an
    end of one lies on the other, so that a junction joins two roads and a bridge does not.
    """
    shapes = frame.geometry.to_numpy()
    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    refuse_rows(frame, absent, "The map has no shape", "Mend it or drop the row.")
    dimensions = shapely.get_dimensions(shapes)
    refuse_rows(
        frame,
        dimensions == 0,
        "The map has points, which have no neighbours,",
        "Give polygons or lines, or use a model that takes coordinates.",
    )
    refuse_rows(
        frame,
        dimensions != dimensions.max(),
        "The map has lines among its polygons",
        "Keep one kind of shape.",
    )
    probes, owners = (shapes, np.arange(len(shapes))) if dimensions[0] == 2 else _ends(shapes)
    probe, touched = shapely.STRtree(shapes).query(probes, predicate="intersects")
    apart = owners[probe] != touched
    a, b = owners[probe][apart], touched[apart]
    if len(shapes) > 1 and not len(a):
        warn("No two shapes of the map touch. If they should, snap them to close the gaps.")
    return np.concatenate([a, b]), np.concatenate([b, a])


def _ends(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts, owners = shapely.get_parts(lines, return_index=True)
    ends = np.concatenate([shapely.get_point(parts, 0), shapely.get_point(parts, -1)])
    return ends, np.tile(owners, 2)
