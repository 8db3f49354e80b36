"""Moran's I, the correlation of values with their neighbours' values."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtr

from spatialzoo.columns import numeric_column
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.geometry.graph import Graph, as_graph, graph_of_areas
from spatialzoo.geometry.labels import positions, spellings
from spatialzoo.geometry.maps import as_map
from spatialzoo.geometry.types import GraphLike
from spatialzoo.randomness import Seed, generator

ROUNDING = 1e-12  # differences this small are ties


@dataclass(frozen=True)
class Moran:
    """Moran's I over `n` areas, and what it would be without spatial correlation.

    "Normality" takes the values to be independent Gaussian draws, and "randomisation" takes them
    as given and their places as random. The p-values of those names use a normal approximation;
    `p_permutation` uses none, and is NaN if no permutations were asked for.
    """

    statistic: float
    expected: float
    variance_normality: float
    variance_randomisation: float
    p_normality: float
    p_randomisation: float
    p_permutation: float
    n: int


def moran(
    values: pd.Series | ArrayLike,
    graph: GraphLike,
    *,
    alternative: Literal["greater", "less", "two-sided"] = "greater",
    permutations: int = 999,
    random_seed: Seed = None,
) -> Moran:
    """Test for spatial correlation with I = (n / S₀) zᵀWz / zᵀz.

    Here z is the values less their mean, and S₀ the sum of the weights, which are used as they
    are and not row-standardised. Islands count in n.

    Parameters
    ----------
    values : pandas.Series or array_like
        A Series indexed by area, or an array in the order of the graph's labels. A Series may leave
        areas out; the test is then on the graph among the others.
    graph : Graph, or anything that `as_graph` takes
        The neighbours. A map's ids are in the column named as the Series' index.
    alternative : {"greater", "less", "two-sided"}, default "greater"
        "greater" looks for neighbours that are alike, and "less" for unlike ones.
    permutations : int, default 999
        The number of shuffles in the permutation test.
    random_seed : int or numpy.random.Generator, optional
        Makes the shuffles repeatable.

    Returns
    -------
    Moran
        The `statistic`, its `expected` value, and its p-values under normality, under randomisation
        and by permutation.

    References
    ----------
    .. [1] Moran, P. A. P. (1950). Notes on continuous stochastic phenomena. Biometrika 37, 17-23.
    """
    require_choice("alternative", alternative, ["greater", "less", "two-sided"])
    if not isinstance(permutations, int | np.integer) or permutations < 0:
        raise InputError(f"permutations={permutations!r} must be a whole number, such as 999.")
    y, weights = _joined(values, _graph_for(values, graph))
    n, z = len(y), y - y.mean()
    z /= np.linalg.norm(z)
    scale = n / weights.sum()

    def statistic(arrangement: np.ndarray) -> float:
        return float(scale * (arrangement @ (weights @ arrangement)))

    observed, expected = statistic(z), -1 / (n - 1)
    normality, randomisation = _variances(weights, kurtosis=n * np.sum(z**4))
    if randomisation < ROUNDING * normality or normality < ROUNDING * expected**2:
        raise InputError(
            "Moran's I is the same however these values are placed on this graph, as when every "
            "area neighbours every other. Use a sparser graph or more varied values."
        )

    def p_value(greater: float, less: float) -> float:
        two_sided = np.minimum(1, 2 * np.minimum(greater, less))
        return float({"greater": greater, "less": less, "two-sided": two_sided}[alternative])

    def p_normal(variance: float) -> float:
        score = (observed - expected) / np.sqrt(variance)
        return p_value(ndtr(-score), ndtr(score))

    rng = generator(random_seed)
    excess = np.array([statistic(rng.permutation(z)) for _ in range(permutations)]) - observed
    # The observed arrangement is one of the permutations, and a tie counts in both tails.
    tails = (1 + np.array([excess >= -ROUNDING, excess <= ROUNDING]).sum(1)) / (1 + permutations)
    return Moran(
        statistic=observed,
        expected=expected,
        variance_normality=normality,
        variance_randomisation=randomisation,
        p_normality=p_normal(normality),
        p_randomisation=p_normal(randomisation),
        p_permutation=p_value(*tails) if permutations else np.nan,
        n=n,
    )


def _variances(weights: sparse.csr_array, kurtosis: float) -> tuple[float, float]:
    """Cliff and Ord's E[I²] − E[I]², under normality and under randomisation, for symmetric W."""
    n = float(weights.shape[0])
    s0 = weights.sum()
    s1 = 2 * np.sum(weights.data**2)
    s2 = 4 * np.sum(weights.sum(axis=1) ** 2)
    normality = (n**2 * s1 - n * s2 + 3 * s0**2) / ((n**2 - 1) * s0**2)
    randomisation = (
        n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
        - kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    ) / ((n - 1) * (n - 2) * (n - 3) * s0**2)
    squared_mean = 1 / (n - 1) ** 2
    return float(normality - squared_mean), float(randomisation - squared_mean)


def _graph_for(values: Any, graph: Any) -> Graph:
    """A map is labelled by the ids that label the values, if these have a name."""
    frame = as_map(graph)
    if frame is None:
        return as_graph(graph)
    area = values.index.name if isinstance(values, pd.Series) else None
    return graph_of_areas(frame, area) if isinstance(area, str) else as_graph(frame.geometry)


def _joined(values: Any, graph: Graph) -> tuple[np.ndarray, sparse.csr_array]:
    """The values in the order of their ids, and the weights among the areas that have one."""
    if not isinstance(values, pd.Series):
        if np.shape(values) != (len(graph),):
            raise InputError(
                f"The values have shape {np.shape(values)}, for {len(graph):,} areas. "
                "Give one value for each area, or a Series indexed by area."
            )
        values = pd.Series(np.asarray(values), index=graph.labels)
    y = numeric_column(values.to_frame("values"), "values")
    nodes = pd.Index(positions(graph.labels, values.index, "The index of the values"))
    if nodes.has_duplicates:
        repeated = listing(values.index[nodes.duplicated()].unique())
        raise InputError(f"Areas {repeated} have several values. Take one time, or their mean.")
    order = spellings(graph.labels[nodes]).argsort()  # so a seed shuffles any form of graph alike
    weights = graph.weights[nodes[order]][:, nodes[order]]
    if len(y) < 4 or weights.nnz == 0:
        raise InputError("Moran's I needs values in at least 4 areas, two of them neighbours.")
    if np.ptp(y) == 0:
        raise InputError(f"Every value is {y[0]:g}. Moran's I needs values that vary.")
    return y[order], weights
