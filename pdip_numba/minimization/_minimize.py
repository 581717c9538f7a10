"""`minimize`, with the signature and the result of `scipy.optimize.minimize`."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._agreement import MISMATCH, warn_of_mismatch
from pdip_numba.minimization._callback import UserCallback
from pdip_numba.minimization._constraints import (
    Constraint,
    feasibility_guard,
    read_bounds,
    read_constraints,
)
from pdip_numba.minimization._functions import Objective
from pdip_numba.minimization._options import Settings, read_settings
from pdip_numba.minimization._problem import Translation
from pdip_numba.minimization._result import Reporter, status_code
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
    point = strictly_inside(start, *box)
    with np.errstate(all="ignore"):  # these first calls only measure the functions
        objective = Objective(fun, args, jac, hess, hessp, point)
        rows = read_constraints(constraints, point)
    report, _ = solve_functions(objective, rows, start, box, bounds is not None, settings, callback)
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
    result = run.solve(Translation(objective, rows, start, box, not_traced, guard, reuse=True))
    if run.doubts_reuse:
        run = _Run(settings, watcher, has_bounds)
        result = run.solve(Translation(objective, rows, start, box, not_traced, guard))
    while run.must_go_on:
        # A tape that was found wrong only at the end may have led anywhere, so start again.
        start = result.x if callback is not None and not result.success else start
        not_traced = not_traced or run.why_again
        result = run.solve(Translation(objective, rows, start, box, not_traced, guard))
    return run.report(result, settings.method or _default_method(rows)), result


class _Run:
    """One call of `minimize`. It takes another solve if a function changes under the solver."""

    def __init__(self, settings: Settings, callback: UserCallback | None, has_bounds: bool) -> None:
        self._settings, self._callback = settings, callback
        self._has_bounds, self._started = has_bounds, time.perf_counter()
        self._sample: Floats | None = None
        self._iterations = 0  # of all the solves
        self._was_stopped = self.doubts_reuse = False
        self.must_go_on, self.why_again = False, "a function changed during the solve"

    def solve(self, translation: Translation) -> Result:
        self._translation, self._earlier_iterations = translation, self._iterations
        options = dict(self._settings.solver_options)
        if self.must_go_on:
            self.must_go_on = False
            limit = options.get("max_iter", Options.max_iter)
            options["max_iter"] = 0 if self._was_stopped else limit - self._iterations
            if "time_limit" in options:
                options["time_limit"] = max(0.0, options["time_limit"] - self._elapsed())
        if self._callback is not None:
            options["callback"] = self._observe
        solver = Solver(translation.problem, **options)
        self._reporter = Reporter(
            translation, solver, self._has_bounds, self._settings.sparse_jacobian
        )
        translation.solvers_units = solver._engine.ws.request.units
        try:
            result = solver.solve()
        finally:  # the translation may outlive that memory
            translation.solvers_units = None
        self._iterations = self._earlier_iterations + result.nit
        if (traced := translation.traced) is not None and not self.must_go_on:
            self.must_go_on = self._callback is not None and self._trace_has_changed()
            is_denied = not self.must_go_on and result.success and not traced.holds_at(result.x)
            self.must_go_on |= is_denied
            if self._callback is None:  # which may have changed the function near the solution
                self.doubts_reuse = traced.traced.may_explain(result.status in BROKEN, is_denied)
                if is_denied and not self.doubts_reuse:
                    self.why_again = MISMATCH
                    warn_of_mismatch()
        could_be_misled = self._callback is not None and result.nit and result.status in _MISLED
        if could_be_misled and not (self.must_go_on or self._was_stopped):
            self.must_go_on = translation.has_changed()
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
        return not traced.holds_at(self._sample, is_solution=False)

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
                iterate.x, lambda in_full: self._state(iterate, in_full, in_full)
            )
            self._translation.forget_values()
            self.must_go_on = self._trace_has_changed()
        return self._was_stopped or self.must_go_on

    def _state(self, point: Iterate | Result, in_full: bool, lists_jacobians: bool) -> Any:
        reporter = self._reporter
        state = reporter.full(point, lists_jacobians) if in_full else reporter.brief(point)
        state.update(nit=self._iterations, niter=self._iterations, execution_time=self._elapsed())
        return state

    def report(self, result: Result, method: str) -> Any:
        report = self._reporter.with_lazy_inverse(
            self._state(result, True, method == "trust-constr"), result, self._settings.method
        )
        status = Status.STOPPED if self._was_stopped else result.status
        report.update(
            success=result.success and not self._was_stopped,
            status=status_code(status, method),
            message="`callback` raised `StopIteration`." if self._was_stopped else result.message,
            solver_status=status,
            derivatives=self._translation.origins(),
        )
        if method in ("cobyla", "cobyqa"):
            report.maxcv = report.constr_violation
        return report


def _default_method(constraints: list[Constraint]) -> str:
    """The method whose status codes a script that names none has been getting from SciPy."""
    return "slsqp" if constraints else "bfgs"


def _print_summary(report: Any) -> None:
    print(f"{report.message}    (Exit mode {report.status})")
    print(f"            Current function value: {report.fun}")
    print(f"            Constraint violation: {report.constr_violation:.2e}")
    print(f"            Iterations: {report.nit}")
    print(f"            Function evaluations: {report.nfev}")
    print(f"            Gradient evaluations: {report.njev}")
