import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

from spatialzoo.errors import InputError, SpatialzooWarning
from spatialzoo.geometry import refinement
from spatialzoo.geometry.coordinates import planar_domain
from spatialzoo.geometry.meshing import make_mesh
from spatialzoo.plots.mesh import plot_mesh

pytestmark = pytest.mark.filterwarnings("error::spatialzoo.errors.SpatialzooWarning")

BOX = shapely.box(0, 0, 10, 5)
LAKE = BOX - shapely.box(2, 1, 4, 3) - shapely.box(6, 2, 7, 5)
seeds = st.integers(0, 2**32 - 1)


def sites(seed, count=40):
    return np.random.default_rng(seed).random((count, 2)) * [10, 5]


def shapes(mesh):
    return shapely.polygons(mesh.vertices[mesh.triangles])


def sides(mesh):
    corners = mesh.vertices[mesh.triangles]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


def smallest_angles(mesh):
    a, b, c = np.sort(sides(mesh)).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c)))


def water(mesh, domain):
    """The triangles that the barrier model takes for open space, as one shape."""
    return shapely.coverage_union_all(shapes(mesh)[shapely.contains_xy(domain, mesh.centroids())])


def simulated_coast(seed):
    """A ragged sea with overlapping islands, some of them thin."""
    rng = np.random.default_rng(seed)
    turns = np.exp(2j * np.pi * np.arange(60) / 60) * rng.uniform(3, 4, 60)
    sea = shapely.Polygon(np.column_stack([turns.real, turns.imag]))
    islands = rng.uniform(-3, 3, (12, 1, 2)) + rng.normal(0, 0.4, (12, 3, 2))
    return sea - shapely.union_all(shapely.polygons(islands))


@settings(max_examples=20)
@given(seeds, st.floats(0.5, 2), st.floats(1, 5), st.floats(0.3, 4), st.floats(0, 30))
def test_angles_edges_and_margin_are_as_asked(seed, edge, ratio, margin, angle):
    points = sites(seed)
    mesh = make_mesh(points, edge=edge, outer_edge=ratio * edge, margin=margin, min_angle=angle)
    inner = shapely.intersects(shapes(mesh), shapely.MultiPoint(points).convex_hull)
    assert smallest_angles(mesh).min() >= angle
    assert sides(mesh).max() <= ratio * edge
    assert sides(mesh)[inner].max() <= edge
    assert mesh.boundary_distance(points).min() == pytest.approx(margin, rel=1e-4)
    assert mesh.boundary_distance(points).min() >= margin


def test_the_margin_is_coarser_and_no_nodes_are_wasted():
    mesh = make_mesh(domain=BOX, edge=0.3, outer_edge=1.5, margin=5)
    away = shapely.distance(BOX, shapely.points(mesh.vertices))
    assert 0.2 < np.median(mesh.spacing()[away == 0]) <= 0.3
    assert 0.75 < np.median(mesh.spacing()[away > 2]) <= 1.5


@settings(max_examples=8)
@given(seeds, st.sampled_from([0, 0.05, 0.3]))
def test_edges_follow_a_ragged_shore(seed, cutoff):
    coast = simulated_coast(seed)
    mesh = make_mesh(domain=coast, edge=0.6, cutoff=cutoff)
    shore, slack = coast.boundary, cutoff + 1e-4
    shapely.prepare(shore)
    assert shapely.coverage_union_all(shapes(mesh)).contains(coast.convex_hull)
    traced = water(mesh, coast).boundary.segmentize(0.05)
    assert shapely.dwithin(shore, shapely.points(shapely.get_coordinates(traced)), slack).all()
    assert (water(mesh, coast) ^ coast).area < slack * shore.length / 2
    assert sides(mesh)[shapely.contains_xy(coast, mesh.centroids())].max() <= 0.6
    thin = shapes(mesh)[smallest_angles(mesh) < 21]
    assert shapely.dwithin(shore, thin, 0.3 + slack).all()


def test_angles_hold_everywhere_if_the_shore_has_no_sharp_corners():
    assert smallest_angles(make_mesh(sites(0), domain=LAKE, min_angle=28)).min() >= 28


def test_cutoff_passes_over_a_rock_but_keeps_a_thin_wall():
    rock, wall = shapely.box(1, 1, 1.02, 1.02), shapely.box(5, 0.5, 5.001, 4.5)
    domain = BOX - rock - wall
    mesh = make_mesh(domain=domain, edge=0.5, cutoff=0.2)
    (hole,) = water(mesh, domain).interiors
    assert shapely.hausdorff_distance(hole, wall.exterior) < 0.1
    assert len(mesh) < 1500


@given(seeds, st.floats(0.05, 1))
def test_cutoff_thins_the_points_that_become_nodes(seed, cutoff):
    points = np.repeat(sites(seed), 2, axis=0)
    mesh = make_mesh(points, edge=2, cutoff=cutoff)
    nodes = mesh.vertices[(cdist(mesh.vertices, points) == 0).any(axis=1)]
    assert pdist(nodes).min() > cutoff - 1e-5
    assert cdist(points, nodes).min(axis=1).max() < cutoff + 1e-5


def test_no_margin_meshes_the_domain_alone():
    domain = shapely.affinity.rotate(LAKE | shapely.box(2.5, 1.5, 3.5, 2.5), 17)
    mesh = make_mesh(domain=domain, margin=0, crs="planar")
    assert mesh.mass().sum() == pytest.approx(50 - 4 - 3 + 1, rel=1e-9)
    assert mesh.contains(shapely.get_coordinates(domain.segmentize(0.1))).all()


@settings(max_examples=6)
@given(seeds)
def test_no_margin_meshes_the_hull_of_points(seed):
    hull = shapely.MultiPoint(sites(seed)).convex_hull
    assert make_mesh(sites(seed), margin=0).mass().sum() == pytest.approx(hull.area)


@pytest.mark.parametrize(
    "points",
    [
        sites(0, 2),
        sites(0, 3),
        sites(0, 250),
        sites(0, 20_000),
        np.arange(100)[:, None] * [1, 0],
        np.arange(100)[:, None] * [3, 2],
        np.vstack([sites(0), sites(1) + 1e4]),
        np.mgrid[:15, :15].reshape(2, -1).T,
    ],
)
def test_defaults_give_a_modest_mesh(points):
    mesh = make_mesh(points, crs="planar")
    assert 500 <= len(mesh) <= 3000
    assert smallest_angles(mesh).min() >= 21
    assert mesh.contains(points).all()


@settings(max_examples=6)
@given(seeds, st.booleans())
def test_units_origin_and_order_do_not_matter(seed, on_grid):
    points = sites(seed).round(0 if on_grid else 9)
    in_km = make_mesh(points, domain=LAKE)

    def to_metres(xy):
        return xy * 1000 + [599_000, 4_316_000]

    shuffled = np.random.default_rng(seed).permutation(points)
    in_metres = make_mesh(to_metres(shuffled), domain=shapely.transform(LAKE.reverse(), to_metres))
    assert_array_equal(in_metres.triangles, in_km.triangles)
    assert_allclose(in_metres.vertices, to_metres(in_km.vertices), atol=1e-6, rtol=0)


def test_points_and_domain_meet_in_one_crs():
    table = pd.DataFrame({"lon": [10.1, 10.3], "lat": [63.1, 63.2]})
    domain = geopandas.GeoSeries([shapely.box(10, 63, 10.4, 63.3)], crs=4326).to_crs(3035)
    with pytest.warns(SpatialzooWarning, match="UTM zone 32N") as said:
        mesh = make_mesh(table, coords=("lon", "lat"), domain=domain, crs="EPSG:4326")
    assert (len(said), mesh.crs) == (1, "EPSG:32632")
    assert mesh.contains(domain.to_crs(32632).get_coordinates()).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "two places or more"),
        ({"points": [[1, 1], [1, 1]]}, "two places or more"),
        ({"points": [[0, 0], [1, 1]], "margin": 0}, "no area"),
        ({"domain": BOX, "edge": 1e-3}, "limit is 5,000,000. Raise edge"),
        ({"domain": BOX, "edge": 1e-300}, "Raise edge"),
        ({"domain": BOX, "outer_edge": 1, "margin": 1e4}, "Raise outer_edge or lower margin"),
        ({"domain": BOX, "edge": 0}, "edge=0 is not a length"),
        ({"domain": BOX, "edge": (1, 5)}, "Give one number"),
        ({"domain": BOX, "margin": np.nan}, "margin=nan"),
        ({"domain": BOX, "edge": 2, "outer_edge": 1}, "shorter than edge"),
        ({"domain": BOX, "min_angle": 40}, "0 to 30"),
        ({"domain": BOX, "cutoff": 200}, "Lower cutoff"),
        ({"domain": BOX, "points": sites(0) + 1e3}, "nowhere near"),
        ({"domain": LAKE, "points": [[1, 1], [3, 2]], "margin": 0}, "positions 1"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        make_mesh(**arguments)


def test_a_missed_angle_is_reported():
    with pytest.warns(SpatialzooWarning, match="below min_angle=21"):
        make_mesh([[1, 4], [1.0001, 4]], domain=LAKE, edge=1, cutoff=0)


def test_sharp_corners_do_not_multiply_the_nodes():
    assert len(make_mesh(domain=simulated_coast(205), edge=1.65, cutoff=0, min_angle=30)) < 20_000


def test_refinement_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(refinement, "MAX_NODES", 300)
    with pytest.raises(InputError, match="limit of 300"):
        make_mesh(sites(0, 200), edge=3, cutoff=0)


@pytest.mark.parametrize(
    "name", ["canada_coast/water", "albacete_noise/streets", "archipelago_fish/water"]
)
def test_real_shores(shared, name):
    path = shared / f"data/{name}.geojson"
    crs = "EPSG:32620" if "canada" in name else None
    domain, crs = planar_domain(path, to_crs=crs)
    mesh = make_mesh(domain=domain, crs=crs)
    assert 500 <= len(mesh) <= 3000
    assert (water(mesh, domain) ^ domain).area < 0.06 * domain.area
    assert np.mean(smallest_angles(mesh) >= 21) > 0.95


def test_plot_shows_mesh_sites_and_shore():
    mesh = make_mesh(domain=LAKE, edge=2, crs="EPSG:25830")
    ax = Figure().subplots()
    assert plot_mesh(mesh, points=sites(0), domain=LAKE, ax=ax) is ax
    shore, dots = ax.collections
    assert shapely.MultiLineString(shore.get_segments()).equals(LAKE.boundary)
    assert_array_equal(dots.get_offsets(), sites(0))
    drawn = ax.lines[0].get_xydata()
    drawn = drawn[np.isfinite(drawn).all(axis=1)]
    assert_array_equal(np.unique(drawn, axis=0), np.unique(mesh.vertices, axis=0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x (metre)", "y (metre)")
