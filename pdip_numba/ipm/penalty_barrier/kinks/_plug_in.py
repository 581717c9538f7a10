"""What kinks add to each moment of the default method."""

from pdip_numba._native import kernel, larger
from pdip_numba.ipm._codes import CARRY_ON, RUNNING, Approach, Cause, Moment, Status
from pdip_numba.ipm._state import Run, Workspace
from pdip_numba.ipm.penalty_barrier.kinks._corners import leave_corner
from pdip_numba.ipm.penalty_barrier.kinks._smoothing import (
    follow_kinks,
    is_as_good_as_floats_allow,
    kinks_obstruct,
    sharpen,
    smoothing_error,
    start_smoothing,
)

_FIRST_MU = 0.1
_SHARP_ENOUGH = 1e-6  # a width at which smoothing cannot be what breaks a row


@kernel
def _attend_to_smoothing(ws: Workspace, run: Run) -> int:
    if run.moment == Moment.START:
        start_smoothing(ws)
        if run.approach == Approach.SMOOTHED:
            ws.control.mu = _FIRST_MU
    elif run.moment == Moment.BEFORE_DERIVATIVES:
        if ws.progress.iteration > 0 and not follow_kinks(ws):
            return Status.EVALUATION_ERROR
    elif run.moment == Moment.AFTER_ERRORS:  # smoothing is to a kink as the barrier is to a bound
        ws.errors.complementarity = larger(ws.errors.complementarity, smoothing_error(ws))
    elif run.moment == Moment.BEFORE_SEARCH:
        ws.kinks.predicted_reduction = -ws.step.slope
        if is_as_good_as_floats_allow(ws):
            run.cause = Cause.KINK
            return Status.ACCEPTABLE
    elif run.moment == Moment.BEFORE_VERDICT and run.status == Status.INFEASIBLE:
        if ws.kinks.width > _SHARP_ENOUGH and sharpen(ws):
            return RUNNING
    return CARRY_ON


@kernel
def attend_to_kinks(ws: Workspace, run: Run) -> int:
    has_failed = run.moment == Moment.AFTER_FAILED_SEARCH
    if ws.kinks.is_wanted:
        answer = _attend_to_smoothing(ws, run)
        if answer != CARRY_ON:
            return answer
    elif ws.model.kinks > 0 and (has_failed or run.moment == Moment.AFTER_SEARCH):
        if kinks_obstruct(ws, has_failed):
            run.cause = Cause.NO_DESCENT
            return Status.STALLED  # which makes the next attempt smooth them
    if run.moment == Moment.BEFORE_VERDICT and leave_corner(ws):
        return RUNNING
    return CARRY_ON
