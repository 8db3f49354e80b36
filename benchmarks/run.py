"""Measure spatialzoo beside each peer that is installed, and print a Markdown table.

    python benchmarks/run.py [NAME ...] [--seeds N] [--ours-only] [--save FILE] [--against FILE]

It needs Linux, and most rows need the reference data. Each row is printed as it finishes.
"""

import argparse
import json
import os
import sys
import traceback
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OMP_THREAD_LIMIT="1", OPENBLAS_NUM_THREADS="1")

import numpy as np  # loads the BLAS that is asked below
from threadpoolctl import threadpool_info

# The peers' OpenBLAS may be too old to know the processor, and would then use its slowest kernels.
# It must be told before PyMC is imported, since that loads CHOLMOD.
os.environ.update(
    ("OPENBLAS_CORETYPE", x["architecture"]) for x in threadpool_info() if "architecture" in x
)

import harness
from harness import Missing, Row

import spatialzoo as sz

# The benchmarks in each file. A file is imported only when it is needed, so that the others can
# be run against a version of spatialzoo whose insides differ.
GROUPS = {
    "against_sdmtmb": ["pcod_a", "pcod_b", "pcod_c", "piemonte"],
    "against_tmb": ["rutting_tmb", "gulf"],
    "against_samplers": [
        *("scotland", "glasgow", "new_york", "rutting", "tunnel", "tunnel_ess"),
        *("crashes_jags", "crashes_dense"),
    ],
    "against_ourselves": ["loo_share", "crash_priors", "engines"],
    "hand_written": ["papers", "potential", "whole_model_nuts", "start"],
    "sparse_op": ["factorisation", "line"],
    "waiting": ["growth", "waits", "without_fork"],
    "large_fits": ["space_time_growth", "hand_written_growth", "census", "fine_tunnel"],
}
FILES = {name: group for group, names in GROUPS.items() for name in names}


def parse_arguments() -> argparse.Namespace:
    listed = "\n".join(f"  {group}: {' '.join(names)}" for group, names in GROUPS.items())
    parser = argparse.ArgumentParser(
        description=__doc__.partition("\n")[0],
        epilog=f"groups and their benchmarks:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="a benchmark or a group; by default, all")
    add("--seeds", type=int, default=3, metavar="N", help="report the median of so many (3)")
    add("--ours-only", action="store_true", help="run no peer")
    add("--save", type=Path, metavar="FILE", help="add our figures to this JSON file")
    add("--against", type=Path, metavar="FILE", help="compare our figures with those saved there")
    add("--tiny", action="store_true", help="only check that it runs; the figures mean nothing")
    arguments = parser.parse_args()
    if unknown := [x for x in arguments.names if x not in FILES and x not in GROUPS]:
        parser.error(f"there is no benchmark {', '.join(unknown)}. Choose from:\n{listed}")
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    if arguments.against and not arguments.against.exists():
        parser.error(f"{arguments.against} does not exist. Write it with --save")
    return arguments


def rows_of(names: list[str], failed: list[str]) -> Iterator[tuple[str, Row]]:
    """One benchmark's failure does not cost the hours of those after it."""
    for name in names:
        harness.measured.clear()
        try:
            yield from ((name, row) for row in getattr(import_module(FILES[name]), name)())
        except Missing as missing:
            print(f"Skipped {name}, which needs {missing}.", file=sys.stderr)
        except Exception:
            traceback.print_exc()
            failed.append(name)


def change(now: dict[str, float] | None, before: dict[str, float] | None) -> str:
    if not (now and before):
        return ""
    time, rate = (now[key] / before[key] for key in ("seconds", "rate"))
    return f"{time:.2f} times the time" + f", {rate:.2f} times the ESS/s" * bool(np.isfinite(rate))


def main() -> int:
    arguments = parse_arguments()
    for name in vars(harness.options):
        setattr(harness.options, name, getattr(arguments, name))
    names = [name for each in arguments.names or GROUPS for name in GROUPS.get(each, [each])]
    saved, before = (
        json.loads(path.read_text()) if path and path.exists() else {}
        for path in (arguments.save, arguments.against)
    )
    print(f"Measuring {Path(sz.__file__).parent}, from {arguments.seeds} seeds.", file=sys.stderr)
    harness.load_kernels()
    columns = ["Problem", "Ours", "Peer", "Result"] + ["Ours, over before"] * bool(before)
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)
    failed: list[str] = []
    for name, row in rows_of(names, failed):
        key, now = f"{name}: {row.problem}", None
        if harness.measured:
            run = harness.measured[0]
            saved[key] = now = {"seconds": run.seconds, "rate": run.rate}
        harness.measured.clear()
        cells = [*row, change(now, before.get(key))]
        print(f"| {' | '.join(cells[: len(columns)])} |", flush=True)
        if arguments.save:
            arguments.save.write_text(json.dumps(saved, indent=1))
    if failed:
        print(f"Failed: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
