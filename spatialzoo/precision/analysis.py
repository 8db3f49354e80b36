"""Symbolic analysis: an order of elimination, and the shape of the Cholesky factor.

The factor is a run of panels. A panel is some neighbouring columns that share their rows (a
supernode), held as one dense column-major block. A road's panels are a few numbers each; a map's
are large enough for BLAS.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spatialzoo.precision.native import compiled
from spatialzoo.precision.ordering import fill_reducing_order

# A plan is one vector of integers, so that compiled code takes it as data. It starts with these
# numbers, followed by the places in the plan where its sections begin.
N_NODES, N_PANELS, N_ENTRIES, FACTOR_SIZE, BAR_SIZE, TALLEST = range(6)
ORDER, FIRST_COLUMN, FIRST_ROW, FIRST_VALUE, FIRST_BAR, FIRST_LINK, FIRST_ENTRY = range(6, 13)
ROWS, PANEL_OF, LINKS, ENTRIES, DIAGONAL_SLOTS = range(13, 18)
# Each link and each entry is two numbers in one. The low one is a place within a panel.
SHIFT, LOW = 32, 2**32 - 1

WIDEST_PANEL = 192  # a wider one would not stay in the cache
NARROW_BAND_FLOPS = 200  # for each node; no dissection improves on such a band


@dataclass(frozen=True)
class Elimination:
    """An order of the nodes, with the elimination tree and the factor's column lengths."""

    order: np.ndarray
    parent: np.ndarray
    counts: np.ndarray

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())


def choose_elimination(size: int, rows: np.ndarray, columns: np.ndarray, hubs: int) -> Elimination:
    """The cheaper of a banded and a fill-reducing order. Dense nodes and the hubs go last."""
    apart = rows != columns
    lower = sparse.csr_array(
        (np.ones(apart.sum(), bool), (rows[apart], columns[apart])), (size,) * 2
    )
    graph = (lower + lower.T).tocsr()
    is_dense = np.diff(graph.indptr) > max(16, 5 * np.sqrt(size))
    is_dense[:hubs] = True
    dense, rest = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
    if len(dense):
        graph = graph[rest][:, rest]

    def eliminate(order: np.ndarray) -> Elimination:
        return _eliminate(np.concatenate([rest[order], dense]), rows, columns)

    if graph.nnz == 0:
        return eliminate(np.arange(len(rest)))
    band = reverse_cuthill_mckee(graph, symmetric_mode=True)
    band_flops = _envelope_flops(graph, band)
    if band_flops <= NARROW_BAND_FLOPS * len(rest):
        return eliminate(band)
    reduced = eliminate(fill_reducing_order(graph))
    if band_flops > 2 * reduced.flops:
        return reduced
    return min(reduced, eliminate(band), key=lambda candidate: candidate.flops)


def _inverse(order: np.ndarray) -> np.ndarray:
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order))
    return place


def _envelope_flops(graph: sparse.csr_array, order: np.ndarray) -> float:
    place = _inverse(order)
    linked = np.diff(graph.indptr) > 0
    earliest = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1][linked])
    return float(np.square(np.maximum(place[linked] - earliest, 0) + 1.0).sum())


def _reordered(order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    place = _inverse(order)
    rows, columns = place[rows], place[columns]
    return np.maximum(rows, columns), np.minimum(rows, columns)


def _by_row(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lower = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


def _eliminate(order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Elimination:
    size = len(order)
    parent, counts, place, seen = (np.full(size, fill) for fill in (-1, 1, 1, -1))
    _grow_tree(*_by_row(size, *_reordered(order, rows, columns)), parent, counts, place, seen)
    post = _inverse(place)
    return Elimination(order[post], np.where(parent < 0, -1, place[parent])[post], counts[post])


@compiled
def _grow_tree(
    starts: np.ndarray,
    columns: np.ndarray,
    parent: np.ndarray,
    counts: np.ndarray,
    place: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Fill in the elimination tree, the column lengths, and each node's place in a postorder."""
    size = len(parent)
    for row in range(size):
        seen[row] = row
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while seen[node] != row:
                seen[node] = row
                counts[node] += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
    for node in range(size):  # `place` holds the size of each subtree for now
        if parent[node] >= 0:
            place[parent[node]] += place[node]
    free = size  # places are given out from the end; `seen` holds the next one under each node
    for node in range(size - 1, -1, -1):
        subtree = place[node]
        if parent[node] < 0:
            place[node] = free - 1
            free -= subtree
        else:
            place[node] = seen[parent[node]] - 1
            seen[parent[node]] -= subtree
        seen[node] = place[node]


@compiled
def _merge_runs(ends: np.ndarray, parent: np.ndarray, counts: np.ndarray, keep: np.ndarray) -> None:
    """Join a run of columns to its parent's where storing some zeros makes for less work."""
    start = 0
    for run in range(len(ends) - 1):
        middle, end = ends[run], ends[run + 1]
        own, below = counts[middle - 1] - 1, counts[end - 1] - 1
        zeros = (middle - start) * (end - middle + below - own)
        # In rough nanoseconds: a zero is stored and multiplied; a panel's update is scattered.
        cost, saving = zeros * (4 + 0.15 * (end - start + below)), 13 + 0.25 * own * own
        if middle <= parent[middle - 1] < end and cost < saving:
            keep[run] = False
        else:
            start = middle


@compiled
def _list_rows(
    starts: np.ndarray, panels: np.ndarray, parent: np.ndarray, free: np.ndarray, rows: np.ndarray
) -> None:
    """Append each row to the panels that it reaches, given the panel of each of its entries."""
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            panel = panels[entry]
            while rows[free[panel] - 1] < row:
                rows[free[panel]] = row
                free[panel] += 1
                panel = parent[panel]


@compiled
def _share_room(
    sizes: np.ndarray, last_reader: np.ndarray, kinds: np.ndarray, first: np.ndarray
) -> int:
    """Give each panel a place, the last first, taking over one of its kind that is read no more.

    It returns the room that they need together.
    """
    count, room = len(sizes), 0
    # Linked lists: of the free places of each kind, and of those that each panel reads last.
    free, ending, following = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    for panel in range(count - 1, -1, -1):
        earlier = free[kinds[panel]]
        if earlier < 0:
            first[panel], room = room, room + sizes[panel]
        else:
            first[panel], free[kinds[panel]] = first[earlier], following[earlier]
        following[panel], ending[last_reader[panel]] = ending[last_reader[panel]], panel
        done = ending[panel]
        while done >= 0:
            after = following[done]
            following[done], free[kinds[done]] = free[kinds[done]], done
            done = after
    return room


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The runs `start, start + 1, ...` of the given lengths, end to end."""
    return np.repeat(starts - _offsets(lengths)[:-1], lengths) + np.arange(lengths.sum())


def _offsets(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _first_columns(elimination: Elimination) -> np.ndarray:
    parent, counts = elimination.parent, elimination.counts
    size = len(parent)
    continues = (parent[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
    ends = np.append(np.flatnonzero(~continues) + 1, size)
    keep = np.ones(len(ends), bool)
    _merge_runs(ends, parent, counts, keep)
    widths = np.diff(ends[keep], prepend=0)
    pieces = -(-widths // WIDEST_PANEL)
    piece = ranges(np.zeros_like(pieces), pieces)
    return _offsets((np.repeat(widths, pieces) + piece) // np.repeat(pieces, pieces))


def make_plan(elimination: Elimination, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Everything that the numeric kernels need to know of a pattern."""
    size = len(elimination.order)
    first_column = _first_columns(elimination)
    widths, last = np.diff(first_column), first_column[1:] - 1
    panels = np.arange(len(widths))
    panel_of = np.repeat(panels, widths)
    heights = widths + elimination.counts[last] - 1
    first_row, first_value = _offsets(heights), _offsets(heights * widths)

    rows, columns = _reordered(elimination.order, rows, columns)
    starts, by_row = _by_row(size, rows, columns)
    panel_rows = np.empty(first_row[-1], np.int64)
    panel_rows[ranges(first_row[:-1], widths)] = np.arange(size)
    parent = panel_of[elimination.parent[last]]
    _list_rows(starts, panel_of[by_row], parent, first_row[:-1] + widths, panel_rows)
    owner = np.repeat(panels, heights)
    keys = owner * size + panel_rows

    def place_in(panel: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, panel * size + row) - first_row[panel]

    def slots(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        panel = panel_of[column]
        return (column - first_column[panel]) * heights[panel] + place_in(panel, row)

    # Each panel lists the matrix's entries that it holds, with those on the diagonal first.
    entries = np.argsort(2 * panel_of[columns] + (rows != columns), kind="stable")
    entries = entries << SHIFT | slots(rows, columns)[entries]
    first_entry = _offsets(np.bincount(panel_of[columns]))
    diagonal = first_value[panel_of] + slots(np.arange(size), np.arange(size))

    # A panel updates each later panel that owns some of its rows. For every such target, the
    # links say where in the target those rows, and all the rows after them, are to be found,
    # and how many rows from each one on lie next to each other there.
    target = panel_of[panel_rows]
    heads = np.flatnonzero((target != owner) & (target != np.roll(target, 1)))
    lengths = first_row[owner[heads] + 1] - heads
    links = place_in(np.repeat(target[heads], lengths), panel_rows[ranges(heads, lengths)])
    is_last = np.diff(links, append=-1) != 1
    is_last[lengths.cumsum() - 1] = True
    runs = np.diff(np.flatnonzero(is_last), prepend=-1)
    links |= (np.repeat(runs, runs) - ranges(np.zeros_like(runs), runs)) << SHIFT
    first_link = _offsets(np.bincount(owner[heads], lengths, len(panels)).astype(np.int64))

    # A backward pass needs a panel's gradient only until the first panel that updated it.
    last_reader, first_bar = panels.copy(), np.empty_like(panels)
    np.minimum.at(last_reader, target[heads], owner[heads])
    step = 2 ** np.log2(heights * widths / 4).clip(0).astype(np.int64)
    rooms = -(-heights * widths // step) * step  # rounded up, so that many are alike
    bar_size = _share_room(rooms, last_reader, np.unique(rooms, return_inverse=True)[1], first_bar)

    numbers = [size, len(panels), len(rows), first_value[-1], bar_size, heights.max()]
    sections = [elimination.order, first_column, first_row, first_value, first_bar, first_link]
    sections += [first_entry, panel_rows, panel_of, links, entries, diagonal]
    begins = DIAGONAL_SLOTS + 1 + _offsets(np.array([len(section) for section in sections]))[:-1]
    return np.concatenate([numbers, begins, *sections], dtype=np.int64)
