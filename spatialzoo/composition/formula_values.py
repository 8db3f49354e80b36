"""The value of one factor of a formula, in each row of a table.

The tree of an expression is walked, never compiled, so a formula from a file can run nothing but
what is listed here. Numbers are always floats. Each function either works row by row or remembers
what it learnt from the fitted table, so a row's value never depends on the rows beside it.
"""

import ast
import datetime
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from spatialzoo.columns import column, label_column, numeric_column, refuse_rows
from spatialzoo.errors import InputError, listing
from spatialzoo.values import is_dates, is_numbers, uncoded

_UNARY = "abs ceil cos exp expm1 floor log10 log1p log2 sin sqrt tan tanh".split()  # noqa: SIM905
_ROW_BY_ROW: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _UNARY}
_ROW_BY_ROW |= {
    "I": lambda x: x,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "clip": np.clip,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "where": np.where,
}
_FROZEN = ("bs", "cc", "center", "cr", "poly", "scale", "standardize")
_SYNONYMS = {"factor": "C", "as.factor": "C", "ifelse": "where", "ceiling": "ceil"}
_SYNONYMS |= {"pmax": "maximum", "pmin": "minimum"}
_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum")}
_CONTRASTS |= {"contr.treatment": TRANSFORMS["contr"].treatment, "contr.sum": TRANSFORMS["Sum"]}
_INSTEAD = {
    "offset": "Add an offset by itself, as in y ~ x + offset(log(area)).",
    "cbind": "Give the successes as the response and the trials as `exposure`, or write a + b ~ x.",
    "relevel": "Write C(group, Treatment('reference')).",
    "weights": "Write it after the response, as in y | weights(w) ~ x.",
    "censored": "Write it after the response, as in y | censored(1, 4) ~ x.",
    "ns": "Write cr(x, df=4) for a natural cubic spline.",
    "s": "Add a smooth by itself, as in y ~ s(x), or s(x, by=z) for its product with z.",
    "mean": "Write center(x) for x - mean(x).",
    "max": "Write maximum(a, b) for the larger of two in each row.",
    "min": "Write minimum(a, b) for the smaller of two in each row.",
    "ln": "Write log(x).",
}
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_ARITHMETIC |= {ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide}
_ARITHMETIC |= {ast.USub: np.negative, ast.UAdd: np.positive}  # type: ignore[dict-item]
_LOGIC = {ast.BitAnd: np.minimum, ast.BitOr: np.maximum, ast.Invert: lambda x: 1 - x}
_COMPARISONS = {ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt}
_COMPARISONS |= {ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}


def function_of(node: ast.AST) -> str | None:
    """The name under which a call is listed here, or None if the node is no call."""
    if not isinstance(node, ast.Call):
        return None
    name = ast.unparse(node.func).removeprefix("np.")
    return _SYNONYMS.get(name, name)


def columns_read(node: Any) -> list[str]:
    """The columns in an expression. Anything but arithmetic and the listed calls is refused."""
    function = function_of(node)
    parts: list[Any]
    if isinstance(node, ast.Name):
        return [node.id.strip("`")]
    if isinstance(node, ast.Constant) or ast.unparse(node) == "np.pi":
        return []
    if function in (*_FROZEN, "C") and node.args:
        parts = node.args[:1]
        _options(node)
    elif function in (*_ROW_BY_ROW, "c"):
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
    elif (
        isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _ARITHMETIC | _LOGIC
    ) or isinstance(node, ast.Compare | ast.List | ast.Tuple):
        parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    else:
        calls = listing(["C", *_FROZEN, *_ROW_BY_ROW], 40)
        remedy = f"Compute it as a column. A formula may use arithmetic and {calls}."
        raise _not_allowed(node, _INSTEAD.get(str(function), remedy))
    return [name for part in parts for name in columns_read(part)]


def _not_allowed(node: ast.AST, remedy: str) -> InputError:
    return InputError(f"The term {ast.unparse(node)!r} is not allowed in a formula. {remedy}")


def _options(call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
    """What follows a transform's first argument, which must be the same for every row."""
    if any((keyword.arg or "_").startswith("_") for keyword in call.keywords):
        raise _not_allowed(call, "Remove the option that begins with _ or **.")
    named = {str(keyword.arg): _constant(keyword.value) for keyword in call.keywords}
    return [_constant(each) for each in call.args[1:]], named


def _constant(node: Any) -> Any:
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.List | ast.Tuple) or function_of(node) == "c":
        return [
            _constant(each) for each in getattr(node, "elts", None) or getattr(node, "args", [])
        ]
    if ast.unparse(node) in _CONTRASTS:
        return _CONTRASTS[ast.unparse(node)]()
    if (function := function_of(node)) in _CONTRASTS:
        named = {str(keyword.arg): _constant(keyword.value) for keyword in node.keywords}
        return _CONTRASTS[function](*map(_constant, node.args), **named)
    if columns_read(node):
        raise _not_allowed(node, "An option must be a number or a label in quotes, not a column.")
    value = float(Evaluator(pd.DataFrame()).numbers(node, pd.DataFrame(index=[0]))[0])
    return int(value) if value.is_integer() else value


def label_key(label: Any) -> str:
    """One spelling for 1, 1.0, True and "1", and one for a date of any type."""
    if isinstance(label, Real | np.bool_):
        return str(int(label)) if float(label).is_integer() else repr(float(label))  # type: ignore[arg-type]
    return str(pd.Timestamp(label) if isinstance(label, datetime.date) else label)


class Evaluator:
    """Evaluates expressions. `fitted` fixes categories, and the first rows given fix transforms."""

    def __init__(self, fitted: pd.DataFrame) -> None:
        self._fitted = fitted
        self._states: dict[str, dict[str, Any]] = {}

    def is_categorical(self, node: Any) -> bool:
        """Whether an expression gives labels. A column does unless it holds numbers or dates."""
        function = function_of(node)
        if isinstance(node, ast.Name):
            state = self._state(node)
            if "labels" not in state:
                values = column(self._fitted, node.id.strip("`"))
                numeric = is_numbers(values) or is_dates(values) or values.dtype.kind in "mc"
                state["labels"] = not numeric
            return state["labels"]
        if function in ("I", "where"):
            return any(map(self.is_categorical, node.args[-2:]))
        return function == "C" or isinstance(getattr(node, "value", None), str)

    def levels(self, node: Any) -> list[Any]:
        """The fitted categories, with the reference first unless a contrast names another."""
        state = self._state(node)
        if "levels" not in state:
            given = _options(node)[1].get("levels") if function_of(node) == "C" else None
            state["levels"] = given or _sorted_levels(self._labels(node, self._fitted))
        return state["levels"]

    def factor(self, node: Any, table: pd.DataFrame) -> Any:
        """A factor as Formulaic takes it: numbers, several columns of them, or categories."""
        if self.is_categorical(node):
            levels = self.levels(node)
            args, named = _options(node) if function_of(node) == "C" else ([], {})
            coded = pd.Categorical.from_codes(self._codes(node, table), pd.Index(levels))
            return TRANSFORMS["C"](pd.Series(coded), *args, **named | {"levels": levels})
        return (
            self._frozen(node, table) if function_of(node) in _FROZEN else self.numbers(node, table)
        )

    def numbers(self, node: Any, table: pd.DataFrame) -> np.ndarray:
        """One float for each row. A truth value is 1 or 0, or NaN if what it compares is."""
        if self.is_categorical(node):
            for name in columns_read(node):
                numeric_column(table, name)  # names the rows that are no numbers
            raise InputError(
                f"{ast.unparse(node)} is text or categories, and the formula needs numbers there. "
                "Convert the column to numbers, or compare it, as in I(group == 'a')."
            )
        with np.errstate(all="ignore"):
            values = self._computed(node, table)
        if isinstance(values, dict) or np.ndim(values) > 1:
            raise _not_allowed(node, "It gives several columns, so it must be a term by itself.")
        return np.broadcast_to(np.asarray(values, float), len(table)).copy()

    def _computed(self, node: Any, table: pd.DataFrame) -> Any:
        if isinstance(node, ast.Name):
            return numeric_column(table, node.id.strip("`"))
        if isinstance(node, ast.Constant | ast.Attribute):
            return node.value if isinstance(node, ast.Constant) else np.pi
        if isinstance(node, ast.Compare):
            pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return np.min([self._compared(*pair, table) for pair in pairs], axis=0)
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            sides = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
            if type(node.op) in _LOGIC:
                return _LOGIC[type(node.op)](*(self._truth(side, table) for side in sides))  # type: ignore[operator]
            return _ARITHMETIC[type(node.op)](*(self.numbers(side, table) for side in sides))  # type: ignore[index]
        function = function_of(node)
        if function in _FROZEN:
            return self._frozen(node, table)
        if function not in _ROW_BY_ROW:
            raise _not_allowed(node, "A list may only be an option, or follow %in%.")
        return self._row_by_row(str(function), node, table)

    def _row_by_row(self, function: str, node: ast.Call, table: pd.DataFrame) -> np.ndarray:
        def argument(each: ast.expr) -> Any:
            return None if ast.unparse(each) == "None" else self.numbers(each, table)

        apply = _ROW_BY_ROW[function]
        args = [argument(each) for each in node.args]
        named = {str(keyword.arg): argument(keyword.value) for keyword in node.keywords}
        # NumPy would take a further argument for the place to write the result.
        most = {"log": 2, "clip": 3, "where": 3}.get(function, getattr(apply, "nin", 1))
        if (
            len(args) + len(named) > most
            or "out" in named
            or (function == "where" and len(args) < 3)
        ):
            raise _not_allowed(node, f"Check the arguments of {function}.")
        values = apply(*args, **named)
        return np.where(np.isnan(args[0]), np.nan, values) if function == "where" else values

    def _truth(self, node: Any, table: pd.DataFrame) -> np.ndarray:
        values = self.numbers(node, table)
        problem = f"{ast.unparse(node)} is neither true nor false"
        remedy = "With &, | and !, use comparisons, as in I(x > 0 & z > 0)."
        refuse_rows(table, ~np.isin(values, (0, 1)) & ~np.isnan(values), problem, remedy)
        return values

    def _compared(self, left: Any, how: ast.cmpop, right: Any, table: pd.DataFrame) -> np.ndarray:
        if isinstance(how, ast.In | ast.NotIn):
            choices = [
                label_key(each) for each in np.atleast_1d(np.array(_constant(right), object))
            ]
            return 1.0 * (np.isin(self._keys(left, table), choices) == isinstance(how, ast.In))
        compare = _COMPARISONS[type(how)]
        if not (self.is_categorical(left) or self.is_categorical(right)):
            a, b = self.numbers(left, table), self.numbers(right, table)
            return np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))
        if isinstance(how, ast.Eq | ast.NotEq):
            return 1.0 * compare(self._keys(left, table), self._keys(right, table))
        for side in (left, right):
            fitted = self._labels(side, self._fitted)
            if getattr(fitted.dtype, "ordered", False):
                order = {label_key(level): k for k, level in enumerate(fitted.cat.categories)}
                a, b = (
                    pd.Series(self._keys(x, table)).map(order).to_numpy() for x in (left, right)
                )
                return np.where(np.isnan(a + b), np.nan, compare(a, b))
        text = ast.unparse(ast.Compare(left, [how], [right]))
        raise InputError(
            f"{text} orders text. Convert the column to numbers or to ordered categories, or list "
            "the labels, as in I(grade %in% c('a', 'b'))."
        )

    def _frozen(self, node: Any, table: pd.DataFrame) -> Any:
        function, state = str(function_of(node)), self._state(node)
        x, (args, named) = self.numbers(node.args[0], table), _options(node)
        what = ast.unparse(node.args[0])
        refuse_rows(table, ~np.isfinite(x), f"{what!r} is not finite", "Mend the data.")
        if function == "bs" and "knots" in state and "extrapolation" not in named:
            ends = state["lower_bound"], state["upper_bound"]
            problem = f"{what!r} is outside the spline's range of {ends[0]:g} to {ends[1]:g}"
            remedy = "To go beyond it, fit with bs(..., extrapolation='extend') or cr(...)."
            refuse_rows(table, (x < ends[0]) | (x > ends[1]), problem, remedy)
        is_first = not state.get("learnt")
        state["learnt"] = True
        if is_first and function == "bs":  # its range covers the rows to be predicted too
            every = self.numbers(node.args[0], self._fitted)
            named = {"lower_bound": np.nanmin(every), "upper_bound": np.nanmax(every)} | named
        if is_first and function in ("bs", "cc", "cr", "poly"):
            size = args[0] if args else named.get("df", named.get("degree", 1))
            if isinstance(size, int | float) and size > len(np.unique(x)) - (function == "poly"):
                raise InputError(
                    f"{what!r} has {len(np.unique(x))} distinct values, too few for "
                    f"{ast.unparse(node)}. Lower its degree or df."
                )
        values = TRANSFORMS[function](x, *args, **named, _state=state)
        if function in ("cc", "cr") and state["constraints"] is None:
            # The basis sums to one, so a column must go wherever the intercept is already spanned.
            return FactorValues(values, spans_intercept=True, drop_field=1)
        return values

    def _labels(self, node: Any, table: pd.DataFrame) -> pd.Series:
        """An expression's values as labels: numbers stay numbers, and a column keeps its dtype."""
        function = function_of(node)
        if function in ("C", "I") and node.args:
            return self._labels(node.args[0], table)
        if isinstance(node, ast.Name):
            return label_column(table, node.id.strip("`"))
        if isinstance(node, ast.Constant):
            return pd.Series([node.value] * len(table))
        if function == "where" and len(node.args) == 3:
            test = self._truth(node.args[0], table)
            labels = (self._labels(each, table).to_numpy(object) for each in node.args[1:])
            values = pd.Series(np.where(test == 1, *labels))
        else:
            values = pd.Series(test := self.numbers(node, table))
        refuse_rows(table, np.isnan(test), f"{ast.unparse(node)!r} has no value", "Mend the data.")
        is_truth = isinstance(node, ast.Compare) or type(getattr(node, "op", None)) in _LOGIC
        return values.astype(bool) if is_truth else values

    def _keys(self, node: Any, table: pd.DataFrame) -> np.ndarray:
        codes, distinct = uncoded(self._labels(node, table)).factorize()
        return np.array([label_key(each) for each in distinct], object)[codes]

    def _codes(self, node: Any, table: pd.DataFrame) -> np.ndarray:
        levels, keys = self.levels(node), self._keys(node, table)
        codes = pd.Index([label_key(level) for level in levels]).get_indexer(pd.Index(keys))
        if (unseen := codes < 0).any():
            found = listing(self._labels(node, table)[unseen].unique())
            problem = f"{ast.unparse(node)} has a category, {found}, that was not fitted"
            refuse_rows(table, unseen, problem, f"Use {listing(levels)}.")
        return codes

    def _state(self, node: ast.AST) -> dict[str, Any]:
        return self._states.setdefault(ast.unparse(node), {})


def _sorted_levels(labels: pd.Series) -> list[Any]:
    if isinstance(labels.dtype, pd.CategoricalDtype):
        levels = uncoded(pd.Series(labels.cat.remove_unused_categories().cat.categories))
    else:
        levels = pd.Series(uncoded(labels).astype("category").cat.categories)
    if levels.dtype.kind == "f" and (levels % 1 == 0).all():
        return [int(level) for level in levels]
    return list({label_key(level): level for level in levels.tolist()}.values())
