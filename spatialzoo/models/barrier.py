"""Observations among coasts, islands or buildings."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.columns import as_table
from spatialzoo.errors import InputError
from spatialzoo.geometry.coordinates import planar_domain
from spatialzoo.geometry.default_mesh import default_mesh
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.models.composer import compose
from spatialzoo.models.matern import observed_rows
from spatialzoo.priors.hyperpriors.constructors import pc_range, pc_sd
from spatialzoo.priors.hyperpriors.parameters import choose_priors
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.barrier import Barrier
from spatialzoo.priors.terms.mesh_field import require_mesh, row_places
from spatialzoo.priors.terms.random_walk import RandomWalk
from spatialzoo.priors.terms.term import Term


def barrier_field(
    formula: str,
    data: pd.DataFrame,
    *,
    domain: Any,
    coords: tuple[str, str] | None = None,
    mesh: Mesh | None = None,
    time: str | None = None,
    cyclic: bool = True,
    period: float | None = None,
    family: str = "gaussian",
    exposure: str | None = None,
    range_fraction: float = 0.2,
    crs: str | None = None,
    priors: Any = None,
) -> pm.Model:
    """A surface that goes round barriers (Bakka et al. 2019; Krainski et al. 2018, 5.2 and 5.3).

        y_i ~ family(η_i),   η_i = log E_i + x_iᵀβ + u(s_i) + f(t_i)

    u is a Matérn field whose range is short outside `domain`, and f is a random walk. The posterior
    has `beta`, `field` (u at the mesh's nodes), `field_range` in the units of the mesh, `field_sd`
    in those of η, `sigma` for a Gaussian response, and `time_effect` and `time_sd` with `time`.

    Parameters
    ----------
    formula
        The response and any covariates, such as "larvae ~ depth".
    data
        A table, or a GeoDataFrame of points. A blank response is predicted.
    domain
        The open space, such as water or streets: polygons, or the path of a map file.
    coords
        The columns of x and y, longitude first. A GeoDataFrame needs none.
    mesh
        From `sz.geometry.make_mesh`. By default one is made from the sites and the domain.
    time
        The column of times, as numbers or dates, for a random walk scaled to the sd `time_sd`.
    cyclic
        Whether the walk closes on itself, as over the hours of a day. Use False for years.
    period
        The length of the cycle. By default it ends one usual step after the last time.
    family
        "gaussian", "poisson", "negative_binomial", "bernoulli" or "binomial".
    exposure
        The column E of a count, or the trials of a binomial response.
    range_fraction
        The range in the barrier, as a share of the range in open space.
    crs
        The CRS of input that states none, such as "EPSG:4326", or "planar" if it is not degrees.
    priors
        A dict by name, or "paper": PC priors with P(sd > 2) = 0.01 for noise and time, and medians
        of 1 for the field's sd and a fifth of the mesh's width for its range; β ~ N(0, 1000).
    """
    if time is None and period is not None:
        raise InputError("`period` belongs to a random walk in time. Name its column as `time`.")
    data = as_table(data)
    if mesh is None:
        sites, plane = row_places(data, coords, crs)
        domain, plane = planar_domain(domain, crs=crs, to_crs=plane)
        mesh = default_mesh(sites, observed_rows(formula, data), plane, domain=domain)
    else:
        require_mesh(mesh)
        domain = planar_domain(domain, crs=crs, to_crs=mesh.crs).polygon
    terms: list[Term] = [
        Barrier(mesh, domain, coords=coords, range_fraction=range_fraction, crs=crs)
    ]
    paper = {
        "beta": Prior("Normal", (0.0, 0.001**-0.5)),
        "field_sd": pc_sd(1, 0.5),
        "field_range": pc_range(np.ptp(mesh.vertices, axis=0).max() / 5, 0.5, dimension=2),
    }
    if family == "gaussian":
        paper["sigma"] = pc_sd(2, 0.01)
    if time is not None:
        terms.append(RandomWalk(time, cyclic=cyclic, period=period))
        paper["time_sd"] = pc_sd(2, 0.01)
    return compose(
        formula,
        data,
        terms=terms,
        family=family,
        exposure=exposure,
        priors=choose_priors(priors, paper),
        title="Barrier field",
    )
