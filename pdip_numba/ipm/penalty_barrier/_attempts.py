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
def _is_worth_a_fresh_start(ws: Workspace, status: int) -> bool:
    if not can_restart(ws):
        return False
    if ws.best.is_feasible:
        # Where derivatives are approximate, a stall comes of the functions and not of the start.
        is_exact = ws.model.exact_hessian and ws.model.derivative_noise == ws.noise.level == 0.0
        is_near = Approach.PENALTY_FIRST + ws.run.fresh_starts <= Approach.NUDGED
        return is_exact and (is_near or not is_all_but_optimal(ws))
    # Where the rows are linear, a locally least violation is the least there is.
    may_be_local = not ws.progress.is_quadratic and (
        ws.model.nonlinear_rows > 0 or ws.run.attempt == 0
    )
    return status != Status.INFEASIBLE or may_be_local


@kernel
def _choose_next_attempt(ws: Workspace, status: int) -> bool:
    run, best = ws.run, ws.best
    if status == Status.STALLED and run.cause == Cause.RANDOM:
        run.failure_cause = run.cause
        return False
    if run.attempt + 1 >= _MOST_ATTEMPTS or not uses(ws, Safeguard.RESTART):
        return False
    is_open = run.output[Summary.STATUS] == Status.NOT_RUN
    is_new = is_open and best.gained_at > best.resumed_at and best.violation < math.inf
    is_fresh_due = _is_worth_a_fresh_start(ws, status)
    # An objective that falls for ever outside the rows keeps a run from ever judging them.
    is_distracted = status == Status.STALLED and run.cause == Cause.DIVERGED
    is_linear = ws.model.nonlinear_rows == 0 or run.rows_conflict
    # A verdict of infeasibility is in doubt while the objective may have led each attempt astray.
    is_in_doubt = not ws.scaling.is_flat and (is_distracted or not is_fresh_due) and not is_linear
    lacks_feasibility = (
        (is_open or is_in_doubt)
        and not (best.is_feasible or run.has_sought_feasibility)
        and best.violation < math.inf
    )
    is_promising = is_all_but_optimal(ws) or (
        best.is_feasible and (ws.scaling.ignores_objective or status <= Status.ACCEPTABLE)
    )
    if ws.model.kinks > 0 and not ws.kinks.is_wanted and status != Status.EVALUATION_ERROR:
        run.approach, ws.kinks.is_wanted = Approach.SMOOTHED, True
    elif lacks_feasibility and (is_distracted or is_linear or not is_fresh_due):
        run.approach, run.has_sought_feasibility = Approach.FEASIBILITY_ONLY, True
    elif is_new and (is_promising or not is_fresh_due):
        run.approach, best.resumed_at = Approach.FROM_BEST, best.gained_at
    elif is_fresh_due:
        run.approach = Approach.PENALTY_FIRST + run.fresh_starts  # type: ignore[assignment]
        run.fresh_starts += 1
    else:
        return False
    run.attempt += 1
    run.stage, run.is_warm = Stage.START, run.approach == Approach.FROM_BEST
    return True


@kernel
def _return_best(ws: Workspace, status: int) -> None:
    """No attempt reached a verdict that holds."""
    run = ws.run
    if status == Status.ITERATION_LIMIT or status == Status.TIME_LIMIT:
        without_gain = run.iteration - ws.best.gained_at
        is_idle = without_gain > larger(_LONG_WITHOUT_GAIN, run.iteration // 2)
        run.cause = Cause.NO_PROGRESS if is_idle else Cause.NONE
    elif status != Status.EVALUATION_ERROR or run.failure != Status.EVALUATION_ERROR:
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
    run, out = ws.run, ws.run.output
    run.stage = Stage.DONE
    if status <= Status.ACCEPTABLE and ws.scaling.ignores_objective:
        status, run.cause = Status.STALLED.value, Cause.NO_DESCENT
    if status <= Status.UNBOUNDED or status == Status.STOPPED:
        _keep_verdict(ws, status)
    _drop_beaten_verdict(ws)
    if out[Summary.STATUS] != Status.NOT_RUN and out[Summary.STATUS] != Status.INFEASIBLE:
        return
    is_new_best = ws.best.is_current or ws.best.gained_at >= run.iteration - ws.progress.iteration
    if (
        status == Status.STALLED
        and not ws.scaling.ignores_objective
        and (is_new_best or run.failure != Status.STALLED)
    ):
        run.failure, run.failure_cause = status, run.cause
    elif status == Status.EVALUATION_ERROR and run.failure == Status.NOT_RUN:
        run.failure = status
    save_best(ws)
    set_record(ws)
    is_cut_short = status == Status.ITERATION_LIMIT or status == Status.TIME_LIMIT
    if (is_cut_short or not _choose_next_attempt(ws, status)) and out[
        Summary.STATUS
    ] == Status.NOT_RUN:
        _return_best(ws, status)
