"""The library's signatures and docstrings, read from its source: importing it takes seconds."""

import ast
import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

PACKAGE = Path(__file__).resolve().parents[1]


class Keyword(NamedTuple):
    name: str
    annotation: str
    required: bool
    default: Any
    help: str


class Function(NamedTuple):
    summary: str
    description: str
    help: dict[str, str]  # for each argument
    keywords: list[Keyword]


@cache
def function(module: str, name: str) -> Function:
    source = PACKAGE.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
    node = next(x for x in ast.parse(source).body if getattr(x, "name", None) == name)
    assert isinstance(node, ast.FunctionDef)
    text = ast.get_docstring(node) or ""
    description, _, section = text.partition("\nParameters\n----------\n")
    helps = {
        argument: " ".join(body.split())
        for names, body in re.findall(
            r"^(\w[\w, ]*?)(?: : .*)?\n((?: +.*\n?)+)", section, re.MULTILINE
        )
        for argument in names.split(", ")
    }
    keywords = [
        Keyword(
            argument.arg,
            ast.unparse(argument.annotation) if argument.annotation else "Any",
            default is None,
            default.value if isinstance(default, ast.Constant) else None,
            helps.get(argument.arg, ""),
        )
        for argument, default in zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
    ]
    return Function(text.partition("\n")[0], description.strip(), helps, keywords)


@cache
def factories() -> dict[str, Function]:
    """All that `spatialzoo.models` exports, but for the composer, whose terms are Python."""
    exports = ast.parse((PACKAGE / "models" / "__init__.pyi").read_text("utf-8")).body
    return {
        alias.name: function(f"models.{line.module}", alias.name)
        for line in exports
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
        if alias.name != "compose"
    }
