"""The course reads well as it is stored. `scripts/run_notebooks.py` runs it."""

import json
import re
from pathlib import Path

import pytest

COURSE = Path(__file__).resolve().parents[1] / "notebooks"
NOTEBOOKS = sorted(COURSE.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells_of(path):
    return json.loads(path.read_text("utf-8"))["cells"]


def text_of(path):
    """The prose, with the line CODE in place of each cell of code."""
    return "\n\n".join(
        "".join(cell["source"]) if cell["cell_type"] == "markdown" else "CODE"
        for cell in cells_of(path)
    )


def sections_of(path):
    """The opening, and then each section's text by its heading."""
    opening, *rest = re.split(r"^## (.*)$", text_of(path), flags=re.M)
    return opening, dict(zip(rest[::2], rest[1::2], strict=True))


@each_notebook
def test_stored_outputs_are_whole_and_clean(path):
    assert path.stat().st_size < 1e6
    code = [cell for cell in cells_of(path) if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert not [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        output.get("data", {}).pop("image/png", None)
    assert not re.findall(r"<progress|Warning|/(?:home|tmp|Users)/| at 0x", json.dumps(outputs))


@each_notebook
def test_it_opens_with_its_number_aims_and_prerequisites(path):
    opening, _ = sections_of(path)
    assert opening.startswith(f"# {int(path.name[:2])}. ")
    assert re.findall(r"\*\*(Aims|Prerequisites)\b", opening) == ["Aims", "Prerequisites"]


@each_notebook
def test_it_ends_with_solved_exercises_and_further_reading(path):
    _, sections = sections_of(path)
    assert list(sections)[-3:] == ["Exercises", "Solutions", "Further reading"]
    exercises = re.findall(r"^(?:\*\*)?(\d+)\.", sections["Exercises"], flags=re.M)
    solutions = re.findall(r"^### Solution (\d+)", sections["Solutions"], flags=re.M)
    assert len(exercises) >= 2
    assert solutions == exercises
    assert "CODE" in sections["Solutions"]
    assert re.search(r"\b(19|20)\d\d\)", sections["Further reading"])


@each_notebook
def test_links_lead_to_the_file_and_the_notebook_that_they_name(path):
    for label, target in re.findall(r"\[([^\]]+)\]\((?!http)([^)#\s]+)[^)\s]*\)", text_of(path)):
        assert (COURSE / target).exists()
        if number := re.fullmatch(r"(?:[Nn]otebook\s)?(\d+)", label):
            assert int(number[1]) == int(target[:2])


def test_the_readme_lists_every_notebook_and_gives_each_a_week():
    readme = (COURSE / "README.md").read_text("utf-8")
    assert re.findall(r"\]\((\w+\.ipynb)\)", readme) == [path.name for path in NOTEBOOKS]
    weeks = re.findall(r"^\| \d+ \| [^|]+ \| ([\d, ]+) \|", readme, flags=re.M)
    planned = sorted(int(number) for week in weeks for number in week.split(","))
    assert planned == [int(path.name[:2]) for path in NOTEBOOKS]
