"""The instruction that runs one small formula over many rows, a chunk of them at a time."""

import enum
import math

from pdip_numba._native import (
    Floats,
    Record,
    address_of,
    data_address,
    kernel,
    lanes,
    record_at,
    smaller,
)
from pdip_numba.derivatives.arrays.machine._format import floats, times
from pdip_numba.derivatives.arrays.machine._outer import plain_sum
from pdip_numba.derivatives.scalar._operations import Op, apply

CHUNK = 256  # a few dozen registers of this length stay in the first-level cache
STAYS = 1  # added to the place of a register or a number, which is the same for every chunk


class Move(enum.IntEnum):
    """What a line can do besides an `Op`."""

    FILL = -1  # a register, with a number
    COPY = -2
    ADD_TO = -3
    SUM_TO = -4  # a number


class Rows(Record):
    """Followed by the lines."""

    count: int
    lines: int


class Line(Record):
    op: int
    target: int
    left: int
    right: int


_FIRST_LINE, _LINE = Rows.byte_size, Line.byte_size


@kernel(inline=True)
def _chunk(place: int, row: int, scratch: int) -> Floats:
    return floats(place - STAYS if place & STAYS else place + 8 * row, scratch)


@kernel(vectorize=True)
def _run_arithmetic(op: int, out: Floats, a: Floats, b: Floats, size: int) -> bool:
    """The operations that a processor does several at a time. False for any other."""
    if op == Op.GUARDED_MULTIPLY:
        for k in range(size):
            out[k] = times(a[k], b[k])
    elif op == Op.MULTIPLY:
        for k in range(size):
            out[k] = a[k] * b[k]
    elif op == Op.ADD or op == Op.SUBTRACT:
        sign = 1.0 if op == Op.ADD else -1.0
        for k in range(size):
            out[k] = a[k] + sign * b[k]
    elif op == Op.DIVIDE:
        for k in range(size):
            out[k] = a[k] / b[k]
    elif op == Move.COPY or op == Op.NEGATIVE:
        sign = 1.0 if op == Move.COPY else -1.0
        for k in range(size):
            out[k] = sign * a[k]
    elif op == Move.ADD_TO:
        for k in range(size):
            out[k] += a[k]
    elif op == Op.GATE:
        for k in range(size):
            chosen = b[k]
            out[k] = chosen if a[k] != 0.0 else 0.0
    elif Op.LESS <= op <= Op.EQUAL:
        if_less, if_equal = 0.0 if op == Op.EQUAL else 1.0, 0.0 if op == Op.LESS else 1.0
        for k in range(size):
            out[k] = if_less if a[k] < b[k] else if_equal if a[k] == b[k] else 0.0
    elif op == Op.MAXIMUM or op == Op.MINIMUM:
        sign = 1.0 if op == Op.MAXIMUM else -1.0
        for k in range(size):
            first, second = a[k], b[k]
            out[k] = first if (sign * first >= sign * second) | (first != first) else second
    elif op == Op.ABSOLUTE:
        for k in range(size):
            out[k] = abs(a[k])
    elif op == Op.SIGN:
        for k in range(size):
            first = a[k]
            out[k] = 1.0 if first > 0.0 else -1.0 if first < 0.0 else first
    elif op == Op.SQRT:
        for k in range(size):
            out[k] = math.sqrt(a[k])
    else:
        return False
    return True


@kernel
def _run_in_lanes(op: int, out: Floats, a: Floats, size: int) -> int:
    """Return how many entries were done: none if one is out of the range that lanes cover."""
    groups, step = size // lanes.LANES, lanes.GROUP_BYTES
    target, source, done = data_address(out), data_address(a), groups * lanes.LANES
    if op == Op.EXP:
        return done if lanes.exp(target, source, step, source, 0, groups) else 0
    if op == Op.LOG1P:
        for k in range(done):
            out[k] = 1.0 + a[k]
        source = target
    if not lanes.log(target, source, step, source, 0, groups):
        return 0
    for k in range(done if op == Op.LOG1P else 0):  # make up for the rounding of 1 + a
        out[k] += (a[k] - ((1.0 + a[k]) - 1.0)) / (1.0 + a[k])
    return done


@kernel
def run_rows(rows: Rows, scratch: int) -> None:
    for row in range(0, rows.count, CHUNK):
        size = smaller(CHUNK, rows.count - row)
        for number in range(rows.lines):
            line = record_at(Line, address_of(rows) + _FIRST_LINE + number * _LINE)
            op, out = line.op, _chunk(line.target, row, scratch)
            a, b = _chunk(line.left, row, scratch), _chunk(line.right, row, scratch)
            if op == Move.FILL:
                for k in range(size if row == 0 else 0):
                    out[k] = a[0]
            elif op == Move.SUM_TO:
                out[0] += plain_sum(a, size)
            elif op == Op.EXP or op == Op.LOG or op == Op.LOG1P:
                for k in range(_run_in_lanes(op, out, a, size), size):
                    out[k] = apply(op, a[k], a[k])
            elif not _run_arithmetic(op, out, a, b, size):
                # Counts and categories repeat, and a special function costs more than a test.
                out[0] = apply(op, a[0], b[0])
                for k in range(1, size):
                    is_repeat = a[k] == a[k - 1] and b[k] == b[k - 1] and a[k] != 0.0
                    out[k] = out[k - 1] if is_repeat else apply(op, a[k], b[k])
