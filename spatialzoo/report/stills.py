"""The map and the strip as pictures, for paper and for a browser that runs no scripts."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.text import Annotation
from matplotlib.ticker import MaxNLocator

from spatialzoo.plots.style import BLUE, VERMILION, literal
from spatialzoo.report.estimates import Estimates
from spatialzoo.report.formatting import exact
from spatialzoo.report.outlines import LINE, POINT, POLYGON, Outlines
from spatialzoo.report.strips import Strip

MARKED = 5  # places whose rank is written on the map
MAP_WIDTH, STRIP_WIDTH = 6.0, 6.5  # inches
GROUND, INK = "#f3f5f7", "#1b1f23"


class StillMap:
    """One figure, coloured anew for each picture."""

    def __init__(self, outlines: Outlines, listed: int) -> None:
        self._outlines, self._marks = outlines, list[Annotation]()
        width, height = np.maximum(outlines.xy.max(axis=0), 1)
        size = MAP_WIDTH, MAP_WIDTH * np.clip(height / width, 0.3, 1) + 0.2
        self._figure = Figure(figsize=size, facecolor=GROUND)
        ax = self._ax = self._figure.add_axes((0.02, 0.3 / size[1], 0.96, 1 - 0.4 / size[1]))
        ax.set_axis_off()
        margin = 0.02 * max(width, height)
        ax.set(xlim=(-margin, width + margin), ylim=(-margin, height + margin), aspect="equal")

        self._paths, kinds = outlines.paths(), outlines.kind[outlines.owner]
        self._lines, self._points = (np.flatnonzero(kinds == kind) for kind in (LINE, POINT))
        rings: dict[int, list[Path]] = {}
        for k in np.flatnonzero(kinds == POLYGON):
            rings.setdefault(outlines.owner[k], []).append(Path(self._paths[k], closed=True))
        self._areas = np.array(list(rings), int)
        self._has_edge = (self._areas < listed) & (len(rings) < 2000)
        whole = [x[0] if len(x) == 1 else Path.make_compound_path(*x) for x in rings.values()]
        self._fills = PathCollection(whole, linewidths=0.3, transform=ax.transData)
        self._strokes = LineCollection([], linewidths=1.8, capstyle="round")
        for collection in (self._fills, self._strokes):
            ax.add_collection(collection, autolim=False)
        dot = np.clip(3000 / max(len(self._points), 1), 6, 36)
        self._dots = ax.scatter([], [], dot, edgecolors="0.25", linewidths=0.3, zorder=3)
        if outlines.metres:
            self._scale_bar(outlines.metres * outlines.unit, max(width, height))

    def _scale_bar(self, metres: float, extent: float) -> None:
        length = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, extent * metres)[1]
        words = f"{exact(length / 1000)} km" if length >= 1000 else f"{exact(length)} m"
        under = self._ax.get_xaxis_transform()
        self._ax.plot([0, length / metres], [-0.03] * 2, INK, transform=under, clip_on=False)
        self._ax.text(length / metres, -0.03, f"  {words}", transform=under, va="center", size=9)

    def showing(self, colours: np.ndarray, order: np.ndarray, marked: bool) -> Figure:
        """`order` is that of the list, whose first places are drawn on top."""
        owner, height = self._outlines.owner, np.zeros(len(colours))
        height[order] = np.arange(len(order), 0, -1)
        lines, points = (
            x[height[owner[x]].argsort(kind="stable")] for x in (self._lines, self._points)
        )
        points = points[height[owner[points]] > 0]  # a site of another time is not drawn
        fills = colours[self._areas]
        edges = np.where(self._has_edge[:, None], (0.35, 0.35, 0.35, 0.6), fills)
        self._fills.set(facecolor=fills, edgecolor=edges)
        self._strokes.set(segments=[self._paths[k] for k in lines], color=colours[owner[lines]])
        self._dots.set_offsets(np.reshape([self._paths[k][0] for k in points], (-1, 2)))
        self._dots.set_facecolor(colours[owner[points]])
        while self._marks:
            self._marks.pop().remove()
        for rank, place in reversed(list(enumerate(order[: MARKED * marked], 1))):
            if self._outlines.kind[place] >= 0:
                box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
                line = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
                style: dict[str, Any] = {
                    "textcoords": "offset points",
                    "size": 8,
                    "ha": "center",
                    "zorder": 4,
                }
                at = self._outlines.anchors[place]
                mark = self._ax.annotate(str(rank), at, (0, 8), bbox=box, arrowprops=line, **style)
                self._marks.append(mark)
        return self._figure


class StillStrip:
    """Likewise, with a band of colour for each lane."""

    def __init__(self, strip: Strip) -> None:
        count, self._shown = len(strip.lanes), ~np.isnan(strip.x)
        self._figure, ax = _along(strip, min(0.24 * count + 0.06, 6))
        start, end, lane = (x[self._shown] for x in (strip.start, strip.end, strip.lane))
        corners = [
            (start, lane - 0.45),
            (end, lane - 0.45),
            (end, lane + 0.45),
            (start, lane + 0.45),
        ]
        self._cells = PolyCollection(list(np.transpose(corners, (2, 0, 1))), linewidths=0.2)
        ax.add_collection(self._cells, autolim=False)
        named = range(0, count, -(-count // 40))
        ax.set_yticks(named, [literal(_shortened(strip.lanes[k])) for k in named])
        ax.set(ylim=(count - 0.5, -0.5), facecolor=GROUND)
        ax.tick_params("y", length=0)

    def showing(self, colours: np.ndarray, order: np.ndarray, marked: bool) -> Figure:
        self._cells.set(color=colours[: len(self._shown)][self._shown])
        return self._figure


def profile(strip: Strip, estimates: Estimates, lane: int) -> Figure:
    """The estimate and its interval along one lane, with the data and the threshold."""
    figure, ax = _along(strip, 2.0)
    now = {name: x[-1, : len(strip.x)] for name, x in estimates.values.items()}
    own = np.flatnonzero((strip.lane == lane) & ~np.isnan(strip.x + now["mean"]))
    own = own[strip.x[own].argsort()]
    start, end = strip.start[own], strip.end[own]
    gaps = 2 * np.flatnonzero(~strip.touching(own)) + 2
    x = np.insert(np.c_[start, end].ravel(), gaps, np.nan)
    lower, mean, upper = (
        np.insert(now[name][own].repeat(2), gaps, np.nan) for name in ("lower", "mean", "upper")
    )
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.22, linewidth=0)
    ax.plot(x, mean, color=BLUE, linewidth=1.2)
    ax.axhline(estimates.quantity.threshold, color=VERMILION, linestyle="--", linewidth=1)
    seen, size = now["observed"][own], 4 if len(own) < 300 else 1.5
    edge = seen.clip(*estimates.limits)
    for which, style, ms in ((edge == seen, ".", size), (np.abs(edge - seen) > 0, "x", 4)):
        ax.plot(strip.x[own][which], edge[which], style, color="0.3", ms=ms, clip_on=False)
    ax.set_ylim(estimates.limits)
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(lambda value, _: exact(value))
    return figure


def _along(strip: Strip, height: float) -> tuple[Figure, Axes]:
    """With fixed margins, so that one picture lines up with the next."""
    whole = height + 0.55
    figure = Figure(figsize=(STRIP_WIDTH, whole))
    ax = figure.add_axes((0.14, 0.5 / whole, 0.82, height / whole))
    ax.set_xlim(np.nanmin(strip.start), np.nanmax(strip.end))
    ax.set_xlabel(literal(strip.axis), size=9)
    ax.tick_params(labelsize=9)
    ax.spines[["top", "right"]].set_visible(False)
    if strip.dates:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        whole_numbers = not np.nansum(strip.x % 1)
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=whole_numbers))
        ax.xaxis.set_major_formatter(lambda value, _: f"{value:z.12g}")
    return figure, ax


def _shortened(name: str) -> str:
    return name if len(name) <= 13 else f"{name[:6]}…{name[-6:]}"
