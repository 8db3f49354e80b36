"""The warnings that a fit gives unasked."""

from itertools import chain

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from spatialzoo.errors import listing, warn
from spatialzoo.inference.results import scalar_draws
from spatialzoo.models.latent import LatentModel
from spatialzoo.priors.field import Cautions

LARGEST_R_HAT, SMALLEST_ESS = 1.01, 400


def convergence(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """Bulk and tail ESS and rank R-hat (Vehtari et al. 2021). NaN for a constant."""
    rows = {}
    for name, x in draws.items():
        rows[name] = [np.nan] * 3
        if np.ptp(x) > 0 and x.shape[1] >= 4:
            # A lone chain is compared with itself, half against half.
            chains = x if len(x) > 1 else x[0, : x.size // 2 * 2].reshape(2, -1)
            with np.errstate(all="ignore"):
                tail = array_stats.ess(x, method="tail", prob=(0.05, 0.95))
                rows[name] = [array_stats.ess(x), tail, array_stats.rhat(chains)]
    columns = ["ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).astype(float)


def has_converged(draws: dict[str, np.ndarray]) -> bool:
    table = convergence(draws)
    return not ((table["r_hat"] > LARGEST_R_HAT) | (table["ess_bulk"] < SMALLEST_ESS)).any()


def field_cautions(latent: LatentModel, posterior: xr.Dataset) -> Cautions:
    medians = {
        each.name: np.median(posterior[each.name].values, axis=(0, 1))
        for each in latent.parameters.free
    }
    values = latent.parameters.complete(medians)
    found: Cautions = {}
    for field in latent.fields:
        for name, messages in field.cautions(values).items():
            found.setdefault(name, []).extend(messages)
    return found


def sampler_cautions(idata: xr.DataTree) -> dict[str, str]:
    """By the name of the check: "r_hat", "ess" and "divergences"."""
    if idata.attrs.get("approximate"):
        return {}
    table, cautions = convergence(scalar_draws(idata["posterior"].to_dataset())), {}
    if len(apart := table.index[table["r_hat"] > LARGEST_R_HAT]):
        cautions["r_hat"] = (
            f"The chains disagree on {listing(apart)}: R-hat is up to {table['r_hat'].max():.3f}. "
            "Take more draws; if they still disagree, the posterior may have several modes."
        )
    count = idata["posterior"].sizes["chain"] * idata["posterior"].sizes["draw"]
    if len(few := table.index[(table["ess_bulk"] < SMALLEST_ESS) | (count < SMALLEST_ESS)]):
        least = np.fmin(table["ess_bulk"].min(), count)
        cautions["ess"] = (
            f"There are too few draws to trust the intervals of {listing(few)}: the effective "
            f"sample size is as low as {least:.0f}, and should be {SMALLEST_ESS}. Take more draws."
        )
    if "sample_stats" in idata and (lost := int(np.sum(idata["sample_stats"].get("diverging", 0)))):
        cautions["divergences"] = (
            f"{lost} of the {count} draws diverged, so the posterior may be biased. Raise "
            '`target_accept`, or use method="gibbs".'
        )
    return cautions


def warn_of_problems(latent: LatentModel, idata: xr.DataTree) -> None:
    for caution in [
        *sampler_cautions(idata).values(),
        *chain(*field_cautions(latent, idata["posterior"].to_dataset()).values()),
    ]:
        warn(caution)
