"""Filters, transforms, tables and decompositions where their size or a special point matters."""

# ruff: noqa: E501, F401 (the expressions in strings use these imports)

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import fft, interpolate, linalg, ndimage, optimize, signal, special

import pdip_numba as pdip
from tests.derivatives.tracing.support import assert_close, assert_exact, slope_along

X = np.array([0.7, 1.3, 0.4])
T = np.linspace(0, 4, 601)
WINDOW = np.hanning(41) / 20
IMAGE = np.random.default_rng(0).random((30, 23))
GRID = np.linspace(-1, 5, 30), np.linspace(0, 3, 23)
TABLE = interpolate.RegularGridInterpolator(GRID, IMAGE)
SURFACE = interpolate.RectBivariateSpline(*GRID, IMAGE, kx=5)


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] ** 2


def bell(x):
    return np.exp(-(((T[:90] - 0.3) / x[2] / 0.3) ** 2))


@pytest.mark.parametrize(
    "expression",
    """
np.r_[np.convolve(decay(x), WINDOW), np.convolve(WINDOW, decay(x), "valid"), np.correlate(decay(x), T)]
np.r_[np.convolve(decay(x), bell(x), "same"), np.convolve(T, bell(x)), np.convolve(decay(x), x)]
np.r_[signal.fftconvolve(decay(x), decay(x[::-1])), np.convolve(decay(x), np.tile(T, 3), "same")]
np.r_[signal.convolve2d(IMAGE ** x[0], IMAGE[:5, :4], "same"), ndimage.convolve(IMAGE, IMAGE[:6, :6] ** x[1])]
ndimage.gaussian_filter(IMAGE ** x[0], 1.5) + ndimage.gaussian_filter(IMAGE ** x[1], 2 * x[1])
signal.lfilter([1, 2], [1, -0.9, 0.2], decay(x)) + signal.lfilter(x[1:], [1, -x[0], 0.1], decay(x))
signal.filtfilt([0.2, 0.1], [1, -0.7], IMAGE ** x[0], axis=0)
np.abs(np.fft.rfft(decay(x), 1000)) + np.fft.ifft(np.exp(1j * decay(x)))[:501].real
np.fft.irfft2(np.fft.rfft2(np.tile(IMAGE, 9) ** x[0]) ** 2, (30, 207))[::9] / 1e3
np.r_[fft.dct(decay(x), 1), fft.idct(decay(x)), fft.dst(decay(x), 3), fft.idst(decay(x), 2, norm="ortho")]
interpolate.CubicSpline(T, decay(x))(T[::7] ** 2 / 4) + interpolate.interp1d(T, decay(x), 2)(T[::7] / 3)
np.r_[TABLE(np.c_[T[1:9] * x[0], T[:8] + x[1]]), TABLE(np.c_[T * x[0] + 0.01, T * x[2] + 0.02][::13])]
SURFACE.ev(T * x[0], T * x[2] + 0.1) + SURFACE.ev(T * x[0], x[1], dx=2)
special.voigt_profile(9 * (T - x[0]), x[1], x[2]) + special.voigt_profile(T - 2, x[0], 1e-5 * x[1])
np.r_[np.sort(np.sin(40 * T[:100] * x[0])), np.quantile(np.cos(T * x[1]), [0.1, 0.5])]
np.interp(T, T * x[1] - 0.3123 * x[0], decay(x)) + np.interp(T * x[0] + 0.00123, T, np.sin(T * x[2]))
""".strip().splitlines(),
)
def test_a_long_signal_of_few_variables(expression):
    assert_exact(eval(f"lambda x: {expression}"), X, None, 1e-6, 1e-6)


def test_a_convolution_keeps_the_digits_of_its_tail():
    def tail(x):
        return np.log(np.convolve(np.exp(-40 * x[0] * T), bell(x))[:601]).sum()

    problem = pdip.Problem(tail, X)
    assert problem.derivatives["hessian"].kind == "exact"
    assert problem.objective(X) == pytest.approx(tail(X), 1e-12)
    assert_close(problem.gradient(X) @ X, slope_along(tail, X, X), 1e-7)


def test_a_convolution_is_not_a_matrix():
    x, window = np.linspace(0, 4, 14_000), np.hanning(1400) / 700
    pdip.Problem(lambda p: np.convolve(decay(p), bell(p)).sum(), X).gradient(X)  # loads the kernels
    tracemalloc.start()
    problem = pdip.Problem(lambda p: np.sum(np.convolve(np.exp(-p[0] * x), window) ** 2), [1.0])
    assert problem.derivatives["hessian"].kind == "exact"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * len(x) * len(window)


def test_a_short_filter_of_the_variables_keeps_the_hessian_banded():
    def misfit(x):
        return np.sum((np.convolve(x, WINDOW[18:23], "same") - T) ** 2)

    assert pdip.Problem(misfit, T).hessian(T, []).nnz <= 9 * len(T)


def test_a_function_of_a_matrix_has_its_derivative_where_eigenvalues_are_equal():
    def logarithm(x):
        values, vectors = np.linalg.eigh(np.eye(3) + x[0] * IMAGE[:3, :3] + x[1] * np.eye(3))
        return np.sum((vectors * np.log(values)) @ vectors.T * IMAGE[3:6, :3])

    start = np.zeros(2)
    slopes = [slope_along(logarithm, start, direction) for direction in np.eye(2)]
    problem = pdip.Problem(logarithm, start)
    assert problem.derivatives["gradient"].kind == "exact"
    assert_close(problem.gradient(start), slopes, 1e-3)


def test_a_sort_keeps_each_slope_at_a_tie():
    problem = pdip.Problem(lambda x: np.sort(x) @ np.arange(7.0), np.ones(7))
    assert sorted(problem.gradient(np.ones(7))) == list(range(7))


def test_the_mean_of_the_worst_outcomes_is_minimised_to_its_linear_programs_optimum():
    losses = np.random.default_rng(0).normal(size=(40, 4))
    found = pdip.minimize(
        lambda w: np.sort(losses @ w)[-4:].mean(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    best = optimize.linprog(
        np.r_[np.zeros(4), 1, np.full(40, 1 / 4)],
        np.c_[losses, -np.ones(40), -np.eye(40)],
        np.zeros(40),
        [np.r_[np.ones(4), np.zeros(41)]],
        [1],
        [(0, 1)] * 4 + [(None, None)] + [(0, None)] * 40,
    )
    assert found.success
    assert found.fun == pytest.approx(best.fun, abs=1e-6)
