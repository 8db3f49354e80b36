"""The window in which a point pattern was observed, cut into cells of known size."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from spatialzoo.columns import as_table, is_table, label_column, numeric_column, refuse_rows
from spatialzoo.errors import InputError, require_positive
from spatialzoo.geometry.coordinates import (
    _read_map,
    crs_of_columns,
    planar_domain,
    planar_points,
)
from spatialzoo.geometry.labels import distinct_labels, find
from spatialzoo.geometry.projection import PLANAR, transform

CELLS_IN_A_PLANE, CELLS_ALONG_ROADS, MOST_CELLS = 2500, 1000, 2_000_000
ROUNDING = 1e-9  # as a share of a cell's side


class Window(ABC):
    """Cells that tile the pieces of a domain, with no gap or overlap."""

    measure: str  # "area" or "length"
    cell_size: float
    pieces: pd.DataFrame  # the domain's own columns
    piece: np.ndarray  # of each cell
    sizes: np.ndarray  # of each cell
    centres: pd.DataFrame  # of each cell, in the columns in which the events give their places

    @abstractmethod
    def places(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the number of its road (0 in a plane), and a row of coordinates."""

    @abstractmethod
    def locate(self, table: pd.DataFrame) -> np.ndarray:
        """The number of each row's cell, or −1 outside the domain."""


class PlanarWindow(Window):
    """The squares of a grid, clipped to each polygon."""

    measure = "area"

    def __init__(
        self, events: pd.DataFrame, domain: Any, coords: Any, crs: Any, cell_size: float | None
    ) -> None:
        domain = _read_map(Path(domain)) if isinstance(domain, str | os.PathLike) else domain
        stated = crs_of_columns(events, coords, crs) if coords else getattr(events, "crs", None)
        crs = crs or stated or getattr(domain, "crs", None)
        crs = crs if crs is None or isinstance(crs, int) else str(crs)
        self.polygon, self.plane = planar_domain(domain, crs=crs)
        self.coords, self.crs = coords, self.plane if crs is None else crs
        polygons, self.pieces = np.array([self.polygon]), pd.DataFrame(index=[0])
        if isinstance(domain, pd.DataFrame) and domain.shape[1] > 1:
            self.pieces = pd.DataFrame(domain.drop(columns=domain.geometry.name))
            rows = (domain.iloc[[k]] for k in range(len(domain)))
            polygons = np.array([planar_domain(x, crs=crs, to_crs=self.plane)[0] for x in rows])
            _refuse_overlaps(self.pieces, polygons)

        area = self.polygon.area
        self.cell_size = _cell_size(cell_size, np.sqrt(area / CELLS_IN_A_PLANE))
        squares = self._squares()
        self.piece, square = shapely.STRtree(squares).query(polygons, "intersects")
        shapes = shapely.intersection(polygons[self.piece], squares[square])
        order = np.lexsort((self.piece, square))
        order = order[shapely.area(shapes[order]) > ROUNDING * min(self.cell_size**2, area)]
        self._shapes, self.piece = shapes[order], self.piece[order]
        self.sizes = shapely.area(self._shapes)
        centres = shapely.centroid(self._shapes)
        astray = ~shapely.intersects(self._shapes, centres)  # as that of a crescent is
        centres[astray] = shapely.point_on_surface(self._shapes[astray])
        self.centres = self._rows_at(centres)

    def _squares(self) -> np.ndarray:
        west, south, east, north = self.polygon.bounds
        counts = np.ceil(np.array([east - west, north - south]) / self.cell_size)
        _refuse_too_many(counts.prod(), self.cell_size)
        i, j = (each.ravel() for each in np.meshgrid(*map(np.arange, counts)))
        x, y = (
            west + self.cell_size * np.array([i, i + 1]),
            south + self.cell_size * np.array([j, j + 1]),
        )
        return shapely.box(x[0], y[0], x[1], y[1])

    def _rows_at(self, points: np.ndarray) -> pd.DataFrame:
        if self.coords is not None:
            xy = transform(shapely.get_coordinates(points), self.plane, self.crs)
            return pd.DataFrame(xy, columns=list(self.coords))
        import geopandas

        crs = None if self.plane == PLANAR else self.plane
        return geopandas.GeoDataFrame(geometry=points, crs=crs)

    def places(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        xy = planar_points(table, self.coords, crs=self.crs, to_crs=self.plane).xy
        return np.zeros(len(xy), int), xy

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        points, found = shapely.points(self.places(table)[1]), np.full(len(table), -1)
        reach = np.sqrt(ROUNDING) * self.cell_size  # across any sliver that was left out
        row, cell = shapely.STRtree(self._shapes).query_nearest(points, max_distance=reach)
        np.maximum.at(found, row, cell)  # a point on a side goes east or north
        return found


class RoadWindow(Window):
    """Stretches of road, each cut into equal parts."""

    measure = "length"

    def __init__(
        self, domain: Any, position: str, road: str | None, cell_size: float | None
    ) -> None:
        self.position, self.road = position, road
        table = _stretches(domain, road)
        self._roads = None if road is None else distinct_labels(label_column(table, road))
        start, end = numeric_column(table, "start"), numeric_column(table, "end")
        refuse_rows(table, end <= start, "The domain's end is not after its start", "Mend it.")
        order = np.lexsort((start, self._lines(table)))
        table, start, end = table.iloc[order], start[order], end[order]
        line, lengths = self._lines(table), end - start
        overlaps = (np.diff(line) == 0) & (start[1:] < end[:-1] - ROUNDING * lengths[:-1])
        remedy = "Give each stretch once" + ("." if road else ", and name the column of `road`.")
        refuse_rows(table.iloc[1:], overlaps, "The domain overlaps itself", remedy)

        self.cell_size = _cell_size(cell_size, lengths.sum() / CELLS_ALONG_ROADS)
        parts = np.ceil(lengths / self.cell_size * (1 - ROUNDING))
        _refuse_too_many(parts.sum(), self.cell_size)
        self.piece = np.repeat(np.arange(len(table)), parts.astype(int))
        self.sizes = (lengths / parts)[self.piece]
        within = np.arange(len(self.piece)) - (parts.cumsum() - parts)[self.piece]
        self._line, self._starts = line[self.piece], start[self.piece] + within * self.sizes
        self.centres = pd.DataFrame({position: self._starts + self.sizes / 2})
        if road is not None:
            self.centres[road] = label_column(table, road).iloc[self.piece].array
        self.pieces = table.drop(columns=["start", "end", road], errors="ignore")

    def _lines(self, table: pd.DataFrame) -> np.ndarray:
        if self._roads is None:
            return np.zeros(len(table), int)
        return find(self._roads, label_column(table, str(self.road)))

    def places(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return self._lines(table), numeric_column(table, self.position)[:, None]

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        line, along, slack = self._lines(table), self.places(table)[1][:, 0], ROUNDING * self.sizes
        # Complex numbers sort by their real part first, which here is the road.
        starts = self._line + 1j * (self._starts - slack)
        cell = np.searchsorted(starts, line + 1j * along, side="right") - 1
        inside = (self._line[cell] == line) & (along <= (self._starts + self.sizes + slack)[cell])
        return np.where(inside, cell, -1)


def _stretches(domain: Any, road: str | None) -> pd.DataFrame:
    if is_table(domain):
        return as_table(domain, "The domain")
    if road is None and isinstance(domain, tuple | list) and len(domain) == 2:
        return pd.DataFrame([domain], columns=["start", "end"])
    raise InputError(
        "Along roads, `domain` must be a table of the stretches that were watched, with the "
        'columns "start", "end" and that of any `road`. For one road, (start, end) will do.'
    )


def _cell_size(given: float | None, default: float) -> float:
    if given is None:
        return float(default)
    require_positive(cell_size=given)
    return float(given)


def _refuse_too_many(count: float, cell_size: float) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"cell_size={cell_size:g} needs {count:,.0f} cells to span the domain, and "
            f"{MOST_CELLS:,} is the most. Give a larger one, in metres if places are in degrees."
        )


def _refuse_overlaps(table: pd.DataFrame, polygons: np.ndarray) -> None:
    first, second = shapely.STRtree(polygons).query(polygons, "intersects")
    first, second = first[first < second], second[first < second]
    shared = shapely.area(shapely.intersection(polygons[first], polygons[second]))
    overlapping = np.bincount(second, shared, len(table)) > 1e-4 * shapely.area(polygons)
    remedy = "Its area would count twice. Give polygons that only touch, or their union."
    refuse_rows(table, overlapping, "The domain overlaps itself", remedy)
