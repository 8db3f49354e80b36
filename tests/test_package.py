"""The package's layout, and the scripts that set it up."""

import ast
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ["runtime", "precision", "likelihood", "structure", "geometry", "priors", "families"]
LAYERS += ["composition", "models", "recognition", "inference", "description", "storage"]
LAYERS += ["outputs", "diagnostics", "data_adapters", "plots", "report", "cli"]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_up():
    paths = list((ROOT / "spatialzoo").rglob("*.py"))
    assert paths
    for path in paths:
        folder = path.relative_to(ROOT / "spatialzoo").parts[0].removesuffix(".py")
        below = LAYERS[LAYERS.index(folder) + 1 :] if folder in LAYERS else LAYERS
        for module in imported_modules(path):
            top, layer, *_ = [*module.split("."), None]
            assert top not in LAYERS, f"{path} imports through a top-level link"
            assert not (top == "spatialzoo" and layer in below), f"{path} imports {module}"
            assert module != "spatialzoo" or folder == "cli", f"{path} imports the whole package"


def test_the_page_on_the_architecture_is_true():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"\w+", " ".join(re.findall(r"^> (.*)", page, re.MULTILINE))) == LAYERS
    paths = re.findall(r"`([\w/]+(?:/|\.pyi?))`", page)
    homes = {path: ROOT if path.startswith("tests/") else ROOT / "spatialzoo" for path in paths}
    assert [path for path, home in homes.items() if not (home / path).exists()] == []
    assert packages(ROOT / "spatialzoo") <= {path.partition("/")[0] for path in paths}


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - {"released"} <= packages(ROOT / "spatialzoo")


def packages(folder):
    return {path.parent.name for path in folder.glob("*/__init__.py")}


def test_engines_scores_and_checks_know_the_structure_alone():
    """Only the functions that a user calls with a model look at the model."""
    doors = {"sample.py", "step.py", "check.py", "loo.py", "marginal_likelihood.py"}
    doors |= {"cross_validation.py", "road_scores.py"}
    for folder in ("inference", "diagnostics/scores", "diagnostics/checks"):
        for path in (ROOT / "spatialzoo" / folder).rglob("*.py"):
            barred = {"models", "priors.terms"}
            barred |= set() if path.name in doors else {"composition", "recognition"}
            for module in imported_modules(path):
                assert not module.startswith(tuple(f"spatialzoo.{x}" for x in barred)), path


def test_importing_the_package_loads_nothing_heavy(tmp_path):
    code = "import spatialzoo, sys; print({'pymc', 'numba', 'geopandas'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "set()\n"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="runs a shell script")
def test_set_up_says_when_there_is_no_suitable_python(tmp_path):
    settings = os.environ | {"PYTHON": "false", "SPATIALZOO_ENV": str(tmp_path / "env")}
    result = subprocess.run([ROOT / "scripts/test"], env=settings, capture_output=True, text=True)
    assert result.returncode == 1
    assert "needs Python 3.12" in result.stderr


def test_set_up_on_windows_installs_once_and_passes_on_the_exit_code(tmp_path, monkeypatch):
    calls = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SPATIALZOO_ENV", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        main = runpy.run_path(str(ROOT / "scripts/run.py"))["main"]
    monkeypatch.setattr(subprocess, "check_call", lambda words, **_: calls.append(words))
    monkeypatch.setattr(subprocess, "call", lambda words, **_: calls.append(words) or 5)
    assert [main("test", "-k", "a b") for _ in range(2)] == [5, 5]
    assert [words[2] for words in calls] == ["venv", "pip", "pytest", "pytest"]
    assert {Path(words[0]) for words in calls[1:]} == {tmp_path / "Scripts" / "python.exe"}
    assert calls[-1][-2:] == ["-k", "a b"]
