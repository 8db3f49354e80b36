"""The Gaussian prior of the fixed effects."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import sparse

from spatialzoo.errors import InputError, listing
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.hyperpriors.scale_mixture import (
    ScaleMixture,
    given_priors,
    locations_and_scales,
)
from spatialzoo.structure import Axes, Values

PRIOR_SPREADS = 2.5  # the default prior's sd, for a change of one sd in a covariate


@dataclass(frozen=True)
class Coefficients:
    """A priori, `whitener @ (beta − mean)` is standard normal, for beta flattened over `axes`.

    `basis` gives beta from coordinates in which the columns of X are of one size, and the dense
    ones are uncorrelated. Samplers work in those, so a covariate near 10⁶ does no harm.
    """

    axes: Axes
    mean: np.ndarray
    whitener: np.ndarray
    basis: np.ndarray
    mixture: ScaleMixture | None = None  # with heavy tails, `whitener` is for scales of 1

    @property
    def size(self) -> int:
        return len(self.mean)

    @cached_property
    def precision(self) -> Precision:
        """Of the coordinates in `basis`."""
        root = sparse.csr_array(self.whitener @ self.basis)
        return Precision(Symmetric.from_sparse(root.T @ root), 2 * np.log(root.diagonal()).sum())

    def precision_at(self, values: Values) -> Precision:
        mixture = self.mixture
        return mixture.precision(mixture.scales(values)) if mixture else self.precision

    def draw(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        noise = rng.normal(size=self.size)
        if self.mixture:
            return self.mean + self.mixture.inverse @ (self.mixture.scales(values) * noise)
        return self.mean + scipy.linalg.solve_triangular(self.whitener, noise)


def declare_coefficients(
    matrix: np.ndarray,
    names: pd.Index,
    centres: np.ndarray,
    parameters: Parameters,
    observed: np.ndarray | slice = slice(None),
    prefix: str = "",
) -> Coefficients:
    """The default is a g-prior (Zellner 1986), which is the same for any basis of X's columns.

    Each of a set of uncorrelated, standardised columns has an independent coefficient. `centres`
    is each response's typical linear predictor. A user's priors, "beta" for all or "beta[name]"
    for one, are on the coefficients as they are reported.
    """
    axes = {f"{prefix}coef": names} | parameters.response_axis
    count, responses = len(names), len(centres)
    is_intercept = (np.arange(count) == 0) & (names == "Intercept")
    try:  # blank rows do not shape the prior
        means, sizes = _means_and_sizes(matrix[observed], is_intercept, names)
        matrix = matrix[observed]
    except InputError:  # unless they alone have some category, whose effect is then its prior
        means, sizes = _means_and_sizes(matrix, is_intercept, names)
    centred = matrix - means

    def standardiser(columns: np.ndarray) -> np.ndarray:
        """The triangle R for which these columns of X, times R⁻¹, are orthonormal on average."""
        triangle = _triangle(centred[:, columns] / np.sqrt(len(matrix)))
        return triangle + np.outer(is_intercept[columns], means[columns])

    given = _given_priors(parameters, names, prefix)
    mu, sigma = locations_and_scales(given, count * responses)
    own = np.isfinite(mu)
    # With the user's slopes last, the default is that of the rest given them.
    order = np.argsort(own[::responses] & ~is_intercept, kind="stable")
    root, back = standardiser(order), np.argsort(order)
    # The columns' best imitation of a constant, which is exact if they span an intercept.
    constant = scipy.linalg.solve_triangular(root, matrix.mean(axis=0)[order], trans="T")
    imitation = matrix[:, order] @ scipy.linalg.solve_triangular(root, constant)
    missed = np.sqrt(np.mean((1 - imitation) ** 2))
    missed *= missed > 1e-6  # less is the rounding error of nearly collinear columns
    if is_intercept.any():
        constant, missed = 1.0 * is_intercept, 0.0
    scale = 1 / (PRIOR_SPREADS * (parameters.spread + missed * np.abs(centres)))
    whitener = np.kron(root[np.ix_(back, back)], np.diag(scale))
    white_mean = np.outer(constant[back], centres * scale).ravel()
    whitener[own], white_mean[own] = np.diag(1 / sigma)[own], (mu / sigma)[own]
    mean = np.linalg.solve(whitener, white_mean)

    # Centring or rotating a column of mostly zeros would make it dense for no gain.
    basis, dense = np.diag(1 / sizes), np.flatnonzero((matrix != 0).mean(axis=0) > 0.5)
    basis[np.ix_(dense, dense)] = scipy.linalg.solve_triangular(
        standardiser(dense), np.eye(len(dense))
    )
    basis = np.kron(basis, np.eye(responses))
    is_heavy = any(prior.distribution != "Normal" for prior in given.values())
    mixture = ScaleMixture(given, whitener, basis, axes, parameters) if is_heavy else None
    return Coefficients(axes, mean, _triangle(whitener), basis, mixture)


def _given_priors(parameters: Parameters, names: pd.Index, prefix: str) -> dict[int, Prior]:
    scope: Any = SimpleNamespace(take=lambda key: parameters.take(prefix + key))
    given = given_priors(scope, {"coef": names} | parameters.response_axis)
    if prefix and any(prior.distribution != "Normal" for prior in given.values()):
        raise InputError(
            f"The prior for '{prefix}beta' must be normal, as in pm.Normal.dist(0, 2)."
        )
    return given


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The upper triangular R, with a positive diagonal, for which RᵀR = MᵀM."""
    triangle = np.linalg.qr(matrix, mode="r")
    return triangle * np.sign(triangle.diagonal())[:, None]


def _means_and_sizes(
    matrix: np.ndarray, is_intercept: np.ndarray, names: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's centre, and its root mean square about that. Collinear ones are refused."""
    means = matrix.mean(axis=0) * is_intercept.any() * ~is_intercept
    sizes = np.sqrt(((matrix - means) ** 2).mean(axis=0))
    constant = sizes <= 1e-13 * np.abs(means)
    if constant.any():
        raise InputError(
            f"The covariate {listing(names[constant])} is the same in every row, so its effect "
            "cannot be told from the intercept. Remove it from the formula."
        )
    triangle = np.linalg.qr((matrix - means) / sizes / np.sqrt(len(matrix)), mode="r")
    for k in range(len(names)):
        if k >= len(triangle) or abs(triangle[k, k]) < 1e-8:
            weights = scipy.linalg.solve_triangular(triangle[:k, :k], triangle[:k, k])
            others = names[:k][abs(weights) > 1e-6]
            raise InputError(
                f"The covariate {names[k]!r} is collinear with {listing(others)}. "
                "Remove one of them from the formula."
            )
    return means, sizes
