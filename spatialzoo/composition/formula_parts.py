"""What a formula holds besides fixed effects.

    y | weights(w) + censored(1, 4) ~ x + offset(log(e)) + (1 | g) + s(z); zero ~ x

These are cut out of the text here. What is left is a plain formula for each linear predictor.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spatialzoo import priors
from spatialzoo.columns import column, name_key, refuse_rows
from spatialzoo.composition.formula_syntax import (
    EXAMPLE,
    TOKEN,
    expression,
    is_name,
    with_backticks,
)
from spatialzoo.composition.formula_values import Evaluator, columns_read
from spatialzoo.errors import InputError
from spatialzoo.priors.terms.term import Term

MEAN = "mu"  # the name of the first linear predictor
_OF_RESPONSE = {"weights": ("weight",), "censored": ("low", "high")}


@dataclass
class Side:
    """The right side of one predictor's formula."""

    fixed: str  # a plain formula, with the responses on its left
    offsets: list[ast.expr] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)


@dataclass
class Parts:
    sides: dict[str, Side]  # by predictor, with the mean's first
    responses: str = ""  # as written
    of_response: dict[str, ast.expr] = field(default_factory=dict)  # weight, low and high


def split(formula: str, data: pd.DataFrame) -> Parts:
    """A formula that has no such part, or is malformed, is left as it is for `parse` to judge."""
    if not isinstance(formula, str):
        return Parts({MEAN: Side(formula)})
    first, *others = pieces_of(with_backticks(formula, data), ";")
    if len(halves := pieces_of(first, "~")) != 2:
        return Parts({MEAN: Side(formula)})
    left, *about = pieces_of(halves[0], "|")
    known = {name_key(name) for name in data.columns}
    try:
        parts = Parts({MEAN: _side(left, halves[1], known)}, left.strip())
        for text in (each for piece in about for each in pieces_of(piece, "+")):
            parts.of_response |= _of_response(text, known, parts.of_response)
        for text in filter(str.strip, others):
            name, *right = (piece.strip() for piece in pieces_of(text, "~"))
            if len(right) != 1 or not name.isidentifier() or name in parts.sides:
                raise InputError(
                    f"{text.strip()!r} must name a parameter of the family, once, and give its "
                    'terms, as in "y ~ x; sigma ~ z".'
                )
            parts.sides[name] = _side(left, right[0], known)
    except (SyntaxError, RecursionError) as error:
        reason = getattr(error, "msg", "it is nested too deeply")
        raise InputError(f"The formula {formula!r} cannot be read: {reason}. {EXAMPLE}") from None
    own = parts.sides[MEAN]
    if not (others or about or own.offsets or own.terms):
        own.fixed = formula
    return parts


def outermost(text: str) -> Iterator[tuple[str, int, int]]:
    """The tokens outside any brackets, each with its start and end."""
    depth = 0
    for token in TOKEN.finditer(text):
        depth += (token[0] in "({[") - (token[0] in ")}]")
        if depth == 0:
            yield token[0], *token.span()


def pieces_of(text: str, sign: str) -> list[str]:
    cuts = [(start, end) for token, start, end in outermost(text) if token == sign]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    return [text[start:end] for start, end in zip(starts, ends, strict=True)]


def _side(left: str, right: str, known: set[str]) -> Side:
    side, kept = Side(""), []
    for piece in pieces_of(right, "+"):
        added, *removed = pieces_of(piece, "-")
        tokens = TOKEN.findall(added)
        outside = [token for token, *_ in outermost(added)]
        if outside == ["offset", ")"]:
            side.offsets.append(_arguments(tokens, known, ("offset",), 1)["offset"])
        elif outside == ["s", ")"]:
            side.terms.append(_smooth(tokens, known))
        elif outside == [")"] and (groups := _group_terms(added.strip()[1:-1])):
            side.terms += groups
        else:
            kept.append(piece)
            continue
        kept += ["-" + each for each in removed]
    fixed = "".join(x if k == 0 or x.startswith("-") else "+" + x for k, x in enumerate(kept))
    side.fixed = f"{left.strip()} ~ {fixed.strip() if kept else 1}"
    return side


def _arguments(
    tokens: list[str], known: set[str], names: tuple[str, ...], needed: int
) -> dict[str, Any]:
    """Those of a call, by name."""
    call = expression(tokens, known)
    given = dict(zip(names, call.args, strict=False)) | {x.arg: x.value for x in call.keywords}
    fits = len(given) == len(call.args) + len(call.keywords) > 0 and set(given) <= set(names)
    if not fits or not set(names[:needed]) <= set(given):
        form = f"{tokens[0]}({', '.join(names)})"
        raise InputError(f"The arguments of {ast.unparse(call)} do not fit {form}. Mend them.")
    return given


def _of_response(text: str, known: set[str], earlier: dict[str, Any]) -> dict[str, ast.expr]:
    outside = [token for token, *_ in outermost(text)]
    names = _OF_RESPONSE.get(outside[0], ()) if outside[1:] == [")"] else ()
    if not names or set(names) & set(earlier):
        raise InputError(
            f"{text.strip()!r} cannot follow the response. After |, write weights(column) or "
            'censored(low, high), each once. For a logical "or", write I(a | b).'
        )
    return _arguments(TOKEN.findall(text), known, names, 0)


def _smooth(tokens: list[str], known: set[str]) -> Term:
    given = _arguments(tokens, known, ("x", "k", "by"), 1)
    kinds = {"x": ast.Name, "k": ast.Constant, "by": ast.Name}
    if not all(isinstance(node, kinds[name]) for name, node in given.items()):
        raise InputError(
            f"{''.join(tokens)} must be like s(x), s(x, k=20) or s(x, by=z), where x and z are "
            "columns. Compute any transform as a column first."
        )
    options = {name: x.value if name == "k" else x.id.strip("`") for name, x in given.items()}
    return priors.Smooth(options.pop("x"), **options)


def _group_terms(text: str) -> list[Term]:
    """The terms of (1 | g), (0 + x | g) or (x || g). There are none if it has no bar."""
    bar = next((token for token, *_ in outermost(text) if token in ("|", "||")), None)
    if bar is None:
        return []
    effects, *groups = (piece.strip() for piece in pieces_of(text, bar))
    names = [name.strip() for name in pieces_of(re.sub(r"-\s*1\b", "+ 0", effects), "+")]
    names = list(filter(None, names))
    slopes = [name for name in names if name not in ("0", "1")]
    if len(groups) != 1 or not names or not all(map(_is_column, [*groups, *slopes])):
        raise InputError(
            f"({text}) must be like (1 | g) or (0 + x | g), where x and g are columns. For nested "
            "or crossed groups, or a transform, add a column that holds it."
        )
    group, by = groups[0].strip("`"), [None] * ("0" not in names) + slopes
    if not by or (bar == "|" and len(by) > 1):
        raise InputError(
            f"({text}) must give one effect, since correlated ones are not offered. For "
            f"independent ones write (1 | {groups[0]}) + (0 + x | {groups[0]}), or use ||."
        )
    return [priors.IID(group) if x is None else priors.IID(group, by=x.strip("`")) for x in by]


def _is_column(text: str) -> bool:
    return len(TOKEN.findall(text)) == 1 and is_name(text)


class RowValues:
    """An expression that gives a number for each row, such as an offset or a weight."""

    def __init__(self, tree: ast.expr, data: pd.DataFrame) -> None:
        self.text, self.columns = ast.unparse(tree), columns_read(tree)
        for name in self.columns:
            column(data, name)
        self._tree, self._evaluator = tree, Evaluator(data)

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        values = self._evaluator.numbers(self._tree, table)
        refuse_rows(table, ~np.isfinite(values), f"{self.text!r} is not finite", "Mend the data.")
        return values
