"""What a controller needs: cheap warm starts, early verdicts, and no harm from units."""

import numpy as np
import pytest
from pytest import approx

import pdip_numba as pdip
from pdip_numba import Problem, Status

STEPS, DT, WALL = 25, 0.1, 1.0


def rates(x, u):
    """A trolley, with a load that swings below it."""
    return np.array([x[1], u, x[3], -4 * np.sin(x[2]) - 0.5 * u * np.cos(x[2])])


def advance(x, u):
    return x + DT * rates(x + DT / 2 * rates(x, u), u)


@pytest.fixture(scope="module")
def crane():
    """Its parameters are the state, and then the trolley's goal."""

    def cost(w, p):
        place, speed, angle, rate, push = w.reshape(5, -1)
        return np.sum((place - p[4]) ** 2 + 5 * angle**2 + 0.1 * (speed**2 + rate**2 + push**2))

    def rows(w, p):
        x, u = w.reshape(5, -1)[:4], w.reshape(5, -1)[4]
        return x[:, 0] - p[:4], x[:, 1:] - advance(x[:, :-1], u[:-1])

    upper = np.repeat([WALL, np.inf, np.inf, np.inf, 1], STEPS + 1)
    limits = {"bounds": (-upper, upper), "constraint_bounds": (0, 0)}
    start = np.zeros(len(upper))
    return pdip.Solver(Problem(cost, start, constraints=rows, params=np.zeros(5), **limits))


def close_the_loop(solver, max_iter=None):
    """The total cost, and each step's parameters and result. At rest, the states tend to 0."""
    x, last, total, log = np.array([0.5, 0, 0.2, 0]), None, 0.0, []
    for k in range(150):
        p = np.append(x, 0.0 if k < 110 else 0.9)
        last = solver.solve(params=p, warm_start=last, max_iter=max_iter if last else None)
        total += (x[0] - p[4]) ** 2 + 5 * x[2] ** 2
        log.append((p, last))
        x = advance(x, last.x[4 * (STEPS + 1)])
    return total, log


def test_a_warm_start_never_costs_much_more_than_a_cold_one(crane):
    log = close_the_loop(crane)[1]
    cold = [crane.solve(params=p) for p, _ in log]
    for (_, warm), other in zip(log, cold):
        assert warm.success and warm.fun == approx(other.fun, abs=1e-6)
    assert max(warm.nit for _, warm in log) <= 2 * max(other.nit for other in cold)
    assert sum(warm.nit for _, warm in log) < 0.8 * sum(other.nit for other in cold)


def test_a_start_that_is_tiny_by_chance_is_not_taken_for_tiny_units(crane):
    start = 1e-11 * np.cos(np.arange(crane.problem.n))
    result = crane.solve(start, params=[0.5, 0, 0.2, 0, 0])
    assert result.success and result.nit < 30


def test_a_controller_capped_at_five_iterations_is_nearly_as_good(crane):
    assert close_the_loop(crane, 5)[0] == approx(close_the_loop(crane)[0], rel=0.02)


@pytest.mark.parametrize("excess", [1e-3, 0.03, 0.5])
def test_a_step_that_is_just_infeasible_says_so_soon(crane, excess):
    """From a speed of 1, full braking takes a distance of 0.5."""
    before = crane.solve(params=[WALL - 0.6, 1, 0, 0, 0])
    result = crane.solve(params=[WALL - 0.5 + excess, 1, 0, 0, 0], warm_start=before)
    assert before.success and result.status == Status.INFEASIBLE
    assert result.nit <= 35 and 0 < result.violation < excess


@pytest.mark.parametrize("points", [30, 60])
def test_a_free_time_problem_is_solved_from_a_start_that_is_far_too_small(points):
    """The fastest Gompertz growth from 2,000 to 9,000 has the largest rate throughout."""

    def rows(z):
        size, rate, step = z[:points], z[points:-1], z[-1]
        middle = (size[1:] + size[:-1]) / 2
        growth = rate * middle * np.log(1e4 / middle)
        return np.diff(size) / step - growth, size[0] - 2e3, size[-1] - 9e3

    lower = np.r_[np.full(points, 0.01), np.zeros(points)]
    upper = np.r_[np.full(points, 1e4), np.full(points - 1, 2.0), 5 / points]
    limits = {"bounds": (lower, upper), "constraint_bounds": (0, 0)}
    problem = Problem(
        lambda z: z[-1] * (points - 1), np.ones(2 * points), constraints=rows, **limits
    )
    result = pdip.solve(problem)
    assert result.success and result.nit < 200
    assert result.fun == approx(np.log(np.log(5) / np.log(10 / 9)) / 2, rel=1e-2)


def test_large_variables_take_as_few_iterations_as_those_near_1():
    def in_units(unit):
        def cost(v):
            x = v / unit
            return np.sum(np.cos(3 * np.diff(x))) + 0.05 * x @ x

        starts = np.random.default_rng(0).uniform(1, 3, (20, 6)) * unit
        solver = pdip.Solver(Problem(cost, starts[0], bounds=(-5 * unit, 5 * unit)))
        results = [solver.solve(start) for start in starts]
        assert all(result.success for result in results)
        return sum(result.nit for result in results)

    assert in_units(np.tile([1e6, 1], 3)) < 1.3 * in_units(np.ones(6))


def test_a_warm_start_keeps_units_that_are_truly_tiny():
    """Ranges to beacons give a position in metres, and a clock's error in seconds."""
    rng = np.random.default_rng(0)
    beacons = rng.uniform(-5e3, 5e3, (8, 2))

    def misfit(x, ranges):
        return np.sum((np.sqrt(np.sum((x[:2] - beacons) ** 2, axis=1)) + 3e8 * x[2] - ranges) ** 2)

    solver, last = pdip.Solver(Problem(misfit, [0, 0, 1e-8], params=np.zeros(8))), None
    for place in rng.uniform(-300, 300, (30, 2)):
        ranges = np.linalg.norm(place - beacons, axis=1) + rng.normal(30, 2, 8)
        for _ in range(2):  # the second time, from its own solution
            last = solver.solve(params=ranges, warm_start=last)
            assert last.success and last.nit <= 15 and last.x[:2] == approx(place, abs=10)


def test_a_capped_controller_recovers_from_steps_that_were_infeasible(crane):
    last = crane.solve(params=[WALL - 0.6, 1, 0, 0, 0])
    for _ in range(6):
        last = crane.solve(params=[WALL - 0.49, 1, 0, 0, 0], warm_start=last, max_iter=5)
    assert not last.success
    for _ in range(4):
        last = crane.solve(params=[WALL - 0.7, 1, 0, 0, 0], warm_start=last, max_iter=5)
    assert last.success
