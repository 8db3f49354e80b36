"""Cells against closed forms, and the likelihood against the Poisson process's own."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from every_case import quick_fit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.geometry.events import count_events
from spatialzoo.models.point_process import point_process
from spatialzoo.outputs.totals import total

XY = {"coords": ("x", "y"), "crs": "planar"}
TRIANGLE = shapely.Polygon([(0, 0), (4, 0), (0, 3)])
ROADS = pd.DataFrame(
    {"road": ["b", "a", "a"], "start": [0, 5, 0], "end": [2, 8, 3.5], "lanes": [1, 2, 4]}
)


def events_in(polygon, count, seed=0):
    """With an intensity proportional to exp(x / 2)."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 4, (2, 100 * count))
    kept = shapely.contains_xy(polygon, x, y) & (rng.random(len(x)) < np.exp(x / 2 - 2))
    return pd.DataFrame({"x": x, "y": y})[kept].head(count)


@given(st.floats(0.3, 5), st.floats(0.1, 0.6))
def test_cells_tile_a_domain_with_a_hole(cell_size, hole):
    domain = TRIANGLE - shapely.box(0.5, 0.5, 0.5 + hole, 0.5 + hole)
    events = pd.concat([events_in(domain, 30), pd.DataFrame({"x": [0, 4, 2], "y": [3, 0, 1.5]})])
    cells = count_events(events, domain, cell_size=cell_size, **XY)
    assert cells["area"].sum() == pytest.approx(6 - hole**2)
    assert cells["count"].sum() == 33
    assert shapely.intersects_xy(domain, cells["x"], cells["y"]).all()


def test_counts_are_a_histogram_even_on_the_sides_of_cells():
    events = pd.DataFrame(np.random.default_rng(0).integers(0, 9, (200, 2)) / 2, columns=["x", "y"])
    cells = count_events(events, shapely.box(0, 0, 4, 4), cell_size=1, **XY)
    expected = np.histogram2d(events["y"], events["x"], [np.arange(5)] * 2)[0]
    assert_allclose(cells.pivot(index="y", columns="x", values="count"), expected)


def test_the_likelihood_tends_to_that_of_the_poisson_process():
    """Σ log λ(event) − ∫ λ, for λ = exp(1 + x / 2), apart from a constant."""
    events, errors = events_in(TRIANGLE, 40), []
    integral = integrate.quad(lambda x: np.exp(1 + x / 2) * (3 - 0.75 * x), 0, 4)[0]
    mesh = sz.geometry.make_mesh(domain=TRIANGLE, edge=2, crs="planar")
    for size in (0.5, 0.05):
        model = point_process("n ~ x", events, domain=TRIANGLE, cell_size=size, mesh=mesh, **XY)
        composed, values = composed_of(model), {"beta": np.array([1, 0.5])}
        eta = composed.linear_predictor(values | {"field": np.zeros(len(mesh))})
        n, area = composed.recipe.data["n"], composed.recipe.data["area"]
        constant = (n * np.log(area) - special.gammaln(n + 1)).sum()
        ours = composed.likelihood(values).log_density(eta).sum() - constant
        errors.append(ours - ((1 + events["x"] / 2).sum() - integral))
        assert np.exp(eta).sum() == pytest.approx(integral, rel=size**2 / 50)
        # Each event moves by a uniform distance to its cell's centre.
        assert abs(errors[-1]) < 4 * np.sqrt(40 / 12) * size / 2


def test_road_cells_keep_to_their_stretches():
    events = pd.DataFrame({"road": ["a", "a", "a", "b", "a"], "km": [0, 3.5, 8, 1, 6]})
    traffic = pd.DataFrame({"road": ["a", "a", "b"], "km": [1, 7, 1], "aadt": [10, 20, 30]})
    cells = count_events(events, ROADS, position="km", road="road", cell_size=1, covariates=traffic)
    assert cells["road"].tolist() == list("aaaaaaabb")
    assert_allclose(cells["length"], [0.875] * 4 + [1] * 5)
    assert_allclose(cells["km"], [0.4375, 1.3125, 2.1875, 3.0625, 5.5, 6.5, 7.5, 0.5, 1.5])
    assert cells["count"].tolist() == [1, 0, 0, 1, 0, 1, 1, 0, 1]
    assert cells["lanes"].tolist() == [4] * 4 + [2] * 3 + [1] * 2
    assert cells["aadt"].tolist() == [10] * 4 + [20] * 3 + [30] * 2
    for road, km in [("a", 4), ("a", -1), ("b", 3), ("c", 1)]:
        stray = pd.DataFrame({"road": ["a", road], "km": [1, km]})
        with pytest.raises(sz.InputError, match="outside the domain in row 1"):
            count_events(stray, ROADS, position="km", road="road")


@pytest.mark.filterwarnings("ignore:Longitude and latitude were projected")
def test_districts_in_degrees_have_their_geodesic_areas_and_their_own_events():
    import pyproj

    boxes = [shapely.box(9, 60, 9.013, 60.01), shapely.box(9.013, 60, 9.04, 60.01)]
    districts = geopandas.GeoDataFrame({"district": ["west", "east"]}, geometry=boxes, crs=4326)
    table = pd.DataFrame({"lon": [9.0129, 9.0131, 9.03], "lat": [60.005] * 3})
    points = geopandas.GeoDataFrame(geometry=shapely.points(table), crs=4326).to_crs(3857)
    areas = [pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box)[0] for box in boxes]
    for events, options in [
        (table, {"coords": ("lon", "lat")}),
        (points, {}),
    ]:
        cells = count_events(events, districts, cell_size=300, **options)
        sums = cells.groupby("district", sort=False)[["area", "count"]].sum()
        assert_allclose(sums["area"], areas, rtol=2e-3)
        assert sums["count"].tolist() == [1, 2]
        model = point_process("n ~ district", events, domain=districts, cell_size=300, **options)
        sites = composed_of(model).fields[0].sites
        assert_allclose(np.ptp(sites, axis=0), [2230, 1110], atol=300)


def test_what_would_mislead_is_refused():
    events = events_in(TRIANGLE, 20).assign(size=1.0)
    x, y = np.mgrid[0:4:0.25, 0:3:0.25].reshape(2, -1)
    raster = pd.DataFrame({"x": x, "y": y, "height": x * y})
    twice = geopandas.GeoDataFrame({"k": [1, 2]}, geometry=[TRIANGLE, shapely.box(0, 0, 1, 1)])
    for formula, changes, message in [
        ("n ~ log(size)", {}, "'size' is known only at the events"),
        ("size ~ 1", {}, "each row counts as one event"),
        ("~ x", {}, "must name the events"),
        ("n ~ 1", {"domain": shapely.box(0, 0, 1, 1)}, "outside the domain in rows"),
        ("n ~ 1", {"domain": twice}, "overlaps itself in row 1"),
        ("n ~ height", {"covariates": raster[x < 2]}, "do not cover"),
        ("n ~ height", {"covariates": events.assign(height=events["x"])}, "only at the events"),
        ("n ~ 1", {"covariates": raster.assign(area=1)}, "two columns named 'area'"),
        ("n ~ 1", {"cell_size": 1e-4}, "Give a larger one"),
        ("n ~ 1", {"position": "x"}, "in one way"),
    ]:
        with pytest.raises(sz.InputError, match=message):
            point_process(formula, events, **{"domain": TRIANGLE, "cell_size": 0.4} | XY | changes)
    with pytest.raises(sz.InputError, match="overlaps itself"):
        count_events(events, ROADS, position="x")
    with pytest.warns(sz.SpatialzooWarning, match="rows to a cell"):
        count_events(events, TRIANGLE, covariates=raster, cell_size=1, **XY)
    cells = count_events(events, TRIANGLE, covariates=raster, cell_size=0.2, **XY)
    assert_allclose(cells["height"], cells["x"] * cells["y"], atol=0.6)


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
def test_a_fit_recovers_the_slope_and_the_count_and_can_be_saved(tmp_path):
    events = events_in(TRIANGLE, 400)
    options = {"domain": TRIANGLE, "priors": {"field_sd": 0.05, "field_range": 1}} | XY
    model = point_process("n ~ x", events, cell_size=0.4, **options)
    sz.save(model, quick_fit(model, 200), tmp_path / "fit.nc")
    model, idata = sz.load(tmp_path / "fit.nc")
    slope = sz.summary(idata).loc["beta[x]"]
    assert abs(slope["mean"] - 0.5) < 3.5 * slope["sd"] < 0.25
    # Under a vague prior, the expected count is Gamma(400, 1).
    assert total(model, idata).loc["all", ["mean", "sd"]].tolist() == pytest.approx(
        [400, 20], abs=6
    )
    other = quick_fit(point_process("n ~ x", events, cell_size=0.6, **options))
    with pytest.raises(sz.InputError, match="different rows"):
        sz.compare({"fine": idata, "coarse": other})
