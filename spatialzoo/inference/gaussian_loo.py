"""Each Gaussian observation's distribution given θ and all the others, in closed form.

With C the covariance of the responses and r their residuals from the prior mean, that distribution
has the precision (C⁻¹)ᵢᵢ, and yᵢ exceeds its mean by (C⁻¹r)ᵢ / (C⁻¹)ᵢᵢ (Sundararajan and Keerthi
2001). Both come from the sparse factor of H = Q + AᵀA / σ².
"""

from typing import NamedTuple

import numpy as np

from spatialzoo.inference.stand_ins import Exact
from spatialzoo.inference.target import Target, Whitening
from spatialzoo.precision import Symmetric

CANCELLATION = 1e-3  # where 1 − leverage is smaller, the subtraction loses too many digits


class GaussianLoo(NamedTuple):
    error: np.ndarray  # y less its mean
    sd: np.ndarray

    def log_density(self) -> np.ndarray:
        return -((self.error / self.sd) ** 2) / 2 - np.log(self.sd * np.sqrt(2 * np.pi))


def gaussian_loo(target: Target, whitening: Whitening) -> GaussianLoo:
    hyper, y = whitening.hyper, target.observations.y
    noise = np.broadcast_to(hyper.dispersion**2, y.shape)
    inverse, mean = whitening.factor.selected_inverse(), whitening.latent(0.0)
    unexplained = 1 - target.variances(inverse) / noise
    precision, weighted = unexplained / noise, (y - target.eta(mean)) / noise
    inexact = ~(unexplained > CANCELLATION)
    if inexact.any():
        if not target.is_pivoted:
            twin = target.pivoted
            return gaussian_loo(twin, twin.whitening(hyper.theta, Exact(twin)))
        # AᵀC⁻¹A = AᵀA H⁻¹ Q / σ² and AᵀC⁻¹r = Q × mean, which need no subtraction.
        rows, columns = target.sole_readers
        products = Symmetric(target.pattern, inverse.values * hyper.prior.values)
        precision[rows] = (products @ np.ones(target.size))[columns] / noise[rows]
        weighted[rows] = (hyper.prior @ mean)[columns]
        inexact[rows] = False
        residuals = y - target.eta(mean)
        for i in np.flatnonzero(inexact):
            # The latent values that best imitate a unit change in yᵢ; its cost is (C⁻¹)ᵢᵢ.
            unit = 1.0 * (np.arange(len(y)) == i)
            fitted = whitening.factor.solve(target.projector.T @ (unit / noise))
            left, pulled = unit - target.projector @ fitted, hyper.prior @ fitted
            precision[i] = fitted @ pulled + left @ (left / noise)
            weighted[i] = mean @ pulled + residuals @ (left / noise)
    return GaussianLoo(weighted / precision, precision**-0.5)
