"""Conflicts, against HiGHS where the rows are linear and against geometry where they are not."""

import math

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import pdip_numba as pdip
from pdip_numba.conflict._search import Search


def can_hold(problem, rows, variables):
    """By HiGHS, for a problem whose rows are linear."""
    if not rows:
        return True
    matrix = sparse.csr_array(problem.jacobian(problem.x0))[rows].toarray()
    sizes = np.where(matrix.any(axis=1), abs(matrix).max(axis=1), 1.0)
    limits = [side[rows] / sizes for side in problem.constraint_bounds]
    is_kept, (lower, upper) = np.isin(np.arange(problem.n), variables), problem.bounds
    return milp(
        np.zeros(problem.n),
        constraints=LinearConstraint(matrix / sizes[:, None], *limits),
        bounds=Bounds(np.where(is_kept, lower, -np.inf), np.where(is_kept, upper, np.inf)),
    ).success


def random_linear(seed):
    """Small whole numbers make ties and repeats. Every other problem is in uneven units."""
    random = np.random.default_rng(seed)
    n, m = random.integers(2, 10), random.integers(4, 20)
    matrix = random.integers(-2, 3, (m, n)) * (random.random((m, n)) < 0.5)
    lower = random.integers(-5, 2, m) + 0.0
    upper = lower + random.choice([0, 5, np.inf], m, p=[0.1, 0.4, 0.5])
    row_unit, unit = (10.0 ** (seed % 2 * random.integers(-k, k, s)) for k, s in ((5, m), (2, n)))
    bounds = random.choice([-np.inf, -1], n) / unit, random.choice([-1, 1, np.inf], n) / unit
    linear = row_unit[:, None] * matrix * unit, row_unit * lower, row_unit * upper
    return pdip.Problem(np.sum, np.zeros(n), bounds=bounds, linear=linear)


@pytest.mark.parametrize("seed", range(40))
def test_a_linear_conflict_fails_and_needs_each_member(seed):
    problem = random_linear(seed)
    conflict = pdip.find_conflict(problem)
    assert bool(conflict) != can_hold(problem, list(range(problem.m)), range(problem.n))
    if conflict:
        rows, variables = conflict.rows, conflict.variables
        assert conflict.exact and conflict.irreducible and not can_hold(problem, rows, variables)
        assert all(can_hold(problem, [r for r in rows if r != k], variables) for k in rows)
        assert all(can_hold(problem, rows, [v for v in variables if v != k]) for k in variables)


def test_leaving_members_out_works_without_the_multipliers(monkeypatch):
    monkeypatch.setattr(Search, "_suspects", lambda self, trial: iter(()))
    limits = np.arange(200.0) + 5
    limits[[30, 31]] = -1
    signs = np.resize([[1.0], [-1.0]], (200, 1))
    conflict = pdip.find_conflict(pdip.Problem(np.sum, [0], linear=(signs, None, limits)))
    assert (conflict.rows, conflict.irreducible) == ([30, 31], True)
    assert conflict.solves < 40


@pytest.mark.parametrize(("shape", "gap"), [(np.positive, 1e-6), (np.sinh, 0.1)])
def test_five_among_ten_thousand_rows(shape, gap):
    """Each row bounds the difference of two neighbours, and five make a cycle that must shrink."""
    k = np.arange(10_000)
    first, limits = k % 2000, 1.0 + np.cos(k) ** 2
    second = (first + 1 + k // 2000) % 2000
    cycle = [17, 2000, 4444, 7000, 9999]
    first[cycle], second[cycle], limits[cycle] = [5, 7, 9, 11, 13], [7, 9, 11, 13, 5], -gap / 5
    problem = pdip.Problem(
        lambda x: x @ x,
        np.zeros(2000),
        constraints=lambda x: shape(x[first] - x[second]),
        constraint_bounds=(None, limits),
    )
    conflict = pdip.find_conflict(problem)
    assert (conflict.rows, conflict.variables) == (cycle, [])
    assert conflict.exact == (shape is np.positive) and conflict.solves < 30


def test_a_long_linear_conflict_takes_few_solves():
    n = 500
    steps = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    problem = pdip.Problem(np.sum, np.zeros(n), bounds=(0, n - 1.5), linear=(steps, 1, None))
    conflict = pdip.find_conflict(problem)
    assert (conflict.rows, conflict.variables) == (list(range(n - 1)), [0, n - 1])
    assert conflict.irreducible and conflict.solves < 10


def discs(trace=True):
    """Two unit discs whose centres are `params` apart, and rows that do no harm."""
    return pdip.Problem(
        lambda x, apart: x.sum(),
        [0.1, 0.2, 0.3],
        bounds=(-9, 9),
        constraints=lambda x, apart: [
            np.exp(x[2]) + x[0],
            x[0] ** 2 + x[1] ** 2,
            (x[0] - apart[0]) ** 2 + x[1] ** 2,
        ],
        constraint_bounds=(None, [5, 1, 1]),
        linear=([[1, 1, 1]], None, 4),
        params=[3.0],
        trace=trace,
        variable_names=["x", "y", "z"],
        row_names=["growth", "left", "right\n", "total"],
    )


@pytest.mark.parametrize("trace", [True, False])
def test_a_nonlinear_conflict_is_local_and_named(trace):
    conflict = pdip.find_conflict(discs(trace))
    assert (conflict.rows, conflict.variables, conflict.exact) == ([1, 2], [], False)
    _, *members, remark = str(conflict).splitlines()
    assert members == ["  row 1 (left) <= 1", r"  row 2 (right\n) <= 1"] and "local" in remark


def test_it_takes_the_values_that_a_solve_takes():
    for feasible in ({"params": [1.9]}, {"constraint_bounds": (None, [5, 4, 4])}):
        conflict = pdip.find_conflict(discs(), **feasible)
        assert (conflict.rows, conflict.variables, bool(conflict)) == ([], [], False)
    assert str(conflict).startswith("No conflict")
    conflict = pdip.find_conflict(discs(), params=[1.0], bounds=([-9, 2, -9], 9))
    assert (conflict.rows in ([1], [2]), conflict.variables) == (True, [1])


def test_a_linear_conflict_is_preferred_and_names_the_side():
    conflict = pdip.find_conflict(discs(), bounds=([0, 0, 5], 9))
    assert (conflict.rows, conflict.variables, conflict.exact) == ([3], [0, 1, 2], True)
    assert "  variable 2 (z) >= 5\n" in str(conflict) and "exact" in str(conflict)


@pytest.mark.parametrize(
    ("row", "is_linear"),
    [
        (lambda x: (3 * x[0] + 1) / 2 - x[1], True),
        (lambda x: np.maximum(x[0], 1e3 * x[1] - 1e7), False),
        (lambda x: x[0] + 9 * np.exp(-1e4 * (x[0] + 70) ** 2), False),
    ],
)
def test_only_a_row_that_is_linear_everywhere_is_exact(row, is_linear):
    problem = pdip.Problem(
        np.sum, [0, 0], bounds=(0, 1), constraints=lambda x: [row(x)], constraint_bounds=(5, None)
    )
    conflict = pdip.find_conflict(problem)
    assert (conflict.rows, conflict.exact) == ([0], is_linear)


def test_a_function_that_raises_outside_the_bounds():
    problem = pdip.Problem(
        np.sum,
        [0.5, 0.2],
        bounds=(0, 1),
        constraints=lambda x: [x[0] + x[1], math.log(x[0]) + math.sqrt(x[1])],
        constraint_bounds=([0, 2], None),
        trace=False,
    )
    conflict = pdip.find_conflict(problem)
    assert (conflict.rows, conflict.variables) == ([1], [0, 1])


def test_a_hessian_whose_objective_raises_outside_the_bounds():
    problem = pdip.Problem(
        lambda x: x[0] ** 2.5,
        [0.5, 0.5],
        bounds=(0, 1),
        constraints=lambda x: [x[0] + x[1] ** 2],
        constraint_bounds=(None, -1),
        jacobian=lambda x: [[1, 2 * x[1]]],
        hessian=lambda x, y, factor: np.diag([3.75 * factor * math.sqrt(x[0]), 2 * y[0]]),
        trace=False,
    )
    conflict = pdip.find_conflict(problem)
    assert (conflict.rows, conflict.variables, conflict.irreducible) == ([0], [0], True)


def test_a_solve_that_fails_for_another_reason_is_no_conflict():
    assert not pdip.find_conflict(pdip.Problem(np.sum, [0, 0], linear=([[1, -1]], 1, 1)))
    assert not pdip.find_conflict(discs(), params=[1.9], max_iter=1)
    assert pdip.find_conflict(discs(), max_iter=1).rows == [1, 2]


def test_no_answer_is_not_taken_for_feasibility():
    with pytest.raises(RuntimeError, match="neither a feasible point nor a conflict"):
        pdip.find_conflict(discs(), time_limit=0)
    with pytest.raises(TypeError, match="must be a Problem"):
        pdip.find_conflict(pdip.solve(discs()))
