"""Differences of one function alone, so that the others can keep their exact derivatives."""

import dataclasses

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._interface import Function
from pdip_numba.callbacks._model import Probe
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._source import Scratch
from pdip_numba.compat._scipy_functions import UserFunction
from pdip_numba.compat._scipy_matrices import Entries
from pdip_numba.derivatives._differences import first_differences
from pdip_numba.derivatives._plan import Plan
from pdip_numba.problem import Problem


class Differences:
    """The solver's own differences, on the function's declared sparsity if it has one."""

    def __init__(self, function: UserFunction, bounds: tuple[Floats, Floats]) -> None:
        self.noise = float(np.finfo(function.precision).eps)
        self._is_dense = not function.sparsity
        self._pattern = function.sparsity or Pattern.full(function.size, function.variables)
        self._x, scratch = np.zeros(function.variables), Scratch()
        self._values = PythonFunction("constraints", function.values, False).source()
        self._source = first_differences(
            self._values, Function.CONSTRAINTS, self._pattern, self.noise, scratch
        )
        self._probe = Probe(scratch.size, self._x, np.zeros(0), bounds)

    def __call__(self, x: Floats) -> Floats | Entries:
        self._x[:], pattern = x, self._pattern
        values = self._probe(self._source.callback, len(pattern))
        if self._is_dense:
            return values.reshape(pattern.rows, pattern.columns)
        return Entries(pattern.row, pattern.column, values)


class _NoisyPlan(Plan):
    """A plan whose first derivatives look given, but come in part from `Differences`."""

    def grown(self) -> Plan:
        # Completed without its gradient, a plan allows for the error of differences, in the
        # stopping test and in its choice of Hessian. The real gradient then goes back in.
        gradient = self.sources.get("gradient")
        others = {name: source for name, source in self.sources.items() if name != "gradient"}
        plan = Plan.grown(dataclasses.replace(self, sources=others, origins=dict(self.origins)))
        if gradient is not None:
            plan.sources["gradient"] = plan.evaluator.sources["gradient"] = gradient
        return plan


def declare_noise(problem: Problem, noise: float) -> None:
    """Tell the solver that derivatives are differences of values with this relative error."""
    plan = problem._prepared()
    fields = {f.name: getattr(plan, f.name) for f in dataclasses.fields(plan) if f.init}
    problem._plan = _NoisyPlan(**{**fields, "noise": max(plan.noise, noise)}).grown()
