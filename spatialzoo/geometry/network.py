"""Sites on a road network, and the distances between them."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import batched, islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.geometry.graph import Graph
from spatialzoo.geometry.labels import node_labels, positions
from spatialzoo.geometry.maps import with_shapes
from spatialzoo.geometry.resistance import resistance_coordinates
from spatialzoo.geometry.types import Labels

_METRICS = ("path", "resistance")
# Work goes in batches, since each source or pair needs a vector as long as the network.
SOURCES_IN_A_BATCH, PAIRS_IN_A_BATCH = 128, 4096


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RoadNetwork:
    """Labelled sites at the nodes of a network of links. Nodes are numbered from 0.

    The five arrays are all that there is to save: `RoadNetwork(**dataclasses.asdict(network))`
    is the same network. Distances come in two metrics:

    - `"path"` is the length of the shortest route.
    - `"resistance"` is the effective resistance, with each link's length as its resistance
      (Anderes, Møller and Rasmussen 2020). It equals the path distance where there is one route,
      and is shorter where there are more. An exponential covariogram of it is positive definite
      on every network, which is not so for the path distance once there are loops.

    Sites in separate pieces are infinitely far apart in both.

    Parameters
    ----------
    labels : numpy.ndarray
        The label of each site.
    nodes : numpy.ndarray
        The node at which each site lies.
    links : numpy.ndarray
        The two nodes of each link. Several links may join the same two.
    lengths : numpy.ndarray
        The length of each link.
    neighbours : numpy.ndarray
        Each pair of sites that adjoin, as indices into `labels`.

    Attributes
    ----------
    shapes : geopandas.GeoDataFrame or None
        If the network was made from a map, its lines and its columns of text, indexed by label.

    References
    ----------
    .. [1] Anderes, E., Møller, J. and Rasmussen, J. G. (2020). Isotropic covariance functions on
       graphs and their edges. Annals of Statistics 48, 2478-2503.
    """

    labels: np.ndarray
    nodes: np.ndarray
    links: np.ndarray
    lengths: np.ndarray
    neighbours: np.ndarray
    shapes = None  # not an argument, so that those stay plain arrays

    def __post_init__(self) -> None:
        arrays = {
            "labels": node_labels(self.labels).to_numpy(copy=True),
            "nodes": _numbers("nodes", self.nodes, ()),
            "links": _numbers("links", self.links, (2,)),
            "lengths": np.array(self.lengths, dtype=float),
            "neighbours": _numbers("neighbours", self.neighbours, (2,)),
        }
        for name, array in arrays.items():
            array.flags.writeable = False  # what is derived from them is cached
            object.__setattr__(self, name, array)

        if len(self.nodes) != len(self.labels):
            raise InputError(f"Give one node for each of the {len(self.labels)} labels.")
        if self.lengths.shape != (len(self.links),):
            raise InputError(f"Give one length for each of the {len(self.links)} links.")
        usable = np.isfinite(self.lengths) & (self.lengths > 0)
        if len(bad := np.flatnonzero(~usable | (self.links[:, 0] == self.links[:, 1]))):
            raise InputError(
                f"Links {listing(bad)} must each join two different nodes and have a positive, "
                "finite length. Make one node of two that are at the same place."
            )
        if (self.neighbours >= len(self.labels)).any():
            raise InputError(f"`neighbours` must hold positions below {len(self.labels)}.")

    def __repr__(self) -> str:
        loops = "with" if self.has_loops else "without"
        return f"<RoadNetwork of {len(self.labels):,} sites, {loops} loops>"

    @cached_property
    def graph(self) -> Graph:
        """The sites and their neighbours, for a CAR field."""
        graph = Graph.from_edges(self.labels[self.neighbours], labels=self.labels)
        return with_shapes(graph, self.shapes)

    @property
    def has_loops(self) -> bool:
        """Whether any two places are joined by more than one route."""
        return bool(len(self.links) > self._size - len(np.unique(self._pieces)))

    @property
    def has_branches(self) -> bool:
        """Whether three or more links meet anywhere."""
        return bool(np.bincount(self.links.ravel()).max(initial=0) > 2)

    def sweep(self, sites: Labels) -> tuple[np.ndarray, np.ndarray]:
        """Order sites along the network, piece by piece.

        Parameters
        ----------
        sites : sequence
            Their labels.

        Returns
        -------
        piece : numpy.ndarray
            The number of each site's piece.
        distance : numpy.ndarray
            Its path distance from one end of that piece. The end is the site furthest from the
            first one listed in the piece.
        """
        nodes = self._nodes_of(sites)
        piece, along = pd.factorize(self._pieces[nodes])[0], np.zeros(len(nodes))
        for _ in range(2):
            ends = nodes[pd.Series(along).groupby(piece).idxmax().to_numpy()]
            along = csgraph.dijkstra(self._shortest_links, indices=ends, min_only=True)[nodes]
        return piece, along

    def distances(
        self, sites_a: Labels | None = None, sites_b: Labels | None = None, *, metric: str = "path"
    ) -> np.ndarray:
        """The distances between two lists of sites.

        Parameters
        ----------
        sites_a : sequence, optional
            The labels of the first. By default, all the sites.
        sites_b : sequence, optional
            The labels of the second. By default, `sites_a`.
        metric : {"path", "resistance"}, default "path"
            How distance is measured.

        Returns
        -------
        numpy.ndarray
            A row for each of `sites_a`, and a column for each of `sites_b`.
        """
        require_choice("metric", metric, _METRICS)
        a = self.nodes if sites_a is None else self._nodes_of(sites_a)
        b = a if sites_b is None else self._nodes_of(sites_b)
        result = np.empty((len(a), len(b)))
        for batch in batched(range(len(a)), SOURCES_IN_A_BATCH):
            rows = list(batch)
            if metric == "path" or not self.has_loops:
                result[rows] = csgraph.dijkstra(self._shortest_links, indices=a[rows])[:, b]
            else:
                result[rows] = self._resistances(a[rows], b)
        return result

    def nearest_earlier(
        self, order: Labels, m: int, *, metric: str = "path"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The conditioning sets of a Vecchia approximation.

        Parameters
        ----------
        order : sequence
            The labels of n sites, in the order of conditioning.
        m : int
            The size of each set.
        metric : {"path", "resistance"}, default "path"
            The metric of the distances that are returned.

        Returns
        -------
        earlier : numpy.ndarray of shape (n, m)
            Row i holds the indices into `order` of the m sites before site i that have the shortest
            paths to it, nearest first. Where fewer can be reached, the rest are -1.
        distances : numpy.ndarray of shape (n, m + 1, m + 1)
            Among those sites and, last, site i itself. An index of -1 is infinitely far from all
            others, so that it carries no weight.
        """
        require_choice("metric", metric, _METRICS)
        if not isinstance(m, int | np.integer) or m < 1:
            raise InputError(f"m={m!r} must be a whole number of neighbours, 1 or more.")
        nodes = self._nodes_of(order)
        if len(repeated := pd.Index(order)[pd.Index(order).duplicated()]):
            raise InputError(f"Sites {listing(repeated)} appear twice in the order. Keep one.")

        n = len(nodes)
        earlier = np.full((n, m), -1)
        sites_at: dict[int, list[int]] = {}
        seen = np.zeros(self._size, dtype=int)
        for site, node in enumerate(nodes.tolist()):
            # Asking for no more than the piece holds lets the search stop early.
            count = min(m, seen[self._pieces[node]])
            found = (other for at, _ in self._spread(node) for other in sites_at.get(at, ()))
            earlier[site, :count] = list(islice(found, count))
            sites_at.setdefault(node, []).append(site)
            seen[self._pieces[node]] += 1

        sets = np.column_stack([earlier, np.arange(n)])
        i, j = np.triu_indices(m + 1, k=1)
        later, sooner = np.maximum(sets[:, i], sets[:, j]), np.minimum(sets[:, i], sets[:, j])
        real = sooner >= 0
        pairs, repeats = np.unique(later[real] * n + sooner[real], return_inverse=True)
        by_path = metric == "path" or not self.has_loops
        measure = self._paired_paths if by_path else self._paired_resistances
        upper = np.full(real.shape, np.inf)
        upper[real] = measure(nodes[pairs // n], nodes[pairs % n])[repeats]
        distances = np.zeros((n, m + 1, m + 1))
        distances[:, i, j] = distances[:, j, i] = upper
        return earlier, distances

    def _nodes_of(self, sites: Any) -> np.ndarray:
        if not pd.api.types.is_list_like(sites):
            raise InputError(f"Expected a list of sites. For one site, write [{sites!r}].")
        return self.nodes[positions(pd.Index(self.labels), sites, "The list of sites")]

    def _spread(self, source: int) -> Iterator[tuple[int, float]]:
        """Nodes and their distances, nearest first. SciPy's Dijkstra cannot be stopped early."""
        adjacent, done, frontier = self._adjacent, set(), [(0.0, source)]
        while frontier:
            distance, node = heapq.heappop(frontier)
            if node not in done:
                done.add(node)
                yield node, distance
                for neighbour, length in adjacent[node]:
                    if neighbour not in done:
                        heapq.heappush(frontier, (distance + length, neighbour))

    def _paired_paths(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The path distance from a[k] to b[k]. One search serves a run of equal a."""
        result, source = np.empty(len(a)), -1
        reached: dict[int, float] = {}
        for k, (start, end) in enumerate(zip(a.tolist(), b.tolist(), strict=True)):
            if start != source:
                source, search, reached = start, self._spread(start), {}
            while end not in reached:
                node, distance = next(search)
                reached[node] = distance
            result[k] = reached[end]
        return result

    def _paired_resistances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The resistance distance from a[k] to b[k], which lie in one piece."""
        result = np.empty(len(a))
        for first in range(0, len(a), PAIRS_IN_A_BATCH):
            batch = slice(first, first + PAIRS_IN_A_BATCH)
            difference = self._coordinates(a[batch]) - self._coordinates(b[batch])
            result[batch] = difference.power(2).sum(axis=1)
        return result

    def _resistances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        x, y = self._coordinates(a), self._coordinates(b)
        squares = x.power(2).sum(axis=1)[:, None] + y.power(2).sum(axis=1)
        result = np.maximum(squares - 2 * (y @ x.T).toarray().T, 0)
        result[a[:, None] == b] = 0
        result[self._pieces[a][:, None] != self._pieces[b]] = np.inf
        return result

    def _coordinates(self, nodes: np.ndarray) -> sparse.csr_array:
        occupied, coordinates = self._embedding
        return coordinates[np.searchsorted(occupied, nodes)]

    @cached_property
    def _embedding(self) -> tuple[np.ndarray, sparse.csr_array]:
        occupied = np.unique(self.nodes)
        conductance = self._symmetric(self.links, 1 / self.lengths)
        return occupied, resistance_coordinates(conductance, occupied)

    @cached_property
    def _shortest_links(self) -> sparse.csr_array:
        by_length = np.argsort(self.lengths)
        ends = np.sort(self.links[by_length], axis=1)
        links, shortest = np.unique(ends, axis=0, return_index=True)
        return self._symmetric(links, self.lengths[by_length][shortest])

    @cached_property
    def _adjacent(self) -> list[list[tuple[int, float]]]:
        links = self._shortest_links.tolil()
        return [list(zip(*row, strict=True)) for row in zip(links.rows, links.data, strict=True)]

    @cached_property
    def _pieces(self) -> np.ndarray:
        return csgraph.connected_components(self._shortest_links, directed=False)[1]

    @cached_property
    def _size(self) -> int:
        return int(max(self.nodes.max(), self.links.max(initial=0))) + 1

    def _symmetric(self, links: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        one_way = sparse.csr_array((values, tuple(links.T)), shape=(self._size, self._size))
        return one_way + one_way.T


def _numbers(name: str, values: Any, row_shape: tuple[int, ...]) -> np.ndarray:
    """A copy of an array of node or site numbers."""
    array = np.asarray(values)
    if not array.size:
        return np.empty((0, *row_shape), dtype=np.int64)
    shaped = array.ndim > 0 and array.shape[1:] == row_shape
    if not shaped or array.dtype.kind not in "iu" or array.min() < 0:
        what = "pairs of integers" if row_shape else "integers"
        raise InputError(f"`{name}` must be a list of {what}, counted from 0.")
    return array.astype(np.int64)
