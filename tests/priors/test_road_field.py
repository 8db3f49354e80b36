"""The field along roads, against the Matérn covariance and dense algebra."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from cases import roads as cases
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.target import Target
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.road import RoadMatern


def bound(table, priors=None, **options):
    parameters = Parameters(priors or {"field_range": 300, "field_sd": 2}, 1.0, {})
    (field,) = RoadMatern("s", **options).bind(table, parameters)
    return field, parameters.from_free(parameters.start())[0]


def covariance(field, values, table):
    weights = field.projector(table).toarray()
    return weights @ np.linalg.solve(
        field.precision(values).matrix.to_sparse().toarray(), weights.T
    )


def matern(along, range_=300):
    lag = np.sqrt(12) / range_ * np.abs(np.subtract.outer(*[np.asarray(along)] * 2))
    return 4 * (1 + lag) * np.exp(-lag)


def built(case, table=None, **changes):
    factory, formula, own, keywords = case()
    return factory(formula, own if table is None else table, **keywords | changes)


@pytest.mark.parametrize("range_", [300, 3000])
def test_covariance_is_matern_at_the_ends_and_across_gaps(range_):
    along = np.r_[np.arange(0, 400, 20), 407, np.arange(700, 900, 20), 2000, 2020]
    table = pd.DataFrame({"s": along})
    field, values = bound(table, {"field_range": range_, "field_sd": 2})
    np.testing.assert_allclose(covariance(field, values, table), matern(along, range_), atol=0.1)


def test_roads_and_years_are_independent_unless_the_field_lasts():
    table = pd.MultiIndex.from_product([["b", "a"], [2020, 2018], [0.0, 20, 40]]).to_frame(
        index=False, name=["road", "year", "s"]
    )
    same_road, same_year = (np.equal.outer(*[table[k].to_numpy()] * 2) for k in ("road", "year"))
    for lasting, linked in ((False, same_road & same_year), (True, same_road)):
        field, values = bound(table, road="road", year="year", lasting=lasting)
        expected = matern(table["s"]) * linked
        np.testing.assert_allclose(covariance(field, values, table), expected, atol=0.1)


def test_nonstationary_precision_is_the_thesis_formula_for_numbers_and_variables():
    table = pd.DataFrame({"s": 20.0 * np.arange(12), "year": [1, 2] * 6})
    table = table.assign(a=5 + table["s"] / 100, b=np.cos(table["s"]))
    priors = {"field_tau": 90, "field_kappa": 0.02}
    priors |= {"field_tau_slope": [-0.5, 0.2], "field_kappa_slope": [0.3, 0.1]}
    field, values = bound(table, priors, year="year", nonstationary=["a", "b"], mesh_step=30)
    nodes = field.coordinates()["node_position"][1]
    f = np.array([np.interp(nodes, table["s"], table[k] - table[k].min()) for k in "ab"]).T
    tau, kappa = 90 * np.exp(f @ [-0.5, 0.2]), 0.02 * np.exp(f @ [0.3, 0.1])
    h, slope = np.diff(nodes), np.diff(np.eye(len(nodes)), axis=0)
    mass = (np.r_[h, 0] + np.r_[0, h]) / 2
    root = (np.diag(kappa**2 * mass) + slope.T / h @ slope) * tau
    expected = np.kron(np.eye(2), root.T / mass @ root)

    precision = field.precision(values)
    np.testing.assert_allclose(precision.matrix.to_sparse().toarray(), expected, atol=1e-10)
    assert precision.log_det == pytest.approx(np.linalg.slogdet(expected)[1])
    variable = pt.dscalar()
    log_det = field.precision(values | {"field_kappa": variable}).log_det
    evaluate = pytensor.function([variable], log_det, mode=Mode("py", None))
    assert evaluate(0.02) == pytest.approx(precision.log_det)


@given(st.lists(st.integers(0, 3000), min_size=2, max_size=12, unique=True), st.floats(1e-4, 1e4))
def test_mesh_is_the_same_in_any_units_and_order(along, unit):
    table = pd.DataFrame({"s": along})
    one, other = bound(table)[0].mesh, bound(table[::-1] * unit)[0].mesh
    np.testing.assert_allclose(other.positions / unit, one.positions, atol=1e-3 * one.step)
    assert one.resolves(np.array(along, float), np.zeros(len(along), int)).all()


def test_default_mesh_is_the_thesis_mesh_even_if_surveys_do_not_line_up():
    table = sz.examples.simulated_rut_surveys(years=3).rename(columns={"position": "s"})
    assert bound(table, year="year")[0].mesh.step == pytest.approx(60)
    assert bound(table[table["s"] < 5000], year="year")[0].mesh.step == pytest.approx(20)


def test_new_places_roads_and_years_are_drawn_as_kriging_says():
    along = np.r_[np.arange(0, 200, 20), np.arange(3000, 3200, 20)]
    table = pd.DataFrame({"s": along, "road": "a", "year": 1, "y": 3 * np.cos(along / 150)})
    priors = {"field_range": 300, "field_sd": 2, "sigma": 0.5}
    terms = [RoadMatern("s", road="road", year="year")]
    model = sz.models.compose("y ~ 0", table, terms=terms, priors=priors)
    idata = sz.sample(model, draws=1000, chains=1, cores=1, random_seed=1)
    new = pd.DataFrame({"s": [100, -120, 300, 1600, 3300, 9000, 100, 100], "road": "a", "year": 1})
    new.loc[6, "road"], new.loc[7, "year"] = "b", 3
    mu = sz.predict(model, idata, new, random_seed=1)["predictions"]["mu"].values[0]

    joint = matern(np.r_[along, new["s"][:6], 1e6, 2e6])
    gain = np.linalg.solve(joint[:20, :20] + 0.25 * np.eye(20), joint[:20, 20:]).T
    sd = np.sqrt(np.diag(joint[20:, 20:] - gain @ joint[:20, 20:]))
    error = 4 / np.sqrt(len(mu))
    assert (np.abs(mu.mean(axis=0) - gain @ table["y"]) < (error + 0.03) * sd).all()
    np.testing.assert_allclose(mu.std(axis=0), sd, rtol=error / np.sqrt(2) + 0.03)


def test_new_places_take_their_own_covariate():
    table = pd.DataFrame({"s": 20.0 * np.arange(10), "road": 1, "x": np.arange(10) / 9})
    priors = {"field_range": 300, "field_sd": 2, "field_range_slope": 0, "field_sd_slope": 1}
    field, values = bound(table, priors, road="road", nonstationary="x")
    new = pd.DataFrame({"s": [50, 50], "road": [2, 3], "x": [0, 2]})
    sds = np.sqrt(np.diag(covariance(field.extended(new)[0], values, new)))
    np.testing.assert_allclose(sds, 2 * np.exp([0, 2]), rtol=0.02)
    with pytest.raises(sz.InputError, match="no column 'x'"):
        field.extended(new.drop(columns="x"))
    with pytest.raises(sz.InputError, match="Check its units"):
        field.extended(new.assign(road=1, s=1e12))


def test_cautions_for_a_coarse_mesh_anywhere_and_a_thin_margin():
    table = pd.DataFrame({"s": 20.0 * np.arange(50), "x": np.arange(50) == 30})
    field, values = bound(table)
    assert field.cautions(values) == {"coarse_mesh": [], "thin_margin": []}
    assert "margin is too thin" in bound(table, margin=50)[0].cautions(values)["thin_margin"][0]
    priors = {"field_range": 300, "field_range_slope": np.log(0.1)}
    field, values = bound(table, priors, nonstationary="x")
    (caution,) = field.cautions(values)["coarse_mesh"]
    assert "as little as 1.5 times" in caution
    assert "`mesh_step` of 10 " in caution
    field, values = bound(table, {"field_range": 0.1})
    assert "acts as noise" in field.cautions(values)["coarse_mesh"][0]


def test_a_covariate_that_changes_by_year_is_averaged_openly():
    table = cases.rutting_i()[2]
    table = table.fillna(1.0)  # since only the rows with a response count
    growing = table.assign(aadt=table["aadt"] + 300 * (table["year"] - table["year"].mean()))
    with pytest.warns(sz.SpatialzooWarning, match="'aadt' differs between the rows.* 500 "):
        field = composed_of(built(cases.rutting_i, growing)).fields[0]
    steady = composed_of(built(cases.rutting_i, table)).fields[0]
    np.testing.assert_allclose(field.covariates, steady.covariates)


@pytest.mark.parametrize("case", [cases.rutting_i, cases.rutting_ii, cases.accidents])
def test_posterior_is_the_same_in_any_units_and_order(case):
    table = case()[2].assign(aadt=lambda t: 4500 + 10 * t["position"])
    other = table.assign(position=table["position"] / 1000, aadt=table["aadt"] / 10_000)[::-1]
    first, second = (composed_of(built(case, t, nonstationary="aadt")) for t in (table, other))
    factors = {"range": 1e-3, "slope": 1e4}
    rng = np.random.default_rng(0)
    for _ in range(3):
        theta = first.parameters.start(rng)
        values = first.parameters.from_free(theta)[0]
        converted = {k: x * factors.get(k.split("_")[-1], 1) for k, x in values.items()}
        height = Profile(Target(second.structure))(second.parameters.to_free(converted))
        assert height == pytest.approx(Profile(Target(first.structure))(theta), abs=1e-4)


def test_paper_priors_are_the_printed_ones():
    def priors(case, table=None, **changes):
        free = composed_of(built(case, table, priors="paper", **changes)).parameters.free
        return {each.name: each.prior for each in free}

    def log_moments(prior):
        middle, above = np.log(prior.quantile(stats.norm.cdf([0, 1])))
        return middle, (above - middle) ** 2

    both = priors(cases.rutting_ii, nonstationary="aadt")
    for name in ("field", "stress"):
        assert log_moments(both[f"{name}_tau"]) == pytest.approx((4.57, 0.51))
        assert log_moments(both[f"{name}_kappa"]) == pytest.approx((-4.75, 1.06))
        assert (1e4 * both[f"{name}_tau_slope"].arguments[1]) ** 2 == pytest.approx(1.47)
        assert (1e4 * both[f"{name}_kappa_slope"].arguments[1]) ** 2 == pytest.approx(2.93)
    with pytest.warns(sz.SpatialzooWarning, match="ten-thousands already"):
        scaled = priors(cases.rutting_i, cases.rutting_i()[2].eval("aadt = aadt / 10000"))
    assert scaled["field_tau_slope"].arguments[1] ** 2 == pytest.approx(1.47)
    assert scaled["year_sd"].quantile(0.5) ** -2 == pytest.approx(np.log(2) / 5e-5)
    assert log_moments(priors(cases.accidents)["field_kappa"]) == pytest.approx((0, 2.5))


@pytest.mark.parametrize(
    ("columns", "keywords", "message"),
    [
        ({}, {"mesh_step": 0}, "positive distance"),
        ({}, {"mesh_step": "60"}, "positive distance"),
        ({}, {"mesh_step": 1e-6}, "units of 'position'"),
        ({}, {"nonstationary": True}, "name of a column"),
        ({}, {"nonstationary": "adt"}, "Did you mean 'aadt'"),
        ({"aadt": 7.0}, {}, "same all along"),
        ({"x": lambda t: 2 * t["aadt"]}, {"nonstationary": ["aadt", "x"]}, "collinear"),
        ({"aadt": lambda t: t["aadt"].drop(3)}, {}, "'aadt' is missing in row 3"),
        ({"road": lambda t: t["road"].drop(3)}, {}, "'road' is missing in row 3"),
        ({"position": 5.0}, {}, "two different positions"),
    ],
)
def test_bad_input_is_refused(columns, keywords, message):
    with pytest.raises(sz.InputError, match=message):
        built(cases.rutting_i, cases.rutting_i()[2].assign(**columns), **keywords)
