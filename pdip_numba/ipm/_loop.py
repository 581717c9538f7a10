"""The main loop, for every method.

The default method is linked in. Another one, MIPS or the trust region of a fit, is a plug-in that
is called for the same three stages: start, examine and step.

The loop is compiled once and reaches all problem-specific code by address. It returns an `Event`
whenever Python must do something, and goes on from `run.stage` when it is entered again.
"""

import math

from pdip_numba._native import Floats, Outcome, address_of, call, kernel, now, smaller
from pdip_numba.ipm._codes import RUNNING, Approach, Cause, Event, Moment, Stage, Status, Summary
from pdip_numba.ipm._inputs import load_inputs
from pdip_numba.ipm._plug_ins import call_plug_in
from pdip_numba.ipm._report import write_counts, write_point, write_unstarted, write_verdict
from pdip_numba.ipm._state import Run, Workspace
from pdip_numba.ipm.penalty_barrier import _stages as penalty_barrier
from pdip_numba.ipm.penalty_barrier._attempts import end_attempt
from pdip_numba.ipm.penalty_barrier._best import forget_best

_PAUSE_INTERVAL = 0.1  # seconds; Python notices Ctrl-C only when the loop returns


@kernel(inline=True)
def _is_default(ws: Workspace) -> bool:
    return ws.plug_ins.method == 0


@kernel(inline=True)
def _ask_method(ws: Workspace, moment: Moment) -> int:
    return call_plug_in(ws, ws.plug_ins.method, moment)


@kernel
def _end(ws: Workspace, status: int) -> None:
    """End an attempt. Only the default method makes several; others return their last point."""
    if (status == Status.EVALUATION_ERROR or status == Status.STALLED) and now() > ws.run.deadline:
        status = Status.TIME_LIMIT + 0  # a long evaluation fails once the time is up
    if _is_default(ws):
        end_attempt(ws, status)
        return
    ws.run.stage = Stage.DONE
    if ws.scaling.pending:
        write_unstarted(ws, status)
    else:
        write_point(ws, ws.run.output)
        write_verdict(ws, status)


@kernel
def _start(ws: Workspace, run: Run) -> None:
    ws.request.history = 0
    if not load_inputs(ws):
        write_unstarted(ws, Status.NOT_RUN)
        run.stage = Stage.DONE
    elif penalty_barrier.start(ws) if _is_default(ws) else _ask_method(ws, Moment.START) == RUNNING:
        run.stage = Stage.EXAMINE
    elif run.interruption == Outcome.OK:
        run.cause = Cause.NOT_FINITE
        _end(ws, Status.EVALUATION_ERROR)


@kernel
def _examine(ws: Workspace, run: Run) -> None:
    """Evaluate the derivatives, measure the errors, and set `run.status`."""
    run.status = (
        penalty_barrier.examine(ws)
        if _is_default(ws)
        else _ask_method(ws, Moment.BEFORE_DERIVATIVES)
    )
    if run.interruption != Outcome.OK:
        return
    run.stage = Stage.STEP
    # Reading the clock is a noticeable part of a tiny problem's iteration.
    if run.deadline < math.inf or len(ws.point.v) > 20 or run.iteration % 8 == 7:
        run.time = now()
    if run.status == RUNNING and run.iteration >= ws.settings.max_iter:
        run.status = Status.ITERATION_LIMIT
    elif run.status == RUNNING and run.time > run.deadline:
        run.status = Status.TIME_LIMIT


@kernel
def _step(ws: Workspace, run: Run) -> None:
    status = run.status
    if _is_default(ws) and status <= Status.ACCEPTABLE:
        status = penalty_barrier.take_step(ws, status)  # which may yet leave a saddle point
    elif status == RUNNING:
        status = _ask_method(ws, Moment.BEFORE_SEARCH)
    run.stage = Stage.EXAMINE
    if run.interruption != Outcome.OK:
        return
    if status == RUNNING:
        run.iteration = smaller(run.iteration + 1, ws.settings.max_iter)
        ws.progress.iteration += 1
    else:
        _end(ws, status)


@kernel
def advance(ws: Workspace, run: Run) -> int:
    run.interruption = Outcome.OK
    while run.interruption == Outcome.OK:
        if run.stage == Stage.START:
            _start(ws, run)
        elif run.stage == Stage.EXAMINE:
            _examine(ws, run)
            if run.stage == Stage.STEP and (ws.settings.observed or run.time > run.pause_at):
                run.pause_at = run.time + _PAUSE_INTERVAL
                return Event.PAUSED
        elif run.stage == Stage.STEP:
            _step(ws, run)
        else:
            write_counts(ws)
            return Event.FINISHED
    return run.interruption


@kernel
def abandon(ws: Workspace) -> None:
    """End a run whose callback raised, for callers that do not pass the exception on."""
    ws.run.cause = Cause.EXCEPTION
    write_unstarted(ws, Status.EVALUATION_ERROR)
    write_counts(ws)


@kernel
def resume(ws: Workspace) -> int:
    return call(ws.plug_ins.loop, address_of(ws), ws.run)


@kernel
def begin(ws: Workspace, inputs: Floats, output: Floats, is_warm: bool) -> int:
    """Start a run, and go on to its first `Event`. Both vectors must outlive the run."""
    run, time = ws.run, now()
    run.inputs, run.output, run.is_warm = inputs, output, is_warm
    run.stage, run.cause = Stage.START, Cause.NONE
    run.iteration = run.attempt = run.function = run.index = 0
    run.approach, run.fresh_starts = Approach.AS_GIVEN, 0
    run.failure, run.failure_cause = Status.NOT_RUN, Cause.NO_DESCENT
    run.rows_conflict = False
    ws.request.smoothing = ws.kinks.smoothing[:0]
    ws.kinks.is_wanted, ws.kinks.obstructions, ws.kinks.attempts = False, 0, 0
    forget_best(ws)
    run.time = time
    run.deadline, run.pause_at = time + ws.settings.time_limit, time + _PAUSE_INTERVAL
    ws.request.deadline = run.deadline
    output[Summary.STATUS] = Status.NOT_RUN
    for k in range(len(ws.request.calls)):
        ws.request.calls[k] = 0
    return resume(ws)
