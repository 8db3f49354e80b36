"""Every function of a model and a fit checks that they belong together. Data are simulated."""

import inspect
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import areas
from every_case import CASES, fitted_case, quick_fit
from shapely import box

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference.results.pairing import checked_posterior

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
SHAPES = geopandas.GeoDataFrame(
    {"area": [f"{k:02}" for k in range(16)]}, geometry=[box(k, 0, k + 1, 1) for k in range(16)]
)


def disease_model(change=None, **options):
    factory, formula, table, keywords = areas.disease_map()
    return factory(formula, table.assign(**change or {}), **keywords | options)


def other_graph():
    graph = areas.disease_map()[3]["graph"]
    order = np.roll(np.arange(16), 1)
    return sz.geometry.Graph(graph.weights[order][:, order], graph.labels)


@pytest.mark.parametrize(
    ("cause", "model"),
    [
        ("responses", lambda: disease_model({"cases": lambda t: t["cases"] + 1})),
        ("covariates", lambda: disease_model({"x": lambda t: t["x"].values[::-1]})),
        ("exposures", lambda: disease_model({"expected": lambda t: t["expected"].values[::-1]})),
        ("places", lambda: disease_model({"area": lambda t: t["area"].values[::-1]})),
        ("fields", lambda: disease_model(graph=other_graph())),
        ("priors", lambda: disease_model(priors={"field_sd": sz.priors.pc_sd(9)})),
    ],
)
def test_another_models_fit_is_refused(cause, model):
    with pytest.raises(sz.InputError, match=f"other .*{cause}"):
        sz.predict(model(), fitted_case("disease_map")[1])


@pytest.mark.parametrize("name", CASES)
def test_the_same_model_built_again_is_accepted(name):
    factory, formula, table, keywords = CASES[name]()
    again = composed_of(factory(formula, table, **keywords))
    assert checked_posterior(again.structure, fitted_case(name)[1]).sizes["draw"] == 30


def functions_of_a_model_and_a_fit():
    for package in (sz, sz.outputs, sz.plots, sz.diagnostics):
        for name in package.__all__:
            function = getattr(package, name)
            takes = inspect.signature(function).parameters if inspect.isfunction(function) else []
            if list(takes)[:2] == ["model", "idata"]:
                yield function


@pytest.mark.parametrize("function", functions_of_a_model_and_a_fit(), ids=lambda f: f.__name__)
def test_every_function_refuses_the_wrong_fit(function, tmp_path):
    """Each is tried on every factory, since most are for one kind of model."""
    wanted = list(inspect.signature(function).parameters.values())[2:]
    samples = {"path": tmp_path / "out", "threshold": 1.0, "point": (1.0, 1.0)}
    causes = []
    samples["table"] = areas.tunnel_damage()[2].assign(year=lambda table: table["year"] + 1)
    for name in CASES:
        model, idata = fitted_case(name)
        wrong = idata.copy()
        wrong["observed_data"] = idata["observed_data"].dataset + 1
        given = {
            each.name: samples.get(each.name, idata)
            for each in wanted
            if each.default is each.empty and each.kind != each.VAR_KEYWORD
        }
        given |= {"shapes": SHAPES} if "shapes" in [each.name for each in wanted] else {}
        with pytest.raises(sz.InputError) as refusal:
            function(model, wrong, **given)
        causes.append(str(refusal.value))
    assert any("other responses" in cause for cause in causes), causes


@pytest.mark.parametrize("selection", [{"chain": 0}, {"chain": 0, "draw": slice(0, 25)}])
def test_one_selected_chain_is_taken(selection, tmp_path):
    model, idata = fitted_case("coal_mining")
    one, listed = idata.sel(selection), idata.sel(selection | {"chain": [0]})
    pd.testing.assert_frame_equal(sz.summary(one), sz.summary(listed))
    pd.testing.assert_frame_equal(sz.compare({"a": one}), sz.compare({"a": listed}))
    xr.testing.assert_equal(*(sz.predict(model, x, random_seed=1) for x in (one, listed)))
    assert sz.check(model, one).flags == sz.check(model, listed).flags
    sz.save(model, one, tmp_path / "fit.nc")
    xr.testing.assert_equal(sz.load(tmp_path / "fit.nc")[1]["posterior"], listed["posterior"])


def test_any_seed_that_pymc_takes_fixes_the_draws():
    model = sz.models.compose("y ~ 1", pd.DataFrame({"y": [1.0, 2, 4]}), priors={"sigma": 1.0})
    for seed in (np.random.RandomState, np.random.default_rng, lambda k: [k, 2], np.int64):
        a, b, c = (sz.sample(model, draws=5, cores=1, random_seed=seed(k)) for k in (1, 1, 2))
        assert a["posterior"].equals(b["posterior"])
        assert not a["posterior"].equals(c["posterior"])
    with pytest.raises(sz.InputError, match="random_seed"):
        sz.sample(model, random_seed="one")


def test_a_factory_inside_another_models_block_gives_a_model_of_its_own():
    outer = disease_model()
    before = list(outer.named_vars)
    with outer:
        inner = disease_model(field="icar")
    assert list(outer.named_vars) == before
    assert "mixing" not in quick_fit(inner)["posterior"]


@pytest.mark.parametrize("name", ["disease_map", "tunnel_damage", "matern_field"])
def test_a_fit_of_format_1_gets_the_papers_waic(name):
    model, idata = sz.load(Path(__file__).parents[1] / "saved" / "v1" / f"{name}.nc")
    composed, mu = composed_of(model), sz.predict(model, idata)["predictions"]["mu"].values[0]
    seen = composed.observations
    mu = mu.reshape(len(mu), -1)[:, seen.cells]
    if name == "disease_map":
        terms = seen.y * np.log(mu) - mu
    else:
        sigma = idata["posterior"]["sigma"].values.reshape(len(mu), -1)[:, seen.response]
        terms = -(((seen.y - mu) / sigma) ** 2) / 2 - np.log(sigma)
    scores = sz.diagnostics.pointwise_scores(idata)
    np.testing.assert_allclose(scores["p_waic"], terms.var(axis=0, ddof=1), rtol=1e-6)
