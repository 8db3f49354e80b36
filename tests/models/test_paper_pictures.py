"""The papers' pictures show the right numbers in the right places."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from every_case import CASES, fitted_case, quick_fit
from matplotlib import pyplot as plt
from scipy import stats

import spatialzoo as sz

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_observed_damage_lies_at_its_ring_and_face_and_blanks_are_not_zero():
    cells = pd.DataFrame(
        {
            "year": [1] * 4 + [2] * 4,
            "chainage": [7.5, 7.5, 2.5, 2.5] * 2,
            "face": ["wall", "crown"] * 4,
            "rock": [9, 0, 0, 0, 1, None, 0, 3],
        }
    )
    ax = sz.plots.plot_observed_damage(cells, "rock")
    (image,) = ax.collections
    np.testing.assert_array_equal(image.get_array().filled(np.nan), [[0, 1], [3, np.nan]])
    assert image.get_coordinates()[0, :, 0].tolist() == [0, 5, 10]
    assert image.get_clim() == (0, 9)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["wall", "crown"]
    first = sz.plots.plot_observed_damage(cells, "rock", year=1).collections[0]
    assert first.get_array().tolist() == [[0, 9], [0, 0]]
    with pytest.raises(sz.InputError, match="read again in row 8"):
        sz.plots.plot_observed_damage(pd.concat([cells, cells[7:]], ignore_index=True), "rock")
    with pytest.raises(sz.InputError, match="year=3"):
        sz.plots.plot_observed_damage(cells, "rock", year=3)


def test_each_held_out_value_stands_over_its_own_cell_and_interval():
    factory, formula, table, keywords = CASES["tunnel_damage"]()
    hidden = table[table["year"] == table["year"].max()].dropna(subset="water")[:4]
    model = factory(formula, table.assign(water=table["water"].drop(hidden.index)), **keywords)
    check = sz.outputs.held_out_check(model, quick_fit(model), table)
    ax = sz.plots.plot_held_out(check)
    cells = [int(label.get_text()) for label in ax.get_xticklabels()]
    means, truths = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(truths, hidden.set_index("cell").loc[cells, "water"])
    assert (np.diff(means) > 0).all()
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    by_cell = check.droplevel(["year", "response"]).loc[cells]
    np.testing.assert_array_equal(ends, by_cell[["y_lower", "y_upper"]])
    with pytest.raises(sz.InputError, match="held_out_check"):
        sz.plots.plot_held_out(table)


def test_the_components_are_the_draws_means_and_sds():
    model, idata = fitted_case("coal_mining")
    years = np.sort(CASES["coal_mining"]()[2]["year"])
    field = idata["posterior"]["field"].sel(year=years).values[0]
    beta = np.broadcast_to(idata["posterior"]["beta"].values[0], field.shape)
    for ax, x in zip(
        sz.plots.plot_components(model, idata), (beta, field, beta + field), strict=True
    ):
        np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[years, x.mean(axis=0)])
        band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
        np.testing.assert_allclose(band.max() - band.min(), 2 * x.std(axis=0, ddof=1))


def test_the_sensitivity_curves_are_those_of_a_dense_ar_1():
    t = np.arange(12)
    table = pd.DataFrame({"t": t, "y": np.sin(t)})
    model = sz.models.compose("y ~ 0", table, terms=[sz.priors.Series("t")], priors={"sigma": 0.5})
    idata = quick_fit(model)
    at = {name: idata["posterior"][name].median().item() for name in ("field_range", "field_sd")}
    axes = sz.plots.plot_field_sd_sensitivity(model, idata, factors=(0.5, 3))
    for ax, name in zip(axes, at, strict=True):
        assert name in ax.get_title()
        for line, factor in zip(ax.lines, (0.5, 3), strict=True):
            range_, sd = (at | {name: factor * at[name]}).values()
            prior = sd**2 * np.exp(-2 * np.abs(t[:, None] - t) / range_)
            posterior = np.linalg.inv(np.linalg.inv(prior) + np.eye(12) / 0.5**2)
            np.testing.assert_allclose(line.get_ydata(), np.sqrt(np.diag(posterior)), 1e-6)
    with pytest.raises(sz.InputError, match="one Axes for each"):
        sz.plots.plot_field_sd_sensitivity(model, idata, ax=axes[:1])


def test_the_graph_has_an_arrow_down_from_each_parent():
    with pm.Model(coords={"site": [1, 2]}) as model:
        sd, beta = pm.HalfNormal("sd"), pm.Normal("beta")
        u = sz.GMRF("u", sz.priors.iid_precision(2, sd=sd), dims="site")
        pm.Normal("y", pm.Deterministic("mu", beta + u), sd, observed=[0, 1])
    ax = sz.plots.plot_model_graph(model)
    ax.figure.canvas.draw()
    arrows = [(x.anncoords, x.xycoords) for x in ax.texts if not x.get_text()]
    names = {tuple(box.get_text().split()[0] for box in pair) for pair in arrows}
    assert names == {("sd", "u"), ("sd", "y"), ("u", "mu"), ("beta", "mu"), ("mu", "y")}
    assert all(start.get_position()[1] > end.get_position()[1] for start, end in arrows)
    assert "u\nGMRF (site)" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize(("show", "level"), [("median", 0.5), (0.975, 0.975)])
def test_a_map_of_a_quantile_is_that_of_the_draws_at_a_site(show, level):
    model, idata = fitted_case("matern_field")
    site = CASES["matern_field"]()[2][:1]
    xy = site[["x", "y"]].to_numpy()[0]
    bounds = np.r_[xy - 1.5e-6, xy + 1.5e-6]
    ax = sz.plots.plot_field(model, idata, show=show, of="mu", cells=3, bounds=bounds)
    mu = sz.predict(model, idata, site)["predictions"]["mu"]
    assert ax.collections[0].get_array()[1, 1] == pytest.approx(np.quantile(mu, level), abs=1e-4)


def test_a_default_mesh_can_be_made_for_a_formula_with_terms():
    table = CASES["matern_field"]()[2].assign(g=np.arange(25) % 3)
    model = sz.models.matern_field("level ~ (1 | g)", table, coords=("x", "y"), noise=False)
    assert "g_sd" in model.named_vars


def test_albacetes_exceedance_of_65_db_is_that_of_dense_kriging(shared):
    folder, count = shared / "data" / "albacete_noise", 1000
    table = pd.read_csv(folder / "noise.csv")
    streets, fixed = folder / "streets.geojson", {"field_range": 100, "field_sd": 3, "sigma": 0.5}
    mesh = sz.geometry.make_mesh(domain=streets, edge=60, outer_edge=60, margin=15, cutoff=20)
    options = {"coords": ("X", "Y"), "domain": streets, "mesh": mesh}
    priors = fixed | {"beta": pm.Normal.dist(60, 10)}
    model = sz.models.barrier_field("LAeq1h ~ 1", table, priors=priors, **options)
    idata = quick_fit(model, count)

    precision = sz.priors.barrier_precision(mesh, streets, 100, sd=3).matrix.to_sparse()
    weights = mesh.projector(table[["X", "Y"]]).toarray()
    prior = 10**2 + weights @ np.linalg.solve(precision.toarray(), weights.T)
    gain = prior @ np.linalg.inv(prior + 0.5**2 * np.eye(len(table)))
    mean, sd = 60 + gain @ (table["LAeq1h"] - 60), np.sqrt(np.diag(prior - gain @ prior))
    found = []
    for k, xy in enumerate(table[["X", "Y"]].to_numpy()):
        bounds = np.r_[xy - 1.5e-3, xy + 1.5e-3]  # three cells across, with the site in the middle
        try:
            ax = sz.plots.plot_exceedance(model, idata, 65, cells=3, bounds=bounds)
        except sz.InputError:  # the site is indoors
            continue
        found.append((ax.collections[0].get_array()[1, 1], stats.norm(mean[k], sd[k]).sf(65)))
    shown, expected = np.array(found).T
    assert expected.min() < 0.5 < expected.max()
    np.testing.assert_allclose(shown, expected, atol=4 * 0.5 / count**0.5)
