"""Hock and Schittkowski's problems, on every back end and with every kind of derivative."""

import functools

import pytest

import pdip_numba as pdip
from tests.hock_schittkowski import MODELS, assert_kkt, complex_step


@functools.cache
def traced(number):
    problem = MODELS[number].problem()
    assert {origin.kind for origin in problem.derivatives.values()} == {"exact"}
    return problem


def check(number, result, tol):
    assert result.success, result.message
    assert result.fun == pytest.approx(MODELS[number].optimum, rel=tol, abs=tol)
    assert_kkt(MODELS[number], result, 10 * tol)


@pytest.mark.parametrize("linear_solver", ["auto", "dense", "ldl", "scipy"])
@pytest.mark.parametrize("number", MODELS)
def test_exact_derivatives(number, linear_solver):
    check(number, pdip.solve(traced(number), linear_solver=linear_solver), 1e-7)


@pytest.mark.parametrize("number", MODELS)
def test_given_gradients_and_a_differenced_hessian(number):
    model = MODELS[number]
    given = {"gradient": lambda x: complex_step(model.objective, x)}
    if len(model.limits()[0]):
        given["jacobian"] = lambda x: complex_step(model.rows, x)
    check(number, pdip.solve(model.problem(trace=False, **given)), 1e-7)


@pytest.mark.parametrize("number", MODELS)
def test_differences_and_bfgs(number):
    check(number, pdip.solve(MODELS[number].problem(trace=False)), 1e-6)


@pytest.mark.parametrize("linear_solver", ["dense", "ldl", "scipy"])
@pytest.mark.parametrize("number", [5, 14, 35, 43, 48, 65, 71, 110])
def test_mips(number, linear_solver):
    check(number, pdip.solve(traced(number), method="mips", linear_solver=linear_solver), 1e-6)
