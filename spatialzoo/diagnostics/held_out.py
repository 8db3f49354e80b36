"""The predictive density of a held-out observation, with its η integrated out by quadrature.

A large count's likelihood is far narrower than the posterior of its η, so hardly any draw lands on
it. Here each draw is moved along a line instead. The line's direction is the posterior regression
of the latent values on that η, so that it spans nearly all of η's uncertainty.
"""

import numpy as np

from spatialzoo.inference.lines import Lines, Pairs
from spatialzoo.inference.target import Target
from spatialzoo.priors.parameters import Values

# A fitted observation whose η moves less than this, for one sd along the line, enters by its
# gradient and curvature. The next term of that series is under a millionth of its third derivative.
SLIGHT = 0.01
AT_A_TIME = 64  # held-out observations


def integrated_terms(
    target: Target, draws: list[Values], seen: np.ndarray, scored: np.ndarray
) -> np.ndarray:
    """A row of log densities for each draw, from a fit to the observations marked in `seen`."""
    observations, family = target.observations, target.family
    hypers = [target.hyper(target.latent.parameters.to_free(values)) for values in draws]
    latents = np.array([target.coordinates(values) for values in draws])
    eta, dispersion = np.array([target.eta(u) for u in latents]), None
    if family.dispersion:
        dispersion = np.array([np.broadcast_to(each.dispersion, len(seen)) for each in hypers])
    with np.errstate(all="ignore"):
        slope, weight = (np.where(seen, x, 0) for x in target.slope_and_weight(eta, dispersion))
    priors = np.array([each.prior.values for each in hypers])
    pulled = np.array([each.prior @ u for each, u in zip(hypers, latents, strict=True)])
    centre = target.hyper(np.median([each.theta for each in hypers], axis=0))
    typical = target.weigh @ np.median(weight, axis=0).clip(0)
    factor, pattern = target.whiten(centre, typical, np.zeros(target.size)).factor, target.pattern

    terms = []
    for block in np.array_split(scored, -(-len(scored) // AT_A_TIME)):
        reads = target.projector.matrix[block].toarray()
        directions = factor.solve(reads)
        directions /= np.sqrt(np.maximum((directions * reads).sum(axis=1), 1e-300))[:, None]
        shifts = target.projector.matrix @ directions.T
        exact = seen[:, None] & (np.abs(shifts) > SLIGHT)
        slight = np.where(exact, 0, shifts)
        squares = directions[:, pattern.rows] * directions[:, pattern.columns]
        curvatures = priors @ (squares * pattern.multiplicity).T + weight @ slight**2
        scales = 1 / np.sqrt(np.maximum(curvatures, 1e-300))
        slopes = (pulled @ directions.T - slope @ slight) * scales
        for k, own in enumerate(block):
            touched = np.r_[own, np.flatnonzero(exact[:, k])]
            pairs = Pairs(np.zeros(1, int), np.zeros_like(touched), touched, touched != own)
            part = None if dispersion is None else dispersion[:, touched]
            shift = scales[:, [k]] * shifts[touched, k]
            with np.errstate(all="ignore"):
                line = Lines(target, pairs, eta[:, touched], shift, slopes[:, [k]], part)
                kernels = line.log_kernels()[:, 0]
            given = observations.y[own], observations.trials[own]
            terms.append(kernels + family.normaliser(*given, None if part is None else part[:, 0]))
    return np.array(terms).T
