"""Decide from the errors whether an attempt is over."""

from pdip_numba._native import is_finite, kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._attempts import can_restart
from pdip_numba.ipm._codes import RUNNING, Cause, Status, Summary
from pdip_numba.ipm._report import write_point, write_verdict
from pdip_numba.ipm._state import Workspace

_ACCEPTABLE_ITERATIONS = 10
_IDLE_ITERATIONS = 50
_HOPELESS_ITERATIONS = 500  # still far from feasible after so many, another attempt is better
_HUGE = 1e20


@kernel(inline=True)
def acceptable_error(ws: Workspace) -> float:
    return larger(ws.settings.tol, smaller(1e-6, 1e4 * ws.settings.tol))


@kernel
def _keep_if_acceptable(ws: Workspace, error: float) -> bool:
    """Keep a nearly optimal point in case no better one comes. True after several of them."""
    out = ws.run.output
    if error <= acceptable_error(ws):
        write_point(ws, out)
        write_verdict(ws, Status.ACCEPTABLE)
        ws.watch.acceptable_iterations += 1
        return ws.watch.acceptable_iterations >= _ACCEPTABLE_ITERATIONS
    if out[Summary.STATUS] == Status.ACCEPTABLE and ws.errors.primal <= acceptable_error(ws):
        kept = out[Summary.OBJECTIVE] * ws.scaling.objective
        if ws.point.f < kept - 1e-4 * larger(abs(kept), ws.errors.unit):  # it was only a plateau
            out[Summary.STATUS], ws.watch.acceptable_iterations = Status.NOT_RUN, 0
    return False


@kernel
def _is_idle(ws: Workspace, error: float) -> bool:
    """Whether the objective, the violation and the error have all long stopped changing."""
    watch, errors, f = ws.watch, ws.errors, ws.point.f
    residual = 0.0
    for i in range(len(ws.point.c)):
        residual += abs(ws.point.c[i] - ws.point.v[ws.model.variables + i])
    watch.idle_iterations += 1
    has_moved = (
        abs(f - watch.idle_objective)
        > 1e-6 * abs(f) + 100.0 * errors.noise + ws.settings.tol * errors.unit
    )
    if errors.primal > acceptable_error(ws):
        has_moved |= abs(residual - watch.idle_residual) > 1e-3 * residual
    if has_moved or error < 0.5 * watch.best_error:
        watch.idle_iterations, watch.best_error = 0, smaller(error, watch.best_error)
        watch.idle_objective, watch.idle_residual = f, residual
    return watch.idle_iterations > _IDLE_ITERATIONS


@kernel
def _judge_divergence(ws: Workspace) -> int:
    f, one, bounds = ws.point.f, abs(ws.scaling.objective), ws.bounds
    size = max_norm(ws.point.v[: ws.model.variables])
    if ws.watch.iteration == 0 or (f > -_HUGE * larger(1.0, one) and size < _HUGE):
        return RUNNING
    # Variables that head for a finite bound prove nothing, however good the objective.
    unchecked = checked = 0.0
    for j in range(ws.model.variables):
        move = ws.point.v[j] - ws.trial.v[j]
        if is_finite(bounds.upper[j] if move > 0.0 else bounds.lower[j]):
            checked = larger_magnitude(checked, move)
        else:
            unchecked = larger_magnitude(unchecked, move)
    is_feasible = ws.errors.residual <= 1e-10 * size
    is_running_away = unchecked > larger(checked, 1e-3 * size)
    if is_feasible and is_running_away and f < smaller(ws.trial.f, -1e10 * one):
        return Status.UNBOUNDED
    if size > 1e10 * _HUGE or (is_running_away and not is_feasible):
        ws.run.cause = Cause.DIVERGED
        return Status.STALLED
    return RUNNING


@kernel
def judge(ws: Workspace) -> int:
    """A `Status` for the current point, or RUNNING."""
    errors = ws.errors
    others = larger_magnitude(errors.primal, errors.complementarity)
    error, lenient = (
        larger_magnitude(others, errors.dual),
        larger_magnitude(others, errors.dual_but_for_rounding),
    )
    if errors.is_noisy and lenient <= acceptable_error(ws):
        ws.run.cause = Cause.NOISE
        return Status.STALLED
    if error <= ws.settings.tol:
        return Status.OPTIMAL
    if _keep_if_acceptable(ws, lenient):
        return Status.ACCEPTABLE
    is_hopeless = ws.watch.iteration > _HOPELESS_ITERATIONS and errors.violation > 0.01
    if _is_idle(ws, error) or (is_hopeless and can_restart(ws)):
        ws.run.cause = Cause.NO_DESCENT
        return Status.STALLED
    return _judge_divergence(ws)
