"""The simulation studies of Vedvik (2021, section 4.3) at full size, beside the thesis's tables.

    python studies/coverage.py [PART ...] [--cores N] [--folder PATH] [--replicates N] [--both]

Each simulated data set is fitted by the correct model, and with --both by the other one too. With
a folder, a run resumes. Prints Markdown tables, and exits non-zero if a fit fails, or if an
interval of the correct rutting model covers less than 90% of the time.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.diagnostics.studies.coverage import coverage_study
from spatialzoo.inference import modes
from spatialzoo.models.composer import compose

KINDS = ("stationary", "nonstationary")
SAMPLING = {
    "rutting": {"chains": 1, "tune": 80, "draws": 400},
    "accidents": {"chains": 4, "ess": 400},
    "rutting_default": {"chains": 1, "tune": 80, "draws": 400},
}
PARTS = [f"{subject}-{kind}" for subject in SAMPLING for kind in KINDS]
NAMES = ["beta", "field_tau", "field_kappa", "field_tau_slope", "field_kappa_slope", "sigma"]
THESIS = {  # Tables 5.5 and C.1 in the order of NAMES: by the data, and then by the fitted model
    "rutting-stationary": [[94, 90, 91, None, None, 71], [94, 89, 94, 83, 86, 70]],
    "rutting-nonstationary": [[87, 0, 0, None, None, 31], [85, 90, 90, 83, 84, 66]],
    "accidents-stationary": [[82, 4, 0], [81, 0, 0, 73, 19]],
    "accidents-nonstationary": [[77, 6, 0], [79, 0, 0, 0, 6]],
}


def rutting(nonstationary, priors="paper"):
    """Model I with the thesis's mesh, no year effects, and the values of Table 5.1."""
    table, models = sz.examples.simulated_rutting(missing=0), []
    for covariate in (None, "aadt"):
        where = {"position": "position", "year": "year", "nonstationary": covariate}
        whole = sz.models.rutting_i("rutting ~ 1", table, **where, mesh_step=60, priors=priors)
        recipe = composed_of(whole).recipe
        kept = {name: prior for name, prior in recipe.priors.items() if name != "year_sd"}
        models.append(compose(recipe.formula, table, terms=recipe.terms[:1], priors=kept))
    beta, precision, log_tau, log_kappa, of_tau, of_kappa = (
        (1.24, 1.58, 6.63, -4.53, -3.27, 1.84) if nonstationary else (1.18, 1.42, 6.94, -4.74, 0, 0)
    )
    truth = {"beta": beta, "sigma": precision**-0.5}
    truth |= {"field_tau": np.exp(log_tau), "field_kappa": np.exp(log_kappa)}
    return models, truth, {"field_tau_slope": of_tau / 1e4, "field_kappa_slope": of_kappa / 1e4}


def rutting_default(nonstationary):
    """The same with the default priors. The thesis's own lie some 3 sds from these true values."""
    models, truth, slopes = rutting(nonstationary, "default")
    kappa, tau = truth.pop("field_kappa"), truth.pop("field_tau")
    truth |= {"field_range": 12**0.5 / kappa, "field_sd": 1 / (2 * kappa**1.5 * tau)}
    of_tau, of_kappa = slopes.values()
    slopes = {"field_range_slope": -of_kappa, "field_sd_slope": -1.5 * of_kappa - of_tau}
    return models, truth, slopes


def accidents(nonstationary):
    """The thesis's true values, with the default priors: its own are centred on a first fit."""
    table = sz.examples.simulated_accidents(nonstationary=nonstationary, beta=-4)
    models = [
        sz.models.accidents("accident ~ 1", table, position="position", nonstationary=covariate)
        for covariate in (None, "curvature")
    ]
    truth = table.attrs["truth"]
    slopes = {name: truth.get(name, 0) for name in ("field_range_slope", "field_sd_slope")}
    return models, {name: truth[name] for name in ("beta", "field_range", "field_sd")}, slopes


def run(part, options):
    """Prints the part's table, and says whether its checks hold."""
    subject, kind = part.split("-")
    nonstationary, began = kind == "nonstationary", time.monotonic()
    makers = {maker.__name__: maker for maker in (rutting, accidents, rutting_default)}
    models, truth, slopes = makers[subject](nonstationary)
    fitted = dict(zip(KINDS, models, strict=True))
    if not nonstationary and options.both:  # the other form of the slopes is zero too
        slopes = {f"field_{name}_slope": 0 for name in ("tau", "kappa", "range", "sd")}
    table = coverage_study(
        fitted[kind],
        truth | (slopes if nonstationary or options.both else {}),
        fit_with=fitted if options.both else {kind: fitted[kind]},
        replicates=options.replicates,
        folder=options.folder and options.folder / (part + "-both" * options.both),
        cores=options.cores,
        method="gibbs",
        random_seed=PARTS.index(part),
        progressbar=False,
        **SAMPLING[subject],
    )
    print(f"\n### Simulated {subject}, {kind}\n\n{options.replicates} replicates; Gibbs, ", end="")
    print(f"{SAMPLING[subject]}; {time.monotonic() - began:.0f} s.\n")
    print("| model | parameter | true | mean | coverage (95% CI) | thesis | median ESS ", end="")
    print("| least ESS | failed |")
    print("|---" * 9 + "|")
    thesis = THESIS[part.replace("_default", "")]
    for row in table.itertuples():
        printed = dict(zip(NAMES, thesis[KINDS.index(row.model)], strict=False))
        theirs = printed.get(row.parameter.partition("[")[0])
        print(
            f"| {row.model} | {row.parameter} | {row.true:.3g} | {row.mean:.3g} "
            f"| {row.coverage:.0%} ({row.coverage_lower:.0%} to {row.coverage_upper:.0%}) "
            f"| {'' if theirs is None else f'{theirs}%'} | {row.ess:.0f} "
            f"| {row.least_ess:.0f} | {row.failed} |",
            flush=True,
        )
    least = table.loc[table["model"] == kind, "coverage"].min()
    return not table["failed"].any() and (subject == "accidents" or least >= 0.9)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    choices = [*PARTS, *SAMPLING]
    parser.add_argument("parts", nargs="*", choices=choices, help="by default, all")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--both", action="store_true", help="fit the wrong model too")
    options = parser.parse_args()
    modes.SEARCH_SECONDS = 0  # one search for the mode; four would take longer than the draws
    wanted = set(options.parts or choices)
    parts = [part for part in PARTS if wanted & {part, part.partition("-")[0]}]
    wrong = [part for part in parts if not run(part, options)]
    sys.exit(f"These went wrong: {', '.join(wrong)}." if wrong else 0)


if __name__ == "__main__":
    main()
