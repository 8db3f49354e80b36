"""The distinct places of a table's sites, in a plane or on a road network."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatialzoo.columns import label_column, refuse_rows
from spatialzoo.geometry.coordinates import planar_points
from spatialzoo.geometry.labels import distinct_labels, find, positions
from spatialzoo.geometry.nearest import maximin_order, nearest_earlier
from spatialzoo.geometry.network import RoadNetwork
from spatialzoo.geometry.outliers import warn_if_far, warn_of_strays


class Places(ABC):
    """`keys` has one number for each place, and `labels` the first of the sites that lie there."""

    def __init__(self, site: str, table: pd.DataFrame, keys: np.ndarray) -> None:
        """`keys` gives the place of each row."""
        self.site = site
        self._of_site = self._by_site(table, keys)
        firsts = self._of_site.drop_duplicates()
        self.labels, self.keys = firsts.index, firsts.to_numpy()

    def __len__(self) -> int:
        return len(self.keys)

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        """The number of each row's place."""
        return pd.Index(self.keys).get_indexer(pd.Index(self._read(table)))

    def extended(self, table: pd.DataFrame) -> Self:
        """These places, and after them any new ones in the table."""
        new = self._by_site(table, self._read(table)).drop_duplicates()
        new, larger = new[pd.Index(self.keys).get_indexer(pd.Index(new)) < 0], copy(self)
        larger.labels, larger.keys = self.labels.append(new.index), np.r_[self.keys, new]
        return larger

    def knowing(self, table: pd.DataFrame) -> Self:
        """These places, with every site of a table that lies among them known by its label."""
        known = copy(self)
        known._of_site = self._by_site(table, self._read(table))
        return known

    def _by_site(self, table: pd.DataFrame, keys: np.ndarray) -> pd.Series:
        sites = distinct_labels(label_column(table, self.site))
        codes = find(sites, label_column(table, self.site))
        firsts = keys[np.unique(codes, return_index=True)[1]]
        remedy = f"Give each place its own label in {self.site!r}."
        refuse_rows(table, keys != firsts[codes], "A site is in a second place", remedy)
        return pd.Series(firsts, sites)

    def coordinates(self) -> dict[str, np.ndarray]:
        return {}

    @abstractmethod
    def _read(self, table: pd.DataFrame) -> np.ndarray:
        """The key of each row's place."""

    @abstractmethod
    def scales(self) -> tuple[float, float]:
        """The usual distance to the next place, and the extent. NaN if no two are joined."""

    @abstractmethod
    def order(self, start: int = 0) -> np.ndarray:
        """The places from `start` on, in a good order for a Vecchia approximation."""

    @abstractmethod
    def distances(self) -> np.ndarray:
        """Between all pairs."""

    @abstractmethod
    def nearest_earlier(self, order: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
        """As `RoadNetwork.nearest_earlier`."""


class PlanePlaces(Places):
    """A key is x + iy."""

    def __init__(self, site: str, table: pd.DataFrame, coords: Any, crs: Any) -> None:
        xy, self.plane = planar_points(table, coords, crs=crs)
        self._coords, self._crs = coords, crs
        warn_of_strays(table, xy, "The coordinates are")
        super().__init__(site, table, _keys(xy, xy[:0]))

    def extended(self, table: pd.DataFrame) -> Self:
        keys = self._read(table)
        warn_if_far(table, np.column_stack([keys.real, keys.imag]), self._xy, "The coordinates are")
        return super().extended(table)

    @property
    def _xy(self) -> np.ndarray:
        return np.column_stack([self.keys.real, self.keys.imag])

    def _read(self, table: pd.DataFrame) -> np.ndarray:
        fitted = find(self._of_site.index, label_column(table, self.site))
        known, home = fitted >= 0, self._of_site.to_numpy()[fitted]
        if known.all() and self._coords is not None and not table.columns.isin(self._coords).any():
            return home
        xy = planar_points(table, self._coords, crs=self._crs, to_crs=self.plane).xy
        keys = _keys(xy, self._xy)
        moved = np.abs(keys - home) > 1e-6 * np.ptp(self._xy, axis=0).max()  # beyond rounding
        remedy = f"Mend its coordinates, or give a new site a new label in {self.site!r}."
        refuse_rows(table, known & moved, "A site is not where it was in the fitted data", remedy)
        return np.where(known, home, keys)

    def coordinates(self) -> dict[str, np.ndarray]:
        return {"x": self.keys.real, "y": self.keys.imag}

    def scales(self) -> tuple[float, float]:
        if len(self) < 2:
            return np.nan, np.nan
        xy = self._xy
        return np.median(KDTree(xy).query(xy, [2])[0]), np.hypot(*np.ptp(xy, axis=0))

    def order(self, start: int = 0) -> np.ndarray:
        return start + maximin_order(self._xy[start:])

    def distances(self) -> np.ndarray:
        return np.abs(self.keys[:, None] - self.keys)

    def nearest_earlier(self, order: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
        return nearest_earlier(self._xy[order], m)


def _keys(xy: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Points that differ only by rounding get one key: that of a known point, or of the first."""
    distinct, which = np.unique(xy, axis=0, return_inverse=True)
    points = np.concatenate([known, distinct])
    rounding = 1e-12 * np.abs(known if len(known) else xy).max()
    pairs, first = (
        KDTree(points).query_pairs(rounding, output_type="ndarray"),
        np.arange(len(points)),
    )
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    x, y = points[first[len(known) + which]].T
    return x + 1j * y


class NetworkPlaces(Places):
    """A key is a node. Distance is resistance, which is the path's length if there are no loops."""

    def __init__(self, site: str, table: pd.DataFrame, network: RoadNetwork) -> None:
        self.site, self._network = site, network
        super().__init__(site, table, self._read(table))

    def _read(self, table: pd.DataFrame) -> np.ndarray:
        sites, known = label_column(table, self.site), pd.Index(self._network.labels)
        return self._network.nodes[positions(known, sites, f"Column {self.site!r}")]

    def scales(self) -> tuple[float, float]:
        gaps = self.nearest_earlier(self.order(), 1)[1][:, 0, 1]
        if np.isinf(gaps).all():
            return np.nan, np.nan
        return np.median(gaps[np.isfinite(gaps)]), self._network.sweep(self.labels)[1].max()

    def order(self, start: int = 0) -> np.ndarray:
        """From one end of each piece, which makes the exponential exact along a single road."""
        return start + np.lexsort(self._network.sweep(self.labels[start:])[::-1])

    def distances(self) -> np.ndarray:
        return self._network.distances(self.labels, metric="resistance")

    def nearest_earlier(self, order: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
        return self._network.nearest_earlier(self.labels[order], m, metric="resistance")
