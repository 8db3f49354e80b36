"""Each new kind of response goes through everything that a user can do with a model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from family_cases import CASES, model_of, simulated_table
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.mode import Mode

import spatialzoo as sz
from spatialzoo.cli import main
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.diagnostics.studies.coverage import effective_size
from spatialzoo.labelling import scalar_draws

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}
UNCOMPILED = Mode(linker="py", optimizer=None)
QUICK = ("hurdle_gamma", "mixed")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.long) for x in CASES]
)
def test_a_fit_predicts_is_scored_and_is_saved(name, tmp_path):
    model, table = model_of(name), simulated_table()
    idata = sz.sample(model, draws=40, tune=30, chains=2, **QUIET)
    composed = composed_of(model)
    response = composed.response_name

    found = sz.predict(model, idata, random_seed=1)["predictions"]
    shuffled = table.sample(frac=1, random_state=0)
    again = sz.predict(model, idata, shuffled, random_seed=1)["predictions"].dataset.sortby("row")
    assert_allclose(found[response], again[response], rtol=1e-10)
    errors = (found[response] - found["mu"]).values.ravel()
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(errors.size)

    assert np.isfinite(sz.diagnostics.pointwise_scores(idata)["elpd_loo"]).all()
    assert "calibration" not in sz.check(model, idata).skipped
    sz.save(model, idata, tmp_path / "fit.nc")
    loaded = sz.predict(*sz.load(tmp_path / "fit.nc"), random_seed=1)["predictions"]
    assert_array_equal(loaded[response], found[response])

    values = {key: x.values[0, 0] for key, x in idata["posterior"].items()}
    given = {model[key]: x for key, x in values.items() if model[key] in model.free_RVs}
    theirs = pm.logp(model[response], composed.observations.y.astype(model[response].dtype))
    ours = composed.likelihood(values).log_density(composed.linear_predictor(values))
    assert_allclose(theirs.eval(given, mode=UNCOMPILED, on_unused_input="ignore"), ours, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_laplace_cross_validation_and_the_report(name, tmp_path):
    model = model_of(name)
    idata = sz.sample(model, method="laplace", draws=40, chains=2, **QUIET)
    assert np.isfinite(sz.outputs.rmse(model, idata))
    scores = sz.diagnostics.cross_validate(
        model, leave_out="sites", by="g", folds=2, method="laplace", draws=40, **QUIET
    )
    assert np.isfinite(scores["log_score"]).all()
    sz.write_report(model, idata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(each.beta in page for each in composed_of(model).predictors)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_engines_agree(name):
    model = model_of(name)
    options = {"draws": 1000, "chains": 2, "log_likelihood": False} | QUIET
    gibbs, nuts, laplace = (
        scalar_draws(sz.sample(model, method=method, **options)["posterior"].dataset)
        for method in ("gibbs", "nuts", "laplace")
    )
    for label, x in gibbs.items():
        middle = np.median(x)
        error = 0.5 * np.sqrt(1 / effective_size(x) + 1 / effective_size(nuts[label]))
        assert abs((nuts[label] < middle).mean() - 0.5) < 4 * error, label
        assert abs(np.median(laplace[label]) - middle) < 0.5 * x.std(), label


@pytest.mark.long
def test_the_command_line_takes_a_family_and_a_formula_for_its_zeros(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated_table().to_csv("tows.csv", index=False)
    pd.DataFrame({"from": [0, 1, 2], "to": [1, 2, 3]}).to_csv("edges.csv", index=False)
    fit = ["fit", "disease_map", "catch ~ x; zero ~ e", "tows.csv", "--area", "g"]
    fit += ["--graph", "edges.csv", "--exposure", "e"]
    fit += ["--family", "hurdle_gamma", "--method", "laplace", "--draws", "20", "--cores", "1"]
    main([*fit, "-o", "fit.nc"])
    assert "zero_beta" in sz.load("fit.nc")[1]["posterior"]
    main(["predict", "fit.nc", "tows.csv", "-o", "means.csv"])
    assert (pd.read_csv("means.csv")["mean"] > 0).all()
