"""The mesh must not show through: in maps, predictions, simulations or estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from scipy.spatial.distance import cdist
from scipy.special import k1

import spatialzoo as sz
from spatialzoo.composition.pymc_model import build, composed_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
DRAWS, RANGE, SD, SIGMA = 1000, 6.0, 2.0, 1.0
VALUES = {"field_range": RANGE, "field_sd": SD}
IN_PLANE = {"coords": ("x", "y"), "crs": "planar"}
ONE_CHAIN = {"chains": 1, "cores": 1, "random_seed": 1}
RNG = np.random.default_rng(0)
SITES = np.repeat([[0, 0], [100, 60]], 60, axis=0) + RNG.uniform(0, 12, (120, 2))  # simulated
TABLE = pd.DataFrame(SITES, columns=["x", "y"]).assign(z=RNG.normal(size=120))


def kriging_sd(points):
    def covariance(a, b):
        lag = np.sqrt(8) / RANGE * cdist(a, b) + 1e-12
        return SD**2 * lag * k1(lag)

    cross = covariance(SITES, points)
    gain = np.linalg.solve(covariance(SITES, SITES) + SIGMA**2 * np.eye(len(SITES)), cross)
    return np.sqrt(SD**2 - (gain * cross).sum(axis=0))


def fitted(factory=sz.models.matern_field, **options):
    model = factory("z ~ 0", TABLE, **IN_PLANE, priors=VALUES | {"sigma": SIGMA}, **options)
    return model, sz.sample(model, draws=DRAWS, **ONE_CHAIN)


@pytest.fixture(scope="module")
def clusters():
    return fitted()


@pytest.mark.parametrize("of", ["field", "mu"])
def test_the_sd_map_is_that_of_the_dense_matern(clusters, of):
    cells = sz.outputs.predict_grid(*clusters, of=of, cells=40).to_dataframe().reset_index()
    points = cells[["x", "y"]].to_numpy()
    ratio, far = cells["sd"] / kriging_sd(points), cdist(points, SITES).min(axis=1) > 2 * RANGE
    np.testing.assert_allclose(ratio[far], 1, atol=4.5 / np.sqrt(2 * DRAWS))
    np.testing.assert_allclose(ratio, 1, atol=0.15 + 4.5 / np.sqrt(2 * DRAWS))


def test_predictions_regain_the_variance_unless_the_fit_is_an_old_one(clusters):
    model, idata = clusters
    new = pd.DataFrame({"x": [20, 20, 100], "y": [65, 65, 5]})
    mu = sz.predict(model, idata, new, random_seed=1)["predictions"]["mu"].values[0]
    np.testing.assert_allclose(mu.std(axis=0), SD, rtol=4 / np.sqrt(2 * DRAWS))
    np.testing.assert_array_equal(mu[:, 0], mu[:, 1])
    assert abs(np.corrcoef(mu[:, 1], mu[:, 2])[0, 1]) < 4 / np.sqrt(DRAWS)

    composed = composed_of(model)
    old = build(replace(composed, recipe=replace(composed.recipe, restore_variance=False)))
    for each, table in [(old, new), (model, TABLE)]:
        interpolated = idata["posterior"]["field"].values[0] @ composed.fields[0].projector(table).T
        np.testing.assert_allclose(
            sz.predict(each, idata, table)["predictions"]["mu"][0], interpolated
        )


def test_a_barrier_field_regains_its_variance_in_open_water():
    sea = shapely.box(-100, -100, 200, 200)
    mesh = sz.geometry.make_mesh(SITES, domain=sea, edge=40, site_edge=3, crs="planar")
    fit = fitted(sz.models.barrier_field, domain=sea, mesh=mesh)
    grid = sz.outputs.predict_grid(*fit, cells=10, bounds=(30, 20, 80, 50))
    np.testing.assert_allclose(grid["sd"], SD, rtol=4 / np.sqrt(2 * DRAWS))


def test_a_new_place_has_no_more_variance_than_a_coarse_mesh_gives_the_sites():
    """The fitted sd makes up for what the mesh loses there, so that must not be added again."""
    mesh = sz.geometry.make_mesh(SITES, edge=10, cutoff=8, crs="planar")
    priors = VALUES | {"field_sd": pm.LogNormal.dist(np.log(SD), 0.001), "sigma": SIGMA}
    model = sz.models.matern_field("z ~ 0", TABLE, **IN_PLANE, mesh=mesh, priors=priors)
    idata = sz.sample(model, method="laplace", hold_at_mode=True, draws=DRAWS, **ONE_CHAIN)
    (field,) = composed_of(model).fields
    values = composed_of(model).parameters.complete({"field_sd": SD})
    covariance = np.linalg.inv(field.precision(values).matrix.to_sparse().toarray())
    at_sites = field.at_sites.toarray()
    expected = np.sqrt(np.diag(at_sites @ covariance @ at_sites.T).mean())
    assert expected < 0.8 * SD
    new = pd.DataFrame({"x": [40.0, 61.0], "y": [30.0, 33.0]})
    mu = sz.predict(model, idata, new, random_seed=1)["predictions"]["mu"].values[0]
    np.testing.assert_allclose(mu.std(axis=0), expected, rtol=4 / np.sqrt(2 * DRAWS))


def test_a_simulation_on_a_coarse_mesh_is_warned_of():
    mesh = sz.geometry.make_mesh(SITES, edge=30, crs="planar")
    along_road = sz.priors.RoadMatern("x", mesh_step=10)
    for model in (
        sz.models.matern_field("z ~ 1", TABLE, **IN_PLANE, mesh=mesh),
        sz.models.compose("z ~ 1", TABLE, terms=[along_road]),
    ):
        with pytest.warns(sz.SpatialzooWarning, match="too coarse"):
            sz.outputs.simulate_fields(model, VALUES)


def test_the_default_mesh_widens_for_a_far_blank_row_which_has_the_prior_sd():
    table = pd.concat([TABLE, pd.DataFrame({"x": [400.0], "y": 0.0})], ignore_index=True)
    model = sz.models.matern_field("z ~ 1", table, **IN_PLANE)
    total = sz.outputs.simulate_fields(model, VALUES, draws=DRAWS, random_seed=1)["total"]
    assert total[:, -1].std().item() == pytest.approx(SD, rel=4 / np.sqrt(2 * DRAWS))


def test_a_grid_too_large_to_hold_is_refused(clusters):
    with pytest.raises(sz.InputError, match="cells=100000 is the number along one side"):
        sz.outputs.predict_grid(*clusters, cells=100_000)


@pytest.mark.long
def test_the_default_mesh_is_fine_enough_for_zinc_in_moss(shared):
    table = pd.read_csv(shared / "data/peer_suite/moss_zinc/data.csv")
    finer = sz.geometry.make_mesh(table, **IN_PLANE, edge=2500, site_edge=80, margin=60_000)
    draws = []
    for mesh in (None, finer):
        model = sz.models.matern_field("log_Zn ~ log_dist2road", table, **IN_PLANE, mesh=mesh)
        posterior = sz.sample(model, draws=500, chains=2, cores=1, random_seed=1)["posterior"]
        scalars = [
            posterior[name].values[..., None] for name in ("field_range", "field_sd", "sigma")
        ]
        draws.append(np.concatenate([posterior["beta"].values, *scalars], axis=-1).reshape(-1, 5))
    gaps = (draws[0].mean(axis=0) - draws[1].mean(axis=0)) / draws[1].std(axis=0)
    assert (abs(gaps) < 0.3).all(), gaps
