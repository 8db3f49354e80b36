"""Legends, numbers, outlines and ticks."""

import geopandas
import numpy as np
import pytest
import shapely
from every_case import fitted_case
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from pyproj import Transformer
from reports import numbers_in

import spatialzoo as sz
from spatialzoo.plots.style import round_log_ticks
from spatialzoo.report.formatting import number, observed
from spatialzoo.report.outlines import EQUATOR, LINE, POLYGON, WORLD, outlines_of
from spatialzoo.report.scales import scale_of


@given(st.floats(-1e12, 1e12).filter(lambda x: abs(x) > 1e-12), st.integers(2, 6))
def test_a_number_reads_back_to_its_digits(value, digits):
    assert numbers_in(number(value, digits)) == [float(f"{value:.{digits}g}")]


def test_an_observed_count_is_not_rounded():
    assert [observed(x, 3) for x in (1234.0, 94.0, 4.7281, np.nan)] == ["1,234", "94", "4.73", "–"]


@given(st.integers(0, 999), st.integers(-8, 8), st.floats(0.05, 3), st.sampled_from([None, 0, 1]))
def test_legends_are_round_and_each_value_has_its_class(seed, power, spread, centre):
    values = np.random.default_rng(seed).lognormal(0, spread, 200)
    values = values if centre == 1 else (values - (centre == 0)) * 10.0**power
    scale = scale_of(values, centre=centre)
    assert 3 <= len(scale.labels) == len(set(scale.colours)) == len(scale.breaks) + 1 <= 9
    assert all(x == float(f"{x:.3g}") for x in scale.breaks)
    ends = [[-np.inf, *numbers_in(scale.labels[0])], *map(numbers_in, scale.labels[1:-1])]
    ends.append([*numbers_in(scale.labels[-1]), np.inf])
    for (low, high), colour in zip(ends, scale.colours, strict=True):
        rgb = np.rint(255 * scale.of(values[(low <= values) & (values < high)])[:, :3])
        assert (rgb == list(bytes.fromhex(colour[1:]))).all()


def test_noise_about_zero_has_one_colour():
    values = np.r_[np.linspace(-1e-4, 2e-4, 130), np.geomspace(0.005, 0.3, 70)]
    colours = scale_of(values).of(values)
    assert len(np.unique(colours[:130], axis=0)) == 1
    assert len(np.unique(colours, axis=0)) >= 3


def test_outlines_lie_where_the_tiles_do_and_keep_holes_and_parts():
    ring = shapely.box(6e5, 66e5, 7e5, 67e5) - shapely.box(6.2e5, 66.2e5, 6.4e5, 66.4e5)
    area = shapely.MultiPolygon([ring, shapely.box(7.1e5, 66e5, 7.2e5, 66.1e5)])
    line = shapely.LineString([(6e5, 66e5, 5), (6.5e5, 67e5, 9)])
    drawn = outlines_of(geopandas.GeoSeries([line, None, area], crs=25832), for_tiles=True)
    assert drawn.kind.tolist() == [LINE, -1, POLYGON]
    assert drawn.owner.tolist() == [2, 2, 2, 0]
    mercator = Transformer.from_crs(25832, 3857, always_xy=True).transform(
        [6e5, 6.5e5], [66e5, 67e5]
    )
    expected = WORLD * (np.transpose(mercator) / EQUATOR + [0.5, -0.5])
    found = drawn.origin + drawn.unit * drawn.paths()[-1]
    np.testing.assert_allclose(found, expected, atol=drawn.unit, rtol=0)
    length = drawn.metres * np.hypot(*np.diff(found, axis=0)[0])
    assert length == pytest.approx(line.length, rel=0.005)


def test_a_map_across_the_date_line_stays_in_one_piece():
    points = geopandas.GeoSeries.from_xy([179.5, -179.5], [0, 0], crs=4326)
    drawn = outlines_of(points, for_tiles=False)
    assert drawn.unit * np.ptp(drawn.xy[:, 0]) == pytest.approx(WORLD / 360)


@pytest.mark.parametrize(("low", "high"), [(0.83, 1.2), (0.3, 3.3), (0.004, 90), (1e-9, 1e9)])
def test_log_ticks_are_few_and_round(low, high):
    ax = Figure().subplots(subplot_kw={"xscale": "log", "xlim": (low, high)})
    round_log_ticks(ax.xaxis, low, high)
    ticks = ax.get_xticks()
    assert 2 <= len(ticks) <= 6
    np.testing.assert_allclose(ticks, [float(f"{x:.2g}") for x in ticks])


def test_crowded_counts_are_slanted_only_where_they_would_overlap():
    for width, angle in ((3, 45), (14, 0)):
        ax = Figure(figsize=(width, 3)).subplots()
        sz.plots.plot_posterior_predictive(*fitted_case("disease_map"), draws=5, ax=ax)
        assert {label.get_rotation() for label in ax.get_xticklabels()} == {angle}
