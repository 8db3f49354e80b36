"""The covariance Σ between responses, built from hyperparameters with independent priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.priors.hyperpriors.parameters import REAL, UNIT, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.structure import Axes, Values

type Root = Callable[[Values], Array]  # a lower triangular matrix, from the hyperparameters


@dataclass(frozen=True)
class LKJ:
    """A prior for `field_cov`, whose correlation matrix has density ∝ det^(eta − 1).

    The sds have the prior of `field_sd`.

    Parameters
    ----------
    eta : float
        1 is uniform, and more favours weak correlation.
    """

    eta: float = 2.0

    def __post_init__(self) -> None:
        if not isinstance(self.eta, Real) or not 0 < self.eta < np.inf:
            raise InputError(f"eta={self.eta!r} must be a positive number.")


@dataclass(frozen=True, kw_only=True)
class InverseWishart:
    """A prior for `field_cov`, with density ∝ det Σ^(−(df + J + 1)/2) exp(−tr(scale Σ⁻¹)/2).

    Parameters
    ----------
    scale : float or array
        A J × J matrix, or a number that multiplies the identity.
    df : float, optional
        The degrees of freedom, which are J + 1 unless given.
    """

    scale: ArrayLike
    df: float | None = None


def declare_covariance(
    parameters: Parameters, stem: str, sd_prior: Prior
) -> Callable[[Values], Precision]:
    """Declare `<stem>_cov`, with its sds and correlations. Returns the function that gives Σ⁻¹."""
    name, responses = f"{stem}_cov", parameters.response_axis["response"]
    given, size = parameters.take(name), len(responses)
    first, second = np.triu_indices(size, 1)
    pairs = {"pair": responses[first] + ":" + responses[second]}
    given = LKJ() if given is None else given
    if isinstance(given, LKJ):
        parameters.add(f"{stem}_sd", sd_prior, axes=parameters.response_axis)
        root = _vine(parameters, stem, given.eta, pairs)
    elif isinstance(given, InverseWishart):
        root = _bartlett(parameters, stem, given, pairs, sd_prior.quantile(0.5))
    else:
        root = _known(_positive_definite(given, size, f"The prior for {name!r}"))

    def covariance(values: Values) -> Array:
        factor = root(values)
        return factor @ factor.T

    def correlations(values: Values) -> Array:
        sd = values[f"{stem}_sd"]
        return values[name][first, second] / (sd[first] * sd[second])

    parameters.derive(name, covariance, axes={"response": responses, "other_response": responses})
    if not isinstance(given, LKJ):
        parameters.derive(
            f"{stem}_sd", lambda v: am.sqrt(v[name].diagonal()), axes=parameters.response_axis
        )
    if size > 1:
        parameters.derive(f"{stem}_corr", correlations, axes=pairs)
    return lambda values: inverse_covariance(root(values), size)


def inverse_covariance(root: Array, size: int) -> Precision:
    """Σ⁻¹, from the lower triangular L with Σ = LLᵀ."""
    inverse = _invert_lower(root, size)
    matrix = Symmetric.dense(size, (inverse.T @ inverse)[_triangle(size)])
    return Precision(matrix, 2 * am.log(inverse.diagonal()).sum())


_triangle = cache(np.triu_indices)


def _vine(parameters: Parameters, stem: str, eta: float, pairs: Axes) -> Root:
    """LKJ by partial correlations z on a C-vine (Lewandowski, Kurowicka and Joe 2009).

    `<stem>_vine` is (1 + z) / 2. Its logit is twice Fisher's z, whose posterior is near Gaussian.
    """
    size, sd, vine = len(parameters.spread), f"{stem}_sd", f"{stem}_vine"
    if size == 1:
        return lambda values: values[sd][:, None]
    shape = eta + (size - 2 - np.triu_indices(size, 1)[0]) / 2
    parameters.add(vine, Prior("Beta", (shape, shape)), within=UNIT, axes=pairs)
    index, below = _below_diagonal(size)
    identity, half_before = np.eye(size), below.T / 2

    def root(values: Values) -> Array:
        partial = (2 * values[vine] - 1)[index] * below
        unexplained = am.exp(am.log1p(-(partial**2)) @ half_before)
        return values[sd][:, None] * (partial + identity) * unexplained

    return root


def _bartlett(
    parameters: Parameters, stem: str, prior: InverseWishart, pairs: Axes, typical_sd: np.ndarray
) -> Root:
    """Σ = C A⁻¹ A⁻ᵀ Cᵀ, where CCᵀ is the scale and AᵀA is Wishart(df, I) for a triangular A."""
    size = len(parameters.spread)
    df = size + 1 if prior.df is None else prior.df
    if not isinstance(df, int | float | np.number) or not size - 1 < df < np.inf:
        raise InputError(f"df={df!r} must be a number above {size - 1}, for {size} responses.")
    scale = _positive_definite(prior.scale, size, "The inverse-Wishart's scale")
    diagonal, lower = f"{stem}_bartlett_diagonal", f"{stem}_bartlett_lower"
    chi = Prior("Gamma", ((df - np.arange(size)[::-1]) / 2, 0.5), power=2.0)
    parameters.add(diagonal, chi, axes=parameters.response_axis)
    # The prior may be far from the data's scale, so searches start and step at the latter.
    typical = scale.diagonal() / typical_sd
    if parameters.free and parameters.free[-1].name == diagonal:
        start = Prior("LogNormal", (np.log(typical), 1.0))
        parameters.free[-1] = replace(parameters.free[-1], default=start)
    if size == 1:
        return lambda values: scale / values[diagonal]
    unit = typical[np.triu_indices(size, 1)[0]]
    parameters.add(lower, Prior("Normal", (0.0, 1.0)), within=REAL, axes=pairs, unit=unit)
    (index, below), identity = _below_diagonal(size), np.eye(size)
    return lambda v: scale @ _invert_lower(v[lower][index] * below + v[diagonal] * identity, size)


def _known(root: np.ndarray) -> Root:
    return lambda values: root


def _below_diagonal(size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a matrix, the number of its pair, and whether it is below the diagonal."""
    index = np.zeros((size, size), int)
    index.T[np.triu_indices(size, 1)] = np.arange(size * (size - 1) // 2)
    return index, np.tri(size, k=-1)


def _invert_lower(matrix: Array, size: int) -> Array:
    """Forward substitution, as products of small matrices, for numbers and variables alike."""
    reciprocal = 1 / matrix.diagonal()[:, None]
    inverse = start = reciprocal * np.eye(size)
    step = reciprocal * matrix * np.tri(size, k=-1)
    for _ in range(size - 1):
        inverse = start - step @ inverse
    return inverse


def _positive_definite(given: Any, size: int, what: str) -> np.ndarray:
    """The Cholesky factor of a user's matrix, or of a number times the identity."""
    try:
        matrix = np.asarray(given, float) if np.ndim(given) else float(given) * np.eye(size)
        fits = matrix.shape == (size, size) and np.isfinite(matrix).all()
        if fits and np.allclose(matrix, matrix.T, rtol=1e-12, atol=0):
            return np.linalg.cholesky(matrix)
    except (TypeError, ValueError):  # which include a failed factorisation
        pass
    raise InputError(
        f"{what} is not a positive number or a symmetric, positive definite {size} × {size} "
        "matrix. Such a value fixes a covariance; its priors are sz.priors.LKJ and InverseWishart."
    )
