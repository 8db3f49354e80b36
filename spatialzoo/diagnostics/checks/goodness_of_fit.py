"""Whether the observations look like draws from their leave-one-out predictive distributions.

Each test must pass two bars to raise a flag: it is significant, and the fault is large enough to
matter. The tests treat the observations as independent, and fitting the model to them makes the
tests conservative.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, special, stats

from spatialzoo.diagnostics.checks.residuals import FALSE_ALARM, normal_scores
from spatialzoo.diagnostics.scores.loo import loo_probability
from spatialzoo.errors import listing
from spatialzoo.likelihood import Distribution, Likelihood
from spatialzoo.structure import Cautions, Structure

FEWEST_OBSERVATIONS = 20  # below which the test of kurtosis is not accurate
LEGENDRE_TERMS = 4  # in Neyman's smooth test: location, spread, skewness and tails
LEAST_DISTANCE = 0.03  # between the PIT's CDF and the uniform one
LEAST_VARIANCE_RATIO = 1.2  # which makes an interval a tenth too narrow or too wide
LEAST_KURTOSIS = 0.5  # in excess of the normal's; Student's t has this much at 16 degrees
LEAST_EXCESS_ZEROS = 0.01  # as a share of the observations
DRAWS_FOR_ZEROS = 150  # which give the expected number of zeros to a tenth of its sd


def applicable_tests(likelihood: Likelihood) -> list[str]:
    """A 0/1 response has no spread, tails or zeros apart from its mean."""
    distribution = likelihood.distribution
    if not distribution.counts:
        return ["calibration", "dispersion", "heavy_tails"]
    eta = np.zeros(len(likelihood) * distribution.predictors)
    if likelihood.y.max() <= 1 and np.allclose(
        likelihood.cdf(1 + 0 * likelihood.y, eta), 1, 0, 1e-12
    ):
        return ["calibration"]
    return ["calibration", "dispersion", "excess_zeros", "heavy_tails"]


def fit_cautions(
    structure: Structure,
    likelihood: Likelihood,
    posterior: xr.Dataset,
    pit: np.ndarray,
    rng: np.random.Generator,
) -> Cautions:
    """Each response is tested by itself. The result is empty if all have too few observations."""
    seen, found = structure.observations, dict[str, list[str]]()
    tested = np.flatnonzero(np.bincount(seen.response) >= FEWEST_OBSERVATIONS)
    table, has_zeros = (
        pd.DataFrame({"pit": pit, "zero": likelihood.y == 0, "p_zero": 0.0}, seen.labels),
        False,
    )
    for k in tested.tolist():
        rows = np.flatnonzero(seen.response == k)
        own = likelihood.part(rows)
        for test in applicable_tests(own):
            if test == "excess_zeros" and table["zero"].any() and not has_zeros:
                step = max(posterior.sizes["chain"] * posterior.sizes["draw"] // DRAWS_FOR_ZEROS, 1)
                thinned, has_zeros = posterior.isel(draw=slice(None, None, step)), True
                table["p_zero"] = loo_probability(structure, thinned, rng, at=0)
            message = _TESTS[test](
                table.iloc[rows],
                repr(seen.responses[k]),
                own.distribution,
                FALSE_ALARM / len(tested),
            )
            found.setdefault(test, []).extend([message] if message else [])
    return found


def _calibration(
    table: pd.DataFrame, name: str, distribution: Distribution, level: float
) -> str | None:
    """Neyman's smooth test, which keeps its power when the mean and variance have been fitted."""
    pit = table["pit"].to_numpy()
    means = np.polynomial.legendre.legvander(2 * pit - 1, LEGENDRE_TERMS).mean(axis=0)
    statistic = len(pit) * ((2 * np.arange(len(means)) + 1) * means**2)[1:].sum()
    distance = stats.ks_1samp(pit, stats.uniform.cdf, method="asymp").statistic
    if stats.chi2.sf(statistic, LEGENDRE_TERMS) >= level or distance < LEAST_DISTANCE:
        return None
    low, middle, high = (pit < 0.05).mean(), (pit < 0.5).mean(), (pit > 0.95).mean()
    remedy = distribution.remedy("calibration") or (
        "Try another `family`, a transformed response, or a covariate that is missing."
    )
    return (
        f"The predictions of {name} are not calibrated: {low:.0%}, {middle:.0%} and {1 - high:.0%} "
        "of the observations lie below their leave-one-out quantiles for 5%, 50% and 95%. "
        f"{remedy} sz.plots.plot_pit shows the shape of the fault."
    )


def _dispersion(
    table: pd.DataFrame, name: str, distribution: Distribution, level: float
) -> str | None:
    count, ratio = len(table), normal_scores(table["pit"].to_numpy()).var(ddof=1)
    below = stats.chi2.cdf((count - 1) * ratio, count - 1)
    if 2 * min(below, 1 - below) >= level or max(ratio, 1 / ratio) < LEAST_VARIANCE_RATIO:
        return None
    kind, intervals = ("over", "narrow") if ratio > 1 else ("under", "wide")
    remedy = distribution.remedy(f"{kind}dispersion") or (
        "Let the dispersion be estimated under a wide prior, or try another `family`."
    )
    return (
        f"{name} is {kind}dispersed: its leave-one-out residuals have {ratio:.2g} times the "
        f"variance that the model expects, so the intervals are likely too {intervals}. {remedy}"
    )


def _excess_zeros(
    table: pd.DataFrame, name: str, distribution: Distribution, level: float
) -> str | None:
    zeros, expected = int(table["zero"].sum()), table["p_zero"].sum()
    if zeros - expected < LEAST_EXCESS_ZEROS * len(table):
        return None
    if poisson_binomial(table["p_zero"].to_numpy())[zeros:].sum() >= level:
        return None
    remedy = distribution.remedy("excess_zeros") or (
        "Add the covariate that tells where the count must be zero, or model presence and "
        "abundance apart."
    )
    return (
        f"{name} has {zeros:,} zeros, where the model expects {expected:,.0f}. Check that no zero "
        f"stands for a missing value. {remedy}"
    )


def _heavy_tails(
    table: pd.DataFrame, name: str, distribution: Distribution, level: float
) -> str | None:
    """The test of kurtosis by Anscombe and Glynn (1983)."""
    scores = normal_scores(table["pit"].to_numpy())
    if not np.ptp(scores) or (kurtosis := stats.kurtosis(scores)) < LEAST_KURTOSIS:
        return None
    if special.ndtr(-stats.kurtosistest(scores).statistic) >= level:
        return None
    rows = table.index[np.argsort(-np.abs(scores), kind="stable")[:3]]
    remedy = distribution.remedy("heavy_tails") or (
        "Transform the response, or use a `family` with heavier tails."
    )
    return (
        f"{name} has heavier tails than the model: its leave-one-out residuals have an excess "
        f"kurtosis of {kurtosis:.1f}, so extremes are more common than predicted. Check rows "
        f"{listing(rows)}, the most extreme, for errors. If they are right, the model is wrong. "
        f"{remedy}"
    )


def poisson_binomial(probabilities: np.ndarray) -> np.ndarray:
    """The distribution of a number of independent events. SciPy's takes quadratic time."""
    parts = np.column_stack([1 - probabilities, probabilities])
    while len(parts) > 1:
        parts = np.vstack([parts, np.eye(len(parts) % 2, parts.shape[1])])
        parts = signal.fftconvolve(parts[::2], parts[1::2], axes=1)
    return parts[0, : len(probabilities) + 1]


_TESTS: dict[str, Callable[[pd.DataFrame, str, Distribution, float], str | None]] = {
    "calibration": _calibration,
    "dispersion": _dispersion,
    "excess_zeros": _excess_zeros,
    "heavy_tails": _heavy_tails,
}
