"""Each belief meets the probability that it states, by quadrature of the density that is used."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import spatialzoo as sz
from spatialzoo.priors.hyperpriors.constructors import between, pc_range, pc_sd, quantile_recipe

sizes, chances = st.floats(1e-3, 1e5), st.floats(0.01, 0.99)


def chance_below(prior, value):
    logs = np.linspace(np.log(value) - 40, np.log(value), 200_001)
    return np.trapezoid(np.exp(prior.log_density(np.exp(logs)) + logs), logs)


@given(sizes, chances)
def test_pc_sd(above, probability):
    prior = pc_sd(above, probability)
    assert 1 - chance_below(prior, above) == pytest.approx(probability, abs=1e-5)


@given(sizes, chances, st.sampled_from([1, 2]))
def test_pc_range(below, probability, d):
    prior = pc_range(below, probability, dimension=d)
    assert chance_below(prior, below) == pytest.approx(probability, abs=1e-5)
    rate, x = -np.log(probability) * below ** (d / 2), 3 * below  # Fuglstad et al. (2019)
    density = d / 2 * rate * x ** (-d / 2 - 1) * np.exp(-rate * x ** (-d / 2))
    assert np.exp(prior.log_density(x)) == pytest.approx(density)


@given(sizes, st.floats(1.5, 100), st.floats(0.5, 0.99))
def test_between(lower, ratio, probability):
    prior = between(lower, ratio * lower, probability)
    tails = chance_below(prior, lower), 1 - chance_below(prior, ratio * lower)
    assert tails == pytest.approx([(1 - probability) / 2] * 2, abs=1e-5)


@pytest.mark.parametrize("probabilities", [(0.5, 0.9), (0.05, 0.6)])
def test_quantile_recipe_hits_its_quantiles(probabilities):
    priors = quantile_recipe(range=(400, 1500), sd=(0.6, 3), probabilities=probabilities)
    for name, quantiles in (("field_range", (400, 1500)), ("field_sd", (0.6, 3))):
        found = [chance_below(priors[name], value) for value in quantiles]
        assert found == pytest.approx(probabilities, abs=1e-6)


@pytest.mark.parametrize("variation", [(0.9, 1.2), (1.0, 0.3)])
def test_quantile_recipe_hits_its_coefficients_of_variation(variation):
    priors = quantile_recipe(
        range=(400, 1500), sd=(0.6, 3), variation=variation, increase=4500, field="stress"
    )
    for part, wanted in zip(("range", "sd"), variation, strict=True):
        density = priors[f"stress_{part}_slope"].log_density
        first, second = (
            quad(lambda b, k=k, f=density: np.exp(k * 4500 * b + f(b)), -0.003, 0.003)[0]
            for k in (1, 2)
        )
        assert np.sqrt(second / first**2 - 1) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"range": (1500, 400)}, "increasing"),
        ({"sd": 3}, "two positive numbers"),
        ({"probabilities": (0.5, 90)}, "between 0 and 1"),
        ({"variation": (0.9, 1.2)}, "together"),
        ({"variation": (0.9, 1.2), "increase": 0}, "positive"),
    ],
)
def test_quantile_recipe_refuses(change, message):
    with pytest.raises(sz.InputError, match=message):
        quantile_recipe(**{"range": (400, 1500), "sd": (0.6, 3)} | change)
