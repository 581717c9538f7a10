"""Whatever the problem and the limit, a result agrees with the functions themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pdip_numba as pdip
from pdip_numba import Status
from tests.ipm.random_problems import KINDS, random_case

NEAR = 1e-3  # of a variable's unit


def neighbours(case, x):
    moves = np.random.default_rng(0).normal(size=(100, len(x)))
    moves = np.vstack(
        [moves / np.linalg.norm(moves, axis=1)[:, None], np.eye(len(x)), -np.eye(len(x))]
    )
    return np.clip(x + NEAR * case.units * moves, *case.bounds)


def is_well_inside(case):
    """A start of 0 says nothing of a variable's unit, so there the solver takes it to be 1."""
    room = np.minimum(case.x0 - case.bounds[0], case.bounds[1] - case.x0)
    return (room > np.maximum(0.4 * case.units, 0.02 * (case.x0 == 0))).all()


def check_fields(case, result):
    size = 1 + np.abs(case.rows(result.x)).max(initial=0.0)
    assert result.fun == pytest.approx(case.objective(result.x), rel=1e-11, abs=1e-11)
    assert np.allclose(result.constraint_values, case.rows(result.x), rtol=0, atol=1e-11 * size)
    assert result.violation == pytest.approx(case.violation(result.x), abs=1e-11 * size)


def check_success(case, result):
    assert result.violation <= 1e-6 * (1 + np.abs(result.constraint_values).max(initial=0.0))
    nearby = [case.objective(x) for x in neighbours(case, result.x) if case.violation(x) == 0]
    slack = 1e-5 * (1 + abs(result.fun)) + 10 * case.noise
    assert min(nearby, default=np.inf) >= result.fun - slack


def check_infeasible(case, result):
    """No small move lessens every violation at once."""
    here = case.row_violations(result.x)
    assert here.max() > 1e-8
    for x in neighbours(case, result.x):
        assert not (case.row_violations(x) <= np.maximum(here - 0.05 * NEAR, 0.0)).all()


def check(kind, seed, trace, options):
    case = random_case(kind, seed)
    result = pdip.solve(case.problem(trace), **options)
    check_fields(case, result)
    if case.violation(case.x0) == 0 and is_well_inside(case):
        start = case.objective(case.x0)
        assert result.fun <= start + 1e-6 * (1 + abs(start)) + 10 * case.noise
    if result.success:
        assert kind not in ("infeasible", "unbounded")
        check_success(case, result)
    elif result.status == Status.INFEASIBLE:
        assert kind == "infeasible" or not case.has_convex_rows
        check_infeasible(case, result)
    elif result.status == Status.UNBOUNDED:
        assert kind == "unbounded" and result.fun < -1e6 and result.violation <= 1e-6
    elif result.status == Status.ITERATION_LIMIT:
        assert result.nit == options.get("max_iter", pdip.Options().max_iter)
    elif result.status == Status.TIME_LIMIT:
        assert "time_limit" in options
    elif result.status == Status.STOPPED:
        assert "callback" in options
    else:
        assert result.status == Status.STALLED and result.nit < options.get("max_iter", np.inf) + 1
    return result


LIMITS = st.one_of(
    st.just({}),
    st.builds(dict, max_iter=st.integers(0, 60)),
    st.just({"time_limit": 0.0}),
    st.just({"callback": lambda iterate: iterate.nit >= 5}),
)


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6), options=LIMITS)
def test_a_result_is_true(kind, trace, seed, options):
    check(kind, seed, trace, options)


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_most_runs_reach_their_verdict(kind, trace):
    """A solver that always stalled would pass the test above."""
    results = [check(kind, seed, trace, {}) for seed in range(30)]
    due = {"infeasible": Status.INFEASIBLE, "unbounded": Status.UNBOUNDED}.get(kind)
    reached = sum(result.status == due if due else result.success for result in results)
    assert reached >= (20 if kind == "kinked" and not trace else 28)
