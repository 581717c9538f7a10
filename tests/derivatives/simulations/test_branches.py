"""Python's branches, loops and masks on the variables, against the real functions."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize

import pdip_numba as pdip
from tests.derivatives.simulations.support import reason_for
from tests.derivatives.tracing.support import assert_exact

DATA = np.linspace(-2.01, 2.03, 40)
COUNTS = np.arange(40)
FUNCTIONS = {}


def case(function):
    FUNCTIONS[function.__name__] = function


@case
def one_branch(x):
    if x[0] > 0 and not x[1] > 0:
        return x[0] * x[1]
    elif 0 < x[1] < x[0] or x[2] > 1:
        return np.exp(x[1])
    return x[2] ** 3


@case
def in_a_loop(x):
    total, label = 0.0, None
    for t in DATA:
        miss, label = t * x[0] - x[1], "near"
        if abs(miss) < 0.3:
            continue
        elif miss > 0 and t < 1.5:
            total, label = total + miss**3, "above"
        else:
            scale = x[2] if miss < -1 else 2.0
            total -= scale * miss
    return total, len(DATA) if label is not None else 0


def ramp(t, knee, slope):
    if t < knee:
        return 0.0
    if t > knee + 1:
        return slope
    return slope * (t - knee) ** 2


@case
def in_a_helper(x):
    return [ramp(t, x[0], x[1]) for t in DATA] + list(np.vectorize(ramp)(DATA, x[1], x[2]))


class Tank:
    def __init__(self):
        self.level, self.spilt = 0.0, [0.0]

    def spill(self, rim):
        self.spilt[0] += (self.level - rim) ** 2
        self.level = rim


@case
def changing_objects(x):
    tank, flows, record, peak = Tank(), np.zeros(40), [], {"value": -9.0}
    for k, t in enumerate(DATA):
        tank.level += np.sin(3 * t) * x[0]
        if tank.level > x[1]:
            tank.spill(x[1])
            flows[k] = x[2] * t
            record.append(t * x[0])
        else:
            flows[: k + 1] *= 0.9
            record.append(x[1] ** 2)
        if tank.level * x[2] > peak["value"]:
            peak["value"] = tank.level * x[2]
    return np.r_[tank.level, tank.spilt, flows, record, peak["value"]]


@case
def leaving_a_loop(x):
    total = 0.0
    for t in DATA:
        for weight in (1, 2):
            total += weight * np.exp(t * x[0]) / 40
            if total > 2 + x[1]:
                return total * t
        if total > 1.3 + x[2] ** 2:
            break
    else:
        total = -total
    return total + t


@case
def comprehensions(x):
    misses = [t - x[0] if t > x[0] else (t - x[0]) * x[1] for t in DATA]
    return sum(k**2 for k in misses if k > 0.2) + x[2] * (any(k > 2 for k in misses) + 1.0)


@case
def newtons_method(x):
    root, before = 1.0, 0.0
    while abs(root - before) > 1e-13:
        before = root
        root = root - (root**3 - 2 - x[0] ** 2) / (3 * root**2)
    return root * x[1]


@case
def until_it_converges(x):
    u = np.ones(2)
    for count in range(500):  # noqa: B007
        new = 0.3 * np.cos(u[::-1] * x[:2]) + x[2]
        if np.abs(new - u).max() < 1e-14:
            break
        u[:] = new
    else:
        raise RuntimeError("no convergence")
    return u


@case
def stepping_to_the_ground(x):
    height, speed, time = 2 + x[0], x[1], 0
    while True:
        if height + 0.01 * speed < 0:
            return time - height / speed
        height, speed, time = height + 0.01 * speed, speed - 0.01 * (3 + x[2]), time + 0.01


@case
def a_loop_within_a_routine(x):
    def balance(u):
        root = 1.0
        while abs(root * root - u) > 1e-13:
            root = (root + u / root) / 2
        return root + u - 4 - x[0] * x[1]

    return optimize.brentq(balance, 1.5, 9)


@case
def masks(x):
    y, early = np.zeros(40), DATA < x[0]
    y[early] = x[1] * np.exp(DATA[early])
    y[~early] = x[2] * DATA[~early] ** 2
    y[DATA > x[1]] += np.sin(x[0] * DATA[DATA > x[1]])
    y[np.where(y > 1.5)] = x[0]
    table = np.outer(y, x)
    table[y < 0, 1] = 0
    picked = y[(DATA > x[2]) & (y != 0)]
    return np.r_[table.ravel(), picked.sum(), np.mean(picked**2), picked.max(), len(picked) * x[0]]


@case
def a_mask_on_whole_numbers(x):
    return np.sum(COUNTS[DATA > x[0]] * x[1] ** 2)


@case
def guarded_by_exceptions(x):
    if not x[0] > -5:
        raise ValueError
    for t in DATA:
        if t * x[1] > 50:
            raise ValueError(f"{x[1]} is too large")
    return math.log(5 + x[0]) * x[1]


@case
def a_special_point(x):
    return [math.sin(t * x[0]) / (t * x[0]) if t * x[0] != 0 else 1.0 for t in [0.0, *DATA]]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_hold_on_every_side(name):
    function, start = FUNCTIONS[name], np.array([0.52, 0.31, -0.43])
    problem = assert_exact(function, start, tolerance=1e-6)
    weights = np.random.default_rng(0).normal(size=np.size(function(start)))
    for signs in itertools.product([1.9, -1.1], repeat=3):  # the same trace, on other paths
        x, step = start * signs, 1e-6 * np.array([1.0, -0.7, 0.4])
        change = weights @ np.ravel(np.subtract(function(x + step), function(x - step))) / 2
        assert problem.gradient(x) @ step == pytest.approx(change, 1e-5, 1e-12)


def test_a_function_with_no_source_is_followed_path_by_path():
    space = {}
    exec("def f(x):\n    return sum(k * k if k > 0 else -k for k in x)", space)
    assert_exact(space["f"], [0.5, -0.4, 0.3])
    assert "too many ways" in reason_for(space["f"], np.ones(30))


def test_source_that_has_been_edited_is_not_used(tmp_path):
    text = "def f(x):\n    return sum(k * k if k > 0 else -k for k in x)\n"
    (path := tmp_path / "model.py").write_text(text.replace("-k", "+k"))
    exec(compile(text, str(path), "exec"), space := {})
    assert "too many ways" in reason_for(space["f"], np.ones(30))


def test_a_continuous_branch_is_solved_as_a_kink():
    def loss(x):
        total = 0.0
        for t in DATA[:-1] ** 3:
            if t > x[0]:
                total += t - x[0]
            else:
                total += x[0] - t
        return total

    result = pdip.solve(pdip.Problem(loss, [1.0]))
    assert result.status == pdip.Status.OPTIMAL
    assert result.x[0] == pytest.approx(np.median(DATA[:-1] ** 3), abs=1e-7)


def test_a_start_at_a_special_point_is_no_minimum():
    def loss(x):
        value = math.log(3.0) if x[0] == 0 else (3.0 ** x[0] - 1) / x[0]
        return (value - 2) ** 2

    assert pdip.minimize(loss, [0.0]).x[0] == pytest.approx(1.0, 1e-5)


def test_a_list_whose_length_depends_on_x_is_refused():
    def loss(x):
        kept = []
        for t in DATA:
            if t > x[0]:
                kept.append(t - x[0])
        return np.std(kept)

    assert "length of one of its lists" in reason_for(loss, [0.0])


def test_an_exception_that_stops_the_solve_reaches_the_user():
    def loss(x):
        if np.cosh(x[0]) < 1.1:
            raise StopIteration("close enough")
        return np.cosh(x[0])

    with pytest.raises(StopIteration, match="close enough"):
        pdip.minimize(loss, [3.0])


@pytest.mark.parametrize("kind", [ValueError, RuntimeError, AssertionError])
@pytest.mark.parametrize("rounds", [1, 30])  # followed by paths, and rewritten
def test_the_users_own_exception_under_a_branch_reaches_them(kind, rounds):
    def loss(x):
        for k in range(rounds):
            if x[0] > 2 + k:
                raise kind("too far")
        return (x[0] - 5) ** 2

    with pytest.raises(kind, match="too far"):
        pdip.minimize(loss, [0.0])
    assert pdip.minimize(loss, [0.0], bounds=[(0, 1.5)]).x == pytest.approx([1.5])
