"""The vector functions, against the C library's."""

import numpy as np
import pytest

from pdip_numba._native import Floats, data_address, kernel, lanes
from pdip_numba._native.lanes import GROUP_BYTES, LANES


@kernel
def _apply(which: int, out: Floats, first: Floats, second: Floats) -> bool:
    to, a, b, count = (
        data_address(out),
        data_address(first),
        data_address(second),
        len(out) // LANES,
    )
    if which == 0:
        return lanes.exp(to, a, GROUP_BYTES, b, 0, count)
    if which == 1:
        return lanes.log(to, a, GROUP_BYTES, b, 0, count)
    if which == 2:
        return lanes.sin(to, a, GROUP_BYTES, b, 0, count)
    if which == 3:
        return lanes.cos(to, a, GROUP_BYTES, b, 0, count)
    return lanes.power(to, a, GROUP_BYTES, b, GROUP_BYTES, count)


FUNCTIONS = (np.exp, np.log, np.sin, np.cos, np.power)


def apply(function, a, b=None):
    out = np.empty(len(a))
    return _apply(FUNCTIONS.index(function), out, a, a if b is None else b), out


def uniform(low, high):
    return np.random.default_rng(0).uniform(low, high, 40_000)


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (np.exp, uniform(-707, 708)),
        (np.exp, uniform(-1, 1)),
        (np.log, np.exp(uniform(-700, 700))),
        (np.log, 1 + uniform(-0.4, 0.5)),
        (np.log, 1 + uniform(-1e-9, 1e-9)),
        *[(f, uniform(-size, size)) for f in (np.sin, np.cos) for size in (1e-5, 7.0, 9e5)],
        (np.sin, np.pi * np.arange(1.0, 801.0)),
    ],
)
def test_values_are_right_to_a_few_last_bits(function, x):
    holds, found = apply(function, x)
    assert holds
    np.testing.assert_allclose(found, function(x), rtol=7e-16)


def test_powers():
    base, exponent = np.exp(uniform(-8, 8)), uniform(-3.9, 3.9)[::-1].copy()
    holds, found = apply(np.power, base, exponent)
    assert holds
    np.testing.assert_allclose(found, base**exponent, rtol=2e-14)


def test_exp_underflows_to_zero():
    holds, found = apply(np.exp, np.array([-np.inf, -1e300, -1e17, -800.0] * 2))
    assert holds and not found.any()


@pytest.mark.parametrize("function", FUNCTIONS)
def test_one_lane_out_of_range_is_reported(function):
    beyond = {np.exp: [710.0], np.sin: [1e7], np.cos: [-1e7]}.get(function, [0.0, -1.0, 1e-310])
    for value in (np.nan, np.inf, *beyond):
        x = np.ones(3 * LANES)
        x[LANES + 3] = value
        assert not apply(function, x)[0]
