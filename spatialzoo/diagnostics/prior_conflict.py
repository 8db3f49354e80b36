"""Whether the data contradict a prior or a fixed value, or add nothing to a prior."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import ndtri

from spatialzoo.diagnostics.residuals import FALSE_ALARM
from spatialzoo.errors import listing
from spatialzoo.inference.modes import Mode, Profile, stand_in_at
from spatialzoo.inference.results import element_labels, scalar_draws
from spatialzoo.inference.target import Target
from spatialzoo.inference.verdict import posterior_medians
from spatialzoo.models.latent import LatentModel
from spatialzoo.outputs.beliefs import marginal_priors
from spatialzoo.priors.hyperprior import Prior
from spatialzoo.priors.parameters import Parameter

LEAST_CHANGE = 0.12  # between two CDFs: a shift of 0.3 sd, or an sd of 0.6 times the prior's
LEAST_SHIFT = 0.1  # posterior sds by which a prior must move an estimate for a conflict to matter
TIGHT = 0.25  # the posterior's variance over the prior's, above which the prior is informative
ROUNDING = 1e-10  # the least share of a prior's variance that the data can be seen to remove
STEPS = np.r_[0.02 * 2.0 ** np.arange(7), 2.5:17:2]  # on the free scale, from the fitted value
FURTHEST = 10.0  # on the logit scale, for a value that is fixed at the end of its range
THETA = np.empty(0)  # when every hyperparameter is held


def prior_dominated(latent: LatentModel, posterior: xr.Dataset) -> list[str]:
    levels, draws, names = np.linspace(0.02, 0.98, 49), scalar_draws(posterior), []
    for label, prior in marginal_priors(latent).items():
        if prior.is_proper and np.ptp(x := np.sort(draws[label], axis=None)) > 0:
            change = np.abs(np.searchsorted(x, prior.quantile(levels)) / x.size - levels).max()
            names += [label] * bool(change < LEAST_CHANGE)
    if not names:
        return []
    return [
        f"The posterior of {listing(names)} is still close to the prior, so the data say little "
        "there. Do not report it as a finding; sz.diagnostics.prior_sensitivity shows what else "
        "depends on the prior."
    ]


@np.errstate(all="ignore")
def prior_conflicts(latent: LatentModel, posterior: xr.Dataset) -> list[str]:
    """A message for each prior or fixed value that the data contradict."""
    parameters, priors = latent.parameters, marginal_priors(latent)
    count = len(priors) + sum(np.size(value) for value in parameters.fixed.values())
    limit = -ndtri(FALSE_ALARM / 2 / max(count, 1))
    held = parameters.held_at(posterior_medians(latent, posterior))
    profile, draws = Profile(Target(replace(latent, parameters=held))), scalar_draws(posterior)
    scores, messages = _coefficient_scores(profile), []
    for parameter in parameters.declared:
        for at, label in element_labels(parameter.name, list(parameter.axes.values())).items():
            test = partial(_likelihood_score, profile, parameter, at, limit)
            if parameter.name not in parameters.fixed:
                scores[label] = _hyperparameter_score(priors[label], draws[label], limit, test)
            elif abs(score := test()) > limit:
                value = np.asarray(parameters.fixed[parameter.name])[at]
                messages.append(
                    f"{label!r} is fixed at {value:.3g}, but the data call for a "
                    f"{_side(score)} value. Check its units, or let it be estimated."
                )
    return messages + [
        f"The prior of {label!r}, {priors[label]}, is at odds with the data, which call for a "
        f"{_side(score)} value. Check its units, or widen it in `priors`; "
        "sz.diagnostics.prior_sensitivity shows what depends on it."
        for label, score in scores.items()
        if abs(score) > limit
    ]


def _side(score: float) -> str:
    return "higher" if score > 0 else "lower"


def _coefficient_scores(profile: Profile) -> dict[str, float]:
    """How far the data move each mean, in the sds of that move if the prior is right.

    The move's variance is the prior's less the posterior's. Both come from the Gaussian
    approximation given θ, since a tight prior's move would be lost in Monte Carlo error.
    """
    target = profile.target
    beta, fit = target.latent.coefficients, profile.fit(THETA)
    if not beta.size or not np.isfinite(fit.log_density):
        return {}
    mode = Mode(THETA, fit.u, np.empty((0, 0)), fit.log_density)
    whitening = target.whitening(THETA, stand_in_at(target, mode))
    moves = beta.basis @ whitening.latent(0.0)[: beta.size]
    rows = (np.pad(row, (0, target.size - beta.size)) for row in beta.basis)
    after = np.array([np.sum(whitening.factor.solve_lower(row) ** 2) for row in rows])
    before = (np.linalg.inv(beta.whitener) ** 2).sum(axis=1)
    scores = moves / np.sqrt(np.maximum(before - after, ROUNDING * before))
    matters = np.abs(scores) * np.sqrt(after / before) > LEAST_SHIFT
    labels = element_labels("beta", list(beta.axes.values())).values()
    return dict(zip(labels, np.where(matters, scores, 0.0), strict=True))


def _hyperparameter_score(
    prior: Prior, draws: np.ndarray, limit: float, likelihood_score: Callable[[], float]
) -> float:
    """The same for a hyperparameter, on the scale on which its prior is standard normal."""
    if not prior.is_proper:
        return 0.0
    x = draws.ravel()
    normal = prior.normal_score(x)
    if np.ptp(x) > 0:
        score = normal.mean() / np.sqrt(max(1 - normal.var(), TIGHT))
        # What taking the prior away would do. An sd near zero is in the lower tail of an
        # exponential prior, but is not held back by it.
        shift = -np.cov(x, prior.log_density(x))[0, 1] / x.std()
        if abs(score) > limit and shift * np.sign(score) > LEAST_SHIFT:
            return score
    # Draws cannot show what lies beyond a tight prior, or beyond the bound of a uniform one.
    return likelihood_score() if normal.var() > TIGHT or abs(normal.mean()) > 2 else 0.0


def _likelihood_score(
    profile: Profile, parameter: Parameter, at: tuple[int, ...], limit: float
) -> float:
    """The signed root of the likelihood ratio for moving one value, as soon as it passes `limit`.

    The latent values are integrated out. The other hyperparameters stay at their medians, which
    can only make the ratio smaller.
    """
    fitted = profile(THETA)
    for sign in (1, -1) if np.isfinite(fitted) else ():
        best = 0.0
        for log_likelihood in _along(profile, parameter, at, sign * STEPS):
            gain = log_likelihood - fitted
            if 2 * gain > limit**2:
                return sign * np.sqrt(2 * gain)
            if gain < best - 1:
                break
            best = max(best, gain)
    return 0.0


def _along(
    profile: Profile, parameter: Parameter, at: tuple[int, ...], steps: np.ndarray
) -> Iterator[float]:
    """The log likelihood, with one element of a held hyperparameter moved by each step."""
    held = profile.target.latent.parameters.fixed
    value, direction = held[parameter.name], np.zeros(parameter.shape)
    direction[at] = 1
    start = np.nan_to_num(parameter.to_free(value), posinf=FURTHEST, neginf=-FURTHEST)
    for step in steps:
        moved = parameter.from_free(start + step * direction)[0]
        held[parameter.name] = np.asarray(np.where(direction, moved, value))[()]
        log_likelihood = profile(THETA)
        held[parameter.name] = value
        yield log_likelihood
