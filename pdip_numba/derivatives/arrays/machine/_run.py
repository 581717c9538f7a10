"""The callback that runs an array program.

As on a tape there are three stages, and one is run again only when the point has changed.
"""

import math

from pdip_numba._native import (
    Floats,
    Longs,
    Outcome,
    Record,
    address_of,
    copy,
    data_address,
    dot,
    fill,
    float_bits,
    kernel,
    record_at,
)
from pdip_numba._native.special import call_installed
from pdip_numba.callbacks._interface import Request
from pdip_numba.derivatives.arrays.machine._factors import cholesky, invert, invert_lower
from pdip_numba.derivatives.arrays.machine._format import Call, Kind, Outer, floats, times
from pdip_numba.derivatives.arrays.machine._outer import add_outer
from pdip_numba.derivatives.arrays.machine._rows import Rows, run_rows
from pdip_numba.derivatives.arrays.machine._sequence import (
    Sequence,
    run_sequence,
    run_sequence_back,
)
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._routine import Layout, invoke

VALUES, FIRST_ORDER, SECOND_ORDER = range(3)
# Floats: how many stages are up to date, whether the Hessian is, whether kinks are smoothed, and
# room to align.
HEADER = 10
_CALL = Call.byte_size


class Result(Record):
    """One callback of a program, whose memory starts with x and the parameters."""

    words: Longs
    stage_start: Longs
    scratch_start: int
    stage: int
    place: int
    size: int
    weights: int  # where the rows' weights go; 0 for an objective
    is_quadratic: bool  # so that only other parameters change the Hessian
    smoothing: int  # where the kinks' widths and duals go
    kinks: int


@kernel
def _look_up(call: Call, target: Floats, keys: Floats, edges: Floats, table: Floats) -> None:
    for k in range(call.size):
        low, high = 0, call.inner
        while low < high:
            middle = (low + high) >> 1
            if edges[middle] <= keys[k]:
                low = middle + 1
            else:
                high = middle
        target[k] = table[low] if keys[k] == keys[k] else math.nan


@kernel
def _run_call(kind: int, call: Call, scratch: int) -> None:
    target, size, first = floats(call.target, scratch), call.size, floats(call.first, scratch)
    second, third = floats(call.second, scratch), floats(call.third, scratch)
    if kind == Kind.CLEAR:
        fill(target[:size], 0.0)
    elif kind == Kind.COPY:
        copy(first[:size], target)
    elif kind == Kind.MATRIX_VECTOR:
        for i in range(size):
            target[i] = dot(second[: call.inner], first[i * call.inner :])
    elif kind == Kind.SYMMETRIZE:  # the lower triangle of a matrix plus its transpose
        for i in range(size):
            for j in range(i + 1):
                target[i * (i + 1) // 2 + j] = first[i * size + j] + first[j * size + i]
    elif kind == Kind.LOOKUP:
        _look_up(call, target, first, second, third)
    elif kind == Kind.CHOLESKY:
        cholesky(target, first, size)
    elif kind == Kind.INVERSE_OF_LOWER:
        invert_lower(target, first, size)
    elif kind == Kind.INVERSE:
        invert(target, first, size, second, record_at(Outer, address_of(call) + _CALL), scratch)
    else:
        for i in range(size):
            target[i] = call_installed(Op.BETAINC, (first[i], second[i], third[i]))


@kernel
def _run_routine(call: Call, scratch: int, request: Request) -> int:
    memory, hessian = floats(call.target, scratch), floats(call.first, scratch)
    return invoke(record_at(Layout, call.second), call.size, memory, hessian, request)


@kernel
def _run_stage(result: Result, stage: int, scratch: int, request: Request) -> int:
    words, at = result.words, result.stage_start[stage]
    while at < result.stage_start[stage + 1]:
        kind, arguments = words[at], data_address(words[at + 2 :])
        if kind == Kind.OUTER:
            add_outer(record_at(Outer, arguments), scratch)
        elif kind == Kind.ROWS:
            run_rows(record_at(Rows, arguments), scratch)
        elif kind == Kind.SEQUENCE:
            run_sequence(record_at(Sequence, arguments), scratch)
        elif kind == Kind.SEQUENCE_BACK:
            run_sequence_back(record_at(Sequence, arguments), scratch)
        elif kind != Kind.ROUTINE:
            _run_call(kind, record_at(Call, arguments), scratch)
        elif _run_routine(record_at(Call, arguments), scratch, request) != Outcome.OK:
            return Outcome.RAISED
        at += words[at + 1]
    return Outcome.OK


@kernel
def _load(source: Floats, target: Floats) -> bool:
    """Copy inputs, and say whether any changed."""
    difference = 0
    for i in range(len(source)):
        difference |= float_bits(source[i]) ^ float_bits(target[i])
        target[i] = source[i]
    return difference != 0


@kernel
def run_arrays(result: Result, request: Request) -> int:
    state = request.scratch[result.scratch_start :]
    memory = state[3 + (-(data_address(state) + 24) & 63) // 8 :]  # on a cache line's boundary
    scratch = data_address(memory)
    if _load(request.params, memory[len(request.x) :]):
        state[0] = state[1] = 0.0
    if _load(request.x, memory):
        state[0] = 0.0
    smoothing = floats(result.smoothing, scratch)[: 2 * result.kinks]
    if result.kinks > 0 and len(request.smoothing) > 0:
        if _load(request.smoothing, smoothing):
            state[0], state[2] = 0.0, 1.0
    elif state[2] != 0.0:
        fill(smoothing, 0.0)
        state[0] = state[2] = 0.0
    if result.stage == SECOND_ORDER and result.weights:
        copy(request.y, floats(result.weights, scratch))
    if result.stage != SECOND_ORDER or state[1] == 0.0:
        for stage in range(int(state[0]), result.stage + 1):
            if _run_stage(result, stage, scratch, request) != Outcome.OK:
                return Outcome.RAISED
            if stage != SECOND_ORDER:  # which also depends on the weights
                state[0] = stage + 1
            elif result.is_quadratic:
                state[1] = 1.0
    values = floats(result.place, scratch)[: result.size]
    if result.stage == SECOND_ORDER and not result.weights:
        for k in range(result.size):
            request.out[k] = times(request.obj_factor, values[k])
    else:
        copy(values, request.out)
    return Outcome.OK
