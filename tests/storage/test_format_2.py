"""Fits of simulated tables with the terms, families and priors that came with format 2.

The expected numbers are those of each model before it was saved. Never write them again.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import spatialzoo as sz
from spatialzoo.composition import coefficients
from spatialzoo.composition.pymc_model import composed_of

SAVED = Path(__file__).parents[1] / "saved" / "v2"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


def numbers(model, idata):
    """Some predictions, and the priors at one θ."""
    composed = composed_of(model)
    parameters = composed.parameters
    values, log_prior = parameters.from_free(0.3 * np.cos(np.arange(parameters.size)))
    prior = [[log_prior], [field.precision(values).log_det for field in composed.fields]]
    for beta in (each.coefficients for each in composed.predictors):
        prior += [beta.mean, beta.whitener.ravel(), [beta.precision_at(values).log_det]]
    mu = sz.predict(model, idata)["predictions"]["mu"].values
    return {"mu": mu[0, 0].ravel()[:6].tolist(), "prior": np.concatenate(prior).tolist()}


@pytest.mark.parametrize("name", EXPECTED)
def test_they_open_and_predict_whatever_the_default_prior_becomes(name, monkeypatch):
    monkeypatch.setattr(coefficients, "PRIOR_SPREADS", 9.0)
    found = numbers(*sz.load(SAVED / f"{name}.nc"))
    np.testing.assert_allclose(found["mu"], EXPECTED[name]["mu"], rtol=1e-8)
    np.testing.assert_allclose(found["prior"], EXPECTED[name]["prior"], rtol=1e-6, atol=1e-9)
