"""Our fits beside sdmTMB's maximum of the likelihood with standard errors, on the same mesh."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd
import problems
from harness import Row, Run, options, ours, theirs, with_r
from rows import by_time

from spatialzoo.composition.pymc_model import composed_of

ESS = {"`ess=400`": {"ess": 400}}
PATIENCE = 150  # CPU seconds; on Piemonte, sdmTMB needs over seven times as many


def _sdmtmb(problem: str, build: Callable, **settings: Any) -> Run:
    """The data and the mesh are taken from our model, so the two sides cannot differ in them."""
    recipe = composed_of(build()).recipe
    mesh = recipe.terms[0].mesh
    return with_r(
        "sdmTMB",
        "sdmtmb.R",
        problem,
        patience=PATIENCE,
        table=recipe.data,
        vertices=pd.DataFrame(mesh.vertices),
        triangles=pd.DataFrame(mesh.triangles + 1),
        **settings,
    )


def _rows(title: str, problem: str, fits: dict[str, dict], **size: Any) -> Iterator[Row]:
    build = partial(problems.published, problem, **size)
    peer = theirs(_sdmtmb, problem, build)
    for words, settings in fits.items():
        yield by_time(f"{title}, {words}", "sdmTMB", ours(build, **settings), peer)


def pcod_a() -> Iterator[Row]:
    at_mode = {"method": "laplace", "hold_at_mode": True}
    fits = {"default settings": {}, "Laplace at the mode": at_mode} | ESS
    yield from _rows("Pacific cod A, Bernoulli", "pcod_a", fits)


def pcod_b() -> Iterator[Row]:
    yield from _rows("Pacific cod B, with yearly fields", "pcod_b", ESS)


def pcod_c() -> Iterator[Row]:
    yield from _rows("Pacific cod C, Tweedie", "pcod_c", ESS)


def piemonte() -> Iterator[Row]:
    days = 12 if options.tiny else 182
    yield from _rows("Piemonte PM10, Matérn ⊗ AR(1)", "piemonte_pm10", ESS, days=days)
