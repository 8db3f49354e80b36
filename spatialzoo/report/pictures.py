"""The statistician's pictures: those that suit any fit, and those that its terms ask for."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spatialzoo import outputs, plots
from spatialzoo.composition.model import ComposedModel
from spatialzoo.errors import InputError
from spatialzoo.labelling import scalar_draws
from spatialzoo.plots.priors import draw_over_prior
from spatialzoo.plots.style import PALETTE
from spatialzoo.plots.values import plot_fitted
from spatialzoo.priors.terms.presentation import Picture

# Two pictures stand side by side on a page, and one fills a phone's width.
WIDTH, DOTS_PER_INCH = 5.0, 150
MOST_PARAMETERS = 12
_STYLE: Any = {"text.usetex": False, "font.size": 9.5, "axes.spines.top": False}
_STYLE |= {"axes.spines.right": False}


class Drawn(NamedTuple):
    caption: str
    png: str  # in base 64; empty if it could not be drawn, when the caption says why


def as_png(figure: Figure, **options: Any) -> str:
    png = io.BytesIO()
    with matplotlib.rc_context({"text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(png, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None}, **options)
    return base64.b64encode(png.getvalue()).decode()


def draw(model: pm.Model, idata: xr.DataTree, pictures: Iterable[Picture]) -> list[Drawn]:
    output = cache(lambda name: getattr(outputs, name)(model, idata))
    seen = set()  # two terms may ask for the same picture

    def each(pictures: Iterable[Picture]) -> Iterator[Drawn]:
        for picture in pictures:
            if picture.caption in seen:
                continue
            seen.add(picture.caption)
            try:
                yield Drawn(picture.caption, _png(picture, model, idata, output))
            except InputError as error:
                if picture.instead is None:
                    yield Drawn(f"{picture.caption} Not drawn: {error}", "")
                else:
                    yield from each(picture.instead)

    return list(each(pictures))


def _png(picture: Picture, model: pm.Model, idata: xr.DataTree, output: Callable[..., Any]) -> str:
    plot = getattr(plots, picture.plot) if isinstance(picture.plot, str) else picture.plot
    given = {keyword: output(name) for keyword, name in picture.outputs.items()}
    height = max(WIDTH * picture.size[1] / picture.size[0], 3.0)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(WIDTH, height), layout="constrained")
        plot(model, idata, ax=figure.subplots(1, picture.panels), **picture.options, **given)
        for ax in figure.axes:
            ax.set_title("")  # the caption says it
            if isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):
                locator.set_params(nbins=6 // picture.panels)
        return as_png(figure)


def pictures_of_fit(responses: list[str], pit: np.ndarray | None) -> list[Picture]:
    """The data against the fit, and against what the fit predicts."""
    pictures = [Picture("The data against the posterior mean.", plot_fitted)]
    for name in responses:
        caption = f"The values of “{name}” against data sets simulated from the fit."
        pictures.append(Picture(caption, "plot_posterior_predictive", {"response": name}))
    if pit is not None:
        caption = (
            "The probability integral transform (PIT) of each observation, predicted from the "
            "others. It is flat if the predictions are calibrated; grey holds 99% of such bars."
        )
        table = pd.DataFrame({"pit": pit})
        pictures.append(Picture(caption, lambda *_, ax: plots.plot_pit(table, ax=ax)))
    return pictures


def parameter_pictures(
    composed: ComposedModel, posterior: xr.Dataset, traces: bool
) -> tuple[list[Drawn], int]:
    """Hyperparameters and then coefficients over their priors, and how many are left out."""
    names = [each.name for each in composed.parameters.free]
    names += [each.beta for each in composed.predictors if each.coefficients.size]
    priors = composed.structure.marginal_priors()
    draws = {label: x for label, x in scalar_draws(posterior, names).items() if label in priors}
    drawn = []
    for label, x in list(draws.items())[:MOST_PARAMETERS]:
        with matplotlib.rc_context(_STYLE):
            figure = Figure(figsize=(WIDTH if traces else WIDTH / 2, 1.3))
            ax = figure.add_axes((0.6, 0.2, 0.35, 0.74) if traces else (0.1, 0.2, 0.8, 0.74))
            draw_over_prior(ax, x.ravel(), priors[label])
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
            if traces:
                trace = figure.add_axes((0.12, 0.2, 0.42, 0.74), xlim=(0, max(x.shape[1] - 1, 1)))
                for k, chain in enumerate(x):
                    trace.plot(chain, color=PALETTE[k % len(PALETTE)], linewidth=0.4, alpha=0.7)
                trace.locator_params(nbins=3)
                trace.tick_params(labelsize="small")
                trace.yaxis.set_major_formatter("{x:z.6g}")
            drawn.append(Drawn(label, as_png(figure)))
    return drawn, len(draws) - len(drawn)
