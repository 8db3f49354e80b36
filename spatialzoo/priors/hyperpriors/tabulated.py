"""Any continuous PyMC distribution as a prior, with nothing compiled.

The density is PyMC's own graph, run with NumPy. The support, the CDF and the quantiles come from
integrating it, since PyMC has them for only some distributions.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pytensor.graph import Constant, graph_replace, rewrite_graph
from pytensor.graph.traversal import ancestors
from scipy.special import ndtr

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.precision.interpreter import Interpreted
from spatialzoo.precision.symmetric import fixed_shape
from spatialzoo.priors.hyperpriors.statement import Statement, built

LEVELS = ndtr(np.linspace(-8, 8, 4001))  # at which the table has nodes; its error is about 1e-6
MOST_LANDMARKS = 40
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class _Table(NamedTuple):
    nodes: np.ndarray
    cdf: np.ndarray
    lower: float
    upper: float


class Density:
    """A distribution of independent elements, which are numbered in row-major order."""

    def __init__(self, source: Statement | pt.TensorVariable) -> None:
        self._source = source
        self._distribution = built(source) if isinstance(source, tuple) else source
        shape = fixed_shape(self._distribution)
        self.elements = np.arange(int(np.prod(shape))).reshape(shape)
        self._value = pt.dvector()
        column = self._value.dimshuffle(0, *"x" * len(shape))
        graph = pm.logp(self._distribution, column, warn_rvs=False)
        landmarks = _landmarks(graph)
        if shape:  # a row for each value, and a column for each element
            graph = (graph + np.zeros(shape)).reshape((-1, self.elements.size))
        self._graph = rewrite_graph(graph, include=("canonicalize", "stabilize"), clone=False)
        try:
            self._run = Interpreted([self._value], [self._graph])
        except TypeError:
            raise InputError("has arguments that are not numbers. Give it constants") from None
        self.tables = [self._tabulate(element, landmarks) for element in range(self.elements.size)]

    def __reduce__(self) -> tuple[Any, ...]:
        return density_of, (self._source,)

    def variable(self, size: Any) -> pt.TensorVariable:
        return change_dist_size(self._distribution, () if rv_size_is_none(size) else size)

    def log_density(self, x: Array, element: Any = 0) -> Array:
        x = x + np.zeros(np.shape(element))
        if am.is_symbolic(x):
            flat = self._value.type.filter_variable(x.ravel())
            found = graph_replace(self._graph, {self._value: flat})
            own, rows = pt.broadcast_to(element, x.shape), pt.arange(x.size)
        else:
            with np.errstate(all="ignore"):
                (found,) = self._run(x.ravel())
            if found.ndim == 2:
                own, rows = np.broadcast_to(element, x.shape), np.arange(x.size)
        return (found if found.ndim == 1 else found[rows, own.ravel()]).reshape(x.shape)[()]

    def _integrate(self, nodes: np.ndarray, element: int) -> tuple[np.ndarray, np.ndarray]:
        """The CDF at the nodes, and whether each interval between them is in the support."""
        half = np.diff(nodes)[:, None] / 2
        logs = self.log_density(nodes[:-1, None] + half * (1 + _POINTS), element)
        finite = np.isfinite(logs)
        masses = np.exp(np.where(finite, logs + np.log(half), -np.inf)) @ _WEIGHTS
        return np.r_[0, masses.cumsum()], finite.all(axis=1)

    def _tabulate(self, element: int, landmarks: np.ndarray) -> _Table:
        near, far = np.geomspace(1e-14, 30, 90), np.geomspace(1e-290, 1e290, 1800)
        around = np.outer(landmarks, 1 + np.r_[-near, 0, near])
        nodes = np.unique(np.r_[around.ravel(), -far, far])
        with np.errstate(all="ignore"):
            cdf, inside = self._integrate(nodes, element)
            first = nodes[:-1][inside].min(initial=np.inf)
            last = nodes[1:][inside].max(initial=-np.inf)
            for _ in range(3 * bool(0 < cdf[-1] < np.inf)):
                nodes = np.union1d(nodes, np.interp(LEVELS * cdf[-1], cdf, nodes))
                cdf, inside = self._integrate(nodes, element)
        if not abs(cdf[-1] - 1) < 1e-3:
            raise InputError(
                f"has a density that integrates to {cdf[-1]:.3g}, not 1. Check its arguments, "
                "and use a distribution that puts no mass on single points"
            )
        cdf /= cdf[-1]
        gaps = ~inside & (cdf[1:] > 1e-9) & (cdf[:-1] < 1 - 1e-9)
        if (gaps & (np.diff(nodes) > 1e-9 * abs(nodes[1:]))).any():
            raise InputError("has a gap in its support, which no sampler could cross. Close it")
        # Far out, a log density may overflow. A true end is one of the distribution's constants.
        lower = landmarks[landmarks <= first].max(initial=-np.inf)
        upper = landmarks[landmarks >= last].min(initial=np.inf)
        kept = slice(np.searchsorted(cdf, 0, "right") - 1, np.searchsorted(cdf, 1) + 1)
        return _Table(nodes[kept], cdf[kept], lower, upper)


def _landmarks(graph: pt.TensorVariable) -> np.ndarray:
    """The constants in a density, among which are its ends and the places of its peaks."""
    found = [np.array([0.0, 1.0])]
    for each in ancestors([graph]):
        if isinstance(each, Constant) and isinstance(each.type, pt.TensorType):
            values = np.unique(each.data).astype(float)
            thinned = np.linspace(0, len(values) - 1, min(len(values), MOST_LANDMARKS))
            found.append(values[thinned.astype(int)])
    values = np.unique(np.concatenate(found))
    return values[abs(values) < 1e100]


@lru_cache(maxsize=64)
def density_of(source: Statement | pt.TensorVariable) -> Density:
    return Density(source)


class Tabulated:
    """Some elements of a density, with the methods of a frozen SciPy distribution."""

    def __init__(self, density: Density, element: Any = 0) -> None:
        self._density, self._element = density, element

    def support(self) -> tuple[Any, Any]:
        lower, upper = np.array([table[2:] for table in self._density.tables]).T
        return lower[self._element], upper[self._element]

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._density.log_density(x, self._element)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._look_up(x, lambda at, table: np.interp(at, table.nodes, table.cdf))

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return self._look_up(probability, lambda at, table: np.interp(at, table.cdf, table.nodes))

    def _look_up(self, given: np.ndarray, read: Any) -> np.ndarray:
        given, elements = np.broadcast_arrays(given, self._element)
        found = np.empty(given.shape)
        for element in np.unique(self._element):
            own = elements == element
            found[own] = read(given[own], self._density.tables[element])
        return found[()]
