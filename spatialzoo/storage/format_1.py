"""Migrations for fits of format 1 whose tables would be read otherwise today."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from spatialzoo.columns import column
from spatialzoo.composition.model import ComposedModel, Recipe
from spatialzoo.errors import warn
from spatialzoo.geometry.coordinates import crs_of_columns
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.labelling import plain_labels
from spatialzoo.priors.terms.barrier import Barrier
from spatialzoo.priors.terms.matern import Matern
from spatialzoo.priors.terms.random_walk import SAME_TIME, RandomWalk
from spatialzoo.priors.terms.term import Term


def migrated(recipe: Recipe) -> Recipe:
    """The recipe from which today's rules build the model that was fitted."""
    data = recipe.data.copy(deep=False)
    times = (getattr(term, "time", None) for term in recipe.terms)
    for name in filter(None, times):
        if isinstance((periods := column(data, name)).dtype, pd.PeriodDtype):
            data[name] = periods.astype("int64")
            warn(
                f"This fit was saved by an earlier release, which counted the periods in {name!r} "
                f'from 1970. Give new rows the same numbers, by table["{name}"].astype("int64").'
            )
    for term in recipe.terms:
        if isinstance(term, RandomWalk) and (own := column(data, term.time)).dtype == float:
            data[own.name] = _runs_merged(own.to_numpy(), term.period)
    return replace(recipe, data=data, terms=tuple(_in_mesh_crs(x, data) for x in recipe.terms))


def _runs_merged(times: np.ndarray, period: float | None) -> np.ndarray:
    """A run of times, each within rounding of the last, shared one node however long it was."""
    distinct, tolerance = np.unique(times), SAME_TIME * (period or np.ptp(times))
    nodes = distinct[np.diff(distinct, prepend=-np.inf) > tolerance]
    first = nodes[np.searchsorted(nodes, times, side="right") - 1]
    return np.where(times - first > tolerance, first, times)


def _in_mesh_crs(term: Term, data: pd.DataFrame) -> Term:
    """Named coordinates were taken to be in the mesh's CRS, whatever the map's was."""
    if not isinstance(term, Matern | Barrier) or term.crs is not None or term.mesh.crs == PLANAR:
        return term
    agrees = crs_of_columns(data, term.coords, None) in (None, term.mesh.crs)
    return term if agrees else replace(term, crs=term.mesh.crs)


def relabel(composed: ComposedModel, idata: xr.DataTree) -> None:
    """Give groups, sites and roads today's spelling and order, as in 2 for Decimal("2.0")."""
    axes = {dim: labels for own in composed.reported.values() for dim, labels in own.items()}
    for node in idata.children.values():
        group = node.to_dataset()
        for dim in axes.keys() & group.indexes.keys():
            old, new = plain_labels(group[dim].values), plain_labels(axes[dim])
            if not np.array_equal(old, new) and (order := _matches(old, new)) is not None:
                group = group.isel({dim: order}).assign_coords({dim: new})
                node.dataset = group


def _matches(old: np.ndarray, new: np.ndarray) -> np.ndarray | None:
    """Where each new label stands among the old, if they pair off by their text or their value."""
    for key in (str, _value):
        theirs, ours = (pd.Index([key(x) for x in labels.tolist()]) for labels in (old, new))
        if theirs.is_unique and sorted(order := theirs.get_indexer(ours)) == [*range(len(old))]:
            return order
    return None


def _value(label: object) -> float | str:
    text = {"True": "1", "False": "0"}.get(str(label), str(label))
    with suppress(ValueError):
        return float(text)
    return text
