"""Run the course, and fail on an error or a warning. With --write, keep the new outputs.

python scripts/run_notebooks.py [--write] [NOTEBOOK ...]
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config

COURSE = Path(__file__).resolve().parents[1] / "notebooks"


def run(path: Path, write: bool) -> bool:
    notebook, began = nbformat.read(path, 4), time.monotonic()
    problems = []
    with tempfile.TemporaryDirectory() as folder:
        # The kernel is reached through a file, so no port is opened.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        client = NotebookClient(notebook, config=config, record_timing=False, coalesce_streams=True)
        try:
            client.execute(cwd=folder)
        except CellExecutionError as error:
            problems.append(str(error))
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # A finished progress bar leaves a display with nothing in it.
            cell.outputs = [output for output in cell.outputs if output.get("data") != {}]
            problems += [output.text for output in cell.outputs if output.get("name") == "stderr"]
    if write:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - began:.0f} s", *problems, sep="\n", flush=True)
    return not problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(COURSE.glob("*.ipynb")))
    parser.add_argument("--write", action="store_true", help="keep the new outputs")
    parser.add_argument("--jobs", type=int, default=2, help="how many run at once")
    options = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # any other than the notebook's own shows no figures
    with ProcessPoolExecutor(options.jobs) as pool:
        passed = list(pool.map(partial(run, write=options.write), options.notebooks))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
