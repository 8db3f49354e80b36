"""What `rank` does: the list of places that a model offers, printed and written."""

import inspect
from argparse import Namespace
from collections.abc import Collection
from typing import Any

import pandas as pd

import spatialzoo as sz
from spatialzoo.cli.flags import flag, given
from spatialzoo.cli.inputs import load_with_map
from spatialzoo.cli.results import placed, side_by_side
from spatialzoo.cli.spreadsheets import shape_columns
from spatialzoo.cli.writing import ROWS, check_outputs, write_rows
from spatialzoo.columns import name_key
from spatialzoo.composition.description import terms_in_context
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.places import constant_columns
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, listing, require_count
from spatialzoo.geometry.labels import spellings
from spatialzoo.priors.terms.presentation import Ranking, joined
from spatialzoo.report.rankings import best_ranking

PRINTED_RANKS = 10


def rank(options: Namespace) -> None:
    check_outputs([(options.output, ROWS)], [options.fit, options.shapes], options)
    require_count(1, top=1 if options.top is None else options.top)
    model, idata = load_with_map(options)
    composed = composed_of(model)
    ranking = _ranking(composed, options.threshold)
    if options.threshold is not None and "threshold" not in ranking.options:
        raise InputError(f"The list “{ranking.title}” has no threshold. Leave out `threshold`.")
    table, heading = _made(model, idata, ranking, given(options, "list"))
    table = table.iloc[: options.top]
    shown = placed(composed, table.iloc[: options.top or PRINTED_RANKS], None)
    # A named list has columns of its own, whatever the data call theirs.
    exact = composed.recipe.data.columns if ranking.output is _ranked_rows else []
    print(f"{heading}\n\n{_as_text(shown, exact)}", flush=True)
    if options.output:
        rows = placed(composed, table, options.output)
        if (level := ranking.options.get("threshold")) is not None and "threshold" not in rows:
            rows["threshold"] = level
        own = constant_columns(composed, table)
        own = own.loc[:, ~own.columns.map(name_key).isin([*rows.columns.map(name_key), "rank"])]
        rows = pd.concat([rows, own], axis="columns").reset_index(allow_duplicates=True)
        write_rows(rows, options.output, options.overwrite)


def _made(
    model: Any, idata: Any, ranking: Ranking, chosen: dict[str, Any]
) -> tuple[pd.DataFrame, str]:
    """The list, indexed by rank, and its heading."""
    output = ranking.output
    output = getattr(sz.outputs, output) if isinstance(output, str) else output
    takes = inspect.signature(output).parameters
    if unknown := [flag(name) for name in chosen if name not in [*takes, "time"]]:
        raise InputError(f"Only a model along roads takes {' or '.join(unknown)}. Leave that out.")
    passed = {name: value for name, value in chosen.items() if name in takes}
    table, title = output(model, idata, **{**ranking.options, **passed}), ranking.title
    words = f"{ranking.words} {table.attrs.get('note', '')}".strip()
    if "length" in chosen:
        title, words = "Stretches to inspect", words.replace("a segment", "a stretch")
    elif ranking.arrange:
        table = ranking.arrange(table)
    if "time" in passed:
        words = words.replace("the newest year", str(passed["time"]))
    else:
        table, when = _at_one_time(composed_of(model), table, chosen.get("time"))
        words += f" It is for {when}." * (when is not None)
    return table, f"{title}\n{words}"


def _at_one_time(
    composed: ComposedModel, table: pd.DataFrame, time: object
) -> tuple[pd.DataFrame, str | None]:
    """Of a list that has each place at every time, the part for this time or else the newest."""
    layout = joined(term.layout(context) for term, context in terms_in_context(composed))
    has_places = layout.area or layout.points or layout.position or layout.group
    if layout.time not in table.columns or not has_places:
        if time is not None:
            raise InputError("This list has no times to choose among. Leave out `time`.")
        return table, None
    times = spellings(table[layout.time])
    (when,) = spellings([table[layout.time].max() if time is None else time])
    if when not in times:
        raise InputError(
            f"The list has no time {when}. It has {listing(times.unique().sort_values(), 12)}. For "
            "a forecast, give spatialzoo predict a table of later rows."
        )
    part = table[times == when]
    return part.set_axis(pd.RangeIndex(1, len(part) + 1, name="rank")), when


def _ranking(composed: ComposedModel, threshold: float | None) -> Ranking:
    """The best list that the mean's terms offer, and failing any, the rows by their means."""
    if best := best_ranking(composed, threshold):
        return best
    words = "The rows are in order of their posterior mean."
    if threshold is not None:
        words = f"Exceedance is the probability that a row's mean is above {threshold:g}."
    return Ranking("Rows by their mean", words, _ranked_rows, {"threshold": threshold})


def _ranked_rows(model: Any, idata: Any, threshold: float | None) -> pd.DataFrame:
    composed = composed_of(model)
    if composed.y.shape[1] > 1:
        raise InputError("These responses have no list in common. Use spatialzoo predict.")
    fitted = sz.outputs.fitted(model, idata, threshold=threshold)
    order = fitted.reset_index().sort_values(["exceedance"] * (threshold is not None) + ["mean"])
    table = side_by_side(pd.DataFrame(composed.recipe.data), fitted).iloc[order.index[::-1]]
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank"))


def _as_text(table: pd.DataFrame, own: Collection[str]) -> str:
    """Estimates are rounded. Positions and the user's own numbers are not."""

    def estimate(value: float) -> str:
        return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:#.3g}"

    table = table.drop(columns=shape_columns(table)).reset_index(allow_duplicates=True)
    exact = {*own, "position", "start", "end", "threshold", "rank_lower", "rank_upper"}
    floats = [name for name, kind in table.dtypes.items() if kind.kind == "f"]
    formats = {name: "{:.12g}".format if name in exact else estimate for name in floats}
    return table.to_string(index=False, formatters=formats)
