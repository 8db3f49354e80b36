"""Formulas as they were read for saved fits of format 1, faults included.

Their draws belong to those columns: ^ was a bitwise operation, integers could overflow, and numbers
of dtype object were categories. No new model is built this way.
"""

import ast
import re
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.utils.code import sanitize_variable_names

from spatialzoo.columns import column, label_column, numeric_column, refuse_rows
from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_syntax import with_backticks
from spatialzoo.errors import InputError, SpatialzooWarning, listing
from spatialzoo.values import uncoded

# Each of these either works row by row or remembers what it learnt from the fitted data. So a
# prediction never depends on the other rows, and a formula from a file can run nothing else.
_ROW_BY_ROW = ("abs", "clip", "cos", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum")
_ROW_BY_ROW += ("sin", "sqrt", "tanh", "where")  # type: ignore[assignment]
_FUNCTIONS = {name: getattr(np, name) for name in _ROW_BY_ROW}
_TRANSFORMS = ("C", "I", "bs", "cc", "center", "cr", "poly", "scale", "standardize")
_CONTRASTS = ("Treatment", "Sum", "contr.treatment", "contr.sum")
_CALLS = {*_FUNCTIONS, *(f"np.{name}" for name in _FUNCTIONS), *_TRANSFORMS, *_CONTRASTS}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
# Formulaic pastes a call's text into further code, so nothing in a string may end a quotation.
_QUOTING = re.compile(r"""['"`\\]""")


def design_as_fitted(formula: str, data: pd.DataFrame) -> Design:
    """Today's design if it has the same columns, and otherwise the old one with a caveat."""
    old = _OldDesign(formula, data)
    try:
        with warnings.catch_warnings(action="ignore", category=SpatialzooWarning):
            new = Design(formula, data, blank_rows_count=True)
        same = _same(old.matrix(data), new.matrix(data))
        same &= _same(*(design.response_table(data).to_numpy() for design in (old, new)))
        reason = "It now gives other columns."
    except InputError as error:
        same, reason = False, f"It is now refused: {error}"
    if same and new.coefficients.equals(old.coefficients) and new.responses == old.responses:
        return new
    if not same:
        old.caveat = (
            f"This fit was saved by an earlier release, which may have misread its formula "
            f"{formula!r}. {reason} The fit predicts as it was fitted; fit it again to correct it."
        )
    return old


def _same(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape or old.dtype.kind != "f" or new.dtype.kind != "f":
        return pd.DataFrame(old).equals(pd.DataFrame(new))
    return np.allclose(old, new, rtol=1e-12, atol=0, equal_nan=True)


class _OldDesign(Design):
    """Formulaic evaluates each factor, once `_columns` has found that it holds nothing else."""

    def __init__(self, formula: str, data: pd.DataFrame) -> None:
        self.formula, self._fitted = formula, data
        parsed = _parse(with_backticks(formula, data))
        self._responses = [term.factors[0] for term in parsed.lhs]
        self.responses = [factor.expr for factor in self._responses]
        factors = [factor for term in parsed.rhs for factor in term.factors]
        self.covariates = list(dict.fromkeys(name for f in factors for name in _columns(f)))
        self._numeric = [name for name in self.covariates if column(data, name).dtype.kind in "iuf"]
        matrix = self._evaluate(parsed.rhs, self._checked(data))
        self._spec = matrix.model_spec
        self.coefficients = pd.Index([str(name) for name in matrix.columns])
        if self.coefficients.has_duplicates:
            raise InputError("A covariate has the name of another coefficient. Rename its column.")

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """One row for each of the table's, and one column for each coefficient."""
        checked = self._checked(table)
        for factor, (_, state) in self._spec.encoder_state.items():
            if factor in checked and "categories" in state:
                known = state["categories"]
                problem = f"Column {factor!r} has a category that was not fitted"
                refuse_rows(table, ~checked[factor].isin(known), problem, f"Use {listing(known)}.")
        matrix = self._evaluate(self._spec, checked).to_numpy(float, na_value=np.nan)
        for name, values in zip(self.coefficients, matrix.T, strict=True):
            remedy = "Mend the data, or use another transform."
            refuse_rows(table, ~np.isfinite(values), f"The term {name!r} is not finite", remedy)
        return matrix

    def response_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """One column for each response, as given or as transformed."""
        responses = {}
        for factor in self._responses:
            if factor.eval_method.value == "lookup":
                responses[factor.expr] = column(table, factor.expr).array
                continue
            read = {
                name: numeric_column(table, name, allow_missing=True) for name in _columns(factor)
            }
            inputs = pd.DataFrame(read, index=range(len(table)))
            terms = formulaic.Formula([formulaic.parser.types.Term([factor])])
            values = self._evaluate(terms, inputs).to_numpy(float)[:, 0]
            missing = inputs.isna().any(axis=1).to_numpy()
            problem = f"The response {factor.expr!r} is not finite"
            refuse_rows(table, ~np.isfinite(values) & ~missing, problem, "Blank it or mend it.")
            responses[factor.expr] = np.where(missing, np.nan, values)
        return pd.DataFrame(responses, index=table.index)

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for name in self.covariates:
            raw = label_column(table, name)
            if name in self._numeric or raw.dtype.kind in "mM":
                values = numeric_column(table, name)
                columns[name] = values.astype(np.int64) if raw.dtype.kind in "iu" else values
            elif isinstance(raw.dtype, pd.CategoricalDtype):
                columns[name] = raw.cat.remove_unused_categories().array
            elif (fitted := column(self._fitted, name)).dtype == object != uncoded(fitted).dtype:
                stored = dict(zip(uncoded(fitted), fitted, strict=True))  # such as Decimal("0.1")
                columns[name] = np.array([stored.get(x, x) for x in uncoded(raw)], object)
            else:
                columns[name] = raw.to_numpy(bool if raw.dtype.kind == "b" else object)
        kinds = {name: object for name, values in columns.items() if values.dtype == object}
        return pd.DataFrame(columns, index=range(len(table))).astype(kinds)

    def _evaluate(self, spec: Any, table: pd.DataFrame) -> Any:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(table, context=_FUNCTIONS, na_action="ignore")
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
            raise InputError(f"The formula {self.formula!r} fails on this table: {error}") from None


def _parse(formula: str) -> Any:
    example = 'Write it like "count ~ 1 + traffic", with names that have spaces in `backticks`.'
    try:
        parsed = formulaic.Formula(formula) if isinstance(formula, str) else None
    except (FormulaicError, SyntaxError, ValueError, IndexError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The formula {formula!r} cannot be read: {reason} {example}") from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides) or not sides[0]:
        raise InputError(f"The formula {formula!r} needs a response, a ~ and terms. {example}")
    if any(len(term.factors) != 1 or not _columns(term.factors[0]) for term in sides[0]):
        raise InputError(f"Each response in {formula!r} must come from a column. {example}")
    return parsed


def _columns(factor: Any) -> list[str]:
    """The columns that one factor reads. Anything but arithmetic and known calls is refused."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    # Formulaic's own reading of backticks, so that what is checked is what will be evaluated.
    quoted: dict[str, str] = {}
    code = sanitize_variable_names(factor.expr, {}, quoted, template="_quoted_{}")

    def read(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [quoted.get(node.id, node.id)]
        if isinstance(node, ast.Attribute) and ast.unparse(node) == "np.pi":
            return []
        if isinstance(node, ast.Constant) and _QUOTING.search(str(node.value)):
            raise InputError(
                f"The term {factor.expr!r} is not allowed in a formula: a label in it holds a "
                "quote or a backslash. Rename that category."
            )
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _CALLS:
            parts: list[ast.AST] = [*node.args, *node.keywords]
        elif isinstance(node, _SYNTAX + _OPERATORS) and not _is_private_keyword(node):
            parts = list(ast.iter_child_nodes(node))
        else:
            raise InputError(
                f"The term {factor.expr!r} is not allowed in a formula. Compute it as a column, or "
                f"give an offset as `exposure`. A formula may use arithmetic and "
                f"{listing([*_TRANSFORMS, *_FUNCTIONS], 30)}."
            )
        return [name for part in parts for name in read(part)]

    try:
        return read(ast.parse(code.strip(), mode="eval").body)
    except (SyntaxError, RecursionError):
        raise InputError(f"The term {factor.expr!r} cannot be read. Check its brackets.") from None


def _is_private_keyword(node: ast.AST) -> bool:
    """`**options`, or one of the keywords by which Formulaic passes its own state."""
    return isinstance(node, ast.keyword) and (node.arg or "_").startswith("_")
