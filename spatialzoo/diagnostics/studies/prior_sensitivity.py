"""One model under several designs of priors (Vedvik 2021, section 5.3)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.composition.binding import bind
from spatialzoo.composition.model import ComposedModel
from spatialzoo.diagnostics.studies.coverage import estimates
from spatialzoo.diagnostics.studies.refits import Fitter, Refits, refittable
from spatialzoo.errors import InputError, listing, require_probability
from spatialzoo.labelling import scalar_draws
from spatialzoo.priors.hyperpriors.parameters import Parameter
from spatialzoo.priors.hyperpriors.prior import Prior

WIDER = 3.0  # design A's sds over those of the model's own priors; the thesis has 0.8 to 4.4
ONE_SD = (0.1587, 0.5, 0.8413)


def prior_sensitivity(
    model: pm.Model,
    designs: Mapping[str, Mapping[str, object] | str | None] | None = None,
    *,
    probability: float = 0.95,
    **options: Any,
) -> pd.DataFrame:
    """Fit the model under each design of priors, and set the estimates side by side.

    Parameters
    ----------
    model : pymc.Model
        The model, whose priors each design changes.
    designs : dict of str to dict, str or None, optional
        By name. A dict of priors replaces those of the model, and None keeps them. The name of a
        design that is a dict takes that design's normal and log-normal priors for hyperparameters,
        and centres them on its posterior. That uses the data twice, so it is only for diagnosis.
        The default is `{"A": vague, "B": "A", "C": None}`, where each unbounded hyperparameter's
        vague prior is normal, on the log scale if positive, and three times as wide as its own.
    probability : float, default 0.95
        The probability of the central credible intervals.
    **options
        The settings of the refits, as in `coverage_study`.

    Returns
    -------
    pandas.DataFrame
        A row for each design and parameter, with `mean`, `sd`, `lower`, `upper`, `ess`, `shift`
        (from the last design's mean, in that design's sds) and `failed`.
    """
    require_probability(probability=probability)
    composed = refittable(model)
    designs = {"A": _vague(composed), "B": "A", "C": None} if designs is None else designs
    if not isinstance(designs, Mapping) or not designs:
        raise InputError('Give the designs by name, as in {"A": priors, "B": "A", "C": None}.')
    second = {name: base for name, base in designs.items() if isinstance(base, str)}
    first = {name: _under(composed, own) for name, own in designs.items() if name not in second}
    for name, base in second.items():
        if base not in first or not _movable(first[base], designs[base]):
            raise InputError(
                f"Design {name!r} is to recentre {base!r}, which must be one of {listing(first)} "
                "and give a hyperparameter a normal or log-normal prior."
            )
    fits, failures = _run(first, probability, options, "given")
    moved = {}
    for name, base in second.items():
        if base in failures:
            failures[name] = f"It needs design {base!r}, which failed."
        else:
            moved[name] = _recentred(first[base], designs[base], fits[base])
    if moved:
        more, lost = _run(moved, probability, options, "recentred")
        fits, failures = fits | more, failures | lost

    last = fits[[name for name in designs if name in fits][-1]].set_index("parameter")
    lacking = pd.DataFrame({"parameter": last.index})
    parts = [
        fits.get(name, lacking).assign(design=name, failed=name in failures) for name in designs
    ]
    table = pd.concat(parts, ignore_index=True)
    reference = last.reindex(table["parameter"]).reset_index()
    table["shift"] = (table["mean"] - reference["mean"]) / reference["sd"]
    table = table[["design", "parameter", "mean", "sd", "lower", "upper", "ess", "shift", "failed"]]
    table.attrs = {"probability": probability, "failures": failures}
    return table


def _under(composed: ComposedModel, priors: Any) -> ComposedModel:
    if not isinstance(priors, Mapping | None):
        raise InputError("A design must be a dict of priors, None, or the name of another design.")
    return bind(replace(composed.recipe, priors={**composed.recipe.priors, **(priors or {})}))


def _vague(composed: ComposedModel) -> dict[str, Prior]:
    priors = {}
    for each in composed.parameters.free:
        if each.scale != "logit" and not each.name.endswith(("_diagonal", "_lower")):
            prior, positive = (
                each.prior if each.prior.is_proper else each.default,
                each.scale == "log",
            )
            low, middle, high = (np.log(x) if positive else x for x in map(prior.quantile, ONE_SD))
            form = "LogNormal" if positive else "Normal"
            priors[each.name] = Prior(form, (middle, WIDER * (high - low) / 2))
    if not priors:
        raise InputError("This model has no unbounded hyperparameter to widen. Pass `designs`.")
    return priors


def _movable(composed: ComposedModel, design: Any) -> list[Parameter]:
    named = (each for each in composed.parameters.free if each.name in (design or {}))
    return [each for each in named if each.prior.distribution in ("Normal", "LogNormal")]


def _recentred(composed: ComposedModel, design: Any, fit: pd.DataFrame) -> ComposedModel:
    priors, stems = {}, fit["parameter"].str.partition("[")[0]
    for each in _movable(composed, design):
        prior, rows = each.prior, fit[stems == each.name]
        centre = rows["mean"] if prior.distribution == "Normal" else prior.power * rows["mean_log"]
        arguments = centre.to_numpy().reshape(each.shape)[()], prior.arguments[1]
        priors[each.name] = replace(prior, arguments=arguments)
    return _under(composed, priors)


def _run(
    models: dict[str, ComposedModel], probability: float, options: dict[str, Any], stage: str
) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    if options.get("folder") is not None:
        options = options | {"folder": Path(options["folder"]) / stage}
    refits, names = Refits(options, *(each.structure for each in models.values())), list(models)
    task = partial(_design, list(models.values()), probability, refits.fitter)
    fits, failures = refits.run(task, len(names), study="priors", probability=probability)
    tables = {names[k]: part for k, part in fits.groupby("replicate")}
    return tables, {names[k]: reason for k, reason in failures.items()}


def _design(
    models: list[ComposedModel], probability: float, fitter: Fitter, index: int
) -> pd.DataFrame:
    idata = fitter(models[index].structure, fitter.stream(index))
    draws = scalar_draws(idata["posterior"].to_dataset()).values()
    mean_logs = [np.log(x).mean() if x.min() > 0 else np.nan for x in draws]
    return estimates(idata, probability).assign(mean_log=mean_logs)
