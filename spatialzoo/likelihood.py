"""The density of observations given their linear predictors η, one observation at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array

STEP = 1e-4  # of the finite differences in η, which is a log, a logit, or in the response's units
BISECTIONS = 60


class Distribution(ABC):
    """A response's distribution. Every argument is an array, and they broadcast together.

    Parameters other than η come by keyword. With several `predictors`, η and the gradient are lists
    of arrays, and the curvature lists the lower triangle row by row. Only `log_density` is needed;
    the other methods make a fit faster, or allow more to be asked of it.
    """

    predictors = 1
    separable = False  # whether the log density is a sum of one part for each predictor
    log_concave = False  # in η; if so, cheaper quadrature is accurate
    counts = False  # whether the response is a whole number from zero up

    @abstractmethod
    def log_density(self, y: Array, eta: Array, **parameters: Array) -> Array: ...

    def kernel(self, y: Array, eta: Array, **parameters: Array) -> Array:
        """The log density, less any `normaliser`."""
        return self.log_density(y, eta, **parameters)

    def normaliser(self, y: Array, **parameters: Array) -> Array:
        """A part of the log density that does not depend on η."""
        return 0.0

    def gradient(self, y: Array, eta: Array, **parameters: Array) -> Array:
        """Of the log density in η. The samplers stay exact if it is only approximate."""
        slopes = self._differences(lambda at: self.kernel(y, at, **parameters), eta)
        return slopes if self.predictors > 1 else slopes[0]

    def derivatives(self, y: Array, eta: Array, **parameters: Array) -> tuple[Array, Array]:
        """The gradient, and the curvature, which is minus the second derivative."""
        rows = self._differences(lambda at: -np.asarray(self.gradient(y, at, **parameters)), eta)
        pairs = zip(*np.tril_indices(self.predictors), strict=True)
        curvature = [rows[j][k] for j, k in pairs] if self.predictors > 1 else rows[0]
        return self.gradient(y, eta, **parameters), curvature

    def cdf(self, y: Array, eta: Array, **parameters: Array) -> Array:
        """P(Y ≤ y)."""
        raise NotImplementedError(f"{type(self).__name__} has no CDF.")

    def is_atom(self, y: Array, **parameters: Array) -> Array:
        """Whether y has a probability of its own, and not a density."""
        return np.full(np.shape(y), self.counts)

    def draw(self, rng: np.random.Generator, eta: Array, **parameters: Array) -> Array:
        """By inverting the CDF."""
        first = eta[0] if self.predictors > 1 else eta
        level = rng.random(
            np.broadcast_shapes(np.shape(first), *map(np.shape, parameters.values()))
        )
        low, high = np.full(level.shape, -700.0), np.full(level.shape, 700.0)

        def value(at: np.ndarray) -> np.ndarray:
            return np.floor(np.sinh(at).clip(-1, 1e15)) if self.counts else np.sinh(at)

        with np.errstate(all="ignore"):
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                reached = self.cdf(value(middle), eta, **parameters) >= level
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return value(high)

    def noise_sd(self, **parameters: Array) -> Array | None:
        """The sd, if y ~ N(η, sd²). The engines then integrate the latent values out exactly."""
        return None

    def remedy(self, check: str) -> str | None:
        """Advice of its own for when `sz.check` raises this flag."""
        return None

    def _differences(self, function: Callable, eta: Array) -> list[np.ndarray]:
        if self.predictors == 1:
            return [(function(eta + STEP) - function(eta - STEP)) / (2 * STEP)]
        return [
            np.subtract(*(function([*eta[:k], at + h, *eta[k + 1 :]]) for h in (STEP, -STEP)))
            / (2 * STEP)
            for k, at in enumerate(eta)
        ]


@dataclass(frozen=True, slots=True)
class Likelihood:
    """Observations and their distribution at one θ, or at a batch of θ along a leading axis.

    η, its gradient and its curvature are flat along the last axis, one predictor after another.
    """

    distribution: Distribution
    y: np.ndarray
    parameters: dict[str, Array]  # each a scalar, or with a last axis as long as y, or of one

    def __len__(self) -> int:
        return len(self.y)

    def indices(self, rows: np.ndarray) -> np.ndarray:
        """Where these observations' predictors lie in η."""
        return (rows + len(self) * np.arange(self.distribution.predictors)[:, None]).ravel()

    def kernel(self, eta: Array) -> Array:
        return self.distribution.kernel(self.y, self._split(eta), **self.parameters)

    def normaliser(self) -> Array:
        return self.distribution.normaliser(self.y, **self.parameters) + 0 * self.y

    def log_density(self, eta: Array) -> Array:
        return self.kernel(eta) + self.normaliser()

    def gradient(self, eta: np.ndarray) -> np.ndarray:
        return self._joined(self.distribution.gradient(self.y, self._split(eta), **self.parameters))

    def derivatives(self, eta: np.ndarray, *, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A separable distribution's curvature is its diagonal alone, unless `whole`."""
        first, second = self.distribution.derivatives(self.y, self._split(eta), **self.parameters)
        if self.distribution.separable and not whole:
            second = [second[k * (k + 3) // 2] for k in range(self.distribution.predictors)]
        return self._joined(first), self._joined(second)

    def cdf(self, at: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.distribution.cdf(at, self._split(eta), **self.parameters)

    def draw(self, rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
        return self.distribution.draw(rng, self._split(eta), **self.parameters)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Only a family has one."""
        return self.distribution.mean(self._split(eta), **self.parameters)  # type: ignore[attr-defined]

    def atoms(self) -> np.ndarray:
        return self.distribution.is_atom(self.y, **self.parameters)

    def noise_sd(self) -> Array:
        """None unless the response is Gaussian."""
        return self.distribution.noise_sd(**self.parameters)

    def part(self, rows: np.ndarray) -> "Likelihood":
        """Of some observations that have one distribution."""
        return self.take(rows)

    def take(self, rows: np.ndarray) -> Self:
        """Of some observations, which may repeat."""
        parameters = {
            name: x[..., rows] if _is_by_observation(x) else x
            for name, x in self.parameters.items()
        }
        return replace(self, y=self.y[rows], parameters=parameters)

    def stacked(self, batch: Sequence[Self]) -> Self:
        """The batch as one, for η with a row for each."""
        parameters = {}
        for name, own in self.parameters.items():
            every = [each.parameters[name] for each in batch]
            same = all(x is own for x in every)
            parameters[name] = own if same else np.reshape(every, (len(batch), -1))
        return replace(self, parameters=parameters)

    def _split(self, eta: Array) -> Array:
        count, size = self.distribution.predictors, len(self.y)
        return eta if count == 1 else [eta[..., k * size : (k + 1) * size] for k in range(count)]

    def _joined(self, parts: Any) -> np.ndarray:
        if self.distribution.predictors == 1:
            return parts
        return np.concatenate(np.broadcast_arrays(*parts), axis=-1)


def _is_by_observation(parameter: Array) -> bool:
    return getattr(parameter, "ndim", 0) > 0 and (
        am.is_symbolic(parameter) or parameter.shape[-1] > 1
    )


class Blocks(Distribution):
    """Several distributions, each for its own observations. `join` makes their likelihood."""

    def __init__(self, parts: Sequence[Distribution]) -> None:
        self.predictors = max(part.predictors for part in parts)
        self.log_concave = all(part.log_concave for part in parts)
        self.counts = all(part.counts for part in parts)

    def log_density(self, y: Array, eta: Array, **parameters: Array) -> Array:
        raise NotImplementedError("Each block has its own.")


def join(parts: Sequence[Likelihood], block: np.ndarray) -> Likelihood:
    """One likelihood for all, where `block` gives the number of each observation's part."""
    if len(parts) == 1:
        return parts[0]
    y = np.empty(len(block))
    y[np.argsort(block, kind="stable")] = np.concatenate([part.y for part in parts])
    return _Joined(Blocks([part.distribution for part in parts]), y, {}, parts, block)


@dataclass(frozen=True, slots=True)
class _Joined(Likelihood):
    """A part with fewer predictors than another ignores the last ones."""

    parts: Sequence[Likelihood]
    block: np.ndarray

    def _each(self, method: Callable, eta: Array = None, *, rows_of: int = 1) -> Array:
        """`method(part, its rows, its η)` for every part, with the results put back in order."""
        results, indices = [], []
        for k, part in enumerate(self.parts):
            if len(rows := np.flatnonzero(self.block == k)):
                own = self.indices(rows)[: len(rows) * part.distribution.predictors]
                result = method(part, rows, None if eta is None else eta[..., own])
                count = 1 if rows_of == 1 else result.shape[-1] // len(rows)
                results.append(result)
                indices.append((rows + len(self) * np.arange(count)[:, None]).ravel())
        where = np.concatenate(indices)
        if am.is_symbolic(*results):
            return am.concatenate(results)[np.argsort(where)]
        batch = np.broadcast_shapes(*(np.shape(result)[:-1] for result in results))
        whole = np.zeros((*batch, rows_of * len(self)))
        for at, result in zip(indices, results, strict=True):
            whole[..., at] = result
        return whole

    def kernel(self, eta: Array) -> Array:
        return self._each(lambda part, _, own: part.kernel(own), eta)

    def normaliser(self) -> Array:
        return self._each(lambda part, *_: part.normaliser())

    def gradient(self, eta: np.ndarray) -> np.ndarray:
        count = self.distribution.predictors
        return self._each(lambda part, _, own: part.gradient(own), eta, rows_of=count)

    def derivatives(self, eta: np.ndarray, *, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        count = self.distribution.predictors * (self.distribution.predictors + 1) // 2
        curvature = self._each(
            lambda part, _, own: part.derivatives(own, whole=True)[1], eta, rows_of=count
        )
        return self.gradient(eta), curvature

    def cdf(self, at: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self._each(lambda part, rows, own: part.cdf(at[..., rows], own), eta)

    def draw(self, rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
        return self._each(lambda part, _, own: part.draw(rng, own), eta)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self._each(lambda part, _, own: part.mean(own), eta)

    def atoms(self) -> np.ndarray:
        return self._each(lambda part, *_: part.atoms()) > 0

    def noise_sd(self) -> Array:
        if any(part.noise_sd() is None for part in self.parts):
            return None
        return self._each(lambda part, *_: part.noise_sd() + 0 * part.y)

    def part(self, rows: np.ndarray) -> Likelihood:
        return self.take(rows).parts[self.block[rows[0]]]

    def take(self, rows: np.ndarray) -> Self:
        block = self.block[rows]
        parts = [
            part.take(np.searchsorted(np.flatnonzero(self.block == k), rows[block == k]))
            for k, part in enumerate(self.parts)
        ]
        return replace(self, y=self.y[rows], parts=parts, block=block)

    def stacked(self, batch: Sequence[Self]) -> Self:
        parts = [
            part.stacked([each.parts[k] for each in batch]) for k, part in enumerate(self.parts)
        ]
        return replace(self, parts=parts)
