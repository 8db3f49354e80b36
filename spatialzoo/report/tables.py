"""Tables as the text of their cells."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialzoo.report.effects import Effect
from spatialzoo.report.formatting import BLANK, capital, number

_PLACES = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 3, "geweke": 2, "pareto_k": 2}
_PLACES |= dict.fromkeys(["exceedance", "chance", "p_excess", "p_top"], 2)
_PLACES |= dict.fromkeys(["elpd_loo", "se", "elpd_diff", "dse", "waic", "dic", "log_cpo"], 1)
_ESTIMATES = "mean median sd 2.5% 97.5% lower upper observed expected typical excess threshold"
_ESTIMATES += " p_loo p_waic p_dic"


class Table(NamedTuple):
    names: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]


def table_of(table: pd.DataFrame) -> Table:
    table = table.reset_index(allow_duplicates=True)
    columns = [[_cell(value, name) for value in values] for name, values in table.items()]
    numeric = [kind.kind in "iuf" for kind in table.dtypes]
    return Table([*map(str, table.columns)], numeric, list(zip(*columns, strict=True)))


def effect_tables(effects: list[Effect]) -> list[tuple[str, Table]]:
    """A caption and a table for each thing that the covariates change."""
    rows: dict[tuple[str, str], list[tuple[str, ...]]] = {}
    for each in effects:
        median, lower, upper = (
            number(x, each.digits) for x in (each.median, each.lower, each.upper)
        )
        row = capital(each.change + each.caveat), median, f"{lower} to {upper}"
        clear = "Yes" if each.is_clear else "No"
        rows.setdefault((each.subject, each.measure), []).append((*row, clear))
    numeric = [False, True, True, False]
    return [
        (
            f"Effects on the {subject.rstrip(',')}",
            Table(["Change", measure, "95% interval", "Clear"], numeric, own),
        )
        for (subject, measure), own in rows.items()
    ]


def _cell(value: Any, column: Any) -> str:
    """Estimates are rounded. Positions and ids are not, so that a place can be found again."""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return BLANK
    if column in _PLACES:
        return f"{value:z.{_PLACES[column]}f}"
    if column not in _ESTIMATES.split():
        return f"{value:.12g}"
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:#.3g}".rstrip(".")
