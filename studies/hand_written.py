"""Likelihoods that no family gives, in models written in plain PyMC. All the data are simulated.

    python studies/hand_written.py nuts [NAME ...]           against long runs of stock NUTS
    python studies/hand_written.py calibration [NAME ...]    simulation-based calibration

Prints a Markdown table, and exits with 1 if a check fails.
"""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable

import arviz as az
import numpy as np
import pymc as pm

import spatialzoo as sz
from spatialzoo.diagnostics.studies.calibration import holm, uniformity

SITES, ROWS = 12, 60
SITE, X = np.arange(ROWS) % SITES, np.random.default_rng(0).normal(size=ROWS)
LARGEST_SCORE = 4.0  # Monte Carlo errors between two samplers' means
exp, sigmoid = pm.math.exp, pm.math.sigmoid


def shape(median: float = 2.0):
    return pm.LogNormal("shape", np.log(median), 0.25)


def second():
    """Another predictor, with coefficients of its own."""
    return np.c_[np.ones(ROWS), X] @ pm.Normal("gamma", 0, 0.4, shape=2)


def log_logistic(y, eta, shape):
    z = shape * (pm.math.log(y) - eta)
    return pm.math.log(shape / y) + z - 2 * pm.math.log1pexp(z)


def draw_log_logistic(eta, shape, rng, size):
    return np.exp(eta + rng.logistic(size=size or np.shape(eta)) / shape)


LIKELIHOODS: dict[str, Callable] = {
    "censored_weibull": lambda eta, **y: pm.Censored(
        "y", pm.Weibull.dist(shape(), exp(eta)), lower=None, upper=2.0, **y
    ),
    "truncated_poisson": lambda eta, **y: pm.Truncated(
        "y", pm.Poisson.dist(exp(1 + eta)), lower=1, **y
    ),
    "zero_inflated_binomial": lambda eta, **y: pm.ZeroInflatedBinomial(
        "y", sigmoid(1 + second()), 8, sigmoid(eta), **y
    ),
    "hurdle_lognormal": lambda eta, **y: pm.HurdleLogNormal(
        "y", sigmoid(1 + second()), eta, 1 / shape(), **y
    ),
    "ordered_probit": lambda eta, **y: pm.OrderedProbit(
        "y", eta, shape(1.0) * np.array([-0.5, 0.5]), compute_p=False, **y
    ),
    "cauchy": lambda eta, **y: pm.Cauchy("y", eta, 1 / shape(), **y),
    "student_t_varying_sd": lambda eta, **y: pm.StudentT(
        "y", nu=shape(4.0), mu=eta, sigma=exp(second() - 1), **y
    ),
    "beta_binomial": lambda eta, **y: pm.BetaBinomial(
        "y", n=10, alpha=(size := shape(8.0)) * sigmoid(eta), beta=size * sigmoid(-eta), **y
    ),
    "gumbel": lambda eta, **y: pm.Gumbel("y", eta, 1 / shape(), **y),
    "custom_log_logistic": lambda eta, **y: pm.CustomDist(
        "y", eta, shape(), logp=log_logistic, random=draw_log_logistic, **y
    ),
}
CALIBRATED = ("censored_weibull", "cauchy", "zero_inflated_binomial")


def build(name: str, y: np.ndarray | None = None) -> pm.Model:
    """A random walk over the sites and a slope, non-centred so that stock NUTS does well."""
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("z", init_dist=pm.Normal.dist(), shape=SITES)
        field = pm.Deterministic("field", pm.LogNormal("sd", np.log(0.25), 0.4) * walk)
        eta = field[SITE] + pm.Normal("slope", 0, 0.4) * X
        LIKELIHOODS[name](eta, **({} if y is None else {"observed": y}))
    return model


def simulated(name: str, count: int) -> list[dict[str, np.ndarray]]:
    model = build(name)
    variables = [*model.free_RVs, *model.deterministics]
    draws = pm.draw(variables, count + 1, random_seed=1, mode="FAST_COMPILE")
    return [
        {x.name: each[k] for x, each in zip(variables, draws, strict=True)} for k in range(count)
    ]


def quantities(values) -> dict[str, np.ndarray]:
    found = {name: np.log(np.asarray(values[name])) for name in ("sd", "shape") if name in values}
    found["slope"], field = np.asarray(values["slope"]), np.asarray(values["field"])
    found |= {"first": field[..., 0], "last": field[..., -1], "square": field.var(axis=-1)}
    if "gamma" in values:
        found |= {f"gamma {k}": np.asarray(values["gamma"])[..., k] for k in (0, 1)}
    return found


def against_nuts(name: str) -> tuple[str, bool]:
    model = build(name, simulated(name, 1)[0]["y"])
    options = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
    ours = sz.sample(model, log_likelihood=False, **options)
    theirs = pm.sample(5000, model=model, target_accept=0.95, quiet=True, **options)
    a, b = (quantities(fit["posterior"]) for fit in (ours, theirs))
    pairs = [(a[k], b[k]) for k in a] + [[(x[k] - b[k].mean()) ** 2 for x in (a, b)] for k in a]
    score = max(abs(x.mean() - y.mean()) / np.hypot(az.mcse(x), az.mcse(y)) for x, y in pairs)
    ess = min(float(az.ess(x)) for x in a.values())
    passed = score < LARGEST_SCORE and ours.attrs["method"] == "gibbs"
    return f"{ours.attrs['method']} | {len(pairs)} | {score:.1f} | {ess:,.0f}", passed


def calibration(name: str, replicates: int = 100) -> tuple[str, bool]:
    rng, ranks = np.random.default_rng(0), []
    for truth in simulated(name, replicates):
        options = {"draws": 400, "tune": 100, "chains": 1, "cores": 1, "log_likelihood": False}
        fit = sz.sample(build(name, truth["y"]), method="gibbs", random_seed=rng, **options)
        draws, row = quantities(fit["posterior"]), []
        for key, value in quantities(truth).items():
            kept = draws[key].ravel()[:: int(np.ceil(draws[key].size / az.ess(draws[key])))]
            row.append(((kept < value).sum() + rng.random()) / (len(kept) + 1))
        ranks.append(row)
    least = holm(np.array([uniformity(column) for column in np.transpose(ranks)])).min()
    return f"{replicates} | {len(ranks[0])} | {least:.2g}", least > 0.05 / len(CALIBRATED)


PARTS = {
    "nuts": (against_nuts, LIKELIHOODS, "Engine | Moments | Largest gap, in errors | Least ESS"),
    "calibration": (calibration, CALIBRATED, "Replicates | Quantities | Least adjusted p"),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(LIKELIHOODS))
    options = parser.parse_args()
    study, names, header = PARTS[options.part]
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", sz.SpatialzooWarning)
    print(f"| Likelihood | {header} |\n|{'---|' * (header.count('|') + 2)}")
    failed = False
    for name in options.names or names:
        row, passed = study(name)
        print(f"| {name} | {row} |" + " FAILED" * (not passed), flush=True)
        failed |= not passed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
