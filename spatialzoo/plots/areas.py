"""Maps of areas, and the unrolled picture of a tunnel."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from scipy.sparse.csgraph import depth_first_order

from spatialzoo.blocks import mean_of_draws
from spatialzoo.columns import label_column, name_key, numeric_column
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.places import locate
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.data_adapters.tunnel import face_order
from spatialzoo.errors import InputError, require_choice
from spatialzoo.geometry.graph import Graph
from spatialzoo.geometry.labels import distinct_labels, find, positions
from spatialzoo.geometry.maps import as_map, outlines_of
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.outputs.areas import areal_term, field_index, graph_of, relative_risks
from spatialzoo.outputs.damage import damage_forecast
from spatialzoo.plots.style import DIVERGING, SEQUENTIAL, axes_or_new, literal, round_log_ticks

NO_VALUE = "0.75"
_RISKS = {
    "risk": ("mean", "Relative risk"),
    "exceedance": ("exceedance", "Probability that the relative risk is above {:g}"),
    "residual": ("residual_mean", "Residual relative risk"),
    "residual_exceedance": (
        "residual_exceedance",
        "Probability that the residual risk is above {:g}",
    ),
}
_FORECASTS = {
    "change_mean": "Forecast change in {}",
    "change_sd": "Sd of the change in {}",
    "increase": "Probability that {} increases",
    "mean": "Forecast of {}",
    "sd": "Sd of the forecast of {}",
    "now": "Fitted {}",
}


def plot_areas(
    model: pm.Model,
    idata: xr.DataTree,
    shapes: pd.DataFrame | None = None,
    *,
    show: str | None = None,
    threshold: float = 1.0,
    time: int | None = None,
    response: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of posterior means or probabilities. Areas without a value are grey.

    `shapes` is a GeoDataFrame of polygons or lines, with the ids in the model's area column or in
    its index; by default they are the model's own. `show` is "field" or, for counts, "risk" (their
    default), "exceedance", "residual" or "residual_exceedance", as in `relative_risks`. The last
    time and the first response are shown unless others are chosen.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    shapes : pandas.DataFrame, optional
        The outlines of the areas.
    show : str, optional
        What the colours stand for.
    threshold : float, default 1.0
        The relative risk for the maps of exceedance.
    time : int, optional
        The time to show. By default, the last.
    response : str, optional
        The response to show. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    composed = composed_of(model)
    term, counts = areal_term(composed), composed.family.exposure == "rate"
    show = show or ("risk" if counts else "field")
    require_choice("show", show, [*_RISKS, "field"])
    if shapes is None:
        shapes = _kept_shapes(composed, graph_of(term).labels.rename(term.area))
    shapes = outlines_of(shapes, term.area)
    nodes = positions(graph_of(term).labels, shapes.index, "`shapes`")

    if show == "field":
        mean = mean_of_draws(checked_posterior(composed.structure, idata)[term.name])
        ordered = mean.transpose(*composed.reported[term.name]).values.ravel()
        values, label = pd.Series(ordered, field_index(composed, term)), "Field, on the link scale"
    else:
        name, label = _RISKS[show]
        values = relative_risks(model, idata, threshold=threshold)[name]
    title = [composed.recipe.title]
    for argument, level, chosen, default in (
        ("time", term.time, time, -1),
        ("response", "response", response, 0),
    ):
        if level is not None and level in values.index.names:
            choices = values.index.unique(level)
            chosen = choices[default] if chosen is None else chosen
            require_choice(argument, chosen, choices)
            values, title = values.xs(chosen, level=level), [*title, str(chosen)]
        elif chosen is not None:
            raise InputError(f"The field has no {argument} to choose. Leave `{argument}` out.")

    shown, ax = values.to_numpy()[nodes], axes_or_new(ax, (8, 5))
    scale = _colour_scale(shown, show)
    edges = {"edgecolor": "0.4", "linewidth": 0.2} if "Polygon" in shapes.geom_type.iloc[0] else {}
    shapes.plot(ax=ax, color=scale.to_rgba(np.ma.masked_invalid(shown)), **edges)
    bar = ax.figure.colorbar(
        scale, ax=ax, label=label.format(threshold), location="bottom", shrink=0.6
    )
    if isinstance(scale.norm, colors.LogNorm):
        round_log_ticks(bar.ax.xaxis, *scale.get_clim(), most=7)
    ax.set(title=literal(", ".join(title)), **_axis_labels(shapes.crs))
    return ax


def _kept_shapes(composed: ComposedModel, areas: pd.Index) -> Any:
    """Those of the fitted table, or else of any map that the model keeps."""
    if as_map(composed.recipe.data) is not None:
        return composed.recipe.data
    shapes = locate(composed, pd.DataFrame(index=areas)).shapes
    return None if shapes is None else shapes.dropna()


def plot_tunnel(
    model: pm.Model,
    idata: xr.DataTree,
    forecast: pd.DataFrame | None = None,
    *,
    show: str = "change_mean",
    response: str | None = None,
    position: str | None = None,
    face: str = "face",
    ax: Axes | None = None,
) -> Axes:
    """The tunnel unrolled, its length across and its faces up, coloured by a forecast.

    `show` is a column of `damage_forecast`: "change_mean", "change_sd", "increase", "mean", "sd" or
    "now". Pass that table as `forecast` to draw several pictures from it. `position` and `face` are
    columns of the fitted table; the first is "chainage" by default, or else "ring".

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    forecast : pandas.DataFrame, optional
        From `outputs.damage_forecast`. By default it is made here.
    show : str, default "change_mean"
        What the colours stand for.
    response : str, optional
        The response to show. By default, the first.
    position : str, optional
        The column of distances along the tunnel.
    face : str, default "face"
        The column of faces, such as the walls and the crown.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    composed = composed_of(model)
    term, data = areal_term(composed), composed.recipe.data
    response = composed.design.responses[0] if response is None else response
    require_choice("show", show, _FORECASTS)
    require_choice("response", response, composed.design.responses)
    cells = lining(data, graph_of(term), term.area, position, face)
    faces, position = cells.faces, cells.position
    middles, ring = np.unique(cells.along, return_inverse=True)

    checked_posterior(composed.structure, idata)
    forecast = damage_forecast(model, idata) if forecast is None else forecast
    if (
        not isinstance(forecast, pd.DataFrame)
        or show not in forecast
        or "response" not in forecast.index.names
    ):
        raise InputError("`forecast` must be a table as sz.outputs.damage_forecast gives it.")
    values = forecast[show].xs(response, level="response")
    by_node = np.full(len(graph_of(term)), np.nan)
    by_node[positions(graph_of(term).labels, values.index, "`forecast`")] = values
    grid = np.full((len(faces), len(middles)), np.nan)
    grid[cells.face, ring] = by_node[cells.node]

    ax, scale = axes_or_new(ax, (10, 2.8)), _colour_scale(grid, show)
    rows = np.arange(len(faces))
    norm = cast(colors.Normalize, scale.norm)
    ax.pcolormesh(_edges(middles), _edges(rows), grid, cmap=scale.cmap, norm=norm)
    ax.figure.colorbar(scale, ax=ax, label=_FORECASTS[show].format(literal(response)), pad=0.02)
    ax.set_yticks(rows, [literal(name) for name in faces])
    ax.set(xlabel=literal(position), ylabel=literal(face), title=literal(composed.recipe.title))
    return ax


class Lining(NamedTuple):
    """Each cell's node in the graph, its distance along the tunnel, and the number of its face."""

    node: np.ndarray
    along: np.ndarray
    face: np.ndarray
    faces: pd.Index
    position: str  # the column of the distances


def lining(
    data: pd.DataFrame, graph: Graph, area: str, position: str | None = None, face: str = "face"
) -> Lining:
    position = position or ("chainage" if "chainage" in map(name_key, data) else "ring")
    cells = pd.DataFrame(
        {
            "node": graph.locate(data, area),
            "ring": numeric_column(data, position),
            "face": label_column(data, face).array,
        }
    )
    cells = cells.drop_duplicates()
    if cells.duplicated("node").any() or cells.duplicated(["ring", "face"]).any():
        raise InputError(f"Each cell must have one place of its own in {position!r} and {face!r}.")
    faces = _faces_in_order(cells, graph)
    numbers = faces.get_indexer(pd.Index(cells["face"]))
    return Lining(cells["node"].to_numpy(), cells["ring"].to_numpy(), numbers, faces, position)


def _faces_in_order(cells: pd.DataFrame, graph: Graph) -> pd.Index:
    """As the cells' ids run, or as the graph links the faces where it makes a chain of them."""
    labels = graph.labels[cells["node"]]
    cells = cells.iloc[find(distinct_labels(labels), labels).argsort()]
    kind = cells["face"].dtype
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        return face_order(cells)
    ring = cells[cells["ring"] == cells.groupby("ring").size().idxmax()]
    links = graph.weights[ring["node"].to_numpy()][:, ring["node"].to_numpy()]
    ends = np.flatnonzero(np.diff(links.indptr) == 1)
    if len(ends) == 2 and links.nnz == 2 * (len(ring) - 1):
        chain = depth_first_order(links, ends[0], return_predecessors=False)
        if len(chain) == cells["face"].nunique():
            return pd.Index(ring["face"].to_numpy()[chain])
    return face_order(cells)


def _edges(middles: np.ndarray) -> np.ndarray:
    gaps = np.diff(middles) if len(middles) > 1 else np.ones(1)
    return np.r_[middles - np.r_[gaps[0], np.diff(middles)] / 2, middles[-1] + gaps[-1] / 2]


def _colour_scale(values: np.ndarray, show: str) -> ScalarMappable:
    """Diverging about whatever value means "nothing unusual", where there is one."""
    lowest, highest, name = np.nanmin(values), np.nanmax(values), DIVERGING
    norm: colors.Normalize
    if show in ("risk", "residual") and lowest < 1 < highest:
        reach = max(highest, 1 / lowest)
        norm = colors.LogNorm(1 / reach, reach)
    elif show in ("exceedance", "residual_exceedance", "increase"):
        norm = colors.Normalize(0, 1)
    elif show in ("field", "change_mean"):
        norm = colors.CenteredNorm(0, max(highest, -lowest))
    else:
        norm, name = colors.Normalize(lowest, highest), SEQUENTIAL
    return ScalarMappable(norm, colormaps[name].with_extremes(bad=NO_VALUE))


def _axis_labels(crs: Any) -> dict[str, str]:
    if crs is None:
        return {"xlabel": "x", "ylabel": "y"}
    x, y = ("Longitude", "Latitude") if crs.is_geographic else ("Easting", "Northing")
    unit = crs.axis_info[0].unit_name
    return {"xlabel": f"{x} ({unit})", "ylabel": f"{y} ({unit})"}
