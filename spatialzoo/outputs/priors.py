"""What a model believes before it has seen the response."""

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.composition.description import priors_in_words
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.labelling import interval_tails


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
    priors = composed.structure.marginal_priors()
    numbers = {label: prior.quantile(levels) for label, prior in priors.items() if prior.is_proper}
    numbers |= {name: [x] * 3 for name, x in composed.parameters.fixed.items() if np.ndim(x) == 0}
    rows = {
        label: [words, *numbers.get(label, np.nan * levels)]
        for label, words in priors_in_words(composed).items()
    }
    columns = ["prior", "median", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")
