"""The Armijo search on the merit function, with second-order corrections and longer steps."""

import math

from pdip_numba._native import Outcome, copy, kernel, larger, smaller
from pdip_numba.ipm._boundary import set_step_lengths, step_to_boundary
from pdip_numba.ipm._newton import solve_for_step
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._barrier import boundary_fraction
from pdip_numba.ipm.penalty_barrier._merit import merit, merit_noise
from pdip_numba.ipm.penalty_barrier._trial import place_trial, trial_residual

_SUFFICIENT_DECREASE = 1e-4
_MOST_BACKTRACKS = 50
_MOST_CORRECTED_BACKTRACKS = 20
_FIRST_CORRECTIONS = 3  # of the longest step; a shortened one gets a single correction
_DEEP_DECREASE = 0.6  # of the slope; a quadratic falls by half of it
_EXTENSION = 1.3
_LONGEST_EXTENSION = 100.0


@kernel(inline=True)
def _rows_bent(ws: Workspace) -> bool:
    is_possible = ws.model.nonlinear_rows > 0 and ws.step.backtracks <= _MOST_CORRECTED_BACKTRACKS
    has_grown = trial_residual(ws) > 2.0 * ws.errors.residual
    return is_possible and has_grown and uses(ws, Safeguard.CORRECTION)


@kernel
def _correct_for_curvature(ws: Workspace, highest_merit: float) -> bool:
    """Second-order corrections: aim the step again, allowing for how the rows bent along it."""
    point, trial, step, corrected, n = ws.point, ws.trial, ws.step, ws.spare, ws.model.variables
    copy(step.target[: ws.bounds.count], corrected.target)
    copy(step.row_rhs, corrected.row_rhs)
    copy(step.y, corrected.y)
    length, residual = step.primal_length, math.inf
    for _ in range(_FIRST_CORRECTIONS if step.backtracks == 0 else 1):
        before, residual = residual, trial_residual(ws)
        if not residual < 0.99 * before:
            break
        for i in range(len(point.c)):
            change = corrected.row_rhs[i] + ws.control.row_rho[i] * corrected.y[i]
            bend = trial.c[i] - trial.v[n + i] - (point.c[i] - point.v[n + i] + length * change)
            corrected.row_rhs[i] = step.row_rhs[i] - bend / length
        solve_for_step(ws, corrected, 1e-6)
        set_step_lengths(ws, corrected, boundary_fraction(ws))
        if step.backtracks > 0:
            corrected.primal_length = smaller(corrected.primal_length, step.primal_length)
        length = corrected.primal_length
        if not place_trial(ws, corrected, length):
            break
        if merit(ws, trial) <= highest_merit:
            corrected.backtracks = step.backtracks
            ws.step, ws.spare = corrected, step
            return True
    return False


@kernel(inline=True)
def _may_extend(ws: Workspace, slope: float) -> bool:
    """Among curved rows, a gain no larger than the barrier's is not worth the evaluations."""
    barrier = ws.errors.average_product * ws.bounds.count
    is_slight = ws.model.nonlinear_rows > 0 and -slope < 10.0 * barrier
    return ws.run.attempt == 0 and not is_slight and uses(ws, Safeguard.EXTENSION)


@kernel
def _extend(ws: Workspace, best: float) -> None:
    """Go on past a full step while the merit falls and the residual does not grow."""
    step, distances = ws.step, ws.point.d[: ws.bounds.count]
    longest = _LONGEST_EXTENSION * step_to_boundary(distances, step.d, 0.9 / _LONGEST_EXTENSION)
    residual = trial_residual(ws)
    while _EXTENSION * step.primal_length <= longest:
        longer = _EXTENSION * step.primal_length
        value = merit(ws, ws.trial) if place_trial(ws, step, longer) else math.inf
        if not (value < best and trial_residual(ws) <= larger(residual, 1e-10)):
            place_trial(ws, step, step.primal_length)
            return
        best, residual, step.primal_length = value, trial_residual(ws), longer


@kernel
def armijo_search(ws: Workspace, slope: float) -> bool:
    """Halve the step until the merit falls enough. On success `ws.trial` is the new point."""
    step, start, noise = ws.step, merit(ws, ws.point), merit_noise(ws)
    # Where the promised gain is lost in rounding, the merit cannot judge Newton's step.
    is_lost = -slope <= 10.0 * noise and uses(ws, Safeguard.ROUNDING_ALLOWANCE)
    reference = start + (1e3 * noise if is_lost else noise)
    may_extend = -slope > 100.0 * noise and _may_extend(ws, slope)
    for backtracks in range(_MOST_BACKTRACKS):
        step.backtracks = backtracks
        highest_merit = reference + _SUFFICIENT_DECREASE * step.primal_length * smaller(slope, 0.0)
        if place_trial(ws, step, step.primal_length):
            value = merit(ws, ws.trial)
            if value <= highest_merit:
                is_deep = step.primal_length == 1.0 and value - start < _DEEP_DECREASE * slope
                if is_deep and may_extend:
                    _extend(ws, value)
                return ws.run.interruption == Outcome.OK
            if _rows_bent(ws) and _correct_for_curvature(ws, highest_merit):
                return True
        if ws.run.interruption != Outcome.OK:
            break
        step.primal_length *= 0.5
    return False
