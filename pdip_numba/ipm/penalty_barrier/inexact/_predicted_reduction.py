"""Stop when the predicted reduction is below the noise, or the errors of differences.

The gradient's test cannot be met then. A quasi-Newton step may predict little only because its
matrix is too large, so the last word goes to a differenced Hessian, or with noise to far values.
"""

import math

from pdip_numba._native import kernel, larger, smaller
from pdip_numba.ipm._codes import CARRY_ON, RUNNING, Cause, Phase, Status, Summary
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import (
    acceptable_error,
    difference_error,
    is_feasible,
    resolution,
)
from pdip_numba.ipm.penalty_barrier.inexact._low_curvature import search_low_curvature
from pdip_numba.ipm.penalty_barrier.inexact._noise import is_outdated, measure_noise
from pdip_numba.ipm.penalty_barrier.inexact._precision import (
    CLEAR_SIGNAL,
    restart_approximations,
)
from pdip_numba.ipm.penalty_barrier.inexact._search_failure import cross_kink, is_at_kink

_SHARE_OF_NOISE = 0.1  # steps that are each lost in the noise can add up to a gain that is not
# How many steps in a row must be lost: where they can be checked, and where they cannot.
_CHECKED_STEPS, _UNCHECKED_STEPS = 2, 8
_PLAIN_SLOPE = 1e-4  # of the dual error
_LONG_RUN = 30  # iterations, beside which a few with five-point differences cost little
_SINGLE_PRECISION = 1e-10  # a relative error above this is no double's
_SMALL_MOVE = 1e-3  # of a variable's size


@kernel
def _is_settled(ws: Workspace) -> bool:
    """Whether the point is feasible, and the duality gap is below the noise level."""
    gap = ws.errors.average_product * ws.bounds.count
    least = larger(resolution(ws), ws.settings.tol * ws.errors.unit * ws.bounds.count)
    is_held = is_feasible(ws, ws.point, acceptable_error(ws))
    return gap <= least and is_held and ws.control.phase != Phase.RESTORATION


@kernel
def _count_lost_steps(ws: Workspace) -> int:
    noise, is_single = ws.noise, ws.model.value_noise > _SINGLE_PRECISION
    is_inexact = ws.model.derivative_noise > 0.0 or noise.level > 0.0 or is_single
    if not (is_inexact and -ws.step.slope <= resolution(ws) and _is_settled(ws)):
        return 0
    has_gained = ws.point.f < noise.first_lost - _SHARE_OF_NOISE * resolution(ws)
    is_converging = ws.errors.dual < 0.5 * noise.first_error and noise.level == 0.0
    if noise.lost_steps == 0 or has_gained or is_converging:
        noise.first_lost, noise.first_error = ws.point.f, ws.errors.dual
        return 1
    return noise.lost_steps + 1


@kernel
def _each_slope_is_lost(ws: Workspace) -> bool:
    """With no Newton step to go by: whether a small move of no one variable gains much."""
    for j in range(ws.model.variables):
        move = _SMALL_MOVE * larger(ws.scaling.units[j], abs(ws.point.v[j]))
        slope = abs(ws.errors.dual_residual[j])
        if slope > CLEAR_SIGNAL * difference_error(
            ws, j
        ) and slope * move > CLEAR_SIGNAL * resolution(ws):
            return False
    return True


@kernel(inline=True)
def _can_check(ws: Workspace) -> bool:
    return ws.control.quasi_newton and ws.model.true_hessian.function != 0


@kernel
def _ask_for_hessian(ws: Workspace) -> int:
    control = ws.control
    control.quasi_newton, control.hessian_age = False, math.inf
    control.keeps_gradient = control.keeps_jacobian = not control.is_provisional
    return RUNNING


@kernel
def _judge_noisy(ws: Workspace) -> int:
    if ws.noise.lost_steps < _CHECKED_STEPS or not _each_slope_is_lost(ws):
        return CARRY_ON
    if is_outdated(ws) and measure_noise(ws, True):
        restart_approximations(ws)
        return RUNNING
    if search_low_curvature(ws):
        ws.noise.lost_steps, ws.control.quasi_newton = 0, ws.model.updated_hessian.function != 0
        return RUNNING
    return _ask_for_hessian(ws) if _can_check(ws) else Status.ACCEPTABLE.value


@kernel
def _judge_smooth(ws: Workspace) -> int:
    """Of values with no more than rounding errors, whose differences are what limits a run."""
    noise, control, is_steep = ws.noise, ws.control, ws.errors.dual > _PLAIN_SLOPE
    is_newton = not control.quasi_newton and ws.system.delta == 0.0  # a shift shortens the step
    is_conclusive = is_newton and control.hessian_age == 0.0 and not is_steep
    can_check = _can_check(ws)
    wanted = 1 if is_conclusive else _CHECKED_STEPS if is_newton or can_check else _UNCHECKED_STEPS
    if noise.lost_steps < wanted:
        return CARRY_ON
    if is_at_kink(ws):
        return cross_kink(ws)
    if is_steep and not ws.request.is_five_point and ws.run.iteration >= _LONG_RUN:
        ws.request.is_five_point, noise.lost_steps = True, 0
        control.quasi_newton, control.hessian_age = control.quasi_newton and not can_check, math.inf
        return RUNNING
    if can_check:
        noise.lost_steps = 0
        return _ask_for_hessian(ws)
    # A slope that took five points to bring down may only be lost among their errors.
    is_level = not (is_steep or ws.request.is_five_point) and _each_slope_is_lost(ws)
    is_solved = (is_newton or is_level) and not ws.errors.is_noisy
    return Status.ACCEPTABLE.value if is_solved else CARRY_ON


@kernel(inline=True)
def _objective_size(ws: Workspace) -> float:
    """Its value; or where that is near 0, a small share of the user's 1 or of the first value."""
    return larger(abs(ws.point.values[0]), 0.01 * smaller(1.0, abs(ws.noise.first_objective)))


@kernel
def judge_predicted_reduction(ws: Workspace) -> int:
    """Before a search: a `Status`, RUNNING to examine the point anew, or CARRY_ON."""
    noise, run = ws.noise, ws.run
    noise.lost_steps, run.cause = _count_lost_steps(ws), Cause.NONE
    if noise.lost_steps > 0 and ws.request.is_forward and not noise.is_kinked:
        ws.request.is_forward, noise.lost_steps = False, 0
    if noise.lost_steps == 0:
        return CARRY_ON
    is_kept = run.output[Summary.STATUS] == Status.ACCEPTABLE
    if is_kept and noise.lost_steps >= _CHECKED_STEPS and ws.errors.dual < acceptable_error(ws):
        return Status.ACCEPTABLE
    status = _judge_noisy(ws) if noise.level > 0.0 else _judge_smooth(ws)
    if status == Status.ACCEPTABLE and run.cause == Cause.NONE:
        run.cause, hidden = Cause.NOISE, resolution(ws) / abs(ws.scaling.objective)
        run.index = math.ceil(math.log10(hidden))
        if noise.level > 0.0 and hidden >= _objective_size(ws):
            return Status.STALLED
    return status
