"""The instances of a batch: the caller's arrays, broadcast against each other but not copied."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pdip_numba._native import Bytes, Floats
from pdip_numba.batch._arguments import Argument, read_arguments, read_warm_start
from pdip_numba.batch._arguments import real_array as real_array
from pdip_numba.problem import Problem, prepared

# How much of the caller's data a pass over all instances holds at once. Checkpoints' digests of
# their inputs depend on it.
_BLOCK_FLOATS = 2**19


class Instances:
    """Instance i's inputs are `shared`, with row i of the `table` written at `positions`.

    `data` names arrays of rows that follow the solver's own inputs. So do the z and then the y of
    a `warm_start`, if it has any; the batch `is_warm` then.
    """

    def __init__(
        self,
        problem: Problem,
        params: Any,
        x0: Any,
        bounds: Any,
        constraint_bounds: Any,
        data: Mapping[str, np.ndarray] | None = None,
        warm_start: Any = None,
    ) -> None:
        self._problem = prepared(problem)
        arguments = read_arguments(problem, params, x0, bounds, constraint_bounds)
        own = size = len(self._problem.inputs)
        self.is_warm = False
        if warm_start is not None:
            warm, self.is_warm = read_warm_start(problem, warm_start, x0)
            arguments, size = arguments + warm, size + self.is_warm * (problem.n + problem.m)
        for name, rows in (data or {}).items():
            arguments.append(Argument(name, rows, size, math.prod(rows.shape[1:])))
            size += arguments[-1].width
        self._varying = [argument for argument in arguments if len(argument.rows) != 1]
        counts = {len(argument.rows) for argument in self._varying}
        if len(counts) > 1:
            listed = ", ".join(f"{a.name} has {len(a.rows)}" for a in self._varying)
            raise ValueError(f"the arguments differ in their number of instances: {listed}")
        self.count = counts.pop() if counts else 1
        self.shared = np.append(self._problem.inputs, np.zeros(size - own))
        for _, rows, start, width in arguments:
            if len(rows) == 1:
                self.shared[start : start + width] = rows[0].reshape(-1)
        spans = [np.arange(a.start, a.start + a.width) for a in self._varying]
        self.positions = np.concatenate([np.zeros(0, np.int64), *spans])

    def table(self, start: int, stop: int) -> Floats:
        """What varies, for these instances, as contiguous floats."""
        table, column = np.empty((stop - start, len(self.positions))), 0
        for _, rows, _, width in self._varying:
            table[:, column : column + width] = rows[start:stop].reshape(
                stop - start, math.prod(rows.shape[1:])
            )
            column += width
        return table

    def tables(self) -> Iterator[Floats]:
        """The whole table, a block at a time."""
        step = max(1, _BLOCK_FLOATS // max(1, len(self.positions)))
        for start in range(0, self.count, step):
            yield self.table(start, min(start + step, self.count))

    def first_params(self) -> Floats:
        """The parameters of the first instance."""
        return self.params(0)

    def params(self, index: int) -> Floats:
        return self.inputs(index)[self._problem.layout.params]

    def inputs(self, index: int) -> Floats:
        inputs = self.shared.copy()
        if self.count:
            inputs[self.positions] = self.table(index, index + 1)[0]
        return inputs

    def equalities(self) -> Bytes:
        """A flag for each row that is an equality in the problem or in any instance.

        Every engine is analysed for these, so that it does not matter which solves an instance.
        """
        layout = self._problem.layout
        is_equality = layout.equalities(self._problem.inputs)
        count = (
            self.count if self._within(layout.row_lower) or self._within(layout.row_upper) else 1
        )
        step = max(1, _BLOCK_FLOATS // max(1, len(is_equality)))
        for start in range(0, count, step):
            span = slice(start, min(start + step, count))
            lower, upper = (self._side(part, span) for part in (layout.row_lower, layout.row_upper))
            is_equality |= (lower == upper).any(axis=0)
        return is_equality

    def _within(self, part: slice) -> list[Argument]:
        return [k for k in self._varying if k.width and part.start <= k.start < part.stop]

    def _side(self, part: slice, span: slice) -> Floats:
        """This part of the inputs of these instances."""
        side = np.tile(self.shared[part], (span.stop - span.start, 1))
        for _, rows, start, width in self._within(part):
            side[:, start - part.start :][:, :width] = rows[span].reshape(len(side), -1)
        return side
