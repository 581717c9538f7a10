"""Functions that cannot be traced: noise, randomness, odd units, and the calls that they cost."""

import numpy as np
import pytest
import scipy.optimize
from pytest import approx
from scipy.integrate import odeint, solve_ivp

import pdip_numba as pdip
from pdip_numba import Problem, Status
from tests.hock_schittkowski import rosenbrock
from tests.ipm.random_problems import wobble

DAYS = np.arange(21.0)


def untraced(*arguments, **keywords):
    return pdip.solve(Problem(*arguments, trace=False, **keywords))


def infected(p, integrator, **accuracy):
    def rates(t, u):
        return [-p[0] * u[0] * u[1], (p[0] * u[0] - p[1]) * u[1]]

    if integrator == "odeint":
        return odeint(rates, [999, 1], DAYS, tfirst=True, **accuracy)[:, 1]
    return solve_ivp(rates, (0, 20), [999, 1], t_eval=DAYS, **accuracy).y[1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("integrator", "error"), [("odeint", 1e-5), ("solve_ivp", 1e-2)])
def test_a_fit_through_an_integrator_succeeds_in_few_calls(integrator, error, seed):
    counts = infected([0.0015, 0.3], "odeint") + 10 * np.random.default_rng(seed).normal(size=21)
    exact = scipy.optimize.least_squares(
        lambda p: infected(p, "odeint", rtol=1e-12) - counts, [0.0015, 0.3], x_scale=[1e-3, 1]
    )
    result = untraced(lambda p: np.sum((infected(p, integrator) - counts) ** 2), [0.0014, 0.3])
    assert result.success and result.x == approx(exact.x, rel=error)
    assert result.nfev < 200


@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-4])
@pytest.mark.parametrize("gradient", [None, scipy.optimize.rosen_der])
def test_noise_limits_the_answer_and_no_more(noise, gradient):
    result = untraced(lambda x: rosenbrock(x) + noise * wobble(x), [-1.2, 1], gradient=gradient)
    assert result.success and rosenbrock(result.x) < 30 * noise + 1e-8
    assert result.nfev < 700


def test_the_message_says_how_far_noise_limited_a_run():
    result = untraced(lambda x: np.sum((x - 1) ** 2) + 1e-5 * wobble(x), np.zeros(3))
    assert result.status == Status.ACCEPTABLE
    assert 1e-5 <= float(result.message.split()[-1].rstrip(".")) <= 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_a_narrow_valley_is_not_lost_in_the_noise(seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]

    def bowl(x):
        return [100, 100, 0.1] @ (turn @ (x - 1)) ** 2

    result = untraced(lambda x: bowl(x) + 1e-4 * wobble(x), np.full(3, 2.0))
    assert result.success and bowl(result.x) < 3e-3


def test_noisy_rows():
    result = untraced(
        lambda x: x.sum(),
        [0.5, 0.0],
        constraints=lambda x: [x @ x + 1e-8 * wobble(x)],
        constraint_bounds=(None, 2),
    )
    assert result.success and result.fun == approx(-2, abs=1e-5)


def test_fresh_random_numbers_are_found_out_at_once():
    rng = np.random.default_rng(0)
    result = untraced(lambda x: x @ x + 0.01 * rng.normal(), [1.0, 2.0])
    assert result.status == Status.STALLED and "random" in result.message
    assert result.nfev <= 10


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("unit", [1e-11, 1e-6, 1e7])
def test_a_variable_in_odd_units_on_a_bound(unit, trace):
    def misfit(x):
        return np.log(x[0] / (3 * unit)) ** 2 + (x[1] - x[0] / unit) ** 2

    result = pdip.solve(Problem(misfit, [unit, 1.0], bounds=(0, None), trace=trace))
    assert result.success and result.x == approx([3 * unit, 3], rel=1e-4)


@pytest.mark.parametrize("n", [200, 210, 600])
def test_uneven_curvature_without_a_hessian(n):
    worth = np.random.default_rng(0).uniform(1, 200, n)
    result = untraced(
        lambda x: -worth @ np.sqrt(x),
        np.ones(n),
        gradient=lambda x: -0.5 * worth / np.sqrt(x),
        bounds=(0, None),
        linear=(np.ones((1, n)), 500.0 * n, 500.0 * n),
    )
    assert result.success and result.x == approx(500 * n * worth**2 / (worth @ worth), rel=1e-3)


def test_a_stationary_start_does_not_set_the_objectives_scale():
    A, b = np.random.default_rng(0).normal(size=(10, 21)), np.full(10, 10.0)
    result = untraced(lambda x: x @ x, np.zeros(21), constraints=A.dot, constraint_bounds=(b, b))
    assert result.success and result.x == approx(np.linalg.lstsq(A, b)[0], abs=1e-5)
    assert result.nit < 30


@pytest.mark.parametrize("n", [2, 5, 10])
@pytest.mark.parametrize("jac", [None, scipy.optimize.rosen_der])
def test_calls_are_near_scipys(n, jac):
    arguments = {"fun": scipy.optimize.rosen, "x0": np.zeros(n), "jac": jac}
    ours = pdip.minimize(**arguments, options={"trace": False})
    theirs = scipy.optimize.minimize(**arguments, method="L-BFGS-B", tol=1e-13)
    assert ours.success and ours.fun < 1e-10
    assert ours.nfev < 1.7 * theirs.nfev


def random_bowl(seed):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(4, 4)), 3 * rng.normal(size=4)
    return lambda x: np.sum((root @ (x - centre)) ** 2) + 0.1 * np.sum((x - centre) ** 2) - 7


@pytest.mark.parametrize("digits", [".2f", ".4f", ".6f", ".9f", ".5e"])
@pytest.mark.parametrize("seed", range(4))
def test_printed_values_are_noise(digits, seed):
    bowl = random_bowl(seed)
    result = untraced(lambda x: float(format(bowl(x), digits)), np.full(4, 0.5))
    assert result.success and bowl(result.x) + 7 < 10 * 10.0 ** -int(digits[1]) + 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_a_printed_part_of_a_smooth_objective_is_not_overlooked(seed):
    bowl = random_bowl(seed)
    exact = scipy.optimize.minimize(lambda x: bowl(x) + 0.5 * x @ x, np.zeros(4))
    result = untraced(lambda x: round(bowl(x), 4) + 0.5 * x @ x, np.full(4, 0.5))
    assert result.success and result.fun < exact.fun + 2e-3


def test_printed_rows_are_noise():
    rows = {"constraints": lambda x: [round(x @ x, 6)], "constraint_bounds": (None, 2)}
    result = untraced(lambda x: x.sum(), [0.5, 0.1], **rows)
    assert result.success and result.fun == approx(-2, abs=1e-4)


def test_noise_as_large_as_the_objective_is_no_success():
    result = untraced(lambda x: round(2e-6 * np.sum((x - 1) ** 2), 6), np.zeros(3))
    assert result.status == Status.STALLED and "noisy" in result.message
