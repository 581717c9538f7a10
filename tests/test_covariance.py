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


class Sample:
    def loss(self, p):
        mean, log_sd = np.array(p, float)
        return np.sum((self.y - mean) ** 2) / 2 * np.exp(-2 * log_sd) + len(self.y) * log_sd


@pytest.mark.parametrize("trace", [False, True])
@pytest.mark.parametrize("change", ["rebound", "in place", "argument"])
def test_hess_inv_is_of_the_data_that_were_fitted(change, trace):
    def squares(mean, given):
        return np.sum(((y if given is None else given) - mean) ** 2)

    def loss(p, given):
        return squares(p[0], given) / 2 * np.exp(-2 * p[1]) + 50 * p[1]

    rng, y, results, expected = np.random.default_rng(0), np.zeros(50), [], []
    for spread in (1.0, 10.0):
        y = y.copy() if change == "rebound" else y
        y[:] = rng.normal(0, spread, 50)
        args = (y if change == "argument" else None,)
        results.append(pdip.minimize(loss, [0.0, 0.0], args, trace=trace))
        expected.append([y.var() / 50, 0.01])
    assert_allclose([np.diag(result.hess_inv) for result in results], expected, rtol=1e-3)


@pytest.mark.parametrize("later", [np.arange(9.0), None])
def test_hess_inv_of_data_that_are_gone_comes_from_the_solve_with_a_warning(later):
    sample = Sample()
    sample.y = y = np.random.default_rng(0).normal(0, 1, 50)
    result = pdip.minimize(sample.loss, [0.0, 0.0], trace=False)
    sample.y = later
    with pytest.warns(pdip.DegenerateSolutionWarning, match="changed since the solve"):
        assert_allclose(np.diag(result.hess_inv), [y.var() / 50, 0.01], rtol=0.2)


def test_hess_inv_of_an_exact_fit_keeps_its_weight():
    results = []
    for weight in (1.0, 4.0):
        fun, jac = lambda x: weight * x @ x, lambda x: 2 * weight * x  # noqa: B023
        results.append(pdip.minimize(fun, [1.0], jac=jac, trace=False))
    assert_allclose([result.hess_inv[0, 0] for result in results], [0.5, 0.125], rtol=1e-5)


@pytest.mark.parametrize("keywords", [{"method": "L-BFGS-B"}, {"bounds": [(-9, 9)] * 3}])
def test_hess_inv_is_also_an_operator_where_scipys_is(keywords):
    inverse, expected = pdip.minimize(bowl, np.zeros(3), **keywords).hess_inv, np.linalg.inv(H)
    assert_allclose(inverse.todense(), expected)
    assert_allclose(
        [inverse.matvec(H[0]), inverse @ H[0], inverse.dot(H[0])], [[1, 0, 0]] * 3, atol=1e-9
    )
    assert type(inverse.todense()) is type(np.sqrt(np.diag(inverse))) is np.ndarray
