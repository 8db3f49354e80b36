"""The library's signatures and docstrings, read from its source: importing it takes seconds."""

import ast
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).resolve().parents[1]


class Keyword(NamedTuple):
    name: str
    annotation: str
    required: bool
    default: object  # None unless it is a literal
    help: str
    aliases: list[str]  # the released spellings that are still accepted


class Function(NamedTuple):
    summary: str
    description: str
    help: dict[str, str]  # for each argument
    positional: list[str]
    keywords: list[Keyword]


@cache
def function(module: str, name: str) -> Function:
    source = PACKAGE.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
    return read_function(source, name)


def read_function(source: str, name: str) -> Function:
    node = next(x for x in ast.parse(source).body if getattr(x, "name", None) == name)
    assert isinstance(node, ast.FunctionDef)
    description, sections = _sections(ast.get_docstring(node) or "")
    helps = _parameters(sections.get("Parameters", ""))
    spellings = _old_spellings(node)
    keywords = [
        Keyword(
            argument.arg,
            ast.unparse(argument.annotation) if argument.annotation else "",
            default is None,
            default.value if isinstance(default, ast.Constant) else None,
            helps.get(argument.arg, ""),
            [old for old, new in spellings.items() if new == argument.arg],
        )
        for argument, default in zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
    ]
    positional = [argument.arg for argument in node.args.args]
    return Function(description.partition("\n")[0], description, helps, positional, keywords)


def _sections(docstring: str) -> tuple[str, dict[str, str]]:
    """The text before the first numpydoc heading, and the text under each."""
    opening, *rest = re.split(r"^(\w[\w ]*)\n-{3,}$", docstring, flags=re.MULTILINE)
    return opening.strip(), dict(zip(rest[::2], rest[1::2], strict=True))


def _parameters(section: str) -> dict[str, str]:
    """Each entry is a line of names, with or without their type, over an indented description."""
    entries = (each.partition("\n") for each in re.split(r"\n(?=\S)", section.strip()))
    return {
        name.strip(): " ".join(body.split())
        for header, _, body in entries
        for name in header.partition(":")[0].split(",")
    }


def _old_spellings(node: ast.FunctionDef) -> dict[str, str]:
    """The keywords of `@also_spelled(old="new")`."""
    return {
        str(each.arg): ast.literal_eval(each.value)
        for call in node.decorator_list
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "also_spelled"
        for each in call.keywords
    }


@cache
def factories() -> dict[str, Function]:
    """The models of a formula and a table, but for the composer, whose terms are Python."""
    exports = ast.parse((PACKAGE / "models" / "__init__.pyi").read_text("utf-8")).body
    found = {
        alias.name: function(f"models.{line.module}", alias.name)
        for line in exports
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
        if alias.name != "compose"
    }
    return {name: each for name, each in found.items() if each.positional == ["formula", "data"]}
