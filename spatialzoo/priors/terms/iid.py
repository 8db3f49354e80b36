"""Independent effects for groups of rows."""

from dataclasses import dataclass
from dataclasses import field as argument
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.columns import label_column
from spatialzoo.errors import InputError
from spatialzoo.geometry.labels import distinct_labels, find, refuse_lookalikes
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.presentation import (
    MAP,
    Context,
    Description,
    Picture,
    Ranking,
    by_rank,
    tex,
)
from spatialzoo.priors.terms.term import Field, Term, indicator
from spatialzoo.structure import Values


def _was_ranked(saved: dict[str, Any]) -> bool:
    """Older files marked the effects to rank by giving them this name."""
    return (saved.get("name") or saved["group"]) == "site"


@dataclass(frozen=True)
class IID(Term):
    """One effect for each value of the column `group`: v ~ N(0, sd²), independently.

    The effects are reported as `<name>_effect` and their sd as `<name>_sd`, in the units of the
    linear predictor. The name is the column's unless given. If `ranked`, the groups are sites with
    counts of crashes, and the report lists them by their excess.
    """

    group: str
    name: str | None = None
    ranked: bool = argument(default=False, kw_only=True, metadata={"in_older_files": _was_ranked})

    column_options = ("group",)

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        name, labels = self.name or self.group, levels(data, self.group)
        parameters.add(f"{name}_sd", parameters.default_sd())
        return [_IIDField(name, self.group, labels)]

    def bind_rows(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> list[Field]:
        """No group changes another, so those of blank rows take their place in the order."""
        return self.bind(data, parameters)

    def description(self, context: Context) -> Description:
        effect, sd = (f"{self.name or self.group}_{part}" for part in ("effect", "sd"))
        return Description(
            f"Each “{self.group}” has an effect of its own, independent of the others.",
            f"{effect} ~ N(0, {sd}²)",
            rf"{tex(effect)} \sim N(0, {tex(sd)}^2)",
        )

    def pictures(self, context: Context) -> list[Picture]:
        if (ranking := self.ranking(context)) is None:
            return super().pictures(context)
        caption = "The sites with most excess crashes."
        return [Picture(caption, "plot_excess_crashes", ranking.options, MAP)]

    def ranking(self, context: Context) -> Ranking | None:
        if not (self.ranked and context.has_rate and len(context.responses) == 1):
            return None
        words = (
            "Excess is a site's expected count less that of an average site with the same "
            "covariates and exposure. p_top is the probability that it is among the ten worst."
        )
        options = {"field": context.fields[0].name}
        return Ranking("Sites by excess crashes", words, "excess_crashes", options, by_rank, 2)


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
    refuse_lookalikes(known, new, f"Column {column!r} has labels that were not fitted.", "model")
    if _are_numbers(new) != _are_numbers(known) and len(new) == len(levels(table, column)):
        raise InputError(
            f"Column {column!r} has labels like {new.tolist()[0]!r}, but the model was fitted to "
            f"labels like {known.tolist()[0]!r}. Check that it is the same column."
        )
    return new


def _are_numbers(labels: pd.Index) -> bool:
    return bool(pd.to_numeric(labels.astype(str), errors="coerce").notna().all())


class _IIDField(Field):
    def __init__(self, stem: str, group: str, labels: pd.Index) -> None:
        self.name, self.axes = f"{stem}_effect", {group: labels}
        self._stem, self._group, self._unit = stem, group, Precision.identity(len(labels))

    def precision(self, values: Values) -> Precision:
        return self._unit.with_sd(values[f"{self._stem}_sd"])

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(level_numbers(self.axes[self._group], table, self._group), self.size)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        known = self.axes[self._group]
        new = unseen_levels(known, table, self._group)
        if new.empty:
            return None
        return _IIDField(self._stem, self._group, known.append(new)), np.arange(self.size)
