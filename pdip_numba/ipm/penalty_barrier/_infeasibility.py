"""The signs that the rows cannot be met near here, and the test for locally least violation."""

import math

from pdip_numba._native import kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._progress import residual_norm
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, is_feasible

_UNIMPROVED_ITERATIONS = 30
_BLOCKED_STEPS = 5
_BLOCKED_SHARE = 0.01  # of the residual, that a blocked step removes
_SMALL_COSINE = 1e-2
_STATIONARY_COSINE = 1e-5
_LONG_WAY = 1e3  # times the largest entry of v


@kernel
def violation_cosine(ws: Workspace) -> float:
    """Between r and the nearest column of its Jacobian that the bounds leave room to move along."""
    model, point, bounds, n = ws.model, ws.point, ws.bounds, ws.model.variables
    slope, column_size, norm = ws.spare.v, ws.sizes.column, ws.errors.residual
    rho = ws.control.rho if ws.control.phase == Phase.RESTORATION else 0.0
    for j in range(n):  # where a column vanishes, the curvature gives the variable its scale
        slope[j] = column_size[j] = 0.0
        last = model.hessian_start[j + 1] - 1
        if last >= model.hessian_start[j] and model.hessian_column[last] == j:
            column_size[j] = math.sqrt(abs(ws.derivatives.hessian[last]) * rho)
    for i in range(model.rows):
        r = (point.c[i] - point.v[n + i]) / norm
        slope[n + i], column_size[n + i] = -r, 1.0
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j, entry = model.jacobian_column[k], ws.derivatives.jacobian[k]
            slope[j] += r * entry
            column_size[j] = larger(column_size[j], abs(entry))
    steepest = 0.0
    for j in range(len(slope)):
        room = point.v[j] - bounds.lower[j] if slope[j] > 0.0 else bounds.upper[j] - point.v[j]
        if slope[j] != 0.0:
            reach = smaller(1.0 / column_size[j], room / norm)
            steepest = larger_magnitude(steepest, slope[j] * reach)
    return steepest


@kernel(inline=True)
def is_violated(ws: Workspace) -> bool:
    return not is_feasible(ws, ws.point, acceptable_error(ws))


@kernel(inline=True)
def is_least_violated(ws: Workspace) -> bool:
    return violation_cosine(ws) <= _STATIONARY_COSINE


@kernel
def _has_farkas_certificate(ws: Workspace) -> bool:
    """Whether y'r, linearised, is positive within the bounds and a long way around the point."""
    point, bounds, derivatives, n = ws.point, ws.bounds, ws.derivatives, ws.model.variables
    reach, least = _LONG_WAY * larger(1.0, max_norm(point.v)), 0.0
    for i in range(len(point.y)):
        least += point.y[i] * (point.c[i] - point.v[n + i])
    for j in range(len(point.v)):
        slope = derivatives.lagrangian[j] - (derivatives.gradient[j] if j < n else 0.0)
        room = point.v[j] - bounds.lower[j] if slope > 0.0 else bounds.upper[j] - point.v[j]
        least -= abs(slope) * smaller(room, reach)
    return least > 0.0


@kernel
def _was_blocked(ws: Workspace) -> bool:
    """Whether the last step was cut very short, or its linearised rows were inconsistent."""
    step, unmet = ws.step, 0.0
    if step.primal_length < _BLOCKED_SHARE:
        return True
    if ws.errors.primal <= acceptable_error(ws):
        return False
    before = residual_norm(ws, ws.trial)
    for i in range(len(step.y)):
        unmet = larger_magnitude(unmet, ws.control.row_rho[i] * step.y[i])
    removed = step.primal_length * (1.0 - unmet / before)
    return removed < _BLOCKED_SHARE and ws.errors.residual > 0.5 * before


@kernel
def needs_restoration(ws: Workspace) -> bool:
    """Once an iteration, outside that phase."""
    progress, errors = ws.progress, ws.errors
    if ws.control.phase == Phase.QUADRATIC:
        is_open = not ws.best.is_feasible and errors.primal > acceptable_error(ws)
        ws.run.rows_conflict = is_open and _has_farkas_certificate(ws)
        return ws.run.rows_conflict
    progress.unimproved += 1
    if errors.residual < 0.9 * progress.best_residual or errors.primal <= ws.settings.tol:
        progress.best_residual, progress.unimproved = errors.residual, 0
    was_blocked = progress.iteration > 0 and _was_blocked(ws)
    progress.blocked_steps = progress.blocked_steps + 1 if was_blocked else 0
    return (
        progress.unimproved >= _UNIMPROVED_ITERATIONS
        or progress.blocked_steps >= _BLOCKED_STEPS
        or (progress.blocked_steps >= 2 and violation_cosine(ws) < _SMALL_COSINE)
    )
