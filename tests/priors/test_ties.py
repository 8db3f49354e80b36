"""A name in place of a prior ties two hyperparameters."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.priors import IID, Covariogram, Series

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"t": range(12), "g": [0, 1, 2] * 4, "y": rng.normal(size=12)})  # simulated
TERMS = [
    Covariogram("t", coords=("t", "g"), crs="planar", name="a"),
    Series("t", name="b"),
    IID("g"),
]


def structure(priors, terms=TERMS):
    return composed_of(sz.models.compose("y ~ 1", TABLE, terms=terms, priors=priors)).structure


@pytest.mark.parametrize(
    "ties", [{"a_range": "b_range"}, {"b_range": "a_range"}, {"a_sd": "b_sd", "b_sd": "sigma"}]
)
def test_a_tied_model_is_the_free_one_where_the_two_are_equal(ties):
    tied, free = structure(ties), structure({})
    assert set(free.theta_labels) - set(tied.theta_labels) == set(ties)
    given = tied.given(tied.start + rng.normal(size=len(tied.theta_labels)))
    assert all(given.values[one] == given.values[other] for one, other in ties.items())
    assert set(ties) <= set(tied.reported)
    untied = free.given(free.theta_of(given.values))
    for one, other in zip(given.precisions, untied.precisions, strict=True):
        np.testing.assert_allclose(one.matrix.values, other.matrix.values)


def test_a_tie_to_a_fixed_parameter_fixes_both():
    assert structure({"a_sd": "g_sd", "g_sd": 0.3}).fixed() == {"a_sd": 0.3, "g_sd": 0.3}


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"a_sd": "b_sd", "b_sd": "a_sd"}, "in a circle"),
        ({"a_sd": "a_sd"}, "in a circle"),
        ({"a_sd": "c_sd"}, "'a_sd' is tied to 'c_sd', which this model does not sample"),
        ({"a_sd": "b_tau"}, "does not sample"),
        ({"a_sd": "h_rho_time"}, r"shapes are \(\) and \(2,\)"),
        ({"a_sd": "k_rho_time", "k_rho_time": pm.Normal.dist()}, "reaches beyond 0"),
    ],
)
def test_refusals(priors, message):
    more = [IID("g", "h", time="t", order=2), IID("g", "k", time="t")]
    with pytest.raises(sz.InputError, match=message):
        structure(priors, TERMS + more)
