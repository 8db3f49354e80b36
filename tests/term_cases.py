"""Small simulated models that between them use every option, and every term that needs one."""

import numpy as np
import pandas as pd
import pymc as pm

import spatialzoo as sz
from spatialzoo.priors import IID, Areal, Interaction, Matern, RandomWalk, Smooth, between

GRAPH = sz.geometry.Graph(np.eye(4, k=1) + np.eye(4, k=-1), range(4))
MESH = sz.geometry.Mesh(
    np.dstack(np.meshgrid(range(4), range(4))).reshape(-1, 2),
    [[k, k + step, k + 5] for k in range(11) if k % 4 < 3 for step in (1, 4)],
    "planar",
)
PLANE = {"coords": ("east", "north"), "crs": "planar"}
ICAR, YEARS = Areal(GRAPH, "area", kind="icar"), RandomWalk("year")
SD, RANGE = between(0.25, 1.0), between(1.5, 5.0)

# The family, the terms, and priors that are narrow enough to give plausible data.
CASES = {
    "by, replicate and a tie": (
        "gaussian",
        [IID("area", by="x"), Areal(GRAPH, "area", kind="icar", replicate="year")],
        {"area_x_sd": "field_sd", "field_sd": SD},
    ),
    "Matérn over time": (
        "gaussian",
        [Matern(MESH, **PLANE, time="year", stationary=True)],
        {"field_range": RANGE, "field_sd": SD, "rho_time": pm.Uniform.dist(-0.5, 0.9)},
    ),
    "anisotropy": (
        "gaussian",
        [Matern(MESH, **PLANE, anisotropic=True, replicate="year")],
        {"field_range": RANGE, "field_sd": SD},
    ),
    "walks of second order": (
        "poisson",
        [
            RandomWalk("day", order=2, scaled=False),
            RandomWalk("hour", order=2, cyclic=True, period=6, replicate="area", name="daily"),
        ],
        {"time_sd": between(0.02, 0.1), "daily_sd": SD},
    ),
    "smooths": (
        "gaussian",
        [Smooth("x", k=6), Smooth("east", k=4, by="north", time="year", order=2, name="slope")],
        {"x_smooth_sd": SD, "slope_sd": SD, "slope_rho_time": pm.Normal.dist([0.4, 0], 0.2)},
    ),
    "types I to III": (
        "gaussian",
        [
            Interaction(IID("area"), IID("year"), name="one"),
            Interaction(IID("area"), YEARS, name="two"),
            Interaction(ICAR, IID("year"), name="three"),
        ],
        {"one_sd": SD, "two_sd": SD, "three_sd": SD},
    ),
    "type IV": ("poisson", [Interaction(ICAR, YEARS)], {"interaction_sd": SD}),
}


def table(seed=0):
    rng, row = np.random.default_rng(seed), np.arange(48)
    columns = {"area": row % 4, "year": row // 12, "hour": row // 4 % 6, "x": rng.normal(size=48)}
    columns |= {"day": rng.choice([0, 1, 2, 3, 4.5, 7, 8, 9], 48), "y": rng.poisson(3, 48)}
    return pd.DataFrame(
        columns | dict(zip(PLANE["coords"], rng.uniform(0, 3, (2, 48)), strict=True))
    )


def model(name, data=None):
    family, terms, priors = CASES[name]
    priors = (
        priors | {"beta": pm.Normal.dist(1, 0.3)} | ({"sigma": SD} if family == "gaussian" else {})
    )
    data = table() if data is None else data
    return sz.models.compose("y ~ 1", data, terms=terms, family=family, priors=priors)
