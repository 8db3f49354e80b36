"""What `predict` and `grid` do: tables, map layers and rasters from a saved fit."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatialzoo as sz
from spatialzoo.cli.flags import given
from spatialzoo.cli.inputs import chosen_rows, load_with_map, read_data
from spatialzoo.cli.rasters import RASTERS, as_points, require_writer, write_raster
from spatialzoo.cli.spreadsheets import shape_columns
from spatialzoo.cli.writing import ROWS, check_outputs, holds_shapes, needs_shapes, say, write_rows
from spatialzoo.columns import column, name_key, numeric_column
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.places import locate
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.data_adapters.map_files import is_map_file
from spatialzoo.data_adapters.tables import PARQUET
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.layers import NO_SHAPES
from spatialzoo.values import is_dates, is_numbers


def predict(options: Namespace) -> None:
    check_outputs([(options.output, ROWS)], [options.fit, options.data, options.shapes], options)
    model, idata = load_with_map(options)
    composed = composed_of(model)
    table = composed.recipe.data
    if options.data:
        table = _read_like(table, options.data, given(options, "table"), options.layer)
    table = chosen_rows(table, options.where)
    rows = placed(composed, table, options.output)
    settings = {
        name: getattr(options, name) for name in ("probability", "threshold", "random_seed")
    }
    fitted = sz.outputs.fitted(model, idata, table, **settings)
    if "response" in fitted.index.names:
        fitted = fitted.reset_index("response")
    each = np.repeat(np.arange(len(table)), composed.y.shape[1])
    added = {} if options.threshold is None else {"threshold": options.threshold}
    is_rate = composed.recipe.exposure and all(x.exposure == "rate" for x in composed.families)
    if is_rate:
        exposure = numeric_column(table, str(composed.recipe.exposure))[each]
        exposure[exposure == 0] = np.nan
        ends = {"rate": "mean", "rate_lower": "lower", "rate_upper": "upper"}
        added |= {name: fitted[of].to_numpy() / exposure for name, of in ends.items()}
    if options.threshold is not None:
        say(
            f"Exceedance is the probability that the mean of {listing(composed.design.responses)} "
            f"is above {options.threshold:g}, in its own units."
            + " That is not a rate or a relative risk."
            * bool(is_rate)
        )
    result = side_by_side(rows.iloc[each], fitted)
    result = side_by_side(result, pd.DataFrame(added, result.index))
    write_rows(result, options.output, options.overwrite)


def side_by_side(rows: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The user's columns keep their names, so ours get a prefix if any would clash."""
    taken = set(map(name_key, rows.columns))
    while taken & set(results.columns):
        results = results.add_prefix("predicted_")
    return pd.concat([part.reset_index(drop=True) for part in (rows, results)], axis="columns")


def placed(composed: ComposedModel, table: pd.DataFrame, path: Path | None) -> pd.DataFrame:
    """The rows with their names and, if the file's format has a place for them, their shapes."""
    shapes, names = locate(composed, table)
    rows = pd.DataFrame(table).copy()
    if names is not None and name_key(names.name) not in map(name_key, rows.columns):
        rows.insert(0, names.name, names.array)
    if shapes is None and needs_shapes(path):
        raise InputError(f"{path} cannot be written. {NO_SHAPES}")
    if shapes is None or not holds_shapes(path) or shape_columns(table):
        return rows
    if (lacking := shapes.isna()).any():
        warn(f"The map has no shape for rows {listing(table.index[lacking])}, so they have none.")
    name = "geometry"
    while name in rows:
        name += "_"
    return rows.assign(**{name: shapes.array})


def _read_like(fitted: pd.DataFrame, path: Path, options: dict, layer: str | None) -> pd.DataFrame:
    """Labels such as "35W" and "12" were text together, so "12" alone must be text too."""
    table = read_data(path, options, layer)
    labels = {name_key(name) for name, kind in fitted.dtypes.items() if kind == "str"}
    numbers = [name for name, kind in table.dtypes.items() if kind.kind in "if"]
    text = [name for name in numbers if name_key(name) in labels]
    if text and not (is_map_file(path) or path.suffix.lower() in PARQUET):
        return read_data(path, options | {"text": [*options.get("text", ()), *text]}, layer)
    return table


def grid(options: Namespace) -> None:
    check_outputs([(options.output, [*RASTERS, *ROWS])], [options.fit], options)
    require_writer(options.output)
    model, idata = sz.load(options.fit)
    composed, (low, high) = composed_of(model), interval_tails(options.probability)
    at = {name: _like(column(composed.recipe.data, name), text) for name, text in options.at}
    settings = {"threshold": options.threshold, "random_seed": options.random_seed}
    settings |= given(options, "grid")
    maps = sz.outputs.predict_grid(model, idata, at=at, quantiles=[0.5, low, high], **settings)
    maps = maps.rename(dict(zip(list(maps)[3:5], ["lower", "upper"], strict=True)))
    maps.attrs["probability"] = options.probability
    if options.threshold is not None:
        maps.attrs["threshold"] = options.threshold
        what = f"the mean of {listing(composed.design.responses)}"
        what = "the field" if settings.get("of") == "field" else what
        say(f"Exceedance is the probability that {what} is above {options.threshold:g}.")
    if options.output.suffix.lower() in RASTERS:
        bands = write_raster(maps, options.output, options.overwrite)
        say(f"Wrote {options.output}, with {', '.join(bands)}")
    else:
        write_rows(as_points(maps, holds_shapes(options.output)), options.output, options.overwrite)


def _like(values: pd.Series, text: str) -> Any:
    """A value from the command line, of the type that its column has."""
    try:
        if is_dates(values):
            return pd.Timestamp(text)
        if is_numbers(values):
            return numeric_column(pd.DataFrame({"value": [text]}), "value")[0]
    except ValueError:
        raise InputError(
            f"`at` has {text!r} for {values.name!r}. Give a value like {values.iloc[0]}."
        ) from None
    return text
