"""The default method's three stages: start, examine, and step."""

import math

from pdip_numba._native import Outcome, clear, fill, kernel, larger, max_norm
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._codes import RUNNING, Approach, Cause, Stage, Status, Summary
from pdip_numba.ipm._evaluation import (
    evaluate_first_derivatives,
    evaluate_hessian,
    evaluate_values,
    form_lagrangian_gradient,
)
from pdip_numba.ipm._newton import can_rescue, factorize_with
from pdip_numba.ipm._progress import measure_progress
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._barrier import compute_step, may_adapt, update_barrier
from pdip_numba.ipm.penalty_barrier._best import compare_with_best, save_best, set_record
from pdip_numba.ipm.penalty_barrier._corners import leave_corner
from pdip_numba.ipm.penalty_barrier._curvature import escape_saddle
from pdip_numba.ipm.penalty_barrier._errors import measure_errors, resolution
from pdip_numba.ipm.penalty_barrier._exploration import note_step
from pdip_numba.ipm.penalty_barrier._line_search import armijo_search
from pdip_numba.ipm.penalty_barrier._linear_parts import update_what_changed
from pdip_numba.ipm.penalty_barrier._merit import merit_slope
from pdip_numba.ipm.penalty_barrier._noise import is_random, weigh_noise
from pdip_numba.ipm.penalty_barrier._penalty import (
    enter_newton_phase,
    enter_penalty_phase,
    newton_phase_is_stuck,
    steer_penalty_phase,
)
from pdip_numba.ipm.penalty_barrier._precision import (
    find_cause_of_trouble,
    hessian_is_due,
    judge_promise,
    review_precision,
    start_cheaply,
)
from pdip_numba.ipm.penalty_barrier._regularization import (
    FIRST_DELTA,
    adapt_regularization,
    choose_rho,
    correct_inertia,
    next_delta,
    reset_regularization,
)
from pdip_numba.ipm.penalty_barrier._scaling import adapt_scaling, choose_scaling
from pdip_numba.ipm.penalty_barrier._start import (
    estimate_multipliers,
    loosen_warm_start,
    review_sizes,
    start_slacks_and_bounds,
    start_variables,
)
from pdip_numba.ipm.penalty_barrier._trial import accept_trial, place_trial
from pdip_numba.ipm.penalty_barrier._variable_sizes import adapt_sizes
from pdip_numba.ipm.penalty_barrier._verdict import judge

_COLD_MU = 0.1
_WARM_MU = 1e-12
_RESTART_MU = 10.0
_RESUMED_MU = 1e-6  # at most, so that the barrier does not push x off a good point
_MOST_ESCAPES = 10
_USABLE_ERROR = 1e-4  # the relative residual of a step that is worth searching along
_MOST_RETREATS = 30
_MOST_SHIFTS = 8
_MOST_SEARCHES = 5


@kernel
def start(ws: Workspace) -> bool:
    """Evaluate the functions at the start. The rest of the start needs their derivatives."""
    control, run = ws.control, ws.run
    clear(ws.watch)
    if run.approach != Approach.FROM_BEST:
        fill(ws.sizes.largest_effect, 0.0)
    ws.watch.reference_error = ws.watch.best_error = ws.watch.acceptable_error = math.inf
    control.mu = _WARM_MU if run.is_warm else _RESTART_MU if run.attempt else _COLD_MU
    control.adaptive, control.penalty_phase = may_adapt(ws), False
    if ws.settings.mu_init > 0.0 and run.attempt == 0 and not run.is_warm:
        control.mu, control.adaptive = ws.settings.mu_init, False
    reset_regularization(ws)
    start_cheaply(ws)
    start_variables(ws)
    return evaluate_values(ws, ws.point)


@kernel
def _finish_start(ws: Workspace) -> bool:
    if ws.run.attempt == 0 and review_sizes(ws):
        if not (evaluate_values(ws, ws.point) and evaluate_first_derivatives(ws)):
            return False
    ws.watch.first_objective = ws.point.values[0]
    choose_scaling(ws)
    if ws.run.interruption != Outcome.OK:  # the Hessian's pattern grew, so it was not consulted
        ws.run.stage = Stage.START
        return False
    start_slacks_and_bounds(ws)
    ws.scaling.pending = False
    measure_progress(ws)
    enter_newton_phase(ws)
    if ws.run.is_warm:
        loosen_warm_start(ws, _RESUMED_MU if ws.run.attempt and ws.best.is_feasible else math.inf)
        return evaluate_values(ws, ws.point) and evaluate_first_derivatives(ws)
    has_use = ws.model.nonlinear_rows > 0 and not ws.scaling.is_flat and max_norm(ws.point.y) == 0.0
    if has_use and uses(ws, Safeguard.STARTING_MULTIPLIERS):
        estimate_multipliers(ws)
    return True


@kernel
def _retreat(ws: Workspace) -> bool:
    """A derivative is not finite here: go back most of the way to the point before."""
    run, step = ws.run, ws.step
    ws.watch.retreats += 1
    if (
        run.interruption != Outcome.OK
        or ws.watch.iteration == 0
        or ws.watch.retreats > _MOST_RETREATS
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
    while True:
        fill(ws.request.intervals, math.inf)
        if update_what_changed(ws) and (not ws.scaling.pending or _finish_start(ws)):
            if not hessian_is_due(ws) or evaluate_hessian(ws):
                return True
        if not _retreat(ws):
            return False


@kernel
def examine(ws: Workspace) -> int:
    """Evaluate the derivatives and the errors. Returns a `Status`, or RUNNING."""
    if not _evaluate_derivatives(ws):
        measure_progress(ws)
        ws.run.cause, ws.errors.dual = Cause.NOT_FINITE, math.nan
        return Status.EVALUATION_ERROR
    if uses(ws, Safeguard.RESCALING):
        adapt_sizes(ws)
        adapt_scaling(ws)
    form_lagrangian_gradient(ws)
    measure_progress(ws)
    if ws.model.is_opaque:
        weigh_noise(ws)
    measure_errors(ws)
    if ws.watch.iteration == 0:
        compare_with_best(ws, ws.point)
        if ws.run.attempt == 0:
            set_record(ws)
    was_rough = ws.request.is_rough
    if ws.model.is_opaque:
        if ws.run.iteration == 0 and was_rough and is_random(ws):
            ws.run.cause = Cause.RANDOM
            return Status.STALLED
        review_precision(ws)
    return judge(ws, was_rough)


@kernel
def _switch_to_penalty_phase(ws: Workspace) -> None:
    if enter_penalty_phase(ws):  # which may have changed the multipliers
        choose_rho(ws)
        evaluate_hessian(ws)
        form_lagrangian_gradient(ws)
        measure_progress(ws)


@kernel
def _choose_subproblem(ws: Workspace) -> int:
    """Set the phase, mu and rho. Returns INFEASIBLE or RUNNING."""
    if ws.control.penalty_phase:
        if steer_penalty_phase(ws):
            if not ws.request.is_rough:
                return Status.INFEASIBLE
            ws.request.is_rough = False
    elif newton_phase_is_stuck(ws) or (
        ws.run.approach == Approach.PENALTY_FIRST and ws.watch.iteration == 0
    ):
        _switch_to_penalty_phase(ws)
    choose_rho(ws)
    if not ws.control.penalty_phase:
        update_barrier(ws)
    return RUNNING


@kernel
def _find_step(ws: Workspace, predict: bool) -> bool:
    """Factorise and solve, with the pivoting back end or a larger shift until that is accurate."""
    system, delta = ws.system, ws.control.least_delta
    sum_barrier_terms(ws)
    for _ in range(_MOST_SHIFTS):
        if not correct_inertia(ws, delta):
            return False
        compute_step(ws, predict)
        if (
            not system.error <= _USABLE_ERROR
            and can_rescue(ws)
            and factorize_with(ws, system.rescue)
        ):
            compute_step(ws, predict)
        if system.error <= _USABLE_ERROR:
            return True
        delta = next_delta(ws, system.delta)
    return system.error <= 1.0


@kernel
def _descend(ws: Workspace) -> int:
    """Find a step and search along it, more cautiously after each search that fails."""
    control = ws.control
    for failures in range(_MOST_SEARCHES):
        predict, sigma = control.adaptive and failures == 0, control.sigma
        if not _find_step(ws, predict):
            ws.run.cause = Cause.SINGULAR
            return Status.STALLED
        slope = merit_slope(ws)
        if predict and slope >= 0.0:  # the corrector has spoilt the descent
            control.sigma = sigma
            compute_step(ws, False)
            slope = merit_slope(ws)
        status = judge_promise(ws, slope) if ws.model.is_opaque else Status.NOT_RUN.value
        if status != Status.NOT_RUN:
            return status
        is_found = armijo_search(ws, slope)
        if ws.model.is_opaque:
            status = find_cause_of_trouble(ws, not is_found)
        if status != Status.NOT_RUN:
            return status
        if is_found:
            adapt_regularization(ws)
            accept_trial(ws)
            note_step(ws)
            return RUNNING
        control.least_delta = larger(100.0 * ws.system.delta, FIRST_DELTA)
        if failures == 2 and not control.penalty_phase:
            _switch_to_penalty_phase(ws)
    ws.run.cause = Cause.NO_DESCENT
    return Status.STALLED


@kernel(inline=True)
def _may_escape(ws: Workspace, status: int) -> bool:
    """Not from a curved valley of solutions, where the last escape came back no lower."""
    watch = ws.watch
    gain = (watch.escaped_from - ws.point.values[0]) * ws.scaling.objective
    is_futile = watch.escapes > 0 and status != Status.INFEASIBLE and gain <= 10.0 * resolution(ws)
    return (
        watch.escapes < _MOST_ESCAPES and not is_futile and uses(ws, Safeguard.NEGATIVE_CURVATURE)
    )


@kernel
def take_step(ws: Workspace, status: int) -> int:
    """Move to the next point, even from a stationary one if it is a saddle. Returns the status."""
    if status == RUNNING:
        status = _choose_subproblem(ws)
    if status == RUNNING:
        return _descend(ws)
    objective = ws.point.values[0]
    if _may_escape(ws, status) and (escape_saddle(ws) or leave_corner(ws)):
        ws.watch.escapes, ws.watch.escaped_from = ws.watch.escapes + 1, objective
        if ws.run.output[Summary.STATUS] == Status.ACCEPTABLE:  # that was the saddle point
            ws.run.output[Summary.STATUS], ws.watch.acceptable_iterations = Status.NOT_RUN, 0
        return RUNNING
    return status
