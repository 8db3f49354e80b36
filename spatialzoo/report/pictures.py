"""Draws the pictures that a model's terms ask for."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import matplotlib
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

from spatialzoo import outputs, plots
from spatialzoo.errors import InputError
from spatialzoo.plots.values import plot_fitted
from spatialzoo.priors.terms.presentation import Picture


class Drawn(NamedTuple):
    caption: str
    png: str  # in base 64; empty if it could not be drawn, when the caption says why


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

    return list(each([*pictures, Picture("The data against the posterior mean.", plot_fitted)]))


def _png(picture: Picture, model: pm.Model, idata: xr.DataTree, output: Callable[..., Any]) -> str:
    plot = getattr(plots, picture.plot) if isinstance(picture.plot, str) else picture.plot
    given = {keyword: output(name) for keyword, name in picture.outputs.items()}
    figure, png = Figure(figsize=picture.size, layout="constrained"), io.BytesIO()
    with matplotlib.rc_context({"text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot(model, idata, ax=figure.subplots(1, picture.panels), **picture.options, **given)
        figure.savefig(png, format="png", dpi=130, bbox_inches="tight", metadata={"Software": None})
    return base64.b64encode(png.getvalue()).decode()
