"""Where a table's rows lie along roads, and the slips that such a table may hold."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialzoo.columns import label_column, numeric_column, refuse_rows
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.outliers import warn_of_strays
from spatialzoo.priors.terms.groups import level_numbers

if TYPE_CHECKING:
    from spatialzoo.priors.terms.road import RoadMatern

STRAY_SHARE = 0.1  # of the rows of a usual survey; a label with fewer is a slip, not a survey


def refuse_stray_years(
    term: "RoadMatern", table: pd.DataFrame, fitted: pd.Index | None = None
) -> None:
    """Surveys may have names, but a little text among years would pass for one more survey."""
    if term.year is None:
        return
    labels = label_column(table, term.year).astype(str)
    is_text, rows = np.isnan(as_numbers(labels)), labels.map(labels.value_counts()).to_numpy(float)
    if is_text.mean() < 0.5 and (usual := np.median(rows[~is_text])) > 1:
        stray = is_text & (rows <= max(1, STRAY_SHARE * usual))
        if fitted is not None:
            stray &= level_numbers(fitted, table, term.year) < 0
        remedy = f"It has {listing(labels[stray].unique(), 3)} among numbers. Give the year alone."
        refuse_rows(table, stray, f"Column {term.year!r} is not a year", remedy)


def covariate_names(nonstationary: Any) -> tuple[str, ...]:
    """The columns that a `nonstationary` argument names."""
    names = [nonstationary] if isinstance(nonstationary, str) else nonstationary
    if names is None:
        return ()
    if not isinstance(names, list | tuple) or len(set(map(str, names))) < len(names):
        raise InputError(
            f"nonstationary={nonstationary!r} must be the name of a column, such as 'aadt', or a "
            "list of different names."
        )
    return tuple(names)


def road_numbers(term: "RoadMatern", table: pd.DataFrame, roads: pd.Index) -> np.ndarray:
    """The number of each row's road, or −1 for a new one."""
    if term.road is None:
        return np.zeros(len(table), int)
    return level_numbers(roads, table, term.road)


def located(term: "RoadMatern", table: pd.DataFrame, roads: pd.Index) -> pd.DataFrame:
    """Each row's covariates, indexed by the number of its road and by its position."""
    place = [road_numbers(term, table, roads), numeric_column(table, term.position)]
    covariates = {name: numeric_column(table, name) for name in covariate_names(term.nonstationary)}
    return pd.DataFrame(covariates, pd.MultiIndex.from_arrays(place), dtype=float)


def warn_of_slips(term: "RoadMatern", data: pd.DataFrame, rows: pd.DataFrame) -> None:
    line, along = (rows.index.get_level_values(k).to_numpy() for k in (0, 1))
    for road in np.split(np.argsort(line, kind="stable"), np.bincount(line).cumsum()[:-1]):
        warn_of_strays(data.iloc[road, :0], along[road], f"Column {term.position!r} is")
    if term.year is not None and not term.lasting:
        years = as_numbers(label_column(data, term.year))
        if np.isfinite(years).all():
            warn_of_strays(data, years, f"Column {term.year!r} is", least_extent=1)


def as_numbers(labels: pd.Series | pd.Index) -> np.ndarray:
    """NaN for a label that is no number."""
    return np.asarray(pd.to_numeric(labels.astype(str), errors="coerce"), float)


def by_road(sites: pd.DataFrame) -> list[np.ndarray]:
    line, along = (sites.index.get_level_values(k).to_numpy() for k in (0, 1))
    return np.split(along, np.flatnonzero(np.diff(line)) + 1)


def survey_layout(term: "RoadMatern", data: pd.DataFrame, rows: pd.DataFrame) -> tuple[float, int]:
    """The usual spacing and the number of segments. Surveys need not line up with each other."""
    places = rows.index.to_frame(index=False, name=["line", "along"])
    places["survey"] = 0 if term.year is None else label_column(data, term.year).factorize()[0]
    for surveys in (places, places.assign(survey=0)):
        distinct = surveys.drop_duplicates().sort_values("along")
        steps = distinct.groupby(["line", "survey"])["along"].diff()
        steps = steps[steps > 1e-12 * places["along"].abs().max()]
        if len(steps):
            counts = distinct.groupby(["line", "survey"]).size()
            return float(steps.median()), int(counts.groupby("line").max().sum())
    raise InputError(f"Column {term.position!r} needs two different positions on some road.")


def check_covariates(rows: pd.DataFrame, sites: pd.DataFrame) -> None:
    for name in rows:
        rounding = 1e-12 * rows[name].abs().max()
        if np.ptp(sites[name]) <= rounding:
            raise InputError(
                f"Column {name!r} is the same all along the road, so range and sd cannot vary "
                "with it. Remove it from `nonstationary`."
            )
        change = (rows[name] - rows[name].groupby(level=[0, 1]).transform("mean")).abs().max()
        if change > rounding:
            warn(
                f"Column {name!r} differs between the rows of one position, by up to {change:.3g} "
                "from their mean. Range and sd follow that mean in every year. To choose for "
                "yourself, give `nonstationary` a column with one value for each position."
            )
    centred = sites - sites.mean()
    if sites.shape[1] > 1 and np.linalg.matrix_rank(centred / centred.std(), 1e-8) < sites.shape[1]:
        raise InputError(
            f"The columns {listing(sites.columns)} are collinear. Remove one from `nonstationary`."
        )
