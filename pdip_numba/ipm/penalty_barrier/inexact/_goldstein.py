"""Let a quasi-Newton run learn of a sharp bend in the merit, such as a kink that was not traced.

Backtracking alone stops short of the bend each time, so the updates never see the slope beyond it
and the next step is the same. A step that ends just past it meets Goldstein's conditions.
"""

import math

from pdip_numba._native import kernel, larger, smaller
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._progress import relative_length
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import least_mu
from pdip_numba.ipm.penalty_barrier._merit import merit, merit_noise
from pdip_numba.ipm.penalty_barrier._trial import place_trial

# Shares of the gain that the slope predicts: a step that has more of it has met no bend.
_STRAIGHT, _AIM, _LEAST = 0.9, 0.6, 1e-4
_MOST_TRIALS = 8
_VISIBLE = 100.0  # times the noise
_BARRIER_CUT = 0.1
_LONGEST_MOVE = 2.0  # times a variable's size


@kernel
def meet_goldstein_conditions(ws: Workspace) -> None:
    """After a search that backtracked: move the trial point on, if the merit is straight to it."""
    step, start, slope = ws.step, merit(ws, ws.point), ws.step.slope
    high, high_change, rise = step.refused_length, math.nan, math.nan
    is_straight = merit(ws, ws.trial) - start < _STRAIGHT * step.primal_length * slope
    if not (is_straight and -step.primal_length * slope > _VISIBLE * merit_noise(ws)):
        return
    for _ in range(_MOST_TRIALS):
        # Two refused points give the line beyond the bend.
        length = (high_change - rise * high) / (_AIM * slope - rise)
        if not step.primal_length < length < high:
            length = 0.5 * (step.primal_length + high)
        ws.trial, ws.probe = ws.probe, ws.trial
        change = merit(ws, ws.trial) - start if place_trial(ws, step, length) else math.inf
        if change <= _LEAST * length * slope:
            step.primal_length = length
            if change >= _STRAIGHT * length * slope:
                return
        else:
            ws.trial, ws.probe = ws.probe, ws.trial
            high, high_change, rise = length, change, (high_change - change) / (high - length)
            if not change < math.inf:
                return


@kernel
def ease_barrier(ws: Workspace) -> None:
    """The gradient never vanishes on a kink, so judge the barrier problem by what a step gains."""
    control = ws.control
    gain = merit(ws, ws.point) - merit(ws, ws.trial)
    is_held = (
        not (control.adaptive or control.phase == Phase.RESTORATION)
        and ws.errors.residual < control.mu
    )
    if is_held and gain < 0.01 * control.mu and ws.errors.average_product < 2.0 * control.mu:
        control.mu = smaller(control.mu, larger(_BARRIER_CUT * control.mu, least_mu(ws)))


@kernel(inline=True)
def is_long_step(ws: Workspace) -> bool:
    return ws.step.primal_length * relative_length(ws, ws.step.v) > _LONGEST_MOVE


@kernel
def limit_step(ws: Workspace) -> None:
    """A Hessian that has been found wrong does not get to throw x far from all that is known."""
    if is_long_step(ws):
        ws.step.primal_length = _LONGEST_MOVE / relative_length(ws, ws.step.v)
