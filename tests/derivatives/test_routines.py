"""Routines and linear operations, against closed forms and against the real functions."""

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.derivatives.primitives._differences import differenced
from pdip_numba.derivatives.primitives._linear import LinearOperation
from pdip_numba.derivatives.primitives._routine import python_routine
from pdip_numba.derivatives.tracing._concrete import numbers_at_start
from pdip_numba.derivatives.tracing._opaque import record_call, record_linear
from pdip_numba.derivatives.tracing._values import Array, cells_of, is_traced
from tests.derivatives.tracing.support import ENGINES, assert_exact


def values(flat):
    a, b = flat.reshape(-1, 2).T
    return np.column_stack([a * a * b, np.sin(a + 2 * b), np.exp(b)])


def jacobian(flat):
    a, b = flat.reshape(-1, 2).T
    c = np.cos(a + 2 * b)
    return np.moveaxis([[2 * a * b, a * a], [c, 2 * c], [0 * a, np.exp(b)]], -1, 0)


def hessians(flat):
    a, b = flat.reshape(-1, 2).T
    s, zero = -np.sin(a + 2 * b), 0 * a
    last = [[zero, zero], [zero, np.exp(b)]]
    return np.moveaxis([[[2 * b, 2 * a], [2 * a, zero]], [[s, 2 * s], [2 * s, 4 * s]], last], -1, 0)


def routine_of(orders, rows):
    return python_routine("f", [values, jacobian, hessians][: orders + 1], 2, 3, rows)


def called(routine):
    return lambda u: Array(record_call(routine, cells_of(u))) if is_traced(u) else values(u)


@pytest.mark.parametrize("orders", [0, 1])
def test_differences_give_the_missing_orders(orders):
    point = np.array([0.3, -1.2, 2.0, 0.0, 1e-9, 0.7])
    routine = differenced(routine_of(orders, 3), np.ones(6))
    np.testing.assert_allclose(routine(point, 1), jacobian(point), atol=1e-9)
    np.testing.assert_allclose(routine(point, 2), hessians(point), atol=1e-4)


def test_an_input_far_below_its_usual_size_gets_its_own_interval():
    routine = differenced(python_routine("log", [np.log], 1, 1, 3), np.ones(3))
    point = np.array([1e-9, 1e-4, 5.0])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(routine(point, 1).ravel(), 1 / point, rtol=1e-7)
        np.testing.assert_allclose(routine(point, 2).ravel(), -1 / point**2, rtol=1e-3)


@pytest.mark.parametrize("shift", [0.0, 0.7])
def test_an_input_near_zero_keeps_its_interval_if_the_function_is_smooth_there(shift):
    """The function loses two digits to cancellation, which a short interval would magnify."""
    point = np.geomspace(1e-14, 1e-2, 200)
    cancelling = python_routine("cos", [lambda u: np.cos(u + shift) + 100 - 100], 1, 1, 200)
    routine = differenced(cancelling, np.ones(200))
    np.testing.assert_allclose(routine(point, 1).ravel(), -np.sin(point + shift), atol=1e-7)


def test_differences_keep_to_one_side_at_the_edge_of_a_domain():
    def table(u):
        if u[0] > 2.0:
            raise ValueError("above the table")
        return u**3

    routine = differenced(python_routine("table", [table], 1, 1), [1.0])
    assert routine([2.0], 1).item() == pytest.approx(12.0, rel=1e-8)
    with pytest.raises(ValueError, match="above the table"):
        routine([2.1])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rows", [1, 40])
def test_both_engines_differentiate_through_calls(unsandboxed, engine, rows):
    call = called(routine_of(2, rows))

    def model(x):
        first = call(np.tanh(x) * x[0])
        second = call(np.stack([np.sin(first[:, 1]), np.full(rows, 0.3)], 1).ravel())
        return first[:, 0] * second[:, 1] + first[:, 2] ** 2

    assert_exact(model, np.linspace(0.2, 0.9, 2 * rows), engine)


def test_a_linear_operation_needs_only_itself_and_its_transpose(unsandboxed):
    def sums(v):
        return np.cumsum(v, 0)[1:]

    def transpose(w):
        return np.cumsum(np.vstack([0 * w[:1], w])[::-1], 0)[::-1]

    operation = LinearOperation("sums", 6, 5, sums, transpose)

    def model(x):
        u = np.sin(x) * x[::-1]
        return (Array(record_linear(operation, u.cells)) if is_traced(u) else sums(u)) ** 2

    assert_exact(model, np.linspace(0.2, 0.9, 6))


def test_a_recording_is_evaluated_as_it_grows(unsandboxed):
    matrix, start, seen = np.random.default_rng(0).normal(size=(300, 4)), np.arange(1.0, 5), []

    def model(x):
        stages = [np.sin(x) * 2, np.tanh(matrix @ x)]
        for k in range(3):
            seen.append(numbers_at_start(cells_of(stages[k])) if is_traced(x) else stages[k])
            stages.append(np.interp(stages[-1][:200], [-1, 0, 2], [3, 1, 2]) * stages[-1].sum())
        return stages[-1].sum()

    assert pdip.Problem(model, start).derivatives["gradient"].kind == "exact"
    traced = [k for k in range(0, len(seen), 3) if np.allclose(seen[k], 2 * np.sin(start))]
    model(start)
    assert len(traced) >= 2  # the trace, and a real call at the start
    for k in traced:
        for found, expected in zip(seen[k : k + 3], seen[-3:]):
            np.testing.assert_allclose(found, expected, rtol=1e-12)
