"""Disease mapping."""

import pandas as pd
import pymc as pm

from spatialzoo.aliases import also_spelled
from spatialzoo.families import Family
from spatialzoo.geometry.types import GraphLike
from spatialzoo.models.composer import compose
from spatialzoo.priors.hyperpriors.parameters import UNIT, choose_priors
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.areal import Areal
from spatialzoo.priors.types import Priors

VARIANCE = Prior("InverseGamma", (1.0, 0.01), power=2.0)


@also_spelled(kind="field")
def disease_map(
    formula: str,
    data: pd.DataFrame,
    *,
    graph: GraphLike,
    area: str,
    field: str = "bym2",
    exposure: str | None = None,
    time: str | None = None,
    family: str | Family = "poisson",
    noise: bool = True,
    priors: Priors = None,
) -> pm.Model:
    """Risks that are alike in neighbouring areas (Besag, York and Mollié 1991).

        y_s ~ Poisson(E_s exp(x_sᵀβ + φ_s)),   φ ~ N(0, Q⁻¹)

        with time:  φ_1 ~ N(0, Q⁻¹),   φ_t ~ N(ρ_T φ_(t−1), Q⁻¹)

    `sz.priors.Areal` gives Q for each field. The posterior has `beta`, `field` (φ, a log relative
    risk for counts) and `field_sd`, and where the model has them `mixing`, `rho_space`, `rho_time`,
    `field_iid_sd` and `sigma`. Several responses have a field each, and `field_cov` between them.

    Parameters
    ----------
    formula : str
        The response and any covariates, such as "deaths ~ poverty".
    data : pandas.DataFrame
        One row for each observation. A blank response is predicted.
    graph : graph-like
        The neighbours: a graph, a table of edges, a libpysal graph, a GeoDataFrame, or (matrix,
        labels). Areas without a row stay in it, and are predicted.
    area : str
        The column of ids, which are joined to the graph's labels.
    field : str, default "bym2"
        "bym2", "bym", "leroux", "icar", "car" or "sar".
    exposure : str, optional
        The column E of expected counts, or the trials of a binomial response.
    time : str, optional
        A column of whole numbers, such as years, for an AR(1) in time. Gaps are filled.
    family : str or Family, default "poisson"
        Any family that `compose` takes, such as "poisson", "negative_binomial", "binomial" or
        "gaussian".
    noise : bool, default True
        If False, the field is the whole error of a Gaussian response, as in the classical SAR
        error model.
    priors : dict or str, optional
        A dict by name, or "paper" for those of CARBayes: β ~ N(0, 10⁵), variances inverse-gamma(1,
        0.01), and each ρ uniform on (0, 1).

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Besag, J., York, J. and Mollié, A. (1991). Bayesian image restoration, with two applications in
    spatial statistics. Annals of the Institute of Statistical Mathematics 43, 1-20.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table = sz.examples.north_carolina_sids()
    >>> model = sz.models.disease_map(
    ...     "deaths_1974 ~ 1", table, graph=table, area="county", exposure="expected_1974"
    ... )
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    paper = {"beta": Prior("Normal", (0.0, 1e5**0.5)), "field_sd": VARIANCE}
    if field == "bym":
        paper["field_iid_sd"] = VARIANCE
    if family == "gaussian" and noise:
        paper["sigma"] = VARIANCE
    if time is not None:
        paper["rho_time"] = Prior("Uniform", UNIT)
    return compose(
        formula,
        data,
        terms=[Areal(graph, area, kind=field, time=time)],
        family=family,
        exposure=exposure,
        priors=choose_priors(priors, paper),
        noise=noise,
        title=f"Disease map, {'Leroux' if field == 'leroux' else field.upper()} field",
    )
