"""A tunnel's damage as it was observed, and the check on cells that were held out."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from spatialzoo.columns import as_table, label_column, numeric_column, refuse_rows
from spatialzoo.data_adapters.tunnel import face_order
from spatialzoo.errors import InputError, require_choice
from spatialzoo.plots.style import BLUE, VERMILION, axes_or_new, literal

MOST_LABELS = 40  # of held-out cells, beyond which they would overlap


def plot_observed_damage(
    cells: pd.DataFrame,
    response: str,
    *,
    year: int | None = None,
    time: str = "year",
    position: str = "chainage",
    face: str = "face",
    ax: Axes | None = None,
) -> Axes:
    """The tunnel unrolled, coloured by one year's readings (Julkunen 2021, figure 5).

    It needs no model. A cell that was not inspected is grey, and a sound one is pale. All the years
    share one colour scale, so that their pictures can be compared.

    Parameters
    ----------
    cells : pandas.DataFrame
        One row for each cell and year, as `data_adapters.tunnel_cells` gives.
    response : str
        The column of damage.
    year : int, optional
        The year to show. By default, the last.
    time : str, default "year"
        The column of years.
    position : str, default "chainage"
        The column of distances along the tunnel.
    face : str, default "face"
        The column of faces. They run round the profile in the order of their categories or, if they
        have none, of the rows of each ring.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    cells = as_table(cells)
    damage, years = numeric_column(cells, response, allow_missing=True), label_column(cells, time)
    along, sides = numeric_column(cells, position), label_column(cells, face)
    places = pd.DataFrame({"ring": along, "face": sides.array})
    year = years.max() if year is None else year
    require_choice("year", year, sorted(years.unique().tolist()))
    shown = (years == year).to_numpy()
    repeated = places.assign(shown=shown).duplicated().to_numpy() & shown
    refuse_rows(cells, repeated, "A cell is read again", "Keep one reading of it, or their mean.")
    faces, (middles, ring) = face_order(places.drop_duplicates()), np.unique_inverse(along)
    if len(middles) < 2 or np.isnan(damage).all():
        raise InputError(f"The picture needs two rings, and some values of {response!r}.")
    grid = np.full((len(faces), len(middles)), np.nan)
    grid[faces.get_indexer(pd.Index(sides))[shown], ring[shown]] = damage[shown]

    ax, rows = axes_or_new(ax, (10, 2.4)), np.arange(len(faces))
    colours = colormaps["YlOrRd"].with_extremes(bad="0.75")
    lowest, highest = min(np.nanmin(damage), 0), np.nanmax(damage)
    image = ax.pcolormesh(middles, rows, grid, cmap=colours, vmin=lowest, vmax=highest)
    ax.figure.colorbar(image, ax=ax, label=literal(response), pad=0.02)
    ax.set_yticks(rows, [literal(name) for name in faces])
    ax.set(xlabel=literal(position), ylabel=literal(face), title=literal(f"Observed in {year}"))
    return ax


def plot_held_out(
    check: pd.DataFrame, *, response: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each held-out cell's prediction interval, and its true value (Julkunen 2021, figure 13).

    The cells run from the lowest prediction to the highest.

    Parameters
    ----------
    check : pandas.DataFrame
        The table that `outputs.held_out_check` gives.
    response : str, optional
        The response to show. By default, the first that was held out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    needed = {"mean", "y_lower", "y_upper", "observed", "inside"}
    is_check = isinstance(check, pd.DataFrame) and needed <= set(check) and len(check)
    if not is_check or check.index.names[2:] != ["response"]:
        raise InputError("`check` must be a table as sz.outputs.held_out_check gives it.")
    responses = check.index.unique("response")
    response = responses[0] if response is None else response
    require_choice("response", response, responses)
    rows = pd.DataFrame(check.xs(response, level="response"))
    rows = rows.sort_index().sort_values("mean", kind="stable")

    ax, x = axes_or_new(ax), np.arange(len(rows))
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.3, "linewidth": min(6, 300 / len(rows))}
    ax.vlines(x, rows["y_lower"], rows["y_upper"], label="Prediction interval", **band)
    ax.plot(x, rows["mean"], "o", color=BLUE, markersize=4, label="Posterior mean")
    ax.plot(x, rows["observed"], "x", color=VERMILION, label="Held-out value")
    time, area = rows.index.names
    if len(rows) <= MOST_LABELS:
        several = len(rows.index.unique(0)) > 1
        names = [f"{cell}, {when}" if several else cell for when, cell in rows.index]
        ax.set_xticks(x, [literal(name) for name in names], rotation=90, fontsize="small")
        ax.set_xlabel(literal(f"{area}, {time}" if several else area))
    else:
        ax.set_xlabel("Held-out values, in the order of their predictions")
    title = f"{rows['inside'].sum()} of {len(rows)} held-out values lie in their intervals"
    ax.set(ylabel=literal(response), title=title)
    ax.legend(fontsize="small")
    return ax
