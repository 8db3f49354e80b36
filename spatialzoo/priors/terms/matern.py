"""The Matérn field in two dimensions, with or without covariates in its range and sd."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from spatialzoo.columns import numeric_column
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.precisions.anisotropy import (
    AnisotropicStiffness,
    declare_anisotropy,
    log_ratio,
)
from spatialzoo.priors.precisions.spde import Spde, declare_matern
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
    matern_description,
    nonstationary_pictures,
    tex,
)
from spatialzoo.priors.terms.product import OtherFactors
from spatialzoo.priors.terms.term import Field, MeshCorrection
from spatialzoo.structure import Values


@dataclass(frozen=True)
class Matern(TermWithTime):
    """A Matérn field of smoothness 1 on a mesh (Lindgren, Rue and Lindström 2011).

        Q = T (K²C + G) C⁻¹ (K²C + G) T,   κ = √8 / range,   τ = 1 / (√(4π) κ sd)

    Reported are `<name>`, `<name>_range` in the mesh's units, `<name>_sd`, `<name>_kappa` and
    `<name>_tau`.

    Parameters
    ----------
    mesh : Mesh
        The triangles on which the field is linear.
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
    nonstationary : str, sequence of str or mapping, optional
        Covariates on which log range and log sd are linear (Ingebrigtsen, Lindgren and Steinsland
        2014). Each is needed at every node. One of `coords` is known there; any other column is
        interpolated from the rows; a dict gives each name its values at the nodes.
    anisotropic : bool
        Let the range depend on direction. `<name>_range` is then the geometric mean of
        `<name>_range_shortest` and `<name>_range_longest`, and `<name>_angle` is the longest's
        direction, in degrees anticlockwise from the x axis. The prior is on `<name>_anisotropy`,
        which is log(longest / shortest) times the cosine and the sine of twice the angle.
    alpha : {2, 1}
        The power of the SPDE's operator. 1 gives the much rougher Q = T (K²C + G) T, which has no
        finite variance. Its covariance at a distance r is sd² K₀(2r / range), where κ = 2 / range
        and τ = 1 / (√(2π) sd). The variance at a node grows as the mesh gets finer.
    crs : str, optional
        The CRS of `coords`.
    name : str
        The stem of its variables.

    References
    ----------
    Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link between Gaussian fields and
    Gaussian Markov random fields. Journal of the Royal Statistical Society B 73, 423-498.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> mesh = sz.geometry.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]], "planar")
    >>> yearly = sz.priors.Matern(mesh, coords=("x", "y"), replicate="year", name="yearly")
    """

    mesh: Mesh
    _: KW_ONLY
    coords: tuple[str, str] | None = None
    nonstationary: str | Sequence[str] | Mapping[str, ArrayLike | None] | None = None
    anisotropic: bool = False
    alpha: int = 2
    crs: str | None = None
    name: str = "field"

    column_options = ("coords", "nonstationary")

    def __post_init__(self) -> None:
        require_mesh(self.mesh)
        require_choice("alpha", self.alpha, (1, 2))
        object.__setattr__(self, "nonstationary", _plain(self.nonstationary, len(self.mesh)))

    @property
    def covariates(self) -> dict[str, tuple[float, ...] | None]:
        """`nonstationary`, in the one form to which it was brought."""
        return cast(dict[str, tuple[float, ...] | None], self.nonstationary)

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        return [MaternField(self, data, parameters)]

    def plain_description(self, context: Context) -> Description:
        words = f"“{self.name}” is a Matérn surface on a mesh of {len(self.mesh):,} nodes."
        if self.anisotropic:
            words += " Its range depends on direction, so G is that of ∇·H∇, with det H = 1."
        smooth = matern_description(words, self.name, list(self.covariates))
        if self.alpha == 2:
            return smooth
        return Description(
            f"{smooth[0]} Its covariance at a distance r is sd² K₀(2r / range).",
            f"{self.name} ~ N(0, Q⁻¹),   Q = T (K²C + G) T,   T = diag τ,   K = diag κ",
            rf"{tex(self.name)} \sim N(0, Q^{{-1}}), \quad Q = T (K^2 C + G) T, \quad "
            r"T = \operatorname{diag} \tau, \quad K = \operatorname{diag} \kappa",
        )

    def plain_layout(self, context: Context) -> Layout:
        return surface_layout(context)

    def plain_pictures(self, context: Context) -> list[Picture]:
        if len(context.responses) > 1:
            return super().plain_pictures(context)
        return surface_pictures() + nonstationary_pictures(self.name, self.covariates)


def _plain(given: Any, size: int) -> dict[str, tuple[float, ...] | None]:
    """Each covariate's values at the nodes, or None for a column of the data."""
    if given is None or isinstance(given, str):
        return {} if given is None else {given: None}
    is_named = isinstance(given, Mapping | pd.DataFrame | list | tuple)
    if not (is_named and all(isinstance(name, str) for name in given)):
        raise InputError(
            "`nonstationary` must be the name of a column, a list of names, or a dict such as "
            '{"depth": values} with one value for each node of the mesh.'
        )
    if isinstance(given, list | tuple):
        return dict.fromkeys(given)
    plain: dict[str, tuple[float, ...] | None] = dict.fromkeys(given)
    for name, values in given.items():
        if values is None:
            continue
        if np.shape(values) != (size,):
            raise InputError(
                f"The covariate {name!r} has the shape {np.shape(values)}. Give one value for each "
                f"of the mesh's {size} nodes, in the order of mesh.vertices."
            )
        numbers = pd.to_numeric(pd.Series(np.asarray(values)), errors="coerce").to_numpy(float)
        if len(bad := np.flatnonzero(~np.isfinite(numbers))):
            raise InputError(
                f"The covariate {name!r} is not a finite number at nodes {listing(bad)}. It is "
                "needed at every node, those of the margin too."
            )
        plain[name] = tuple(numbers.tolist())
    return plain


class MaternField(MeshField):
    def __init__(self, term: Matern, data: pd.DataFrame, parameters: Parameters) -> None:
        super().__init__(term.name, term.mesh, term.coords, term.crs, data)
        self.spde = Spde(self.mesh.mass(), self.mesh.stiffness(), 2, term.alpha)
        at_rows, at_nodes = {}, {}
        for name, given in term.covariates.items():
            at_rows[name], at_nodes[name] = self._covariate(data, name, given)
            if np.ptp(at_rows[name]) <= 1e-12 * np.abs(at_rows[name]).max():
                raise InputError(
                    f"The covariate {name!r} is the same in every row, so its effect on range and "
                    "sd cannot be estimated. Remove it from `nonstationary`."
                )
        self._covariates = pd.DataFrame(at_nodes).to_numpy()
        self._kappa_and_tau = declare_matern(
            parameters, self.name, self.spde, self.default_range(), pd.DataFrame(at_rows)
        )
        self._stiffness = AnisotropicStiffness(self.mesh) if term.anisotropic else None
        if term.anisotropic:
            declare_anisotropy(parameters, self.name)

    def _covariate(self, data: pd.DataFrame, name: str, given: Any) -> tuple[Any, np.ndarray]:
        """Its values at the rows and at the nodes."""
        if given is not None:
            return self.at_sites @ np.array(given), np.array(given)
        at_rows, nodes = numeric_column(data, name), self.mesh.vertices
        if self.coords is not None and name in self.coords:
            return at_rows, self.rows_at(nodes)[name].to_numpy()
        return at_rows, _interpolated(self.sites, at_rows, nodes)

    def precision(self, values: Values) -> Precision:
        kappa, tau = self._kappa_and_tau(values, self._covariates)
        if self._stiffness is None:
            return self.spde.precision(kappa, tau)
        return self.spde.precision(kappa, tau, self._stiffness(values[f"{self.name}_anisotropy"]))

    def mesh_correction_as_factor(
        self, table: pd.DataFrame, draws: Iterable[Values], others: OtherFactors | None
    ) -> MeshCorrection | None:
        if self.spde.nu == 0:  # there is no true variance to restore
            return None
        return super().mesh_correction_as_factor(table, draws, others)

    def elongation(self, values: Values) -> float:
        return np.exp(log_ratio(values[f"{self.name}_anisotropy"]) / 2) if self._stiffness else 1.0

    def ranges(self, values: Values) -> np.ndarray:
        range_, _ = self.spde.range_and_sd(*self._kappa_and_tau(values, self._covariates))
        return np.broadcast_to(range_, self.size)

    def sds(self, values: Values) -> np.ndarray:
        _, sd = self.spde.range_and_sd(*self._kappa_and_tau(values, self._covariates))
        return np.broadcast_to(sd, self.size)


def _interpolated(places: np.ndarray, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Linear between the sites' means, and the nearest site's mean beyond their convex hull."""
    sites, site = np.unique(places, axis=0, return_inverse=True)
    means = np.bincount(site, values) / np.bincount(site)
    nearest = means[KDTree(sites).query(nodes)[1]]
    try:
        linear = LinearNDInterpolator(sites - sites[0], means)(nodes - sites[0])
    except QhullError:  # the sites lie on a line, so their hull has no inside
        return nearest
    return np.where(np.isnan(linear), nearest, linear)
