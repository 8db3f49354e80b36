"""A family in which parameters such as sigma have linear predictors of their own."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family
from spatialzoo.families.wrapper import STEP, Wrapper
from spatialzoo.priors.hyperpriors.parameters import POSITIVE, UNIT
from spatialzoo.structure import Values

ALMOST_ONE = np.nextafter(1, 0)  # a probability that rounds to 1 would have no log for its reverse


class Link(NamedTuple):
    name: str
    apply: Callable[[Array], Array]
    invert: Callable[[Array], Array]


LINKS = {  # by the parameter's range
    POSITIVE: Link("log", np.log, am.exp),
    UNIT: Link("logit", special.logit, lambda eta: ALMOST_ONE * am.sigmoid(eta)),
}


class Varying(Wrapper):
    """η is a list: that of `base`, and then one for each parameter in `links`."""

    def __init__(self, base: Family, links: Mapping[str, Link]) -> None:
        super().__init__(base)
        self.links, self.predictors = dict(links), 1 + len(links)
        self.separable = all(map(base.stands_apart, links))
        self.log_concave = self.separable and base.log_concave
        self.parameters = tuple(name for name in base.parameters if name not in links)
        self._moves_normaliser = any(map(base.in_normaliser, links))

    def _all(self, eta: Array, parameters: Values) -> Values:
        if not isinstance(eta, list):
            raise TypeError(f"This family needs a list of {self.predictors} linear predictors.")
        pairs = zip(self.links.items(), eta[1:], strict=True)
        return parameters | {name: link.invert(own) for (name, link), own in pairs}

    def keywords(self, values: Values, response: np.ndarray) -> Values:
        every = self.base.keywords(values | dict.fromkeys(self.links), response)
        return {name: value for name, value in every.items() if name not in self.links}

    def kernel(self, y: Array, eta: Array, **parameters: Array) -> Array:
        method = self.base.log_density if self._moves_normaliser else self.base.kernel
        return method(y, eta[0], **self._all(eta, parameters))

    def normaliser(self, y: Array, **parameters: Array) -> Array:
        if self._moves_normaliser:
            return 0.0
        return self.base.normaliser(y, **parameters, **dict.fromkeys(self.links))

    def gradient(self, y: Array, eta: Array, **parameters: Array) -> Array:
        every = self._all(eta, parameters)
        gradient = [self.base.gradient(y, eta[0], **every)]
        for k, name in enumerate(self.links, 1):
            score = self.base.score(name, y, eta[0], **every)
            if score is None:
                score = _difference(lambda at: self.kernel(y, at, **parameters), eta, k)
            gradient.append(score)
        return gradient

    def derivatives(self, y: Array, eta: Array, **parameters: Array) -> tuple[Array, Array]:
        def gradient(at: Array) -> Array:
            return np.array(np.broadcast_arrays(*self.gradient(y, at, **parameters)))

        curvature = [self.base.derivatives(y, eta[0], **self._all(eta, parameters))[1]]
        for k in range(1, self.predictors):
            curvature.extend(-_difference(gradient, eta, k)[: k + 1])
        return self.gradient(y, eta, **parameters), curvature

    def is_atom(self, y: Array, **parameters: Array) -> Array:
        return self.base.is_atom(y, **parameters, **dict.fromkeys(self.links))

    def mean(self, eta: Array, **parameters: Array) -> Array:
        return self.base.mean(eta[0], **self._all(eta, parameters))

    def cdf(self, y: Array, eta: Array, **parameters: Array) -> Array:
        return self.base.cdf(y, eta[0], **self._all(eta, parameters))

    def draw(self, rng: np.random.Generator, eta: Array, **parameters: Array) -> Array:
        return self.base.draw(rng, eta[0], **self._all(eta, parameters))

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return self.base.variable(name, eta[0], self._all(eta, parameters), **options)


def _difference(function: Callable[[Array], Array], eta: Array, k: int) -> Array:
    up, down = (function([*eta[:k], eta[k] + h, *eta[k + 1 :]]) for h in (STEP, -STEP))
    return (up - down) / (2 * STEP)
