"""Simulated crashes on rural roads, at the size and the fitted values of Aguero-Valverde (2011)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatialzoo.data_adapters.examples import fields
from spatialzoo.data_adapters.examples.simulation import Seed, checked, labelled
from spatialzoo.data_adapters.networks import network_from_mileposts
from spatialzoo.errors import require_choice, require_count, require_positive
from spatialzoo.geometry.graph import Graph
from spatialzoo.randomness import generator

_MILE = 1609.344
_LAST_YEAR = 2006
_ROAD_SEGMENTS = 14
# The county is 46 km from south to north, and grows eastwards with the number of sites.
_HEIGHT, _WIDTH_PER_SITE = 46_000, 75
# Table 1: the share of segments in each class but the baseline.
_CLASSES = (
    {"arterial": 0.295},
    {"speed_gt35": 0.669},
    {"lane_lt10": 0.616, "lane_10_12": 0.098, "lane_12_14": 0.011, "lane_ge14": 0.095},
    {"shoulder_lt4": 0.608, "shoulder_4_6": 0.161, "shoulder_6_10": 0.099, "shoulder_ge10": 0.036},
)
# Table 2: the direct model's coefficients, and each model's variances.
_BETA = (-6.029, 0.718, -0.041, -0.225, -0.511, -0.036, -0.154, 0.422, 0.245, 0.112, 0.09, 0.091)
_SITE_VARIANCE = {"none": 0.322, "car": 0.183, "exponential": 0.102}
_FIELD_VARIANCE = {"none": 0.0, "car": 0.077, "exponential": 0.196}


def simulated_crashes(
    *,
    spatial: str = "exponential",
    sites: int = 865,
    years: int = 4,
    beta: ArrayLike = _BETA,
    site_sd: float | None = None,
    field_sd: float | None = None,
    field_range: float = 1500,
    random_seed: Seed = 0,
) -> tuple[pd.DataFrame, Graph]:
    """A simulated table of yearly crashes on made-up roads, and the graph of its segments.

    Parameters
    ----------
    spatial : {"exponential", "car", "none"}
        The field. The exponential has the covariance field_sd² exp(−3 d / field_range), for
        straight-line d. The CAR has the precision (D − W) / field_sd², unscaled, with a zero sum in
        each piece.
    sites, years : int
        How many segments and years.
    beta : array_like
        The coefficients of `attrs["formula"]`.
    site_sd, field_sd : float, optional
        The sds of the site effect and the field; by default the paper's for each `spatial`.
    field_range : float
        In metres. The default is longer than the paper's 169 m, which is less than any segment's
        length.
    random_seed : int or numpy.random.Generator
        Fixes the result.

    Returns
    -------
    table : pandas.DataFrame
        With `site`, `road`, `start`, `end` and `length` (miles; the exposure), `x` and `y` (m),
        `year`, `crashes`, `aadt` and the covariates of `attrs["formula"]`; and `true_mu`,
        `true_field` and `true_site_effect`.
    graph : Graph
        The segments' neighbours.
    """
    require_choice("spatial", spatial, _SITE_VARIANCE)
    require_count(8, sites=sites)
    require_count(1, years=years)
    require_positive(field_range=field_range)
    beta = checked("beta", beta, (len(_BETA),))
    site_sd = _SITE_VARIANCE[spatial] ** 0.5 if site_sd is None else site_sd
    field_sd = _FIELD_VARIANCE[spatial] ** 0.5 if field_sd is None else field_sd
    checked("site_sd", site_sd, low=0)
    checked("field_sd", field_sd, low=0, high=0 if spatial == "none" else np.inf)
    rng = generator(random_seed)

    segments, junctions = _roads(sites, rng)
    network = network_from_mileposts(
        segments, site="site", start="start", end="end", road="road", junctions=junctions
    )
    covariates = _covariates(segments["road"].to_numpy(), rng)
    site_effect, field = site_sd * rng.standard_normal(sites), np.zeros(sites)
    truth = {"beta": beta, "site_sd": site_sd}
    if spatial == "car":
        noise = rng.standard_normal((len(network.neighbours), 1))
        field = field_sd * fields.icar(network.neighbours, sites, noise)[:, 0]
    elif spatial == "exponential":
        points, noise = segments[["x", "y"]].to_numpy(), rng.standard_normal((sites, 1))
        field = field_sd * fields.exponential(points, field_range, noise)[:, 0]
        truth["field_range"] = field_range
    if spatial != "none":
        share = field.std() / (field.std() + site_effect.std()) if field_sd else 0
        truth |= {"field_sd": field_sd, "spatial_share": share}

    predictor = beta[0] + covariates.to_numpy() @ beta[1:] + site_effect + field
    segments = segments.assign(aadt=np.exp(covariates["log_aadt"]).round()).join(covariates)
    composed = {
        "true_mu": segments["length"] * np.exp(predictor),
        "true_field": field,
        "true_site_effect": site_effect,
    }
    yearly = [
        segments.assign(year=year, crashes=rng.poisson(composed["true_mu"]), **composed)
        for year in range(_LAST_YEAR - years + 1, _LAST_YEAR + 1)
    ]
    formula = "crashes ~ " + " + ".join(covariates.columns)
    return labelled(pd.concat(yearly, ignore_index=True), truth, formula=formula), network.graph


def _roads(sites: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Winding roads, most of which branch off an earlier one. Places are complex numbers."""
    lengths = rng.normal(0.464, 0.107, sites).clip(0.12, 0.751).round(3)
    n_roads = max(2, round(sites / _ROAD_SEGMENTS))
    counts = 2 + rng.multinomial(sites - 2 * n_roads, rng.dirichlet(np.full(n_roads, 2)))
    road = np.repeat(np.arange(n_roads) + 1, counts)
    end = pd.Series(lengths).groupby(road).cumsum().round(3).to_numpy()

    tips, steps = np.zeros((2, sites), dtype=complex)
    junctions, first = [], 0
    for count in counts:
        if first and rng.random() < 0.6:
            parent = rng.integers(max(0, first - 20 * _ROAD_SEGMENTS), first)  # no one huge town
            origin = tips[parent]
            heading = np.angle(steps[parent]) + rng.choice([-1, 1]) * rng.uniform(0.8, 2.0)
            junctions += [(first, road[parent], end[parent]), (first, road[first], 0.0)]
        else:
            origin = complex(rng.uniform(0, _WIDTH_PER_SITE * sites), rng.uniform(0, _HEIGHT))
            heading = rng.uniform(0, 2 * np.pi)
        here = slice(first, first + count)
        steps[here] = _MILE * lengths[here] * np.exp(1j * rng.normal(0, 0.2, count).cumsum())
        steps[here] *= np.exp(1j * heading)
        tips[here] = origin + steps[here].cumsum()
        first += count

    middles = tips - steps / 2
    segments = {"site": np.arange(sites) + 1, "road": road, "start": (end - lengths).round(3)}
    segments |= {"end": end, "length": lengths, "x": middles.real, "y": middles.imag}
    return pd.DataFrame(segments), pd.DataFrame(junctions, columns=["junction", "road", "position"])


def _covariates(road: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Traffic that is alike along a road, and classes that each have at least one segment."""
    n = len(road)
    level = rng.normal(7.35, 1.0, road.max() + 1)[road] + rng.normal(0, 0.3, n)
    columns = {"log_aadt": np.log(np.exp(level).round().clip(45, 18_749))}
    for shares in _CLASSES:
        quotas = 1 + np.floor(np.array(list(shares.values())) * (n - len(shares) - 1))
        classes = np.searchsorted(quotas.cumsum(), rng.permutation(n), side="right")
        columns |= {name: (classes == k).astype(int) for k, name in enumerate(shares)}
    return pd.DataFrame(columns)
