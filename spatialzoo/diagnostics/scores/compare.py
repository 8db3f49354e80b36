"""Scores of predictive accuracy, and the table that compares fits by them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialzoo.blocks import value_blocks
from spatialzoo.errors import InputError, listing, require_choice, warn
from spatialzoo.inference.results.log_likelihood import is_integrated, tie_breakers
from spatialzoo.labelling import checked_fit, end_to_end, observation_labels

LARGEST_K = 0.7
EVEN_WEIGHTS = 3.0  # the largest importance weight over the mean


def compare(
    fits: Mapping[str, xr.DataTree], *, loo: Mapping[str, pd.DataFrame] | None = None
) -> pd.DataFrame:
    """Fits of the same observations, best first by leave-one-out cross-validation.

    Parameters
    ----------
    fits : dict of str to xarray.DataTree
        The fits, by the names to show.
    loo : dict of str to pandas.DataFrame, optional
        For any of the fits, its table from `diagnostics.leave_one_out`. The refitted scores are
        then used, and those observations do not count towards `pareto_k`.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with the columns below.

    Notes
    -----
    =================  ================================================================
    elpd_loo, se       the summed log predictive density by PSIS-LOO; higher is better
    elpd_diff, dse     the difference from the best fit, with its standard error
    p_loo              the effective number of parameters, by LOO
    pareto_k           the largest k; over 0.7, LOO is unreliable for that observation;
                       blank if all the weights are so even that none was estimated
    waic, p_waic       WAIC from the likelihood given the field; lower is better
    dic, p_dic         DIC from the likelihood given the field; lower is better
    log_cpo            the summed log conditional predictive ordinates; higher is better
    =================  ================================================================

    References
    ----------
    .. [1] Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation using
       leave-one-out cross-validation and WAIC. Statistics and Computing 27, 1413-1432.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('Give the fits by name, as in sz.compare({"car": one, "sar": other}).')
    points = aligned_scores(fits)
    _warn_of_approximations(fits)
    for name, table in (loo or {}).items():
        require_choice("loo", name, points)
        points[name] = _with_refits(name, points[name], table)
    totals = {name: scores["elpd_loo"].sum() for name, scores in points.items()}
    best, rows = points[max(totals, key=lambda name: totals[name])], {}
    for name, scores in points.items():
        own, sums = scores["elpd_loo"].to_numpy(), scores.sum(skipna=False)
        gap = own - best["elpd_loo"].to_numpy()
        rows[name] = {
            "elpd_loo": sums["elpd_loo"],
            "se": np.sqrt(len(own) * own.var()),
            "elpd_diff": gap.sum(),
            "dse": np.sqrt(len(gap) * gap.var()),
            "p_loo": sums["lppd"] - sums["elpd_loo"],
            "pareto_k": scores["pareto_k"].max(),
            "waic": -2 * (sums["lppd"] - sums["p_waic"]),
            "p_waic": sums["p_waic"],
            **_dic(fits[name]),
            "log_cpo": sums["log_cpo"],
        }
        if len(unsure := scores.index[scores["pareto_k"] > LARGEST_K]):
            warn(
                f"LOO for {name!r} is unreliable at rows {listing(unsure)}, where Pareto k > 0.7. "
                "sz.diagnostics.leave_one_out refits them."
            )
    return pd.DataFrame.from_dict(rows, "index").sort_values("elpd_loo", ascending=False)


def _warn_of_approximations(fits: Mapping[str, xr.DataTree]) -> None:
    approximate = [name for name, fit in fits.items() if fit.attrs.get("approximate")]
    if 0 < len(approximate) < len(fits):
        warn(
            f"The scores of {listing(approximate)} are from the Laplace approximation, and the "
            "others are exact, so a difference may be the approximation's. Fit all in the same way."
        )
    if held := [name for name, fit in fits.items() if fit.attrs.get("held_at_mode")]:
        warn(
            f"The scores of {listing(held)} are too good: the hyperparameters are held at a mode "
            "that was found from every observation. Fit without `hold_at_mode` to compare models."
        )


def _with_refits(name: str, scores: pd.DataFrame, table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame) and "refitted" in table and len(table) == len(scores):
        if not table.index.equals(scores.index) and table.index.is_unique:
            table = table.reindex(scores.index)
        exact = table["refitted"].eq(True).to_numpy()
        if np.allclose(table["elpd_loo"][~exact], scores["elpd_loo"][~exact]):
            unsure = scores["pareto_k"].mask(exact & table.get("reliable", True))
            return scores.assign(elpd_loo=table["elpd_loo"].to_numpy(), pareto_k=unsure)
    raise InputError(f"loo[{name!r}] must be the table that leave_one_out gave for that fit.")


def pointwise_scores(idata: xr.DataTree) -> pd.DataFrame:
    """The scores of each observation, which `sz.compare` sums.

    Parameters
    ----------
    idata : xarray.DataTree
        A fit that has the group log_likelihood.

    Returns
    -------
    pandas.DataFrame
        A row for each observation, with `elpd_loo`, `pareto_k`, `lppd`, `p_waic` and `log_cpo`.
        `lppd` and `p_waic`, the parts of WAIC, are from the likelihood given the field. Pareto k is
        NaN where no importance weight exceeds three times the mean, so none is smoothed.
    """
    group = checked_fit(idata, "log_likelihood")["log_likelihood"].to_dataset()
    parts = [_scores(block) for terms in group.values() for block in value_blocks(terms)]
    table = pd.concat(parts).set_axis(observation_labels(group.isel(chain=0, draw=0)).rename("obs"))
    if not is_integrated(idata):
        return table
    if "waic" in idata:
        return table.assign(**{name: idata["waic"][name].values for name in ("lppd", "p_waic")})
    warn("WAIC and p_loo need the fit's group 'waic', and are left blank. Open it with sz.load.")
    return table.assign(lppd=np.nan, p_waic=np.nan)


def smoothed_weights(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log weights and Pareto k, from a row of log-likelihood terms for each observation."""
    from arviz_stats.base import array_stats

    # A chain that stood still in the tail leaves ties there, which ArviZ refuses.
    with warnings.catch_warnings(action="ignore"):
        return array_stats.psislw(terms + tie_breakers(terms.T).T)


def _scores(terms: np.ndarray) -> pd.DataFrame:
    flat = np.ascontiguousarray(terms.reshape(-1, terms.shape[-1]).T)
    log_cpo, pareto_k = -log_mean_exp(-flat), np.full(len(flat), np.nan)
    # Smoothing is slow, and has nothing to mend where no draw has much more than its share.
    uneven, loo = log_cpo - flat.min(axis=1) > np.log(EVEN_WEIGHTS), log_cpo.copy()
    if uneven.any() and flat.shape[1] >= 25:
        log_weights, pareto_k[uneven] = smoothed_weights(flat[uneven])
        loo[uneven] = log_mean_exp(log_weights + flat[uneven]) - log_mean_exp(log_weights)
    scores = {"elpd_loo": loo, "pareto_k": pareto_k, "lppd": log_mean_exp(flat)}
    return pd.DataFrame(scores | {"p_waic": flat.var(axis=1, ddof=1), "log_cpo": log_cpo})


def log_mean_exp(rows: np.ndarray) -> np.ndarray:
    top = rows.max(axis=1)
    return top + np.log(np.exp(rows - top[:, None]).mean(axis=1))


def _dic(idata: xr.DataTree) -> dict[str, float]:
    """Spiegelhalter et al. (2002). A fit by another sampler lacks the deviance, and gets NaN."""
    statistics: Any = idata.get("sample_stats")
    if statistics is None or "deviance" not in statistics:
        return {"dic": np.nan, "p_dic": np.nan}
    mean = float(statistics["deviance"].mean())
    effective = mean - statistics.attrs["deviance_at_mean"]
    return {"dic": mean + effective, "p_dic": effective}


def _observed(idata: xr.DataTree) -> pd.Series:
    if "observed_data" not in (idata := checked_fit(idata, "log_likelihood")):
        raise InputError("The fit has no group observed_data. Pass it as sz.sample returned it.")
    data = idata["observed_data"].to_dataset()
    labels = observation_labels(data)
    terms = idata["log_likelihood"].data_vars.values()
    if len(labels) != sum(x.isel(chain=0, draw=0).size for x in terms):
        raise InputError(
            "The fit lacks a log-likelihood term for each observed value. Use az.compare."
        )
    return pd.Series(end_to_end(data), labels)


def aligned_scores(fits: Mapping[str, xr.DataTree]) -> dict[str, pd.DataFrame]:
    """Each fit's pointwise scores in the first one's order, if all have the same observations."""
    observed = {name: _observed(fit) for name, fit in fits.items()}
    (first, wanted), orders = next(iter(observed.items())), {}
    for name, own in observed.items():
        order = np.arange(len(own))
        if not own.index.equals(wanted.index):
            odd = wanted.index.symmetric_difference(own.index, sort=False)
            if len(odd) or not (own.index.is_unique and wanted.index.is_unique):
                where = f": only one has {listing(odd)}" if len(odd) else ""
                raise InputError(
                    f"The fits {first!r} and {name!r} are of different rows{where}. Scores compare "
                    "only on the same observations, so fit both to one table."
                )
            order = own.index.get_indexer(wanted.index)
        differs = ~np.isclose(own.to_numpy()[order], wanted.to_numpy(), rtol=1e-12, atol=0)
        if differs.any():
            raise InputError(
                f"The fits {first!r} and {name!r} have different responses in rows "
                f"{listing(wanted.index[differs])}. Fit both to the same response."
            )
        orders[name] = order
    return {name: pointwise_scores(fits[name]).iloc[order] for name, order in orders.items()}
