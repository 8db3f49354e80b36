"""Formulas: the responses on the left, and the matrix of fixed effects on the right."""

import ast
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from spatialzoo.columns import column, refuse_rows
from spatialzoo.composition.formula_parts import MEAN, split
from spatialzoo.composition.formula_syntax import Factor, parse
from spatialzoo.composition.formula_values import Evaluator, columns_read, function_of
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.values import is_dates, looks_like_numbers

# The matrix is dense and is copied several times, so this many entries take gigabytes.
MOST_ENTRIES, MANY_CATEGORIES = 10**8, 1_000
FEW_ROWS = 10  # in fewer, a label that never repeats is no sign of an id


class Design:
    """A formula's fixed effects for the mean, with transforms and categories frozen on the data.

    Transforms learn only from the rows with a response, unless `blank_rows_count`.
    """

    caveat: str | None = None  # what to say on loading a fit whose formula was read otherwise

    def __init__(self, formula: str, data: pd.DataFrame, *, blank_rows_count: bool = False) -> None:
        self.formula = formula
        with self._explained(data):
            self._parsed = parsed = parse(split(formula, data).sides[MEAN].fixed, data)
            self.responses = [factor.name for factor in parsed.responses]
            read = [
                name for factor in parsed.factors.values() for name in columns_read(factor.tree)
            ]
            self.covariates = list(dict.fromkeys(read))
            for factor in [*parsed.responses, *parsed.factors.values()]:
                _require_columns(factor, data)
            self._right, self._left = Evaluator(data), [Evaluator(data) for _ in self.responses]
        observed = self.response_table(data).notna().any(axis=1)  # which freezes the left side
        with self._explained(data):
            self._check_terms(data)
            rows = data if blank_rows_count or not observed.any() else data[observed.to_numpy()]
            matrix = self._model_matrix(parsed.terms, rows)
        self._spec = matrix.model_spec
        self.coefficients = pd.Index([parsed.spelled(name) for name in matrix.columns])
        if self.coefficients.has_duplicates:
            raise InputError("A covariate has the name of another coefficient. Rename its column.")
        for term, _, names in self._spec.structure:
            if not names:
                raise InputError(
                    f"The covariate {parsed.spelled(term)!r} is the same in every row, so its "
                    "effect cannot be told from the intercept. Remove it from the formula."
                )

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """One row for each of the table's, and one column for each coefficient."""
        with self._explained(table):
            matrix = self._model_matrix(self._spec, table).to_numpy(float, na_value=np.nan)
        for name, values in zip(self.coefficients, matrix.T, strict=True):
            remedy = "Mend the data, or use another transform."
            refuse_rows(table, ~np.isfinite(values), f"The term {name!r} is not finite", remedy)
        return matrix

    @property
    def categorical(self) -> set[str]:
        """The covariates that are read as categories."""
        trees = (factor.tree for factor in self._parsed.factors.values())
        return {x for tree in trees if self._right.is_categorical(tree) for x in columns_read(tree)}

    def partners(self, covariate: str) -> list[str]:
        """The other covariates that share a term with this one, so that its effect varies."""
        factors, found = self._parsed.factors, []
        for term in self._parsed.terms:
            own = [factors[each.expr].tree for each in term.factors if each.expr in factors]
            names = [name for tree in own for name in columns_read(tree)]
            found += names if covariate in names else []
        return [name for name in dict.fromkeys(found) if name != covariate]

    def response_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """One column for each response, as given or as transformed."""
        responses: dict[str, Any] = {}
        for factor, evaluator in zip(self._parsed.responses, self._left, strict=True):
            if isinstance(factor.tree, ast.Name):
                responses[factor.name] = column(table, factor.name).array
                continue
            seen = np.all(
                [column(table, name).notna() for name in columns_read(factor.tree)], axis=0
            )
            values = responses[factor.name] = np.full(len(table), np.nan)
            if seen.any():
                with self._explained(table):
                    values[seen] = evaluator.numbers(factor.tree, table[seen])
            problem = f"The response {factor.name!r} is not finite"
            refuse_rows(table, ~np.isfinite(values) & seen, problem, "Blank it or mend it.")
        return pd.DataFrame(responses, index=table.index)

    def _model_matrix(self, spec: Any, table: pd.DataFrame) -> Any:
        factors = self._parsed.factors.items()
        with np.errstate(all="ignore"):
            values = {key: self._right.factor(factor.tree, table) for key, factor in factors}
            rows = pd.DataFrame(index=range(len(table)))
            return spec.get_model_matrix(rows, context=values, na_action="ignore")

    def _check_terms(self, data: pd.DataFrame) -> None:
        parsed, right = self._parsed, self._right
        sizes = {
            key: len(right.levels(factor.tree))
            for key, factor in parsed.factors.items()
            if right.is_categorical(factor.tree)
        }
        for term in parsed.terms:
            count = math.prod(sizes.get(factor.expr, 1) for factor in term.factors)
            too_large = count > MANY_CATEGORIES and count * len(data) > MOST_ENTRIES
            if too_large or count > len(data):
                raise InputError(
                    f"The term {parsed.spelled(term)!r} has {count:,} categories in {len(data):,} "
                    "rows, too many for a coefficient each. If it is an id, take it out of the "
                    "formula and give it to the model as its site, area or group."
                )
        for key, factor in parsed.factors.items():
            if isinstance(factor.tree, ast.Name):
                _question_column(column(data, factor.name), sizes.get(key))
        for outer, inner in parsed.nested:
            if (
                outer in parsed.factors
                and inner in parsed.factors
                and not {outer, inner} & {*sizes}
            ):
                a, b = parsed.spelled(outer), parsed.spelled(inner)
                warn(
                    f"In a formula, {a} / {b} means {a} + {a}:{b}, and was fitted so. Write that "
                    f"to confirm it, or I({a} / {b}) for the ratio."
                )

    @contextmanager
    def _explained(self, table: pd.DataFrame) -> Iterator[None]:
        """Turn a library's errors into ours, and point out a name that lacks its backticks."""
        try:
            yield
        except InputError as error:
            unquoted = re.sub("`[^`]*`", "", str(self.formula))
            signed = (x for x in map(str, table.columns) if re.search(r"[^\w. ]", x))
            for name in (name for name in signed if name in unquoted):
                raise InputError(f"{error} To use the column {name!r}, write `{name}`.") from None
            raise
        except (FormulaicError, ArithmeticError, LookupError, TypeError, ValueError) as error:
            reason = re.sub(r"__factor[0-9]+__", "a term", str(error))
            raise InputError(
                f"The formula {self.formula!r} fails on this table: {reason}"
            ) from None


def _require_columns(factor: Factor, data: pd.DataFrame) -> None:
    names = columns_read(factor.tree)
    if not names or function_of(factor.tree) == "c":
        remedy = "Use 1 for the intercept, C(x) for categories, and a + b ~ x for two responses."
        raise InputError(f"{factor.name!r} must come from a column. {remedy}")
    for name in names:
        column(data, name)


def _question_column(values: pd.Series, categories: int | None) -> None:
    """Speak up where a column, entered by its bare name, may not be read as was meant."""
    name = str(values.name)
    confirmed = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
    if categories is None:
        if is_dates(values):
            raise InputError(
                f"Column {name!r} holds dates, and a slope needs numbers in a unit of your choice. "
                "Add a column of years, with =YEAR(A2) in a spreadsheet, or of days since a fixed "
                f"date. For an effect of each date, write {confirmed}."
            )
        if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.categories.size > 2:
            warn(
                f"Column {name!r} is stored as categories but holds numbers, so it gets one slope. "
                f"Write {confirmed} for an effect of each value, or I({confirmed[2:]} to confirm."
            )
    elif looks_like_numbers(values):
        warn(
            f"Column {name!r} holds text that looks like numbers, such as "
            f"{listing(values.unique()[:3])}, and was taken as {categories:,} categories. For a "
            f"slope, make it a column of plain numbers. For categories, write {confirmed}."
        )
    elif categories == len(values) >= FEW_ROWS:
        warn(
            f"Column {name!r} has another label in every row, as an id does, so each row gets its "
            f"own coefficient. Take it out of the formula, or write {confirmed} to confirm."
        )
