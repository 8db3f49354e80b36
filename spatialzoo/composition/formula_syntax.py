"""Reading a formula's text: its responses, its terms, and the expression behind each factor.

Formulaic sees only the algebra of terms, with a placeholder for each factor. What stands inside
a call is parsed here, with R's meaning of ^, &, | and !, and is never compiled or run as code.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from spatialzoo.columns import name_key
from spatialzoo.errors import InputError

EXAMPLE = 'Write it like "count ~ 1 + traffic", with names that have signs in `backticks`.'
TOKEN = re.compile(
    r"""`[^`]+`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[0-9.]+[eE][-+]?[0-9]+(?![\w.])|[\w.]+"""
    r"""|%in%|%/%|%%|\*\*|//|[=!<>]=|&&|\|\||\S"""
)
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_PLACEHOLDER = re.compile(r"__factor[0-9]+__")
# Python's and, or and not bind as R's &, | and ! do: more loosely than a comparison.
_IN_PYTHON = {"^": "**", "%%": "%", "%/%": "//", "%in%": "in", "!": "not"}
_IN_PYTHON |= {"&": "and", "&&": "and", "|": "or", "||": "or"}
_WORDS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "NULL": "None"}
_WORDS |= {word: word for word in ("True", "False", "None", "and", "or", "not", "in")}
_WORDS |= {"pi": "np.pi", "np.pi": "np.pi"}


@dataclass(frozen=True)
class Factor:
    """A column, or an expression in columns. A name in the tree keeps any backticks."""

    name: str
    tree: ast.expr


@dataclass(frozen=True)
class ParsedFormula:
    responses: list[Factor]
    terms: formulaic.SimpleFormula
    factors: dict[str, Factor]  # those of the terms, by their placeholders
    nested: list[tuple[str, str]]  # the two sides of each a / b that may have meant a ratio

    def spelled(self, text: object) -> str:
        """A term or coefficient under the user's own names."""
        return _PLACEHOLDER.sub(lambda found: self.factors[found[0]].name, str(text))


def parse(formula: str, data: pd.DataFrame) -> ParsedFormula:
    """Refuse a formula of which any part would be dropped, or would not mean what it says."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not a {type(formula).__name__}. {EXAMPLE}")
    known = {name_key(name) for name in data.columns}
    factors: dict[str, Factor] = {}

    def spelled(text: str) -> str:
        return _PLACEHOLDER.sub(lambda found: ast.unparse(factors[found[0]].tree), text)

    try:
        tokens = list(
            _with_placeholders(TOKEN.findall(with_backticks(formula, data)), known, factors)
        )
        if tokens.count("~") != 1 or "~" in (tokens[0], tokens[-1]):
            raise InputError(f"The formula {formula!r} needs a response, a ~ and terms. {EXAMPLE}")
        left, right = tokens[: tokens.index("~")], tokens[tokens.index("~") + 1 :]
        responses = _responses(left, spelled)
        _refuse_other_notations(right, spelled)
        nested: list[tuple[str, str]] = []
        _check_algebra(DefaultFormulaParser().get_ast(" ".join(right)), spelled, nested, top=True)
        terms: Any = formulaic.Formula(" ".join(right))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, IndexError, RecursionError) as error:
        reason = spelled(getattr(error, "msg", str(error)).splitlines()[0]).rstrip(".")
        raise InputError(f"The formula {formula!r} cannot be read: {reason}. {EXAMPLE}") from None
    used = [factor.expr for term in terms for factor in term.factors if factor.expr in factors]
    for key in set(responses) & set(used):
        raise InputError(f"{factors[key].name!r} is on both sides of the ~. Remove it from one.")
    on_the_right = {key: factors[key] for key in used}
    return ParsedFormula([factors[key] for key in responses], terms, on_the_right, nested)


def with_backticks(formula: str, data: pd.DataFrame) -> str:
    """Quote the columns whose names are several words. Unquoted, those could mean nothing else."""
    known = {name_key(name) for name in data.columns}

    def quote(match: re.Match) -> str:
        return f"`{match[0]}`" if match[1] and name_key(match[0]) in known else match[0]

    quoted_or_words = r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])([\w.]+(?:\s+[\w.]+)+)"""
    pieces = re.split(r"""('[^']*'|"[^"]*")""", formula)  # labels in quotes stay as they are
    pieces[::2] = [unicodedata.normalize("NFC", piece) for piece in pieces[::2]]
    return re.sub(quoted_or_words, quote, "".join(pieces))


def is_name(token: str) -> bool:
    return bool(re.fullmatch(r"`.+`|[\w.]*\w[\w.]*", token, re.S)) and not _NUMBER.fullmatch(token)


def _with_placeholders(
    tokens: list[str], known: set[str], found: dict[str, Factor]
) -> Iterator[str]:
    """The tokens, with one name for each column, call or {expression}. These go into `found`."""
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        if token == "{":
            end = _closing(tokens, at)
            tree = expression(tokens[at + 1 : end - 1], known)
        elif is_name(token) and tokens[end : end + 1] == ["("]:
            end = _closing(tokens, end)
            tree = expression(tokens[at:end], known)
        else:
            tree = ast.Name(token) if is_name(token) else None
        if tree is not None:
            name = tree.id.strip("`") if isinstance(tree, ast.Name) else ast.unparse(tree)
            keys = {factor.name: key for key, factor in found.items()}
            token = keys.get(name, f"__factor{len(found)}__")
            found.setdefault(token, Factor(name, tree))
        yield token
        at = end


def _closing(tokens: list[str], start: int) -> int:
    depth = 0
    for at in range(start, len(tokens)):
        depth += (tokens[at] in ("(", "{")) - (tokens[at] in (")", "}"))
        if depth == 0:
            return at + 1
    raise SyntaxError("a bracket is not closed")


def expression(tokens: list[str], known: set[str]) -> Any:
    names: dict[str, str] = {}
    code = []
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        if token in _WORDS and name_key(token) not in known:
            token = _WORDS[token]
        elif is_name(token) and following != "=":
            names[key := f"_{len(names)}"] = token
            token = key
        code.append(_IN_PYTHON.get(token, token))
    return _Restored(names).visit(ast.parse(" ".join(code), mode="eval").body)


class _Restored(ast.NodeTransformer):
    """Puts the user's names back, and spells logic with &, | and ~ as coefficients do."""

    def __init__(self, names: dict[str, str]) -> None:
        self.names = names

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(self.names.get(node.id, node.id))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        result, *others = map(self.visit, node.values)
        for other in others:
            operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            result = ast.BinOp(result, operator, other)
        return result

    def visit_Not(self, node: ast.Not) -> ast.unaryop:
        return ast.Invert()


def _responses(tokens: list[str], spelled: Callable[[str], str]) -> list[str]:
    bare = [token for token in tokens if token not in ("(", ")")]
    keys, text = bare[::2], spelled(" ".join(tokens))
    if (
        not all(map(_PLACEHOLDER.fullmatch, keys))
        or bare[1::2] != ["+"] * (len(keys) - 1)
        or not keys
    ):
        if not any(map(_PLACEHOLDER.fullmatch, bare)):
            raise InputError(f"The response {text!r} must come from a column. {EXAMPLE}")
        raise InputError(
            f"Left of the ~, only + has a meaning: it joins several responses. To compute one "
            f"response, write I({text}). {EXAMPLE}"
        )
    if len(set(keys)) < len(keys):
        raise InputError(f"A response is named twice in {text!r}. Name each once.")
    return keys


def _refuse_other_notations(tokens: list[str], spelled: Callable[[str], str]) -> None:
    if "|" in tokens or "||" in tokens:
        raise InputError(
            "A group's effect is added by itself, as in y ~ x + (1 | group) or (0 + x | group). "
            'For a logical "or", write I(a | b).'
        )
    if "." in tokens:
        raise InputError("A formula cannot use . for all other columns. Name each covariate.")
    for at, token in enumerate(tokens):
        if token in ("<", ">", "<=", ">=", "==", "!=", "&", "%", "%%", "//"):
            text = spelled(" ".join(tokens[max(at - 1, 0) : at + 2]))
            raise InputError(
                f"{token} has no meaning between the terms of a formula. Write I({text}), or put "
                "the name in `backticks` if the sign is part of it."
            )


def _check_algebra(
    node: Any, spelled: Callable[[str], str], nested: list[tuple[str, str]], *, top: bool
) -> None:
    """Refuse the operations on terms that look like arithmetic, and would silently do nothing."""
    if not isinstance(node, ASTNode):
        return
    symbol, sides = node.operator.symbol, [list(map(str, each.to_terms())) for each in node.args]
    first, last = sides[0], sides[-1]
    numbers = [term for side in sides for term in side if _NUMBER.fullmatch(term)]
    if symbol == "-":
        removable = {*(node.args[0].to_terms() if len(sides) == 2 else ())}
        absent = [str(term) for term in node.args[-1].to_terms() if term not in removable]
        idle = absent not in ([], ["1"] * top)
    elif symbol in ("**", "^"):
        idle = len(first) < 2 or numbers != last
    elif symbol == ":":
        idle = first == last or "1" in numbers
    else:
        idle = symbol != "+" and (first == last or bool(numbers))
    if idle:
        text = spelled(_written(node)).removeprefix("1 + " if top else "")
        raise InputError(
            f"In a formula, {symbol} acts on terms and not on numbers, so part of {text!r} would "
            f"be lost. To compute with columns, put the arithmetic inside I(), as in I({text})."
        )
    if symbol == "/" and len(first) == len(last) == 1:
        nested.append((first[0], last[0]))
    for k, side in enumerate(node.args):
        _check_algebra(side, spelled, nested, top=top and k == 0 and symbol in ("+", "-"))


def _written(node: Any, binding: float = 0) -> str:
    if not isinstance(node, ASTNode):
        return str(node.token)
    symbol, own = node.operator.symbol, node.operator.precedence
    sides = [_written(side, own + k) for k, side in enumerate(node.args)]
    text = f" {symbol} ".join(sides) if len(sides) == 2 else symbol + sides[0]
    return f"({text})" if own < binding else text
