"""One HTML file that tells a fit to someone who did not make it."""

import os
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.composition.description import terms_in_context
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.description import describe
from spatialzoo.diagnostics.checks.check import CHECKS, check_with_pit
from spatialzoo.diagnostics.scores.compare import compare
from spatialzoo.diagnostics.summary import summary
from spatialzoo.errors import InputError
from spatialzoo.files import require_suffix, whole_file, writable
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import checked_fit
from spatialzoo.priors.terms.presentation import Picture, joined, values_picture
from spatialzoo.report.document import render
from spatialzoo.report.effects import effects_of
from spatialzoo.report.explorer import MOST_RANKS, Explorer, Plan
from spatialzoo.report.findings import first_for_any, trust_in, what_matters, where_to_act
from spatialzoo.report.pictures import draw, parameter_pictures, pictures_of_fit
from spatialzoo.report.quantities import Threshold
from spatialzoo.report.rankings import Ranked, fuller_ranking, is_combined, rank, unplaced_rankings
from spatialzoo.report.tables import effect_tables, table_of


def write_report(
    model: pm.Model,
    idata: xr.DataTree,
    path: str | os.PathLike[str],
    *,
    threshold: float | Mapping[str, float] | None = None,
    shapes: pd.DataFrame | None = None,
    names: str | None = None,
    basemap: str | None = None,
    comparison: pd.DataFrame | None = None,
    overwrite: bool = False,
) -> None:
    """Write what a fit says in plain sentences, its map and ranked list, and then its checks.

    The file needs no other, and fetches nothing unless its reader turns on a base map. It can be
    read without scripts, and printed.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    path : str or path
        The file, such as "report.html".
    threshold : float or dict, optional
        The level whose probability of being exceeded is mapped and listed. For roads, tunnels and
        other forecasts it is in the response's units, and for crash sites it is a number of excess
        crashes. Otherwise it is a level of the mean divided by any exposure, which for expected
        counts is a relative risk. The report states its default.
    shapes : pandas.DataFrame, optional
        A GeoDataFrame of the areas or sites, if the model does not keep their shapes already.
    names : str, optional
        The column, of the data or of the map, that holds each place's name.
    basemap : str, optional
        The address of map tiles, with {z}, {x} and {y}. The map gets a box that turns them on.
    comparison : pandas.DataFrame, optional
        A table from `sz.compare`, to show in place of this fit's scores alone.
    overwrite : bool, default False
        Whether to replace a file that exists.
    """
    composed, idata = composed_of(model), checked_fit(idata)
    posterior = checked_posterior(composed.structure, idata)
    writable(path, overwrite)
    require_suffix(path, [".html", ".htm"])
    plan = Plan.of(model, threshold, shapes, names, basemap)
    if comparison is not None and not isinstance(comparison, pd.DataFrame):
        raise InputError("`comparison` must be the table that sz.compare returns.")
    if comparison is None and "log_likelihood" in idata:
        comparison = compare({"this fit": idata}).drop(columns=["elpd_diff", "dse"])

    checks, pit = check_with_pit(model, idata)
    explorer, effects = Explorer(plan, idata, pit), effects_of(composed, posterior, plan.layouts)
    approximate, description = bool(idata.attrs.get("approximate")), describe(model)
    parameters, undrawn = parameter_pictures(composed, posterior, traces=not approximate)
    responses = [each.quantity.response for each in explorer.told]
    combined = _combined_list(model, idata, plan)
    offered = unplaced_rankings(composed, plan.layouts, _one_level(plan))
    lists = [*filter(None, [combined]), *(rank(model, idata, each) for each in offered)]
    where = [where_to_act(plan.places, each) for each in explorer.told]
    page = render(
        "page.html",
        explorer,
        title=composed.recipe.title,
        formula=composed.recipe.formula,
        observations=len(composed.observations),
        blanks=int(np.isnan(composed.y).sum()),
        sizes=posterior.sizes,
        approximate=approximate,
        trust=trust_in(composed, idata, posterior, checks),
        matters=what_matters(effects),
        where=first_for_any(plan.places, combined) + where,
        effects=effect_tables(effects),
        lists=[(x, None if x.table is None else table_of(x.table.head(MOST_RANKS))) for x in lists],
        checks=checks,
        check_titles=CHECKS,
        estimates=table_of(
            summary(idata).dropna(axis="columns", how="all").rename_axis("parameter")
        ),
        parameters=parameters,
        undrawn=undrawn,
        fit_pictures=draw(model, idata, pictures_of_fit(responses, pit)),
        term_pictures=draw(model, idata, _term_pictures(plan, shapes)),
        parts=description.parts,
        inference=description.inference,
        priors=table_of(pd.Series(description.priors).rename_axis("parameter").to_frame("prior")),
        scores=None if comparison is None else table_of(comparison.rename_axis("fit")),
    )
    with whole_file(path, overwrite) as partial:
        partial.write_text(page, "utf-8")


def require_reportable(
    model: pm.Model,
    threshold: Threshold = None,
    shapes: pd.DataFrame | None = None,
    names: str | None = None,
    basemap: str | None = None,
) -> None:
    """Refuse what would spoil a report. This needs no draws, so it can come before a long fit."""
    Plan.of(model, threshold, shapes, names, basemap)


def _term_pictures(plan: Plan, shapes: pd.DataFrame | None) -> list[Picture]:
    every = terms_in_context(plan.composed, _one_level(plan), shapes)
    count = len(plan.composed.recipe.terms)
    pictures = [picture for term, context in every[:count] for picture in term.pictures(context)]
    # A term's own pictures are of the mean, so one in another predictor shows its values.
    return pictures + [values_picture(x) for _, context in every[count:] for x in context.fields]


def _one_level(plan: Plan) -> float | None:
    return None if isinstance(plan.threshold, Mapping) else plan.threshold


def _combined_list(model: pm.Model, idata: xr.DataTree, plan: Plan) -> Ranked | None:
    """The one list for all the responses, which `spatialzoo rank` gives too."""
    places = plan.places
    if not is_combined(plan.composed, joined(plan.layouts)):
        return None
    if (ranking := fuller_ranking(plan.composed, plan.layouts, plan.threshold)) is None:
        return None
    ranked = rank(model, idata, ranking)
    if ranked.table is not None and places.names is not None and places.heading in ranked.table:
        names = np.array(places.names)[places.find(ranked.table[places.heading])]
        ranked.table.insert(0, "Name", names, allow_duplicates=True)
    return ranked
