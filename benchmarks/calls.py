"""Functions that cannot be traced, or have kinks. For a simulation, calls are the whole cost."""

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import rosen, rosen_der

import pdip_numba as pdip

from .problems import SMALL


def _epidemic():
    def infected(p):
        def rates(u, t):
            return [-p[0] * u[0] * u[1], (p[0] * u[0] - p[1]) * u[1]]

        return odeint(rates, [999, 1], np.arange(21.0))[:, 1]

    counts = infected([0.0015, 0.3]) + 10 * np.random.default_rng(1).normal(size=21)
    return dict(fun=lambda p: np.sum((infected(p) - counts) ** 2), x0=[0.0014, 0.3])


def _hs71():
    rows = [
        dict(type="ineq", fun=lambda x: np.prod(x) - 25),
        dict(type="eq", fun=lambda x: x @ x - 40),
    ]
    return dict(
        fun=lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        x0=[1, 5, 5, 1],
        bounds=[(1, 5)] * 4,
        constraints=rows,
    )


def _least_absolute(rows=100):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 5))
    y = X.sum(axis=1) + rng.standard_t(2, rows)
    return dict(fun=lambda w: np.abs(X @ w - y).sum(), x0=np.zeros(5))


UNTRACED = {
    "epidemic through odeint": _epidemic,
    "rosenbrock, values": lambda: dict(fun=rosen, x0=np.zeros(10)),
    "rosenbrock, gradient": lambda: dict(fun=rosen, x0=np.zeros(10), jac=rosen_der),
    "hs71, values": _hs71,
    "least absolute deviations": _least_absolute,
}


class Untraced:
    params, param_names = (list(UNTRACED),), ("model",)

    def setup(self, model):
        self.keywords = UNTRACED[model]() | {"options": {"trace": False}}
        self.result = pdip.minimize(**self.keywords)

    def time_minimize(self, model):
        pdip.minimize(**self.keywords)

    def track_calls(self, model):
        return self.result.nfev + self.result.njev * ("jac" in self.keywords)

    def track_objective(self, model):
        return self.result.fun

    track_calls.unit = "calls"


class TracedKinks:
    params, param_names = ([100, 1000 if SMALL else 50_000],), ("rows",)

    def setup(self, rows):
        keywords = _least_absolute(rows)
        self.solver = pdip.Solver(pdip.Problem(keywords["fun"], keywords["x0"]))
        self.result = self.solver.solve()

    def time_repeated_solve(self, rows):
        self.solver.solve()

    def track_iterations(self, rows):
        return self.result.nit
