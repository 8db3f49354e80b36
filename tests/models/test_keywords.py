"""One keyword for each idea, beside the released spellings."""

import warnings

import numpy as np
import pytest
from every_case import CASES, quick_fit
from numpy.testing import assert_allclose

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.storage.encoding import decode, encode


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
@pytest.mark.parametrize(
    ("name", "one", "other"),
    [
        ("rutting_i", "year", "time"),
        ("crash_frequency", "spatial", "field"),
        ("coal_mining", "field", "kind"),
    ],
)
def test_either_spelling_gives_the_same_model(name, one, other):
    factory, formula, table, keywords = CASES[name]()
    respelled = {other if key == one else key: value for key, value in keywords.items()}
    assert str(factory(formula, table, **respelled)) == str(factory(formula, table, **keywords))
    with pytest.raises(sz.InputError, match="another spelling"):
        factory(formula, table, **keywords | respelled)


def test_two_series_share_a_model_and_keep_their_own_parameters():
    table = CASES["coal_mining"]()[2].assign(hour=np.arange(20) % 5)
    terms = [sz.priors.Series("year", "sar"), sz.priors.Series("hour", field="car", name="daily")]
    priors = {"daily_sd": 0.5, "daily_range": 2, "field_sd": 3, "field_range": 6}
    model = sz.models.compose("count ~ 1", table, terms=terms, family="poisson", priors=priors)
    composed = composed_of(model)
    values = composed.parameters.complete({})
    assert {"tau", "kappa2", "daily_tau", "daily_kappa2"} <= set(values)
    for field, sd in zip(composed.fields, (3, 0.5), strict=True):
        covariance = np.linalg.inv(field.precision(values).matrix.to_sparse().toarray())
        assert_allclose(np.diag(covariance), sd**2)
    assert {"field", "daily"} <= set(quick_fit(model)["posterior"])


def test_crash_frequency_says_when_it_fits_no_field():
    factory, formula, table, _ = CASES["crash_frequency"]()
    with pytest.warns(sz.SpatialzooWarning, match="No spatial field is fitted, so `coords`"):
        factory(formula, table, site="site", coords=("x", "y"))
    with warnings.catch_warnings(action="error", category=sz.SpatialzooWarning):
        factory(formula, table, site="site", coords=("x", "y"), spatial="none")


def test_surveys_may_have_names_but_a_stray_text_is_refused():
    factory, formula, table, keywords = CASES["rutting_ii"]()
    named = table.assign(year=table["year"].astype(str).replace("2020", "2020 autumn"))
    assert len(factory(formula, named, **keywords).coords["year"]) == 3
    named.loc[3, "year"] = "7.5 m"
    named["year"] = named["year"].replace("2020 autumn", "2020")
    with pytest.raises(sz.InputError, match=r"'year' is not a year in row 3\b"):
        factory(formula, named, **keywords)


@pytest.mark.parametrize(("name", "ranked"), [("site", True), ("year", False)])
def test_older_files_keep_their_ranked_sites(name, ranked):
    saved = encode(sz.priors.IID("id", name), bytearray())
    assert not decode(saved, b"").ranked
    del saved["ranked"]
    assert decode(saved, b"").ranked == ranked
