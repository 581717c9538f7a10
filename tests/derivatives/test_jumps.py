"""A variable that enters only through a jump cannot be optimised, and the user is told."""

import warnings

import numpy as np
import pytest

import pdip_numba as pdip

LENGTHS = [12, 3000]  # single nodes, and steps
STEPS = {
    "where": lambda t, a, b, c: np.where(t < c, a, b),
    "product": lambda t, a, b, c: a + (b - a) * (t >= c),
    "sign": lambda t, a, b, c: (a + b) / 2 + (b - a) / 2 * np.sign(t - 2 * c + 5),
    "floor": lambda t, a, b, c: a + b * np.floor(t / c),
    "heaviside": lambda t, a, b, c: a + b * np.heaviside(t - c, 0.5),
}
CONTINUOUS = {
    "hinge": lambda t, a, b, c: np.where(t < c, a, a + b * (t - c)),
    "table": lambda t, a, b, c: a + b * np.interp(t - c, [-5, 0, 5], [0, 1, 3]),
    "remainder": lambda t, a, b, c: a + b * np.cos((t * c / 20) % (2 * np.pi)),
}


def data(length):
    t = np.linspace(0, 10, length)
    return t, np.where(t < 6, 1.0, 5.0) + 0.1 * np.sin(37 * t)


def loss_of(curve, length):
    t, y = data(length)
    return lambda p: np.sum((curve(t, *p) - y) ** 2)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("name", STEPS)
def test_minimize_names_it_at_every_call(name, length):
    for _ in range(3):
        with pytest.warns(RuntimeWarning, match="on variable 2 only through a jump"):
            pdip.minimize(loss_of(STEPS[name], length), [1, 4, 5])


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_variable_with_a_slope_gets_no_warning(name, length):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pdip.minimize(loss_of(CONTINUOUS[name], length), [1, 4, 5])


def test_problems_and_batches_use_its_name_unless_it_is_fixed():
    loss, start = loss_of(STEPS["where"], 50), {"levels": np.array([1.0, 4.0]), "threshold": 5.0}
    problem = pdip.Problem(lambda x: loss([*x["levels"], x["threshold"]]), start)
    for call in pdip.solve, lambda problem: pdip.multistart(problem, 2, seed=0):
        with pytest.warns(RuntimeWarning, match="threshold"):
            call(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pdip.solve(pdip.Problem(loss, [1, 4, 5], bounds=([0, 0, 5], [9, 9, 5])))


@pytest.mark.parametrize("length", LENGTHS)
def test_fits(length):
    t, y = data(length)
    with pytest.warns(Warning, match="c.* jump"):
        pdip.curve_fit(STEPS["where"], t, y, [1, 4, 5])
    with pytest.warns(Warning, match="jump"):
        pdip.least_squares(lambda p: STEPS["where"](t, *p) - y, [1, 4, 5])
