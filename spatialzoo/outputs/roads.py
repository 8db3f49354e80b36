"""From a fit along roads to what an agency acts on: stress, forecasts and stretches to inspect."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.columns import column, label_column, numeric_column
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.road_mesh import in_steps
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.prediction import predict
from spatialzoo.outputs.row_order import distinct_rows
from spatialzoo.outputs.rows import fitted, thinned, thinned_posterior
from spatialzoo.priors.terms.road import RoadField, RoadMatern
from spatialzoo.values import uncoded


def road_fields(composed: ComposedModel) -> list[RoadField]:
    fields = [field for field in composed.fields if isinstance(field, RoadField)]
    if not fields or composed.parameters.response_axis:
        raise InputError(
            "This needs one response and a field along roads, as in rutting_i, rutting_ii and "
            "accidents."
        )
    return fields


def road_term(composed: ComposedModel) -> RoadMatern:
    """The term that names the columns: one that knows the year, if any does."""
    return max((field.term for field in road_fields(composed)), key=lambda t: t.year is not None)


def places(term: RoadMatern, table: pd.DataFrame, *, with_year: bool = True) -> pd.DataFrame:
    """The columns that locate each row, with the positions as numbers."""
    names = [term.road, term.position, term.year if with_year else None]
    located = table[[name for name in names if name is not None]]
    return located.assign(**{term.position: numeric_column(table, term.position)})


def segment_rows(
    composed: ComposedModel, year: Any = None, by: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The segments' rows, in order along the roads, for this year or else for the newest.

    They are each segment's latest rows up to that year, or failing that its earliest. A segment
    has several only if its covariates tell them apart, as for lanes; these are returned too. With
    `by`, each value of that column has segments of its own.
    """
    term, data = road_term(composed), composed.recipe.data.reset_index(drop=True)
    keys = [values for _, values in places(term, data, with_year=False).items()]
    segment = (
        data.groupby(keys if by is None else [label_column(data, by), *keys]).ngroup().to_numpy()
    )
    if term.year is not None:
        years = uncoded(data[term.year])
        year = years.max() if year is None else year
        if isinstance(year, Real) != pd.api.types.is_numeric_dtype(years):
            raise InputError(f"year={year!r} must be like those in the data: {years.max()}.")
        rank = years.rank(method="dense")
        preference = rank.where(years <= year, -rank)
        chosen = (preference == preference.groupby(segment).transform("max")).to_numpy()
        data, segment = data[chosen].assign(**{term.year: year}), segment[chosen]
    elif year is not None:
        raise InputError("This model has no years, so leave out `year`.")
    kept, differing = distinct_rows(composed, data, segment)
    return data.iloc[kept].reset_index(drop=True), differing


def _summary(draws: np.ndarray, probability: float, threshold: float) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(draws, interval_tails(probability), axis=0)
    moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
    return moments | {
        "lower": lower,
        "upper": upper,
        "exceedance": (draws > threshold).mean(axis=0),
    }


def pavement_stress(
    model: pm.Model, idata: xr.DataTree, *, threshold: float = 0.0, probability: float = 0.95
) -> pd.DataFrame:
    """The lasting part of rutting II at each segment, in the units of the response.

    The columns are the road and position, `mean`, `sd`, `lower`, `upper`, and `exceedance`: the
    chance that the segment lastingly wears faster than its fixed effects say, by over `threshold`.
    """
    composed = composed_of(model)
    field = next((field for field in road_fields(composed) if field.term.lasting), None)
    if field is None:
        raise InputError("This model has no pavement stress. Fit rutting_ii.")
    table = segment_rows(composed)[0]
    table = table[~places(field.term, table, with_year=False).duplicated()].reset_index(drop=True)
    nodes = thinned_posterior(composed, idata, len(table))[field.name].values
    draws = nodes.reshape(-1, field.size) @ field.projector(table).T
    where = places(field.term, table, with_year=False)
    return where.assign(**_summary(draws, probability, threshold))


def road_forecast(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    year: Any = None,
    threshold: float | None = None,
    probability: float = 0.95,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Each segment's rutting in `year`, by default the one after the newest.

    The columns are the road, position and year, and those of `fitted`. Covariates keep their
    latest values; for other ones, give `fitted` a table of your own. Only model II carries a
    pattern along the road into a new year. If a segment has rows with different covariates in one
    year, such as lanes, each has a forecast, and those covariates are columns too.
    """
    composed = composed_of(model)
    term = road_term(composed)
    if term.year is None:
        raise InputError("This model has no years to forecast. Use sz.outputs.fitted.")
    if year is None:
        years = uncoded(composed.recipe.data[term.year])
        if not pd.api.types.is_numeric_dtype(years):
            raise InputError(f"Column {term.year!r} is not numeric, so name the new `year`.")
        year = years.max() + 1
    table, differing = segment_rows(composed, year)
    rows = fitted(
        model, idata, table, probability=probability, threshold=threshold, random_seed=random_seed
    )
    where = places(term, table).assign(**{name: column(table, name) for name in differing})
    return where.assign(**{name: rows[name].to_numpy() for name in rows})


def rank_stretches(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    threshold: float,
    length: float | None = None,
    year: Any = None,
    by: str | None = None,
    probability: float = 0.95,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Stretches in order of the chance that they exceed a threshold: the list to inspect.

    A stretch's value is the plain mean of mu over its segments, taken in each draw: the yearly
    rutting, or a segment's chance of an accident. The index is the rank. The columns are the
    road, `start`, `end`, `segments`, `mean`, `sd`, `lower`, `upper` and `exceedance`.

    Parameters
    ----------
    threshold
        In the units of mu.
    length
        Roads are cut at multiples of this, and a segment goes by its position. By default each
        segment is a stretch, which starts and ends at that position.
    year
        By default the newest. A later one ranks the forecast.
    by
        A column, such as the lane, whose values are ranked apart. Without it, a segment's rows
        that have different covariates in one year are averaged, with a warning.
    """
    composed = composed_of(model)
    checked_posterior(composed.structure, idata)
    if not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
        raise InputError(f"threshold={threshold!r} must be a number.")
    if length is not None and not (isinstance(length, Real) and 0 < float(length) < np.inf):
        raise InputError(f"length={length!r} must be a positive distance along the road.")
    term, (table, differing) = road_term(composed), segment_rows(composed, year, by)
    if differing:
        warn(
            f"Segments have several rows that differ in {listing(differing)}, and were ranked by "
            "the mean of those rows. To rank them apart, name the column as by= in "
            "sz.outputs.rank_stretches."
        )
    along = numeric_column(table, term.position)
    start = along if length is None else length * np.floor(in_steps(along, length))
    keys = {name: column(table, name) for name in (term.road, by) if name is not None}
    stretches = pd.DataFrame(keys | {"start": start, "end": start + (length or 0)})
    firsts = np.flatnonzero(~stretches.duplicated())
    segments = np.flatnonzero(~pd.DataFrame(keys | {None: along}).duplicated())
    rows = np.diff(segments, append=len(table))
    counts = np.diff(np.searchsorted(segments, firsts), append=len(segments))

    few = thinned(idata, len(table))
    mu = predict(model, few, table, random_seed=random_seed)["predictions"]["mu"].values
    shares = mu.reshape(-1, len(table)) / rows.repeat(rows)
    draws = np.add.reduceat(shares, firsts, axis=1) / counts
    ranked = (
        stretches.iloc[firsts]
        .assign(segments=counts, **_summary(draws, probability, float(threshold)))
        .sort_values(["exceedance", "mean"], ascending=False)
    )
    return ranked.set_axis(pd.RangeIndex(1, len(ranked) + 1, name="rank"))
