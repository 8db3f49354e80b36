"""The table of estimates, with the checks on the chains beside them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

from spatialzoo.blocks import value_blocks
from spatialzoo.errors import InputError, listing
from spatialzoo.inference.results.convergence import STATISTICS, diagnosed
from spatialzoo.labelling import DRAW, checked_fit, element_labels, interval_tails, is_field


def summary(
    idata: xr.DataTree, *, var_names: str | Sequence[str] | None = None, probability: float = 0.95
) -> pd.DataFrame:
    """Mean, sd, median and central credible interval, with ESS, R-hat and Geweke's z.

    Parameters
    ----------
    idata : xarray.DataTree
        A fit.
    var_names : str or sequence of str, optional
        The variables to show. By default, all but the fields.
    probability : float, default 0.95
        The probability of the credible intervals.

    Returns
    -------
    pandas.DataFrame
        A row for each scalar. `geweke` pools the chains, and is standard normal if they have
        converged. A Laplace fit has no chains to check, so its diagnostics are NaN.
    """
    posterior = checked_fit(idata)["posterior"].to_dataset()
    names = [var_names] if isinstance(var_names, str) else var_names
    if unknown := [name for name in names or [] if name not in posterior]:
        raise InputError(
            f"The posterior has no {listing(unknown)}. It has {listing(list(posterior), 20)}."
        )
    tails, has_chains = interval_tails(probability), not idata.attrs.get("approximate")
    if names is None:
        names = [str(name) for name, variable in posterior.items() if not is_field(variable)]
    estimates = ["mean", "sd", "median", *(f"{100 * tail:.4g}%" for tail in tails)]
    labels, rows = list[str](), list[list[float]]()
    for name in dict.fromkeys(names):
        variable = posterior[name].transpose(*DRAW, ...)
        labels += element_labels(name, [variable[dim].values for dim in variable.dims[2:]]).values()
        for block in value_blocks(variable):  # a field may be on disk
            rows += _rows(np.moveaxis(block, 2, 0), tails, has_chains)
    return pd.DataFrame(rows, labels, [*estimates, *STATISTICS, "geweke"], dtype=float)


def _rows(draws: np.ndarray, tails: np.ndarray, has_chains: bool) -> list[list[float]]:
    checks = np.full((len(draws), len(STATISTICS) + 1), np.nan)
    if has_chains:
        checks = np.column_stack([diagnosed(draws), [geweke(x) for x in draws]])
    return [
        [*_moments(x), *np.quantile(x, [0.5, *tails]), *own]
        for x, own in zip(draws, checks, strict=True)
    ]


def _moments(x: np.ndarray) -> tuple[float, float]:
    """Rounding in the sum would give a constant, such as a held hyperparameter, a tiny sd."""
    return (x.flat[0], 0.0) if (x == x.flat[0]).all() else (x.mean(), x.std(ddof=1))


def geweke(chains: np.ndarray, first: float = 0.1, last: float = 0.5) -> float:
    """The z-score for a difference between the starts and the ends of chains (Geweke 1992).

    The windows, and the variances from the spectrum at zero, are those of R's coda.
    """
    chains = np.atleast_2d(chains)
    steps = chains.shape[1] - 1
    early = chains[:, : int(np.ceil(1 + first * steps))]
    late = chains[:, int(np.floor(steps + 1 - last * steps)) - 1 :]
    if early.shape[1] < 4 or np.ptp(chains) == 0:
        return np.nan
    variance = sum(_spectrum_at_zero(window) / len(window) for window in (*early, *late))
    with np.errstate(divide="ignore"):
        return float(len(chains) * (early.mean() - late.mean()) / np.sqrt(variance))


def _spectrum_at_zero(x: np.ndarray) -> float:
    """From the Yule–Walker autoregression whose order minimises AIC."""
    if np.ptp(x) == 0:
        return 0.0
    size, centred = len(x), x - x.mean()
    longest = min(size - 2, int(10 * np.log10(size)))
    covariances = (
        np.array([centred[: size - lag] @ centred[lag:] for lag in range(longest + 1)]) / size
    )
    fits = [(covariances[0], 0.0)]
    for order in range(1, longest + 1):
        weights = scipy.linalg.solve_toeplitz(covariances[:order], covariances[1 : order + 1])
        fits.append((covariances[0] - weights @ covariances[1 : order + 1], weights.sum()))
    order = int(np.argmin([size * np.log(noise) + 2 * k for k, (noise, _) in enumerate(fits)]))
    noise, persistence = fits[order]
    return noise * size / (size - order - 1) / (1 - persistence) ** 2
