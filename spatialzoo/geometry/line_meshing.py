"""A mesh for positions along one or more lines, for a model that is written by hand."""

import numpy as np
from numpy.typing import ArrayLike

from spatialzoo.errors import InputError, require_positive
from spatialzoo.geometry.line_mesh import LineMesh
from spatialzoo.geometry.road_mesh import RoadMesh

LONGEST_GAP = 4.5  # in usual spacings; past it, the elements between two sites grow
MOST_NODES = 5_000_000


def default_margin(extent: float, spacing: float) -> float:
    return max(4 * extent, 40 * spacing)


def make_line_mesh(
    positions: ArrayLike,
    *,
    line: ArrayLike | None = None,
    step: float | None = None,
    margin: float | None = None,
) -> LineMesh:
    """Even nodes wherever there are positions, and ever longer elements in gaps and margins.

    This is the mesh of `RoadMatern`. `mesh.projector(positions, line)` interpolates from its nodes,
    which lie at `mesh.positions`.

    Parameters
    ----------
    positions : array
        Distances along the line, in any order. They may repeat.
    line : array of int, optional
        The number of each position's line, counted from 0, if there are several, such as roads.
    step : float, optional
        The distance between nodes. By default it is the usual spacing of the positions.
    margin : float, optional
        How far the mesh runs on past each line's ends. By default, four times the longest line.

    Returns
    -------
    LineMesh
        For `sz.priors.matern_precision`.
    """
    positions = np.asarray(positions)
    if positions.dtype.kind not in "iuf" or positions.ndim != 1 or not len(positions):
        raise InputError("`positions` must be a vector of numbers.")
    for k in np.flatnonzero(~np.isfinite(positions))[:1]:
        raise InputError(f"Position {k} is {positions[k]}. Mend it, or leave it out.")
    line = np.zeros(len(positions), int) if line is None else np.asarray(line)
    numbers = np.arange(len(np.unique(line)))
    if line.shape != positions.shape or not np.array_equal(np.unique(line), numbers):
        raise InputError(
            "`line` must number each position's line from 0, as pd.factorize(labels)[0] does."
        )
    sites = [np.unique(positions[line == number]).astype(float) for number in numbers]
    gaps = np.concatenate([np.diff(each) for each in sites])
    if not len(gaps):
        raise InputError("A mesh needs two different positions on some line.")
    spacing, extent = np.median(gaps), max(map(np.ptp, sites))
    step = spacing if step is None else step
    margin = default_margin(extent, spacing) if margin is None else margin
    require_positive(step=step, margin=margin)
    if np.minimum(gaps, LONGEST_GAP * spacing).sum() > MOST_NODES * step:
        raise InputError(f"step={step:g} needs over {MOST_NODES:,} nodes. Check its units.")
    origins = np.array([each[0] for each in sites])
    return RoadMesh(sites, origins, step, LONGEST_GAP * spacing, margin)
