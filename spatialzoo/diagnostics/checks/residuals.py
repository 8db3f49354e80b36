"""Whether leave-one-out residuals are still alike between neighbours."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from spatialzoo.columns import numeric_column
from spatialzoo.diagnostics.autocorrelation import Moran, moran
from spatialzoo.errors import InputError
from spatialzoo.geometry.graph import Graph, graph_of_areas
from spatialzoo.geometry.nearest import nearest_neighbours
from spatialzoo.structure import Cautions, Structure

type Layout = tuple[
    sparse.csr_array, np.ndarray
]  # weights between sites, and each observation's site

FALSE_ALARM = 0.005  # of each statistical test, over all its parameters or responses
SMALLEST_PIT = 1e-6  # so that one wild value does not decide a test of all the residuals


def normal_scores(pit: np.ndarray) -> np.ndarray:
    """Quantile residuals (Dunn and Smyth 1996), standard normal under the right model."""
    return special.ndtri(pit.clip(SMALLEST_PIT, 1 - SMALLEST_PIT))


def layout_of(structure: Structure, graph: Any, area: str | None, coords: Any) -> Layout | None:
    """The user's neighbours, or else the structure's own."""
    table = structure.observations.table
    if (graph is None) != (area is None) or (graph is not None and coords is not None):
        raise InputError("Give `graph` with `area`, the column of its labels; or give `coords`.")
    if area is None and coords is None:
        return structure.neighbours()
    if isinstance(coords, np.ndarray) and coords.dtype.kind in "iuf":
        if len(coords) != len(structure.observations.labels):
            raise InputError("An array of `coords` needs a row for each observation.")
        return nearest_neighbours(coords)
    if table is None:
        raise InputError(
            "This model has no table. Give `coords` as an array, a row for each observation."
        )
    if area is not None:
        graph = graph_of_areas(graph, area)
        return graph.weights, graph.locate(table, area)
    columns = [coords] if isinstance(coords, str) else coords
    return nearest_neighbours(np.column_stack([numeric_column(table, name) for name in columns]))


def residual_moran(structure: Structure, pit: np.ndarray, layout: Layout) -> dict[str, Moran]:
    """By response: Moran's I of the PIT's normal scores, pooled over the rows of each site."""
    (weights, sites), seen, found = layout, structure.observations, {}
    graph = Graph(weights, np.arange(weights.shape[0]))
    scores = pd.Series(normal_scores(pit))
    for k, name in enumerate(seen.responses):
        groups = scores[seen.response == k].groupby(sites[seen.response == k])
        pooled = groups.sum() / np.sqrt(groups.size())
        try:
            found[name] = moran(pooled.set_axis(graph.labels[pooled.index]), graph, permutations=0)
        except InputError:  # too few sites, or all are neighbours
            continue
    return found


def correlation_cautions(structure: Structure, pit: np.ndarray, layout: Layout) -> Cautions:
    """Empty if no test can be made."""
    if not (tests := residual_moran(structure, pit, layout)):
        return {}
    messages = [
        f"Neighbours' residuals of {name!r} are alike (Moran's I = {test.statistic:.2f}, p = "
        f"{test.p_randomisation:.1g}), so the intervals are likely too narrow. Add a covariate or "
        "a spatial field, or let the field have a shorter range."
        for name, test in tests.items()
        if test.p_randomisation < FALSE_ALARM / len(tests)
    ]
    return {"residual_correlation": messages}
