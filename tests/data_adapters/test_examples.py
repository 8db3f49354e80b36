"""The maps from noise are checked exactly. Whole simulators are checked by statistics of known
distribution, at limits that a correct one would pass for all but one seed in 10,000."""

import json
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, spatial, special, stats

from spatialzoo.data_adapters import examples
from spatialzoo.data_adapters.examples import fields, lake
from spatialzoo.errors import InputError

TYPES = ["rock", "adhesion", "water"]
SMALL = {
    "simulated_rutting": {"segments": 40, "model": "ii", "nonstationary": True},
    "simulated_accidents": {"segments": 40, "nonstationary": True},
    "simulated_rut_surveys": {"segments": 40},
    "simulated_tunnel": {"length": 50},
    "simulated_tunnel_defects": {"length": 200},
    "simulated_damage_records": {"length": 50},
    "simulated_crashes": {"sites": 8},
    "simulated_lake": {"readings": 4},
}


def assert_chi_squared(statistic, freedom):
    low, high = stats.chi2.interval(1 - 1e-4, freedom)
    assert low < statistic < high


def assert_standard_normal(values):
    values = np.asarray(values).ravel()
    assert_chi_squared(np.sum(values**2), len(values))


def matern_precision(n, step, kappa, tau):
    mass = np.diag(np.r_[step / 2, np.full(n - 2, step), step / 2])
    differences = np.diff(np.eye(n), axis=0)
    root = (np.diag(kappa**2) @ mass + differences.T @ differences / step) * tau
    return root.T @ np.linalg.solve(mass, root)


def laplacian(graph):
    weights = graph.weights.toarray()
    return np.diag(weights.sum(axis=1)) - weights


def test_colliery_disasters():
    table = examples.colliery_disasters()
    assert table["year"].tolist() == list(range(1851, 1963))
    assert table["disasters"].sum() == 191
    assert table["disasters"][:10].tolist() == [4, 5, 4, 1, 0, 4, 3, 4, 0, 6]


def test_north_carolina_keeps_its_counts_and_neighbours():
    counties = examples.north_carolina_sids()
    source = geopandas.read_file(Path(libpysal.__file__).parent / "examples/sids2/sids2.shp")
    assert counties["fips"].tolist() == source["FIPS"].tolist()
    assert counties.is_valid.all()
    for year in (74, 79):
        ours = counties[[f"{name}_19{year}" for name in ("deaths", "births", "nonwhite_births")]]
        assert_array_equal(ours, source[[f"{name}{year}" for name in ("SID", "BIR", "NWBIR")]])
        rate = source[f"SID{year}"].sum() / source[f"BIR{year}"].sum()
        assert_allclose(counties[f"expected_19{year}"], rate * source[f"BIR{year}"])
    for rook in (True, False):
        ours, theirs = (libpysal.graph.Graph.build_contiguity(m, rook) for m in (counties, source))
        assert (ours.sparse != theirs.sparse).nnz == 0


@pytest.mark.parametrize("name", SMALL)
def test_simulators_are_seeded_and_say_that_they_are_simulated(name):
    results = [getattr(examples, name)(random_seed=seed, **SMALL[name]) for seed in (1, 1, 2)]
    first, again, other = (one[0] if isinstance(one, tuple) else one for one in results)
    assert first.equals(again)
    assert not first.equals(other)
    assert first.attrs["simulated"] is True
    assert json.loads(json.dumps(first.attrs)) == first.attrs


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("simulated_rutting", {"model": "iii"}, "'i', 'ii'"),
        ("simulated_rutting", {"stress_sd": 1}, "no 'stress_sd'"),
        ("simulated_rutting", {"missing": [0.1, 0.2]}, r"shape \(4,\)"),
        ("simulated_accidents", {"field_range": -1}, "field_range=-1"),
        ("simulated_tunnel", {"field_cov": 1}, "positive definite"),
        ("simulated_tunnel", {"rho_space": 1}, "below 1"),
        ("simulated_crashes", {"sites": 2.5}, "whole number"),
        ("simulated_lake", {"field_range": 10}, "field_range=10"),
    ],
)
def test_bad_arguments_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        getattr(examples, name)(**options)


def test_the_line_field_approaches_the_matern_covariance():
    root = fields.matern_line(1, np.full(601, 100), np.full(601, 2), np.eye(601))
    scaled = np.sqrt(12) / 100 * np.arange(150)
    assert_allclose(root[300:450] @ root[300], 4 * (1 + scaled) * np.exp(-scaled), rtol=1e-3)


def test_the_non_stationary_line_field_has_the_spde_precision():
    kappa, tau = np.geomspace(0.01, 0.1, 12), np.geomspace(700, 20, 12)
    root = fields.matern_line(60, np.sqrt(12) / kappa, 0.5 / kappa**1.5 / tau, np.eye(12))
    assert_allclose(root.T @ matern_precision(12, 60, kappa, tau) @ root, np.eye(12), atol=1e-10)


def test_the_barrier_field_is_matern_in_open_water_and_is_cut_by_land():
    points = np.indices((41, 41)).reshape(2, -1).T.astype(float)
    triangles = spatial.Delaunay(points).simplices
    west, east = 17 * 41 + 20, 23 * 41 + 20
    root = fields.barrier(points, triangles, np.full(len(triangles), 12), np.eye(len(points)))
    scaled = np.sqrt(8) / 12 * 6
    # The mesh's error is about 4% of the variance at 12 nodes to a range.
    assert_allclose(root[[west, east]] @ root[west], [1, scaled * special.k1(scaled)], rtol=0.05)
    on_land = abs(points[triangles, 0].mean(axis=1) - 20) < 2
    root = fields.barrier(points, triangles, np.where(on_land, 2.4, 12), np.eye(len(points)))
    assert np.corrcoef(root[west], root[east])[0, 1] < 0.05


def test_icar_on_a_path_of_three_and_a_pair():
    root = fields.icar(np.array([(0, 1), (1, 2), (3, 4)]), 5, np.eye(3))
    assert_allclose((root**2).sum(axis=1), [5 / 9, 2 / 9, 5 / 9, 1 / 4, 1 / 4])


def test_leroux_has_its_precision():
    weights = sparse.csr_array([[0, 1, 2, 0], [1, 0, 0, 1], [2, 0, 0, 1], [0, 1, 1, 0]])
    precision = 0.9 * (np.diag([3, 2, 3, 2]) - weights.toarray()) + 0.1 * np.eye(4)
    root = fields.leroux(weights, 0.9, np.eye(4))
    assert_allclose(root @ root.T, np.linalg.inv(precision))


def test_the_banded_exponential_field_is_exact():
    points = np.random.default_rng(0).uniform(0, [100, 2], (200, 2))
    root = fields.exponential(points, 2, np.eye(200))
    assert_allclose(
        root @ root.T, np.exp(-1.5 * spatial.distance.cdist(points, points)), atol=1e-14
    )


def test_rutting_has_the_size_and_the_ranges_printed_in_the_thesis():
    table = examples.simulated_rutting()
    assert table["rutting"].isna().groupby(table["year"]).sum().tolist() == [1777, 72, 117, 347]
    assert (len(table), table["aadt"].min(), table["aadt"].max()) == (4030 * 4, 4500, 17_000)
    assert table.attrs["truth"]["field_range"] == pytest.approx(396, abs=0.5)

    truth = examples.simulated_rutting(model="ii", nonstationary=True).attrs["truth"]
    busiest = truth["stress_range"] * np.exp(12_500 * truth["stress_range_slope"])
    ours = [truth[name] for name in ("field_range", "field_sd", "stress_range", "stress_sd")]
    assert_allclose([*ours, busiest], [1025, 0.62, 121, 0.18, 47], rtol=0.03)  # printed rounded


def whitened(values, covariate, log_tau, log_kappa):
    """Whiten a field at every third segment, under the thesis's own form of the model."""
    position = 10 + 20 * np.arange(len(covariate))
    nodes = np.arange(-530, position[-1] + 560, 60)
    f = np.interp(nodes, position, covariate)
    tau, kappa = (np.exp(base + slope * f) for base, slope in (log_tau, log_kappa))
    projector = np.array([np.interp(position[::3], nodes, unit) for unit in np.eye(len(nodes))]).T
    cov = projector @ np.linalg.solve(matern_precision(len(nodes), 60, kappa, tau), projector.T)
    return np.linalg.solve(np.linalg.cholesky(cov), np.reshape(values, (-1, len(position))).T[::3])


@pytest.mark.parametrize(
    ("model", "nonstationary", "column", "log_tau", "log_kappa"),
    [
        ("i", False, "true_field", (6.94, 0), (-4.74, 0)),
        ("i", True, "true_field", (6.63, -3.27), (-4.53, 1.84)),
        ("ii", False, "true_field", (8.37, 0), (-5.74, 0)),
        ("ii", True, "true_stress", (6.34, -1.84), (-3.56, 0.75)),
    ],
)
def test_rutting_follows_the_thesis(model, nonstationary, column, log_tau, log_kappa):
    table = examples.simulated_rutting(model=model, nonstationary=nonstationary, segments=750)
    truth, f = table.attrs["truth"], (table["aadt"][:750] - 4500) / 10_000
    noise = whitened(table[column], f, log_tau, log_kappa)
    assert_standard_normal(noise[:, 0] if column == "true_stress" else noise)
    assert_standard_normal((table["rutting"] - table["true_mu"]).dropna() / truth["sigma"])
    effect, by = ("true_year_effect", "year") if model == "i" else ("true_stress", "position")
    assert (table.groupby(by)[effect].nunique() == 1).all()
    assert_allclose(table["true_mu"], truth["beta"][0] + table["true_field"] + table[effect])


def test_year_effects_have_their_sd():
    table = examples.simulated_rutting(segments=2, years=500, year_sd=3)
    assert_standard_normal(table["true_year_effect"][::2] / 3)


@pytest.mark.parametrize("nonstationary", [False, True])
def test_accidents_follow_the_thesis(nonstationary):
    table = examples.simulated_accidents(nonstationary=nonstationary, segments=900, beta=-1)
    tau, kappa = (8, -5 * nonstationary), (-5, 2 * nonstationary)
    assert_standard_normal(whitened(table["true_field"], table["curvature"], tau, kappa))
    p = special.expit(table["true_field"] - 1)
    assert_allclose(table["true_mu"], p)
    assert_standard_normal((table["accident"] - p).sum() / np.sqrt((p * (1 - p)).sum()))


def test_the_tunnel_follows_its_kronecker_model():
    cov = np.array([[1, 0.8, -0.3], [0.8, 2, 0], [-0.3, 0, 0.5]])
    table, graph = examples.simulated_tunnel(length=500, field_cov=cov, rho_time=0.7)
    truth = table.attrs["truth"]
    field = table[[f"true_field_{name}" for name in TYPES]].to_numpy()
    by_year = field.reshape(5, -1)
    shocks = np.vstack([by_year[0], by_year[1:] - 0.7 * by_year[:-1]])
    precision = np.kron(0.926 * laplacian(graph) + 0.074 * np.eye(300), np.linalg.inv(cov))
    assert_chi_squared(np.sum(shocks @ precision * shocks), shocks.size)

    design = np.c_[np.ones(len(table)), table[[f"repair_{name}" for name in TYPES]]]
    assert np.linalg.matrix_rank(design) == 4
    mu = design @ truth["beta"] + field
    assert_allclose(table[[f"true_mu_{name}" for name in TYPES]], mu)
    noise = (table[TYPES].to_numpy() - mu) / truth["sigma"]
    assert_standard_normal(noise[~np.isnan(noise)])
    assert not np.isnan(noise[900:]).any()
    assert stats.binomtest(np.isnan(noise).sum(), 2700, 0.85).pvalue > 1e-4


@pytest.mark.parametrize("kind", ["none", "car", "exponential"])
def test_crashes_follow_their_model(kind):
    table, graph = examples.simulated_crashes(spatial=kind)
    truth, sites = table.attrs["truth"], table.drop_duplicates("site")
    assert (len(table), graph.labels.tolist()) == (865 * 4, sites["site"].tolist())
    field = sites["true_field"].to_numpy()
    if kind == "car":
        assert_chi_squared(field @ laplacian(graph) @ field / 0.077, 864 - graph.components.max())
        assert_allclose(np.bincount(graph.components, field), 0, atol=1e-9)
    elif kind == "exponential":
        cov = 0.196 * np.exp(-0.002 * spatial.distance.cdist(sites[["x", "y"]], sites[["x", "y"]]))
        assert_chi_squared(field @ np.linalg.solve(cov, field), 865)
    assert_standard_normal(sites["true_site_effect"] / truth["site_sd"])

    design = table[table.attrs["formula"].split(" ~ ")[1].split(" + ")]
    effects = table["true_field"] + table["true_site_effect"]
    mu = table["length"] * np.exp(truth["beta"][0] + design @ truth["beta"][1:] + effects)
    assert_allclose(table["true_mu"], mu)
    assert_standard_normal((table["crashes"] - mu).sum() / np.sqrt(mu.sum()))


def test_the_largest_sizes():
    cells, graph = examples.simulated_tunnel(ring_length=1, faces=8)
    assert (len(cells), len(graph.labels)) == (39_888 * 5, 39_888)
    crashes, graph = examples.simulated_crashes(sites=20_000, years=1)
    assert len(graph.labels) == 20_000
    assert np.isfinite(crashes["true_field"]).all()


def test_the_lake_has_an_island_and_readings_in_water():
    table, water = examples.simulated_lake(sigma=0.3)
    assert (water.geom_type, water.is_valid, len(water.interiors)) == ("Polygon", True, 1)
    assert not water.contains(shapely.LineString([(4000, 5000), (5800, 5000)]))
    assert shapely.contains_xy(water, table["x"], table["y"]).all()
    assert_standard_normal((table["reading"] - 10 - table["true_field"]) / 0.3)


def test_the_lakes_interpolation_reproduces_a_plane():
    places = np.random.default_rng(0).uniform(0, 3, (20, 2))
    plane = np.add.outer(2 * np.arange(4), -5 * np.arange(4))
    assert_allclose(lake._interpolated(plane, places), places @ [2, -5])


def test_a_defect_is_recorded_until_it_is_repaired():
    records = examples.simulated_damage_records(full_inspections=5)
    histories = records.groupby("true_defect").agg({"year": list, "status": list})
    for years, statuses in histories.itertuples(index=False):
        assert years == list(range(years[0], years[0] + len(years)))
        assert "repaired" not in statuses[:-1]
        assert statuses[-1] == "repaired" or years[-1] == 2020
    chances = ((records["status"] == "active") & (records["year"] < 2020)).sum()
    repairs = (records["status"] == "repaired").sum()
    assert stats.binomtest(repairs, chances, 0.05).pvalue > 1e-4


def test_tunnel_defects_are_mostly_zero_and_have_their_stated_mean():
    table, graph = examples.simulated_tunnel_defects(found=0.6, random_seed=3)
    assert len(table) == 5 * len(graph.labels)
    for name, thesis in zip(TYPES, (706, 289, 223), strict=True):
        assert table[name].min() == 0
        assert 0.8 < (table[name] == 0).mean() < 0.99
        for _, year in table.groupby("year"):
            classes, expected = (year[x] @ year["surface"] for x in (name, f"true_mu_{name}"))
            # A Poisson sum of classes, whose mean is 1.9 and whose mean square is 4.4.
            assert abs(classes - expected) < 4.5 * np.sqrt(expected * 4.4 / 1.9)
        assert 0.8 * thesis < expected / 1.9 / 0.6 < thesis


def test_tunnel_defects_last_until_they_are_repaired():
    table, _ = examples.simulated_tunnel_defects(length=500, found=1, repaired=0.3)
    before = table.groupby("cell")["rock"].shift()
    arisen = (table["rock"] - before + table["repair_rock"]).dropna()
    assert arisen.min() > -1e-12
    assert table["repair_rock"].sum() > 0
    assert (table["repair_rock"] > before + 1e-12).sum() == 0
