"""What a crash model says of each site, and of correlation over distance."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from spatialzoo.columns import label_column
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, require_count
from spatialzoo.geometry.labels import distinct_labels, find
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.prediction import each_draw, each_prediction
from spatialzoo.outputs.rows import terms_of, thinned_posterior
from spatialzoo.priors.terms.covariogram import Covariogram
from spatialzoo.priors.terms.iid import IID


def excess_crashes(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    top: int = 10,
    probability: float = 0.95,
    field: str = "site_effect",
) -> pd.DataFrame:
    """The sites, from the most excess crashes to the fewest. Counts are per row, such as a year.

    ======================  ===========================================================
    rank                    by `excess`, from 1
    observed                the mean of the site's counts
    expected                the posterior mean of its crashes
    typical                 the same for an average site with its covariates and exposure
    excess, lower, upper    expected less typical, with its interval
    p_excess                the probability that the excess is positive
    p_top                   the probability that the site is among the `top` with most excess
    rank_lower, rank_upper  the interval of its rank
    ======================  ===========================================================

    An average site has the mean of exp(u + v) over all the sites, in each draw. Beyond 20 million
    values the draws are thinned, to no fewer than 400.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    top : int, default 10
        How many sites count as the worst, for `p_top`.
    probability : float, default 0.95
        The probability of each credible interval.
    field : str, default "site_effect"
        The name of the sites' independent effects in the posterior.

    Returns
    -------
    pandas.DataFrame
        One row for each site, in order of rank.
    """
    composed, tails = composed_of(model), interval_tails(probability)
    require_count(1, top=top)
    site = next((x.group for x in terms_of(composed, IID) if f"{x.stem}_effect" == field), None)
    if site is None or composed.family.exposure != "rate" or composed.y.shape[1] > 1:
        raise InputError(
            "excess_crashes needs one count and site effects, as in crash_frequency. If those are "
            f"not called {field!r}, name them as `field`."
        )
    ids = label_column(composed.recipe.data, site)
    sites = distinct_labels(ids)
    codes = find(sites, ids)
    expected, typical = site_means(composed, thinned_posterior(composed, idata, len(sites)), codes)

    excess = expected - typical
    ranks = 1 + (-excess).argsort(axis=1).argsort(axis=1)
    columns = {
        "observed": pd.Series(composed.y[:, 0]).groupby(codes).mean().to_numpy(),
        "expected": expected.mean(axis=0),
        "typical": typical.mean(axis=0),
        "excess": excess.mean(axis=0),
    }
    columns["lower"], columns["upper"] = np.quantile(excess, tails, axis=0)
    columns |= {"p_excess": (excess > 0).mean(axis=0), "p_top": (ranks <= top).mean(axis=0)}
    columns["rank_lower"], columns["rank_upper"] = np.quantile(
        ranks, tails, axis=0, method="inverted_cdf"
    )
    table = pd.DataFrame(columns, pd.Index(sites, name=site))
    table = table.sort_values("excess", ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table


def site_means(composed: ComposedModel, posterior: xr.Dataset, codes: np.ndarray) -> np.ndarray:
    """The expected and the typical crashes in a row, each as draws × sites."""
    average = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
    draws = []
    rng = np.random.default_rng(0)  # never drawn from, since no site is new
    data = composed.recipe.data
    matrix, offset = composed.design.matrix(data), composed.exposure.offset
    for each in each_prediction(composed, posterior, data, rng):
        base = offset + matrix @ np.ravel(each.values.get("beta", []))
        typical = each.eta.copy()
        typical[0, :, 0] = base + np.log((average @ np.exp(each.eta[0, :, 0] - base)).mean())
        draws.append([average @ x.mean()[:, 0] for x in (each, each._replace(eta=typical))])
    return np.array(draws).swapaxes(0, 1)


def fitted_covariogram(
    model: pm.Model,
    idata: xr.DataTree,
    distances: ArrayLike | None = None,
    *,
    probability: float = 0.95,
) -> pd.DataFrame:
    """The field's `covariance` and `correlation` by distance: `mean`, `lower` and `upper`.

    The distances run by default from zero to the upper end of the effective range's interval, or
    to 1.5 times its median if that is further.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    distances : array_like, optional
        In the units of the coordinates or of the network.
    probability : float, default 0.95
        The probability of each credible interval.

    Returns
    -------
    pandas.DataFrame
        One row for each distance.
    """
    composed, tails = composed_of(model), interval_tails(probability)
    term = covariogram_term(composed)
    range_, sd = range_and_sd(composed, idata, term)
    if distances is None:
        distances = np.linspace(0, max(np.quantile(range_, tails[1]), 1.5 * np.median(range_)), 201)
    distances = np.asarray(pd.to_numeric(np.ravel(distances), errors="coerce"), float)
    if not (np.isfinite(distances) & (distances >= 0)).all():
        raise InputError("The distances must be finite numbers of zero or more.")
    correlation, columns = term.correlation(distances, range_[:, None]), {}
    for name, x in {
        "covariance": sd[:, None] ** 2 * correlation,
        "correlation": correlation,
    }.items():
        columns[name, "mean"] = x.mean(axis=0)
        columns[name, "lower"], columns[name, "upper"] = np.quantile(x, tails, axis=0)
    return pd.DataFrame(columns, pd.Index(distances, name="distance"))


def covariogram_term(composed: ComposedModel) -> Covariogram:
    terms = terms_of(composed, Covariogram)
    if len(terms) != 1:
        raise InputError(
            'This needs a model with one covariogram, as from field="exponential" in '
            f"crash_frequency, but it has {len(terms)}."
        )
    return terms[0]


def range_and_sd(composed: ComposedModel, idata: xr.DataTree, term: Covariogram) -> np.ndarray:
    """The draws of each, whether it is free or fixed."""
    draws = each_draw(composed, checked_posterior(composed.structure, idata))
    return np.array([[x[f"{term.name}_range"], x[f"{term.name}_sd"]] for x in draws]).T
