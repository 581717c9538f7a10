"""A change of units, origin or order gives the same solution or an honest failure."""

import functools

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pdip_numba as pdip
from tests.hock_schittkowski import MODELS

# Each of these has one local solution.
UNIQUE = [1, 6, 10, 12, 14, 18, 34, 35, 43, 48, 64, 65]
powers = st.integers(-8, 8).map(lambda power: 10.0**power)
models = st.sampled_from(UNIQUE)


@functools.cache
def solution(number):
    return pdip.solve(MODELS[number].problem(), tol=1e-11).x


def solve_in_units(
    number, objective=1.0, row=1.0, variable=1.0, shift=0.0, which=0, order=None, **keywords
):
    """Solve for u, where x = (u - shift) / unit, and return the success flag and x."""
    model = MODELS[number]
    x0, (lower, upper) = np.array(model.x0, float), model.limits()
    unit, weight = np.ones(len(x0)), np.ones(len(lower))
    unit[which % len(unit)] = variable
    if len(weight):
        weight[which % len(weight)] = row
        order = np.arange(len(weight)) if order is None else order
        keywords["constraints"] = lambda u: (weight * model.rows((u - shift) / unit))[order]
        keywords["constraint_bounds"] = (lower[order], upper[order])
    problem = pdip.Problem(
        lambda u: objective * model.objective((u - shift) / unit),
        x0 * unit + shift,
        bounds=tuple(np.array(side) * unit + shift for side in model.bounds),
        **keywords,
    )
    result = pdip.solve(problem)
    return result.success, (result.x - shift) / unit


def assert_same_or_failed(number, outcome):
    success, x = outcome
    if success:
        assert x == pytest.approx(solution(number), rel=2e-3, abs=2e-3)


@settings(max_examples=150)
@given(
    models,
    st.sampled_from(["objective", "row", "variable"]),
    powers,
    st.integers(0, 4),
    st.booleans(),
)
@example(1, "variable", 1e8, 0, False)
def test_one_change_of_units(number, what, factor, which, trace):
    assert_same_or_failed(
        number, solve_in_units(number, **{what: factor}, which=which, trace=trace)
    )


@settings(max_examples=150)
@given(models, powers, powers, powers, st.integers(0, 4))
@example(35, 1e-6, 1.0, 1e-6, 0)
def test_all_units_at_once(number, objective, row, variable, which):
    assert_same_or_failed(number, solve_in_units(number, objective, row, variable, which=which))


@given(models, st.sampled_from([1e3, -1e5, 1e7, 1e9]), st.booleans())
def test_a_distant_origin(number, shift, trace):
    assert_same_or_failed(number, solve_in_units(number, shift=shift, trace=trace))


@given(models, st.integers(0, 1000))
def test_permuted_and_repeated_rows(number, seed):
    rng, count = np.random.default_rng(seed), len(MODELS[number].limits()[0])
    order = rng.permutation(np.repeat(np.arange(count), rng.integers(1, 4, count)))
    outcome = solve_in_units(number, order=order)
    assert outcome[0]
    assert_same_or_failed(number, outcome)


@pytest.mark.parametrize("what", ["objective", "row", "variable"])
def test_failures_are_rare(what):
    """So that the tests above cannot be passed by always failing."""
    solved = [solve_in_units(n, **{what: f})[0] for n in UNIQUE for f in (1e-8, 1e-4, 1e4, 1e8)]
    assert np.mean(solved) >= 0.9
