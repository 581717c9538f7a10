"""What approximations and noisy functions add to each moment of the default method."""

import math

from pdip_numba._native import fill, kernel
from pdip_numba.ipm._codes import CARRY_ON, RUNNING, Cause, Moment, Status, Summary
from pdip_numba.ipm._state import Run, Workspace
from pdip_numba.ipm.penalty_barrier.inexact._exploration import may_be_saddle, note_step
from pdip_numba.ipm.penalty_barrier.inexact._given_hessian import review_given_hessian
from pdip_numba.ipm.penalty_barrier.inexact._goldstein import (
    ease_barrier,
    limit_step,
    meet_goldstein_conditions,
)
from pdip_numba.ipm.penalty_barrier.inexact._linear_parts import keep_linear_parts
from pdip_numba.ipm.penalty_barrier.inexact._noise import is_random, weigh_noise
from pdip_numba.ipm.penalty_barrier.inexact._precision import (
    hessian_is_due,
    restart_approximations,
    review_precision,
    start_cheaply,
)
from pdip_numba.ipm.penalty_barrier.inexact._predicted_reduction import judge_predicted_reduction
from pdip_numba.ipm.penalty_barrier.inexact._quantization import (
    has_vanished_slope,
    measure_quantization,
)
from pdip_numba.ipm.penalty_barrier.inexact._search_failure import diagnose_search_failure


@kernel
def _before_derivatives(ws: Workspace) -> None:
    if ws.given.misleads:  # and has just been replaced
        ws.given.misleads, ws.given.denials = False, 0
        restart_approximations(ws)
    if not ws.control.keeps_gradient:  # or else this point is examined again
        fill(ws.request.intervals, math.inf)
        keep_linear_parts(ws)
    weigh_noise(ws)
    ws.control.keeps_hessian = not hessian_is_due(ws)
    ws.control.is_provisional = ws.request.is_forward


@kernel
def _examine_anew_if_quantized(ws: Workspace, is_level: bool) -> int:
    if not measure_quantization(ws, is_level):
        return CARRY_ON
    restart_approximations(ws)
    weigh_noise(ws)
    ws.scaling.is_flat = ws.noise.is_kinked = False
    if ws.run.output[Summary.STATUS] == Status.ACCEPTABLE:
        ws.run.output[Summary.STATUS] = Status.NOT_RUN
    return RUNNING


@kernel
def _after_errors(ws: Workspace) -> int:
    ws.control.keeps_gradient = ws.control.keeps_jacobian = False
    if ws.run.iteration == 0 and ws.request.is_forward and is_random(ws):
        ws.run.cause = Cause.RANDOM
        return Status.STALLED
    review_precision(ws)
    # Differences of noisy values can vanish by chance, so the predicted reduction must decide.
    is_differenced = ws.model.derivative_noise > 0.0 and ws.request.noise[0] > 0.0
    if is_differenced and ws.errors.noise > ws.settings.tol * ws.errors.unit:
        ws.control.is_provisional = True
    return CARRY_ON


@kernel
def _before_search(ws: Workspace) -> int:
    if ws.given.may_be_dropped and review_given_hessian(ws):
        return RUNNING
    if ws.given.denials > 0 or (ws.control.quasi_newton and ws.noise.has_overshot):
        limit_step(ws)
    return judge_predicted_reduction(ws)


@kernel
def _before_verdict(ws: Workspace) -> int:
    if ws.control.is_provisional and ws.noise.level == 0.0 and ws.run.status == Status.INFEASIBLE:
        ws.request.is_forward = False
        return RUNNING
    if _examine_anew_if_quantized(ws, ws.sizes.slope == 0.0 and not ws.scaling.is_flat) == RUNNING:
        return RUNNING
    is_smooth = ws.noise.level == 0.0 and ws.control.quasi_newton
    has_test = is_smooth and ws.model.true_hessian.function != 0
    ws.control.may_be_saddle = has_test and may_be_saddle(ws)
    return CARRY_ON


@kernel
def _after_search(ws: Workspace, has_failed: bool) -> int:
    ws.noise.has_overshot |= ws.step.backtracks > 10
    if not has_failed:
        if ws.control.quasi_newton and ws.step.backtracks > 0 and ws.noise.level == 0.0:
            meet_goldstein_conditions(ws)
            ease_barrier(ws)
        note_step(ws)
    return diagnose_search_failure(ws, has_failed) if ws.model.is_opaque else CARRY_ON


@kernel
def attend_to_approximations(ws: Workspace, run: Run) -> int:
    if run.moment == Moment.START:
        start_cheaply(ws)
    elif run.moment == Moment.BEFORE_DERIVATIVES:
        _before_derivatives(ws)
    elif run.moment == Moment.BEFORE_SCALING:
        if run.attempt == 0:
            ws.noise.first_objective = ws.point.values[0]
        if has_vanished_slope(ws):
            return _examine_anew_if_quantized(ws, True)
    elif run.moment == Moment.AFTER_ERRORS:
        return _after_errors(ws)
    elif run.moment == Moment.BEFORE_SEARCH:
        return _before_search(ws)
    elif run.moment == Moment.BEFORE_VERDICT:
        return _before_verdict(ws)
    else:
        return _after_search(ws, run.moment == Moment.AFTER_FAILED_SEARCH)
    return CARRY_ON
