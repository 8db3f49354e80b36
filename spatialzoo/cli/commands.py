"""What `fit` and `report` do. Results go to stdout, the rest to stderr."""

import signal
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

import spatialzoo as sz
from spatialzoo.cli import INTERRUPTED
from spatialzoo.cli.flags import given
from spatialzoo.cli.formula_fields import composed_model
from spatialzoo.cli.inputs import optional_shapes, read_rows
from spatialzoo.cli.model_inputs import made_mesh, mesh_of_domain, model_keywords
from spatialzoo.cli.process import handling
from spatialzoo.cli.rescue import save_or_rescue
from spatialzoo.cli.writing import check_outputs, say
from spatialzoo.composition.pymc_model import composed_of, revise
from spatialzoo.errors import InputError, warn
from spatialzoo.storage.saved import SUFFIXES, require_savable

HTML = (".html", ".htm")
FEWEST_TO_SUMMARISE = 10  # draws in each chain of a fit that was cut short


def fit(options: Namespace) -> int:
    sampling = given(options, "sample")
    if sampling.get("log_likelihood") == "none":
        sampling["log_likelihood"] = False
    model, shapes = _ready_to_fit(options, sampling)
    composed = composed_of(model)
    say(f"Fitting {len(composed.observations):,} observations: {composed.recipe.title}")
    idata = sz.sample(model, **sampling)
    draws, is_cut_short = idata["posterior"].sizes["draw"], idata.attrs.get("interrupted")
    # From here on, neither a second Ctrl-C nor a failure to print may cost the draws.
    with handling(signal.SIG_IGN, signal.SIGINT, signal.SIGTERM):
        try:
            if draws >= FEWEST_TO_SUMMARISE or not is_cut_short:
                print(estimates_text(sz.summary(idata)), flush=True)
        finally:
            save_or_rescue(model, idata, options.output, options.overwrite)
            say(f"Wrote {options.output}")
    if idata.attrs.get("worker_killed"):
        raise InputError(
            f"A worker was killed, so {options.output} holds only the first {draws:,} draws of "
            "each chain. Memory most likely ran out: use fewer `cores` or `draws`."
        )
    if is_cut_short:
        if "store" in sampling:
            say(f"To resume from {sampling['store']}, repeat the command with --overwrite.")
        return INTERRUPTED
    if options.report:
        _write_report(model, idata, options.report, shapes, options)
    return 0


def _ready_to_fit(options: Namespace, sampling: dict[str, Any]) -> tuple[Any, Any]:
    """The model and the report's map. All that is known to fail later is refused here."""
    sources = [options.data, options.shapes, sampling.get("store")]
    sources += [*given(options, "model").values(), *given(options, "graph").values()]
    check_outputs([(options.output, SUFFIXES), (options.report, HTML)], sources, options)
    if not options.report and (options.threshold is not None or given(options, "report")):
        warn("`threshold` and `basemap` are for the report, so they do nothing without `report`.")
    table, shapes = read_rows(options), optional_shapes(options)
    model = _model(options, table)
    sz.outputs.set_map(model, shapes, names=options.names)
    if options.title:
        composed = composed_of(model)
        revise(model, replace(composed, recipe=replace(composed.recipe, title=options.title)))
    size = {name: sampling[name] for name in ("chains", "draws") if name in sampling}
    require_savable(model, options.output, options.overwrite, **size)
    if options.report:
        from spatialzoo.report.page import require_reportable  # slow to import

        require_reportable(model, options.threshold, shapes, **given(options, "report"))
    return model, shapes


def _model(options: Namespace, table: pd.DataFrame) -> pm.Model:
    if options.model == "compose":
        return composed_model(options, table)
    keywords, sizes = model_keywords(options), given(options, "mesh")
    if sizes and options.model == "point_process":
        keywords["mesh"] = mesh_of_domain(table, keywords, sizes)
    elif sizes:
        keywords["mesh"] = made_mesh(options.formula, table, keywords, sizes)
    return getattr(sz.models, options.model)(options.formula, table, **keywords)


def estimates_text(summary: pd.DataFrame) -> str:
    rounded = summary.round({"ess_bulk": 0, "ess_tail": 0, "geweke": 2})
    return rounded.dropna(axis="columns", how="all").to_string(float_format="{:.5g}".format)


def report(options: Namespace) -> None:
    output = options.output or options.fit.parent / f"{options.fit.stem}.html"
    check_outputs([(output, HTML)], [options.fit, options.shapes], options)
    shapes = optional_shapes(options)
    model, idata = sz.load(options.fit)
    sz.outputs.set_map(model, shapes, names=options.names)
    _write_report(model, idata, output, shapes, options)


def _write_report(model: Any, idata: Any, path: Path, shapes: Any, options: Namespace) -> None:
    settings = {"threshold": options.threshold, "overwrite": options.overwrite}
    sz.write_report(model, idata, path, shapes=shapes, **settings, **given(options, "report"))
    say(f"Wrote {path}")
