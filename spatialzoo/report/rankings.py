"""The ranked list that suits a model's terms, if any does."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo import outputs, priors
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError
from spatialzoo.outputs.roads import segment_rows


class Ranking(NamedTuple):
    title: str
    words: str
    table: pd.DataFrame | None  # None if it cannot be made, when the words say why


def has_site_effects(composed: ComposedModel) -> bool:
    names = [x.name or x.group for x in composed.recipe.terms if isinstance(x, priors.IID)]
    return "site" in names and composed.family.exposure == "rate" and composed.y.shape[1] == 1


def ranks_by_risk(composed: ComposedModel) -> bool:
    """Whether the list is of relative risks, because no other suits the model."""
    terms = composed.recipe.terms
    areal = next((term for term in terms if isinstance(term, priors.Areal)), None)
    if areal is None or has_site_effects(composed) or _along_roads(composed):
        return False
    return composed.family.exposure == "rate" and not (
        areal.time and composed.parameters.response_axis
    )


def _along_roads(composed: ComposedModel) -> bool:
    on_roads = any(isinstance(term, priors.RoadMatern) for term in composed.recipe.terms)
    return on_roads and composed.y.shape[1] == 1


def road_threshold(composed: ComposedModel, given: float | None) -> float:
    """By default the data's upper quartile or, for counts and events, their mean."""
    if given is not None:
        return given
    level = np.nanmean(composed.y) if composed.family.counts else np.nanquantile(composed.y, 0.75)
    return float(f"{level:.3g}")


def ranking(model: pm.Model, idata: xr.DataTree, threshold: float | None) -> Ranking | None:
    composed = composed_of(model)
    terms = composed.recipe.terms
    areal = next((term for term in terms if isinstance(term, priors.Areal)), None)
    if has_site_effects(composed):
        words = (
            "Excess is a site's expected count less that of an average site with the same "
            "covariates and exposure. p_top is the chance that it is among the ten worst."
        )
        table = outputs.excess_crashes(model, idata).reset_index().set_index("rank")
        return Ranking("Sites by excess crashes", words, table)
    if _along_roads(composed):
        level = road_threshold(composed, threshold)
        default = "the mean" if composed.family.counts else "the upper quartile"
        source = f", {default} of the data" if threshold is None else ""
        words = f"Exceedance is the chance that a segment's mean is above {level:g}{source}."
        words += " It is for the newest year." * any(
            getattr(x, "year", None) is not None for x in terms
        )
        if differing := segment_rows(composed)[1]:
            words += f" A segment's rows that differ in {', '.join(differing)} are averaged."
        table = outputs.rank_stretches(model, idata, threshold=level)
        table = table.drop(columns=["end", "segments"]).rename(columns={"start": "position"})
        return Ranking("Segments to inspect", words, table)
    if areal and areal.time and composed.parameters.response_axis:
        words = "The chance that any response's mean will be above its threshold at the next step."
        words += " The thresholds are the data's 95th percentiles." * (threshold is None)
        try:
            table = outputs.inspection_list(model, idata, threshold=threshold)
        except InputError as error:  # as with a fixed effect for each year
            why = f"There is no list, because the next step cannot be forecast. {error}"
            return Ranking("Cells to inspect", why, None)
        return Ranking("Cells to inspect", words, table.reset_index().set_index("rank"))
    if ranks_by_risk(composed):
        level = 1.0 if threshold is None else threshold
        words = f"Risk is the mean over the exposure; exceedance, its chance to be above {level:g}."
        table = outputs.relative_risks(model, idata, threshold=level)
        table = table[["mean", "sd", "lower", "upper", "exceedance"]]
        table = table.sort_values(["exceedance", "mean"], ascending=False).reset_index()
        ranks = pd.RangeIndex(1, len(table) + 1, name="rank")
        return Ranking("Areas by relative risk", words, table.set_axis(ranks))
    return None
