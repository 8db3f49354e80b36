from itertools import permutations

import esda
import libpysal
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from spatialzoo.diagnostics.autocorrelation import moran
from spatialzoo.errors import InputError
from spatialzoo.geometry.graph import Graph

PATH = Graph.from_edges(list(zip("abcde", "bcdef", strict=True)))


def test_agrees_with_esda_on_simulated_weights_with_an_island():
    rng = np.random.default_rng(1)
    upper = np.triu(rng.uniform(size=(30, 30)) * (rng.uniform(size=(30, 30)) < 0.2), 1)
    upper[0] = 0
    y = rng.exponential(size=30)
    w = libpysal.weights.full2W(upper + upper.T, silence_warnings=True)
    theirs = esda.Moran(y, w, transformation="O", permutations=0)
    ours = moran(y, w, alternative="two-sided", permutations=0)
    assert ours.statistic == pytest.approx(theirs.I)
    assert ours.expected == pytest.approx(theirs.EI)
    assert ours.variance_normality == pytest.approx(theirs.VI_norm)
    assert ours.variance_randomisation == pytest.approx(theirs.VI_rand)
    assert ours.p_normality == pytest.approx(theirs.p_norm)
    assert ours.p_randomisation == pytest.approx(theirs.p_rand)
    assert np.isnan(ours.p_permutation)


def test_agrees_with_all_720_arrangements_ties_included():
    y = np.array([0.0, 0, 1, 0, 3, 1])
    z = np.array(list(permutations(y - y.mean())))
    every = (6 / 5 * (z[:, 1:] * z[:, :-1]).sum(1) / (z**2).sum(1)).round(12)
    greater, less = (
        moran(y, PATH, alternative=side, permutations=4999, random_seed=1)
        for side in ("greater", "less")
    )
    assert greater.statistic == pytest.approx(every[0])
    assert greater.expected == pytest.approx(every.mean())
    assert greater.variance_randomisation == pytest.approx(every.var())
    assert greater.p_permutation == pytest.approx(np.mean(every >= every[0]), abs=0.02)
    assert less.p_permutation == pytest.approx(np.mean(every <= every[0]), abs=0.02)


def test_a_seed_repeats_in_any_order_of_rows():
    values = pd.Series([1, 4, 2, 8, 5, 7], index=list("abcdef"))
    first = moran(values, PATH, random_seed=3)
    assert moran(values[list("cafbed")], PATH, random_seed=3) == first
    assert moran(values, PATH, random_seed=4) != first


def test_areas_left_out_leave_the_graph():
    values = pd.Series([1, 4, 8, 5, 7], index=list("abdef"))
    rest = [("a", "b"), ("d", "e"), ("e", "f")]
    assert moran(values, PATH, random_seed=1) == moran(values, rest, random_seed=1)


def test_a_trend_along_a_long_path():
    n = 50_000
    path = sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])
    result = moran(np.arange(n), (path, range(n)), permutations=9, random_seed=1)
    assert result.statistic == pytest.approx((n - 3) / (n - 1), abs=1e-10)
    assert result.variance_randomisation == pytest.approx(1 / n, rel=1e-3)
    assert result.p_permutation == 0.1


@pytest.mark.parametrize(
    ("values", "graph", "message"),
    [
        ([1, 2, 3], PATH, "6 areas"),
        ([1, 2, np.nan, 4, 5, 6], PATH, "missing in row 'c'"),
        ([2] * 6, PATH, "Every value is 2"),
        (pd.Series(range(4), list("abcx")), PATH, "lacks: 'x'"),
        (pd.Series(range(4), list("abca")), PATH, "'a' have several"),
        (pd.Series(range(3), list("abc")), PATH, "at least 4"),
        ([1, 2, 4, 8, 9], (1 - np.eye(5), range(5)), "however these values are placed"),
    ],
)
def test_bad_input_is_refused(values, graph, message):
    with pytest.raises(InputError, match=message):
        moran(values, graph)
