"""One model of each kind, for the files of release 0.2.0 and later. As in `models.py`, the files
name these functions and hold digests of their code, so nothing here may change.
"""

import numpy as np
from scipy import sparse, special, stats

import pdip_numba as pdip
from tests.formats import nl_writer
from tests.stored import models

KNOTS, LEVELS = np.array([-2.0, 0.0, 1.0, 3.0]), np.array([3.0, 1.0, 0.5, 2.0])
TIMES = np.arange(600.0) / 100
DESIGN = np.column_stack([np.ones(600), np.sin(7 * TIMES), np.cos(11 * TIMES)])
COUNTS = np.floor(np.exp(DESIGN @ [1.0, 0.5, -0.3]) + np.sin(97 * TIMES) ** 2)
AGES = np.arange(12.0) / 4
CURVES = (1 + np.arange(12.0)[:, None]) * np.exp(-0.7 * AGES) + 0.01 * np.sin(40 * AGES)


def scalar_kinks(x, p):
    return abs(x[0] - p[0]) + max(x[1], -2 * x[1]) + 0.3 * (x[0] + x[1] - 2) ** 2


def scalar_table(x, p):
    return np.interp(x[0], KNOTS, LEVELS) + (x[1] - p[0] * x[0]) ** 2 + 0.1 * x[1] ** 2


def scalar_special(x, p):
    shape = special.gammaln(x[0]) + special.i0(x[1]) - p[0] * special.erf(x[1])
    return shape + (special.betainc(2.0, 3.0, x[2]) - 0.5) ** 2


def array_kinks(x, p):
    return np.sum(abs(DESIGN @ x - COUNTS)) + p[0] * np.sum(np.maximum(x, 0) ** 2)


def array_table(x, p):
    return np.sum((np.interp(TIMES - 2, KNOTS, LEVELS) * x[0] + x[1] - COUNTS) ** 2) + p[0] * x @ x


def array_special(x, p):
    scores = DESIGN @ x
    chances = special.log_ndtr(scores) + stats.poisson.logpmf(COUNTS, np.exp(scores))
    return p[0] * x @ x - np.sum(chances)


def distance_hessian(x, y, obj_factor, p):
    return sparse.eye_array(2) * 2 * (obj_factor + y[0])


def distance_diagonal(x, y, obj_factor, p):
    return np.full(2, 2 * (obj_factor + y[0]))


class Well:
    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return -np.sum((x - self.centre) ** 2)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def branching_decay(t, height, rate):
    return height * np.exp(-rate * t) if rate > -50 else 0 * t


def decay_residuals(p):
    return decay(AGES, *p) - CURVES[0]


def problems():
    given = {"gradient": models.distance_gradient, "jacobian": models.radius_jacobian}
    diagonal = ([0, 1], [0, 1])
    return {
        "scalar_kinks": pdip.Problem(scalar_kinks, [3.0, 1.0], params=[1.0]),
        "scalar_table": pdip.Problem(scalar_table, [2.0, 0.0], bounds=(-2, 3), params=[1.0]),
        "scalar_special": pdip.Problem(
            scalar_special, [2.0, 0.0, 0.5], bounds=([0.1, -3, 0], [5, 3, 1]), params=[1.0]
        ),
        "array_kinks": pdip.Problem(array_kinks, np.ones(3), params=[1.0]),
        "array_table": pdip.Problem(array_table, np.ones(2), params=[1.0]),
        "array_special": pdip.Problem(array_special, np.zeros(3), params=[1.0]),
        "given_sparse": models.disc(**given, hessian=distance_hessian),
        "given_structure": models.disc(
            **given, hessian=distance_diagonal, hessian_structure=diagonal
        ),
        "differenced": models.disc(trace=False, hessian_structure=diagonal),
        "maximised": pdip.Problem(
            Well(np.array([1.0, 5.0])), [0, 0], bounds=(-1e20, 3), maximize=True
        ),
        "nl_smooth": pdip.read_nl("models/smooth.nl"),
        "nl_kinks": pdip.read_nl("models/kinks.nl"),
        "nl_jumps": pdip.read_nl("models/jumps.nl"),
    }


def _with_rows(expressions):
    """The nearest point to (0.3, 0.8, 0.55), with a loose row for each expression."""
    squares = [(5, (1, f"v{j}", value), 2) for j, value in enumerate([0.3, 0.8, 0.55])]
    rows = [(expression, {0: 0, 1: 0, 2: 0}, -50, 50) for expression in expressions]
    return nl_writer.minimise((54, *squares), [0.4, 0.7, 0.5], rows=rows, bounds=[(0.1, 0.9)] * 3)


def nl_models():
    """Between them, they have every operator of the format that is read."""
    unary = [16, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 49, 50, 51, 53, 77, 79]
    smooth = [(code, "v0") for code in unary] + [(52, (0, "v0", 2)), (76, "v0", 2.5), (78, 2, "v1")]
    smooth += [(code, "v0", "v1") for code in (0, 1, 2, 3, 5, 48)] + [(80, "v2", 2.5)]
    kinks = [(15, (1, "v0", 0.5)), (6, "v1", "v0"), (11, "v0", "v1", "v2"), (12, "v0", "v1", "v2")]
    kinks += [(64, -1.0, 0.5, 2.0, "v1")]
    low, high = (22, "v0", 0.5), (29, "v1", 0.5)
    tests = [(code, "v0", "v1") for code in (22, 23, 24, 28, 29, 30)]
    tests += [
        (20, low, high),
        (21, low, high),
        (34, low),
        (70, low, high, low),
        (71, low, high, low),
    ]
    jumps = [(35, test, (2, "v2", "v2"), (41, "v2")) for test in tests]
    jumps += [(13, (2, 3, "v1")), (14, (2, 3, "v1")), (4, "v1", "v0"), (55, "v1", "v0")]
    return {"smooth": _with_rows(smooth), "kinks": _with_rows(kinks), "jumps": _with_rows(jumps)}


def batches():
    """For each checkpoint, a function that makes the call that wrote it."""
    weights, starts = 1 + np.arange(12.0)[:, None] / 4, 0.2 + np.arange(36.0).reshape(12, 3) / 60
    gaps = np.where(np.arange(144).reshape(12, 12) % 17 == 0, np.nan, CURVES)
    spread = 0.01 * 0.5 ** abs(np.subtract.outer(np.arange(12), np.arange(12)))[None]
    row = {"type": "ineq", "fun": lambda p: 0.6 - p[1]}

    def solves(name, **keywords):
        return lambda **how: pdip.solve_batch(problems()[name], **keywords, **how)

    def fits(f, x, y, **keywords):
        return lambda **how: pdip.curve_fit_batch(f, x, y, **keywords, **how)

    return {
        "scalar_kinks": solves("scalar_kinks", params=weights),
        "array_special": solves("array_special", params=weights, max_iter=50),
        "given_structure": solves("given_structure", constraint_bounds=(None, weights)),
        "maximised": solves("maximised", bounds=(-1e20, weights)),
        "nl_smooth": solves("nl_smooth", x0=starts),
        "nl_kinks": solves("nl_kinks", x0=starts),
        "nl_jumps": solves("nl_jumps", x0=starts),
        "fits": fits(decay, AGES, CURVES, p0=[1, 1]),
        "fits_by_row": fits(
            decay,
            AGES + 0 * CURVES,
            gaps,
            p0=weights + np.zeros(2),
            sigma=0.1 + CURVES,
            bounds=(0, 50),
        ),
        "fits_robust": fits(decay, AGES, CURVES, p0=[1, 1], loss="soft_l1", constraints=row),
        "fits_untraced": fits(branching_decay, AGES, CURVES, p0=[1, 1], sigma=spread),
    }
