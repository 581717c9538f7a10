"""Decide from the errors whether an attempt is over."""

import math

from pdip_numba._native import kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._codes import Approach, Cause, Phase, Status, Summary
from pdip_numba.ipm._inputs import start_in
from pdip_numba.ipm._report import write_point, write_verdict
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._attempts import can_restart
from pdip_numba.ipm.penalty_barrier._divergence import judge_divergence
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, still_falls
from pdip_numba.ipm.penalty_barrier._infeasibility import is_least_violated
from pdip_numba.ipm.penalty_barrier._variable_sizes import has_odd_units

_ACCEPTABLE_ITERATIONS = 10
_IDLE_ITERATIONS = 50
_HOPELESS_ITERATIONS = 500
_FAR_VIOLATION = 0.01
_FAR_DRIFT = 1e3  # times the start


@kernel
def _keep_if_acceptable(ws: Workspace, error: float) -> bool:
    """Keep a nearly optimal point in case no better one comes. True after several of them."""
    out = ws.run.output
    if error <= acceptable_error(ws):
        ws.run.cause = Cause.NONE
        write_point(ws, out)
        write_verdict(ws, Status.ACCEPTABLE)
        # A quasi-Newton run converges slowly, so it goes on while it does converge.
        if ws.control.quasi_newton and error < 0.8 * ws.progress.acceptable_error:
            ws.progress.acceptable_iterations, ws.progress.acceptable_error = 0, error
        ws.progress.acceptable_iterations += 1
        return ws.progress.acceptable_iterations >= _ACCEPTABLE_ITERATIONS
    if out[Summary.STATUS] == Status.ACCEPTABLE and ws.errors.primal <= acceptable_error(ws):
        kept = out[Summary.OBJECTIVE] * ws.scaling.objective
        if ws.point.f < kept - 1e-4 * larger(abs(kept), ws.errors.unit):  # it was only a plateau
            out[Summary.STATUS], ws.progress.acceptable_iterations = Status.NOT_RUN, 0
    return False


@kernel
def _is_idle(ws: Workspace, error: float) -> bool:
    """Whether the objective, the violation and the error have all long stopped changing."""
    progress, errors, f = ws.progress, ws.errors, ws.point.f
    residual = 0.0
    for i in range(len(ws.point.c)):
        residual += abs(ws.point.c[i] - ws.point.v[ws.model.variables + i])
    progress.idle_iterations += 1
    has_moved = (
        abs(f - progress.idle_objective)
        > 1e-6 * abs(f) + 100.0 * errors.noise + ws.settings.tol * errors.unit
    )
    if errors.primal > acceptable_error(ws):
        has_moved |= abs(residual - progress.idle_residual) > 1e-3 * residual
    if has_moved or error < 0.5 * progress.best_error:
        progress.idle_iterations, progress.best_error = 0, smaller(error, progress.best_error)
        progress.idle_objective, progress.idle_residual = f, residual
    return progress.idle_iterations > _IDLE_ITERATIONS


@kernel(inline=True)
def _is_hopeless(ws: Workspace) -> bool:
    """Whether a long attempt is still far from feasible, is drifting off down a valley, or set out
    in sizes that have proved wrong."""
    if ws.progress.iteration <= _HOPELESS_ITERATIONS or ws.run.approach == Approach.FROM_BEST:
        return False
    if (
        ws.run.attempt == 0
        and ws.progress.iteration > 2 * _HOPELESS_ITERATIONS
        and has_odd_units(ws)
    ):
        return True
    start = larger(1.0, max_norm(start_in(ws, ws.run.inputs)))
    return (
        ws.errors.violation > _FAR_VIOLATION
        or max_norm(ws.point.v[: ws.model.variables]) > _FAR_DRIFT * start
    )


@kernel
def _judge_progress(ws: Workspace, error: float) -> int:
    if _is_idle(ws, error) or (_is_hopeless(ws) and can_restart(ws)):
        ws.run.cause = Cause.NO_DESCENT
        return Status.STALLED
    return judge_divergence(ws)


@kernel
def judge(ws: Workspace) -> int:
    """A `Status` for the current point, or RUNNING."""
    errors = ws.errors
    if ws.control.phase == Phase.RESTORATION:
        return Status.INFEASIBLE if is_least_violated(ws) else _judge_progress(ws, math.inf)
    others = larger_magnitude(errors.primal, errors.complementarity)
    error, lenient = (
        larger_magnitude(others, errors.dual),
        larger_magnitude(others, errors.dual_but_for_rounding),
    )
    if lenient <= acceptable_error(ws) and (ws.control.is_provisional or still_falls(ws)):
        error = lenient = 1.0
    if errors.is_noisy and lenient <= acceptable_error(ws):
        ws.run.cause = Cause.NOISE
        return Status.STALLED
    if error <= ws.settings.tol:
        ws.run.cause = Cause.FLAT if ws.scaling.is_flat and ws.model.rows == 0 else Cause.NONE
        return Status.OPTIMAL
    if _keep_if_acceptable(ws, lenient):
        return Status.ACCEPTABLE
    return _judge_progress(ws, error)
