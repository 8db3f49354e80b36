import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from spatialzoo.errors import InputError, SpatialzooWarning
from spatialzoo.geometry.mesh import Mesh

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]
seeds = st.integers(0, 2**32 - 1)


def random_mesh(seed):
    """A Delaunay mesh of the unit square, whose triangles run either way round."""
    rng = np.random.default_rng(seed)
    vertices = np.vstack([SQUARE, rng.uniform(0.02, 0.98, (40, 2))])
    return Mesh(vertices, rng.permuted(Delaunay(vertices).simplices, axis=1))


def grid_mesh(side):
    vertices = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1).T
    return Mesh(vertices, Delaunay(vertices).simplices)


def test_matrices_of_the_unit_square():
    mesh = Mesh(SQUARE, HALVES)
    assert (len(mesh), mesh.dimension, mesh.crs) == (4, 2, "planar")
    assert_allclose(mesh.mass(), np.array([2, 1, 2, 1]) / 6)
    assert_allclose(mesh.mass([6, 12]), [3, 1, 3, 2])
    ring = [[2, -1, 0, -1], [-1, 2, -1, 0], [0, -1, 2, -1], [-1, 0, -1, 2]]
    assert_allclose(2 * mesh.stiffness().toarray(), ring)
    assert_allclose(mesh.spacing(), [(2 + 2**0.5) / 3, 1] * 2)
    assert_allclose(3 * mesh.centroids(), [[2, 1], [1, 2]])


@given(seeds)
def test_mass_and_stiffness_are_exact_for_linear_functions(seed):
    mesh = random_mesh(seed)
    plane = 1 + mesh.vertices @ [3, -4]
    stiffness = mesh.stiffness()
    assert mesh.mass().sum() == pytest.approx(1)
    assert mesh.mass() @ plane == pytest.approx(0.5)
    assert_allclose(stiffness.sum(axis=1), 0, atol=1e-9)
    assert (stiffness != stiffness.T).nnz == 0
    assert plane @ stiffness @ plane == pytest.approx(25)


def test_dirichlet_energy_converges_at_second_order():
    errors = []
    for side in (11, 21, 41):
        mesh = grid_mesh(side)
        wave = np.sin(np.pi * mesh.vertices).prod(axis=1)
        errors.append(wave @ mesh.stiffness() @ wave - np.pi**2 / 2)
    assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.02)


def test_weights_select_a_region_and_keep_the_pattern():
    mesh = grid_mesh(11)
    left = mesh.centroids()[:, 0] < 0.3
    y = mesh.vertices[:, 1]
    assert mesh.mass(2 * left).sum() == pytest.approx(0.6)
    assert y @ mesh.stiffness(2 * left) @ y == pytest.approx(0.6)
    for weight in (left, 0 * left):
        assert_array_equal(mesh.stiffness(weight).indices, mesh.stiffness().indices)
        assert_array_equal(mesh.stiffness(weight).indptr, mesh.stiffness().indptr)


@pytest.mark.parametrize(("weight", "message"), [([1] * 4, "each of 2"), ([1, np.nan], "les 1")])
def test_bad_weights_are_refused(weight, message):
    with pytest.raises(InputError, match=message):
        Mesh(SQUARE, HALVES).stiffness(weight)


@given(seeds)
def test_projector_is_exact_for_linear_functions(seed):
    mesh = random_mesh(seed)
    on_edges = mesh.vertices[mesh.triangles[:, :2]].mean(axis=1)
    points = np.vstack([np.random.default_rng(seed).random((50, 2)), on_edges, mesh.vertices])
    projector = mesh.projector(points)
    assert isinstance(projector, sparse.csr_array)
    assert projector.data.min() > 0
    assert_allclose(projector @ (2 + mesh.vertices @ [3, 5]), 2 + points @ [3, 5])


def test_projector_agrees_with_scipy_on_many_points():
    mesh, rng = random_mesh(0), np.random.default_rng(1)
    values, points = rng.normal(size=len(mesh)), rng.random((120_000, 2))
    expected = LinearNDInterpolator(mesh.vertices, values)(points)
    assert_allclose(mesh.projector(points) @ values, expected, atol=1e-10)
    points[-1] = 2
    with pytest.raises(InputError, match="row 119999:"):
        mesh.projector(points)


def test_points_outside_are_named():
    mesh = Mesh(SQUARE, HALVES)
    with pytest.raises(InputError, match=r"row 1: \(500, 500\)"):
        mesh.projector([[0.5, 0.5], [500, 500]])
    with pytest.raises(InputError, match="rows 'b', 'c'"):
        mesh.projector([[0.5, 0.5], [1 + 1e-7, 0.5], [-3, 0]], labels=["a", "b", "c"])
    with pytest.raises(InputError, match="'y' is missing in row 'b'"):
        mesh.projector([[0.5, 0.5], [0.5, np.nan]], labels=["a", "b"])
    assert mesh.projector(np.empty((0, 2))).shape == (0, 4)


def test_points_on_a_slanted_rim_far_from_the_origin_are_inside():
    corners = np.array([[0.1, 0.2], [7.3, 1.7], [2.9, 9.1]]) + np.array([599_000, 4_316_000])
    along = np.linspace(0, 1, 500)[:, None]
    assert Mesh(corners, [[0, 1, 2]]).contains(along * corners[1] + (1 - along) * corners[2]).all()


@given(seeds)
def test_ragged_meshes_agree_with_shapely(seed):
    whole, rng = random_mesh(seed), np.random.default_rng(seed)
    kept = whole.triangles[rng.random(len(whole.triangles)) < 0.8]
    used, triangles = np.unique(kept, return_inverse=True)
    mesh = Mesh(whole.vertices[used], triangles)
    shape = shapely.union_all(shapely.polygons(whole.vertices[kept]))
    points = rng.uniform(-0.2, 1.2, (100, 2))
    inside = shapely.contains_xy(shape, *points.T)
    distance = shapely.distance(shape.boundary, shapely.points(points))
    assert_array_equal(mesh.contains(points), inside)
    assert_allclose(mesh.boundary_distance(points), np.where(inside, distance, -distance))


def test_vertex_numbers_may_count_from_one():
    assert_array_equal(Mesh(SQUARE, np.add(HALVES, 1.0)).triangles, HALVES)


@pytest.mark.parametrize(
    ("extra", "triangles", "message"),
    [
        ([], [[0, 1, 2], [0, 2, 4]], "does not exist: 1"),
        ([], [[0, 1, 2], [0, 2, -1]], "does not exist: 1"),
        ([], [[0, 1, 2.5], [0, 2, 3]], "does not exist: 0"),
        ([], [[0, 1, 2, 3]], "three vertex numbers"),
        ([], [*HALVES, [1, 1, 2]], "no area: 2"),
        ([[2, 0]], [*HALVES, [0, 1, 4]], "no area: 2"),
        ([], [[1, 2, 3], [1, 3, 4], [3, 2, 1]], r"earlier one: 3 \(counted from 1\)"),
        ([[2, 2]], HALVES, "in no triangle: 4"),
        ([[0, 0]], [[0, 1, 2], [4, 2, 3]], "vertices repeat an earlier one: 4"),
        ([], [[0, 1, 2], [0, 1, 3]], "overlap: 0, 1"),
        ([[0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]], "cracked near"),
        ([[0.5, 0.1], [2, 0.1], [2, 0.5]], [*HALVES, [4, 5, 6]], "overlaps itself"),
        ([[0.5, 0.1], [0.7, 0.1], [0.7, 0.3]], [*HALVES, [4, 5, 6]], "on top of another"),
        ([[np.inf, 0]], HALVES, "'x' is infinite in row 4"),
    ],
)
def test_unsound_meshes_are_refused(extra, triangles, message):
    with pytest.raises(InputError, match=message):
        Mesh(SQUARE + extra, triangles)


def test_a_mesh_keeps_its_own_arrays_and_can_be_pickled():
    vertices = np.array(SQUARE, dtype=float)
    mesh = Mesh(vertices, HALVES)
    vertices += 9
    assert mesh.contains([[0.5, 0.5]]).all()
    assert_array_equal(pickle.loads(pickle.dumps(mesh)).contains([[0, 1], [2, 2]]), [True, False])
    with pytest.raises(ValueError, match="read-only"):
        mesh.vertices[0] = 1


@pytest.mark.parametrize("name", ["prmesh1", "prmesh2"])
def test_meshes_from_r_inla(shared, name):
    vertices = pd.read_csv(shared / f"data/meshes/{name}_vertices.csv")
    triangles = pd.read_csv(shared / f"data/meshes/{name}_triangles.csv")
    mesh = Mesh(vertices, triangles, "planar")
    pieces = shapely.polygons(vertices.to_numpy()[triangles.to_numpy() - 1])
    assert mesh.mass().sum() == pytest.approx(shapely.union_all(pieces).area)
    with pytest.warns(SpatialzooWarning, match="UTM zone 22S"):
        projected = Mesh(vertices, triangles, "EPSG:4326")
    square_degree = 111e3**2 * np.cos(np.radians(24.7))
    assert projected.mass().sum() == pytest.approx(mesh.mass().sum() * square_degree, rel=0.02)
