"""The penalty phase, which takes over when Newton steps stop gaining feasibility.

The multiplier estimate is frozen and the penalty-barrier function is minimised, with a smaller
rho each time that feasibility does not improve. It ends back in the Newton phase, or at a point
where the violation is locally least.
"""

import math

from pdip_numba._native import copy, fill, kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._barrier import centrality_error
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, is_feasible, least_mu
from pdip_numba.ipm.penalty_barrier._regularization import reset_rho

_FIRST_RHO = 0.01
_CREDIBLE_MULTIPLIER = 1e3
_LARGEST_FORCE = 1e14
_UNIMPROVED_ITERATIONS = 30
_SHORT_STEPS = 5
_SHORT_LENGTH = 0.01
_STATIONARY_COSINE = 1e-5


@kernel
def enter_newton_phase(ws: Workspace) -> None:
    ws.control.penalty_phase, ws.control.sigma = False, 0.0
    ws.progress.best_residual = ws.errors.residual
    ws.progress.unimproved = ws.progress.short_steps = 0
    reset_rho(ws)


@kernel
def enter_penalty_phase(ws: Workspace) -> bool:
    """False if the point is feasible, so that there is nothing for the phase to do."""
    control, point, residual = ws.control, ws.point, ws.errors.residual
    if ws.errors.primal <= 100.0 * ws.settings.tol or not uses(ws, Safeguard.PENALTY_PHASE):
        return False
    control.penalty_phase, control.adaptive, control.rho = True, False, _FIRST_RHO
    control.mu = smaller(larger(control.mu, smaller(0.1, residual)), _CREDIBLE_MULTIPLIER)
    control.least_delta = control.last_delta = 0.0
    ws.progress.entry_residual = ws.progress.last_residual = residual
    size = max_norm(point.y)
    if size * smaller(1.0, residual) > _CREDIBLE_MULTIPLIER:
        # Multipliers that grew while the steps were failing say nothing about the solution.
        fill(point.y, 0.0)
        for k in range(ws.bounds.count):
            point.z[k] = smaller(point.z[k], larger(_CREDIBLE_MULTIPLIER, control.mu / point.d[k]))
    elif size > _CREDIBLE_MULTIPLIER:  # large, but nearly feasible: pull as hard as they do
        control.rho = smaller(control.rho, residual / size)
    copy(point.y, control.estimate)
    return True


@kernel
def newton_phase_is_stuck(ws: Workspace) -> bool:
    progress, residual = ws.progress, ws.errors.residual
    progress.unimproved += 1
    if residual < 0.9 * progress.best_residual or ws.errors.primal <= ws.settings.tol:
        progress.best_residual, progress.unimproved = residual, 0
    was_short = progress.iteration > 0 and ws.step.primal_length < _SHORT_LENGTH
    progress.short_steps = progress.short_steps + 1 if was_short else 0
    return progress.unimproved >= _UNIMPROVED_ITERATIONS or progress.short_steps >= _SHORT_STEPS


@kernel
def _violation_slope(ws: Workspace) -> float:
    """How steeply |r| can still be reduced within the bounds: a cosine, 0 at a stationary point."""
    model, point, bounds, n = ws.model, ws.point, ws.bounds, ws.model.variables
    slope, column_size, norm = ws.spare.v, ws.sizes.column, ws.errors.residual
    for j in range(n):  # where a column vanishes, the curvature gives the variable its scale
        slope[j] = column_size[j] = 0.0
        last = model.hessian_start[j + 1] - 1
        if last >= model.hessian_start[j] and model.hessian_column[last] == j:
            column_size[j] = math.sqrt(abs(ws.derivatives.hessian[last]) * ws.control.rho)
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


@kernel
def is_least_violated(ws: Workspace) -> bool:
    is_violated = not is_feasible(ws, ws.point, acceptable_error(ws))
    return is_violated and _violation_slope(ws) <= _STATIONARY_COSINE


@kernel
def _is_roughly_solved(ws: Workspace) -> bool:
    point, control, errors, n = ws.point, ws.control, ws.errors, ws.model.variables
    mismatch = 0.0
    for i in range(len(point.y)):
        shift = control.rho * (control.estimate[i] - point.y[i])
        mismatch = larger_magnitude(mismatch, point.c[i] - point.v[n + i] + shift)
    is_balanced = larger(mismatch, control.rho * errors.stationarity) <= 0.1 * errors.residual
    return is_balanced and centrality_error(ws) <= 10.0 * control.mu


@kernel
def steer_penalty_phase(ws: Workspace) -> bool:
    """Update the subproblem, or leave the phase. True at a point of locally least violation."""
    control, progress, residual = ws.control, ws.progress, ws.errors.residual
    if residual <= 0.01 * progress.entry_residual or ws.errors.primal <= ws.settings.tol:
        enter_newton_phase(ws)
        return False
    if not _is_roughly_solved(ws):
        return False
    force = residual / control.rho
    is_held = residual > 0.99 * progress.last_residual and force > _CREDIBLE_MULTIPLIER
    if is_held and is_least_violated(ws):
        return True
    is_halved = residual <= 0.5 * progress.last_residual
    if is_halved:
        copy(ws.point.y, control.estimate)
    # Either a smaller rho or a smaller mu presses x against its bounds. Both at once jam it there.
    if is_halved or force >= _LARGEST_FORCE:
        control.mu = larger(0.2 * control.mu, least_mu(ws))
    else:
        control.rho *= 0.1
    progress.last_residual = residual
    return False
