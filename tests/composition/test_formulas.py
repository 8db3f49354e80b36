"""A formula's columns, against those computed by hand in floats. All data here are made up."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_v1 import design_as_fitted
from spatialzoo.errors import InputError, SpatialzooWarning

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "y": rng.normal(size=24),
        "a": rng.permutation(24) * 5 + 1,
        "b": rng.integers(1, 5, 24),
        "lit": [True, False, False] * 8,
        "g": list("pqrq") * 6,
    },
    index=range(100, 124),
)
DTYPES = ["int8", "uint8", "int64", "float32", "Int16", "Float64", "int32[pyarrow]", "object"]
DTYPES += ["decimal", "category"]


def stored(values, dtype):
    return values.map(Decimal) if dtype == "decimal" else values.astype(dtype)


def scaled(x):
    return (x - x.mean()) / x.std(ddof=1)


BY_HAND = {
    "I(a^2)": lambda a, b: a * a,
    "I(2 * a^2 + 1)": lambda a, b: 2 * a * a + 1,
    "I((2 * a)^2)": lambda a, b: 4 * a * a,
    "I(-b^2)": lambda a, b: -b * b,
    "I(a**12)": lambda a, b: a**12,
    "I(a**-1)": lambda a, b: 1 / a,
    "I(b - a)": lambda a, b: b - a,
    "{a / b}": lambda a, b: a / b,
    "I(a %/% b + a %% 3)": lambda a, b: np.floor(a / b) + np.fmod(a, 3),
    "I((a > 50) + (b > 2))": lambda a, b: 1.0 * (a > 50) + (b > 2),
    "I(a > 50 & b < 3 | b == 4)": lambda a, b: ((a > 50) & (b < 3)) | (b == 4),
    "I(!a > 50)": lambda a, b: a <= 50,
    "I(~(a > 50))": lambda a, b: a <= 50,
    "I(20 < a < 70)": lambda a, b: (a > 20) & (a < 70),
    "I(b %in% c(1, 3))": lambda a, b: b % 2,
    "log(a, 10)": lambda a, b: np.log10(a),
    "np.sin(2 * pi * a / 24)": lambda a, b: np.sin(np.pi * a / 12),
    "ifelse(b > 1, log(b - 1), -1e-3)": lambda a, b: np.log(b - 1 + (b == 1)) - (b == 1) / 1000,
    "clip(a, None, 40)": lambda a, b: np.minimum(a, 40),
    "I(scale(a) * scale(a) - center(b))": lambda a, b: scaled(a) ** 2 - b + b.mean(),
    "scale(a, center=FALSE)": lambda a, b: a / np.sqrt(a @ a / 23),
}


@pytest.mark.parametrize("expression", BY_HAND)
@settings(max_examples=3)
@given(st.sampled_from(DTYPES), st.sampled_from(DTYPES), st.lists(st.integers(0, 23), min_size=1))
def test_columns_are_those_by_hand_on_both_sides_for_any_rows(expression, fitted, new, rows):
    expected = BY_HAND[expression](*TABLE[["a", "b"]].to_numpy(float).T).astype(float)
    table, other = (TABLE.assign(**{x: stored(TABLE[x], d) for x in "ab"}) for d in (fitted, new))
    right, left = Design(f"y ~ {expression}", table), Design(f"{expression} ~ 1", table)
    assert_allclose(right.matrix(other.iloc[rows])[:, 1], expected[rows], 1e-12, 1e-12)
    assert_allclose(left.response_table(other.iloc[rows]).iloc[:, 0], expected[rows], 1e-12, 1e-12)


LEAVES = st.sampled_from([(x, TABLE[x].to_numpy(float)) for x in ("a", "b", "lit")])
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, ">": np.greater, "==": np.equal}


def joined(left, symbol, right):
    return f"({left[0]} {symbol} {right[0]})", 1.0 * OPERATIONS[symbol](left[1], right[1])


def grown(parts):
    cubed = parts.map(lambda part: (f"({part[0]}^3)", part[1] ** 3))
    return cubed | st.builds(joined, parts, st.sampled_from(list(OPERATIONS)), parts)


@given(st.recursive(LEAVES, grown, max_leaves=5), st.sampled_from(DTYPES))
def test_random_arithmetic(expression, dtype):
    table = TABLE.assign(a=stored(TABLE["a"], dtype), b=stored(TABLE["b"], dtype))
    assert_allclose(Design(f"y ~ I({expression[0]})", table).matrix(table)[:, 1], expression[1])


SOUND = [
    "a * g + lit",
    "0 + g + g:log(a)",
    "(a + b + g)**2 - a:b",
    "C(b) + C(g, Treatment('q')) + C(lit)",
    "C(g, Sum()) + C(a > 50) - 1",
    "C(g, levels=['r', 'q', 'p'])",
    "poly(a, 3) + scale(b):g",
    "poly(a, 2, raw=True) + I((b > 1) & (a < 70)) + I(g == 'p')",
    "bs(a, df=5) + standardize(b)",
    "0 + cr(a, df=4)",
    "g / a + cc(b, df=2, constraints='center')",
]


@pytest.mark.parametrize("right", SOUND)
def test_sound_formulas_keep_the_names_and_columns_of_older_fits(right):
    assert type(design_as_fitted(f"log(b) + y ~ {right}", TABLE)) is Design


@pytest.mark.parametrize("right", [*SOUND, "cr(a, df=4) * lit", "factor(b) + C(g, Sum)"])
@settings(max_examples=3)
@given(st.lists(st.integers(0, 23), min_size=1, max_size=4))
def test_a_row_does_not_depend_on_the_rows_beside_it(right, rows):
    design = Design(f"y ~ {right}", TABLE)
    new = TABLE.iloc[rows].astype({"b": float, "lit": int, "g": "category"})
    copy = pickle.loads(pickle.dumps(design))
    assert_allclose(copy.matrix(new), design.matrix(TABLE)[rows], atol=1e-12)


@pytest.mark.parametrize(("spline", "ends"), [("cr", "natural"), ("cc", "periodic")])
def test_cubic_splines_beside_an_intercept_span_scipys(spline, ends):
    matrix = Design(f"y ~ {spline}(a, knots=c(30, 70))", TABLE).matrix(TABLE)
    curve = CubicSpline([1, 30, 70, 116], [2, -1, 5, 2], bc_type=ends)(TABLE["a"])
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1] == (4 if spline == "cr" else 3)
    assert_allclose(matrix @ np.linalg.lstsq(matrix, curve)[0], curve, atol=1e-10)


@pytest.mark.parametrize(
    "names",
    [("`age<65`", "`age>65`"), ("`a b`", "`a b c`"), ("yield", "class"), ("road.width", "`l`")],
)
def test_any_names_keep_their_own_transforms(names):
    table = TABLE.rename(columns=dict(zip("ab", (x.strip("`") for x in names), strict=True)))
    design = Design("y ~ scale({0}) + scale({1}) + log({1} + {0})".format(*names), table)
    a, b = TABLE["a"], TABLE["b"]
    assert_allclose(design.matrix(table)[:, 1:].T, [scaled(a), scaled(b), np.log(a + b)])
    assert design.coefficients[1] == f"scale({names[0]})"


def test_a_transformed_response_skips_blanks():
    table = TABLE.assign(y=TABLE["y"].mask(TABLE["lit"]), g=TABLE["g"].mask(TABLE["lit"]))
    found = Design("scale(y) + I(g == 'q') ~ 1", table).response_table(table).to_numpy().T
    assert_allclose(found, [scaled(table["y"]), np.where(table["lit"], np.nan, table["g"] == "q")])


def test_transforms_learn_from_the_rows_with_a_response():
    blanked = TABLE.assign(y=TABLE["y"].mask(TABLE["a"] > 90))
    formula, kept = "y ~ scale(a) + poly(b, 2) + cr(a, df=3):lit", blanked.dropna()
    assert_allclose(Design(formula, blanked).matrix(TABLE), Design(formula, kept).matrix(TABLE))
    assert Design("y ~ bs(a, df=5)", blanked).matrix(TABLE).shape == (24, 6)


def test_ordered_categories_compare_in_their_fitted_order():
    table = TABLE.assign(g=pd.Categorical(TABLE["g"], list("rpq"), ordered=True))
    assert_array_equal(Design("y ~ I(g >= 'p')", table).matrix(TABLE)[:, 1], TABLE["g"] != "r")
    assert list(Design("y ~ g", table).coefficients) == ["Intercept", "g[T.p]", "g[T.q]"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *(
            (f"{left} ~ g", f"I({left})")
            for left in ("a - b", "a / b", "a * 100", "a ^ 2", "a + 1")
        ),
        *((f"y ~ g + {x}", f"I({x})") for x in ("a ** 2", "a ^ 2", "a * a", "1 / a", "a * 2")),
        *((f"y ~ {x}", f"I({x})") for x in ("a - b", "(a + 1) ** 2", "a > 3")),
        ("y ~ (a - 1):g", "I(a - 1)"),
        ("y ~ -a", "would be lost"),
        ("y + y ~ a", "named twice"),
        ("y ~ y + a", "both sides"),
        ("y ~ a * (1 | g)", "added by itself"),
        ("y ~ a + (a | g)", "correlated"),
        ("y ~ a + (1 | g:b)", "add a column"),
        ("y ~ a - offset(b)", "would be lost"),
        ("y ~ a:offset(b)", "by itself"),
        ("y ~ s(log(a))", "as a column first"),
        ("y ~ a + weights(b)", "after the response"),
        ("y | b ~ a", "cannot follow the response"),
        ("y | censored(1, 2, 3) ~ a", "censored(low, high)"),
        ("y ~ a; b", "name a parameter"),
        ("y ~ .", "Name each covariate"),
        ("cbind(a, b) ~ g", "trials as `exposure`"),
        ("poly(a, 2) ~ g", "several columns"),
        ("y ~ sqrt(a, b)", "arguments of sqrt"),
        ("y ~ scale(a, b)", "not a column"),
        ("y ~ I(a & b)", "neither true nor false"),
        ("y ~ I(log(b - 2) > 0)", "not finite in rows"),
        ("y ~ log(g)", "'g' is not a number in rows 100"),
        ("y ~ I(g > 'p')", "orders text"),
        ("y ~ poly(b, 4)", "4 distinct values"),
        ("y ~ C(a):g", "72 categories in 24 rows"),
        ("y ~ a + one", "'one' is the same in every row"),
        ("y ~ AADT (veh/day)", "write `AADT (veh/day)`"),
        ("y ~ C(g, levels=['p', 'q'])", "'r', that was not fitted in rows 102"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(formula, message):
    table = TABLE.assign(**{"one": "same", "AADT (veh/day)": TABLE["a"]})
    with pytest.raises(InputError) as refusal:
        Design(formula, table).matrix(table)
    assert message in str(refusal.value)


@pytest.mark.filterwarnings("ignore::spatialzoo.errors.SpatialzooWarning")
@settings(max_examples=150)
@given(
    st.lists(
        st.sampled_from([*"abg10+-*/:^(),|=`'.", "I(", "C(", "log(", "bs(", "where(", "a)", "g)"]),
        max_size=6,
    )
)
def test_any_text_is_a_formula_or_an_input_error(tokens):
    try:
        said = list(Design(f"y ~ {' '.join(tokens)}", TABLE).coefficients)
    except InputError as error:
        said = [error]
    assert "__factor" not in str(said)


def test_new_rows_outside_the_fit_are_named():
    with pytest.raises(InputError, match="9, that was not fitted in row 0"):
        Design("y ~ C(b)", TABLE).matrix(pd.DataFrame({"b": [9]}))
    with pytest.raises(InputError, match="range of 1 to 116 in row 1"):
        Design("y ~ bs(a, df=4)", TABLE).matrix(pd.DataFrame({"a": [9, 200]}))


@pytest.mark.parametrize("pattern", ["{}", "{}.5", "${},000", "{}.5m", "<{}", "{} %", "kr {}"])
def test_text_that_looks_like_numbers_warns_until_confirmed(pattern):
    table = TABLE.assign(b=TABLE["b"].map(pattern.format))
    with pytest.warns(SpatialzooWarning, match=r"'b' holds text that looks like numbers.*C\(b\)"):
        Design("y ~ b", table)
    assert len(Design("y ~ C(b)", table).coefficients) == 4


@pytest.mark.parametrize(
    ("right", "message", "count"),
    [("a / b", r"I\(a / b\)", 3), ("coded", r"C\(coded\)", 2), ("id", "as an id does", 24)],
)
def test_a_doubtful_reading_is_warned_of(right, message, count):
    table = TABLE.assign(coded=TABLE["b"].astype("category"), id=TABLE["a"].map("S{}".format))
    with pytest.warns(SpatialzooWarning, match=message):
        assert len(Design(f"y ~ {right}", table).coefficients) == count


def test_an_id_among_the_covariates_is_refused_before_its_matrix_is_made():
    table = pd.DataFrame({"id": np.arange(20_000).repeat(2), "y": 0})
    with pytest.raises(InputError, match=r"'C\(id\)' has 20,000 categories"):
        Design("y ~ C(id)", table)


def test_older_fits_keep_their_misreadings_and_say_so():
    design = design_as_fitted("y ~ I(a^2)", TABLE)
    assert_array_equal(design.matrix(TABLE)[:, 1], TABLE["a"] ^ 2)
    assert "other columns" in design.caveat
    design = design_as_fitted("a - b ~ 1", TABLE)
    assert design.responses == ["a"]
    assert "I(a - b)" in design.caveat
    design = design_as_fitted("y ~ b", TABLE.assign(b=TABLE["b"].map(Decimal) / 10))
    assert_array_equal(design.matrix(pd.DataFrame({"b": [0.3]})), [[1, 0, 1, 0]])
