"""What a fit says of each row of a table. These work for every model."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import require_probability
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import DRAW, interval_tails
from spatialzoo.outputs.prediction import linear_parts, predict, rows_to_predict
from spatialzoo.outputs.row_order import row_numbers
from spatialzoo.priors.terms.options import TermWithOptions
from spatialzoo.randomness import Seed, generator

MOST_VALUES = 20_000_000  # draws × predictions held at once
FEWEST_DRAWS = 400


def terms_of[T: TermWithOptions](composed: ComposedModel, kind: type[T]) -> list[T]:
    """For an output that is about one kind of term, such as a covariogram: the model's own.

    Those with options such as `by` are left out, since their values mean something else.
    """
    return [term for term in composed.recipe.terms if isinstance(term, kind) and term.is_plain]


def thinned(idata: xr.DataTree, predictions: int) -> xr.DataTree:
    """Every k-th draw, with k as small as lets a summary of so many predictions fit in memory."""
    sizes = idata["posterior"].sizes
    count = sizes.get("chain", 1) * sizes.get("draw", 1)
    step = count // max(MOST_VALUES // predictions, FEWEST_DRAWS)
    return idata.isel(draw=slice(None, None, step)) if step > 1 else idata


def thinned_posterior(composed: ComposedModel, idata: xr.DataTree, predictions: int) -> xr.Dataset:
    """The posterior of this model's fit, thinned likewise."""
    posterior = xr.DataTree.from_dict({"posterior": checked_posterior(composed.structure, idata)})
    return thinned(posterior, predictions)["posterior"].to_dataset()


def fitted(
    model: pm.Model,
    idata: xr.DataTree,
    table: pd.DataFrame | None = None,
    *,
    probability: float = 0.95,
    threshold: float | None = None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """For each row, by default each fitted one, a summary of `sz.predict`.

    `mean`, `sd`, `median`, `lower` and `upper` are of the response's mean, mu. `y_lower` and
    `y_upper` bound a new observation, and include the uncertainty in mu. With a threshold,
    `exceedance` is the probability that mu is above it. Beyond 20 million values the draws are
    thinned, to 400 or more.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The rows to predict. By default, the fitted ones.
    probability : float, default 0.95
        The probability of each credible interval.
    threshold : float, optional
        Adds `exceedance`, the probability that the mean is above this value.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each row of the table and each response.
    """
    require_probability(probability=probability)
    composed = composed_of(model)
    table, _ = rows_to_predict(composed, table), checked_posterior(composed.structure, idata)
    few = thinned(idata, len(table) * composed.y.shape[1])
    _, order, back = np.unique(row_numbers(table), return_index=True, return_inverse=True)
    predictions = predict(model, few, table.iloc[order], random_seed=random_seed)["predictions"]
    mu, y = predictions["mu"], predictions[composed.response_name].values
    tails = interval_tails(probability)
    median, lower, upper = np.quantile(mu.values, [0.5, *tails], axis=(0, 1))
    y_lower, y_upper = np.quantile(y, tails, axis=(0, 1), method="inverted_cdf")
    columns = {"sd": mu.std(DRAW).values, "median": median, "lower": lower, "upper": upper}
    columns |= {"y_lower": y_lower, "y_upper": y_upper}
    if threshold is not None:
        columns["exceedance"] = (mu > threshold).mean(DRAW).values
    means = composed.by_row(table, mu.mean(DRAW).values[back].reshape(len(table), -1)).to_dataframe(
        "mean"
    )
    return means.assign(**{name: values[back].ravel() for name, values in columns.items()})


def components(
    model: pm.Model, idata: xr.DataTree, table: pd.DataFrame | None = None, *, random_seed: Seed = 0
) -> pd.DataFrame:
    """The fixed effects and each field, apart and together, on the scale of the linear predictor.

    The columns are "beta", each field's name and "total", each with a `mean` and an `sd`. Any
    exposure is left out, and so are the predictors of other parameters, such as "zero". The total
    can be far better known than its parts.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The rows to predict. By default, the fitted ones.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each row of the table and each response.
    """
    composed, rng = composed_of(model), generator(random_seed)
    table, posterior = (
        rows_to_predict(composed, table),
        checked_posterior(composed.structure, idata),
    )
    mean, squares, count = 0.0, 0.0, 0
    for count, (_, parts) in enumerate(linear_parts(composed, posterior, table, rng), 1):
        values = np.array([*parts.values(), sum(parts.values())])
        gap = values - mean  # Welford's running variance
        mean = mean + gap / count
        squares = squares + gap * (values - mean)
    moments = {"mean": np.asarray(mean), "sd": np.sqrt(squares / max(count - 1, 1))}
    columns = {
        (name, kind): composed.by_row(table, moment[k]).to_series()
        for k, name in enumerate([*parts, "total"])
        for kind, moment in moments.items()
    }
    return pd.DataFrame(columns)


def rmse(model: pm.Model, idata: xr.DataTree, table: pd.DataFrame | None = None) -> float:
    """The root mean square error of the posterior mean, over the rows that have a response.

    For a held-out score, blank some responses, fit, and pass those rows with their true values.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The rows to score. By default, the fitted ones.

    Returns
    -------
    float
        The error, in the units of the response.
    """
    composed = composed_of(model)
    table = rows_to_predict(composed, table)
    y = composed.responses_in(table)
    errors = y.ravel() - fitted(model, idata, table)["mean"].to_numpy()
    return float(np.sqrt(np.nanmean(errors**2)))
