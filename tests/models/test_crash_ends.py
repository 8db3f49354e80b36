"""Distance between the segments' ends, and the paper's table of variation."""

import numpy as np
import pandas as pd
import pytest
from every_case import fitted_case, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")

# A road a-b-c-d, with a side road from b to e.
TREE = pd.DataFrame(
    {
        "site": [4, 1, 3, 2],
        "from": [*"abdb"],
        "to": [*"bcce"],
        "km": [1.0, 4, 0.5, 2],
        "n": [3, 0, 5, 1],
    }
)
FIXED = {"field_range": 6.0, "field_sd": 0.7, "site_sd": 0.2}


def built(table=TREE, **options):
    ends = {"distance": "ends", "ends": ("from", "to"), "length": "km"}
    options = {"site": "site", "field": "exponential", "priors": FIXED} | ends | options
    return sz.models.crash_frequency("n ~ 1", table, **options)


def expected_covariance(table):
    """The mean of the covariances between the four pairs of ends, from the dense resistances."""
    ends = pd.factorize(table[["from", "to"]].to_numpy().ravel())[0].reshape(-1, 2)
    first, second = np.eye(ends.max() + 1)[ends.T]
    inverse = np.linalg.pinv((first - second).T @ ((first - second) / table[["km"]].to_numpy()))
    distance = np.diag(inverse)[:, None] + np.diag(inverse) - 2 * inverse
    return (first + second) @ (0.7**2 * np.exp(-3 * distance / 6)) @ (first + second).T / 4


def covariance(field, table):
    precision = field.precision(FIXED).matrix.to_sparse().toarray()
    weights = field.projector(table).toarray()
    return weights @ np.linalg.solve(precision, weights.T)


@settings(max_examples=8)
@given(st.lists(st.floats(0.1, 9), min_size=5, max_size=5), st.booleans(), st.randoms())
def test_the_covariance_is_the_mean_over_the_pairs_of_ends(lengths, has_loop, random):
    loop = pd.DataFrame({"site": [5], "from": "e", "to": "d", "n": 2})
    table = pd.concat([TREE, loop], ignore_index=True).assign(km=lengths)[: 4 + has_loop]
    table = table.iloc[random.sample(range(len(table)), len(table))]
    for approximation in ("exact", "vecchia"):  # with ten neighbours, Vecchia is exact here
        field = composed_of(built(table, approximation=approximation)).fields[1]
        np.testing.assert_allclose(covariance(field, table), expected_covariance(table), 1e-8)


def test_a_segment_without_a_count_is_predicted_from_its_ends_after_saving(tmp_path):
    table = TREE.assign(n=[3, 0, None, 1])
    model = built(table)
    field = composed_of(model).fields[1]
    np.testing.assert_allclose(covariance(field, table), expected_covariance(table))
    idata = quick_fit(model)
    sz.save(model, idata, tmp_path / "fit.nc")
    mu = sz.predict(*sz.load(tmp_path / "fit.nc"), table)["predictions"]["mu"].values[..., 2]
    draws = idata["posterior"]
    u = draws["field"].sel(segment_end=["c", "d"]).mean("segment_end")
    eta = draws["beta"].squeeze(draws["beta"].dims[-1]) + u + draws["site_effect"].sel(site=3)
    np.testing.assert_allclose(mu, np.exp(eta))
    weights, segment = field.neighbours(table)
    touch = [[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 0], [1, 1, 0, 0]]
    assert weights.toarray()[np.ix_(segment, segment)].tolist() == touch


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TREE, {"length": None}, "go together"),
        (TREE, {"distance": "straight"}, "go together"),
        (TREE, {"ends": "from"}, "two columns"),
        (TREE, {"field": "gaussian"}, "loops or branches"),
        (TREE.assign(km=[1, 0, 1, 1]), {}, "'km' is not positive in row 1"),
        (TREE.assign(to=[*"bcde"]), {}, "starts where it ends in row 2"),
        (TREE.assign(site=[1, 2, 3, 1]), {}, "other ends .* in row 3"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(sz.InputError, match=message):
        built(table, **options)


def test_the_table_of_variation_is_computed_draw_by_draw():
    model = fitted_case("crash_frequency")[0]
    idata = sz.sample(model, method="laplace", chains=1, draws=40, cores=1, random_seed=1)
    draws, table = idata["posterior"], sz.outputs.site_variation(model, idata, probability=0.8)
    expected = {
        "sd(u)": draws["field"].std("site"),
        "sd(v)": draws["site_effect"].std("site"),
        "sigma2_u": draws["field_sd"] ** 2,
        "sigma2_v": draws["site_sd"] ** 2,
        "eta": draws["spatial_share"],
        "range": draws["field_range"],
        "phi": 3 / draws["field_range"],
    }
    assert list(table.index) == list(expected)
    for name, x in expected.items():
        row = [x.mean(), x.std(ddof=1), *np.quantile(x, [0.5, 0.1, 0.9])]
        np.testing.assert_allclose(table.loc[name], row, err_msg=name)


def test_the_variation_is_over_the_segments_and_leaves_out_what_the_model_lacks():
    model = built(pd.concat([TREE, TREE[:1]], ignore_index=True))
    idata = quick_fit(model)
    at_ends = (idata["posterior"]["field"].sel(segment_end=[*TREE[x]]) for x in ("from", "to"))
    u = sum(x.values for x in at_ends) / 2
    table = sz.outputs.site_variation(model, idata)
    assert table.loc["sd(u)", "mean"] == pytest.approx(u.std(axis=-1).mean())
    plain = sz.models.crash_frequency("n ~ 1", TREE, site="site")
    assert list(sz.outputs.site_variation(plain, quick_fit(plain)).index) == ["sd(v)", "sigma2_v"]
    with pytest.raises(sz.InputError, match="site effects"):
        sz.outputs.site_variation(*fitted_case("coal_mining"))
