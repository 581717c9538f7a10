"""Problems from Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981).

Rows are written as in the book: equalities are 0, and inequalities are at least 0.
"""

from typing import NamedTuple

import numpy as np
from numpy import exp, log, pi, sin, sqrt

import pdip_numba as pdip

INF = np.inf


class Model(NamedTuple):
    objective: object
    x0: list
    optimum: float
    equalities: object = lambda x: []
    inequalities: object = lambda x: []
    bounds: tuple = (-INF, INF)

    def rows(self, x):
        return np.array([*self.equalities(x), *self.inequalities(x)])

    def limits(self):
        x = np.array(self.x0, float)
        counts = [len(self.equalities(x)), len(self.inequalities(x))]
        return np.zeros(sum(counts)), np.repeat([0.0, INF], counts)

    def problem(self, x0=None, **keywords):
        if len(self.limits()[0]):
            keywords |= {"constraints": self.rows, "constraint_bounds": self.limits()}
        start = self.x0 if x0 is None else x0
        return pdip.Problem(self.objective, start, bounds=self.bounds, **keywords)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def complex_step(function, x):
    """The derivative to rounding, by a method that the package does not use."""
    return np.array([np.imag(function(x + 1e-30j * e)) / 1e-30 for e in np.eye(len(x))]).T


def assert_kkt(model, result, tol=1e-6):
    """Feasibility, stationarity, signs and complementarity, from the model's own functions."""
    x, size = result.x, len(result.x)
    values = np.concatenate([x, model.rows(x)])
    lower, upper = (
        np.concatenate([np.broadcast_to(box, size), rows])
        for box, rows in zip(model.bounds, model.limits())
    )
    assert np.all(values[:size] >= lower[:size]) and np.all(values[:size] <= upper[:size])
    assert np.all(values >= lower - tol) and np.all(values <= upper + tol)
    gradient = complex_step(model.objective, x)
    scale = max(1.0, abs(gradient).max())
    pull = result.y @ complex_step(model.rows, x) if len(result.y) else 0.0
    assert abs(gradient + pull + result.z).max() <= tol * scale
    multipliers = np.concatenate([result.z, result.y])
    gap = np.where(multipliers > 0, upper - values, values - lower).clip(0, 1)
    assert abs(multipliers * gap).max() <= tol * scale


# fmt: off
MODELS = {
    1: Model(rosenbrock, [-2, 1], 0, bounds=([-INF, -1.5], INF)),
    5: Model(lambda x: sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1,
             [0, 0], -sqrt(3) / 2 - pi / 3, bounds=([-1.5, -3], [4, 3])),
    6: Model(lambda x: (1 - x[0]) ** 2, [-1.2, 1], 0, lambda x: [10 * (x[1] - x[0] ** 2)]),
    7: Model(lambda x: log(1 + x[0] ** 2) - x[1], [2, 2], -sqrt(3),
             lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4]),
    10: Model(lambda x: x[0] - x[1], [-10, 10], -1,
              inequalities=lambda x: [-3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2 + 1]),
    12: Model(lambda x: 0.5 * x[0] ** 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1], [0, 0], -30,
              inequalities=lambda x: [25 - 4 * x[0] ** 2 - x[1] ** 2]),
    14: Model(lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [2, 2], 9 - 2.875 * sqrt(7),
              lambda x: [x[0] - 2 * x[1] + 1], lambda x: [1 - x[0] ** 2 / 4 - x[1] ** 2]),
    18: Model(lambda x: 0.01 * x[0] ** 2 + x[1] ** 2, [2, 2], 5, bounds=([2, 0], 50),
              inequalities=lambda x: [x[0] * x[1] - 25, x[0] ** 2 + x[1] ** 2 - 25]),
    19: Model(lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3, [20.1, 5.84], -6961.81381,
              inequalities=lambda x: [(x[0] - 5) ** 2 + (x[1] - 5) ** 2 - 100,
                                      82.81 - (x[1] - 5) ** 2 - (x[0] - 6) ** 2],
              bounds=([13, 0], 100)),
    23: Model(lambda x: x[0] ** 2 + x[1] ** 2, [3, 1], 2, bounds=(-50, 50),
              inequalities=lambda x: [x[0] + x[1] - 1, x[0] ** 2 + x[1] ** 2 - 1,
                                      9 * x[0] ** 2 + x[1] ** 2 - 9, x[0] ** 2 - x[1], x[1] ** 2 - x[0]]),
    26: Model(lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4, [-2.6, 2, 2], 0,
              lambda x: [(1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3]),
    27: Model(lambda x: 0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2, [2, 2, 2], 0.04,
              lambda x: [x[0] + x[2] ** 2 + 1]),
    29: Model(lambda x: -x[0] * x[1] * x[2], [1, 1, 1], -16 * sqrt(2),
              inequalities=lambda x: [48 - x[0] ** 2 - 2 * x[1] ** 2 - 4 * x[2] ** 2]),
    34: Model(lambda x: -x[0], [0, 1.05, 2.9], -log(log(10)), bounds=(0, [100, 100, 10]),
              inequalities=lambda x: [x[1] - exp(x[0]), x[2] - exp(x[1])]),
    35: Model(lambda x: 9 - 8 * x[0] - 6 * x[1] - 4 * x[2] + 2 * x[0] ** 2 + 2 * x[1] ** 2 + x[2] ** 2
              + 2 * x[0] * (x[1] + x[2]), [0.5] * 3, 1 / 9, bounds=(0, INF),
              inequalities=lambda x: [3 - x[0] - x[1] - 2 * x[2]]),
    38: Model(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
              + (1 - x[2]) ** 2 + 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2)
              + 19.8 * (x[1] - 1) * (x[3] - 1), [-3, -1, -3, -1], 0, bounds=(-10, 10)),
    39: Model(lambda x: -x[0], [2] * 4, -1,
              lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
    40: Model(lambda x: -np.prod(x), [0.8] * 4, -0.25,
              lambda x: [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]]),
    43: Model(lambda x: x @ ([1, 1, 2, 1] * x) + x @ np.array([-5, -5, -21, 7]), [0] * 4, -44,
              inequalities=lambda x: [8 - x @ x - x[0] + x[1] - x[2] + x[3],
                                      10 - x @ ([1, 2, 1, 2] * x) + x[0] + x[3],
                                      5 - x @ ([2, 1, 1, 0] * x) - 2 * x[0] + x[1] + x[3]]),
    48: Model(lambda x: (x[0] - 1) ** 2 + (x[1] - x[2]) ** 2 + (x[3] - x[4]) ** 2, [3, 5, -3, 2, -2], 0,
              lambda x: [np.sum(x) - 5, x[2] - 2 * (x[3] + x[4]) + 3]),
    61: Model(lambda x: x @ ([4, 2, 2] * x) - 33 * x[0] + 16 * x[1] - 24 * x[2], [0] * 3, -143.6461422,
              lambda x: [3 * x[0] - 2 * x[1] ** 2 - 7, 4 * x[0] - x[2] ** 2 - 11]),
    64: Model(lambda x: np.sum([5, 20, 10] * x + [50000, 72000, 144000] / x), [1] * 3, 6299.842428,
              inequalities=lambda x: [1 - np.sum([4, 32, 120] / x)], bounds=(1e-5, INF)),
    65: Model(lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2, [-5, 5, 0],
              0.9535288567, inequalities=lambda x: [48 - x @ x], bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5])),
    71: Model(lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], [1, 5, 5, 1], 17.0140173,
              lambda x: [x @ x - 40], lambda x: [np.prod(x) - 25], (1, 5)),
    77: Model(lambda x: (x[0] - 1) ** 2 + (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4
              + (x[4] - 1) ** 6, [2] * 5, 0.24150513,
              lambda x: [x[0] ** 2 * x[3] + sin(x[3] - x[4]) - 2 * sqrt(2),
                         x[1] + x[2] ** 4 * x[3] ** 2 - 8 - sqrt(2)]),
    80: Model(lambda x: exp(np.prod(x)), [-2, 2, 2, -1, -1], 0.0539498478,
              lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
              bounds=([-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3)),
    100: Model(lambda x: (x[0] - 10) ** 2 + 5 * (x[1] - 12) ** 2 + x[2] ** 4 + 3 * (x[3] - 11) ** 2
               + 10 * x[4] ** 6 + 7 * x[5] ** 2 + x[6] ** 4 - 4 * x[5] * x[6] - 10 * x[5] - 8 * x[6],
               [1, 2, 0, 4, 0, 1, 1], 680.6300573,
               inequalities=lambda x: [
                   127 - 2 * x[0] ** 2 - 3 * x[1] ** 4 - x[2] - 4 * x[3] ** 2 - 5 * x[4],
                   282 - 7 * x[0] - 3 * x[1] - 10 * x[2] ** 2 - x[3] + x[4],
                   196 - 23 * x[0] - x[1] ** 2 - 6 * x[5] ** 2 + 8 * x[6],
                   -4 * x[0] ** 2 - x[1] ** 2 + 3 * x[0] * x[1] - 2 * x[2] ** 2 - 5 * x[5] + 11 * x[6]]),
    106: Model(lambda x: x[0] + x[1] + x[2], [5000] * 3 + [200, 350, 150, 225, 425], 7049.24802,
               inequalities=lambda x: [
                   1 - 0.0025 * (x[3] + x[5]), 1 - 0.0025 * (x[4] + x[6] - x[3]), 1 - 0.01 * (x[7] - x[4]),
                   x[0] * x[5] - 833.33252 * x[3] - 100 * x[0] + 83333.333,
                   x[1] * x[6] - 1250 * x[4] - x[1] * x[3] + 1250 * x[3],
                   x[2] * x[7] - 1250000 - x[2] * x[4] + 2500 * x[4]],
               bounds=([100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5)),
    110: Model(lambda x: np.sum(log(x - 2) ** 2 + log(10 - x) ** 2) - np.prod(x) ** 0.2, [9] * 10,
               -45.77846971, bounds=(2.001, 9.999)),
}  # The book gives 7049.330923 for 106; a better point has been known since.
# fmt: on
