"""The nested Laplace engine (Rue, Martino and Chopin 2009). Its result is approximate.

Given θ, the latent values are taken to be Gaussian about their mode, moved by the leading term
for skewness. θ is integrated out by adaptive importance sampling at quasi-random points.
"""

from collections.abc import Generator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special
from scipy.stats import qmc

from spatialzoo.errors import warn
from spatialzoo.inference.laplace_error import correction, resampled
from spatialzoo.inference.modes import Fit, Mode, Profile
from spatialzoo.inference.parallel import Runner
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.record import Record, Writer
from spatialzoo.inference.results import by_row, labelled
from spatialzoo.inference.target import Target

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
    if all(each.prior.is_proper for each in target.latent.parameters.free):  # or else it has none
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
        profile, heights = Profile(target, modes[0].u), []
        for theta in points:
            heights.append(profile(theta))
            yield
        return heights

    proposal, final = Proposal.around(modes), int(np.clip(np.log2(0.7 / target.cost), 8, 10))
    for size in (final - 1, final, final, final):
        uniform = qmc.Sobol(target.dimension + 2, rng=rng).random_base2(size)
        points = proposal.from_uniform(uniform.clip(1e-12, 1 - 1e-12))
        jobs = [partial(evaluate, share) for share in np.split(points, SHARES)]
        heights = np.concatenate(runner.run(jobs, "Integrating", len(points) // SHARES))
        log_weights = heights - proposal.log_density(points)
        weights = special.softmax(log_weights)
        worth = 1 / (weights @ weights)
        if size == final and worth > 0.3 * len(points):
            break
        tempered = np.minimum(weights, 1 / np.sqrt(len(points)))
        proposal = proposal.refitted(points, tempered, tempered.sum() ** 2 / (tempered @ tempered))
    if worth < FEWEST_EFFECTIVE_POINTS:
        warn(
            f"The integration over the hyperparameters rests on only {worth:.0f} effective points. "
            'Use method="auto", which is exact.'
        )
    value = special.logsumexp(log_weights) - np.log(len(points))
    return points, weights, value, np.sqrt(max(1 / worth - 1 / len(points), 0))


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

    def run(chain: int, stream: np.random.Generator) -> Generator[None]:
        profile, writer, fitted = Profile(target, mode.u), Writer(record, chain), -1
        for index in chosen.reshape(record.chains, -1)[chain]:
            if index != fitted:
                fit, fitted = profile.fit(points[index]), index
                whitening, mean = fit.whitening, _mean(target, fit)
            u = mean + whitening.factor.solve_upper(stream.standard_normal(target.size))
            writer.add(whitening, u)
            yield

    if not target.is_gaussian:
        _mean(target, Profile(target, mode.u).fit(mode.theta))  # compiles before the workers start
    runner.run(
        [partial(run, *each) for each in enumerate(rng.spawn(record.chains))],
        "Drawing",
        record.draws,
    )
    record.shuffle(rng)


def _mean(target: Target, fit: Fit) -> np.ndarray:
    """The mode, plus (Q + W)⁻¹ Aᵀ (½ ℓ‴ var η)."""
    if target.is_gaussian:
        return fit.u
    eta, (hyper, factor, *_) = target.eta(fit.u), fit.whitening
    up, down = (target.slope_and_weight(eta + h, hyper.dispersion)[1] for h in (1e-4, -1e-4))
    return fit.u + factor.solve(
        target.projector.T @ ((down - up) / 4e-4 * target.variances(factor.selected_inverse()))
    )


def mode_group(target: Target, mode: Mode) -> xr.Dataset:
    """The mode of θ, the latent mode there, and `mu`, the mean that it gives each row."""
    latent = target.latent
    values = latent.with_derived(latent.parameters.from_free(mode.theta)[0] | target.named(mode.u))
    data, exposure = latent.recipe.data, latent.exposure
    beta = values["beta"].reshape(-1, latent.y.shape[1])
    eta = exposure.offset[:, None] + latent.design.matrix(data) @ beta
    for field in latent.fields:
        eta += (latent.projector_by_cell(field, data) @ values[field.name].ravel()).reshape(
            eta.shape
        )
    mu = by_row(latent, data, latent.family.mean(eta, exposure.trials[:, None]))
    return labelled(latent, values).assign(mu=mu)
