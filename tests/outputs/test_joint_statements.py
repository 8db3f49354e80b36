"""Totals, bands, excursion sets and effects, against Gaussian posteriors in closed form."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from every_case import fitted_case, quick_fit
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.outputs import covariate_effect, excursion_set, joint_band, total
from spatialzoo.outputs.excursions import band_of, excursions_of
from spatialzoo.plots import plot_effect

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
DRAWS, SIGMA = 2000, 0.7


@cache
def regression():
    """With its variances fixed. Also the posterior of the coefficients and the groups' effects."""
    rng = np.random.default_rng(0)
    x, z, group = rng.uniform(0, 2, 30), rng.normal(size=30), np.arange(30) % 6
    y = rng.normal(x**2 + x * z + rng.normal(size=6)[group], SIGMA)
    table = pd.DataFrame({"y": y, "x": x, "z": z, "group": group, "w": rng.uniform(1, 3, 30)})
    priors = {"sigma": SIGMA, "group_sd": 1.0, "beta": pm.Normal.dist(0, 3)}
    terms = [sz.priors.IID("group")]
    model = sz.models.compose("y ~ x + I(x**2) + x:z", table, terms=terms, priors=priors)
    design = np.column_stack([np.ones(30), x, x**2, x * z, np.eye(6)[group]])
    covariance = np.linalg.inv(design.T @ design / SIGMA**2 + np.diag([1 / 9] * 4 + [1] * 6))
    mean = covariance @ design.T @ y / SIGMA**2
    return model, quick_fit(model, DRAWS), table, design, mean, covariance


def assert_moments(found, mean, variance):
    sd = np.sqrt(variance)
    assert np.all(np.abs(found["mean"] - mean) <= 4 * sd / np.sqrt(DRAWS) + 1e-12)
    assert_allclose(found["sd"], sd, rtol=4 / np.sqrt(2 * DRAWS), atol=1e-12)
    assert np.all(np.abs(found["upper"] - mean - 1.96 * sd) <= 11 * sd / np.sqrt(DRAWS) + 1e-12)


def test_totals_have_their_exact_moments():
    model, idata, table, design, mean, covariance = regression()
    table = table.assign(side=np.where(table["x"] > 1, "a", "b"))
    weights = np.array([table["w"] * (table["side"] == side) for side in "ab"])
    sums = weights @ design
    variance = np.diag(sums @ covariance @ sums.T)
    found = total(model, idata, table, weights="w", by="side")
    assert found.index.tolist() == ["a", "b"]
    assert_moments(found, sums @ mean, variance)
    observed = total(model, idata, table, weights="w", by="side", of="y")
    assert_moments(observed, sums @ mean, variance + SIGMA**2 * (weights**2).sum(axis=1))
    shuffled = total(model, idata, table[::-1], weights="w", by="side", of="y", summary=False)
    assert_allclose(shuffled.mean(), observed["mean"])


def test_rows_of_a_new_group_share_its_effect_in_bounded_memory():
    model, idata, table, design, mean, covariance = regression()
    rows = table.iloc[np.zeros(3000, int)].assign(group=99)
    tracemalloc.start()
    found = total(model, idata, rows, weights=1 / 3000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * DRAWS * len(rows) / 10
    fixed = design[0, :4]
    assert_moments(found, fixed @ mean[:4], fixed @ covariance[:4, :4] @ fixed + 1)


def test_totals_of_several_responses_add_up_the_predictions():
    model, idata = fitted_case("tunnel_damage")
    table = composed_of(model).recipe.data
    mu = sz.predict(model, idata)["predictions"]["mu"].mean(["chain", "draw"]).to_pandas()
    expected = mu.groupby(table["year"].to_numpy()).sum().stack()
    found = total(model, idata, by="year")["mean"]
    assert found.index.tolist() == expected.index.tolist()
    assert_allclose(found, expected)


def test_a_total_far_from_the_data_has_the_moments_of_the_true_matern_field():
    """The mesh is coarse, but what it loses between its nodes averages out of a sum."""
    ticks = np.arange(-6, 13, 1.0)
    vertices = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    corner = np.arange(19**2).reshape(19, 19)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([corner + np.array([0, side, 20]) for side in (1, 19)])
    mesh = sz.geometry.Mesh(vertices, triangles, "planar")
    data = pd.DataFrame({"x": [-5.0, -4], "y": [-5.0, -5], "n": [0.1, -0.1]})
    priors = {"field_range": 3.0, "field_sd": 1.0, "sigma": 1.0}
    model = sz.models.matern_field("n ~ 0", data, coords=("x", "y"), mesh=mesh, priors=priors)
    idata = quick_fit(model, DRAWS)
    grid = pd.DataFrame(np.mgrid[0.1:6:0.3, 0.2:6:0.3].reshape(2, -1).T, columns=["x", "y"])
    lag = np.sqrt(8) / 3 * np.linalg.norm(grid.values[:, None] - grid.values, axis=2) + 1e-12
    true_sd = np.sqrt((lag * special.k1(lag)).sum())
    for restore in (False, True):
        found = total(model, idata, grid, restore_variance=restore)
        assert found["sd"].item() == pytest.approx(true_sd, rel=0.07)
    centre = pd.DataFrame({"x": [2.5], "y": [2.5]})
    restored, plain = (
        total(model, idata, centre, restore_variance=True),
        total(model, idata, centre),
    )
    assert restored["sd"].item() == pytest.approx(1, rel=0.06)
    assert plain["sd"].item() < 0.93


def test_a_band_and_a_set_have_their_probability_under_the_exact_posterior():
    model, idata, _, design, mean, covariance = regression()
    fresh = np.random.default_rng(1).multivariate_normal(mean, covariance, 20_000) @ design.T
    band, error = joint_band(model, idata, probability=0.8), 4 * np.sqrt(0.16 / (DRAWS / 2))
    inside = (band["lower"].to_numpy() < fresh) & (fresh < band["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.8, abs=error)
    for side, beyond in (("above", fresh > 1), ("below", fresh < 1)):
        found = excursion_set(model, idata, threshold=1, side=side, probability=0.8)
        assert_allclose(found["marginal"], beyond.mean(axis=0), atol=2 / np.sqrt(DRAWS))
        for level in found["joint"]:
            chosen = (found["joint"] >= level).to_numpy()
            assert beyond[:, chosen].all(axis=1).mean() == pytest.approx(level, abs=0.063)
        assert 0 < found["in_set"].sum() == (found["joint"] >= 0.8).sum()
    field = joint_band(model, idata, of="group_effect")
    assert_allclose(field["median"], design[:, 4:] @ mean[4:], atol=0.07)


@pytest.mark.parametrize("back", [np.positive, np.exp, special.expit])
def test_a_band_keeps_its_probability_with_more_rows_than_draws(back):
    draws = back(2 * np.random.default_rng(2).normal(size=(1000, 3000)))
    _, lower, upper = band_of(draws, *draws.shape, 0.9)
    forward = {np.exp: np.log, special.expit: special.logit}.get(back, back)
    exact = np.prod(special.ndtr(forward(upper) / 2) - special.ndtr(forward(lower) / 2))
    assert exact == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 500))


def test_a_set_is_not_flattered_by_rows_that_never_failed_in_the_draws():
    """Of 3,000 rows that each fail once in 1,000, a third never do in 1,000 draws."""
    margins = np.random.default_rng(3).normal(stats.norm.isf(0.001), size=(1000, 3000))
    joint = excursions_of(margins, *margins.shape, 0.9)[1]
    assert 0.999 ** (joint >= 0.9).sum() == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 500))


@given(st.integers(0, 1000), st.integers(1, 8))
def test_a_set_is_never_likelier_than_a_member_and_known_values_do_no_harm(seed, size):
    rng = np.random.default_rng(seed)
    draws = rng.normal(rng.normal(size=size), rng.integers(0, 2, size), (100, size))
    marginal, joint = excursions_of(draws, 100, size, 0.5)
    assert_allclose(marginal, (draws > 0).mean(axis=0))
    assert (joint <= marginal).all()
    median, lower, upper = band_of(draws, 100, size, 0.9)
    assert ((lower <= median + 1e-12) & (median <= upper + 1e-12) & (upper - lower < 30)).all()


@pytest.mark.parametrize("z", [None, 2.0])
def test_an_effect_is_the_centred_polynomial_with_its_interaction(z):
    model, idata, table, _, mean, covariance = regression()
    found = covariate_effect(model, idata, "X", at=None if z is None else {"z": z})
    x = np.sort(table["x"])
    columns = np.column_stack([x, x**2, x * (z or np.sort(table["z"])[14])])
    columns -= columns.mean(axis=0)
    assert_allclose(found.index, x)
    assert_moments(found, columns @ mean[1:4], np.diag(columns @ covariance[1:4, 1:4] @ columns.T))


def test_the_effect_of_a_latent_term_and_its_picture():
    model, idata, _, _, mean, covariance = regression()
    centring = np.eye(6) - 1 / 6
    found = covariate_effect(model, idata, "group")
    assert_moments(found, centring @ mean[4:], np.diag(centring @ covariance[4:, 4:] @ centring))
    ax = plot_effect(model, idata, "group", joint=True, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), found["mean"])
    lower, upper = np.array(ax.collections[0].get_segments())[..., 1].T
    assert ((lower < found["lower"]) & (found["upper"] < upper)).all()
    assert "joint" in ax.get_title()


def test_effects_and_totals_read_smooths_slopes_offsets_and_a_second_predictor():
    table = regression()[2].assign(y=lambda rows: rows["y"].clip(lower=0))
    formula = "y ~ s(x) + (0 + x | group) + offset(log(w)); zero ~ z"
    model = sz.models.compose(formula, table, family="hurdle_gamma")
    idata, ordered = quick_fit(model), table.sort_values("x")
    parts = sz.outputs.components(model, idata, ordered.assign(group=2)).xs("mean", axis=1, level=1)
    for at, expected in (
        (None, parts["x_smooth"]),
        ({"group": 2}, parts["x_smooth"] + parts["group_x_effect"]),
    ):
        found = covariate_effect(model, idata, "x", at=at)["mean"]
        assert_allclose(found, expected - expected.mean(), atol=1e-9)
    slope, z = idata["posterior"]["zero_beta"][..., 1].mean().item(), np.sort(table["z"])
    ax = plot_effect(model, idata, "z", of="zero", ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_xydata().T, [z, slope * (z - z.mean())], atol=1e-9)
    assert ax.get_ylabel() == "Effect on zero (logit scale)"
    mu = sz.predict(model, idata)["predictions"]["mu"]
    assert_allclose(total(model, idata, summary=False)["all"], mu.sum("row").values.ravel())


def test_refusals_name_the_remedy():
    model, idata, table, *_ = regression()
    for call, message in [
        (lambda: covariate_effect(model, idata, "w"), "No term of 'mu' changes with 'w'"),
        (lambda: covariate_effect(model, idata, "x", at={"group": 9}), "was not fitted"),
        (lambda: total(model, idata, weights=np.ones(30)), "name of a column"),
        (lambda: total(model, idata, table.assign(k=np.nan), by="k"), "'k' is missing in rows"),
        (lambda: total(model, idata, of="field"), "'group_effect'"),
        (lambda: joint_band(model, idata, probability=0.999), "at least 10,000 draws"),
    ]:
        with pytest.raises(sz.InputError, match=message):
            call()
