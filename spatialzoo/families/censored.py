"""A response whose values from `low` to `high` are known only to lie there."""

from collections.abc import Iterator

import numpy as np

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.families.family import Family, Problem
from spatialzoo.families.wrapper import STEP, Wrapper
from spatialzoo.structure import Values

SMALLEST = 1e-290  # a probability below it has lost its digits, and the density at y stands in


class Censored(Wrapper):
    """The limits are included, and either may be infinite. They are data, like trials."""

    def __init__(self, base: Family) -> None:
        if not base.can_be_censored:
            raise InputError(f'A {base.name} response cannot be censored. Try "hurdle_gamma".')
        super().__init__(base)
        self.name = f"censored_{base.name}"
        self.summary = f"{base.summary}, censored"
        self._least, self._most = (0.0, np.inf) if base.counts else base.bounds

    def recorded(self, y: Array, low: Array, high: Array, trials: Array = None) -> Array:
        """One limit stands for every censored value."""
        limit = np.where(high < self._most, high, low)
        limit = limit if trials is None else np.minimum(limit, trials)
        return np.where(is_hidden(y, low, high), limit, y)

    def problems_of_limits(self, low: np.ndarray, high: np.ndarray) -> Iterator[Problem]:
        remedy = "Give the least and the greatest value that is hidden, as in censored(1, 4)."
        yield (low <= self._least) & (high >= self._most), "holds every possible value", remedy
        if self.counts:
            yield (low != np.floor(low)) | (high != np.floor(high)), "is not of counts", remedy

    def _mass(self, eta: Array, low: Array, high: Array, others: Values) -> Array:
        """From whichever tail keeps its digits."""
        has_low, has_high = low > self._least, high < self._most
        possible = 1.0 if self.counts else 0.5  # for a limit that is not used
        start, end = (
            am.where(has_low, low - int(self.counts), possible),
            am.where(has_high, high, possible),
        )
        cdf, survival = self.base.cdf, self.base.survival
        before = am.where(has_low, cdf(start, eta, **others), 0.0)
        from_left = am.where(has_high, cdf(end, eta, **others), 1.0) - before
        after = am.where(has_high, survival(end, eta, **others), 0.0)
        return am.where(before < 0.5, from_left, survival(start, eta, **others) - after)

    def kernel(self, y: Array, eta: Array, low: Array, high: Array, **others: Array) -> Array:
        own, hidden = self.base.log_density(y, eta, **others), is_hidden(y, low, high)
        if am.is_symbolic(own, hidden):
            mass = self._mass(eta, low, high, others)
            return am.where(hidden & (mass > SMALLEST), am.log(am.maximum(mass, SMALLEST)), own)
        own, hidden = map(np.array, np.broadcast_arrays(own, hidden))
        eta, low, high, *rest = (
            np.broadcast_to(x, own.shape)[hidden] for x in (eta, low, high, *others.values())
        )
        mass = self._mass(eta, low, high, dict(zip(others, rest, strict=True)))
        own[hidden] = np.where(mass > SMALLEST, np.log(np.maximum(mass, SMALLEST)), own[hidden])
        return own

    def gradient(self, y: Array, eta: Array, **parameters: Array) -> Array:
        return self.derivatives(y, eta, **parameters)[0]

    def derivatives(
        self, y: Array, eta: Array, low: Array, high: Array, **others: Array
    ) -> tuple[Array, Array]:
        gradient, curvature = self.base.derivatives(y, eta, **others)
        step, hidden = STEP * self.base.scale(**others), is_hidden(y, low, high)
        down, at, up = (self.kernel(y, eta + k * step, low, high, **others) for k in (-1, 0, 1))
        return (
            np.where(hidden, (up - down) / (2 * step), gradient),
            np.where(hidden, (2 * at - up - down) / step**2, curvature),
        )

    def is_atom(self, y: Array, low: Array, high: Array, **others: Array) -> Array:
        return is_hidden(y, low, high) | self.base.is_atom(y, **others)

    def mean(self, eta: Array, low: Array, high: Array, **others: Array) -> Array:
        """Of the true response."""
        return self.base.mean(eta, **others)

    def cdf(self, y: Array, eta: Array, low: Array, high: Array, **others: Array) -> Array:
        """The censored values count as one, so that the PIT is uniform."""
        hidden, has_high = is_hidden(y, low, high), high < self._most
        below = self.base.cdf(np.where(hidden & has_high, high, y), eta, **others)
        return np.where(hidden & (high >= self._most), 1.0, below)

    def draw(
        self, rng: np.random.Generator, eta: Array, low: Array, high: Array, **others: Array
    ) -> Array:
        y = self.base.draw(rng, eta, **others)
        return self.recorded(y, low, high, others.get("trials")).astype(y.dtype)


def is_hidden(y: Array, low: Array, high: Array) -> Array:
    return (low <= y) & (y <= high)
