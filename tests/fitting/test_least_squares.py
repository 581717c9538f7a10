"""`least_squares`, against published minima and SciPy's own."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import pdip_numba as pdip

from .models import X, decay, decay_jacobian, exact_fit, noisy


def brown_and_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def jennrich_and_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def freudenstein_and_roth(x):
    return [x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]]


def powell_singular(x):
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize(
    ("fun", "start", "squares", "most"),  # from Moré, Garbow and Hillstrom's collection
    [
        (brown_and_dennis, [25, 5, -5, -1], 85822.2, 40),  # Gauss-Newton takes hundreds
        (jennrich_and_sampson, [0.3, 0.4], 124.362, 30),
        (freudenstein_and_roth, [0.5, -2], 48.9842, 30),
        (powell_singular, [3, -1, 0, 1], 0.0, 100),
    ],
)
def test_large_residuals_and_singular_jacobians(fun, start, squares, most, trace):
    result = pdip.least_squares(fun, start, trace=trace)
    assert result.success and result.nit <= most
    assert_allclose(2 * result.cost, squares, rtol=1e-5, atol=1e-20)


def cubic_root(z):
    return [3 * ((1 + z) ** (1 / 3) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)]


@pytest.mark.parametrize("loss", ["linear", "huber", cubic_root])
def test_the_result_is_scipys(loss):
    arguments = (lambda p, y, x: decay(x, *p) - y, [1.0, 0.9, 1.0])
    keywords = {
        "bounds": (0, [5, 1, 5]),
        "loss": loss,
        "f_scale": 0.1,
        "args": (noisy(),),
        "kwargs": {"x": X},
    }
    result = pdip.least_squares(*arguments, **keywords)
    keywords |= {
        "loss": (lambda z: np.array(loss(z))) if callable(loss) else loss,
        "ftol": None,
        "gtol": 1e-13,
    }
    expected = scipy.optimize.least_squares(
        *arguments, lambda p, y, x: decay_jacobian(x, *p), xtol=1e-14, **keywords
    )
    for name in ("x", "cost", "fun", "jac", "grad", "optimality", "active_mask", "success"):
        assert_allclose(result[name], expected[name], atol=1e-6, err_msg=name)


def chain(x):
    return np.concatenate([x[1:] - x[:-1] ** 2, 3 * (1 - x)])


def chain_jacobian(x):
    n = len(x)
    links = scipy.sparse.diags_array(
        [-2 * x[:-1], np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n)
    )
    jacobian = scipy.sparse.vstack([links, -3 * scipy.sparse.eye_array(n)]).tocsr()
    jacobian.eliminate_zeros()  # at the start, so the pattern must grow
    return jacobian


@pytest.mark.parametrize(
    "keywords",
    [{}, {"jac": chain_jacobian}, {"jac_sparsity": chain_jacobian(np.ones(6000)), "trace": False}],
)
def test_sparse_jacobians(keywords):
    result = pdip.least_squares(chain, np.zeros(6000), **keywords)
    assert result.success and scipy.sparse.issparse(result.jac)
    assert_allclose(result.x, 1.0, rtol=1e-7)
    assert abs(result.jac - chain_jacobian(result.x)).max() < 1e-5


def test_constraints():
    disc = scipy.optimize.NonlinearConstraint(lambda x: x @ x, 0, 1)
    result = pdip.least_squares(lambda x: x - [3.0, 4.0], [5.0, -5.0], constraints=disc)
    assert result.success and result.constr_violation < 1e-8 and result.optimality < 1e-8
    assert_allclose(result.x, [0.6, 0.8], rtol=1e-7)


def test_callback_and_verbose(capsys):
    costs = []

    def watch(intermediate_result):
        costs.append(intermediate_result.cost)
        if len(costs) == 3:
            raise StopIteration

    result = pdip.least_squares(chain, [-1.2, 1.0], callback=watch, verbose=2)
    assert result.status == -2 and not result.success
    assert costs[0] > costs[1] > costs[2] == pytest.approx(result.cost)
    assert len(capsys.readouterr().out.splitlines()) == 7


def test_an_exception_reaches_the_caller():
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) > 6:
            raise KeyError("from fun")
        return chain(x)

    with pytest.raises(KeyError, match="from fun"):
        pdip.least_squares(fun, [-1.2, 1.0])


def test_the_search_steps_back_from_where_the_residuals_are_not_finite():
    for trace in (True, False):
        result = pdip.least_squares(lambda x: np.log(x) + 9.0, [50.0], trace=trace)
        assert_allclose(result.x, np.exp(-9.0), rtol=1e-7)


def test_a_start_at_a_saddle_point_is_left():
    assert pdip.least_squares(lambda x: [x[0] * x[1] - 1], [0.0, 0.0]).cost < 1e-20


def test_pausing_for_a_callback_changes_no_bit():
    alone = pdip.least_squares(chain, [-1.2, 1.0])
    watched = pdip.least_squares(chain, [-1.2, 1.0], callback=lambda x: None)
    assert (alone.x.tolist(), alone.nfev) == (watched.x.tolist(), watched.nfev)


def test_each_status_means_what_it_does_in_scipy():
    def gaps(p):
        return decay(X, *p) - noisy()

    for unit, gtol in [(1.0, 1e-8), (1e8, 1e-8), (1.0, None)]:
        result = pdip.least_squares(lambda p, unit=unit: unit * gaps(p), [1, 1, 1], gtol=gtol)
        assert result.success and (result.status == 1) == (result.optimality < (gtol or 0))
    for most in range(1, 9):
        for keywords in ({}, {"trace": False}, {"constraints": {"type": "ineq", "fun": sum}}):
            result = pdip.least_squares(gaps, [1, 1, 1], max_nfev=most, **keywords)
            assert result.nfev <= most and result.cost <= 0.5 * np.sum(gaps([1, 1, 1]) ** 2) + 1e-9
            assert result.success or (result.status == 0 and f"max_nfev={most}" in result.message)


def test_the_callers_limit_replaces_the_default_one():
    def spiral(x):
        return [3e4 * (x[1] - np.sin(x[0])), x[0] - 900]

    def fit(**keywords):
        return pdip.least_squares(lambda x: np.append(spiral(x), x[2:]), np.zeros(41), **keywords)

    limited = fit()
    assert limited.status == 0 and "default limit of 3000 iterations" in limited.message
    assert fit(max_nfev=limited.nfev + 300).nit > 3000


@pytest.mark.parametrize("n", [60, 130])
def test_many_bounds_on_an_ill_conditioned_problem(n):
    rng = np.random.default_rng(0)
    blur = np.exp(-0.5 * (np.subtract.outer(np.arange(n), np.arange(n)) / 5) ** 2)
    seen = blur @ (rng.random(n) * (rng.random(n) < 0.2)) + 0.01 * rng.normal(size=n)
    result = pdip.least_squares(lambda x: blur @ x - seen, np.ones(n), lambda x: blur, (0, np.inf))
    assert result.success and result.x.min() >= 0
    assert_allclose(
        2 * result.cost, scipy.optimize.nnls(blur, seen, maxiter=10**5)[1] ** 2, rtol=1e-7
    )


def test_a_large_fit_leaves_a_saddle_point():
    rng = np.random.default_rng(0)
    matrix = np.outer(*rng.normal(size=(2, 25))) + 0.01 * rng.normal(size=(25, 25))
    result = pdip.least_squares(lambda x: (np.outer(x[:25], x[25:]) - matrix).ravel(), np.zeros(50))
    assert_allclose(2 * result.cost, np.sum(np.linalg.svd(matrix)[1][1:] ** 2), rtol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("digits", [8, 6, 4, 3])
def test_a_simulator_that_prints_few_digits(digits):
    result = pdip.least_squares(
        lambda p: decay(X, *p).round(digits) - noisy(), [1, 1, 1], trace=False
    )
    expected, covariance = exact_fit(X, noisy())
    assert result.success and (abs(result.x - expected) < 0.3 * covariance.diagonal() ** 0.5).all()


def test_an_adaptive_integrator_costs_few_calls():
    calls, times = [], np.linspace(0, 300, 16)

    def temperatures(p):
        calls.append(p)
        matrix = p[0] * 1e4 * (np.eye(8, k=1) + np.eye(8, k=-1) - 2 * np.eye(8)) - p[1] * np.eye(8)
        return scipy.integrate.odeint(
            lambda u, t: matrix @ u + np.eye(8)[0] * min(t, 90), np.zeros(8), times
        )

    seen = temperatures([9e-6, 2e-3]) + 5 * np.random.default_rng(0).normal(size=(16, 8))
    result = pdip.least_squares(
        lambda p: (temperatures(p) - seen).ravel(), [5e-6, 1e-3], trace=False
    )
    assert result.success and len(calls) < 150
    expected = scipy.optimize.least_squares(
        lambda p: (temperatures(p) - seen).ravel(),
        result.x,
        "3-point",
        diff_step=1e-3,
        x_scale="jac",
    )
    assert_allclose(result.cost, expected.cost, rtol=1e-5)
