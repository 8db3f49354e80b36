"""The distinct labels of a column, and independent values for them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.columns import label_column, refuse_infinite
from spatialzoo.errors import InputError
from spatialzoo.geometry.labels import distinct_labels, find, refuse_lookalikes
from spatialzoo.precision import Precision
from spatialzoo.priors.terms.term import Field, indicator
from spatialzoo.structure import Values


def levels(table: pd.DataFrame, column: str) -> pd.Index:
    """A column's distinct labels, in an order that does not depend on the order of the rows."""
    return distinct_labels(label_column(table, column))


def level_numbers(known: pd.Index, table: pd.DataFrame, column: str) -> np.ndarray:
    """Where each row's label stands among the known ones, whatever its dtype; −1 if it is new."""
    return find(known, label_column(table, column))


def unseen_levels(known: pd.Index, table: pd.DataFrame, column: str) -> pd.Index:
    """The new labels. One that looks like a slip for a fitted label is refused."""
    new = levels(table, column)
    new = new[find(known, new) < 0]
    if new.empty:
        return new
    refuse_infinite(label_column(table, column)[level_numbers(known, table, column) < 0])
    refuse_lookalikes(known, new, f"Column {column!r} has labels that were not fitted.", "model")
    if _are_numbers(new) != _are_numbers(known) and len(new) == len(levels(table, column)):
        raise InputError(
            f"Column {column!r} has labels like {new.tolist()[0]!r}, but the model was fitted to "
            f"labels like {known.tolist()[0]!r}. Check that it is the same column."
        )
    return new


def _are_numbers(labels: pd.Index) -> bool:
    return bool(pd.to_numeric(labels.astype(str), errors="coerce").notna().all())


@dataclass(eq=False)
class GroupField(Field):
    """An independent value for each label, of variance 1 unless a parameter is named as `sd`."""

    name: str
    column: str
    labels: pd.Index
    sd: str | None = None

    def __post_init__(self) -> None:
        self.axes, self._unit = {self.column: self.labels}, Precision.identity(len(self.labels))

    def precision(self, values: Values) -> Precision:
        return self._unit if self.sd is None else self._unit.with_sd(values[self.sd])

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(level_numbers(self.labels, table, self.column), self.size)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        new = unseen_levels(self.labels, table, self.column)
        if new.empty:
            return None
        return replace(self, labels=self.labels.append(new)), np.arange(self.size)
