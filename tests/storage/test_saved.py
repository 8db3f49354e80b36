"""Saved fits: the round trip, old files, bad files, and a save that is cut short."""

import datetime
import json
import multiprocessing
import os
import signal
import sys
import zlib
from dataclasses import dataclass, is_dataclass
from decimal import Decimal
from pathlib import Path

import arviz as az
import geopandas
import numpy as np
import pandas as pd
import pyarrow
import pymc as pm
import pytest
import shapely
import xarray as xr
from every_case import CASES, fitted_case, quick_fit
from hypothesis import given
from hypothesis import strategies as st

import spatialzoo as sz
from spatialzoo.composition import coefficients
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.term import Term
from spatialzoo.storage.encoding import DATACLASSES, decode, encode

OLD = Path(__file__).parents[1] / "saved" / "v1"


def through_json(value):
    block = bytearray()
    return decode(json.loads(json.dumps(encode(value, block), allow_nan=False)), bytes(block))


def prior_numbers(model):
    """The priors and precisions at one θ, which with the likelihood are the whole model."""
    composed = composed_of(model)
    values, log_prior = composed.parameters.from_free(
        0.3 * np.cos(np.arange(composed.parameters.size))
    )
    log_dets = [field.precision(values).log_det for field in composed.fields]
    return np.r_[
        log_prior, log_dets, composed.coefficients.mean, composed.coefficients.whitener.ravel()
    ]


@pytest.fixture
def saved(tmp_path):
    sz.save(*fitted_case("coal_mining"), tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_every_factory_and_term_is_covered():
    # A point process fits rows of its own making, which these tests cannot take for the table.
    assert set(CASES) == set(sz.models.__all__) - {"compose", "point_process"}
    public = [getattr(sz.priors, name) for name in sz.priors.__all__]
    assert set(filter(is_dataclass, public)) <= set(DATACLASSES.values())


@pytest.mark.parametrize("name", CASES)
def test_round_trip(name, tmp_path):
    model, idata = fitted_case(name)
    sz.save(model, idata, tmp_path / "fit.nc")
    again, loaded = sz.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded, idata)
    pd.testing.assert_frame_equal(composed_of(again).recipe.data, composed_of(model).recipe.data)
    np.testing.assert_array_equal(prior_numbers(again), prior_numbers(model))
    xr.testing.assert_equal(
        sz.predict(again, loaded, random_seed=1), sz.predict(model, idata, random_seed=1)
    )


@pytest.mark.parametrize("name", CASES)
def test_files_of_format_1_open_and_predict(name):
    """Never write these files again: they stand for the ones that users have."""
    expected = json.loads((OLD / "expected.json").read_text())[name]
    model, idata = sz.load(OLD / f"{name}.nc")
    mu = sz.predict(model, idata)["predictions"]["mu"].values
    np.testing.assert_allclose(mu[0, 0].ravel()[:6], expected["mu"], rtol=1e-8)
    np.testing.assert_allclose(prior_numbers(model), expected["prior"], rtol=1e-6)


def test_arviz_opens_the_file(saved):
    summary = az.summary(az.from_netcdf(saved), var_names="beta", kind="stats", round_to="none")
    assert summary["mean"].item() == pytest.approx(
        fitted_case("coal_mining")[1]["posterior"]["beta"].mean().item()
    )


def test_later_defaults_do_not_change_a_saved_model(tmp_path, monkeypatch):
    factory, formula, table, keywords = CASES["rutting_ii"]()
    model, idata = fitted_case("rutting_ii")
    sz.save(model, idata, tmp_path / "fit.nc")
    monkeypatch.setattr(coefficients, "PRIOR_SPREADS", 9.0)
    monkeypatch.setattr(Parameters, "default_sd", lambda *_, **__: sz.priors.pc_sd(50))
    assert not np.allclose(prior_numbers(factory(formula, table, **keywords)), prior_numbers(model))
    assert np.array_equal(prior_numbers(sz.load(tmp_path / "fit.nc")[0]), prior_numbers(model))


def test_pymc_priors_networks_and_maps_are_kept(tmp_path):
    roads = pd.DataFrame({"site": list("abcde"), "start": range(5), "end": range(1, 6)})
    network = sz.data_adapters.network_from_mileposts(roads, site="site", start="start", end="end")
    points = shapely.points(np.arange(5), 0)
    table = geopandas.GeoDataFrame(roads.assign(y=[3, 0, 5, 2, 7]), geometry=points, crs=25833)
    priors = {"field_sd": pm.Gamma.dist(2, 3), "site_sd": 0.2, "beta": pm.Normal.dist(1, 2)}
    keywords = {"spatial": "exponential", "distance": "network", "graph": network}
    model = sz.models.crash_frequency("y ~ 1", table, site="site", priors=priors, **keywords)
    sz.save(model, quick_fit(model), tmp_path / "fit.nc")
    again = sz.load(tmp_path / "fit.nc")[0]
    np.testing.assert_array_equal(prior_numbers(again), prior_numbers(model))
    data = composed_of(again).recipe.data
    assert data.crs.to_epsg() == 25833
    assert data.geom_equals(table).all()


@pytest.mark.parametrize("index", [None, "text", ["small", "zoned"], "day"])
def test_tables_keep_their_types(index):
    days = pd.to_datetime(["2024-01-31", None, "2024-07-01"])
    table = pd.DataFrame(
        {
            "small": np.array([1, 2, 3], np.int8),
            "real": [np.inf, np.nan, 0.1],
            "text": ["007", None, "Tromsø"],
            "nullable": pd.array([2**62 + 1, None, 3], "Int64"),
            "flag": pd.array([True, None, False]),
            "mixed": [1, "a", datetime.date(2020, 1, 2)],
            "objects": pd.Series(["a", "b", None], dtype=object),
            "band": pd.cut([1, 5, 9], [0, 4, 10]),
            "day": days,
            "zoned": days.tz_localize("Europe/Oslo"),
            "month": days.to_period("M"),
            2019: days - days[0],
        }
    )
    table = table if index is None else table.set_index(index)
    pd.testing.assert_frame_equal(through_json(table), table, check_exact=True)


@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
        lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.just("type") | st.text(), x),
        max_leaves=8,
    )
)
def test_plain_values_come_back(value):
    assert repr(through_json(value)) == repr(value)


def test_bytes_durations_and_arrow_values_are_kept():
    table = pd.DataFrame(
        {
            "shape": [b"\x00\x01", b""],
            "wait": pd.Series([datetime.timedelta(days=1, microseconds=5), None], dtype=object),
            "cost": pd.arrays.ArrowExtensionArray(pyarrow.array([Decimal("1.50"), Decimal(2)])),
            "pair": pd.arrays.ArrowExtensionArray(pyarrow.array([[1, 2], [3, 4]])),
        }
    )
    again = through_json(table)
    assert all(list(again[name].array) == list(table[name].array) for name in table)


def test_a_sound_file_is_never_called_damaged(saved, monkeypatch):
    monkeypatch.setattr("spatialzoo.storage.saved.build", lambda _: 1 / 0)
    with pytest.raises(sz.InputError, match=r"fit\.nc was read whole.*division by zero"):
        sz.load(saved)


def test_a_file_is_not_overwritten_unasked(saved):
    before = saved.read_bytes()
    with pytest.raises(sz.InputError, match="overwrite=True"):
        sz.save(*fitted_case("accidents"), saved)
    assert saved.read_bytes() == before
    sz.save(*fitted_case("accidents"), saved, overwrite=True)
    assert composed_of(sz.load(saved)[0]).recipe.family == "bernoulli"
    assert os.listdir(saved.parent) == ["fit.nc"]


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_save_killed_half_way_leaves_the_old_file(saved):
    before, fit, write = saved.read_bytes(), fitted_case("accidents"), xr.DataTree.to_netcdf

    def write_half(tree, stream, **options):
        write(tree, stream, **options)
        stream.truncate(stream.seek(0, os.SEEK_END) // 2)
        os.kill(os.getpid(), signal.SIGKILL)

    def doomed():
        xr.DataTree.to_netcdf = write_half
        sz.save(*fit, saved, overwrite=True)

    child = multiprocessing.get_context("fork").Process(target=doomed)
    child.start()
    child.join(120)
    assert child.exitcode == -signal.SIGKILL
    assert saved.read_bytes() == before


@pytest.mark.parametrize("damage", ["empty", "cut", "one bit"])
def test_a_damaged_file_is_refused_by_name(saved, damage):
    content = bytearray(saved.read_bytes())
    draws = fitted_case("coal_mining")[1]["posterior"]["field"].values
    content[content.index(draws.tobytes()[:64]) + 3] ^= 1
    saved.write_bytes(content[: {"empty": 0, "cut": len(content) // 2}.get(damage)])
    with pytest.raises(sz.InputError, match=r"fit\.nc is damaged"):
        sz.load(saved)


def test_newer_and_foreign_files_are_refused_by_name(saved):
    tree = xr.load_datatree(saved)
    tree.attrs["spatialzoo_format"] = 3
    tree.to_netcdf(saved)
    with pytest.raises(sz.InputError, match=r"fit\.nc has format 3.*Upgrade"):
        sz.load(saved)
    fitted_case("coal_mining")[1].to_netcdf(saved)
    with pytest.raises(sz.InputError, match=r"fit\.nc was not written by sz\.save"):
        sz.load(saved)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"formula": "count ~ I(open('ran', 'w').write('x') + year)"}, "The formula"),
        ({"terms": [{"type": "builtins.open", "file": "ran", "mode": "w"}]}, "does not know"),
        ({"data": {"type": "array", "dtype": "|O", "shape": [1], "start": 0}}, "not numbers"),
        ({"terms": [{"type": "Barrier", "mesh": None, "domain": "map.gpkg"}]}, "not a Geometry"),
    ],
)
def test_loading_runs_nothing_from_the_file(saved, monkeypatch, change, reason):
    monkeypatch.chdir(saved.parent)
    tree = xr.load_datatree(saved)
    group = tree["spatialzoo_model"].to_dataset()
    contents = json.loads(zlib.decompress(group["json"].values.tobytes()))
    contents["recipe"] |= change
    packed = np.frombuffer(zlib.compress(json.dumps(contents).encode()), np.uint8)
    tree["spatialzoo_model"] = group.drop_vars("json").assign(json=("json_byte", packed))
    tree.to_netcdf(saved)
    with pytest.raises(sz.InputError, match=reason):
        sz.load(saved)
    assert not Path("ran").exists()


def test_what_needs_code_is_refused(tmp_path):
    @dataclass(frozen=True)
    class Nothing(Term):
        def bind(self, data, parameters):
            return []

    _, formula, table, _ = CASES["coal_mining"]()
    model = sz.models.compose(formula, table, terms=[Nothing()])
    idata = quick_fit(model)
    with pytest.raises(sz.InputError, match=r"Nothing is your own.*to_netcdf"):
        sz.save(model, idata, tmp_path / "fit.nc")
    with model:
        pm.Normal("extra")
    with pytest.raises(sz.InputError, match=r"added 'extra'.*to_netcdf"):
        sz.save(model, idata, tmp_path / "fit.nc")
    assert not os.listdir(tmp_path)
