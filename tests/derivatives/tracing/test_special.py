"""The rules for scipy.special and scipy.stats, against differences of SciPy's own functions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special as sp
from scipy import stats

import pdip_numba as pdip
from pdip_numba.derivatives.tracing.libraries._scipy._distributions import CONTINUOUS, DISCRETE
from pdip_numba.problem import prepared
from tests.derivatives.tracing.support import ENGINES, assert_exact

SPREAD = np.linspace(0.6, 1.4, 130)
ZEROS = np.arange(130) % 3

# a and b are in (0.3, 4), p in (0.05, 0.95), and z is of either sign.
SPECIAL = """
sp.gammaln(a) + sp.gamma(b) + sp.rgamma(a) + sp.loggamma(b) + sp.digamma(a * b)
sp.gammaln(-p) + sp.gamma(-1 - p) / 50 + sp.polygamma(1, a) + sp.polygamma(2, b + 1)
sp.betaln(a, b) + sp.beta(a, b) + sp.multigammaln(a + 2, 3) + sp.poch(a, p) + sp.binom(a + 3, p)
sp.erfc(z) + sp.erfcx(z / 2) + sp.erfinv(p - 0.3) + sp.erfcinv(p + 0.3) + sp.dawsn(z) + sp.erfi(p)
sp.ndtr(z) + sp.log_ndtr(10 * z) + sp.ndtri(p) + sp.exp1(a) + sp.expi(b)
sp.i0(z) + sp.i1(z) + sp.i0e(z) + sp.i1e(z) + np.i0(a) + sp.iv(1.5, a) + sp.ive(2, b)
sp.k0(a) + sp.k1e(b) + sp.kv(2.5, a + 1) + sp.j0(z) + sp.j1(a) + sp.jv(2, b)
sp.gammainc(a, b) + sp.gammaincc(2.0, a) + sp.chdtr(b, a) + sp.pdtrc(3, b)
sp.betainc(a, b, p) + sp.betainc(2.0, a, 0.3) + sp.stdtr(a, z) + sp.stdtr(4, z)
sp.expit(9 * z) + sp.log_expit(9 * z) + sp.logit(p) + np.logaddexp(a, z) + np.logaddexp2(0, z)
sp.entr(a) + sp.rel_entr(a, b) + sp.kl_div(p, b) + sp.xlogy(z, a) + sp.xlog1py(a, -p)
sp.huber(a, 7 * z + 40) + sp.huber(a + 9, z) + sp.pseudo_huber(b, z) + sp.exprel(z / 20)
sp.boxcox(a, z / 30) + sp.boxcox1p(b, z) + sp.boxcox(a, 0.5) + sp.inv_boxcox(a, p) / 9
sp.logsumexp(np.stack([a, b, 99 * z]), 0) + sp.logsumexp(np.stack([a, z], -1), -1, b=[1, 2])
sp.softmax(np.stack([a, b, z]), 0)[0] + sp.log_softmax(np.stack([a, z], -1), -1)[..., 1]
np.logaddexp.reduce([a, b, z]) + np.logaddexp.accumulate([a, b, z])[1]
""".strip().splitlines()
STARTS = st.tuples(
    st.floats(0.5, 2.8), st.floats(0.5, 2.8), st.floats(0.15, 0.6), st.floats(0.2, 2)
)


def special_function(expression, spread):
    rule = eval(f"lambda a, b, p, z: {expression}")
    return lambda x: rule(*(x[k] * spread for k in range(4)))


@pytest.mark.parametrize("expression", SPECIAL)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(STARTS, st.sampled_from([-1, 1]))
def test_special_function(expression, start, sign):
    x = np.array(start) * [1, 1, 1, sign]
    for engine, spread in ("tape", 1.0), ("arrays", 1.0), ("arrays", SPREAD):
        assert_exact(special_function(expression, spread), x, engine, 2e-6)


@pytest.mark.parametrize("expression", SPECIAL)
def test_a_smooth_function_has_no_kink(expression):
    function = special_function(expression, 1.0)
    plan = prepared(pdip.Problem(function, [1.0, 2.0, 0.3, 0.5])).plan()
    assert not plan.sources["gradient"].has_kinks


@pytest.mark.parametrize(
    ("function", "slope", "curvature"),
    [
        (lambda x: sp.i0(x[0]), 0.0, 0.5),
        (lambda x: sp.i1(x[0]), 0.5, 0.0),
        (lambda x: sp.boxcox(math.e, x[0]), 1 / 2, 1 / 3),
        (lambda x: np.logaddexp(0, x[0]), 0.5, 0.25),
        (lambda x: sp.expit(x[0] - 800), 0.0, 0.0),
        (lambda x: sp.log_ndtr(x[0] - 1e4), 1e4 + 1e-4, -1.0),
        (lambda x: sp.xlogy(0.0, x[0]), 0.0, 0.0),
        (lambda x: math.lgamma(x[0] + 1), -np.euler_gamma, math.pi**2 / 6),
    ],
)
def test_derivatives_where_a_plain_formula_fails(function, slope, curvature):
    problem = pdip.Problem(lambda x: function(x) + x[1] ** 2, [0.0, 1.0])
    assert problem.derivatives["hessian"].kind == "exact"
    assert problem.gradient([0, 1])[0] == pytest.approx(slope, rel=1e-12, abs=1e-15)
    assert problem.hessian([0, 1], [])[0, 0] == pytest.approx(curvature, rel=1e-6, abs=1e-15)


SHAPES = {"truncnorm": [-1.0, 2.0], "genextreme": [0.2], "genpareto": [-0.2], "bernoulli": [0.3]}
SHAPES |= {"binom": [9, 0.3], "nbinom": [2.5, 0.4], "geom": [0.3], "betabinom": [9, 1.5, 2.5]}
WITHOUT_TAILS = {"skewnorm", "vonmises", "rice", "betabinom"}


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
def test_distribution(name):
    family, is_discrete = getattr(stats, name), name in DISCRETE
    shapes = SHAPES.get(name, [2.5, 3.5][: family.numargs])
    whole = shapes[:1] if name in ("binom", "betabinom") else []
    start = [*shapes[len(whole) :], *([] if is_discrete else [0.1, 1.3])]
    data = np.repeat(family.ppf(np.linspace(0.04, 0.96, 10), *whole, *start), 13)
    data = data[data < family.support(*whole, *start)[1]] if is_discrete else data
    methods = ["pmf", "logpmf"] if is_discrete else ["pdf", "logpdf"]
    methods += [] if name in WITHOUT_TAILS else ["cdf", "sf", "logcdf", "logsf"]

    quick = methods[:4] if name == "exponnorm" else methods  # SciPy seeks a median for each point

    def function(x):
        frozen = family(*whole, *x)
        found = [getattr(family, method)(data, *whole, *x) for method in quick]
        return np.concatenate([*found, getattr(frozen, methods[1])(data[:3])])

    assert_exact(function, start, "arrays", 2e-6, 1e-5)
    assert_exact(lambda x: getattr(family, methods[-1])(data[20], *whole, *x), start, "tape", 2e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_outside_the_support_and_with_invalid_shapes(engine):
    data = np.array([-1.0, 0.5, 3.0])

    def function(x):
        return np.r_[
            stats.beta.pdf(data, *x), stats.gamma(x[0]).cdf(data), stats.poisson.pmf(data, x[1])
        ]

    assert_exact(function, [2.0, 3.0], engine, 2e-6)
    problem = pdip.Problem(lambda x: stats.t.logpdf(1.0, x[0], scale=x[1]), [2.0, 1.0])
    assert np.isnan([problem.objective([-1.0, 1.0]), problem.objective([2.0, -1.0])]).all()


POINTS = np.random.default_rng(0).normal(size=(140, 3))
STANDARD = stats.norm(1.0, scale=2.0)
FIXED = stats.multivariate_normal([0, 1, 0], np.eye(3) + 0.3)


def covariance(x):
    return np.diag(x[:3] ** 2) + x[3] * np.outer(x[:3], x[:3])


@pytest.mark.parametrize(
    "expression",
    [
        "stats.multivariate_normal.logpdf(POINTS, x[1:], covariance(x))",
        "stats.multivariate_normal(mean=x[:3], cov=covariance(x)).pdf(POINTS[0])",
        "stats.multivariate_normal.logpdf(POINTS[:, 0], x[0], x[1])",
        "stats.multivariate_normal.logpdf(POINTS, np.zeros(3), cov=x[:3]) + FIXED.logpdf(x[:3])",
        "stats.multivariate_t.logpdf(POINTS, x[1:], covariance(x), df=4 + x[0])",
        "stats.dirichlet.logpdf([0.2, 0.3, 0.4, 0.1], x)",
        "stats.multinomial.logpmf([[1, 2, 0, 3], [0, 0, 5, 1]], 6, x / x.sum())",
        "stats.gamma.nnlf((x[0], -9.0, x[1]), POINTS[:, 0])",
        "STANDARD.logpdf(x) + STANDARD.ppf(x / 3) + stats.lognorm.isf(0.1, s=x[0], scale=x[1])",
        "stats.norm.logpdf(x=POINTS, loc=x[:3], scale=x[3]) + sp.xlogy(ZEROS[:3], x[:3])",
    ],
)
@pytest.mark.parametrize("engine", ENGINES)
def test_joint_and_frozen_distributions(expression, engine):
    assert_exact(eval(f"lambda x: {expression}"), [0.7, 1.3, 0.4, 0.6], engine)
