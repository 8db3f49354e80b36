"""Simulated rutting and accidents, at the size and the fitted values of Vedvik (2021)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from spatialzoo.data_adapters.examples import fields
from spatialzoo.data_adapters.examples.simulation import Seed, checked, labelled
from spatialzoo.errors import InputError, listing, require_choice, require_count, require_positive
from spatialzoo.randomness import generator

_SEGMENT, _MESH_STEP, _MARGIN = 20.0, 60.0, 500.0  # metres
_LAST_YEAR = 2020
_MISSING = np.array([1777, 72, 117, 347]) / 4030
_STRAIGHT = 100 / 2000


def _field(name: str, log_tau: float, log_kappa: float) -> dict[str, float]:
    """In one dimension, range = √12 / κ and sd = 1 / (2 κ^1.5 τ)."""
    return {
        f"{name}_range": np.sqrt(12) * np.exp(-log_kappa),
        f"{name}_sd": np.exp(-1.5 * log_kappa - log_tau) / 2,
    }


def _slopes(name: str, of_tau: float, of_kappa: float, unit: float = 10_000) -> dict[str, float]:
    return {
        f"{name}_range_slope": -of_kappa / unit,
        f"{name}_sd_slope": (-1.5 * of_kappa - of_tau) / unit,
    }


# Tables 5.1 and 5.3, by model and by whether it is non-stationary.
_RUTTING = {
    ("i", False): {"beta": 1.18, "sigma": 1.42**-0.5, "year_sd": 9.95**-0.5}
    | _field("field", 6.94, -4.74),
    ("i", True): {"beta": 1.24, "sigma": 1.58**-0.5, "year_sd": 10.8**-0.5}
    | _field("field", 6.63, -4.53)
    | _slopes("field", -3.27, 1.84),
    ("ii", False): {"beta": 1.19, "sigma": 1.38**-0.5}
    | _field("field", 8.37, -5.74)
    | _field("stress", 6.14, -3.56),
    ("ii", True): {"beta": 1.19, "sigma": 1.39**-0.5}
    | _field("field", 8.31, -5.69)
    | _slopes("field", 0.14, -0.14)
    | _field("stress", 6.34, -3.56)
    | _slopes("stress", -1.84, 0.75),
}
# The fitted intercept, with the field of the simulation study in section 4.3: the fitted field
# has a range under a metre. The study's values are at zero curvature, and ours on the straight.
_ACCIDENTS = {
    False: {"beta": -4.5} | _field("field", 8, -5),
    True: {"beta": -4.5}
    | _field("field", 8 - 5 * _STRAIGHT, -5 + 2 * _STRAIGHT)
    | _slopes("field", -5, 2, unit=1),
}


def simulated_rutting(
    *,
    model: str = "i",
    nonstationary: bool = False,
    segments: int = 4030,
    years: int = 4,
    roads: int = 1,
    missing: float | Sequence[float] | None = None,
    random_seed: Seed = 0,
    **truth: float,
) -> pd.DataFrame:
    """Simulated yearly rutting in mm, on segments of 20 m.

    Parameters
    ----------
    model : {"i", "ii"}
        The thesis's model I or II.
    nonstationary : bool
        Whether the field varies with `aadt`.
    segments, years, roads : int
        How many; the segments are those of each road.
    missing : float or sequence of float, optional
        The share without a value, in all years or in each. The default repeats the thesis's four
        shares.
    random_seed : int or numpy.random.Generator
        Fixes the result.
    **truth
        Any name in `attrs["truth"]`, as in `field_range=800`. `beta` is the intercept.

    Returns
    -------
    pandas.DataFrame
        With `road`, `position` (m), `year`, `aadt` and `rutting`; and `true_mu`, `true_field`, and
        `true_year_effect` (I) or `true_stress` (II).
    """
    require_choice("model", model, ["i", "ii"])
    require_count(2, segments=segments)
    require_count(1, years=years, roads=roads)
    truth = _overridden(_RUTTING[model, bool(nonstationary)], truth)
    shares = np.resize(_MISSING, years) if missing is None else missing
    gaps = np.round(checked("missing", shares, (years,), 0, 1) * segments)
    rng = generator(random_seed)

    position = _SEGMENT * (np.arange(segments) + 0.5)
    calendar = np.arange(years) + _LAST_YEAR - years + 1
    year_effect = truth.get("year_sd", 0) * rng.standard_normal(years)
    tables = []
    for road in range(1, roads + 1):
        aadt = _traffic(segments, rng)
        field = _draw("field", truth, position, aadt, years, rng)
        if model == "i":
            name, effect = "true_year_effect", np.repeat(year_effect, segments)
        else:
            stress = _draw("stress", truth, position, aadt, 1, rng)
            name, effect = "true_stress", np.tile(stress, years)
        mu = truth["beta"] + field + effect
        rutting = rng.normal(mu, truth["sigma"])
        rutting[np.concatenate([_runs(segments, count, rng) for count in gaps])] = np.nan
        columns = {
            "road": road,
            "position": np.tile(position, years),
            "year": np.repeat(calendar, segments),
            "aadt": np.tile(aadt, years),
            "rutting": rutting,
        }
        tables.append(pd.DataFrame(columns | {"true_mu": mu, "true_field": field, name: effect}))
    table = pd.concat(tables, ignore_index=True)
    return labelled(table, truth | {"beta": [truth["beta"]]}, formula="rutting ~ 1")


def simulated_accidents(
    *,
    nonstationary: bool = False,
    segments: int = 4030,
    roads: int = 1,
    random_seed: Seed = 0,
    **truth: float,
) -> pd.DataFrame:
    """Simulated accidents, any or none, on segments of 20 m: about 1 in 90 has one.

    Parameters
    ----------
    nonstationary : bool
        Whether the field varies with `curvature`.
    segments, roads : int
        How many; the segments are those of each road.
    random_seed : int or numpy.random.Generator
        Fixes the result.
    **truth
        Any name in `attrs["truth"]`: `beta=-1` makes accidents plentiful.

    Returns
    -------
    pandas.DataFrame
        With `road`, `position` (m), `radius` (m), `curvature` and `accident`; and `true_mu` (the
        probability) and `true_field`.
    """
    require_count(2, segments=segments)
    require_count(1, roads=roads)
    truth = _overridden(_ACCIDENTS[bool(nonstationary)], truth)
    rng = generator(random_seed)

    position = _SEGMENT * (np.arange(segments) + 0.5)
    tables = []
    for road in range(1, roads + 1):
        radius = _radii(segments, rng)
        field = _draw("field", truth, position, 100 / radius, 1, rng)
        mu = expit(truth["beta"] + field)
        columns = {"road": road, "position": position, "radius": radius, "curvature": 100 / radius}
        outcome = {"accident": rng.binomial(1, mu), "true_mu": mu, "true_field": field}
        tables.append(pd.DataFrame(columns | outcome))
    table = pd.concat(tables, ignore_index=True)
    return labelled(table, truth | {"beta": [truth["beta"]]}, formula="accident ~ 1")


def simulated_rut_surveys(
    *,
    model: str = "i",
    nonstationary: bool = False,
    segments: int = 4030,
    years: int = 5,
    roads: int = 1,
    repaved: float = 0.04,
    unsurveyed: float = 0.3,
    random_seed: Seed = 0,
    **truth: float,
) -> pd.DataFrame:
    """Simulated raw surveys of rut depth in mm, for `match_surveys` and `add_rutting`.

    The depths grow by `simulated_rutting`, but never fall below zero. All surveys but the newest
    start up to 9 m out of place.

    Parameters
    ----------
    model : {"i", "ii"}
        The thesis's model I or II.
    nonstationary : bool
        Whether the field varies with `aadt`.
    segments, years, roads : int
        How many; the segments are those of each road.
    repaved : float
        The share of a road that is set back to 1 mm each year.
    unsurveyed : float
        The share that the first survey leaves out.
    random_seed : int or numpy.random.Generator
        Fixes the result.
    **truth
        True values, as `simulated_rutting` takes them.

    Returns
    -------
    pandas.DataFrame
        With `road`, `position`, `year`, `aadt` and `rut_depth`; and `true_position`, `true_rutting`
        (missing where repaved) and `true_maintenance`.
    """
    require_count(2, years=years)
    checked("repaved", repaved, (), 0, 1)
    checked("unsurveyed", unsurveyed, (), 0, 1)
    rng = generator(random_seed)
    wear = simulated_rutting(
        model=model,
        nonstationary=nonstationary,
        segments=segments,
        years=years,
        roads=roads,
        missing=0,
        random_seed=rng,
        **truth,
    )
    shape = (roads, years, segments)
    rutting = wear["rutting"].to_numpy().reshape(shape)
    depth, maintenance = np.empty(shape), np.zeros(shape, dtype=bool)
    surveyed = np.ones(shape, dtype=bool)
    for road in range(roads):
        depth[road, 0] = rng.uniform(8, 16, segments)
        surveyed[road, 0] = ~_runs(segments, round(unsurveyed * segments), rng)
        for year in range(1, years):
            maintenance[road, year] = _runs(segments, round(repaved * segments), rng)
            worn = np.maximum(depth[road, year - 1] + rutting[road, year], 0)
            depth[road, year] = np.where(maintenance[road, year], 1, worn)
    offset = rng.uniform(-9, 9, (roads, years)).round(1)
    offset[:, -1] = 0

    change = np.diff(depth, axis=1, prepend=np.nan)
    table = wear[["road", "position", "year", "aadt"]].assign(
        position=wear["position"] + np.repeat(offset, segments),
        rut_depth=depth.ravel(),
        true_position=wear["position"],
        true_rutting=np.where(maintenance, np.nan, change).ravel(),
        true_maintenance=maintenance.ravel(),
    )
    return labelled(table[surveyed.ravel()].reset_index(drop=True), wear.attrs["truth"])


def _overridden(defaults: dict[str, float], given: dict[str, float]) -> dict[str, float]:
    if unknown := [name for name in given if name not in defaults]:
        raise InputError(
            f"This model has no {listing(unknown)}. Its values are {listing(defaults, 12)}."
        )
    for name, value in given.items():
        if np.size(value) != 1:
            raise InputError(f"{name}={value!r} must be one number.")
    truth = defaults | {name: checked(name, np.squeeze(one)).item() for name, one in given.items()}
    require_positive(**{name: truth[name] for name in truth if name.endswith(("_range", "_sd"))})
    checked("sigma", truth.get("sigma", 0), low=0)
    return truth


def _draw(
    name: str,
    truth: dict[str, float],
    position: np.ndarray,
    covariate: np.ndarray,
    replicates: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Replicates of a field, drawn on the thesis's mesh and laid end to end."""
    first = position[0] - _MESH_STEP * np.ceil(_MARGIN / _MESH_STEP)  # a node on the first segment
    nodes = np.arange(first, position[-1] + _MARGIN + _MESH_STEP, _MESH_STEP)
    excess = np.interp(nodes, position, covariate - covariate.min())
    ranges, sds = (
        truth[key] * np.exp(truth.get(f"{key}_slope", 0) * excess)
        for key in (f"{name}_range", f"{name}_sd")
    )
    noise = rng.standard_normal((len(nodes), replicates))
    draws = fields.matern_line(_MESH_STEP, ranges, sds, noise)
    return np.concatenate([np.interp(position, nodes, draw) for draw in draws.T])


def _traffic(segments: int, rng: np.random.Generator) -> np.ndarray:
    """AADT by the kilometre, falling from 17,000 in town to 4,500, in the shares of Table 2.3."""
    stretch = np.arange(segments) // np.clip(segments // 16, 1, 50)
    way = np.linspace(0, 1, stretch[-1] + 1)
    trend = np.interp(way, [0, 0.136, 0.186, 0.247, 1], [17_000, 14_700, 12_100, 7040, 4500])
    aadt = np.round(trend * rng.lognormal(0, 0.03, len(way)), -2).clip(4500, 17_000)
    aadt[[0, -1]] = 17_000, 4500
    return aadt[stretch]


def _radii(segments: int, rng: np.random.Generator) -> np.ndarray:
    """Straights and bends in turn, each some 200 m long. Sharp bends are the rarest."""
    lengths = 1 + rng.poisson(min(9, segments // 8), segments)
    lengths[0] = min(lengths[0], segments // 2)
    curvature = np.minimum(_STRAIGHT + rng.exponential(0.17, segments), 1)
    curvature[::2] = _STRAIGHT
    return np.repeat(np.round(100 / curvature), lengths)[:segments]


def _runs(segments: int, count: float, rng: np.random.Generator) -> np.ndarray:
    """Mark `count` segments at random, in runs of up to 500 m."""
    run = np.arange(segments) // np.clip(segments // 40, 1, 25)
    order = np.argsort(rng.random(segments)[run], kind="stable")
    return np.isin(np.arange(segments), order[: int(count)])
