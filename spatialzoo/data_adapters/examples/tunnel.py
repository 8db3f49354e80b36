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

    The responses `rock`, `adhesion` and `water` are Gaussian, as in the model, and so can be
    negative. Each has a `true_mu_*` and a `true_field_*`. There are 2,994 cells by default, and
    39,888 with `ring_length=1, faces=8`. `missing` is the chance that a response is missing, in
    all years or in each; the default is 0.85 in all but the last two. `beta` has a row for each
    coefficient and a column for each response.
    """
    require_count(1, years=years)
    beta, sigma = checked("beta", beta, (4, 3)), checked("sigma", sigma, (3,), low=0)
    field_cov = checked("field_cov", field_cov, (3, 3))
    if not np.allclose(field_cov, field_cov.T, atol=0) or np.linalg.eigvalsh(field_cov)[0] <= 0:
        raise InputError("`field_cov` must be a symmetric, positive definite 3 × 3 matrix.")
    if not 0 <= rho_space < 1:
        raise InputError(f"rho_space={rho_space!r} must be at least 0 and below 1.")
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
    for prefix, block in blocks.items():
        table[[prefix + name for name in _TYPES]] = block
    truth = {
        "beta": beta,
        "sigma": sigma,
        "field_cov": field_cov,
        "rho_space": rho_space,
        "rho_time": rho_time,
    }
    formula = "rock + adhesion + water ~ repair_rock + repair_adhesion + repair_water"
    return labelled(table, truth, formula=formula), graph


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

    Defects arise in clusters, and are recorded each year until they are repaired, which has the
    yearly chance `repaired`. Before the last `full_inspections` years, an active defect is
    recorded with the chance `found`. `true_defect` follows a defect through the years, and `attrs`
    holds the `extent` and the `fully_inspected` years. The records come from no model in the zoo.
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
    arises = np.where(rng.random(n) < 0.6, calendar[0], rng.choice(calendar, n))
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
