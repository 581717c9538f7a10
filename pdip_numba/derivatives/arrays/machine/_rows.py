"""The instruction that runs one small formula over many rows, a chunk of them at a time."""

import enum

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
from pdip_numba.derivatives.arrays.machine._format import floats
from pdip_numba.derivatives.arrays.machine._outer import plain_sum
from pdip_numba.derivatives.primitives import Op, apply
from pdip_numba.derivatives.primitives._dispatch import apply_to_vectors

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
def _move(op: int, out: Floats, a: Floats, size: int) -> None:
    if op == Move.COPY:
        for k in range(size):
            out[k] = a[k]
    else:
        for k in range(size):
            out[k] += a[k]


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
            elif op == Move.COPY or op == Move.ADD_TO:
                _move(op, out, a, size)
            elif op == Op.EXP or op == Op.LOG or op == Op.LOG1P:
                for k in range(_run_in_lanes(op, out, a, size), size):
                    out[k] = apply(op, a[k], a[k])
            elif not apply_to_vectors(op, out, a, b, size):
                # Counts and categories repeat, and a special function costs more than a test.
                out[0] = apply(op, a[0], b[0])
                for k in range(1, size):
                    is_repeat = a[k] == a[k - 1] and b[k] == b[k - 1] and a[k] != 0.0
                    out[k] = out[k - 1] if is_repeat else apply(op, a[k], b[k])
