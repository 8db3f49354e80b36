"""The opening sentences, against the draws and against what each family means."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from family_cases import model_of, simulated_table
from reports import numbers_in
from scipy.special import logit

import spatialzoo as sz
from spatialzoo.composition.description import terms_in_context
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.diagnostics.checks.result import CHECKS, Check
from spatialzoo.priors.hyperpriors.parameters import shape_of
from spatialzoo.report.effects import effects_of
from spatialzoo.report.findings import trust_in, what_matters
from spatialzoo.report.strips import stretches, strip_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
TABLE = simulated_table()
TABLE = TABLE.assign(hit=TABLE["count"] > 0, n=20, kind=np.array(["b", "a", "c"])[TABLE.index % 3])


def made_up_fit(model, centre=0.5, draws=401):
    """Any draws will do, since the sentences must be true of whichever they are given."""
    composed, rng = composed_of(model), np.random.default_rng(0)
    variables = {
        name: xr.DataArray(
            rng.normal(centre, 0.05, (1, draws, *shape_of(axes))),
            {dim: np.asarray(labels) for dim, labels in axes.items()},
            ("chain", "draw", *axes),
        )
        for name, axes in composed.reported.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def effects(model, idata):
    composed = composed_of(model)
    layouts = [term.layout(context) for term, context in terms_in_context(composed)]
    return effects_of(composed, idata["posterior"].to_dataset(), layouts)


def means(model, idata, **columns):
    """Draws of the mean in one row, for each of two values of some columns."""
    rows = TABLE.iloc[[0, 0]].reset_index(drop=True).assign(**columns)
    return sz.predict(model, idata, rows, random_seed=0)["predictions"]["mu"].values[0].T


def ratio(low, high):
    return high / low


def odds_ratio(low, high):
    return np.exp(logit(high) - logit(low))


def difference(low, high):
    return high - low


@pytest.mark.parametrize(
    ("response", "options", "change", "words"),
    [
        ("level", {}, difference, "the mean of “level” is 0.5"),
        ("level", {"family": "student_t"}, difference, "central value of “level” is 0.5"),
        ("count", {"family": "poisson", "exposure": "e"}, ratio, "% higher (rate ratio 1.6"),
        ("count", {"family": "negative_binomial"}, ratio, "the rate of “count” is 6"),
        ("amount", {"family": "gamma"}, ratio, "the mean of “amount” is 6"),
        ("amount", {"family": "lognormal"}, ratio, "the median of “amount” is 6"),
        ("hit", {"family": "bernoulli"}, odds_ratio, "the odds of “hit” are 6"),
        ("share", {"family": "beta"}, odds_ratio, "% higher (odds ratio 1.6"),
        (
            "count",
            {"family": "binomial", "exposure": "n"},
            lambda low, high: odds_ratio(low / 20, high / 20),
            "the odds of “count” in a trial are 6",
        ),
    ],
)
def test_an_effect_is_the_change_in_the_predictions(response, options, change, words):
    model = sz.models.compose(f"{response} ~ x + (1 | g)", TABLE, **options)
    idata = made_up_fit(model)
    (sentence,) = what_matters(effects(model, idata))
    assert sentence.startswith("For each increase of 1 in “x”, the ")
    assert words in sentence
    median, lower, upper = np.quantile(change(*means(model, idata, x=[0, 1])), [0.5, 0.025, 0.975])
    amount = median if change is difference else 100 * (median - 1)
    expected = [1, amount, median, 95, lower, upper]
    np.testing.assert_allclose(numbers_in(sentence), expected, rtol=0.008)


@pytest.mark.parametrize(
    ("name", "subjects"),
    [
        ("ordinal", ["odds of a higher grade of “grade”"]),
        ("hurdle_count", ["rate of “count”, before its zeros are cut off,"]),
        ("censored", ["rate of “count”"]),
        ("mixed", ["rate of “count”", "mean of “amount”"]),
        (
            "zero_inflated",
            [
                "rate of “count”, apart from the extra zeros,",
                "odds of the parameter “zero” of “count”",
            ],
        ),
        (
            "hurdle_gamma",
            ["mean of “catch”, where it is above zero,", "odds of the parameter “zero” of “catch”"],
        ),
    ],
)
def test_a_ratio_that_is_not_of_the_mean_says_so(name, subjects):
    model = model_of(name)
    idata = made_up_fit(model)
    found = effects(model, idata)
    assert [each.subject for each in found] == subjects
    betas = [x.values[0, :, 1] for key, x in idata["posterior"].items() if key.endswith("beta")]
    expected = np.exp(np.median(np.column_stack(betas), axis=0))
    np.testing.assert_allclose([each.median for each in found], expected)


def test_transforms_categories_and_interactions():
    formula = "count ~ log(e) + kind + C(g) + I(100 * amount) + poly(x, 2) + share:level"
    model = sz.models.compose(formula, TABLE.assign(amount=TABLE["amount"] / 100), family="poisson")
    idata = made_up_fit(model, 0.1)
    found = {each.change: each for each in effects(model, idata)}
    middle = TABLE["level"].sort_values().iloc[23]
    for change, columns in {
        "for each doubling of “e”": {"e": [0.7, 1.4]},
        "where “kind” is “c” rather than “a”": {"kind": ["a", "c"]},
        "where “g” is 2 rather than 0": {"g": [0, 2]},
        "for each increase of 0.01 in “amount”": {"amount": [0.02, 0.03]},
        "for each increase of 0.1 in “share”": {"share": [0.3, 0.4], "level": middle},
    }.items():
        expected = np.median(ratio(*means(model, idata, **{"amount": 0.01} | columns)))
        assert found[change].median == pytest.approx(expected), change
    assert found["for each increase of 0.1 in “share”"].caveat == ", at typical values of “level”"
    curve = [each for each in found.values() if each.covariate == "x"]
    assert len(curve) == 2
    for each in curve:
        at, than = numbers_in(each.change)
        expected = np.median(ratio(*means(model, idata, x=[than, at], amount=0.01)))
        assert each.median == pytest.approx(expected, rel=1e-3)


def test_a_smooth_is_a_part_of_its_covariates_effect():
    model = sz.models.compose("level ~ s(x)", TABLE)
    idata = made_up_fit(model)
    found = effects(model, idata)
    assert len(found) == 2
    for each in found:
        at, than = numbers_in(each.change)
        expected = np.median(difference(*means(model, idata, x=[than, at])))
        assert each.median == pytest.approx(expected, abs=0.01)


def test_no_effect_is_claimed_where_none_is_clear_and_a_fall_is_called_one():
    model = sz.models.compose("count ~ x + e", TABLE, family="poisson")
    (sentence,) = what_matters(effects(model, made_up_fit(model, 0.05)))
    assert sentence.startswith("The data show no clear effect of “x” or “e”")
    largest = what_matters(effects(model, made_up_fit(model, np.log(0.6))))[0]
    assert "in “x”, the rate of “count” is 40% lower" in largest


@pytest.mark.parametrize(
    ("flagged", "draws", "attrs", "level", "words"),
    [
        ([], 400, {}, "good", "passed 3 checks"),
        ([], 400, {"approximate": 1}, "good", "is an approximation"),
        (["dispersion"], 400, {}, "care", "The data vary more, or less"),
        (["r_hat", "dispersion"], 400, {}, "bad", "not been shown to converge. The data vary"),
        (["divergences"], 400, {}, "bad", "not been shown to converge"),
        ([], 400, {"interrupted": 1}, "bad", "was interrupted"),
        ([], 50, {"approximate": 1}, "bad", "only 50 draws"),
    ],
)
def test_the_verdict_follows_from_the_checks(flagged, draws, attrs, level, words):
    model = sz.models.compose("level ~ 1", TABLE)
    idata, listed = made_up_fit(model, draws=draws), ("r_hat", "divergences", "dispersion")
    idata.attrs = attrs
    checks = Check({name: name in flagged for name in CHECKS}, [], {}, listed)
    trust = trust_in(composed_of(model), idata, idata["posterior"].to_dataset(), checks)
    assert trust.level == level
    assert words in trust.reasons


def test_stretches_end_at_a_gap_a_road_or_a_place_that_does_not_stand_out():
    places = pd.DataFrame({"x": [10.0, 30, 50, 70, 400, 420, 440, 460], "lane": [0] * 6 + [1] * 2})
    strip = strip_of(places["x"].to_numpy(), places["lane"].to_numpy(), ["E6", "E14"], "m")
    found = stretches(strip, np.array([5, 0, 1, 3, 4, 6]), np.arange(8))
    assert found == ["E6, m 400 to 420", "E6, m 10 to 30", "E6, m 70", "E14, m 440"]
