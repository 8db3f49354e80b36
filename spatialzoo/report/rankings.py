"""Makes the ranked list that a model's terms offer."""

from typing import NamedTuple

import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo import outputs
from spatialzoo.errors import InputError
from spatialzoo.priors.terms.presentation import Ranking


class Ranked(NamedTuple):
    title: str
    words: str
    table: pd.DataFrame | None  # None if it cannot be made, when the words say why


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
