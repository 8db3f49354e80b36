"""What the fields on a triangle mesh share: where rows lie, and whether the mesh suits the fit."""

from abc import abstractmethod
from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import k1

from spatialzoo.columns import as_table
from spatialzoo.errors import InputError
from spatialzoo.geometry.coordinates import PlanarPoints, crs_of_columns, planar_points
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.geometry.nearest import nearest_neighbours
from spatialzoo.geometry.outliers import warn_if_far, warn_of_strays
from spatialzoo.geometry.projection import PLANAR, transform
from spatialzoo.geometry.triangles import boundary_edges
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.precisions.spde import coarse_mesh_caution, default_range
from spatialzoo.priors.terms.presentation import (
    MAP,
    Context,
    Layout,
    Picture,
)
from spatialzoo.priors.terms.product import OtherFactors
from spatialzoo.priors.terms.term import Field, MeshCorrection
from spatialzoo.structure import Cautions, Values

THINNEST_MARGIN = 1 / 3  # in ranges; this close to a straight rim, the sd is 14% too high


def require_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"`mesh` must be a Mesh, not a {type(mesh).__name__}. Make one with "
            "sz.geometry.make_mesh, or with sz.geometry.Mesh(vertices, triangles)."
        )


def row_places(table: Any, coords: Any, crs: Any, plane: str | None = None) -> PlanarPoints:
    """The rows' planar points, from the columns `coords`, or from a map that lacks them."""
    table = as_table(table)
    is_map = hasattr(type(table), "to_crs")
    if coords is None and not is_map:
        raise InputError(
            'The rows have no places. Give a GeoDataFrame of points, or fit with coords=("x", "y").'
        )
    if is_map and plane and np.shape(coords) == (2,) and not set(coords) & set(table.columns):
        coords = None
    return planar_points(table, coords, crs=crs, to_crs=plane)


def surface_layout(context: Context) -> Layout:
    factors = (factor for field in context.fields for factor in field.factors)
    return Layout(surface=next(each for each in factors if isinstance(each, MeshField)))


def surface_pictures() -> list[Picture]:
    return [
        Picture(f"The field's posterior {show}.", "plot_field", {"show": show}, MAP)
        for show in ("mean", "sd")
    ]


def interpolated_variances(weights: sparse.csr_array, covariance: sparse.csr_array) -> np.ndarray:
    """The corners of a triangle are neighbours in Q, so its selected inverse is enough for this."""
    return ((weights @ covariance) * weights).sum(axis=1)


class MeshField(Field):
    """A field with a value at each node, which is linear on each triangle.

    `sites` has the place of every row of the table, and `observed_sites` of those with a response.
    """

    def __init__(self, name: str, mesh: Mesh, coords: Any, crs: Any, data: pd.DataFrame) -> None:
        require_mesh(mesh)
        self.name, self.axes = name, {"node": pd.RangeIndex(len(mesh))}
        self.mesh, self.coords = mesh, coords
        self.crs = crs if mesh.crs == PLANAR else crs_of_columns(data, coords, crs)
        self.sites = self.observed_sites = self.places(data)
        self.at_sites = mesh.projector(self.sites, data.index)
        warn_of_strays(data, self.sites, "The coordinates are")

    @abstractmethod
    def ranges(self, values: Values) -> np.ndarray:
        """The range at each node."""

    @abstractmethod
    def sds(self, values: Values) -> np.ndarray:
        """The nominal sd at each node."""

    def elongation(self, values: Values) -> float:
        """The longest range over that of `ranges`, which is also that over the shortest."""
        return 1.0

    def true_variances(self, nominal: np.ndarray, of_nodes: np.ndarray) -> np.ndarray:
        """At some points, with no mesh, given the nominal ones and those of the nodes around."""
        return nominal

    def covering(self, table: pd.DataFrame) -> Field:
        whole = copy(self)
        whole.sites = self.places(table)
        self.mesh.projector(whole.sites, table.index)  # which refuses any row outside
        warn_if_far(table, whole.sites, self.observed_sites, "The coordinates are")
        return whole

    def mesh_correction(
        self, table: pd.DataFrame, draws: Iterable[Values]
    ) -> MeshCorrection | None:
        return self.mesh_correction_as_factor(table, draws, None)

    def mesh_correction_as_factor(
        self, table: pd.DataFrame, draws: Iterable[Values], others: OtherFactors | None
    ) -> MeshCorrection | None:
        """The mesh's error in the prior variance, in so far as the data leave it unexplained.

        At an observed site that is none of it, since the likelihood has the interpolated value. In
        a product, a site observed at another level, such as another year, explains only a share.

        If the mesh loses variance at the sites too, a fitted sd has grown to make up for that,
        so a new place is given only the share of the variance that the sites have. A lone draw
        stands for known values, which have not grown.
        """
        xy = self.places(table)
        level = others.level if others else np.zeros(len(xy), int)
        seen: dict[int, Any] = others.observed_rows if others else {0: slice(None)}
        distance = np.array([KDTree(self.observed_sites[k]).query(xy)[0] for k in seen.values()]).T
        unknown = ~((distance == 0) & (level[:, None] == list(seen))).any(axis=1)
        if not unknown.any():
            return None
        weights = self.mesh.projector(xy, table.index)
        at_sites, draws = self.mesh.projector(self.observed_sites), list(draws)
        error, on_mesh, nominal, of_product = np.zeros((4, len(xy)))
        for values in draws:
            covariance = self.precision(values).matrix.cholesky().selected_inverse().to_sparse()
            has, true = self._variances(weights, covariance, values)
            if len(draws) > 1:
                true = true * min(
                    np.divide(*self._variances(at_sites, covariance, values)).mean(), 1
                )
            stated = (weights @ self.sds(values)) ** 2
            lag = np.sqrt(8) * distance / (weights @ self.ranges(values))[:, None]
            lag = np.maximum(lag, 1e-100)
            factor, overlap = others.variance_and_overlap(values) if others else (1.0, 1.0)
            unexplained = (1 - ((lag * k1(lag)) ** 2 * overlap).max(axis=1)).clip(min=0) * unknown
            error += unexplained * (true - has)
            on_mesh += has
            nominal += stated
            of_product += factor * stated
        times = others.sign * np.sqrt(of_product / nominal) if others else 1.0
        return MeshCorrection(
            shrink=np.sqrt(1 + error.clip(max=0) / on_mesh),
            lost=np.sqrt(error.clip(min=0) / nominal) * times,
            place=np.unique(np.column_stack([xy, level]), axis=0, return_inverse=True)[1],
            sd=lambda values: weights @ self.sds(values),
        )

    def _variances(
        self, weights: sparse.csr_array, covariance: sparse.csr_array, values: Values
    ) -> tuple[np.ndarray, np.ndarray]:
        """At some points, on the mesh and with no mesh."""
        true = self.true_variances(
            (weights @ self.sds(values)) ** 2, weights @ covariance.diagonal()
        )
        return interpolated_variances(weights, covariance), true

    def places(self, table: pd.DataFrame) -> np.ndarray:
        """Where the rows lie in the mesh's plane."""
        return row_places(table, self.coords, self.crs, self.mesh.crs).xy

    def rows_at(self, xy: np.ndarray) -> pd.DataFrame:
        """The reverse of `places`: a table that gives these points as the data give theirs."""
        if self.coords is not None:
            return pd.DataFrame(transform(xy, self.mesh.crs, self.crs), columns=list(self.coords))
        import geopandas

        crs = None if self.mesh.crs == PLANAR else self.mesh.crs
        return geopandas.GeoDataFrame(geometry=shapely.points(xy), crs=crs)

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        return nearest_neighbours(self.places(table))

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return self.mesh.projector(self.places(table), table.index)

    def coordinates(self) -> dict[str, tuple[str, Any]]:
        x, y = self.mesh.vertices.T
        return {"node_x": ("node", x), "node_y": ("node", y)}

    def is_open(self, xy: np.ndarray) -> np.ndarray:
        """Whether a map should show each point."""
        return self.mesh.contains(xy)

    def shores(self) -> list[np.ndarray]:
        """Lines for a map to draw, each as an array of points."""
        return []

    def counterparts(self, values: Values) -> dict[str, Precision]:
        """Other fields on this mesh, by name, beside which its correlation is worth seeing."""
        return {}

    def study_bounds(self) -> np.ndarray:
        """West, south, east and north of what a map shows by default."""
        points = self.sites if np.ptp(self.sites, axis=0).all() else self.mesh.vertices
        low, high = points.min(axis=0), points.max(axis=0)
        return np.r_[low - (high - low) / 30, high + (high - low) / 30]

    def default_range(self) -> Prior:
        """From the sites alone, so that a finer mesh does not change the model."""
        sites = np.unique(self.observed_sites, axis=0)
        sites = sites if len(sites) > 1 else self.mesh.vertices
        extent = np.hypot(*np.ptp(sites, axis=0))
        spacing = np.median(KDTree(sites).query(sites, k=2)[0][:, 1])
        return default_range(np.clip(spacing, extent / 200, extent / 40), extent)

    def nodes_in_use(self) -> np.ndarray:
        """Those at which the mesh has to resolve the range."""
        return np.unique(self.at_sites.indices)

    def cautions(self, values: Values) -> Cautions:
        ranges, used = self.ranges(values), self.nodes_in_use()
        shortest, longest = ranges / self.elongation(values), ranges * self.elongation(values)
        cautions: Cautions = {"coarse_mesh": [], "thin_margin": []}
        if len(used):
            remedy = f"Use make_mesh(..., edge={shortest[used].min() / 5:.2g}) or less."
            cautions["coarse_mesh"] = coarse_mesh_caution(
                self.name, shortest[used], self.mesh.spacing()[used], remedy
            )
        rim = boundary_edges(self.mesh.triangles)
        _, gaps = shapely.STRtree(shapely.points(self.observed_sites)).query_nearest(
            shapely.linestrings(self.mesh.vertices[rim]), return_distance=True, all_matches=False
        )
        at_rim = longest[rim].mean(axis=1)
        worst = np.argmin(gaps / at_rim)
        if gaps[worst] < THINNEST_MARGIN * at_rim[worst]:
            cautions["thin_margin"].append(
                f"The mesh's margin is too thin for {self.name!r}: a site lies "
                f"{gaps[worst] / at_rim[worst]:.2g} fitted ranges from the rim, which inflates the "
                f"field's variance there. Use make_mesh(..., margin={at_rim[worst]:.3g}) or more."
            )
        return cautions
