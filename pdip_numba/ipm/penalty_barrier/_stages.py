"""The default method's three stages: start, examine, and step."""

import math

from pdip_numba._native import Outcome, clear, fill, kernel, larger
from pdip_numba.ipm._codes import CARRY_ON, RUNNING, Approach, Cause, Moment, Phase, Stage, Status
from pdip_numba.ipm._evaluation import (
    evaluate_first_derivatives,
    evaluate_hessian,
    evaluate_values,
    form_lagrangian_gradient,
    update_first_derivatives,
)
from pdip_numba.ipm._plug_ins import consult_plug_ins
from pdip_numba.ipm._progress import measure_progress
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._barrier import (
    compute_step,
    lengthen_step,
    may_adapt,
    update_barrier,
)
from pdip_numba.ipm.penalty_barrier._best import compare_with_best, save_best, set_record
from pdip_numba.ipm.penalty_barrier._curvature import escape_saddle, may_escape
from pdip_numba.ipm.penalty_barrier._direction import find_direction
from pdip_numba.ipm.penalty_barrier._errors import measure_errors
from pdip_numba.ipm.penalty_barrier._infeasibility import is_violated, needs_restoration
from pdip_numba.ipm.penalty_barrier._line_search import armijo_search
from pdip_numba.ipm.penalty_barrier._merit import merit_slope
from pdip_numba.ipm.penalty_barrier._quadratic import (
    move_to_centre,
    recognize_quadratic_program,
    start_is_off_centre,
    take_whole_step,
)
from pdip_numba.ipm.penalty_barrier._regularization import (
    FIRST_DELTA,
    adapt_regularization,
    choose_rho,
    reset_regularization,
)
from pdip_numba.ipm.penalty_barrier._restoration import (
    enter_restoration,
    is_restored,
    leave_restoration,
    update_restoration,
)
from pdip_numba.ipm.penalty_barrier._scaling import adapt_scaling, choose_scaling
from pdip_numba.ipm.penalty_barrier._start import (
    loosen_warm_start,
    review_sizes,
    start_slacks_and_bounds,
    start_variables,
)
from pdip_numba.ipm.penalty_barrier._trial import accept_trial, place_trial
from pdip_numba.ipm.penalty_barrier._variable_sizes import (
    adapt_sizes,
    equilibrate,
    match_units_to_columns,
    size_by_slopes,
)
from pdip_numba.ipm.penalty_barrier._verdict import judge

_COLD_MU = 0.1
_WARM_MU = 1e-12
_RESTART_MU = 10.0
_RESUMED_MU = 1e-6  # at most, so that the barrier does not push x off a good point
_MOST_RETREATS = 30
_MOST_SEARCHES = 5


@kernel
def start(ws: Workspace) -> bool:
    """Evaluate the functions at the start. The rest of the start needs their derivatives."""
    control, run = ws.control, ws.run
    clear(ws.progress)
    if run.approach != Approach.FROM_BEST:
        fill(ws.sizes.largest_effect, 0.0)
    ws.progress.reference_error = ws.progress.best_error = ws.progress.acceptable_error = math.inf
    control.mu = _WARM_MU if run.is_warm else _RESTART_MU if run.attempt else _COLD_MU
    control.adaptive, control.sigma = may_adapt(ws), 0.0
    ws.progress.best_residual = ws.progress.target = math.inf
    if ws.settings.mu_init > 0.0 and run.attempt == 0 and not run.is_warm:
        control.mu, control.adaptive = ws.settings.mu_init, False
    reset_regularization(ws)
    start_variables(ws)
    consult_plug_ins(ws, Moment.START)
    return evaluate_values(ws, ws.point)


@kernel
def _finish_start(ws: Workspace) -> bool:
    if ws.run.attempt == 0 and review_sizes(ws):
        if not (evaluate_values(ws, ws.point) and evaluate_first_derivatives(ws)):
            return False
    if consult_plug_ins(ws, Moment.BEFORE_SCALING) == RUNNING:
        if not evaluate_first_derivatives(ws):
            return False
    if ws.run.is_warm and ws.run.attempt == 0:
        size_by_slopes(ws)
    ws.progress.first_objective = ws.point.values[0]
    choose_scaling(ws)
    start_slacks_and_bounds(ws)
    if ws.run.interruption != Outcome.OK:  # the Hessian's pattern grew, so it was not consulted
        ws.run.stage = Stage.START
        return False
    ws.scaling.pending = False
    if ws.run.is_warm:
        loosen_warm_start(ws, _RESUMED_MU if ws.run.attempt and ws.best.is_feasible else math.inf)
        return evaluate_values(ws, ws.point) and evaluate_first_derivatives(ws)
    return True


@kernel
def _retreat(ws: Workspace) -> bool:
    """A derivative is not finite here: go back most of the way to the point before."""
    run, step = ws.run, ws.step
    ws.progress.retreats += 1
    if (
        run.interruption != Outcome.OK
        or ws.progress.iteration == 0
        or ws.progress.retreats > _MOST_RETREATS
    ):
        return False
    function, index = run.function, run.index
    ws.errors.dual = math.nan
    save_best(ws)
    ws.point, ws.trial = ws.trial, ws.point
    step.primal_length *= 0.25
    step.dual_length *= 0.25
    if not place_trial(ws, step, step.primal_length):
        run.function, run.index = function, index
        return False
    accept_trial(ws)
    return True


@kernel
def _evaluate_derivatives(ws: Workspace) -> bool:
    control = ws.control
    if consult_plug_ins(ws, Moment.BEFORE_DERIVATIVES) != CARRY_ON:
        return False
    while True:
        has_slopes = update_first_derivatives(
            ws, not control.keeps_gradient, not control.keeps_jacobian
        )
        if has_slopes and (not ws.scaling.pending or _finish_start(ws)):
            if control.keeps_hessian or evaluate_hessian(ws):
                return True
        control.keeps_gradient = control.keeps_jacobian = control.keeps_hessian = False
        if not _retreat(ws):
            return False


@kernel
def examine(ws: Workspace) -> int:
    """Evaluate the derivatives and the errors. Returns a `Status`, or RUNNING."""
    if ws.control.phase == Phase.RESTORATION and is_restored(ws):
        leave_restoration(ws)
    if not _evaluate_derivatives(ws):
        if ws.scaling.pending:
            ws.bounds.count = 0
        measure_progress(ws)
        ws.run.cause, ws.errors.dual = Cause.NOT_FINITE, math.nan
        if ws.progress.iteration == 0 and ws.run.interruption == Outcome.OK:
            compare_with_best(ws, ws.point)  # no success may be worse, derivatives or none
        return Status.EVALUATION_ERROR
    if uses(ws, Safeguard.RESCALING):
        adapt_sizes(ws)
        adapt_scaling(ws)
    form_lagrangian_gradient(ws)
    measure_progress(ws)
    measure_errors(ws)
    match_units_to_columns(ws)
    if ws.progress.iteration == 0:
        compare_with_best(ws, ws.point)
        if ws.run.attempt == 0:
            set_record(ws)
    status = consult_plug_ins(ws, Moment.AFTER_ERRORS)
    return judge(ws) if status == CARRY_ON else status


@kernel
def _begin_restoration(ws: Workspace) -> None:
    if not (is_violated(ws) and uses(ws, Safeguard.RESTORATION)):
        return
    enter_restoration(ws)
    choose_rho(ws)
    evaluate_hessian(ws)
    form_lagrangian_gradient(ws)
    measure_progress(ws)
    measure_errors(ws)
    if uses(ws, Safeguard.EQUILIBRATION):
        equilibrate(ws, 1.0)  # Marquardt's scaling of the damping


@kernel
def _choose_phase_and_mu(ws: Workspace) -> None:
    if ws.control.phase != Phase.RESTORATION:
        is_first = ws.run.approach == Approach.CAUTIOUS and ws.progress.iteration == 0
        if needs_restoration(ws) or is_first:
            _begin_restoration(ws)
    choose_rho(ws)
    if ws.control.phase != Phase.RESTORATION and not ws.kinks.is_wanted:
        update_barrier(ws)


@kernel
def _search(ws: Workspace) -> int:
    """Find a step and search along it, more cautiously after each search that fails."""
    control = ws.control
    for failures in range(_MOST_SEARCHES):
        predict, sigma = control.adaptive and failures == 0, control.sigma
        if not find_direction(ws, predict):
            ws.run.cause = Cause.SINGULAR
            return Status.STALLED
        is_corrected = lengthen_step(ws) or predict
        if ws.control.phase == Phase.QUADRATIC and take_whole_step(ws):
            adapt_regularization(ws)
            return RUNNING
        slope = merit_slope(ws)
        if is_corrected and slope >= 0.0:  # the correctors have spoilt the descent
            control.sigma = sigma
            compute_step(ws, False)
            slope = merit_slope(ws)
        ws.step.slope = slope
        status = consult_plug_ins(ws, Moment.BEFORE_SEARCH)
        if status != CARRY_ON:
            return status
        is_found = armijo_search(ws, slope)
        status = consult_plug_ins(
            ws, Moment.AFTER_SEARCH if is_found else Moment.AFTER_FAILED_SEARCH
        )
        if status != CARRY_ON:
            return status
        if is_found:
            if ws.progress.iteration == 0:
                recognize_quadratic_program(ws)
            adapt_regularization(ws)
            accept_trial(ws)
            if control.phase == Phase.RESTORATION:
                update_restoration(ws)
            return RUNNING
        control.least_delta = larger(100.0 * ws.system.delta, FIRST_DELTA)
        if failures == 2 and control.phase != Phase.RESTORATION:
            _begin_restoration(ws)
    ws.run.cause = Cause.NO_DESCENT
    return Status.STALLED


@kernel
def take_step(ws: Workspace, status: int) -> int:
    """Move to the next point, even from a stationary one if it is a saddle. Returns the status."""
    if status == RUNNING:
        if start_is_off_centre(ws) and move_to_centre(ws):
            return RUNNING
        _choose_phase_and_mu(ws)
        status = _search(ws)
        if status != Status.ACCEPTABLE:  # a plug-in's, which may be a saddle like any other
            return status
    ws.run.status = status
    if consult_plug_ins(ws, Moment.BEFORE_VERDICT) != CARRY_ON or (
        may_escape(ws) and escape_saddle(ws)
    ):
        return RUNNING
    return status
