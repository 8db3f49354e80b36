"""The manual's hand-written models are recognised, and have their factories' densities."""

import re
from pathlib import Path

import numpy as np
import pytest

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.recognition.recognise import recognise

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "papers-in-pymc.md").read_text("utf-8")
CODE = r"^```python\n(.*?)^```"
IMPORTS = re.search(CODE, PAGE, re.DOTALL | re.MULTILINE)[1]
MODELS = {
    section.partition("\n")[0]: code
    for section in PAGE.split("\n## ")[1:]
    for code in re.findall(CODE, section, re.DOTALL | re.MULTILINE)
}
QUICK = ("Rutting I", "Crash frequency", "Coal mining", "A barrier field")


def vine(values):
    """The partial correlations of three responses, moved to (0, 1)."""
    a, b, c = values["cov_corr"][np.triu_indices(3, 1)]
    return (1 + np.array([a, b, (c - a * b) / np.sqrt((1 - a * a) * (1 - b * b))])) / 2


# The factory's hyperparameters, wherever the page states their priors in another form.
OTHER_FORMS = {
    "sigma": lambda v: v["noise_precision"] ** -0.5,
    "year_sd": lambda v: v["year_precision"] ** -0.5,
    "site_sd": lambda v: v["site_precision"] ** -0.5,
    "field_tau_slope": lambda v: v["tau_slope"] / 10_000,
    "field_kappa_slope": lambda v: v["kappa_slope"] / 10_000,
    "field_range": lambda v: 3 / v["phi"] if "phi" in v else np.exp(v["theta"][1]),
    "field_range_slope": lambda v: v["theta"][2],
    "field_sd": lambda v: (
        np.exp(v["theta"][0])
        if "theta" in v
        else v["cov_stds"]
        if "cov_stds" in v
        else v["field_precision"] ** -0.5
    ),
    "field_vine": vine,
}


def log_joint(structure, theta, x):
    given = structure.given(theta)
    total = given.log_prior + given.likelihood.log_density(structure.eta(given, x)).sum()
    ends = np.cumsum([vector.size for vector in structure.vectors])[:-1]
    for precision, part in zip(given.precisions, np.split(x, ends), strict=True):
        total += (precision.log_det - precision.matrix.quadratic(part)) / 2
    return total


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
@pytest.mark.parametrize(
    "title", [x if x in QUICK else pytest.param(x, marks=pytest.mark.long) for x in MODELS]
)
def test_a_hand_written_model_has_its_factorys_density(title):
    page = {}
    exec(IMPORTS + MODELS[title], page)
    written = recognise(page["model"])  # which holds the structure against PyMC's density
    composed = composed_of(page["factory"])
    factory, rng = composed.structure, np.random.default_rng(0)
    assert len(written.theta_labels) == len(factory.theta_labels)

    def translated(theta, x):
        values = written.report(written.given(theta), x)
        for each in composed.parameters.free:
            if each.name not in values:
                values[each.name] = OTHER_FORMS[each.name](values)
        return factory.theta_of(values), factory.latent_of(values)

    for _ in range(2):
        theta = written.start + rng.normal(0, 0.3, len(written.start))
        x = rng.normal(0, 0.03, written.design.shape[1])
        steps = 1e-4 * np.eye(len(theta))
        slopes = [translated(theta + h, x)[0] - translated(theta - h, x)[0] for h in steps]
        stretch = np.linalg.slogdet(np.array(slopes) / 2e-4)[1]
        stretch -= np.linalg.slogdet(composed.coefficients.basis)[1]
        expected = log_joint(factory, *translated(theta, x)) + stretch
        assert log_joint(written, theta, x) == pytest.approx(expected, rel=1e-11, abs=1e-4)


def test_every_paper_is_there():
    assert len(MODELS) == 8
    assert set(QUICK) < set(MODELS)
