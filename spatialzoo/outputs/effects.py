"""How the linear predictor changes with one covariate."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.columns import column, name_key
from spatialzoo.composition.predictor import Predictor
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.excursions import band_of
from spatialzoo.outputs.prediction import each_draw
from spatialzoo.outputs.row_order import row_order
from spatialzoo.priors.terms.term import Field
from spatialzoo.values import uncoded

MOST_VALUES = 200  # of a covariate, at which its effect is given


def covariate_effect(
    model: pm.Model,
    idata: xr.DataTree,
    covariate: str,
    *,
    at: Mapping[str, Hashable] | None = None,
    of: str = "mu",
    probability: float = 0.95,
    joint: bool = False,
) -> pd.DataFrame:
    """A covariate's effect on the linear predictor, relative to its average over the fitted rows.

    It is the sum of the formula's terms in the covariate, and of any latent term that depends on
    it alone, such as a smooth or a random walk. An offset is no part of it.

    Parameters
    ----------
    model : pymc.Model
        From a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    covariate : str
        The column, which may hold numbers, dates or categories.
    at : dict, optional
        Values of other columns, for interactions. By default a covariate is at its median, or its
        commonest category. Naming a group or a place here adds its own slope or smooth.
    of : str
        The predictor: "mu", or another that has a formula of its own, such as "zero" or "sigma".
    probability : float
        That of the credible band.
    joint : bool
        Whether the band holds the whole curve with that probability, and not each value alone.

    Returns
    -------
    pandas.DataFrame
        `mean`, `sd`, `median`, `lower` and `upper`, for each response at up to 200 of the observed
        values.
    """
    composed, tails = composed_of(model), interval_tails(probability)
    posterior, data = checked_posterior(composed.structure, idata), composed.recipe.data
    predictors = {each.name: each for each in composed.predictors}
    require_choice("of", of, predictors)
    predictor, covariate = predictors[of], _spelled(data, covariate)
    at = {_spelled(data, name): value for name, value in (at or {}).items()}
    if covariate in at:
        raise InputError(f"`at` holds the other columns fixed. Leave {covariate!r} out of it.")
    data = data.iloc[row_order(data)].assign(**at)
    if unfitted := [field.name for field in predictor.fields if field.extended(data) is not None]:
        raise InputError(
            f"at={at} was not fitted in {listing(unfitted)}. Give a value of the data."
        )
    everywhere = _typical_rows(predictor, data, covariate)
    fields = [field for field in predictor.fields if _is_same(field, data, everywhere)]
    shown, shares = _shown_rows(uncoded(data[covariate]))
    table, responses = everywhere.iloc[shown], composed.y.shape[1]

    matrices = {predictor.beta: composed.design_by_cell(predictor.design.matrix(table))}
    matrices |= {field.name: composed.projector_by_cell(field, table) for field in fields}
    matrices = {k: x for k, x in matrices.items() if (x[responses:] != x[:-responses]).nnz}
    if not matrices:
        raise InputError(
            f"No term of {of!r} changes with {covariate!r} alone. Choose a covariate of the "
            f"formula ({listing(predictor.design.covariates) or 'it has none'}) or of a smooth, or "
            "give the other columns of its term in `at`."
        )
    draws = np.array(
        [
            sum(matrix @ values[name].ravel() for name, matrix in matrices.items())
            for values in each_draw(composed, posterior)
        ]
    ).reshape(-1, len(table), responses)
    draws = (draws - (shares @ draws)[:, None]).reshape(len(draws), -1)
    if joint:
        _, lower, upper = band_of(draws, len(draws), draws.shape[1], probability)
    else:
        lower, upper = np.quantile(draws, tails, axis=0)
    index = pd.Index(uncoded(table[covariate]), name=covariate)
    if composed.parameters.response_axis:
        index = pd.MultiIndex.from_product(
            [index, pd.Index(composed.design.responses, name="response")]
        )
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
    columns |= {"median": np.median(draws, axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


def is_continuous(values: pd.Series | pd.Index) -> bool:
    return values.dtype.kind in "iufM"


def _spelled(data: pd.DataFrame, name: str) -> str:
    """A column's name as the table has it."""
    column(data, name)
    return name if name in data else next(x for x in data if name_key(x) == name_key(name))


def _typical_rows(predictor: Predictor, data: pd.DataFrame, covariate: str) -> pd.DataFrame:
    """Copies of one row, with typical values in the formula, which differ only in the covariate."""
    rows = data.iloc[np.zeros(len(data), int)].copy()
    for name in (_spelled(data, name) for name in predictor.design.covariates):
        values = uncoded(data[name]).reset_index(drop=True)
        if is_continuous(values):  # an observed value, in case the formula makes it a category
            typical = values.sort_values().index[(len(values) - 1) // 2]
        else:
            typical = (values == values.mode()[0]).idxmax()
        rows[name] = data[name].iloc[np.full(len(data), typical)].array
    rows[covariate] = data[covariate].array
    return rows


def _is_same(field: Field, data: pd.DataFrame, typical: pd.DataFrame) -> bool:
    """Whether the field is unmoved when the other columns are made typical."""
    try:
        if field.extended(typical) is not None:
            return False
        return not (field.projector(data) != field.projector(typical)).nnz
    except InputError:  # the rows' other columns no longer agree, as a site and its place must
        return False


def _shown_rows(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A row for each value shown, in order, and the share of all rows that are nearest to it."""
    codes, distinct = pd.factorize(values, sort=True)
    first = np.unique(codes, return_index=True)[1]
    if len(distinct) <= MOST_VALUES or not is_continuous(values):
        return first, np.bincount(codes) / len(codes)
    x = pd.to_numeric(distinct).to_numpy(float)
    kept = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], MOST_VALUES)))
    nearest = np.searchsorted((x[kept][1:] + x[kept][:-1]) / 2, x[codes])
    return first[kept], np.bincount(nearest) / len(codes)
