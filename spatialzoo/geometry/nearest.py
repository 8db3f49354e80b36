"""An order for points in a plane, and each one's nearest neighbours among those before it."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree


def maximin_order(xy: np.ndarray) -> np.ndarray:
    """Distinct points from the middle on, each as far as can be from those before (Guinness 2018).

    Ties go by the coordinates, so the sequence of points does not depend on how they are listed.
    """
    by_place = np.lexsort(xy.T)
    points, tree = (xy[:, 0] + 1j * xy[:, 1])[by_place], KDTree(xy[by_place])
    order = np.full(len(xy), np.abs(points - points.mean()).argmin())
    gaps = np.abs(points - points[order[0]])
    for step in range(1, len(xy)):
        order[step] = furthest = gaps.argmax()
        near = np.array(tree.query_ball_point(tree.data[furthest], gaps[furthest]))
        gaps[near] = np.minimum(gaps[near], np.abs(points[near] - points[furthest]))
    return by_place[order]


def nearest_earlier(xy: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """As `RoadNetwork.nearest_earlier`, for points in the order given and straight lines."""
    earlier = np.full((len(xy), m), -1)
    waiting, asked = np.arange(1, len(xy)), 3 * m
    while len(waiting):
        candidates = xy[: waiting[-1] + 1]
        found = KDTree(candidates).query(xy[waiting], min(asked, len(candidates)))[1]
        usable = found < waiting[:, None]
        rank = usable.cumsum(axis=1)
        row, column = np.nonzero(usable & (rank <= m))
        earlier[waiting[row], rank[row, column] - 1] = found[row, column]
        waiting, asked = waiting[rank[:, -1] < np.minimum(waiting, m)], 2 * asked

    members = np.column_stack([earlier, np.arange(len(xy))])
    points = (xy[:, 0] + 1j * xy[:, 1])[members]
    distances = np.abs(points[:, :, None] - points[:, None, :])
    absent = members < 0
    distances[(absent[:, :, None] | absent[:, None, :]) & ~np.eye(m + 1, dtype=bool)] = np.inf
    return earlier, distances


def nearest_neighbours(points: np.ndarray) -> tuple[sparse.csr_array, np.ndarray] | None:
    """Links from each distinct point to the two nearest on a line, or the four nearest in a plane.

    With them comes the number of each of the points among the distinct ones.
    """
    distinct, number = np.unique(points.reshape(len(points), -1), axis=0, return_inverse=True)
    size, count = len(distinct), 2 * distinct.shape[1]
    if size <= count + 1:
        return None
    near = KDTree(distinct).query(distinct, count + 1)[1][:, 1:].ravel()
    links = sparse.csr_array(
        (np.ones(near.size), (np.arange(size).repeat(count), near)), (size,) * 2
    )
    return links.maximum(links.T), number
