"""The parts of one iteration, each on the state a few iterations into a solve."""

import numpy as np

import pdip_numba as pdip
from pdip_numba._native import call, kernel
from pdip_numba.ipm._assembly import assemble_reduced_system
from pdip_numba.ipm._boundary import step_to_boundary
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._barrier import compute_step
from pdip_numba.ipm.penalty_barrier._line_search import armijo_search
from pdip_numba.ipm.penalty_barrier._merit import merit_slope

from .problems import PROBLEMS


@kernel
def factor(ws: Workspace) -> int:
    return call(ws.system.primary.factor, ws.system.primary.context, ws.system.in_use.matrix)


@kernel
def solve(ws: Workspace) -> int:
    return call(ws.system.primary.solve, ws.system.primary.solve_context, ws.system.in_use.matrix)


@kernel
def search(ws: Workspace, length: float, slope: float) -> bool:
    ws.step.primal_length = length
    return armijo_search(ws, slope)


def _solver_under_way(name, linear_solver="auto"):
    solver = pdip.Solver(PROBLEMS[name](), linear_solver=linear_solver, max_iter=5)
    solver.solve()
    return solver, solver._engine.ws


class Iteration:
    params, param_names = (["control 1e5", "power flow 961"],), ("problem",)

    def setup(self, name):
        self.solver, self.ws = _solver_under_way(name)
        compute_step(self.ws, False)
        self.length, self.slope = self.ws.step.primal_length, merit_slope(self.ws)
        self.distances = self.ws.point.d[: self.ws.bounds.count]
        for benchmark in (self.time_assembly, self.time_step_to_boundary, self.time_line_search):
            benchmark(name)

    def time_assembly(self, name):
        assemble_reduced_system(self.ws)

    def time_step_to_boundary(self, name):
        step_to_boundary(self.distances, self.ws.step.d, 0.99)

    def time_line_search(self, name):
        search(self.ws, self.length, self.slope)


class Factorization:
    cases = (
        "dense: dense 500",
        "ldl: power flow 961",
        "ldl: obstacle 1e4",
        "scipy: power flow 961",
    )
    params, param_names = (list(cases),), ("case",)

    def setup(self, case):
        back_end, name = case.split(": ")
        self.solver, self.ws = _solver_under_way(name, back_end)
        self.matrix = self.ws.system.in_use.matrix
        self.rhs = np.cos(np.arange(self.matrix.order))
        self.time_factor(case)
        self.time_solve(case)

    def time_factor(self, case):
        factor(self.ws)

    def time_solve(self, case):
        self.matrix.vector[:] = self.rhs
        solve(self.ws)

    def track_backward_error(self, case):
        from scipy.sparse import csr_array, tril

        lower = csr_array((self.matrix.value, self.matrix.column, self.matrix.start), copy=True)
        full, x = lower + tril(lower, -1).T, self.matrix.vector
        return float(abs(full @ x - self.rhs).max() / (abs(full) @ abs(x)).max())
