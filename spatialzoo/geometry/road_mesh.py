"""A mesh for roads: even steps wherever there are segments, and ever longer ones elsewhere.

The even nodes of a road lie at its origin plus whole steps, so a mesh made for more positions
shares them all. Gaps and margins cost only the logarithm of their length.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from spatialzoo.geometry.line_mesh import LineMesh

PADDING = 3  # even steps beyond the last position, before the elements start to grow
GROWTH = 1.35  # from one element to the next
SHORTEST_GAP = 12  # in steps; anything shorter is filled evenly


def in_steps(distance: np.ndarray | float, step: float) -> np.ndarray:
    """Rounded a little, so that a change of units moves nothing to the other side of a node."""
    return np.round(distance / step, 6)


def road_nodes(sites: np.ndarray, gap: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes for one road's increasing sites, and which are even. All lengths are in steps.

    Sites further apart than `gap` have a gap between them.
    """
    breaks = np.flatnonzero(np.diff(sites) > max(gap, SHORTEST_GAP))
    firsts = np.floor(sites[np.r_[0, breaks + 1]]) - PADDING
    lasts = np.ceil(sites[np.r_[breaks, -1]]) + PADDING
    runs = [np.arange(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]
    outward = _growing(margin - PADDING)
    graded = [firsts[0] - outward, lasts[-1] + outward]
    for before, after in pairwise(runs):
        half = (after[0] - before[-1]) / 2
        inward = _growing(half)
        inward *= half / inward[-1]
        graded += [before[-1] + inward, after[0] - inward[:-1]]
    nodes = np.concatenate([*runs, *graded])
    order = np.argsort(nodes)
    return nodes[order], order < sum(map(len, runs))


def _growing(reach: float) -> np.ndarray:
    """The ends of the fewest growing elements, and at least one, that reach so far."""
    count = np.ceil(np.log1p(max(reach, 1) * (1 - 1 / GROWTH)) / np.log(GROWTH))
    return (GROWTH ** np.arange(1, count + 1)).cumsum()


class RoadMesh(LineMesh):
    """One line for each road, given its origin and its increasing positions."""

    def __init__(
        self,
        sites: Sequence[np.ndarray],
        origins: np.ndarray,
        step: float,
        gap: float,
        margin: float,
    ) -> None:
        self.sites, self.origins = sites, origins
        self.step, self.gap, self.margin = step, gap, margin
        roads = [
            road_nodes(in_steps(along - origin, step), *in_steps(np.array([gap, margin]), step))
            for along, origin in zip(sites, origins, strict=True)
        ]
        steps, even = zip(*roads, strict=True)
        super().__init__([at + step * k for at, k in zip(origins, steps, strict=True)])
        self.even = np.concatenate(even)

    def resolves(self, positions: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Whether each position lies among the even nodes."""
        inside = self.contains(positions, line)
        weights = self.projector(positions[inside], line[inside])
        inside[inside] = weights @ ~self.even < 1e-6
        return inside

    def places_of(self, other: "RoadMesh") -> np.ndarray:
        """The node here of each even node of a mesh with the same origins and fewer sites."""
        wanted = other.line + 1j * (other.positions - other.step / 1000)
        return np.searchsorted(self.line + 1j * self.positions, wanted[other.even])
