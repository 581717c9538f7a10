"""`PreparedProblem`: the form in which all of the package but `Problem` itself sees a problem."""

import dataclasses
import threading
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import PatternGrewError, Probe
from pdip_numba.derivatives._plan._agreement import MISMATCH
from pdip_numba.model._definition import Definition
from pdip_numba.model._layout import InputLayout
from pdip_numba.model._plan import Plan
from pdip_numba.model._planning import grown_plan, make_plan


class PreparedProblem:
    """A checked problem: its `definition`, its own `inputs`, and the `plan` of its callbacks."""

    def __init__(
        self, definition: Definition, inputs: Floats, start_multipliers: Floats | None = None
    ) -> None:
        self.definition = definition
        self.inputs = inputs  # never written to; a solve with other values copies it
        self.start_multipliers = start_multipliers  # of the rows; a file may give them
        self.variables = len(definition.point)
        self.rows = definition.nonlinear_rows + definition.linear.pattern.rows
        parameters = 0 if definition.params is None else len(definition.params)
        self.layout = InputLayout.of(self.variables, self.rows, parameters)
        self.equalities = self.layout.equalities(inputs)  # never written to, likewise
        self._plan: Plan | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return PreparedProblem, (self.definition, self.inputs, self.start_multipliers)

    def plan(self, recheck: bool = False) -> Plan:
        """The callbacks, built on first use, and again if a traced function has since changed."""
        with self._lock:
            if self._plan is None or (recheck and self._plan.is_stale()):
                self._plan = make_plan(self.definition)
            return self._plan

    def current_plan(self) -> Plan | None:
        """The one that it has, unless a traced function has since changed."""
        plan = self._plan
        return None if plan is None or plan.is_stale() else plan

    def use_plan(self, plan: Plan) -> None:
        """In place of the one that it would make."""
        self._plan = plan

    def without_trace(self, why: str = MISMATCH) -> "PreparedProblem":
        """The same problem, for when its trace was found wrong at a solution."""
        definition = dataclasses.replace(self.definition, trace=False, why_not_traced=why)
        return PreparedProblem(definition, self.inputs, self.start_multipliers)

    def behind_jumps(self, plan: Plan) -> list[int]:
        """The variables that are free to move, and that enter the trace only through jumps."""
        if plan.structure is None or not plan.structure.jumps:
            return []
        lower, upper = self.inputs[self.layout.lower], self.inputs[self.layout.upper]
        return [k for k in plan.structure.jumps if lower[k] < upper[k]]

    def rows_covered(self, length: int) -> int:
        """New limits of this length are for all the rows, or else for the nonlinear ones."""
        return self.rows if length == self.rows else self.definition.nonlinear_rows or self.rows

    def evaluate(
        self,
        name: str,
        x: Floats,
        params: Floats,
        y: Floats | None = None,
        obj_factor: float = 1.0,
    ) -> Any:
        """What one callback gives, outside any solve: a vector, or a scipy.sparse array."""
        plan = self.plan()
        while True:
            try:
                return _evaluate(plan, name, x, params, y, obj_factor)
            except PatternGrewError:
                plan = grown_plan(plan)


def _evaluate(
    plan: Plan, name: str, x: Floats, params: Floats, y: Floats | None, obj_factor: float
) -> Any:
    evaluator, rows = plan.evaluator, plan.definition.nonlinear_rows
    probe = Probe(evaluator.scratch_size, x, params, plan.definition.bounds)
    sizes = {"objective": 1, "constraints": rows, "gradient": len(x)}
    sizes |= {name: len(evaluator.pattern(name)) for name in ("jacobian", "hessian")}

    def values(name: str) -> Floats:
        return probe(evaluator.sources[name].callback, sizes[name]) if sizes[name] else np.zeros(0)

    if y is not None:
        probe.request.y, probe.request.obj_factor = y[:rows], float(obj_factor)
        if plan.origins["hessian"].kind == "differences":
            probe.request.gradient, probe.request.jacobian = values("gradient"), values("jacobian")
    result = values(name)
    return evaluator.pattern(name).matrix(result) if name in ("jacobian", "hessian") else result
