"""What a model says of itself."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from every_case import CASES
from pymc.model_graph import random_variable_symbol

import spatialzoo as sz
from spatialzoo.inference import sample

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
Y = np.array([1, 0, 3, 2, 5, 1])


def built(name, **options):
    factory, formula, table, keywords = CASES[name]()
    return factory(formula, table, **keywords | options), formula


@pytest.mark.parametrize("name", CASES)
def test_every_factory_shows_its_formula_and_every_prior(name):
    model, formula = built(name)
    text, latex = str(model), model._repr_latex_()
    assert str(sz.describe(model)).startswith(text)
    assert formula in text
    assert "author" not in text
    for variable in model.free_RVs:
        assert variable.name in text
    assert latex.count("{") == latex.count("}")
    assert latex.count("$") == 4
    assert r"\eta" in model._repr_markdown_()


def test_given_priors_appear_with_their_numbers():
    priors = {"field_sd": pm.HalfNormal.dist(0.37), "mixing": 0.25, "beta[x]": pm.Normal.dist(1, 7)}
    text = str(sz.describe(built("disease_map", priors=priors)[0]))
    for line in (
        r"field_sd +HalfNormal\(sigma=0.37\)",
        r"mixing +Fixed at 0.25",
        r"beta\[x\] +Normal\(mu=1, sigma=7\)",
        r"η = log\(expected\) \+ xᵀβ \+ field_spatial \+ field_iid",
        "log link",
    ):
        assert re.search(line, text), line


def test_a_family_with_two_predictors_shows_both():
    table = pd.DataFrame({"y": Y, "x": range(6), "g": list("aabbcc")})
    model = sz.models.compose("y ~ x; zero ~ (1 | g)", table, family="zero_inflated_poisson")
    assert "logit zero = xᵀ zero_beta + zero_g_effect" in str(model)


def test_what_a_user_adds_is_shown():
    model = built("coal_mining")[0]
    with model:
        pm.Potential("shrink", -model["field_sd"])
    assert "shrink ~ Potential(f(field_sd))" in str(model)
    assert "shrink" in model._repr_markdown_()


def test_a_hand_written_model_is_sorted_into_latents_and_hyperparameters():
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd", 2.5), shape=6)
        pm.Poisson("y", pm.math.exp(effect), observed=Y)
    text = " ".join(str(sz.describe(model)).split())
    assert "sd ~ HalfNormal(0, 2.5)" in text
    assert "latent variables are effect (6 values). Its hyperparameters are sd." in text
    assert "uses Gibbs" in text


def test_what_prevents_the_fast_route_is_what_sample_says(monkeypatch):
    with pm.Model() as model:
        pm.Poisson("y", 1 + pm.Poisson("count", 3), observed=Y)

    def stop(message):
        raise InterruptedError(message)

    monkeypatch.setattr(sample, "warn", stop)
    with pytest.raises(InterruptedError, match="count") as said:
        sz.sample(model)
    assert sz.describe(model).inference == str(said.value)


def test_a_users_names_stay_text_in_a_notebook():
    name = "<b>$x_1{*"
    table = pd.DataFrame({name: list("aabbcc"), "y": Y})
    model = sz.models.compose("y ~ 1", table, terms=[sz.priors.IID(name)], title=name)
    markdown, latex = model._repr_markdown_(), model._repr_latex_()
    assert "<b>" not in markdown + latex
    assert "$" not in markdown.replace("$$", "").replace(r"\$", "")
    assert len(re.findall(r"(?<!\\){", latex)) == len(re.findall(r"(?<!\\)}", latex))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gaussian"])
def test_the_graph_has_true_names_and_the_mean(family):
    pytest.importorskip("graphviz")
    model = built("disease_map", family=family, exposure=None, field="leroux")[0]
    assert [random_variable_symbol(model[x]) for x in ("beta", "field")] == ["MvNormal", "GMRF"]
    source = model.to_graphviz().source
    edges = set(re.findall(r"(\w+) -> (\w+)", source))
    assert {("beta", "mu"), ("field", "mu"), ("mu", "cases")} <= edges
    assert not {("beta", "cases"), ("field", "cases"), ("alpha", "mu"), ("sigma", "mu")} & edges
    assert "GMRF" in source
    assert "mu" not in model.named_vars
