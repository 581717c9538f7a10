"""One evaluation of a large tape, shared among threads.

The operations of a run do not depend on one another, and each writes only its own slot. So any
thread may take any of them, and the bits do not depend on which does. Threads take blocks of the
tape in order, and begin a run only when all that lies before it is finished. Writing out the
results counts as one more run at the end.

The threads are started by the kernel and end with it. Python takes no part, so this cannot raise,
and callbacks that wrap a tape need not know of it.
"""

import numpy as np

from pdip_numba._native import (
    Callback,
    Floats,
    Longs,
    Outcome,
    Record,
    call,
    compiled_callback,
    data_address,
    kernel,
    smaller,
)
from pdip_numba._native.threads import (
    add_shared,
    join_thread,
    load_shared,
    offer_core,
    start_thread,
)
from pdip_numba.callbacks._interface import Request
from pdip_numba.derivatives.scalar._interpreter import Output, run_operations, write_results

_BLOCK = 4096  # operations that a thread takes at once
_WORK_FOR_A_THREAD = 250_000  # operations; fewer do not repay starting it and filling its cache
_PATIENCE = 20_000  # looks at the progress of others, before the core is offered to them
_TAKEN, _FINISHED = 0, 16  # far enough apart not to share a cache line


class _Sweep(Record):
    """What the threads share."""

    output: Output
    slots: Floats
    out: Floats
    first_run: int
    stop_run: int
    progress: Longs  # at _TAKEN and _FINISHED, a position in the tape


class _Team(Record):
    request: Request
    sweep: _Sweep
    take_part: Callback
    handles: Longs  # one for each thread but the caller's


@kernel
def _wait_until(finished: int, position: int) -> None:
    """`finished` is the address of that count."""
    looks = 0
    while load_shared(finished) < position:
        looks += 1
        if looks > _PATIENCE:
            offer_core()


@kernel
def _run_between(sweep: _Sweep, run: int, start: int, stop: int) -> None:
    """From position `start`, which lies in `run`, up to `stop`."""
    program = sweep.output.program
    while start < stop and run < sweep.stop_run:
        end = smaller(stop, program.run_start[run + 1])
        run_operations(program, run, start, end, sweep.slots)
        start, run = end, run + 1
    first_result = program.run_start[sweep.stop_run]
    write_results(sweep.output, start - first_result, stop - first_result, sweep.slots, sweep.out)


@kernel
def _take_part(sweep: _Sweep, unused: Record) -> int:
    run_start, run = sweep.output.program.run_start, sweep.first_run
    taken = data_address(sweep.progress[_TAKEN:])
    finished = data_address(sweep.progress[_FINISHED:])
    end = run_start[sweep.stop_run] + len(sweep.output.slot)
    while True:
        start = add_shared(taken, _BLOCK)
        if start >= end:
            return Outcome.OK
        block_end = smaller(start + _BLOCK, end)
        while start < block_end:
            while run < sweep.stop_run and run_start[run + 1] <= start:
                run += 1
            # A run that began in an earlier block is reported at once, since the rest of this
            # block waits for all of it. That rest needs no more from other threads.
            stop = block_end
            if run_start[run] < start and run < sweep.stop_run:
                stop = smaller(stop, run_start[run + 1])
            _wait_until(finished, run_start[run])
            _run_between(sweep, run, start, stop)
            add_shared(finished, stop - start)
            start = stop


@kernel
def _work_to_share(output: Output, first_run: int, stop_run: int) -> int:
    """Only runs of several blocks keep more than one thread busy."""
    run_start, work = output.program.run_start, len(output.slot)
    for run in range(first_run, stop_run):
        length = run_start[run + 1] - run_start[run]
        if length >= 2 * _BLOCK:
            work += length
    return work


@kernel
def _run_on_threads(team: _Team, output: Output) -> int:
    """Do the rest of `run_tape`, which has loaded the inputs. FAILED leaves it to that."""
    program, sweep = output.program, team.sweep
    state = team.request.scratch[program.scratch_start :]
    stop_run = program.stage_start[output.stage + 1]
    first_run = smaller(program.stage_start[int(state[0]) - 1], stop_run)
    work = _work_to_share(output, first_run, stop_run)
    others = smaller(len(team.handles), work // _WORK_FOR_A_THREAD - 1)
    if others < 1:
        return Outcome.FAILED
    sweep.output, sweep.slots, sweep.out = output, state[1:], team.request.out
    sweep.first_run, sweep.stop_run = first_run, stop_run
    sweep.progress[_TAKEN] = sweep.progress[_FINISHED] = program.run_start[first_run]
    for k in range(others):
        team.handles[k] = start_thread(team.take_part)
    call(team.take_part.function, team.take_part.context, team)
    for k in range(others):
        if team.handles[k] != 0:
            join_thread(team.handles[k])
    return Outcome.OK


def attach_team(request: Request, largest_tape: int, threads: int) -> Callback | None:
    """Let `request` run large tapes on up to `threads`. The caller must keep the result alive."""
    if largest_tape < 2 * _WORK_FOR_A_THREAD:
        return None
    sweep = _Sweep(progress=np.zeros(2 * _FINISHED, np.int64))
    team = _Team(
        request=Request.at(request.address),  # borrowed, so that no cycle delays freeing it
        sweep=sweep,
        take_part=compiled_callback(_take_part, sweep),
        handles=np.zeros(threads - 1, np.int64),
    )
    request.tape_team = callback = compiled_callback(_run_on_threads, team)
    return callback
