"""The posterior of weighted sums over rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from spatialzoo.columns import label_column
from spatialzoo.errors import InputError
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.joint_draws import JointDraws
from spatialzoo.randomness import Seed
from spatialzoo.runtime.memory import require_room_to_predict


def total(
    model: pm.Model,
    idata: xr.DataTree,
    table: pd.DataFrame | None = None,
    *,
    weights: str | float = 1.0,
    by: str | Sequence[str] | None = None,
    of: str = "mu",
    probability: float = 0.95,
    summary: bool = True,
    restore_variance: bool = False,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """The posterior of a weighted sum over rows, such as biomass over a grid, for each group.

    Each draw is summed before the next is made. So the interval allows for the correlation between
    rows, and memory does not grow with draws times rows.

    Parameters
    ----------
    model : pymc.Model
        From a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The rows to sum over; by default the fitted ones.
    weights : str or float
        A column or a number, such as each cell's area. The model's exposure is in the mean already.
    by : str or sequence of str, optional
        The columns that define the groups. By default there is one group, "all".
    of : str
        "mu" for the response's mean, "y" for new observations with their noise, or a field's name.
    probability : float
        That of the central credible interval.
    summary : bool
        False gives every draw, from which to work out ratios or differences between groups.
    restore_variance : bool
        Whether to add the variance that a mesh loses between its nodes, as `sz.predict` does.
    random_seed : int or numpy.random.Generator
        For new observations, times and groups, and for the restored variance.

    Returns
    -------
    pandas.DataFrame
        A row for each group and response, with `mean`, `sd`, `median`, `lower` and `upper`.
        With `summary=False`, a row for each chain and draw, and a column for each group.

    Notes
    -----
    By default a field is summed as its mesh interpolates it, which is how it was fitted. The
    detail between the nodes averages out of a sum over many triangles, so the sd is right without
    it. Restored as independent noise of variance v, it multiplies a total by exp(v / 2) under a
    log link. Restore it if the mesh is fine at the sites and much coarser between them, where the
    default understates such a total, or for a sum over a few rows.
    """
    tails = interval_tails(probability)
    draws = JointDraws(model, idata, table, of, random_seed, restore_variance=restore_variance)
    groups, group = _groups(draws.table, by)
    entries = draws.for_each_row("weights", weights), (group, np.arange(len(group)))
    summing = sparse.csr_array(entries, (len(groups), len(group)))
    if responses := draws.composed.parameters.response_axis:
        pairs = groups.to_frame(index=False).merge(pd.DataFrame(responses), how="cross")
        groups = pd.MultiIndex.from_frame(pairs)
    require_room_to_predict(draws.count, len(groups))
    sums = np.empty((draws.count, len(groups)))
    for k, draw in enumerate(draws):
        sums[k] = (summing @ draw).ravel()
    if not summary:
        sample = pd.MultiIndex.from_product([draws.posterior.indexes[x] for x in ("chain", "draw")])
        return pd.DataFrame(sums, sample, groups)
    lower, upper = np.quantile(
        sums, tails, axis=0, method="inverted_cdf" if of == "y" else "linear"
    )
    columns = {"mean": sums.mean(axis=0), "sd": sums.std(axis=0), "median": np.median(sums, axis=0)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, groups)


def _groups(table: pd.DataFrame, by: str | Sequence[str] | None) -> tuple[pd.Index, np.ndarray]:
    """The sorted groups, and the number of each row's."""
    if by is None:
        return pd.Index(["all"], name="group"), np.zeros(len(table), int)
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not names:
        raise InputError("`by` must be the name of a column, or a list of names.")
    keys = pd.DataFrame({name: label_column(table, name).array for name in names})
    grouped = keys.groupby(list(keys), observed=True)
    return grouped.size().index, grouped.ngroup().to_numpy()
