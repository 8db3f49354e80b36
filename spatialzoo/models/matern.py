"""Observations at points in a plane, with a Matérn field."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.sparse.csgraph import structural_rank

from spatialzoo.columns import as_table
from spatialzoo.composition.formula import Design
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.composition.response import read_exposure, read_responses
from spatialzoo.errors import InputError, SpatialzooWarning, warn
from spatialzoo.families import FAMILIES
from spatialzoo.geometry.default_mesh import default_mesh
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.models.composer import compose
from spatialzoo.priors.hyperpriors.parameters import choose_priors
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.matern import Matern
from spatialzoo.priors.terms.mesh_field import row_places

NOISELESS_SHARE = 1e-3  # of the response's sd


def matern_field(
    formula: str,
    data: pd.DataFrame,
    *,
    coords: tuple[str, str] | None = None,
    mesh: Mesh | None = None,
    nonstationary: Any = None,
    family: str = "gaussian",
    exposure: str | None = None,
    noise: bool = True,
    crs: str | None = None,
    priors: Any = None,
) -> pm.Model:
    """A smooth surface through point data (Krainski et al. 2018, section 5.1).

        y_i ~ family(η_i),   η_i = log E_i + x_iᵀβ + u(s_i),   u a Matérn field of smoothness 1

        log range(s) = log field_range + field_range_slope · (z(s) − min z),   and so for the sd

    The posterior has `beta`, `field` (u at the mesh's nodes), `field_range` in the units of the
    mesh, `field_sd` in those of η, and `sigma` for a Gaussian response.

    Parameters
    ----------
    formula
        The response and any covariates, such as "depth ~ 1".
    data
        A table, or a GeoDataFrame of points. A blank response is predicted.
    coords
        The columns of x and y, longitude first. A GeoDataFrame needs none.
    mesh
        From `sz.geometry.make_mesh`. By default it is made from the sites, and is finest at them.
    nonstationary
        The covariates z of range and sd: a column, a list of them, or a dict of values at the
        mesh's nodes. A column that is not a coordinate is interpolated to the nodes.
    family
        "gaussian", "poisson", "negative_binomial", "bernoulli" or "binomial".
    exposure
        The column E of a count, or the trials of a binomial response.
    noise
        False for exact Gaussian data: sigma is fixed at 0.001 times the response's sd.
    crs
        The CRS of data that state none, such as "EPSG:4326", or "planar" if they are not degrees.
    priors
        A dict by name, or "paper": N(0, 1) on log sd, log range and the range's slope, no slope
        in the sd, β ~ N(0, 1000) and a Gamma(1, 5e-5) noise precision.
    """
    data = as_table(data)
    if mesh is None:
        sites, plane = row_places(data, coords, crs)
        mesh = default_mesh(sites, observed_rows(formula, data), plane, exact=not noise)
    term = Matern(mesh, coords=coords, nonstationary=nonstationary, crs=crs)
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


def observed_rows(formula: str, data: pd.DataFrame) -> np.ndarray:
    """Whether each row has a response. If none has, all count, and `compose` will refuse them."""
    with warnings.catch_warnings(action="ignore", category=SpatialzooWarning):  # compose gives them
        observed = Design(formula, data).response_table(data).notna().any(axis=1).to_numpy()
    return observed | ~observed.any()


def _response_sd(formula: str, data: pd.DataFrame) -> Any:
    family, table = FAMILIES["gaussian"], Design(formula, data).response_table(data)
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
