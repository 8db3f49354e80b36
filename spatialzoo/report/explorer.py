"""The map to explore and its ranked list: the part of the report that a notebook can show too."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from html import escape
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.composition.description import terms_in_context
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.places import with_map
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, listing, require_count
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import checked_fit
from spatialzoo.priors.terms.presentation import Layout, joined
from spatialzoo.report import stills
from spatialzoo.report.document import render, tile_origin
from spatialzoo.report.estimates import Estimates, estimate
from spatialzoo.report.formatting import capital, exact, number, observed, percent
from spatialzoo.report.outlines import outlines_of
from spatialzoo.report.payload import payload
from spatialzoo.report.pictures import as_png
from spatialzoo.report.places import Places, places_of
from spatialzoo.report.quantities import Threshold
from spatialzoo.report.rankings import best_ranking
from spatialzoo.report.scales import Scale
from spatialzoo.report.strips import Strip, by_rank
from spatialzoo.report.tables import Table

MOST_RANKS = 25  # on paper
MOST_RESPONSES = 6  # with sentences, pictures and a list on paper
PROFILE_KEY = (
    "The line is the estimate, the band its 95% interval, and the dashed line the threshold. "
    "Dots are the data, and crosses are data beyond the axis."
)


class Still(NamedTuple):
    title: str
    png: str
    scale: Scale | None
    span: str  # the class that sets its width: "wide", "first" or none
    has_blanks: bool = False
    key: str = ""


@dataclass(frozen=True, repr=False)
class Exploration:
    """A page that a notebook shows in a frame of its own. `html` is the whole of it."""

    html: str
    height: int

    def __repr__(self) -> str:
        return "<A map to explore. Show it in a notebook, or write its .html to a file.>"

    def _repr_html_(self) -> str:
        return (
            f'<div><iframe title="Map of the fit" sandbox="allow-scripts" height="{self.height}" '
            f'style="width:100%;border:0" srcdoc="{escape(self.html)}"></iframe></div>'
        )


def explore(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    threshold: float | Mapping[str, float] | None = None,
    shapes: pd.DataFrame | None = None,
    names: str | None = None,
    basemap: str | None = None,
    height: int = 760,
) -> Exploration:
    """The report's map and ranked list, to pan, zoom, step through and sort in a notebook.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    threshold : float or dict, optional
        As for `write_report`.
    shapes : pandas.DataFrame, optional
        As for `write_report`.
    names : str, optional
        As for `write_report`.
    basemap : str, optional
        As for `write_report`.
    height : int, default 760
        The height of its frame, in pixels.

    Returns
    -------
    Exploration
        It shows itself as the last line of a cell. Its attribute `html` is a whole page.
    """
    require_count(100, height=height)
    explorer = Explorer(Plan.of(model, threshold, shapes, names, basemap), checked_fit(idata))
    title = explorer.plan.composed.recipe.title
    return Exploration(render("explore.html", explorer, title=title), height)


class Plan(NamedTuple):
    """All that can be settled, or refused, without the draws."""

    composed: ComposedModel
    layouts: list[Layout]  # of each term
    places: Places
    threshold: Threshold
    basemap: str | None

    @classmethod
    def of(
        cls,
        model: pm.Model,
        threshold: Threshold,
        shapes: pd.DataFrame | None,
        names: str | None,
        basemap: str | None,
    ) -> "Plan":
        composed = composed_of(model)
        _require_threshold(composed, threshold)
        layouts = [term.layout(context) for term, context in terms_in_context(composed)]
        places = places_of(composed, with_map(composed, shapes, names), layouts)
        if basemap is not None:
            tile_origin(basemap)
            if places.shapes is None or places.shapes.crs is None:
                raise InputError(
                    "A base map needs places with a known CRS. Give `shapes` or data that have "
                    "one, or leave out `basemap`."
                )
        return cls(composed, layouts, places, threshold, basemap)


def _require_threshold(composed: ComposedModel, threshold: Any) -> None:
    if threshold is None:
        return
    names = composed.design.responses
    given = threshold if isinstance(threshold, Mapping) else {names[0]: threshold}
    finite = all(isinstance(x, Real) and np.isfinite(float(x)) for x in given.values())
    if not finite or set(given) - set(names):
        raise InputError(
            f"threshold={threshold!r} must be a number, or a dict of numbers for any of "
            f"{listing(names, 12)}."
        )
    for level in given.values():
        best_ranking(composed, level)  # a term may know that a level makes no sense


class Explorer:
    """What `explorer.html` shows."""

    def __init__(self, plan: Plan, idata: xr.DataTree, pit: np.ndarray | None = None) -> None:
        checked_posterior(plan.composed.structure, idata)
        self.plan, self.places, self.profile_key = plan, plan.places, PROFILE_KEY
        places, layout = plan.places, joined(plan.layouts)
        self.estimates = estimate(plan.composed, idata, places, layout, plan.threshold, pit)
        self.told = self.estimates[:MOST_RESPONSES]
        self.outlines, self._map = None, None
        if places.shapes is not None:
            shapes = places.shapes
            if places.backdrop:
                shapes = pd.concat([shapes, places.backdrop.shapes])
            self.outlines = outlines_of(shapes, for_tiles=plan.basemap is not None)
            self._map = stills.StillMap(self.outlines, len(places))
        self.has_strip = places.strip is not None or self.outlines is None
        self.data = payload(places, self.estimates, self.outlines, plan.basemap)

    @property
    def heading(self) -> str:
        if self.outlines is not None:
            return "Map"
        return f"Along “{self.places.strip.axis}”" if self.places.strip else "Estimates by rank"

    @property
    def notes(self) -> list[str]:
        notes = [each.quantity.definition for each in self.estimates] + list(self.places.notes)
        if self.outlines is None and self.places.strip is None and self.places.noun != "row":
            notes.append(f"There is no map, since the {self.places.noun}s were given no shapes.")
        if len(self.told) < len(self.estimates):
            notes.append(
                f"The sentences and printed pages tell of {len(self.told)} responses only."
            )
        return list(dict.fromkeys(filter(None, notes)))

    def when(self, step: int = -1) -> str:
        places = self.places
        return f", {places.step_column} {places.steps[step]}" if places.step_column else ""

    def stills(self, estimates: Estimates) -> list[Still]:
        """Of the step that is ranked."""
        layers = [name for name in estimates.layers if name != "residual"]
        found = self._coloured(estimates, layers, -1, self.has_strip)
        if not self.has_strip:
            return found
        if self.outlines is not None:  # the strip is the clearer on paper, so one map will do
            found = self._coloured(estimates, ["mean"], -1, on_strip=False) + found
        strip = self._strip(estimates, -1)
        lane = strip.lane[estimates.order()[0]]
        title = ", ".join(filter(None, [estimates.layers["mean"][0], strip.lanes[lane]]))
        png = as_png(stills.profile(strip, estimates, lane))
        return [Still(title + self.when(), png, None, "wide", key=PROFILE_KEY), *found]

    def residuals(self, estimates: Estimates) -> list[Still]:
        """Of the latest step that has any data."""
        if "residual" not in estimates.values:
            return []
        steps = np.flatnonzero(np.isfinite(estimates.values["residual"]).any(axis=1))
        return (
            self._coloured(estimates, ["residual"], steps[-1], self.has_strip) if len(steps) else []
        )

    def _strip(self, estimates: Estimates, step: int) -> Strip:
        return self.places.strip or by_rank(estimates.values["mean"][step], self.places.noun)

    def _coloured(
        self, estimates: Estimates, layers: list[str], step: int, on_strip: bool
    ) -> list[Still]:
        still = stills.StillStrip(self._strip(estimates, step)) if on_strip else self._map
        assert still is not None
        found, order = [], estimates.order(step)
        for name in layers:
            (title, scale), values = estimates.layers[name], estimates.values[name][step]
            marked = name in ("mean", "exceedance") and not on_strip
            png = as_png(still.showing(scale.of(values), order, marked))
            blanks = bool(np.isnan(values[order if self.places.backdrop else slice(None)]).any())
            key = "The numbers are ranks in the list." * marked
            span = "wide" if on_strip else "first" * (name == "mean")
            found.append(Still(title + self.when(step), png, scale, span, blanks, key))
        return found

    def ranking(self, estimates: Estimates) -> Table:
        places, order = self.places, estimates.order()[:MOST_RANKS]

        def cells(name: str, write: Callable[[float], str] | None = None) -> list[str]:
            values = estimates.values[name][-1, order]
            return [write(x) if write else number(x, estimates.digits) for x in values]

        called, label = capital(places.noun), places.heading or "Where"
        columns = [("Rank", [str(k) for k in range(1, len(order) + 1)], True)]
        if places.names is not None:
            columns.append(("Name", [places.names[k] for k in order], False))
        label = label if places.names is not None else places.heading or called
        columns.append((label, [places.labels[k] for k in order], False))
        interval = [" to ".join(ends) for ends in zip(cells("lower"), cells("upper"), strict=True)]
        above = f"Probability above {exact(estimates.quantity.threshold)}"
        columns += [("Estimate", cells("mean"), True), ("95% interval", interval, True)]
        columns.append((above, cells("exceedance", percent), True))
        if not places.is_forecast:
            seen = "Observed count" if estimates.by_mean else "Observed"
            columns.append((seen, cells("observed", lambda x: observed(x, estimates.digits)), True))
        names, values, numeric = zip(*columns, strict=True)
        return Table(list(names), list(numeric), list(zip(*values, strict=True)))
