"""Several kinds of damage in the cells of a tunnel, over time (Julkunen 2021)."""

from collections.abc import Mapping

import pandas as pd
import pymc as pm

from spatialzoo.columns import as_table, column
from spatialzoo.families import Family
from spatialzoo.geometry.types import GraphLike
from spatialzoo.models.composer import compose
from spatialzoo.priors.hyperpriors.covariance import InverseWishart
from spatialzoo.priors.hyperpriors.parameters import choose_priors
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.areal import Areal
from spatialzoo.priors.types import Priors

PAPER = {
    "beta": Prior("Normal", (0.0, 1e5**0.5)),
    "field_cov": InverseWishart(scale=0.01),
    "rho_time": Prior("Flat"),
}
PAPER_NOISE = {"sigma": Prior("InverseGamma", (1.0, 0.01), power=2.0)}


def tunnel_damage(
    formula: str,
    data: pd.DataFrame,
    *,
    graph: GraphLike,
    area: str,
    time: str,
    order: int = 1,
    family: str | Family | Mapping[str, str | Family] = "gaussian",
    exposure: str | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Damage that is correlated in space, in time and between types (Julkunen 2021).

        y_stj ~ N(x_stᵀβ_j + φ_stj, σ_j²)
        φ_1 ~ N(0, P⁻¹),   φ_t ~ N(ρ_T φ_(t−1), P⁻¹),   P = (ρ_S R + (1 − ρ_S) I) ⊗ Σ⁻¹

    R = diag(W1) − W for the graph's weights W. The posterior has `beta`, `sigma`, `field` (φ),
    `field_cov` (Σ) with its `field_sd` and `field_corr`, `rho_space` and `rho_time`, which may
    exceed 1. The field is in the response's units, or on the log or logit scale for counts.

    Parameters
    ----------
    formula : str
        The responses and any covariates, such as "rock + water ~ repair_rock".
    data : pandas.DataFrame
        One row for each cell and year. Any response may be blank, and is then predicted.
    graph : graph-like
        The neighbours: a graph, a table of edges, a libpysal graph, a GeoDataFrame, or (matrix,
        labels).
    area : str
        The column of the cells' ids, which are joined to the graph's labels.
    time : str
        The column of years, or other whole numbers. Gaps are filled.
    order : int, default 1
        1 or 2, the order of the autoregression.
    family : str or Family or dict, default "gaussian"
        Any family that `compose` takes, such as "gaussian", "poisson" or "binomial". A dict
        gives each response its own.
    exposure : str, optional
        The column to which a Poisson mean is proportional, or the trials of a binomial response.
    priors : dict or str, optional
        A dict by name, or "paper": β ~ N(0, 10⁵), Σ inverse-Wishart(J + 1, 0.01 I), σ²
        inverse-gamma(1, 0.01), ρ_S uniform and ρ_T flat. A number fixes a parameter.

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Julkunen, T. (2021). Hierarkkinen Bayes-malli tunnelin vaurioiden ennustamiseen. Master's
    thesis, University of Jyväskylä.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table, graph = sz.examples.simulated_tunnel(length=30, years=3)
    >>> model = sz.models.tunnel_damage(
    ...     "rock + water ~ 1", table, graph=graph, area="cell", time="year"
    ... )
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    data = as_table(data)
    column(data, time)  # the term would take None to mean a field without time
    return compose(
        formula,
        data,
        terms=[Areal(graph, area, kind="leroux", time=time, order=order)],
        family=family,
        exposure=exposure,
        priors=choose_priors(priors, PAPER | (PAPER_NOISE if family == "gaussian" else {})),
        by_response=True,
        title=f"Tunnel damage, AR({order})",
    )
