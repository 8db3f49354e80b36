"""What `fit`, `compare`, `predict` and `report` do. Results go to stdout, the rest to stderr."""

import signal
import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatialzoo as sz
from spatialzoo.cli import INTERRUPTED
from spatialzoo.cli.inputs import model_keywords, read_data, read_shapes
from spatialzoo.cli.parser import given
from spatialzoo.cli.process import handling
from spatialzoo.cli.rescue import save_or_rescue
from spatialzoo.cli.spreadsheets import WRITERS, safe_csv, write_table
from spatialzoo.columns import name_key
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.data_adapters.map_files import is_map_file
from spatialzoo.data_adapters.tables import PARQUET
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.files import require_suffix, writable
from spatialzoo.storage.saved import SUFFIXES, require_savable

HTML = (".html", ".htm")
FEWEST_TO_SUMMARISE = 10  # draws in each chain of a fit that was cut short


def fit(options: Namespace) -> int:
    sampling = given(options, "sample")
    if sampling.get("log_likelihood") == "none":
        sampling["log_likelihood"] = False
    model, shapes = _ready_to_fit(options, sampling)
    composed = composed_of(model)
    _say(f"Fitting {len(composed.observations):,} observations: {composed.recipe.title}")
    idata = sz.sample(model, **sampling)
    draws, is_cut_short = idata["posterior"].sizes["draw"], idata.attrs.get("interrupted")
    # From here on, neither a second Ctrl-C nor a failure to print may cost the draws.
    with handling(signal.SIG_IGN, signal.SIGINT, signal.SIGTERM):
        try:
            if draws >= FEWEST_TO_SUMMARISE or not is_cut_short:
                print(estimates_text(sz.summary(idata)), flush=True)
        finally:
            save_or_rescue(model, idata, options.output, options.overwrite)
            _say(f"Wrote {options.output}")
    if idata.attrs.get("worker_killed"):
        raise InputError(
            f"A worker was killed, so {options.output} holds only the first {draws:,} draws of "
            "each chain. Memory most likely ran out: use fewer `cores` or `draws`."
        )
    if is_cut_short:
        return INTERRUPTED
    if options.report:
        _write_report(model, idata, options.report, shapes, options)
    return 0


def _ready_to_fit(options: Namespace, sampling: dict[str, Any]) -> tuple[Any, Any]:
    """The model and the report's map. All that is known to fail later is refused here."""
    sources = [options.data, options.shapes]
    sources += [*given(options, "model").values(), *given(options, "graph").values()]
    _check_outputs([(options.output, SUFFIXES), (options.report, HTML)], sources, options)
    if not options.report and (options.shapes or options.threshold is not None):
        warn("`shapes` and `threshold` are for the report, so they do nothing without `report`.")
    table = read_data(options.data, given(options, "table"), options.layer)
    shapes = _shapes(options)
    keywords = model_keywords(options)
    if len(islands := getattr(keywords.get("graph"), "islands", ())):
        _say(f"Islands, which have no neighbours in the graph: {listing(islands, 12)}")
    model = getattr(sz.models, options.model)(options.formula, table, **keywords)
    size = {name: sampling[name] for name in ("chains", "draws") if name in sampling}
    require_savable(model, options.output, options.overwrite, **size)
    if options.report:
        from spatialzoo.report.page import require_reportable  # slow to import

        require_reportable(model, options.threshold, shapes)
    return model, shapes


def estimates_text(summary: pd.DataFrame) -> str:
    rounded = summary.round({"ess_bulk": 0, "ess_tail": 0, "geweke": 2})
    return rounded.dropna(axis="columns", how="all").to_string(float_format="{:.5g}".format)


def compare(options: Namespace) -> None:
    _check_outputs([(options.output, WRITERS)], options.fits, options)
    fits = {str(path): sz.load(path)[1] for path in options.fits}
    if unscored := [name for name, idata in fits.items() if "log_likelihood" not in idata]:
        raise InputError(
            f"{listing(unscored)} cannot be scored. Fit again without log_likelihood=False."
        )
    table = sz.compare(fits)
    print(table.round(2).to_string())
    if options.output:
        _write_table(table.reset_index(names="fit"), options)


def predict(options: Namespace) -> None:
    _check_outputs([(options.output, WRITERS)], [options.fit, options.data], options)
    model, idata = sz.load(options.fit)
    composed = composed_of(model)
    table = composed.recipe.data
    if options.data:
        table = _read_like(table, options.data, given(options, "table"), options.layer)
    settings = {
        name: getattr(options, name) for name in ("probability", "threshold", "random_seed")
    }
    fitted = sz.outputs.fitted(model, idata, table, **settings)
    if "response" in fitted.index.names:
        fitted = fitted.reset_index("response")
    rows = pd.DataFrame(table).iloc[np.repeat(np.arange(len(table)), composed.y.shape[1])]
    while fitted.columns.isin(rows.columns).any():
        fitted = fitted.add_prefix("predicted_")
    result = pd.concat([part.reset_index(drop=True) for part in (rows, fitted)], axis="columns")
    if options.output:
        _write_table(result, options)
    else:
        sys.stdout.write(safe_csv(result))


def _read_like(fitted: pd.DataFrame, path: Path, options: dict, layer: str | None) -> pd.DataFrame:
    """Labels such as "35W" and "12" were text together, so "12" alone must be text too."""
    table = read_data(path, options, layer)
    labels = {name_key(name) for name, kind in fitted.dtypes.items() if kind == "str"}
    numbers = [name for name, kind in table.dtypes.items() if kind.kind in "if"]
    text = [name for name in numbers if name_key(name) in labels]
    if text and not (is_map_file(path) or path.suffix.lower() in PARQUET):
        return read_data(path, options | {"text": [*options.get("text", ()), *text]}, layer)
    return table


def report(options: Namespace) -> None:
    output = options.output or options.fit.parent / f"{options.fit.stem}.html"
    _check_outputs([(output, HTML)], [options.fit, options.shapes], options)
    shapes = _shapes(options)
    model, idata = sz.load(options.fit)
    _write_report(model, idata, output, shapes, options)


def _shapes(options: Namespace) -> Any:
    return options.shapes and read_shapes(options.shapes, options.shapes_layer, "--shapes-layer")


def _check_outputs(
    outputs: list[tuple[Path | None, Collection[str]]], inputs: list[object], options: Namespace
) -> None:
    """Each path with the suffixes that suit it. This comes before the work that would be lost."""
    taken = {path.resolve() for path in inputs if isinstance(path, Path)}
    for path, suffixes in outputs:
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice. Give each result a file of its own.")
        require_suffix(path, suffixes)
        taken.add(writable(path, options.overwrite).resolve())


def _write_report(model: Any, idata: Any, path: Path, shapes: Any, options: Namespace) -> None:
    settings = {"threshold": options.threshold, "overwrite": options.overwrite}
    sz.write_report(model, idata, path, shapes=shapes, **settings)
    _say(f"Wrote {path}")


def _write_table(table: pd.DataFrame, options: Namespace) -> None:
    write_table(table, options.output, options.overwrite)
    _say(f"Wrote {options.output}")


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
