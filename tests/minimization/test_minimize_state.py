"""Scripts whose functions have effects, or read changing state, keep their meaning."""

import numba
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from pdip_numba import minimize

ON_LINE = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
TARGET = 1.0
both_modes = pytest.mark.parametrize("trace", [True, False])


def bowl(x, centre=1.0):
    return np.sum(np.cosh(x - centre))


@pytest.mark.parametrize("method", [None, minimize])
@pytest.mark.parametrize("returns_gradient", [False, True])
def test_a_function_that_counts_and_logs(method, returns_gradient):
    count, log = 0, []

    def fun(x):
        nonlocal count
        count += 1
        log.append(x)
        return (bowl(x), np.sinh(x - 1)) if returns_gradient else bowl(x)

    run = scipy.optimize.minimize if method else minimize
    result = run(fun, [3, 0], method=method, jac=returns_gradient, constraints=ON_LINE)
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.nfev == count == len(log)
    assert all(type(x) is np.ndarray and x.dtype == float and np.isfinite(x).all() for x in log)
    assert len({x.tobytes() for x in log}) >= len(log) - 6  # not one buffer, and few repeats
    assert result.derivatives["constraints[0]"] == "traced"


def test_state_in_an_object_and_in_args():
    class Model:
        best = np.inf

        def cost(self, x):
            self.best = min(self.best, bowl(x))
            return bowl(x)

    def row(x, log):
        log["last"] = x[0]
        return x[0] + x[1] - 2

    model, log = Model(), {}
    result = minimize(model.cost, [3, 0], constraints={"type": "eq", "fun": row, "args": (log,)})
    assert type(model.best) is type(log["last"]) is np.float64
    assert model.best == pytest.approx(result.fun) == pytest.approx(2)
    assert result.derivatives["fun"] == "traced"


def test_a_function_that_prints_goes_on_printing(capsys):
    result = minimize(lambda x: print(x[0]) or bowl(x), [3.0])
    assert len([float(line) for line in capsys.readouterr().out.split()]) == result.nfev


def test_random_numbers_are_drawn_afresh_on_each_call():
    used, fresh = np.random.default_rng(0), np.random.default_rng(0)
    result = minimize(lambda x: bowl(x) + 1e-15 * used.random(), [3, 0], options={"maxiter": 50})
    assert_allclose(result.x, 1, atol=1e-5)
    assert "random" in result.derivatives["fun"]
    assert used.random() == fresh.random(result.nfev + 1)[-1]


@both_modes
@pytest.mark.parametrize("jac", [None, lambda x: np.sinh(x - TARGET)])
@pytest.mark.parametrize("target", [-2.0, 1.5, 9.0])
def test_a_global_that_the_callback_changes(monkeypatch, trace, jac, target):
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 2:
            monkeypatch.setitem(globals(), "TARGET", target)

    result = minimize(lambda x: bowl(x, TARGET), [5, 4], jac=jac, callback=callback, trace=trace)
    assert result.success
    assert_allclose(result.x, target, atol=1e-6)
    assert result.fun == pytest.approx(2) and result.nit == len(seen)


def test_a_limit_that_the_callback_tightens_each_iteration():
    radius = np.array([4.0])

    def tighten(x):
        radius[0] = max(1.0, radius[0] / 2)

    inside = {"type": "ineq", "fun": lambda x: radius[0] ** 2 - x @ x}
    result = minimize(lambda x: 3 * x[0] + 4 * x[1], [0, 0], constraints=inside, callback=tighten)
    assert_allclose(result.x, [-0.6, -0.8], atol=1e-6)
    assert "changed during the solve" in result.derivatives["constraints[0]"]


def test_a_change_that_shows_only_near_the_solution():
    toll = [0.0]

    def fun(x):
        return (x[0] - 10) ** 2 + toll[0] * np.maximum(x[0] - 8, 0) ** 3

    result = minimize(fun, [0], callback=lambda x: toll.__setitem__(0, 2 / 3))
    assert result.x == pytest.approx([9]) and result.fun == pytest.approx(fun(result.x))


def test_a_change_together_with_a_stop_or_a_limit():
    centre = [1.0]

    def move(x):
        centre[0] += 1

    def move_and_stop(x):
        move(x)
        raise StopIteration

    result = minimize(lambda x: bowl(x, centre[0]), [5], callback=move_and_stop)
    assert (result.status, result.nit, result.fun) == (99, 1, bowl(result.x, 2.0))
    result = minimize(lambda x: bowl(x, centre[0]), [9], callback=move, options={"maxiter": 2})
    assert (result.success, result.nit) == (False, 2)


def test_a_constraint_that_reads_what_the_objective_left():
    shared = {}

    def fun(x):
        shared["load"] = x[0] + x[1]
        return x @ x

    row = {"type": "ineq", "fun": lambda x: shared["load"] - 2, "jac": lambda x: [1, 1]}
    result = minimize(fun, [5, 1], jac=lambda x: 2 * x, constraints=row)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_data_that_changes_between_calls():
    data = np.zeros(2)

    def fun(x):
        return bowl(x, data)

    for data[:] in ([1, 2], [-3, 0.5]):
        result = minimize(fun, [0, 0])
        assert_allclose(result.x, data, atol=1e-7)
        assert result.derivatives["fun"] == "traced"


def test_rounding_after_cancellation_is_not_taken_for_a_change():
    rng = np.random.default_rng(1)
    matrix, solution = rng.normal(size=(40, 12)), 1e3 * rng.normal(size=12)
    gram, rhs = matrix.T @ matrix, matrix.T @ matrix @ solution
    result = minimize(lambda x: x @ gram @ x - 2 * rhs @ x + rhs @ solution, np.zeros(12))
    assert_allclose(result.x, solution)
    assert result.derivatives["fun"] == "traced"


@both_modes
def test_functions_that_overwrite_x_or_share_a_buffer(trace):
    buffer = np.zeros(1)

    def fun(x):
        x -= 3
        return x @ x

    def row(k):
        def fill(x):
            buffer[0] = x[k]
            x[:] = 0
            return buffer

        return NonlinearConstraint(fill, -np.inf, k + 1)

    result = minimize(fun, [0, 0], constraints=[row(0), row(1)], trace=trace)
    assert_allclose(result.x, [1, 2], atol=1e-6)


def test_without_tracing_a_function_sees_only_plain_arrays_inside_the_bounds():
    def fun(x):
        assert type(x) is np.ndarray and (x >= 0).all()
        return np.sum(x**1.5 + x)

    result = minimize(fun, [-1, 2], bounds=[(0, None)] * 2, options={"trace": False})
    assert_allclose(result.x, 0, atol=1e-7)
    assert result.derivatives["fun"] == "differences: tracing is turned off"


def test_a_branch_on_x_is_followed_on_both_sides():
    result = minimize(lambda x: (x[0] - 3) ** 2 if x[0] > 1 else 8 - 4 * x[0], [-2.0])
    assert result.x == pytest.approx([3])


def test_a_jitted_function_with_args():
    result = minimize(numba.njit(lambda x, a: (x[0] - a) ** 2), [0.0], args=(4.0,))
    assert result.x == pytest.approx([4]) and result.derivatives["fun"] == "traced"


def test_a_solve_inside_a_function():
    def inner_optimum(a):
        return minimize(lambda x: (x[0] - a[0]) ** 2 + x[0] ** 2, [0.0]).fun - a[0]

    assert minimize(inner_optimum, [3.0]).x == pytest.approx([1], abs=1e-6)


@pytest.mark.parametrize("beside", [[], [ON_LINE]])
def test_the_users_exception_comes_through(beside):
    calls = []

    def row(x):
        calls.append(x)
        if len(calls) == 9:
            raise ZeroDivisionError("mine")
        return x[0]

    with pytest.raises(ZeroDivisionError, match="mine"):
        minimize(bowl, [3, 0], constraints=[{"type": "ineq", "fun": row}, *beside])


def test_a_row_that_is_differenced_alone_suits_a_tiny_variable():
    sizes, log = np.array([1e-11, 1e3]), []

    def logged(x):
        log.append(x.tobytes())
        return 1 - np.log(x[0] / sizes[0])

    given = {"type": "ineq", "fun": lambda x: 2e3 - x[1], "jac": lambda x: [0, -1]}
    rows = [{"type": "ineq", "fun": logged}, given]
    result = minimize(lambda x: bowl(x / sizes, 5.0), sizes, constraints=rows)
    assert result.success
    assert_allclose(result.x / sizes, [np.e, 2], rtol=1e-6)
