"""Cross-validation that leaves out sites, blocks of space, or the future."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.columns import label_column, numeric_column
from spatialzoo.diagnostics.scores.predictive import HeldOut
from spatialzoo.diagnostics.studies.refits import Fitter, Refits, digest, refittable
from spatialzoo.diagnostics.studies.subset import Without
from spatialzoo.errors import (
    InputError,
    listing,
    require_choice,
    require_count,
    require_probability,
    warn,
)
from spatialzoo.inference.results.convergence import convergence
from spatialzoo.labelling import end_to_end, scalar_draws
from spatialzoo.structure import Structure

type Fold = tuple[np.ndarray, np.ndarray]  # the observations left out, and those of them scored

COLUMNS = (
    "observation",
    "observed",
    "mean",
    "lower",
    "upper",
    "log_score",
    "crps",
    "pit",
    "reliable",
)
LARGEST_R_HAT = 1.1  # scores need far fewer draws than intervals of the hyperparameters do


def cross_validate(
    model: pm.Model,
    *,
    leave_out: str,
    by: str | Sequence[str],
    folds: int = 5,
    horizon: int = 1,
    probability: float = 0.95,
    pointwise: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Refit without each fold's responses, and score the predictions of them.

    Several responses are scored apart. A log score that rests on a few draws, as an outlier's may,
    gets a warning.

    Parameters
    ----------
    model : pymc.Model
        The model, with all its data.
    leave_out : {"sites", "blocks", "future"}
        "sites" deals the sites at random among the folds, each with all its rows. "blocks" cuts
        space into compact blocks with about as many places in each. "future" predicts each of the
        last `folds` times from earlier times only.
    by : str or sequence of str
        The columns that name a site, the coordinates (in the same units), or the time.
    folds : int, default 5
        How many refits. With as many as there are sites, each is left out alone.
    horizon : int, default 1
        For "future": the predicted time is so many surveys past the last one that the fit sees.
    probability : float, default 0.95
        The probability of the prediction intervals. Those for small counts cover more, since their
        ends are whole numbers.
    pointwise : bool, default False
        Give a row for each scored observation instead, with its `fold`, the `observed` value, the
        predictive `mean`, `lower` and `upper`, and its `log_score`, `crps` and `pit`,
        and whether the log score is `reliable`.
    **options
        The settings of the refits, as in `coverage_study`.

    Returns
    -------
    pandas.DataFrame
        A row for each fold and one for "all", with `n` observations, their mean `log_score` (higher
        is better), mean `crps` and `rmse` in the response's units (lower is better), the `coverage`
        of the prediction intervals, and the number of observations whose fit `failed`. A failure
        makes the scores of "all" NaN.
    """
    require_choice("leave_out", leave_out, ["sites", "blocks", "future"])
    require_count(1 if leave_out == "future" else 2, folds=folds)
    require_count(1, horizon=horizon)
    require_probability(probability=probability)
    names = [by] if isinstance(by, str) else list(by)
    if not names or (leave_out == "future" and len(names) > 1):
        raise InputError(f"by={by!r} must name {'one column' if names else 'a column'}.")
    if horizon != 1 and leave_out != "future":
        raise InputError('`horizon` is for leave_out="future".')
    structure = refittable(model).structure
    refits, seen = Refits(options, structure), structure.observations
    rows = seen.table
    if leave_out == "future":
        plan = _future(rows, names[0], folds, horizon)
    else:
        plan = _in_space(rows, names, folds, refits.fitter if leave_out == "sites" else None)
    task = partial(_fold, structure, plan, probability, refits.fitter)
    identity = {"folds": [digest(*fold) for fold in plan], "probability": probability}
    scores, failures = refits.run(task, folds, study="cross-validation", **identity)
    if (r_hat := scores["r_hat"].max()) > LARGEST_R_HAT:
        warn(f"R-hat reaches {r_hat:.2f} in a refit, so the scores are rough. Take more draws.")

    numbers = np.concatenate([scored for _, scored in plan])
    fold = np.repeat(np.arange(folds), [len(scored) for _, scored in plan])
    table = scores.set_index("observation").drop(columns=["replicate", "r_hat"]).reindex(numbers)
    table.insert(0, "fold", fold)
    table = table.assign(
        observed=end_to_end(seen.data)[numbers].astype(float), failed=np.isin(fold, list(failures))
    )
    table = table.sort_index()
    if any("response" in each.axes for each in structure.reported.values()):
        table.insert(0, "response", np.array(seen.responses)[seen.response[table.index]])
    table = table.set_axis(seen.labels[table.index].rename("obs"))
    table["reliable"] = table["reliable"].eq(True)
    if len(rough := table.index[~table["reliable"] & ~table["failed"]]):
        warn(
            f"The log scores of rows {listing(rough)} rest on a few draws, and are likely too low. "
            "Check those rows for errors, or raise `draws`."
        )
    table = table if pointwise else _by_fold(table)
    table.attrs = {"probability": probability, "failures": failures}
    return table


def _by_fold(points: pd.DataFrame) -> pd.DataFrame:
    def scores(part: pd.DataFrame) -> dict[str, Any]:
        covered = part["observed"].between(part["lower"], part["upper"]).mask(part["failed"])
        return {
            "n": len(part),
            "log_score": part["log_score"].to_numpy().mean(),
            "crps": part["crps"].to_numpy().mean(),
            "rmse": np.sqrt(((part["observed"] - part["mean"]).to_numpy() ** 2).mean()),
            "coverage": covered.to_numpy(float).mean(),
            "failed": part["failed"].sum(),
        }

    if "response" in points:
        apart = points.drop(columns="response").groupby(points["response"].to_numpy(), sort=False)
        return pd.concat({name: _by_fold(part) for name, part in apart}, names=["response"])
    rows = {fold: scores(part) for fold, part in points.groupby("fold")} | {"all": scores(points)}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("fold")


def _future(rows: pd.DataFrame, name: str, folds: int, horizon: int) -> list[Fold]:
    labels = label_column(rows, name)
    when = labels.to_numpy() if labels.dtype.kind == "M" else numeric_column(rows, name)
    times, step = np.unique(when, return_inverse=True)
    if len(times) < folds + horizon:
        raise InputError(
            f"Column {name!r} has {len(times)} times with a response, and folds + horizon is "
            f"{folds + horizon}. Use fewer folds, so that the first has a past to learn from."
        )
    targets = range(len(times) - folds, len(times))
    return [(np.flatnonzero(step > k - horizon), np.flatnonzero(step == k)) for k in targets]


def _in_space(
    rows: pd.DataFrame, names: list[str], folds: int, dealer: Fitter | None
) -> list[Fold]:
    if dealer:
        keys = [label_column(rows, name).factorize(sort=True)[0] for name in names]
    else:
        keys = [numeric_column(rows, name) for name in names]
    places, place = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
    if len(places) < folds:
        raise InputError(f"There are {len(places)} sites with a response. Use no more folds.")
    fold = dealer.stream().permutation(len(places)) % folds if dealer else _blocks(places, folds)
    return [(members, members) for k in range(folds) for members in np.where(fold[place] == k)]


def _blocks(places: np.ndarray, count: int) -> np.ndarray:
    """Cut across the longest side, again and again."""
    block, first = np.zeros(len(places), int), count // 2
    if first:
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
        low, high = np.split(order, [len(places) * first // count])
        block[low] = _blocks(places[low], first)
        block[high] = first + _blocks(places[high], count - first)
    return block


def _fold(
    structure: Structure, plan: list[Fold], probability: float, fitter: Fitter, index: int
) -> pd.DataFrame:
    (blank, scored), rng = plan[index], fitter.stream(index)
    idata = fitter(Without(structure, blank), rng)
    r_hat = convergence(scalar_draws(idata["posterior"].to_dataset()))["r_hat"].max()
    held_out = HeldOut(structure, idata, blank, scored)
    table = held_out.forecasts(probability, rng).join(held_out.scores(rng))
    return table[[*COLUMNS]].assign(r_hat=r_hat)
