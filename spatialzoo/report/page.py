"""One HTML file that tells a fit to someone who did not make it."""

import os
from importlib.metadata import version
from numbers import Real
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.composition.description import terms_in_context
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.description import describe
from spatialzoo.diagnostics.checks.check import CHECKS, check
from spatialzoo.diagnostics.scores.compare import compare
from spatialzoo.diagnostics.summary import summary
from spatialzoo.errors import InputError
from spatialzoo.files import require_suffix, whole_file, writable
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import checked_fit
from spatialzoo.priors.terms.presentation import Picture, Ranking, values_picture
from spatialzoo.report.pictures import draw
from spatialzoo.report.rankings import rank

MOST_RANKS = 50
_PLACES = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 3, "geweke": 2, "pareto_k": 2}
_PLACES |= dict.fromkeys(["exceedance", "chance", "p_excess", "p_top"], 2)
_PLACES |= dict.fromkeys(["elpd_loo", "se", "elpd_diff", "dse", "waic", "dic", "log_cpo"], 1)
_ESTIMATES = "mean sd 2.5% 97.5% lower upper observed expected typical excess threshold"
_ESTIMATES += " p_loo p_waic p_dic"


class _Table(NamedTuple):
    names: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]


def write_report(
    model: pm.Model,
    idata: xr.DataTree,
    path: str | os.PathLike[str],
    *,
    threshold: float | None = None,
    shapes: pd.DataFrame | None = None,
    comparison: pd.DataFrame | None = None,
    overwrite: bool = False,
) -> None:
    """Write the model, its priors, checks, estimates, pictures, scores and any ranked list.

    The file needs no other, runs no script and fetches nothing.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    path : str or path
        The file, such as "report.html".
    threshold : float, optional
        The level that the report's list ranks by the probability of exceeding: in the units of the
        response for roads and tunnels, and a relative risk for areas. The default is stated.
    shapes : pandas.DataFrame, optional
        A GeoDataFrame of an areal model's outlines, for its map.
    comparison : pandas.DataFrame, optional
        A table from `sz.compare`, to show in place of this fit's scores alone.
    overwrite : bool, default False
        Whether to replace a file that exists.
    """
    composed, idata = composed_of(model), checked_fit(idata)
    sizes = checked_posterior(composed.structure, idata).sizes
    writable(path, overwrite)
    require_suffix(path, [".html", ".htm"])
    require_reportable(model, threshold, shapes)
    if comparison is not None and not isinstance(comparison, pd.DataFrame):
        raise InputError("`comparison` must be the table that sz.compare returns.")
    if comparison is None and "log_likelihood" in idata:
        comparison = compare({"this fit": idata}).drop(columns=["elpd_diff", "dse"])
    description, (pictures, ranking) = describe(model), _plan(composed, threshold, shapes)
    ranked = ranking and rank(model, idata, ranking)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spatialzoo.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = environment.get_template("page.html").render(
        recipe=composed.recipe,
        observations=len(composed.observations),
        blanks=int(np.isnan(composed.y).sum()),
        sizes=sizes,
        approximate=idata.attrs.get("approximate"),
        interrupted=idata.attrs.get("interrupted"),
        parts=description.parts,
        inference=description.inference,
        priors=_table(pd.Series(description.priors).rename_axis("parameter").to_frame("prior")),
        checks=check(model, idata),
        check_titles=CHECKS,
        estimates=_table(summary(idata).dropna(axis="columns", how="all").rename_axis("parameter")),
        pictures=draw(model, idata, pictures),
        scores=None if comparison is None else _table(comparison.rename_axis("fit")),
        ranked=ranked,
        ranks=None if not ranked or ranked.table is None else _table(ranked.table.head(MOST_RANKS)),
        version=version("spatialzoo"),
    )
    with whole_file(path, overwrite) as partial:
        partial.write_text(page, "utf-8")


def require_reportable(
    model: pm.Model, threshold: float | None = None, shapes: pd.DataFrame | None = None
) -> None:
    """Refuse what would spoil a report. This needs no draws, so it can come before a long fit."""
    composed = composed_of(model)
    if not (threshold is None or (isinstance(threshold, Real) and np.isfinite(float(threshold)))):
        raise InputError(f"threshold={threshold!r} must be a number.")
    _plan(composed, threshold, shapes)


def _plan(
    composed: ComposedModel, threshold: float | None, shapes: pd.DataFrame | None
) -> tuple[list[Picture], Ranking | None]:
    """The pictures that the terms ask for, and the best ranked list that they offer."""
    every, count = terms_in_context(composed, threshold, shapes), len(composed.recipe.terms)
    terms, others = every[:count], every[count:]
    pictures = [picture for term, context in terms for picture in term.pictures(context)]
    # A term's own pictures and list are of the mean, so one in another predictor shows its values.
    pictures += [values_picture(field) for _, context in others for field in context.fields]
    offered = [each for term, context in terms if (each := term.ranking(context))]
    ranking = max(offered, key=lambda each: each.priority, default=None)
    if ranking and ranking.problem:
        raise InputError(ranking.problem)
    return pictures, ranking


def _table(table: pd.DataFrame) -> _Table:
    table = table.reset_index(allow_duplicates=True)
    columns = [[_cell(value, name) for value in values] for name, values in table.items()]
    numeric = [kind.kind in "iuf" for kind in table.dtypes]
    return _Table([*map(str, table.columns)], numeric, list(zip(*columns, strict=True)))


def _cell(value: Any, column: Any) -> str:
    """Estimates are rounded. Positions and ids are not, so that a place can be found again."""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "–"
    if column in _PLACES:
        return f"{value:z.{_PLACES[column]}f}"
    if column not in _ESTIMATES.split():
        return f"{value:.12g}"
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:#.3g}".rstrip(".")
