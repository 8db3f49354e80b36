"""A model's hyperparameters: their names, their priors, and the free vector θ behind them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logit

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError, listing
from spatialzoo.priors.hyperpriors.constructors import pc_sd
from spatialzoo.priors.hyperpriors.prior import Prior, as_prior
from spatialzoo.structure import Axes, Values

POSITIVE, REAL, UNIT = (0.0, np.inf), (-np.inf, np.inf), (0.0, 1.0)
MODE_GRID = np.linspace(-25, 25, 1001)  # about the default prior's median, on the free scale
_FIXED = int | float | np.number | list | tuple | np.ndarray


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(len(labels) for labels in axes.values())


@dataclass(frozen=True, eq=False)
class Parameter:
    """A free hyperparameter. Its part of θ is a log, a logit, or a multiple of `unit`."""

    name: str
    axes: Axes
    prior: Prior
    default: Prior  # scaled to the data, so it tells where to start whatever the prior is
    unit: Any
    place: Any  # in θ: an index, or a slice

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.axes)

    @cached_property
    def scale(self) -> str:
        lower, upper = (np.isfinite(end).all() for end in self.prior.support)
        return "logit" if upper else "log" if lower else "linear"

    def from_free(self, free: Array) -> tuple[Array, Array]:
        """The value, and the log of its derivative."""
        lower, upper = self.prior.support
        if self.scale == "log":
            return lower + am.exp(free), free
        if self.scale == "linear":
            return self.unit * free, np.log(self.unit)
        slope = np.log(upper - lower) + free - 2 * am.softplus(free)
        return lower + (upper - lower) * am.sigmoid(free), slope

    def to_free(self, value: Any) -> Any:
        """NaN or infinite outside the support."""
        lower, upper = self.prior.support
        with np.errstate(all="ignore"):
            if self.scale == "log":
                return np.log(value - lower)
            return (
                value / self.unit
                if self.scale == "linear"
                else logit((value - lower) / (upper - lower))
            )

    def start(self, probability: Any, *, from_prior: bool = False) -> np.ndarray:
        """A quantile on the free scale, of the default prior wherever the true one allows it."""
        probability = np.broadcast_to(probability, self.shape)
        free = self.to_free(self.default.quantile(probability))
        if self.prior.is_proper:
            own = self.to_free(self.prior.quantile(probability))
            free = np.where(np.isfinite(own) & (from_prior | ~np.isfinite(free)), own, free)
        return np.where(np.isfinite(free), free, 0.0)

    def prior_mode(self) -> np.ndarray:
        """On the free scale, from a grid. NaN where the prior has no peak."""
        grid = np.add.outer(MODE_GRID, self.start(0.5))
        with np.errstate(all="ignore"):
            value, log_slope = self.from_free(grid)
            log_density = np.nan_to_num(self.prior.log_density(value) + log_slope, nan=-np.inf)
        best = log_density.argmax(axis=0)
        peaked = self.prior.is_proper & (best > 0) & (best < len(grid) - 1)
        return np.where(peaked, self.start(0.5) + MODE_GRID[best], np.nan)


@dataclass(frozen=True, eq=False)
class Derived:
    """A quantity reported beside the free ones."""

    name: str
    axes: Axes
    compute: Callable[[Values], Array]
    needs_fields: bool


class Parameters:
    """Where a model's terms and family declare their hyperparameters.

    Parameters
    ----------
    priors : mapping
        The user's choices by name: a distribution, a number to fix it at, or another's name.
    spread : float or numpy.ndarray
        The plausible size of variation in the linear predictor, to which default priors are scaled.
        With several responses it has one value for each.
    response_axis : dict of str to pandas.Index
        The responses' names under "response", or nothing if results have no such dim.
    """

    def __init__(
        self, priors: Mapping[str, object], spread: float | np.ndarray, response_axis: Axes
    ) -> None:
        self.spread: Array = spread
        self.response_axis = response_axis
        self.free: list[Parameter] = []
        self.fixed: Values = {}
        self.derived: list[Derived] = []
        self.size = 0
        self.declared: list[Parameter] = []  # free or fixed, as each would be by default
        self.tied: dict[str, str] = {}  # to the name of the free one that each equals
        self._given, self._asked = dict(priors), list[str]()
        self._ties: list[tuple[Parameter, tuple[float, float]]] = []  # with the range of each
        self._held: str | None = None

    def is_given(self, *names: str) -> bool:
        """Whether the user gave a prior for any of these."""
        return any(name in self._given for name in names)

    def take(self, name: str) -> Any:
        """The user's prior of that name, or None."""
        self._asked.append(name)
        return self._given.get(name)

    def add(
        self,
        name: str,
        default: Prior,
        *,
        within: tuple[float, float] = POSITIVE,
        axes: Axes | None = None,
        unit: Any = 1.0,
    ) -> None:
        """Declare a hyperparameter. The user may give it another prior, fix it, or tie it."""
        if name == self._held:
            self._held = None
            self.derive(name, lambda values: np.float64(1.0))
            return
        axes, given = axes or {}, self.take(name)
        shape, declared = shape_of(axes), Parameter(name, axes, default, default, unit, None)
        if isinstance(given, str):
            target = self._end_of_ties(name)
            if not isinstance(given := self._given.get(target), _FIXED):
                self._tie(declared, target, within)
                return
        self.declared.append(declared)
        if isinstance(given, _FIXED):
            self.fixed[name] = _fixed_value(name, given, shape, within)
            return
        prior = default if given is None else as_prior(given, name)
        for argument in prior.arguments:
            fit_shape(name, argument, shape)
        if np.any(prior.support[0] < within[0]) or np.any(prior.support[1] > within[1]):
            raise InputError(
                f"{name!r} lies between {within[0]:g} and {within[1]:g}, but its prior {prior} "
                "reaches beyond. Choose one that does not."
            )
        count = int(np.prod(shape))
        place = slice(self.size, self.size + count) if axes else self.size
        self.free.append(Parameter(name, axes, prior, default, unit, place))
        self.size += count

    def _end_of_ties(self, name: str) -> str:
        chain = [name]
        while isinstance(following := self._given.get(chain[-1]), str):
            if following in chain:
                raise InputError(
                    f"The priors tie {listing(chain)} in a circle. Give one of them a "
                    "distribution, or leave it to its default."
                )
            chain.append(following)
        return chain[-1]

    def _tie(self, parameter: Parameter, target: str, within: tuple[float, float]) -> None:
        self.tied[parameter.name] = target
        self._ties.append((parameter, within))
        # A term may try its field while binding, before the target is declared.
        typical = parameter.from_free(parameter.start(0.5))[0]
        self.derive(parameter.name, lambda v: v.get(target, typical), axes=parameter.axes)

    def _check_ties(self) -> None:
        free = {each.name: each for each in self.free}
        for own, (lower, upper) in self._ties:
            subject = f"{own.name!r} is tied to {self.tied[own.name]!r}"
            if (target := free.get(self.tied[own.name])) is None:
                raise InputError(
                    f"{subject}, which this model does not sample. A prior is a distribution, a "
                    f"number, or one of the names {listing(free, 16)}."
                )
            if target.shape != own.shape:
                raise InputError(
                    f"{subject}, but their shapes are {own.shape} and {target.shape}. Give it a "
                    "prior of its own."
                )
            if np.any(target.prior.support[0] < lower) or np.any(target.prior.support[1] > upper):
                raise InputError(
                    f"{subject}, whose prior {target.prior} reaches beyond {lower:g} to "
                    f"{upper:g}. Give that a prior which does not."
                )

    @contextmanager
    def of_unit_field(self, sd: str) -> Iterator[None]:
        """While it lasts, terms are declared for one response, and `sd` is 1 and takes no prior."""
        before = self.spread, self.response_axis, self._held
        self.spread, self.response_axis, self._held = 1.0, {}, sd
        yield
        if self._held is not None:
            raise InputError(
                f"A part of an interaction must have a parameter {sd!r}, which is held at 1. Put "
                "any prior on its range, and not on its κ or τ."
            )
        self.spread, self.response_axis, self._held = before

    def default_sd(self, *, by_response: bool = False) -> Prior:
        """The prior for any sd: it exceeds twice the spread with probability 5%."""
        return pc_sd(2 * (self.spread if by_response else np.max(self.spread)))

    def derive(
        self,
        name: str,
        compute: Callable[[Values], Array],
        *,
        axes: Axes | None = None,
        needs_fields: bool = False,
    ) -> None:
        """Report a function of what is declared so far, or of the fields too if it needs them."""
        self.derived.append(Derived(name, axes or {}, compute, needs_fields))

    def refuse_unused(self) -> None:
        """Once all are declared: refuse a prior for, or a tie to, a parameter that is not there."""
        self._check_ties()
        unused = [name for name in self._given if name not in self._asked]
        if unused:
            raise InputError(
                f"There is a prior for {listing(unused)}, which this model does not sample. "
                f"It takes priors for {listing(sorted(self._asked, key=lambda n: '[' in n), 16)}."
            )

    def complete(self, free: Values) -> Values:
        """Add the fixed and derived hyperparameters to the free ones."""
        values = self.fixed | free
        for derived in self.derived:
            if not derived.needs_fields:
                values[derived.name] = derived.compute(values)
        return values

    def from_free(self, theta: Array) -> tuple[Values, Array]:
        """Every hyperparameter's value, and the log prior density of θ."""
        values, log_density = {}, 0.0
        for parameter in self.free:
            free = theta[parameter.place]
            if len(parameter.shape) > 1:
                free = free.reshape(parameter.shape)
            value, log_slope = parameter.from_free(free)
            values[parameter.name] = value
            log_density = log_density + am.total(parameter.prior.log_density(value) + log_slope)
        return self.complete(values), log_density

    def constant_names(self) -> set[str]:
        """The hyperparameters that are fixed, or are derived from fixed ones alone."""
        start = self.start()
        one, other = (self.from_free(start + step)[0] for step in (0, np.cos(np.arange(self.size))))
        return {name for name in one if np.array_equal(one[name], other[name])}

    def to_free(self, values: Values) -> np.ndarray:
        return am.concatenate([each.to_free(values[each.name]) for each in self.free])

    def start(self, rng: np.random.Generator | None = None, *, from_prior: bool = False) -> Any:
        """A θ to start from: a central one, or one drawn from well around it."""
        return am.concatenate(
            [
                each.start(
                    rng.uniform(0.03, 0.97, each.shape) if rng else 0.5, from_prior=from_prior
                )
                for each in self.free
            ]
        )


def fit_shape(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    try:
        return np.broadcast_to(np.asarray(value, float), shape).copy()[()]
    except ValueError:
        raise InputError(
            f"{name!r} has the shape {shape}, which its prior's {value} does not fit. "
            "Give one number, or one for each element."
        ) from None


def _fixed_value(name: str, given: Any, shape: tuple[int, ...], within: tuple[float, float]) -> Any:
    value = fit_shape(name, given, shape)
    inside = np.isfinite(value) & (within[0] <= value) & (value <= within[1])
    if not np.all(inside) or (within == POSITIVE and not np.all(value)):
        raise InputError(
            f"{name!r} cannot be fixed at {given}. Choose a value between {within[0]:g} and "
            f"{within[1]:g}."
        )
    return value


def choose_priors(priors: Any, paper: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Read a factory's `priors`: None, "paper", a dict by name, or ("paper", dict) for both."""
    chosen: dict[str, Any] = {}
    for layer in priors if isinstance(priors, tuple | list) else [priors]:
        if isinstance(layer, Mapping):
            chosen |= layer
        elif isinstance(layer, str) and layer == "paper" and paper is not None:
            chosen |= paper
        elif not (layer is None or (isinstance(layer, str) and layer == "default")):
            sets = "None" if paper is None else 'None, "paper"'
            raise InputError(f"priors={layer!r} is not known. Use {sets} or a dict by name.")
    return chosen


def wants_paper(priors: Any) -> bool:
    layers = priors if isinstance(priors, tuple | list) else [priors]
    return any(isinstance(layer, str) and layer == "paper" for layer in layers)
