"""The vectorised diagnostics, against ArviZ's."""

import numpy as np
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from spatialzoo.inference.results.convergence import convergence


@settings(max_examples=100)
@given(
    st.integers(1, 4),
    st.integers(4, 12) | st.integers(13, 300),
    st.floats(-0.9, 0.99),
    st.integers(0, 999),
)
def test_ess_and_r_hat_are_those_of_arviz(chains, draws, rho, seed):
    noise = np.random.default_rng(seed).standard_normal((chains, draws))
    x = signal.lfilter([1], [1, -rho], noise, axis=1)
    given = {"plain": x, "tied": np.round(3 * x), "apart": np.exp(x) + np.arange(chains)[:, None]}
    table = convergence(given | {"constant": 0 * x, "lost": x * np.nan})
    assert table.loc[["constant", "lost"]].isna().all(axis=None)
    for name, own in given.items():
        compared = own if chains > 1 else own[0, : draws // 2 * 2].reshape(2, -1)
        with np.errstate(all="ignore"):
            tail = array_stats.ess(own, method="tail", prob=(0.05, 0.95))
            theirs = [array_stats.ess(own), tail, array_stats.rhat(compared)]
        np.testing.assert_allclose(table.loc[name], theirs, rtol=1e-9)
