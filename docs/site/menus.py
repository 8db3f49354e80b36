"""Menus from plain Markdown, since a `toctree` directive would be clutter on a code host.

A page of contents names each page under it at the start of a list item, or in the last cell of a
table's row. Sphinx warns of any page that no such link reaches.
"""

import re
from pathlib import Path

from api_pages import public_names
from sphinx.application import Sphinx

CONTENTS = {"docs/index", "docs/guides", "CONTRIBUTING"}
LINK = r"\[([^\]]+)\]\(([^)#]+)\.md\)"
ENTRY = re.compile(rf"^- \**{LINK}|\| {LINK} \|$", re.MULTILINE)


def toctree(entries: list[str], *options: str) -> str:
    return "\n".join(["\n\n```{toctree}", ":hidden:", *options, "", *entries, "```\n"])


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "docs/api":
        source[0] += toctree([f"api/{module}" for module in public_names()])
    elif page == "notebooks/README":
        source[0] += toctree(["[0-9]*"], ":glob:")
    elif page in CONTENTS:
        for section in re.split(r"^## ", source[0], flags=re.MULTILINE):
            links = [list(filter(None, found)) for found in ENTRY.findall(section)]
            caption = [f":caption: {section.splitlines()[0]}"] if page == "docs/guides" else []
            if links:
                source[0] += toctree([f"{title} <{path}>" for title, path in links], *caption)


def write_entrance(app: Sphinx, error: Exception | None) -> None:
    """The front page is in docs/, and a web server looks for it at the top."""
    front = f"{app.config.root_doc}.html"
    Path(app.outdir, "index.html").write_text(
        f'<!doctype html><meta http-equiv="refresh" content="0; url={front}">'
        f'<title>spatialzoo</title><a href="{front}">The manual</a>'
    )


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_menu)
    app.connect("build-finished", write_entrance)
    return {"parallel_read_safe": True}
