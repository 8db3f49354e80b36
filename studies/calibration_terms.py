"""Simulation-based calibration of the terms' options, and of walks, smooths and interactions.

    python studies/calibration_terms.py [--cores N] [--replicates N]

Prints a Markdown table, and exits non-zero if a run fails. With an exact sampler, the probability
that any run fails is 5%.
"""

import argparse
import runpy
import sys
import warnings
from pathlib import Path

import spatialzoo as sz
from spatialzoo.inference import modes

CASES = runpy.run_path(str(Path(__file__).resolve().parents[1] / "tests" / "term_cases.py"))
SETTINGS = {"method": "gibbs", "chains": 1, "tune": 60, "draws": 120, "progressbar": False}
LEVEL = 0.05 / len(CASES["CASES"])


def passes(name, seed, options):
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        table = sz.diagnostics.calibration_study(
            CASES["model"](name), level=LEVEL, random_seed=seed, **SETTINGS, **vars(options)
        )
    worst, passed = table.loc[table["p_value"].idxmin()], table["passed"].all()
    print(
        f"| {name} | {worst.failed} | {len(table)} | {table['ess'].min():.0f} "
        f"| {worst.p_adjusted:.2g} ({worst.parameter}) | {'passes' if passed else 'fails'} |",
        flush=True,
    )
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cores", type=int)
    parser.add_argument("--replicates", type=int, default=100)
    options = parser.parse_args()
    modes.SEARCH_SECONDS = 0  # one search for the mode; four would take longer than the draws
    print(f"{options.replicates} replicates. A run fails if its adjusted p is under {LEVEL:.4f}.\n")
    print("| Run | Failed fits | Quantities | Least median ESS | Least adjusted p | Verdict |")
    print("|---" * 6 + "|")
    failed = [name for seed, name in enumerate(CASES["CASES"]) if not passes(name, seed, options)]
    sys.exit(f"These failed: {'; '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
