"""A whole solve behind one C function, for callers that are themselves compiled.

Users' cached code relies on `HEAD`, on `Arguments` and on the first three fields of `Handle`, so
these must never change.
"""

import math

from pdip_numba._native import (
    Floats,
    Longs,
    Record,
    copy,
    fill,
    is_finite,
    kernel,
    record_at,
)
from pdip_numba._native.threads import exchange
from pdip_numba.ipm._codes import Event, Status, Summary
from pdip_numba.ipm._inputs import lower_limits_in, params_in, start_in, upper_limits_in
from pdip_numba.ipm._loop import abandon, begin, resume
from pdip_numba.ipm._state import Workspace

HEAD = 4  # the objective, iterations, violation and optimality come before x, z and y
ARGUMENTS = ("x0", "params", "bounds", "constraint_bounds", "warm_start")


class Handle(Record):
    entry: int
    variables: int
    rows: int
    defaults: Floats
    multipliers: Floats
    slots: Longs
    refused: bool


class Slot(Record):
    busy: int  # first, so that its address is the slot's
    ws: Workspace
    inputs: Floats
    output: Floats
    wrong_argument: int  # its place in ARGUMENTS, from 1


class Arguments(Record):
    """An empty vector is one that was not given."""

    workspace: int
    out: Floats
    x0: Floats
    params: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    z: Floats
    y: Floats


@kernel
def _replace(given: Floats, target: Floats, may_repeat: bool) -> bool:
    if len(given) == len(target):
        copy(given, target)
    elif len(given) == 1 and may_repeat:
        fill(target, given[0])
    else:
        return len(given) == 0
    return True


@kernel
def _load(handle: Handle, slot: Slot, given: Arguments) -> int:
    """Fill the slot's inputs. Returns the number of an argument that does not fit, or 0."""
    n, m, inputs, warm = handle.variables, handle.rows, slot.inputs, slot.ws.run.warm
    lower, upper = lower_limits_in(slot.ws, inputs), upper_limits_in(slot.ws, inputs)
    is_for_all = len(given.row_lower) == m or len(given.row_upper) == m
    rows = m if is_for_all or slot.ws.model.nonlinear_rows == 0 else slot.ws.model.nonlinear_rows
    copy(handle.defaults, inputs)
    copy(handle.multipliers, warm[n:])
    if not _replace(given.x0, start_in(slot.ws, inputs), False):
        return 1
    if not _replace(given.params, params_in(slot.ws, inputs), False):
        return 2
    if not (_replace(given.lower, lower[:n], True) and _replace(given.upper, upper[:n], True)):
        return 3
    if not _replace(given.row_lower, lower[n : n + rows], True):
        return 4
    if not _replace(given.row_upper, upper[n : n + rows], True):
        return 4
    if not (_replace(given.z, warm[:n], False) and _replace(given.y, warm[n:], False)):
        return 5
    for j in range(len(warm)):  # a failed result's multipliers may be NaN
        if not is_finite(warm[j]):
            warm[j] = 0.0
    return 0


@kernel
def _run(slot: Slot, given: Arguments) -> int:
    event = begin(slot.ws, slot.inputs, slot.output, len(given.z) > 0)
    while event == Event.PAUSED:
        event = resume(slot.ws)
    if event != Event.FINISHED:
        abandon(slot.ws)
    output, out = slot.output, given.out
    out[0], out[1] = output[Summary.OBJECTIVE], output[Summary.ITERATIONS]
    out[2], out[3] = output[Summary.VIOLATION], output[Summary.OPTIMALITY]
    copy(output[Summary.SIZE.value : Summary.SIZE + len(out) - HEAD], out[HEAD:])
    return int(output[Summary.STATUS])


@kernel
def solve_in_slot(handle: Handle, given: Arguments) -> int:
    """Returns the `Status`."""
    fill(given.out, math.nan)
    given.out[1], status = 0.0, Status.NOT_RUN.value
    exists = 0 <= given.workspace < len(handle.slots)
    if not exists or exchange(handle.slots[given.workspace], 1) != 0:
        handle.refused = True
        return status
    slot = record_at(Slot, handle.slots[given.workspace])
    slot.wrong_argument = _load(handle, slot, given)
    if slot.wrong_argument == 0:
        status = _run(slot, given)
    exchange(handle.slots[given.workspace], 0)
    return status
