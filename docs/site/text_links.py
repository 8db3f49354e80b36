"""Turns citations and public names into links, so that the pages need no markup for either."""

import re
from collections import Counter
from functools import cache

from api_pages import public_names
from bibliography import citations
from docutils import nodes
from sphinx.application import Sphinx

BIBLIOGRAPHY = "docs/bibliography"
UNLINKED = (nodes.reference, nodes.title, nodes.literal, nodes.FixedTextElement, nodes.math)


@cache
def api_pages() -> dict[str, str]:
    """The page of each way to write a public name. A bare word such as `total` is left out."""
    names = [name for members in public_names().values() for name in members]
    last = Counter(name.rpartition(".")[2] for name in names)
    pages = {}
    for name in names:
        path, bare = name.partition(".")[2], name.rpartition(".")[2]
        pages[f"sz.{path}"] = name
        if "." in path:
            pages[path] = name
        if last[bare] == 1 and ("_" in bare or not bare.islower()):
            pages[bare] = name
    return pages | {module.replace("spatialzoo", "sz"): module for module in public_names()}


def may_link(node: nodes.Node) -> bool:
    while (node := node.parent) is not None:
        if isinstance(node, UNLINKED):
            return False
    return True


def link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    for literal in list(tree.findall(nodes.literal)):
        target = api_pages().get(re.sub(r"\(.*\)$", "", literal.astext()))
        if target and may_link(literal) and page != f"docs/api/{target}":
            address = app.builder.get_relative_uri(page, f"docs/api/{target}")
            link = nodes.reference(refuri=address, internal=True)
            literal.parent.replace(literal, link)
            link += literal


def link_citations(app: Sphinx, tree: nodes.document, page: str) -> None:
    address = app.builder.get_relative_uri(page, BIBLIOGRAPHY)
    for paragraph in list(tree.findall(nodes.paragraph)):
        children: list[nodes.Node] = []
        for child in paragraph.children:  # Markdown gives each line a node of its own
            if children and isinstance(child, nodes.Text) and isinstance(children[-1], nodes.Text):
                child = nodes.Text(children.pop() + child)
            children.append(child)
        paragraph[:] = children
    for text in list(filter(may_link, tree.findall(nodes.Text))):
        parts, done = [], 0
        for start, end, work in citations(text):
            if work is None:
                continue
            if page == BIBLIOGRAPHY and isinstance(text.parent, nodes.strong):
                text.parent.parent.parent["ids"].append(work.key)
                continue
            target = {"refuri": f"{address}#{work.key}", "reftitle": work["title"]}
            link = nodes.reference("", text[start:end], internal=True, **target)
            parts += [nodes.Text(text[done:start]), link]
            done = end
        if parts:
            at = next(i for i, child in enumerate(text.parent.children) if child is text)
            text.parent[at : at + 1] = [*parts, nodes.Text(text[done:])]


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-resolved", link_names)
    app.connect("doctree-resolved", link_citations)
    return {"parallel_read_safe": True}
