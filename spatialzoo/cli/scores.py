"""What `check`, `compare` and `cross-validate` do."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

import spatialzoo as sz
from spatialzoo.cli.flags import given
from spatialzoo.cli.inputs import read_neighbours, refuse_graph_options
from spatialzoo.cli.messages import for_a_command
from spatialzoo.cli.parser import flags_by_keyword
from spatialzoo.cli.results import placed, side_by_side
from spatialzoo.cli.writing import ROWS, TABLES, check_outputs, write_rows
from spatialzoo.composition.pymc_model import composed_of, revise
from spatialzoo.errors import InputError, listing


def check(options: Namespace) -> int:
    keywords = given(options, "check")
    if "graph" in keywords:
        keywords["graph"] = read_neighbours(keywords["graph"], options, keywords.get("area"))
    else:
        refuse_graph_options(options)
    found = sz.check(*sz.load(options.fit), **keywords, random_seed=options.random_seed)
    flags = flags_by_keyword(options.parser)
    advice = [for_a_command(each, flags) for each in found.advice]
    skipped = {name: for_a_command(reason, flags) for name, reason in found.skipped.items()}
    print(replace(found, advice=advice, skipped=skipped))
    return int(options.strict and not found.ok)


def compare(options: Namespace) -> None:
    check_outputs([(options.output, TABLES)], options.fits, options)
    fits = {str(path): sz.load(path)[1] for path in options.fits}
    if unscored := [name for name, idata in fits.items() if "log_likelihood" not in idata]:
        raise InputError(
            f"{listing(unscored)} cannot be scored. Fit again without log_likelihood=False."
        )
    table = sz.compare(fits)
    print(table.round(2).to_string())
    if options.output:
        write_rows(table.reset_index(names="fit"), options.output, options.overwrite)


def cross_validate(options: Namespace) -> None:
    keywords = given(options, "scoring") | given(options, "sample")
    is_pointwise = keywords.get("pointwise")
    check_outputs([(options.output, ROWS if is_pointwise else TABLES)], [options.fit], options)
    model = sz.load(options.fit)[0]
    composed = composed_of(model)
    if is_pointwise:
        # Scores are labelled by the table's index, which need not tell its rows apart.
        data = composed.recipe.data.reset_index(drop=True)
        revise(model, composed := replace(composed, recipe=replace(composed.recipe, data=data)))
        rows = placed(composed, data, options.output)
    scores = sz.diagnostics.cross_validate(model, **keywords, random_seed=options.random_seed)
    if is_pointwise:
        cells = composed.observations.cells[composed.observations.labels.get_indexer(scores.index)]
        scored = rows.iloc[np.floor_divide(cells, composed.y.shape[1])]
        write_rows(side_by_side(scored, scores), options.output, options.overwrite)
        return
    print(scores.to_string(float_format="{:.4g}".format), flush=True)
    if options.output:
        write_rows(scores.reset_index(), options.output, options.overwrite)
