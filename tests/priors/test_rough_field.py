"""The SPDE with alpha = 1 in the plane, which has a covariance but no finite variance."""

import numpy as np
import pandas as pd
import pytest
from cases import fields
from every_case import quick_fit
from scipy.sparse.linalg import spsolve
from scipy.special import k0

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")


def square(count):
    """From −3 to 3, with `count` nodes along each side."""
    ticks = np.linspace(-3, 3, count)
    vertices = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    corner = np.arange(count**2).reshape(count, count)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([corner + np.array([0, side, count + 1]) for side in (1, count)])
    return sz.geometry.Mesh(vertices, triangles, crs="planar")


@pytest.mark.parametrize("count", [61, 121])
def test_the_covariance_is_a_bessel_function_and_the_variance_grows_with_fineness(count):
    mesh, range_, sd = square(count), 1.2, 0.7
    precision = sz.priors.matern_precision(mesh, range_, sd=sd, alpha=1).matrix.to_sparse()
    distance = np.hypot(*mesh.vertices.T)
    covariance = spsolve(precision.tocsc(), 1.0 * (distance < 1e-9))
    near = (distance > 0.45) & (distance < 1.5)
    np.testing.assert_allclose(covariance[near], sd**2 * k0(2 * distance[near] / range_), 0.02)
    # The Green's function of the square lattice, at the origin.
    variance = sd**2 * np.log(8**0.5 * range_ / (6 / (count - 1)))
    assert covariance[distance.argmin()] == pytest.approx(variance, rel=0.005)


def test_a_fit_is_dense_kriging_with_that_precision_and_survives_saving(tmp_path):
    factory, _, table, keywords = fields.matern_field()
    mesh, fixed = keywords["mesh"], {"field_range": 3.0, "field_sd": 0.8, "sigma": 0.3}
    model = factory("level ~ 0", table, alpha=1, priors=fixed, **keywords)
    operator = (2 / 3) ** 2 * np.diag(mesh.mass()) + mesh.stiffness().toarray()
    prior = operator / (2 * np.pi * 0.8**2)
    found = composed_of(model).fields[0].precision(composed_of(model).parameters.complete({}))
    assert found.log_det == pytest.approx(np.linalg.slogdet(prior)[1])
    assert "Q = T (K²C + G) T" in str(model)

    count, new = 1500, pd.DataFrame({"x": [0.5, 5.0], "y": [2.2, -1.0]})
    sz.save(model, quick_fit(model, count), tmp_path / "fit.nc")
    mu = sz.predict(*sz.load(tmp_path / "fit.nc"), new, random_seed=0)["predictions"]["mu"][0]
    seen, wanted = (mesh.projector(x[["x", "y"]]).toarray() for x in (table, new))
    covariance = np.linalg.inv(prior + seen.T @ seen / 0.3**2)
    mean = wanted @ covariance @ seen.T @ table["level"].to_numpy() / 0.3**2
    sd = np.sqrt(np.diag(wanted @ covariance @ wanted.T))
    assert np.abs((mu.values.mean(axis=0) - mean) / sd).max() < 4 / count**0.5
    np.testing.assert_allclose(mu.values.std(axis=0), sd, 4 / (2 * count) ** 0.5)


def test_a_slope_of_the_range_leaves_tau_alone():
    factory, formula, table, keywords = fields.matern_field()
    model = factory(formula, table, alpha=1, nonstationary="x", **keywords)
    given = {"sigma": 1.0, "field_range": 2.0, "field_sd": 1.0}
    given |= {"field_range_slope": np.array([0.3]), "field_sd_slope": np.array([0.1])}
    values = composed_of(model).parameters.complete(given)
    assert values["field_tau_slope"] == pytest.approx([-0.1])


def test_it_needs_a_mesh_and_no_other_alpha_is_taken():
    factory, formula, table, keywords = fields.matern_field()
    with pytest.raises(sz.InputError, match="mesh is part of the model"):
        factory(formula, table, coords=("x", "y"), alpha=1)
    with pytest.raises(sz.InputError, match="alpha=3"):
        factory(formula, table, alpha=3, **keywords)
