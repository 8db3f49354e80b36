"""From a fit along roads to what an agency acts on: stress, forecasts and stretches to inspect."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.aliases import also_spelled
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
from spatialzoo.priors.terms.road import RoadMatern
from spatialzoo.priors.terms.road_field import RoadField
from spatialzoo.randomness import Seed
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
            raise InputError(f"The year {year!r} must be like those in the data: {years.max()}.")
        rank = years.rank(method="dense")
        preference = rank.where(years <= year, -rank)
        chosen = (preference == preference.groupby(segment).transform("max")).to_numpy()
        data, segment = data[chosen].assign(**{term.year: year}), segment[chosen]
    elif year is not None:
        raise InputError("This model has no years, so leave out `time`.")
    kept, differing = distinct_rows(composed, data, segment)
    return data.iloc[kept].reset_index(drop=True), differing


def _summary(draws: np.ndarray, probability: float, threshold: float) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(draws, interval_tails(probability), axis=0)
    moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
    return moments | {
        "median": np.median(draws, axis=0),
        "lower": lower,
        "upper": upper,
        "exceedance": (draws > threshold).mean(axis=0),
    }


def pavement_stress(
    model: pm.Model, idata: xr.DataTree, *, threshold: float = 0.0, probability: float = 0.95
) -> pd.DataFrame:
    """The lasting part of rutting II at each segment, in the units of the response.

    The columns are the road and position, `mean`, `sd`, `lower`, `upper`, and `exceedance`: the
    probability that the segment's lasting wear is more than `threshold` above its fixed effects.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    threshold : float, default 0.0
        The stress for `exceedance`, in the units of the response.
    probability : float, default 0.95
        The probability of each credible interval.

    Returns
    -------
    pandas.DataFrame
        One row for each segment.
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


@also_spelled(year="time")
def road_forecast(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    time: Hashable = None,
    threshold: float | None = None,
    probability: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Each segment's rutting in the year `time`, by default the one after the newest.

    The columns are the road, position and year, and those of `fitted`. Covariates keep their
    latest values; for other ones, give `fitted` a table of your own. Only model II carries a
    pattern along the road into a new year. If a segment has rows with different covariates in one
    year, such as lanes, each has a forecast, and those covariates are columns too.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    time : label, optional
        The year to forecast. `year` is another spelling.
    threshold : float, optional
        Adds `exceedance`, the probability that the mean is above this value.
    probability : float, default 0.95
        The probability of each credible interval.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each segment.
    """
    composed = composed_of(model)
    term = road_term(composed)
    if term.year is None:
        raise InputError("This model has no years to forecast. Use sz.outputs.fitted.")
    if time is None:
        years = uncoded(composed.recipe.data[term.year])
        if not pd.api.types.is_numeric_dtype(years):
            raise InputError(f"Column {term.year!r} is not numeric, so name the new `time`.")
        time = years.max() + 1
    table, differing = segment_rows(composed, time)
    rows = fitted(
        model, idata, table, probability=probability, threshold=threshold, random_seed=random_seed
    )
    where = places(term, table).assign(**{name: column(table, name) for name in differing})
    return where.assign(**{name: rows[name].to_numpy() for name in rows})


@also_spelled(year="time")
def rank_stretches(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    threshold: float,
    length: float | None = None,
    time: Hashable = None,
    by: str | None = None,
    probability: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Stretches in order of the probability that they exceed a threshold: the list to inspect.

    A stretch's value is the plain mean of mu over its segments, taken in each draw: the yearly
    rutting, or a segment's probability of an accident. The index is the rank. The columns are the
    road, `start`, `end`, `segments`, `mean`, `sd`, `lower`, `upper` and `exceedance`.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    threshold : float
        In the units of mu.
    length : float, optional
        Roads are cut at multiples of this, and a segment goes by its position. By default each
        segment is a stretch, which starts and ends at that position.
    time : label, optional
        The year, by default the newest. A later one ranks the forecast. `year` is another spelling.
    by : str, optional
        A column, such as the lane, whose values are ranked apart. Without it, a segment's rows that
        have different covariates in one year are averaged, with a warning.
    probability : float, default 0.95
        The probability of each credible interval.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each stretch, in order of rank.
    """
    composed = composed_of(model)
    checked_posterior(composed.structure, idata)
    if not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
        raise InputError(f"threshold={threshold!r} must be a number.")
    if length is not None and not (isinstance(length, Real) and 0 < float(length) < np.inf):
        raise InputError(f"length={length!r} must be a positive distance along the road.")
    term, (table, differing) = road_term(composed), segment_rows(composed, time, by)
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
    if differing:
        ranked.attrs["note"] = (
            f"A segment's rows that differ in {', '.join(differing)} are averaged."
        )
    return ranked.set_axis(pd.RangeIndex(1, len(ranked) + 1, name="rank"))
