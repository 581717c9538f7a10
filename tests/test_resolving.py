"""Solving again: new data, warm starts, and sensitivities."""

import warnings

import numpy as np
import pypower.api
import pytest
from pytest import approx

import pdip_numba as pdip
from pdip_numba.examples import hs71
from pdip_numba.examples.power_flow import power_flow_problem
from tests.hock_schittkowski import MODELS


def parametric(**keywords):
    sign = -1 if keywords.get("maximize") else 1
    return pdip.Problem(
        lambda x, p: sign * (x[0] * x[3] * (x[0] + x[1] + x[2]) + p[2] * x[2]),
        [1, 5, 5, 1],
        bounds=(1, 5),
        constraints=lambda x, p: [np.prod(x) - p[0], x @ x - p[1] ** 2],
        constraint_bounds=(0, [np.inf, 0]),
        linear=([[1, 1, 0, 0]], None, 9),
        params=[25, 40**0.5, 1],
        **keywords,
    )


def test_overrides_last_for_one_call_and_match_a_new_problem():
    solver = pdip.Solver(hs71.make_problem())
    first = solver.solve()
    model = MODELS[71]._replace(bounds=(1.2, 5), inequalities=lambda x: [np.prod(x) - 30])
    changed = solver.solve(
        x0=[2, 4, 4, 2], bounds=(1.2, 5), constraint_bounds=([30, 40], [None, 40])
    )
    assert changed.x == approx(pdip.solve(model.problem()).x, abs=1e-6)
    assert np.array_equal(solver.solve().x, first.x)
    assert first.fun == approx(hs71.OPTIMUM)


@pytest.mark.parametrize("method", ["penalty_barrier", "mips"])
@pytest.mark.parametrize("linear_solver", ["dense", "ldl", "scipy"])
def test_rows_may_change_between_equality_and_inequality(linear_solver, method):
    problem = pdip.Problem(lambda x: x @ x, [3, 1], linear=([[1, 1], [1, -1]], [-5, 2], [5, 2]))
    solver = pdip.Solver(problem, linear_solver=linear_solver, method=method)
    assert solver.solve(constraint_bounds=([4, -9], [4, 9])).x == approx([2, 2])
    assert solver.solve().x == approx([1, -1])


@pytest.mark.parametrize("number", MODELS)
def test_a_warm_start_at_the_solution_stays_there(number):
    solver = pdip.Solver(MODELS[number].problem())
    cold = solver.solve()
    warm = solver.solve(warm_start=cold)
    assert warm.success and warm.fun == approx(cold.fun, rel=1e-9, abs=1e-7)
    assert warm.nit <= 2 or cold.fun == approx(0, abs=1e-9)


def test_a_warm_start_after_fixing_and_freeing_variables():
    solver = pdip.Solver(hs71.make_problem())
    fixed = ([1, 4.5, 1, 1], [5, 4.5, 5, 5])
    held = solver.solve(bounds=fixed, warm_start=solver.solve())
    assert held.x == approx(solver.solve(bounds=fixed).x, abs=1e-6)
    assert solver.solve(warm_start=held).fun == approx(hs71.OPTIMUM)


def test_a_warm_start_after_a_change_of_loads_takes_a_third_of_the_iterations():
    solver = pdip.Solver(power_flow_problem(pypower.api.case118()))
    before, loads = solver.solve(), 1.01 * solver.problem.params
    cold, warm = solver.solve(params=loads), solver.solve(params=loads, warm_start=before)
    assert warm.fun == approx(cold.fun, rel=1e-8)
    assert 3 * warm.nit <= cold.nit


def test_a_warm_start_of_the_wrong_size_is_refused():
    other = pdip.solve(MODELS[1].problem())
    with pytest.raises(ValueError, match=r"warm_start\.x has 2 values"):
        pdip.solve(hs71.make_problem(), warm_start=other)


@pytest.mark.parametrize(
    ("keywords", "options"),
    [
        ({}, {"linear_solver": "dense"}),
        ({}, {"linear_solver": "ldl"}),
        ({}, {"linear_solver": "scipy"}),
        ({}, {"method": "mips"}),
        ({"maximize": True}, {}),
        ({"trace": False}, {}),
    ],
)
def test_sensitivities_match_solving_again(keywords, options):
    solver = pdip.Solver(parametric(**keywords), **options)
    solution = solver.solve()
    with warnings.catch_warnings(action="error"):
        found = solver.sensitivity()
    for k, step in enumerate(1e-3 * np.eye(3)):
        above, below = (solver.solve(params=solver.problem.params + s) for s in (step, -step))
        assert found.dx_dparams[:, k] == approx((above.x - below.x) / 2e-3, abs=1e-3)
        assert found.dy_dparams[:, k] == approx((above.y - below.y) / 2e-3, abs=1e-3)
        assert found.df_dparams[k] == approx((above.fun - below.fun) / 2e-3, abs=1e-4)
    assert np.array_equal(solver.solve().x, solution.x)


@pytest.mark.filterwarnings("ignore::pdip_numba.DegenerateSolutionWarning")
def test_sensitivities_of_a_power_flow():
    solver = pdip.Solver(power_flow_problem(pypower.api.case118()))
    loads, solution = solver.problem.params, solver.solve()
    found = solver.sensitivity()
    moved = solver.solve(params=1.0001 * loads)
    assert found.df_dparams @ (1e-4 * loads) == approx(moved.fun - solution.fun, rel=1e-3)
    assert found.dx_dparams @ (1e-4 * loads) == approx(moved.x - solution.x, abs=5e-6)


def test_sensitivity_to_a_tiny_parameter():
    solver = pdip.Solver(pdip.Problem(lambda x, p: (x[0] - np.log(p[0])) ** 2, [0], params=[1e-7]))
    solver.solve()
    assert solver.sensitivity().dx_dparams[0, 0] == approx(1e7, rel=1e-6)


@pytest.mark.parametrize(
    ("objective", "keywords", "reason"),
    [
        (lambda x, p: np.sum((x - p) ** 2), {"bounds": (1, None)}, "zero multiplier"),
        (lambda x, p: (x[0] + x[1] - p[0]) ** 2, {}, "not isolated"),
        (lambda x, p: np.sum((x - p) ** 2), {"linear": (np.ones((2, 2)), 1, 1)}, "dependent"),
    ],
)
def test_degenerate_solutions_draw_a_warning(objective, keywords, reason):
    solver = pdip.Solver(pdip.Problem(objective, [2, 3], params=[1], **keywords))
    assert solver.solve().success
    with pytest.warns(pdip.DegenerateSolutionWarning, match=reason):
        solver.sensitivity()


def test_sensitivity_needs_parameters_and_a_solution():
    with pytest.raises(ValueError, match="no params"):
        pdip.Solver(hs71.make_problem()).sensitivity()
    solver = pdip.Solver(parametric(), max_iter=1)
    with pytest.raises(RuntimeError, match="finished solve"):
        solver.sensitivity()
    solver.solve()
    with pytest.raises(RuntimeError, match="ITERATION_LIMIT"):
        solver.sensitivity()
