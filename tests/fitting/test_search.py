"""Fits with no start, and from starts that fail, against SciPy's fits from the truth."""

import math
import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy import exp, linspace, logspace, sin
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

import pdip_numba as pdip

from .models import X, decay, noisy


def cooling(t, first, lag, last):
    return last + (first - last) * exp(-t / lag)


def peak(x, height, centre, width, base):
    return height * exp(-0.5 * ((x - centre) / width) ** 2) + base


def wave(t, height, frequency, phase, base):
    return height * sin(frequency * t + phase) + base


CURVES = {
    "growth": (lambda t, a, b: a * exp(b * t), np.arange(31.0), [3, 0.2]),
    "rise": (lambda t, a, tau, c: a * exp(-t / tau) + c, linspace(0, 10, 60), [2, -3, 5]),
    "cooling": (cooling, linspace(60, 3060, 200), [100, 400, 20]),
    "lifetime": (
        lambda t, a, tau, c: a * exp(-t / tau) + c,
        linspace(0, 5e-8, 99),
        [900, 7e-9, 30],
    ),
    "power": (lambda x, e, a, c: a * x**e + c, linspace(0.01, 0.3, 15), [-0.4, 2, -3]),
    "line in a spectrum": (peak, linspace(6400, 6700, 300), [40, 6563, 2.5, 300]),
    "two lines": (
        lambda x, a, m, s, b, n, t: peak(x, a, m, s, 0) + peak(x, b, n, t, 0),
        linspace(0, 2000, 150),
        [9, 500, 60, 4, 1400, 110],
    ),
    "mains hum": (wave, linspace(0, 0.5, 400), [2, 377, 1, 5]),
    "binding": (
        lambda c, top, k, n: top * c**n / (k**n + c**n),
        logspace(-9, -4, 14),
        [80, 3e-7, 1.5],
    ),
    "threshold": (lambda x, a, b: a * np.log(x - b), linspace(-5, 20, 30), [2, -8]),
    "two predictors": (
        lambda x, a, b, c: a * x[0] ** b * exp(-c / x[1]),
        np.reshape(np.meshgrid([1, 3, 10, 30], [300, 350, 400, 450.0]), (2, -1)),
        [5e3, 0.6, 2500],
    ),
}


def observed(name, fits=None, seed=0):
    f, x, truth = CURVES[name]
    values, rng = f(x, *truth), np.random.default_rng(seed)
    shape = values.shape if fits is None else (fits, len(values))
    return f, x, values + 0.01 * np.ptp(values) * rng.normal(size=shape), truth


def squares(f, x, y, p):
    return np.sum((f(x, *p) - y) ** 2)


def least(f, x, y, truth):
    return squares(f, x, y, scipy.optimize.curve_fit(f, x, y, truth)[0])


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("name", CURVES)
def test_no_start_is_needed(name, trace):
    f, x, y, truth = observed(name)
    p, _ = pdip.curve_fit(f, x, y, trace=trace)
    assert squares(f, x, y, p) <= least(f, x, y, truth) * (1 + 1e-6)


@pytest.mark.parametrize("name", ["mains hum", "line in a spectrum"])
@pytest.mark.parametrize("seed", range(5))
def test_of_equal_fits_the_plain_one_is_chosen(name, seed):
    f, x, y, truth = observed(name, seed=seed)
    assert_allclose(pdip.curve_fit(f, x, y)[0], truth, rtol=0.05)


def test_the_search_is_deterministic_and_ignores_the_order_of_the_points():
    f, x, y, _ = observed("two lines")
    first, order = pdip.curve_fit(f, x, y)[0], np.random.default_rng(0).permutation(len(x))
    pdip.curve_fit(*observed("two lines", seed=1)[:3])
    assert_array_equal(pdip.curve_fit(f, x, y)[0], first)
    assert_allclose(np.sort(pdip.curve_fit(f, x[order], y[order])[0]), np.sort(first), rtol=1e-6)


def test_the_search_stays_within_the_bounds():
    x, tried = linspace(0, 100, 200), []
    y = peak(x, 9, 20, 3, 0) + peak(x, 4, 70, 3, 1) + 0.05 * sin(x * x)

    def watched(x, height, centre, width, base):
        tried.append([height, centre, width, base])
        return peak(x, height, centre, width, base)

    lower, upper = [0, 50, 0, -np.inf], [np.inf, 1e3, 8, np.inf]
    p, _ = pdip.curve_fit(watched, x, y, bounds=(lower, upper), trace=False)
    assert abs(p[1] - 70) < 0.1 and (np.clip(tried, lower, upper) == tried).all()


def test_a_long_series_is_searched_on_a_sample():
    x = linspace(0, 1e4, 30_000)
    y = peak(x, 3, 7321, 4, 1) + 0.1 * np.random.default_rng(0).normal(size=len(x))
    assert_allclose(pdip.curve_fit(peak, x, y)[0], [3, 7321, 4, 1], rtol=0.05)


@pytest.mark.filterwarnings("error")
def test_a_start_keeps_its_basin():
    x = linspace(0, 100, 200)
    y = peak(x, 9, 20, 3, 0) + peak(x, 4, 70, 3, 1)
    for base in (1, -1, 30):
        assert abs(pdip.curve_fit(peak, x, y, [3, 68, 4, base])[0][1] - 70) < 0.1
    assert abs(pdip.curve_fit(peak, x, y)[0][1] - 20) < 0.1


@pytest.mark.parametrize("trace", [True, False])
def test_a_start_that_degenerates_brings_a_search_that_is_announced(trace):
    f, t, y, truth = observed("cooling")
    with pytest.warns(OptimizeWarning, match="comes from a search"):
        p, _ = pdip.curve_fit(f, t, y, [1, 1, 1], trace=trace)
    assert_allclose(squares(f, t, y, p), least(f, t, y, truth), rtol=1e-7)
    result = pdip.least_squares(lambda p: f(t, *p) - y, np.ones(3), trace=trace)
    assert result.success and "search" in result.message and result.nit < 100
    assert_allclose(result.x, p, rtol=1e-5)


def test_a_start_whose_amplitude_vanishes_has_degenerated():
    f, t, y, truth = observed("mains hum")
    assert abs(scipy.optimize.curve_fit(f, t, y, [2, 200, 1, 5])[0][0]) < 0.2
    with pytest.warns(OptimizeWarning, match="comes from a search"):
        assert_allclose(pdip.curve_fit(f, t, y, [2, 200, 1, 5])[0], truth, rtol=0.02)


def test_a_power_law_does_not_run_off_from_the_wrong_side_of_zero():
    f, x, y, truth = observed("power")
    result = pdip.least_squares(lambda p: f(x, *p) - y, np.ones(3))
    assert_allclose(2 * result.cost, least(f, x, y, truth), rtol=1e-7)


def test_an_untraced_search_keeps_to_its_budget_and_survives_exceptions():
    def picky(x, a, b):
        return np.array([a * math.log(t - b) for t in x])

    _, x, y, _ = observed("threshold")
    assert abs(pdip.curve_fit(picky, x, y, trace=False)[0][1] + 8) < 0.3
    assert abs(pdip.curve_fit_batch(picky, x, [y] * 12, trace=False)[0][:, 1] + 8).max() < 0.3
    calls = []
    for most in (60, 400):
        calls.clear()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                pdip.curve_fit(
                    lambda t, a, w, s, c: calls.append(0) or wave(t, a, w, s, c),
                    *observed("mains hum")[1:3],
                    trace=False,
                    maxfev=most,
                )
            except RuntimeError as error:
                assert f"maxfev={most}" in str(error)
        assert len(calls) <= most + 15  # the check of the result, and the probes of its errors


def test_a_draw_that_makes_a_simulation_endless_is_given_up():
    def simulated(t, level, rate):
        run = scipy.integrate.solve_ivp(lambda t, u: -rate * (u - 1), (0, t[-1]), [0.0], t_eval=t)
        return level * run.y[0] if run.success else np.full(len(t), np.nan)

    t = linspace(0, 10, 12)
    p, _ = pdip.curve_fit(
        simulated, t, 5 * (1 - exp(-0.4 * t)) + 0.05 * sin(t * t), trace=False, maxfev=500
    )
    assert_allclose(p, [5, 0.4], rtol=0.03)


def test_constraints_and_a_search():
    f, x, y, _ = observed("line in a spectrum")
    area = {"type": "eq", "fun": lambda p: p[0] * p[2] - 98.0}
    (a, m, c), _ = scipy.optimize.curve_fit(
        lambda x, a, m, c: f(x, a, m, 98 / a, c), x, y, [40, 6563, 300]
    )
    assert_allclose(pdip.curve_fit(f, x, y, constraints=area)[0], [a, m, 98 / a, c], rtol=1e-5)


@pytest.mark.parametrize("name", ["cooling", "lifetime", "line in a spectrum", "mains hum"])
def test_a_batch_learns_its_starts_from_a_few_rows(name):
    f, x, y, truth = observed(name, 400)
    _, _, batch = pdip.curve_fit_batch(f, x, y, workers=1)
    assert_allclose(batch.fun, pdip.curve_fit_batch(f, x, y, truth)[2].fun, rtol=1e-7)
    assert batch.nfev.mean() < 25
    assert_array_equal(batch.x, pdip.curve_fit_batch(f, x, y, workers=3)[2].x)


def test_rows_unlike_the_others_get_a_search_and_rows_of_noise_do_not():
    rng, x = np.random.default_rng(0), linspace(0, 1000, 200)
    centres, heights = rng.uniform(50, 950, 300), np.where(np.arange(300) % 3, 5.0, 0.0)
    y = peak(x, heights[:, None], centres[:, None], 12, 1) + 0.1 * rng.normal(size=(300, 200))
    p, _, batch = pdip.curve_fit_batch(peak, x, y)
    assert_allclose(p[heights > 0, 1], centres[heights > 0], atol=1)
    assert np.median(batch.nfev[heights == 0]) < 150


def test_a_batch_says_which_starts_it_has_left():
    y = noisy(fits=3)
    p, _, batch = pdip.curve_fit_batch(decay, X + 1, y, [[9, 1, 0.5], [1, 900, 1], [9, 1, 0.5]])
    assert ["search" in message for message in batch.to_dataframe().message] == [False, True, False]
    assert_allclose(p[1], scipy.optimize.curve_fit(decay, X + 1, y[1], [9, 1, 0.5])[0], rtol=1e-4)
