"""Makes the ranked list that a model's terms offer."""

from typing import NamedTuple

import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo import outputs
from spatialzoo.composition.description import terms_in_context
from spatialzoo.composition.model import ComposedModel
from spatialzoo.errors import InputError
from spatialzoo.priors.terms.presentation import Ranking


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


def rank(model: pm.Model, idata: xr.DataTree, ranking: Ranking) -> Ranked:
    output = getattr(outputs, ranking.output) if isinstance(ranking.output, str) else ranking.output
    try:
        table = output(model, idata, **ranking.options)
    except InputError as error:  # as for a forecast with a fixed effect for each year
        return Ranked(
            ranking.title, f"There is no list, because it cannot be computed. {error}", None
        )
    words = f"{ranking.words} {table.attrs.get('note', '')}".strip()
    return Ranked(ranking.title, words, ranking.arrange(table) if ranking.arrange else table)
