"""Two fits' leave-one-out scores, compared along the road."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.diagnostics.scores.compare import aligned_scores
from spatialzoo.errors import InputError
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import plain_labels
from spatialzoo.outputs.roads import places, road_term


def score_differences(model: pm.Model, idata: xr.DataTree, other: xr.DataTree) -> pd.DataFrame:
    """Where along the road this fit predicts better than another of the same observations.

    Parameters
    ----------
    model : pymc.Model
        A model with a field along roads.
    idata : xarray.DataTree
        Its fit.
    other : xarray.DataTree
        The fit to compare it with.

    Returns
    -------
    pandas.DataFrame
        A row for each observation, with its road, position and year, and `elpd_diff`: its
        leave-one-out log density under this fit, less that under the other. `pareto_k` is the
        larger of the two fits'.
    """
    composed = composed_of(model)
    term, observations = road_term(composed), composed.observations
    checked_posterior(composed.structure, idata)
    own, theirs = aligned_scores({"idata": idata, "other": other}).values()
    if not np.array_equal(plain_labels(own.index), plain_labels(observations.labels)):
        raise InputError("The fit is of other rows than the model's. Pass the model of `idata`.")
    return places(term, composed.recipe.data.iloc[observations.cells]).assign(
        elpd_diff=own["elpd_loo"].to_numpy() - theirs["elpd_loo"].to_numpy(),
        pareto_k=np.fmax(own["pareto_k"].to_numpy(), theirs["pareto_k"].to_numpy()),
    )
