"""CSV in which a user's text stays text, when a spreadsheet opens it."""

import csv
import re
from typing import Any

import pandas as pd

# A spreadsheet that is set to another separator also begins a cell after each of these.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def as_text(cell: Any) -> Any:
    """An apostrophe in front keeps a spreadsheet from running text as a formula."""
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


def safe_csv(table: pd.DataFrame) -> str:
    """The columns, without the index. Numbers stay numbers, negative ones too."""
    columns = [
        values if values.dtype.kind in "biufmM" else values.astype(object).map(as_text)
        for _, values in table.reset_index(drop=True).items()
    ]
    header = [as_text(str(name)) for name in table.columns]
    return pd.concat(columns, axis=1).to_csv(
        index=False, header=header, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )
