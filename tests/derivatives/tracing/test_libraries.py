"""Matrix functions, complex numbers, splines and pandas, against the real libraries."""

# ruff: noqa: F401 (the expressions in strings use these imports)

import cmath

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as sl
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, spatial, special, stats
from scipy import interpolate as si

import pdip_numba as pdip
from tests.derivatives.tracing.support import ENGINES, assert_exact

X = np.array([0.7, 1.3, 0.4, 1.9])
RNG = np.random.default_rng(0)

# G is general, S is positive definite, b is a vector and B a matrix; all depend on x.
MATRIX_FUNCTIONS = """
np.r_[np.linalg.solve(G, b), np.linalg.solve(G, B).ravel(), np.linalg.inv(G).ravel()]
[np.linalg.det(G / 2), *np.linalg.slogdet(G), np.linalg.slogdet(S).logabsdet, sl.det(S / 2)]
np.r_[np.linalg.cholesky(S), sl.cholesky(S), sl.cholesky(S + np.triu(G, 1), lower=True)]
sl.cho_solve(sl.cho_factor(S), b) + sl.cho_solve(sl.cho_factor(S, lower=True), B)[:, 0]
sl.solve_triangular(S, b, lower=True) + sl.solve_triangular(S, b, trans="T", check_finite=False)
sl.solve_triangular(S / 9, b, unit_diagonal=True) + sl.solve(S, b, assume_a="pos") + sl.solve(G, b)
np.linalg.solve(np.stack([G, S]), B) + np.linalg.cholesky(np.stack([S, 2 * S]))[..., :2]
np.r_[G @ S, np.linalg.matrix_power(G / 2, 3), sl.inv(S)] + np.trace(G @ G.T)
np.linalg.solve((L := np.linalg.cholesky(S)).T, B) + sl.solve_triangular(L, B, lower=True)
sl.solve_triangular(U := sl.cholesky(S), b, trans="T") * np.diag(U) + np.linalg.solve(U, b)
np.diag(b) @ G @ np.diag(b**2) + np.diag(b) @ B[:, 0]
abs(np.linalg.solve(G + 1j * S, b)) ** 2
""".strip().splitlines()


@pytest.mark.parametrize("expression", MATRIX_FUNCTIONS)
@pytest.mark.parametrize("order", [1, 2, 3, 5, 37])
@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_matrix_function(expression, order, seed):
    rng, rule = np.random.default_rng(seed), eval(f"lambda G, S, b, B: {expression}")
    terms, sides = (
        rng.normal(size=(order, order, 4)) / (8 * order**0.5),
        rng.normal(size=(order, 2)),
    )
    shuffled = 2 * np.eye(order)[rng.permutation(order)]  # so that rows must be swapped

    def function(x):
        part = terms @ np.sin(x)
        sides_now = sides * x[1] ** 2 + x[0]
        return rule(
            shuffled + part, part @ part.T + np.eye(order) * x[3], sides_now[:, 0], sides_now
        )

    assert_exact(function, X, "arrays" if seed % 2 else None)


@pytest.mark.parametrize("order", [3, 20])
def test_a_matrix_that_is_not_positive_definite_shortens_the_step(order):
    base = np.diag(np.linspace(2.0, 1.0, order))

    def loss(x):
        matrix = base + x[0] * np.eye(order)
        return 40 * x[0] * order - 2 * np.log(np.diag(np.linalg.cholesky(matrix))).sum()

    problem = pdip.Problem(loss, [3.0])
    assert np.isnan(problem.objective([-1.5]))
    result = pdip.solve(problem)
    assert result.success
    assert np.mean(1 / (np.diag(base) + result.x[0])) == pytest.approx(40)


Y = RNG.normal(size=(4, 4)) + 1j * RNG.normal(size=(4, 4))
SPARSE_Y = scipy.sparse.csr_array(np.triu(Y))
S = 1j * np.logspace(-1, 1, 150)
A = RNG.normal(size=(150, 4))
T = np.linspace(0.05, 2.9, 150)
KNOTS, HEIGHTS = np.array([0, 0.5, 1.1, 1.6, 2.2, 3.0]), np.array([0, 1, 0.5, 2, 1.5, 0])
CUBIC, PERIODIC = si.CubicSpline(KNOTS, HEIGHTS), si.CubicSpline(KNOTS, HEIGHTS, bc_type="periodic")
B_SPLINE = si.make_interp_spline(KNOTS, np.c_[HEIGHTS, KNOTS**2], k=5)
TCK, FITTED = si.splrep(KNOTS, HEIGHTS), si.UnivariateSpline(KNOTS, HEIGHTS, s=0.1)
INDEX = [f"r{k}" for k in range(150)]
FRAME = pd.DataFrame(abs(A) + 0.1, INDEX, list("abcd")).assign(group=np.arange(150) % 7, name="n")
FRAME["gappy"] = FRAME["a"].where(FRAME["b"] > 0.5)
OTHER = FRAME["c"].iloc[::-1].iloc[5:]


def filled_in(x):
    z = np.zeros(3, complex)
    z[0], z[1:] = x[0] + 2j, x[1:3] * 1j
    z.real[2] += x[3] ** 2
    z *= z[0]
    np.add.at(z, [0, 0], x[:2] * Y[0, 0])
    return np.r_[z.real, z.imag]


def with_columns(x):
    frame = FRAME.copy()
    frame["u"] = frame.a * x[0] + np.log(frame["b"]) * x[1] ** 2
    frame["u"] -= x[2] * frame["c"]
    frame.loc[frame.group == 3, "u"] = x[3] ** 3
    frame = frame.assign(e=lambda f: np.exp(f.u / 3))
    share = frame.e / frame.groupby("group")["e"].transform("sum")
    return np.r_[share, frame.groupby("group").u.mean(), frame.groupby("group")["u"].max()]


EXPRESSIONS = """
(v := x * np.exp(1j * x[::-1])).real + (v * np.conj(Y @ v)).imag + abs(SPARSE_Y @ v) ** 2
np.abs(x[0] + x[1] / (1 + S * x[1] * x[2]) + S * x[3]) + np.angle(1 / (x[0] + S))
np.real(np.sqrt(x[0] + S) * np.tanh(S * x[1] / 9 + x[2]) + (S * x[1]) ** x[2] + np.log(S + x[3]))
np.imag(np.sin(x + 1j) * np.cosh(x * 1j + 1) + (x - 2j) ** -2 + 2 ** (1j * x) + np.tan(x / 3 + 1j))
[abs(np.sum(Y * x)), np.vdot(x * Y[0], Y @ x).imag, np.linalg.norm(Y.dot(x)), np.prod(x + 1j).real]
[cmath.exp(1j * x[0]).real, cmath.phase(x[1] + 1j), abs(cmath.rect(x[2], x[3]) + 1)]
np.where(x > 1, x * 1j, Y[0] * x**2).imag + np.polyval(x, S[:4]).real + (x @ Y).conj().imag
filled_in(x) * abs(complex(x[0], x[1]))
float(np.sum(np.exp(A @ x))) * np.ones(2, float) + (A[0] > 0).astype(float)[:2] * float("2")
CUBIC(x) + CUBIC(x, 1) + CUBIC.antiderivative()(2 * x) + PERIODIC(3 * x + 0.1) + CUBIC(x[0])
CUBIC(T * x[0]) * B_SPLINE(T * x[2])[:, 0] + si.splev(T * x[2], TCK) + FITTED(T * x[0])
si.PchipInterpolator(KNOTS, HEIGHTS)(x) + si.Akima1DInterpolator(KNOTS, HEIGHTS)(x)
si.interp1d(KNOTS, HEIGHTS, "cubic")(x) + si.interp1d(KNOTS, HEIGHTS)(x) * x
si.interp1d(KNOTS, HEIGHTS, fill_value="extrapolate")(2 * x) + si.splev(2 * x, TCK, ext=3)
si.BPoly.from_power_basis(CUBIC)(x) + si.BarycentricInterpolator(KNOTS, HEIGHTS)(x)
np.interp(x * 2, KNOTS, HEIGHTS) * np.interp(x - 1, KNOTS[:4], x**2, left=5.0)
np.interp(T, KNOTS[1:5], x**2) + np.interp(T * x[0], *[np.linspace(0, 3, 1400)] * 2)
si.CubicSpline(KNOTS[:4], x**2)(T) + si.CubicSpline(KNOTS[:4], x, bc_type="natural")(T * x[2], 1)
si.BSpline([0, 0, 0, 1, 3, 3, 3], x**2, 2)(T) + si.make_interp_spline(KNOTS[:4], x).integrate(0, 1)
np.polynomial.Chebyshev([1, 2, 3], [0, 2])(x) + np.polynomial.polynomial.polyval(x, x)
np.polynomial.Legendre([1, 2, 3])(T * x[0]) + np.polynomial.chebyshev.chebval(T * x[1], x)
stats.entropy(x) + stats.entropy(X, x, 2) + np.ptp(x) * np.outer(x, x)[np.triu_indices_from(Y)]
np.polynomial.legendre.legval(T, x**2) + np.polyval(x, T) + np.poly1d([1, 2, 3])(T * x[0])
np.einsum("ij,j,ik->k", A, x, np.sin(A * x)) + np.einsum("i,ij,j", x, Y.real, x)
np.einsum("...j,...j->...", A * x, A + x) + np.tensordot(A, np.outer(x, x), 1)[:, 0]
np.r_[np.cov((A * x).T + x[0] * T**2).ravel(), np.corrcoef(A @ x, T)[0, 1], np.inner(A, x**2)]
np.convolve(A @ x, x, "same") + np.convolve(np.exp(-T * x[0]), A[:, 0])[:150]
np.r_[np.average(A * x, 0, T) ** 2, np.trapezoid(np.exp(-T * x[0]), T), np.nanmean(A * x) ** 2]
integrate.cumulative_trapezoid(np.exp(-T * x[0]), T, initial=0) * x[1]
np.add.reduceat(np.exp(A @ x / 4), [0, 9, 100]) * np.linalg.multi_dot([x, A.T, A, x])
spatial.distance.cdist(A[:20] * x, A[:20] * x) + spatial.distance.cdist(A[:20], [x], "sqeuclidean")
spatial.distance.squareform(spatial.distance.pdist(A[:20] / x))
sl.toeplitz(x**2) @ x + np.kron(x[:2], x[2:]) + sl.block_diag(x[:2, None], x[2:] ** 2)[0, 0]
FRAME[list("abcd")] @ x**2 + FRAME[list("abcd")].dot(x) * FRAME.a ** x[0] - np.exp(x[1] * FRAME.b)
[(FRAME.gappy * x[0]).pow(2).sum(), np.mean(FRAME.gappy ** x[1]), (FRAME.gappy ** x[2]).std()]
[((FRAME.a * x[0] - OTHER) ** 2).mean(), np.var(OTHER ** x[1]), (FRAME.a * x[0]).dot(FRAME.b[::-1])]
np.r_[(FRAME[list("abcd")] ** x).sum(), (FRAME[list("abcd")] ** x).mean(axis=1)]
FRAME[list("abcd")].mul(pd.Series(x**2, list("dcba"))).sub(FRAME.a * x[0], axis=0).values
(FRAME.gappy ** x[0]).fillna(x[1] ** 2) + (FRAME.a ** x[2]).cumsum().diff().fillna(0)
(FRAME.a ** x[0]).shift(1).iloc[1:].to_numpy() * (FRAME.a ** x[1])["r3"] + (OTHER ** x[3]).loc["r1"]
(FRAME.a ** x[0]).add(OTHER * x[1], fill_value=0) + (FRAME.b ** x[1]).where(FRAME.a > 1, x[2])
stats.norm.logpdf(FRAME.a, FRAME.b * x[0], x[1]) + np.where(FRAME.a > 1, FRAME.c ** x[2], 0)
FRAME.apply(lambda row: row.a ** x[0], axis=1) + sum(row.b ** x[1] for row in FRAME.itertuples())
with_columns(x)
""".strip().splitlines()


@pytest.mark.parametrize("expression", EXPRESSIONS)
@pytest.mark.parametrize("engine", ENGINES)
def test_expression(expression, engine):
    before = FRAME.copy()
    assert_exact(eval(f"lambda x: {expression}"), X, engine, 1e-6, 1e-6)
    pd.testing.assert_frame_equal(FRAME, before)


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("frame['new'] = frame.a * x[0]", "outlives the call"),
        ("frame.loc['r0', 'a'] = x[0]", "outlives the call"),
        ("frame.fillna(0, inplace=True)", "outlives the call"),
        ("(frame.a * x[0]).skew()", "Series.skew"),
        ("(frame.a * x[0]).dropna()", "Series.dropna"),
        ("frame.a[frame.a * x[0] > 1]", "cannot be traced"),
        ("frame.sample(3)", "random"),
    ],
)
def test_pandas_is_refused_and_left_alone(statement, reason):
    from pdip_numba.derivatives.tracing._trace import trace

    space = {"frame": FRAME.copy(), "__name__": "script"}
    exec(f"def function(x):\n    {statement}\n    return x @ x", space)
    assert reason in trace({"objective": space["function"]}, [X], None, 0).failures["objective"]
    pd.testing.assert_frame_equal(space["frame"], FRAME)
