"""Writes docs/api/, which has a page for each public name. The package's exports are the list."""

import inspect
from functools import cache
from pathlib import Path

from sphinx.application import Sphinx

import spatialzoo

FIRST = ["models", "priors", "outputs", "plots", "diagnostics"]


@cache
def public_names() -> dict[str, dict[str, object]]:
    """What the package and each of its public modules export, by dotted name."""
    exports = {name: getattr(spatialzoo, name) for name in spatialzoo.__all__}
    modules = [name for name, member in exports.items() if inspect.ismodule(member)]
    found = {"spatialzoo": {f"spatialzoo.{x}": exports[x] for x in exports if x not in modules}}
    for name in dict.fromkeys(FIRST + modules):
        module = exports[name]
        found[f"spatialzoo.{name}"] = {
            f"spatialzoo.{name}.{inner}": getattr(module, inner) for inner in module.__all__
        }
    return found


def heading(text: str) -> str:
    return f"{text}\n{'=' * len(text)}\n\n"


def module_page(module: str, names: list[str]) -> str:
    described = getattr(spatialzoo, module.partition(".")[2], spatialzoo)
    listed = "".join(f"   ~{name}\n" for name in names)
    return (
        heading(module.replace("spatialzoo", "sz"))
        + f"{inspect.getdoc(described)}\n\n.. autosummary::\n   :signatures: none\n\n{listed}\n"
        + f".. toctree::\n   :hidden:\n\n{listed.replace('~', '')}"
    )


def member_page(name: str, member: object) -> str:
    short = name.rpartition(".")[2]
    if name.count(".") > 1 and getattr(spatialzoo, short, None) is member:
        body = f".. py:data:: {name}\n\n   This is another name for `sz.{short}`.\n"
    elif inspect.ismodule(member):
        body = f".. py:module:: {name}\n\n.. automodule:: {member.__name__}\n   :members:\n"
        body += "   :undoc-members:\n"
    elif inspect.isclass(member):
        body = f".. autoclass:: {name}\n   :members:\n"
    else:
        body = f".. autofunction:: {name}\n"
    return heading(short) + body


def write_pages(app: Sphinx) -> None:
    pages = {}
    for module, members in public_names().items():
        pages[module] = module_page(module, list(members))
        pages |= {name: member_page(name, member) for name, member in members.items()}
    folder = Path(app.srcdir, "docs", "api")
    folder.mkdir(exist_ok=True)
    for path in folder.glob("*.rst"):
        if path.stem not in pages:
            path.unlink()
    for name, text in pages.items():
        path = folder / f"{name}.rst"
        # A page that is left untouched is not built again.
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_pages)
    return {"parallel_read_safe": True}
