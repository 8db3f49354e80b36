"""The Matérn field as a sparse precision, by its SPDE (Lindgren, Rue and Lindström 2011)."""

from collections.abc import Callable
from math import gamma
from numbers import Real

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.geometry.line_mesh import LineMesh
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.pattern import Pattern
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import REAL, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.structure import Values

FEWEST_ELEMENTS_IN_RANGE = 2.0  # with fewer, the sd at the nodes is far from the nominal one


class Spde:
    """With the lumped mass matrix C, the stiffness G, T = diag τ and K = diag κ:

    alpha = 1:  Q = T (K²C + G) T
    alpha = 2:  Q = T (K²C + G) C⁻¹ (K²C + G) T

    nu = alpha − d/2,  range = √(8 nu) / κ,  sd² = Γ(nu) / (Γ(alpha) (4π)^(d/2) κ^(2 nu) τ²)

    With alpha = 1 in the plane, nu = 0 and the variance is infinite. Then range = 2 / κ and
    sd² = 1 / (2π τ²), which makes the covariance at a distance r equal to sd² K₀(2r / range).
    """

    def __init__(
        self, mass: np.ndarray, stiffness: sparse.csr_array, dimension: int, alpha: int = 2
    ) -> None:
        self.alpha, self.nu = alpha, alpha - dimension / 2
        self._mass, self._stiffness = mass, Symmetric.from_sparse(stiffness)
        self._log_det_mass = np.log(mass).sum()
        self._unit_range, self._unit_sd = 2.0, (2 * np.pi) ** -0.5
        if self.nu > 0:
            self._unit_range = np.sqrt(8 * self.nu)
            self._unit_sd = np.sqrt(gamma(self.nu) / gamma(alpha) / (4 * np.pi) ** (dimension / 2))
        self._fineness = (stiffness.diagonal() / mass) ** 1.5  # about 3 / spacing³

    def kappa_and_tau(self, range_: Array, sd: Array) -> tuple[Array, Array]:
        kappa = self._unit_range / range_
        return kappa, self._unit_sd / (kappa**self.nu * sd)

    def range_and_sd(self, kappa: Array, tau: Array) -> tuple[Array, Array]:
        return self._unit_range / kappa, self._unit_sd / (kappa**self.nu * tau)

    def is_singular(self, kappa: Array) -> Array:
        """For alpha = 2: with a range of over some 30,000 elements, κ⁴C is lost beside GC⁻¹G."""
        return (self._fineness / kappa**3).sum() > 3e12 * len(self._mass)

    def precision(self, kappa: Array, tau: Array, stiffness: Symmetric | None = None) -> Precision:
        """κ and τ are each a scalar, or a value for every node. A `stiffness` replaces G."""
        size = len(self._mass)
        matrix = (stiffness or self._stiffness) + Symmetric.diagonal(kappa**2 * self._mass, size)
        log_det = self.alpha * matrix.cholesky().log_det()
        if self.alpha == 2:
            matrix = matrix.sandwich(1 / self._mass)
            log_det = log_det - self._log_det_mass + am.where(self.is_singular(kappa), np.nan, 0.0)
        if getattr(tau, "ndim", 0):
            return Precision(matrix.scaled(tau), log_det + 2 * am.log(tau).sum())
        return Precision(matrix, log_det).with_sd(1 / tau)


class BarrierSpde:
    """Q = (2/π) sd⁻² A C̃⁻¹ A,  with  A = C + Σ (r_k²/8) G_k  and  C̃ = Σ r_k² C_k.

    With C̃ and G weighted by (r_k / r)², A is proportional to κ²C + G = (κ²C/C̃) C̃ + G. So this is
    the Matérn's SPDE on the weighted matrices, with κ stretched by √(C/C̃) at each node.
    """

    def __init__(self, mesh: Mesh, domain: shapely.Geometry, range_fraction: float) -> None:
        if not (isinstance(range_fraction, Real | float) and 0 < float(range_fraction) <= 1):
            raise InputError(f"range_fraction={range_fraction!r} must be above 0, up to 1.")
        self.open_triangles = shapely.contains_xy(domain, mesh.centroids())
        if not self.open_triangles.any():
            raise InputError(
                f"No triangle of the mesh lies in the domain, which spans {domain.bounds}. "
                "Check the CRS of both, or make the mesh with make_mesh(..., domain=domain)."
            )
        weight = np.where(self.open_triangles, 1.0, range_fraction**2)
        self.spde = Spde(mesh.mass(weight), mesh.stiffness(weight), 2)
        self.stretch = np.sqrt(mesh.mass() / mesh.mass(weight))

    def precision(self, kappa: Array, tau: Array) -> Precision:
        return self.spde.precision(kappa * self.stretch, tau)


class StationarySpde:
    """The SPDE on the whole line, in basis functions that solve κ²f = f'' between the nodes.

    An element of length h adds κ coth κh to K at its two nodes, −κ / sinh κh between them, and
    tanh(κh) / 2κ to C. The infinite element beyond each end is no exception. So the variance is
    exact at every node, and nodes added beyond the ends change nothing at the others.
    """

    def __init__(self, mesh: LineMesh, alpha: int) -> None:
        self.spde = Spde(mesh.mass(), mesh.stiffness(), 1, alpha)
        size, self._lengths = len(mesh), np.diff(mesh.positions)
        pattern = self._pattern = Pattern(size, np.arange(1, size), np.arange(size - 1))
        self._order = pattern.columns + size * (pattern.rows > pattern.columns)

    def precision(self, kappa: Array) -> Precision:
        """For τ = 1."""
        decay, tanh = am.exp(-kappa * self._lengths), am.tanh(kappa * self._lengths)
        innovation = tanh * (1 + decay**2)  # 1 − decay², without the cancellation
        left, right = am.concatenate([1.0, tanh]), am.concatenate([tanh, 1.0])
        entries = kappa * am.concatenate([1 / left + 1 / right, -2 * decay / innovation])
        matrix = Symmetric(self._pattern, entries[self._order])
        log_det = matrix.size * am.log(2 * kappa) - am.log(innovation).sum()
        if self.spde.alpha == 2:
            mass = (left + right) / (2 * kappa)
            matrix, log_det = matrix.sandwich(1 / mass), 2 * log_det - am.log(mass).sum()
            log_det = log_det + am.where(self.spde.is_singular(kappa), np.nan, 0.0)
        return Precision(matrix, log_det)


def default_range(spacing: float, extent: float) -> Prior:
    """With probability 90%, the range is among those that the data could show."""
    return between(2 * spacing, max(2 * extent, 20 * spacing))


def around(value: float) -> Prior:
    """A wide prior for τ or κ, for when the user gives a prior for only one of them."""
    return between(value / 50, value * 50)


def declare_matern(
    parameters: Parameters, name: str, spde: Spde, range_prior: Prior, covariates: pd.DataFrame
) -> Callable[[Values, np.ndarray], tuple[Array, Array]]:
    """Declare a field's range and sd, and the slopes of their logs on any covariates.

    `covariates` are those of the data. The range and sd are the values at their minima. Priors go
    on range and sd, or on τ and κ if the user gives one for either; both forms are reported.
    Returns the function that gives κ and τ at the nodes, from the covariates there.
    """
    range_, sd, kappa, tau = (f"{name}_{part}" for part in ("range", "sd", "kappa", "tau"))
    on_tau = parameters.is_given(kappa, tau, f"{kappa}_slope", f"{tau}_slope")
    if on_tau:
        central = spde.kappa_and_tau(
            range_prior.quantile(0.5), parameters.default_sd().quantile(0.5)
        )
        parameters.add(kappa, around(central[0]))
        parameters.add(tau, around(central[1]))
        parameters.derive(range_, lambda v: spde.range_and_sd(v[kappa], v[tau])[0])
        parameters.derive(sd, lambda v: spde.range_and_sd(v[kappa], v[tau])[1])
    else:
        parameters.add(range_, range_prior)
        parameters.add(sd, parameters.default_sd())
        parameters.derive(kappa, lambda v: spde.kappa_and_tau(v[range_], v[sd])[0])
        parameters.derive(tau, lambda v: spde.kappa_and_tau(v[range_], v[sd])[1])
    if covariates.shape[1] == 0:
        return lambda values, at_nodes: (values[kappa], values[tau])

    lowest, span = covariates.min().to_numpy(), np.ptp(covariates.to_numpy(), axis=0)
    axes = {"covariate": pd.Index(covariates.columns)}
    pairs = [[f"{part}_slope" for part in pair] for pair in ((range_, sd), (kappa, tau))]
    (first, second), (third, fourth) = pairs[::-1] if on_tau else pairs
    for slope in (first, second):
        parameters.add(
            slope, Prior("Normal", (0.0, 2 / span)), within=REAL, axes=axes, unit=1 / span
        )
    sign = -1 if on_tau else 1
    parameters.derive(third, lambda v: -v[first], axes=axes)
    parameters.derive(fourth, lambda v: sign * spde.nu * v[first] - v[second], axes=axes)

    def kappa_and_tau(values: Values, at_nodes: np.ndarray) -> tuple[Array, Array]:
        above = at_nodes - lowest
        at_kappa, at_tau = (
            values[part] * am.exp((above * values[f"{part}_slope"]).sum(axis=1))
            for part in (kappa, tau)
        )
        return at_kappa, at_tau

    return kappa_and_tau


def coarse_mesh_caution(name: str, range_: Array, spacing: np.ndarray, remedy: str) -> list[str]:
    """A caution if the range is short beside the mesh's spacing at any of these nodes."""
    ratio = np.min(range_ / spacing)
    if ratio >= FEWEST_ELEMENTS_IN_RANGE:
        return []
    return [
        f"The mesh is too coarse for {name!r}: its range is as little as {ratio:.2g} times "
        f"the spacing of its nodes, so range and sd are biased. {remedy}"
    ]
