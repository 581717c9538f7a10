"""The solver's results and iterates as SciPy's `OptimizeResult`, in SciPy's signs and codes."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from pdip_numba._native import Floats
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._results import is_sparse
from pdip_numba.minimization._constraints import Constraint
from pdip_numba.minimization._functions import Objective
from pdip_numba.minimization._inverse import ResultWithInverse
from pdip_numba.minimization._options import Settings
from pdip_numba.result import Iterate, Result, Status

# The codes of SLSQP, of trust-constr, and those that SciPy's other methods share. Numbers from 10
# to 12 stand for endings that the method has no code for.
_CODES = {
    Status.OPTIMAL: (0, 1, 0),
    Status.ACCEPTABLE: (0, 2, 0),
    Status.ITERATION_LIMIT: (9, 0, 1),
    Status.TIME_LIMIT: (9, 0, 1),
    Status.INFEASIBLE: (4, 4, 4),
    Status.STALLED: (8, 10, 2),
    Status.UNBOUNDED: (11, 11, 11),
    Status.EVALUATION_ERROR: (12, 12, 3),
    Status.STOPPED: (99, 3, 99),
}
_LARGEST_DENSE_JACOBIAN = 250_000  # entries
_NOT_CALLED: Any = SimpleNamespace(nfev=0, njev=0, nhev=0)


def status_code(status: Status, method: str) -> int:
    return _CODES[status][{"slsqp": 0, "trust-constr": 1}.get(method, 2)]


class Reporter:
    """Describes points of one problem. As in trust-constr, lists end with the bounds, if any."""

    def __init__(
        self,
        objective: Objective,
        constraints: list[Constraint],
        has_bounds: bool,
        settings: Settings,
    ) -> None:
        self._objective, self._constraints = objective, constraints
        self._has_bounds, self._named, self._sparse = (
            has_bounds,
            settings.method,
            settings.sparse_jacobian,
        )
        # A script that names no method has been getting this one's status codes from SciPy.
        self._method = settings.method or ("slsqp" if constraints else "bfgs")

    def brief(self, point: Iterate | Result) -> dict[str, Any]:
        """All that is known without evaluating anything."""
        objective, y, more = self._objective, point.y, self._has_bounds
        functions = [c.function or _NOT_CALLED for c in self._constraints] + [_NOT_CALLED] * more
        state = {
            "x": point.x.copy(),
            "fun": point.fun,
            "nfev": objective.nfev,
            "njev": objective.njev,
            "nhev": objective.nhev,
            "constr_violation": point.violation,
            "optimality": point.optimality,
            "v": [y[c.rows].copy() for c in self._constraints] + [point.z.copy()] * more,
            "constr_nfev": [function.nfev for function in functions],
            "constr_njev": [function.njev for function in functions],
            "constr_nhev": [function.nhev for function in functions],
        }
        if isinstance(point, Iterate):
            state["barrier_parameter"] = point.mu
        return state

    def full(
        self,
        point: Iterate | Result,
        values: Floats,
        gradient: Floats,
        pattern: Pattern,
        jacobian: Floats,
        fixed: Any = None,
    ) -> dict[str, Any]:
        """With the rows' `values`, and the derivatives of the objective and the nonlinear rows.

        `jac` is the gradient, unless it lists the constraints' Jacobians as trust-constr does.
        The slopes in the `fixed` variables are unknown.
        """
        state, y, residual = self.brief(point), point.y, gradient + point.z
        if len(jacobian):
            residual += np.bincount(pattern.column, y[pattern.row] * jacobian, len(gradient))
        for constraint in self._constraints:
            if constraint.function is None:
                residual += y[constraint.rows] @ constraint.matrix
        if fixed is not None:
            gradient[fixed] = np.nan
        lists_jacobians = self._method == "trust-constr" or isinstance(point, Iterate)
        state.update(
            grad=gradient,
            jac=self._jacobians(pattern.matrix(jacobian)) if lists_jacobians else gradient.copy(),
            lagrangian_grad=residual,
            optimality=float(np.maximum.reduce(abs(residual))),
            constr=[values[c.rows].copy() for c in self._constraints]
            + [point.x.copy()] * self._has_bounds,
            multipliers=_slsqp_multipliers(self._constraints, y),
        )
        return state

    def final(
        self,
        state: dict[str, Any],
        result: Result,
        iterations: int,
        seconds: float,
        origins: dict[str, str],
        inverse: Callable[[], Floats],
        was_stopped: bool = False,
    ) -> Any:
        """The result, from the `full` state at the end."""
        status = Status.STOPPED if was_stopped else result.status
        state.update(
            nit=iterations,
            niter=iterations,
            execution_time=seconds,
            success=result.success and not was_stopped,
            status=status_code(status, self._method),
            message="`callback` raised `StopIteration`." if was_stopped else result.message,
            solver_status=status,
            derivatives=origins,
        )
        if self._method in ("cobyla", "cobyqa"):
            state["maxcv"] = state["constr_violation"]
        is_default = not self._named and self._has_bounds and not self._constraints
        return ResultWithInverse(state, inverse, is_default or self._named == "l-bfgs-b")

    def _jacobians(self, nonlinear: Any) -> list[Any]:
        n = nonlinear.shape[1]
        blocks = [c.matrix if c.function is None else nonlinear[c.rows] for c in self._constraints]
        blocks += [eye_array(n)] * self._has_bounds
        sparse = self._sparse
        if sparse is None:
            sparse = sum(block.shape[0] for block in blocks) * n > _LARGEST_DENSE_JACOBIAN or any(
                is_sparse(c.matrix) if c.function is None else c.function.is_sparse
                for c in self._constraints
            )
        return [csr_array(b, copy=True) if sparse else csr_array(b).toarray() for b in blocks]


def _slsqp_multipliers(constraints: list[Constraint], y: Floats) -> Floats:
    """One for each equality, then one for each finite side of an inequality, written as >= 0."""
    equalities, inequalities, split_off = [np.zeros(0)], [], []
    for constraint in constraints:
        signed, lower, upper = y[constraint.rows], constraint.lower, constraint.upper
        if lower is upper:
            equalities.append(-signed)
            continue
        is_equality = lower == upper
        equalities.append(-signed[is_equality])
        sides = [
            np.maximum(-signed, 0.0)[(lower > -np.inf) & ~is_equality],
            np.maximum(signed, 0.0)[(upper < np.inf) & ~is_equality],
        ]
        # SciPy moves the inequalities of a constraint that has both kinds to the end.
        if len(equalities[-1]):
            split_off += sides
        else:
            inequalities += sides
    return np.concatenate(equalities + inequalities + split_off)
