"""The fields that `fit compose` takes in its formula, such as bym2(zone) and matern(x, y).

Each is a term of `sz.priors`, with the graph, mesh and domain that the command's options give.
"""

import ast
import dataclasses
from argparse import Namespace
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd
import pymc as pm

import spatialzoo as sz
from spatialzoo.cli.flags import flag, given
from spatialzoo.cli.inputs import read_neighbours
from spatialzoo.cli.model_inputs import made_mesh, model_keywords
from spatialzoo.columns import name_key
from spatialzoo.composition.formula_parts import MEAN, outermost, pieces_of
from spatialzoo.composition.formula_syntax import TOKEN, expression, with_backticks
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.geometry.coordinates import planar_domain
from spatialzoo.priors.terms.areal import KINDS
from spatialzoo.priors.terms.term import Term


class _Form(NamedTuple):
    term: str  # its class in sz.priors
    words: tuple[str, ...]  # the arguments that need no name; a map of points needs no x and y
    settled: Mapping[str, Any] = MappingProxyType({})


FORMS = {
    **{kind: _Form("Areal", ("area",), {"kind": kind}) for kind in KINDS},
    "matern": _Form("Matern", ("x", "y")),
    "barrier": _Form("Barrier", ("x", "y")),
    "covariogram": _Form("Covariogram", ("site", "x", "y")),
    "road": _Form("RoadMatern", ("position",)),
    "rw1": _Form("RandomWalk", ("time",), {"order": 1}),
    "rw2": _Form("RandomWalk", ("time",), {"order": 2}),
    "series": _Form("Series", ("time",)),
    "iid": _Form("IID", ("group",)),
    "interaction": _Form("Interaction", ("first", "second")),
}
_FROM_OPTIONS = ("graph", "network", "mesh", "domain", "crs")


def composed_model(options: Namespace, table: pd.DataFrame) -> pm.Model:
    formula, calls = _without_fields(options.formula, table)
    builder = _Builder(options, table, formula)
    terms = {name: [builder.term(call) for call in own] for name, own in calls.items()}
    builder.refuse_unused()
    keywords = {name: x for name, x in builder.keywords.items() if name not in _FROM_OPTIONS}
    return sz.models.compose(formula, table, terms=terms, **keywords)


def _without_fields(formula: str, table: pd.DataFrame) -> tuple[str, dict[str, list[ast.Call]]]:
    """The rest of the formula, which `compose` reads, and the fields of each linear predictor."""
    known, parts, calls = {name_key(name) for name in table.columns}, [], {}
    for number, part in enumerate(pieces_of(with_backticks(formula, table), ";")):
        if len(halves := pieces_of(part, "~")) != 2:
            parts.append(part)  # `compose` says what is wrong with it
            continue
        own, kept = [], ""
        for piece in pieces_of(halves[1], "+"):
            added, *removed = pieces_of(piece, "-")
            outside = [token for token, *_ in outermost(added)]
            if outside[1:] == [")"] and outside[0] in FORMS:
                own.append(_call(added, known))
                kept += "".join(f"-{each}" for each in removed)
            else:
                kept += f"+{piece}"
        right = kept.removeprefix("+").strip() or "1"
        parts.append(f"{halves[0].strip()} ~ {right}" if own else part.strip())
        calls[halves[0].strip() if number else MEAN] = own
    return "; ".join(parts), calls


def _call(text: str, known: set[str]) -> ast.Call:
    try:
        return expression(TOKEN.findall(text), known)
    except (SyntaxError, RecursionError):
        raise InputError(
            f'{text.strip()!r} cannot be read. Write a field like "leroux(zone, time=year)".'
        ) from None


class _Builder:
    """Makes terms, and reads each file or makes each mesh once."""

    def __init__(self, options: Namespace, table: pd.DataFrame, formula: str) -> None:
        self._options, self._table, self._formula = options, table, formula
        self._made: dict[tuple, Any] = {}
        self._used: set[str] = set()

    @cached_property
    def keywords(self) -> dict[str, Any]:
        return model_keywords(self._options, read_graph=False)

    def term(self, call: ast.Call) -> Term:
        text, form = ast.unparse(call), FORMS[ast.unparse(call.func)]
        kind = getattr(sz.priors, form.term)
        takes = {each.name for each in dataclasses.fields(kind) if each.init}
        arguments = {**self._arguments(call, form, takes), **form.settled}
        if "x" in arguments:
            arguments["coords"] = arguments.pop("x"), arguments.pop("y")
        if "crs" in takes and "crs" in self.keywords:
            arguments["crs"] = self._option("crs", text)
        if "domain" in takes:
            arguments["domain"] = self._option("domain", text)
        if "mesh" in takes:
            arguments["mesh"] = self._mesh(arguments, text)
        if "domain" in takes:
            crs, plane = self.keywords.get("crs"), arguments["mesh"].crs
            arguments["domain"] = planar_domain(arguments["domain"], crs=crs, to_crs=plane).polygon
        if "graph" in takes:
            arguments["graph"] = self._neighbours(arguments["area"], False, text)
        distance = arguments.pop("distance", "straight")
        require_choice("distance", distance, ("straight", "network"))
        if distance == "network":
            arguments["network"] = self._neighbours(arguments["site"], True, text)
        return kind(**arguments)

    def refuse_unused(self) -> None:
        unused = [flag(x) for x in _FROM_OPTIONS if x in self.keywords and x not in self._used]
        if "mesh" not in self._used:
            unused += [flag(f"mesh_{name}") for name in given(self._options, "mesh")]
        if unused:
            raise InputError(
                f"No field in the formula uses {' or '.join(unused)}. Add one, such as bym2(zone) "
                "or matern(x, y), or leave that out."
            )

    def _arguments(self, call: ast.Call, form: _Form, takes: set[str]) -> dict[str, Any]:
        named = {str(each.arg): each.value for each in call.keywords}
        nodes = dict(zip(form.words, call.args, strict=False))
        options = takes - {*form.words, *form.settled, *_FROM_OPTIONS, "coords"}
        options |= {"distance"} if "network" in takes else set()
        needed = [word for word in form.words if word not in ("x", "y")]
        if len(call.args) not in (len(needed), len(form.words)) or set(named) - options:
            raise InputError(
                f"{ast.unparse(call)!r} must be like {ast.unparse(call.func)}"
                f"({', '.join(form.words)}). It may also name {listing(sorted(options), 20)}."
            )
        return {name: self._value(node, call) for name, node in (nodes | named).items()}

    def _value(self, node: ast.expr, call: ast.Call) -> Any:
        """A bare word is text, whether it names a column or a choice."""
        match node:
            case ast.Name():
                return node.id.strip("`")
            case ast.Constant():
                return node.value
            case ast.Tuple() | ast.List():
                return [self._value(each, call) for each in node.elts]
            case ast.Call() if ast.unparse(node.func) in FORMS:
                return self.term(node)
        raise InputError(
            f"{ast.unparse(node)!r} in {ast.unparse(call)!r} must be a column, a word or a number. "
            "Compute any transform as a column first."
        )

    def _option(self, name: str, text: str) -> Any:
        if name not in self.keywords:
            raise InputError(f"The field {text!r} needs a file as {flag(name)}.")
        self._used.add(name)
        return self.keywords[name]

    def _neighbours(self, ids: str, as_network: bool, text: str) -> Any:
        if (key := ("graph", ids, as_network)) not in self._made:
            path = self._option("graph", text)
            self._made[key] = read_neighbours(path, self._options, ids, as_network)
        return self._made[key]

    def _mesh(self, arguments: dict[str, Any], text: str) -> Any:
        if "mesh" in self.keywords:
            return self._option("mesh", text)
        self._used.add("mesh")
        if (key := ("mesh", arguments.get("coords"), "domain" in arguments)) not in self._made:
            sizes = given(self._options, "mesh")
            self._made[key] = made_mesh(self._formula, self._table, arguments, sizes)
        return self._made[key]
