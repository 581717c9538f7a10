"""Make the number of rows an input too, by padding a recording's arrays to a round length.

Rows are only ever appended, and each sum over them skips the added ones, so the result is the same
whichever steps can be padded. If all that depend on the length can, the recording has the same
outline for every length that rounds to this one. A result of such a length gets added entries.
"""

import copy
from bisect import bisect_right
from collections.abc import Collection
from typing import Any

import numpy as np

from pdip_numba.derivatives.arrays._steps import (
    FIRST_ARRAY_NODE,
    Map,
    Operand,
    Product,
    Recorded,
    Run,
    Scatter,
    Step,
)
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._prologue import Rows
from pdip_numba.derivatives.tracing.reuse._outline import renamed_operand, renaming

_LAGS = 16  # an array at most this much shorter than another is taken for a slice of it
_SHORT = 256


def rows_of(step: Step) -> int:
    if isinstance(step, Scatter):
        return step.operands[0][1]
    return step.size // step.width if isinstance(step, Rows) else step.size


def _rounded_up(rows: int) -> int:
    """To a power of two, or for longer arrays to 1, 1.25, 1.5 or 1.75 times one."""
    power = 1 << (rows - 1).bit_length()
    return max(power, 32) if rows <= _SHORT else rows + -rows % (power // 8)


def padded(recorded: Recorded, lengths: Collection[int]) -> tuple[Recorded, dict[Step, Step]]:
    """For these numbers of rows, which differ from call to call. Also what became of each step."""
    added: dict[int, int] = {}
    longest = 0
    for rows in sorted(lengths, reverse=True):
        longest = longest if 0 < longest - rows <= _LAGS else rows
        added[rows] = _rounded_up(longest) - longest
    padder = _Padder(recorded, added)
    renamed = renaming(recorded.steps, [padder.new[step].first for step in recorded.steps])
    op, left, right, value = recorded.columns
    result, size = renamed_operand(recorded.result, recorded.size, renamed), recorded.size
    if size in added and (longer := padder.longer(recorded.result, size, added[size])) is not None:
        result, size = longer, size + added[size]
    columns = op, renamed(left), renamed(right), value
    return recorded._replace(
        columns=columns, steps=padder.steps, result=result, size=size
    ), padder.new


class _Padder:
    def __init__(self, recorded: Recorded, added: dict[int, int]) -> None:
        self.steps: list[Step] = []
        self.new: dict[Step, Step] = {}
        self._old, self._firsts = recorded.steps, [step.first for step in recorded.steps]
        self._next = FIRST_ARRAY_NODE
        self._masks: dict[int, Run] = {}
        for step in recorded.steps:
            more = added.get(rows_of(step))
            new = (more is not None and self._with_rows(step, more)) or self._as_it_is(step)
            self.new[step] = self._append(new, step)

    def _append(self, new: Step, beside: Step) -> Step:
        new.first, new.scalars_before = self._next, beside.scalars_before
        self._next += new.size
        self.steps.append(new)
        return new

    def _as_it_is(self, step: Step) -> Step:
        new = copy.copy(step)
        new.operands = [(self._renamed(k, length), length) for k, length in step.operands]
        return new

    def _renamed(self, operand: Operand, length: int) -> Operand:
        if isinstance(operand, Run) and (moved := self._moved(operand, length, 0)):
            return moved
        done = list(self.new)
        return renamed_operand(operand, length, renaming(done, [self.new[k].first for k in done]))

    def _moved(self, run: Run, length: int, more: int) -> Run | None:
        """A run within one step, if that now has room for `more` of it."""
        if run.first < FIRST_ARRAY_NODE:
            return run if run.step == 0 or not more else None
        old = self._old[bisect_right(self._firsts, run.first) - 1]
        offset, new = run.first - old.first, self.new[old]
        last = offset + run.step * (length - 1)
        fits = 0 <= last < old.size and 0 <= last + run.step * more < new.size
        return Run(new.first + offset, run.step) if fits else None

    def longer(self, operand: Operand, length: int, more: int, width: int = 1) -> Any:
        """The added rows repeat the last, so they are within every function's domain."""
        if isinstance(operand, np.ndarray):
            return np.concatenate([operand, *[np.tile(operand[-width:], more)]])
        if isinstance(operand, Run):
            return self._moved(operand, length, more * width)
        return operand if isinstance(operand, float) else None

    def _with_rows(self, step: Step, more: int) -> Step | None:
        new, (first, length) = copy.copy(step), step.operands[0]
        if isinstance(step, Map):
            width = getattr(step, "width", 1)
            new.size += more * width
            new.operands = [(self.longer(*k, more, width), new.size) for k in step.operands]
        elif isinstance(step, Product) and isinstance(new, Product) and step.shape[2] == 1:
            rows, inner, _ = step.shape
            new.size, new.shape = rows + more, (rows + more, inner, 1)
            matrix = self.longer(first, length, more, inner), new.size * inner
            new.operands = [matrix, (self._renamed(*step.operands[1]), inner)]
        elif isinstance(step, Scatter) and step.rows is None and step.factors is None:
            if (terms := self.longer(first, length, more)) is None:
                return None
            size = length + more
            gate = Map(size, [(self._mask(step, length, more), size), (terms, size)], Op.GATE)
            new.operands = [(Run(self._append(gate, step).first, 1), size)]
        else:
            return None
        return None if any(k is None for k, _ in new.operands) else new

    def _mask(self, beside: Step, rows: int, more: int) -> Run:
        if rows not in self._masks:
            flags = (np.arange(rows + more) < rows).astype(float)
            mask = Rows(len(flags), [(flags, len(flags))], Op.FREEZE)
            self._masks[rows] = Run(self._append(mask, beside).first, 1)
        return self._masks[rows]
