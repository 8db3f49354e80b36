"""A tunnel's damage records, gathered into cells as in Julkunen (2021, chapter 2)."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from spatialzoo.columns import as_table, label_column, name_key, numeric_column, refuse_rows
from spatialzoo.data_adapters.centre_lines import unrolled
from spatialzoo.data_adapters.stretches import whole_numbers
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.geometry.graph import Graph

type Faces = int | Mapping[str, Sequence[int]]

# Walls of 5.6 m and a vault of 7 m: the middle of the ranges in the thesis.
PROFILE_WIDTHS = (2.8, 2.8, 1.75, 1.75, 1.75, 1.75, 2.8, 2.8)

_PROFILE = ("lower wall", "upper wall", "haunch", "vault")
_PROFILE_NAMES = [f"left {part}" for part in _PROFILE] + [f"right {p}" for p in _PROFILE[::-1]]
_FACES: dict[int, Mapping[str, Sequence[int]]] = {
    3: {"left": (1, 2), "vault": (3, 4, 5, 6), "right": (7, 8)},
    8: {name: (position,) for position, name in enumerate(_PROFILE_NAMES, start=1)},
}
# From a cell to its later neighbours, in rings and faces.
_ROOK = [(0, 1), (1, 0)]
_STEPS = {"rook": _ROOK, "queen": [*_ROOK, (1, 1), (1, -1)], "joined_walls": _ROOK}
_ROUNDING = 1e-9  # of a ring's length


def tunnel_cells(
    records: pd.DataFrame,
    *,
    extent: tuple[float, float],
    fully_inspected: Collection[int],
    ring_length: float = 5,
    faces: Faces = 3,
    widths: Sequence[float] = PROFILE_WIDTHS,
    types: Sequence[str] | None = None,
    per_surface: bool = True,
    start: str = "start",
    end: str = "end",
    profile: str = "profile",
    damage_class: str = "damage_class",
    damage_type: str = "damage_type",
    status: str = "status",
    year: str = "year",
    centre_line: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """A row for each cell and year, with the active and the repaired damage of each type.

    Damage is the sum of the classes of the records that reach into a cell, over the cell's surface.

    Parameters
    ----------
    records : pandas.DataFrame
        A row for each defect in each year that it was recorded.
    extent : (float, float)
        The chainages at which the tunnel starts and ends. The last ring may be short.
    fully_inspected : collection of int
        The years in which a cell with no active record of a type has zero damage. In all others its
        damage is missing.
    ring_length : float, default 5
        The length of a cell along the tunnel.
    faces : {3, 8} or dict of str to sequence of int, default 3
        3 (left, vault, right), 8 (each profile position), or a mapping from names to profile
        positions, in order round the profile.
    widths : sequence of float, optional
        The width of each profile position, from the foot of the left wall.
    types : sequence of str, optional
        The types of damage. By default those in the records, sorted.
    per_surface : bool, default True
        If false, the sums are not divided, and so are counts.
    start, end, profile, damage_class, damage_type, status, year : str, optional
        Columns of `records`. Classes run from 1 to 4, and a status is "active" or "repaired".
    centre_line : geopandas.GeoDataFrame, optional
        One line, from the start of `extent` to its end. The result is then a GeoDataFrame, whose
        shapes are the lining laid flat along that line, with `widths` in metres.

    Returns
    -------
    pandas.DataFrame
        Each type has a column under its own name, and one under `repair_` and its name. The others
        are `cell`, `ring` (both from 1), `chainage` (the ring's middle), `face`, `surface` and
        `year`.
    """
    records = as_table(records, "The records", allow_empty=True)
    cells = tunnel_layout(extent, ring_length, faces, widths)
    n_rings, n_faces = cells["ring"].max(), len(cells["face"].cat.categories)
    face_at = np.repeat(np.arange(n_faces), [len(run) for run in _faces(faces, widths).values()])

    starts, ends = numeric_column(records, start), numeric_column(records, end)
    refuse_rows(records, ends < starts, "The end comes before the start", "Swap or mend them.")
    outside = (starts < extent[0]) | (ends > extent[1])
    refuse_rows(records, outside, "The damage is outside the tunnel", "Mend it or widen `extent`.")
    face = face_at[_choice(records, profile, range(1, len(widths) + 1))]
    classes = _choice(records, damage_class, range(1, 5)) + 1
    states = label_column(records, status).astype(object).map(name_key).to_frame()
    repaired = _choice(states, status, ["active", "repaired"])
    names = _type_names(label_column(records, damage_type), types, [*cells.columns, "year"])
    kind = _choice(records, damage_type, names)

    record_years = whole_numbers(records, year)
    if not pd.api.types.is_list_like(fully_inspected) or not all(
        isinstance(one, int | np.integer) for one in fully_inspected
    ):
        raise InputError(f"fully_inspected={fully_inspected!r} must be a list of whole years.")
    known_years = [*record_years, *fully_inspected]
    if not known_years or not names:
        raise InputError("There are no records. Give `types` and the `fully_inspected` years.")
    years = np.arange(min(known_years), max(known_years) + 1)

    # A record that only touches the edge of a ring does not reach into it.
    first = np.floor((starts - extent[0]) / ring_length + _ROUNDING).clip(max=n_rings - 1)
    stop = np.ceil((ends - extent[0]) / ring_length - _ROUNDING).clip(min=first + 1)
    steps = np.zeros((2, len(names), len(years), n_rings + 1, n_faces), dtype=int)
    which = (repaired, kind, record_years - years[0])
    np.add.at(steps, (*which, first.astype(int), face), classes)
    np.add.at(steps, (*which, stop.astype(int), face), -classes)
    sums = steps.cumsum(axis=3)[:, :, :, :-1].reshape(2, len(names), -1)

    table = pd.concat([cells.assign(year=one) for one in years], ignore_index=True)
    active, repairs = sums / (table["surface"].to_numpy() if per_surface else 1)
    active[(active == 0) & ~table["year"].isin(fully_inspected).to_numpy()] = np.nan
    columns = [str(name) for name in names] + [f"repair_{name}" for name in names]
    table = table.join(pd.DataFrame(np.vstack([active, repairs]).T, columns=columns))
    if centre_line is None:
        return table
    rings, across = _ring_edges(extent, ring_length), np.bincount(face_at, widths).tolist()
    return unrolled(table, centre_line, rings, across)


def tunnel_graph(
    cells: pd.DataFrame,
    *,
    neighbourhood: str = "joined_walls",
    cell: str = "cell",
    ring: str = "ring",
    face: str = "face",
) -> Graph:
    """The neighbours of each cell of a tunnel.

    Parameters
    ----------
    cells : pandas.DataFrame
        A table such as `tunnel_cells` gives.
    neighbourhood : {"joined_walls", "rook", "queen"}, default "joined_walls"
        "rook" joins cells that share a side, and "queen" also those that share a corner.
        "joined_walls", which the thesis prefers, is rook with the first and last face of each ring
        joined across the floor.
    cell, ring, face : str, optional
        Columns of `cells`. Faces go round the profile in the order of an ordered categorical, or
        else in the order of their cells' labels.

    Returns
    -------
    Graph
        A node for each cell.
    """
    cells = as_table(cells, "The cells")
    require_choice("neighbourhood", neighbourhood, _STEPS)
    places = pd.DataFrame(
        {
            "cell": label_column(cells, cell).array,
            "ring": whole_numbers(cells, ring),
            "face": label_column(cells, face).array,
        },
        index=cells.index,
    ).drop_duplicates()
    clash = places.duplicated("cell", keep=False) | places.duplicated(["ring", "face"], keep=False)
    remedy = "Give each face of each ring one label of its own."
    refuse_rows(places, clash, "Cells and their places do not pair off", remedy)
    places = places.sort_values("cell")

    order = face_order(places)
    rings, around = places["ring"].to_numpy(), order.get_indexer(pd.Index(places["face"]))
    steps = _STEPS[neighbourhood]
    if neighbourhood == "joined_walls" and len(order) > 2:
        steps = [*steps, (0, len(order) - 1)]
    grid, labels = pd.MultiIndex.from_arrays([rings, around]), places["cell"].to_numpy()
    edges = []
    for onward, across in steps:
        other = grid.get_indexer(pd.MultiIndex.from_arrays([rings + onward, around + across]))
        edges.append(pd.DataFrame({"from": labels, "to": labels[other]})[other >= 0])
    return Graph.from_edges(pd.concat(edges, ignore_index=True), labels=labels)


def tunnel_layout(
    extent: tuple[float, float], ring_length: float, faces: Faces, widths: Sequence[float]
) -> pd.DataFrame:
    """A row for each cell, ring by ring."""
    if np.shape(extent) != (2,) or not -np.inf < extent[0] < extent[1] < np.inf:
        raise InputError(f"extent={extent!r} must be a start and a later end, as in (0, 4986).")
    if not 0 < ring_length < np.inf:
        raise InputError(f"ring_length={ring_length!r} must be a positive length.")
    if not all(0 < width < np.inf for width in widths):
        raise InputError(f"widths={widths!r} must all be positive lengths.")
    runs = _faces(faces, widths)
    face_widths = [sum(widths[position - 1] for position in run) for run in runs.values()]
    edges = _ring_edges(extent, ring_length)
    ring, face = np.divmod(np.arange((len(edges) - 1) * len(runs)), len(runs))
    return pd.DataFrame(
        {
            "cell": np.arange(len(ring)) + 1,
            "ring": ring + 1,
            "chainage": (edges[ring] + edges[ring + 1]) / 2,
            "face": pd.Categorical.from_codes(face, pd.Index(list(runs)), ordered=True),
            "surface": np.outer(np.diff(edges), face_widths).ravel(),
        }
    )


def _ring_edges(extent: tuple[float, float], ring_length: float) -> np.ndarray:
    n_rings = max(1, int(np.ceil((extent[1] - extent[0]) / ring_length - _ROUNDING)))
    return np.append(extent[0] + ring_length * np.arange(n_rings), extent[1])


def _faces(faces: Faces, widths: Sequence[float]) -> Mapping[str, Sequence[int]]:
    if not isinstance(faces, Mapping):
        require_choice("faces", faces, _FACES)
        faces = _FACES[faces]
    positions = [position for run in faces.values() for position in run]
    if positions != list(range(1, len(widths) + 1)) or not all(map(len, faces.values())):
        raise InputError(
            f"The faces must share out the profile positions 1 to {len(widths)} of `widths`, "
            "in order and once each, as in {'left': [1, 2, 3, 4], 'right': [5, 6, 7, 8]}."
        )
    return faces


def _type_names(recorded: pd.Series, types: Sequence[str] | None, taken: list[str]) -> list[str]:
    if isinstance(types, str):
        raise InputError(f"`types` must be a list. For one type, write [{types!r}].")
    names = sorted(recorded.unique().tolist(), key=str) if types is None else list(types)
    columns = pd.Index([*taken, *map(str, names), *(f"repair_{name}" for name in names)])
    if len(clash := columns[columns.duplicated()]):
        raise InputError(f"There would be two columns named {clash[0]!r}. Rename that damage type.")
    return names


def _choice(records: pd.DataFrame, name: str, choices: Sequence) -> np.ndarray:
    """The position of each row's value among the choices."""
    read = numeric_column if isinstance(choices, range) else label_column
    positions = pd.Index(choices).get_indexer(pd.Index(read(records, name)))
    remedy = f"Use one of {listing(choices, 12)}."
    refuse_rows(records, positions < 0, f"Column {name!r} has an unknown value", remedy)
    return positions


def face_order(places: pd.DataFrame) -> pd.Index:
    """The faces round the profile, from the columns ring and face, in the order of the cells."""
    faces = places["face"]
    if isinstance(faces.dtype, pd.CategoricalDtype) and faces.cat.ordered:
        return faces.cat.categories
    by_ring = faces.astype(object).groupby(places["ring"]).agg(tuple)
    orders = {order for order in by_ring if len(order) == faces.nunique()}
    if len(orders) != 1:
        raise InputError(
            "The cells' labels do not show the order of the faces round the profile. "
            "Make the faces an ordered pandas.Categorical."
        )
    return pd.Index(orders.pop())
