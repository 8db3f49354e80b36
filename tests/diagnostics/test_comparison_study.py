"""The scores of each replicate, against their closed forms in a conjugate model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import spatialzoo as sz
from spatialzoo.diagnostics.studies import refits

SIZE, DRAWS = 20, 2000
TABLE = pd.DataFrame({"y": np.random.default_rng(0).normal(size=SIZE)})
OPTIONS = {"method": "laplace", "chains": 1, "cores": 1, "progressbar": False}
MODELS = {
    name: sz.models.compose("y ~ 1", TABLE, priors={"beta": pm.Normal.dist(0, 1), "sigma": sigma})
    for name, sigma in {"right": 1.0, "wide": 3.0}.items()
}


def closed_forms(y, sigma):
    variance = 1 / (1 + SIZE / sigma**2)
    effective = SIZE * variance / sigma**2
    dic = -2 * stats.norm(variance * y.sum() / sigma**2, sigma).logpdf(y).sum() + 2 * effective
    without = 1 / (1 + (SIZE - 1) / sigma**2)
    others = stats.norm(without * (y.sum() - y) / sigma**2, np.sqrt(sigma**2 + without))
    return dic, effective, others.logpdf(y).sum()


@pytest.fixture
def data_sets(monkeypatch):
    """The response of each fit, in turn."""
    seen, fit = [], refits.fit

    def recording(structure, *arguments):
        seen.append(structure.observations.data["y"].values)
        return fit(structure, *arguments)

    monkeypatch.setattr(refits, "fit", recording)
    return seen


def study(function=sz.diagnostics.comparison_study, **options):
    return function(
        MODELS["right"], {"beta": 2}, fit_with=MODELS, replicates=2, **OPTIONS | options
    )


def test_each_replicate_has_the_dic_and_cpo_of_its_own_data(data_sets):
    table = study(draws=DRAWS)
    assert list(table.index) == [(0, "right"), (0, "wide"), (1, "right"), (1, "wide")]
    assert np.array_equal(data_sets[0], data_sets[1])
    assert not np.allclose(data_sets[0], data_sets[2])
    expected = [closed_forms(*pair) for pair in zip(data_sets, [1, 3, 1, 3], strict=True)]
    # The deviance has an sd of about √2 over the draws, and DIC holds its mean twice.
    error = 2 * np.sqrt(2 / DRAWS)
    np.testing.assert_allclose(table[["dic", "p_dic", "log_cpo"]], expected, atol=4 * error)


def test_it_has_the_data_sets_of_the_coverage_study_and_resumes(data_sets, tmp_path):
    table = study(draws=20, folder=tmp_path)
    pd.testing.assert_frame_equal(study(draws=20, folder=tmp_path), table)
    study(sz.diagnostics.coverage_study, draws=20)
    np.testing.assert_array_equal(data_sets[:4], data_sets[4:])


def test_a_failed_fit_leaves_its_own_row_blank(monkeypatch):
    calls, fit = iter(range(4)), refits.fit
    monkeypatch.setattr(refits, "fit", lambda *x: 1 / 0 if next(calls) == 1 else fit(*x))
    with pytest.warns(sz.SpatialzooWarning, match="1 of the 4 fits failed"):
        table = study(draws=20)
    assert table["dic"].isna().tolist() == [False, True, False, False]
