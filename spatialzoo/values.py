"""What a column's values are, whatever dtype they are stored in."""

import re
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

EXACT_INTEGERS = 2**53  # a float holds every whole number up to this

_DIGITS = r"[0-9][0-9., '’]*"
_UNIT = r"[a-zA-Zµ°%‰$€£¥][^0-9 ]{0,5}[23]?"
# A number with a currency, a bound, a unit or a footnote mark, such as $12,000, <5, 7.5m or 12*.
DECORATED_NUMBER = (
    rf"\({_DIGITS}\)|([<>≤≥~≈]=? ?)?[-+−]?([$€£¥₹] ?|(kr\.?|NOK|SEK|DKK|EUR|USD|GBP) )?[-−]?"
    rf"\.?{_DIGITS}([eE][-+]?[0-9]+|-|[*†]+|{_UNIT})?"
)
# Kilometres + metres, or hundreds of feet + feet. Either way the + only sets off digits.
STATION = re.compile(r"(?i)(?:k|km|sta\.?|ch\.?)? ?(-?[0-9]+) ?\+ ?([0-9]{2,3})([.,][0-9]+)?")
ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}.*)?"
_ANY_DATE = rf"{ISO_DATE}|[0-9]{{1,4}}([-/.])[0-9]{{1,2}}\2[0-9]{{2,4}}( [0-9:]+)?"


def plain(values: pd.Series) -> pd.Series:
    """Numbers, truth values and dates in NumPy's dtypes. Categoricals and text stay as they are."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(values.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow as pa

        unpacked = from_arrow(pa.table({"values": pa.array(values)}))["values"]
        return plain(unpacked.set_axis(values.index).rename(values.name))
    if not pd.api.types.is_object_dtype(dtype) and (
        isinstance(dtype, np.dtype) or dtype.kind not in "biuf"
    ):
        return values
    known = values.dropna()
    if dtype.kind == "O" and not all(isinstance(x, Real | Decimal | np.bool_) for x in known):
        return values
    numbers = np.full(len(values), np.nan)
    numbers[values.notna().to_numpy()] = known.to_numpy(float)
    kind = pd.api.types.infer_dtype(known)
    complete = len(known) == len(values)
    whole = kind in ("integer", "decimal") and not np.any(np.nan_to_num(numbers) % 1)
    if whole and np.any(np.abs(numbers) >= EXACT_INTEGERS):  # ids, which a float would merge
        fits = complete and np.abs(numbers).max() < 2**63
        return values.astype(np.int64) if fits else values
    target = bool if complete and kind == "boolean" else np.int64 if complete and whole else float
    return pd.Series(numbers.astype(target), index=values.index, name=values.name)


def from_arrow(table: object) -> pd.DataFrame:
    """An Arrow table in pandas. An unordered dictionary is only a way to store its values."""
    import pyarrow as pa

    arrow = pa.table(table)
    frame = arrow.to_pandas()
    for field in arrow.schema:
        if pa.types.is_dictionary(field.type) and not field.type.ordered and field.name in frame:
            frame[field.name] = uncoded(frame[field.name])
    return frame


def uncoded(values: pd.Series) -> pd.Series:
    """As `plain`, but a categorical gives its values too."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    return plain(values)


def is_numbers(values: pd.Series) -> bool:
    """Whether the values are numbers, truth values or stations."""
    values = uncoded(values)
    if values.dtype == object:  # a slip among numbers must be refused, not make labels of them all
        numbers = values.dropna().map(lambda x: isinstance(x, Real | Decimal))
        if numbers.sum() > len(numbers) / 2:
            return True
    return values.dtype.kind in "biuf" or _all_match(values, STATION.pattern)


def is_dates(values: pd.Series) -> bool:
    """Whether the values are dates, or text that spells dates."""
    values = uncoded(values)
    kinds = ("date", "datetime", "datetime64", "period")
    return pd.api.types.infer_dtype(values) in kinds or _all_match(values, _ANY_DATE)


def looks_like_numbers(values: pd.Series) -> bool:
    """Whether most rows hold numbers written as text. Leading zeros mark ids, not numbers."""
    counts = values.dropna().astype(str).str.strip().value_counts()
    if counts.empty or counts.index.str.fullmatch("0[0-9]+").any():
        return False
    return bool(counts[counts.index.str.fullmatch(DECORATED_NUMBER)].sum() > counts.sum() / 2)


def _all_match(values: pd.Series, pattern: str) -> bool:
    distinct = values.dropna().unique() if values.dtype.kind == "O" else []
    matches = (isinstance(x, str) and re.fullmatch(pattern, x.strip()) for x in distinct)
    return len(distinct) > 0 and all(matches)
