"""The response and the exposure, checked against the family."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialzoo.columns import numeric_column, refuse_rows
from spatialzoo.errors import InputError
from spatialzoo.families import Family
from spatialzoo.families.censored import Censored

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
            f"exposure={name!r} does not apply to the {family.name} family. "
            "Leave it out, or put the column in the formula."
        )
    given = numeric_column(table, name)
    remedy = "Nothing can be observed without exposure: correct the value, or drop the row."
    refuse_rows(table, given <= 0, f"The exposure {name!r} is zero or negative", remedy)
    if family.exposure == "rate":
        return Exposure(given, np.log(given), ones)
    refuse_rows(table, given % 1 != 0, f"The trials {name!r} are not a whole number", "Mend them.")
    return Exposure(given, 0 * ones, given)


def read_exposures(
    table: pd.DataFrame, name: str | None, family: Family, responses: int, shift: np.ndarray
) -> list[Exposure]:
    """Each response's, with the formula's offset as a `shift`. Some families take no exposure."""
    exposures = []
    for own in map(family.for_response, range(responses)):
        found = read_exposure(table, name if own.exposure or not family.exposure else None, own)
        given = found.given * np.exp(shift) if own.exposure == "rate" else found.given
        exposures.append(Exposure(given, found.offset + shift, found.trials))
    return exposures


def read_responses(
    responses: pd.DataFrame,
    family: Family,
    exposure: Exposure | Sequence[Exposure],
    recording: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """The responses as floats, a row for each of the table's, with NaN where one is missing."""
    exposures = [exposure] * responses.shape[1] if isinstance(exposure, Exposure) else exposure
    return np.column_stack(
        [
            _read(responses, name, family.for_response(k), exposures[k], recording or {})
            for k, name in enumerate(responses.columns)
        ]
    )


def _read(
    table: pd.DataFrame,
    name: str,
    family: Family,
    exposure: Exposure,
    recording: Mapping[str, np.ndarray],
) -> np.ndarray:
    y = numeric_column(family.as_numbers(table[name]).to_frame(name), name, allow_missing=True)
    if np.isnan(y).all():
        raise InputError(f"The response {name!r} is missing in every row. Check the column.")
    if "low" in recording:
        censored, limits = Censored(family), (recording["low"], recording["high"])
        for rows, problem, remedy in censored.problems_of_limits(*limits):
            refuse_rows(table, rows & ~np.isnan(y), f"The censored range {problem}", remedy)
        y = censored.recorded(y, *limits, exposure.trials if family.exposure == "trials" else None)
    for rows, problem, remedy in family.problems(y, exposure.given):
        refuse_rows(table, rows, f"The response {name!r} {problem}", remedy)
    return y


def refuse_huge_counts(table: pd.DataFrame, y: np.ndarray, names: list[str]) -> None:
    for name, values in zip(names, y.T, strict=True):
        remedy = f'Such a count has no noise of its own. Model log({name}) with family="gaussian".'
        problem = f"The response {name!r} exceeds {LARGEST_COUNT:g}"
        refuse_rows(table, values > LARGEST_COUNT, problem, remedy)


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
