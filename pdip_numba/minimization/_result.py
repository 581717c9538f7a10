"""The solver's results and iterates as SciPy's `OptimizeResult`, in SciPy's signs and codes."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse import csr_array, eye_array

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import is_sparse
from pdip_numba.minimization._constraints import Constraint
from pdip_numba.minimization._inverse import LazyInverse, ResultWithInverse
from pdip_numba.minimization._problem import Translation
from pdip_numba.problem import prepared
from pdip_numba.result import Iterate, Result, Status
from pdip_numba.solver import Solver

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


def status_code(status: Status, method: str) -> int:
    return _CODES[status][{"slsqp": 0, "trust-constr": 1}.get(method, 2)]


class Reporter:
    """Describes points of one problem. As in trust-constr, lists end with the bounds, if any."""

    def __init__(
        self, translation: Translation, solver: Solver, has_bounds: bool, sparse: bool | None
    ) -> None:
        self._solver = solver
        self._translation, self._has_bounds, self._sparse = translation, has_bounds, sparse
        self._constraints = translation.constraints

    def brief(self, point: Iterate | Result) -> Any:
        """All that is known without evaluating anything."""
        objective = self._translation.objective
        state = OptimizeResult(
            x=point.x.copy(),
            fun=point.fun,
            nfev=objective.nfev,
            njev=objective.njev,
            nhev=objective.nhev,
            constr_violation=point.violation,
            optimality=point.optimality,
            v=[point.y[c.rows].copy() for c in self._constraints]
            + [point.z.copy()] * self._has_bounds,
        )
        for count in ("nfev", "njev", "nhev"):
            counts = [getattr(c.function, count, 0) for c in self._constraints]
            state[f"constr_{count}"] = counts + [0] * self._has_bounds
        if isinstance(point, Iterate):
            state.barrier_parameter = point.mu
        else:
            self._add_evaluations_without_calls(state, point)
        return state

    def _add_evaluations_without_calls(self, state: Any, result: Result) -> None:
        """Count the tape's work, and gradients by differences, as SLSQP counts its own."""
        objective, runs_tape = self._translation.objective, self._translation.runs_objective
        state.nfev += result.nfev if runs_tape else 0
        state.njev += result.ngev if objective.jac is None else 0
        state.nhev += (
            result.nhev if objective.hess is None and self._translation.has_traced_hessian else 0
        )

    def full(self, point: Iterate | Result, lists_jacobians: bool) -> Any:
        """With derivatives. `jac` is the gradient, unless it `lists_jacobians` of constraints."""
        problem, x = self._translation.problem, point.x
        values = point.constraint_values if isinstance(point, Result) else problem.constraints(x)
        gradient, nonlinear = self._first_derivatives(point)
        weights = np.repeat(point.y[: nonlinear.shape[0]], np.diff(nonlinear.indptr))
        residual = gradient + point.z
        residual += np.bincount(nonlinear.indices, weights * nonlinear.data, len(x))
        for constraint in self._constraints:
            if constraint.function is None:
                residual += point.y[constraint.rows] @ constraint.matrix
        if self._translation.is_differenced(self._translation.objective):
            gradient[np.equal(*problem.bounds)] = np.nan  # a fixed variable is never moved
        state = self.brief(point)
        state.update(
            grad=gradient,
            jac=self._jacobians(nonlinear) if lists_jacobians else gradient.copy(),
            lagrangian_grad=residual,
            optimality=float(abs(residual).max()),
            constr=[values[c.rows].copy() for c in self._constraints]
            + [x.copy()] * self._has_bounds,
            multipliers=_slsqp_multipliers(self._constraints, point.y),
        )
        return state

    def with_lazy_inverse(self, state: Any, result: Result, method: str | None) -> Any:
        """`method` is the one that the caller named."""
        translation = self._translation
        inverse = LazyInverse(self._solver, result, translation.called)
        is_default = not method and self._has_bounds and not self._constraints
        inverse.is_operator = is_default or method == "l-bfgs-b"
        return ResultWithInverse(state, inverse)

    def _first_derivatives(self, point: Iterate | Result) -> tuple[Floats, Any]:
        """The gradient, and the Jacobian of the nonlinear rows."""
        problem, engine, x = self._translation.problem, self._solver._engine, point.x
        has_failed = isinstance(point, Result) and point.status == Status.EVALUATION_ERROR
        is_current = not has_failed and np.array_equal(engine.ws.point.v[: len(x)], x)
        if is_current and self._translation.uses_differences:  # too dear to take again
            request, pattern = engine.ws.request, engine.plan.evaluator.pattern("jacobian")
            return request.gradient.copy(), pattern.matrix(request.jacobian[: len(pattern)])
        return problem.gradient(x), prepared(problem).evaluate("jacobian", x, np.zeros(0))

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
