"""The places and times of a model's map, and the rows that give each its value."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import shapely

from spatialzoo.columns import label_column, numeric_column, respelled, time_scale
from spatialzoo.composition.model import ComposedModel, row_labels
from spatialzoo.composition.places import locate
from spatialzoo.errors import InputError
from spatialzoo.geometry.labels import distinct_labels, find, spellings
from spatialzoo.outputs.row_order import row_order
from spatialzoo.plots.areas import lining
from spatialzoo.priors.terms.presentation import Layout, joined
from spatialzoo.report.formatting import exact
from spatialzoo.report.strips import Strip, strip_of
from spatialzoo.report.surfaces import Backdrop, as_shapes, backdrop_of, lattice_cells
from spatialzoo.values import is_dates

if TYPE_CHECKING:
    from geopandas import GeoSeries

FORECAST = " (forecast)"  # after a step's label
MOST_STEPS = 40
MOST_VALUES = 250_000  # places × steps
MOST_LANES = 40  # of groups, each with a series of its own


class Rows(NamedTuple):
    """Rows to predict, with the number of each one's place and step."""

    table: pd.DataFrame
    place: np.ndarray
    step: np.ndarray


@dataclass(frozen=True)
class Places:
    """The last step is the one that is ranked. Without shapes or a strip, they go by rank."""

    noun: str
    heading: str  # what the labels are
    labels: list[str]
    place: np.ndarray  # of each fitted row
    names: list[str] | None = None
    shapes: "GeoSeries | None" = None
    strip: Strip | None = None
    backdrop: Backdrop | None = None
    step_column: str | None = None
    steps: Sequence[str] = ("",)
    step: np.ndarray = field(default_factory=lambda: np.zeros(1, int))  # −1 if it is not shown
    rows: Sequence[Rows] = ()
    is_forecast: bool = False
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, ids: pd.Series) -> np.ndarray:
        """The number of each of these areas or sites."""
        return pd.Index(self.labels).get_indexer(spellings(ids))

    def called(self, place: int) -> str:
        """For a sentence."""
        label = self.labels[place]
        if self.names is not None and self.names[place] not in ("", label):
            return f"{self.names[place]} ({f'{self.heading} {label}'.strip()})"
        if not self.heading and self.strip is None:
            return f"the {self.noun} at {label}"
        return f"{self.heading} {label}".strip()


def places_of(composed: ComposedModel, mapped: ComposedModel, layouts: list[Layout]) -> Places:
    """`mapped` is the same model with any shapes and names that the user has given since."""
    layout, through = joined(layouts), None
    if layout.excess:
        places = _areas(mapped, next(each for each in layouts if each.excess), "site")
    elif layout.surface is not None:
        places, through = _sites(mapped, layouts), layout
    elif layout.position is not None:
        places, through = _segments(mapped, layout), layout
    elif layout.area is not None:
        places, through = _areas(mapped, next(each for each in layouts if each.area)), layout
    else:
        groups = _areas(mapped, Layout(area=layout.group), "group") if layout.group else None
        if groups and groups.shapes is not None:
            places, through = groups, layout
        elif layout.time is not None:
            places = _times(mapped, layout)
        else:
            places = groups or _rows(mapped)
    column = through and (through.time or through.replicate)
    places = _with_steps(composed, places, None if column == places.heading else column, layout)
    if layout.surface is not None and places.noun == "site" and not layout.excess:
        backdrop = backdrop_of(composed, layouts, places.step_column, places.step)
        places = replace(places, backdrop=backdrop, notes=[*places.notes, *backdrop.notes])
    if places.shapes is not None and (lacking := places.shapes.isna().sum()):
        note = f"The map has no shape for {lacking:,} of the {places.noun}s, which are only listed."
        places = replace(places, notes=[*places.notes, note])
    return places


def _located(mapped: ComposedModel, table: pd.DataFrame) -> dict:
    """The shapes and names of places that have a row each in this table."""
    shapes, names = locate(mapped, table.reset_index(drop=True))
    if shapes is not None:
        shapes = shapes.where(~shapes.is_empty)
        shapes = None if shapes.isna().all() else shapes
    return {"shapes": shapes, "names": None if names is None else names.fillna("").tolist()}


def _first_rows(data: pd.DataFrame, place: np.ndarray) -> pd.DataFrame:
    order = row_order(data)
    return data.iloc[order[np.unique(place[order], return_index=True)[1]]]


def _areas(mapped: ComposedModel, layout: Layout, noun: str = "area") -> Places:
    data, area = mapped.recipe.data, str(layout.area)
    ids = label_column(data, area)
    labels = distinct_labels(ids)
    strip, place = None, find(labels, ids)
    if layout.graph is not None:
        labels = labels.append(layout.graph.labels[find(labels, layout.graph.labels) < 0])
        try:
            cells = lining(data, layout.graph, area)
        except InputError:
            pass  # they are not the cells of a tunnel
        else:
            at = pd.Index(cells.node).get_indexer(find(layout.graph.labels, labels))
            x, lane = np.append(cells.along, np.nan)[at], np.append(cells.face, 0)[at]
            strip = strip_of(x, lane, spellings(cells.faces).tolist(), cells.position)
            noun = "cell"
    found = _located(mapped, pd.DataFrame({area: labels}))
    if strip is not None and found["names"] is None:
        found["names"] = ["" if np.isnan(x) else strip.between(k, k) for k, x in enumerate(strip.x)]
    if noun == "area" and (
        found["shapes"] is None or shapely.get_dimensions(found["shapes"].to_numpy()).max() < 2
    ):
        noun = "place"
    return Places(noun, area, spellings(labels).tolist(), place, strip=strip, **found)


def _segments(mapped: ComposedModel, layout: Layout) -> Places:
    data, position = mapped.recipe.data, str(layout.position)
    road, roads = _codes(data, layout.road)
    keys, place = _pairs(road, numeric_column(data, position))
    lane, x = keys[:, 0].astype(int), keys[:, 1]
    lanes = [f"{layout.road} {name}" if name[:1].isdigit() else name for name in roads]
    survey = pd.Series(_codes(data, layout.time)[0]).groupby(place).max().to_numpy()
    strip = strip_of(x, lane, lanes, position, survey)
    found = _located(mapped, _first_rows(data, place))
    labels = [strip.between(k, k) for k in range(len(x))]
    return Places("segment", "", labels, place, strip=strip, **found)


def _sites(mapped: ComposedModel, layouts: list[Layout]) -> Places:
    data, surface = mapped.recipe.data, joined(layouts).surface
    assert surface is not None
    xy = surface.places(data)
    # Rows that tile the plane, as the cells of a point pattern do, are a map already.
    cells = lattice_cells(xy) if mapped.covariates or mapped.recipe.exposure else None
    keys, place = _pairs(*(xy if cells is None else cells[0]).T)
    first = _first_rows(data, place)
    axes = surface.coords or ("x", "y")
    own = [numeric_column(first, name) for name in axes] if surface.coords else keys.T
    digits = max(int(4 - np.log10(np.ptp(own, axis=1).max() or 1)), 0)
    labels = [
        f"{axes[0]} {x:z.{digits}f}, {axes[1]} {y:z.{digits}f}" for x, y in zip(*own, strict=True)
    ]
    shapes = as_shapes(keys, surface.mesh.crs, None if cells is None else cells[1])
    names = _located(mapped, first)["names"]
    return Places("site" if cells is None else "cell", "", labels, place, names, shapes)


def _times(mapped: ComposedModel, layout: Layout) -> Places:
    data, time = mapped.recipe.data, str(layout.time)
    clock, by = time_scale(data, time), layout.replicate or layout.group
    x, (lane, lanes) = clock.read(data), _codes(data, by)
    if len(lanes) > MOST_LANES or len(_pairs(lane, x)[0]) < 1.5 * len(np.unique(x)):
        by, (lane, lanes) = None, _codes(data, None)  # they are not series side by side
    keys, place = _pairs(lane, x)
    lane, x, lanes = keys[:, 0].astype(int), keys[:, 1], [f"{by} {k}" if by else k for k in lanes]
    labels = _time_labels(clock.labels(x))
    if by:
        labels = [f"{lanes[k]}, {time} {label}" for k, label in zip(lane, labels, strict=True)]
    strip = strip_of(x, lane, lanes, time)._replace(dates=clock.unit is not None)
    return Places("time", "" if by else time, labels, place, strip=strip)


def _rows(mapped: ComposedModel) -> Places:
    data = mapped.recipe.data
    order = row_order(data)
    labels = row_labels(data)[order].astype(str).tolist()
    return Places("row", "row", labels, order.argsort(), **_located(mapped, data.iloc[order]))


def _with_steps(
    composed: ComposedModel, places: Places, column: str | None, layout: Layout
) -> Places:
    data, notes = respelled(composed.recipe.data, [column] if column else []), []
    step, steps = _codes(data, column)
    hidden = max(len(steps) - max(min(MOST_STEPS, MOST_VALUES // len(places)), 1), 0)
    if hidden:
        notes.append(
            f"The first {hidden:,} of the {len(steps):,} values of “{column}” are left out."
        )
    order = row_order(data)
    table, place, own = data.iloc[order], places.place[order], step[order] - hidden
    shown, steps = own >= 0, steps[hidden:]
    rows, last, is_forecast = [Rows(table[shown], place[shown], own[shown])], len(steps) - 1, False

    if len(_pairs(place, own)[0]) < len(table) and not layout.excess:
        notes.append(
            f"Several rows of one {places.noun} are pooled, in proportion to any exposure."
        )

    if column and column == layout.time and layout.surface is None:
        # A place that was not surveyed last time must not drop off the list.
        latest = own == pd.Series(own).groupby(place).transform("max").to_numpy()
        if (behind := latest & (own < last)).any():
            now = label_column(table, column).iloc[np.full(behind.sum(), own.argmax())].array
            carried = table[behind].assign(**{column: now})
            rows.append(Rows(carried, place[behind], np.full(len(carried), last)))
            notes.append(
                f"No row for {steps[-1]} was given at {len(np.unique(place[behind])):,} of the "
                f"{places.noun}s. Each is predicted with the covariates of its latest rows."
            )
        if layout.forecast:
            try:
                ahead, label = _one_step_ahead(composed, table[latest], column)
            except InputError as error:  # as with a fixed effect for each year
                notes.append(f"There is no forecast, because it cannot be computed. {error}")
            else:
                rows.append(Rows(ahead, place[latest], np.full(len(ahead), last + 1)))
                steps, is_forecast = [*steps, label + FORECAST], True
                notes.append(f"The forecast keeps each {places.noun}'s latest covariates.")
    step = np.maximum(step - hidden, -1)
    parts = {"step_column": column, "steps": steps, "step": step, "is_forecast": is_forecast}
    return replace(places, rows=rows, notes=notes, **parts)


def _one_step_ahead(
    composed: ComposedModel, latest: pd.DataFrame, column: str
) -> tuple[pd.DataFrame, str]:
    clock = time_scale(composed.recipe.data, column, steps=True)
    ahead = clock.labels(clock.read(latest).max(keepdims=True) + 1)
    value = pd.Timestamp(int(ahead[0]), 1, 1) if clock.unit == "years" else ahead[0]
    table = latest.assign(**{column: value if clock.unit else int(value)})
    composed.require_columns(table)
    return table, _time_labels(ahead)[0]


def _codes(data: pd.DataFrame, column: str | None) -> tuple[np.ndarray, list[str]]:
    """Each row's number among a column's sorted values, and those values as text."""
    if column is None:
        return np.zeros(len(data), int), [""]
    values = label_column(data, column)
    if is_dates(values):
        clock = time_scale(data, column)
        times, codes = np.unique(clock.read(data), return_inverse=True)
        return codes, _time_labels(clock.labels(times))
    labels = distinct_labels(values)
    return find(labels, values), spellings(labels).tolist()


def _time_labels(times: pd.Index) -> list[str]:
    if times.dtype.kind == "M":
        return times.astype(str).tolist()
    return [exact(time).replace(",", "") for time in times]


def _pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(np.column_stack([first, second]), axis=0, return_inverse=True)
