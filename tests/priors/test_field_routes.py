"""A row left blank in the fit and the same row predicted later, for every term."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import shapely
from scipy.spatial.distance import cdist
from scipy.special import k1

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.priors import IID, Areal, Covariogram, RandomWalk, RoadMatern, Series

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
DRAWS, SIGMA, RANGE, RHO = 1000, 0.3, 12.0, (0.7, -0.3)
MATERN = {"field_range": RANGE, "field_sd": 1.0}

# Simulated. The last six rows are new: two before the fitted ones, two between and two after.
FITTED = np.r_[0:6, 8:14]
T = np.r_[FITTED, -5, -1, 6, 7, 14, 19]
TABLE = pd.DataFrame({"t": T, "s": T + 0.4 * (T == 6), "z": 2.0 * (T % 3), "area": T % 2})
TABLE["y"] = np.sin(T / 4) + T / 10 + np.random.default_rng(0).normal(0, SIGMA, len(T))
NEW = np.arange(len(T)) >= len(FITTED)
PAIR = sz.geometry.Graph(np.array([[0, 1], [1, 0]]), [0, 1])


def matern(smoothness, *columns):
    x = np.sqrt(8 * smoothness) / RANGE * cdist(*[TABLE[list(columns)]] * 2) + 1e-12
    return {0.5: np.exp(-x), 1: x * k1(x), 1.5: (1 + x) * np.exp(-x)}[smoothness]


def walk(period=None):
    lag = cdist(*[TABLE[["s"]]] * 2)
    lag = lag if period is None else lag * (1 - lag / period)
    centre = np.eye(len(T)) - ~NEW / len(FITTED)
    covariance = -centre @ lag @ centre.T
    return covariance / np.exp(np.log(np.diag(covariance)[~NEW]).mean())


def autoregression(order, stationary=False):
    """Each time as a sum of innovations, forwards from time 0 and backwards before it."""
    x = {}
    for t in [*range(20), *range(-1, -6, -1)]:
        nearer = [t - k if t >= 0 else t + k for k in (1, 2)[:order]]
        x[t] = np.eye(25)[t] + sum(rho * x.get(at, 0) for rho, at in zip(RHO, nearer, strict=False))
    paths = np.array([x[t] for t in T])
    time = RHO[0] ** abs(T[:, None] - T) / (1 - RHO[0] ** 2) if stationary else paths @ paths.T
    return time * np.linalg.inv([[1, -0.5], [-0.5, 1]])[np.ix_(T % 2, T % 2)]


def composed(term):
    return partial(sz.models.compose, terms=[term])


def areal(order, stationary=False):
    term = Areal(PAIR, "area", kind="car", time="t", order=order, stationary=stationary)
    values = {"field_sd": 1.0, "rho_space": 0.5, "rho_time": RHO if order == 2 else RHO[0]}
    return composed(term), values, autoregression(order, stationary), 0


def covariogram(**options):
    return composed(Covariogram("t", coords=("s", "z"), crs="planar", **options)), MATERN


IN_PLANE = {"coords": ("s", "z"), "crs": "planar"}
EXPONENTIAL = np.exp(-3 / RANGE * cdist(*[TABLE[["s", "z"]]] * 2))
PLANE = matern(1, "s", "z")
SEA = shapely.box(-20, -20, 35, 25)
# The model, its hyperparameters, the covariance that it stands for, and its mesh's error in sds.
CASES = {
    "series car": (composed(Series("s")), MATERN, matern(0.5, "s"), 0),
    "series sar": (composed(Series("s", "sar")), MATERN, matern(1.5, "s"), 0.03),
    "walk": (composed(RandomWalk("s")), {"time_sd": 1.0}, walk(), 0),
    "cycle": (composed(RandomWalk("s", cyclic=True, period=30)), {"time_sd": 1.0}, walk(30), 0),
    "ar1": areal(1),
    "ar2": areal(2),
    "stationary ar1": areal(1, stationary=True),
    "iid": (composed(IID("t")), {"t_sd": 1.0}, np.eye(len(T)), 0),
    "road": (composed(RoadMatern("s")), MATERN, matern(1.5, "s"), 0.03),
    "road by year": (
        composed(RoadMatern("s", year="z", mesh_step=1)),
        MATERN,
        matern(1.5, "s") * (T[:, None] % 3 == T % 3),
        0.03,
    ),
    "exact": (*covariogram(), EXPONENTIAL, 0),
    "vecchia": (*covariogram(approximation="vecchia", neighbours=3), None, 0),
    "matern": (partial(sz.models.matern_field, **IN_PLANE), MATERN, PLANE, 0.1),
    "barrier": (partial(sz.models.barrier_field, **IN_PLANE, domain=SEA), MATERN, PLANE, 0.1),
}


def prior_covariance(model, table):
    composed = composed_of(model)
    (field,), values = composed.fields, composed.parameters.complete({})
    precision, basis = field.precision(values).matrix.to_sparse().toarray(), np.eye(field.size)
    if field.constraints is not None:
        basis = scipy.linalg.null_space(field.constraints.normals.matrix.T.toarray())
        precision = basis.T @ precision @ basis
    weights = field.projector(table) @ basis
    return weights @ np.linalg.solve(precision, weights.T)


def both_routes(build, table, new, priors):
    tables = table[~new], table.assign(y=table["y"].mask(new))
    return [build("y ~ 0", each, priors=priors) for each in tables]


@pytest.mark.parametrize("name", CASES)
def test_a_new_row_is_a_blank_row(name):
    build, values, covariance, mesh_error = CASES[name]
    table, new = TABLE, NEW
    without, blank = both_routes(build, table, new, values | {"sigma": SIGMA})
    np.testing.assert_allclose(
        prior_covariance(blank, table[~new]),
        prior_covariance(without, table[~new]),
        atol=0.005 if "road" in name else 1e-9,  # the long elements past a road's ends move
    )
    if covariance is None:
        covariance = prior_covariance(blank, table)
    noisy = covariance[np.ix_(~new, ~new)] + SIGMA**2 * np.eye(len(FITTED))
    gain = np.linalg.solve(noisy, covariance[np.ix_(~new, new)]).T
    mean = gain @ table["y"][~new]
    sd = np.sqrt(np.diag(covariance[np.ix_(new, new)] - gain @ covariance[np.ix_(~new, new)]))
    for model in (without, blank):
        idata = sz.sample(model, draws=DRAWS, chains=1, cores=1, random_seed=1)
        mu = sz.predict(model, idata, table[new], random_seed=2)["predictions"]["mu"].values[0]
        scores = (mu - mean) / sd
        np.testing.assert_allclose(scores.mean(axis=0), 0, atol=mesh_error + 4 / DRAWS**0.5)
        np.testing.assert_allclose(scores.std(axis=0), 1, atol=mesh_error + 4 / (2 * DRAWS) ** 0.5)


@pytest.mark.parametrize("name", CASES)
def test_blank_rows_leave_the_default_priors_alone(name):
    one, other = (
        [(each.name, str(each.prior)) for each in composed_of(model).parameters.free]
        for model in both_routes(CASES[name][0], TABLE, NEW, None)
    )
    assert one == other


def test_a_walk_with_blank_times_has_the_same_draws_and_density():
    _, blank = both_routes(CASES["walk"][0], TABLE, NEW, {"time_sd": 1.0, "sigma": SIGMA})
    total = sz.outputs.simulate_fields(blank, {}, draws=DRAWS, random_seed=1)["total"].values
    np.testing.assert_allclose(total.var(axis=0), np.diag(walk()), rtol=4 * np.sqrt(2 / DRAWS))
    (field,) = composed_of(blank).fields
    precision = field.precision({"time_sd": 1.0})
    basis = scipy.linalg.null_space(field.constraints.normals.matrix.T.toarray())
    within = basis.T @ precision.matrix.to_sparse() @ basis
    assert precision.log_det == pytest.approx(np.linalg.slogdet(within)[1])


def test_many_blank_sites_leave_a_few_observed_ones_exact():
    xy = np.random.default_rng(3).uniform(0, 20, (180, 2))
    table = pd.DataFrame({"t": range(180), "s": xy[:, 0], "z": xy[:, 1], "y": xy[:, 0]})
    build, values = covariogram(neighbours=2)
    _, blank = both_routes(build, table, table.index >= 20, values | {"sigma": SIGMA})
    expected = np.exp(-3 / RANGE * cdist(xy[:20], xy[:20]))
    np.testing.assert_allclose(prior_covariance(blank, table[:20]), expected, atol=1e-9)
    precision = composed_of(blank).fields[0].precision(values)
    dense = precision.matrix.to_sparse().toarray()
    assert precision.log_det == pytest.approx(np.linalg.slogdet(dense)[1])
