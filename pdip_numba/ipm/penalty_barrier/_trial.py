"""The trial point: place it along a step, and move to it."""

import math

from pdip_numba._native import kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._evaluation import evaluate_values
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Step, Workspace
from pdip_numba.ipm.penalty_barrier._best import compare_with_best

_RESOLUTION = 2.3e-16


@kernel
def _reset_slacks(ws: Workspace) -> None:
    """Where a row is further inside its one limit than its slack, the slack follows it.

    It stops where the multiplier's pull balances the barrier, so the merit never rises.
    """
    trial, bounds, control, n = ws.trial, ws.bounds, ws.control, ws.model.variables
    for k in range(bounds.count - 1, -1, -1):  # the slacks' bounds come last
        j, sign = bounds.index[k], bounds.sign[k]
        if j < n:
            break
        room = sign * (trial.c[j - n] - bounds.limit[k])
        if room > trial.d[k] and bounds.upper[j] - bounds.lower[j] == math.inf:
            pull = -sign * control.estimate[j - n]
            if pull * room <= control.mu:
                trial.v[j], trial.d[k] = trial.c[j - n], room
            elif pull * trial.d[k] < control.mu:
                trial.v[j] += sign * (control.mu / pull - trial.d[k])
                trial.d[k] = control.mu / pull


@kernel
def place_trial(ws: Workspace, step: Step, length: float) -> bool:
    """Move `ws.trial` along the step and evaluate it there. False unless all values are finite."""
    point, trial, bounds = ws.point, ws.trial, ws.bounds
    size = 0.0
    for j in range(len(point.v)):
        trial.v[j] = point.v[j] + length * step.v[j]
        size = larger_magnitude(size, trial.v[j])
    for i in range(len(point.y)):
        trial.y[i] = point.y[i] + smaller(length, 1.0) * step.y[i]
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
    if not ws.control.penalty_phase and uses(ws, Safeguard.SLACK_RESET):
        _reset_slacks(ws)
    return True


@kernel
def trial_residual(ws: Workspace) -> float:
    norm, trial, n = 0.0, ws.trial, ws.model.variables
    for i in range(len(trial.c)):
        norm = larger_magnitude(norm, trial.c[i] - trial.v[n + i])
    return norm


@kernel
def accept_trial(ws: Workspace) -> None:
    """Step the bounds' multipliers by their own length, and move to the trial point."""
    point, trial, step = ws.point, ws.trial, ws.step
    for k in range(ws.bounds.count):
        trial.z[k] = point.z[k] + step.dual_length * step.z[k]
    compare_with_best(ws, trial)
    ws.point, ws.trial = trial, point
