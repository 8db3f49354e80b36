import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases.crashes import crash_frequency as case
from matplotlib.figure import Figure
from scipy import stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.data_adapters import network_from_mileposts
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.results.groups import labelled
from spatialzoo.inference.target import Target
from spatialzoo.labelling import DRAW
from spatialzoo.outputs.crashes import excess_crashes, fitted_covariogram
from spatialzoo.plots.crashes import plot_covariogram, plot_excess_crashes

crash_frequency, FORMULA, TABLE, KEYWORDS = case()
THREE = pd.DataFrame({"site": [*"cab"], "x": [1.0, 0, 0], "y": 0.0, "n": [3, 1, 0]})
CHAIN = pd.DataFrame({"site": [*"abc"], "start": [0, 1, 2], "end": [1, 2, 3], "n": [1, 0, 2]})
NETWORK = network_from_mileposts(CHAIN, site="site", start="start", end="end")


def small(table=THREE, **options):
    options = {"site": "site", "spatial": "exponential", "coords": ("x", "y")} | options
    return crash_frequency("n ~ 1", table, **options)


def made_up(model, count, **values):
    """A posterior that holds the given values, each constant or with one for each draw."""
    composed, full = composed_of(model), {}
    for name, axes in composed.reported.items():
        shape = [len(labels) for labels in axes.values()]
        full[name] = np.broadcast_to(values.get(name, 1.0), (1, count, *shape))
    posterior = labelled(composed.structure, full, DRAW).assign_coords(chain=[0], draw=range(count))
    return xr.DataTree.from_dict({"posterior": posterior})


def laplace_density(model):
    target = Target(composed_of(model).structure)
    return Profile(target)(target.structure.start + 0.3)


@pytest.fixture(scope="module")
def fit():
    model = crash_frequency(FORMULA, TABLE, **KEYWORDS)
    with pytest.warns(sz.SpatialzooWarning):
        return model, sz.sample(model, chains=2, draws=100, tune=100, cores=1, random_seed=1)


def test_the_posterior_has_the_fixed_names_and_the_empirical_share(fit):
    posterior = fit[1]["posterior"]
    names = {"beta", "site_sd", "site_effect", "field", "field_sd", "field_range", "spatial_share"}
    assert set(posterior.data_vars) == names
    u, v = posterior["field"].std("site"), posterior["site_effect"].std("site")
    np.testing.assert_allclose(posterior["spatial_share"], u / (u + v))
    assert "Vecchia with 4 neighbours" in fit[1].attrs["model"]


@pytest.mark.parametrize("priors", [None, "paper"])
@pytest.mark.parametrize(
    ("spatial", "free"),
    [("none", []), ("car", ["field_sd"]), ("matern", ["field_range", "field_sd"])],
)
def test_every_form_has_its_parameters_and_ignores_the_order_of_rows(spatial, free, priors):
    graph = [(k, k + 1) for k in range(1, 12)]
    options = KEYWORDS | {"spatial": spatial, "graph": graph, "family": "negative_binomial"}
    one, other = (
        crash_frequency(FORMULA, table, priors=priors, **options)
        for table in (TABLE, TABLE.sample(frac=1, random_state=0))
    )
    assert [each.name for each in composed_of(one).parameters.free][1:] == ["site_sd", *free]
    assert laplace_density(one) == pytest.approx(laplace_density(other), rel=1e-9)


def test_default_priors_do_not_depend_on_the_unit_of_distance():
    in_km = TABLE.assign(x=TABLE["x"] / 1000, y=TABLE["y"] / 1000)
    metres, km = (crash_frequency(FORMULA, t, crs="planar", **KEYWORDS) for t in (TABLE, in_km))
    assert laplace_density(metres) == pytest.approx(laplace_density(km), rel=1e-9)


def test_the_papers_uniform_decay_puts_the_range_near_its_headline():
    model = crash_frequency(FORMULA, TABLE, priors="paper", **KEYWORDS)
    priors = {each.name: each.prior for each in composed_of(model).parameters.free}
    assert priors["field_range"].support == pytest.approx((30, 16_000))
    assert priors["field_range"].quantile(0.5) == pytest.approx(60, abs=0.2)
    ranges = np.geomspace(30, 16_000, 4000)
    density = np.exp(priors["field_range"].log_density(ranges))
    assert np.trapezoid(ranges * density, ranges) == pytest.approx(189, abs=0.5)
    for name in ("site_sd", "field_sd"):
        assert priors[name].quantile(0.2) ** -2 == pytest.approx(
            stats.gamma(0.1, scale=10).ppf(0.8)
        )


@pytest.mark.parametrize(("count", "word"), [(150, "exact"), (151, "Vecchia with 10 neighbours")])
def test_the_title_and_the_log_say_which_form_was_used(count, word, caplog):
    table = pd.DataFrame({"site": range(count), "x": range(count), "y": 0, "n": 1})
    with caplog.at_level("INFO", "spatialzoo"):
        assert composed_of(small(table)).recipe.title.endswith(word)
    assert word in caplog.text


def test_sites_at_one_place_share_a_latent_value():
    composed = composed_of(small())
    assert [field.size for field in composed.fields] == [3, 2]
    assert len(composed.observations) == 3
    assert composed.fields[1].projector(THREE).toarray().tolist() == [[0, 1], [1, 0], [1, 0]]


def test_text_ids_label_the_outputs_and_predictions_follow_the_rows():
    table = THREE.assign(site=["10", "2", "1"], x=[0.0, 1, 2], n=[1, None, 3], e=[1, 100, 1])
    model = small(table, exposure="e")
    idata = made_up(model, 2, beta=0, site_effect=0, field=np.log([5, 7, 9]))
    assert idata["posterior"]["site"].values.tolist() == ["1", "10", "2"]
    assert idata["posterior"]["site_x"].values.tolist() == [2, 0, 1]
    assert len(composed_of(model).observations) == 2
    for rows in (table, table.drop(columns=["x", "y"])):
        mu = sz.predict(model, idata, rows)["predictions"]["mu"]
        assert mu.values[0, 0] == pytest.approx([7, 900, 5])


@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
def test_new_sites_are_kriged(approximation):
    model, count, u = small(approximation=approximation), 1500, np.array([1.0, -0.5])
    idata = made_up(model, count, beta=0, site_effect=0, site_sd=1e-9, field=u, field_range=3.0)
    new = pd.DataFrame({"site": [*"zyw"], "x": [0.3, 2, 1], "y": [0.0, 1, 0]})
    draws = np.log(sz.predict(model, idata, new, random_seed=0)["predictions"]["mu"].values[0])
    places = np.array([0, 1, 0.3, 2 + 1j])
    covariance = np.exp(-np.abs(places[:, None] - places))
    weights = np.linalg.solve(covariance[:2, :2], covariance[:2, 2:]).T
    left = covariance[2:, 2:] - weights @ covariance[:2, 2:]
    np.testing.assert_allclose(draws[:, :2].mean(axis=0), weights @ u, atol=4 / count**0.5)
    np.testing.assert_allclose(np.cov(draws[:, :2].T), left, atol=4 * (2 / count) ** 0.5)
    np.testing.assert_allclose(draws[:, 2], -0.5, atol=1e-6)


def test_a_site_of_the_network_without_data_is_predicted():
    options = {"graph": NETWORK, "distance": "network"}
    assert composed_of(small(CHAIN.loc[[0, 2]], spatial="car", **options)).fields[1].size == 3
    model = small(CHAIN.loc[[0, 2]], **options)
    idata = made_up(model, 2, beta=0, site_sd=1e-9, field_sd=1e-9, field=[1, 2], field_range=3.0)
    mu = sz.predict(model, idata, CHAIN.loc[[1]])["predictions"]["mu"]
    np.testing.assert_allclose(np.log(mu), 3 / (2 * np.cosh(1)), atol=1e-6)


def test_degrees_are_projected_or_warned_of():
    import geopandas

    table = THREE.assign(x=[-77.8, -77.8, -77.7], y=[40.8, 40.81, 40.8])
    with pytest.warns(sz.SpatialzooWarning, match="look like longitude"):
        small(table)
    points = geopandas.points_from_xy(table["x"], table["y"], crs="EPSG:4326")
    on_map = geopandas.GeoDataFrame(table, geometry=points)
    for rows, options in [(table, {"crs": "EPSG:4326"}), (on_map, {"coords": None})]:
        with pytest.warns(sz.SpatialzooWarning, match="projected to") as caught:
            field = composed_of(small(rows, **options)).fields[1]
        assert len(caught) == 1
        x, y = (field.coordinates()[name][1] for name in ("site_x", "site_y"))
        assert np.hypot(x[0] - x[2], y[0] - y[2]) == pytest.approx(1110.5, rel=0.002)
        assert field.extended(rows[:1].assign(site="new")) is None


@pytest.mark.filterwarnings("error::spatialzoo.SpatialzooWarning")
def test_planar_silences_the_warning_of_degrees():
    field = composed_of(small(THREE.assign(x=THREE["x"] - 77, y=40.0), crs="planar")).fields[1]
    assert field.coordinates()["site_x"][1].tolist() == [-77, -76]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"x": [0, np.nan, 1]}, {}, "'x' is missing in row 1"),
        ({"y": [0, 0, np.inf]}, {}, "'y' is infinite in row 2"),
        ({"site": ["a", None, "b"]}, {}, "'site' is missing in row 1"),
        ({"site": [*"aab"]}, {}, "second place in row 1"),
        ({"e": [1, 0, 1]}, {"exposure": "e"}, "zero or negative in row 1"),
        ({"n": [1, 1.5, 1]}, {}, "not a count in row 1"),
        ({"site": [*"abq"]}, {"spatial": "car", "graph": NETWORK}, "lacks: 'q'"),
        ({"site": [*"abq"]}, {"distance": "network", "graph": NETWORK}, "lacks: 'q'"),
        ({"site": [1001, 2, 3]}, {"spatial": "car", "graph": [("01001", "2")]}, "'01001' for 1001"),
        ({}, {"spatial": "car"}, "needs `graph`"),
        ({}, {"distance": "network"}, "needs `graph` for network distance"),
        ({}, {"distance": "network", "graph": NETWORK.graph}, "needs a RoadNetwork"),
        ({}, {"coords": None}, "needs distances"),
        ({}, {"spatial": "bym"}, "field='bym'"),
        ({}, {"family": "poison"}, "family='poison'"),
    ],
)
def test_bad_input_is_refused(columns, options, message):
    with pytest.raises(sz.InputError, match=message):
        small(THREE.assign(**columns), **options)


def test_a_fitted_site_cannot_move():
    model = small()
    with pytest.raises(sz.InputError, match="not where it was in the fitted data in row 0"):
        sz.predict(model, made_up(model, 2), THREE.assign(x=[4.0, 0, 0]))


def test_excess_crashes_match_a_worked_example():
    table = pd.DataFrame({"site": [*"abca"], "n": [1, None, 3, 4], "e": [1, 2, 1, 3]})
    model = small(table, spatial="none", exposure="e")
    risks = [[4, 1, 1], [1, 4, 1], [1, 1, 4], [4, 1, 1]]  # an average of 2 in each draw
    sites = excess_crashes(model, made_up(model, 4, beta=0, site_effect=np.log(risks)), top=1)
    assert sites.index.tolist() == [*"acb"]
    expected = {"rank": [1, 2, 3], "observed": [2.5, 3, np.nan], "expected": [5, 1.75, 3.5]}
    expected |= {"typical": [4, 2, 4], "excess": [1, -0.25, -0.5], "lower": [-2, -1, -2]}
    expected |= {"p_excess": [0.5, 0.25, 0.25], "p_top": [0.5, 0.25, 0.25], "rank_lower": [1] * 3}
    for name, values in expected.items():
        np.testing.assert_allclose(sites[name], values, err_msg=name)


def test_expected_crashes_agree_with_the_predictions(fit):
    sites = excess_crashes(*fit, top=3)
    means = sz.outputs.fitted(*fit)["mean"].groupby(TABLE["site"].to_numpy()).mean()
    np.testing.assert_allclose(sites["expected"].sort_index(), means)
    assert sites["p_top"].sum() == pytest.approx(3)


def test_the_fitted_covariogram_uses_each_draw_and_any_fixed_value():
    model = small(priors={"field_sd": 2.0})
    curve = fitted_covariogram(model, made_up(model, 2, field_range=[3.0, 6.0]), [0, 2])
    mean = np.array([1, (np.exp(-2) + np.exp(-1)) / 2])
    np.testing.assert_allclose(curve["correlation", "mean"], mean)
    np.testing.assert_allclose(curve["covariance", "mean"], 4 * mean)
    with pytest.raises(sz.InputError, match="zero or more"):
        fitted_covariogram(model, made_up(model, 2), [-1])
    plain = small(spatial="none")
    with pytest.raises(sz.InputError, match="one covariogram"):
        fitted_covariogram(plain, made_up(plain, 2))


def test_the_pictures_show_the_outputs(fit):
    left, right = Figure().subplots(1, 2)
    labels = plot_excess_crashes(*fit, top=4, ax=left).get_yticklabels()
    assert [int(label.get_text()) for label in labels] == excess_crashes(*fit).index[:4].tolist()
    line = plot_covariogram(*fit, ax=right).lines[0]
    np.testing.assert_allclose(line.get_ydata(), fitted_covariogram(*fit)["covariance", "mean"])


def test_the_title_counts_only_the_sites_with_a_count():
    table = pd.DataFrame({"site": range(160), "x": np.arange(160) * 500.0, "y": 0.0})
    table["crashes"] = np.where(table["site"] < 20, table["site"] % 3, np.nan)
    model = sz.models.crash_frequency(
        "crashes ~ 1", table, site="site", spatial="exponential", coords=("x", "y"), crs="planar"
    )
    assert composed_of(model).recipe.title.endswith("exact")
