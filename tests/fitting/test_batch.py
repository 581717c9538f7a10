"""`curve_fit_batch`, against fits made one at a time."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdip_numba as pdip

from .models import TRUE, X, decay, decay_jacobian, exact_fit, mixed_decay, noisy, opaque_decay


def assert_identical(first, second):
    for a, b in zip((*first[:2], first[2].nit), (*second[:2], second[2].nit)):
        assert_array_equal(a, b)


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize(
    ("f", "jac"),
    [(decay, None), (mixed_decay, None), (opaque_decay, None), (opaque_decay, decay_jacobian)],
)
def test_each_row_is_fitted_without_its_missing_points(f, jac, by_row):
    y = noisy(fits=6)
    x = X * (1 + 0.02 * np.arange(6)[:, None]) if by_row else X.copy()
    sigma, start = 1.0 + x, np.linspace([1, 1, 1], [2, 2, 0], 6) if by_row else None
    y[0, 0] = y[1, -1] = y[2, 5:20] = x[..., 9] = sigma[..., 22] = np.nan
    before = y.copy()
    p, covariance, batch = pdip.curve_fit_batch(f, x, y, start, sigma, jac=jac)
    assert batch.success.all()
    assert_array_equal(y, before)
    for k, (own_x, own_y, own_sigma) in enumerate(zip(*np.broadcast_arrays(x, y, sigma))):
        kept = ~np.isnan(own_x + own_y + own_sigma)
        expected = exact_fit(own_x[kept], own_y[kept], own_sigma[kept])
        assert_allclose(p[k], expected[0], rtol=1e-6)
        assert_allclose(covariance[k], expected[1], rtol=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"loss": "cauchy", "f_scale": 0.1},
        {"bounds": (0, [5, 1.2, 5])},
        {"sigma": 0.05, "absolute_sigma": True},
        {"sigma": 0.7 ** abs(np.subtract.outer(range(30), range(30)))},
        {"constraints": {"type": "ineq", "fun": lambda p: 3.25 - p[0] * p[1]}},
    ],
)
def test_keywords_mean_what_they_do_for_one_fit(keywords):
    y = noisy(fits=5)
    y[1, 4] = np.nan
    p, covariance, _ = pdip.curve_fit_batch(decay, X, y, [2, 1, 0.4], **keywords)
    for k in range(5):
        expected = pdip.curve_fit(decay, X, y[k], [2, 1, 0.4], nan_policy="omit", **keywords)
        assert_allclose(p[k], expected[0], rtol=1e-6)
        assert_allclose(covariance[k], expected[1], rtol=1e-4)


@pytest.mark.parametrize("fits", [2, 3])
def test_several_predictors_shared_or_by_row(fits):
    x, p = (
        np.random.default_rng(0).normal(size=(fits, 2, 9)),
        np.arange(2.0 * fits).reshape(fits, 2),
    )
    for f, xdata, own in [
        (lambda x, a, b: a * x[0] + b * x[1], x[0], x[[0] * fits]),
        (lambda x, a, b: a * x[0] + b * x[1], x, x),
        (lambda x, a, b: a * x[:, 0] + b * x[:, 1], x.transpose(0, 2, 1), x),
    ]:
        found = pdip.curve_fit_batch(f, xdata, np.einsum("fk,fkm->fm", p, own))[0]
        assert_allclose(found, p, atol=1e-12)


def test_bounds_by_row():
    upper = np.array([[5, 1.0, 5], [5, 1.1, 5], [5, -1, 5]])
    p, _, batch = pdip.curve_fit_batch(decay, X, noisy(fits=3), bounds=(0, upper))
    assert_array_equal(p[:, 1], [1.0, 1.1, np.nan])
    assert "crossed" in batch.message[2]


@pytest.mark.parametrize("trace", [True, False])
def test_a_failed_fit_stops_nothing(trace):
    def f(x, a, b, c):
        if not trace and a == 77.0:
            raise ZeroDivisionError("on purpose")
        return decay(x, a, b, c)

    y, start = noisy(fits=7), np.ones((7, 3))
    y[3] = decay(X, 2.0, 1.0, 0.5)  # since three noisy points may have no best fit
    y[1], y[2, 3], y[3, 3:], start[4, 0], start[5, 0] = np.nan, np.inf, np.nan, np.nan, 77.0
    p, covariance, batch = pdip.curve_fit_batch(f, X, y, start, trace=trace)
    assert_array_equal(batch.success, [True, False, False, True, False, trace, True])
    assert np.isnan(p[~batch.success]).all() and np.isnan(covariance[~batch.success]).all()
    assert np.isinf(covariance[3]).all()  # three points leave nothing to estimate sigma from
    assert "every point is missing" in batch.message[1]
    assert trace or "on purpose" in batch.message[5]
    assert_array_equal(p[6], pdip.curve_fit_batch(f, X, y[6:], trace=trace)[0][0])


@pytest.mark.parametrize("f", [decay, mixed_decay, opaque_decay])
def test_the_bits_do_not_depend_on_how_the_work_is_divided(f):
    y = noisy(fits=60 if f is opaque_decay else 3000)
    y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan
    for keywords in ({}, {"bounds": (0, 2.5)}):
        whole = pdip.curve_fit_batch(f, X, y, workers=1, **keywords)
        assert_identical(whole, pdip.curve_fit_batch(f, X, y, workers=3, **keywords))
        p, covariance, batch = pdip.curve_fit_batch(f, X, y[::-1], **keywords)
        assert_identical(whole, (p[::-1], covariance[::-1], batch[::-1]))


def test_processes_and_a_memory_map(tmp_path):
    y = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", np.float32, (200, 30))
    y[:] = noisy(fits=200)
    arguments = (lambda x, a, b, c: a * np.exp(-b * x) + c, X, y)
    row = {"constraints": {"type": "ineq", "fun": lambda p: 3.25 - p[0] * p[1]}}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        found = pdip.curve_fit_batch(*arguments, executor=executor, **row)
    assert_identical(found, pdip.curve_fit_batch(*arguments, **row))


def test_a_checkpoint_resumes_the_same_call_and_no_other(tmp_path):
    y, seen = noisy(fits=2000), []

    def interrupt(done, total):
        if done > 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pdip.curve_fit_batch(decay, X, y, workers=1, checkpoint=tmp_path, progress=interrupt)
    found = pdip.curve_fit_batch(
        decay, X, y, checkpoint=tmp_path, progress=lambda k, _: seen.append(k)
    )
    assert 10 < seen[0] and seen[-1] == 2000
    assert_identical(found, pdip.curve_fit_batch(decay, X, y))
    same = {"f": decay, "xdata": X, "ydata": y}
    for change in (
        {"f": mixed_decay},
        {"xdata": X + 1e-12},
        {"ydata": y[::-1]},
        {"p0": TRUE},
        {"sigma": 2.0},
        {"absolute_sigma": True},
        {"loss": "huber"},
        {"constraints": {"type": "ineq", "fun": lambda p: p[0]}},
    ):
        with pytest.raises(ValueError, match="another batch"):
            pdip.curve_fit_batch(**same | change, checkpoint=tmp_path)


def test_the_error_bars_cover_the_truth_as_often_as_they_should():
    p, covariance, _ = pdip.curve_fit_batch(
        decay, X, noisy(fits=20_000), sigma=0.05, absolute_sigma=True
    )
    is_covered = abs(p - TRUE) < np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    assert_allclose(is_covered.mean(axis=0), 0.6827, atol=0.012)


def test_no_rows():
    p, covariance, batch = pdip.curve_fit_batch(decay, X, np.zeros((0, 30)))
    assert p.shape == (0, 3) and covariance.shape == (0, 3, 3) and len(batch) == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ydata": np.ones(30)}, r"shape \(fits, points\)"),
        ({"ydata": np.ones((4, 29))}, "has 29 points"),
        ({"sigma": np.ones(4)}, "sigma has shape"),
        ({"p0": np.ones((5, 3))}, "differ in their number"),
        ({"workers": 0}, "workers must be"),
        ({"callback": print}, "unexpected keyword"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pdip.curve_fit_batch(**{"f": decay, "xdata": X, "ydata": noisy(fits=4), **keywords})


def test_a_singular_point_in_each_rows_own_x():
    def blurred(x, a, b, c):
        return np.convolve(a * np.exp(-((x / b) ** c)), [0.25, 0.5, 0.25], "same")

    x, truth = np.linspace(0, [8, 9, 10], 30).T, [2.0, 3.0, 0.7]
    p = pdip.curve_fit_batch(blurred, x, [blurred(row, *truth) for row in x], [1, 1, 1])[0]
    assert_allclose(p, [truth] * 3, rtol=1e-7)


def test_an_exception_at_a_start_of_zero_is_that_fits_own():
    def line(x, slope, base):
        if slope == 7.0:
            raise ValueError("on purpose")
        return slope * x + base

    p, _, batch = pdip.curve_fit_batch(
        line, X, [2 * X + 1] * 3, [[1, 0], [7, 0], [1, 0]], trace=False
    )
    assert "objective" in batch.message[1] and "on purpose" in batch.message[1]
    assert_array_equal(batch.x[1], [7, 0])
    assert_allclose(p[[0, 2]], [[2, 1]] * 2)


def test_exact_curvature_ends_fits_sooner_and_no_less_accurately():
    y = noisy(fits=100)
    p, covariance, traced = pdip.curve_fit_batch(decay, X, y)
    called = pdip.curve_fit_batch(opaque_decay, X, y, jac=decay_jacobian)[2]
    assert traced.nit.mean() < called.nit.mean() - 0.3
    misses = (p - [exact_fit(X, row)[0] for row in y]) / np.sqrt(covariance.diagonal(0, 1, 2))
    assert abs(misses).max() < 3e-6
