"""Ask the user's functions for no more precision than the next step needs, since calls are dear.

A run begins with forward differences and a quasi-Newton Hessian. It goes over to central
differences, to intervals that suit a measured noise, and to a differenced Hessian, each when the
cheaper one limits progress.
"""

import math

from pdip_numba._native import kernel, larger, smaller
from pdip_numba.ipm._codes import RUNNING, Cause, Status, Summary
from pdip_numba.ipm._progress import relative_length
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, blur, is_feasible, resolution
from pdip_numba.ipm.penalty_barrier._noise import (
    aim_table,
    forget_noise,
    is_on_kink,
    is_outdated,
    is_random,
    measure_noise,
)
from pdip_numba.ipm.penalty_barrier._sampling import sample_gradients

_NEAR_THE_END = 1e-5  # an error from which a few steps reach the tolerance
_ROUGH_SIGNAL = 30.0  # forward differences do while a slope is this many times their error
_TROUBLE_BACKTRACKS = 3
_SHORT_STEP = 1e-4  # of a variable's size; any smooth function is a parabola over it
_SHORTEST_SPACING = 1e-9
_BETWEEN_MEASUREMENTS = 10  # iterations
_LOST_STEPS = 4
_UNCHECKED_LOST_STEPS = 8
_ON_KINK = 1e-6
_THOUSANDTH = 1e-3
_NEAR = 1e-3
_SHARE_OF_NOISE = 0.1
_MOST_REUSES = 5


@kernel
def start_cheaply(ws: Workspace) -> None:
    model, is_first = ws.model, ws.run.attempt == 0
    can_move = ws.bounds.fixed_variables < model.variables
    ws.request.is_rough = is_first and model.derivative_noise > 0.0 and can_move
    ws.control.quasi_newton = model.updated_hessian.function != 0
    if not is_first and ws.noise.level == 0.0 and model.true_hessian.function != 0:
        ws.control.quasi_newton = False
    ws.exploration.rank, ws.control.hessian_age, ws.noise.lost_steps = 0, math.inf, 0
    ws.noise.is_kinked, ws.noise.linear_steps, ws.noise.linear_row_steps = False, 0, 0
    if is_first or not ws.run.is_warm:
        forget_noise(ws)


@kernel
def review_precision(ws: Workspace) -> None:
    """After the errors are measured: choose what the next derivatives are to be."""
    errors, request, n, is_clear = ws.errors, ws.request, ws.model.variables, False
    for j in range(len(request.blur)):
        error = blur(ws, j)
        request.blur[j] = error / abs(ws.scaling.objective)
        is_clear |= abs(errors.dual_residual[j]) > _ROUGH_SIGNAL * error
    others = larger(errors.primal, errors.complementarity)
    if others < _NEAR_THE_END and (
        errors.dual < _NEAR_THE_END or not (is_clear or ws.noise.is_kinked)
    ):
        request.is_rough = False
    # By now differences of an exact gradient would have cost little more, and they converge faster.
    has_lasted = ws.watch.iteration > (30 + 10 * n)
    if has_lasted and ws.model.exact_hessian and ws.noise.level == 0.0 and not ws.noise.is_kinked:
        ws.control.quasi_newton = False


@kernel
def _restart_approximations(ws: Workspace) -> None:
    """What was learnt under another level of noise is worthless."""
    ws.request.is_rough, ws.request.history, ws.noise.lost_steps = False, 0, 0
    ws.control.quasi_newton = ws.model.updated_hessian.function != 0
    ws.control.least_delta, ws.control.hessian_age = 0.0, math.inf


@kernel
def _is_settled(ws: Workspace) -> bool:
    """Whether the rows hold, and the barrier keeps back less than can be told."""
    gap = ws.errors.average_product * ws.bounds.count
    least = larger(resolution(ws), ws.settings.tol * ws.errors.unit * ws.bounds.count)
    is_held = is_feasible(ws, ws.point, acceptable_error(ws))
    return gap <= least and is_held and not ws.control.penalty_phase


@kernel
def _cross_kink(ws: Workspace) -> int:
    _restart_approximations(ws)
    ws.noise.is_kinked, ws.request.is_rough = True, ws.model.derivative_noise > 0.0
    return sample_gradients(ws)


@kernel
def _is_at_kink(ws: Workspace) -> bool:
    is_possible = len(ws.bundle.weights) > 0 and ws.noise.level == 0.0
    return is_possible and (ws.noise.is_kinked or is_on_kink(ws))


@kernel
def _find_noise(ws: Workspace, spacing: float) -> int:
    """RUNNING if there is more than was known, STALLED if it is random, and otherwise NOT_RUN."""
    aim_table(ws, spacing)
    if not measure_noise(ws, False):
        return Status.NOT_RUN
    if is_random(ws):
        ws.run.cause = Cause.RANDOM
        return Status.STALLED
    _restart_approximations(ws)
    if ws.watch.idle_iterations > 0 and ws.model.true_hessian.function != 0:
        ws.control.quasi_newton = False  # this is near the end, where updates learn nothing more
    return RUNNING


@kernel
def find_cause_of_trouble(ws: Workspace, has_failed: bool) -> int:
    """After a search, before its step is taken. NOT_RUN if there is nothing to do about it."""
    step, length, status = ws.step, relative_length(ws, ws.step.v), Status.NOT_RUN.value
    refused = step.refused_length * length
    is_troubled = has_failed or (step.backtracks >= _TROUBLE_BACKTRACKS and refused < _SHORT_STEP)
    if not (is_troubled and length > 0.0):
        return status
    wait = 1 if has_failed else _BETWEEN_MEASUREMENTS
    if ws.watch.iteration >= ws.noise.measured_at + wait and not ws.noise.is_kinked:
        spacing = smaller(larger(0.6 * refused, _SHORTEST_SPACING), _SHORT_STEP)
        status = _find_noise(ws, spacing / length)
    if status != Status.NOT_RUN:
        return status
    is_nearly_settled = (
        ws.errors.complementarity < _THOUSANDTH and ws.errors.primal < acceptable_error(ws)
    )
    if (has_failed or refused < _ON_KINK) and is_nearly_settled and _is_at_kink(ws):
        return _cross_kink(ws)
    if ws.request.is_rough and not ws.noise.is_kinked:
        ws.request.is_rough = False
        return RUNNING if has_failed else status
    ws.control.hessian_age = math.inf
    return status


@kernel
def _each_slope_is_lost(ws: Workspace) -> bool:
    """With no Hessian to check by: whether no one variable, moved by a thousandth, gains much."""
    if ws.noise.level == 0.0 and ws.errors.dual > 10.0 * _NEAR_THE_END:
        return False
    for j in range(ws.model.variables):
        move = _THOUSANDTH * larger(ws.scaling.units[j], abs(ws.point.v[j]))
        slope = abs(ws.errors.dual_residual[j])
        if slope > _ROUGH_SIGNAL * blur(ws, j) and slope * move > _ROUGH_SIGNAL * resolution(ws):
            return False
    return True


@kernel
def judge_promise(ws: Workspace, slope: float) -> int:
    """Before a search. The point is as good as can be told once Newton's step promises no more.

    Returns ACCEPTABLE, or RUNNING to examine the point again, or NOT_RUN to search.
    """
    noise, control, has_hessian = ws.noise, ws.control, ws.model.true_hessian.function != 0
    is_inexact = ws.model.derivative_noise > 0.0 or noise.level > 0.0
    if not (is_inexact and -slope <= resolution(ws) and _is_settled(ws)):
        noise.lost_steps = 0
        return Status.NOT_RUN
    # Steps that are each lost in the noise can add up to a gain that is not.
    has_gained = ws.point.f < noise.first_lost - _SHARE_OF_NOISE * resolution(ws)
    is_converging = ws.errors.dual < 0.5 * noise.first_error and noise.level == 0.0
    if noise.lost_steps == 0 or has_gained or is_converging:
        noise.lost_steps, noise.first_lost, noise.first_error = 0, ws.point.f, ws.errors.dual
    noise.lost_steps += 1
    if ws.request.is_rough and not noise.is_kinked:
        ws.request.is_rough, noise.lost_steps = False, 0
        return Status.NOT_RUN
    if (
        noise.lost_steps > 1
        and ws.run.output[Summary.STATUS] == Status.ACCEPTABLE
        and ws.errors.dual < acceptable_error(ws)
    ):
        ws.run.cause = Cause.NONE
        return Status.ACCEPTABLE
    if control.quasi_newton:
        if noise.lost_steps < (
            _LOST_STEPS - (ws.errors.dual > 1e-3) if has_hessian else _UNCHECKED_LOST_STEPS
        ):
            return Status.NOT_RUN
    elif ws.system.delta > 0.0 and noise.lost_steps < _UNCHECKED_LOST_STEPS:
        return Status.NOT_RUN  # the shift has shortened the step
    elif noise.lost_steps < 2:
        return Status.NOT_RUN
    if _is_at_kink(ws):
        return _cross_kink(ws)
    if control.quasi_newton and has_hessian:
        control.quasi_newton, control.hessian_age, noise.lost_steps = False, math.inf, 0
        return RUNNING
    if ws.errors.is_noisy or (
        (control.quasi_newton or ws.system.delta > 0.0) and not _each_slope_is_lost(ws)
    ):
        return Status.NOT_RUN
    if noise.level > 0.0 and is_outdated(ws) and measure_noise(ws, True):
        _restart_approximations(ws)
        return RUNNING
    ws.run.cause = Cause.NOISE
    ws.run.index = math.ceil(math.log10(resolution(ws) / abs(ws.scaling.objective)))
    return Status.ACCEPTABLE


@kernel
def hessian_is_due(ws: Workspace) -> bool:
    """One that was differenced at great cost is kept while x stays near."""
    control = ws.control
    is_dear = ws.model.updated_hessian.function != 0 and not control.quasi_newton
    if is_dear and control.hessian_age < _NEAR and ws.watch.iteration > 0:
        control.hessian_age += _NEAR / _MOST_REUSES + ws.step.primal_length * relative_length(
            ws, ws.step.v
        )
        if control.hessian_age < _NEAR:
            return False
    control.hessian_age = 0.0 if is_dear else math.inf
    return True
