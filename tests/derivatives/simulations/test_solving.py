"""Traced simulations in solves, fits and batches."""

import _thread
import pickle
import signal
import threading

import numpy as np
import pytest
from scipy.integrate import odeint, solve_ivp

import pdip_numba as pdip

T = np.linspace(0, 4, 20)


def simulated(t, height, rate):
    return odeint(lambda y, _: [-rate * y[0], rate * y[0] - y[1]], [height, 0], t)[:, 1]


def formula(t, height, rate):
    return height * rate / (1 - rate) * (np.exp(-rate * t) - np.exp(-t))


DATA = formula(T, 2, 3) + 0.02 * np.random.default_rng(0).normal(size=(12, 20))


def test_the_isomerisation_of_pinene():
    """The data of Fuguitt and Hawkins (1947), and the minimum that COPS 3.0 publishes."""
    times = [0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
    species = [
        [88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5],
        [7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
        [2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8],
        [0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
        [1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7],
    ]
    sources, products = [0, 0, 2, 2, 4], [1, 2, 3, 4, 2]
    changes = (np.eye(5)[products] - np.eye(5)[sources]).T

    def misses(k):
        path = odeint(lambda y, t: changes @ (k * y[sources]), [100, 0, 0, 0, 0], times)
        return (path[1:].T - species).ravel()

    fit = pdip.least_squares(misses, np.full(5, 1e-4), bounds=(0, np.inf))
    assert fit.derivatives == "traced" and 2 * fit.cost == pytest.approx(19.8721, abs=1e-4)
    np.testing.assert_array_equal(fit.fun, misses(fit.x))


def test_error_bars_are_those_of_the_closed_form():
    found, expected = (pdip.curve_fit(f, T, DATA[0], [1, 2]) for f in (simulated, formula))
    for own, other in zip(found, expected):
        np.testing.assert_allclose(own, other, 1e-5)


def test_a_batch_of_fits_gives_the_same_bits_on_any_number_of_threads():
    one, two = (pdip.curve_fit_batch(simulated, T, DATA, [1, 2], workers=k) for k in (1, 2))
    assert one[2].derivatives == "traced"
    np.testing.assert_array_equal(one[0], two[0])
    np.testing.assert_allclose(one[0], pdip.curve_fit_batch(formula, T, DATA, [1, 2])[0], 1e-6)


def miss(x, params):
    return (odeint(lambda y, t: -x[0] * y, [1.0], [0, params[0]])[-1, 0] - 0.25) ** 2


def test_sensitivities_batches_and_pickles():
    problem = pickle.loads(pickle.dumps(pdip.Problem(miss, [0.5], params=[2.0])))
    solver = pdip.Solver(problem)
    assert problem.derivatives["hessian"].kind == "exact"
    assert solver.solve().x == pytest.approx(np.log(4) / 2)
    assert solver.sensitivity().dx_dparams[0] == pytest.approx(-np.log(4) / 4, 1e-4)
    spans = np.linspace(1, 3, 8)[:, None]
    batch = pdip.solve_batch(problem, params=spans, workers=2)
    np.testing.assert_allclose(batch.x, np.log(4) / spans, 1e-5)
    assert pickle.loads(pickle.dumps(problem)).derivatives["hessian"].kind == "exact"


def swing(push):
    return solve_ivp(lambda t, y: [y[1], push[0] + push[1] * t - np.sin(y[0])], (0, 6), [0, 0]).y[
        :, -1
    ]


def effort(push):
    return push @ push + swing(push)[1] ** 2


def test_the_answer_has_the_values_of_the_users_own_rough_integration():
    row = {"type": "eq", "fun": lambda push: swing(push)[0] - 0.5}
    problem = pdip.Problem(effort, [0.1, 0.1], constraints=row["fun"], constraint_bounds=(0, 0))
    assert problem.derivatives["hessian"].kind == "exact"
    for result in pdip.minimize(effort, [0.1, 0.1], constraints=row), pdip.solve(problem):
        assert result.success and result.fun == effort(result.x)
        assert abs(row["fun"](result.x)) < 1e-7


def test_a_failed_integration_shortens_the_step():
    def cost(x):
        try:
            return np.log(odeint(lambda y, t: x[0] * y * y, [1.0], [0, 1])[-1, 0]) - 20 * x[0]
        except RuntimeError:
            return 1e10

    result = pdip.minimize(cost, [0.0])  # the first step is far beyond 1, where y has a pole
    assert result.derivatives["fun"] == "traced" and result.x == pytest.approx(0.95)


def endless():
    """A problem, and params with which an integration would take minutes."""
    coupling = np.random.default_rng(0).normal(size=(60, 60))

    def cost(x, params):
        def rates(y, t):
            return (coupling - coupling.T) @ y * x[0]

        return odeint(rates, np.ones(60), [0, params[0]])[-1, 0] + x[0] ** 2

    return pdip.Solver(pdip.Problem(cost, [0.5], params=[0.01])), [1e6]


def test_the_time_limit_and_an_interrupt_end_an_integration():
    solver, params = endless()
    assert solver.solve(params=params, time_limit=0.01).status == pdip.Status.TIME_LIMIT
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        threading.Timer(0.1, _thread.interrupt_main).start()
        with pytest.raises(KeyboardInterrupt):
            solver.solve(params=params)
    finally:
        signal.signal(signal.SIGINT, before)
    assert solver.solve().success
