"""The Armijo search on the merit function, with second-order corrections."""

import math

from pdip_numba._native import Outcome, copy, kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._barrier import boundary_fraction
from pdip_numba.ipm._boundary import set_step_lengths
from pdip_numba.ipm._evaluation import evaluate_values
from pdip_numba.ipm._merit import merit, merit_noise
from pdip_numba.ipm._newton import solve_for_step
from pdip_numba.ipm._state import Point, Step, Workspace

_SUFFICIENT_DECREASE = 1e-4
_MOST_BACKTRACKS = 50
_RESOLUTION = 2.3e-16


@kernel
def place_trial(ws: Workspace, step: Step, length: float) -> bool:
    """Move `ws.trial` along the step and evaluate it there. False unless all values are finite."""
    point, trial, bounds = ws.point, ws.trial, ws.bounds
    for j in range(len(point.v)):
        trial.v[j] = point.v[j] + length * step.v[j]
    for i in range(len(point.y)):
        trial.y[i] = point.y[i] + length * step.y[i]
    for k in range(bounds.count):
        j, limit, sign = bounds.index[k], bounds.limit[k], bounds.sign[k]
        trial.d[k] = sign * (trial.v[j] - limit)
        resolution = _RESOLUTION * abs(limit)
        if trial.d[k] <= 1e3 * resolution:
            # So near a limit, v cannot hold the distance; d does, and v just stays inside.
            trial.d[k] = point.d[k] + length * step.d[k]
            inside = limit + sign * larger(trial.d[k], resolution)
            trial.v[j] = smaller(larger(inside, bounds.lower[j]), bounds.upper[j])
    if not evaluate_values(ws, trial):
        return False
    if ws.settings.T[25] > 0:
        _reset_slacks(ws)
    return True


@kernel
def _reset_slacks(ws: Workspace) -> None:
    """Where a row is further inside its limits than its slack, the slack follows it."""
    trial, bounds, n = ws.trial, ws.bounds, ws.model.variables
    for k in range(bounds.count - 1, -1, -1):
        j = bounds.index[k]
        if j < n:
            break
        c = trial.c[j - n]
        one_sided = bounds.upper[j] - bounds.lower[j] == math.inf
        if (
            one_sided
            and bounds.sign[k] * (c - bounds.limit[k]) > trial.d[k]
            and not ws.control.penalty_phase
        ):
            trial.v[j], trial.d[k] = c, bounds.sign[k] * (c - bounds.limit[k])


@kernel
def residual_norm(ws: Workspace, point: Point) -> float:
    norm, n = 0.0, ws.model.variables
    for i in range(len(point.c)):
        norm = larger_magnitude(norm, point.c[i] - point.v[n + i])
    return norm


@kernel
def _is_acceptable(ws: Workspace, highest_merit: float) -> bool:
    return merit(ws, ws.trial) <= highest_merit and residual_norm(ws, ws.trial) <= larger(
        ws.control.residual_cap, ws.errors.residual
    )


@kernel
def _correct_for_curvature(ws: Workspace, highest_merit: float) -> bool:
    """Second-order corrections: aim the step again, allowing for how the rows bent along it."""
    point, trial, step, corrected, n = ws.point, ws.trial, ws.step, ws.spare, ws.model.variables
    copy(step.target[: ws.bounds.count], corrected.target)
    copy(step.row_rhs, corrected.row_rhs)
    copy(step.y, corrected.y)
    length, residual = step.primal_length, math.inf
    for _ in range(int(ws.settings.T[26])):
        if not residual_norm(ws, trial) < 0.99 * residual:
            break
        residual = residual_norm(ws, trial)
        for i in range(len(point.c)):
            change = corrected.row_rhs[i] + ws.control.rho * corrected.y[i]
            bend = trial.c[i] - trial.v[n + i] - (point.c[i] - point.v[n + i] + length * change)
            corrected.row_rhs[i] = step.row_rhs[i] - bend / length
        solve_for_step(ws, corrected, 1e-6)
        set_step_lengths(ws, corrected, boundary_fraction(ws))
        length = corrected.primal_length
        if not place_trial(ws, corrected, length):
            break
        if _is_acceptable(ws, highest_merit):
            corrected.backtracks = 0
            ws.step, ws.spare = corrected, step
            return True
    return False


@kernel
def armijo_search(ws: Workspace, slope: float) -> bool:
    """Shorten the step until the merit falls enough. On success `ws.trial` is the new point."""
    step, T = ws.step, ws.settings.T
    start = merit(ws, ws.point)
    reference = start + merit_noise(ws) + ws.control.merit_memory
    length = step.primal_length
    for backtracks in range(_MOST_BACKTRACKS):
        step.backtracks = backtracks
        highest_merit = reference + _SUFFICIENT_DECREASE * length * slope
        if place_trial(ws, step, length):
            if _is_acceptable(ws, highest_merit):
                step.primal_length = length
                ws.control.merit_memory = (
                    T[27] * (reference - merit(ws, ws.trial)) if T[27] > 0 else 0.0
                )
                ws.control.merit_memory = smaller(ws.control.merit_memory, -T[28] * length * slope)
                return True
            bent = residual_norm(ws, ws.trial) > T[29] * ws.errors.residual
            if (
                backtracks == 0
                and bent
                and ws.model.nonlinear_rows > 0
                and _correct_for_curvature(ws, highest_merit)
            ):
                return True
        if ws.run.interruption != Outcome.OK:
            break
        length *= 0.5
    return False


@kernel
def accept_trial(ws: Workspace) -> None:
    """Step the multipliers, keeping each z within sight of mu / d, and move to the trial point."""
    point, trial, step, mu, T = ws.point, ws.trial, ws.step, ws.control.mu, ws.settings.T
    for k in range(ws.bounds.count):
        central = mu / trial.d[k]
        z = point.z[k] + step.dual_length * step.z[k]
        trial.z[k] = smaller(
            larger(z, central / T[30]), 1e10 * larger(mu, ws.errors.average_product) / trial.d[k]
        )
    if T[31] > 0 and not ws.control.penalty_phase:
        length = (
            step.dual_length
            if T[31] == 1
            else larger(step.dual_length, step.primal_length)
            if T[31] == 2
            else 1.0
        )
        if step.backtracks == 0 or T[32] > 0:
            for i in range(len(point.y)):
                trial.y[i] = point.y[i] + length * step.y[i]
    ws.point, ws.trial = trial, point
