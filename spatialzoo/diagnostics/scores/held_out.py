"""The predictive density of a held-out observation, with its η integrated out by quadrature.

A large count's likelihood is far narrower than the posterior of its η, so hardly any draw lands on
it. Here each draw is moved along a line instead. The line's direction is the posterior regression
of the latent values on that η, so that it spans nearly all of η's uncertainty.
"""

import numpy as np

from spatialzoo.inference.loo.quadrature import Lines, Pairs
from spatialzoo.inference.target import GaussianTerms, Target
from spatialzoo.structure import Values

# A fitted observation whose η moves less than this, for one sd along the line, enters by its
# gradient and curvature. The next term of that series is under a millionth of its third derivative.
SLIGHT = 0.01


@np.errstate(all="ignore")
def integrated_terms(
    target: Target, draws: list[Values], seen: np.ndarray, scored: np.ndarray
) -> np.ndarray:
    """A row of log densities for each draw, from a fit to the observations marked in `seen`."""
    curvature, pattern = target.curvature, target.pattern
    conditionals = [target.conditional(target.structure.theta_of(values)) for values in draws]
    latents = [target.coordinates(values) for values in draws]
    eta = np.array([each.eta(u) for each, u in zip(conditionals, latents, strict=True)])
    likelihood = conditionals[0].likelihood.stacked([each.likelihood for each in conditionals])
    gradient, weights = (
        np.where(curvature.repeated(seen, x), x, 0) for x in likelihood.derivatives(eta)
    )
    priors = np.array([each.prior.values for each in conditionals])
    canonical = np.array([each.prior @ u for each, u in zip(conditionals, latents, strict=True)])
    centre = target.conditional(np.median([each.theta for each in conditionals], axis=0))
    typical = curvature.positive(np.median(weights, axis=0))
    factor = target.whiten(
        centre, GaussianTerms(centre.projector.weigh(typical), 0 * latents[0], typical)
    ).factor

    terms = []
    for own in scored:
        reads = centre.projector.backward(1.0 * (np.arange(eta.shape[1]) == own))
        direction = factor.solve(reads)
        direction /= np.sqrt(max(direction @ reads, 1e-300))
        shifts = np.array(
            [x.projector.forward(direction) for x in (conditionals if target.varies else [centre])]
        )
        exact = seen & (curvature.summed(np.abs(shifts).max(axis=0)) > SLIGHT)
        slight = np.where(curvature.repeated(exact, shifts), 0, shifts)
        squares = direction[pattern.rows] * direction[pattern.columns] * pattern.multiplicity
        bend = priors @ squares + (curvature.times(weights, slight) * slight).sum(axis=1)
        scale = 1 / np.sqrt(np.maximum(bend, 1e-300))[:, None]
        slope = (canonical @ direction - (gradient * slight).sum(axis=1))[:, None] * scale
        touched = np.r_[own, np.flatnonzero(exact)]
        pairs, at = (
            Pairs(np.zeros(1, int), 0 * touched, touched, touched != own),
            likelihood.indices(touched),
        )
        line = Lines(
            curvature, pairs, likelihood.take(touched), eta[:, at], scale * shifts[:, at], slope
        )
        terms.append((line.log_kernels() + likelihood.take(touched[:1]).normaliser())[:, 0])
    return np.array(terms).T
