"""How often intervals cover fixed true values (Vedvik 2021, algorithms 1 and 2)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from numpy.typing import ArrayLike
from scipy.stats import binomtest

from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.simulation import given_values, simulate
from spatialzoo.diagnostics.studies.refits import Fitter, Refits, digest, refittable
from spatialzoo.errors import InputError, listing, require_count, require_probability
from spatialzoo.labelling import interval_tails, scalar_draws
from spatialzoo.priors.hyperpriors.parameters import fit_shape, shape_of
from spatialzoo.structure import Values


@dataclass(frozen=True)
class Simulations:
    """Data sets from `source` at fixed values, and the models that are fitted to each."""

    source: ComposedModel
    models: dict[str, ComposedModel]
    values: Values
    extra: dict[str, float]  # by label, the true values of parameters that the source lacks

    @classmethod
    def of(cls, model: pm.Model, truth: Any, fit_with: Any) -> Self:
        source = refittable(model)
        fit_with = {source.recipe.title: model} if fit_with is None else fit_with
        if not isinstance(fit_with, Mapping) or not fit_with:
            raise InputError('Give `fit_with` as models by name, as in {"stationary": model}.')
        models = {str(name): refittable(each) for name, each in fit_with.items()}
        for name, each in models.items():
            if each.y.shape != source.y.shape or each.family.counts != source.family.counts:
                raise InputError(
                    f"The model {name!r} is of other responses. Use one table for all."
                )
        return cls(source, models, *_true_values(source, truth, list(models.values())))

    @property
    def identity(self) -> dict[str, Any]:
        known = {name: digest(x) for name, x in (self.values | self.extra).items()}
        return {"truth": known, "fit_with": list(self.models)}

    def refits(self, options: dict[str, Any]) -> Refits:
        return Refits(options, *(x.structure for x in [*self.models.values(), self.source]))

    def fit(self, fitter: Fitter, index: int) -> tuple[str, Values, xr.DataTree]:
        """The model's name, all the true values and the fit. The models take turns."""
        data_set, which = divmod(index, len(self.models))
        name = list(self.models)[which]
        true, y = simulate(self.source, self.values, fitter.stream(data_set))
        structure = replace(self.models[name], y=y).structure
        return name, true, fitter(structure, fitter.stream(data_set, 1, which))


def coverage_study(
    model: pm.Model,
    truth: Mapping[str, ArrayLike],
    *,
    fit_with: Mapping[str, pm.Model] | None = None,
    replicates: int = 100,
    probability: float = 0.95,
    **options: Any,
) -> pd.DataFrame:
    """Simulate new fields and responses at fixed true values, refit, and count what is covered.

    Parameters
    ----------
    model : pymc.Model
        The model to simulate from. Its rows, blanks and priors are kept.
    truth : dict of str to array_like
        `beta` and each sampled hyperparameter, by name. It may add those that only a model in
        `fit_with` has, such as a slope of zero.
    fit_with : dict of str to pymc.Model, optional
        Models of the same rows, by name, each fitted to every data set. By default, `model`.
    replicates : int, default 100
        The number of data sets. A finished study can be resumed with more.
    probability : float, default 0.95
        The probability of the central credible intervals.
    **options
        `method`, `draws` (500), `tune`, `chains` (2), `ess`, `target_accept`, `random_seed` (0)
        and `progressbar`, as in `sz.sample`; `cores` or a Dask `client`; and a `folder` in which to
        keep each fit's results, and from which to resume.

    Returns
    -------
    pandas.DataFrame
        A row for each fitted model and parameter, with `true`, the average posterior `mean`, its
        `rmse`, the intervals' average `width`, `coverage` with its exact 95% confidence interval
        (`coverage_lower`, `coverage_upper`), the median `ess`, `least_ess`, `replicates` and
        `failed`. A failed fit counts as not covering; its reason is in `attrs["failures"]`.
    """
    require_count(1, replicates=replicates)
    require_probability(probability=probability)
    study = Simulations.of(model, truth, fit_with)
    refits, models = study.refits(options), study.models
    task = partial(_replicate, study, probability, refits.fitter)
    identity = study.identity | {"probability": probability}
    fits, failures = refits.run(task, replicates * len(models), study="coverage", **identity)

    rows = []
    for (name, parameter), part in fits.groupby(["model", "parameter"], sort=False):
        covered = int(part["true"].between(part["lower"], part["upper"]).sum())
        interval = binomtest(covered, replicates).proportion_ci()
        rows.append(
            {
                "model": name,
                "parameter": parameter,
                "true": part["true"].mean(),
                "mean": part["mean"].mean(),
                "rmse": np.sqrt(((part["mean"] - part["true"]) ** 2).mean()),
                "width": (part["upper"] - part["lower"]).mean(),
                "coverage": covered / replicates,
                "coverage_lower": interval.low,
                "coverage_upper": interval.high,
                "ess": part["ess"].median(),
                "least_ess": part["ess"].min(),
                "replicates": replicates,
                "failed": replicates - len(part),
            }
        )
    lost = {"parameter": "all", "coverage": 0.0, "replicates": replicates, "failed": replicates}
    rows += [{"model": name} | lost for name in models if name not in set(fits["model"])]
    table = pd.DataFrame(rows)
    table.attrs = {"probability": probability, "failures": failures}
    return table


def estimates(idata: xr.DataTree, probability: float) -> pd.DataFrame:
    """A row for each parameter, with its mean, sd, central interval and bulk ESS."""
    tails, rows = interval_tails(probability), []
    for name, x in scalar_draws(idata["posterior"].to_dataset()).items():
        rows.append([name, x.mean(), x.std(ddof=1), *np.quantile(x, tails), effective_size(x)])
    return pd.DataFrame(rows, columns=["parameter", "mean", "sd", "lower", "upper", "ess"])


def effective_size(chains: np.ndarray) -> float:
    return float(array_stats.ess(chains)) if np.ptp(chains) else 1.0


def by_label(composed: ComposedModel, values: Values) -> dict[str, float]:
    """The reported values other than fields, under the labels of `sz.summary`."""
    labelled = {}
    for name, axes in composed.reported.items():
        if name in values and name not in composed.field_names:
            array = fit_shape(name, values[name], shape_of(axes))
            for at in np.ndindex(array.shape):
                inside = ", ".join(str(x[k]) for x, k in zip(axes.values(), at, strict=True))
                labelled[f"{name}[{inside}]" if at else name] = float(array[at])
    return labelled


def _true_values(
    source: ComposedModel, truth: Any, fitted: list[ComposedModel]
) -> tuple[Values, dict[str, float]]:
    """The values to simulate at, and by label those of parameters that the source lacks."""
    free = [each.name for each in source.parameters.free]
    needed = [each.beta for each in source.predictors if each.coefficients.size] + free
    absent = [name for name in needed if not isinstance(truth, Mapping) or name not in truth]
    if absent:
        raise InputError(f"`truth` must be a dict that also has {listing(absent, 16)}.")
    others = {name for composed in fitted for name in composed.reported} - set(source.reported)
    if unused := [name for name in truth if name not in {*needed, *others}]:
        raise InputError(f"{listing(unused)} cannot be set. `truth` takes {listing(needed, 16)}.")
    values = given_values(source, {name: truth[name] for name in free}, source.fields)
    for predictor in source.predictors:
        name, shape = predictor.beta, shape_of(predictor.coefficients.axes)
        values[name] = fit_shape(name, truth.get(name, 0), shape)
    for each in source.parameters.free:
        if not np.isfinite(each.to_free(values[each.name])).all():
            raise InputError(f"{each.name}={truth[each.name]} lies outside its prior's support.")
    extra: dict[str, float] = {}
    for composed in fitted:
        extra |= by_label(composed, {name: truth[name] for name in truth if name in others})
    return values, extra


def _replicate(study: Simulations, probability: float, fitter: Fitter, index: int) -> pd.DataFrame:
    name, true, idata = study.fit(fitter, index)
    table = estimates(idata, probability)
    table["true"] = table["parameter"].map(study.extra | by_label(study.source, true))
    return table.dropna(subset="true").assign(model=name)
