"""Counts of events over time (Abrash and Tebäck 2024)."""

import pandas as pd
import pymc as pm

from spatialzoo.aliases import also_spelled
from spatialzoo.models.composer import compose
from spatialzoo.priors import Series
from spatialzoo.priors.hyperpriors.parameters import choose_priors, wants_paper
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.types import Priors

PAPER = {
    "beta": Prior("Normal", (0.0, 0.001**-0.5)),
    "tau": Prior("LogFlat"),
    "kappa2": Prior("LogFlat"),
}


@also_spelled(kind="field")
def coal_mining(
    formula: str,
    data: pd.DataFrame,
    *,
    time: str,
    field: str = "car",
    exposure: str | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Counts whose rate drifts over time (Abrash and Tebäck 2024).

        y_t ~ Poisson(E_t exp(x_tᵀβ + u_t)),   u ~ N(0, Q⁻¹)

        "car":  Q = τ (κ²C + G)
        "sar":  Q = τ (κ⁴C + 2κ²G + G C⁻¹ G)

    C and G are the mass and stiffness matrices of the time axis, by default in a form that keeps
    u stationary up to its ends. The posterior has `beta`, `field` (u, on the log scale), `tau`,
    `kappa2`, `field_sd`, and `field_range` in the units of `time`, or in days for dates.

    Parameters
    ----------
    formula : str
        The counts and any covariates, such as "accidents ~ 1".
    data : pandas.DataFrame
        One row for each count. A blank count is predicted.
    time : str
        The column of times, as numbers or dates. They may be irregular, and may repeat.
    field : str, default "car"
        "car" for a rough trend, or "sar" for a smooth one.
    exposure : str, optional
        The column E, such as the length of the period or the number of workers.
    priors : dict or str, optional
        A dict by name, or "paper": C = I, ends that reflect, β ~ N(0, 1000), and flat priors on log
        τ and log κ². Those are improper, so only `method="laplace"` fits them, at their mode.

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Abrash, M. and Tebäck, M. (2024). GMRF:s with Non-Gaussian Data. Project report in Spatial
    Statistics with Image Analysis, Lund University.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table = sz.examples.colliery_disasters()
    >>> model = sz.models.coal_mining("disasters ~ 1", table, time="year")
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    return compose(
        formula,
        data,
        terms=[Series(time, field, unit_mass=wants_paper(priors))],
        family="poisson",
        exposure=exposure,
        priors=choose_priors(priors, PAPER),
        title=f"Counts over time, {str(field).upper()} field",
    )
