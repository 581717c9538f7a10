"""Choose the barrier parameter mu, and with it the step."""

import math

from pdip_numba._native import fill, kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._boundary import set_step_lengths
from pdip_numba.ipm._newton import solve_for_step
from pdip_numba.ipm._state import Step, Workspace


@kernel
def subproblem_error(ws: Workspace) -> float:
    """The error in the equations of the current barrier and penalty parameters."""
    point, control, n = ws.point, ws.control, ws.model.variables
    centrality = total = residual = 0.0
    for k in range(ws.bounds.count):
        centrality = larger_magnitude(centrality, point.d[k] * point.z[k] - control.mu)
        total += point.z[k]
    for i in range(len(point.y)):
        total += abs(point.y[i])
        shift = control.rho * (control.estimate[i] - point.y[i]) if control.penalty_phase else 0.0
        residual = larger_magnitude(residual, point.c[i] - point.v[n + i] + shift)
    scale = larger(1.0, 0.01 * total / larger(1, ws.bounds.count + len(point.y)))
    return larger(residual, larger(ws.errors.stationarity, centrality) / scale)


@kernel
def update_barrier(ws: Workspace) -> None:
    """Switch between the adaptive and the monotone rule, and apply the monotone one."""
    control, errors, T = ws.control, ws.errors, ws.settings.T
    if ws.bounds.count == 0:
        control.mu = errors.least_mu
        return
    error = errors.residual + errors.stationarity + errors.average_product
    if control.adaptive:
        if error < T[10] * control.reference_error:
            control.reference_error, control.slow_iterations = error, 0
        else:
            control.slow_iterations += 1
        if control.slow_iterations >= T[11] or control.penalty_phase:
            control.adaptive = False
            control.mu = larger(larger(T[12] * errors.average_product, T[103] * smaller(1.0, control.reference_error)), errors.least_mu)
        return
    while control.mu > errors.least_mu and subproblem_error(ws) <= 10.0 * control.mu:
        if control.penalty_phase:
            return
        control.mu = larger(
            smaller(0.2 * control.mu, control.mu * math.sqrt(control.mu)), errors.least_mu
        )
        if T[13] > 0 and ws.run.attempt == 0:
            control.adaptive, control.slow_iterations, control.reference_error = True, 0, error
            return


@kernel
def boundary_fraction(ws: Workspace) -> float:
    return smaller(larger(ws.settings.T[14], 1.0 - ws.control.mu), 1.0 - 1e-12)


@kernel
def aim_at(ws: Workspace, step: Step, mu: float) -> None:
    point, control, n = ws.point, ws.control, ws.model.variables
    fill(step.target[: ws.bounds.count], mu)
    for i in range(len(point.y)):
        step.row_rhs[i] = point.v[n + i] - point.c[i]
        if control.penalty_phase:
            step.row_rhs[i] += control.rho * (point.y[i] - control.estimate[i])


@kernel
def _predict(ws: Workspace) -> None:
    """Mehrotra's rule: the further a step aimed at mu = 0 gets, the smaller mu may be."""
    point, probe, errors, count, T = ws.point, ws.spare, ws.errors, ws.bounds.count, ws.settings.T
    aim_at(ws, probe, 0.0)
    solve_for_step(ws, probe, 1.0)
    set_step_lengths(ws, probe, 1.0)
    total = 0.0
    for k in range(count):
        total += (point.d[k] + probe.primal_length * probe.d[k]) * (
            point.z[k] + probe.dual_length * probe.z[k]
        )
    ratio = smaller(1.0, total / (count * errors.average_product))
    mu = (
        larger(ratio * ratio * ratio, smaller(T[15], errors.average_product))
        * errors.average_product
    )
    # Products that fall much faster than the other errors leave the point stuck at a bound.
    lagging = smaller(
        T[16] * larger(errors.residual, T[17] * errors.stationarity), errors.average_product * T[18]
    )
    if ws.system.delta > 0.0:
        mu = larger(mu, T[102] * errors.average_product)
    if T[120] > 0:
        total = 0.0
        for i in range(len(point.y)):
            total += abs(point.y[i] * (point.c[i] - point.v[ws.model.variables + i]))
        mu = larger(mu, smaller(T[120] * total / count, T[123] * errors.average_product))
    if ws.control.iteration == 0:
        mu = larger(mu, T[110] * errors.average_product)
    ws.control.mu = larger(smaller(larger(mu, lagging), T[97]), errors.least_mu)


@kernel
def compute_step(ws: Workspace, corrected: bool) -> float:
    """Set `ws.step` and its lengths, and return the relative error of its linear solve."""
    step, probe, control, T = ws.step, ws.spare, ws.control, ws.settings.T
    if corrected:
        _predict(ws)
    aim_at(ws, step, control.mu)
    if corrected:
        weight = 1.0
        if T[19] == 1:
            weight = probe.primal_length * probe.dual_length
        elif T[19] == 2:
            weight = smaller(probe.primal_length, probe.dual_length)
        elif T[19] == 3:
            weight = 0.0
        for k in range(ws.bounds.count):
            step.target[k] -= weight * probe.d[k] * probe.z[k]
    error = solve_for_step(ws, step, T[20])
    set_step_lengths(ws, step, boundary_fraction(ws))
    return error
