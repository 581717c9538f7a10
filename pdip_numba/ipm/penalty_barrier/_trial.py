"""The trial point: place it along a step, and move to it."""

import math

from pdip_numba._native import kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._evaluation import evaluate_values
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Step, Workspace
from pdip_numba.ipm.penalty_barrier._best import compare_with_best

_RESOLUTION = 2.3e-16


@kernel(inline=True)
def _best_distance(multiplier: float, room: float, sigma: float, mu: float) -> float:
    """The d that minimises ``pull d - mu ln d + sigma (d - room)^2 / 2``."""
    slope = multiplier - sigma * room
    root = math.sqrt(slope * slope + 4.0 * sigma * mu)
    return 2.0 * mu / (slope + root) if slope > 0.0 else (root - slope) / (2.0 * sigma)


@kernel
def _reset_slacks(ws: Workspace) -> None:
    """Where a row is well inside its one limit, the slack follows it as far as the merit falls.

    Otherwise the bending of rows that hold with room to spare would count as infeasibility.
    """
    trial, bounds, control, n = ws.trial, ws.bounds, ws.control, ws.model.variables
    for k in range(bounds.count - 1, -1, -1):  # the slacks' bounds come last
        j, sign, d = bounds.index[k], bounds.sign[k], trial.d[k]
        if j < n:
            break
        room = sign * (trial.c[j - n] - bounds.limit[k])
        if room > 0.5 * d and bounds.upper[j] - bounds.lower[j] == math.inf:
            best = _best_distance(-sign * control.estimate[j - n], room, control.sigma, control.mu)
            if best > 0.0:
                trial.d[k] = smaller(larger(best, smaller(room, d)), larger(room, d))
                trial.v[j] += sign * (trial.d[k] - d)


@kernel
def place_trial(ws: Workspace, step: Step, length: float) -> bool:
    """Move `ws.trial` along the step and evaluate it there. False unless all values are finite."""
    point, trial, bounds = ws.point, ws.trial, ws.bounds
    size, trial.logarithms = 0.0, math.nan
    for j in range(len(point.v)):
        trial.v[j] = point.v[j] + length * step.v[j]
        size = larger_magnitude(size, trial.v[j])
    y_length = step.dual_length if ws.control.phase == Phase.QUADRATIC else smaller(length, 1.0)
    for i in range(len(point.y)):
        trial.y[i] = point.y[i] + y_length * step.y[i]
    for k in range(bounds.count):
        j, limit, sign = bounds.index[k], bounds.limit[k], bounds.sign[k]
        trial.d[k] = sign * (trial.v[j] - limit)
        resolution = _RESOLUTION * abs(limit)
        if trial.d[k] <= 1e3 * resolution:
            # So near a limit, v cannot hold the distance; d does, and v just stays inside.
            trial.d[k] = point.d[k] + length * step.d[k]
            inside = limit + sign * larger(trial.d[k], resolution)
            trial.v[j] = smaller(larger(inside, bounds.lower[j]), bounds.upper[j])
    if not (size < math.inf and evaluate_values(ws, trial)):
        return False
    if ws.control.phase == Phase.NEWTON and uses(ws, Safeguard.SLACK_RESET):
        _reset_slacks(ws)
    return True


@kernel
def accept_trial(ws: Workspace) -> None:
    """Step the bounds' multipliers by their own length, and move to the trial point."""
    point, trial, step = ws.point, ws.trial, ws.step
    for k in range(ws.bounds.count):
        trial.z[k] = point.z[k] + step.dual_length * step.z[k]
    compare_with_best(ws, trial)
    ws.point, ws.trial = trial, point
