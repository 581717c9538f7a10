"""Covariances and sensitivities of batches, against formulas and the dense `Solver.covariance`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pdip_numba as pdip
from tests.named_models import packed_cart

DESIGN = np.column_stack([np.ones(12), np.linspace(0, 3, 12), np.cos(np.arange(12))])
DATA = np.random.default_rng(0).normal(size=(5, 12))


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_least_squares_has_its_textbook_covariance_and_hat_matrix(trace, sign):
    def likelihood(x, y):
        return sign * np.sum((DESIGN @ x - y) ** 2) / 2

    problem = pdip.Problem(likelihood, np.zeros(3), params=DATA[0], trace=trace, maximize=sign < 0)
    batch = pdip.solve_batch(problem, DATA, covariance=True, sensitivity=True)
    inverse, accuracy = np.linalg.inv(DESIGN.T @ DESIGN), 1e-9 if trace else 1e-4
    assert not batch.degenerate.any()
    assert batch.covariance == approx(np.array([inverse] * 5), abs=accuracy)
    assert batch.standard_errors[4] == approx(inverse.diagonal() ** 0.5, abs=accuracy)
    assert batch.dx_dparams == approx(np.array([inverse @ DESIGN.T] * 5), abs=accuracy)
    assert batch.df_dparams == approx(sign * (DATA - batch.x @ DESIGN.T), abs=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"linear_solver": "ldl"}, {"linear_solver": "scipy"}, {"method": "mips"}]
)
def test_active_limits_count_as_in_a_solver(options):
    params = np.array([[1, 0, 3], [0, 1, 7], [2, 0, 2.8]])
    solver = pdip.Solver(packed_cart(), **options)
    batch = pdip.solve_batch(packed_cart(), params, covariance=True, sensitivity=True, **options)
    assert np.array_equal(batch.x, pdip.solve_batch(packed_cart(), params, **options).x)
    for k, values in enumerate(params):
        solver.solve(params=values)
        assert batch.covariance[k] == approx(solver.covariance(), abs=1e-5)
        assert batch.dy_dparams[k] == approx(solver.sensitivity().dy_dparams)
        above, below = (solver.solve(params=values + h * np.eye(3)[2]).x for h in (1e-3, -1e-3))
        assert batch.dx_dparams[k, :, 2] == approx((above - below) / 2e-3, abs=1e-3)


def in_units(unit, worth, row_unit, weight=1.0):
    """p moves the first variable's optimum, weighs the second, and sets a limit on the third."""

    def objective(x, p):
        a, b, c, d = x * unit
        return worth * (
            (a - p[0]) ** 2 + p[1] * (b - 1) ** 2 + (c - 3) ** 2 + abs(d - p[3]) * weight + d * d
        )

    return pdip.Problem(
        objective,
        0.5 / unit,
        bounds=(np.array([0, -9, -9, -9]) / unit, np.array([9, 9, 2, 9]) / unit),
        constraints=lambda x, p: row_unit * (x[2] * unit[2] - p[2]),
        constraint_bounds=(None, 0),
        params=[1, 1, 1, 2],
    )


def test_a_degenerate_instance_stops_nothing_and_is_marked():
    params = [[1, 1, 1, 2], [0, 1, 1, 2], [1, 0, 1, 2], [1, 1, 2, 2], [1, 1, 1, 0.2], [np.nan] * 4]
    batch = pdip.solve_batch(in_units(np.ones(4), 1, 1), params, covariance=True, sensitivity=True)
    assert batch.degenerate.tolist() == [False, True, True, True, True, False]
    reasons = ["variable 0 is at a limit with a zero multiplier", "flat", "dependent", "kink"]
    for message, reason in zip(batch.message[1:], reasons):
        assert reason in message and ";" not in message
    assert batch.standard_errors[2] == approx([0.5**0.5, np.inf, 0, 0.5**0.5], abs=1e-4)
    assert np.isnan(batch.covariance[5]).all() and np.isnan(batch.dx_dparams[5]).all()
    assert batch.success[:5].all() and "degenerate        4" in str(batch)


@given(st.lists(st.integers(-4, 4), min_size=6, max_size=6))
def test_units_change_neither_the_marks_nor_the_values(powers):
    *unit, worth, row_unit = 10.0 ** np.array(powers)
    unit = np.array(unit)
    problem = in_units(unit, max(worth, 1.0), max(row_unit, 0.1), weight=0.0)
    params = [[1, 1, 1, 2], [-1, 1, 4, 2], [0, 1, 1, 2], [1, 0, 1, 2], [1, 1, 2, 2]]
    batch = pdip.solve_batch(problem, params, covariance=True, sensitivity=True, workers=1)
    assert batch.degenerate.tolist() == [False, False, True, True, True], batch.message[:]
    errors = batch.standard_errors[:2] * unit * (2 * max(worth, 1.0)) ** 0.5
    assert errors == approx(np.array([[1, 1, 0, 1], [0, 1, 0, 1]]), abs=1e-2)
    assert batch.dx_dparams[0] * unit[:, None] == approx(np.diag([1, 0, 1, 0]), abs=1e-3)


@pytest.mark.parametrize("unit", [1000.0, 1.0])
def test_a_strongly_active_bound_with_a_small_multiplier_draws_no_warning(unit):
    def cost(x, p):
        return 5e-8 * (unit * x[0] - p[0]) ** 2 + 100 * (x[1] - 2) ** 2

    bounds = np.array([-9000 / unit, 0]), np.array([0, 1])
    solver = pdip.Solver(pdip.Problem(cost, [-1000 / unit, 0.5], bounds=bounds, params=[2000.0]))
    solver.solve()
    assert solver.sensitivity().dx_dparams == approx(0)


def test_a_function_that_raises_beside_the_solution_leaves_it_standing():
    def fussy(x, p):
        if p[0] > 2:
            raise ValueError("too large")
        return (x[0] - p[0]) ** 2

    batch = pdip.solve_batch(
        pdip.Problem(fussy, [0], params=[1], trace=False), [1, 2, 3, 0], sensitivity=True
    )
    assert batch.success.tolist() == [True, True, False, True]
    assert (
        batch.degenerate.tolist() == [False, True, False, False] and "too large" in batch.message[1]
    )
    assert batch.dx_dparams.ravel() == approx([1, np.nan, np.nan, 1], abs=1e-4, nan_ok=True)


def test_what_cannot_be_given_is_refused():
    large = pdip.Problem(lambda x: x @ x, np.ones(40), trace=False)
    with pytest.raises(ValueError, match="needs second derivatives"):
        pdip.solve_batch(large, covariance=True)
    with pytest.raises(ValueError, match="no params"):
        pdip.solve_batch(large, sensitivity=True)
    with pytest.raises(AttributeError, match="covariance=True"):
        pdip.solve_batch(large).standard_errors  # noqa: B018


def test_a_sensitivity_is_accurate_where_the_curvature_is_tiny():
    """Thirty heaters in watts share a load, and the sparse back end shifts each pivot by 1e-9."""
    weights = 3e-8 * np.linspace(1, 2, 30)
    problem = pdip.Problem(
        lambda x, p: weights @ x[1:] ** 2 + (x[0] - 1e3 * p[0]) ** 2,
        np.zeros(31),
        constraints=lambda x, p: 1e-3 * x[1:].sum() - p[0],
        constraint_bounds=(0, 0),
        params=[30.0],
    )
    batch = pdip.solve_batch(problem, sensitivity=True, covariance=True, linear_solver="ldl")
    shares = 1 / weights / np.sum(1 / weights)
    assert batch.dx_dparams[0, 1:, 0] == approx(1e3 * shares, rel=1e-5)
    assert batch.standard_errors[0, 1:] ** 2 == approx((1 - shares) / (2 * weights), rel=1e-4)


def test_a_row_that_only_fixes_a_flat_direction_is_no_degeneracy():
    """Only the differences of these levels are measured, so they are made to sum to 0."""
    steps = np.diff(np.eye(4), axis=0)
    problem = pdip.Problem(
        lambda x: np.sum((steps @ x - 1) ** 2) / 2, np.zeros(4), linear=(np.ones(4), 0, 0)
    )
    batch = pdip.solve_batch(problem, covariance=True)
    assert not batch.degenerate[0]
    assert batch.covariance[0] == approx(np.linalg.pinv(steps.T @ steps), abs=1e-9)
