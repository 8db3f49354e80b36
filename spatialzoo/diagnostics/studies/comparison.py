"""Whether the scores can tell models apart, on simulated data (Vedvik 2021, section 4.3)."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from spatialzoo.diagnostics.scores.compare import compare
from spatialzoo.diagnostics.studies.coverage import Simulations
from spatialzoo.diagnostics.studies.refits import Fitter
from spatialzoo.errors import SpatialzooWarning, require_count

SCORES = ["dic", "p_dic", "log_cpo", "elpd_loo", "pareto_k"]


def comparison_study(
    model: pm.Model,
    truth: Mapping[str, ArrayLike],
    *,
    fit_with: Mapping[str, pm.Model],
    replicates: int = 100,
    **options: Any,
) -> pd.DataFrame:
    """Simulate data sets from one model, fit several to each, and score every fit.

    The spread of the differences over the data sets shows whether data of this size can tell the
    models apart. With the same seed, the data sets are those of `coverage_study`.

    Parameters
    ----------
    model : pymc.Model
        The model to simulate from. Its rows and blanks are kept.
    truth : dict of str to array_like
        `beta` and each sampled hyperparameter, by name.
    fit_with : dict of str to pymc.Model
        Models of the same rows, by name, each fitted to every data set.
    replicates : int, default 100
        The number of data sets. A finished study can be resumed with more.
    **options
        As for `coverage_study`.

    Returns
    -------
    pandas.DataFrame
        A row for each `replicate` and `model`, with `dic`, `p_dic`, `log_cpo`, `elpd_loo` and
        `pareto_k` as in `sz.compare`. So `result["dic"].unstack()` has a column for each model. The
        row of a failed fit is blank, and its reason is in `attrs["failures"]`.
    """
    require_count(1, replicates=replicates)
    study = Simulations.of(model, truth, fit_with)
    refits = study.refits(options)
    settings = replace(refits.fitter.settings, log_likelihood="integrated")
    task = partial(_replicate, study, replace(refits.fitter, settings=settings))
    count = replicates * len(study.models)
    fits, failures = refits.run(task, count, study="comparison", **study.identity)

    levels = {"replicate": range(replicates), "model": list(study.models)}
    table = fits.set_index("replicate").reindex(range(count))[SCORES].astype(float)
    table.index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    table.attrs = {"failures": failures}
    return table


def _replicate(study: Simulations, fitter: Fitter, index: int) -> pd.DataFrame:
    name, _, idata = study.fit(fitter, index)
    with warnings.catch_warnings(action="ignore", category=SpatialzooWarning):  # see `pareto_k`
        return compare({name: idata})[SCORES]
