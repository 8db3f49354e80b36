"""The nested Laplace engine (Rue, Martino and Chopin 2009). Its result is approximate.

Given θ, the latent values are taken to be Gaussian about their mode, moved by the leading term
for skewness. θ is integrated out by adaptive importance sampling at quasi-random points.
"""

from collections.abc import Generator, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import scipy
import xarray as xr
from scipy import special

from spatialzoo.errors import warn
from spatialzoo.inference.laplace.correction import correction, resampled
from spatialzoo.inference.modes import Fit, Mode, Profile
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.results.groups import labelled
from spatialzoo.inference.results.pieces import Writer
from spatialzoo.inference.results.record import Record
from spatialzoo.inference.target import Target
from spatialzoo.likelihood import STEP
from spatialzoo.runtime.parallel import Runner

SHARES = 8  # the points are always split the same way, so that no result depends on the cores
FEWEST_EFFECTIVE_POINTS = 25


def fit(
    target: Target,
    modes: Sequence[Mode],
    record: Record,
    hold_at_mode: bool,
    rng: np.random.Generator,
    runner: Runner,
) -> None:
    if hold_at_mode or not target.dimension:
        points, weights = modes[0].theta[None], np.ones(1)
        value, error = modes[0].log_mass, np.nan if target.dimension else 0.0
    else:
        points, weights, value, error = _integrate(target, modes, rng, runner)
        record.attrs["integration_ess"] = 1 / (weights @ weights)
    attrs: dict[str, Any] = {}
    if target.structure.has_proper_priors:  # or else it has none
        if not target.is_gaussian:
            shift, more, corrected = correction(target, modes[0], points, weights, rng, runner)
            value, error = value + shift, np.hypot(error, more)
            attrs["laplace_corrected"] = int(corrected)
        attrs |= {"log_marginal_likelihood": value, "log_marginal_likelihood_se": error}
    record.attrs |= {"method": "laplace", "held_at_mode": int(hold_at_mode), **attrs}
    _draw(target, modes[0], points, weights, record, rng, runner)


def _integrate(
    target: Target, modes: Sequence[Mode], rng: np.random.Generator, runner: Runner
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Points θ, their weights, and the marginal likelihood with its error of integration."""

    def evaluate(points: np.ndarray) -> Generator[None, None, list[float]]:
        profile, log_densities = Profile(target, modes[0].u), []
        for theta in points:
            log_densities.append(profile(theta))
            yield
        return log_densities

    proposal, final = Proposal.around(modes), int(np.clip(np.log2(0.7 / target.cost), 8, 10))
    for size in (final - 1, final, final, final):
        uniform = scipy.stats.qmc.Sobol(target.dimension + 2, rng=rng).random_base2(size)
        points = proposal.from_uniform(uniform.clip(1e-12, 1 - 1e-12))
        jobs = [partial(evaluate, share) for share in np.split(points, SHARES)]
        log_densities = np.concatenate(runner.run(jobs, "Integrating", len(points) // SHARES))
        log_weights = log_densities - proposal.log_density(points)
        weights = special.softmax(log_weights)
        effective_size = 1 / (weights @ weights)
        if size == final and effective_size > 0.3 * len(points):
            break
        tempered = np.minimum(weights, 1 / np.sqrt(len(points)))
        proposal = proposal.refitted(points, tempered, tempered.sum() ** 2 / (tempered @ tempered))
    if effective_size < FEWEST_EFFECTIVE_POINTS:
        warn(
            f"The integration over the hyperparameters rests on only {effective_size:.0f} "
            'effective points. Use method="auto", which is exact.'
        )
    value = special.logsumexp(log_weights) - np.log(len(points))
    return points, weights, value, np.sqrt(max(1 / effective_size - 1 / len(points), 0))


def _draw(
    target: Target,
    mode: Mode,
    points: np.ndarray,
    weights: np.ndarray,
    record: Record,
    rng: np.random.Generator,
    runner: Runner,
) -> None:
    """Each point gets its share of the draws, together, so that it is fitted only once."""
    chosen = resampled(weights, record.chains * record.draws, rng)
    by_chain, latest = chosen.reshape(record.chains, -1), dict[int, Any]()
    profile = Profile(target, mode.u)

    def advance(writer: Writer, _: None, stream: np.random.Generator) -> Generator[None]:
        for index in by_chain[writer.chain, writer.numbers]:
            if index not in latest:  # each search starts afresh, so a piece depends on no other
                fit = copy(profile).fit(points[index])
                latest.clear()
                latest[index] = fit.whitening, _mean(target, fit)
            whitening, mean = latest[index]
            u = mean + whitening.factor.solve_upper(stream.standard_normal(target.rank))
            writer.add(whitening, u)
            yield

    if not target.is_gaussian:
        _mean(target, copy(profile).fit(mode.theta))  # compiles before the workers start
    record.fill(advance, rng, runner, "Drawing")
    record.shuffle(rng)


def _mean(target: Target, fit: Fit) -> np.ndarray:
    """The mode, plus (Q + W)⁻¹ Aᵀ (½ ℓ‴ var η)."""
    if target.is_gaussian:
        return fit.u
    conditional, curvature, factor = (
        fit.whitening.conditional,
        target.curvature,
        fit.whitening.factor,
    )
    eta, covariances = conditional.eta(fit.u), fit.whitening.covariances()
    third = []
    for step in STEP * np.repeat(np.eye(curvature.predictors), len(target.y), axis=1):
        up, down = (conditional.likelihood.derivatives(eta + h)[1] for h in (step, -step))
        third.append(
            ((down - up) / (4 * STEP) * covariances).reshape(-1, len(target.y)).sum(axis=0)
        )
    return fit.u + factor.solve(conditional.projector.backward(np.concatenate(third)))


def mode_group(target: Target, mode: Mode) -> xr.Dataset:
    """The mode of θ, the latent mode there, and what the structure shows beside them."""
    values = target.report(target.conditional(mode.theta), mode.u)
    return labelled(target.structure, values).assign(target.structure.fitted(values))
