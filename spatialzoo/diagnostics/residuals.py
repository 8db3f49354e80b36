"""Whether leave-one-out residuals are still alike between neighbours."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.spatial import KDTree

from spatialzoo.columns import label_column, numeric_column, time_scale
from spatialzoo.diagnostics.autocorrelation import Moran, moran
from spatialzoo.errors import InputError
from spatialzoo.geometry.graph import Graph, graph_of_areas
from spatialzoo.models.latent import LatentModel
from spatialzoo.priors.areal import Areal
from spatialzoo.priors.covariogram import Covariogram
from spatialzoo.priors.field import Cautions
from spatialzoo.priors.mesh_field import MeshField, row_places
from spatialzoo.priors.road import RoadMatern
from spatialzoo.priors.series import Series

type Layout = tuple[Graph, np.ndarray]  # of the sites, and the number of each row's site

FALSE_ALARM = 0.005  # of each statistical test, over all its parameters or responses
SMALLEST_PIT = 1e-6  # so that one wild value does not decide a test of all the residuals


def normal_scores(pit: np.ndarray) -> np.ndarray:
    """Quantile residuals (Dunn and Smyth 1996), standard normal under the right model."""
    return special.ndtri(pit.clip(SMALLEST_PIT, 1 - SMALLEST_PIT))


def layout_of(latent: LatentModel, graph: Any, area: str | None, coords: Any) -> Layout | None:
    """The user's neighbours, or else those of the model's first term that has places."""
    data = latent.recipe.data
    if (graph is None) != (area is None) or (graph is not None and coords is not None):
        raise InputError("Give `graph` with `area`, the column of its labels; or give `coords`.")
    if area is not None:
        return _on_graph(data, graph, area)
    if coords is not None:
        columns = [coords] if isinstance(coords, str) else coords
        return _nearest(np.column_stack([numeric_column(data, name) for name in columns]))
    for field in latent.fields:
        if isinstance(field, MeshField):
            return _nearest(field.sites)
    for term in latent.recipe.terms:
        if isinstance(term, Areal):
            return _on_graph(data, term.graph, term.area)
        if isinstance(term, Covariogram) and term.network is not None:
            return _on_graph(data, term.network.graph, term.site)
        if isinstance(term, Covariogram):
            return _nearest(row_places(data, term.coords, term.crs).xy)
        if isinstance(term, RoadMatern):
            road = label_column(data, term.road).factorize()[0] if term.road else 0
            along = numeric_column(data, term.position)
            return _nearest((along + 10 * np.ptp(along) * road)[:, None])
        if isinstance(term, Series):
            return _nearest(time_scale(data, term.time).read(data)[:, None])
    return None


def _on_graph(data: pd.DataFrame, graph: Any, area: str) -> Layout:
    graph = graph_of_areas(graph, area)
    return graph, graph.locate(data, area)


def _nearest(points: np.ndarray) -> Layout | None:
    """Each place neighbours the two nearest on a line, or the four nearest in a plane."""
    places, place = np.unique(points, axis=0, return_inverse=True)
    size, count = len(places), 2 * places.shape[1]
    if size <= count + 1:
        return None
    near = KDTree(places).query(places, count + 1)[1][:, 1:].ravel()
    links = sparse.csr_array(
        (np.ones(near.size), (np.arange(size).repeat(count), near)), (size,) * 2
    )
    return Graph(links.maximum(links.T), np.arange(size)), place


def residual_moran(latent: LatentModel, pit: np.ndarray, layout: Layout) -> dict[str, Moran]:
    """By response: Moran's I of the PIT's normal scores, pooled over the rows of each site."""
    (graph, site), seen, found = layout, latent.observations, {}
    scores = pd.Series(normal_scores(pit))
    sites = site[seen.cells // latent.y.shape[1]]
    for k, name in enumerate(latent.design.responses):
        groups = scores[seen.response == k].groupby(sites[seen.response == k])
        pooled = groups.sum() / np.sqrt(groups.size())
        try:
            found[name] = moran(pooled.set_axis(graph.labels[pooled.index]), graph, permutations=0)
        except InputError:  # too few sites, or all are neighbours
            continue
    return found


def correlation_cautions(latent: LatentModel, pit: np.ndarray, layout: Layout) -> Cautions:
    """Empty if no test can be made."""
    if not (tests := residual_moran(latent, pit, layout)):
        return {}
    messages = [
        f"Neighbours' residuals of {name!r} are alike (Moran's I = {test.statistic:.2f}, p = "
        f"{test.p_randomisation:.1g}), so the intervals are likely too narrow. Add a covariate or "
        "a spatial field, or let the field have a shorter range."
        for name, test in tests.items()
        if test.p_randomisation < FALSE_ALARM / len(tests)
    ]
    return {"residual_correlation": messages}
