"""Whole solves, by problem and method. Iterations and the error stand beside each time."""

import pdip_numba as pdip
from pdip_numba.examples import control, controller

from .problems import PROBLEMS, SMALL, kkt_error


class _Solve:
    """Subclasses name the method and the problems."""

    param_names = ("problem",)

    def setup(self, name):
        self.problem = PROBLEMS[name]()
        self.solver = pdip.Solver(self.problem, method=self.method)
        self.result = self.solver.solve()

    def time_first_solve(self, name):
        pdip.solve(self.problem, method=self.method)

    def time_repeated_solve(self, name):
        self.solver.solve()

    def track_iterations(self, name):
        return self.result.nit

    def track_error(self, name):
        return kkt_error(self.problem, self.result.x, self.result.y)

    track_iterations.unit = "iterations"
    track_error.unit = "KKT error"


class PenaltyBarrier(_Solve):
    method, params = "penalty_barrier", (list(PROBLEMS),)


class Mips(_Solve):
    method, params = "mips", (["hs71", "control 1e3", "power flow 121"],)


class WarmStart:
    def setup(self):
        self.solver = pdip.Solver(PROBLEMS["power flow 961"]())
        self.change = {
            "params": 1.01 * self.solver.problem.params,
            "warm_start": self.solver.solve(),
        }

    def time_solve(self):
        self.solver.solve(**self.change)

    def track_iterations(self):
        return self.solver.solve(**self.change).nit


class ClosedLoop:
    """A controller is judged by its worst step. These steps are not capped, and not shifted."""

    def setup(self):
        self.solver = pdip.Solver(controller.make_problem())
        self.first = self.solver.solve()
        self.states = controller.run(10 if SMALL else 140).states
        self.worst = max(self._steps(), key=lambda step: step[0])

    def _steps(self):
        """The iterations of each, and what it was given."""
        last = self.first
        for state in self.states:
            given = {"params": {"state": state}, "warm_start": last}
            last = self.solver.solve(**given)
            yield last.nit, given

    def time_loop(self):
        list(self._steps())

    def time_worst_step(self):
        self.solver.solve(**self.worst[1])

    def track_worst_iterations(self):
        return self.worst[0]

    track_worst_iterations.unit = "iterations"


class Memory:
    params, param_names = ([10**4, 10**5, 10**6],), ("variables",)

    def setup(self, variables):
        pdip.solve(control.make_problem(100))

    def peakmem_control(self, variables):
        pdip.solve(control.make_problem(variables // (300 if SMALL else 3)))
