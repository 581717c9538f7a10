"""Degenerate programs, infeasible ones and fine grids, against HiGHS or a known solution."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import pdip_numba as pdip
from pdip_numba.ipm._assembly import set_diagonal
from pdip_numba.ipm._newton import factorize, factorize_with, solve_system
from pdip_numba.ipm.penalty_barrier._direction import _rescue_step


def transport(sources, seed=0, shortage=0.0):
    """Supplies that only just cover the demands, so that the inequalities leave no interior."""
    random, ones = np.random.default_rng(seed), np.ones((1, sources))
    amounts = 10.0 ** random.uniform(0, 4, sources)
    rows = sparse.vstack(
        [sparse.kron(sparse.eye(sources), ones), -sparse.kron(ones, sparse.eye(sources))]
    )
    limits = np.append(amounts * (1 - shortage), -random.permutation(amounts))
    return 10.0 ** random.uniform(0, 3, sources**2), rows.tocsr(), limits


def program(cost, rows, limits):
    start = np.zeros(len(cost))
    return pdip.Problem(
        lambda x: cost @ x, start, bounds=(0, np.inf), linear=(rows, -np.inf, limits)
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sources", [4, 12, 40])
def test_program_with_no_interior(sources, seed):
    data = transport(sources, seed)
    result = pdip.solve(program(*data))
    assert result.success and result.nit <= 30
    assert result.fun == pytest.approx(linprog(*data).fun, rel=1e-7)


@pytest.mark.parametrize("shortage", [0.1, 1e-3])
@pytest.mark.parametrize("sources", [4, 12, 40])
def test_infeasible_program_takes_no_longer_than_a_solve_or_two(sources, shortage):
    data = transport(sources, shortage=shortage)
    assert linprog(*data).status == 2
    result = pdip.solve(program(*data))
    assert result.status == pdip.Status.INFEASIBLE and result.nit <= 60


def test_a_problem_that_only_starts_like_a_program_is_still_solved():
    def objective(x):
        return np.sum(np.maximum(x - 50, 0) ** 4 - 4 * x)

    alike = ([[1.0, -1.0, 0.0]], 0.0, 0.0)
    result = pdip.solve(pdip.Problem(objective, np.zeros(3), bounds=(0, np.inf), linear=alike))
    assert result.success and result.x == pytest.approx(51)


def test_the_rescue_keeps_the_small_terms_that_condensing_rounds_away():
    n = 400
    rows = sparse.kron(sparse.eye(n // 2), [[1.0, -1.0]]).tocsr()
    solver = pdip.Solver(program(np.ones(n), rows, np.ones(n // 2)))
    assert solver.solve().success
    ws = solver._engine.ws
    system = ws.system
    assert system.condensed.matrix.order == n
    system.barrier[:n], system.barrier[n:] = 1e-6, 1e14
    system.floor = system.perturbation = ws.control.row_rho[:] = 0.0
    set_diagonal(ws, 0.0)
    system.rhs[:n], system.rhs[n:] = 1.0, 0.0  # along the rows, where only the 1e-6 resists
    assert factorize_with(ws, system.rescue)
    solve_system(ws, 1.0)
    assert system.solution[:n] == pytest.approx(1e6, rel=1e-9)


def test_a_perturbation_mends_a_zero_pivot_without_pivoting():
    n = 400
    rows = sparse.diags([np.full(n, 2.0), np.ones(n - 1)], [0, 1]).tocsr()
    solver = pdip.Solver(pdip.Problem(np.sum, np.zeros(n), linear=(rows, 1.0, 1.0)))
    assert solver.solve().success
    ws, residual = solver._engine.ws, np.cos(np.arange(n))
    ws.system.floor = ws.system.delta = ws.control.row_rho[:] = 0.0
    assert not factorize(ws, 0.0)
    ws.point.c[:] = ws.point.v[n:] - residual
    _rescue_step(ws, False)
    assert not ws.system.active.pivots
    assert ws.step.v[:n] == pytest.approx(np.linalg.solve(rows.toarray(), residual), abs=1e-8)


def cam(points):
    """The convex cam of greatest area (COPS 3.0). Its rows shrink as the square of the spacing."""
    turn = 2 * np.pi / (5 * (points + 1))

    def rows(x):
        r = np.concatenate([[1, 1], x, [2], x[-1:]])
        a, b, c = r[:-2], r[1:-1], r[2:]
        return np.concatenate([2 * a * c * np.cos(turn) - b * (a + c), np.diff(r[1:-1])])

    steepest = np.full(points + 1, 1.5 * turn)
    return pdip.Problem(
        lambda x: -np.pi * np.mean(x),
        np.full(points, 1.5),
        bounds=(1, 2),
        constraints=rows,
        constraint_bounds=(
            np.append(np.full(points + 2, -np.inf), -steepest),
            np.append(np.zeros(points + 2), steepest),
        ),
    )


def widest_cam(points):
    """It runs straight, then widens as fast as it may, and then stays at the largest radius."""
    turn = 2 * np.pi / (5 * (points + 1))
    r = [1.0, 1.0]
    for _ in range(points):
        straight = 1 / max(2 * np.cos(turn) / r[-1] - 1 / r[-2], 1e-9)
        r.append(min(straight, r[-1] + 1.5 * turn, 2.0))
    return np.array(r[2:])


@pytest.mark.parametrize("points", [400, 3200])
def test_iterations_hardly_grow_with_the_cam(points):
    result = pdip.solve(cam(points))
    assert result.success and result.nit <= 90
    assert result.x == pytest.approx(widest_cam(points), abs=1e-3)


def rocket(steps):
    """Goddard's rocket (COPS 3.0), whose objective is tiny beside the barrier of its bounds."""
    time, ones = np.linspace(0, 1, steps + 1), np.ones(steps + 1)

    def dynamics(x):
        height, speed, mass, thrust = x[:-1].reshape(4, -1)
        push = (thrust - 310 * speed**2 * np.exp(-500 * (height - 1))) / mass - 1 / height**2
        pairs = ((height, speed), (speed, push), (mass, -2 * thrust))
        return np.concatenate([np.diff(y) - x[-1] * (dy[1:] + dy[:-1]) / 2 for y, dy in pairs])

    lower, upper = np.outer([1, 0, 0.6, 0], ones), np.outer([np.inf, np.inf, 1, 3.5], ones)
    lower[:3, 0] = upper[:3, 0] = 1, 0, 1
    upper[2, -1] = 0.6
    return pdip.Problem(
        lambda x: -x[steps],
        np.concatenate([ones, time * (1 - time), 1 - 0.4 * time, 1.75 * ones, [1 / steps]]),
        bounds=(np.append(lower, 0), np.append(upper, np.inf)),
        constraints=dynamics,
        constraint_bounds=(np.zeros(3 * steps), np.zeros(3 * steps)),
    )


@pytest.mark.parametrize("steps", [400, 12800])
def test_iterations_hardly_grow_with_the_rocket(steps):
    result = pdip.solve(rocket(steps), max_iter=80)
    assert result.success
    assert -result.fun == pytest.approx(1.01283, abs=5e-5)
