"""What the map shows: each place's value at each step, with its uncertainty and exceedance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from spatialzoo.composition.model import ComposedModel
from spatialzoo.diagnostics.checks.residuals import normal_scores
from spatialzoo.families.censored import is_hidden
from spatialzoo.outputs.crashes import site_means
from spatialzoo.outputs.prediction import each_prediction
from spatialzoo.outputs.rows import thinned_posterior
from spatialzoo.priors.terms.presentation import Layout
from spatialzoo.randomness import generator
from spatialzoo.report.formatting import capital, digits_for, exact
from spatialzoo.report.places import Places, Rows
from spatialzoo.report.quantities import Quantity, Threshold, divisors, exposures, quantities_of
from spatialzoo.report.scales import PROBABILITY, RESIDUAL, Scale, scale_of

SUMMARIES = ("mean", "sd", "lower", "upper", "exceedance")
TAILS = (0.025, 0.975)
VALUES_AT_ONCE = 25_000  # places × steps × responses whose draws are held together


@dataclass(frozen=True)
class Estimates:
    """Each of the `values` is steps × places, with any cells of the backdrop after the places."""

    quantity: Quantity
    values: dict[str, np.ndarray]  # the summaries, observed, and any rate and residual
    listed: int  # the number of places
    by_mean: bool  # whether they are ranked by the estimate, and not by exceedance

    def order(self, step: int = -1) -> np.ndarray:
        """The places that have a value, from the first on the list."""
        mean, above = (self.values[name][step, : self.listed] for name in ("mean", "exceedance"))
        known = np.flatnonzero(~np.isnan(mean))
        return known[np.lexsort((-mean[known], -above[known] * (not self.by_mean)))]

    @cached_property
    def digits(self) -> int:
        return digits_for(self.values["mean"], self.values["sd"])

    @cached_property
    def layers(self) -> dict[str, tuple[str, Scale]]:
        """The title and the colours of each of the values that can be mapped."""
        words, values = self.quantity.words, self.values
        above = f"Probability that the {words} is above {exact(self.quantity.threshold)}"
        layers = {
            "mean": (capital(words), scale_of(values["mean"], centre=self.quantity.centre)),
            "exceedance": (above, PROBABILITY),
            "sd": (f"Uncertainty (posterior sd) of the {words}", scale_of(values["sd"], "Purples")),
        }
        if "rate" in values:
            title = f"Mean of “{self.quantity.response}” divided by its exposure or trials"
            layers["rate"] = title, scale_of(values["rate"])
        if "residual" in values:
            title = f"Residuals of “{self.quantity.response}” in sds (red is above the prediction)"
            layers["residual"] = title, RESIDUAL
        return layers

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Of an axis: every interval and the threshold, and the data unless they lie far out."""
        ends = np.r_[self.values["lower"].ravel(), self.values["upper"].ravel()]
        ends = np.append(ends[np.isfinite(ends)], self.quantity.threshold)
        reach, seen = np.ptp(ends) or 1.0, self.values["observed"]
        ends = np.r_[ends, seen[(seen > ends.min() - reach) & (seen < ends.max() + reach)]]
        return float(ends.min() - reach / 25), float(ends.max() + reach / 25)


def estimate(
    composed: ComposedModel,
    idata: xr.DataTree,
    places: Places,
    layout: Layout,
    threshold: Threshold,
    pit: np.ndarray | None,
) -> list[Estimates]:
    """For each response. Rows at one place and step are pooled, by their exposures if any."""
    count, steps = composed.y.shape[1], len(places.steps)
    sizes = divisors(composed, layout, composed.recipe.data)
    quantities = quantities_of(composed, layout, threshold)
    limits = np.array([each.threshold for each in quantities])
    width = len(places) + (len(places.backdrop.shapes) if places.backdrop else 0)
    values = {name: np.full((steps * width, count), np.nan) for name in SUMMARIES}
    for at, draws in _draws(composed, idata, places, layout, width):
        ends, above = np.quantile(draws, TAILS, axis=0), (draws > limits).mean(axis=0)
        for name, x in zip(SUMMARIES, (draws.mean(0), draws.std(0), *ends, above), strict=True):
            values[name][at] = x
    if not layout.excess and (sizes != exposures(composed, composed.recipe.data)).any():
        values["rate"] = values["mean"] / _mean_exposures(composed, places, width)

    shown = np.flatnonzero(places.step >= 0)
    at = (places.step * width + places.place)[shown]
    total = sparse.csr_array((np.ones(len(at)), (at, shown)), (steps * width, len(composed.y)))
    y, seen = composed.y, ~np.isnan(composed.y)
    if "low" in composed.recording:  # a censored value is not known, so neither is its place's
        low, high = (composed.recording[name][:, None] for name in ("low", "high"))
        y = np.where(is_hidden(y, low, high), np.nan, y)
    with np.errstate(invalid="ignore"):
        values["observed"] = total @ np.where(seen, y, 0) / (total @ (seen * sizes))
        if pit is not None:
            scores = np.zeros(y.size)
            scores[composed.observations.cells] = normal_scores(pit)
            values["residual"] = total @ scores.reshape(y.shape) / np.sqrt(total @ (1.0 * seen))
    return [
        Estimates(
            quantity,
            {name: x[:, k].reshape(steps, width) for name, x in values.items()},
            len(places),
            layout.excess,
        )
        for k, quantity in enumerate(quantities)
    ]


def _mean_exposures(composed: ComposedModel, places: Places, width: int) -> np.ndarray:
    """Of the rows at each position among steps × places."""
    at = np.concatenate([rows.step * width + rows.place for rows in places.rows])
    sizes = np.concatenate([exposures(composed, rows.table) for rows in places.rows])
    return pd.DataFrame(sizes).groupby(at).mean().reindex(range(len(places.steps) * width)).values


def _draws(
    composed: ComposedModel, idata: xr.DataTree, places: Places, layout: Layout, width: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some positions among steps × places, and their draws × positions × responses."""
    if layout.excess:
        posterior = thinned_posterior(composed, idata, len(places))
        expected, typical = site_means(composed, posterior, places.place)
        yield np.arange(len(places)), (expected - typical)[..., None]
        return
    steps = max(VALUES_AT_ONCE // (len(places) * composed.y.shape[1]), 1)
    for table, place, step in places.rows:
        for part in (step // steps == k for k in np.unique(step // steps)):
            rows = Rows(table[part], place[part], step[part])
            yield _pooled(composed, idata, layout, rows, width)
    if (backdrop := places.backdrop) and len(backdrop.shapes):
        step, cell = np.divmod(np.arange(len(backdrop.table)), len(backdrop.shapes))
        rows = Rows(backdrop.table, len(places) + cell, step)
        yield _pooled(composed, idata, layout, rows, width, backdrop.exclude, for_map=True)


def _pooled(
    composed: ComposedModel,
    idata: xr.DataTree,
    layout: Layout,
    rows: Rows,
    width: int,
    exclude: Sequence[str] = (),
    for_map: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    at, which = np.unique(rows.step * width + rows.place, return_inverse=True)
    total = sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
    sizes = total @ divisors(composed, layout, rows.table)
    posterior = thinned_posterior(composed, idata, sizes.size)
    draws = np.empty((posterior.sizes["chain"] * posterior.sizes["draw"], *sizes.shape))
    predictions = each_prediction(
        composed, posterior, rows.table, generator(0), exclude=exclude, for_map=for_map
    )
    for draw, each in zip(draws, predictions, strict=True):
        draw[:] = total @ each.mean() / sizes
    return at, draws
