"""The rule of convergence, on simulated chains whose faults are known."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from spatialzoo.inference.results.cautions import sampler_cautions
from spatialzoo.inference.results.convergence import failures, has_converged


def autoregression(rng, time, *shape, draws=500):
    """Four standard normal chains with this autocorrelation time."""
    rho = (time - 1) / (time + 1)
    noise = rng.standard_normal((4, draws + 100, *shape))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 100:]


def posterior(x, role):
    dims = ("chain", "draw", "node", "year")[: x.ndim]
    return xr.Dataset({"x": (dims, x, {"role": role})})


def test_poor_tail_ess_counts_when_the_bulk_is_good():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4, 1000))
    assert has_converged(posterior(x, "parameter"))
    for chain in x:  # the same values, but the lowest come in two runs
        order = np.argsort(chain > np.quantile(chain, 0.04), kind="stable")
        low, rest = np.split(chain[order], [40])
        chain[:] = np.insert(rest, np.repeat([200, 700], 20), low)
    fit = xr.DataTree.from_dict({"posterior": posterior(x, "parameter")})
    assert list(sampler_cautions(fit)) == ["ess_tail"]
    assert not has_converged(posterior(x, "parameter"))


def test_a_large_field_is_not_failed_by_chance(monkeypatch):
    field = posterior(autoregression(np.random.default_rng(0), 3.3, 4000), "field")  # ESS 600
    assert has_converged(field)
    monkeypatch.setattr("spatialzoo.inference.results.convergence.LARGEST_FIELD_R_HAT", 1.01)
    assert not has_converged(field)


def test_a_field_that_mixes_a_little_too_slowly_throughout_fails():
    x = autoregression(np.random.default_rng(0), 7, 100)  # an ESS near 290
    assert "ess_bulk" in {each.statistic for each in failures(posterior(x, "field"))}


SOUND = np.random.default_rng(0).standard_normal((4, 300, 100, 3))


@given(st.integers(0, 99), st.integers(0, 2), st.sampled_from([(1.5, 1), (0, 0.1)]))
def test_one_bad_value_of_a_field_is_found_and_named(node, year, fault):
    x, (shift, scale) = SOUND.copy(), fault
    x[0, :, node, year] = shift + scale * x[0, :, node, year]
    assert {each.label for each in failures(posterior(x, "field"))} == {f"x[{node}, {year}]"}


@pytest.mark.parametrize("draws", [1, 3, 500])
def test_a_constant_field_does_not_fail(draws):
    assert has_converged(posterior(np.zeros((2, draws, 5)), "field"))
