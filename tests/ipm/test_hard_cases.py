"""Small problems on which other solvers have gone wrong. Each stands for a kind of fault."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import pdip_numba as pdip
from pdip_numba import Problem, Status
from tests.hock_schittkowski import rosenbrock

INF = np.inf


@pytest.fixture(params=["dense", "ldl", "scipy", "untraced"])
def solve(request):
    def run(*args, **keywords):
        if request.param == "untraced":
            return pdip.solve(Problem(*args, **{**keywords, "trace": False}))
        return pdip.solve(Problem(*args, **keywords), linear_solver=request.param)

    return run


def assert_solved(result, x=None, fun=None, tol=1e-6):
    assert result.success, result.message
    if x is not None:
        assert result.x == approx(x, rel=tol, abs=tol)
    if fun is not None:
        assert result.fun == approx(fun, rel=tol, abs=tol)


def test_repeated_equality(solve):
    result = solve(
        rosenbrock,
        [0, 0],
        constraints=lambda x: [x[0] + x[1], x[0] * x[1], x[0] * x[1]],
        constraint_bounds=([10, 20, 20], [10, 20, 20]),
    )
    assert_solved(result)
    assert sorted(result.x) == approx([2.7639320, 7.2360680])  # in either order, a local solution


def test_fixed_variable_with_differences(solve):
    def opaque(x):
        assert x[2] == 2 and np.all((x >= 0) & (x <= 10))
        return rosenbrock(x)

    result = solve(opaque, [2, 2, 2], bounds=([0, 0, 2], [10, 10, 2]))
    assert_solved(result, [1.1886141, 1.4135970, 2], 0.20700471)


def test_every_variable_fixed(solve):
    result = solve(lambda x: x[0], [0], bounds=(0, 0))
    assert_solved(result, [0], 0)
    assert result.nit == 0


def test_a_fixed_variable_gets_its_multiplier():
    result = pdip.solve(Problem(lambda x: 3 * x[0], [5], bounds=(1, 1)))
    assert (*result.x, *result.z) == (1, -3)


def test_start_on_a_bound_with_zero_multipliers(solve):
    assert_solved(solve(lambda x: x @ x, [0, 0.5], bounds=(0, 1)), [0, 0], 0, 1e-4)


def test_flat_objective_with_large_variables(solve):
    result = solve(
        lambda x: 0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36,
        [2500, 2500],
        bounds=(0, 5000),
        linear=([[1, 1]], 5000, 5000),
        maximize=True,
    )
    assert_solved(result, [3901.69154, 1098.30846], 14.91383949)
    assert result.y == approx([1.630418e-3], rel=1e-5)


def test_infeasible(solve):
    rows = ([[1, 1, 0], [0, 1, 1]], [None, 2], [-3, None])
    result = solve(
        lambda x: 1.0, [-1.9, -0.6, -0.8], bounds=(-2, 2), linear=rows, row_names=["low", "high"]
    )
    assert result.status == Status.INFEASIBLE
    assert "row 0 (low)" in result.message and "row 1 (high)" in result.message
    low, high = result.constraint_values
    assert (low + 3) + (2 - high) == approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "objective", [lambda x: -np.sum(x**3), lambda x: -x[0], lambda x: x[0] - 2 * x[1] ** 2]
)
def test_unbounded(solve, objective):
    assert solve(objective, [1, 1], linear=([[1, 1]], 1, None)).status == Status.UNBOUNDED


def test_a_huge_objective_within_bounds_is_not_unbounded():
    result = pdip.solve(Problem(lambda x: -np.exp(x[0]), [1], bounds=(0, 60)))
    assert_solved(result, [60])


def test_symmetric_start_above_a_saddle(solve):
    result = solve(lambda x: -(x @ x), [2, 2], bounds=(0, 100), linear=([[1, 1]], None, 10))
    assert_solved(result, fun=-100)


@pytest.mark.parametrize("size", [1, 2, 25])
def test_start_at_a_maximiser(solve, size):
    assert_solved(solve(lambda x: np.sum((x**2 - 1) ** 2), np.zeros(size)), fun=0)


def test_nonconvex_with_a_stationary_origin(solve):
    result = solve(lambda x: -np.prod(x), [10, 10, 10], linear=([[1, 2, 2]], 0, 72))
    assert_solved(result, [24, 12, 12], -3456)


def test_all_gradients_zero_at_the_start(solve):
    result = solve(
        lambda x: x @ x,
        [0, 0],
        constraints=lambda x: 1 + x[0] ** 2 / 9 - x[1] ** 2 / 16,
        constraint_bounds=(0, 0),
    )
    assert_solved(result, fun=16)


def test_integer_start(solve):
    start = np.array([-1, 1])
    assert_solved(solve(rosenbrock, start), [1, 1], tol=1e-5)
    assert start.tolist() == [-1, 1]


def test_float32_objective(solve):
    start = np.array([1.3, 0.7, 0.8, 1.9, 1.2], np.float32)
    result = solve(lambda x: rosenbrock(np.array(x.tolist(), np.float32)), start, trace=False)
    assert result.nit < 200
    assert_solved(result, np.ones(5), tol=1e-3)


@pytest.mark.parametrize(
    "bounds", [([1, 2, 3], [1.1, 1.9, 3.5]), ([0, INF, 0], INF), ([0, np.nan, 0], 5)]
)
def test_impossible_bounds(bounds):
    with pytest.raises(ValueError, match="variable 1"):
        Problem(lambda x: pytest.fail("evaluated"), [1, 2, 3], bounds=bounds)


@pytest.mark.parametrize("limits", [([], []), (0, 0)])
def test_no_rows(solve, limits):
    result = solve(
        lambda x: (x[0] - 1) ** 2, 0, constraints=lambda x: np.empty(0), constraint_bounds=limits
    )
    assert_solved(result, [1])
    assert result.y.shape == (0,)


def test_repeated_triplets(solve):
    p = np.array([[2.0, 3.0], [3.0, 2.0]])
    result = solve(
        lambda x: x @ p @ x / 2,
        [1, -0.5],
        bounds=(-10, 10),
        gradient=lambda x: p @ x,
        hessian=lambda x, y, factor: factor * np.array([2, 2, 1.5, 1.5]),
        hessian_structure=([0, 1, 1, 1], [0, 1, 0, 0]),
    )
    assert_solved(result, [10, -10], -100)


def test_pattern_that_changes(solve):
    result = solve(
        lambda x: np.sum((x - 2) ** 2),
        [1, 0],
        bounds=([0.5, None], None),
        constraints=lambda x: [x[0] * x[1]],
        constraint_bounds=(1, 1),
        jacobian=lambda x: sp.csr_array([[x[1], x[0]]]),
    )
    assert_solved(result, fun=2)


def test_reused_output_buffer(solve):
    slope, curvature = np.empty(2), np.empty((2, 2))

    def gradient(x):
        slope[:] = 400 * x[0] * (x[0] ** 2 - x[1]) + 2 * x[0] - 2, 200 * (x[1] - x[0] ** 2)
        return slope

    def hessian(x, y, factor):
        curvature[:] = [[1200 * x[0] ** 2 - 400 * x[1] + 2, -400 * x[0]], [-400 * x[0], 200]]
        return np.multiply(curvature, factor, out=curvature)

    assert_solved(solve(rosenbrock, [2, 2], gradient=gradient, hessian=hessian), [1, 1])
    assert_solved(solve(rosenbrock, [2, 2], gradient=gradient, trace=False), [1, 1])


def test_nan_derivative(solve):
    result = solve(lambda x: x[0] ** 2, 0.5, gradient=lambda x: [np.nan])
    assert result.status == Status.EVALUATION_ERROR
    assert "gradient" in result.message


def test_no_kkt_point(solve):
    result = solve(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [-2, -2],
        bounds=(0, None),
        constraints=lambda x: (1 - x[0]) ** 3 - x[1],
        constraint_bounds=(0, None),
    )
    assert (*result.x, result.fun) == approx((1, 0, 1), abs=1e-2)


@pytest.mark.parametrize("target", [0.058622, 0.05862])
def test_one_feasible_point_or_none_by_a_rounding(solve, target):
    returns = [0.12964, 0.11086, 0.03439, 0.11594, 0.06468]
    q = 1e-5 * np.array(
        [
            [463, 407, 102, 212, 272],
            [407, 412, 79, 185, 289],
            [102, 79, 39, 61, 54],
            [212, 185, 61, 134, 129],
            [272, 289, 54, 129, 214],
        ]
    )
    result = solve(
        lambda w: np.sqrt(w @ q @ w),
        np.full((5, 1), 0.2),
        bounds=([0, 0, 0.2, 0, 0], [1, 1, 0.2, 1, 1]),
        linear=([np.ones(5), returns], [1, target], [1, target]),
    )
    assert (*result.x, result.fun) == approx((0, 0, 0.2, 0, 0.8, 0.03947151), abs=1e-5)
    if target == 0.058622:
        assert_solved(result, fun=0.03947151)
    else:
        assert result.status == Status.INFEASIBLE
        assert result.violation == approx(2e-6, rel=0.05)


def test_a_minimum_on_a_kink_is_found(solve):
    result = solve(lambda x: abs(x[0] - 1) + x[1] ** 2, [3, 1])
    assert_solved(result, [1, 0], tol=1e-4)


def test_a_constant_that_drowns_differences_is_no_success():
    result = pdip.solve(Problem(lambda x: 1e15 + (x[0] - 1) ** 2, [3], trace=False))
    assert not result.success
    assert "noisy" in result.message


def test_a_differenced_jacobian_that_is_zero_at_the_start():
    n, i = 200, np.arange(199)
    target = np.r_[1.5, np.full(n - 2, 2.0), 1.5]
    problem = Problem(
        lambda x: np.sum((x - target) ** 2),
        np.zeros(n),
        gradient=lambda x: 2 * (x - target),
        constraints=lambda x: x[:-1] ** 2 + x[1:] ** 2,
        constraint_bounds=(None, 2),
        jacobian_structure=(np.r_[i, i], np.r_[i, i + 1]),
        hessian=lambda x, y, s: sp.diags_array(2 * s + 2 * (np.r_[y, 0] + np.r_[0, y])),
        trace=False,
    )
    assert_solved(pdip.solve(problem), np.ones(n), tol=1e-4)


def test_a_saddle_whose_curvature_only_just_outweighs_a_shift_is_left():
    result = pdip.minimize(lambda x: 0.5 * (x[0] * x[1] - 1) ** 2, [0.0, 0.0])
    assert result.success and result.x.prod() == pytest.approx(1)
