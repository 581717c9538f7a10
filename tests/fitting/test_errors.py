"""Ill-conditioned fits, and the errors of parameters that the data do not determine."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

import pdip_numba as pdip

T = np.linspace(0, 10, 60)


def relaxation(t, a, tau, c):
    return a * np.exp(-t / tau) + c


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("p0", [None, [1, 1]])
@pytest.mark.parametrize("span", [60, 86400, 31 * 86400])
def test_a_line_over_unix_times(span, p0):
    t, y = 1.7e9 + np.linspace(0, span, 30), np.linspace(20, 25, 30) + 0.1 * noise(30)
    (slope, _), expected = np.polyfit(t - t[0], y, 1, cov=True)
    for line in (
        lambda t, a, b: a * t + b,
        lambda t, a, b: np.append(a * t[:9] + b, b + t[9:] * a),
    ):
        many = pdip.curve_fit_batch(line, t, [y, y], p0)
        for p, covariance in (pdip.curve_fit(line, t, y, p0), (many[0][1], many[1][1])):
            assert_allclose([p[0], covariance[0, 0]], [slope, expected[0, 0]], rtol=1e-5)


@pytest.mark.parametrize(("degree", "trace"), [(2, True), (2, False), (3, True), (4, True)])
def test_a_polynomial_over_years_in_a_batch(degree, trace):
    years = np.arange(1990.0, 2021.0)
    y = 350 + 2 * (years - 1990) + 3 * np.sin(years / 5) + noise((4, 31))
    p, covariance, _ = pdip.curve_fit_batch(
        lambda t, *p: np.polyval(p, t), years, y, np.ones(degree + 1), trace=trace
    )
    centred, expected = np.polyfit(years - 2005, y.T, degree, cov=True)
    assert (abs(p[:, 0] - centred[0]) < 0.01 * np.sqrt(expected[0, 0])).all()
    assert_allclose(covariance[:, 0, 0], expected[0, 0], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The fit from the given start")
@pytest.mark.parametrize("trace", [True, False])
def test_the_covariance_depends_on_the_solution_alone(trace):
    y = np.where(T > 8, -999, relaxation(T, 5, 2, 1) + 0.1 * noise(60))
    p, covariance = pdip.curve_fit(relaxation, T, y, [4, 1, 0], trace=trace)
    expected = scipy.optimize.curve_fit(relaxation, T, y, p)
    assert_allclose(covariance, expected[1], rtol=1e-3)
    assert_allclose(covariance, pdip.curve_fit(relaxation, T, y, p, trace=trace)[1], rtol=1e-4)


@pytest.mark.parametrize("level", [4095.0, 1.0, 1e-7, 0.0])
@pytest.mark.parametrize("p0", [None, [4, 1, 0]])
def test_a_constant_has_no_lifetime(level, p0):
    y = np.full(60, level)
    with pytest.warns(OptimizeWarning, match="tau"):
        _, covariance = pdip.curve_fit(relaxation, T, y, p0)
    _, covariances, batch = pdip.curve_fit_batch(relaxation, T, [y], p0)
    assert covariance[1, 1] == covariances[0, 1, 1] == np.inf
    assert "tau" in batch.message[0] and "not determined" in str(batch)


@pytest.mark.parametrize("trace", [True, False])
def test_a_rate_that_runs_off_is_named_and_the_others_keep_their_errors(trace):
    y = 1.0 + 5.0 * (T == 0) + 0.05 * np.cos(np.pi * np.arange(60))
    with pytest.warns(OptimizeWarning, match="parameter: rate (runs off|has no effect)"):
        p, covariance = pdip.curve_fit(
            lambda t, a, rate, c: a * np.exp(-rate * t) + c, T, y, [4, 5, 1], trace=trace
        )
    columns = np.column_stack([T == 0, np.ones(60)])
    expected, (square,), *_ = np.linalg.lstsq(columns, y, rcond=None)
    assert covariance[1, 1] == np.inf
    assert_allclose(p[::2], expected, rtol=1e-5)
    assert_allclose(
        covariance[::2, ::2], np.linalg.inv(columns.T @ columns) * square / 58, rtol=1e-4
    )


@pytest.mark.parametrize("trace", [True, False])
def test_parameters_that_run_off_together(trace):
    """No decay curves upwards like these data, so the best is the straight line at infinity."""
    y, bounds = 1 + 0.5 * T + 0.002 * T**2 + 0.02 * noise(60), ([-np.inf, 0, -np.inf], np.inf)
    with pytest.warns(OptimizeWarning, match="a, tau and c run off"):
        p, covariance = pdip.curve_fit(relaxation, T, y, [-1, 1, 1], bounds=bounds, trace=trace)
    assert np.isinf(covariance).all()
    assert_allclose(relaxation(T, *p), np.polyval(np.polyfit(T, y, 1), T), atol=2e-3)
    with pytest.warns(OptimizeWarning, match="run off"):
        result = pdip.least_squares(
            lambda p: relaxation(T, *p) - y, [-1, 1, 1], bounds=bounds, trace=trace
        )
    assert "x[1]" in result.message


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.0, 0.01])
def test_a_parameter_whose_value_is_zero_is_determined(level):
    def peak(x, height, centre, width, base):
        return height * np.exp(-(((x - centre) / width) ** 2)) + base

    x = np.linspace(-5, 5, 41)
    y = peak(x, 2, 0, 1, 0) + level * np.cos(40 * x)
    covariance = pdip.curve_fit(peak, x, y, [1, 0.3, 2, 0.1], absolute_sigma=True)[1]
    expected = scipy.optimize.curve_fit(peak, x - 1, y + 1, [2, -1, 1, 1], absolute_sigma=True)[1]
    assert_allclose(covariance.diagonal(), expected.diagonal(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The fit from the given start")
def test_a_parameter_behind_a_jump_is_named():
    def step(x, low, high, edge):
        return np.where(x < edge, low, high)

    y = step(T, 1.0, 5.0, 6.0) + 0.3 * noise(60)
    with pytest.warns(OptimizeWarning, match="edge enters only through a jump"):
        p, covariance = pdip.curve_fit(step, T, y, [1, 4, 5])
    assert_allclose(p, [y[T < 6].mean(), y[T >= 6].mean(), 6], rtol=0.02)
    assert np.isfinite(covariance[:2, :2]).all() and covariance[2, 2] == np.inf
    with pytest.warns(OptimizeWarning, match=r"x\[2\] enters only through a jump"):
        pdip.least_squares(lambda p: step(T, *p) - y, [1, 4, 5])
    assert "jump" in pdip.curve_fit_batch(step, T, [y], [1, 4, 5])[2].message[0]
