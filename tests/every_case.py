"""A tiny fit of each factory, shared by the tests of saving, the report and the command line."""

import warnings
from functools import cache

from cases import areas, crashes, fields, roads, series

import spatialzoo as sz

CASES = {
    "accidents": roads.accidents,
    "barrier_field": fields.barrier_field,
    "coal_mining": series.coal_mining,
    "crash_frequency": crashes.crash_frequency,
    "disease_map": areas.disease_map,
    "matern_field": fields.matern_field,
    "rutting_i": roads.rutting_i,
    "rutting_ii": roads.rutting_ii,
    "tunnel_damage": areas.tunnel_damage,
}


def quick_fit(model, draws=30):
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        settings = {"method": "laplace", "hold_at_mode": True, "chains": 1, "cores": 1}
        return sz.sample(model, draws=draws, random_seed=1, **settings)


@cache
def fitted_case(name):
    factory, formula, table, keywords = CASES[name]()
    model = factory(formula, table, **keywords)
    return model, quick_fit(model)
