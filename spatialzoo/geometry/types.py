"""The forms in which a user may give neighbours, points and shapes, for annotations."""

import os
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

if TYPE_CHECKING:
    import geopandas
    import pyproj
    import shapely

    from spatialzoo.geometry.graph import Graph
    from spatialzoo.geometry.network import RoadNetwork


class PysalWeights(Protocol):
    """A `W` or a `Graph` of libpysal, which need not be installed."""

    @property
    def sparse(self) -> object: ...


type Labels = Iterable[Hashable]
type Matrix = sparse.sparray | sparse.spmatrix | pd.DataFrame | ArrayLike
type Edges = pd.DataFrame | np.ndarray | Sequence[Sequence[Hashable]]
type GraphLike = (
    Graph | RoadNetwork | Edges | geopandas.GeoSeries | PysalWeights | tuple[Matrix, Labels]
)
type Points = pd.DataFrame | geopandas.GeoSeries | ArrayLike  # a GeoDataFrame is a DataFrame
type Shapes = (
    shapely.Geometry
    | Sequence[shapely.Geometry]
    | geopandas.GeoSeries
    | geopandas.GeoDataFrame
    | str
    | os.PathLike[str]
)
type Crs = str | int | pyproj.CRS  # or "planar", for coordinates that are not in degrees
