"""The barrier field, whose correlation goes round land and buildings (Bakka et al. 2019)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
import pandas as pd
import shapely

from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.coordinates import planar_domain
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.geometry.types import Shapes
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.precisions.spde import BarrierSpde, Spde, declare_matern
from spatialzoo.priors.terms.mesh_field import (
    MeshField,
    require_mesh,
    surface_layout,
    surface_pictures,
)
from spatialzoo.priors.terms.options import TermWithTime
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Picture,
)
from spatialzoo.priors.terms.term import Field
from spatialzoo.structure import Values


@dataclass(frozen=True)
class Barrier(TermWithTime):
    """A Matérn field whose range outside `domain` is `range_fraction` of its range within.

        Q = (2/π) sd⁻² A C̃⁻¹ A,   A = C + Σ (r_k²/8) G_k,   C̃ = Σ r_k² C_k

    k is open space or barrier, and a triangle belongs where its centre lies. The reported names are
    as for `Matern`.

    Parameters
    ----------
    mesh : Mesh
        The triangles, which cover the barriers too.
    domain : Shapes
        The open space. If it states no CRS, it is in the mesh's.
    by : str, optional
        A numeric column that multiplies it, which makes it a varying slope.
    replicate : str, optional
        A column whose every value has an independent copy, with the same parameters.
    time : str, optional
        A column of whole numbers or dates. The term then gives an autoregression's innovations.
    order : int
        That autoregression's order, 1 or 2.
    stationary : bool
        Whether an autoregression of order 1 starts in equilibrium, and not from one innovation.
    coords : tuple of str, optional
        The columns of x and y. Without them, rows lie at a GeoDataFrame's points.
    range_fraction : float
        The range in a barrier, as a share of that in the open.
    crs : str, optional
        The CRS of `coords`.
    name : str
        The stem of its variables.

    References
    ----------
    Bakka, H., Vanhatalo, J., Illian, J. B., Simpson, D. and Rue, H. (2019). Non-stationary Gaussian
    models with physical barriers. Spatial Statistics 29, 268-288.

    Examples
    --------
    >>> import shapely
    >>> import spatialzoo as sz
    >>> mesh = sz.geometry.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]], "planar")
    >>> lake = sz.priors.Barrier(mesh, shapely.box(0, 0, 1, 0.5), coords=("x", "y"), crs="planar")
    """

    mesh: Mesh
    domain: Shapes
    _: KW_ONLY
    coords: tuple[str, str] | None = None
    range_fraction: float = 0.2
    crs: str | None = None
    name: str = "field"

    column_options = ("coords",)
    saved_as: ClassVar[Mapping[str, type]] = {"domain": shapely.Geometry}

    def __post_init__(self) -> None:
        require_mesh(self.mesh)
        if not (isinstance(self.range_fraction, Real) and 0 < self.range_fraction <= 1):
            raise InputError(f"range_fraction={self.range_fraction!r} must be above 0, up to 1.")
        plane = self.mesh.crs
        crs = PLANAR if self.crs == PLANAR else None if plane == PLANAR else plane
        domain = planar_domain(self.domain, crs=crs, to_crs=plane).polygon
        object.__setattr__(self, "domain", domain)

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        field = BarrierField(self, data, parameters)
        blocked = data.index[~field.open_triangles[self.mesh.locate(field.sites)]]
        if len(blocked):
            warn(
                f"Sites lie in the barrier, where the range is short and the sd is not {self.name}"
                f"_sd: {'row' if len(blocked) == 1 else 'rows'} {listing(blocked)}. They are kept. "
                "Check that `domain` is the open space; if they are just off its shore, make the "
                "mesh with a smaller cutoff."
            )
        return [field]

    def plain_description(self, context: Context) -> Description:
        return Description(
            f"“{self.name}” is a Matérn surface on a mesh of {len(self.mesh):,} nodes, which goes "
            f"round barriers: in them its range r is {self.range_fraction:g} times that in open "
            "space.",
            "u − ∇·(r²/8)∇u = r √(π/2) sd × white noise",
            r"u - \nabla \cdot \frac{r^2}{8} \nabla u = r \sqrt{\pi / 2} \, \mathrm{sd} \, "
            r"\mathcal{W}",
        )

    def plain_layout(self, context: Context) -> Layout:
        return surface_layout(context)

    def plain_pictures(self, context: Context) -> list[Picture]:
        return (
            surface_pictures() if len(context.responses) == 1 else super().plain_pictures(context)
        )


class BarrierField(MeshField):
    def __init__(self, term: Barrier, data: pd.DataFrame, parameters: Parameters) -> None:
        super().__init__(term.name, term.mesh, term.coords, term.crs, data)
        self._barrier: BarrierSpde = BarrierSpde(self.mesh, term.domain, term.range_fraction)
        self.domain: shapely.Geometry = term.domain
        self.open_triangles = self._barrier.open_triangles
        self._kappa_and_tau = declare_matern(
            parameters, self.name, self._barrier.spde, self.default_range(), pd.DataFrame()
        )

    def precision(self, values: Values) -> Precision:
        return self._barrier.precision(*self._kappa_and_tau(values, np.empty(0)))

    def without_barrier(self, values: Values) -> Precision:
        """The stationary field of the same range and sd."""
        spde = Spde(self.mesh.mass(), self.mesh.stiffness(), 2)
        return spde.precision(*self._kappa_and_tau(values, np.empty(0)))

    def counterparts(self, values: Values) -> dict[str, Precision]:
        return {"stationary": self.without_barrier(values)}

    def shores(self) -> list[np.ndarray]:
        return [np.array(ring.coords) for ring in shapely.get_rings(shapely.get_parts(self.domain))]

    def ranges(self, values: Values) -> np.ndarray:
        is_open = np.isin(np.arange(self.size), self.mesh.triangles[self.open_triangles])
        return values[f"{self.name}_range"] / np.where(is_open, 1.0, self._barrier.stretch)

    def sds(self, values: Values) -> np.ndarray:
        return np.full(self.size, values[f"{self.name}_sd"])

    def true_variances(self, nominal: np.ndarray, of_nodes: np.ndarray) -> np.ndarray:
        """A shore raises the variance in the model itself, so none of that is taken away."""
        return np.maximum(nominal, of_nodes)

    def nodes_in_use(self) -> np.ndarray:
        return np.intersect1d(super().nodes_in_use(), self.mesh.triangles[self.open_triangles])

    def is_open(self, xy: np.ndarray) -> np.ndarray:
        triangle = self.mesh.locate(xy)
        in_domain = shapely.intersects_xy(self.domain, xy)
        return (triangle >= 0) & self.open_triangles[triangle] & in_domain

    def study_bounds(self) -> np.ndarray:
        covered = shapely.multipoints(self.mesh.vertices).envelope
        return np.array(self.domain.envelope.intersection(covered).bounds)
