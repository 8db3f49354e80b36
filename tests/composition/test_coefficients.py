"""The default prior of the coefficients does not depend on their basis. The data are simulated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of

RNG = np.random.default_rng(0)
YEAR = np.tile(np.arange(1995, 2025), 4)
TABLE = pd.DataFrame(
    {
        "year": YEAR,
        "kind": np.repeat(list("abcc"), 30),
        "x": RNG.normal(size=120),
        "y": 5 + 0.01 * (YEAR - 2010) ** 2 + RNG.normal(0, 0.2, 120),
    }
)


def prior_of_eta(formula, table=TABLE, **options):
    composed = composed_of(sz.models.compose(formula, table, **options))
    design, prior = composed.projectors[0].toarray(), composed.coefficients
    root = np.linalg.solve(prior.whitener.T, design.T)
    return np.vstack([design @ prior.mean, root.T @ root])


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("y ~ year + I(year**2)", "y ~ poly(year, 2)"),
        ("y ~ kind", "y ~ 0 + kind"),
        ("y ~ kind * year", "y ~ 0 + kind + kind:I(year - 2010)"),
        ("y ~ 0 + x + year", "y ~ 0 + I(x + year) + I(x - year)"),
    ],
)
def test_formulas_for_the_same_columns_have_the_same_prior(one, other):
    np.testing.assert_allclose(prior_of_eta(one), prior_of_eta(other), atol=1e-5)


@given(st.integers(0, 999))
@example(348)  # nearly collinear
def test_any_basis_has_the_same_prior(seed):
    mixed = np.c_[np.ones(120), TABLE[["x", "year"]]] @ np.random.default_rng(seed).normal(
        size=(3, 3)
    )
    table = TABLE.assign(**dict(zip("abc", mixed.T, strict=True)))
    found = prior_of_eta("y ~ 0 + a + b + c", table)
    np.testing.assert_allclose(found, prior_of_eta("y ~ x + year"), atol=1e-5)


def test_clear_curvature_is_not_shrunk():
    model = sz.models.compose("y ~ year + I(year**2)", TABLE, priors={"sigma": 0.2})
    draws = sz.sample(model, draws=500, cores=1, random_seed=1)["posterior"]["beta"][..., 2]
    fitted, covariance = np.polyfit(YEAR - 2010, TABLE["y"], 2, cov="unscaled")
    sd = 0.2 * covariance[0, 0] ** 0.5
    assert draws.mean() == pytest.approx(fitted[0], abs=4 * sd / 2000**0.5 + 1e-3 * fitted[0])
    assert draws.std() == pytest.approx(sd, rel=4 / 4000**0.5)


@pytest.mark.parametrize("name", ["Intercept", "year", "x"])
def test_a_users_prior_is_that_coefficients_marginal(name):
    model = sz.models.compose("y ~ year + x", TABLE, priors={f"beta[{name}]": pm.Normal.dist(3, 2)})
    prior = composed_of(model).coefficients
    k = list(prior.axes["coef"]).index(name)
    sd = np.linalg.norm(np.linalg.inv(prior.whitener)[k])
    assert (prior.mean[k], sd) == pytest.approx((3, 2))
