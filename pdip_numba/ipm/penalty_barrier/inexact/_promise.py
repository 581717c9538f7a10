"""Stop when steps promise less than noise, or the errors of differences, let anyone tell.

The gradient's test cannot be met then. A quasi-Newton step may promise little only because its
matrix is too large, so where there is a differenced Hessian, Newton's step has the last word.
"""

import math

from pdip_numba._native import kernel, larger
from pdip_numba.ipm._codes import CARRY_ON, RUNNING, Cause, Status, Summary
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, blur, is_feasible, resolution
from pdip_numba.ipm.penalty_barrier.inexact._noise import (
    is_outdated,
    measure_noise,
)
from pdip_numba.ipm.penalty_barrier.inexact._precision import (
    CLEAR_SIGNAL,
    NEAR_THE_END,
    restart_approximations,
)
from pdip_numba.ipm.penalty_barrier.inexact._trouble import cross_kink, is_at_kink

_SHARE_OF_NOISE = 0.1  # steps that are each lost in the noise can add up to a gain that is not
# How many steps in a row must be lost: Newton's, quasi-Newton ones before the Hessian is
# differenced, and those that nothing can check.
_NEWTON_STEPS, _UPDATED_STEPS, _UNCHECKED_STEPS = 2, 3, 8
_SMALL_MOVE = 1e-3  # of a variable's size


@kernel
def _is_settled(ws: Workspace) -> bool:
    """Whether the rows hold, and the barrier keeps back less than can be told."""
    gap = ws.errors.average_product * ws.bounds.count
    least = larger(resolution(ws), ws.settings.tol * ws.errors.unit * ws.bounds.count)
    is_held = is_feasible(ws, ws.point, acceptable_error(ws))
    return gap <= least and is_held and not ws.control.penalty_phase


@kernel
def _count_lost_steps(ws: Workspace) -> int:
    noise, is_inexact = ws.noise, ws.model.derivative_noise > 0.0 or ws.noise.level > 0.0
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
    if ws.noise.level == 0.0 and ws.errors.dual > 10.0 * NEAR_THE_END:
        return False
    for j in range(ws.model.variables):
        move = _SMALL_MOVE * larger(ws.scaling.units[j], abs(ws.point.v[j]))
        slope = abs(ws.errors.dual_residual[j])
        if slope > CLEAR_SIGNAL * blur(ws, j) and slope * move > CLEAR_SIGNAL * resolution(ws):
            return False
    return True


@kernel
def judge_promise(ws: Workspace) -> int:
    """Before a search: ACCEPTABLE, RUNNING to examine the point anew, or CARRY_ON."""
    noise, control = ws.noise, ws.control
    noise.lost_steps = _count_lost_steps(ws)
    if noise.lost_steps > 0 and ws.request.is_rough and not noise.is_kinked:
        ws.request.is_rough, noise.lost_steps = False, 0
    if noise.lost_steps < _NEWTON_STEPS:
        return CARRY_ON
    if ws.run.output[Summary.STATUS] == Status.ACCEPTABLE and ws.errors.dual < acceptable_error(ws):
        ws.run.cause = Cause.NONE
        return Status.ACCEPTABLE
    can_check = control.quasi_newton and ws.model.true_hessian.function != 0
    is_newton = not control.quasi_newton and ws.system.delta == 0.0  # a shift shortens the step
    if not is_newton and noise.lost_steps < (_UPDATED_STEPS if can_check else _UNCHECKED_STEPS):
        return CARRY_ON
    if is_at_kink(ws):
        return cross_kink(ws)
    if can_check:
        control.quasi_newton, control.hessian_age, noise.lost_steps = False, math.inf, 0
        return RUNNING
    if ws.errors.is_noisy or not (is_newton or _each_slope_is_lost(ws)):
        return CARRY_ON
    if noise.level > 0.0 and is_outdated(ws) and measure_noise(ws, True):
        restart_approximations(ws)
        return RUNNING
    ws.run.cause = Cause.NOISE
    ws.run.index = math.ceil(math.log10(resolution(ws) / abs(ws.scaling.objective)))
    return Status.ACCEPTABLE
