"""Masks, dates, pandas columns, leading axes and counts, in single fits and in batches."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import pdip_numba as pdip

from .models import TRUE, X, decay, exact_fit, mixed_decay, noisy, opaque_decay


def every_way(f, x, y, **keywords):
    """The parameters from `curve_fit`, `curve_fit_batch` and `fit`."""
    rows = np.ma.array([y]) if np.ma.isMaskedArray(y) else [y]
    return (
        pdip.curve_fit(f, x, y, **keywords)[0],
        pdip.curve_fit_batch(f, x, rows, **keywords)[0][0],
        list(pdip.fit(f, x, y, **keywords).values.values()),
    )


@pytest.mark.parametrize("f", [decay, mixed_decay, opaque_decay])
@pytest.mark.parametrize("masked", ["x", "y", "sigma"])
def test_a_masked_point_is_left_out(f, masked):
    parts, is_kept = {"x": X.copy(), "y": noisy(), "sigma": 1 + X}, np.arange(30) != 20
    expected = exact_fit(*(part[is_kept] for part in parts.values()))[0]
    parts[masked][20] = 50
    parts[masked] = np.ma.masked_array(parts[masked], ~is_kept)
    for p in every_way(f, parts["x"], parts["y"], sigma=parts["sigma"]):
        assert_allclose(p, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "dates",
    [
        np.arange(9).astype("M8[D]") + 19000,
        np.arange(9).astype("m8[s]"),
        pd.Series(pd.date_range("2024-01-01", periods=9, unit="s")),
        pd.date_range("2024-01-01", periods=9, tz="Europe/Paris", unit="s"),
    ],
)
def test_dates_count_in_their_own_unit(dates):
    counts = np.asarray(getattr(dates, "values", dates)).astype("i8")
    y = 2.0 * np.arange(9) + np.sin(np.arange(9))
    for p in every_way(lambda t, a, b: a * t + b, dates, y):
        assert_allclose(p[0], np.polyfit(counts - counts[0], y, 1)[0], rtol=1e-8)


def test_a_model_may_use_the_methods_of_a_column_or_a_table():
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=9), "unused": np.nan})
    table["x"], y = np.arange(9.0), 2.0 * np.arange(9) + np.sin(np.arange(9))
    for f, x in (
        (lambda t, a, b: a * t.dt.day + b, table.day),
        (lambda t, a, b: a * t.x.values + b, table),
    ):
        for p in every_way(f, x, pd.Series(y)):
            assert_allclose(p[0], np.polyfit(np.arange(9), y, 1)[0], rtol=1e-8)


@pytest.mark.parametrize("dtype", [float, "Float64"])
def test_a_gap_in_a_column_is_a_gap_in_an_array(dtype):
    x, y = pd.Series(np.where(np.arange(30) == 5, np.nan, X), dtype=dtype), noisy()
    expected = exact_fit(np.delete(X, 5), np.delete(y, 5))[0]
    assert_allclose(pdip.curve_fit_batch(decay, x, pd.DataFrame([y]))[0][0], expected, rtol=1e-6)
    assert_allclose(pdip.curve_fit(decay, x, y, nan_policy="omit")[0], expected, rtol=1e-6)
    assert_allclose(list(pdip.fit(decay, x, y).values.values()), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="xdata must not contain"):
        pdip.curve_fit(decay, x, y)


def test_a_stack_of_images_gives_images():
    stack = np.ascontiguousarray(noisy(fits=12).reshape(3, 4, 30).transpose(2, 0, 1))
    stack[:, 2, 1] = np.nan
    sigma, p0 = np.linspace(1, 2, 3)[:, None, None] + X, np.tile(TRUE, (4, 1))
    p, covariance, batch = pdip.curve_fit_batch(decay, X, np.moveaxis(stack, 0, -1), p0, sigma)
    assert p.shape == batch.errors.shape == (3, 4, 3) and covariance.shape == (3, 4, 3, 3)
    assert_array_equal(np.argwhere(~batch.success), [[2, 1]])
    assert (
        "missing" in batch.message[2, 1]
        and batch[2].success.shape == batch[:2, :2].nit.ravel().shape
    )
    expected = exact_fit(X, stack[:, 1, 2], sigma[1, 0])
    assert_allclose(batch[1, 2].x, expected[0], rtol=1e-6)
    assert_allclose(covariance[1, 2], expected[1], rtol=1e-5)
    row = pickle.loads(pickle.dumps(batch)).to_dataframe().loc[1, 2]
    assert_allclose([row.b, row.b_error], [expected[0][1], expected[1][1, 1] ** 0.5], rtol=1e-5)
    assert row.traced and batch.derivatives == "traced" and len(batch[batch.success]) == 11
    with pytest.raises(ValueError, match=r"p0 has shape \(5, 3\)"):
        pdip.curve_fit_batch(decay, X, np.moveaxis(stack, 0, -1), np.ones((5, 3)))


def test_each_pixel_may_have_its_own_x_and_a_batch_says_when_it_was_not_traced():
    x = X * np.linspace(1, 2, 6).reshape(2, 3, 1)
    p, _, batch = pdip.curve_fit_batch(decay, x, decay(x, *TRUE), trace=False)
    assert_allclose(p, np.broadcast_to(TRUE, (2, 3, 3)), rtol=1e-7)
    assert batch.derivatives.startswith("differences") and not batch.to_dataframe().traced.any()


def lifetime(t, height, tau, background):
    return height * np.exp(-t / tau) + background


@pytest.mark.parametrize("trace", [True, False])
def test_counts_get_the_maximum_of_poissons_likelihood(trace):
    t = np.linspace(0, 12, 64)
    y = np.random.default_rng(0).poisson(lifetime(t, 20, 2, 0.5))

    def score(p):
        slopes = np.array([np.exp(-t / p[1]), p[0] * t / p[1] ** 2 * np.exp(-t / p[1]), t**0])
        return slopes @ (1 - y / lifetime(t, *p)), slopes / lifetime(t, *p) @ slopes.T

    expected = scipy.optimize.root(lambda p: score(p)[0], [20, 2, 0.5], tol=1e-13).x
    for p in every_way(lifetime, t, y, likelihood="poisson", trace=trace):
        assert_allclose(p, expected, rtol=1e-6)
    covariance = pdip.curve_fit(lifetime, t, y, [9, 1, -1], likelihood="poisson", trace=trace)[1]
    assert_allclose(covariance, np.linalg.inv(score(expected)[1]), rtol=1e-4)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf)])
def test_lifetimes_from_few_counts_have_no_bias(bounds):
    t = np.linspace(0, 12, 64)
    y = np.random.default_rng(0).poisson(lifetime(t, 20, 2, 0.05), (2000, 64)).astype(np.uint16)
    p, _, batch = pdip.curve_fit_batch(lifetime, t, y, bounds=bounds, likelihood="poisson")
    assert batch.success.all() and abs(np.median(p[:, 1]) - 2) < 0.03
    assert lifetime(t, *p.T[:, :, None]).min() > -1e-2
    assert 0.62 < np.mean(abs(p[:, 1] - 2) < batch.errors[:, 1]) < 0.75


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"y": -noisy()}, "negative values"),
        ({"sigma": 2.0}, "takes no sigma"),
        ({"loss": "huber"}, "no robust loss"),
        ({"likelihood": "binomial"}, "likelihood must be"),
    ],
)
def test_what_is_not_counts_is_refused(keywords, message):
    keywords = {"y": noisy(), "likelihood": "poisson"} | keywords
    y = keywords.pop("y")
    for function, data in ((pdip.curve_fit, y), (pdip.curve_fit_batch, [y]), (pdip.fit, y)):
        with pytest.raises(ValueError, match=message):
            function(decay, X, data, **keywords)
