"""Each Gaussian observation's distribution given θ and all the others, in closed form.

With C the covariance of the responses and r their residuals from the prior mean, that distribution
has the precision (C⁻¹)ᵢᵢ, and yᵢ exceeds its mean by (C⁻¹r)ᵢ / (C⁻¹)ᵢᵢ (Sundararajan and Keerthi
2001). Both come from the sparse factor of H = Q + AᵀA / σ².
"""

from typing import NamedTuple

import numpy as np

from spatialzoo.inference.approximations import Exact
from spatialzoo.inference.target import Target, Whitening
from spatialzoo.precision import Symmetric

CANCELLATION = 1e-3  # where 1 − leverage is smaller, the subtraction loses too many digits


class GaussianLoo(NamedTuple):
    error: np.ndarray  # y less its mean
    sd: np.ndarray

    def log_density(self) -> np.ndarray:
        return -((self.error / self.sd) ** 2) / 2 - np.log(self.sd * np.sqrt(2 * np.pi))


def gaussian_loo(target: Target, whitening: Whitening) -> GaussianLoo:
    conditional, y = whitening.conditional, target.y
    noise = np.broadcast_to(np.square(conditional.likelihood.noise_sd()), y.shape)
    inverse, mean = whitening.factor.selected_inverse(), whitening.latent(0.0)
    unexplained = 1 - whitening.covariances(inverse) / noise
    precision, weighted = unexplained / noise, (y - conditional.eta(mean)) / noise
    inexact = ~(unexplained > CANCELLATION)
    if inexact.any():
        if target.can_pivot and not target.is_pivoted:
            twin = target.pivoted
            return gaussian_loo(twin, twin.whitening(conditional.theta, Exact(twin)))
        # AᵀC⁻¹A = AᵀA H⁻¹ Q / σ² and AᵀC⁻¹r = Q × mean, which need no subtraction.
        rows, columns = _sole_readers(target)
        products = Symmetric(target.pattern, inverse.values * conditional.prior.values)
        precision[rows] = (products @ np.ones(target.size))[columns] / noise[rows]
        weighted[rows] = (conditional.prior @ mean)[columns]
        inexact[rows] = False
        residuals = y - conditional.eta(mean)
        for i in np.flatnonzero(inexact):
            # The latent values that best imitate a unit change in yᵢ; its cost is (C⁻¹)ᵢᵢ.
            unit = 1.0 * (np.arange(len(y)) == i)
            fitted = whitening.factor.solve(conditional.projector.backward(unit / noise))
            left, canonical = (
                unit - conditional.projector.forward(fitted),
                conditional.prior @ fitted,
            )
            precision[i] = fitted @ canonical + left @ (left / noise)
            weighted[i] = mean @ canonical + residuals @ (left / noise)
    return GaussianLoo(weighted / precision, precision**-0.5)


def _sole_readers(target: Target) -> tuple[np.ndarray, np.ndarray]:
    """The observations whose η is a coordinate that no other reads, and those coordinates."""
    matrix = target.design
    rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & target.is_pivoted)
    columns, weights = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    alone = (np.bincount(matrix.indices)[columns] == 1) & (weights == 1)
    return rows[alone], columns[alone]
