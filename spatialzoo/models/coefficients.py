"""The Gaussian prior of the fixed effects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from spatialzoo.errors import InputError, listing
from spatialzoo.priors.hyperprior import Prior, as_prior
from spatialzoo.priors.parameters import Axes, Parameters, fit_shape, shape_of

PRIOR_SPREADS = 2.5  # the default prior's sd, for a change of one sd in a covariate


@dataclass(frozen=True)
class Coefficients:
    """A priori, `whitener @ (beta − mean)` is standard normal, for beta flattened over `axes`.

    `basis` gives beta from coordinates in which the columns of X are of one size, and are centred
    if they lie far from zero. Samplers work in those, so a covariate near 10⁶ does no harm.
    """

    axes: Axes
    mean: np.ndarray
    whitener: np.ndarray
    basis: np.ndarray

    @property
    def size(self) -> int:
        return len(self.mean)


def declare_coefficients(
    matrix: np.ndarray, names: pd.Index, centres: np.ndarray, parameters: Parameters
) -> Coefficients:
    """The default prior is on the mean at average covariates, and on standardised slopes.

    `centres` is each response's typical linear predictor. A user's priors, "beta" for all or
    "beta[name]" for one, are on the coefficients as they are reported.
    """
    axes = {"coef": names} | parameters.response_axis
    count, responses = len(names), len(centres)
    has_intercept = count > 0 and names[0] == "Intercept"
    means = matrix.mean(axis=0) * has_intercept * (np.arange(count) > 0)
    sizes = np.sqrt(((matrix - means) ** 2).mean(axis=0))
    _refuse_collinear(matrix, means, sizes, names)

    def standardiser(shift: np.ndarray) -> np.ndarray:
        return np.diag(sizes) + np.eye(count, 1) * shift

    spread = parameters.spread + np.abs(centres) * (not has_intercept)
    whitener = np.kron(standardiser(means), np.diag(1 / (PRIOR_SPREADS * spread)))
    white_mean = (np.eye(count, 1) * has_intercept * centres / (PRIOR_SPREADS * spread)).ravel()
    mu, sigma = (given.ravel() for given in _given_normals(parameters, axes))
    own = np.isfinite(mu)
    whitener[own], white_mean[own] = np.diag(1 / sigma)[own], (mu / sigma)[own]

    # Centring a column of mostly zeros would make it dense for no gain.
    basis = np.linalg.inv(standardiser(means * (np.abs(means) > sizes)))
    mean = scipy.linalg.solve_triangular(whitener, white_mean)
    return Coefficients(axes, mean, whitener, np.kron(basis, np.eye(responses)))


def _given_normals(parameters: Parameters, axes: Axes) -> np.ndarray:
    """The means and sds that the user gave, with NaN for the coefficients left to the default."""
    given = np.full((2, *shape_of(axes)), np.nan)
    places = {"beta": slice(None)} | {f"beta[{name}]": k for k, name in enumerate(axes["coef"])}
    for key, place in places.items():
        prior = parameters.take(key)
        if prior is None:
            continue
        prior = prior if np.isscalar(prior) else as_prior(prior, key)
        if not isinstance(prior, Prior) or prior.distribution != "Normal":
            raise InputError(f"The prior for {key!r} must be normal, as in pm.Normal.dist(0, 10).")
        for part, argument in zip(given, prior.arguments, strict=True):
            part[place] = fit_shape(key, argument, part[place].shape)
    return given


def _refuse_collinear(
    matrix: np.ndarray, means: np.ndarray, sizes: np.ndarray, names: pd.Index
) -> None:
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
