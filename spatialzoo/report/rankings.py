"""The ranked lists that a model's terms offer, for the report and for `rank`."""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo import outputs
from spatialzoo.composition.description import terms_in_context
from spatialzoo.composition.model import ComposedModel
from spatialzoo.errors import InputError
from spatialzoo.priors.terms.presentation import Layout, Ranking, joined
from spatialzoo.report.formatting import exact, series_of
from spatialzoo.report.quantities import Threshold, quantities_of


class Ranked(NamedTuple):
    title: str
    words: str
    table: pd.DataFrame | None  # None if it cannot be made, when the words say why


def best_ranking(composed: ComposedModel, threshold: float | None = None) -> Ranking | None:
    """Of those that the terms of the mean offer. A threshold that does not suit it is refused."""
    terms = terms_in_context(composed, threshold)[: len(composed.recipe.terms)]
    offered = [each for term, context in terms if (each := term.ranking(context))]
    ranking = max(offered, key=lambda each: each.priority, default=None)
    if ranking and ranking.problem:
        raise InputError(ranking.problem)
    return ranking


def is_combined(composed: ComposedModel, layout: Layout) -> bool:
    """Whether the places have one list for several responses, beside that of each."""
    return layout.forecast and not layout.excess and composed.y.shape[1] > 1


def fuller_ranking(
    composed: ComposedModel, layouts: list[Layout], threshold: Threshold
) -> Ranking | None:
    """A term's list, if it says more than the one under the map. It has the map's thresholds."""
    layout = joined(layouts)
    quantities = quantities_of(composed, layout, threshold)
    is_road = layout.position is not None and layout.surface is None and len(quantities) == 1
    if not (layout.excess or is_road or is_combined(composed, layout)):
        given = None if isinstance(threshold, Mapping) else threshold
        offered = unplaced_rankings(composed, layouts, given)
        return max(offered, key=lambda each: each.priority, default=None)
    ranking = best_ranking(composed, quantities[0].threshold)
    if ranking is None or layout.excess:
        return ranking
    if is_road:
        basis = quantities[0].basis
        return ranking._replace(words=ranking.words + f" The threshold is {basis}." * bool(basis))
    levels = [
        f"{exact(x.threshold)} for “{x.response}”" + f" ({x.basis})" * bool(x.basis)
        for x in quantities
    ]
    return ranking._replace(
        words=f"{ranking.words} That is the “chance”. The thresholds are {series_of(levels)}. The "
        "“response” is the likeliest to be above its own, and “mean” and “sd” are its forecast.",
        options={**ranking.options, "threshold": {x.response: x.threshold for x in quantities}},
    )


def unplaced_rankings(
    composed: ComposedModel, layouts: list[Layout], threshold: float | None
) -> list[Ranking]:
    """The lists of those terms of the mean whose places the map cannot rank."""
    terms = terms_in_context(composed, threshold)[: len(composed.recipe.terms)]
    unplaced = (pair for pair, own in zip(terms, layouts, strict=False) if own == Layout())
    return [each for term, context in unplaced if (each := term.ranking(context))]


def options_of(ranking: Ranking) -> list[str]:
    return list(inspect.signature(_output(ranking)).parameters)


def table_of_ranking(
    model: pm.Model,
    idata: xr.DataTree,
    ranking: Ranking,
    chosen: Mapping[str, object] | None = None,
    as_it_comes: bool = False,
) -> tuple[pd.DataFrame, str, str]:
    """With its title and its words."""
    table = _output(ranking)(model, idata, **{**ranking.options, **(chosen or {})})
    words = f"{ranking.words} {table.attrs.get('note', '')}".strip()
    if ranking.arrange and not as_it_comes:
        table = ranking.arrange(table)
    return table, ranking.title, words


def rank(model: pm.Model, idata: xr.DataTree, ranking: Ranking) -> Ranked:
    try:
        table, title, words = table_of_ranking(model, idata, ranking)
    except InputError as error:  # as for a forecast with a fixed effect for each year
        return Ranked(
            ranking.title, f"There is no list, because it cannot be computed. {error}", None
        )
    return Ranked(title, words, table)


def _output(ranking: Ranking) -> Callable[..., pd.DataFrame]:
    return getattr(outputs, ranking.output) if isinstance(ranking.output, str) else ranking.output
