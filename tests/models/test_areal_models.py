"""`disease_map` and `tunnel_damage`, their outputs and their pictures, on simulated data."""

import geopandas
import libpysal
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from cases import areas as cases
from scipy import sparse

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.diagnostics.neighbourhoods import moran_by_neighbourhood
from spatialzoo.inference.target import Target
from spatialzoo.outputs.areas import relative_risks
from spatialzoo.outputs.damage import damage_forecast, held_out_check, inspection_list
from spatialzoo.plots.areas import plot_areas, plot_tunnel

pytestmark = pytest.mark.filterwarnings("ignore:(There are too few draws|The chains disagree)")
CHAIN = [("b", "a"), ("a", "c")]
COV, NOISE = np.array([[0.002, 0.001], [0.001, 0.004]]), np.array([0.02, 0.03])
KNOWN = {"field_cov": COV, "sigma": NOISE, "rho_space": 0.8}


def fit(model, draws=100, **options):
    settings = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    return sz.sample(model, draws=draws, **settings | options)


def quick(model):
    return fit(model, 50, method="laplace", hold_at_mode=True)


def chain_model(ids, counts, graph=CHAIN, **options):
    table = pd.DataFrame({"id": ids, "y": counts})
    return sz.models.disease_map("y ~ 1", table, graph=graph, area="id", **options)


def log_density(model):
    target = Target(composed_of(model).structure)
    conditional, u = (
        target.conditional(np.full(target.dimension, 0.3)),
        np.cos(np.arange(target.size)),
    )
    return conditional.log_weight + conditional.log_joint(u, conditional.eta(u))


def squares(ids):
    boxes = [shapely.box(k, 0, k + 1, 1) for k in range(len(ids))]
    return geopandas.GeoDataFrame({"id": ids}, geometry=boxes)


def test_rows_are_joined_by_label_in_any_order():
    shuffled = log_density(chain_model(list("cab"), [9, 1, 4]))
    assert shuffled == pytest.approx(log_density(chain_model(list("abc"), [1, 4, 9])))
    assert shuffled != pytest.approx(log_density(chain_model(list("abc"), [9, 1, 4])))


def test_every_form_of_graph_gives_the_same_model():
    matrix = sparse.csr_array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    neighbours = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
    graphs = [
        pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]}),
        (matrix, list("abc")),
        libpysal.weights.W(neighbours),
        squares(list("abc")),
        squares(list("abc")).set_index("id"),
    ]
    found = [log_density(chain_model(list("cab"), [9, 1, 4], graph)) for graph in graphs]
    assert found == pytest.approx([found[0]] * len(graphs))


@pytest.mark.parametrize(
    ("ids", "graph", "message"),
    [
        (["a", "z"], CHAIN, "lacks: 'z'"),
        (["01001", "01003"], [(1001, 1003)], "has 1001 for '01001'"),
        (["a", "b"], (np.array([[0, 1], [2, 0]]), ["a", "b"]), "'a'.*'b'.*symmetrise"),
        (["a", "b"], (np.array([[0, 2, 2], [4, 0, 0], [4, 0, 0]]) / 4, list("abc")), "symmetrise"),
        (["a", "b"], [("a", "b"), ("b", "b")], "'b'.*symmetrise"),
    ],
)
def test_a_bad_graph_or_id_is_refused_by_name(ids, graph, message):
    with pytest.raises(sz.InputError, match=message):
        chain_model(ids, [1, 2], graph)


def test_outputs_carry_the_labels_and_keep_the_order_of_rows():
    model = chain_model(["10", "2", "1"], [1000, 200, 10], [("1", "2"), ("2", "10")], field="icar")
    idata = quick(model)
    mu = sz.predict(model, idata)["predictions"]["mu"].mean(("chain", "draw"))
    assert mu.values == pytest.approx([1000, 200, 10], rel=0.3)
    assert relative_risks(model, idata)["mean"][["10", "2", "1"]].values == pytest.approx(mu.values)


def test_an_area_without_a_row_stays_and_is_predicted():
    model = chain_model(["a", "c"], [1000, 10], [("a", "b"), ("b", "c")], field="icar")
    idata = quick(model)
    risks = relative_risks(model, idata)
    mu = sz.predict(model, idata, pd.DataFrame({"id": ["b"]}))["predictions"]["mu"]
    assert list(risks.index) == list("abc")
    assert risks.loc["b", "mean"] == pytest.approx(float(mu.mean()))
    assert risks.loc["c", "mean"] < float(mu.median()) < risks.loc["a", "mean"]


def test_a_gaussian_leroux_model_agrees_with_quadrature():
    size, rng = 20, np.random.default_rng(5)
    weights = np.roll(np.eye(size), 1, axis=0) + np.roll(np.eye(size), -1, axis=0)
    y = 1 + np.sin(np.arange(size) * 2 * np.pi / size) + rng.normal(0, 0.3, size)
    options = {"field": "leroux", "family": "gaussian", "priors": "paper"}
    idata = fit(chain_model(range(size), y, (weights, range(size)), **options), 1500)

    # The data are independent along the Laplacian's eigenvectors; the first has the intercept.
    eigenvalues, vectors = np.linalg.eigh(2 * np.eye(size) - weights)
    sds = np.geomspace(0.01, 4, 60)
    sigma, sd, rho = np.meshgrid(sds, sds, (np.arange(60) + 0.5) / 60)
    variance = sigma[..., None] ** 2 + sd[..., None] ** 2 / (1 + rho[..., None] * (eigenvalues - 1))
    variance[..., 0] += size * 1e5
    log_mass = -(np.log(variance) + (y @ vectors) ** 2 / variance).sum(axis=-1) / 2
    log_mass += sum(-np.log(x**2) - 0.01 / x**2 for x in (sigma, sd))
    mass = np.exp(log_mass - log_mass.max())
    summary = sz.summary(idata)
    for name, grid in {"sigma": sigma, "field_sd": sd, "rho_space": rho}.items():
        mean, row = np.average(grid, weights=mass), summary.loc[name]
        spread = np.sqrt(np.average((grid - mean) ** 2, weights=mass))
        assert row["ess_bulk"] > 200
        assert abs(row["mean"] - mean) < 4 * spread / np.sqrt(row["ess_bulk"])
        assert row["sd"] == pytest.approx(spread, rel=4 / np.sqrt(row["ess_bulk"]))


@pytest.fixture(scope="module")
def disease():
    """The last area has no row, and the first has two."""
    factory, formula, table, keywords = cases.disease_map()
    table = pd.concat([table[:-1], table[:1].assign(x=2.0, expected=3.0)], ignore_index=True)
    model = factory(formula, table, **keywords)
    return model, fit(model, tune=50, method="gibbs"), table


def test_bym2_reports_the_sum_of_parts_that_meet_their_constraints(disease):
    posterior = disease[1]["posterior"]
    spatial = posterior["field_spatial"].values[0]
    np.testing.assert_allclose(posterior["field"], posterior["field_iid"] + spatial)
    assert abs(np.add.reduceat(spatial, [0, 9, 15], axis=1)[:, :2]).max() < 1e-10
    assert spatial[:, 15].std() > 0


def test_relative_risks_are_means_over_exposures(disease):
    model, idata, table = disease
    risks = relative_risks(model, idata, threshold=1.2, probability=0.8)
    mu = pd.DataFrame(sz.predict(model, idata)["predictions"]["mu"].values[0].T)
    draws = mu.groupby(table["area"]).sum().div(table.groupby("area")["expected"].sum(), axis=0)
    np.testing.assert_allclose(risks["exceedance"][:15], (draws > 1.2).mean(axis=1))
    np.testing.assert_allclose(risks["upper"][:15], draws.quantile(0.9, axis=1))
    field = idata["posterior"]["field"].values[0]
    np.testing.assert_allclose(risks["residual_mean"], np.exp(field).mean(axis=0))
    assert risks.loc["15", ["mean", "exceedance"]].isna().all()


def test_a_map_colours_each_shape_by_its_own_area(disease):
    model, idata, _ = disease
    shapes = squares(["15", "03", "11"]).rename(columns={"id": "area"})
    ax = plot_areas(model, idata, shapes, show="exceedance")
    chances = relative_risks(model, idata)["exceedance"][["03", "11"]]
    expected = [(0.75, 0.75, 0.75, 1), *plt.get_cmap("RdBu_r")(chances)]
    np.testing.assert_allclose(ax.collections[0].get_facecolor(), expected)
    for show, label in {None: "Relative risk", "field": "Field"}.items():
        assert label in plot_areas(model, idata, shapes, show=show).figure.axes[1].get_xlabel()
    with pytest.raises(sz.InputError, match="GeoDataFrame"):
        plot_areas(model, idata)
    with pytest.raises(sz.InputError, match="no time"):
        plot_areas(model, idata, shapes, time=2020)
    plt.close("all")


@pytest.fixture(scope="module")
def tunnel():
    """With known hyperparameters, so that the draws are exact and independent."""
    factory, formula, whole, keywords = cases.tunnel_damage()
    table = whole.assign(rock=whole["rock"].mask(whole.index >= 24))
    priors = KNOWN | {"rho_time": [0.9, 0.2], "beta": pm.Normal.dist(0, 1)}
    model = factory(formula, table, order=2, priors=priors, **keywords)
    return model, fit(model, 600), table, whole, keywords["graph"]


@pytest.fixture(scope="module")
def forecast(tunnel):
    return damage_forecast(*tunnel[:2])


def assert_is_dense_kriging(forecast, tunnel, *, ahead, draws):
    (_, _, table, _, graph), years = tunnel, 3 + ahead
    weights = graph.weights.toarray()
    space = np.linalg.inv(0.8 * (np.diag(weights.sum(axis=1)) - weights) + 0.2 * np.eye(9))
    shocks = np.linalg.inv(np.eye(years) - 0.9 * np.eye(years, k=-1) - 0.2 * np.eye(years, k=-2))
    prior = np.kron(np.kron(shocks @ shocks.T, space), COV)
    prior += np.tile(np.eye(2), (9 * years, 9 * years))  # the intercepts
    y = table[["rock", "water"]].to_numpy().ravel()
    seen = np.flatnonzero(~np.isnan(y))
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + np.diag(NOISE[seen % 2] ** 2))
    mean, cov = gain @ y[seen], prior - gain @ prior[seen]
    places = [2 * (cell - 1) + (response == "water") for cell, response in forecast.index]
    now, later = np.eye(18 * years).reshape(years, 18, -1)[[2, -1]][:, places]
    for prefix, rows in {"": later, "change_": later - now}.items():
        sd = np.sqrt(np.diag(rows @ cov @ rows.T))
        assert abs((forecast[f"{prefix}mean"] - rows @ mean) / sd).max() < 4 / np.sqrt(draws)
        np.testing.assert_allclose(forecast[f"{prefix}sd"], sd, rtol=4 / np.sqrt(2 * draws))


def test_the_forecast_is_that_of_dense_kriging(tunnel, forecast):
    assert_is_dense_kriging(forecast, tunnel, ahead=1, draws=600)
    # The forecast is Gaussian, so its median is its mean, to within the error of 600 draws.
    assert (abs(forecast["median"] - forecast["mean"]) < 4 * forecast["sd"] / np.sqrt(600)).all()


def test_the_expected_change_has_no_noise_from_the_innovations(tunnel, forecast):
    field = tunnel[1]["posterior"]["field"].mean(("chain", "draw")).values
    expected = (0.9 - 1) * field[-1] + 0.2 * field[-2]
    np.testing.assert_allclose(forecast["change_mean"], expected.ravel(), atol=1e-12)


def test_a_forecast_takes_the_cells_and_years_of_a_table(tunnel):
    model, idata = tunnel[:2]
    few = idata.isel(draw=slice(150))
    further = damage_forecast(model, few, pd.DataFrame({"cell": ["7", "2"], "year": 2025}))
    assert list(further.index.unique("cell")) == [7, 2]
    assert_is_dense_kriging(further, tunnel, ahead=5, draws=150)
    for cells, year, message in [([1, 1], 2021, "repeated"), ([1], 2020, "not after")]:
        with pytest.raises(sz.InputError, match=message):
            damage_forecast(model, few, pd.DataFrame({"cell": cells, "year": year}))
    for year in (1000, 9999):
        with pytest.raises(sz.InputError, match="over 200 steps from the data"):
            sz.predict(model, few, pd.DataFrame({"cell": [1], "year": year}))


def test_the_inspection_list_ranks_by_the_chance_of_exceeding(tunnel):
    model, idata = tunnel[0], tunnel[1].isel(draw=slice(300))
    rows = pd.DataFrame({"cell": range(1, 10), "year": 2021})
    mu = sz.predict(model, idata, rows, random_seed=0)["predictions"]["mu"].values[0]
    for threshold, above in [(0.1, (mu > 0.1).any(axis=2)), ({"water": 0.1}, mu[..., 1] > 0.1)]:
        ranked = inspection_list(model, idata, threshold=threshold)
        assert ranked["chance"].is_monotonic_decreasing
        chance = ranked["chance"].sort_index()
        error = np.sqrt((chance * (1 - chance) + 0.01) * (1 / 300 + 1 / 600))
        assert (abs(chance - above.mean(axis=0)) < 4 * error).all()
    assert set(ranked["response"]) == {"water"}
    with pytest.raises(sz.InputError, match="'rock', 'water'"):
        inspection_list(model, idata, threshold={"rust": 1})


def test_the_held_out_check_has_just_the_unseen_values(tunnel):
    model, idata, table, whole, _ = tunnel
    check, held = held_out_check(model, idata, whole[::-1]), whole[24:].dropna(subset="rock")[::-1]
    assert list(check.index) == [(2020, cell, "rock") for cell in held["cell"]]
    np.testing.assert_allclose(check["observed"], held["rock"])
    means = sz.outputs.fitted(model, idata, held)["mean"].xs("rock", level="response")
    np.testing.assert_allclose(check["mean"], means)
    assert not held_out_check(model, idata, whole.assign(rock=9.0))["inside"].any()
    with pytest.raises(sz.InputError, match="saw every response"):
        held_out_check(model, idata, table)


def test_the_unrolled_picture_puts_each_cell_in_its_place(tunnel, forecast):
    ax = plot_tunnel(*tunnel[:2], forecast[::-1], show="change_sd", response="water")
    expected = forecast["change_sd"].xs("water", level="response").to_numpy().reshape(3, 3).T
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["left", "vault", "right"]
    assert ax.get_xlim() == (0, 15)
    plt.close("all")


def test_moran_by_neighbourhood_tests_each_graph_on_the_cells_with_values(tunnel):
    last = tunnel[2].query("year == 2020")
    graphs = {k: sz.data_adapters.tunnel_graph(last, neighbourhood=k) for k in ("rook", "queen")}
    found = moran_by_neighbourhood(last, ["rock", "water"], graphs=graphs, area="cell")
    values = last.set_index("cell")["rock"].dropna()
    for name, graph in graphs.items():
        assert (
            found.loc[("rock", name), "statistic"] == sz.diagnostics.moran(values, graph).statistic
        )
    assert found.loc[("rock", "rook"), "n"] == len(values) < 9


def test_one_year_and_one_response_keep_their_dims():
    factory, _, table, keywords = cases.tunnel_damage()
    posterior = quick(factory("rock ~ 1", table.query("year == 2020"), **keywords))["posterior"]
    assert dict(posterior["field"][0, 0].sizes) == {"year": 1, "cell": 9, "response": 1}
    assert posterior["field_cov"].shape[2:] == posterior["beta"].shape[2:] == (1, 1)


@pytest.mark.parametrize(
    ("family", "priors"), [("poisson", "paper"), ("binomial", {"rho_space": 1, "rho_time": 1})]
)
def test_counts_are_fitted_and_forecast(family, priors):
    factory, formula, table, keywords = cases.tunnel_damage()
    rng, chances = np.random.default_rng(1), np.array([0.1, 0.3])
    table = table.assign(trials=400)
    table[["rock", "water"]] = rng.binomial(400, chances, (len(table), 2))
    model = factory(formula, table, family=family, exposure="trials", priors=priors, **keywords)
    means = damage_forecast(model, quick(model))["mean"].groupby("response").mean()
    assert means.to_numpy() == pytest.approx(400 * chances, rel=0.15)
