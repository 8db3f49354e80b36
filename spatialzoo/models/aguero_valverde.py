"""Crash counts at road sites, with spatial correlation (Aguero-Valverde 2011)."""

from typing import cast

import pandas as pd
import pymc as pm

from spatialzoo.aliases import also_spelled
from spatialzoo.columns import as_table
from spatialzoo.composition.places import keep_map
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, require_choice, warn
from spatialzoo.families import Family
from spatialzoo.geometry.network import RoadNetwork
from spatialzoo.geometry.segment_ends import network_of_ends
from spatialzoo.geometry.types import GraphLike
from spatialzoo.models.composer import compose
from spatialzoo.priors.hyperpriors.parameters import choose_priors
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.areal import Areal
from spatialzoo.priors.terms.covariogram import KINDS, Covariogram
from spatialzoo.priors.terms.iid import IID
from spatialzoo.priors.terms.share import SpatialShare
from spatialzoo.priors.terms.term import Term
from spatialzoo.priors.types import Priors

PAPER_SD = Prior("Gamma", (0.1, 0.1), power=-2)
PAPER_RANGE = Prior("Uniform", (0.0001875 / 3, 0.1 / 3), power=-1)  # a uniform φ = 3 / range


@also_spelled(spatial="field", kind="field")
def crash_frequency(
    formula: str,
    data: pd.DataFrame,
    *,
    site: str,
    field: str | None = None,
    graph: GraphLike | None = None,
    coords: tuple[str, str] | None = None,
    exposure: str | None = None,
    family: str | Family = "poisson",
    distance: str = "straight",
    ends: tuple[str, str] | None = None,
    length: str | None = None,
    crs: str | None = None,
    smoothness: float | None = None,
    approximation: str = "auto",
    neighbours: int = 10,
    priors: Priors = None,
) -> pm.Model:
    """Crashes at road segments or junctions, over one or more years (Aguero-Valverde 2011).

        y_it ~ Poisson(E_it exp(x_itᵀβ + v_i + u_i)),   v_i ~ N(0, site_sd²)

        "none":         u = 0
        "car":          u_i | the rest ~ N(Σ w_ij u_j / w_i+, field_sd² / w_i+)
        "exponential":  cov(u_i, u_j) = field_sd² exp(−3 d_ij / field_range)

    The posterior has `beta`, `site_effect` (v), `site_sd`, `field` (u) and `field_sd`, on the log
    scale; `spatial_share`, which is sd(u) / (sd(u) + sd(v)); and `field_range`, the distance at
    which the correlation has fallen to 0.05, in the units of the coordinates or of the network.
    `sz.outputs.site_variation` gives the paper's sd(u), sd(v) and φ.

    Parameters
    ----------
    formula : str
        The counts and any covariates, such as "crashes ~ log(aadt) + arterial".
    data : pandas.DataFrame
        One row for each site and period. A blank count is predicted.
    site : str
        The column that labels the sites.
    field : str, optional
        "car", a covariogram ("exponential", "spherical", "powered_exponential", "gaussian" or
        "matern"), or "none", which is the default. `spatial` is another spelling.
    graph : graph-like, optional
        The neighbours for "car", in any form of graph, or a `RoadNetwork`. Network distance needs
        the latter.
    coords : tuple of str, optional
        The columns of x and y, for straight-line distance. A GeoDataFrame of points needs none.
    exposure : str, optional
        The column E, such as the segment's length.
    family : str or Family, default "poisson"
        Any family that `compose` takes, such as "poisson" or "negative_binomial".
    distance : str, default "straight"
        For a covariogram: "straight", or "network" for distance along the roads of `graph`. If they
        have loops, that is the resistance distance. "ends" measures along the roads between the
        segments' ends: the field then lies at the ends, and u_i is the mean of segment i's two.
    ends : tuple of str, optional
        For distance="ends": the columns that label each segment's two ends. Segments that meet
        share a label.
    length : str, optional
        For distance="ends": the column of the segments' lengths.
    crs : str, optional
        The system of `coords`: "EPSG:4326" has degrees projected to metres, and "planar" says that
        they are not degrees.
    smoothness : float, optional
        The power of "powered_exponential", up to 2, or the ν of "matern": 0.5, 1.5 or 2.5. The
        default is 1.5.
    approximation : str, default "auto"
        For a covariogram: "exact", "vecchia", or "auto", which is exact up to 150 sites with a
        count. The model's title says which was used.
    neighbours : int, default 10
        How many neighbours Vecchia's approximation conditions each site on.
    priors : dict or str, optional
        A dict by name, or "paper": Gamma(0.1, 0.1) on both precisions, and φ = 3 / field_range
        uniform from 0.0001875 to 0.1, which is meant for distances in metres.

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Aguero-Valverde, J. (2011). Direct spatial correlation in crash frequency models. 3rd
    International Conference on Road Safety and Simulation, Indianapolis.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table, roads = sz.examples.simulated_crashes(sites=30, years=2)
    >>> model = sz.models.crash_frequency(
    ...     "crashes ~ log_aadt", table, site="site", field="car", graph=roads, exposure="length"
    ... )
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    if field is None and (graph is not None or coords is not None):
        given, choice = ("coords", "exponential") if graph is None else ("graph", "car")
        warn(
            f"No spatial field is fitted, so `{given}` is not used. Choose one, as with "
            f'field="{choice}", or confirm this with field="none".'
        )
    field = "none" if field is None else field
    require_choice("field", field, ("none", "car", *KINDS))
    require_choice("distance", distance, ("straight", "network", "ends"))
    if {ends is not None, length is not None} != {distance == "ends"}:
        raise InputError(
            'distance="ends", `ends` and `length` go together, as in distance="ends", '
            'ends=("from_node", "to_node"), length="length".'
        )
    data = as_table(data)
    terms: list[Term] = [IID(site, "site", ranked=True)]
    paper, title = {"site_sd": PAPER_SD}, "independent site effects"
    on_network = field in KINDS and distance != "straight"
    if field in KINDS and ends is not None and length is not None:
        graph = network_of_ends(data, site, ends, length)
    if graph is None and (field == "car" or on_network):
        raise InputError(
            f"field={field!r} needs `graph`{' for network distance' * on_network}. "
            "network_from_mileposts and network_from_lines, in sz.data_adapters, make one."
        )
    if field == "car":
        terms.append(Areal(graph, site, kind="icar"))
        title = "CAR field"
    elif field != "none":
        if not on_network and coords is None and not hasattr(type(data), "to_crs"):
            raise InputError(
                f'field={field!r} needs distances. Pass coords=("x", "y"), or a RoadNetwork '
                'as `graph` with distance="network".'
            )
        covariogram = Covariogram(
            site,
            field,
            coords=None if on_network else coords,
            crs=crs,
            network=cast(RoadNetwork, graph) if on_network else None,  # the term checks it
            ends=ends,
            smoothness=smoothness,
            approximation=approximation,
            neighbours=neighbours,
        )
        terms.append(covariogram)
        paper["field_range"], title = PAPER_RANGE, covariogram.describe(data)
    if field != "none":
        paper["field_sd"] = PAPER_SD
        if field == "car" or ends is None:  # or else `field` is not over the sites
            terms.append(SpatialShare("field", "site_effect"))

    def titled(title: str) -> pm.Model:
        model = compose(
            formula,
            data,
            terms=terms,
            family=family,
            exposure=exposure,
            priors=choose_priors(priors, paper),
            title=f"Crash frequency, {title}",
        )
        if field != "car" and not on_network:
            keep_map(model, graph)
        return model

    model = titled(title)
    if field in KINDS:  # "auto" counts the sites with a response, which are known only now
        used = covariogram.resolved(composed_of(model).fields).describe(data)
        return model if used == title else titled(used)
    return model
