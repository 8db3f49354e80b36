"""The machinery of studies, and the three studies on small simulated cases."""

import os
import signal
import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spatialzoo as sz
from spatialzoo.diagnostics.studies import refits
from spatialzoo.diagnostics.studies.calibration import calibration_study, holm, uniformity
from spatialzoo.diagnostics.studies.coverage import coverage_study
from spatialzoo.diagnostics.studies.prior_sensitivity import prior_sensitivity
from spatialzoo.models.composer import compose
from spatialzoo.plots.studies import plot_calibration, plot_coverage, plot_prior_sensitivity
from spatialzoo.priors.hyperpriors.parameters import Parameter
from spatialzoo.runtime.replicates import run_replicates

QUICK = {"draws": 40, "tune": 20, "chains": 1, "cores": 1}
Y = np.random.default_rng(0).normal(1, 1, 12)


@pytest.fixture(autouse=True)
def one_search_for_the_mode(monkeypatch):
    monkeypatch.setattr("spatialzoo.inference.modes.SEARCH_SECONDS", 0)


def grouped(y=Y, **priors):
    table = pd.DataFrame({"y": y, "group": np.arange(len(y)) % 4})
    priors = {"beta": pm.Normal.dist(0, 1), "sigma": 1.0, "group_sd": 0.5} | priors
    return compose("y ~ 1", table, terms=[sz.priors.IID("group")], priors=priors)


def square(index, *, stop_at=None, fail_at=None):
    if index == stop_at:
        raise KeyboardInterrupt
    if index == fail_at:
        raise ArithmeticError("on purpose")
    return pd.DataFrame({"value": [index**2 / 7, np.nan]})


def test_an_interrupted_study_resumes_where_it_stopped(tmp_path):
    where = {"folder": tmp_path / "study", "cores": 1}
    with pytest.raises(KeyboardInterrupt):
        run_replicates(partial(square, stop_at=3), 6, {"a": 1}, **where)
    (tmp_path / "study" / "fit-00000.json").write_text('{"val')  # a damaged one is fitted again
    resumed, failures = run_replicates(partial(square, stop_at=2), 6, {"a": 1}, **where)
    pd.testing.assert_frame_equal(resumed, run_replicates(square, 6, {}, cores=1)[0])
    assert not failures


def test_every_fit_of_a_study_can_run_until_it_has_an_ess():
    model, truth = grouped(group_sd=pm.HalfNormal.dist(1)), {"beta": 0.0, "group_sd": 0.5}
    table = coverage_study(model, truth, replicates=2, ess=700, cores=1, progressbar=False)
    assert (table["least_ess"] >= 700).all()


def test_a_folder_with_anything_else_is_refused(tmp_path):
    study = partial(coverage_study, replicates=1, folder=tmp_path / "a", **QUICK)
    study(grouped(), {"beta": 1})
    with pytest.raises(sz.InputError, match=r"another study.*truth"):
        study(grouped(), {"beta": 2})
    for other in (grouped(group_sd=0.6), grouped(Y + 1), grouped(beta=pm.Normal.dist(0, 2))):
        with pytest.raises(sz.InputError, match=r"another study.*model"):
            study(other, {"beta": 1})
    with pytest.raises(sz.InputError, match="something else"):
        study(grouped(), {"beta": 1}, folder=tmp_path)
    assert study(grouped(), {"beta": 1}, replicates=2)["replicates"].item() == 2


@pytest.mark.skipif(sys.platform != "linux", reason="it needs SIGKILL")
def test_a_killed_worker_loses_nothing(tmp_path):
    parent = os.getpid()

    def task(index):
        first_time = index == 2 and not (tmp_path / "died").exists()
        if os.getpid() != parent and (first_time or index == 4):
            (tmp_path / ("died" if first_time else "doomed")).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return square(index, fail_at=5)

    with pytest.warns(sz.SpatialzooWarning, match="2 of the 7 fits failed"):
        table, failures = run_replicates(task, 7, {}, cores=2)
    assert (tmp_path / "died").exists()
    assert table["replicate"].unique().tolist() == [0, 1, 2, 3, 6]
    assert "killed" in failures[4]
    assert failures[5] == "ArithmeticError: on purpose"


def test_processes_and_dask_give_the_same_results(tmp_path):
    distributed = pytest.importorskip("distributed")
    model = grouped(sigma=pm.HalfNormal.dist(1))
    study = partial(calibration_study, model, replicates=4, **QUICK)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False}
    local |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        on_dask = study(client=client, folder=tmp_path)
    alone = study()
    for other in (on_dask, study(cores=2), study(folder=tmp_path)):
        pd.testing.assert_frame_equal(other, alone, check_exact=True)
        assert other.attrs == alone.attrs


def test_failed_fits_count_against_a_study_and_interrupted_ones_stop_it(monkeypatch, tmp_path):
    whole, calls = refits.fit, []

    def faulty(*arguments):
        calls.append(idata := whole(*arguments))
        if len(calls) == 2:
            raise FloatingPointError
        idata.attrs["interrupted"] = len(calls) == 5
        return idata

    monkeypatch.setattr(refits, "fit", faulty)
    study = partial(coverage_study, grouped(), {"beta": 0}, replicates=3, **QUICK)
    with pytest.warns(sz.SpatialzooWarning, match="FloatingPointError"):
        table = study(probability=0.9999)
    assert table[["failed", "coverage"]].to_numpy().tolist() == [[1, 2 / 3]]
    with pytest.raises(KeyboardInterrupt):
        study(folder=tmp_path)
    assert [path.name for path in tmp_path.glob("fit*")] == ["fit-00000.json"]


def test_coverage_is_as_the_closed_form_says():
    """The mean of y is N(β, v), and a tight prior about zero pulls the interval off β = 1."""
    models = {sd: grouped(beta=pm.Normal.dist(0, sd)) for sd in (10, 0.2)}
    options = QUICK | {"draws": 150, "tune": 0}
    table = coverage_study(models[10], {"beta": 1}, fit_with=models, replicates=30, **options)
    v = 1 / 12 + 0.25 / 4
    for sd, row in zip(models, table.itertuples(), strict=True):
        share = sd**2 / (sd**2 + v)
        ends = 1 + 1.96 * np.sqrt(share * v) * np.array([-1, 1])
        chance = np.diff(stats.norm(share, share * v**0.5).cdf(ends)).item()
        assert stats.binomtest(round(30 * row.coverage), 30, chance).pvalue > 0.001
        assert row.mean == pytest.approx(share, abs=4 * share * np.sqrt(v / 30) + 0.02)
    assert plot_coverage(table).get_yticklabels()[0].get_text() == "beta[Intercept]"
    plt.close("all")


def test_calibration_passes_and_fails_without_the_jacobian(monkeypatch):
    model = grouped(Y[:4], group_sd=pm.LogNormal.dist(-3, 1.2))
    study = partial(calibration_study, model, replicates=30, level=0.01, **QUICK)
    table = study()
    assert table["passed"].all()
    names = ["beta[Intercept]", "group_sd", "group_effect[0]", "log_likelihood"]
    assert table["parameter"].tolist() == names
    assert len(plot_calibration(table).axes) == 4
    plt.close("all")
    whole = Parameter.from_free
    monkeypatch.setattr(Parameter, "from_free", lambda self, x: (whole(self, x)[0], 0 * x))
    assert not study().set_index("parameter")["passed"]["group_sd"]


def test_the_test_of_uniformity_has_its_level_and_sees_narrow_posteriors():
    rng = np.random.default_rng(0)
    rejected = sum(uniformity(rng.random(200)) < 0.05 for _ in range(1000))
    assert stats.binomtest(rejected, 1000, 0.05).pvalue > 0.001
    assert uniformity(stats.norm.cdf(1.5 * rng.normal(size=200))) < 0.001
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.03])), [0.06, 0.03, 0.06])


@given(st.lists(st.floats(0, 1), min_size=1, max_size=9))
def test_holm_lies_between_no_correction_and_bonferroni(p):
    assert np.all((p <= holm(np.array(p))) & (holm(np.array(p)) <= len(p) * np.array(p)))


def test_design_b_is_design_a_about_its_own_posterior(monkeypatch):
    whole, priors = refits.fit, []

    def noting(structure, *rest):
        idata = whole(structure, *rest)
        log_sigma = float(np.log(idata["posterior"]["sigma"]).mean())
        priors.append((*structure.marginal_priors()["sigma"].arguments, log_sigma))
        return idata

    monkeypatch.setattr(refits, "fit", noting)
    table = prior_sensitivity(grouped(sigma=pm.LogNormal.dist(-1, 0.05)), **QUICK)
    a, c, b = priors
    np.testing.assert_allclose([a[:2], b[:2], c[:2]], [(-1, 0.15), (a[2], 0.15), (-1, 0.05)], 1e-3)
    shift = table.query("parameter == 'sigma'").set_index("design")["shift"]
    assert shift["B"] > shift["A"] > shift["C"] == 0
    assert len(plot_prior_sensitivity(table).axes) == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: coverage_study(m, {}), "also has 'beta'"),
        (lambda m: coverage_study(m, {"beta": 0, "nu": 1}), "cannot be set"),
        (lambda m: coverage_study(m, {"beta": 0}, drawz=5), "not an option"),
        (lambda m: coverage_study(m, {"beta": 0}, client="here"), "Client"),
        (lambda m: calibration_study(m, replicates=0), "at least 1"),
        (lambda m: calibration_study(grouped(sigma=pm.HalfFlat.dist())), "flat prior"),
        (lambda m: prior_sensitivity(m, {"A": None, "B": "A"}), "recentre"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sz.InputError, match=message):
        call(grouped())
