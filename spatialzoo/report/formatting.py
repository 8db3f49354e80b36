"""Numbers as a reader wants them. `explorer.js` writes them the same way."""

import numpy as np
from numpy.typing import ArrayLike

BLANK = "–"


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, with its thousands marked."""
    if not np.isfinite(value):
        return BLANK
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    text = f"{mantissa}e{int(exponent)}"
    if -5 < int(exponent) < 9:
        text = f"{float(text):,.{max(digits - 1 - int(exponent), 0)}f}"
    return text.replace("-", "−")


def exact(value: float) -> str:
    """A round number or a user's own, with no digit added or lost."""
    return f"{value:z,.12g}".replace("e-0", "e-").replace("-", "−")


def percent(probability: float) -> str:
    """Draws cannot show that anything is certain."""
    if not np.isfinite(probability):
        return BLANK
    whole = int(100 * probability + 0.5)
    return "<1%" if whole < 1 else ">99%" if whole > 99 else f"{whole}%"


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def as_observed(value: float, digits: int) -> float:
    """A count keeps all its digits."""
    return value if float(value).is_integer() else rounded(value, digits)


def observed(value: float, digits: int) -> str:
    value = as_observed(value, digits)
    return exact(value) if float(value).is_integer() and abs(value) < 1e9 else number(value, digits)


def digits_for(values: ArrayLike, sds: ArrayLike) -> int:
    """Three, or more if the uncertainty would not show in three."""
    with np.errstate(all="ignore"):
        ratios = np.ravel(np.abs(values) / np.asarray(sds))
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    return int(np.clip(np.ceil(np.log10(np.median(ratios))) + 1, 3, 9)) if len(ratios) else 3


def series_of(words: list[str], last: str = "and") -> str:
    """For a sentence: a, b and c."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]
