"""One solve of a cyipopt problem, and what its `intermediate` callback may ask about it."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.compat._ipopt._log import Log, open_log
from pdip_numba.compat.cyipopt._callbacks import Callbacks
from pdip_numba.compat.cyipopt._options import Choices
from pdip_numba.compat.cyipopt._outcome import Code, FaultError, info, multipliers
from pdip_numba.compat.cyipopt._tolerances import Outcome, residuals_of, solve_to_tolerances
from pdip_numba.formats._sol import WarmStart
from pdip_numba.model import _validation as check
from pdip_numba.problem import Problem
from pdip_numba.result import Iterate, Result
from pdip_numba.solver import Solver


class Statement(NamedTuple):
    """What a cyipopt problem was made from."""

    functions: dict[str, Callable[..., Any]]
    bounds: tuple[Floats, Floats]
    row_limits: tuple[Floats, Floats]

    @property
    def n(self) -> int:
        return len(self.bounds[0])

    @property
    def m(self) -> int:
        return len(self.row_limits[0])


class Run:
    def __init__(self, statement: Statement, choices: Choices) -> None:
        self._statement, self._choices = statement, choices
        self._last: Iterate | None = None
        self._last_rows = np.zeros(statement.m)
        self._earlier_iterations = 0
        self._is_paused = False  # in `intermediate`

    def solve(self, start: WarmStart) -> dict[str, Any]:
        """cyipopt's `info`."""
        settings, maximize = self._choices.settings, self._choices.maximize
        with open_log(settings) as log:
            for text in settings.notes:
                log.write(f"pdip: {text}")
            try:
                result, code = self._solve(start, log)
            except FaultError as fault:
                fault.report()
                last = self._last or start._replace(y=0.0 * start.y, z=0.0 * start.z)
                fun = self._last.fun if self._last else np.nan
                return info(fault.code, last.x, fun, self._last_rows, last.y, last.z, maximize)
        rows = result.constraint_values
        return info(code, result.x, result.fun, rows, result.y, result.z, maximize)

    def _solve(self, start: WarmStart, log: Log) -> tuple[Result, Code]:
        started, settings = time.perf_counter(), self._choices.settings
        self._problem, self._log = self._native_problem(start.x), log
        log.begin(self._problem.n, self._problem.m)
        first: Any = start if settings.warm_start_init_point else None
        result, code, iterations = solve_to_tolerances(
            lambda options, earlier: self._solve_once(options, earlier or first),
            settings.options,
            self._choices.tolerances,
            lambda: time.perf_counter() - started,
        )
        log.end(result, time.perf_counter() - started, iterations)
        return result, code

    def _solve_once(self, options: dict[str, Any], warm_start: Any) -> Outcome:
        problem = self._problem
        result = Solver(problem, **options, callback=self._observe).solve(warm_start=warm_start)
        self._earlier_iterations += result.nit
        residual = np.zeros(problem.n)
        if result.success:
            residual = problem.gradient(result.x) * (-1.0 if problem.maximize else 1.0) + result.z
            residual += result.y @ problem.jacobian(result.x) if problem.m else 0.0
        residuals = residuals_of(result, residual, problem.bounds, problem.constraint_bounds)
        return Outcome(result, result.status, residuals)

    def _native_problem(self, x0: Floats) -> Problem:
        statement, (settings, approximated, maximize, _) = self._statement, self._choices
        n, m = statement.n, statement.m
        if not np.isfinite(x0).all():
            raise FaultError(Code.INVALID_NUMBER, f"x[{np.argmin(np.isfinite(x0))}] is not finite")
        try:
            bounds = check.limits(settings.opened(*statement.bounds), n, "lb and ub", "variable")
            limits = check.limits(settings.opened(*statement.row_limits), m, "cl and cu", "row")
        except ValueError as error:
            raise FaultError(Code.INVALID_PROBLEM, str(error)) from None
        self._callbacks = Callbacks(statement.functions, n, m, approximated)
        return Problem(
            x0=x0,
            bounds=bounds,
            constraint_bounds=limits if m else None,
            maximize=maximize,
            trace=False,
            **self._callbacks.keywords(),
        )

    def _observe(self, it: Iterate) -> bool:
        """True to stop. After a restart an iteration's number comes again, but not to clients."""
        it = dataclasses.replace(it, nit=it.nit + self._earlier_iterations)
        is_new = self._last is None or it.nit > self._last.nit
        self._last, self._last_rows = it, self._callbacks.constraints(it.x)
        self._log.add_row(it)
        if not is_new or "intermediate" not in self._statement.functions:
            return False
        self._is_paused = True
        try:
            answer = self._statement.functions["intermediate"](
                int(it.phase == "penalty"),  # the nearest thing to Ipopt's restoration
                it.nit,
                it.fun,
                it.violation,
                it.stationarity,
                it.mu,
                it.step_norm,
                it.regularization,
                it.dual_step,
                it.primal_step,
                it.backtracks + (it.nit > 0),
            )
        finally:
            self._is_paused = False
        return answer is not None and not answer

    def iterate(self) -> dict[str, Floats] | None:
        if (it := self._last) is None:
            return None
        signed = multipliers(it.y, it.z, self._choices.maximize)
        return {"x": it.x.copy(), "g": self._last_rows.copy(), **signed}

    def violations(self) -> dict[str, Floats] | None:
        """None within another callback, which the evaluations here would disturb."""
        if (it := self._last) is None or not self._is_paused:
            return None
        problem, x, g = self._problem, it.x, self._last_rows
        (lower, upper), (row_lower, row_upper) = problem.bounds, problem.constraint_bounds
        signed = multipliers(it.y, it.z, problem.maximize)
        residual = problem.gradient(x) + signed["mult_g"] @ problem.jacobian(x)
        row_gap = np.where(it.y > 0, row_upper - g, g - row_lower)
        return {
            "x_L_violation": np.maximum(lower - x, 0.0),
            "x_U_violation": np.maximum(x - upper, 0.0),
            "compl_x_L": signed["mult_x_L"] * _finite_or_zero(x - lower),
            "compl_x_U": signed["mult_x_U"] * _finite_or_zero(upper - x),
            "grad_lag_x": residual - signed["mult_x_L"] + signed["mult_x_U"],
            "g_violation": abs(g - np.clip(g, row_lower, row_upper)),
            "compl_g": abs(it.y) * _finite_or_zero(row_gap),
        }


def _finite_or_zero(gaps: Floats) -> Floats:
    return np.where(np.isfinite(gaps), gaps, 0.0)
