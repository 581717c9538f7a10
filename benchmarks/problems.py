"""Problems for the benchmarks, and an error measure that does not trust the solver."""

import os

import numpy as np

import pdip_numba as pdip
from pdip_numba.examples import control, hs71
from pdip_numba.examples.power_flow import power_flow_problem

# CI sets this: it runs every benchmark for breakage, so the long ones run at a small size.
SMALL = os.environ.get("PDIP_BENCH_SMALL") == "1"


class DenseNonconvex:
    """min x'Px / 2 + q'x + sum(x^4) / 4 with P indefinite, and rows A x + (B x)^2 / 2."""

    def __init__(self, n=500, m=250):
        rng = np.random.default_rng(0)
        root = rng.normal(size=(n, n)) / np.sqrt(2 * n)
        self.p, self.q = root + root.T + 0.5 * np.eye(n), rng.normal(size=n)
        self.a, self.b = rng.normal(size=(2, m, n)) / np.sqrt(n)
        self.x0, self.bounds = np.zeros(n), (-2.0, 2.0)
        self.upper = self.constraints(rng.uniform(-0.5, 0.5, n))
        self.lower = np.where(np.arange(m) < m // 2, self.upper, -np.inf)

    def objective(self, x):
        return x @ self.p @ x / 2 + self.q @ x + np.sum(x**4) / 4

    def gradient(self, x):
        return self.p @ x + self.q + x**3

    def constraints(self, x):
        return self.a @ x + (self.b @ x) ** 2 / 2

    def jacobian(self, x):
        return self.a + (self.b @ x)[:, None] * self.b

    def hessian(self, x, y, factor):
        return factor * (self.p + np.diag(3 * x**2)) + (self.b.T * y) @ self.b

    def problem(self):
        names = ("constraints", "gradient", "jacobian", "hessian")
        return pdip.Problem(
            self.objective,
            self.x0,
            bounds=self.bounds,
            constraint_bounds=(self.lower, self.upper),
            **{name: getattr(self, name) for name in names},
        )


def obstacle(side):
    """A membrane over a bump, on a square grid: bounds only, and a factor with much fill."""
    t = np.linspace(-1, 1, side)
    floor = 0.5 - 2 * (t[:, None] ** 2 + t**2)
    ceiling = np.full((side, side), np.inf)
    for edge in (np.s_[[0, -1], :], np.s_[:, [0, -1]]):
        floor[edge] = ceiling[edge] = 0.0

    def energy(x):
        u = x.reshape(side, side)
        return np.sum(np.diff(u, axis=0) ** 2) + np.sum(np.diff(u, axis=1) ** 2)

    return pdip.Problem(energy, np.ones(side**2), bounds=(floor.ravel(), ceiling.ravel()))


def mesh_case(side):
    """A made-up power grid: buses on a square, a load at each and a generator at every fifth.

    A side that is a multiple of five lines the generators up, and the far edge cannot be fed.
    """
    rng, count = np.random.default_rng(0), side**2
    number = np.arange(1, count + 1)
    grid = number.reshape(side, side)
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], (count, 1))
    bus[:, 0], bus[0, 1], bus[:, 2] = number, 3, rng.uniform(5, 30, count)
    bus[:, 3] = 0.3 * bus[:, 2]
    gen = np.tile([0.0, 0, 0, 100, -100, 1, 100, 1, 200, 0], (len(number[::5]), 1))
    gen[:, 0] = number[::5]
    cost = np.tile([2, 0, 0, 3, 0.02, 0, 0], (len(gen), 1))
    cost[:, 5] = rng.uniform(10, 40, len(gen))
    ends = [np.append(grid[:-1], grid[:, :-1]), np.append(grid[1:], grid[:, 1:])]
    branch = np.tile([0, 0, 0.01, 0.08, 0.02, 60, 0, 0, 0, 0, 1], (len(ends[0]), 1))
    branch[:, :2] = np.transpose(ends)
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": cost}


PROBLEMS = {
    "hs71": hs71.make_problem,
    "hs71 traced": lambda: hs71.make_problem(traced=True),
    "control 1e3": lambda: control.make_problem(333),
    "control 1e5": lambda: control.make_problem(1000 if SMALL else 33_333),
    "obstacle 1e4": lambda: obstacle(20 if SMALL else 100),
    "power flow 121": lambda: power_flow_problem(mesh_case(6 if SMALL else 11)),
    "power flow 961": lambda: power_flow_problem(mesh_case(6 if SMALL else 31)),
    "dense 500": lambda: DenseNonconvex(*((50, 25) if SMALL else (500, 250))).problem(),
}


def kkt_error(problem, x, y):
    """The worst relative violation, or relative error in stationarity and complementarity."""
    x, y = np.asarray(x, float).ravel(), np.asarray(y, float).ravel()
    values = np.concatenate([x, problem.constraints(x)])
    lower, upper = map(np.concatenate, zip(problem.bounds, problem.constraint_bounds))
    gradient = problem.gradient(x) * (-1 if problem.maximize else 1)
    multipliers = np.concatenate([-gradient - y @ problem.jacobian(x), y])
    size = np.maximum(1, abs(values))
    violation = abs(values - values.clip(lower, upper)) / size
    gap = (np.where(multipliers > 0, upper - values, values - lower) / size).clip(0, 1)
    scale = max(1, abs(gradient).max(), min(abs(y).max(initial=0), 1e6))
    return float(max(violation.max(), abs(multipliers * gap).max() / scale))
