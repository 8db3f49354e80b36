"""Installs what is needed into an environment of its own, and runs the demo, the tests or Sphinx.

    python scripts/run.py demo [options of `spatialzoo demo`]
    python scripts/run.py test [options of pytest]
    python scripts/run.py docs [options of sphinx-build]

It works on every system. The shell scripts beside it only find a Python to run it with.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
IS_WINDOWS = sys.platform == "win32"
PYTEST = ["pytest", "--numprocesses", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
SPHINX = ["sphinx", "--fail-on-warning", "--quiet", "--conf-dir", "docs/site"]
# Without a fresh start, Sphinx is silent about the faults of a page that has not changed.
SPHINX += ["--fresh-env", "--doctree-dir", "build/doctrees", ".", "build/manual"]


def require_suitable_python():
    if sys.version_info < (3, 12) or not importlib.util.find_spec("ensurepip"):
        sys.exit("spatialzoo needs Python 3.12 or newer, with its venv module.")


def environment(folder, requirement):
    """The Python of a virtual environment that has the checkout installed."""
    python = folder / ("Scripts/python.exe" if IS_WINDOWS else "bin/python")
    # The copy of pyproject.toml marks an installation that finished and is up to date.
    project, mark = ROOT / "pyproject.toml", folder / "pyproject.toml"
    if not (mark.exists() and mark.read_bytes() == project.read_bytes()):
        print(f"Installing spatialzoo into {folder}; this takes a minute or two.", file=sys.stderr)
        subprocess.check_call([sys.executable, "-m", "venv", folder])
        pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.check_call([*pip, "--prefer-binary", "--editable", requirement], cwd=ROOT)
        shutil.copyfile(project, mark)
    return python


def run(python, arguments, **settings):
    path = os.pathsep.join([str(python.parent), os.environ.get("PATH", "")])
    command, settings = [str(python), "-m", *arguments], {**os.environ, "PATH": path, **settings}
    os.chdir(ROOT)
    if IS_WINDOWS:  # where exec would hand the prompt back at once
        return subprocess.call(command, env=settings)
    return os.execve(python, command, settings)


def main(job="", *arguments):
    require_suitable_python()
    if job == "demo":
        return run(environment(ROOT / ".venv", "."), ["spatialzoo.cli", "demo", *arguments])
    if job in ("test", "docs", "install"):
        python = environment(ROOT / os.environ.get("SPATIALZOO_ENV", ".venv-test"), ".[dev]")
        if job == "test":
            return run(python, [*PYTEST, *arguments], OMP_NUM_THREADS="1", PYTHONUTF8="1")
        if job == "docs":
            print(f"Building {ROOT / 'build/manual/index.html'}", file=sys.stderr, flush=True)
            return run(python, [*SPHINX, *arguments], PYTHONUTF8="1")
    return 0 if job in ("install", "check") else __doc__


if __name__ == "__main__":
    try:
        sys.exit(main(*sys.argv[1:]))
    except subprocess.CalledProcessError as error:  # which has said what went wrong
        sys.exit(error.returncode)
