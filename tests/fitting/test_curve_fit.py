"""`curve_fit`, against NumPy's linear algebra and SciPy's own."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import pdip_numba as pdip

from .models import TRUE, X, decay, decay_jacobian, exact_fit, mixed_decay, noisy, opaque_decay

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


@pytest.mark.parametrize("size", [5, 30, 128, 1001])
@pytest.mark.parametrize(
    ("f", "jac", "origin"),
    [
        (decay, None, "traced"),
        (mixed_decay, None, "traced"),
        (decay, decay_jacobian, "given"),
        (opaque_decay, None, "differences"),
    ],
)
def test_each_way_to_evaluate_gives_the_fit_and_its_covariance(f, jac, origin, size):
    x = np.linspace(0.0, 4.0, size)
    y, sigma = noisy(x), 1.0 + x
    p, covariance, information, _, status = pdip.curve_fit(
        f, x, y, sigma=sigma, jac=jac, full_output=True
    )
    expected = exact_fit(x, y, sigma)
    assert information["derivatives"].startswith(origin) and status in (1, 2)
    assert_allclose(p, expected[0], rtol=1e-6)
    assert_allclose(covariance, expected[1], rtol=1e-5)
    assert_allclose(information["fvec"], (decay(x, *p) - y) / sigma, atol=1e-14)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, a, b: a * x**b,  # with x = 0 among the points
        lambda x, a, b: a * np.sin(b * x) + np.cos(b * x),
        lambda x, a, b: a * np.log(b + x) + np.sqrt(a + x),
        lambda x, a, b: a * np.tanh(x / b) - scipy.special.erf(x - b),
        lambda x, a, b: np.where(x < b, a * (x - b) ** 2, (x - b) ** 3),
        lambda x, a, b: np.piecewise(
            x, [x < b], [lambda x: a * (x - b) ** 2, lambda x: (x - b) ** 3]
        ),
        lambda x, a, b: np.piecewise(x, [x < 1, x < 0.5], [lambda x: a * x, b]),
        lambda x, a, b: a * abs(x - b) ** 3,
        lambda x, a, b: a * scipy.special.gammaln(b + x),
        lambda x, a, b: a * np.cumsum(np.exp(-b * x)),
    ],
)
def test_other_functions(f):
    y = f(X, 2.0, 1.5) + 0.01 * np.sin(7.0 * X)
    p, covariance, information, *_ = pdip.curve_fit(f, X, y, [1.8, 1.4], full_output=True)
    expected = scipy.optimize.curve_fit(f, X, y, [2.0, 1.5], method="trf", jac="3-point", **TIGHT)
    assert information["derivatives"] == "traced"
    assert_allclose(p, expected[0], rtol=1e-7)
    assert_allclose(covariance, expected[1], rtol=1e-5)


@pytest.mark.parametrize("f", [decay, opaque_decay])
@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e-12, 1.0), (1e9, 1e-9), (1.0, 1e8)])
def test_units_do_not_matter(f, y_unit, x_unit):
    units, (expected, covariance) = np.array([y_unit, 1 / x_unit, y_unit]), exact_fit(X, noisy())
    for bounds in ((-np.inf, np.inf), (0.0, 10 * units)):
        p, found = pdip.curve_fit(f, X * x_unit, noisy() * y_unit, units, bounds=bounds)
        assert_allclose(p / units, expected, rtol=1e-6)
        assert_allclose(found / np.outer(units, units), covariance, rtol=1e-5)


@pytest.mark.parametrize("f", [decay, opaque_decay])
@pytest.mark.parametrize(
    "start", [[1, 1, 1e-20], [1, 1, 1e-6], [1e-9, 1, 0], [0, 0.5, 0], [1e4, 3, -50]]
)
def test_starts_of_the_wrong_size(f, start):
    assert_allclose(pdip.curve_fit(f, X, noisy(), start)[0], exact_fit(X, noisy())[0], rtol=1e-6)


def test_exact_data_give_the_parameters_to_rounding():
    for bounds in ((-np.inf, np.inf), (0, 5)):
        assert_allclose(
            pdip.curve_fit(decay, X, decay(X, *TRUE), bounds=bounds)[0], TRUE, rtol=1e-12
        )


def test_a_symmetric_start_is_left():
    def two(x, a, b, c, d):
        return a * np.exp(-b * x) + c * np.exp(-d * x)

    p, _ = pdip.curve_fit(two, X, two(X, 3.0, 2.5, 1.0, 0.3))
    assert_allclose(np.sort(p), [0.3, 1.0, 2.5, 3.0], rtol=1e-6)


def test_a_jacobian_too_ill_conditioned_to_square():
    years = np.arange(2000.0, 2021.0)
    y = np.sin(years / 4)
    p, covariance = pdip.curve_fit(lambda t, a, b, c, d: ((a * t + b) * t + c) * t + d, years, y)
    centred, expected = np.polyfit(years - 2010, y, 3, cov=True)
    assert_allclose(np.polyval(p, years), np.polyval(centred, years - 2010), atol=1e-5)
    assert_allclose(covariance[0, 0], expected[0, 0], rtol=1e-4)


def test_correlated_errors():
    sigma = 0.01 * 0.7 ** abs(np.subtract.outer(range(30), range(30)))
    expected = scipy.optimize.curve_fit(
        decay, X, noisy(), TRUE, sigma, True, jac=decay_jacobian, **TIGHT
    )
    for jac in (None, decay_jacobian):
        found = pdip.curve_fit(decay, X, noisy(), None, sigma, True, jac=jac)
        assert_allclose(found[0], expected[0], rtol=1e-6)
        assert_allclose(found[1], expected[1], rtol=1e-6)


@pytest.mark.parametrize("f", [decay, mixed_decay, opaque_decay])
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses(f, loss):
    y, keywords = noisy() + 2.0 * (np.arange(30) % 11 == 5), {"loss": loss, "f_scale": 0.1}
    expected = scipy.optimize.curve_fit(
        decay, X, y, TRUE, method="trf", jac=decay_jacobian, **keywords, **TIGHT
    )
    found = pdip.curve_fit(f, X, y, [2.0, 1.0, 0.4], **keywords)
    assert_allclose(found[0], expected[0], rtol=1e-6)
    assert_allclose(found[1], expected[1], rtol=1e-4)


def test_an_active_bound_is_met_exactly_and_a_fixed_parameter_has_no_variance():
    reduced, covariance = pdip.curve_fit(lambda x, a, c: decay(x, a, 1.0, c), X, noisy())
    p, _ = pdip.curve_fit(decay, X, noisy(), bounds=(0, [5, 1, 5]))
    assert p[1] == 1.0
    assert_allclose(p[[0, 2]], reduced, rtol=1e-8)
    _, found = pdip.curve_fit(decay, X, noisy(), bounds=([0, 1, 0], [5, 1, 5]))
    assert_allclose(found[::2, ::2], covariance, rtol=1e-8)
    assert not found[1].any()


@pytest.mark.parametrize("f", [decay, opaque_decay])
@pytest.mark.parametrize(
    "constraints",
    [
        scipy.optimize.NonlinearConstraint(lambda p: p[0] * p[1], 3.0, 3.0),
        {"type": "ineq", "fun": lambda p: 3.0 - p[0] * p[1]},
        {"type": "eq", "fun": lambda p: float(repr(float(p[0] * p[1]))) - 3.0},
        {"type": "eq", "fun": lambda p: p[0] * p[1] - 3.0, "jac": lambda p: [p[1], p[0], 0]},
    ],
)
def test_a_constraint_is_as_good_as_eliminating_a_parameter(f, constraints):
    (a, c), reduced = pdip.curve_fit(lambda x, a, c: decay(x, a, 3.0 / a, c), X, noisy(), [2, 1])
    p, covariance = pdip.curve_fit(f, X, noisy(), constraints=constraints)
    through = np.array([[1, 0], [-3.0 / a**2, 0], [0, 1]])
    assert_allclose(p, [a, 3.0 / a, c], rtol=1e-6)
    assert_allclose(covariance, through @ reduced @ through.T, rtol=1e-4)


def test_a_constraint_can_identify_the_parameters_and_a_slack_one_changes_nothing():
    rows = scipy.optimize.LinearConstraint([[0, 0, 1, -1], [1, 0, 0, 0]], [0, -np.inf], [0, 9])
    p, covariance = pdip.curve_fit(
        lambda x, a, b, c, d: decay(x, a, b, c + d), X, noisy(), constraints=rows
    )
    expected, plain = exact_fit(X, noisy())
    assert_allclose(p[:3] * [1, 1, 2], expected, rtol=1e-6)
    assert_allclose(covariance.diagonal()[:3] * [1, 1, 4], plain.diagonal(), rtol=1e-5)


@pytest.mark.parametrize("f", [decay, opaque_decay])
def test_parameters_that_are_not_identified(f):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="a and d can make up for each other"):
        p, covariance = pdip.curve_fit(lambda x, a, b, c, d: f(x, a * d, b, c), X, noisy())
    assert np.isinf(covariance[[0, 3]]).all() and np.isinf(covariance[:, [0, 3]]).all()
    assert_allclose(covariance[1:3, 1:3], exact_fit(X, noisy())[1][1:, 1:], rtol=1e-4)
    assert_allclose([p[0] * p[3], p[1], p[2]], exact_fit(X, noisy())[0], rtol=1e-5)


def test_a_kink_at_the_minimum_and_a_noisy_model():
    def hinge(x, a, b):
        return a * np.maximum(x - b, 0.0)

    y = hinge(X, 1.0, X[12]) - 0.2 * (X == X[12])
    assert_allclose(pdip.curve_fit(hinge, X, y, [0.7, 1.0])[0], [1.0, X[12]], atol=2e-3)
    p, _ = pdip.curve_fit(lambda x, *p: opaque_decay(x, *p).astype("f4"), X, noisy(), [1, 1, 1])
    assert_allclose(p, exact_fit(X, noisy())[0], rtol=1e-3)


def test_failures_raise():
    with pytest.raises(RuntimeError, match="maximum number of function evaluations"):
        pdip.curve_fit(decay, X, noisy(), maxfev=2)
    with pytest.raises(RuntimeError, match="check jac"):
        pdip.curve_fit(decay, X, noisy(), jac=lambda *a: -decay_jacobian(*a))
    with pytest.raises(RuntimeError, match="not found"):
        pdip.curve_fit(decay, X, noisy(), constraints={"type": "ineq", "fun": lambda p: -1 - p @ p})


def test_missing_points_can_be_left_out_and_the_data_are_not_changed():
    x, y = X.copy(), noisy()
    x[3] = y[7] = np.nan
    kept, before = ~np.isnan(x + y), np.array([x, y])
    p, _ = pdip.curve_fit(decay, x, y, sigma=1.0 + X, nan_policy="omit")
    assert_allclose(p, exact_fit(x[kept], y[kept], 1.0 + x[kept])[0], rtol=1e-7)
    np.testing.assert_array_equal([x, y], before)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ydata": [np.nan] * 30}, "ydata must not contain"),
        ({"ydata": np.ones((2, 30))}, "curve_fit_batch"),
        ({"ydata": np.ones(29)}, "ydata has 29 points"),
        ({"sigma": np.ones(29)}, "incorrect shape"),
        ({"sigma": np.zeros(30)}, "must not be 0"),
        ({"sigma": -np.eye(30)}, "positive definite"),
        ({"p0": [1, 1, 1], "bounds": (2, 3)}, "outside of provided bounds"),
        ({"p0": [1, -1e3, 1]}, "not finite in the initial point"),
        ({"loss": "hinge"}, "loss must be"),
        ({"x_scale": [1, 2]}, "x_scale has shape"),
        ({"fotl": 1e-3}, "unexpected keyword"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pdip.curve_fit(**{"f": decay, "xdata": X, "ydata": noisy(), **keywords})


def test_a_fit_does_not_depend_on_those_before_it():
    first = pdip.curve_fit(decay, X, noisy(), full_output=True)
    kept = first[0].copy()
    other = pdip.curve_fit(
        decay, 2 * X, noisy(seed=1), [3, 0.4, 0.2], 1 + X, bounds=(0, [9, 0.5, 9])
    )
    again = pdip.curve_fit(decay, X, noisy(), full_output=True)
    assert other[0][1] == 0.5 and first[2]["nfev"] == again[2]["nfev"]
    np.testing.assert_array_equal([first[0], again[0]], [kept, kept])
    np.testing.assert_array_equal(first[1], again[1])


@pytest.mark.parametrize("level", [1e-8, 1e-6, 1e-4])
def test_noise_that_defeats_the_usual_differences(level):
    def rough(x, a, b, c):
        return opaque_decay(x, a, b, c) + level * np.sin(1e13 * (a + 2 * b + 3 * c) * (1 + x))

    expected, covariance = exact_fit(X, noisy())
    errors = np.sqrt(covariance.diagonal())
    p, found = pdip.curve_fit(rough, X, noisy())
    assert (abs(p - expected) < 0.2 * errors).all()
    assert_allclose(np.sqrt(found.diagonal()), errors, rtol=0.1)
    p, _, batch = pdip.curve_fit_batch(
        rough, X, np.tile(noisy(), (9, 1)), np.linspace([1, 1, 1], [3, 2, 0], 9)
    )
    assert (abs(p - expected)[batch.success] < errors).all()


@pytest.mark.parametrize("level", [1e-2, 1.0])
def test_steps_that_noise_makes_short_are_no_success(level):
    def rough(x, a, b, c):
        return opaque_decay(x, a, b, c) + level * np.sin(1e13 * (a + 2 * b + 3 * c) * (1 + x))

    starts = np.linspace([1, 1, 1], [3, 2, 0], 9)
    assert not pdip.curve_fit_batch(rough, X, np.tile(noisy(), (9, 1)), starts)[2].success.any()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "f",
    [
        lambda x, a, b, c: a * np.exp(-((x / b) ** (c / 2))),
        lambda x, a, b, c: a / (1 + (b / x) ** c),
        lambda x, a, b, c: a / (1 + np.exp(c * (np.log(x) - b))),
        lambda x, a, b, c: a / (1 + np.exp(c * (np.where(x > 3, 1e4, x) - b))),
    ],
)
def test_a_point_at_which_a_part_of_the_derivative_is_infinite(f):
    x = np.linspace(0, 4, 20)
    y = f(x, 2.0, 0.8, 1.5) + 0.01 * np.sin(9 * x)
    expected = scipy.optimize.curve_fit(f, x, y, [1.5, 1, 1], **TIGHT)
    p, covariance = pdip.curve_fit(f, x, y, [1.5, 1, 1])
    assert_allclose(p, expected[0], rtol=1e-6)
    assert_allclose(covariance, expected[1], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-60, 1e-22, 1e8, 1e30])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf)])
@pytest.mark.parametrize("base", [0.0, 1.0])
def test_the_units_of_the_data_do_not_matter(unit, bounds, base):
    expected, covariance = exact_fit(X, noisy())
    units = np.array([unit, 1, unit])
    p, found = pdip.curve_fit(decay, X, unit * noisy(), units * [1, 1, base], bounds=bounds)
    assert_allclose(p / units, expected, rtol=1e-6)
    assert_allclose(found / np.outer(units, units), covariance, rtol=1e-5)


@pytest.mark.parametrize("start", [1e-4, 1e-5, 3e-4])
def test_a_curved_valley_is_followed_to_its_end(start):
    """The loop probes far along such a valley, and the cost there must not loosen the tolerance."""

    def ageing(x, level, factor, rate):
        return level - factor * x[0] * np.exp(-rate * x[1])

    x = np.reshape(np.meshgrid([1, 4, 16, 32, 64], [180, 225, 250, 275.0]), (2, -1))
    truth = [2.6, 6e-9, -0.058]
    y = ageing(x, *truth) + 0.2 * np.sin(np.arange(20) ** 2)
    expected = scipy.optimize.curve_fit(ageing, x, y, truth, **TIGHT)[0]
    assert_allclose(pdip.curve_fit(ageing, x, y, [2, start, -0.01])[0], expected, rtol=1e-4)


def test_bounds_do_not_push_the_start_out_of_its_basin():
    def line(x, height, centre, width):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    x, truth = np.linspace(6555, 6570, 60), [1.0, 6563.0, 0.5]
    p, _ = pdip.curve_fit(line, x, line(x, *truth), [2, 6562.8, 0.6], bounds=([0, 6560, 0], np.inf))
    assert_allclose(p, truth, rtol=1e-7)


def test_a_time_stamp_as_a_differenced_parameter():
    def pulse(t, height, centre, width):
        return height * np.exp(-0.5 * ((t - centre) / width) ** 2)

    t, y = 10 * X, pulse(10 * X, 1.0, 20.0, 7.0) + 0.01 * np.sin(9 * X)
    expected = scipy.optimize.curve_fit(pulse, t, y, [1, 18, 10], **TIGHT)
    p, covariance = pdip.curve_fit(pulse, 1.7e9 + t, y, [1, 1.7e9 + 18, 10], trace=False)
    assert_allclose(p - [0, 1.7e9, 0], expected[0], rtol=1e-5)
    assert_allclose(covariance.diagonal(), expected[1].diagonal(), rtol=1e-3)


@pytest.mark.parametrize("base", [1e25, 1e30, 1e40])
def test_a_start_whose_cost_dwarfs_all_later_ones_still_leads_to_the_fit(base):
    y = noisy()
    assert_allclose(pdip.curve_fit(decay, X, y, [1, 1, base])[0], exact_fit(X, y)[0], rtol=1e-6)


def test_maxfev_counts_the_calls_for_differences_as_minpack_does():
    calls = []

    def counted(*arguments):
        calls.append(arguments)
        return decay(*arguments)

    information = pdip.curve_fit(counted, X, noisy(), [1, 1, 1], trace=False, full_output=True)[2]
    assert abs(information["nfev"] - len(calls)) <= 1 and "njev" not in information
    with pytest.raises(RuntimeError, match="maxfev=12"):
        pdip.curve_fit(counted, X, noisy(), [1, 1, 1], trace=False, maxfev=12)
    assert pdip.curve_fit(decay, X, noisy(), jac=decay_jacobian, full_output=True)[2]["njev"] > 0
    assert pdip.curve_fit(decay, X, noisy(), method="trf", kwargs={})[0].shape == (3,)


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda p: p[0]}])
def test_a_huge_bound_is_a_number(constraints):
    arguments = (lambda t, n: n * 1e-20 * np.exp(-t), X)
    keywords = {"p0": [1e20], "bounds": (0, 2e20), "constraints": constraints}
    y = 3 * np.exp(-X)
    assert_allclose(pdip.curve_fit(*arguments, y, **keywords)[0], 2e20, rtol=1e-6)
    assert_allclose(pdip.curve_fit_batch(*arguments, [y], **keywords)[0], 2e20, rtol=1e-6)
    keywords["bounds"] = (0, [[2e20], [2.5e20]])
    assert_allclose(
        pdip.curve_fit_batch(*arguments, [y, y], **keywords)[0], [[2e20], [2.5e20]], rtol=1e-6
    )


def test_a_minimum_on_a_kink_is_reached():
    def capped(x, a, b, c):
        return np.minimum(a * x + b, c)

    x = np.linspace(0, 10, 30)
    y = capped(x, 1, 0, 6) + 0.4 * np.random.default_rng(0).normal(size=(150, 30))
    p, _, batch = pdip.curve_fit_batch(capped, x, y, [1.05, 0.01, 6.3])
    moves = 1e-5 * np.random.default_rng(1).normal(size=(300, 1, 3))
    nearby = 0.5 * np.sum(
        (capped(x, *(p + moves).T[..., None]).transpose(1, 0, 2) - y) ** 2, axis=2
    )
    assert (batch.status == pdip.Status.ACCEPTABLE).any() and (nearby > batch.fun - 1e-7).all()


def beyond(value, edge, real):
    """0 in a trace. In a real call it is `real` beyond the edge, which is far from the start."""
    return real if type(value) is np.float64 and value > edge else 0.0


def mismatch():
    return pytest.warns(RuntimeWarning, match="without tracing")


@pytest.mark.parametrize("f", [decay, mixed_decay])
def test_a_trace_that_the_function_denies_is_dropped(f):
    def tilted(x, a, b, c):
        return f(x, a + beyond(a, 2.0, 1.0) * (a - 2.0), b, c)

    expected = exact_fit(X, noisy())[0]
    expected[0] = 1.0 + 0.5 * expected[0]
    with mismatch():
        assert_allclose(pdip.curve_fit(tilted, X, noisy(), [1, 1, 1])[0], expected, rtol=1e-6)
    with mismatch():
        p, _, batch = pdip.curve_fit_batch(tilted, X, [noisy()] * 5, [1, 1, 1])
    assert_allclose(p, [expected] * 5, rtol=1e-6)
    assert batch.derivatives.startswith("differences")


def test_a_nan_of_the_real_function_is_no_agreement():
    with mismatch():
        result = pdip.least_squares(lambda p: p - 9.0 + beyond(p[0], 5.0, np.nan), [1.0])
    assert not result.success and result.x[0] <= 5.0


def test_a_traced_constraint_is_checked_too():
    row = {"type": "ineq", "fun": lambda p: 2.4 - p[0] - beyond(p[0], 2.0, 1.0) * (p[0] - 2.0)}
    with mismatch():
        single = pdip.curve_fit(decay, X, noisy(), [1, 1, 1], constraints=row)[0]
    with mismatch():
        many = pdip.curve_fit_batch(decay, X, [noisy()] * 2, [1, 1, 1], constraints=row)[0]
    assert_allclose([single[0], *many[:, 0]], 2.2, rtol=1e-6)
