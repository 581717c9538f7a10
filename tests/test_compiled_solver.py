"""The solver called from the user's own compiled code."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba import njit
from pytest import approx

import pdip_numba as pdip
from pdip_numba import Status
from pdip_numba.examples import control, hs71


def projection():
    """The nearest point to `params` in the unit disc."""
    return pdip.Problem(
        lambda x, p: np.sum((x - p) ** 2),
        [0.0, 0.0],
        constraints=lambda x, p: [x @ x],
        constraint_bounds=(None, 1.0),
        params=[2.0, 0.0],
    )


@njit
def follow(solver, targets):
    path, iterations = np.empty_like(targets), 0
    result = solver.solve(params=targets[0])
    for k in range(len(targets)):
        result = solver.solve(params=targets[k], warm_start=result)
        path[k] = result.x if result.status == Status.OPTIMAL else np.full(2, np.nan)
        iterations += result.nit
    return path, iterations


def test_a_loop_with_warm_starts():
    angles = np.linspace(0, 1, 50)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    path, iterations = follow(pdip.CompiledSolver(projection()), 3 * circle)
    assert path == approx(circle, abs=1e-7)
    assert iterations < 50 * pdip.solve(projection()).nit


@pytest.mark.parametrize("problem", [hs71.make_problem(), control.make_problem(200)])
def test_it_matches_the_python_solver_exactly(problem):
    ours, theirs = pdip.CompiledSolver(problem).solve(), pdip.solve(problem)
    for name in ours._fields:
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_new_limits_and_starts_last_for_one_call():
    solver = pdip.CompiledSolver(projection())
    assert solver.solve(constraint_bounds=(9.0, 9.0), x0=(1, 1)).x == approx([3, 0], abs=1e-6)
    assert solver.solve(bounds=(None, np.array([0.5, 1]))).x == approx([0.5, 0], abs=1e-6)
    assert solver.solve().x == approx([1, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"params": np.zeros(3)}, "params has the wrong length"),
        ({"params": np.array([0, np.nan])}, r"params[1] is not finite"),
        ({"bounds": (1.0, 0.0)}, "variable 0 are crossed"),
        ({"workspace": 1}, "does not exist"),
    ],
)
def test_bad_arguments_are_not_run(arguments, cause):
    solver = pdip.CompiledSolver(projection())
    result = solver.solve(**arguments)
    assert (result.success, result.status) == (False, Status.NOT_RUN)
    assert cause in solver.message()
    assert solver.solve().success


def test_a_workspace_in_use_is_refused():
    solver = pdip.CompiledSolver(projection())
    solver._slots[0].busy = 1
    assert solver.solve().status == Status.NOT_RUN


def test_a_callback_that_raises_gives_a_status():
    @njit
    def objective(x, p):
        if p[0] < 0:
            raise ValueError("negative")
        return (x[0] - p[0]) ** 2

    solver = pdip.CompiledSolver(pdip.Problem(objective, [0.0], params=[1.0], trace=False))
    assert solver.solve(params=np.array([-1.0])).status == Status.EVALUATION_ERROR
    assert "objective callback raised" in solver.message()
    assert solver.solve().x == approx([1], abs=1e-6)


def test_whatever_needs_python_is_refused():
    with pytest.raises(ValueError, match="objective does"):
        pdip.CompiledSolver(pdip.Problem(lambda x: x @ x, [1.0], trace=False))
    with pytest.raises(ValueError, match="verbose"):
        pdip.CompiledSolver(projection(), verbose=True)


def test_the_growth_example_under_prange():
    # In its own process: Numba's thread pool would make later tests' forks unsafe.
    command = [sys.executable, "-m", "pdip_numba.examples.growth"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert float(printed.split()[-1]) < 1e-6


CALLER = """
import numba, numpy as np, pdip_numba as pdip

@numba.njit(cache=True)
def nearest(solver, target):
    first = solver.solve(params=target, bounds=(None, 3.5))
    return solver.solve(params=target + 1, warm_start=first).x[0], first.x[1]

problem = pdip.Problem(lambda x, p: np.sum((x - p) ** 2), [0, 0], params=[1, 2])
print(*np.round(nearest(pdip.CompiledSolver(problem), np.array([3.0, 4.0])), 6))
print(len(nearest.stats.cache_hits) if hasattr(nearest, "stats") else "plain")
"""


def test_a_caller_runs_compiled_from_its_cache_and_uncompiled(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    root = os.path.dirname(pdip.__path__[0])
    for disabled, how in ("0", "0"), ("0", "1"), ("1", "plain"):
        environment = os.environ | {"NUMBA_DISABLE_JIT": disabled, "PYTHONPATH": root}
        printed = subprocess.check_output([sys.executable, tmp_path / "caller.py"], env=environment)
        assert printed.decode().split() == ["4.0", "3.5", how]


def test_the_message_for_a_workspace_that_does_not_exist():
    solver = pdip.CompiledSolver(hs71.make_problem())
    assert solver.solve(workspace=5).status == pdip.Status.NOT_RUN
    assert "does not exist" in solver.message(5)
