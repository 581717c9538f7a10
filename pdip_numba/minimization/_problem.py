"""A `Problem` from SciPy's objective and constraints.

Each function's derivatives are the user's if given, else traced, else differences. The solver runs
a callback that is all traced by itself, without Python. The parts of the others are joined here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats
from pdip_numba.minimization._constraints import Constraint, row_names
from pdip_numba.minimization._differences import Differences
from pdip_numba.minimization._functions import Objective, UserFunction
from pdip_numba.minimization._matrices import Assembler
from pdip_numba.minimization._traced_parts import TracedParts
from pdip_numba.model._definition import Definition
from pdip_numba.model._plan import TOO_COSTLY
from pdip_numba.model._planning import plan_around
from pdip_numba.model._smoothed import OBJECTIVES
from pdip_numba.model._validation import Linear, Sides
from pdip_numba.problem import Problem, prepared
from pdip_numba.result import Result


class Translation:
    """`problem`, and how its derivatives are found.

    `not_traced` is the reason for tracing nothing, or None to trace what allows it. The objective
    is NaN, without being called, wherever `is_allowed` says no. For what `is_one_call`, earlier
    work is reused and new work is weighed. If a cheaper way is chosen, it has `trial_iterations`.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: list[Constraint],
        x0: Floats,
        bounds: tuple[Floats, Floats],
        not_traced: str | None,
        is_allowed: Callable[[Floats], bool] | None,
        is_one_call: bool = False,
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self._is_allowed, self._units = is_allowed, np.ones(len(x0))
        self.solvers_units: Floats | None = None  # of the variables, while a solver is at work
        self._rows = {c.function: c.rows for c in constraints if c.function and c.function.size}
        self._functions: list[UserFunction] = [objective, *self._rows]
        self.problem = self._without_derivatives(x0, bounds)
        definition = prepared(self.problem).definition
        self.traced: TracedParts | None = None
        lacking = [f for f in self._functions if f.jac is None or f.hess is None]
        self._failures = dict.fromkeys(lacking, not_traced or "")
        self.trial_iterations = 0
        if not_traced is None and lacking:
            self._trace(definition, lacking, is_one_call)
        self._add_derivatives(bounds)
        traced = self.traced.traced if self.traced else None
        compiled = traced.structure.compiled if traced else None
        self.has_traced_hessian = compiled is not None and "hessian" in compiled.names
        definition.joined_from_users = any(
            f.jac is not None or f.hess is not None for f in self._functions
        )
        definition.joined_has_kinks = compiled is not None and compiled.has_kinks
        direct = self._direct_callbacks(definition.joined_has_kinks)
        keeps = OBJECTIVES if objective.jac is not None else set()
        is_called = traced is not None and "objective" in traced.structure.effects
        self.runs_objective = "objective" in direct - keeps and not is_called
        self.called = [f for f in self._functions if f.role not in direct - keeps]
        prepared(self.problem).use_plan(plan_around(definition, traced, direct, keeps))

    def _trace(
        self, definition: Definition, lacking: list[UserFunction], is_one_call: bool
    ) -> None:
        from pdip_numba.derivatives._plan._planner import (
            Effort,
            Model,
            plan_traces,
        )  # slow to import

        parts = [function.part() for function in self._functions]
        points = partial(definition.points_near_start, 3)
        effort = Effort(has_slopes=all(p.has_slopes for p in parts)) if is_one_call else None
        model = Model(parts, definition.point, points, reuse=is_one_call, effort=effort)
        traced, failures = plan_traces(model)
        self.trial_iterations = effort.iterations if effort else 0
        self._failures = {self._functions[k]: reason for k, reason in failures.items()}
        if traced is not None:
            self.traced = TracedParts([f for f in lacking if f not in self._failures], traced)

    def real_values(self, x: Floats) -> tuple[float, Floats]:
        """The objective and the nonlinear rows, from the user's own functions."""
        objective, *rows = (function.fresh_values(x) for function in self._functions)
        return float(objective[0]), np.concatenate([np.zeros(0), *rows])

    def _direct_callbacks(self, has_kinks: bool) -> set[str]:
        """Those that the solver takes straight from the trace, since nothing is joined to them."""
        if self.traced is None:
            return set()
        names = self.traced.traced.names
        direct: set[str] = set()
        if all(function.hess is None for function in self._functions):
            direct |= names & {"hessian"}
        if self._is_allowed is None:
            direct |= names & OBJECTIVES
        if has_whole_rows := len(self._taped_rows) == len(self._rows):
            direct |= names & {"constraints", "jacobian"}
        # Kinks are smoothed in all the callbacks or in none.
        is_whole = has_whole_rows and direct == names and "hessian" in names
        if (
            has_kinks
            and not is_whole
            and (self._failures or self.objective.jac is not None or direct != names)
        ):
            return set()
        return direct if is_whole or self.objective.jac is None else direct - OBJECTIVES

    def _without_derivatives(self, x0: Floats, bounds: tuple[Floats, Floats]) -> Problem:
        parts: dict[str, Any] = {}
        if nonlinear := [c for c in self.constraints if c.function in self._rows]:
            parts["constraints"], parts["constraint_bounds"] = self._values, _limits(nonlinear)
        if linear := [c for c in self.constraints if c.function is None]:
            first, last = linear[0].rows.start, linear[-1].rows.stop
            starts = [c.rows.start - first for c in linear]
            matrix = Assembler(last - first, len(x0)).stack([c.matrix for c in linear], starts)
            parts["linear"] = Linear(matrix, *_limits(linear))
        parts["row_names"] = row_names(self.constraints)
        value = self.objective.value if self._is_allowed is None else self._value_if_allowed
        return Problem(value, x0, bounds=bounds, trace=False, **parts)

    def _add_derivatives(self, bounds: tuple[Floats, Floats]) -> None:
        definition, n = prepared(self.problem).definition, self.problem.n
        opaque = dict.fromkeys(filter(self.is_differenced, self._functions))
        # The solver differences the objective, or all the rows together, if it is given nothing.
        left_to_solver: list[UserFunction] = []
        if self.objective in opaque and self._is_allowed is None:
            left_to_solver.append(self.objective)
        else:
            definition.functions["gradient"] = self._gradient
        if all(f in opaque and not f.sparsity and f.precision is np.float64 for f in self._rows):
            left_to_solver += self._rows
        else:
            definition.functions["jacobian"] = self._jacobian
        is_traced = self.traced is not None and "hessian" in self.traced.traced.names
        if is_traced or all(f.hess is not None for f in self._functions):
            definition.functions["hessian"] = self._hessian
        self._jacobians = Assembler(definition.nonlinear_rows, n)
        self._hessians = Assembler(n, n)
        self._differences = {
            f: Differences(f, bounds, self._units) for f in opaque if f not in left_to_solver
        }
        self._taped_rows = [f for f in self._rows if f.jac is None and f not in self._failures]
        definition.differenced_noise = max((d.noise for d in self._differences.values()), default=0)

    def _value_if_allowed(self, x: Floats) -> Any:
        if self._is_allowed is not None and self._is_allowed(x):
            return self.objective.value(x)
        return np.nan  # the line search steps back

    def _values(self, x: Floats) -> Floats:
        return np.concatenate([function.values(x) for function in self._rows])

    def _difference(self, function: UserFunction, x: Floats) -> Any:
        if self.solvers_units is not None and len(self.solvers_units):
            self._units[:] = self.solvers_units
        return self._differences[function](x)

    def _gradient(self, x: Floats) -> Any:
        if self.objective.jac is not None:
            return as_floats(self.objective.jacobian(x), "what jac returns")
        if self.objective in self._differences:
            return self._difference(self.objective, x)
        assert self.traced is not None
        return self.traced.gradient(x)

    def _jacobian(self, x: Floats) -> Any:
        parts = {f: f.jacobian(x) for f in self._rows if f.jac is not None}
        parts |= {f: self._difference(f, x) for f in self._rows if f in self._differences}
        if self.traced is not None and self._taped_rows:
            parts |= zip(self._taped_rows, self.traced.jacobians(self._taped_rows, x))
        return self._jacobians.stack(list(parts.values()), [self._rows[f].start for f in parts])

    def _hessian(self, x: Floats, y: Floats, obj_factor: float) -> Any:
        weights = {function: y[rows] for function, rows in self._rows.items()}
        weights[self.objective] = np.array([obj_factor])
        parts = [f.hessian(x, weights[f]) for f in self._functions if f.hess is not None]
        if self.traced is not None and self.has_traced_hessian:
            parts.append(self.traced.hessian(x, weights))
        return self._hessians.add_symmetric(parts)

    def trace_holds(self, result: Result) -> bool:
        """Whether the real functions that were traced agree with their trace at this solution."""
        if self.traced is None:
            return True
        values, functions = result.constraint_values, self.traced.functions
        rows = [values[self._rows[function]] for function in functions if function in self._rows]
        reported = {
            "objective": np.array([result.fun]),
            "constraints": np.concatenate([values[:0], *rows]),
        }
        # A value that came from the function itself says nothing of its trace.
        for function in self.called:
            reported[function.role] = np.full(len(reported[function.role]), np.nan)
        return self.traced.holds_at(result.x, reported)

    def forget_values(self) -> None:
        for function in self._functions:
            function.forget()

    def has_changed(self) -> bool:
        return any([function.has_changed() for function in self._functions])  # each takes note

    @property
    def uses_differences(self) -> bool:
        return any(map(self.is_differenced, self._functions))

    def is_differenced(self, function: UserFunction) -> bool:
        return function.jac is None and function in self._failures

    def origins(self) -> dict[str, str]:
        """Where each function's first derivatives, and the Hessian, come from."""
        origins = {}
        for function in self._functions:
            if function.jac is not None:
                origins[function.name] = "given"
            elif function in self._failures:
                origins[function.name] = f"differences: {self._failures[function]}"
            else:
                origins[function.name] = "traced"
        kind = self.problem.derivatives["hessian"].kind
        if kind in ("given", "exact"):
            sources = {"traced" if f.hess is None else "given" for f in self._functions}
            return {**origins, "hessian": " and ".join(sorted(sources))}
        reasons = (
            f"{f.name} was not traced: {why}" for f, why in self._failures.items() if f.hess is None
        )
        return {**origins, "hessian": f"{kind}: {next(reasons, TOO_COSTLY)}"}


def _limits(constraints: list[Constraint]) -> Sides:
    lower, upper = zip(*((c.lower, c.upper) for c in constraints))
    return Sides(np.concatenate(lower), np.concatenate(upper))
