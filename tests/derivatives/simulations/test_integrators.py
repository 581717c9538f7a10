"""Derivatives through `odeint`, `solve_ivp` and `quad`, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, interpolate, optimize, special
from scipy.integrate import odeint, quad, solve_ivp

from pdip_numba.derivatives.tracing._concrete import values_of
from pdip_numba.derivatives.tracing._trace import record
from pdip_numba.derivatives.tracing.reuse._reads import Reads
from tests.derivatives.simulations.support import as_rows, assert_same_derivatives, reason_for
from tests.derivatives.tracing.support import assert_exact

T = np.linspace(0, 3, 7)
P = [0.7, 1.3, 0.4]
TIGHT = {"rtol": 1e-9, "atol": 1e-11}
CASES = {}


def closed_form(formula):
    def register(function):
        CASES[function.__name__] = function, formula

    return register


def decay(t, y, rate):
    return -rate * y


def lands(t, y):
    return y[0]


lands.terminal, lands.direction = True, -1


@closed_form(lambda p: p[1] * np.exp(-p[0] * T))
def arguments_and_first_state(p):
    return odeint(decay, p[1], T, args=(p[0],), tfirst=True)


@closed_form(lambda p: [p[1] * np.cos(p[0] * T), -p[1] * p[0] * np.sin(p[0] * T)])
def closure(p):
    return solve_ivp(lambda t, y: [y[1], -(p[0] ** 2) * y[0]], (0, 3), [p[1], 0], t_eval=T).y


@closed_form(lambda p: np.exp(-p[0] * ((p[2] + p[1] * T) ** 2 - p[2] ** 2) / 2))
def moving_times(p):
    return odeint(lambda y, t: -p[0] * t * y, [1.0], p[2] + p[1] * T)


@closed_form(lambda p: np.exp(p[0] * T))
def backwards(p):
    return odeint(lambda y, t: -p[0] * y, [1.0], -T)


@closed_form(lambda p: [np.exp(-p[0] * p[1]), p[1], 1.0])
def the_last_step(p):
    found = solve_ivp(decay, (0, p[1]), [1.0], args=[p[0]], vectorized=True)
    return found.y[0, -1], found.t[-1], found.y[:, 0][0]


@closed_form(lambda p: np.exp(-p[0] * np.r_[T[::-1], p[1]]))
def dense_output(p):
    found = solve_ivp(decay, (0, 3), [1.0], args=[p[0]], dense_output=True)
    return np.r_[found.sol(T[::-1])[0], found.sol(p[1])]


@closed_form(lambda p: np.exp(-p[0]) + np.exp(-p.sum()))
def one_after_another(p):
    y, solutions = [1.0], []
    for rate in p:
        solutions.append(solve_ivp(lambda t, y: -rate * y, (0, 1), y, dense_output=True))  # noqa: B023
        y = solutions[-1].y[:, -1]
    return solutions[0].sol(1.0) + y


def _stiff(p):
    rate = 1e6 * p[0]
    return (
        (rate * np.cos(p[1] * T[1:]) + p[1] * np.sin(p[1] * T[1:])) * rate / (rate**2 + p[1] ** 2)
    )


@closed_form(_stiff)
def stiff(p):
    def rates(t, y):
        return 1e6 * p[0] * (np.cos(p[1] * t) - y)

    return solve_ivp(rates, (0, 3), [0.0], "Radau", T[1:], rtol=1e-6).y


_PLACES = np.arange(1, 31) / 31
_ORDER = np.random.default_rng(0).permutation(30)


@closed_form(lambda p: np.exp(-(p[0] * 4 * 31**2 * math.sin(math.pi / 62) ** 2 + p[1]) * T))
def heat_in_any_order(p):
    def rates(u, t):
        padded = np.r_[0, u[np.argsort(_ORDER)], 0]
        return p[0] * 31**2 * np.diff(padded, 2)[_ORDER] - p[1] * u

    first = np.sin(np.pi * _PLACES)[_ORDER]
    return odeint(rates, first, T)[:, 4] / first[4]


@closed_form(lambda p: np.exp(-p[0] * np.minimum(T, p[1]) - p[2] * np.maximum(T - p[1], 0)))
def branch_at_a_moving_time(p):
    return odeint(lambda y, t: -p[0] * y if t < p[1] else -p[2] * y, [1.0], T)


@closed_form(lambda p: p[2] + p[1] * (3 - np.log(p[2] / 0.1) / p[0]))
def branch_on_the_state(p):
    def rates(y, t):
        if y[0] > p[2]:
            return [p[1]]
        return [p[0] * y[0]]

    return odeint(rates, [0.1], [0, 3])[-1]


@closed_form(lambda p: np.maximum(np.sqrt(p[1]) - p[0] * T, 0) ** 2)
def a_tank_that_runs_dry(p):
    return odeint(lambda h, t: -2 * p[0] * math.sqrt(max(h[0], 0)), [p[1]], T)


@closed_form(lambda p: 200 * p[0] / 3)
def a_branch_that_swings(p):
    def rates(y, t):
        return p[0] * (np.sin(2 * np.pi * t) > 0.5)

    return odeint(rates, [0.0], [0, 200], hmax=0.05, mxstep=100_000)[-1]


@closed_form(lambda p: 10 * 0.25 * p[0] + 10 * p[1])
def a_periodic_branch(p):
    def rates(y, t):
        return p[1] + (p[0] if t % 1 < 0.25 else 0)

    return odeint(rates, [0.0], [0, 10], hmax=0.1, mxstep=10_000)[-1]


_KNOTS, _HEIGHTS = np.linspace(0, 3, 200), np.random.default_rng(0).uniform(size=200)
_SPLINE = interpolate.CubicSpline(_KNOTS, _HEIGHTS)
_AREAS = np.trapezoid(_HEIGHTS, _KNOTS), _SPLINE.integrate(0, 3)


@closed_form(lambda p: np.exp(-p[0] * _AREAS[0] - p[1] * _AREAS[1]))
def tables(p):
    def rates(y, t):
        return -(p[0] * np.interp(t, _KNOTS, _HEIGHTS) + p[1] * _SPLINE(t)) * y

    return odeint(rates, [1.0], [0, 3], mxstep=100_000, rtol=1e-6)[-1]


@closed_form(lambda p: np.exp(-p @ [1.0, 2.0, 0.5] - p[2]))
def controls_by_index(p):
    gains = [1.0, 2.0, 0.5]

    def rates(y, t):
        piece = min(int(t), 2)
        return -(gains[piece] * p[piece] + p[np.searchsorted([0.0, 9.0], t, "right") + 1] / 3) * y

    return odeint(rates, [1.0], [0, 3])[-1]


def _flight(p):
    time = (p[1] + np.sqrt(p[1] ** 2 + 2 * p[0] * p[2])) / p[0]
    return [time, p[1] - p[0] * time, time, p[1] - p[0] * time]


@closed_form(_flight)
def a_terminal_event(p):
    found = solve_ivp(lambda t, y: [y[1], -p[0]], (0, 50), [p[2], p[1]], events=lands)
    if found.status != 1 or len(found.t_events[0]) == 0:
        return [1e9] * 4
    return [found.t_events[0][0], found.y_events[0][0, 1], found.t[-1], found.y[1][-1]]


@closed_form(lambda p: np.array([2.5, 0.5, 1.5]) * np.pi / p[1])
def events_that_recur(p):
    def rates(t, y):
        return [y[1], -(p[1] ** 2) * y[0]]

    found = solve_ivp(rates, (0, 7), [1.0, 0.0], events=[lambda t, y: y[0]], **TIGHT)
    return [found.t_events[0][-1], found.t_events[0][0], found.t_events[0][1]]


@closed_form(lambda p: (np.exp(p[0] * p[1]) - np.exp(p[0] * p[2])) / p[0])
def an_integral_with_moving_limits(p):
    return quad(lambda z, rate: math.exp(rate * z), p[2], p[1], args=p[0])[0]


@closed_form(lambda p: [np.sqrt(np.pi / p[0]), special.gamma(1 + p[1]), -np.exp(p[2])])
def improper_integrals(p):
    return [
        quad(lambda z: np.exp(-p[0] * z * z), -np.inf, np.inf)[0],
        quad(lambda z: z ** p[1] * np.exp(-z), 0, np.inf)[0],
        quad(np.exp, p[2], -np.inf)[0],
    ]


@closed_form(lambda p: [1 / p[0], p[2] ** 2 / 2 + p[1] * (1 - p[2])])
def rough_integrands(p):
    singular = quad(lambda z: z ** (p[0] - 1), 0, 1)[0]
    return singular, quad(lambda z: z if z < p[2] else p[1], 0, 1)[0]


@closed_form(lambda p: (1 - np.exp(-p[0] * T)) / p[0])
def integrals_in_a_loop(p):
    return [quad(lambda z: np.exp(-p[0] * z), 0, end)[0] for end in T]


@closed_form(lambda p: [p[0] * p[1] ** 4 / 8, np.log(p[1] / p[2]) / 2])
def one_routine_within_another(p):
    twice = quad(lambda a: quad(lambda b: p[0] * a * b, 0, a)[0], 0, p[1])[0]
    shot = optimize.brentq(
        lambda k: odeint(decay, p[1], [0, 2], (k,), tfirst=True)[-1, 0] - p[2], 0, 5
    )
    return twice, shot


@pytest.mark.parametrize("name", CASES)
def test_derivatives_are_those_of_the_closed_form(name):
    assert_same_derivatives(*CASES[name], P, 1e-4 if "dry" in name else 1e-6)


@pytest.mark.parametrize("count", [2, 7, 8])
def test_rules_on_samples(count):
    places = np.linspace(0, 1, count) ** 2

    def areas(p):
        heights = np.exp(np.outer(p, places))
        uneven = integrate.simpson(heights, x=p[0] * places)
        return uneven + integrate.simpson(heights.T, dx=0.3, axis=0) + integrate.trapezoid(heights)

    assert_exact(areas, P)


def test_many_inputs():
    def chain(p):
        return odeint(lambda y, t: -p * y, np.ones(12), [0, 1, 2])[1:]

    assert_same_derivatives(chain, lambda p: np.exp(-np.outer([1, 2], p)), np.linspace(1, 2, 12))


def test_sensitivities_are_resolved_where_the_state_is_at_rest():
    def rates(y, t, p):
        return [y[1], p[0] - 25 * y[0]]

    rows = as_rows(lambda p: odeint(rates, [0, 0], 10 * T, (p,))[:, 0], [0.0])
    np.testing.assert_allclose(
        rows.jacobian([0.0]).toarray()[:, 0], (1 - np.cos(50 * T)) / 25, 0, 1e-6
    )


@pytest.mark.parametrize(
    "rates",
    [
        lambda y, t, k: k * y * y,  # infinite at a finite time
        lambda y, t, k: -np.sign(y) * k,  # slides along its switch
        lambda y, t, k: np.sin(k**9 * t),  # takes too many steps
    ],
)
def test_an_integration_that_cannot_end_gives_nan(rates):
    call = "constraints", lambda p: odeint(rates, [1.0], [0, 3], (p[0],))[-1], (), 1
    recorded = record([call], np.array([0.1]), None, Reads()).recorded["constraints"]
    assert [np.isnan(values_of(recorded, np.array([k]))[0]) for k in (0.1, 20.0)] == [False, True]


def test_what_depends_on_the_integrators_own_steps_is_refused():
    def area(p):
        found = solve_ivp(decay, (0, 1), [1.0], args=[p[0]])
        return np.trapezoid(found.y[0], found.t)

    assert "give it t_eval" in reason_for(area, P)


def test_a_constant_integration_is_left_to_scipy():
    def rates(t, y):
        return -y * sorted([1.0, abs(y[0]), t])[1] * round(t + 1)

    assert_exact(lambda p: p[0] ** 2 * solve_ivp(rates, (0, 1), [1.0]).y.mean(), P)
