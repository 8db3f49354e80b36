"""Whatever reads a stored fit reads it a block at a time, and finds what it would in memory."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from xarray.backends.zarr import ZarrArrayWrapper

import spatialzoo as sz
from spatialzoo import blocks
from spatialzoo.diagnostics.checks import check
from spatialzoo.inference.results import store
from spatialzoo.outputs import rows

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
TIMES, CHAINS, DRAWS = 24, 2, 300
BLOCK = CHAINS * DRAWS * TIMES // 4


@given(st.lists(st.integers(1, 5), min_size=2, max_size=5), st.integers(1, 200))
def test_blocks_hold_every_value_once_and_in_order(shape, most):
    x = np.arange(np.prod(shape), dtype=float).reshape(shape)
    variable = xr.DataArray(x, dims=["chain", "draw", *"abc"[: len(shape) - 2]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "VALUES_IN_A_BLOCK", most)
        by_draw, by_value = [*blocks.draw_blocks(variable)], [*blocks.value_blocks(variable)]
        xr.testing.assert_allclose(blocks.mean_of_draws(variable), variable.mean(("chain", "draw")))
    assert np.array_equal(np.concatenate(by_draw).ravel(), x.ravel())
    assert np.array_equal(np.concatenate(by_value, axis=2).ravel(), x.ravel())
    assert max(block.size for block in by_draw) <= max(most, x[0, 0].size)
    assert max(block.size for block in by_value) <= max(most, shape[0] * shape[1])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A simulated series, its fit in a store, and the sizes of what is read from there."""
    rng, sizes = np.random.default_rng(0), []
    table = pd.DataFrame({"t": np.arange(TIMES), "x": rng.normal(size=TIMES)})
    table["y"] = np.sin(table["t"] / 3) + rng.normal(0, 0.3, TIMES)
    priors = {"field_range": 6.0, "field_sd": 1.0}
    model = sz.models.compose("y ~ x", table, terms=[sz.priors.Series("t")], priors=priors)
    options = {"ess": 4000, "draws": DRAWS, "chains": CHAINS, "tune": 40, "cores": 1}
    options |= {"random_seed": 1, "store": tmp_path_factory.mktemp("stored") / "fit.zarr"}

    def counted(read):
        return lambda *key: sizes.append((block := read(*key)).size) or block

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "VALUES_IN_A_BLOCK", BLOCK)
        patch.setattr(rows, "MOST_VALUES", BLOCK)
        for reader in (ZarrArrayWrapper, store._OnDisk):
            patch.setattr(reader, "__getitem__", counted(reader.__getitem__))
        fit = sz.sample(model, **options)
        assert 0 < max(sizes) <= BLOCK
        yield model, fit, fit.compute(), sizes


READERS = {
    "summary": lambda _, fit: sz.summary(fit, var_names=["field", "beta"]),
    "check": lambda *x: pd.Series(sz.check(*x).advice),
    "compare": lambda _, fit: sz.compare({"fit": fit}),
    "predict": lambda *x: sz.predict(*x, random_seed=1).predictions["y"].to_series(),
    "fitted": lambda *x: sz.outputs.fitted(*x),
    "components": lambda *x: sz.outputs.components(*x),
    "total": lambda *x: sz.outputs.total(*x),
    "joint_band": lambda *x: sz.outputs.joint_band(*x),
    "covariate_effect": lambda *x: sz.outputs.covariate_effect(*x, "x"),
}


@pytest.mark.parametrize("name", READERS)
def test_an_output_reads_blocks_and_gives_what_it_does_in_memory(name, stored):
    model, fit, loaded, sizes = stored
    sizes.clear()
    ours, theirs = (pd.DataFrame(READERS[name](model, each)) for each in (fit, loaded))
    pd.testing.assert_frame_equal(ours, theirs)
    assert 0 < max(sizes) <= BLOCK
    assert not fit.posterior["field"].variable._in_memory


def test_medians_are_those_of_the_draws(stored):
    model, _, fit, _ = stored
    table, beta = sz.summary(fit, var_names=["sigma", "field"]), fit.posterior["beta"].sel(coef="x")
    middle = np.sort(fit.posterior["sigma"], axis=None)[CHAINS * DRAWS // 2 - 1 :][:2]
    assert table.loc["sigma", "median"] == pytest.approx(middle.mean())
    np.testing.assert_allclose(
        table["median"][1:], fit.posterior["field"].median(("chain", "draw"))
    )
    mu = sz.predict(model, fit).predictions["mu"]
    np.testing.assert_allclose(sz.outputs.fitted(model, fit)["median"], np.median(mu, (0, 1)))
    effect = sz.outputs.covariate_effect(model, fit, "x")
    np.testing.assert_allclose(effect["median"] / effect["mean"], beta.median() / beta.mean())


@pytest.mark.parametrize(("count", "words"), [(1, "Row 0 sways"), (2, "Rows 0, 1 sway ")])
def test_the_message_on_influence_agrees_in_number(count, words, stored, monkeypatch):
    scores = pd.DataFrame({"pareto_k": [0.9] * count + [0.1]})
    monkeypatch.setattr(check, "pointwise_scores", lambda _: scores)
    assert check._influence(stored[2])[0].startswith(words)


def test_a_store_that_arviz_opened_keeps_the_order_of_its_variables(tmp_path):
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Normal("second", mean, 1, observed=[0.1, 3.0])
        pm.Normal("first", mean, 2, observed=[-1.0])
    options = {"draws": 30, "chains": 1, "random_seed": 1}
    fits = [sz.sample(model, store=path, **options) for path in (None, tmp_path / "fit.zarr")]
    scores = [
        sz.diagnostics.pointwise_scores(x) for x in (*fits, az.from_zarr(tmp_path / "fit.zarr"))
    ]
    for each in scores[1:]:
        pd.testing.assert_frame_equal(each, scores[0])


def test_a_stored_fit_is_saved_in_blocks(stored, tmp_path):
    model, fit, loaded, sizes = stored
    sizes.clear()
    sz.save(model, fit, tmp_path / "fit.nc")
    assert 0 < max(sizes) <= BLOCK
    again = sz.load(tmp_path / "fit.nc")[1]
    for name, group in loaded.children.items():
        xr.testing.assert_identical(again[name].to_dataset(), group.to_dataset())
        assert list(again[name].data_vars) == list(group.data_vars)
