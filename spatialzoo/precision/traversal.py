"""How the kernels find a panel in the plan, and move values into it and between it and others."""

from collections.abc import Callable

from spatialzoo.precision import panels
from spatialzoo.precision.analysis import (
    ENTRIES,
    FIRST_BAR,
    FIRST_COLUMN,
    FIRST_ENTRY,
    FIRST_LINK,
    FIRST_ROW,
    FIRST_VALUE,
    LINKS,
    LOW,
    N_ENTRIES,
    N_PANELS,
    PANEL_OF,
    ROWS,
    SHIFT,
)
from spatialzoo.precision.lanes import HAS_MASKS, LANES, load, prefetch, store
from spatialzoo.precision.native import (
    Pointer,
    at,
    inlined,
    subroutine,
)

LONG_RUN = 6 if HAS_MASKS else 32  # rows that lie together, and are worth moving in lanes
AHEAD = 2048  # values that are fetched before a pass needs them
CACHED = 100_000  # so few values stay in the cache, and need no fetching


@inlined
def panel_shape(plan: Pointer, panel: int) -> tuple[int, int, int]:
    """Where the panel's values begin, its width and its height."""
    columns, rows = at(plan, plan[FIRST_COLUMN] + panel), at(plan, plan[FIRST_ROW] + panel)
    return plan[plan[FIRST_VALUE] + panel], columns[1] - columns[0], rows[1] - rows[0]


@inlined
def panel_rows(plan: Pointer, panel: int) -> Pointer:
    return at(plan, plan[ROWS] + plan[plan[FIRST_ROW] + panel])


@inlined
def fetch_earlier(block: Pointer, size: int) -> None:
    """A processor cannot foresee a pass that runs backwards over panels, and forwards in each."""
    for k in range(0, min(size, AHEAD), LANES):
        prefetch(at(block, min(size, AHEAD) - AHEAD - k))


@inlined
def _entries(plan: Pointer, panel: int) -> tuple[Pointer, int]:
    """The matrix's entries that lie in this panel, and their number."""
    first = at(plan, plan[FIRST_ENTRY] + panel)
    return at(plan, plan[ENTRIES] + first[0]), first[1] - first[0]


@inlined
def fetch_entries(plan: Pointer, panel: int, values: Pointer) -> None:
    """A panel's entries lie in too many places among the values for a processor to foresee."""
    if 0 <= panel < plan[N_PANELS]:
        entries, count = _entries(plan, panel)
        for k in range(0, count if plan[N_ENTRIES] > CACHED else 0, 4):
            prefetch(at(values, entries[k] >> SHIFT))


@inlined
def clear(block: Pointer, size: int) -> None:
    for k in range(size):
        block[k] = 0


@inlined
def add_entries(plan: Pointer, panel: int, values: Pointer, block: Pointer) -> None:
    entries, count = _entries(plan, panel)
    for k in range(count):
        block[entries[k] & LOW] += values[entries[k] >> SHIFT]


@inlined
def take_entries(plan: Pointer, panel: int, bar: Pointer, result: Pointer) -> None:
    """A stored value off the diagonal stands for two entries, so its gradient is twice S."""
    entries, count = _entries(plan, panel)
    for k in range(count):
        result[entries[k] >> SHIFT] = 2 * bar[entries[k] & LOW]
    _, width, _ = panel_shape(plan, panel)
    for k in range(width):  # those on the diagonal are listed first
        result[entries[k] >> SHIFT] *= 0.5


@inlined
def _move_by_loops(
    column: Pointer, dense: Pointer, links: Pointer, first: int, stop: int, gather: bool
) -> None:
    if gather:
        for i in range(first, stop):
            dense[i] = column[links[i] & LOW]
    else:
        for i in range(first, stop):
            column[links[i] & LOW] -= dense[i]


@inlined
def _move_by_runs(
    column: Pointer, dense: Pointer, links: Pointer, first: int, stop: int, gather: bool
) -> None:
    while first < stop:
        there, here, count = at(column, links[first] & LOW), at(dense, first), links[first] >> SHIFT
        for i in range(0, count, LANES):
            n = count - i
            if gather:
                store(at(here, i), n, load(at(there, i), n))
            else:
                store(at(there, i), n, load(at(there, i), n) - load(at(here, i), n))
        first += count


@inlined
def _has_long_runs(links: Pointer, first: int, stop: int) -> bool:
    spare = (stop - first) // LONG_RUN
    while spare and first < stop:
        first, spare = first + (links[first] >> SHIFT), spare - 1
    return first == stop


def _exchanger(move_runs: Callable) -> Callable:
    @subroutine
    def either_way(
        plan: Pointer, panel: int, values: Pointer, front: Pointer, gather: bool, soon: Pointer
    ) -> None:
        """Subtract the lower triangle `front` from A₂₂, or else gather S₂₂ into it.

        Meanwhile it fetches about a panel's worth of memory from `soon` on.
        """
        _, width, height = panel_shape(plan, panel)
        below = height - width
        rows = at(panel_rows(plan, panel), width)
        links = at(plan, plan[LINKS] + plan[plan[FIRST_LINK] + panel] - below)
        starts = at(plan, plan[FIRST_BAR] if gather else plan[FIRST_VALUE])
        target, start, stride, by_runs = -1, 0, 0, False
        for j in range(below):
            for _ in range(min(width // 5, 4)):
                prefetch(soon)
                soon = at(soon, LANES)
            owner = plan[plan[PANEL_OF] + rows[j]]
            if owner != target:
                target = owner
                start, stride = starts[target], panel_shape(plan, target)[2]
                links = at(links, below - j)
                by_runs = _has_long_runs(links, j, below)
            column, dense = at(values, start + (links[j] & LOW) * stride), at(front, j * below)
            if by_runs:
                move_runs(column, dense, links, j, below, gather)
            else:
                _move_by_loops(column, dense, links, j, below, gather)

    return either_way


exchange, exchange_complex = _exchanger(_move_by_runs), _exchanger(_move_by_loops)


@inlined
def substitute(plan: Pointer, panel: int, factor: Pointer, x: Pointer, near: Pointer) -> None:
    """One panel's step towards L⁻¹x. `near` is room for the panel's rows of x."""
    start, width, height = panel_shape(plan, panel)
    rows = panel_rows(plan, panel)
    for i in range(height):
        near[i] = x[rows[i]]
    panels.forward(at(factor, start), width, height, near)
    for i in range(height):
        x[rows[i]] = near[i]
