"""The precisions of fields on the areas of a graph, for `sz.GMRF`."""

from numbers import Real

from spatialzoo.arraymath import Array
from spatialzoo.geometry.graph import as_graph
from spatialzoo.geometry.types import GraphLike
from spatialzoo.precision import Precision
from spatialzoo.precision.constraints import SumToZero
from spatialzoo.priors.precisions.arguments import parameter
from spatialzoo.priors.precisions.car import Intrinsic, Leroux, Proper, Simultaneous, Space


def icar_precision(graph: GraphLike, *, sd: Array = 1.0, scaled: bool = False) -> Precision:
    """The intrinsic CAR, Q = (D − W) / sd², which sums to zero in each component of the graph.

    W holds the weights, and D = diag(W1). An island is independent, with the variance sd².

    Parameters
    ----------
    graph : Graph
        Or anything that `sz.geometry.as_graph` takes. The values follow `graph.labels`.
    sd : float or TensorVariable
        The scale of the field.
    scaled : bool
        Make the geometric mean of each component's variances sd², as BYM2 does (Riebler et al.
        2016).

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    return _on_graph(Intrinsic(as_graph(graph), scaled=scaled), sd)


def car_precision(graph: GraphLike, rho: Array, *, sd: Array = 1.0) -> Precision:
    """The proper CAR, Q = (D − ρW) / sd², for the weights W and D = diag(W1).

    Parameters
    ----------
    graph : Graph
        Or anything that `sz.geometry.as_graph` takes. An island is independent.
    rho : float or TensorVariable
        The dependence, strictly between −1 and 1.
    sd : float or TensorVariable
        The scale of the field.

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    return _on_graph(Proper(as_graph(graph), "rho"), sd, rho=parameter("rho", rho, -1, 1))


def sar_precision(graph: GraphLike, rho: Array, *, sd: Array = 1.0) -> Precision:
    """The SAR, Q = (I − ρV)ᵀ(I − ρV) / sd², for the row-standardised weights V.

    Parameters
    ----------
    graph : Graph
        Or anything that `sz.geometry.as_graph` takes. An island is independent.
    rho : float or TensorVariable
        The dependence, strictly between −1 and 1.
    sd : float or TensorVariable
        The sd of the innovations.

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    return _on_graph(Simultaneous(as_graph(graph), "rho"), sd, rho=parameter("rho", rho, -1, 1))


def leroux_precision(graph: GraphLike, rho: Array, *, sd: Array = 1.0) -> Precision:
    """The CAR of Leroux et al. (2000), Q = (ρ (D − W) + (1 − ρ) I) / sd².

    Parameters
    ----------
    graph : Graph
        Or anything that `sz.geometry.as_graph` takes. It gives W, and D = diag(W1).
    rho : float or TensorVariable
        From 0, for independent values, to 1. The number 1 gives `icar_precision`.
    sd : float or TensorVariable
        The scale of the field.

    Returns
    -------
    Precision
        For `sz.GMRF`.

    Examples
    --------
    >>> import pymc as pm
    >>> import spatialzoo as sz
    >>> graph = sz.geometry.as_graph([("a", "b"), ("b", "c")])
    >>> with pm.Model(coords={"area": graph.labels}):
    ...     sd, rho = pm.HalfNormal("sd"), pm.Beta("rho", 2, 2)
    ...     field = sz.GMRF("field", sz.priors.leroux_precision(graph, rho, sd=sd), dims="area")
    """
    if isinstance(rho, Real) and rho == 1:
        return icar_precision(graph, sd=sd)
    if not (isinstance(rho, Real) and rho == 0):
        rho = parameter("rho", rho, 0, 1)
    return _on_graph(Leroux(as_graph(graph), "rho"), sd, rho=rho)


def _on_graph(space: Space, sd: Array, **values: Array) -> Precision:
    constraints = None if space.groups is None else SumToZero(space.groups)
    return space.precision(values).with_sd(parameter("sd", sd)).within(constraints)
