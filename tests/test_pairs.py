"""Bounds as SciPy writes them: taken where that is safe, and never misread in silence."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds

import pdip_numba as pdip

pytestmark = pytest.mark.filterwarnings("error")
TARGET = np.array([3.0, -3.0, 20.0])


def problem(n, **keywords):
    return pdip.Problem(lambda x: np.sum((x - TARGET[:n]) ** 2), np.ones(n), **keywords)


WAYS = {
    "Problem": lambda n, bounds: pdip.solve(problem(n, bounds=bounds)).x,
    "Solver": lambda n, bounds: pdip.Solver(problem(n)).solve(bounds=bounds).x,
    "solve_batch": lambda n, bounds: pdip.solve_batch(problem(n), bounds=bounds).x[0],
    "multistart": lambda n, bounds: pdip.multistart(problem(n), 2, bounds=bounds).x[0],
}
every_way = pytest.mark.parametrize("solve", WAYS.values(), ids=WAYS)


@every_way
@pytest.mark.parametrize(
    ("bounds", "x"),
    [
        ([(0, 1)], [1]),
        ([(0, 1), (-1, None), (None, 5)], [1, -1, 5]),
        (((0, 1), (-1, None), (None, 5)), [1, -1, 5]),
        (np.array([[0, 1], [-1, 9], [2, 5]]), [1, -1, 5]),
        ([(0, 10), (-1, 5)], [3, -1]),  # crossed as (lower, upper)
        ([(0, np.inf), (0, np.inf)], [3, 0]),
        (Bounds([0, -1], [2, 9]), [2, -1]),
        (Bounds(0, 10), [3, 0, 10]),
        # These are (lower, upper), as they always were.
        (([-2, -1], [1, 2]), [1, -1]),
        ([(0, 0), (2, 2)], [2, 0]),
        ([(0, -1), (2, 5)], [2, -1]),
        ([(0, 1), (1, 2)], [1, 1]),
        ([np.array([0, 10]), np.array([0, 10])], [0, 10]),
        ((0, 1), [1, 0]),
    ],
    ids=str,
)
def test_a_clear_form_is_taken_without_a_word(solve, bounds, x):
    assert solve(len(x), bounds) == approx(x, abs=1e-6)


@every_way
@pytest.mark.parametrize(
    ("bounds", "x"),
    [
        ([(0, 10), (0, 10)], [0, 10]),
        (([0, 10], [0, 10]), [0, 10]),
        ([[-1, 1], [2, 5]], [2, 1]),
        (((0, None), (0, None)), [0, -3]),
        (np.array([[0, 10], [0, 10]]), [0, 10]),
    ],
    ids=str,
)
def test_an_ambiguous_form_keeps_its_meaning_and_warns_once(solve, bounds, x):
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\), which puts variable") as seen:
        assert solve(2, bounds) == approx(x, abs=1e-6)
    assert [warning.filename for warning in seen] == [__file__]


def test_two_rows_given_as_pairs_warn_too():
    rows = problem(2, constraints=lambda x: x, constraint_bounds=(0, 1))
    with pytest.warns(UserWarning, match=r"row 0 in \[0, 0\] and row 1 in \[1, 1\]"):
        result = pdip.Solver(rows).solve(constraint_bounds=[(0, 1), (0, 1)])
    assert result.x == approx([0, 1], abs=1e-6)


def test_a_batch_keeps_a_limit_for_each_of_two_instances():
    batch = pdip.solve_batch(problem(1), bounds=[(0, 5), (1, 6)])
    assert batch.x[:, 0] == approx([1, 5], abs=1e-6)


def test_a_compiled_solver_takes_pairs_from_python():
    solver = pdip.CompiledSolver(problem(3))
    for bounds in [(0, 1), (-1, None), (None, 5)], Bounds([0, -1, 0], [1, 9, 5]):
        assert solver.solve(bounds=bounds).x == approx([1, -1, 5], abs=1e-6)
    assert solver.solve(bounds=[(0, 1)] * 4).status == pdip.Status.NOT_RUN


@pytest.mark.parametrize(
    ("n", "bounds", "cause"),
    [
        (3, [(0, 1)] * 4, "3 variables, but it has 4"),
        (3, [(0, 1)], "3 variables, but it has 1"),
        (3, [(0, 1)] * 2, "3 variables"),
        (3, [(0, 1), (2, 1), (0, 1)], "variable 1, lower 2.0 and upper 1.0, are crossed"),
        (2, ([0, 3], [1, 2]), "variable 1, lower 3.0 and upper 2.0, are crossed"),
        (3, [(0, 1), (0, 1, 2), (0, 1)], "must be a pair"),
    ],
)
def test_a_mistake_is_named(n, bounds, cause):
    with pytest.raises(ValueError, match=cause):
        problem(n, bounds=bounds)
