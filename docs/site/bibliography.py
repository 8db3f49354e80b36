"""The works in docs/references.bib, and the citations of them in plain text.

    python docs/site/bibliography.py    # rewrites docs/bibliography.md

The page is kept in the repository, so that it can be read on a code host.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pybtex.database import Entry, Person, parse_file

DOCS = Path(__file__).resolve().parents[1]

INTRODUCTION = """\
# Bibliography

These are the works that the manual, the course and the docstrings cite. Each entry ends by saying
what was read, or where its details were checked. [references.bib](references.bib) has the same
entries for BibTeX, and [CITATION.cff](../CITATION.cff) says how to cite spatialzoo itself.
"""
# The field `keywords` of an entry chooses its section.
SECTIONS = {
    "paper": ("The five papers", "The zoo's models are written from the text of these works."),
    "consulted": ("Other works consulted", "Only the part that each entry names was read."),
    "indirect": (
        "Works cited through another source",
        "These works were not read for spatialzoo. They are cited to give credit for a method or "
        "for data, and their details are as the named source gives them.",
    ),
}

NAME = r"(?:(?:van der|van|de|von) )?[A-ZÀ-Þ][^\W\d_]*[a-zß-ž](?:-[A-ZÀ-Þ][^\W\d_]+)?"
YEAR = r"(?:19|20)\d\d"
CITATION = re.compile(
    rf"(?<![\w-])(?P<names>{NAME}(?:(?:,\s+{NAME})*,?\s+and\s+{NAME})?)(?P<others>\s+et\s+al\.)?"
    rf"(?:['’]s)?\s+(?:\((?P<year>{YEAR})(?:\)|(?=[,;]))|(?P<bare>{YEAR})(?![\d-]))"
)


@dataclass(frozen=True)
class Work:
    key: str
    entry: Entry

    @property
    def surnames(self) -> list[str]:
        return [surname(person) for person in self.entry.persons["author"]]

    @property
    def label(self) -> str:
        names = self.surnames
        authors = f"{names[0]} et al." if len(names) > 3 else in_words(names)
        return f"{authors} ({self['year']})"

    def __getitem__(self, field: str) -> str:
        return re.sub(r"[{}\\]", "", self.entry.fields.get(field, "")).replace("--", "–")

    def is_cited_as(self, names: list[str], others: bool) -> bool:
        if others:
            return len(self.surnames) > 2 and self.surnames[: len(names)] == names
        return self.surnames == names


def surname(person: Person) -> str:
    return " ".join(person.prelast_names + person.last_names).strip("{}")


def in_words(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


@cache
def works() -> list[Work]:
    entries = parse_file(DOCS / "references.bib", encoding="utf-8").entries
    return [Work(key, entry) for key, entry in entries.items()]


def citations(text: str) -> Iterator[tuple[int, int, Work | None]]:
    """Where each citation starts and ends, and the work that it cites if there is one."""
    for found in CITATION.finditer(text):
        of_year = [work for work in works() if work["year"] == (found["year"] or found["bare"])]
        names = list(re.finditer(NAME, found["names"]))
        # The first word may only open the sentence, as in "Later, Rue and Held (2005)".
        for first in range(max(1, len(names) - 1)):
            cited = [name[0] for name in names[first:]]
            if same := [x for x in of_year if x.is_cited_as(cited, bool(found["others"]))]:
                yield found.start() + names[first].start(), found.end(), same[0]
                break
        else:
            if is_surely_a_citation(found):
                yield found.start(), found.end(), None


def is_surely_a_citation(found: re.Match[str]) -> bool:
    """A word and a year may also be a date, as in "by March 1962"."""
    before, after = found.string[: found.start()], found.string[found.end() :]
    in_brackets = before.rstrip().endswith(("(", ";")) and after.startswith((")", ";", ","))
    return bool(found["year"] or found["others"] or in_brackets)


def in_full(work: Work) -> str:
    authors = []
    for person in work.entry.persons["author"]:
        given = person.first_names + person.middle_names
        initials = " ".join("-".join(f"{x[0]}." for x in name.split("-")) for name in given)
        authors.append(", ".join(filter(None, [surname(person), initials])))
    title = work["title"]
    if work["journal"]:
        source = [f"*{work['journal']}* {work['volume']}".strip(), work["pages"]]
    elif work["booktitle"]:
        source = [f"In *{work['booktitle']}*", work["pages"], work["publisher"]]
    else:
        title = f"*{title}*"
        edition = work["edition"] and f"{work['edition']} edition"
        others = ["type", "howpublished", "school", "institution", "publisher"]
        source = [edition, *(work[field] for field in others)]
    doi = work["doi"] and f"[doi:{work['doi']}](<https://doi.org/{work['doi']}>)"
    parts = [in_words(authors), title, ", ".join(filter(None, source)), doi, work["note"]]
    text = " ".join(x if x.endswith((".", "?")) else f"{x}." for x in parts if x)
    return f"- **{work.label}.** {text}\n  {work['annote']}\n"


def page() -> str:
    text = INTRODUCTION
    for keyword, (title, introduction) in SECTIONS.items():
        chosen = [work for work in works() if work["keywords"] == keyword]
        chosen.sort(key=lambda work: (work.surnames[0].casefold(), work["year"]))
        if chosen:
            text += f"\n## {title}\n\n{introduction}\n\n" + "\n".join(map(in_full, chosen))
    return text


if __name__ == "__main__":
    (DOCS / "bibliography.md").write_text(page(), "utf-8")
