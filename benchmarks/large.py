"""A 3-D grid, where the factorisation is nearly all the work, and a degenerate program."""

import numpy as np
from scipy import sparse

import pdip_numba as pdip

from .problems import SMALL, kkt_error


def heated_cube(side):
    """Steer a semilinear Poisson equation towards a target, with limits on state and control."""
    cells, h = side**3, 1 / (side + 1)
    bend = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    laplacian = sparse.kronsum(sparse.kronsum(bend, bend), bend).tocoo()
    t = h * np.arange(1, side + 1)
    target = 1 + 2 * sum(np.meshgrid(*[t * (t - 1)] * 3)).ravel()

    def cost(x):
        return h**3 / 2 * np.sum((x[:cells] - target) ** 2 + 1e-3 * x[cells:] ** 2)

    def balance(x):
        state, control = x[:cells], x[cells:]
        flow = np.bincount(laplacian.row, laplacian.data * state[laplacian.col], cells)
        return flow + h * h * (state**3 - state - control)

    return pdip.Problem(
        cost,
        np.repeat([0.1, 3.0], cells),
        bounds=(np.repeat([-np.inf, 1.5], cells), np.repeat([0.185, 6.75], cells)),
        constraints=balance,
        constraint_bounds=(np.zeros(cells), np.zeros(cells)),
    )


def tight_transport(sources):
    """Supplies that only just cover the demands, so that the inequalities leave no interior."""
    rng, ones, each = np.random.default_rng(0), np.ones((1, sources)), sparse.eye(sources)
    amounts, cost = 10.0 ** rng.uniform(0, 4, sources), 10.0 ** rng.uniform(0, 3, sources**2)
    rows = sparse.vstack([sparse.kron(each, ones), -sparse.kron(ones, each)]).tocsr()
    return pdip.Problem(
        lambda x: cost @ x,
        np.zeros(sources**2),
        bounds=(0, np.inf),
        linear=(rows, -np.inf, np.append(amounts, -rng.permutation(amounts))),
    )


class _Large:
    """Subclasses make the problem."""

    def setup(self, threads):
        self.problem = self.make_problem()
        self.result = pdip.solve(self.problem, threads=threads)

    def time_solve(self, threads):
        pdip.solve(self.problem, threads=threads)

    def track_iterations(self, threads):
        return self.result.nit

    def track_error(self, threads):
        return kkt_error(self.problem, self.result.x, self.result.y)

    track_iterations.unit = "iterations"
    track_error.unit = "KKT error"


class Grid3D(_Large):
    params, param_names = ([1, 2],), ("threads",)

    def make_problem(self):
        return heated_cube(5 if SMALL else 20)


class DegenerateProgram(_Large):
    params, param_names = ([1],), ("threads",)

    def make_problem(self):
        return tight_transport(10 if SMALL else 150)
