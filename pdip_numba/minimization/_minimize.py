"""`minimize`, with the signature and the result of `scipy.optimize.minimize`."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from pdip_numba._native import Floats
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.derivatives._plan._agreement import MISMATCH, STALLED_ON_CALL, warn_of_mismatch
from pdip_numba.minimization._callback import UserCallback
from pdip_numba.minimization._constraints import (
    Constraint,
    feasibility_guard,
    read_bounds,
    read_constraints,
)
from pdip_numba.minimization._functions import Objective
from pdip_numba.minimization._inverse import LazyInverse
from pdip_numba.minimization._options import Settings, read_settings
from pdip_numba.minimization._problem import Translation
from pdip_numba.minimization._repeat import solve_again
from pdip_numba.minimization._result import Reporter
from pdip_numba.model import _validation as check
from pdip_numba.model._definition import strictly_inside
from pdip_numba.options import Options
from pdip_numba.problem import prepared
from pdip_numba.result import Iterate, Result, Status
from pdip_numba.solver import Solver
from pdip_numba.solving._engine import BROKEN

# How a solve can end if it compares a function's values from before and after a change.
_MISLED = (Status.STALLED, Status.INFEASIBLE)


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> Any:
    """Minimise a function, given as for `scipy.optimize.minimize`.

    Call it in place of SciPy's, or pass it to SciPy's as `method`. It takes all that SLSQP and
    trust-constr take. Derivatives that are not given are traced, or else approximated.

    Parameters
    ----------
    method
        The name of a SciPy method picks only that method's conventions for `status`, `jac` and
        the callback. "mips" picks the classic algorithm.
    options, **more_options
        `maxiter`, `ftol` or `gtol`, `disp`, `iprint`, `verbose`, and those of `Options`. With
        ``trace=False`` the functions are only ever called on plain arrays.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With SLSQP's fields, such as `multipliers`, and trust-constr's, such as `v`. Beside them,
        `solver_status` is the `Status`, and `derivatives` says where each derivative came from.
        `hess_inv` is `Solver.covariance`, and is worked out when it is first read.
    """
    method = None if method is minimize else method
    settings = read_settings(method, tol, {**(options or {}), **more_options})
    start = check.finite_vector(x0, "x0")
    if len(start) == 0:
        raise ValueError("x0 is empty: the problem needs at least one variable")
    box = read_bounds(bounds, len(start))
    report, has_bounds = None, bounds is not None
    if settings.trace and callback is hess is hessp is None:
        report = solve_again(fun, args, jac, constraints, start, box, has_bounds, settings)
    if report is None:
        point = strictly_inside(start, *box)
        with np.errstate(all="ignore"):  # these first calls only measure the functions
            objective = Objective(fun, args, jac, hess, hessp, point)
            rows = read_constraints(constraints, point)
        report, _ = solve_functions(objective, rows, start, box, has_bounds, settings, callback)
    if settings.prints_summary:
        _print_summary(report)
    return report


# `shgo` lower-cases its local method's name to see which arguments it takes: a custom one's, all.
minimize.lower = lambda: "_custom"  # type: ignore[attr-defined]


def solve_functions(
    objective: Objective,
    rows: list[Constraint],
    start: Floats,
    box: tuple[Floats, Floats],
    has_bounds: bool,
    settings: Settings,
    callback: Callable[..., Any] | None,
) -> tuple[Any, Result]:
    """SciPy's result, and the solver's own from the last solve that it took."""
    watcher = (
        None if callback is None else UserCallback(callback, settings.method == "trust-constr")
    )
    with np.errstate(all="ignore"):
        guard = feasibility_guard(rows, strictly_inside(start, *box))
    run = _Run(settings, watcher, has_bounds)
    not_traced = None if settings.trace else "tracing is turned off"
    result = run.solve(Translation(objective, rows, start, box, not_traced, guard, True))
    if run.has_failed_trial:  # go on from where it came to, unless it broke down
        start = result.x if result.status == Status.ITERATION_LIMIT else start
        result = run.solve(Translation(objective, rows, start, box, not_traced, guard))
    elif run.doubts_reuse:
        run = _Run(settings, watcher, has_bounds)
        result = run.solve(Translation(objective, rows, start, box, not_traced, guard))
    while run.must_go_on:
        # A tape that was found wrong only at the end may have led anywhere, so start again.
        start = result.x if callback is not None and not result.success else start
        not_traced = not_traced or run.why_again
        result = run.solve(Translation(objective, rows, start, box, not_traced, guard))
    return run.report(result), result


class _Run:
    """One call of `minimize`. It takes another solve if a function changes under the solver."""

    def __init__(self, settings: Settings, callback: UserCallback | None, has_bounds: bool) -> None:
        self._settings, self._callback = settings, callback
        self._has_bounds, self._started = has_bounds, time.perf_counter()
        self._sample: Floats | None = None
        self._iterations = 0  # of all the solves
        self._was_stopped = self.doubts_reuse = self.has_failed_trial = False
        self.must_go_on, self.why_again = False, "a function changed during the solve"

    def solve(self, translation: Translation) -> Result:
        self._translation, self._earlier_iterations = translation, self._iterations
        options = dict(self._settings.solver_options)
        limit = options.get("max_iter", Options.max_iter)
        if self.must_go_on or self.has_failed_trial:
            self.must_go_on = self.has_failed_trial = False
            options["max_iter"] = 0 if self._was_stopped else limit - self._iterations
            if "time_limit" in options:
                options["time_limit"] = max(0.0, options["time_limit"] - self._elapsed())
        if translation.trial_iterations:
            options["max_iter"] = min(limit, translation.trial_iterations)
        if self._callback is not None:
            options["callback"] = self._observe
        self._solver = solver = Solver(translation.problem, **options)
        self._reporter = Reporter(
            translation.objective, translation.constraints, self._has_bounds, self._settings
        )
        translation.solvers_units = solver._engine.ws.request.units
        try:
            result = solver.solve()
            if translation.traced is not None and translation.traced.traced.has_own_answer:
                result = solver._with_real_values(result, translation.real_values)
        finally:  # the translation may outlive that memory
            translation.solvers_units = None
        self._iterations = self._earlier_iterations + result.nit
        if (traced := translation.traced) is not None and not self.must_go_on:
            self.must_go_on = self._callback is not None and self._trace_has_changed()
            is_denied = (
                not self.must_go_on and result.success and not translation.trace_holds(result)
            )
            self.must_go_on |= is_denied
            if self._callback is None:  # which may have changed the function near the solution
                self.doubts_reuse = traced.traced.may_explain(result.status in BROKEN, is_denied)
                if is_denied and not self.doubts_reuse:
                    self.why_again = MISMATCH
                    warn_of_mismatch()
                if traced.traced.structure.calls_out and result.status in BROKEN:
                    self.doubts_reuse, self.must_go_on, self.why_again = (
                        False,
                        True,
                        STALLED_ON_CALL,
                    )
        could_be_misled = self._callback is not None and result.nit and result.status in _MISLED
        if could_be_misled and not (self.must_go_on or self._was_stopped):
            self.must_go_on = translation.has_changed()
        if translation.trial_iterations and not (self.must_go_on or self._was_stopped):
            may_go_on = self._iterations < limit and result.status != Status.TIME_LIMIT
            self.has_failed_trial = may_go_on and not result.success
        return result

    def _trace_has_changed(self) -> bool:
        """At an irregular point, as a change may not show at the start."""
        traced, definition = (
            self._translation.traced,
            prepared(self._translation.problem).definition,
        )
        if traced is None:
            return False
        if self._sample is None:
            self._sample = traced.traced.sample_point(definition.points_near_start(3)[-1])
        return not traced.holds_at(self._sample)

    def _elapsed(self) -> float:
        return time.perf_counter() - self._started

    def _observe(self, iterate: Iterate) -> bool:
        """Call the user's callback once after each step, and see if it changed a function."""
        if (front_observer := self._settings.solver_options.get("callback")) is not None:
            front_observer(iterate)
        nit = self._earlier_iterations + iterate.nit
        if nit > self._iterations and not (self._was_stopped or self.must_go_on):
            assert self._callback is not None
            self._iterations = nit
            self._was_stopped = self._callback.asks_to_stop(
                iterate.x, lambda in_full: self._state(iterate, in_full)
            )
            self._translation.forget_values()
            self.must_go_on = self._trace_has_changed()
        return self._was_stopped or self.must_go_on

    def _state(self, iterate: Iterate, in_full: bool) -> Any:
        state = self._full_state(iterate) if in_full else self._reporter.brief(iterate)
        nit = self._iterations
        return OptimizeResult(state, nit=nit, niter=nit, execution_time=self._elapsed())

    def _full_state(self, point: Iterate | Result) -> dict[str, Any]:
        translation, engine, x = self._translation, self._solver._engine, point.x
        problem = translation.problem
        values = point.constraint_values if isinstance(point, Result) else problem.constraints(x)
        has_failed = isinstance(point, Result) and point.status == Status.EVALUATION_ERROR
        is_current = not has_failed and np.array_equal(engine.ws.point.v[: len(x)], x)
        pattern, request = engine.plan.evaluator.pattern("jacobian"), engine.ws.request
        if is_current and translation.uses_differences:  # too dear to take again
            gradient, jacobian = request.gradient.copy(), request.jacobian[: len(pattern)]
        elif not translation.called:
            gradient, jacobian = engine.slopes(x)
        else:
            gradient, jacobian = problem.gradient(x), np.zeros(0)
            if pattern.rows:
                matrix = prepared(problem).evaluate("jacobian", x, np.zeros(0))
                rows = np.repeat(np.arange(pattern.rows, dtype=np.int64), np.diff(matrix.indptr))
                pattern, jacobian = (
                    Pattern(pattern.rows, len(x), rows * len(x) + matrix.indices),
                    matrix.data,
                )
        is_differenced = translation.is_differenced(translation.objective)
        fixed = np.equal(*problem.bounds) if is_differenced else None  # they are never moved
        return self._reporter.full(point, values, gradient, pattern, jacobian, fixed)

    def report(self, result: Result) -> Any:
        translation, state = self._translation, self._full_state(result)
        # Count the trace's work, and gradients by differences, as SLSQP counts its own.
        objective = translation.objective
        state["nfev"] += result.nfev if translation.runs_objective else 0
        state["njev"] += result.ngev if objective.jac is None else 0
        state["nhev"] += (
            result.nhev if objective.hess is None and translation.has_traced_hessian else 0
        )
        inverse = LazyInverse(self._solver, result, translation.called)
        return self._reporter.final(
            state,
            result,
            self._iterations,
            self._elapsed(),
            translation.origins(),
            inverse,
            self._was_stopped,
        )


def _print_summary(report: Any) -> None:
    print(f"{report.message}    (Exit mode {report.status})")
    print(f"            Current function value: {report.fun}")
    print(f"            Constraint violation: {report.constr_violation:.2e}")
    print(f"            Iterations: {report.nit}")
    print(f"            Function evaluations: {report.nfev}")
    print(f"            Gradient evaluations: {report.njev}")
