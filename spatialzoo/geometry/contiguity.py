"""Which polygons or lines of a map touch."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely

from spatialzoo.columns import refuse_rows
from spatialzoo.errors import InputError, listing, warn

HAIRLINE = 1e-7  # of the map's extent: a gap this narrow comes from rounding
SLIVER = 0.1  # of a typical shape's size: an island this near to another shape may be a slip


def touching_pairs(frame: Any, snap: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers of the neighbours in a GeoSeries indexed by id, each pair in both directions.

    Polygons are neighbours if they share a point (queen contiguity). Lines are neighbours if an
    end of one lies on the other, so that a junction joins two roads and a bridge does not. Both
    reach across gaps of up to `snap`. Gaps that look like slips are named, unless `snap` is 0.
    """
    if snap is not None and not (isinstance(snap, Real) and 0 <= snap < np.inf):
        raise InputError(f"snap={snap!r} must be a distance of zero or more, in the map's units.")
    shapes = frame.to_numpy()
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
    tree = shapely.STRtree(shapes)

    def within(distance: float) -> np.ndarray:
        """Each pair once, as one number."""
        rule = "dwithin" if distance else "intersects"
        probe, b = tree.query(probes, predicate=rule, distance=distance or None)
        a = owners[probe]
        return np.unique((np.minimum(a, b) * len(shapes) + np.maximum(a, b))[a != b])

    pairs = within(snap or 0)
    a, b = np.divmod(pairs, len(shapes))
    if snap != 0 and len(shapes) > 1:
        hairline = HAIRLINE * np.ptp(frame.total_bounds.reshape(2, 2), axis=0).max()
        missed = np.divmod(np.setdiff1d(within(hairline), pairs), len(shapes))
        _warn_of_gaps(frame.index, tree, np.union1d(a, b), np.column_stack(missed), hairline)
    return np.concatenate([a, b]), np.concatenate([b, a])


def _warn_of_gaps(
    ids: pd.Index, tree: shapely.STRtree, joined: np.ndarray, missed: np.ndarray, hairline: float
) -> None:
    islands, found = np.setdiff1d(np.arange(len(ids)), joined), []
    if len(islands):
        bounds = shapely.bounds(tree.geometries)
        reach = SLIVER * np.median((bounds[:, 2:] - bounds[:, :2]).max(axis=1))
        (near, _), gaps = tree.query_nearest(
            tree.geometries[islands], max_distance=reach, return_distance=True, exclusive=True
        )
        near, gaps = near[gaps > 0], gaps[gaps > 0]
        if len(near):
            found.append(
                f"Gaps of up to {gaps.max():.2g} leave these areas with no neighbours: "
                f"{listing(ids[islands[np.unique(near)]])}."
            )
    if not len(joined):
        found.append("No two shapes of the map touch.")
    if len(missed):
        found.append(
            f"Gaps narrower than {hairline:.2g} keep {len(missed):,} of the pairs from being "
            f"neighbours, such as ({listing(ids[missed[0]])})."
        )
    if found:
        warn(
            f"{' '.join(found)} To close gaps, give a distance in the map's units as snap= to "
            "sz.read_graph or sz.geometry.as_graph. If the map is right, snap=0 says so."
        )


def _ends(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts, owners = shapely.get_parts(lines, return_index=True)
    ends = np.concatenate([shapely.get_point(parts, 0), shapely.get_point(parts, -1)])
    return ends, np.tile(owners, 2)
