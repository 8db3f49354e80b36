"""Pictures of the studies' tables, and of PIT values."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from spatialzoo.errors import InputError
from spatialzoo.plots.style import BLUE, PALETTE, VERMILION, axes_or_new, literal, panels


def plot_coverage(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each parameter's coverage from `coverage_study`, with a 95% confidence interval.

    Parameters
    ----------
    table : pandas.DataFrame
        As `diagnostics.coverage_study` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    _require(table, "coverage_lower", "coverage_study")
    names, models = pd.Index(table["parameter"].unique()), table.groupby("model", sort=False)
    ax = axes_or_new(ax, (7, 1.6 + 0.32 * len(names)))
    for k, (model, part) in enumerate(models):
        y = names.get_indexer(part["parameter"]) + 0.6 * ((k + 0.5) / len(models) - 0.5)
        failed, colour = part["failed"].max(), PALETTE[k % len(PALETTE)]
        ax.hlines(y, part["coverage_lower"], part["coverage_upper"], color=colour)
        label = literal(model) + (f" ({failed} failed)" if failed else "")
        ax.plot(part["coverage"], y, "o", color=colour, label=label, clip_on=False)
    if "probability" in table.attrs:
        ax.axvline(table.attrs["probability"], color="0.4", linestyle="--", label="Nominal")
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set(xlabel="Intervals that cover the true value", ylim=(len(names) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_title(f"Coverage in {table['replicates'].max()} simulated data sets")
    return ax


def plot_calibration(table: pd.DataFrame) -> Figure:
    """A histogram of ranks for each row of `calibration_study`'s table.

    A ∪ means a posterior that is too narrow, a ∩ one too wide, and a slope a bias.

    Parameters
    ----------
    table : pandas.DataFrame
        As `diagnostics.calibration_study` returns it.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.
    """
    _require(table, "p_adjusted", "calibration_study")
    if "ranks" not in table.attrs:
        raise InputError("The table has lost its ranks. Call calibration_study with its `folder`.")
    figure, axes = panels(len(table))
    for ax, row in zip(axes, table.to_dict("records"), strict=True):
        _histogram(ax, table.attrs["ranks"][row["parameter"]], BLUE if row["passed"] else VERMILION)
        ax.set_title(f"{literal(row['parameter'])}\np = {row['p_adjusted']:.2g}", fontsize="small")
    failed = table["failed"].max()
    figure.supxlabel("Rank of the true value among the draws; grey holds 99% of uniform bars")
    figure.supylabel("Simulated data sets" + (f" ({failed} more failed)" if failed else ""))
    return figure


def plot_pit(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The PIT values of `leave_one_out`, or of `cross_validate(..., pointwise=True)`.

    Parameters
    ----------
    table : pandas.DataFrame
        One row for each observation, with the column `pit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    _require(table, "pit", "leave_one_out")
    ax, lost = axes_or_new(ax, (5.5, 3.4)), table["pit"].isna().sum()
    _histogram(ax, table["pit"].dropna(), BLUE)
    ax.set_xlabel("Predicted probability of a lower value (PIT)")
    ax.set_ylabel("Observations" + (f" ({lost} more failed)" if lost else ""))
    ax.set_title("Grey holds 99% of the bars of calibrated predictions", fontsize="medium")
    return ax


def plot_prior_sensitivity(table: pd.DataFrame) -> Figure:
    """Each parameter's posterior mean and interval under each design of `prior_sensitivity`.

    Parameters
    ----------
    table : pandas.DataFrame
        As `diagnostics.prior_sensitivity` returns it.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.
    """
    _require(table, "shift", "prior_sensitivity")
    designs, parameters = pd.Index(table["design"].unique()), table.groupby("parameter", sort=False)
    failed = set(table.loc[table["failed"], "design"])
    labels = [literal(name) + " (failed)" * (name in failed) for name in designs]
    figure, axes = panels(len(parameters))
    for ax, (name, part) in zip(axes, parameters, strict=True):
        y = designs.get_indexer(part["design"])
        colours = [PALETTE[k % len(PALETTE)] for k in y]
        ax.hlines(y, part["lower"], part["upper"], colors=colours)
        ax.scatter(part["mean"], y, c=colours)
        ax.set_yticks(range(len(designs)), labels)
        ax.set_ylim(len(designs) - 0.5, -0.5)
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.set_title(literal(name), fontsize="small")
    share = f"{100 * table.attrs['probability']:g}% " if "probability" in table.attrs else ""
    figure.supxlabel(f"Posterior mean and {share}interval")
    figure.supylabel("Design of the priors")
    return figure


def _require(table: Any, column: str, maker: str) -> None:
    if not isinstance(table, pd.DataFrame) or column not in table or table.empty:
        raise InputError(f"Expected the table that sz.diagnostics.{maker} returns.")


def _histogram(ax: Axes, values: Any, colour: str) -> None:
    bins = int(np.clip(len(values) // 20, 4, 20))
    ax.axhspan(*stats.binom.interval(0.99, len(values), 1 / bins), color="0.88", zorder=0)
    ax.hist(values, bins, range=(0, 1), color=colour, alpha=0.75, edgecolor="white")
    ax.set_xlim(0, 1)
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
