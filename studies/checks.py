"""How often sz.check catches a fault, and how often it blames a correct model.

    python studies/checks.py [PART ...] [--replicates N]

The parts are `faults`, `correct`, `tails` and `modes`. All the data are simulated. Prints a
Markdown table, and exits non-zero if a fault is caught in under 9 of 10 cases, if over 1 of 20
correct models are blamed, or if a fit gives the modes wrong weights without a flag.
"""

import argparse
import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal, special

import spatialzoo as sz

SIZE, GROUPS = 300, 30
ABOUT_FIT = ["calibration", "dispersion", "excess_zeros", "heavy_tails"]
ABOUT_FIT += ["residual_correlation", "prior_conflict"]


def zeroed(rng, y, share):
    return y * (rng.random(len(y)) > share)


def negative_binomial(rng, eta, alpha):
    return rng.poisson(rng.gamma(alpha, np.exp(eta) / alpha))


RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta, 0.5),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: negative_binomial(rng, eta, 3),
    "binomial": lambda rng, eta: rng.binomial(12, special.expit(eta - 1.5)),
    "bernoulli": lambda rng, eta: rng.binomial(1, special.expit(eta - 1.5)),
}


def simulated(rng, family, field=None, response=None, priors=None, level=1.5):
    """η has a slope of 0.4, and a field whose sd is about 0.5."""
    table = pd.DataFrame(rng.random((SIZE, 2)), columns=["east", "north"])
    table = table.assign(x=rng.normal(size=SIZE), row=range(SIZE), trials=12)
    table["group"] = table["row"] % GROUPS
    if field == "matern":
        xy = table[["east", "north"]].to_numpy()
        scaled = np.sqrt(8) / 0.5 * np.linalg.norm(xy[:, None] - xy, axis=2) + 1e-9
        root = np.linalg.cholesky(scaled * special.k1(scaled))
        mesh = sz.geometry.make_mesh(xy, edge=0.1)
        effect, terms = (
            root @ rng.normal(size=SIZE),
            [sz.priors.Matern(mesh, coords=("east", "north"))],
        )
    elif field == "walk":
        effect = rng.normal(size=GROUPS).cumsum()[table["group"]] / 2
        effect, terms = effect - effect.mean(), [sz.priors.RandomWalk("group")]
    elif field:
        effect, terms = rng.normal(size=SIZE)[table[field]], [sz.priors.IID(field)]
    else:
        effect, terms = 0, []
    eta = level + 0.4 * table["x"].to_numpy() + 0.5 * effect
    table["y"] = (response or RESPONSES[family])(rng, eta)
    exposure = "trials" if family == "binomial" else None
    return sz.models.compose(
        "y ~ x", table, terms=terms, family=family, exposure=exposure, priors=priors
    )


def fault(flag, family, field, response=None, **options):
    return flag, partial(simulated, family=family, field=field, response=response, **options)


def conflict(family, field, name, prior):
    return fault("prior_conflict", family, field, priors={name: prior})


FAULTS = {
    "Poisson for negative binomial counts, alpha = 3": fault(
        "dispersion", "poisson", None, RESPONSES["negative_binomial"]
    ),
    "The same with a Matérn field": fault(
        "dispersion", "poisson", "matern", RESPONSES["negative_binomial"]
    ),
    "Binomial with noise of sd 0.6 in the logit": fault(
        "dispersion",
        "binomial",
        "group",
        lambda rng, eta: RESPONSES["binomial"](rng, rng.normal(eta, 0.6)),
    ),
    "Poisson with 10% added zeros": fault(
        "excess_zeros",
        "poisson",
        "group",
        lambda rng, eta: zeroed(rng, rng.poisson(np.exp(eta)), 0.1),
    ),
    "Poisson of mean 1.6 with 30% added zeros": fault(
        "excess_zeros",
        "poisson",
        None,
        lambda rng, eta: zeroed(rng, rng.poisson(np.exp(eta)), 0.3),
        level=0.5,
    ),
    "Negative binomial of mean 12 with 25% added zeros": fault(
        "excess_zeros",
        "negative_binomial",
        None,
        lambda rng, eta: zeroed(rng, negative_binomial(rng, eta, 5), 0.25),
        level=2.5,
    ),
    "Gaussian for Student-t noise, 3 degrees": fault(
        "heavy_tails", "gaussian", None, lambda rng, eta: eta + rng.standard_t(3, SIZE) / 2
    ),
    "The same noise with a Matérn field": fault(
        "heavy_tails", "gaussian", "matern", lambda rng, eta: eta + rng.standard_t(3, SIZE) / 2
    ),
    "Gaussian for exponential noise": fault(
        "calibration", "gaussian", "group", lambda rng, eta: eta + rng.exponential(0.5, SIZE)
    ),
    "Normal(0, 0.05) on a slope of 0.4": conflict(
        "poisson", "group", "beta[x]", pm.Normal.dist(0, 0.05)
    ),
    "Normal(0, 0.0001) on that slope": conflict(
        "gaussian", "group", "beta[x]", pm.Normal.dist(0, 1e-4)
    ),
    "HalfNormal(0.08) on an sd of 0.5": conflict(
        "poisson", "group", "group_sd", pm.HalfNormal.dist(0.08)
    ),
    "Uniform(0, 0.2) on that sd": conflict(
        "gaussian", "group", "group_sd", pm.Uniform.dist(0, 0.2)
    ),
    "That sd fixed at 0.1": conflict("binomial", "group", "group_sd", 0.1),
}
TRUE_PRIORS = {"beta[Intercept]": pm.Normal.dist(1.5, 0.01), "beta[x]": pm.Normal.dist(0.4, 0.001)}
CORRECT = {
    f"{family}, {field or 'no field'}": partial(simulated, family=family, field=field)
    for family in RESPONSES
    for field in (None, "group", "matern")
} | {
    "gaussian, walk": partial(simulated, family="gaussian", field="walk"),
    "poisson, an effect for each row": partial(simulated, family="poisson", field="row"),
    "poisson, mostly zeros": partial(simulated, family="poisson", field="group", level=-1.5),
    "negative_binomial, for Poisson counts": partial(
        simulated, family="negative_binomial", response=RESPONSES["poisson"]
    ),
    "poisson, tight priors and a fixed sd": partial(
        simulated, family="poisson", field="row", priors=TRUE_PRIORS | {"row_sd": 0.5}
    ),
}


def fit(model, seed, **options):
    return sz.sample(model, cores=1, random_seed=seed, progressbar=False, **options)


def flags(name, build, replicates):
    """Short chains will do, since these flags are about the model."""
    for k in range(replicates):
        model = build(np.random.default_rng([k, *name.encode()]))
        yield sz.check(model, fit(model, k, chains=1, draws=300, tune=80, method="gibbs")).flags


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def faults(replicates):
    caught, tried = Counter(), Counter()
    for name, (flag, build) in FAULTS.items():
        count = sum(each[flag] for each in flags(name, build, replicates))
        row(name, f"`{flag}`", f"{count} of {replicates}")
        caught[flag] += count
        tried[flag] += replicates
    return all(caught[flag] >= 0.9 * tried[flag] for flag in tried)


def correct(replicates):
    blamed = 0
    for name, build in CORRECT.items():
        raised = [[f for f in ABOUT_FIT if each[f]] for each in flags(name, build, replicates)]
        count, which = sum(map(bool, raised)), {flag for each in raised for flag in each}
        row(f"Correct: {name}", ", ".join(sorted(which)), f"{count} of {replicates}")
        blamed += count
    row("All correct models", "any about fit", f"{blamed} of {replicates * len(CORRECT)}")
    return blamed <= replicates * len(CORRECT) / 20


def tails(replicates):
    """A fit's draws of the slope are reordered, so that the chains linger in the lower tail."""
    model, caught = simulated(np.random.default_rng(0), "gaussian"), 0
    for k in range(replicates):
        idata, rng = fit(model, k, draws=1000), np.random.default_rng(k)
        slope = idata["posterior"]["beta"].values[..., 1]
        slow = signal.lfilter([1], [1, -0.98], rng.normal(size=slope.shape))
        order = np.where(slow < np.quantile(slow, 0.05), -1, 0) + rng.random(slope.shape)
        slope[:] = np.sort(slope, axis=None)[order.ravel().argsort().argsort()].reshape(slope.shape)
        caught += sz.check(model, idata).flags["ess_tail"]
    row("Chains that linger in a tail", "`ess_tail`", f"{caught} of {replicates}")
    return caught >= 0.9 * replicates


def modes(replicates):
    """A group's sd has a mode near 0.007, from its prior, and one near 0.25, from the data."""
    prior, each, right, flagged, silent = pm.Gamma.dist(1, 5e-5), 20, 0, 0, 0
    priors = {"group_sd": sz.priors.on_precision(prior), "sigma": 1.0}
    sd, group = np.exp(np.linspace(-8, 2, 2001)), np.repeat(range(GROUPS), each)
    for k, spread in enumerate(np.linspace(0.33, 0.37, replicates)):
        y = np.random.default_rng(k).normal(size=(GROUPS, each))
        means = y.mean(axis=1, keepdims=True)
        y += means * (spread / np.sqrt(np.mean(means**2)) - 1)
        variance = sd**2 + 1 / each
        density = -GROUPS / 2 * (np.log(variance) + spread**2 / variance)
        exact = special.softmax(density - 2 * np.log(sd) - 5e-5 / sd**2)[sd < 0.08].sum()
        table = pd.DataFrame({"y": y.ravel(), "group": group})
        model = sz.models.compose("y ~ 0", table, terms=[sz.priors.IID("group")], priors=priors)
        idata = fit(model, k)
        close = abs(float((idata["posterior"]["group_sd"] < 0.08).mean()) - exact) < 0.05
        warned = sz.check(model, idata).flags["modes"]
        right, flagged, silent = right + close, flagged + warned, silent + (not (close or warned))
    row("Two modes: weights right to 0.05", "", f"{right} of {replicates}")
    row("Two modes: flagged", "`modes`", f"{flagged} of {replicates}")
    return not silent


def main():
    parts = {part.__name__: part for part in (faults, correct, tails, modes)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", choices=parts, metavar="PART", help="by default, all")
    parser.add_argument("--replicates", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sz.SpatialzooWarning)
    print("| Case | Flag | Count |\n|---|---|---|")
    wrong = [name for name in options.parts or parts if not parts[name](options.replicates)]
    sys.exit(f"These fell short: {', '.join(wrong)}." if wrong else 0)


if __name__ == "__main__":
    main()
