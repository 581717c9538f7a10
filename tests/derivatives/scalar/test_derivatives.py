"""Traced derivatives against forward-mode arithmetic that shares nothing with the package."""

import math
import operator

import numpy as np
import pytest
import scipy.special
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import pdip_numba as pdip
from pdip_numba.problem import prepared

N = 3


class Jet:
    """A value with its dense gradient and Hessian."""

    def __init__(self, value, gradient=None, hessian=None):
        self.value = float(value)
        self.gradient = np.zeros(N) if gradient is None else gradient
        self.hessian = np.zeros((N, N)) if hessian is None else hessian

    def __add__(self, other):
        return Jet(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def __sub__(self, other):
        return self + Jet(-1) * other

    def __mul__(self, other):
        cross = np.outer(self.gradient, other.gradient)
        return Jet(
            self.value * other.value,
            self.value * other.gradient + other.value * self.gradient,
            self.value * other.hessian + other.value * self.hessian + cross + cross.T,
        )

    def __truediv__(self, other):
        return self * other.through(np.reciprocal)

    def through(self, analytic):
        """The chain rule, with slopes from Cauchy's integral around a small circle."""
        radius = 0.02
        series = np.fft.fft(analytic(self.value + radius * np.exp(2j * np.pi * np.arange(32) / 32)))
        slope, curvature = series[1].real / (32 * radius), series[2].real / (16 * radius**2)
        square = np.outer(self.gradient, self.gradient)
        return Jet(
            analytic(self.value), slope * self.gradient, slope * self.hessian + curvature * square
        )


def away_from(jet, *kinks):
    if min(abs(jet.value - kink) for kink in kinks) < 1e-6:
        reject()
    return jet


def larger(a, b):
    return a if away_from(a - b, 0).value > 0 else b


def stepped(function):
    return lambda a: Jet(function(away_from(a, round(a.value)).value))


def angle(a, b):
    return (a / b).through(np.arctan)


# Each operand is first mapped smoothly into an interval where the operation is defined.
WIDE, POSITIVE, UNIT = (-1.4, 1.4), (1.2, 3.0), (0.15, 0.85)
ANALYTIC = {
    WIDE: [
        *(np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh, np.arctan, np.arcsinh, np.exp),
        *(np.exp2, np.expm1, np.square, np.negative, np.positive, scipy.special.erf),
        lambda a: a**3,
        lambda a: a**0,
        lambda a: 1.5**a,
    ],
    POSITIVE: [
        *(np.sqrt, np.log, np.log2, np.log10, np.log1p, np.arccosh, np.reciprocal),
        lambda a: a**-2,
        lambda a: a**0.5,
        lambda a: a**1.7,
        lambda a: (a / 3) ** 17,
    ],
    UNIT: [np.arcsin, np.arccos, np.arctanh],
}
# (the function, its operands' intervals, the same function of jets)
OPERATIONS = [
    *(
        (f, [interval], lambda a, f=f: a.through(f))
        for interval, functions in ANALYTIC.items()
        for f in functions
    ),
    *((f, [None, None], f) for f in (operator.add, operator.sub, operator.mul)),
    (operator.truediv, [None, POSITIVE], operator.truediv),
    (operator.pow, [POSITIVE, WIDE], lambda a, b: (b * a.through(np.log)).through(np.exp)),
    (np.arctan2, [WIDE, POSITIVE], angle),
    (lambda a, b: math.atan2(b, a), [WIDE, POSITIVE], lambda a, b: Jet(np.pi / 2) - angle(a, b)),
    (np.hypot, [WIDE, POSITIVE], lambda a, b: (a * a + b * b).through(np.sqrt)),
    (
        np.logaddexp,
        [WIDE, WIDE],
        lambda a, b: (a.through(np.exp) + b.through(np.exp)).through(np.log),
    ),
    (scipy.special.expit, [WIDE], lambda a: a.through(lambda z: 1 / (1 + np.exp(-z)))),
    (scipy.special.log_expit, [WIDE], lambda a: a.through(lambda z: -np.log(1 + np.exp(-z)))),
    (scipy.special.logit, [UNIT], lambda a: a.through(lambda z: np.log(z / (1 - z)))),
    (scipy.special.xlogy, [WIDE, POSITIVE], lambda a, b: a * b.through(np.log)),
    (lambda a: np.cbrt(-a), [POSITIVE], lambda a: a.through(lambda z: -(z ** (1 / 3)))),
    (np.radians, [None], lambda a: a * Jet(np.pi / 180)),
    (np.degrees, [WIDE], lambda a: a * Jet(180 / np.pi)),
    *((f, [None], lambda a: larger(a, Jet(-1) * a)) for f in (abs, math.fabs)),
    *((f, [None, None], larger) for f in (np.maximum, np.fmax, max)),
    *((f, [None, None], lambda a, b: a + b - larger(a, b)) for f in (np.minimum, np.fmin, min)),
    *((f, [WIDE], stepped(f)) for f in (np.floor, np.ceil, np.trunc, np.sign)),
    (operator.mod, [WIDE, UNIT], lambda a, b: a - b * stepped(np.floor)(a / b)),
    (np.fmod, [WIDE, UNIT], lambda a, b: a - b * stepped(np.trunc)(a / b)),
    (np.copysign, [POSITIVE, WIDE], lambda a, b: a * stepped(np.sign)(b)),
    (lambda a: np.heaviside(a, 0.5), [WIDE], stepped(lambda v: v > 0)),
    (
        lambda a, b, c: np.where(a <= b, c * a, b)[()],
        [None, None, None],
        lambda a, b, c: c * a if larger(a, b) is b else b,
    ),
]


def run(steps, values, on_jets):
    """Each step applies an operation to earlier values, so that results are shared."""
    values, number = list(values), Jet if on_jets else float
    for which, picks in steps:
        function, intervals, of_jets = OPERATIONS[which]
        operands = []
        for interval, pick in zip(intervals, picks):
            value = values[-1 - pick % len(values)]
            if interval is not None:
                wave = value.through(np.sin) if on_jets else np.sin(value)
                low, high = interval
                value = number((low + high) / 2) + number((high - low) / 2) * wave
            operands.append(value)
        values.append((of_jets if on_jets else function)(*operands))
    return values


def assert_matches_jets(steps, x, parameter):
    def results(x, p):
        return run(steps, [0.6, p[0], *x], False)[-3:]

    problem = pdip.Problem(
        lambda x, p: results(x, p)[2],
        x,
        constraints=lambda x, p: results(x, p)[:2],
        constraint_bounds=([0, 0], [1, 1]),
        params=[0.3],
    )
    inputs = [Jet(0.6), Jet(parameter), *map(Jet, x, np.eye(N))]
    *rows, objective = run(steps, inputs, True)[-3:]
    hessian = 0.7 * objective.hessian + 1.3 * rows[0].hessian - 0.4 * rows[1].hessian
    if not abs(hessian).max() < 1e4:
        reject()
    assert problem.derivatives["hessian"].kind == "exact", problem.derivatives
    for found, expected in [
        (problem.objective(x, [parameter]), objective.value),
        (problem.constraints(x, [parameter]), [row.value for row in rows]),
        (problem.gradient(x, [parameter]), objective.gradient),
        (problem.jacobian(x, [parameter]).toarray(), [row.gradient for row in rows]),
        (problem.hessian(x, [1.3, -0.4], 0.7, [parameter]).toarray(), hessian),
    ]:
        np.testing.assert_allclose(found, expected, 1e-7, 1e-7)


@pytest.mark.parametrize("which", range(len(OPERATIONS)))
def test_each_operation(which):
    product = next(k for k, entry in enumerate(OPERATIONS) if entry[0] is operator.mul)
    steps = [(product, (0, 1)), (product, (2, 3)), (which, (0, 1, 2))]
    for x in ([0.3, -1.1, 0.8], [-0.9, -0.5, 1.7]):
        assert_matches_jets(steps, np.array(x), 0.9)


picks = st.tuples(*[st.integers(0, 7)] * 3)
numbers = st.integers(-200, 200).map(lambda k: k / 101 + 0.003)


@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.sampled_from(range(len(OPERATIONS))), picks), min_size=3, max_size=12),
    st.lists(numbers, min_size=N, max_size=N),
    numbers,
)
def test_random_expressions(steps, x, parameter):
    assert_matches_jets(steps, np.array(x), parameter)


@pytest.mark.parametrize(
    "undefined",
    [
        lambda x: np.sqrt(x[0]) * x[1],
        lambda x: np.log(x[0] * x[1]) ** 2,
        lambda x: x[1] / (x[0] + 2),
        lambda x: x[0] ** x[1] + np.arcsin(x[0]),
        lambda x: np.exp(-1000 * x[0] * x[1]),
        lambda x: np.where(x[1] > 0, np.sqrt(x[0]), 1.0),
    ],
)
def test_nan_in_the_branch_not_taken_reaches_no_derivative(undefined):
    def function(x):
        return np.where(x[0] > 0, undefined(x), x[0] * x[1]) ** 2

    problem = pdip.Problem(function, [0.5, 0.5], constraints=function, constraint_bounds=(0, 1))
    x = [-2.0, 1.5]
    assert problem.objective(x) == 9.0
    np.testing.assert_allclose(problem.gradient(x), [-9, 12])
    np.testing.assert_allclose(problem.jacobian(x).toarray(), [[-9, 12]])
    np.testing.assert_allclose(problem.hessian(x, [1.0]).toarray(), [[9, -24], [-24, 16]])


def test_infinite_slope_under_a_maximum_that_is_not_taken():
    problem = pdip.Problem(lambda x: np.maximum(np.sqrt(x[0]), 1 + x[0] ** 2), [0.5])
    assert problem.gradient([0.0])[0] == 0.0
    assert problem.hessian([0.0], []).toarray()[0, 0] == 2.0


def test_norm_has_finite_derivatives_at_zero():
    problem = pdip.Problem(lambda x: np.linalg.norm(x) ** 2 + np.linalg.norm(x[:1]), np.ones(2))
    np.testing.assert_array_equal(problem.gradient([0, 0]), [0, 0])
    np.testing.assert_array_equal(problem.hessian([0, 0], []).toarray(), 2 * np.eye(2))


def test_rows_that_share_a_long_computation():
    steps = 3000

    def simulate(x, sine):
        state, states = x[0], []
        for _ in range(steps):
            state = state + x[1] * x[2] * sine(state)
            states.append(state)
        return states

    x, y = np.array([0.4, 0.03, 0.02]), np.cos(np.arange(steps))
    problem = pdip.Problem(
        lambda x: 0.0, x, constraints=lambda x: simulate(x, math.sin), constraint_bounds=(0, 1)
    )
    jets = simulate(list(map(Jet, x, np.eye(N))), lambda a: a.through(np.sin))
    np.testing.assert_allclose(problem.jacobian(x).toarray(), [j.gradient for j in jets], 1e-8)
    hessian = sum(weight * jet.hessian for weight, jet in zip(y, jets))
    np.testing.assert_allclose(problem.hessian(x, y).toarray(), hessian, 1e-6)
    assert prepared(problem).plan().evaluator.scratch_size < 100 * steps


def test_patterns_hold_only_what_can_be_nonzero():
    n = 50
    problem = pdip.Problem(
        lambda x: np.sum(np.diff(x) ** 4),
        np.arange(n),
        constraints=lambda x: np.eye(n) @ x**2,
        constraint_bounds=(0, 1),
    )
    assert problem.jacobian(problem.x0).nnz == n
    assert problem.hessian(problem.x0, np.ones(n)).nnz == 3 * n - 2


def test_given_derivatives_are_used_and_only_the_rest_are_made():
    problem = pdip.Problem(lambda x: x @ x, [1.0], gradient=lambda x: 5 * x)
    assert problem.gradient([1.0])[0] == 5.0
    assert [problem.derivatives[k].kind for k in ("gradient", "hessian")] == ["given", "exact"]


@pytest.mark.parametrize("function", [np.exp, np.log, np.sin, np.cos])
@pytest.mark.parametrize("count", [32, 45])
def test_a_long_run_of_one_function_agrees_with_numpy_at_any_operand(function, count):
    problem = pdip.Problem(
        np.sum, np.ones(count), constraints=function, constraint_bounds=(0, np.full(count, 9))
    )
    x = np.random.default_rng(0).uniform(0.01, 30, count)
    x[::4][:8] = 0.0, -1.0, -720.0, 709.5, 800.0, 1e-310, 3e9, -1e300
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(problem.constraints(x), function(x), rtol=1e-15, atol=1e-323)
    assert problem.derivatives["jacobian"].kind == "exact"
