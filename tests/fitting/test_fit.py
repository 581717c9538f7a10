"""`fit`, against lmfit, iminuit and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

import pdip_numba as pdip

T = np.linspace(0, 3, 20)


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


Y = decay(T, 2.5, 1.3, 0.5) + 0.2 * np.random.default_rng(1).normal(size=20)


@pytest.mark.parametrize("trace", [True, False])
def test_estimated_errors_agree_with_lmfit(trace):
    lmfit = pytest.importorskip("lmfit")
    theirs = lmfit.Model(decay).fit(Y, t=T, height=2, rate=1, base=0)
    fit, intervals = pdip.fit(decay, T, Y, trace=trace), theirs.conf_interval(sigmas=[0.95])
    for name, ends in fit.intervals(0.95).items():
        own = theirs.params[name]
        assert_allclose([fit.values[name], fit.errors[name]], [own.value, own.stderr], rtol=1e-4)
        assert_allclose(ends, [intervals[name][0][1], intervals[name][-1][1]], rtol=1e-5)
    assert_allclose(
        [fit.chi_square, fit.aic, fit.bic, fit.r_squared, fit.correlation[1, 2]],
        [
            theirs.chisqr,
            theirs.aic,
            theirs.bic,
            theirs.rsquared,
            theirs.params["rate"].correl["base"],
        ],
        rtol=1e-4,
    )
    assert_allclose(fit.band()[1] - fit.predict(), theirs.eval_uncertainty(sigma=0.95), rtol=1e-3)


@pytest.mark.parametrize("likelihood", ["normal", "poisson"])
def test_known_errors_agree_with_minuit(likelihood):
    iminuit = pytest.importorskip("iminuit")
    y = Y if likelihood == "normal" else np.random.default_rng(0).poisson(decay(T, 30, 1.3, 0.5))

    def misfit(height, rate):
        mean = decay(T, height, rate, 0.5)
        return np.sum(
            ((y - mean) / 0.2) ** 2 if likelihood == "normal" else 2 * (mean - y * np.log(mean))
        )

    theirs = iminuit.Minuit(misfit, y[0], 1.0)
    theirs.tol = 1e-6
    theirs.migrad().hesse().minos(cl=0.9)
    sigma = 0.2 if likelihood == "normal" else None
    fit = pdip.fit(decay, T, y, {"rate": 2}, {"base": 0.5}, {"rate": (0, None)}, sigma, likelihood)
    for name, error in theirs.merrors.items():
        assert_allclose(fit.values[name], theirs.values[name], rtol=1e-5)
        assert_allclose(fit.errors[name], theirs.errors[name], rtol=0.03)  # expected, not observed
        ends = np.subtract(fit.intervals(0.9)[name], fit.values[name])
        assert_allclose(ends, [error.lower, error.upper], rtol=1e-3)
    assert (fit.values["base"], fit.errors["base"], fit.intervals()["base"]) == (0.5, 0, (0.5, 0.5))
    assert_allclose(fit.p_value, scipy.stats.chi2.sf(fit.chi_square, 18))


def test_a_line_has_students_intervals_and_band():
    fit, line = (
        pdip.fit(lambda t, slope, base: slope * t + base, T, Y),
        scipy.stats.linregress(T, Y),
    )
    quantile = scipy.stats.t.ppf(0.995, 18)
    ends = line.slope + quantile * line.stderr * np.array([-1, 1])
    assert_allclose(fit.intervals(0.99, ["slope"])["slope"], ends, rtol=1e-6)
    ends = line.intercept + quantile * line.intercept_stderr * np.array([-1, 1])
    assert_allclose(np.ravel(fit.band([0.0], 0.99)), ends, rtol=1e-6)


def test_an_interval_ends_at_a_bound_or_is_open():
    fit = pdip.fit(decay, T, Y, bounds={"base": (0.55, None)})
    assert fit.at_bound == ("base",) and fit.intervals()["base"][0] == 0.55
    assert "on its bound" in str(fit)
    spike = 1.0 + 5.0 * (T == 0) + 0.05 * np.cos(np.pi * np.arange(20))
    with pytest.warns(OptimizeWarning, match="rate"):
        fit = pdip.fit(decay, T, spike)
    low, high = fit.intervals()["rate"]
    held = pdip.fit(decay, T, spike, fixed={"rate": low})
    assert high == np.inf and "not determined" in str(fit)
    assert_allclose(
        held.chi_square / fit.chi_square, 1 + scipy.stats.f.ppf(0.95, 1, 17) / 17, rtol=1e-4
    )


def test_a_partial_start_chooses_the_basin():
    def peak(x, height, centre, width):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    x = np.linspace(0, 1000, 200)
    y = peak(x, 900, 200, 20) + peak(x, 400, 700, 20)
    assert_allclose(pdip.fit(peak, x, y).values["centre"], 200, rtol=1e-4)
    assert_allclose(pdip.fit(peak, x, y, {"centre": 690}).values["centre"], 700, rtol=1e-4)


def test_the_kinds_of_argument():
    def model(t, height, shape="decay", rate=3.0, *, base, terms=1):
        assert shape == "decay" and terms == 1
        return decay(t, height, rate, base)

    expected = pdip.fit(decay, T, Y).values
    assert pdip.fit(model, T, Y).values == pytest.approx(expected)
    starred = pdip.fit(lambda t, *p: decay(t, *p), T, Y, dict.fromkeys(expected, 1))
    assert starred.values == pytest.approx(expected)


def test_the_report_and_what_a_result_keeps():
    x, y = T.copy(), Y.copy()
    fit = pdip.fit(decay, x, y, sigma=0.2)
    intervals, lines = fit.intervals(), [line.split() for line in str(fit).splitlines()]
    assert ["rate", f"{fit.values['rate']:.3f}", f"{fit.errors['rate']:.3f}", "16%"] in lines
    assert ["rate,", "base", f"{fit.correlation[1, 2]:+.3f}"] in lines
    assert ["p-value", f"{fit.p_value:.3g}"] in lines
    x[:], y[:] = 0.0, 0.0
    assert pickle.loads(pickle.dumps(fit)).intervals() == intervals


def test_a_failure_is_reported_and_has_no_intervals():
    with pytest.warns(OptimizeWarning, match="max_nfev=2"):
        fit = pdip.fit(decay, T, Y, max_nfev=2)
    assert not fit.success and "FAILED" in str(fit) and np.isnan(fit.errors["rate"])
    with pytest.raises(ValueError, match="the fit failed"):
        fit.intervals()


def test_the_plot_shows_the_data_the_curve_its_band_and_the_residuals(tmp_path):
    fit = pdip.fit(decay, pd.Series(T, name="time"), Y, sigma=0.2)
    top, bottom = fit.plot(tmp_path / "fit.png").axes
    grid, curve = top.lines[-1].get_data()
    assert len(grid) > 500 and bottom.get_xlabel() == "time" and (tmp_path / "fit.png").exists()
    assert_allclose(curve, decay(grid, **fit.values))
    assert_allclose(top.collections[-1].get_paths()[0].vertices[:, 1].max(), fit.band()[1].max())
    assert_allclose(bottom.lines[0].get_ydata(), (Y - decay(T, **fit.values)) / 0.2)


@pytest.mark.parametrize(
    ("f", "x"),
    [
        (lambda t, a, b: np.cumsum(a * np.exp(-b * t)), T),
        (lambda x, a, b: a * x[0] + b * x[1], [T, T**0]),
        (lambda t, a, b: a * t + b, np.arange(20).astype("M8[D]")),
    ],
)
def test_a_curve_that_cannot_be_drawn_between_the_points(f, x, tmp_path):
    fit = pdip.fit(f, x, Y)
    curve = fit.plot(tmp_path / "fit.png").axes[0].lines[-1].get_ydata()
    assert_allclose(curve[[0, -1]], fit.predict()[[0, -1]])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"start": {"rat": 1}}, "start names 'rat', but the parameters are height, rate, base"),
        ({"start": [1, 1, 1]}, "must be a dict"),
        ({"start": {"rate": np.nan}}, "finite number"),
        ({"start": {"rate": -1}, "bounds": {"rate": (0, None)}}, "outside its bounds"),
        ({"fixed": {"rate": -1}, "bounds": {"rate": (0, None)}}, "outside its bounds"),
        ({"fixed": {"height": 1, "rate": 1, "base": 1}}, "nothing to fit"),
        ({"bounds": {"rate": 3}}, r"must be \(lower, upper\)"),
        ({"bounds": {"rate": (3, 1)}}, "no room"),
        ({"weights": 1}, "unexpected keyword"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pdip.fit(decay, T, Y, **keywords)
