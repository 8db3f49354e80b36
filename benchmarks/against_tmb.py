"""Our exact fit beside TMB's point estimate with standard errors, which stands in for R-INLA."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import problems
from harness import PEERS, Row, Run, ours, theirs, with_r
from rows import by_time

from spatialzoo.composition.pymc_model import composed_of

SHORT = {"draws": 250, "tune": 100}


def _triplets(matrix: Any) -> pd.DataFrame:
    entries = matrix.tocoo()
    return pd.DataFrame({"i": entries.row, "j": entries.col, "x": entries.data})


def _tmb(build: Callable, **settings: Any) -> Run:
    """On our mesh, with our priors, and from our starting point."""
    composed = composed_of(build())
    field, y, parameters = composed.fields[0], composed.observations.y, composed.parameters
    mesh, rows = field.mesh, pd.DataFrame({"y": y, "year": 0})
    if mesh.dimension == 1:
        aadt, rows["year"] = composed.recipe.data["aadt"], composed.projectors[2].indices
        excess = (field.covariates[:, 0] - aadt.min()) / np.ptp(aadt)
        mass, stiffness = mesh.mass(), mesh.stiffness()
    else:
        weight, excess = np.where(field.open_triangles, 1, 0.2**2), 0.0
        mass, stiffness = mesh.mass(weight), mesh.stiffness(weight)
    priors = {each.name: each.prior.arguments for each in parameters.free}
    start = parameters.from_free(parameters.start())[0]
    names = {"sigma": "sigma", "range": "field_range", "sd": "field_sd", "year_sd": "sigma"}
    numbers = [y.mean(), 2.5 * y.std(), *priors["field_sd"], *priors["field_range"]]
    return with_r(
        "TMB",
        "tmb.R",
        PEERS,
        mesh.dimension,
        rows=rows,
        nodes=pd.DataFrame(
            {"mass": mass, "stretch": np.sqrt(mesh.mass() / mass), "excess": excess}
        ),
        A=_triplets(composed.projectors[1]),
        G=_triplets(stiffness),
        prior=pd.DataFrame({"value": numbers}),
        start=pd.DataFrame([{f"log_{key}": np.log(start[name]) for key, name in names.items()}]),
        **settings,
    )


def rutting_tmb() -> Iterator[Row]:
    problem, peer = "Rutting I, non-stationary (simulated)", theirs(_tmb, problems.rutting)
    yield by_time(f"{problem}, `draws=250`", "TMB", ours(problems.rutting, **SHORT), peer)
    run = ours(problems.rutting, method="laplace", draws=50, hold_at_mode=True)
    yield by_time(f"{problem}, Laplace at the mode", "TMB", run, peer)


def gulf() -> Iterator[Row]:
    problem, peer = "Barrier, Gulf of St Lawrence (simulated)", theirs(_tmb, problems.gulf)
    yield by_time(f"{problem}, `draws=250`", "TMB", ours(problems.gulf, **SHORT), peer)
