"""What `fit`, `compare`, `predict` and `report` do. Results go to stdout, the rest to stderr."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

import spatialzoo as sz
from spatialzoo.cli import INTERRUPTED
from spatialzoo.cli.inputs import model_keywords, read_data, read_map
from spatialzoo.cli.parser import given
from spatialzoo.cli.spreadsheets import safe_csv
from spatialzoo.columns import name_key
from spatialzoo.errors import InputError
from spatialzoo.files import whole_file, writable
from spatialzoo.models.pymc_model import latent_of


def fit(options: Namespace) -> int:
    keywords = given(options, "model")
    sources = [options.data, options.shapes, *keywords.values()]
    _check_outputs([options.output, options.report], sources, options.overwrite)
    table = read_data(options.data, given(options, "table"))
    shapes = options.shapes and read_map(options.shapes)
    keywords = model_keywords(keywords, given(options, "graph"), options.prior)
    model = getattr(sz.models, options.model)(options.formula, table, **keywords)
    latent = latent_of(model)
    _say(f"Fitting {len(latent.observations):,} observations: {latent.recipe.title}")
    idata = sz.sample(model, **given(options, "sample"))
    sz.save(model, idata, options.output, overwrite=options.overwrite)
    _say(f"Wrote {options.output}")
    if idata.attrs.get("interrupted"):
        return INTERRUPTED
    print(estimates_text(sz.summary(idata)), flush=True)
    if options.report:
        settings = {"threshold": options.threshold, "overwrite": options.overwrite}
        sz.write_report(model, idata, options.report, shapes=shapes, **settings)
        _say(f"Wrote {options.report}")
    return 0


def estimates_text(summary: pd.DataFrame) -> str:
    rounded = summary.round({"ess_bulk": 0, "ess_tail": 0, "geweke": 2})
    return rounded.dropna(axis="columns", how="all").to_string(float_format="{:.5g}".format)


def compare(options: Namespace) -> None:
    _check_outputs([options.output], options.fits, options.overwrite)
    table = sz.compare({str(path): sz.load(path)[1] for path in options.fits})
    print(table.round(2).to_string())
    if options.output:
        _write_csv(table.reset_index(names="fit"), options)


def predict(options: Namespace) -> None:
    _check_outputs([options.output], [options.fit, options.data], options.overwrite)
    model, idata = sz.load(options.fit)
    latent = latent_of(model)
    table = latent.recipe.data
    if options.data:
        table = _read_like(table, options.data, given(options, "table"))
    settings = {
        name: getattr(options, name) for name in ("probability", "threshold", "random_seed")
    }
    fitted = sz.outputs.fitted(model, idata, table, **settings)
    if "response" in fitted.index.names:
        fitted = fitted.reset_index("response")
    rows = pd.DataFrame(table).iloc[np.repeat(np.arange(len(table)), latent.y.shape[1])]
    while fitted.columns.isin(rows.columns).any():
        fitted = fitted.add_prefix("predicted_")
    result = pd.concat([part.reset_index(drop=True) for part in (rows, fitted)], axis="columns")
    if options.output:
        _write_csv(result, options)
    else:
        sys.stdout.write(safe_csv(result))


def _read_like(fitted: pd.DataFrame, path: Path, options: dict) -> pd.DataFrame:
    """Labels such as "35W" and "12" were text together, so "12" alone must be text too."""
    table = read_data(path, options)
    labels = {name_key(name) for name, kind in fitted.dtypes.items() if kind == "str"}
    numbers = [name for name, kind in table.dtypes.items() if kind.kind in "if"]
    text = [name for name in numbers if name_key(name) in labels]
    if text and path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".xlsm"):
        return read_data(path, options | {"text": [*options.get("text", ()), *text]})
    return table


def report(options: Namespace) -> None:
    output = options.output or options.fit.parent / f"{options.fit.stem}.html"
    _check_outputs([output], [options.fit, options.shapes], options.overwrite)
    shapes = options.shapes and read_map(options.shapes)
    settings = {"threshold": options.threshold, "overwrite": options.overwrite}
    sz.write_report(*sz.load(options.fit), output, shapes=shapes, **settings)
    _say(f"Wrote {output}")


def _check_outputs(outputs: list[Path | None], inputs: list[object], overwrite: bool) -> None:
    """Before the work, so that no fit is lost for want of a place to put it."""
    taken = {path.resolve() for path in inputs if isinstance(path, Path)}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice. Give each result a file of its own.")
        taken.add(writable(path, overwrite).resolve())


def _write_csv(table: pd.DataFrame, options: Namespace) -> None:
    with whole_file(options.output, options.overwrite) as partial:
        partial.write_text(safe_csv(table), "utf-8-sig", newline="")  # Excel needs the mark
    _say(f"Wrote {options.output}")


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
