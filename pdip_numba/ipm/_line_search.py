"""The Armijo search on the merit function, with second-order corrections."""

import math

from pdip_numba._native import Outcome, copy, kernel, larger, larger_magnitude, max_norm, smaller
from pdip_numba.ipm._barrier import boundary_fraction
from pdip_numba.ipm._boundary import set_step_lengths, step_to_boundary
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
def _squared_residual(ws: Workspace, point: Point) -> float:
    total, n = 0.0, ws.model.variables
    for i in range(len(point.c)):
        total += (point.c[i] - point.v[n + i]) ** 2
    return total


@kernel
def _is_acceptable(ws: Workspace, highest_merit: float, length: float) -> bool:
    control, T = ws.control, ws.settings.T
    residual = residual_norm(ws, ws.trial)
    if residual > larger(control.residual_cap, ws.errors.residual):
        return False
    if residual > larger(T[67] * ws.errors.residual, T[68]):
        return False
    if merit(ws, ws.trial) <= highest_merit:
        return True
    if T[69] > 0 and not control.penalty_phase and ws.errors.residual > T[70]:
        if _squared_residual(ws, ws.trial) <= (1.0 - T[69] * length) * _squared_residual(ws, ws.point):
            if residual < T[71] * control.funnel:
                control.funnel = T[72] * residual + (1 - T[72]) * control.funnel
                return True
    return False


@kernel
def _extend(ws: Workspace, start: float, slope: float) -> None:
    """The merit fell by more than its quadratic model said, so the minimum lies further on."""
    step, T, count = ws.step, ws.settings.T, ws.bounds.count
    best, length = merit(ws, ws.trial), 1.0
    if best - start > T[73] * slope or -slope < 100.0 * merit_noise(ws):
        return
    longest = 1e3 * step_to_boundary(ws.point.d[:count], step.d, 0.9e-3) if count > 0 else 1e3
    residual = residual_norm(ws, ws.trial)
    while T[74] * length <= smaller(longest, T[75]):
        if not (place_trial(ws, step, T[74] * length) and merit(ws, ws.trial) < best and residual_norm(ws, ws.trial) <= larger(residual, 1e-10)):
            place_trial(ws, step, length)
            break
        best, length, residual = merit(ws, ws.trial), T[74] * length, residual_norm(ws, ws.trial)
    step.primal_length = length
    for i in range(len(step.y)):
        ws.trial.y[i] = ws.point.y[i] + step.y[i]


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
        if _is_acceptable(ws, highest_merit, step.primal_length):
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
    tiny = True
    for j in range(len(step.v)):
        tiny &= abs(step.v[j]) <= T[93] * abs(ws.point.v[j])
    noise = merit_noise(ws)
    if -slope <= T[94] * noise:
        reference += T[95] * noise
    if tiny:
        reference = math.inf
    for backtracks in range(_MOST_BACKTRACKS):
        step.backtracks = backtracks
        highest_merit = reference + _SUFFICIENT_DECREASE * length * slope
        if place_trial(ws, step, length):
            if _is_acceptable(ws, highest_merit, length):
                step.primal_length = length
                idle = tiny or -slope * length <= T[94] * noise
                if T[73] > 0 and (ws.run.attempt == 0 or T[127] > 0) and length == 1.0 and (ws.system.delta == 0.0 or T[76] > 0) and (T[77] > 0 or ws.bounds.count == 0):
                    _extend(ws, start, slope)
                ws.control.merit_memory = (
                    T[27] * (reference - merit(ws, ws.trial)) if T[27] > 0 and not idle else 0.0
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
        length *= 0.5 if backtracks < T[78] else 0.1
        if backtracks >= T[79] and ws.control.failures < 2 and max_norm(step.v[: ws.model.variables]) > T[80] * larger(1.0, max_norm(ws.point.v[: ws.model.variables])):
            break
    return False


@kernel
def tie(ws: Workspace, point: Point) -> None:
    bounds, n = ws.bounds, ws.model.variables
    for i in range(len(point.c)):
        if bounds.lower[n + i] != bounds.upper[n + i]:
            point.y[i] = 0.0
    for k in range(bounds.count):
        if bounds.index[k] >= n:
            point.y[bounds.index[k] - n] -= bounds.sign[k] * point.z[k]


@kernel
def accept_trial(ws: Workspace) -> None:
    """Step the multipliers, keeping each z within sight of mu / d, and move to the trial point."""
    point, trial, step, mu, T = ws.point, ws.trial, ws.step, ws.control.mu, ws.settings.T
    for k in range(ws.bounds.count):
        central = mu / trial.d[k]
        z = point.z[k] + step.dual_length * step.z[k]
        if T[96] > 0 and ws.bounds.index[k] >= ws.model.variables:
            z *= smaller(1.0, T[96] * (point.d[k] + step.primal_length * step.d[k]) / trial.d[k])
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
    if not ws.control.penalty_phase:
        change = 0.0
        for i in range(len(point.y)):
            change = larger_magnitude(change, trial.y[i] - point.y[i])
        most = T[98] * larger(T[99], max_norm(point.y))
        if change > most and ws.model.nonlinear_rows > 0 and ws.control.rho * max_norm(step.y) >= T[100] * ws.errors.residual:
            for i in range(len(point.y)):
                trial.y[i] = point.y[i] + (most / change) * (trial.y[i] - point.y[i])
        if T[101] == 1:
            tie(ws, trial)
    ws.point, ws.trial = trial, point
