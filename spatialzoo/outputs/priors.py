"""What a model believes before it has seen the response."""

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.labelling import interval_tails
from spatialzoo.priors.hyperpriors.covariance import LKJ, InverseWishart


def prior_summary(model: pm.Model, *, probability: float = 0.95) -> pd.DataFrame:
    """Every prior as it is used, the defaults too, with its `median`, `lower` and `upper`.

    A coefficient's row is its marginal prior. The numbers are NaN for a flat prior, and for a
    covariance matrix, whose parts have rows of their own.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    probability : float, default 0.95
        The prior probability between `lower` and `upper`.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter.
    """
    composed, levels = composed_of(model), np.r_[0.5, interval_tails(probability)]
    rows = {
        label: [str(prior), *(prior.quantile(levels) if prior.is_proper else np.nan * levels)]
        for label, prior in composed.structure.marginal_priors().items()
    }
    for name, given in composed.recipe.priors.items():
        if isinstance(given, LKJ | InverseWishart):
            rows[name] = [repr(given), *np.nan * levels]
    for name, value in composed.parameters.fixed.items():
        shown = ", ".join(f"{number:.4g}" for number in np.ravel(value))
        rows[name] = [f"Fixed at {shown}", *[value if np.ndim(value) == 0 else np.nan] * 3]
    columns = ["prior", "median", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")
