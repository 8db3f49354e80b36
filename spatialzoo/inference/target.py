"""The posterior that every engine works on, in coordinates free of constraints.

All the latent values are x = x₀ + Bu, where u ~ N(0, Q(θ)⁻¹) and η = offset + Au. Given a
Gaussian stand-in for the likelihood, exp(bᵀu − ½ uᵀWu), write

    Q + W = FFᵀ,   u = F⁻ᵀ(F⁻¹b + z)

Then z is close to standard normal whatever θ is, and exactly so for a Gaussian response. The
density of (θ, z) is exact however poor the stand-in: that only affects how well a chain mixes.
See Knorr-Held and Rue (2002), and Christensen, Roberts and Sköld (2006).
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.inference.pivoting import pivot
from spatialzoo.models.families import Gaussian
from spatialzoo.models.latent import LatentModel
from spatialzoo.precision import Cholesky, Symmetric
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.pattern import LinearMap, Pattern
from spatialzoo.priors.field import Precision
from spatialzoo.priors.parameters import Values, shape_of

LITTLE_NOISE = 0.01  # as a share of the response's sd; with less, rounding begins to tell


class Hyper(NamedTuple):
    """What follows from θ alone."""

    theta: Array
    values: Values
    precisions: list[Precision]  # of each field
    prior: Symmetric  # Q
    dispersion: Array  # for each observation
    log_weight: Array  # log p(θ) + ½ log det Q + the likelihood's normaliser


class StandIn(Protocol):
    def terms(self, hyper: Hyper) -> tuple[Array, Array]:
        """W, as values on the target's pattern, and b."""


class Whitening(NamedTuple):
    hyper: Hyper
    factor: Cholesky
    pull: Array  # b
    centre: Array  # F⁻¹b
    log_weight: Array  # with the Jacobian of z

    def latent(self, z: Array) -> Array:
        return self.factor.solve_upper(self.centre + z)


class Target:
    """If `pivoted`, linear predictors are among the coordinates u; see `pivoting`."""

    def __init__(self, latent: LatentModel, *, pivoted: bool = False) -> None:
        self.latent, self.family, self.observations = latent, latent.family, latent.observations
        self.is_gaussian = isinstance(latent.family, Gaussian)
        coefficients, parameters = latent.coefficients, latent.parameters
        self.dimension = parameters.size

        with np.errstate(all="ignore"):
            values = parameters.from_free(parameters.start())[0]
            matrices = [field.precision(values).matrix for field in latent.fields]
        bases, self._constant = [sparse.csr_array(coefficients.basis)], 0.0
        for field, matrix in zip(latent.fields, matrices, strict=True):
            if field.constraints is None:
                bases.append(sparse.eye_array(field.size, format="csr"))
            else:
                bases.append(field.constraints.sparse_basis(matrix))
                self._constant += np.log(field.constraints.group_sizes).sum() / 2
        self._ends = np.cumsum([basis.shape[0] for basis in bases])
        whole = sparse.block_diag(bases, "csr")
        projector = sparse.hstack(latent.projectors, "csr") @ whole
        self.is_pivoted = pivoted or (self.is_gaussian and _has_little_noise(latent))
        if self.is_pivoted:
            change, projector, log_det = pivot(projector, coefficients.size)
            whole, self._constant = whole @ change, self._constant + log_det
        self.basis, self.size = LinearMap(whole), whole.shape[1]
        self.projector = LinearMap(projector)
        self.offset = self.observations.offset + latent.projectors[0] @ coefficients.mean

        root = sparse.csr_array(coefficients.whitener @ coefficients.basis)
        self._constant += np.log(root.diagonal()).sum()
        fixed = sparse.tril(root.T @ root).tocoo()
        blocks = [
            (whole[start:end], matrix.pattern)
            for start, end, matrix in zip(self._ends, self._ends[1:], matrices, strict=False)
        ]
        blocks.append((self.projector.matrix, Pattern(len(self.observations))))
        entries = [(fixed.row, fixed.col), *(congruent_entries(*block) for block in blocks)]
        rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self.pattern = Pattern(self.size, rows, columns, hubs=coefficients.size)
        *fields, self.weigh = (congruence(*block, self.pattern) for block in blocks)
        places = self.pattern.locator()(fixed.row, fixed.col)
        parts = [LinearMap.scatter(len(self.pattern), places), *fields]
        self._assemble = LinearMap(sparse.hstack([part.matrix for part in parts], "csc"))
        self._fixed_values = fixed.data
        if self.family.dispersion is None:
            self._constant += self.normaliser(None).sum()

    @cached_property
    def pivoted(self) -> "Target":
        return Target(self.latent, pivoted=True)

    @cached_property
    def sole_readers(self) -> tuple[np.ndarray, np.ndarray]:
        """The observations whose η is a coordinate that no other reads, and those coordinates."""
        matrix = self.projector.matrix
        rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
        columns, weights = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
        alone = (np.bincount(matrix.indices)[columns] == 1) & (weights == 1)
        return rows[alone], columns[alone]

    @cached_property
    def cost(self) -> float:
        """Rough seconds for each θ. Defaults use this, not a clock, so that a seed fixes them."""
        entries = len(self.pattern) + self.pattern.elimination.counts.sum()
        per_observation = 2e-8 * len(self.observations)
        return 1e-4 + 1e-10 * self.pattern.elimination.flops + 8e-9 * entries + per_observation

    @property
    def factor_bytes(self) -> int:
        return 8 * int(self.pattern.elimination.counts.sum())

    def normaliser(self, dispersion: Array) -> Array:
        return self.family.normaliser(self.observations.y, self.observations.trials, dispersion)

    def kernel(self, eta: Array, dispersion: Array) -> Array:
        return self.family.kernel(self.observations.y, eta, self.observations.trials, dispersion)

    def slope_and_weight(self, eta: np.ndarray, dispersion: Array) -> tuple[np.ndarray, np.ndarray]:
        observations = self.observations
        return self.family.slope_and_weight(observations.y, eta, observations.trials, dispersion)

    def eta(self, u: Array) -> Array:
        return self.offset + self.projector @ u

    def hyper(self, theta: Array) -> Hyper:
        values, log_weight = self.latent.parameters.from_free(theta)
        precisions = [field.precision(values) for field in self.latent.fields]
        stacked = am.concatenate([self._fixed_values, *(each.matrix.values for each in precisions)])
        log_weight = log_weight + self._constant + sum(each.log_det for each in precisions) / 2
        dispersion = self.latent.dispersion(values, self.observations.response)
        if dispersion is not None:
            log_weight = log_weight + self.normaliser(dispersion).sum()
        prior = Symmetric(self.pattern, self._assemble @ stacked)
        return Hyper(theta, values, precisions, prior, dispersion, log_weight)

    def whiten(self, hyper: Hyper, added: Array, pull: Array) -> Whitening:
        factor = Symmetric(self.pattern, hyper.prior.values + added).cholesky()
        log_weight = hyper.log_weight - factor.log_det() / 2
        return Whitening(hyper, factor, pull, factor.solve_lower(pull), log_weight)

    def whitening(self, theta: Array, stand_in: StandIn) -> Whitening:
        hyper = self.hyper(theta)
        return self.whiten(hyper, *stand_in.terms(hyper))

    def log_joint(self, hyper: Hyper, u: Array, eta: Array) -> Array:
        """The part of the log density that depends on the latent values."""
        return self.kernel(eta, hyper.dispersion).sum() - hyper.prior.quadratic(u) / 2

    def log_density(self, whitening: Whitening, u: Array, eta: Array) -> Array:
        """Of (θ, z) and the data, without z's factor of 2π. At z = 0 it is Laplace's for θ."""
        return whitening.log_weight + self.log_joint(whitening.hyper, u, eta)

    def variances(self, inverse: Symmetric) -> np.ndarray:
        """The variance of each observation's η, from the selected inverse of u's precision."""
        return self.weigh.T @ (inverse.values * self.pattern.multiplicity)

    def named(self, u: np.ndarray) -> Values:
        """Beta and the fields, in their own shapes."""
        beta, *fields = np.split(self.basis @ u, self._ends[:-1])
        coefficients = self.latent.coefficients
        values = {"beta": (coefficients.mean + beta).reshape(shape_of(coefficients.axes))}
        pairs = zip(self.latent.fields, fields, strict=True)
        return values | {field.name: x.reshape(shape_of(field.axes)) for field, x in pairs}

    def coordinates(self, values: Values) -> np.ndarray:
        """The u that `named` turns into these values."""
        prior = self.latent.coefficients
        u = np.linalg.solve(prior.basis, np.ravel(values.get("beta", [])) - prior.mean)
        if not self.latent.fields:
            return u
        x = np.concatenate([values[field.name].ravel() for field in self.latent.fields])
        rest = x - (self.basis @ np.r_[u, np.zeros(self.size - len(u))])[len(u) :]
        transposed, factor = self._least_squares
        return np.r_[u, factor.solve(transposed @ rest)]

    @cached_property
    def _least_squares(self) -> tuple[LinearMap, Cholesky]:
        count = self.latent.coefficients.size
        basis = self.basis.matrix[count:, count:]
        return LinearMap(basis.T), Symmetric.from_sparse(basis.T @ basis).cholesky()


def _has_little_noise(latent: LatentModel) -> bool:
    """Whether sigma is fixed, or held by its prior, close to zero."""
    parameters = latent.parameters
    priors = [each.prior for each in parameters.free if each.name == "sigma"]
    if priors and not priors[0].is_proper:
        return False
    sigma = priors[0].quantile(0.9999) if priors else parameters.fixed["sigma"]
    return bool(np.any(sigma < LITTLE_NOISE * parameters.spread))
