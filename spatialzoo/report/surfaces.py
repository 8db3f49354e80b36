"""The cells on which a map shows a field between its sites."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import shapely

from spatialzoo.columns import column, name_key
from spatialzoo.composition.model import ComposedModel
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.outputs.row_order import row_order
from spatialzoo.priors.terms.mesh_field import MeshField
from spatialzoo.priors.terms.presentation import Layout, joined, quoted
from spatialzoo.values import uncoded

if TYPE_CHECKING:
    from geopandas import GeoSeries

MOST_CELLS, MOST_VALUES = 5000, 40_000  # of one step, and of all
CELLS_FOR_A_NODE = 16  # more would show no more detail


class Backdrop(NamedTuple):
    shapes: "GeoSeries"
    table: pd.DataFrame  # every cell, for one step after another
    exclude: list[str]  # the fields that have no value between the sites
    notes: list[str]


def backdrop_of(
    composed: ComposedModel, layouts: list[Layout], step_column: str | None, step: np.ndarray
) -> Backdrop:
    data, surface = composed.recipe.data, joined(layouts).surface
    assert surface is not None
    held, exclude = list(composed.covariates), list[str]()
    for (term, fields), own in zip(composed.bound_terms, layouts, strict=True):
        elsewhere = own.surface is not None and own.surface.coords != surface.coords
        if elsewhere or own.area or own.position or own.group not in (None, step_column):
            exclude += [field.name for field in fields]
        elif own.surface is None:
            held += term.columns()
        else:
            held += filter(None, [getattr(term, "by", None), own.time, own.replicate])

    count = step.max() + 1
    wanted = min(MOST_CELLS, MOST_VALUES // count, CELLS_FOR_A_NODE * len(surface.mesh))
    xy, side = _open_cells(surface, wanted)
    table = surface.rows_at(np.tile(xy, (count, 1)))
    if step_column is not None:
        rows = np.array([np.argmax(step == k) for k in range(count)]).repeat(len(xy))
        table[step_column] = column(data, step_column).iloc[rows].array
    taken = set(map(name_key, table.columns))
    held = [name for name in dict.fromkeys(held) if name_key(name) not in taken]
    typical = typical_row(data)
    for name in typical.columns:
        if name_key(name) not in taken and typical[name].dtype.name != "geometry":
            table[name] = typical[name].array.repeat(len(table))

    words = "The dots are the sites, and the squares are predictions between them"
    words += f", for typical values of {quoted(held)}" if held else ""
    words += f", without {quoted(exclude)}" if exclude else ""
    return Backdrop(as_shapes(xy, surface.mesh.crs, (side, side)), table, exclude, [f"{words}."])


def typical_row(data: pd.DataFrame) -> pd.DataFrame:
    """Each column's median, or its commonest label. All are values that occur."""
    data = pd.DataFrame(data.iloc[row_order(data)]).reset_index(drop=True)
    row = data.iloc[:1].copy()
    for k, (_, given) in enumerate(data.items()):
        if given.dtype.name != "geometry" and len(values := uncoded(given).dropna()):
            if values.dtype.kind in "iufM":
                at = values.sort_values().index[(len(values) - 1) // 2]
            else:
                at = (values.astype(str) == values.astype(str).mode()[0]).idxmax()
            row.isetitem(k, given.iloc[[at]].array)
    return row


def _open_cells(surface: MeshField, wanted: int) -> tuple[np.ndarray, float]:
    """The centres of about so many squares where the field has a value, and their side."""
    low, high = surface.study_bounds().reshape(2, 2)

    def centres(side: float) -> np.ndarray:
        counts = np.maximum(np.rint((high - low) / side), 1)
        axes = (side * (np.arange(n) - (n - 1) / 2) for n in counts)
        xy = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2) + (low + high) / 2
        return xy[surface.is_open(xy)]

    side = float(np.sqrt(np.prod(high - low) / wanted))
    side *= max(len(centres(side)) / wanted, 0.02) ** 0.5
    return centres(side), side


def lattice_cells(xy: np.ndarray) -> tuple[np.ndarray, tuple[float, float]] | None:
    """If most points are the centres of a raster's cells: each one's cell, and their sides."""
    sites, origin, sides = np.unique(xy, axis=0), [], []
    for along in sites.T:
        unit = 1e-7 * (np.ptp(along) or 1)
        _, first, counts = np.unique(np.rint(along / unit), return_index=True, return_counts=True)
        if len(lines := along[first[counts >= max(3, counts.max() / 4)]]) < 3:
            return None
        gaps = np.sort(np.diff(lines))
        origin.append(along[first[counts.argmax()]])
        sides.append(float(gaps[len(gaps) // 2]))
    steps = (sites - origin) / sides
    if (np.abs(steps - np.rint(steps)).max(axis=1) < 1e-4).mean() < 0.5:
        return None
    return origin + np.rint((xy - origin) / sides) * sides, (sides[0], sides[1])


def as_shapes(xy: np.ndarray, crs: str, sides: tuple[float, float] | None) -> "GeoSeries":
    """Points, or rectangles about them."""
    import geopandas  # slow to import

    half = np.array(sides or (0, 0)) / 2
    shapes = shapely.box(*(xy - half).T, *(xy + half).T) if sides else shapely.points(xy)
    return geopandas.GeoSeries(shapes, crs=None if crs == PLANAR else crs)
