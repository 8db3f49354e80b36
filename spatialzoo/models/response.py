"""The response and the exposure, checked against the family."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialzoo.columns import numeric_column, refuse_rows
from spatialzoo.errors import InputError
from spatialzoo.models.families import Bernoulli, Binomial, Family

_ANSWERS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
LARGEST_COUNT = 5e11  # beyond it, rounding in the log density exceeds a count's own noise
ROUNDING = 1e-14  # relative to the largest response: some tens of rounding errors


@dataclass(frozen=True)
class Exposure:
    """What each row's exposure adds to its linear predictor, and its number of trials."""

    given: np.ndarray
    offset: np.ndarray
    trials: np.ndarray


def read_exposure(table: pd.DataFrame, name: str | None, family: Family) -> Exposure:
    ones = np.ones(len(table))
    if name is None:
        if family.exposure == "trials":
            raise InputError(
                "A binomial response needs its trials. Name their column as `exposure`."
            )
        return Exposure(ones, 0 * ones, ones)
    if family.exposure is None:
        raise InputError(
            f"exposure={name!r} applies to Poisson, negative binomial and binomial responses only. "
            "Leave it out, or put the column in the formula."
        )
    given = numeric_column(table, name)
    remedy = "Nothing can be observed without exposure: correct the value, or drop the row."
    refuse_rows(table, given <= 0, f"The exposure {name!r} is zero or negative", remedy)
    if family.exposure == "rate":
        return Exposure(given, np.log(given), ones)
    refuse_rows(table, given % 1 != 0, f"The trials {name!r} are not a whole number", "Mend them.")
    refuse_rows(
        table,
        given > LARGEST_COUNT,
        f"The trials {name!r} exceed {LARGEST_COUNT:g}",
        "Model the share as a Gaussian response.",
    )
    return Exposure(given, 0 * ones, given)


def read_responses(responses: pd.DataFrame, family: Family, exposure: Exposure) -> np.ndarray:
    """The responses as floats, a row for each of the table's, with NaN where one is missing."""
    return np.column_stack([_read(responses, name, family, exposure) for name in responses.columns])


def _read(table: pd.DataFrame, name: str, family: Family, exposure: Exposure) -> np.ndarray:
    if isinstance(family, Binomial) and table[name].dtype.kind not in "iufb":
        answers = [_ANSWERS.get(str(cell).strip().lower(), cell) for cell in table[name]]
        table = pd.DataFrame({name: np.array(answers, object)}, index=table.index)
    y = numeric_column(table, name, allow_missing=True)
    if np.isnan(y).all():
        raise InputError(f"The response {name!r} is missing in every row. Check the column.")
    what = f"The response {name!r}"
    if isinstance(family, Bernoulli):
        remedy = 'Use 0 and 1, True and False, or yes and no; for counts, use family="binomial".'
        refuse_rows(table, ~np.isin(y, (0, 1)) & ~np.isnan(y), f"{what} is not 0 or 1", remedy)
    elif family.counts:
        remedy = "Give counts, not rates, and leave a missing one blank."
        refuse_rows(table, (y < 0) | (y % 1 > 0), f"{what} is not a count", remedy)
        remedy = f'Such a count has no noise of its own. Model log({name}) with family="gaussian".'
        refuse_rows(table, y > LARGEST_COUNT, f"{what} exceeds {LARGEST_COUNT:g}", remedy)
    if family.exposure == "trials":
        refuse_rows(table, y > exposure.trials, f"{what} exceeds its trials", "Mend one of them.")
    return y


def refuse_exact_fit(y: np.ndarray, matrix: np.ndarray, names: list[str], noise: str) -> None:
    """Refuse a response that leaves no residual, since the likelihood then grows as noise → 0."""
    for name, values in zip(names, y.T, strict=True):
        seen = ~np.isnan(values)
        values, columns = values[seen], matrix[seen]
        remedy = f"Check the column, leave it out, or fix {noise!r} at a number in `priors`."
        rounding = ROUNDING * np.abs(values).max()
        if len(values) > 1 and np.ptp(values) <= rounding:
            raise InputError(
                f"The response {name!r} is {values[0]:g} in every row, so its noise cannot be "
                f"estimated. {remedy}"
            )
        if 0 < columns.shape[1] < len(values):
            basis = np.linalg.qr(columns)[0]
            if np.abs(values - basis @ (basis.T @ values)).max() <= rounding:
                raise InputError(
                    f"The covariates give the response {name!r} exactly, so its noise cannot be "
                    f"estimated. One of them may be computed from it. {remedy}"
                )
