"""The public objects: bad input, limits, watching a run, threads, and what a solve leaves alone."""

import pickle
import signal
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pdip_numba as pdip
from pdip_numba import Problem, Status
from pdip_numba.examples import control, hs71
from tests.hock_schittkowski import rosenbrock


def square(x):
    return x @ x


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x0": [0, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": [[0, 1], [2]]}, "x0 must be real numbers in a regular array"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": "ab"}, "x0 must be real"),
        ({"bounds": ([0, 2], 1)}, "variable 1, lower 2.0 and upper 1.0, are crossed"),
        ({"bounds": ([0, 0, 0], 1)}, "there are 2 variables"),
        ({"bounds": [(0, 1)] * 3}, "must be a pair"),
        ({"constraints": square}, "must be given together"),
        ({"constraints": square, "constraint_bounds": ([1], [0])}, "row 0"),
        ({"jacobian": square}, "need constraints"),
        ({"linear": (np.ones((1, 3)), 0, 1)}, r"shape \(1, 3\)"),
        ({"linear": (sp.csr_array([[1, np.inf]]), 0, 1)}, r"A\[0, 1\] is inf"),
        ({"linear": (np.ones((1, 2)), 0)}, "triple"),
        ({"hessian_structure": ([0, 2], [0, 0])}, "entry 1 has row index 2, out of range"),
        ({"hessian_structure": ([0], [-1])}, "column index -1"),
        ({"hessian_structure": ([0.5], [0])}, "whole numbers"),
        ({"hessian_structure": ([0, 1], [0])}, "one length"),
        ({"gradient": 3}, "gradient must be a function"),
        ({"params": [np.inf]}, r"params\[0\]"),
        ({"variable_names": ["a"]}, "2 names"),
    ],
)
def test_a_bad_problem_is_refused_by_name(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Problem(square, **{"x0": [1, 2], **keywords})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_iters": 5}, "did you mean 'max_iter'"),
        ({"method": "sqp"}, "method must be one of"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"tol": float("nan")}, "tol must be"),
        ({"max_iter": 2.5}, "whole number"),
        ({"time_limit": -1}, "time_limit"),
        ({"callback": 1}, "callback must be a function"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        pdip.solve(hs71.make_problem(), **options)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x0": [1, 2]}, "x0 has 2 values"),
        ({"params": [1]}, "without params"),
        ({"bounds": (2, 1)}, "crossed"),
        ({"constraint_bounds": ([1, 2, 3], None)}, "there are 2 rows"),
    ],
)
def test_a_bad_override_is_refused_and_the_solver_lives(arguments, words):
    solver = pdip.Solver(hs71.make_problem())
    with pytest.raises(ValueError, match=words):
        solver.solve(**arguments)
    assert solver.solve().success


def test_the_callers_arrays_are_neither_changed_nor_kept():
    x0, lower, matrix = (
        np.array([5, 9, 5])[::2],
        np.zeros(2, np.float32),
        sp.coo_array(([1, 1], ([0, 0], [0, 0])), (1, 2)),
    )
    x0.flags.writeable = False
    problem = Problem(square, x0, bounds=(lower, None), linear=(matrix, 4, None))
    assert (x0.tolist(), matrix.nnz) == ([5, 5], 2)
    lower[:], matrix.data[:] = 7, 0
    problem.x0[:] = problem.bounds[0][:] = np.nan
    assert pdip.solve(problem).x == approx([2, 0], abs=1e-4)


@pytest.mark.parametrize("linear_solver", ["auto", "ldl", "scipy"])
@given(n=st.integers(1, 25), m=st.integers(1, 25), seed=st.integers(0, 1000))
def test_linear_programs_agree_with_highs(linear_solver, n, m, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 0.5)
    cost, middle = rng.integers(-5, 6, n).astype(float), matrix @ rng.integers(0, 3, n)
    lower, upper = middle - rng.choice([0, 1, np.inf], m), middle + rng.choice([0, 2, np.inf], m)
    problem = Problem(
        lambda x: cost @ x, rng.normal(size=n), bounds=(0, 4), linear=(matrix, lower, upper)
    )
    result = pdip.solve(problem, linear_solver=linear_solver)
    reference = scipy.optimize.milp(cost, constraints=(matrix, lower, upper), bounds=(0, 4))
    assert result.success, result.message
    assert result.fun == approx(reference.fun, abs=1e-5)


def test_limits_end_the_run():
    problem = hs71.make_problem()
    result = pdip.solve(problem, max_iter=3)
    assert (result.status, result.nit, result.success) == (Status.ITERATION_LIMIT, 3, False)
    assert "max_iter" in result.message
    assert result.fun == approx(hs71.objective(result.x))
    assert pdip.solve(problem, time_limit=1e-9).status == Status.TIME_LIMIT


@pytest.mark.parametrize("method", ["penalty_barrier", "mips"])
def test_watching_a_run_does_not_change_it(method, capsys):
    problem, seen = hs71.make_problem(), []
    result = pdip.solve(problem, method=method, verbose=True, history=True, callback=seen.append)
    assert np.array_equal(result.x, pdip.solve(problem, method=method).x)
    assert (
        [it.nit for it in seen] == [it.nit for it in result.history] == list(range(result.nit + 1))
    )
    assert all(it.fun == approx(hs71.objective(it.x)) for it in seen)
    table, summary = capsys.readouterr().out.split("OPTIMAL")
    assert len(table.splitlines()) == result.nit + 2
    assert "OPTIMAL" + summary == f"{result}\n"


def stop_by_raising(iterate):
    if iterate.nit == 2:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda iterate: iterate.nit == 2, stop_by_raising])
def test_a_callback_can_stop_a_run(callback):
    result = pdip.solve(hs71.make_problem(), callback=callback)
    assert (result.status, result.nit) == (Status.STOPPED, 2)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer signal")
def test_ctrl_c_interrupts_compiled_code():
    """Left alone, this run would take hours: its cost never settles to within so small a tol."""
    from numba import njit

    @njit
    def restless(x):
        return x[0] ** 2 + np.random.random()

    problem = Problem(
        restless, [1.0], gradient=njit(lambda x: 2 * x), hessian=njit(lambda x, y, f: 2 * f)
    )
    solver = pdip.Solver(problem, method="mips", tol=1e-300, max_iter=10**12, time_limit=60)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.2)
            solver.solve()
    finally:
        signal.signal(signal.SIGALRM, previous)
    run = solver._engine.ws.run
    assert run.iteration > 0 and run.status != Status.TIME_LIMIT


def test_separate_solvers_share_a_problem_across_threads():
    problem = control.make_problem(300)
    expected = pdip.solve(problem).x
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: pdip.solve(problem), range(12)):
            assert np.array_equal(result.x, expected)


def test_one_solver_cannot_be_entered_twice():
    errors = []

    def enter():
        with pytest.raises(RuntimeError, match="already solving") as caught:
            solver.solve()
        errors.append(caught.value)

    def intrude(iterate):
        thread = threading.Thread(target=enter)
        thread.start()
        thread.join()
        enter()

    solver = pdip.Solver(hs71.make_problem(), callback=intrude)
    result = solver.solve()
    assert result.fun == approx(hs71.OPTIMUM) and len(errors) == 2 * (result.nit + 1)


def test_a_solve_may_be_nested_in_a_callback():
    def inner_minimum(x):
        return pdip.solve(Problem(lambda u: (u[0] - x[0]) ** 2 + (u[0] - 2) ** 2, [0])).fun

    assert pdip.solve(Problem(inner_minimum, [0], trace=False)).x == approx([2], abs=1e-5)


def test_problems_solvers_and_results_pickle():
    solver = pdip.Solver(Problem(rosenbrock, [0, 0]), tol=1e-10)
    result = solver.solve()
    assert np.array_equal(pickle.loads(pickle.dumps(solver)).solve().x, result.x)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_traced_function_that_changes_is_traced_again():
    target = np.array([1.0])
    problem = Problem(lambda x: np.sum((x - target) ** 2), [0])
    assert pdip.solve(problem).x == approx([1])
    target[0] = 5
    assert pdip.solve(problem).x == approx([5])


@pytest.mark.parametrize("linear_solver", ["dense", "ldl"])
def test_iterations_run_no_python_and_allocate_nothing(linear_solver):
    """All the solver's own memory is seen by tracemalloc, and kernels can make no NumPy array."""
    problem = Problem(rosenbrock, np.tile([-1.2, 1], 20), bounds=(-5, 5))
    costs = []
    for max_iter in (1, 30):
        solver, calls = pdip.Solver(problem, linear_solver=linear_solver, max_iter=max_iter), []
        solver.solve()
        tracemalloc.start()
        result = solver.solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sys.setprofile(lambda frame, event, arg, calls=calls: calls.append(event))
        solver.solve()
        sys.setprofile(None)
        costs.append((result.nit, peak, len(calls)))
    assert costs[1] == (30, approx(costs[0][1], abs=200), costs[0][2])


def test_mips_keeps_a_huge_bound():
    problem = pdip.Problem(lambda x: (x[0] / 1e10 - 3) ** 2, [1.5e10], bounds=(None, 2e10))
    result = pdip.solve(problem, method="mips", cost_mult=1e10)
    assert result.x[0] <= 2e10 * (1 + 1e-8)


def test_a_given_mu_init_is_the_first_barrier_parameter():
    result = pdip.solve(hs71.make_problem(), mu_init=0.125, history=True)
    assert result.history[1].mu == 0.125
    assert result.success and result.fun == pytest.approx(hs71.OPTIMUM)


def test_a_stop_at_a_failed_iterate_prevents_a_restart():
    problem = pdip.Problem(lambda x: x @ x, [1.0], hessian=lambda x, y, factor: [[np.nan]])
    seen = []
    pdip.solve(problem, callback=lambda iterate: seen.append(iterate) or True)
    assert len(seen) == 1
