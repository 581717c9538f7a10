"""A function of several arrays, as independent rows that each take a few numbers.

A look-up that works entry by entry has a row for each entry. An array that is not divided among the
rows is shared: all of its entries are inputs of every row. Any function is at least one row.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats

Shape = tuple[int, ...]
Function = Callable[[list[Floats]], list[Floats]]


class Rows(NamedTuple):
    number: int  # of rows
    is_divided: tuple[bool, ...]  # for each input array
    inputs: list[Shape]
    outputs: list[Shape]

    def pack(self, arrays: list[Any]) -> Any:
        """By row and input."""
        return np.concatenate(
            [
                array.reshape(self.number, -1)
                if is_divided
                else np.broadcast_to(array.reshape(-1), (self.number, array.size))
                for array, is_divided in zip(arrays, self.is_divided)
            ],
            1,
        )

    def unpack_outputs(self, matrix: Any) -> list[Any]:
        ends = np.cumsum([math.prod(shape) // self.number for shape in self.outputs])
        parts = np.split(matrix, ends[:-1], 1)
        return [part.reshape(shape) for part, shape in zip(parts, self.outputs)]

    @property
    def widths(self) -> list[int]:
        """Of each input array, in a row."""
        pairs = zip(self.inputs, self.is_divided)
        return [
            math.prod(shape) // (self.number if is_divided else 1) for shape, is_divided in pairs
        ]

    def is_shared(self) -> Any:
        return np.repeat(np.logical_not(self.is_divided), self.widths)

    def on_flat_inputs(self, function: Callable[[list[Floats]], Any]) -> Callable[[Floats], Any]:
        """`function` takes the input arrays, and returns an array by row."""
        count, is_shared, ends = self.number, self.is_shared(), np.cumsum(self.widths).tolist()
        has_shared = bool(is_shared.any())
        spans = list(zip(map(slice, [0, *ends], ends), self.inputs, self.is_divided))

        def at(matrix: Floats, row: int) -> Any:
            return function(
                [
                    (matrix[:, span].copy() if is_divided else matrix[row, span]).reshape(shape)
                    for span, shape, is_divided in spans
                ]
            )

        def of_one_row(flat: Floats) -> Any:
            return function([flat[span].reshape(shape) for span, shape, _ in spans])

        def of_many_rows(flat: Floats) -> Any:
            matrix = flat.reshape(count, -1)
            result = at(matrix, 0)
            if not has_shared:
                return result
            # At the edge of a domain, some rows move a shared input to the other side.
            shared = matrix[:, is_shared].view(np.int64)
            pending = (shared != shared[0]).any(1)
            while pending.any():
                is_alike = (shared == shared[row := int(pending.argmax())]).all(1)
                result = np.array(result)
                result[is_alike], pending = at(matrix, row)[is_alike], pending & ~is_alike
            return result

        return of_one_row if count == 1 else of_many_rows


def one_row(inputs: list[Shape], outputs: list[Shape]) -> Rows:
    return Rows(1, (True,) * len(inputs), inputs, outputs)


def _candidates(inputs: list[Shape], outputs: list[Shape]) -> Iterator[Rows]:
    """Divide along the leading axes that all outputs have, the finest division first."""
    for axes in range(min(map(len, outputs)), 0, -1):
        leading = outputs[0][:axes]
        is_divided = tuple(shape[:axes] == leading for shape in inputs)
        if math.prod(leading) > 1 and any(is_divided) and all(k[:axes] == leading for k in outputs):
            yield Rows(math.prod(leading), is_divided, inputs, outputs)


def _are_independent(rows: Rows, function: Function, given: list[Floats], result: Any) -> bool:
    """Move half of the rows at a time, so that each row stays once while each other one moves.

    A row takes its neighbour's inputs, which lie in the function's domain and would show up a sort
    or a maximum. They are also moved a little, since all rows may be alike.
    """
    index, before = np.arange(rows.number), rows.pack(given)
    spread = np.where(before == 0.0, 1.0, abs(before)) * 1e-4
    wiggle = spread * (1.5 + np.sin(2.4 * np.arange(before.size))).reshape(before.shape)
    evaluate = rows.on_flat_inputs(lambda arrays: output_matrix(rows, function(arrays)))
    expected = output_matrix(rows, result)
    for bit in range(2 * (rows.number - 1).bit_length()):
        moves = (index >> bit // 2) % 2 == bit % 2
        for side in (1.0, -1.0, 0.0):  # the start may lie at an edge of the domain
            moved = np.roll(before, 1, 0) + side * wiggle
            try:
                found = evaluate(np.where(moves[:, None] & ~rows.is_shared(), moved, before))
                break
            except Exception:
                continue
        else:
            return False
        # An iteration that runs until all rows have converged couples them, but only just.
        if not np.allclose(found[~moves], expected[~moves], 1e-12, 0.0, equal_nan=True):
            return False
    return True


def output_matrix(rows: Rows, arrays: list[Any]) -> Any:
    """By row and output. A result that has changed its shape has no values."""
    if [array.shape for array in arrays] != rows.outputs:
        return np.full((rows.number, sum(map(math.prod, rows.outputs)) // rows.number), np.nan)
    if len(arrays) == 1:
        return arrays[0].reshape(rows.number, -1)
    return np.concatenate([array.reshape(rows.number, -1) for array in arrays], 1)


def find_rows(function: Function, given: list[Floats], result: list[Floats]) -> Rows:
    """By trying the function near the point where it has this `result`."""
    shapes = [array.shape for array in given], [array.shape for array in result]
    found = (k for k in _candidates(*shapes) if _are_independent(k, function, given, result))
    return next(found, None) or one_row(*shapes)
