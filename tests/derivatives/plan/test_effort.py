"""One call takes the way that is counted to end sooner, and memory follows the model."""

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.derivatives.tracing.building import _effort
from pdip_numba.problem import prepared

DRAW = np.random.default_rng(0)
BLOCKS = [(a @ a.T, DRAW.normal(size=10)) for a in DRAW.normal(size=(3, 10, 10))]
RATINGS = DRAW.normal(size=(150, 2)) @ DRAW.normal(size=(2, 450))


def variance_misfit(p):
    return sum(y @ np.linalg.inv(a + p[0] * np.eye(10)) @ y for a, y in BLOCKS) + p[0]


def factor_misfit(p):
    return np.sum((p[:300].reshape(150, 2) @ p[300:].reshape(2, 450) - RATINGS) ** 2) + p @ p


def test_small_matrices_are_not_recorded_for_one_call():
    found = pdip.minimize(variance_misfit, [1.0], bounds=[(0.1, 9)])
    assert found.success and _effort.PUT_OFF in found.derivatives["fun"]
    slope = 1 - sum(np.sum(np.linalg.solve(a + found.x * np.eye(10), y) ** 2) for a, y in BLOCKS)
    assert slope == pytest.approx(0, abs=1e-5)


def test_a_dense_factor_is_put_off_until_updates_have_had_their_turn(monkeypatch):
    start = 0.1 * np.random.default_rng(1).normal(size=1200)
    least = np.sum(2 * np.linalg.svd(RATINGS)[1][:2] - 1)
    found = pdip.minimize(factor_misfit, start)
    assert found.success and found.fun == pytest.approx(least)
    assert found.derivatives["fun"] == "traced" and "bfgs" in found.derivatives["hessian"]
    monkeypatch.setattr(_effort, "_LONGEST_TRIAL", 2)
    again = pdip.minimize(factor_misfit, found.x * 1.01)
    assert again.success and again.fun == pytest.approx(least)
    assert again.derivatives["hessian"] == "traced" and again.nit > 2


def test_a_sparse_model_keeps_its_hessian():
    found = pdip.minimize(lambda x: np.sum(np.cosh(np.diff(x) - 1)) + x[0] ** 2, np.zeros(3000))
    assert found.derivatives["hessian"] == "traced" and found.x == pytest.approx(
        np.arange(3000), abs=1e-3
    )


Y = DRAW.random(2100)
SUMS = [
    lambda x: np.sum((x - Y) ** 2) + (x.sum() - 1) ** 2,
    lambda x: np.sqrt(1 + np.sum((x - Y) ** 2)) + np.mean(np.cosh(x - x.mean())),
    lambda x: np.log(np.sum(np.exp(x))) + np.sum((x - Y) ** 2) * (2 + np.sin(x[:1100].mean())),
]


@pytest.mark.parametrize("function", SUMS)
def test_a_function_of_a_long_sum_has_an_exact_hessian_of_linear_size(function):
    row = {"constraints": lambda x: [x[0] * x[5]], "constraint_bounds": (-1, 1)}
    problem = pdip.Problem(function, Y / 3, **row)
    assert len(prepared(problem).plan().evaluator.pattern("hessian")) < 12 * len(Y)
    x, move = Y / 3, np.sin(np.arange(len(Y)))
    expected = -2 * (problem.gradient(x + 1e-5 * move) - problem.gradient(x - 1e-5 * move)) / 2e-5
    expected[[0, 5]] += 3 * move[[5, 0]]
    assert problem.hessian(x, [3.0], -2.0) @ move == pytest.approx(expected, abs=1e-6)
    result = pdip.solve(problem)
    assert result.success and result.nit < 20
    assert problem.gradient(result.x) == pytest.approx(0, abs=1e-6)


def test_a_squared_sum_is_solved_exactly():
    y = np.random.default_rng(0).random(12_000)
    found = pdip.minimize(lambda x: np.sum((x - y) ** 2) + (x.sum() - 1) ** 2, np.zeros(len(y)))
    assert found.nit <= 3 and found.x == pytest.approx(y - (y.sum() - 1) / (len(y) + 1))
