"""A small model, with simulated data, for each new kind of response."""

import numpy as np
import pandas as pd
from scipy import special

import spatialzoo as sz

GRADES = ["poor", "fair", "good", "new"]
CASES = {
    "gamma": ("amount ~ x + (1 | g)", {"family": "gamma", "exposure": "e"}),
    "lognormal": ("amount ~ x + offset(log(e)) + (1 | g)", {"family": "lognormal"}),
    "student_t": ("level ~ x + (1 | g)", {"family": "student_t"}),
    "beta": ("share ~ x + (1 | g)", {"family": "beta"}),
    "tweedie": ("catch ~ x + (1 | g)", {"family": "tweedie", "exposure": "e"}),
    "ordinal": ("grade ~ x + (1 | g)", {"family": "ordinal"}),
    "zero_inflated": ("count ~ x + (1 | g); zero ~ x", {"family": "zero_inflated_poisson"}),
    "hurdle_count": ("count ~ x + (1 | g)", {"family": "hurdle_negative_binomial"}),
    "hurdle_gamma": ("catch ~ x + (1 | g); zero ~ x + (1 | g)", {"family": "hurdle_gamma"}),
    "varying_sigma": ("level ~ x + (1 | g); sigma ~ x", {}),
    "censored": ("count | censored(1, 2) ~ x + (1 | g)", {"family": "poisson"}),
    "weighted": ("level | weights(e) ~ x + (1 | g)", {}),
    "mixed": (
        "count + amount ~ x + (1 | g)",
        {"family": {"count": "poisson", "amount": "gamma"}, "exposure": "e"},
    ),
}


def simulated_table(rows=48):
    rng = np.random.default_rng(3)
    x, g, e = rng.normal(size=rows), np.arange(rows) % 4, rng.uniform(0.5, 2, rows)
    eta = 0.3 + 0.5 * x + np.array([-0.4, 0.1, 0.4, 0])[g]
    present, amount = rng.random(rows) > 0.3, rng.gamma(3, e * np.exp(eta) / 3)
    grade = np.digitize(rng.logistic(eta), [-0.6, 0.5, 1.5])
    columns = {"x": x, "g": g, "e": e, "amount": amount, "catch": amount * present}
    columns |= {"level": eta + 0.4 * np.exp(0.3 * x) * rng.normal(size=rows)}
    columns |= {"share": rng.beta(8 * special.expit(eta), 8 * special.expit(-eta))}
    columns |= {"count": rng.poisson(2 * np.exp(eta)) * present}
    return pd.DataFrame(columns).assign(grade=pd.Categorical.from_codes(grade, GRADES, True))


def model_of(name, table=None, **options):
    formula, own = CASES[name]
    table = simulated_table() if table is None else table
    return sz.models.compose(formula, table, **own | options)
