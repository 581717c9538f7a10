"""The point that is returned, its status and its message are each true to the problem."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import pdip_numba as pdip
from pdip_numba import Problem, Status
from tests.hock_schittkowski import MODELS, rosenbrock

TRACED_OR_NOT = pytest.mark.parametrize("trace", [True, False])


def cusp(x):
    return np.sqrt(np.sqrt(x @ x))


def circle_with_a_wrong_jacobian():
    """Every attempt on it fails."""
    return Problem(
        lambda x: x[0],
        [1.0, 2.0],
        constraints=lambda x: [x @ x],
        constraint_bounds=(1, 1),
        jacobian=lambda x: [[1.0, -3 * x[1]]],
        trace=False,
    )


@TRACED_OR_NOT
def test_a_restart_does_not_trade_a_minimum_for_a_plateau(trace):
    result = pdip.solve(Problem(lambda x: np.minimum(abs(x[0] - 0.1), 0.2), [0.15], trace=trace))
    assert result.fun < 1e-6


def test_a_failed_run_returns_the_best_point_that_it_met():
    problem = Problem(lambda x: x @ x, [3.0, 4.0], gradient=lambda x: 2 * x + 3, trace=False)
    result = pdip.solve(problem, history=True)
    assert not result.success and result.history[-1].restarts > 0
    assert result.fun == result.x @ result.x == min(step.fun for step in result.history)


@TRACED_OR_NOT
@pytest.mark.parametrize("count", [20, 40, 100])
def test_a_tiny_likelihood_is_maximised(count, trace):
    sample = np.random.default_rng(0).normal(3, 2, count)
    problem = Problem(lambda p: -np.prod(norm.pdf(sample, p[0], p[1])), [2.5, 2.5], trace=trace)
    result = pdip.solve(problem)
    assert result.success and result.x == approx([sample.mean(), sample.std()], abs=1e-3)


def test_an_objective_that_has_underflowed_says_so():
    result = pdip.solve(Problem(lambda x: -np.exp(-1000 - x[0] ** 2), [1.0]))
    assert "underflowed" in result.message


@pytest.mark.parametrize("far", [100, 250, 400, 650])
def test_broken_rows_never_make_a_problem_unbounded(far):
    def rows(x):
        return np.exp(0.001 * x[0] ** 2 + (x[1] + np.array([-1, 1])) ** 2) - x[2]

    problem = Problem(lambda x: x[2], [far, 0.5, 0], constraints=rows, constraint_bounds=(None, 0))
    result = pdip.solve(problem)
    assert result.status != Status.UNBOUNDED
    assert not result.success or result.fun == approx(np.e)


@TRACED_OR_NOT
def test_unbounded_along_a_curved_row(trace):
    rows = {"constraints": lambda y: [y[0] ** 2], "constraint_bounds": (1, None)}
    result = pdip.solve(Problem(lambda y: -y[0], [2.0], bounds=(0, None), trace=trace, **rows))
    assert result.status == Status.UNBOUNDED and result.violation == 0


@TRACED_OR_NOT
def test_fixed_variables_may_miss_a_row_by_a_rounding(trace):
    problem = Problem(
        lambda x: (x[2] - 1) ** 2,
        [0.1, 0.2, 0.0],
        bounds=([0.1, 0.2, -np.inf], [0.1, 0.2, np.inf]),
        constraints=lambda x: [0.3 - (x[0] + x[1])],
        constraint_bounds=(0, None),
        trace=trace,
    )
    result = pdip.solve(problem)
    assert result.success and result.x[2] == approx(1)


@TRACED_OR_NOT
def test_a_solution_is_accepted_as_fixed_bounds(trace):
    problem = Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        bounds=(1, 5),
        constraints=lambda x: [np.prod(x), x @ x],
        constraint_bounds=([25, 40], [np.inf, 40]),
        trace=trace,
    )
    first = pdip.solve(problem)
    again = pdip.solve(problem, bounds=(first.x, first.x))
    assert again.success and (again.x == first.x).all()


def test_a_limit_is_named_in_whichever_attempt_it_falls():
    problem = circle_with_a_wrong_jacobian()
    whole = pdip.solve(problem, history=True)
    assert whole.history[-1].restarts > 0
    for limit in range(1, whole.nit, 7):
        assert pdip.solve(problem, max_iter=limit).status == Status.ITERATION_LIMIT


def test_only_those_who_gave_derivatives_are_told_to_check_them():
    given, traced = pdip.solve(circle_with_a_wrong_jacobian()), pdip.solve(Problem(cusp, [1.0, 2]))
    assert given.status == traced.status == Status.STALLED
    assert "check_derivatives" in given.message and "derivatives" not in traced.message


def test_more_iterations_are_advised_only_while_they_help():
    assert "Raise max_iter" in pdip.solve(Problem(rosenbrock, [-1.2, 1]), max_iter=5).message
    problem = Problem(lambda x: 1 + (x @ x) ** 0.4, [0.3, 0.4])
    late = pdip.solve(problem, max_iter=pdip.solve(problem).nit - 1)
    assert late.status == Status.ITERATION_LIMIT and "Raise" not in late.message


def test_a_printed_result_says_what_was_approximated_and_why():
    def opaque(x):
        return (float(repr(float(x[0]))) - 1) ** 2

    printed = str(pdip.solve(Problem(opaque, [0.0])))
    assert "approximated by differences" in printed and "was not traced" in printed
    assert "approximated" not in str(pdip.solve(Problem(rosenbrock, [-1.2, 1])))


def held_pendulum():
    """Twenty steps of angle, rate and torque, to reach the angle p[0]."""

    def rows(w, p):
        angle, rate, torque = w.reshape(3, -1)
        push = torque - 5 * np.sin(angle)
        return angle[0], rate[0], np.diff(angle) - rate[:-1] / 10, np.diff(rate) - push[:-1] / 10

    def cost(w, p):
        angle, rate, torque = w.reshape(3, -1)
        return np.sum(8 * (angle - p[0]) ** 2 + rate**2 + torque**2 / 5)

    return Problem(cost, np.zeros(60), constraints=rows, constraint_bounds=(0, 0), params=[1.4])


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_a_run_cut_short_returns_its_last_iterate_and_not_its_feasible_start(limit):
    result = pdip.solve(held_pendulum(), max_iter=limit, history=True)
    assert result.status == Status.ITERATION_LIMIT and result.violation > 0
    assert (result.x == result.history[-1].x).all()


@pytest.mark.parametrize("number", [6, 27, 39, 71, 106])
def test_a_run_cut_short_goes_back_only_to_a_point_that_is_as_good_in_both_ways(number):
    problem = MODELS[number].problem()
    for limit in range(pdip.solve(problem).nit):
        result = pdip.solve(problem, max_iter=limit, history=True)
        before, last = result.history[max(limit - 1, 0)], result.history[-1]
        assert result.fun <= last.fun and result.violation <= last.violation
        if before.fun < last.fun and before.violation < last.violation:
            assert result.fun <= before.fun


def test_a_limit_in_a_later_attempt_returns_the_better_end_of_an_earlier_one():
    problem = Problem(lambda x: x @ x, [3.0, 4.0], gradient=lambda x: 2 * x + 3, trace=False)
    history = pdip.solve(problem, history=True).history
    restart = next(step for step in history if step.restarts > 0 and step.fun > 10)
    result = pdip.solve(problem, max_iter=restart.nit + 1)
    assert result.fun <= min(step.fun for step in history if step.restarts == 0)


def test_no_success_is_worse_than_a_start_whose_gradient_is_nan():
    """A shallow minimum lies beside the start, and the gradient fails all around the deep one."""

    def wells(x):
        return 0.01 * (x[0] - 110) ** 2 - 5 * np.exp(-((x[0] - 100) ** 2))

    def gradient(x):
        return [0.02 * (x[0] - 110) if abs(x[0] - 100) > 5 else np.nan]

    result = pdip.solve(Problem(wells, [100.0], gradient=gradient, trace=False))
    assert not result.success and result.fun <= wells([100.0])


def test_a_tiny_multiplier_on_a_steep_idle_row_balances_nothing():
    """The row is far from its limit at the start, where y = 1e-11 would cancel the gradient."""
    problem = Problem(
        lambda x: (x[0] - 1) ** 2,
        [0.0],
        constraints=lambda x: [-np.exp(x[0] ** 2)],
        constraint_bounds=(None, 0),
    )
    for start in np.linspace(3, 12, 10):
        y = 2 * (start - 1) / (2 * start * np.exp(start**2))
        result = pdip.solve(problem, warm_start=([start], [y], None))
        assert result.success and result.x == approx([1], abs=1e-5)


def unbounded_program(seed):
    """A linear one with a ray by construction, and its variables and rows in odd units."""
    rng = np.random.default_rng(seed)
    n, equalities = 12, seed % 6
    ray, inside = rng.random(n) * (np.arange(n) < 8), rng.random(n)
    rows, cost = rng.normal(size=(10, n)), rng.normal(size=n)
    rows[:equalities] -= np.outer(rows[:equalities] @ ray, ray) / (ray @ ray)
    rows[equalities:] *= -np.sign(rows[equalities:] @ ray)[:, None]
    cost -= ray * (cost @ ray + 0.3) / (ray @ ray)
    is_equality = np.arange(10) < equalities
    unit, weight = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, 10)
    upper = weight * (rows @ inside + ~is_equality)
    linear = weight[:, None] * rows * unit, np.where(is_equality, upper, -np.inf), upper
    return Problem(lambda x: cost * unit @ x, np.zeros(n), bounds=(0, None), linear=linear)


def test_unbounded_linear_programs_in_odd_units_get_their_verdict_soon():
    for seed in range(60):
        assert pdip.solve(unbounded_program(seed), max_iter=100).status == Status.UNBOUNDED
