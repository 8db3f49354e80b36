"""Simulated tunnel damage, at the size and the fitted values of Julkunen (2021)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatialzoo.data_adapters.examples import fields
from spatialzoo.data_adapters.examples.simulation import Seed, checked, labelled
from spatialzoo.data_adapters.tunnel import PROFILE_WIDTHS, tunnel_graph, tunnel_layout
from spatialzoo.errors import InputError, require_count
from spatialzoo.geometry.graph import Graph
from spatialzoo.randomness import generator

_TYPES = ("rock", "adhesion", "water")
_LAST_YEAR = 2020
# Table 4. The rows of beta are the intercept and the three repairs, and its columns the types.
_BETA = (
    (0.027, 0.010, 0.027),
    (-0.246, 0.0, -0.018),
    (-0.001, -0.355, -0.010),
    (-0.003, -0.004, 0.803),
)
_SIGMA = (6.4e-5**0.5, 1.1e-3**0.5, 9.4e-5**0.5)
# The table has the variances alone. The correlations, of about 0.2, are made up.
_FIELD_COV = ((0.002, 0.0004, 0.0006), (0.0004, 0.002, 0.0006), (0.0006, 0.0006, 0.005))
_REPAIRED = np.array([188, 23, 2]) / (2994 * 5)  # of cells and years; Table 2
_ACTIVE = np.array([706, 289, 223]) / 4986  # per metre in the last year; Table 1
_CLASS_SHARES = (0.4, 0.35, 0.2, 0.05)
_AT_FIRST = 0.6  # the share of the defects that are there in the first year


def simulated_tunnel(
    *,
    length: float = 4986,
    ring_length: float = 5,
    faces: int = 3,
    years: int = 5,
    neighbourhood: str = "joined_walls",
    missing: float | Sequence[float] | None = None,
    beta: ArrayLike = _BETA,
    sigma: ArrayLike = _SIGMA,
    field_cov: ArrayLike = _FIELD_COV,
    rho_space: float = 0.926,
    rho_time: float = 1.004,
    random_seed: Seed = 0,
) -> tuple[pd.DataFrame, Graph]:
    """A simulated table of cells, as `tunnel_cells` would give it, and their graph.

    The responses are Gaussian, as in the model, and so can be negative. For damage that is mostly
    zero, use `simulated_tunnel_defects`.

    Parameters
    ----------
    length, ring_length : float
        Of the tunnel and of each ring, in metres.
    faces : {3, 8}
        In each ring. There are 2,994 cells by default, and 39,888 with `ring_length=1, faces=8`.
    years : int
        How many.
    neighbourhood : {"joined_walls", "rook", "queen"}
        Which cells are neighbours.
    missing : float or sequence of float, optional
        The probability that a response is missing, in all years or in each. The default is 0.85 in
        all but the last two.
    beta : array_like
        A row for each coefficient and a column for each response.
    sigma : array_like
        The sd of each response's noise.
    field_cov : array_like
        The covariance between the responses' fields.
    rho_space, rho_time : float
        The field's dependence in space and in time.
    random_seed : int or numpy.random.Generator
        Fixes the result.

    Returns
    -------
    table : pandas.DataFrame
        The responses are `rock`, `adhesion` and `water`. Each has a `repair_*`, a `true_mu_*` and a
        `true_field_*`.
    graph : Graph
        The cells' neighbours.
    """
    require_count(1, years=years)
    beta, sigma = checked("beta", beta, (4, 3)), checked("sigma", sigma, (3,), low=0)
    field_cov = checked("field_cov", field_cov, (3, 3))
    if not np.allclose(field_cov, field_cov.T, atol=0) or np.linalg.eigvalsh(field_cov)[0] <= 0:
        raise InputError("`field_cov` must be a symmetric, positive definite 3 × 3 matrix.")
    _require_proper(rho_space)
    checked("rho_time", rho_time)
    shares = np.where(np.arange(years) < years - 2, 0.85, 0) if missing is None else missing
    shares = checked("missing", shares, (years,), 0, 1)
    rng = generator(random_seed)

    cells = tunnel_layout((0, length), ring_length, faces, PROFILE_WIDTHS)
    graph, n = tunnel_graph(cells, neighbourhood=neighbourhood), len(cells)
    shocks = fields.leroux(graph.weights, rho_space, rng.standard_normal((n, years * 3)))
    field = shocks.reshape(n, years, 3).transpose(1, 0, 2) @ np.linalg.cholesky(field_cov).T
    for year in range(1, years):
        field[year] += rho_time * field[year - 1]
    field = field.reshape(-1, 3)

    calendar = range(_LAST_YEAR - years + 1, _LAST_YEAR + 1)
    table = pd.concat([cells.assign(year=year) for year in calendar], ignore_index=True)
    repairs = _repairs(n, years, rng) / table[["surface"]].to_numpy()
    mu = beta[0] + repairs @ beta[1:] + field
    damage = rng.normal(mu, sigma)
    damage[rng.random(mu.shape) < np.repeat(shares, n)[:, None]] = np.nan

    blocks = {"": damage, "repair_": repairs, "true_mu_": mu, "true_field_": field}
    table = _with_blocks(table, blocks)
    truth = {
        "beta": beta,
        "sigma": sigma,
        "field_cov": field_cov,
        "rho_space": rho_space,
        "rho_time": rho_time,
    }
    formula = "rock + adhesion + water ~ repair_rock + repair_adhesion + repair_water"
    return labelled(table, truth, formula=formula), graph


def simulated_tunnel_defects(
    *,
    length: float = 4986,
    years: int = 5,
    field_sd: float = 1.5,
    rho_space: float = 0.926,
    repaired: float = 0.05,
    found: float = 0.8,
    random_seed: Seed = 0,
) -> tuple[pd.DataFrame, Graph]:
    """Simulated tunnel damage that is never negative and mostly zero, as the thesis's is.

    Defects of each type arise at a rate that varies over the lining, have a class from 1 to 4, and
    last until they are repaired. Damage is the sum of the classes found in a cell, over its
    surface. So it comes from no model in the zoo, and is a fair test between families.

    Parameters
    ----------
    length : float
        Of the tunnel, in metres. It is cut into rings of 5 m, each with three faces.
    years : int
        The number of yearly inspections. By the last, defects are about as dense as the thesis's.
    field_sd : float
        The sd over the cells of the log rate, which is a Leroux field.
    rho_space : float
        That field's spatial dependence.
    repaired : float
        The yearly probability that a defect is repaired.
    found : float
        The probability that an inspection records a defect that is there.
    random_seed : int or numpy.random.Generator
        Fixes the result.

    Returns
    -------
    table : pandas.DataFrame
        With the columns of `simulated_tunnel`, and no blanks. `true_mu_*` is the damage to expect
        given the rate, and `true_field_*` is the field.
    graph : Graph
        The cells' neighbours.
    """
    require_count(1, years=years)
    checked("field_sd", field_sd, (), low=0)
    checked("repaired", repaired, (), 0, 1)
    checked("found", found, (), 0, 1)
    _require_proper(rho_space)
    rng, cells = generator(random_seed), tunnel_layout((0, length), 5, 3, PROFILE_WIDTHS)
    graph, surface = (
        tunnel_graph(cells, neighbourhood="joined_walls"),
        cells[["surface"]].to_numpy(),
    )
    field = fields.leroux(graph.weights, rho_space, rng.standard_normal((len(cells), 3)))
    field = field_sd * (field - field.mean(axis=0)) / field.std(axis=0)
    rate = surface * np.exp(field)
    rate *= _ACTIVE * length / rate.sum(axis=0)

    # Shares of that rate: what arises in each year, and what is then expected to be there.
    arising = np.r_[_AT_FIRST, np.full(years - 1, (1 - _AT_FIRST) / max(years - 1, 1))]
    standing, classes, tables = 0.0, np.arange(1, 5), []
    active = np.zeros((len(cells), 3, len(classes)), int)
    for year, share in enumerate(arising, _LAST_YEAR - years + 1):
        mended = rng.binomial(active, repaired)
        active += rng.poisson(share * rate[..., None] * _CLASS_SHARES) - mended
        standing = standing * (1 - repaired) + share
        blocks = {
            "": rng.binomial(active, found) @ classes / surface,
            "repair_": mended @ classes / surface,
            "true_mu_": found * standing * rate * (classes @ _CLASS_SHARES) / surface,
            "true_field_": field,
        }
        tables.append(_with_blocks(cells.assign(year=year), blocks))
    truth = {"field_sd": field_sd, "rho_space": rho_space, "repaired": repaired, "found": found}
    return labelled(pd.concat(tables, ignore_index=True), truth), graph


def simulated_damage_records(
    *,
    length: int = 4986,
    years: int = 5,
    full_inspections: int = 2,
    found: float = 0.5,
    repaired: float = 0.05,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Simulated raw records for `tunnel_cells`, about as dense as the thesis's.

    Defects arise in clusters, and are recorded each year until they are repaired. The records come
    from no model in the zoo.

    Parameters
    ----------
    length : int
        Of the tunnel, in metres.
    years : int
        How many.
    full_inspections : int
        In so many of the last years, every active defect is recorded.
    found : float
        The probability that an active defect is recorded in an earlier year.
    repaired : float
        The yearly probability that a defect is repaired.
    random_seed : int or numpy.random.Generator
        Fixes the result.

    Returns
    -------
    pandas.DataFrame
        `true_defect` follows a defect through the years, and `attrs` holds the `extent` and the
        `fully_inspected` years.
    """
    require_count(10, length=length)
    require_count(1, years=years)
    require_count(0, full_inspections=full_inspections)
    checked("found", found, (), 0, 1)
    checked("repaired", repaired, (), 0, 1)
    rng = generator(random_seed)

    kinds = np.repeat(_TYPES, np.ceil(_ACTIVE * length).astype(int))
    n = len(kinds)
    weak_zones = rng.uniform(0, length, 1 + length // 60)
    start = np.floor(rng.normal(rng.choice(weak_zones, n), 10)).astype(int) % length
    defects = pd.DataFrame(
        {
            "start": start,
            "end": np.minimum(start + rng.geometric(0.6, n), length),
            "profile": rng.integers(1, 9, n),
            "damage_class": _classes(n, rng),
            "damage_type": kinds,
            "true_defect": np.arange(n) + 1,
        }
    )
    calendar = list(range(_LAST_YEAR - years + 1, _LAST_YEAR + 1))
    fully_inspected = [year for year in calendar if year > _LAST_YEAR - full_inspections]
    arises = np.where(rng.random(n) < _AT_FIRST, calendar[0], rng.choice(calendar, n))
    active, tables = np.zeros(n, dtype=bool), []
    for year in calendar:
        mended = active & (rng.random(n) < repaired)
        active = (active & ~mended) | (arises == year)
        seen = active & ((year in fully_inspected) | (rng.random(n) < found))
        status = np.where(mended, "repaired", "active")
        tables.append(defects.assign(status=status, year=year)[seen | mended])
    table = pd.concat(tables).sort_values(["year", "start"], ignore_index=True)
    truth = {"found": found, "repaired": repaired}
    return labelled(table, truth, extent=[0, int(length)], fully_inspected=fully_inspected)


def _require_proper(rho_space: float) -> None:
    if not 0 <= rho_space < 1:
        raise InputError(f"rho_space={rho_space!r} must be at least 0 and below 1.")


def _with_blocks(table: pd.DataFrame, blocks: dict[str, np.ndarray]) -> pd.DataFrame:
    """Add each block's three columns, named by its prefix and the type of damage."""
    for prefix, block in blocks.items():
        table[[prefix + name for name in _TYPES]] = block
    return table


def _classes(n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice([1, 2, 3, 4], n, p=_CLASS_SHARES)


def _repairs(cells: int, years: int, rng: np.random.Generator) -> np.ndarray:
    """The classes repaired. Each type has two or more, in the last years, so that it is seen."""
    classes = np.zeros((cells * years, 3))
    recent = cells * min(years, 2)
    for kind, share in enumerate(_REPAIRED):
        count = min(max(2, round(share * len(classes))), recent)
        classes[-1 - rng.choice(recent, count, replace=False), kind] = _classes(count, rng)
    return classes
