"""Priors for hyperparameters, held as plain numbers so that nothing needs compiling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import scipy  # its `stats` is loaded on first use, which spares a new worker the time
from pymc.exceptions import NotConstantValueError
from pymc.pytensorf import constant_fold
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.labelling import element_labels
from spatialzoo.priors.hyperpriors.statement import Statement, in_words, statement_of
from spatialzoo.priors.hyperpriors.tabulated import Density, Tabulated, density_of
from spatialzoo.structure import Axes


class _Form(NamedTuple):
    keywords: tuple[str, ...]  # PyMC's
    kernel: Callable[..., Array]  # the log density, up to a constant
    twin: Callable[..., Any] | None  # the same distribution in SciPy, if it is proper


def _student(x: Array, nu: Array, mu: Array, sigma: Array) -> Array:
    return -(nu + 1) / 2 * am.log1p(((x - mu) / sigma) ** 2 / nu)


def _normal(x: Array, mu: Array, sigma: Array) -> Array:
    return -0.5 * ((x - mu) / sigma) ** 2


_FORMS = {
    "Normal": _Form(("mu", "sigma"), _normal, lambda *x: scipy.stats.norm(*x)),
    "HalfNormal": _Form(
        ("sigma",), lambda x, s: _normal(x, 0, s), lambda s: scipy.stats.halfnorm(0, s)
    ),
    "LogNormal": _Form(
        ("mu", "sigma"),
        lambda x, mu, s: _normal(am.log(x), mu, s) - am.log(x),
        lambda mu, s: scipy.stats.lognorm(s, scale=np.exp(mu)),
    ),
    "StudentT": _Form(("nu", "mu", "sigma"), _student, lambda *x: scipy.stats.t(*x)),
    "HalfCauchy": _Form(
        ("beta",), lambda x, s: _student(x, 1, 0, s), lambda s: scipy.stats.halfcauchy(0, s)
    ),
    "Exponential": _Form(("scale",), lambda x, s: -x / s, lambda s: scipy.stats.expon(0, s)),
    "Gamma": _Form(
        ("alpha", "beta"),
        lambda x, a, b: (a - 1) * am.log(x) - b * x,
        lambda a, b: scipy.stats.gamma(a, scale=1 / b),
    ),
    "InverseGamma": _Form(
        ("alpha", "beta"),
        lambda x, a, b: -(a + 1) * am.log(x) - b / x,
        lambda a, b: scipy.stats.invgamma(a, scale=b),
    ),
    "Beta": _Form(
        ("alpha", "beta"),
        lambda x, a, b: (a - 1) * am.log(x) + (b - 1) * am.log1p(-x),
        lambda *x: scipy.stats.beta(*x),
    ),
    "Uniform": _Form(
        ("lower", "upper"), lambda x, a, b: 0 * x, lambda a, b: scipy.stats.uniform(a, b - a)
    ),
    "Flat": _Form((), lambda x: 0 * x, None),
    "HalfFlat": _Form((), lambda x: 0 * x, None),
    "LogFlat": _Form((), lambda x: -am.log(x), None),
}


@dataclass(frozen=True, eq=False)
class Prior:
    """The belief that `parameter ** power` has one of PyMC's distributions, by its name.

    One that has no closed form here has a `source`: its statement, or else PyMC's variable. Then
    its only argument, if it is not a scalar, holds the numbers of its elements.
    """

    distribution: str
    arguments: tuple[Any, ...] = ()
    power: float = 1.0
    source: Statement | TensorVariable | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs only the constants that the twin has given."""
        return {name: value for name, value in vars(self).items() if name != "_twin"}

    def __str__(self) -> str:
        scales = {1.0: "", 2: " on the variance", -2: " on the precision"}
        return self._in_words() + scales.get(self.power, f" on x^{self.power:g}")

    def _in_words(self) -> str:
        if self.source is not None:
            return in_words(self.source) if isinstance(self.source, tuple) else self.distribution
        pairs = zip(self._form.keywords, self.arguments, strict=True)
        shown: dict[str, Any] = {"separator": ", ", "formatter": {"all": "{:.3g}".format}}
        listed = ", ".join(f"{k}={np.array2string(np.asarray(v), **shown)}" for k, v in pairs)
        return f"{self.distribution}({listed})"

    @property
    def _form(self) -> _Form:
        if self.source is None:
            return _FORMS[self.distribution]
        return _Form((), self._density.log_density, partial(Tabulated, self._density))

    @cached_property
    def _density(self) -> Density:
        return density_of(self.source)

    @property
    def is_proper(self) -> bool:
        return self._form.twin is not None

    @cached_property
    def _twin(self) -> Any:
        return self._form.twin(*self.arguments) if self._form.twin else None

    @cached_property
    def support(self) -> tuple[Any, Any]:
        flat = (-np.inf if self.distribution == "Flat" else 0.0, np.inf)
        with np.errstate(divide="ignore"):
            ends = [
                np.power(end, 1 / self.power)
                for end in (self._twin.support() if self.is_proper else flat)
            ]
        return np.minimum(*ends), np.maximum(*ends)

    @cached_property
    def _constant(self) -> Any:
        if not self.is_proper:
            return 0.0
        point = self._twin.ppf(0.9)  # far enough from zero for even Gamma(0.001, 0.001)
        normaliser = self._twin.logpdf(point) - self._form.kernel(point, *self.arguments)
        return normaliser + np.log(abs(self.power))

    def log_density(self, x: Array) -> Array:
        """Within the support."""
        if self.power == 1:
            return self._form.kernel(x, *self.arguments) + self._constant
        stretch = (self.power - 1) * am.log(x)
        return self._form.kernel(x**self.power, *self.arguments) + stretch + self._constant

    def quantile(self, probability: Any) -> Any:
        with np.errstate(divide="ignore", over="ignore"):
            value = self._twin.ppf(probability if self.power > 0 else 1 - probability)
            return value if self.power == 1 else value ** (1 / self.power)

    def normal_score(self, x: np.ndarray) -> np.ndarray:
        """Φ⁻¹ of the CDF, which is standard normal under this prior. It stops at about ±8."""
        with np.errstate(all="ignore"):
            below = self._twin.cdf(x**self.power)
        return np.sign(self.power) * special.ndtri(np.clip(below, 1e-15, 1 - 1e-15))

    def by_element(self, name: str, axes: Axes) -> dict[str, "Prior"]:
        """The prior of each of a variable's elements, under its label in `sz.summary`."""
        shape = tuple(map(len, axes.values()))
        return {
            label: replace(
                self, arguments=tuple(np.broadcast_to(x, shape)[at] for x in self.arguments)
            )
            for at, label in element_labels(name, list(axes.values())).items()
        }

    def variable(self, name: str, typical: Any, transform: Any, **sizes: Any) -> Any:
        """This prior as a variable of the PyMC model in context."""
        keywords = dict(zip(self._form.keywords, map(np.float64, self.arguments), strict=False))
        stock = getattr(pm, self.distribution, None) if self.source is None else None
        if stock and self.power == 1:
            return stock(name, **keywords, default_transform=transform, **sizes)

        def draw(size: Any) -> Any:
            if not self.is_proper:
                return pm.HalfFlat.dist(size=size)
            base = stock.dist(**keywords, size=size) if stock else self._density.variable(size)
            return base if self.power == 1 else base ** (1 / self.power)

        def log_density(x: Array) -> Array:
            lower, upper = self.support
            return am.where((lower < x) & (x < upper), self.log_density(x), -np.inf)

        return pm.CustomDist(
            name,
            dist=draw,
            logp=log_density,
            support_point=lambda rv, size: pm.math.full(rv.shape, typical),
            class_name=self.distribution + ("" if self.power == 1 else "Power"),
            default_transform=transform,
            **sizes,
        )


def as_prior(given: Any, name: str) -> Prior:
    """A `Prior`, from one of PyMC's distributions with constant arguments."""
    if isinstance(given, Prior):
        return given
    op = getattr(getattr(given, "owner", None), "op", None)
    known = {key: getattr(pm, key) for key in _FORMS if hasattr(pm, key)}
    kind = next((key for key, stock in known.items() if isinstance(op, stock.rv_type)), None)
    is_random = isinstance(op, RandomVariable | pm.SymbolicRandomVariable)
    if op is None or not is_random or "float" not in given.dtype or op.ndim_supp:
        raise InputError(
            f"The prior for {name!r} must be a number, which fixes it, or a distribution of "
            "continuous, independent values, such as pm.HalfNormal.dist(1)."
        )
    if kind is None:
        return _tabulated(given, name)
    try:
        values = [
            np.squeeze(v).astype(float)[()] for v in constant_fold(op.dist_params(given.owner))
        ]
    except NotConstantValueError:
        raise InputError(f"The arguments of the prior for {name!r} must be numbers.") from None
    if kind == "Gamma":  # PyMC keeps the scale in place of the rate
        values[1] = 1 / values[1]
    # It also keeps a location of zero in front of the half distributions' scale.
    prior = Prior(kind, tuple(values[len(values) - len(_FORMS[kind].keywords) :]))
    if np.isnan(prior.support).any():
        raise InputError(f"The prior for {name!r}, {prior}, has impossible arguments. Mend them.")
    return prior


def _tabulated(distribution: TensorVariable, name: str) -> Prior:
    statement = statement_of(distribution)
    source = statement or distribution
    try:
        elements = density_of(source).elements
    except InputError as error:
        raise InputError(f"The prior for {name!r} {error}.") from None
    arguments = (elements,) if elements.ndim else ()
    prior = Prior(statement[0] if statement else "Custom", arguments, source=source)
    if np.any(np.isinf(prior.support[0]) & np.isfinite(prior.support[1])):
        raise InputError(f"The prior for {name!r} has an upper bound. Give it a lower one too.")
    return prior


def _on_power(distribution: Any, power: float) -> Prior:
    prior = as_prior(distribution, "a variance or precision")
    if np.any(prior.support[0] < 0):
        raise InputError(f"{prior} allows negative values. Use a distribution of positive ones.")
    return replace(prior, power=power)


def on_variance(distribution: TensorVariable | Prior) -> Prior:
    """A prior for an sd, stated for its square: `on_variance(pm.InverseGamma.dist(1, 0.01))`.

    Parameters
    ----------
    distribution : TensorVariable
        The distribution of sd², from the `dist` method of one of PyMC's.

    Returns
    -------
    Prior
        For a factory's `priors`.
    """
    return _on_power(distribution, 2.0)


def on_precision(distribution: TensorVariable | Prior) -> Prior:
    """A prior for an sd, stated for 1 / sd²: `on_precision(pm.Gamma.dist(1, 5e-5))`.

    Parameters
    ----------
    distribution : TensorVariable
        The distribution of 1 / sd², from the `dist` method of one of PyMC's.

    Returns
    -------
    Prior
        For a factory's `priors`.
    """
    return _on_power(distribution, -2.0)
