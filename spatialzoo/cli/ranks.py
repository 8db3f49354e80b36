"""What `rank` does: the report's list of places, printed and written."""

from argparse import Namespace
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.cli.flags import flag, given
from spatialzoo.cli.inputs import load_with_map
from spatialzoo.cli.results import placed, side_by_side
from spatialzoo.cli.spreadsheets import shape_columns
from spatialzoo.cli.writing import ROWS, check_outputs, write_rows
from spatialzoo.columns import name_key
from spatialzoo.composition.places import constant_columns, is_constant_within
from spatialzoo.errors import InputError, listing, require_count
from spatialzoo.geometry.labels import spellings
from spatialzoo.priors.terms.presentation import Ranking, joined
from spatialzoo.report import rankings
from spatialzoo.report.estimates import SUMMARIES, Estimates, estimate
from spatialzoo.report.explorer import Plan
from spatialzoo.report.formatting import capital, exact
from spatialzoo.report.places import FORECAST, Places
from spatialzoo.report.quantities import Quantity

PRINTED_RANKS = 10


class _List(NamedTuple):
    """Both tables are indexed by rank."""

    heading: str
    shown: pd.DataFrame
    written: pd.DataFrame


def rank(options: Namespace) -> None:
    check_outputs([(options.output, ROWS)], [options.fit, options.shapes], options)
    require_count(1, top=1 if options.top is None else options.top)
    model, idata = load_with_map(options)
    plan, chosen = Plan.of(model, options.threshold, None, None, None), given(options, "list")
    ranking = rankings.fuller_ranking(plan.composed, plan.layouts, plan.threshold)
    if options.response is not None:
        _response(plan, options.response)  # refuses a name that the model lacks
    if ranking and (options.response is None or len(plan.composed.design.responses) == 1):
        found = _of_a_term(model, idata, plan, ranking, chosen, options.output)
    else:
        _refuse_others(chosen, ["time"])
        found = _of_the_map(idata, plan, options.response, chosen.get("time"), options.output)
    print(f"{found.heading}\n\n{_as_text(found.shown[: options.top or PRINTED_RANKS])}", flush=True)
    if options.output:
        rows = found.written[: options.top].reset_index(allow_duplicates=True)
        write_rows(rows, options.output, options.overwrite)


def _of_a_term(
    model: pm.Model,
    idata: xr.DataTree,
    plan: Plan,
    ranking: Ranking,
    chosen: dict[str, Any],
    path: Path | None,
) -> _List:
    composed, layout = plan.composed, joined(plan.layouts)
    _refuse_others(chosen, rankings.options_of(ranking))
    is_stretches = "length" in chosen
    table, title, words = rankings.table_of_ranking(model, idata, ranking, chosen, is_stretches)
    if is_stretches:
        title, words = "Stretches to inspect", words.replace("a segment", "a stretch")
    if "time" in chosen:
        words = words.replace("the newest year", str(chosen["time"]))
    level = ranking.options.get("threshold")
    if plan.threshold is not None and layout.excess:
        (estimates,), level = _estimates(idata, plan), plan.threshold
        at = plan.places.find(table[plan.places.heading])
        table = table.assign(exceedance=estimates.values["exceedance"][-1, at])
        words += f" {_exceedance(estimates.quantity)} It does not change the order."
    elif plan.threshold is not None and level is None:
        raise InputError(f"The list “{title}” has no threshold. Leave out `threshold`.")
    rows, own = placed(composed, table, path), constant_columns(composed, table)
    if level is not None and "threshold" not in rows:
        rows["threshold"] = level
    own = own.loc[:, ~own.columns.map(name_key).isin([*rows.columns.map(name_key), "rank"])]
    written = pd.concat([rows, own], axis="columns")
    return _List(f"{title}\n{words}", placed(composed, table, None), written)


def _of_the_map(
    idata: xr.DataTree, plan: Plan, response: str | None, time: object, path: Path | None
) -> _List:
    """The very list that the report has under its map."""
    places, data = plan.places, plan.composed.recipe.data
    number, step = _response(plan, response), _step(places, time)
    estimates = _estimates(idata, plan)[number]
    quantity, order = estimates.quantity, estimates.order(step)
    ranks = pd.RangeIndex(1, len(order) + 1, name="rank")
    results = pd.DataFrame({name: estimates.values[name][step, order] for name in SUMMARIES})

    labels = {places.heading or "where": np.array(places.labels)[order]}
    if places.names is not None:
        labels = {plan.composed.recipe.names or "name": np.array(places.names)[order]} | labels
    shown = side_by_side(pd.DataFrame(labels), results).set_axis(ranks)

    # A place has those of the user's columns that are the same in all its rows.
    firsts = data.iloc[np.unique(places.place, return_index=True)[1][order]]
    rows = placed(plan.composed, firsts, path)
    varying = data.columns[~is_constant_within(data, places.place)]
    rows = rows.drop(columns=varying.difference(shape_columns(rows)))
    written = side_by_side(rows, results.assign(threshold=quantity.threshold))
    written = written.set_axis(ranks.rename("predicted_rank" if "rank" in rows else "rank"))

    words = [_exceedance(quantity), quantity.definition]
    if places.step_column:
        words.append(f"It is for {places.step_column} {places.steps[step]}.")
    if lacking := len(places) - len(order):
        words.append(f"It leaves out {lacking:,} of the {places.noun}s, which have no row.")
    title = f"{capital(places.noun)}s by the {quantity.words}"
    return _List(f"{title}\n{' '.join(filter(None, words))}", shown, written)


def _estimates(idata: xr.DataTree, plan: Plan) -> list[Estimates]:
    places = replace(plan.places, backdrop=None)
    return estimate(plan.composed, idata, places, joined(plan.layouts), plan.threshold, None)


def _exceedance(quantity: Quantity) -> str:
    level = exact(quantity.threshold) + f" ({quantity.basis})" * bool(quantity.basis)
    return f"Exceedance is the probability that the {quantity.words} is above {level}."


def _refuse_others(chosen: dict[str, Any], taken: Collection[str]) -> None:
    if unknown := [flag(name) for name in chosen if name not in [*taken, "time"]]:
        raise InputError(f"Only a model along roads takes {' or '.join(unknown)}. Leave that out.")
    if "time" in chosen and "time" not in taken:
        raise InputError(
            "This list has no times to choose among. Leave out `time`, or if there are several "
            "responses, choose one with `response`."
        )


def _response(plan: Plan, name: str | None) -> int:
    names = list(plan.composed.design.responses)
    if name is None and len(names) == 1:
        return 0
    if name not in names:
        raise InputError(f"Choose the `response` to rank by, from {listing(names, 12)}.")
    return names.index(name)


def _step(places: Places, time: object) -> int:
    if time is None:
        return -1
    if places.step_column is None:
        raise InputError("This list has no times to choose among. Leave out `time`.")
    times, (when,) = [each.removesuffix(FORECAST) for each in places.steps], spellings([time])
    if when not in times:
        raise InputError(
            f"The list has no time {when}. It has {listing(times, 12)}. For any other, give "
            "spatialzoo predict a table of its rows."
        )
    return times.index(when)


def _as_text(table: pd.DataFrame) -> str:
    """Estimates are rounded. Positions and thresholds are not."""

    def rough(value: float) -> str:
        return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:#.3g}"

    table = table.drop(columns=shape_columns(table)).reset_index(allow_duplicates=True)
    whole = {"position", "start", "end", "threshold", "rank_lower", "rank_upper"}
    floats = [name for name, kind in table.dtypes.items() if kind.kind == "f"]
    formats = {name: "{:.12g}".format if name in whole else rough for name in floats}
    return table.to_string(index=False, formatters=formats)
