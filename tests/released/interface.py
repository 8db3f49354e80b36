"""A survey of the public interface: signatures, commands, and the layout of each result.

Run as a script, it writes the record that test_interface.py holds the package to. The record is
of the last release, so point Python at a checkout of that, and at these tests:

    PYTHONPATH=../release:tests python tests/released/interface.py
"""

import argparse
import inspect
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from every_case import CASES, fitted_case
from public import public_methods, public_objects

import spatialzoo as sz
from spatialzoo.cli.parser import build_parser

RECORD = Path(__file__).with_name("interface.json")
out, diagnostics, adapters, examples = sz.outputs, sz.diagnostics, sz.data_adapters, sz.examples


def members():
    """Each public function, class, method and property, by its dotted name."""
    found = public_objects()
    for name, cls in list(found.items()):
        if inspect.isclass(cls):
            found |= {f"{name}.{method}": getattr(cls, method) for method in public_methods(cls)}
    return found


def arguments(member):
    """The kind and default of each argument in order, or None for what is not called."""
    if not callable(member) or (inspect.isclass(member) and issubclass(member, BaseException)):
        return None
    return {
        name: [each.kind.name.lower(), "required" if each.default is each.empty else _text(each)]
        for name, each in inspect.signature(member).parameters.items()
    }


def _text(argument):
    value = argument.default
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)


def commands(parser=None):
    """For each command, what each of its flags and words takes. Spellings share one list."""
    parser = parser or build_parser()
    found, position = {parser.prog: {}}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                below = commands(inner)
                found |= {
                    key.replace(inner.prog, f"{parser.prog} {name}"): below[key] for key in below
                }
            continue
        position += not action.option_strings
        default = None if action.default is argparse.SUPPRESS else action.default
        takes = [action.nargs, action.required, str(default), action.choices]
        found[parser.prog] |= dict.fromkeys(action.option_strings or [f"word {position}"], takes)
    return found


def layout(result):
    """A line for each group, variable, coordinate, column, level of an index and attribute."""
    if isinstance(result, dict):
        return [f"{name}: {line}" for name, each in result.items() for line in layout(each)]
    if isinstance(result, tuple):
        return layout(dict(enumerate(result)))
    lines = [f"attribute {name}" for name in getattr(result, "attrs", ())]
    if isinstance(result, xr.DataTree):
        return lines + layout({name: node.to_dataset() for name, node in result.children.items()})
    if isinstance(result, xr.Dataset):
        return lines + [f"{name}({', '.join(x.dims)})" for name, x in result.variables.items()]
    if isinstance(result, pd.DataFrame):
        lines += [f"index {name}" for name in result.index.names if name]
        return lines + [f"column {name}" for name in result.columns]
    if isinstance(result, pd.Series):
        return lines + [f"entry {name}" for name in result.index]
    if type(result).__module__.startswith("spatialzoo"):
        names = [name for name in dir(result) if not name.startswith("_")]
        return [f"field {name}" for name in names] + [
            f"flag {x}" for x in getattr(result, "flags", ())
        ]
    return [f"a {type(result).__name__}"]


def _fit(name):
    model, idata = fitted_case(name)
    dims = model.named_vars_to_dims
    variables = {each.name: dims.get(each.name, ()) for each in model.basic_RVs}
    return {
        "model": pd.Series(0, [f"{name}({', '.join(dims)})" for name, dims in variables.items()]),
        "sample": idata,
        "predict": sz.predict(model, idata, random_seed=0),
        "parameters": sz.summary(idata)["mean"],
        "priors": out.prior_summary(model)["median"],
        "fitted": out.fitted(model, idata, threshold=1),
        "components": out.components(model, idata),
    }


def _of(case, function, *given, **keywords):
    return lambda: function(*fitted_case(case), *given, **keywords)


def _refit(function, *given, **keywords):
    settings = {
        "method": "gibbs",
        "draws": 20,
        "tune": 20,
        "chains": 1,
        "cores": 1,
        "progressbar": False,
    }
    return lambda: function(fitted_case("coal_mining")[0], *given, **settings | keywords)


def _sample(method):
    settings = {"draws": 20, "tune": 20, "chains": 1, "cores": 1, "progressbar": False}
    return lambda: sz.sample(
        fitted_case("coal_mining")[0], method=method, random_seed=1, **settings
    )


def _held_out():
    *_, table, _ = CASES["tunnel_damage"]()
    return out.held_out_check(*fitted_case("tunnel_damage"), table.fillna(0.1))


def _moran():
    *_, table, keywords = CASES["disease_map"]()
    graph = keywords["graph"]
    by_graph = diagnostics.moran_by_neighbourhood(table, "x", graphs={"a": graph}, area="area")
    return diagnostics.moran(table.set_index("area")["x"], graph), by_graph, graph.edges()


def _roads():
    where = {"position": "position", "road": "road"}
    surveys = examples.simulated_rut_surveys(segments=20)
    matched = adapters.match_surveys(surveys, year="year", **where).query("closest")
    rutting = adapters.add_rutting(matched, depth="rut_depth", year="year", **where)
    segments = pd.DataFrame({"position": [10.0, 30], "road": "a", "radius": 500.0})
    traffic = pd.DataFrame({"road": ["a"], "start": 0, "end": 40, "aadt": 900})
    segments = adapters.add_traffic(segments, traffic, start="start", end="end", **where)
    segments = adapters.add_accidents(segments, segments[:1], length=20, **where)
    return surveys, rutting, adapters.add_curvature(segments, radius="radius")


def _tunnel():
    records = examples.simulated_damage_records(length=100)
    return records, adapters.tunnel_cells(records, extent=(0, 100), fully_inspected=[2019])


def _coal():
    return fitted_case("coal_mining")[1]


COAL_TRUTH = {"beta": 1.0, "field_sd": 0.5, "field_range": 5.0}
RESULTS = {name: partial(_fit, name) for name in CASES} | {
    "gibbs": _sample("gibbs"),
    "laplace": _sample("laplace"),
    "nuts": _sample("nuts"),
    "summary": lambda: sz.summary(_coal()),
    "compare": lambda: sz.compare({"a": _coal(), "b": _coal()}),
    "check": _of("disease_map", sz.check),
    "pointwise_scores": lambda: diagnostics.pointwise_scores(_coal()),
    "leave_one_out": _of("coal_mining", diagnostics.leave_one_out, most_refits=0),
    "marginal_likelihood": _of("coal_mining", diagnostics.marginal_likelihood),
    "score_differences": lambda: diagnostics.score_differences(
        *fitted_case("rutting_ii"), fitted_case("rutting_i")[1]
    ),
    "cross_validate": _refit(diagnostics.cross_validate, leave_out="future", by="year", folds=2),
    "cross_validate, pointwise": _refit(
        diagnostics.cross_validate, leave_out="future", by="year", folds=2, pointwise=True
    ),
    "calibration_study": _refit(diagnostics.calibration_study, replicates=2),
    "coverage_study": _refit(diagnostics.coverage_study, COAL_TRUTH, replicates=2),
    "prior_sensitivity": _refit(diagnostics.prior_sensitivity, {"own": None}),
    "moran": _moran,
    "prior_summary": lambda: out.prior_summary(fitted_case("coal_mining")[0]),
    "relative_risks": _of("disease_map", out.relative_risks),
    "excess_crashes": _of("crash_frequency", out.excess_crashes),
    "fitted_covariogram": _of("crash_frequency", out.fitted_covariogram),
    "damage_forecast": _of("tunnel_damage", out.damage_forecast),
    "inspection_list": _of("tunnel_damage", out.inspection_list),
    "held_out_check": _held_out,
    "predict_grid": _of("matern_field", out.predict_grid, threshold=2, cells=6),
    "field_correlation": _of("barrier_field", out.field_correlation, (1, 1), cells=6),
    "field_sd_sensitivity": _of("matern_field", out.field_sd_sensitivity),
    "simulate_fields": lambda: out.simulate_fields(
        fitted_case("matern_field")[0], {"field_range": 2, "field_sd": 1}, random_seed=0
    ),
    "range_and_sd": _of("rutting_i", out.range_and_sd),
    "road_variogram": _of("rutting_i", out.road_variogram),
    "road_forecast": _of("rutting_ii", out.road_forecast, threshold=1),
    "rank_stretches": _of("rutting_ii", out.rank_stretches, threshold=1),
    "pavement_stress": _of("rutting_ii", out.pavement_stress),
    "graph": lambda: CASES["disease_map"]()[-1]["graph"],
    "mesh": lambda: CASES["matern_field"]()[-1]["mesh"],
    "road adapters": _roads,
    "tunnel adapters": _tunnel,
    "colliery_disasters": examples.colliery_disasters,
    "north_carolina_sids": examples.north_carolina_sids,
    "simulated_accidents": partial(examples.simulated_accidents, segments=20),
    "simulated_crashes": partial(examples.simulated_crashes, sites=12),
    "simulated_lake": partial(examples.simulated_lake, readings=10),
    "simulated_rutting": partial(examples.simulated_rutting, segments=20),
    "simulated_tunnel": partial(examples.simulated_tunnel, length=15),
}


def result_layout(name):
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        return layout(RESULTS[name]())


def _write(record):
    """One entry to a line, so that the record of a later release differs legibly."""

    def section(entries):
        return ",\n".join(f"  {json.dumps(k)}: {json.dumps(x)}" for k, x in sorted(entries.items()))

    text = ",\n".join(f' "{name}": {{\n{section(each)}\n }}' for name, each in record.items())
    RECORD.write_text(f"{{\n{text}\n}}\n")


if __name__ == "__main__":
    _write(
        {
            "signatures": {name: arguments(member) for name, member in members().items()},
            "commands": commands(),
            "results": {name: result_layout(name) for name in RESULTS},
        }
    )
    print(f"Recorded {Path(sz.__file__).parent}")
