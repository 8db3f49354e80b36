"""Each family against SciPy, or against its definition written out with SciPy's distributions."""

from types import SimpleNamespace

import mpmath
import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import integrate, special, stats

from spatialzoo.families import FAMILIES
from spatialzoo.families.censored import Censored
from spatialzoo.families.ordinal import Ordinal
from spatialzoo.families.varying import LINKS, Varying
from spatialzoo.families.weighted import Weighted

TWEEDIE, ETA = FAMILIES["tweedie"], 0.4
UNCOMPILED = Mode(linker="py", optimizer=None)


def law(frozen):
    density = getattr(frozen, "logpmf", None) or frozen.logpdf
    return SimpleNamespace(log=density, cdf=frozen.cdf, mean=frozen.mean)


def with_zeros(base, zero, cut):
    lost = base.cdf(0) if cut else 0.0
    share = (1 - zero) / (1 - lost)

    def cdf(y):
        return np.where(y < 0, 0, zero + share * (base.cdf(y) - lost))

    return SimpleNamespace(
        log=lambda y: np.where(y == 0, np.log(cdf(0)), np.log(share) + base.log(y)),
        cdf=cdf,
        mean=lambda: share * base.mean(),
    )


def grades(eta, cutpoint_1, cutpoint_2):
    cuts = [-np.inf, 0, cutpoint_1, cutpoint_2, np.inf]
    return stats.rv_discrete(values=([1, 2, 3, 4], np.diff(stats.logistic.cdf(cuts, eta))))()


def compound(eta, phi, power):
    j, mu = np.arange(1, 80)[:, None], np.exp(eta)
    rate = mu ** (2 - power) / phi / (2 - power)
    each = stats.gamma(j * (2 - power) / (power - 1), scale=phi * (power - 1) * mu ** (power - 1))
    weight = stats.poisson.pmf(j, rate)
    return SimpleNamespace(
        log=lambda y: np.where(y > 0, np.log((weight * each.pdf(y + (y == 0))).sum(0)), -rate),
        cdf=lambda y: (y >= 0) * np.exp(-rate) + (weight * each.cdf(y)).sum(0),
        mean=lambda: (weight * each.mean()).sum(),
    )


PLAIN = {
    "gaussian": ({"sigma": 0.7}, stats.norm),
    "student_t": ({"sigma": 0.7, "nu": 5.0}, lambda eta, s, nu: stats.t(nu, eta, s)),
    "poisson": ({}, lambda eta: stats.poisson(np.exp(eta))),
    "negative_binomial": ({"alpha": 1.7}, lambda eta, a: stats.nbinom(a, a / (a + np.exp(eta)))),
    "binomial": ({"trials": 6.0}, lambda eta, n: stats.binom(int(n), special.expit(eta))),
    "gamma": ({"alpha": 1.7}, lambda eta, a: stats.gamma(a, scale=np.exp(eta) / a)),
    "lognormal": ({"sigma": 0.7}, lambda eta, s: stats.lognorm(s, scale=np.exp(eta))),
    "beta": ({"phi": 6.0}, lambda eta, phi: stats.beta(*phi * special.expit([eta, -eta]))),
    "ordinal": ({"cutpoint_1": 0.8, "cutpoint_2": 2.0}, grades),
}
NAMES = [name for name in FAMILIES if name != "bernoulli"]


def case(name):
    """The family, its parameters, the reference as a function of η and those, and some y."""
    family = Ordinal([1, 2, 3, 4], 1) if name == "ordinal" else FAMILIES[name]
    plain = name.removeprefix("hurdle_").removeprefix("zero_inflated_")
    if name == "tweedie":
        return family, {"phi": 1.3, "power": 1.4}, compound, np.array([0, 0.01, 0.4, 2, 9])
    parameters, frozen = PLAIN[plain]
    y = np.array([1.0, 2, 3, 4] if family.counts else [0.02, 0.3, 0.6, 0.97])
    if plain == name:
        return family, parameters, lambda eta, **p: law(frozen(eta, *p.values())), y

    def reference(eta, zero, **p):
        return with_zeros(law(frozen(eta, *p.values())), zero, name.startswith("hurdle"))

    return family, parameters | {"zero": 0.3}, reference, np.r_[0, y]


def differences(function, at, step=1e-3):
    down, middle, up = (function(at + k * step) for k in (-1, 0, 1))
    return (up - down) / (2 * step), (2 * middle - up - down) / step**2


@pytest.mark.parametrize("name", NAMES)
def test_density_derivatives_and_cdf(name):
    family, p, reference, y = case(name)
    for eta in (-1.5, ETA, 2.0):
        true, etas = reference(eta, **p), np.full(len(y), eta)
        assert_allclose(family.log_density(y, etas, **p), true.log(y), rtol=1e-9)
        at = np.r_[-1, y]
        assert_allclose(family.cdf(at, eta, **p), true.cdf(at), atol=1e-10)
        assert_allclose(family.survival(at, eta, **p), 1 - true.cdf(at), atol=1e-10)
        assert_allclose(family.mean(eta, **p), true.mean(), rtol=1e-9)
        expected = differences(lambda x: reference(x, **p).log(y), eta)
        assert_allclose(family.derivatives(y, etas, **p), expected, rtol=1e-4, atol=1e-5)
        assert_allclose(family.gradient(y, etas, **p), expected[0], rtol=1e-4, atol=1e-5)
    jump = true.cdf(y) - true.cdf(y - 1e-9)
    assert family.is_atom(y, **p).tolist() == (jump > 1e-6).tolist()


@pytest.mark.parametrize("name", NAMES)
def test_draws_follow_the_cdf_and_the_graph_has_the_density(name):
    family, p, reference, y = case(name)
    true, count = reference(ETA, **p), 40_000
    drawn = family.draw(np.random.default_rng(1), np.full(count, ETA), **p)
    share = np.clip(true.cdf(y), 0, 1)
    error = np.sqrt(share * (1 - share) / count)
    assert (abs((drawn[:, None] <= y).mean(axis=0) - share) <= 4 * error + 1e-12).all()
    symbolic = family.log_density(pt.as_tensor(y), pt.as_tensor(ETA, dtype="float64"), **p)
    assert_allclose(symbolic.eval(mode=UNCOMPILED), true.log(y), rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_log_concave_is_true_just_where_no_curvature_is_negative(name):
    family, p, _, y = case(name)
    p |= {"alpha": 0.05} if name == "hurdle_negative_binomial" else {}
    least = family.derivatives(y, np.linspace(-7, 7, 141)[:, None], **p)[1].min()
    assert family.log_concave <= (least > -1e-9)
    assert family.log_concave or least < 0 or name == "hurdle_negative_binomial"


@pytest.mark.parametrize(
    ("name", "varying"),
    [
        *((name, ["sigma"]) for name in ("gaussian", "lognormal")),
        *((name, ["alpha"]) for name in ("gamma", "negative_binomial")),
        *((name, ["phi"]) for name in ("beta", "tweedie")),
        ("student_t", ["sigma", "nu"]),
        ("zero_inflated_poisson", ["zero"]),
        ("zero_inflated_negative_binomial", ["alpha", "zero"]),
        ("hurdle_gamma", ["zero", "alpha"]),
        ("hurdle_negative_binomial", ["zero", "alpha"]),
    ],
)
def test_further_predictors_have_the_gradient_and_curvature_of_the_density(name, varying):
    base, p, reference, y = case(name)
    links = {key: LINKS[(0, 1) if key == "zero" else (0, np.inf)] for key in varying}
    family, rest = Varying(Weighted(base), links), {k: x for k, x in p.items() if k not in links}
    at = np.array([ETA, *(link.apply(p[key]) for key, link in links.items())])

    def true(at):
        own = {k: (special.expit if k == "zero" else np.exp)(x) for k, x in zip(links, at[1:])}  # noqa: B905
        return 2.5 * reference(at[0], **p | own).log(y)

    eta, steps = [np.full(len(y), x) for x in at], 1e-3 * np.eye(len(at))
    assert_allclose(family.log_density(y, eta, weight=2.5, **rest), true(at), rtol=1e-9)
    gradient, curvature = family.derivatives(y, eta, weight=2.5, **rest)
    assert_allclose(gradient, [(true(at + h) - true(at - h)) / 2e-3 for h in steps], atol=1e-4)
    expected = [
        (true(at + a - b) + true(at - a + b) - true(at + a + b) - true(at - a - b)) / 4e-6
        for k, a in enumerate(steps)
        for b in steps[: k + 1]
    ]
    assert_allclose(curvature, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "tweedie"])
@pytest.mark.parametrize("side", ["left", "middle", "right"])
def test_a_censored_value_has_the_probability_of_its_range(name, side):
    base, p, reference, y = case(name)
    family, (a, b) = Censored(base), y[-3:-1]
    low, high = {"left": (-np.inf, a), "middle": (a, b), "right": (b, np.inf)}[side]
    hidden, limits = (low <= y) & (y <= high), {"low": low, "high": high}

    def true(eta):
        own = reference(eta, **p)
        return np.where(hidden, np.log(own.cdf(high) - own.cdf(low - base.counts)), own.log(y))

    eta, recorded = np.full(len(y), ETA), family.recorded(y, low, high)
    assert_allclose(family.log_density(recorded, eta, **limits, **p), true(ETA), rtol=1e-9)
    found = family.derivatives(recorded, eta, **limits, **p)
    assert_allclose(found, differences(true, ETA), atol=1e-4)
    below = reference(ETA, **p).cdf(np.where(hidden, high, y))
    assert_allclose(family.cdf(recorded, eta, **limits, **p), below, atol=1e-10)
    if side == "middle":
        symbolic = family.log_density(recorded, pt.as_tensor(eta), **limits, **p)
        assert_allclose(symbolic.eval(mode=UNCOMPILED), true(ETA), rtol=1e-6)


def test_censoring_keeps_its_digits_far_into_both_tails():
    family, y = Censored(FAMILIES["poisson"]), np.array([4.0])
    for mean in (1e-12, 400):
        true = special.logsumexp(stats.poisson.logpmf([1, 2, 3, 4], mean))
        assert_allclose(family.log_density(y, np.log([mean]), low=1, high=4), true, rtol=1e-10)


def test_a_hurdle_draws_positive_counts_however_rare():
    eta = np.repeat([-40.0, -2.0], 20_000)
    drawn = FAMILIES["hurdle_poisson"].draw(np.random.default_rng(0), eta, zero=0.0)
    assert (drawn[:20_000] == 1).all()
    ones = stats.poisson.pmf(1, np.exp(-2)) / stats.poisson.sf(0, np.exp(-2))
    assert abs((drawn[20_000:] == 1).mean() - ones) < 4 * np.sqrt(ones * (1 - ones) / 20_000)


@mpmath.workdps(40)
def poisson_gamma(y, mu, phi, power):
    """The log density and the smaller tail, from every term until they are negligible."""
    y, mu, phi, power = map(mpmath.mpf, (y, mu, phi, power))
    rate, shape = mu ** (2 - power) / phi / (2 - power), (2 - power) / (power - 1)
    x = y / (phi * (power - 1) * mu ** (power - 1))
    weight, density = mpmath.exp(-rate), 0
    tail = 0 if y > mu else weight
    for j in range(1, 10_000):
        weight *= rate / j
        term = weight * x ** (j * shape) * mpmath.exp(-x) / mpmath.gamma(j * shape) / y
        # SciPy's incomplete gamma is far quicker, and is exact to rounding.
        part = weight * (special.gammaincc if y > mu else special.gammainc)(
            float(j * shape), float(x)
        )
        density, tail = density + term, tail + part
        if term < density * 1e-20 and part <= tail * 1e-20:
            return float(mpmath.log(density)), float(tail)
    raise AssertionError


@pytest.mark.parametrize("power", [1.05, 1.2, 1.5, 1.8, 1.95])
@pytest.mark.parametrize("phi", [0.1, 1.0, 12.0])
def test_tweedie_agrees_with_the_whole_series_far_into_both_tails(power, phi):
    mu = 2.0
    sd = np.sqrt(phi * mu**power)
    y = np.array([1e-8, 0.02, 0.7 * mu, mu + sd / 2, mu + 8 * sd, mu + 40 * sd])
    density, tail = np.transpose([poisson_gamma(each, mu, phi, power) for each in y])
    given = np.log(mu), phi, power
    assert_allclose(TWEEDIE.log_density(y, *given), density, rtol=1e-9, atol=1e-9)
    one_by_one = [TWEEDIE.log_density(each, *given) for each in y]
    assert_allclose(one_by_one, density, rtol=1e-9, atol=1e-9)
    found = np.where(y > mu, TWEEDIE.survival(y, *given), TWEEDIE.cdf(y, *given))
    assert_allclose(found, tail, rtol=1e-8)


def test_tweedies_graph_has_the_gradient_of_its_density():
    y, at = np.array([0, 1e-3, 2, 900]), np.array([0.3, 0.2, 1.6])
    given = pt.dvector(shape=(3,))
    found = pt.grad(TWEEDIE.log_density(y, *given).sum(), given).eval({given: at}, mode=UNCOMPILED)
    up, down = (
        np.array([TWEEDIE.log_density(y, *at + h).sum() for h in step * np.eye(3)])
        for step in (1e-6, -1e-6)
    )
    assert_allclose(found, (up - down) / 2e-6, rtol=1e-6)


@given(st.floats(-3, 8), st.floats(-7, 2), st.floats(1.05, 1.95))
def test_tweedies_density_integrates_to_its_cdf(eta, log_phi, power):
    phi, mu = np.exp(log_phi), np.exp(eta)
    y = mu + min(np.sqrt(phi * mu**power), mu / 2) * np.linspace(-1, 1, 401)
    area = integrate.simpson(np.exp(TWEEDIE.log_density(y, eta, phi, power)), x=y)
    assert_allclose(area, np.diff(TWEEDIE.cdf(y[[0, -1]], eta, phi, power)), 1e-6, 1e-12)
