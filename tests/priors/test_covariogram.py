import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from spatialzoo import InputError
from spatialzoo.geometry.nearest import maximin_order, nearest_earlier
from spatialzoo.geometry.network import RoadNetwork
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.precisions.vecchia import Vecchia
from spatialzoo.priors.terms.covariogram import KINDS, Covariogram

XY = {"coords": ("x", "y"), "crs": "planar"}


def points(count, seed=0):
    x, y = np.random.default_rng(seed).uniform(0, 10, (2, count))
    return pd.DataFrame({"site": np.arange(count), "x": x, "y": y})


def apart(table):
    return cdist(table[["x", "y"]], table[["x", "y"]])


def bound(table, kind="exponential", priors=None, **options):
    options = options if "network" in options else XY | options
    return Covariogram("site", kind, **options).bind(table, Parameters(priors or {}, 1.0, {}))[0]


def dense(field, range_=3.0, sd=0.7):
    matrix, log_det, _ = field.precision({"field_range": range_, "field_sd": sd})
    matrix = matrix.to_sparse().toarray()
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-7)
    return matrix


def roads(links, lengths, nodes=None):
    nodes = np.arange(np.max(links) + 1) if nodes is None else nodes
    labels = np.arange(len(nodes))
    network = RoadNetwork(labels=labels, nodes=nodes, links=links, lengths=lengths, neighbours=[])
    return pd.DataFrame({"site": labels}), network


@pytest.mark.parametrize(
    ("kind", "smoothness"),
    [*((kind, None) for kind in KINDS), ("matern", 0.5), ("matern", 2.5), (KINDS[2], 0.4)],
)
def test_correlation_is_five_percent_at_the_effective_range(kind, smoothness):
    term = Covariogram("site", kind, smoothness=smoothness)
    assert term.correlation(np.array([0, 7.0]), 7.0) == pytest.approx([1, np.exp(-3)], rel=1e-12)


def test_shapes_match_their_textbook_forms():
    d = np.linspace(0.01, 2, 30)

    def at(kind, smoothness=None):
        return Covariogram("site", kind, smoothness=smoothness).correlation(d, 1.0)

    assert at("gaussian") == pytest.approx(np.exp(-3 * d**2))
    assert at("powered_exponential", 0.7) == pytest.approx(np.exp(-3 * d**0.7))
    h = np.minimum(d / 1.231804, 1)
    assert at("spherical") == pytest.approx(1 - 1.5 * h + 0.5 * h**3, abs=1e-5)
    for nu, x in {0.5: 3 * d, 1.5: 4.74903 * d, 2.5: 5.92446 * d}.items():
        assert at("matern", nu) == pytest.approx(
            2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x), 1e-4
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
def test_exact_and_full_vecchia_invert_the_covariance(kind, approximation):
    table = points(37)
    field = bound(table, kind, approximation=approximation, neighbours=50)
    covariance = 0.49 * Covariogram("site", kind).correlation(apart(table), 3.0)
    np.testing.assert_allclose(np.linalg.inv(dense(field)), covariance, atol=1e-9)


@given(st.integers(2, 75), st.integers(1, 6), st.integers(0, 99))
def test_vecchia_is_the_product_of_regressions_on_the_nearest_earlier(count, m, seed):
    table = points(count, seed)
    xy, d = table[["x", "y"]].to_numpy(), apart(table)
    order, covariance, rows = maximin_order(xy), np.exp(-d), np.zeros((count, count))
    for step, i in enumerate(order):
        if step:
            assert i == d[order[:step]].min(axis=0).argmax()
        near = order[:step][np.argsort(d[i, order[:step]])[:m]]
        weights = np.linalg.solve(covariance[np.ix_(near, near)], covariance[near, i])
        rows[i, near], rows[i, i] = -weights, 1
        rows[i] /= np.sqrt(1 - weights @ covariance[near, i])
    form = Vecchia(order, *nearest_earlier(xy[order], m))
    matrix, log_det, _ = form.precision(np.exp(-form.distances))
    np.testing.assert_allclose(matrix.to_sparse().toarray(), rows.T @ rows, atol=1e-9)
    assert log_det == pytest.approx(2 * np.log(rows.diagonal()).sum())


@pytest.mark.parametrize(
    ("kind", "approximation"),
    [*((kind, "vecchia") for kind in KINDS), ("powered_exponential", "exact")],
)
def test_gradient_matches_finite_differences(kind, approximation):
    field = bound(points(40), kind, approximation=approximation, neighbours=4)
    u = np.random.default_rng(1).standard_normal(40)

    def density(range_):
        matrix, log_det, _ = field.precision({"field_range": range_, "field_sd": 0.7})
        return log_det - matrix.quadratic(u)

    range_ = pt.dscalar()
    graph = density(range_)
    value, slope = pytensor.function([range_], [graph, pt.grad(graph, range_)], Mode("py", None))(2)
    assert value == pytest.approx(density(2.0))
    assert slope == pytest.approx((density(2 + 1e-5) - density(2 - 1e-5)) / 2e-5, rel=1e-6)


def test_a_grid_with_its_ties_gives_one_precision_for_any_rows_and_labels():
    x, y = np.divmod(np.arange(30.0), 6)
    table, options = pd.DataFrame({"site": range(30), "x": x, "y": y}), {"neighbours": 3}
    shuffled = table.sample(frac=1, random_state=0)
    relabelled = shuffled.assign(site=29 - shuffled["site"])
    one, two, three = (
        dense(bound(each, approximation="vecchia", **options))
        for each in (table, shuffled, relabelled)
    )
    np.testing.assert_array_equal(one, two)
    np.testing.assert_allclose(one, three[::-1, ::-1], atol=1e-12)


@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
def test_new_places_leave_the_fitted_ones_as_they_were(approximation):
    table = points(25)
    field = bound(table[:20], approximation=approximation, neighbours=3)
    larger, old = field.extended(table[15:])
    assert larger.size == 25
    covariance = np.linalg.inv(dense(larger))[np.ix_(old, old)]
    np.testing.assert_allclose(covariance, np.linalg.inv(dense(field)), atol=1e-10)
    assert field.extended(table[:3].assign(site=[90, 91, 92])) is None


def test_many_new_places_turn_to_vecchia_and_say_so(caplog):
    table = points(200)
    with caplog.at_level("INFO", "spatialzoo"):
        larger, _ = bound(table[:20]).extended(table)
    assert "180 new places are predicted by Vecchia" in caplog.text
    assert (dense(larger) == 0).mean() > 0.5


@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
def test_a_ring_uses_resistance_and_pieces_are_independent(approximation):
    table, network = roads([(0, 1), (1, 2), (2, 3), (3, 0), (4, 5)], [1, 1, 1, 1, 2])
    steps = np.abs(np.subtract.outer(range(4), range(4)))
    expected = np.zeros((6, 6))
    expected[:4, :4] = np.exp(-steps * (4 - steps) / 4)
    expected[4:, 4:] = np.exp(-2 * (1 - np.eye(2)))
    field = bound(table, network=network, approximation=approximation)
    np.testing.assert_allclose(np.linalg.inv(dense(field, sd=1.0)), expected, atol=1e-12)
    assert "resistance distance" in Covariogram("site", network=network).describe(table)


def test_one_neighbour_is_exact_along_a_road_and_sites_at_a_node_share_it():
    nodes = np.array([3, 0, 5, 1, 4, 2, 3])
    table, network = roads([(k, k + 1) for k in range(5)], [1, 2, 0.5, 1, 3], nodes)
    field = bound(table, network=network, approximation="vecchia", neighbours=1)
    assert field.size == 6
    along, projector = np.array([0, 1, 3, 3.5, 4.5, 7.5])[nodes], field.projector(table).toarray()
    covariance = projector @ np.linalg.inv(dense(field, sd=1.0)) @ projector.T
    np.testing.assert_allclose(covariance, np.exp(-np.abs(along[:, None] - along)))
    assert bound(table, "gaussian", network=network).size == 6


@pytest.mark.parametrize("links", [[(0, 1), (1, 2), (2, 0)], [(0, 1), (0, 2), (0, 3)]])
def test_loops_and_branches_allow_only_the_rough_covariograms(links):
    table, network = roads(links, [1, 1, 1])
    for kind in KINDS[1:]:
        with pytest.raises(InputError, match=r'positive definite.*Use "exponential"'):
            bound(table, kind, network=network)
    for kind, smoothness in [("matern", 0.5), ("powered_exponential", 0.8)]:
        field = bound(table, kind, network=network, smoothness=smoothness)
        assert np.linalg.eigvalsh(dense(field)).min() > 0


def test_a_singular_covariogram_is_reported_and_never_jittered():
    line = pd.DataFrame({"site": range(30), "x": np.arange(30.0), "y": 0.0})
    field = bound(line, "gaussian", approximation="vecchia")
    assert np.isnan(field.precision({"field_range": 100.0, "field_sd": 1.0}).log_det)
    assert field.cautions({"field_range": 2.0}) == {"field": []}
    assert "cut off" in field.cautions({"field_range": 8.0})["field"][0]
    assert "cannot tell" in field.cautions({"field_range": 0.5})["field"][0]
    with pytest.raises(InputError, match="range of 100"):
        bound(line, "gaussian", {"field_range": 100})
    line.loc[8, "x"] = 7 + 1e-7
    with pytest.raises(InputError, match=r"closest sites are (7, 8|8, 7)"):
        bound(line, "gaussian")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "cubic"}, "kind='cubic'"),
        ({"smoothness": 1}, "applies to"),
        ({"kind": "matern", "smoothness": 1}, "0.5, 1.5, 2.5"),
        ({"kind": "powered_exponential", "smoothness": 2.5}, "up to 2"),
        ({"neighbours": 0}, "whole number"),
        ({"approximation": "fast"}, "'vecchia'"),
        ({"network": "roads"}, "needs a RoadNetwork"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        bound(points(5), **options)


def test_too_few_and_too_many_places_are_refused():
    with pytest.raises(InputError, match="needs two sites"):
        bound(points(3).assign(x=1.0, y=1.0))
    with pytest.raises(InputError, match="5,001 sites"):
        bound(points(5001), approximation="exact")
