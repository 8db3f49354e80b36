"""The Matérn, barrier and random-walk priors, against formulas and dense algebra."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from cases import fields as cases
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import special, stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.outputs.grids import field_correlation
from spatialzoo.outputs.simulation import simulate_fields
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.random_walk import RandomWalk

XY = ("x", "y")
pytestmark = pytest.mark.filterwarnings("error::spatialzoo.SpatialzooWarning")


def build(case, data=None, **changes):
    factory, formula, table, keywords = case()
    return factory(formula, table if data is None else data, **keywords | changes)


def field_and_values(model, **values):
    composed = composed_of(model)
    return composed.fields[0], composed.parameters.complete(values)


def precision(model, **values):
    field, values = field_and_values(model, **values)
    matrix, log_det, _ = field.precision(values)
    return matrix.to_sparse().toarray(), log_det


def rows(xy):
    return pd.DataFrame(xy, columns=XY).assign(level=np.arange(len(xy), dtype=float))


def test_variance_and_correlation_converge_to_the_matern_formulas():
    distance = np.array([0, 0.3, 0.6, 1.0])
    table = rows(np.column_stack([distance, 0 * distance]))
    scaled = np.sqrt(8) * distance[1:]
    errors = []
    for edge in (0.4, 0.2, 0.1, 0.05):
        core = shapely.box(-0.5, -0.5, 1.5, 0.5)
        mesh = sz.geometry.make_mesh(
            table, coords=XY, domain=core, edge=edge, outer_edge=3 * edge, margin=1.5
        )
        model = sz.models.matern_field("level ~ 1", table, coords=XY, mesh=mesh)
        field, values = field_and_values(model, field_range=1.0, field_sd=2.0)
        at = field.projector(table).toarray()
        covariance = field.precision(values).matrix.cholesky().solve(at) @ at.T
        variance = np.diag(covariance)
        correlation = (covariance[0] / np.sqrt(variance[0] * variance))[1:]
        gaps = variance / 4 - 1, correlation - scaled * special.k1(scaled)
        errors.append([np.abs(gap).max() for gap in gaps])
    assert (np.diff(errors, axis=0) < 0).all()
    assert (np.array(errors[-1]) < [0.02, 0.01]).all()


def test_nonstationary_precision_is_the_formula():
    model = build(cases.matern_field, nonstationary="x")
    slopes = {"field_range_slope": np.array([0.2]), "field_sd_slope": np.array([-0.1])}
    matrix, log_det = precision(model, field_range=2.0, field_sd=0.7, **slopes)
    _, _, table, keywords = cases.matern_field()
    mesh = keywords["mesh"]
    above = mesh.vertices[:, 0] - table["x"].min()
    kappa, sd = np.sqrt(8) / (2 * np.exp(0.2 * above)), 0.7 * np.exp(-0.1 * above)
    half = (np.diag(kappa**2 * mesh.mass()) + mesh.stiffness()) / (np.sqrt(4 * np.pi) * kappa * sd)
    np.testing.assert_allclose(matrix, half.T @ (half / mesh.mass()[:, None]), atol=1e-10)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_a_column_is_interpolated_to_the_nodes():
    corners = rows([(0, 0), (4, 0), (0, 4), (4, 4), (4, 4)]).assign(depth=[0, 4, 8, 11, 13])
    x, y = cases.matern_field()[3]["mesh"].vertices.T
    model = build(cases.matern_field, corners, nonstationary="depth")
    slopes = {"field_range_slope": np.array([0.1]), "field_sd_slope": np.zeros(1)}
    field, values = field_and_values(model, field_range=1.0, field_sd=1.0, **slopes)
    depth, inside = np.log(field.ranges(values)) / 0.1, (abs(x - 2) <= 2) & (abs(y - 2) <= 2)
    np.testing.assert_allclose(depth[inside], (x + 2 * y)[inside], atol=1e-9)
    assert depth[-1] == pytest.approx(12)  # the nearest site's mean
    given_model = build(cases.matern_field, corners, nonstationary={"depth": x + 2 * y})
    field, values = field_and_values(given_model, field_range=1.0, field_sd=1.0, **slopes)
    np.testing.assert_allclose(np.log(field.ranges(values)) / 0.1, x + 2 * y, atol=1e-9)


def test_barrier_precision_is_the_formula():
    keywords = cases.barrier_field()[3]
    mesh = keywords["mesh"]
    squared = np.where(shapely.contains_xy(keywords["domain"], mesh.centroids()), 3, 0.6) ** 2
    operator = np.diag(mesh.mass()) + mesh.stiffness(squared / 8)
    expected = 2 / np.pi / 1.5**2 * operator @ (operator / mesh.mass(squared)[:, None])
    matrix, log_det = precision(build(cases.barrier_field), field_range=3.0, field_sd=1.5)
    np.testing.assert_allclose(matrix, expected, atol=1e-10)
    assert log_det == pytest.approx(np.linalg.slogdet(expected)[1])


@pytest.mark.parametrize("change", [{"domain": shapely.box(-9, -9, 9, 9)}, {"range_fraction": 1}])
def test_no_barrier_is_stationary(change):
    values = {"field_range": 2.5, "field_sd": 0.8}
    barrier = precision(build(cases.barrier_field, **change), **values)
    stationary = precision(build(cases.matern_field), **values)
    np.testing.assert_allclose(barrier[0], stationary[0], atol=1e-12)
    assert barrier[1] == pytest.approx(stationary[1])


def test_correlation_falls_across_a_wall():
    water = shapely.box(0, 0, 10, 10) - shapely.box(4.5, 0, 5.5, 9)
    model = sz.models.barrier_field("level ~ 1", rows([(1, 1), (9, 9)]), coords=XY, domain=water)
    maps = field_correlation(model, {"field_range": 4, "field_sd": 1}, (4, 4), cells=25)
    across, along = (maps.sel(x=x, y=y, method="nearest") for x, y in [(6.2, 4.2), (3.8, 6.2)])
    scaled = np.sqrt(8) / 4 * np.hypot(2.2, 0.2)
    assert across["stationary"] == pytest.approx(scaled * special.k1(scaled), abs=0.03)
    assert across["correlation"] < across["stationary"] / 4
    assert along["correlation"] > 0.9 * along["stationary"]
    assert maps["correlation"].sel(x=5, y=4, method="nearest").isnull()


def test_pymc_density_is_the_dense_one():
    model = build(cases.barrier_field)
    x = np.random.default_rng(0).standard_normal(49)
    term = model.logp([model["field"]])
    inputs = {model.rvs_to_values[model[name]]: np.log(2.0) for name in ("field_range", "field_sd")}
    found = term.eval(inputs | {model.rvs_to_values[model["field"]]: x}, mode=Mode("py", None))
    covariance = np.linalg.inv(precision(model, field_range=2.0, field_sd=2.0)[0])
    assert found == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(x))


def test_simulated_fields_have_the_prior_covariance():
    model, count = build(cases.barrier_field), 2000
    values = {"field_range": 3.0, "field_sd": 1.5, "time_sd": 2.0}
    with pytest.warns(sz.SpatialzooWarning, match="too coarse"):
        draws = simulate_fields(model, values, draws=count, random_seed=1)
    white = draws["field"].values @ np.linalg.cholesky(precision(model, **values)[0])
    assert np.abs(white.T @ white / count - np.eye(49)).max() < 4.5 * np.sqrt(2 / count)
    walk = draws["time_effect"]
    np.testing.assert_allclose(walk.sum("hour"), 0, atol=1e-10)
    np.testing.assert_allclose(walk.var("draw"), 4, rtol=4 * np.sqrt(2 / count))
    composed = composed_of(model)
    at_rows = draws["field"].values @ composed.fields[0].projector(composed.recipe.data).T
    np.testing.assert_allclose(draws["total"], at_rows + np.repeat(walk.values, 7, axis=1))
    np.testing.assert_array_equal(draws["node_x"], composed.fields[0].mesh.vertices[:, 0])
    for bad, message in [
        ({"field_range": 3, "field_sd": 1}, "'time_sd'"),
        (values | {"field_sd": -1}, "does not define 'field'"),
        ({"range": 3}, "'range' cannot be set"),
    ]:
        with pytest.raises(sz.InputError, match=message):
            simulate_fields(model, bad)


def walk(times, **options):
    return RandomWalk("t", **options).bind(pd.DataFrame({"t": times}), Parameters({}, 1.0, {}))[0]


@given(st.lists(st.integers(0, 40), min_size=2, max_size=9, unique=True), st.booleans())
def test_walk_is_scaled_brownian_motion(times, cyclic):
    field, t = walk(times, cyclic=cyclic, period=41 if cyclic else None), np.sort(times)
    matrix, log_det, _ = field.precision({"time_sd": 3.0})
    gaps, centring = np.abs(t - t[:, None]), np.eye(len(t)) - 1 / len(t)
    expected = -centring @ (gaps * (1 - cyclic * gaps / 41)) @ centring
    expected *= 9 / stats.gmean(np.diag(expected))
    dense = matrix.to_sparse().toarray()
    np.testing.assert_allclose(np.linalg.pinv(dense, rcond=1e-10), expected, atol=1e-8)
    assert log_det == pytest.approx(np.log(np.linalg.eigvalsh(dense)[1:]).sum())


def test_walk_wraps_round_its_cycle():
    hours = walk(np.arange(1, 25) / 10, cyclic=True)
    later = pd.DataFrame({"t": [2.5, 0.0, 4.9, 0.3]})
    assert hours.extended(later) is None
    assert hours.projector(later).indices.tolist() == [0, 23, 0, 2]
    assert walk([0, 12, 24], cyclic=True, period=24).size == 2


def test_points_outside_the_mesh_are_refused_by_row():
    table = rows([(0.5, 0.5), (500, 500)]).set_axis(["near", "far"])
    with pytest.raises(sz.InputError, match="row 'far'"):
        build(cases.matern_field, table)


def test_repeated_sites_share_a_node():
    composed = composed_of(
        sz.models.matern_field("level ~ 1", rows([(0, 0), (0, 0), (1, 0)]), coords=XY)
    )
    at = composed.projectors[1]
    assert (at.shape[0], len(set(at[:, :].toarray().argmax(axis=1)))) == (3, 2)
    np.testing.assert_allclose(at.max(axis=1).toarray(), 1)


def test_default_model_ignores_row_order_and_units():
    table = cases.matern_field()[2]
    other = table[::-1].assign(x=1000 * table["x"], y=1000 * table["y"])
    first, second = (build(cases.matern_field, each, mesh=None) for each in (table, other))
    matrices = [
        precision(
            model,
            **composed_of(model).parameters.from_free(composed_of(model).parameters.start())[0],
        )
        for model in (first, second)
    ]
    assert len(matrices[0][0]) < 800
    np.testing.assert_allclose(matrices[0][0], matrices[1][0], rtol=1e-4, atol=1e-4)


def test_cautions_of_a_coarse_mesh_and_a_thin_margin():
    mesh = sz.geometry.Mesh([(0, 0), (0.5, 0), (0.25, 0.75**0.5 / 2)], [(0, 1, 2)])
    model = build(cases.matern_field, rows([(0.25, 0.15), (0.25, 0.2)]), mesh=mesh)
    field, values = field_and_values(model, field_range=0.1, field_sd=1.0)
    (caution,) = field.cautions(values)["coarse_mesh"]
    assert "0.2 times" in caution
    for case, range_, count in [
        (cases.matern_field, 4.0, 0),
        (cases.matern_field, 9.0, 1),
        (cases.barrier_field, 9.0, 0),  # its margin is barrier, where the range is short
    ]:
        field, values = field_and_values(build(case), field_range=range_, field_sd=1.0)
        found = field.cautions(values)
        assert ["margin is too thin" in each for each in found["thin_margin"]] == [True] * count
        assert not found["coarse_mesh"]


def test_sites_in_the_barrier_are_named():
    with pytest.warns(sz.SpatialzooWarning, match="in the barrier.* row 1[.]"):
        build(cases.barrier_field, rows([(1, 1), (2.5, 1)]), time=None)


def test_degrees_are_projected_or_warned_of():
    table = rows([(10.0, 60.0), (10.1, 60.0), (10.0, 60.05)])
    with pytest.warns(sz.SpatialzooWarning, match="look like longitude"):
        sz.models.matern_field("level ~ 1", table, coords=XY)
    sz.models.matern_field("level ~ 1", table, coords=XY, crs="planar")
    frame = geopandas.GeoDataFrame(table, geometry=shapely.points(table[list(XY)]), crs=4326)
    water = shapely.box(9.95, 59.98, 10.15, 60.07)
    for factory, data, options in [
        (sz.models.matern_field, table, {"coords": XY, "crs": "EPSG:4326"}),
        (sz.models.matern_field, frame, {}),
        (sz.models.barrier_field, frame, {"domain": water, "crs": "EPSG:4326"}),
    ]:
        with pytest.warns(sz.SpatialzooWarning, match="projected to .*zone 32N") as caught:
            field = composed_of(factory("level ~ 1", data, **options)).fields[0]
        assert len(caught) == 1
        assert np.hypot(*(field.sites[1] - field.sites[0])) == pytest.approx(5580, rel=0.002)
        for same in (frame.to_crs(3857)[["geometry"]], field.rows_at(field.sites)):
            np.testing.assert_allclose(field.places(same), field.sites, atol=1e-3, rtol=0)
        assert field.is_open(field.sites).all()


@pytest.mark.parametrize(
    ("case", "change", "message"),
    [
        (cases.matern_field, {"data": rows([(0, 1), (np.nan, 2)])}, "'x' is missing in row 1"),
        (cases.matern_field, {"data": rows([(0, np.inf), (1, 2)])}, "'y' is infinite in row 0"),
        (cases.matern_field, {"coords": None}, "no places"),
        (cases.matern_field, {"mesh": 0.5}, "must be a Mesh"),
        (cases.matern_field, {"nonstationary": True}, "name of a column"),
        (cases.matern_field, {"nonstationary": {"z": [1, 2]}}, "49 nodes"),
        (cases.matern_field, {"nonstationary": {"z": np.ones(49)}}, "same in every row"),
        (cases.matern_field, {"nonstationary": {"z": [np.nan, *range(48)]}}, "at nodes 0"),
        (cases.matern_field, {"noise": False, "priors": {"sigma": 1}}, "noise=False"),
        (cases.barrier_field, {"domain": shapely.box(200, 200, 201, 201)}, "No triangle"),
        (cases.barrier_field, {"range_fraction": 0}, "range_fraction"),
        (cases.barrier_field, {"period": 24, "cyclic": False}, "needs cyclic"),
        (cases.barrier_field, {"period": 6}, "two different times"),
    ],
)
def test_bad_input_is_refused(case, change, message):
    with pytest.raises(sz.InputError, match=message):
        build(case, **change)
