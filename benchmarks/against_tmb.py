"""Our exact fit beside TMB's point estimate with standard errors, which stands in for R-INLA."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import problems
import pymc as pm
from harness import PEERS, Row, Run, largest_gap, ours, require_r, with_r

from spatialzoo.composition.pymc_model import composed_of


def _triplets(matrix: Any) -> pd.DataFrame:
    entries = matrix.tocoo()
    return pd.DataFrame({"i": entries.row, "j": entries.col, "x": entries.data})


def _tmb(model: pm.Model) -> Run:
    """On our mesh, with our priors, and from our starting point."""
    composed = composed_of(model)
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
    )


def _rows(problem: str, build: Callable, allowed: int) -> Iterator[Row]:
    require_r("TMB")
    peer, run = _tmb(build()), ours(build, draws=250, tune=100)
    gap, peer.draws = largest_gap(run, peer.draws), {}
    ratio = run.seconds / peer.seconds
    result, target = f"{ratio:.2g} times its time; {gap}", f"ESS 400 in {allowed} times"
    met = run.converged and ratio <= allowed
    yield Row(problem, str(run), f"TMB: {peer}", result, target, met)
    if allowed == 2:
        run = ours(build, method="laplace", draws=50, hold_at_mode=True)
        ratio, run.draws = run.seconds / peer.seconds, {}
        result = f"{ratio:.2g} times its time"
        yield Row("The same by Laplace, at the mode", str(run), "", result, "no slower", ratio <= 1)


def rutting_tmb() -> Iterator[Row]:
    yield from _rows("Rutting I, non-stationary (simulated)", problems.rutting, 2)


def gulf() -> Iterator[Row]:
    yield from _rows("Barrier, Gulf of St Lawrence (simulated)", problems.gulf, 5)
