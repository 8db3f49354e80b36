"""Amounts that are zero or positive: the sum of a Poisson number of gamma variables.

The density and the CDF are series over that number j (Dunn and Smyth 2005). Their terms form one
smooth bump, so only the terms around its peak are summed. Where the bump is wide, every h-th term
times h gives the same sum to ten digits, and the work does not grow with y.
"""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family, Problem
from spatialzoo.families.poisson import poisson_draw
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import POSITIVE, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior

TERMS_PER_SD = 1.7  # at least, where terms are skipped; the sum's relative error is then 1e-10
SDS, SPARE_TERMS = 13, 8  # the width that is summed, and more terms for the skew of a narrow bump
MOST_TERMS = int(2 * TERMS_PER_SD * SDS) + SPARE_TERMS


class Tweedie(Family):
    """y has the mean μ = exp η and the variance phi μ^power, with 1 < power < 2."""

    name, parameters, exposure, log_concave = "tweedie", ("phi", "power"), "rate", True
    link, summary, bounds = "log", "a Tweedie amount, which may be zero", POSITIVE
    latex = r"y \sim \operatorname{Tweedie}(\mu, \phi, p), \quad \log \mu = \eta"
    formula, can_be_censored = "y ~ Tweedie(μ, phi, power),   log μ = η", False

    def declare(self, parameters: Parameters) -> None:
        axes = parameters.response_axis
        parameters.add("phi", between(0.01, 100), axes=axes)
        parameters.add("power", Prior("Uniform", (1.01, 1.99)), within=(1.001, 1.999), axes=axes)

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        yield y < 0, "is negative", 'Mend it, or use family="gaussian" or "student_t".'

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return np.log((y.sum() or 0.5) / exposure.sum())

    def log_density(self, y: Array, eta: Array, phi: Array, power: Array) -> Array:
        return self.kernel(y, eta, phi, power) + self.normaliser(y, phi, power)

    def kernel(self, y: Array, eta: Array, phi: Array, power: Array) -> Array:
        falling, rising = y * am.exp((1 - power) * eta), am.exp((2 - power) * eta)
        return (falling / (1 - power) - rising / (2 - power)) / phi

    def normaliser(self, y: Array, phi: Array, power: Array) -> Array:
        if am.is_symbolic(y, phi, power):
            return pt.where(y > 0, _symbolic_series(pt.where(y > 0, y, 1.0), phi, power), 0.0)
        result = np.zeros(np.broadcast(y, phi, power).shape)
        if (positive := np.broadcast_to(y > 0, result.shape)).any():
            result[positive] = _series(*(_chosen(x, positive) for x in (y, phi, power)))
        return result

    def gradient(self, y: Array, eta: Array, phi: Array, power: Array) -> Array:
        return (y - np.exp(eta)) * np.exp((1 - power) * eta) / phi

    def derivatives(self, y: Array, eta: Array, phi: Array, power: Array) -> tuple[Array, Array]:
        falling, rising = y * np.exp((1 - power) * eta) / phi, np.exp((2 - power) * eta) / phi
        return falling - rising, (power - 1) * falling + (2 - power) * rising

    def mean(self, eta: Array, phi: Array, power: Array) -> Array:
        return am.exp(eta)

    def is_atom(self, y: Array, **parameters: Array) -> Array:
        return np.equal(y, 0)

    def cdf(self, y: Array, eta: Array, phi: Array, power: Array) -> Array:
        tail, is_upper = _smaller_tail(y, eta, phi, power)
        return np.where(is_upper, 1 - tail, tail)

    def survival(self, y: Array, eta: Array, phi: Array, power: Array) -> Array:
        tail, is_upper = _smaller_tail(y, eta, phi, power)
        return np.where(is_upper, tail, 1 - tail)

    def draw(self, rng: np.random.Generator, eta: Array, phi: Array, power: Array) -> Array:
        rate, shape, scale = _compound(eta, phi, power)
        return rng.gamma(poisson_draw(rng, rate) * shape, scale)

    def remedy(self, check: str) -> str | None:
        advice = 'Use family="hurdle_gamma" or "hurdle_lognormal", whose zeros are free.'
        return advice if check in ("calibration", "heavy_tails") else None


def _compound(eta: Array, phi: Array, power: Array) -> tuple[Array, Array, Array]:
    """The Poisson mean, and the shape and scale of each gamma variable."""
    rate = np.exp((2 - power) * eta) / (phi * (2 - power))
    return rate, (2 - power) / (power - 1), phi * (power - 1) * np.exp((power - 1) * eta)


def _chosen(x: Array, mask: np.ndarray) -> np.ndarray:
    return np.broadcast_to(x, mask.shape)[mask] if np.size(x) > 1 else np.ravel(x)


def _bump(y: Array, phi: Array, power: Array) -> tuple[Array, Array, Array]:
    """The j of the largest term, the terms' sd in j, and the step between those summed."""
    peak = y ** (2 - power) / (phi * (2 - power))
    sd = am.sqrt(peak * (power - 1))
    return peak, sd, am.maximum(am.floor(sd / TERMS_PER_SD), 1.0)


def _first(peak: Array, step: Array, count: int) -> Array:
    return am.maximum(am.floor(peak + 0.5) - count // 2 * step, 1.0)


def _log_ratio(y: Array, phi: Array, power: Array) -> tuple[Array, Array]:
    """log z and the shape a, where the j-th term is z^j / (j! Γ(ja))."""
    shape = (2 - power) / (power - 1)
    return shape * (am.log(y) - am.log(phi * (power - 1))) - am.log(phi * (2 - power)), shape


def _series(y: np.ndarray, phi: np.ndarray, power: np.ndarray) -> np.ndarray:
    peak, sd, step = _bump(y, phi, power)
    if not np.isfinite(peak).all():
        return np.nan * peak
    count = int(SDS * (sd / step).max()) + SPARE_TERMS
    j = _first(peak, step, count) + step * np.arange(count)[:, None]
    log_z, shape = _log_ratio(y, phi, power)
    if shape.size == 1 and (last := j[-1].max()) < j.size:  # then a table spares most of the work
        every = np.arange(last + 1)
        divisors = (special.gammaln(every + 1) + special.gammaln(every * shape))[j.astype(np.intp)]
    else:
        divisors = special.gammaln(j + 1) + special.gammaln(j * shape)
    terms = j * log_z - divisors
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0) * step) - np.log(y)


def _symbolic_series(y: Array, phi: Array, power: Array) -> Array:
    y, phi, power = (pt.as_tensor(x).astype("float64")[..., None] for x in (y, phi, power))
    peak, _, step = map(disconnected_grad, _bump(y, phi, power))
    j = _first(peak, step, MOST_TERMS) + step * np.arange(MOST_TERMS)
    log_z, shape = _log_ratio(y, phi, power)
    terms = j * log_z - pt.gammaln(j + 1) - pt.gammaln(j * shape) + pt.log(step / y)
    largest = disconnected_grad(terms.max(axis=-1))
    return largest + pt.log(pt.exp(terms - largest[..., None]).sum(axis=-1))


def _smaller_tail(y: Array, eta: Array, phi: Array, power: Array) -> tuple[np.ndarray, np.ndarray]:
    """P(Y > y) where y is above the mean, and P(Y ≤ y) elsewhere; and which of them it is."""
    y, eta, phi, power = np.broadcast_arrays(y, eta, phi, power)
    rate, shape, scale = _compound(eta, phi, power)
    is_upper = y > np.exp(eta)
    tail = np.where(is_upper | (y < 0), 0.0, np.exp(-rate))
    inside = (y > 0) & np.isfinite(y) & (rate > 0) & np.isfinite(rate)
    for side, gamma_tail in ((is_upper, special.gammaincc), (~is_upper, special.gammainc)):
        at = np.flatnonzero(side & inside)
        peak, _, step = _bump(y.flat[at], phi.flat[at], power.flat[at])
        step = np.ceil(step / 2)  # these terms peak at a lower j, where the bump is narrower
        # On one side the terms fall only as the Poisson weights do, whose sd is √peak.
        counts = (SDS * np.sqrt(peak) / step).astype(int) + SPARE_TERMS
        columns = [_first(peak, step, counts), step, rate.flat[at], shape.flat[at]]
        left = np.array([*columns, y.flat[at] / scale.flat[at]])
        for k in range(counts.max(initial=0)):
            if not (going := counts > k).all():
                at, counts, left = at[going], counts[going], left[:, going]
            first, h, mean, a, x = left
            j = first + k * h
            weight = h * np.exp(j * np.log(mean) - mean - special.gammaln(j + 1))
            tail.flat[at] += weight * gamma_tail(j * a, x)
    return tail, is_upper
