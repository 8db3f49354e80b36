"""Independent effects for groups of rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.columns import label_column
from spatialzoo.errors import InputError
from spatialzoo.priors.field import Field, Precision, Term, indicator
from spatialzoo.priors.parameters import Parameters, Values


@dataclass(frozen=True)
class IID(Term):
    """One effect for each value of the column `group`: v ~ N(0, sd²), independently.

    The effects are reported as `<name>_effect` and their sd as `<name>_sd`, in the units of the
    linear predictor. The name is the column's unless given.
    """

    group: str
    name: str | None = None

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        name, labels = self.name or self.group, levels(data, self.group)
        parameters.add(f"{name}_sd", parameters.default_sd())
        return [_IIDField(name, self.group, labels)]


def levels(table: pd.DataFrame, column: str) -> pd.Index:
    """A column's distinct labels, in an order that does not depend on the order of the rows."""
    labels = pd.Index(np.asarray(label_column(table, column).unique()))
    if labels.inferred_type.startswith("mixed"):
        raise InputError(f"Column {column!r} mixes text and numbers. Convert it to one of them.")
    return labels.sort_values()


def unseen_levels(known: pd.Index, table: pd.DataFrame, column: str) -> pd.Index:
    """The new labels. Text in place of the fitted numbers, or the reverse, is refused."""
    new = levels(table, column).difference(known)
    if len(new) and pd.api.types.is_numeric_dtype(new) != pd.api.types.is_numeric_dtype(known):
        raise InputError(
            f"Column {column!r} has labels like {new.tolist()[0]!r}, but the model was fitted to "
            f"labels like {known.tolist()[0]!r}. Convert the column to the same type."
        )
    return new


class _IIDField(Field):
    def __init__(self, stem: str, group: str, labels: pd.Index) -> None:
        self.name, self.axes = f"{stem}_effect", {group: labels}
        self._stem, self._group, self._unit = stem, group, Precision.identity(len(labels))

    def precision(self, values: Values) -> Precision:
        return self._unit.with_sd(values[f"{self._stem}_sd"])

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(self.axes[self._group].get_indexer(table[self._group]), self.size)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        known = self.axes[self._group]
        new = unseen_levels(known, table, self._group)
        if new.empty:
            return None
        return _IIDField(self._stem, self._group, known.append(new)), np.arange(self.size)
