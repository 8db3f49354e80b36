"""Simulation-based calibration of every factory with both exact engines.

    python studies/calibration.py [PART ...] [--cores N] [--folder PATH] [--replicates N]

A part is a factory and an engine, such as coal_mining-gibbs, or either alone for all that have it;
or `broken`, which leaves the Jacobian of the hyperparameters out of the density and must fail.
With a folder, a run resumes. Prints a Markdown table, and exits non-zero if a check fails. With
exact samplers, the probability that any of the eighteen runs fails is 5%.
"""

import argparse
import runpy
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import spatialzoo as sz
from spatialzoo.composition.binding import bind
from spatialzoo.composition.pymc_model import build, composed_of
from spatialzoo.diagnostics.studies.calibration import calibration_study
from spatialzoo.inference import modes
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import Parameter
from spatialzoo.priors.hyperpriors.prior import Prior

CASES = {
    name: case
    for path in sorted((Path(__file__).resolve().parents[1] / "tests" / "cases").glob("*.py"))
    for name, case in runpy.run_path(str(path)).items()
    if name in sz.models.__all__
}
ENGINES = {"gibbs": {"tune": 60, "draws": 120}, "nuts": {"tune": 80, "draws": 80}}
PARTS = [f"{factory}-{engine}" for factory in CASES for engine in ENGINES]
LEVEL = 0.05 / len(PARTS)


def tightened(factory):
    """The small case, with priors narrow enough that every simulated data set is plausible."""
    build_model, formula, table, keywords = CASES[factory]()
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        composed, priors = composed_of(build_model(formula, table, **keywords)), {}
        for each in composed.parameters.free:
            median = each.prior.quantile(0.5)
            if each.scale == "log":
                priors[each.name] = between(median.mean() / 2.5, median.mean() * 2.5)
            elif each.scale == "linear":
                priors[each.name] = Prior("Normal", (median, each.prior.arguments[1] / 3))
        composed = bind(replace(composed.recipe, priors={**composed.recipe.priors, **priors}))
    narrow = replace(composed.coefficients, whitener=4 * composed.coefficients.whitener)
    return build(replace(composed, coefficients=narrow))


def without_jacobian():
    whole = Parameter.from_free
    return patch.object(Parameter, "from_free", lambda self, free: (whole(self, free)[0], 0 * free))


def study(factory, engine, **options):
    settings = {"method": engine, "chains": 1, "level": LEVEL, "progressbar": False}
    return calibration_study(tightened(factory), **(settings | ENGINES[engine] | options))


def run(part, options):
    """Prints the part's row, and says whether it went as it should."""
    given = {"replicates": options.replicates, "cores": options.cores}
    given |= {"folder": options.folder and options.folder / part}
    given |= {"random_seed": [*PARTS, "broken"].index(part)}
    began = time.monotonic()
    if part == "broken":
        with without_jacobian():
            table = study("coal_mining", "gibbs", **given)
    else:
        table = study(*part.split("-"), **given)
    worst, passed = table.loc[table["p_value"].idxmin()], table["passed"].all()
    good = not passed and not worst.failed if part == "broken" else passed
    print(
        f"| {part} | {worst.replicates} | {worst.failed} | {worst.divergences} | {len(table)} "
        f"| {table['ess'].min():.0f} | {worst.p_adjusted:.2g} ({worst.parameter}) "
        f"| {'passes' if passed else 'fails'}{'' if good else ', WRONGLY'} "
        f"| {time.monotonic() - began:.1f} |",
        flush=True,
    )
    return good


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    choices = [*PARTS, "broken", *CASES, *ENGINES]
    parser.add_argument("parts", nargs="*", choices=choices, metavar="PART", help="by default, all")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    modes.SEARCH_SECONDS = 0  # one search for the mode; four would take longer than the draws
    wanted = set(options.parts or choices)
    parts = [part for part in [*PARTS, "broken"] if wanted & {part, *part.split("-")}]
    print(f"One chain, {ENGINES}. A run fails if its adjusted p is under {LEVEL:.4f}.\n")
    print("| run | replicates | failed fits | divergences | quantities | least median ESS ", end="")
    print("| least adjusted p | verdict | seconds |\n" + "|---" * 9 + "|")
    wrong = [part for part in parts if not run(part, options)]
    sys.exit(f"These went wrong: {', '.join(wrong)}." if wrong else 0)


if __name__ == "__main__":
    main()
