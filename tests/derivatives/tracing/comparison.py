"""Compare a traced function with the real one at ordinary points, edges and extremes.

The solver's x is finite, so each input is a quotient of two variables. That reaches NaN, the
infinities and both zeros, as a model's intermediate values do.
"""

import itertools
import warnings

import numpy as np

import pdip_numba as pdip
from tests.derivatives.tracing.support import ENGINES, assert_close, slope_along, using

EDGES = [0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 3.0, -3.3, 0.3, 1e-20, -1e-20, 40.0, -40.0]
OVERFLOWING = [800.0, -800.0]  # in an exponential
EXTREMES = [np.inf, -np.inf, 1e300, -1e300]  # here a trace may be undefined, but never wrong
SPECIAL = [*EDGES, *OVERFLOWING, np.nan, *EXTREMES]


def as_variables(inputs):
    is_finite = np.isfinite(inputs)
    numerators = np.where(is_finite, inputs, np.nan_to_num(np.sign(inputs)))
    return np.concatenate([numerators, is_finite.astype(float)])


def grid(count, rng, values=SPECIAL, most=450):
    """Points with `count` inputs: all combinations of these values, or a sample of them."""
    if len(values) ** count <= most:
        special = np.array(list(itertools.product(values, repeat=count)))
    else:
        special = rng.choice(values, (most, count))
    ordinary = rng.normal(size=(50, count)) * 10.0 ** rng.uniform(-1, 1, (50, count))
    return np.concatenate([special, ordinary])


def mixtures(start, rng, values=SPECIAL, count=40):
    """Points near `start` in which a few inputs, or all, are special."""
    points = start * rng.uniform(0.5, 1.5, (count, len(start)))
    points[::3] *= rng.choice([-1, 1], points[::3].shape)
    is_special = rng.random(points.shape) < rng.choice([0, 0.15, 0.5], (count, 1))
    points = np.where(is_special, rng.choice(values, points.shape), points)
    return np.concatenate(
        [points, np.outer([k for k in (0, np.nan) if k in values], start * 0 + 1)]
    )


def real_values(function, inputs):
    """None if the library raises."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return np.array(function(inputs.copy()), float).ravel()
        except (ValueError, ArithmeticError, np.linalg.LinAlgError):
            return None


def traced(function, start, engine):
    """The problem whose rows are the function's values, after a check of its derivatives."""
    size, x = len(start), as_variables(np.asarray(start, float))

    def rows(x):
        return np.ravel(np.asarray(function(x[:size] / x[size:]), float))

    with using(engine), np.errstate(all="ignore"):
        problem = pdip.Problem(lambda x: 0.0, x, constraints=rows, constraint_bounds=(0, None))
        assert problem.derivatives["hessian"].kind == "exact", problem.derivatives["jacobian"]
    rng, expected = np.random.default_rng(0), rows(x)
    is_defined, direction = np.isfinite(expected), rng.uniform(-1, 1, len(x))
    assert is_defined.any()
    weights = rng.normal(size=len(expected)) * is_defined
    slopes = slope_along(lambda x: rows(x)[is_defined], x, direction, 1e-5)
    assert_close((problem.jacobian(x) @ direction)[is_defined], slopes, 1e-6)

    def gradient(x):
        return weights[is_defined] @ problem.jacobian(x).tocsr()[np.flatnonzero(is_defined)]

    curvatures = slope_along(gradient, x, direction, 1e-5)
    assert_close(problem.hessian(x, weights) @ direction, curvatures, 2e-6)
    return problem


def differences(found, expected, is_extreme, floor):
    """Where the trace is wrong. `floor` is the error that rounding may leave near 0."""
    with np.errstate(all="ignore"):
        is_close = abs(found - expected) <= 1e-9 * np.minimum(abs(found), abs(expected)) + floor
    is_same = is_close | (found == expected) | (np.isnan(found) & np.isnan(expected))
    return ~is_same & ~(is_extreme & ~np.isfinite(found))


def assert_same_entry_by_entry(function, start, points, skipped=None, logarithms=False):
    """For a function of arrays that works on each entry alone. It may return several arrays."""
    count, wrong = len(start), {}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = np.array(function(*points.T), float).reshape(-1, len(points))
        is_compared = np.ones(expected.shape, bool) if skipped is None else ~skipped(*points.T)
    is_extreme = (abs(points) >= 1e300).any(1)
    for engine, lanes in zip(ENGINES, (8, 128)):  # 128 entries make a long array

        def whole(inputs):
            np.exp(np.ones(2048) * inputs[0])  # and this shows that the model has such arrays
            return function(*inputs.reshape(count, -1))

        spread = np.outer(start, np.linspace(1, 1.01, lanes)).ravel()
        problem = traced(whole, spread, engine)
        blocks = np.resize(points, (-(-len(points) // lanes), lanes, count))
        found = [problem.constraints(as_variables(k.T.ravel())).reshape(-1, lanes) for k in blocks]
        found = np.concatenate(found, 1)[:, : len(points)]
        # A library's logarithm of a probability may underflow, where the trace's does not.
        underflows = np.reshape(logarithms, (-1, 1)) & (expected == -np.inf) & (found < -36)
        is_wrong = differences(found, expected, is_extreme, 1e-13) & is_compared & ~underflows
        for row, k in np.argwhere(is_wrong):
            case = int(row), tuple(points[k].tolist())
            wrong[case] = engine, float(found[row, k]), float(expected[row, k])
    assert not wrong, report(wrong)


def assert_same(function, start, points, is_nan_ordinary=False):
    """For any function of a vector. Where the library raises, the trace must be undefined."""
    expected, wrong = [real_values(function, point) for point in points], {}
    for engine in ENGINES:
        problem = traced(function, start, engine)
        for point, values in zip(points, expected):
            found = problem.constraints(as_variables(point))
            is_extreme = (abs(point) >= 1e300).any() or (
                np.isnan(point).any() and not is_nan_ordinary
            )
            if values is None:
                is_wrong = np.isfinite(found).all(keepdims=True) & (not is_extreme)
                values = found * np.nan
            else:
                sizes = abs(np.r_[point, values, 1.0])
                floor = 1e-11 * sizes[np.isfinite(sizes)].max()
                is_wrong = differences(found, values, is_extreme, floor)
                if not is_nan_ordinary and not np.isfinite(found).all():
                    # A trace skips a product's constant zeros, so less of it may be undefined.
                    is_wrong &= np.isfinite(values)
            for row in np.flatnonzero(is_wrong)[:1]:
                case = int(row), tuple(point.round(21).tolist())
                wrong[case] = engine, float(found[row]), float(values[row])
    assert not wrong, report(wrong)


def report(wrong):
    lines = [
        f"result {row} at {np.array(point)}: {found} by {engine}, not {expected}"
        for (row, point), (engine, found, expected) in wrong.items()
    ]
    return "\n".join([f"{len(lines)} differences", *lines[:: 1 + len(lines) // 12]])
