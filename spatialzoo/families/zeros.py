"""More zeros than another family gives: zero inflation, and hurdles."""

from collections.abc import Iterator

import numpy as np

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.families.family import Family, Problem, Wording
from spatialzoo.families.wrapper import Wrapper
from spatialzoo.priors.hyperpriors.parameters import UNIT, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.structure import Values


class _WithZeros(Wrapper):
    """With probability `zero` the response is 0. Otherwise it comes from `base`."""

    mean_is_exp = False

    def __init__(self, base: Family, prefix: str) -> None:
        super().__init__(base)
        self.name, self.parameters = f"{prefix}_{base.name}", (*base.parameters, "zero")
        self._possible = 1.0 if base.counts else 0.5  # stands in for a zero where `base` is unused

    def declare(self, parameters: Parameters) -> None:
        self.base.declare(parameters)
        parameters.add("zero", Prior("Uniform", UNIT), within=UNIT, axes=parameters.response_axis)

    def keywords(self, values: Values, response: np.ndarray) -> Values:
        return Family.keywords(self, values, response)

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        return self.base.problems(np.where(y == 0, np.nan, y), exposure)

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return self.base.centre(y[y > 0], exposure[y > 0]) if y.any() else 0.0

    def _positive(self, y: Array) -> Array:
        return am.where(y > 0, y, self._possible)

    def normaliser(self, y: Array, zero: Array, **others: Array) -> Array:
        return am.where(y > 0, self.base.normaliser(self._positive(y), **others), 0.0)

    def in_normaliser(self, name: str) -> bool:
        return name != "zero" and self.base.in_normaliser(name)

    def scale(self, zero: Array, **others: Array) -> Array:
        return self.base.scale(**others)

    def is_atom(self, y: Array, zero: Array = None, **others: Array) -> Array:
        return np.equal(y, 0) | self.base.is_atom(y, **others)

    def remedy(self, check: str) -> str | None:
        if check == "excess_zeros":
            return 'Give the zeros covariates of their own, as in "y ~ x; zero ~ x".'
        advice = self.base.remedy(check)
        prefix = self.name.removesuffix(self.base.name)
        return advice and advice.replace('Use family="', f'Use family="{prefix}')


class ZeroInflated(_WithZeros):
    """A count that is zero with probability `zero`, and otherwise comes from another family.

    Parameters
    ----------
    base : Family
        A family of counts. It gives zeros of its own as well.
    """

    def __init__(self, base: Family) -> None:
        if not base.counts:
            raise InputError(f"The {base.name} family has no zeros to inflate. Use a Hurdle.")
        super().__init__(base, "zero_inflated")
        self.log_concave, self.summary = False, f"{base.summary} with extra zeros"
        self.formula = f"y = 0 with probability zero, and otherwise {base.formula}"
        self.latex = rf"y = 0 \text{{ with probability zero, else }} {base.latex}"

    @property
    def wording(self) -> Wording:
        own = self.base.wording
        return own._replace(effect=f"{own.effect}, apart from the extra zeros,")

    def kernel(self, y: Array, eta: Array, zero: Array, **others: Array) -> Array:
        counted = am.log1p(-zero) + self.base.kernel(y, eta, **others)
        at_zero = am.logaddexp(am.log(zero), counted + self.base.normaliser(0.0, **others))
        return am.where(y > 0, counted, at_zero)

    def _counted_zero(self, eta: Array, zero: Array, others: Values) -> Array:
        return am.log1p(-zero) + self.base.log_density(0.0, eta, **others)

    def _counted(self, y: Array, eta: Array, zero: Array, others: Values) -> Array:
        """The probability that y came from `base`."""
        return np.where(
            y > 0, 1.0, am.sigmoid(self._counted_zero(eta, zero, others) - np.log(zero))
        )

    def gradient(self, y: Array, eta: Array, zero: Array, **others: Array) -> Array:
        return self._counted(y, eta, zero, others) * self.base.gradient(y, eta, **others)

    def derivatives(
        self, y: Array, eta: Array, zero: Array, **others: Array
    ) -> tuple[Array, Array]:
        share = self._counted(y, eta, zero, others)
        gradient, curvature = self.base.derivatives(y, eta, **others)
        return share * gradient, share * curvature - (share * gradient) * (1 - share) * gradient

    def score(self, name: str, y: Array, eta: Array, zero: Array, **others: Array) -> Array | None:
        share = self._counted(y, eta, zero, others)
        if name == "zero":
            return 1 - share - zero
        score = self.base.score(name, y, eta, **others)
        return None if score is None else share * score

    def mean(self, eta: Array, zero: Array, **others: Array) -> Array:
        return (1 - zero) * self.base.mean(eta, **others)

    def cdf(self, y: Array, eta: Array, zero: Array, **others: Array) -> Array:
        return am.where(y < 0, 0.0, zero + (1 - zero) * self.base.cdf(y, eta, **others))

    def survival(self, y: Array, eta: Array, zero: Array, **others: Array) -> Array:
        return am.where(y < 0, 1.0, (1 - zero) * self.base.survival(y, eta, **others))

    def draw(self, rng: np.random.Generator, eta: Array, zero: Array, **others: Array) -> Array:
        y = self.base.draw(rng, eta, **others)
        return y * (rng.random(np.shape(y)) >= zero)


class Hurdle(_WithZeros):
    """A response that is zero with probability `zero`, and otherwise positive.

    Parameters
    ----------
    base : Family
        A family of positive amounts, or one of counts, whose own zeros are then cut off.
    """

    def __init__(self, base: Family) -> None:
        if not base.counts and (base.bounds[0] != 0 or base.is_atom(0.0)):
            raise InputError(f"A hurdle needs counts or positive amounts, which {base.name} lacks.")
        super().__init__(base, "hurdle")
        self.log_concave = base.is_canonical if base.counts else base.log_concave
        self.summary = f"either zero or {base.summary}"
        self.formula = f"y = 0 with probability zero, and otherwise y > 0 and {base.formula}"
        self.latex = rf"y = 0 \text{{ with probability zero, else }} y > 0, \ {base.latex}"

    @property
    def wording(self) -> Wording:
        own = self.base.wording
        part = "before its zeros are cut off" if self.counts else "where it is above zero"
        return own._replace(effect=f"{own.effect}, {part},")

    def stands_apart(self, name: str) -> bool:
        return name == "zero"

    def _above_zero(self, eta: Array, others: Values) -> Array:
        """P(Y > 0) under `base`."""
        return -am.expm1(self.base.log_density(0.0, eta, **others)) if self.counts else 1.0

    def kernel(self, y: Array, eta: Array, zero: Array, **others: Array) -> Array:
        own = self.base.kernel(self._positive(y), eta, **others)
        own = own - am.log(self._above_zero(eta, others))
        return am.where(y > 0, am.log1p(-zero) + own, am.log(zero))

    def gradient(self, y: Array, eta: Array, zero: Array, **others: Array) -> Array:
        return self.derivatives(y, eta, zero, **others)[0]

    def derivatives(
        self, y: Array, eta: Array, zero: Array, **others: Array
    ) -> tuple[Array, Array]:
        gradient, curvature = self.base.derivatives(self._positive(y), eta, **others)
        if self.counts:
            above = self._above_zero(eta, others)
            first, second = (x / above for x in self.base.derivatives(0.0, eta, **others))
            gradient = gradient + (1 - above) * first
            curvature = curvature + (1 - above) * (second - first**2)
        return np.where(y > 0, gradient, 0.0), np.where(y > 0, curvature, 0.0)

    def score(self, name: str, y: Array, eta: Array, zero: Array, **others: Array) -> Array | None:
        if name == "zero":
            return np.equal(y, 0) - zero
        score = None if self.counts else self.base.score(name, self._positive(y), eta, **others)
        return None if score is None else np.where(y > 0, score, 0.0)

    def mean(self, eta: Array, zero: Array, **others: Array) -> Array:
        return (1 - zero) * self.base.mean(eta, **others) / self._above_zero(eta, others)

    def cdf(self, y: Array, eta: Array, zero: Array, **others: Array) -> Array:
        return 1 - self.survival(y, eta, zero, **others)

    def survival(self, y: Array, eta: Array, zero: Array, **others: Array) -> Array:
        above = self.base.survival(y, eta, **others) / self._above_zero(eta, others)
        return am.where(y < 0, 1.0, (1 - zero) * above)

    def draw(self, rng: np.random.Generator, eta: Array, zero: Array, **others: Array) -> Array:
        y = np.array(self.base.draw(rng, eta, **others))
        is_positive = rng.random(y.shape) >= zero
        if (again := is_positive & (y == 0)).any():
            own = {name: np.broadcast_to(x, y.shape)[again] for name, x in others.items()}
            y[again] = self._positive_count(rng, np.broadcast_to(eta, y.shape)[again], own)
        return y * is_positive

    def _positive_count(self, rng: np.random.Generator, eta: Array, others: Values) -> Array:
        """By inverting the survival function, which stays quick however rare a count is."""
        level = rng.random(len(eta)) * self._above_zero(eta, others)
        low, high = np.zeros(len(eta)), np.ones(len(eta))
        while (short := (self.base.survival(high, eta, **others) > level) & (high < 2**52)).any():
            low, high = np.where(short, high, low), np.where(short, 2 * high, high)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            short = self.base.survival(middle, eta, **others) > level
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high
