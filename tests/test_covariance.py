"""`Solver.covariance` and `minimize`'s `hess_inv`, against inverses worked out by hand."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdip_numba as pdip

H = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])


def bowl(x):
    return 0.5 * (x - 1.0) @ H @ (x - 1.0)


def covariance(objective, x0=(0.1, 0.2, 0.3), **keywords):
    solver = pdip.Solver(pdip.Problem(objective, x0, **keywords))
    assert solver.solve().success
    return solver.covariance()


def within(basis):
    return basis @ np.linalg.inv(basis.T @ H @ basis) @ basis.T


@pytest.mark.parametrize("trace", [True, False])
def test_limits_count_only_where_they_are_active(trace):
    def check(expected, **keywords):
        assert_allclose(
            covariance(bowl, trace=trace, **keywords), expected, atol=1e-4 if not trace else 1e-12
        )

    check(np.linalg.inv(H), bounds=(-5, 5), linear=([[1, 1, 0]], None, 7))
    check(within(np.eye(3)[:, :2]), bounds=(-5, [5, 5, 0.99]))
    check(
        within(np.array([[1.0, 0], [-1, 0], [0, 1]])), linear=([[1, 1, 0], [2, 2, 0]], None, [1, 2])
    )


def test_a_curved_row_adds_its_curvature():
    # On the unit circle the objective is -2 cos(angle).
    found = covariance(
        lambda x: -2 * x[0], [0.5, 0.5], constraints=lambda x: [x @ x], constraint_bounds=(1, 1)
    )
    assert_allclose(found, [[0, 0], [0, 0.5]], atol=1e-7)


def test_a_likelihood_in_awkward_units():
    data = 1e4 + 1e3 * np.random.default_rng(0).normal(size=50)
    found = covariance(
        lambda p: np.sum(-np.log(p[1]) - 0.5 * ((data - p[0]) / p[1]) ** 2),
        [9e3, 2e3],
        bounds=(1, None),
        maximize=True,
    )
    assert_allclose(found / data.var(), np.diag([1 / 50, 1 / 100]), atol=1e-6)


def test_the_last_solves_params_and_bounds_are_used():
    solver = pdip.Solver(pdip.Problem(lambda x, p: p[0] * (x - 1) @ (x - 1), [0, 0], params=[1.0]))
    with pytest.raises(RuntimeError, match="finished solve"):
        solver.covariance()
    solver.solve(params=[5.0], bounds=(np.array([-9, 2]), np.array([9, 9])))
    assert_allclose(solver.covariance(), np.diag([0.1, 0.0]))


@pytest.mark.parametrize("trace", [True, False])
def test_variables_that_are_not_identified_are_named(trace):
    with pytest.warns(pdip.DegenerateSolutionWarning, match=r"\(a\).*\(b\) are not identified"):
        found = covariance(
            lambda x: (x[0] + x[1] - 1) ** 2 + x[2] ** 2,
            bounds=(-9, 9),
            variable_names=list("abc"),
            trace=trace,
        )
    assert_allclose(found.diagonal(), [np.inf, np.inf, 0.5], rtol=1e-4)


def test_a_weakly_active_limit_is_warned_of():
    with pytest.warns(pdip.DegenerateSolutionWarning, match="weakly active"):
        covariance(bowl, bounds=(None, [5, 5, 1]))


def test_a_quasi_newton_solve_gets_a_differenced_hessian():
    weights = np.arange(1.0, 41.0)
    found = covariance(
        lambda x: weights @ np.cosh(x),
        np.ones(40),
        gradient=lambda x: weights * np.sinh(x),
        trace=False,
    )
    assert_allclose(found, np.diag(1 / weights), atol=1e-6)


def test_hess_inv_is_worked_out_when_it_is_read():
    calls = []
    result = pdip.minimize(lambda x: calls.append(1) or bowl(x), np.zeros(3))
    before = len(calls)
    assert (
        "hess_inv" in result
        and repr(result)
        and pickle.loads(pickle.dumps(result)).fun == result.fun
    )
    assert len(calls) == before
    assert_allclose(result.hess_inv, np.linalg.inv(H), atol=1e-4)
    assert len(calls) > before and result["hess_inv"] is result.get("hess_inv")
    assert_allclose(pdip.minimize(bowl, np.zeros(3)).hess_inv, np.linalg.inv(H))


def test_a_kink_at_the_solution_is_named_and_one_elsewhere_is_not():
    with pytest.warns(pdip.DegenerateSolutionWarning, match=r"on a kink in variable 1\.$"):
        covariance(lambda x: bowl(x) + 9 * abs(x[1]))
    with pytest.warns(pdip.DegenerateSolutionWarning, match="on a kink"):
        ball = {"type": "ineq", "fun": lambda x: 0.1 - abs(x).sum()}
        pdip.minimize(bowl, np.zeros(3), constraints=ball).hess_inv  # noqa: B018
    assert_allclose(covariance(lambda x: bowl(x) + 0.1 * abs(x[1])), np.linalg.inv(H))
