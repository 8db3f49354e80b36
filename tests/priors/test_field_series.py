"""The stationary series against the dense Matérn, and dates as the time of every term."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.priors import Areal, RandomWalk, Series
from spatialzoo.priors.hyperpriors.parameters import Parameters

PAIR = sz.geometry.Graph(np.array([[0, 1], [1, 0]]), [0, 1])


def covariance(times, kind, range_):
    table = pd.DataFrame({"t": times})
    parameters = Parameters({"field_range": range_, "field_sd": 2.0}, 1.0, {})
    (field,) = Series("t", kind).bind(table, parameters)
    precision = field.precision(parameters.complete({}))
    dense, weights = precision.matrix.to_sparse().toarray(), field.projector(table).toarray()
    assert precision.log_det == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-4)
    return weights @ np.linalg.solve(dense, weights.T)


@pytest.mark.filterwarnings("ignore:.*far from all the others")
@given(st.lists(st.integers(0, 300), min_size=2, max_size=12, unique=True), st.floats(0.5, 100))
def test_the_rough_series_is_exactly_exponential_at_any_times(times, range_):
    expected = 4 * np.exp(-2 * abs(np.subtract.outer(times, times)) / range_)
    np.testing.assert_allclose(covariance(times, "car", range_), expected, atol=1e-9)


@pytest.mark.parametrize("range_", [2, 10, 40])
def test_the_smooth_series_has_an_exact_variance_and_an_error_of_second_order(range_):
    times = np.r_[0:10, 10.5, 11, 20:25]
    kappa = np.sqrt(12) / range_
    found, lag = covariance(times, "sar", range_), kappa * abs(times[:, None] - times)
    np.testing.assert_allclose(np.diag(found), 4)
    # The correlation falls short by exp(−κd) Σ (κh − tanh κh), which is at most κ²h² / 3e.
    np.testing.assert_allclose(found / 4, (1 + lag) * np.exp(-lag), atol=kappa**2 / (3 * np.e))


@pytest.mark.parametrize("kind", ["car", "sar"])
def test_two_campaigns_ten_years_apart_keep_their_hours(kind):
    hours = np.r_[0:24, 87_600:87_624]
    lag = np.sqrt(4 if kind == "car" else 12) / 30 * abs(hours[:, None] - hours)
    expected = 4 * np.exp(-lag) * (1 if kind == "car" else 1 + lag)
    np.testing.assert_allclose(covariance(hours, kind, 30.0), expected, atol=0.01)


def test_times_that_lose_their_own_node_are_warned_of():
    table = pd.DataFrame({"t": np.r_[0:24, 876_000:876_024], "y": np.arange(48)})
    with pytest.warns(sz.SpatialzooWarning, match="46 times in 't'"):
        sz.models.coal_mining("y ~ 1", table, time="t", priors="paper")
    table["t"] = np.r_[0:24, 1e10 + np.arange(24)]
    with pytest.warns(sz.SpatialzooWarning, match="times in 't' differ from another"):
        sz.models.compose("y ~ 1", table, terms=[RandomWalk("t")])


@pytest.mark.parametrize("kind", ["car", "sar"])
def test_variables_give_the_precision_that_numbers_do(kind):
    table = pd.DataFrame({"t": [0, 1, 2.5, 3, 6]})
    (field,) = Series("t", kind).bind(table, Parameters({}, 1.0, {}))
    tau, kappa2 = pt.dscalars("tau", "kappa2")
    matrix, log_det, _ = field.precision({"tau": tau, "kappa2": kappa2})
    found = pytensor.function([tau, kappa2], [matrix.values, log_det], Mode("py", None))(2.0, 0.3)
    expected = field.precision({"tau": 2.0, "kappa2": 0.3})
    np.testing.assert_allclose(np.hstack(found), np.r_[expected.matrix.values, expected.log_det])


@pytest.mark.parametrize("spelled", [pd.Series, lambda dates: dates.strftime("%Y-%m-%d")])
@pytest.mark.parametrize(
    "term", [Series("t"), RandomWalk("t"), Areal(PAIR, "area", kind="car", time="t")]
)
def test_dates_are_days(term, spelled):
    days = np.array([0, 1, 2, 4, 5, 7])
    dates = pd.Timestamp("2024-02-27") + pd.to_timedelta(days, "D")
    table = pd.DataFrame({"t": days, "area": days % 2, "y": [1, 2, 4, 3, 5, None]})
    by_day, by_date = (
        composed_of(sz.models.compose("y ~ 1", each, terms=[term]))
        for each in (table, table.assign(t=spelled(dates)))
    )
    one, other = (
        each.fields[0].precision(each.parameters.from_free(each.parameters.start())[0]).matrix
        for each in (by_day, by_date)
    )
    np.testing.assert_allclose(one.values, other.values)
    assert (by_day.projectors[1] != by_date.projectors[1]).nnz == 0
    assert dates.isin(by_date.fields[0].axes["t"]).all()
    with pytest.raises(sz.InputError, match="dates"):
        by_date.fields[0].extended(table)
