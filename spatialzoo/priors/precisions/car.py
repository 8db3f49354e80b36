"""The precisions of the CAR family on a graph, each for a field whose sd parameter is 1."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from spatialzoo.errors import InputError
from spatialzoo.geometry.graph import Graph
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.constraints import SumToZero
from spatialzoo.precision.pattern import Pattern
from spatialzoo.priors.hyperpriors.parameters import UNIT, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.structure import Values


class Space(ABC):
    """`groups` numbers the sets of areas that sum to zero, with −1 for areas in none."""

    groups: np.ndarray | None = None

    @abstractmethod
    def precision(self, values: Values) -> Precision: ...


class Independent(Space):
    def __init__(self, graph: Graph) -> None:
        self._unit = Precision.identity(len(graph))

    def precision(self, values: Values) -> Precision:
        return self._unit


class Intrinsic(Space):
    """D − W, summing to zero in each component.

    If `scaled`, each component's variances have the geometric mean 1 (Riebler et al. 2016).
    """

    def __init__(self, graph: Graph, *, scaled: bool = False) -> None:
        matrix = Symmetric.from_sparse(sparse.diags_array(_degrees(graph)) - graph.weights)
        component, sizes = graph.components, np.bincount(graph.components)
        if sizes.max() == 1:
            self._unit = Precision(matrix, 0.0)
            return
        self.groups = np.where(sizes > 1, np.cumsum(sizes > 1) - 1, -1)[component]
        constraints = SumToZero(self.groups)
        if scaled:
            mean_log = np.bincount(component, np.log(constraints.variances(matrix))) / sizes
            matrix = matrix.scaled(np.exp(mean_log / 2)[component])
        self._unit = Precision(matrix, constraints.log_det(matrix), constraints.count)

    def precision(self, values: Values) -> Precision:
        return self._unit


class Leroux(Space):
    """ρR + (1 − ρ)I, with R = diag(W1) − W."""

    def __init__(self, graph: Graph, rho: str) -> None:
        laplacian = sparse.diags_array(graph.weights.sum(axis=1)) - graph.weights
        self._pattern, self._parts = on_one_pattern(laplacian, sparse.eye_array(len(graph)))
        self._rho = rho

    def precision(self, values: Values) -> Precision:
        rho, (laplacian, identity) = values[self._rho], self._parts
        entries = rho * laplacian + (1 - rho) * identity
        return Precision.factorised(Symmetric(self._pattern, entries))


class Proper(Space):
    """D − ρW."""

    def __init__(self, graph: Graph, rho: str) -> None:
        degrees = sparse.diags_array(_degrees(graph))
        self._pattern, self._parts = on_one_pattern(degrees, graph.weights)
        self._rho = rho

    def precision(self, values: Values) -> Precision:
        degrees, weights = self._parts
        return Precision.factorised(Symmetric(self._pattern, degrees - values[self._rho] * weights))


class Simultaneous(Space):
    """(I − ρV)ᵀ(I − ρV), with V = D⁻¹W. This is (D − ρW) D⁻² (D − ρW), from the sparser CAR."""

    def __init__(self, graph: Graph, rho: str) -> None:
        self._car, degrees = Proper(graph, rho), _degrees(graph)
        self._between, self._log_det_between = degrees**-2, -2 * np.log(degrees).sum()

    def precision(self, values: Values) -> Precision:
        matrix, log_det, _ = self._car.precision(values)
        return Precision(matrix.sandwich(self._between), 2 * log_det + self._log_det_between)


def declare_space(parameters: Parameters, graph: Graph, kind: str, rho: str) -> Space:
    """The "leroux", "car" or "sar" structure, with its dependence declared under the name `rho`."""
    within = UNIT if kind == "leroux" else (-1.0, 1.0)
    parameters.add(rho, Prior("Uniform", UNIT), within=within)
    fixed = parameters.fixed.get(rho, 0)
    if fixed == 1 and kind != "sar":
        return Intrinsic(graph)
    if abs(fixed) == 1:
        raise InputError(
            f"With {rho!r} fixed at {fixed:g}, the {kind.upper()} precision can be singular. "
            "Choose a value strictly between -1 and 1."
        )
    if kind == "leroux":
        return Leroux(graph, rho)
    return Proper(graph, rho) if kind == "car" else Simultaneous(graph, rho)


def on_one_pattern(*matrices: sparse.sparray) -> tuple[Pattern, np.ndarray]:
    """The union of the patterns of symmetric matrices, and a row of values on it for each."""
    lowers = [sparse.tril(matrix, format="coo") for matrix in matrices]
    rows, columns = np.hstack([lower.coords for lower in lowers])
    pattern = Pattern(lowers[0].shape[0], rows, columns)
    values, locate = np.zeros((len(lowers), len(pattern))), pattern.locator()
    for row, lower in zip(values, lowers, strict=True):
        row[locate(*lower.coords)] = lower.data
    return pattern, values


def _degrees(graph: Graph) -> np.ndarray:
    """The diagonal of D: W1, but 1 at an island, which makes it independent with variance 1."""
    sums = graph.weights.sum(axis=1)
    return np.where(sums > 0, sums, 1.0)
