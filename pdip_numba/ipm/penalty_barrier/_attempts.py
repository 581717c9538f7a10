"""End one attempt: keep its verdict if that holds up, and decide whether and how to try again.

The output holds the best point that has a verdict, and `ws.best` the best point of all.
"""

import math

from pdip_numba._native import copy, kernel, larger
from pdip_numba.ipm._codes import Approach, Cause, Stage, Status, Summary
from pdip_numba.ipm._report import write_point, write_unstarted, write_verdict
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._best import (
    is_all_but_optimal,
    refutes_infeasibility,
    save_best,
    set_record,
    shortfall,
    write_cut_short,
)

_FRESH_STARTS = 4
_MOST_ATTEMPTS = 9
_LONG_WITHOUT_GAIN = 100  # iterations, and at least half of the run


@kernel(inline=True)
def can_restart(ws: Workspace) -> bool:
    return ws.run.fresh_starts < _FRESH_STARTS and uses(ws, Safeguard.RESTART)


@kernel(inline=True)
def _is_near_best(ws: Workspace) -> bool:
    """Whether noise may be all that is between them; the lower of the two is then returned."""
    excess = ws.point.f - ws.best.objective * abs(ws.scaling.objective)
    return ws.noise.level > 0.0 and ws.best.is_feasible and excess < 3.0 * ws.errors.noise


@kernel
def _keep_verdict(ws: Workspace, status: int) -> None:
    """Write the current point to the output, unless that holds a better verdict."""
    out = ws.run.output
    kept = out[Summary.STATUS]
    if status == Status.INFEASIBLE and kept != Status.NOT_RUN:
        if kept != Status.INFEASIBLE or out[Summary.VIOLATION] <= ws.errors.violation:
            return
    write_point(ws, out)
    if status == Status.ACCEPTABLE and ws.run.cause == Cause.NOISE and _is_near_best(ws):
        save_best(ws)
        copy(ws.best.output, out)
    write_verdict(ws, status)


@kernel
def _drop_beaten_verdict(ws: Workspace) -> None:
    run, out = ws.run, ws.run.output
    kept = out[Summary.STATUS]
    if kept <= Status.ACCEPTABLE and shortfall(ws) > 0.0:
        out[Summary.STATUS] = Status.NOT_RUN
        run.failure, run.failure_cause = Status.STALLED, Cause.WORSE_OPTIMUM
    elif kept == Status.INFEASIBLE:
        save_best(ws)
        if refutes_infeasibility(ws):
            out[Summary.STATUS] = Status.NOT_RUN


@kernel
def _note_failure(ws: Workspace, status: int) -> None:
    """The reason to give, if no attempt reaches a verdict, is that of the best attempt."""
    run = ws.run
    is_new_best = ws.best.is_current or ws.best.gained_at >= run.iteration - ws.progress.iteration
    if status == Status.STALLED and (is_new_best or run.failure != Status.STALLED):
        run.failure, run.failure_cause = status, run.cause
    elif status == Status.EVALUATION_ERROR and run.failure == Status.NOT_RUN:
        run.failure = status


@kernel
def _is_final(ws: Workspace, status: int) -> bool:
    """Whether no other start is to be tried."""
    run = ws.run
    if status == Status.INFEASIBLE and run.output[Summary.STATUS] == Status.INFEASIBLE:
        # With linear rows a locally least violation is the least there is. And a warm start says
        # where the solution is wanted, and that it is wanted soon.
        was_warm = run.is_warm and run.attempt == 0
        return ws.model.nonlinear_rows == 0 or run.rows_conflict or was_warm
    is_random = status == Status.STALLED and run.cause == Cause.RANDOM
    return is_random or run.attempt + 1 >= _MOST_ATTEMPTS or not uses(ws, Safeguard.RESTART)


@kernel
def _is_worth_a_fresh_start(ws: Workspace, status: int) -> bool:
    if not ws.best.is_feasible or status == Status.EVALUATION_ERROR:
        return can_restart(ws)
    # Where derivatives are approximate, a stall comes of the functions and not of the start.
    is_exact = ws.model.exact_hessian and ws.model.derivative_noise == ws.noise.level == 0.0
    is_near = Approach.CAUTIOUS + ws.run.fresh_starts <= Approach.NUDGED
    return can_restart(ws) and is_exact and (is_near or not is_all_but_optimal(ws))


@kernel
def _choose_next_attempt(ws: Workspace, status: int) -> bool:
    """The first approach that applies. False if there is none."""
    run, best = ws.run, ws.best
    is_fresh_due = _is_worth_a_fresh_start(ws, status)
    is_open = run.output[Summary.STATUS] == Status.NOT_RUN
    has_new_best = is_open and best.gained_at > best.resumed_at and best.violation < math.inf
    is_promising = is_all_but_optimal(ws) or (best.is_feasible and status <= Status.ACCEPTABLE)
    if ws.model.kinks > 0 and not ws.kinks.is_wanted and status != Status.EVALUATION_ERROR:
        run.approach, ws.kinks.is_wanted = Approach.SMOOTHED, True
    elif has_new_best and (is_promising or not is_fresh_due):
        run.approach, best.resumed_at = Approach.FROM_BEST, best.gained_at
    elif is_fresh_due:
        run.approach = Approach.CAUTIOUS + run.fresh_starts  # type: ignore[assignment]
        run.fresh_starts += 1
    else:
        return False
    run.attempt += 1
    run.stage, run.is_warm = Stage.START, run.approach == Approach.FROM_BEST
    return True


@kernel
def _return_cut_short(ws: Workspace, status: int) -> None:
    run = ws.run
    is_idle = run.iteration - ws.best.gained_at > larger(_LONG_WITHOUT_GAIN, run.iteration // 2)
    run.cause = Cause.NO_PROGRESS if is_idle else Cause.NONE
    write_cut_short(ws)
    write_verdict(ws, status)


@kernel
def _return_best(ws: Workspace, status: int) -> None:
    """No attempt reached a verdict that holds."""
    run = ws.run
    if status != Status.EVALUATION_ERROR or run.failure != Status.EVALUATION_ERROR:
        status, run.cause = Status.STALLED.value, run.failure_cause
    if run.cause == Cause.NO_DESCENT and not ws.model.has_given_derivatives:
        run.cause = Cause.NO_PROGRESS
    if ws.best.violation < math.inf:
        copy(ws.best.output, run.output)
        write_verdict(ws, status)
    else:
        write_unstarted(ws, status)


@kernel
def end_attempt(ws: Workspace, status: int) -> None:
    out = ws.run.output
    ws.run.stage = Stage.DONE
    if status <= Status.UNBOUNDED or status == Status.STOPPED:
        _keep_verdict(ws, status)
    _drop_beaten_verdict(ws)
    is_open = out[Summary.STATUS] == Status.NOT_RUN
    if status == Status.ITERATION_LIMIT or status == Status.TIME_LIMIT:
        if is_open:
            _return_cut_short(ws, status)
    elif is_open or out[Summary.STATUS] == Status.INFEASIBLE:
        _note_failure(ws, status)
        save_best(ws)
        set_record(ws)
        if (_is_final(ws, status) or not _choose_next_attempt(ws, status)) and is_open:
            _return_best(ws, status)
