"""The penalty phase, which takes over when Newton steps stop gaining feasibility.

The multiplier estimate is frozen and the penalty-barrier function is minimised, with a smaller
rho each time that feasibility does not improve. It ends back in the Newton phase, or at a point
where the violation is locally least.
"""

import math

from pdip_numba._native import copy, fill, kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._state import Workspace


@kernel
def enter_newton_phase(ws: Workspace) -> None:
    control = ws.control
    control.penalty_phase = False
    control.rho = ws.settings.T[33] if ws.system.primary.pivots else ws.settings.T[34]
    control.best_residual = ws.errors.residual
    control.base_rho, control.relaxation = control.rho, ws.settings.T[121]
    control.funnel = ws.settings.T[81] * larger(1.0, ws.errors.residual)
    control.unimproved = control.short_steps = 0
    control.sigma = control.merit_memory = 0.0


@kernel
def enter_penalty_phase(ws: Workspace) -> None:
    control, point, T = ws.control, ws.point, ws.settings.T
    control.penalty_phase, control.adaptive = True, False
    control.rho, control.inner, control.merit_memory = T[35], 0, 0.0
    control.entry_residual = control.last_residual = ws.errors.residual
    control.mu = larger(control.mu, smaller(T[36], ws.errors.residual))
    control.mu = smaller(control.mu, 1e3)
    ws.system.least_delta = ws.system.last_delta = 0.0
    # Multipliers that grew while the steps were failing say nothing about the solution.
    if max_norm(point.y) > T[37]:
        fill(point.y, 0.0)
        for k in range(ws.bounds.count):
            point.z[k] = smaller(point.z[k], larger(T[37], control.mu / point.d[k]))
        if T[109] > 0:
            for k in range(ws.bounds.count):
                point.z[k] = control.mu / point.d[k]
    copy(point.y, control.estimate)


@kernel
def newton_phase_is_stuck(ws: Workspace) -> bool:
    control, residual, T = ws.control, ws.errors.residual, ws.settings.T
    if residual < 0.9 * control.best_residual or ws.errors.primal <= ws.settings.tol:
        control.best_residual, control.unimproved = residual, 0
    else:
        control.unimproved += 1
    is_infeasible = ws.errors.primal > 100 * ws.settings.tol
    return is_infeasible and (control.unimproved >= T[38] or control.short_steps >= T[39])


@kernel
def violation_slope(ws: Workspace) -> float:
    """How steeply |r| can still be reduced within the bounds: a cosine, 0 at a stationary point."""
    model, point, bounds, n, size = (
        ws.model,
        ws.point,
        ws.bounds,
        ws.model.variables,
        len(ws.point.v),
    )
    slope, column_size = ws.errors.terms[:size], ws.errors.terms[size : 2 * size]
    fill(ws.errors.terms[: 2 * size], 0.0)
    norm = ws.errors.residual
    for i in range(model.rows):
        r = (point.c[i] - point.v[n + i]) / norm
        slope[n + i], column_size[n + i] = -r, 1.0
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j, entry = model.jacobian_column[k], ws.derivatives.jacobian[k]
            slope[j] += r * entry
            column_size[j] = larger(column_size[j], abs(entry))
    for j in range(n):
        last = model.hessian_start[j + 1] - 1
        if last >= model.hessian_start[j] and model.hessian_column[last] == j:
            curvature = abs(ws.derivatives.hessian[last]) * ws.control.rho
            column_size[j] = larger(column_size[j], math.sqrt(curvature))
    steepest = 0.0
    for j in range(size):
        room = point.v[j] - bounds.lower[j] if slope[j] > 0.0 else bounds.upper[j] - point.v[j]
        if slope[j] != 0.0:
            steepest = larger_magnitude(
                steepest, slope[j] * smaller(1.0 / column_size[j], room / norm)
            )
    return steepest


@kernel
def update_penalty(ws: Workspace) -> bool:
    """Steer the penalty phase. True when the point is one of locally least violation."""
    control, errors, T = ws.control, ws.errors, ws.settings.T
    if errors.residual <= T[40] * control.entry_residual or errors.primal <= ws.settings.tol:
        enter_newton_phase(ws)
        return False
    control.inner += 1
    force = errors.residual / control.rho
    mismatch, n = 0.0, ws.model.variables
    for i in range(len(ws.point.y)):
        mismatch = larger_magnitude(
            mismatch,
            ws.point.c[i] - ws.point.v[n + i] + control.rho * (control.estimate[i] - ws.point.y[i]),
        )
    centrality = 0.0
    for k in range(ws.bounds.count):
        centrality = larger_magnitude(centrality, ws.point.d[k] * ws.point.z[k] - control.mu)
    solved = (
        mismatch <= 0.1 * errors.residual
        and errors.stationarity <= larger(T[41] * force, 0.0)
        and centrality <= 10 * control.mu
    )
    if not solved and control.failures == 0:
        return False
    if (
        errors.residual > 0.99 * control.last_residual
        and violation_slope(ws) <= T[42]
        and force > 1e3 and ws.step.backtracks <= T[108]
    ):
        return True
    if errors.residual <= 0.5 * control.last_residual:
        copy(ws.point.y, control.estimate)
    elif force < 1e14:
        control.rho *= 0.1
        if T[43] > 0:
            for i in range(len(ws.point.y)):
                ws.point.y[i] = control.estimate[i] + 10.0 * (ws.point.y[i] - control.estimate[i])
            ws.system.last_delta *= 10.0
    control.mu = larger(T[44] * control.mu, errors.least_mu)
    control.last_residual = errors.residual
    control.inner = 0
    control.merit_memory = 0.0
    return False
