"""Simulation-based calibration of each family, for the table in docs/families.md.

    python studies/calibration_families.py [--replicates 100] [names of cases]

Each case is a tiny model of simulated data: 32 rows, a covariate, and an effect for each of four
groups. Everything is drawn from the priors, and fitted again by Gibbs.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import spatialzoo as sz
from spatialzoo.priors import between

MEAN = "y ~ x + (1 | g)"
ALPHA, SIGMA = {"alpha": between(1, 8)}, {"sigma": between(0.3, 1)}
ZERO_BETA = {"zero_beta": pm.Normal.dist([-0.7, 0], 0.5)}
CASES = {  # the formula, the family, and priors that give plausible data
    "gamma": (MEAN, "gamma", ALPHA),
    "lognormal": (MEAN, "lognormal", SIGMA),
    "student_t": (MEAN, "student_t", SIGMA | {"nu": between(2, 15)}),
    "beta": (MEAN, "beta", {"phi": between(5, 30)}),
    "tweedie": (MEAN, "tweedie", {"phi": between(0.5, 3), "power": pm.Uniform.dist(1.2, 1.8)}),
    "ordinal": (MEAN, "ordinal", {"cutpoint_gaps": between(0.5, 2)}),
    "zero_inflated": (f"{MEAN}; zero ~ x", "zero_inflated_poisson", ZERO_BETA),
    "hurdle_count": (MEAN, "hurdle_poisson", {"zero": pm.Beta.dist(3, 6)}),
    "hurdle_gamma": (f"{MEAN}; zero ~ x", "hurdle_gamma", ALPHA | ZERO_BETA),
    "varying_sigma": (f"{MEAN}; sigma ~ x", "gaussian", {"sigma_beta": pm.Normal.dist(0, 0.4)}),
    "censored": ("y | censored(1, 4) ~ x + (1 | g)", "poisson", {}),
}


def model_of(name: str) -> pm.Model:
    formula, family, priors = CASES[name]
    rng = np.random.default_rng(0)
    # These responses only stand in for the simulated ones.
    y = rng.uniform(0.1, 0.9, 32) if family == "beta" else 1 + np.arange(32) // 8
    table = pd.DataFrame({"y": y, "x": rng.normal(size=32), "g": np.arange(32) % 4})
    shared = {"beta": pm.Normal.dist([0.8, 0], 0.4), "g_sd": between(0.15, 0.7)}
    return sz.models.compose(formula, table, family=family, priors=shared | priors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sz.SpatialzooWarning)
    options = {"method": "gibbs", "chains": 1, "tune": 60, "draws": 100, "progressbar": False}
    print("| Case | Quantities | Least adjusted p | Least median ESS | Failed fits | Passed |")
    for seed, name in enumerate(CASES):
        if name not in arguments.names:
            continue
        table = sz.diagnostics.calibration_study(
            model_of(name), replicates=arguments.replicates, cores=1, random_seed=seed, **options
        )
        cells = [name, len(table), f"{table['p_adjusted'].min():.3f}", f"{table['ess'].min():.0f}"]
        worst = table["parameter"][table["p_value"].idxmin()]
        cells += [table["failed"].max(), "yes" if table["passed"].all() else f"no: {worst}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
