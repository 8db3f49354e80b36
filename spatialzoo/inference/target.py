"""The posterior that every engine works on, in coordinates free of constraints.

The latent values are x = Bu, where u ~ N(0, Q(θ)⁻¹) and η = c + Au. Given a Gaussian approximation
to the likelihood, exp(bᵀu − ½ uᵀWu), write

    Q + W = FFᵀ,   u = F⁻ᵀ(F⁻¹b + z)

Then z is close to standard normal whatever θ is, and exactly so for a Gaussian response. The
density of (θ, z) is exact however poor the approximation: that only affects how well a chain mixes.
See Knorr-Held and Rue (2002), and Christensen, Roberts and Sköld (2006).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.inference.constrained_factor import ConstrainedFactor, choose_pins
from spatialzoo.inference.curvature import curvature_for
from spatialzoo.inference.pivoting import pivot
from spatialzoo.inference.projector import (
    Projector,
    fixed_projector,
    varying_product,
    varying_projector,
)
from spatialzoo.likelihood import Likelihood
from spatialzoo.precision import Cholesky, Symmetric
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.pattern import LinearMap, Pattern
from spatialzoo.precision.symmetric import factor_and_solve
from spatialzoo.structure import Given, Structure, Values

# Rough seconds of work at one θ: in all, and for each flop, matrix entry and observation.
OVERHEAD, PER_FLOP, PER_ENTRY, PER_OBSERVATION = 1e-4, 1e-10, 8e-9, 2e-8


class Conditional(NamedTuple):
    """The model given θ, in the coordinates u."""

    theta: Array
    given: Given
    prior: Symmetric  # Q
    projector: Projector
    likelihood: Likelihood
    normaliser: Array  # of each observation's likelihood
    log_weight: Array  # log p(θ) + ½ log det Q + those normalisers

    def eta(self, u: Array) -> Array:
        return self.given.offset + self.projector.forward(u)

    def log_joint(self, u: Array, eta: Array) -> Array:
        """The part of the log density that depends on the latent values."""
        return self.likelihood.kernel(eta).sum() - self.prior.quadratic(u) / 2


class GaussianTerms(NamedTuple):
    """The likelihood's approximation at one θ."""

    precision: Array  # W, as values on the target's pattern
    canonical_mean: Array  # b
    weights: Array  # the curvature in η, from which W is made


class Approximation(Protocol):
    def terms(self, conditional: Conditional) -> GaussianTerms: ...


class Whitening(NamedTuple):
    conditional: Conditional
    terms: GaussianTerms
    factor: Cholesky | ConstrainedFactor
    centre: Array  # F⁻¹b
    log_weight: Array  # with the Jacobian of z

    def latent(self, z: Array) -> Array:
        return self.factor.solve_upper(self.centre + z)

    def log_density(self, u: Array, eta: Array) -> Array:
        """Of (θ, z) and the data, without z's factor of 2π. At z = 0 it is Laplace's for θ."""
        return self.log_weight + self.conditional.log_joint(u, eta)

    def covariances(self, inverse: Symmetric | None = None) -> np.ndarray:
        """Of each observation's η under this Gaussian, laid out as the weights are."""
        inverse = self.factor.selected_inverse() if inverse is None else inverse
        return self.conditional.projector.gather(inverse.values)


def _assembler(parts: list[Any]) -> Callable[[list[Array]], Array]:
    """From the values of each vector's precision to those of Q, by these maps."""
    last = parts[-1].tocsr()
    cut = last.shape[0] - last.shape[1]
    # The last vector is often a large field whose values are Q's last as they stand.
    if len(parts) > 1 and cut > 0 and last.nnz == last.shape[1]:
        head = sparse.hstack(parts[:-1], "csr")
        if not (head[cut:].nnz or (last[cut:] != sparse.eye_array(last.shape[1])).nnz):
            first = LinearMap(head[:cut].tocsc()).as_function()
            return lambda values: am.concatenate([first(am.concatenate(values[:-1])), values[-1]])
    whole = LinearMap(sparse.hstack(parts, "csc")).as_function()
    return lambda values: whole(am.concatenate(values))


class Target:
    """If `pivoted`, linear predictors are among the coordinates u; see `pivoting`."""

    size: int  # of u
    rank: int  # of z, which is shorter by any constraints that the basis leaves to the factor
    shared: int  # the leading coordinates, such as coefficients, that many observations read
    _normals: np.ndarray
    _log_volume: float

    def __init__(self, structure: Structure, *, pivoted: bool = False) -> None:
        self.structure, self.dimension = structure, len(structure.theta_labels)
        with np.errstate(all="ignore"):
            example = structure.given(structure.start)
        self._known = example.likelihood, None
        self.y, self.is_gaussian = example.likelihood.y, example.likelihood.noise_sd() is not None
        self.curvature = curvature_for(example.likelihood.distribution)
        matrices = [each.matrix for each in example.precisions]
        whole = self._choose_basis(matrices)

        self.varies = example.design is not None
        self.can_pivot = self.is_gaussian and not self.varies and not len(self._normals)
        self.is_pivoted = self.can_pivot and (pivoted or structure.has_little_noise)
        if self.varies:
            self.design, self._design_values = varying_product(structure.design, whole)
        else:
            self.design = structure.design @ whole
        if self.is_pivoted:
            change, self.design, log_det = pivot(self.design, self.shared)
            whole, self._log_volume = whole @ change, self._log_volume + log_det
        self.basis = LinearMap(whole)

        ends = np.cumsum([0, *(vector.size for vector in structure.vectors)])
        blocks = [
            (whole[start:end], matrix.pattern)
            for start, end, matrix in zip(ends, ends[1:], matrices, strict=False)
        ]
        inner, weight_entries = self.curvature.pattern(len(self.y))
        entries = [congruent_entries(*block) for block in [*blocks, (self.design, inner)]]
        rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self.pattern = Pattern(self.size, rows, columns, hubs=self.shared)
        parts = [congruence(*block, self.pattern).matrix for block in blocks]
        self._assemble = _assembler(parts)
        prepare = varying_projector if self.varies else fixed_projector
        self._projector: Any = prepare(self.design, inner, weight_entries, self.pattern)

    def _choose_basis(self, matrices: list[Symmetric]) -> sparse.csr_array:
        """B, in which constraints hold by construction wherever that keeps it sparse."""
        bases, left, self._log_volume, self.shared = list[sparse.csr_array](), [], 0.0, 0
        for vector, matrix in zip(self.structure.vectors, matrices, strict=True):
            constraints = vector.constraints
            basis = None if constraints is None else constraints.sparse_basis(matrix)
            if constraints is not None and basis is not None:
                self._log_volume += constraints.log_volume
            elif constraints is not None:
                left.append(
                    (sum(each.shape[1] for each in bases), constraints.normals.matrix.T.todense())
                )
            bases.append(sparse.eye_array(vector.size, format="csr") if basis is None else basis)
            self.shared += vector.shared * bases[-1].shape[1]
        self.size = sum(basis.shape[1] for basis in bases)
        padded = [np.pad(rows, [(0, 0), (at, self.size - at - rows.shape[1])]) for at, rows in left]
        self._normals = np.vstack([np.empty((0, self.size)), *padded])
        self.rank = self.size - len(self._normals)
        return sparse.block_diag(bases, "csr")

    @cached_property
    def pivoted(self) -> "Target":
        return Target(self.structure, pivoted=True)

    @cached_property
    def cost(self) -> float:
        """Rough seconds for each θ. Defaults use this, not a clock, so that a seed fixes them."""
        elimination = self.pattern.elimination
        entries = len(self.pattern) + elimination.counts.sum()
        return (
            OVERHEAD
            + PER_FLOP * elimination.flops
            + PER_ENTRY * entries
            + PER_OBSERVATION * len(self.y)
        )

    @cached_property
    def factor_bytes(self) -> int:
        return 8 * int(self.pattern.elimination.counts.sum())

    def conditional(self, theta: Array) -> Conditional:
        return self.conditional_on(self.structure.given(theta), theta)

    def conditional_on(self, given: Given, theta: Array = None) -> Conditional:
        likelihood, normaliser = self._known
        if normaliser is None or given.likelihood is not likelihood:
            normaliser = given.likelihood.normaliser()
            if given.likelihood is likelihood:  # it has no hyperparameter
                self._known = likelihood, normaliser
        log_det = sum(each.log_det for each in given.precisions)
        log_weight = given.log_prior + self._log_volume + log_det / 2 + normaliser.sum()
        values = self._assemble([each.matrix.values for each in given.precisions])
        prior, projector = Symmetric(self.pattern, values), self._projector
        if self.varies:
            projector = projector(self._design_values @ given.design)
        return Conditional(theta, given, prior, projector, given.likelihood, normaliser, log_weight)

    def whiten(self, conditional: Conditional, terms: GaussianTerms) -> Whitening:
        matrix = Symmetric(self.pattern, conditional.prior.values + terms.precision)
        if len(self._normals):
            factor: Any = ConstrainedFactor(matrix, self._normals, self._pins)
            centre, log_det = factor.solve_lower(terms.canonical_mean), factor.log_det()
        else:
            factor, centre, log_det = factor_and_solve(matrix, terms.canonical_mean)
        log_weight = conditional.log_weight - log_det / 2
        return Whitening(conditional, terms, factor, centre, log_weight)

    def whitening(self, theta: Array, approximation: Approximation) -> Whitening:
        conditional = self.conditional(theta)
        return self.whiten(conditional, approximation.terms(conditional))

    @cached_property
    def _pins(self) -> np.ndarray:
        conditional = self.conditional(self.structure.start)
        weights = conditional.likelihood.derivatives(conditional.given.offset)[1]
        added = conditional.projector.weigh(self.curvature.positive(weights))
        return choose_pins(Symmetric(self.pattern, conditional.prior.values + added), self._normals)

    def report(self, conditional: Conditional, u: np.ndarray) -> Values:
        return self.structure.report(conditional.given, self.basis @ u)

    def coordinates(self, values: Values) -> np.ndarray:
        """The u that `report` turns into these values."""
        x = self.structure.latent_of(values)
        return self._gram.solve(self.basis.T @ x)

    @cached_property
    def _gram(self) -> Cholesky:
        gram = sparse.tril(self.basis.matrix.T @ self.basis.matrix, format="coo")
        pattern = Pattern(self.size, gram.row, gram.col, hubs=self.shared)
        values = np.bincount(pattern.locator()(*gram.coords), gram.data, len(pattern))
        return Symmetric(pattern, values).cholesky()
