"""Precisions that are stated by a covariance: of sites, of responses or of copies."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError, listing, require_count
from spatialzoo.geometry.coordinates import coordinate_array
from spatialzoo.geometry.network import RoadNetwork
from spatialzoo.geometry.places import NetworkPlaces, Places, PlanePlaces
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.symmetric import as_values, fixed_shape
from spatialzoo.priors.hyperpriors.covariance import inverse_covariance
from spatialzoo.priors.precisions.arguments import definite, parameter
from spatialzoo.priors.precisions.correlation import EXACT_AT_MOST, Correlation
from spatialzoo.priors.precisions.vecchia import Exact, Vecchia


def iid_precision(size: int, *, sd: Array = 1.0) -> Precision:
    """Independent values. `iid_precision(n).kron(precision)` gives n independent copies of a field.

    Parameters
    ----------
    size : int
        The number of values.
    sd : float, array or TensorVariable
        One sd for all of them, or one for each.

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    require_count(1, size=size)
    sd = parameter("sd", sd, size=size)
    if sd.ndim == 0:
        return Precision.identity(size).with_sd(sd)
    return Precision(Symmetric.diagonal(sd**-2, size), -2 * am.log(sd).sum())


def covariance_precision(cov: Array = None, *, chol: Array = None) -> Precision:
    """The inverse of a small covariance Σ, such as that between responses.

    `precision.kron(covariance_precision(cov))` gives each response a field, correlated by Σ.

    Parameters
    ----------
    cov : array or TensorVariable
        The matrix Σ.
    chol : array or TensorVariable
        In its place, a lower triangular L with Σ = LLᵀ, as `pm.LKJCholeskyCov` gives.

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    if (cov is None) == (chol is None):
        raise InputError("Give either `cov` or `chol`.")
    matrix = as_values(chol if cov is None else cov)
    shape = fixed_shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"A covariance or its factor must be square; the shape is {shape}.")
    remedy = "A covariance must be positive definite, and its factor have a positive diagonal."
    if chol is None:
        whole = Symmetric.from_sparse(matrix)
        whole = Symmetric.dense(shape[0], np.zeros(shape[0] * (shape[0] + 1) // 2)) + whole
        factor = whole.cholesky()
        return definite(Precision(factor.selected_inverse(), -factor.log_det()), remedy)
    above = abs(matrix[np.triu_indices(shape[0], 1)]).sum() > 0
    if not am.is_symbolic(above) and above:
        raise InputError("`chol` must be lower triangular. Transpose it, or give `cov`.")
    with np.errstate(all="ignore"):
        inverse, log_det, _ = inverse_covariance(matrix, shape[0])
    return definite(Precision(inverse, am.where(above, np.nan, log_det)), remedy)


def covariogram_precision(
    sites: ArrayLike,
    range: Array,
    *,
    sd: Array = 1.0,
    kind: str = "exponential",
    smoothness: float | None = None,
    neighbours: int | None = None,
    network: RoadNetwork | None = None,
) -> Precision:
    """Values with cov(u_i, u_j) = sd² ρ(d_ij / range), where ρ(1) = e⁻³ ≈ 0.05.

    Parameters
    ----------
    sites : array
        A row of planar x and y for each site or, with a `network`, the sites' labels. No two may
        be in one place. The values follow this order.
    range, sd : float or TensorVariable
        The effective range, in the units of distance, and the marginal sd.
    kind : {"exponential", "spherical", "powered_exponential", "gaussian", "matern"}
        The form of ρ, as for `Covariogram`.
    smoothness : float, optional
        The power of "powered_exponential", or the ν of "matern". The default is 1.5.
    neighbours : int, optional
        Condition each site on only so many others (Vecchia 1988), which keeps the precision sparse.
        Without it the precision is exact and dense, which is slow beyond a few hundred sites.
    network : RoadNetwork, optional
        Measure distance along these roads, as resistance if they have loops.

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    correlation = Correlation(kind, smoothness)
    if network is not None:
        correlation.require_valid_on(network)
    places = _places(sites, network)
    if neighbours is not None:
        require_count(1, neighbours=neighbours)
        order = places.order()
        form: Exact | Vecchia = Vecchia(
            order, *places.nearest_earlier(order, min(neighbours, len(places) - 1))
        )
    elif len(places) <= EXACT_AT_MOST:
        form = Exact(places.distances())
    else:
        raise InputError(f"The exact form takes up to {EXACT_AT_MOST:,} sites. Give `neighbours`.")
    unit = correlation.precision(form, parameter("range", range))
    return definite(unit, "Use a shorter range or a rougher kind.").with_sd(parameter("sd", sd))


def _places(sites: ArrayLike, network: RoadNetwork | None) -> Places:
    """In the order given."""
    places: Places
    if network is None:
        table = pd.DataFrame(coordinate_array(sites), columns=["x", "y"]).reset_index(names="site")
        places = PlanePlaces("site", table, ("x", "y"), PLANAR)
    else:
        table = pd.DataFrame({"site": np.asarray(sites)})
        places = NetworkPlaces("site", table, network)
    at = pd.Series(places.locate(table))
    if len(repeats := table["site"][at.duplicated()]) or len(at) < 2:
        raise InputError(
            f"A covariogram needs two or more sites, each in its own place, but these repeat an "
            f"earlier one: {listing(repeats) or 'none'}. Give each place once, and index the field."
        )
    places.labels, places.keys = places.labels[at], places.keys[at]
    return places
