"""Each term under each option, against covariances that are worked out without the package."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import k1

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.priors import (
    IID,
    Areal,
    Covariogram,
    Interaction,
    Matern,
    RandomWalk,
    RoadMatern,
    Series,
    Smooth,
)

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
SD, RANGE, RHO, SIGMA, DRAWS = 0.8, 6.0, (0.7, -0.3), 0.5, 600

# Simulated. The last eight rows are new: earlier, later and in between, and of new groups.
rng, FITTED = np.random.default_rng(0), 24
TABLE = pd.DataFrame(
    {
        "s": np.r_[np.resize([0, 1, 2, 3, 4.5, 7, 8, 9], FITTED), -2, 5.75, 11, 3, 0, 9, 10, 7],
        "year": np.r_[np.resize([1, 2, 3], FITTED), 0, 5, 2, 4, -1, 3, 4, 1],
        "copy": [*np.resize(list("aabab"), FITTED), *"abccabca"],
        "area": np.resize([0, 1, 2, 3, 2, 1, 0], FITTED + 8),
        "x": np.r_[0, rng.normal(size=FITTED + 6), 0],
        "y": rng.normal(size=FITTED + 8),
    }
).eval("north = 1.5 * area")
NEW, S = np.arange(len(TABLE)) >= FITTED, TABLE["s"].to_numpy()
PATH = np.eye(4, k=1) + np.eye(4, k=-1)
GRAPH = sz.geometry.Graph(PATH, range(4))
PLANE = {"coords": ("s", "north"), "crs": "planar"}


def lattice(step, low=-4, high=13):
    axis = np.arange(low, high + step / 2, step)
    n = len(axis)
    corner = (n * np.arange(n - 1)[:, None] + np.arange(n - 1)).reshape(-1, 1)
    triangles = np.r_[corner + np.array([0, 1, n + 1]), corner + np.array([0, n, n + 1])]
    return sz.geometry.Mesh(np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2), triangles, "planar")


MESH = lattice(17 / 4)


def same(column):
    return 1.0 * np.equal.outer(*[TABLE[column].to_numpy()] * 2)


def icar():
    return np.linalg.pinv(np.diag(PATH.sum(axis=1)) - PATH)[np.ix_(*[TABLE["area"]] * 2)]


def normalised(covariance, fitted, scaled=True):
    return covariance / np.exp(np.log(np.diag(covariance)[fitted]).mean()) ** scaled


def walk(column, scaled=True):
    times, row = np.unique(TABLE[column], return_inverse=True)
    fitted = np.isin(times, TABLE[column][:FITTED])
    centre = np.eye(len(times)) - fitted / fitted.sum()
    covariance = -centre @ abs(times[:, None] - times) @ centre.T / 2
    return normalised(covariance, fitted, scaled)[np.ix_(row, row)]


def second_order(scaled=True, period=None):
    """A sum of independent changes of slope at the nodes, less its line over the fitted times."""
    nodes = (
        np.r_[-3:4, 3.75, 4.5, 5.75, 7:13] if period is None else np.r_[0:4, 3.75, 4.5, 5.75, 7:12]
    )
    fitted = np.isin(nodes, S[:FITTED])
    if period is None:
        line = np.vander(nodes, 2)
        root = np.maximum(nodes[:, None] - nodes[1:-1], 0) * np.sqrt((nodes[2:] - nodes[:-2]) / 2)
    else:  # the changes sum to zero, and the parabolas of the periodic Green's function cancel
        line, lag = np.ones((len(nodes), 1)), abs(nodes[:, None] - nodes)
        sd = np.sqrt((np.roll(nodes, -1) - np.roll(nodes, 1)) % period / 2)
        root = (lag * (period - lag) / (2 * period) * sd) @ scipy.linalg.null_space([sd])
    root = root - line @ np.linalg.lstsq(line[fitted], root[fitted])[0]
    weights = np.array([np.interp(S, nodes, each, period=period) for each in np.eye(len(nodes))])
    return weights.T @ normalised(root @ root.T, fitted, scaled) @ weights


def smooth(spread):
    """SciPy's natural splines, with their curvature integrated on a grid."""
    knots = np.quantile(np.unique(S[:FITTED]), np.linspace(0, 1, 5))
    splines, inside = CubicSpline(knots, np.eye(5), bc_type="natural"), S.clip(0, 9)
    basis = splines(inside) + (S - inside)[:, None] * splines(inside, 1)
    curvature = splines((np.arange(90_000) + 0.5) / 10_000, 2)
    z = (S - S[:FITTED].mean()) / S[:FITTED].std()
    basis -= np.vander(z, 2) @ np.linalg.lstsq(np.vander(z[:FITTED], 2), basis[:FITTED])[0]
    bends = basis @ np.linalg.pinv(curvature.T @ curvature, 1e-10) @ basis.T
    return bends / np.diag(bends)[:FITTED].mean() + np.outer(z, z) * (2.5 * spread) ** 2


def anisotropic(ratio=3.0, degrees=30.0):
    """The finite elements of an isotropic field, on the mesh squeezed along the longest range."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    squeeze = np.array([[cos, -sin], [sin, cos]]) * [ratio**-0.5, ratio**0.5]
    mesh, kappa2 = sz.geometry.Mesh(MESH.vertices @ squeeze, MESH.triangles, "planar"), 8 / RANGE**2
    inverse = np.linalg.inv(kappa2 * np.diag(mesh.mass()) + mesh.stiffness())
    root = MESH.projector(TABLE[["s", "north"]]) @ inverse * np.sqrt(mesh.mass())
    return 4 * np.pi * kappa2 * root @ root.T


def autoregression(order, stationary=False):
    """Each year as a sum of innovations, forwards from year 1 and backwards before it."""
    years, x = TABLE["year"].to_numpy(), {}
    for t in [1, 2, 3, 4, 5, 0, -1]:
        nearer = [t - k if t >= 1 else t + k for k in (1, 2)[:order]]
        x[t] = np.eye(7)[t] + sum(rho * x.get(at, 0) for rho, at in zip(RHO, nearer, strict=False))
    paths = np.array([x[t] for t in years])
    return (
        RHO[0] ** abs(years[:, None] - years) / (1 - RHO[0] ** 2) if stationary else paths @ paths.T
    )


def lag(*columns):
    return cdist(*[TABLE[list(columns)]] * 2) / RANGE


TURNED = {"f_range": RANGE, "f_anisotropy": np.log(3) * np.array([0.5, 0.75**0.5])}
ICAR, WALK, RW2 = (
    Areal(GRAPH, "area", kind="icar"),
    RandomWalk("s"),
    partial(RandomWalk, "s", order=2),
)
# A term, its parameters but the sd, and its covariance between rows at an sd of 1.
TERMS = {
    "iid": (partial(IID, "area"), {}, same("area")),
    "icar": (partial(Areal, GRAPH, "area", kind="icar"), {}, icar()),
    "series": (partial(Series, "s"), {"f_range": RANGE}, np.exp(-2 * lag("s"))),
    "covariogram": (
        partial(Covariogram, "area", coords=("area", "north"), crs="planar"),
        {"f_range": RANGE},
        np.exp(-3 * lag("area", "north")),
    ),
    "walk": (partial(RandomWalk, "s"), {}, walk("s")),
    "unscaled walk": (partial(RandomWalk, "s", scaled=False), {}, walk("s", scaled=False)),
    "rw2": (RW2, {}, second_order()),
    "unscaled rw2": (partial(RW2, scaled=False), {}, second_order(scaled=False)),
    "cyclic rw2": (partial(RW2, cyclic=True, period=12), {}, second_order(period=12)),
    "smooth": (partial(Smooth, "s", k=5), {}, smooth(TABLE["y"][:FITTED].std(ddof=0) / SD)),
    "anisotropic": (partial(Matern, MESH, **PLANE, anisotropic=True), TURNED, anisotropic()),
    "type I": (partial(Interaction, IID("area"), IID("s")), {}, same("area") * same("s")),
    "type II": (partial(Interaction, IID("area"), WALK), {}, same("area") * walk("s")),
    "type III": (partial(Interaction, ICAR, IID("s")), {}, icar() * same("s")),
    "type IV": (partial(Interaction, ICAR, WALK), {}, icar() * walk("s")),
    "type IV, rw2": (partial(Interaction, RW2(), ICAR), {}, icar() * second_order()),
    "smooth by area": (partial(Interaction, ICAR, Smooth("s", k=5)), {}, icar() * smooth(1.0)),
}
SLOPE = np.outer(TABLE["x"], TABLE["x"])
OPTIONS = {
    "plain": ({}, 1.0),
    "by": ({"by": "x"}, SLOPE),
    "replicate": ({"replicate": "copy"}, same("copy")),
    "by, replicate": ({"by": "x", "replicate": "copy"}, SLOPE * same("copy")),
    "ar1": ({"time": "year"}, autoregression(1)),
    "ar2": ({"time": "year", "order": 2}, autoregression(2)),
    "all": (
        {"by": "x", "replicate": "copy", "time": "year", "stationary": True},
        SLOPE * same("copy") * autoregression(1, stationary=True),
    ),
}
PAIRS = [
    pytest.param(term, option, marks=[pytest.mark.long] * (option in ("ar1", "ar2")))
    for term, (make, *_) in TERMS.items()
    for option, (options, _) in OPTIONS.items()
    if "time" not in options or make.func not in (Series, RandomWalk)
]


def case(term, option):
    (make, values, covariance), (options, factor) = TERMS[term], OPTIONS[option]
    values = values | {"f_sd": SD, "sigma": SIGMA}
    if "time" in options:
        values["f_rho_time"] = RHO if "order" in options else RHO[0]
    return make(name="f", **options), values, SD**2 * covariance * factor


def both_routes(term, priors, formula="y ~ 0"):
    """Bound without the new rows, and with them blank. No PyMC graph is built."""
    tables = TABLE[~NEW], TABLE.assign(y=TABLE["y"].mask(NEW))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spatialzoo.models.composer.build", lambda composed: composed)
        return [sz.models.compose(formula, each, terms=[term], priors=priors) for each in tables]


def covariance_of(field, values):
    """Between the field's values, with its determinant and rank checked on the way."""
    precision, basis = field.precision(values), np.eye(field.size)
    if field.constraints is not None:
        basis = field.constraints.orthonormal_basis().toarray()
    within = basis.T @ (precision.matrix.to_sparse() @ basis)
    assert precision.rank == len(within)
    assert precision.log_det == pytest.approx(np.linalg.slogdet(within)[1], abs=1e-6)
    return basis @ np.linalg.solve(within, basis.T)


def between_rows(weights, covariance):
    return weights @ (weights @ covariance).T


@pytest.mark.parametrize(("term", "option"), PAIRS)
def test_covariance_is_the_product_for_fitted_blank_and_new_rows(term, option):
    term, priors, expected = case(term, option)
    without, blank = both_routes(term, priors)
    values, (fitted,) = without.parameters.complete({}), without.fields
    larger, old = fitted.extended(TABLE) or (fitted, np.arange(fitted.size))
    for field in (*blank.fields, larger):
        covariance = covariance_of(field, values)
        np.testing.assert_allclose(
            between_rows(field.projector(TABLE), covariance), expected, atol=1e-6
        )
    np.testing.assert_allclose(
        covariance[np.ix_(old, old)], covariance_of(fitted, values), atol=1e-7
    )
    assert (larger.projector(TABLE[~NEW])[:, old] != fitted.projector(TABLE[~NEW])).nnz == 0


def predicted_scores(term, priors, covariance):
    """By each route, the draws at the new rows, standardised by their exact posterior."""
    noisy = covariance[np.ix_(~NEW, ~NEW)] + SIGMA**2 * np.eye(FITTED)
    gain = np.linalg.solve(noisy, covariance[np.ix_(~NEW, NEW)]).T
    sd = np.sqrt(np.diag(covariance[np.ix_(NEW, NEW)] - gain @ covariance[np.ix_(~NEW, NEW)]))
    for table in (TABLE[~NEW], TABLE.assign(y=TABLE["y"].mask(NEW))):
        model = sz.models.compose("y ~ 0", table, terms=[term], priors=priors)
        idata = sz.sample(model, draws=DRAWS, chains=1, cores=1, random_seed=1)
        mu = sz.predict(model, idata, TABLE[NEW], random_seed=2)["predictions"]["mu"].values[0]
        np.testing.assert_array_equal(mu[:, sd == 0], 0)
        yield (mu - gain @ TABLE["y"][~NEW])[:, sd > 0] / sd[sd > 0]


@pytest.mark.parametrize(("term", "option"), [("rw2", "by, replicate"), ("type IV, rw2", "ar2")])
def test_predictions_have_the_exact_posterior_by_both_routes(term, option):
    for scores in predicted_scores(*case(term, option)):
        np.testing.assert_allclose(scores.mean(axis=0), 0, atol=4 / DRAWS**0.5)
        np.testing.assert_allclose(scores.std(axis=0), 1, atol=4 / (2 * DRAWS) ** 0.5)


@pytest.mark.parametrize("option", ["by", "replicate", "ar1", "all"])
def test_the_mesh_correction_gives_unrelated_rows_their_nominal_variance(option):
    """On this mesh the variance is far from nominal. The range is short beside the distances."""
    options, factor = OPTIONS[option]
    priors = case("iid", option)[1] | {"f_range": 2.0}
    composed = both_routes(Matern(lattice(1.0), **PLANE, name="f", **options), priors)[0]
    values, (field,) = composed.parameters.complete({}), composed.fields
    assert field.mesh_correction(TABLE[~NEW], [values]) is None
    table = TABLE.assign(north=9.0 + TABLE["area"] / 2)
    if "replicate" in options:  # a new copy is unrelated even at an observed site
        table = TABLE.assign(copy="c")
    mesh_field, correction = field.factors[-1], field.mesh_correction(table, [values])
    on_mesh = between_rows(mesh_field.projector(table), covariance_of(mesh_field, values))
    before = np.diag(on_mesh * factor)
    after = correction.shrink**2 * before + (correction.lost * correction.sd(values)) ** 2
    assert not np.allclose(before, SD**2 * np.diag(factor), rtol=0.2)
    np.testing.assert_allclose(after, SD**2 * np.diag(factor), rtol=1e-3)


@pytest.mark.long
def test_a_matern_over_time_predicts_as_the_true_field_does():
    x = np.sqrt(8) * lag("s", "north") + 1e-12
    term = Matern(lattice(1.5, -6, 15), **PLANE, name="f", time="year")
    priors = case("iid", "ar1")[1] | {"f_range": RANGE}
    for scores in predicted_scores(term, priors, SD**2 * x * k1(x) * autoregression(1)):
        np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.1 + 4 / DRAWS**0.5)
        np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.05 + 4 / (2 * DRAWS) ** 0.5)


def test_replicates_along_roads_are_the_yearly_fields():
    priors, covariances = {"field_range": RANGE, "field_sd": SD, "sigma": SIGMA}, []
    for option in ("year", "replicate"):
        composed = both_routes(RoadMatern("s", mesh_step=1, margin=30, **{option: "copy"}), priors)[
            0
        ]
        larger, _ = composed.fields[0].extended(TABLE.assign(s=3 * S))
        weights, values = larger.projector(TABLE.assign(s=3 * S)), composed.parameters.complete({})
        covariances.append(between_rows(weights, covariance_of(larger, values)))
    np.testing.assert_allclose(*covariances, atol=0.005)


@pytest.mark.parametrize("name", ["icar", pytest.param("type IV", marks=pytest.mark.long), "walk"])
def test_options_combine_with_several_responses(name):
    option, between = "by, replicate" if name == "walk" else "all", np.array([[1, -0.6], [-0.6, 2]])
    term, priors, expected = case(name, option)
    if term.has_field_by_response:
        priors = {k: x for k, x in priors.items() if k != "f_sd"} | {"f_cov": SD**2 * between}
    composed = both_routes(term, priors, "y + north ~ 0")[0]
    field, _ = composed.fields[0].extended(TABLE)
    weights, values = composed.projector_by_cell(field, TABLE), composed.parameters.complete({})
    expected = np.kron(expected, np.ones((2, 2)) if name == "walk" else between)
    np.testing.assert_allclose(
        between_rows(weights, covariance_of(field, values)), expected, atol=1e-6
    )


def test_anisotropy_is_reported_as_two_ranges_and_an_angle():
    values = both_routes(*case("anisotropic", "plain")[:2])[0].parameters.complete({})
    reported = [values[f"f_{name}"] for name in ("range_shortest", "range_longest", "angle")]
    np.testing.assert_allclose(reported, [RANGE / 3**0.5, RANGE * 3**0.5, 30])


def test_long_series_of_fields_and_type_four_stay_sparse():
    days = pd.DataFrame({"day": range(182), "s": np.resize(S, 182), "north": 1, "area": 1, "y": 0})
    for term in (Matern(MESH, **PLANE, time="day"), Interaction(ICAR, RandomWalk("day"))):
        structure = composed_of(sz.models.compose("y ~ 0", days, terms=[term])).structure
        (vector,), (precision,) = structure.vectors, structure.given(structure.start).precisions
        matrix = precision.matrix.to_sparse()
        if vector.constraints is not None:
            basis = vector.constraints.sparse_basis(precision.matrix)
            matrix = basis.T @ matrix @ basis
        assert np.diff(matrix.tocsr().indptr).max() <= 3 * 19  # three days of a node's neighbours


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: IID("area", replicate="area"), "over 'area' twice"),
        (lambda: IID("area", by="copy"), "'copy' is not a number in rows"),
        (lambda: IID("area", stationary=True), "need a column of times"),
        (lambda: Interaction(Areal(GRAPH, "area"), WALK), "must be one field"),
        (lambda: Interaction("area", "year"), "needs two terms"),
        (lambda: RandomWalk("s", order=3), "order"),
        (lambda: Smooth("s", k=2), "3 to 200"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(sz.InputError, match=message):
        both_routes(make(), {})
