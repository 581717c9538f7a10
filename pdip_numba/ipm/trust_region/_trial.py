"""The trial point: evaluate it at the end of a step, and move to it."""

import math

from pdip_numba._native import Floats, Outcome, is_finite, kernel, larger, smaller
from pdip_numba.callbacks._interface import Function
from pdip_numba.ipm._evaluation import evaluate_values, is_fixed
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.trust_region._levenberg_marquardt import LevenbergMarquardt, improve_trial
from pdip_numba.ipm.trust_region._sums import Level, Sums, evaluate_at


@kernel
def has_slopes(ws: Workspace, sums: Sums, x: Floats) -> bool:
    """Evaluate them. If one is not finite, note which."""
    if ws.run.interruption == Outcome.OK:
        ws.run.function = Function.GRADIENT
        ws.run.interruption = evaluate_at(sums, x, Level.SLOPES)
    for j in range(len(x)):
        if not (is_finite(sums.gradient[j] + sums.normal[sums.diagonal[j]]) or is_fixed(ws, j)):
            ws.run.index = j
            return False
    return ws.run.interruption == Outcome.OK


@kernel
def try_step(ws: Workspace, strategy: LevenbergMarquardt) -> float:
    """Evaluate the cost at the end of `ws.step`. Returns the reduction, or -inf if it has none."""
    x, step, trial, bounds = ws.point.v, ws.step.v, ws.trial, ws.bounds
    for j in range(len(x)):
        lower, upper = bounds.lower[j], bounds.upper[j]
        trial.v[j] = smaller(larger(x[j] + step[j], lower), upper)
        if not lower - x[j] < step[j] < upper - x[j]:
            trial.v[j] = lower if step[j] <= lower - x[j] else upper
        if not is_finite(trial.v[j]):
            return -math.inf
    if strategy.projects and ws.run.interruption == Outcome.OK:
        ws.run.interruption = improve_trial(strategy, trial.v)
    return ws.point.f - trial.f if evaluate_values(ws, trial) else -math.inf


@kernel
def move_to_trial(ws: Workspace, sums: Sums) -> bool:
    """Unless a derivative is not finite there."""
    if not has_slopes(ws, sums, ws.trial.v):
        return False
    ws.point, ws.trial = ws.trial, ws.point
    return True
