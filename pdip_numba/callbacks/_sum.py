"""The sum of two Hessians, when the objective and the rows each have their own."""

from pdip_numba._native import (
    Callback,
    Indices,
    Outcome,
    Record,
    call,
    compiled_callback,
    fill,
    kernel,
)
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._source import Scratch, Source


class _Sum(Record):
    first: Callback
    second: Callback
    first_position: Indices  # of each of its entries, in the sum
    second_position: Indices
    scratch_start: int


@kernel
def _add_hessians(both: _Sum, request: Request) -> int:
    total = request.out
    fill(total, 0.0)
    for side in range(2):
        part = both.second if side else both.first
        position = both.second_position if side else both.first_position
        request.out = values = request.scratch[both.scratch_start :][: len(position)]
        outcome = call(part.function, part.context, request)
        if outcome != Outcome.OK:
            request.out = total
            return outcome
        for k in range(len(position)):
            total[position[k]] += values[k]
    request.out = total
    return Outcome.OK


def sum_of_hessians(parts: list[Source], scratch: Scratch) -> Source:
    """Of one or two sources, whose patterns cannot grow."""
    filled = [(part, part.pattern) for part in parts if part.pattern]
    if len(filled) < 2:
        return filled[0][0] if filled else parts[0]
    (first, larger), (second, smaller) = sorted(
        filled, key=lambda pair: (-pair[1].rows, -len(pair[1]))
    )
    is_inside = (larger.positions(smaller.row, smaller.column) >= 0).all()
    pattern = larger if is_inside else larger.with_entries(smaller.row, smaller.column)
    both = _Sum(
        first=first.callback,
        second=second.callback,
        first_position=pattern.keys.searchsorted(larger.keys).astype("i4"),
        second_position=pattern.positions(smaller.row, smaller.column).astype("i4"),
        scratch_start=scratch.claim(max(len(larger), len(smaller))),
    )
    has_kinks = first.has_kinks or second.has_kinks
    needs_python = first.needs_python or second.needs_python
    return Source(compiled_callback(_add_hessians, both), pattern, needs_python, has_kinks)
