"""Surfaces through points, non-stationary or round barriers (Krainski et al. 2018)."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import structural_rank

from spatialzoo.columns import as_table
from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_parts import MEAN, split
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.composition.response import read_exposure, read_responses
from spatialzoo.errors import InputError, SpatialzooWarning, warn
from spatialzoo.families import FAMILIES, Family
from spatialzoo.geometry.coordinates import planar_domain
from spatialzoo.geometry.default_mesh import default_mesh
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.geometry.types import Shapes
from spatialzoo.models.composer import compose
from spatialzoo.priors.hyperpriors.constructors import pc_range, pc_sd
from spatialzoo.priors.hyperpriors.parameters import choose_priors
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.barrier import Barrier
from spatialzoo.priors.terms.matern import Matern
from spatialzoo.priors.terms.mesh_field import require_mesh, row_places
from spatialzoo.priors.terms.random_walk import RandomWalk
from spatialzoo.priors.terms.term import Term
from spatialzoo.priors.types import Priors

NOISELESS_SHARE = 1e-3  # of the response's sd


def matern_field(
    formula: str,
    data: pd.DataFrame,
    *,
    coords: tuple[str, str] | None = None,
    mesh: Mesh | None = None,
    nonstationary: str | Sequence[str] | Mapping[str, ArrayLike] | None = None,
    family: str | Family = "gaussian",
    exposure: str | None = None,
    noise: bool = True,
    alpha: int = 2,
    crs: str | None = None,
    priors: Priors = None,
) -> pm.Model:
    """A smooth surface through point data (Krainski et al. 2018, section 5.1).

        y_i ~ family(η_i),   η_i = log E_i + x_iᵀβ + u(s_i),   u a Matérn field of smoothness 1

        log range(s) = log field_range + field_range_slope · (z(s) − min z),   and so for the sd

    The posterior has `beta`, `field` (u at the mesh's nodes), `field_range` in the units of the
    mesh, `field_sd` in those of η, and `sigma` for a Gaussian response.

    Parameters
    ----------
    formula : str
        The response and any covariates, such as "depth ~ 1".
    data : pandas.DataFrame
        A table, or a GeoDataFrame of points. A blank response is predicted.
    coords : tuple of str, optional
        The columns of x and y, longitude first. A GeoDataFrame needs none.
    mesh : Mesh, optional
        From `sz.geometry.make_mesh`. By default it is made from the sites, and is finest at them.
    nonstationary : str or list of str or dict, optional
        The covariates z of range and sd: a column, a list of them, or a dict of values at the
        mesh's nodes. A column that is not a coordinate is interpolated to the nodes.
    family : str or Family, default "gaussian"
        Any family that `compose` takes, such as "gaussian", "poisson", "binomial" or "gamma".
    exposure : str, optional
        The column E of a count, or the trials of a binomial response.
    noise : bool, default True
        False for exact Gaussian data: sigma is fixed at 0.001 times the response's sd.
    alpha : int, default 2
        The power of the SPDE's operator. 1 gives a much rougher field with no finite variance,
        whose covariance at a distance r is field_sd² K₀(2r / field_range). It needs a `mesh`.
    crs : str, optional
        The CRS of data that state none, such as "EPSG:4326", or "planar" if they are not degrees.
    priors : dict or str, optional
        A dict by name, or "paper": N(0, 1) on log sd, log range and the range's slope, no slope in
        the sd, β ~ N(0, 1000) and a Gamma(1, 5e-5) noise precision.

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Krainski, E. T., et al. (2018). Advanced Spatial Modeling with Stochastic Partial Differential
    Equations Using R and INLA, chapter 5. Chapman and Hall/CRC.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table, _ = sz.examples.simulated_lake(readings=30)
    >>> model = sz.models.matern_field("reading ~ 1", table, coords=("x", "y"))
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    data = as_table(data)
    if mesh is None and alpha == 1:
        raise InputError(
            "With alpha=1 the field's variance depends on the size of the triangles, so the mesh "
            "is part of the model. Pass an even one, from sz.geometry.make_mesh(..., edge=...)."
        )
    if mesh is None:
        sites, plane = row_places(data, coords, crs)
        mesh = default_mesh(sites, _observed_rows(formula, data), plane, exact=not noise)
    term = Matern(mesh, coords=coords, nonstationary=nonstationary, alpha=alpha, crs=crs)
    chosen = choose_priors(priors, _paper(term, noise and family == "gaussian"))
    if not noise:
        if family != "gaussian" or "sigma" in chosen:
            raise InputError('noise=False needs family="gaussian", and no prior for "sigma".')
        chosen["sigma"] = NOISELESS_SHARE * _response_sd(formula, data)
    title = f"{'Non-stationary ' if term.nonstationary else ''}Matérn field"
    model = compose(
        formula, data, terms=[term], family=family, exposure=exposure, priors=chosen, title=title
    )
    if not noise:
        _warn_if_overdetermined(model)
    return model


def _paper(term: Matern, has_sigma: bool) -> dict[str, Any]:
    standard = Prior("LogNormal", (0.0, 1.0))
    paper: dict[str, Any] = {"field_range": standard, "field_sd": standard}
    paper["beta"] = Prior("Normal", (0.0, 0.001**-0.5))
    if term.nonstationary:
        paper |= {"field_range_slope": Prior("Normal", (0.0, 1.0)), "field_sd_slope": 0.0}
    return paper | ({"sigma": Prior("Gamma", (1.0, 5e-5), -2.0)} if has_sigma else {})


def _responses(formula: str, data: pd.DataFrame) -> pd.DataFrame:
    return Design(split(formula, data).sides[MEAN].fixed, data).response_table(data)


def _observed_rows(formula: str, data: pd.DataFrame) -> np.ndarray:
    """Whether each row has a response. If none has, all count, and `compose` will refuse them."""
    with warnings.catch_warnings(action="ignore", category=SpatialzooWarning):  # compose gives them
        observed = _responses(formula, data).notna().any(axis=1).to_numpy()
    return observed | ~observed.any()


def _response_sd(formula: str, data: pd.DataFrame) -> Any:
    family, table = FAMILIES["gaussian"], _responses(formula, data)
    sd = np.nanstd(read_responses(table, family, read_exposure(data, None, family)), axis=0)
    if not sd.all():
        raise InputError("noise=False needs a response that varies. Check the column.")
    return sd.squeeze()[()]


def _warn_if_overdetermined(model: pm.Model) -> None:
    composed = composed_of(model)
    field: Any = composed.fields[0]
    _, distinct = np.unique(field.observed_sites, axis=0, return_index=True)
    excess = len(field.observed_sites) - structural_rank(field.at_sites[distinct])
    if excess:
        warn(
            f"With noise=False the field must pass through every observation, but the mesh has too "
            f"few nodes for {excess} of them, which can distort range and sd. Merge repeated sites "
            "and use make_mesh(..., cutoff=0), or allow noise."
        )


def barrier_field(
    formula: str,
    data: pd.DataFrame,
    *,
    domain: Shapes,
    coords: tuple[str, str] | None = None,
    mesh: Mesh | None = None,
    time: str | None = None,
    cyclic: bool = True,
    period: float | None = None,
    family: str | Family = "gaussian",
    exposure: str | None = None,
    range_fraction: float = 0.2,
    crs: str | None = None,
    priors: Priors = None,
) -> pm.Model:
    """A surface that goes round barriers (Bakka et al. 2019; Krainski et al. 2018, 5.2 and 5.3).

        y_i ~ family(η_i),   η_i = log E_i + x_iᵀβ + u(s_i) + f(t_i)

    u is a Matérn field whose range is short outside `domain`, and f is a random walk. The posterior
    has `beta`, `field` (u at the mesh's nodes), `field_range` in the units of the mesh, `field_sd`
    in those of η, `sigma` for a Gaussian response, and `time_effect` and `time_sd` with `time`.

    Parameters
    ----------
    formula : str
        The response and any covariates, such as "larvae ~ depth".
    data : pandas.DataFrame
        A table, or a GeoDataFrame of points. A blank response is predicted.
    domain : shapes
        The open space, such as water or streets: polygons, or the path of a map file.
    coords : tuple of str, optional
        The columns of x and y, longitude first. A GeoDataFrame needs none.
    mesh : Mesh, optional
        From `sz.geometry.make_mesh`. By default one is made from the sites and the domain.
    time : str, optional
        The column of times, as numbers or dates, for a random walk scaled to the sd `time_sd`.
    cyclic : bool, default True
        Whether the walk closes on itself, as over the hours of a day. Use False for years.
    period : float, optional
        The length of the cycle. By default it ends one usual step after the last time.
    family : str or Family, default "gaussian"
        Any family that `compose` takes, such as "gaussian", "poisson", "binomial" or "gamma".
    exposure : str, optional
        The column E of a count, or the trials of a binomial response.
    range_fraction : float, default 0.2
        The range in the barrier, as a share of the range in open space.
    crs : str, optional
        The CRS of input that states none, such as "EPSG:4326", or "planar" if it is not degrees.
    priors : dict or str, optional
        A dict by name, or "paper": PC priors with P(sd > 2) = 0.01 for noise and time, and medians
        of 1 for the field's sd and a fifth of the mesh's width for its range; β ~ N(0, 1000).

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Krainski, E. T., et al. (2018). Advanced Spatial Modeling with Stochastic Partial Differential
    Equations Using R and INLA, chapter 5. Chapman and Hall/CRC.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table, lake = sz.examples.simulated_lake(readings=30)
    >>> model = sz.models.barrier_field("reading ~ 1", table, domain=lake, coords=("x", "y"))
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    if time is None and period is not None:
        raise InputError("`period` belongs to a random walk in time. Name its column as `time`.")
    data = as_table(data)
    if mesh is None:
        sites, plane = row_places(data, coords, crs)
        domain, plane = planar_domain(domain, crs=crs, to_crs=plane)
        mesh = default_mesh(sites, _observed_rows(formula, data), plane, domain=domain)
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
