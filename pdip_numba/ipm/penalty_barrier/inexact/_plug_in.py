"""What approximations and noisy functions add to each moment of the default method."""

import math

from pdip_numba._native import fill, kernel
from pdip_numba.ipm._codes import CARRY_ON, RUNNING, Cause, Moment, Status
from pdip_numba.ipm._state import Run, Workspace
from pdip_numba.ipm.penalty_barrier.inexact._exploration import may_be_saddle, note_step
from pdip_numba.ipm.penalty_barrier.inexact._goldstein import (
    ease_barrier,
    meet_goldstein_conditions,
)
from pdip_numba.ipm.penalty_barrier.inexact._linear_parts import keep_linear_parts
from pdip_numba.ipm.penalty_barrier.inexact._noise import is_random, weigh_noise
from pdip_numba.ipm.penalty_barrier.inexact._precision import (
    hessian_is_due,
    review_precision,
    start_cheaply,
)
from pdip_numba.ipm.penalty_barrier.inexact._predicted_reduction import judge_predicted_reduction
from pdip_numba.ipm.penalty_barrier.inexact._search_failure import diagnose_search_failure


@kernel
def _before_derivatives(ws: Workspace) -> None:
    if not ws.control.keeps_gradient:  # or else this point is examined again
        fill(ws.request.intervals, math.inf)
        keep_linear_parts(ws)
    weigh_noise(ws)
    ws.control.keeps_hessian = not hessian_is_due(ws)
    ws.control.is_provisional = ws.request.is_forward


@kernel
def attend_to_approximations(ws: Workspace, run: Run) -> int:
    if run.moment == Moment.START:
        start_cheaply(ws)
    elif run.moment == Moment.BEFORE_DERIVATIVES:
        _before_derivatives(ws)
    elif run.moment == Moment.AFTER_ERRORS:
        ws.control.keeps_gradient = ws.control.keeps_jacobian = False
        if run.iteration == 0 and ws.request.is_forward and is_random(ws):
            run.cause = Cause.RANDOM
            return Status.STALLED
        review_precision(ws)
    elif run.moment == Moment.BEFORE_SEARCH:
        return judge_predicted_reduction(ws)
    elif run.moment == Moment.BEFORE_VERDICT:
        if ws.control.is_provisional and run.status == Status.INFEASIBLE:
            ws.request.is_forward = False
            return RUNNING
        is_smooth = ws.noise.level == 0.0 and ws.control.quasi_newton
        ws.control.may_be_saddle = (
            is_smooth and ws.model.true_hessian.function != 0 and may_be_saddle(ws)
        )
    else:
        if run.moment == Moment.AFTER_SEARCH:
            if ws.control.quasi_newton and ws.step.backtracks > 0 and ws.noise.level == 0.0:
                meet_goldstein_conditions(ws)
                ease_barrier(ws)
            note_step(ws)
        if ws.model.is_opaque:
            return diagnose_search_failure(ws, run.moment == Moment.AFTER_FAILED_SEARCH)
    return CARRY_ON
