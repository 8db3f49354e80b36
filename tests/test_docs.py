"""The README and the manual are true: their examples run, and what they name and quote exists."""

import ast
import re
from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spatialzoo as sz

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
LINK = r"\]\((?!<?https?:)([^)#]+)"


def name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def examples(page, marks=""):
    code = rf"^```python{marks}\n(.*?)^```"
    return re.findall(code, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def runs():
    for page in PAGES:
        if examples(page):
            yield pytest.param(page, "", id=name(page))
        if examples(page, " slow"):
            yield pytest.param(page, "(?: slow)?", id=f"{name(page)} whole", marks=pytest.mark.long)


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
@pytest.mark.parametrize(("page", "marks"), list(runs()))
def test_examples_run(page, marks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(examples(page, marks), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(LINK, page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_public_names_exist(page):
    """This reaches the prose, and the examples that are seldom or never run."""
    for path in set(re.findall(r"\bsz\.(\w+(?:\.\w+)?)", page.read_text("utf-8"))):
        reduce(getattr, path.split("."), sz)


def test_pictures_are_shown_and_small():
    shown = {
        (page.parent / target).resolve()
        for page in PAGES
        for target in re.findall(LINK, page.read_text("utf-8"))
    }
    pictures = set((ROOT / "docs" / "pictures").iterdir())
    assert pictures - shown == set()
    assert [path.name for path in pictures if path.stat().st_size > 150_000] == []


def test_the_gallery_fits_every_model():
    code = "".join(examples(ROOT / "docs" / "gallery.md", " slow"))
    assert set(re.findall(r"sz\.models\.(\w+)", code)) == set(sz.models.__all__)


def test_troubleshooting_quotes_real_messages():
    """The words that are not in italics must stand in a string of the source."""
    strings = "\n".join(
        node.value
        for path in [*(ROOT / "spatialzoo").rglob("*.py"), ROOT / "scripts" / "run.py"]
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    quotes = re.findall(r"^> (.*)", page, re.MULTILINE)
    assert len(quotes) > 20
    parts = [part.strip(" .,") for quote in quotes for part in re.split(r"\*.*?\*", quote)]
    assert [part for part in parts if part not in strings] == []
