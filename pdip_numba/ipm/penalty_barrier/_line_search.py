"""The Armijo search on the merit function, with second-order corrections and longer steps."""

import math

from pdip_numba._native import Outcome, copy, dot, kernel, larger, smaller
from pdip_numba.ipm._boundary import set_step_lengths, step_to_boundary
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._newton import solve_for_step
from pdip_numba.ipm._progress import relative_length, residual_norm
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._barrier import boundary_fraction
from pdip_numba.ipm.penalty_barrier._merit import merit, merit_noise
from pdip_numba.ipm.penalty_barrier._trial import place_trial

_SUFFICIENT_DECREASE = 1e-4
_MOST_BACKTRACKS = 50
_MOST_CORRECTED_BACKTRACKS = 20
_FIRST_CORRECTIONS = 3  # of the longest step; a shortened one gets a single correction
_DEEP_DECREASE = 0.6  # of the slope; a quadratic falls by half of it
_EXTENSION = 1.3
_LONGEST_EXTENSION = 100.0
_LEAP = 10.0
_WORTHWHILE_LEAP = 2.0
_VISIBLE_GAIN = 4.0  # times the noise
_SHORTEST = 1e-13  # of a variable's size


@kernel(inline=True)
def _may_correct(ws: Workspace) -> bool:
    is_possible = ws.model.nonlinear_rows > 0 and ws.step.backtracks <= _MOST_CORRECTED_BACKTRACKS
    has_grown = residual_norm(ws, ws.trial) > 2.0 * ws.errors.residual
    has_grown |= ws.control.phase == Phase.RESTORATION
    return is_possible and has_grown and uses(ws, Safeguard.CORRECTION)


@kernel
def _correct_for_curvature(ws: Workspace, highest_merit: float) -> bool:
    """Second-order corrections: aim the step again, allowing for the rows' curvature along it."""
    point, trial, step, corrected, n = ws.point, ws.trial, ws.step, ws.spare, ws.model.variables
    copy(step.target[: ws.bounds.count], corrected.target)
    copy(step.row_rhs, corrected.row_rhs)
    copy(step.y, corrected.y)
    length, residual = step.primal_length, math.inf
    for _ in range(_FIRST_CORRECTIONS if step.backtracks == 0 else 1):
        before, residual = residual, residual_norm(ws, ws.trial)
        if not residual < 0.99 * before:
            break
        for i in range(len(point.c)):
            change = corrected.row_rhs[i] + ws.control.row_rho[i] * corrected.y[i]
            remainder = (
                trial.c[i] - trial.v[n + i] - (point.c[i] - point.v[n + i] + length * change)
            )
            corrected.row_rhs[i] = step.row_rhs[i] - remainder / length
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
    return (
        (ws.run.attempt == 0 or ws.control.quasi_newton)
        and not is_slight
        and uses(ws, Safeguard.EXTENSION)
    )


@kernel(inline=True)
def _longest_extension(ws: Workspace) -> float:
    distances = ws.point.d[: ws.bounds.count]
    return _LONGEST_EXTENSION * step_to_boundary(distances, ws.step.d, 0.9 / _LONGEST_EXTENSION)


@kernel
def _extend(ws: Workspace, start: float, slope: float, best: float) -> None:
    """Go on past a full step while the merit falls and the residual does not grow.

    Where calls are dear, go straight to the least of a parabola, and only if that is far.
    """
    step, longest, residual = ws.step, _longest_extension(ws), residual_norm(ws, ws.trial)
    while True:
        factor = _EXTENSION
        if ws.control.quasi_newton:
            factor = smaller(_to_vertex(step.primal_length * slope, best - start), _LEAP)
            factor = smaller(factor, longest / step.primal_length)
            if factor < _WORTHWHILE_LEAP:
                return
        longer = factor * step.primal_length
        if longer > longest:
            return
        ws.trial, ws.probe = ws.probe, ws.trial
        value = merit(ws, ws.trial) if place_trial(ws, step, longer) else math.inf
        if not (value < best and residual_norm(ws, ws.trial) <= larger(residual, 1e-10)):
            ws.trial, ws.probe = ws.probe, ws.trial
            return
        best, residual, step.primal_length = value, residual_norm(ws, ws.trial), longer


@kernel(inline=True)
def _to_vertex(predicted: float, change: float) -> float:
    """Where the parabola through a step's ends is least, as a multiple of that step."""
    return 0.5 * predicted / (predicted - change) if change > predicted else math.inf


@kernel(inline=True)
def _cut(ws: Workspace, slope: float, change: float) -> float:
    """By half; or where the step's length is only a guess, as far as a parabola says."""
    if not ws.control.quasi_newton or not slope < 0.0 or not change < math.inf:
        return 0.5
    return smaller(larger(_to_vertex(ws.step.primal_length * slope, change), 0.1), 0.5)


@kernel
def _lengthen_past_noise(ws: Workspace, start: float, slope: float) -> bool:
    """A step that predicts less than the noise may only be too short: try one that would show."""
    noise, step = merit_noise(ws), ws.step
    if -slope > noise:
        return False
    length = smaller(-_VISIBLE_GAIN * noise / slope, _longest_extension(ws))
    if length > 1.0 and place_trial(ws, step, length) and merit(ws, ws.trial) < start - noise:
        step.primal_length, step.backtracks = length, 0
        return True
    return False


@kernel
def _gains_feasibility(ws: Workspace) -> bool:
    """As in a filter method, a step that is not meant to lower the objective may instead cut the
    least residual so far. The merit can refuse it merely because y is still far off."""
    if ws.control.phase != Phase.NEWTON or ws.errors.primal <= ws.settings.tol:
        return False
    least = smaller(ws.progress.best_residual, ws.errors.residual)
    is_uphill = dot(ws.derivatives.gradient, ws.step.v) > 0.0
    return is_uphill and residual_norm(ws, ws.trial) < 0.1 * least


@kernel
def armijo_search(ws: Workspace, slope: float) -> bool:
    """Halve the step until the merit falls enough. On success `ws.trial` is the new point."""
    step, start, noise = ws.step, merit(ws, ws.point), merit_noise(ws)
    # Where the predicted gain is lost in rounding, the merit cannot judge Newton's step.
    is_lost = -slope <= 10.0 * noise and uses(ws, Safeguard.ROUNDING_ALLOWANCE)
    reference = start + (1e3 * noise if is_lost else noise)
    if ws.noise.level > 0.0:
        reference = start + noise
        if _lengthen_past_noise(ws, start, slope):
            return True
    may_extend = -slope > 100.0 * noise and _may_extend(ws, slope)
    for backtracks in range(_MOST_BACKTRACKS):
        step.backtracks = backtracks
        highest_merit = reference + _SUFFICIENT_DECREASE * step.primal_length * smaller(slope, 0.0)
        value = math.inf
        if place_trial(ws, step, step.primal_length):
            value = merit(ws, ws.trial)
            if value <= highest_merit:
                is_deep = step.primal_length == 1.0 and value - start < _DEEP_DECREASE * slope
                if is_deep and may_extend:
                    _extend(ws, start, slope, value)
                return ws.run.interruption == Outcome.OK
            if _gains_feasibility(ws):
                return True
            if _may_correct(ws) and _correct_for_curvature(ws, highest_merit):
                return True
        if ws.run.interruption != Outcome.OK:
            break
        step.refused_length = step.primal_length
        if ws.model.is_opaque and step.primal_length * relative_length(ws, step.v) < _SHORTEST:
            break
        step.primal_length *= _cut(ws, slope, value - start)
    return False
