"""A factory's model stays latent Gaussian when a user changes it. The data are simulated."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from every_case import CASES

import spatialzoo as sz
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.target import Target
from spatialzoo.recognition.recognise import recognise

pytestmark = pytest.mark.filterwarnings("ignore:(There are too few|The chains disagree)")
OPTIONS = {"chains": 2, "cores": 1, "random_seed": 1, "draws": 500, "tune": 60}
Y = np.random.default_rng(0).normal(size=12) + np.repeat([-1, 0, 2, 1], 3)


def grouped(y=Y, **priors):
    priors = {"beta": pm.Normal.dist(0, 2), "sigma": 1.0, "g_sd": pm.HalfNormal.dist(1)} | priors
    table = pd.DataFrame({"y": y, "g": np.repeat(range(4), 3)})
    return sz.models.compose("y ~ 1", table, terms=[sz.priors.IID("g")], priors=priors)


def log_density(model, shift=0.2):
    structure = recognise(model)
    return Profile(Target(structure))(0 * structure.start + shift)


@pytest.mark.parametrize("name", CASES)
def test_a_copy_has_the_structure_of_the_original(name):
    factory, formula, table, keywords = CASES[name]()
    model = factory(formula, table, **keywords)
    own, read = recognise(model), recognise(model.copy())
    assert own is not read
    assert len(read.theta_labels) == len(own.theta_labels)
    theta = own.start + 0.1
    values = own.report(own.given(theta), np.zeros(own.design.shape[1]))
    with np.errstate(all="ignore"):
        expected, found = Profile(Target(own))(theta), Profile(Target(read))(read.theta_of(values))
    assert found == pytest.approx(expected, abs=1e-5)


def test_do_fixes_a_hyperparameter_and_observe_changes_the_data():
    assert log_density(pm.do(grouped(), {"g_sd": 0.7})) == pytest.approx(
        log_density(grouped(g_sd=0.7))
    )
    assert log_density(pm.observe(grouped(), {"y": -Y})) == pytest.approx(log_density(grouped(-Y)))


def test_a_potential_on_a_hyperparameter_is_sampled_by_gibbs():
    """It turns the half-normal prior of sd 1 into one of sd ½."""
    with grouped() as model:
        pm.Potential("tighter", -1.5 * model["g_sd"] ** 2)
    idata, twin = (sz.sample(x, **OPTIONS) for x in (model, grouped(g_sd=pm.HalfNormal.dist(0.5))))
    assert idata.attrs["method"] == "gibbs"
    a, b = (fit["posterior"]["g_sd"].values for fit in (idata, twin))
    assert a.mean() == pytest.approx(b.mean(), abs=4 * np.hypot(az.mcse(a), az.mcse(b)))
    assert sz.predict(model, idata)["predictions"]["mu"].sizes["row"] == 12
    assert not sz.check(model, idata).flags["prior_conflict"]
