"""Every citation has an entry in docs/references.bib, and every entry is cited."""

import json
import re
from functools import cache
from pathlib import Path

import bibliography
import pytest

ROOT = Path(__file__).resolve().parents[1]
# A reference in a docstring begins as in "Rue, H. and Held, L. (2005)."
AUTHORS_AND_YEAR = re.compile(r"^ *(?:\.\. \[\d+\] )?([^\W\d_][^()\d\n]*?) \((\d{4})\)\.", re.M)


@cache
def texts():
    paths = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "notebooks" / "README.md"]
    paths += [*ROOT.glob("spatialzoo/**/*.py"), *ROOT.glob("spatialzoo/**/*.md")]
    found = {path: path.read_text("utf-8") for path in paths if path.name != "bibliography.md"}
    for path in ROOT.glob("notebooks/*.ipynb"):
        cells = json.loads(path.read_text("utf-8"))["cells"]
        found[path] = "\n\n".join("".join(cell["source"]) for cell in cells)
    return found


def full_references():
    """The file, the authors, the year and the remaining words of each reference in a docstring."""
    for path, text in texts().items():
        for section in re.findall(r"References\n +-+\n(.*?)(?:\n +\w+\n +---|\"\"\")", text, re.S):
            parts = AUTHORS_AND_YEAR.split(section)
            for authors, year, rest in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
                yield path, authors, year, rest


def words(text):
    return re.findall(r"\w+", text.casefold())


def test_every_citation_has_an_entry():
    assert not {
        f"{path.name}: {' '.join(text[start:end].split())}"
        for path, text in texts().items()
        for start, end, work in bibliography.citations(text)
        if work is None
    }


def test_every_entry_is_cited_and_says_where_it_was_checked():
    works = bibliography.works()
    cited = {x.key for text in texts().values() for *_, x in bibliography.citations(text) if x}
    cited |= {work.key for _, authors, year, _ in full_references() for work in by(authors, year)}
    assert [work.key for work in works if work.key not in cited] == []
    assert all(work["annote"] and work["keywords"] in bibliography.SECTIONS for work in works)
    assert len({work.label for work in works}) == len(works)


def by(authors, year):
    names = re.findall(bibliography.NAME, authors)
    others = "et al" in authors
    return [x for x in bibliography.works() if x["year"] == year and x.is_cited_as(names, others)]


def test_references_in_docstrings_agree_with_their_entries():
    references = list(full_references())
    assert len(references) > 25
    for path, authors, year, rest in references:
        (work,) = by(authors, year) or pytest.fail(f"{path.name}: no entry for {authors} {year}")
        # A docstring may leave out a subtitle.
        title = " ".join(words(re.split(r": | \(", work["title"])[0]))
        assert title in " ".join(words(rest)), path.name
        assert set(words(f"{work['volume']} {work['pages']}")) <= set(words(rest)), path.name


def test_the_page_is_made_from_the_entries():
    page = (ROOT / "docs" / "bibliography.md").read_text("utf-8")
    assert page == bibliography.page(), "run python docs/site/bibliography.py"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Later, Rue and\nHeld (2005, section 2) did", ["rue2005"]),
        ("(Besag, York and Mollié 1991; Knorr-Held 2000)", ["besag1991", "knorrheld2000"]),
        ("Vedvik's (2021) model, as given in Julkunen 2021", ["vedvik2021", "julkunen2021"]),
        ("Rue et al. (2005), or Rue and Martino (2005)", [None, None]),
        ("Vedvik (2020) and others (Nobody 1999)", [None, None]),
        ("In 1978, and from March 1962; Stockholm 2011-2015", []),
    ],
)
def test_citations_are_told_from_dates_and_from_other_authors(text, expected):
    assert [work and work.key for *_, work in bibliography.citations(text)] == expected
