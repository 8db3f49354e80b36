"""Rut depths, given where their yearly change is expected, get a warning, and changes do not."""

import warnings

import pytest

import spatialzoo as sz
from spatialzoo.composition.depths import warn_of_depths
from spatialzoo.composition.pymc_model import composed_of


def said(table, name):
    model = sz.models.compose(f"{name} ~ 1", table)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_depths(composed_of(model), "position", "year", "road")
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("unit", [1, 1 / 25.4])
def test_depths_are_known_in_any_unit_under_any_name(unit):
    surveys = sz.examples.simulated_rut_surveys(segments=60, roads=2).sample(frac=1, random_state=0)
    table = surveys.assign(y=surveys["rut_depth"] * unit)
    assert "of the steps from one survey to the next" in said(table, "y")


def test_one_survey_is_judged_by_its_size_or_its_name():
    table = sz.examples.simulated_rut_surveys(segments=60).query("year == 2020")
    assert "are usually about 1" in said(table.assign(y=table["rut_depth"]), "y")
    inches = table.assign(depth=table["rut_depth"] / 25.4, depth_change=table["rut_depth"] / 25.4)
    assert "named as depths" in said(inches, "depth")
    assert said(inches, "depth_change") == ""


@pytest.mark.parametrize("years", [1, 2, 4])
@pytest.mark.parametrize("model", ["i", "ii"])
def test_changes_get_no_warning_even_if_none_is_negative(model, years):
    table = sz.examples.simulated_rutting(model=model, segments=60, years=years, missing=0)
    assert said(table, "rutting") == ""
    assert said(table.assign(rutting=table["rutting"].clip(lower=0)), "rutting") == ""
