"""Simulation-based calibration (Talts et al. 2018; Modrák et al. 2023)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.simulation import draw_parameters, require_proper_priors, simulate
from spatialzoo.diagnostics.studies.coverage import by_label, effective_size
from spatialzoo.diagnostics.studies.refits import Fitter, Refits, refittable
from spatialzoo.errors import require_count, require_probability
from spatialzoo.labelling import scalar_draws

MOMENTS = np.arange(1, 4)  # a bias, a wrong width and a wrong skew


def calibration_study(
    model: pm.Model, *, replicates: int = 200, level: float = 0.05, **options: Any
) -> pd.DataFrame:
    """Draw everything from the prior, refit, and test that the true values' ranks are uniform.

    This is simulation-based calibration. If any fit fails, nothing passes, since the rest are a
    biased sample.

    Parameters
    ----------
    model : pymc.Model
        Its rows, blanks and priors are kept. The priors must be proper, and should be tight
        enough to give data like the real ones.
    replicates : int, default 200
        The number of data sets. The test is asymptotic, so use at least 50.
    level : float, default 0.05
        The probability that an exact sampler fails in any row.
    **options
        The settings of the refits, as in `coverage_study`.

    Returns
    -------
    pandas.DataFrame
        A row for each hyperparameter and coefficient, one value of each field, and the
        log-likelihood. It has `mean_rank` (½ if all is well), `p_value`, Holm's `p_adjusted`,
        `passed`, the median `ess`, `divergences`, `replicates` and `failed`. `attrs` has the
        `ranks` and the `failures`.

    References
    ----------
    .. [1] Talts, S., Betancourt, M., Simpson, D., Vehtari, A. and Gelman, A. (2018). Validating
       Bayesian inference algorithms with simulation-based calibration. arXiv:1804.06788.
    """
    require_count(1, replicates=replicates)
    require_probability(level=level)
    composed = refittable(model)
    require_proper_priors(composed)
    refits = Refits(options, composed.structure)
    task = partial(_replicate, composed, refits.fitter)
    fits, failures = refits.run(task, replicates, study="calibration")
    groups = fits.groupby("parameter", sort=False)
    table = groups["rank"].agg(mean_rank="mean", p_value=uniformity)
    table["p_adjusted"] = holm(table["p_value"].to_numpy())
    table["passed"] = (table["p_adjusted"] > level) & (not failures)
    table = table.assign(ess=groups["ess"].median(), divergences=groups["divergences"].sum())
    table = table.assign(replicates=replicates, failed=len(failures)).reset_index()
    ranks = {name: part.tolist() for name, part in groups["rank"]}
    table.attrs = {"ranks": ranks, "failures": failures}
    return table


def uniformity(values: Any) -> float:
    """The p-value of Neyman's smooth test, on the first three Legendre polynomials."""
    means = special.eval_legendre(MOMENTS[:, None], 2 * np.asarray(values) - 1).mean(axis=1)
    return float(stats.chi2.sf(len(values) * (2 * MOMENTS + 1) @ means**2, len(MOMENTS)))


def holm(p_values: np.ndarray) -> np.ndarray:
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _replicate(composed: ComposedModel, fitter: Fitter, index: int) -> pd.DataFrame:
    rng = fitter.stream(index)
    values, y = simulate(composed, draw_parameters(composed, rng), rng)
    composed = replace(composed, y=y)
    idata = fitter(composed.structure, rng)
    posterior, statistics = idata["posterior"].to_dataset(), idata["sample_stats"]
    true, draws = by_label(composed, values), scalar_draws(posterior)
    for field, projector in zip(composed.fields, composed.projectors[1:], strict=True):
        node = int(np.argmax(abs(projector).sum(axis=0)))  # the one that the data read most
        label, x = f"{field.name}[{node}]", posterior[field.name].values
        true[label] = values[field.name].flat[node]
        draws[label] = x.reshape(*x.shape[:2], -1)[..., node]
    true["log_likelihood"] = (
        composed.likelihood(values).log_density(composed.linear_predictor(values)).sum()
    )
    draws["log_likelihood"] = -statistics["deviance"].values / 2

    rows = []
    for name, value in true.items():
        ess = effective_size(draws[name])
        kept = draws[name].ravel()[:: int(np.ceil(draws[name].size / ess))]
        # Spread over its own bin, a rank is uniform on (0, 1) however many draws are kept.
        rank = (kept < value).sum() + rng.random() * (1 + (kept == value).sum())
        rows.append((name, rank / (len(kept) + 1), ess))
    table = pd.DataFrame(rows, columns=["parameter", "rank", "ess"])
    return table.assign(divergences=int(np.sum(statistics.get("diverging", 0))))
