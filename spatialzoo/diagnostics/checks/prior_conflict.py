"""Whether the data contradict a prior or a fixed value, or add nothing to a prior."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from spatialzoo.diagnostics.checks.residuals import FALSE_ALARM
from spatialzoo.errors import listing
from spatialzoo.inference.modes import Mode, Profile, approximation_at
from spatialzoo.inference.results.groups import averaged
from spatialzoo.inference.target import Target
from spatialzoo.labelling import element_labels, scalar_draws
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.structure import Structure, Values

LEAST_CHANGE = 0.12  # between two CDFs: a shift of 0.3 sd, or an sd of 0.6 times the prior's
LEAST_SHIFT = 0.1  # posterior sds by which a prior must move an estimate for a conflict to matter
TIGHT = 0.25  # the posterior's variance over the prior's, above which the prior is informative
ROUNDING = 1e-10  # the least share of a prior's variance that the data can be seen to remove
STEPS = np.r_[0.02 * 2.0 ** np.arange(7), 2.5:17:2]  # on the free scale, from the fitted value


def prior_dominated(structure: Structure, posterior: xr.Dataset) -> list[str]:
    levels, draws, names = np.linspace(0.02, 0.98, 49), scalar_draws(posterior), []
    for label, prior in structure.marginal_priors().items():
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
def prior_conflicts(structure: Structure, posterior: xr.Dataset) -> list[str]:
    """A message for each prior or fixed value that the data contradict."""
    priors, fixed = structure.marginal_priors(), structure.fixed()
    limit = -ndtri(FALSE_ALARM / 2 / max(len(priors) + len(fixed), 1))
    profile, medians, draws = (
        Profile(Target(structure)),
        averaged(structure, posterior),
        scalar_draws(posterior),
    )
    test, messages = partial(_likelihood_score, profile, medians, limit), []
    scores = _coefficient_scores(profile, structure.theta_of(medians))
    for label in (label for label in structure.theta_labels if label in priors):
        scores[label] = _hyperparameter_score(
            priors[label], draws[label], limit, partial(test, label)
        )
    for label, value in fixed.items():
        if abs(score := test(label)) > limit:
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


def _coefficient_scores(profile: Profile, theta: np.ndarray) -> dict[str, float]:
    """How far the data move each mean, in the sds of that move if the prior is right.

    The move's variance is the prior's less the posterior's. Both come from the Gaussian
    approximation given θ, since a tight prior's move would be lost in Monte Carlo error.
    """
    target, fit = profile.target, profile.fit(theta)
    priors = {
        k: x
        for k, x in target.structure.marginal_priors().items()
        if k not in target.structure.theta_labels
    }
    if not priors or not target.shared or not np.isfinite(fit.log_density):
        return {}
    whitening = target.whitening(
        theta, approximation_at(target, Mode(theta, fit.u, np.empty(0), 0.0))
    )

    def coefficients(u: np.ndarray) -> np.ndarray:
        values = target.report(whitening.conditional, u)
        return np.array(
            [
                values[name][at]
                for name, (axes, is_field) in target.structure.reported.items()
                if not is_field
                for at, label in element_labels(name, list(axes.values())).items()
                if label in priors
            ]
        )

    units, means = np.eye(target.shared, target.size), coefficients(np.zeros(target.size))
    rows = np.transpose([coefficients(unit) - means for unit in units]) @ units
    moves, after = (
        rows @ whitening.latent(0.0),
        (whitening.factor.solve_lower(rows) ** 2).sum(axis=1),
    )
    before = (
        np.array([prior.quantile(ndtr(1)) - prior.quantile(0.5) for prior in priors.values()]) ** 2
    )
    scores = moves / np.sqrt(np.maximum(before - after, ROUNDING * before))
    matters = np.abs(scores) * np.sqrt(after / before) > LEAST_SHIFT
    return dict(zip(priors, np.where(matters, scores, 0.0), strict=True))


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


def _likelihood_score(profile: Profile, medians: Values, limit: float, label: str) -> float:
    """The signed root of the likelihood ratio for moving one value, as soon as it passes `limit`.

    The latent values are integrated out. The other hyperparameters stay at their medians, which
    can only make the ratio smaller.
    """
    target = profile.target

    def moved(step: float) -> float:
        given = target.structure.moved(medians, label, step)
        return profile.fit_given(target.conditional_on(given)).log_density

    fitted = moved(0.0)
    for sign in (1, -1) if np.isfinite(fitted) else ():
        best = 0.0
        for step in STEPS:
            gain = moved(sign * step) - fitted
            if 2 * gain > limit**2:
                return sign * np.sqrt(2 * gain)
            if gain < best - 1:
                break
            best = max(best, gain)
    return 0.0
