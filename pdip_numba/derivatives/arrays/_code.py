"""Writing a program: its memory, its constants and its instructions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Indices
from pdip_numba.derivatives.arrays.machine._dense import WORK_SIZE
from pdip_numba.derivatives.arrays.machine._format import SCRATCH, Kind
from pdip_numba.derivatives.arrays.machine._rows import CHUNK
from pdip_numba.derivatives.primitives._routine import Routine

# Rough costs in nanoseconds. They only choose between methods, and are counted, never measured.
_DENSE_PRODUCT, _DENSE_ENTRY, _SPARSE_ENTRY = 0.08, 0.5, 2.0


class Walk(NamedTuple):
    """Positions: ``offset + index[k]``, or without an index ``offset + step * k``."""

    offset: int = 0
    step: int = 1
    listed: Indices | None = None

    @staticmethod
    def through(positions: Any) -> "Walk":
        return Walk(0, 0, np.ascontiguousarray(positions, np.int32))

    @property
    def stays(self) -> bool:
        return self.listed is None and self.step == 0

    @property
    def is_contiguous(self) -> bool:
        return self.listed is None and self.step == 1

    def positions(self, count: int) -> Any:
        steps = self.step * np.arange(count, dtype=np.int32) if self.listed is None else self.listed
        return self.offset + steps

    def at(self, entries: Any) -> "Walk":
        """The walk over only these of its entries; None stands for all."""
        if entries is None or self.stays:
            return self
        chosen = self.step * entries if self.listed is None else self.listed[entries]
        return Walk.through(self.offset + chosen)


EACH, FIRST = Walk(), Walk(0, 0)


class Weights(NamedTuple):
    place: int
    walk: Walk = EACH


@dataclass(eq=False)
class Matrix:
    """Dense on `width` columns from `first`; or with a `pattern`, sparse within those columns."""

    place: int
    rows: int
    first: int
    width: int
    pattern: Any = None  # a scipy.sparse matrix in sorted compressed rows
    steps: tuple[int, int] | None = None  # between rows and between columns, unless stored by rows
    spacing: int = 1  # of a dense one's columns, as in ``X @ W[:, 0]``

    @property
    def extent(self) -> int:
        """From its first column to its last."""
        return (self.width - 1) * self.spacing + 1

    @cached_property
    def entries_per_row(self) -> float:
        return self.width if self.pattern is None else self.pattern.nnz / max(self.rows, 1)


def column_at(place: int) -> Matrix:
    return Matrix(place, 0, 0, 1)


def transposed(place: int, rows: int, columns: int) -> Matrix:
    """The transpose of a matrix that is stored by rows."""
    return Matrix(place, columns, 0, rows, steps=(1, columns))


class Code:
    """`words` is the stage being written. Constants are kept alive in `held`."""

    def __init__(self) -> None:
        self.words: list[int] = []
        self.held: list[np.ndarray] = []
        self.routines: list[Routine] = []  # that the words call
        self.memory = 0  # in floats
        self.cost = 0.0
        self._registers: list[int] = []
        self._numbers: dict[float, int] = {}
        self._free_numbers: Any = np.zeros(0)
        self._next_number = 0

    def allocate(self, size: int) -> int:
        """The place of this many floats, which start as zeros."""
        place = SCRATCH + 8 * self.memory
        self.memory += size + -size % 8
        return place

    def register(self, number: int) -> int:
        while len(self._registers) <= number:
            self._registers.append(self.allocate(CHUNK + 8))  # or they would share cache sets
        return self._registers[number]

    @cached_property
    def _work(self) -> int:
        return self.allocate(WORK_SIZE)

    def hold(self, array: Any, dtype: Any = np.float64) -> int:
        """The address of a constant array."""
        self.held.append(array := np.ascontiguousarray(array, dtype))
        return int(array.__array_interface__["data"][0])

    def number(self, value: float) -> int:
        if value not in self._numbers:
            if not len(self._free_numbers):
                self._free_numbers = np.zeros(64)
                self._next_number = self.hold(self._free_numbers)
            self._free_numbers[0], self._numbers[value] = value, self._next_number
            self._free_numbers, self._next_number = self._free_numbers[1:], self._next_number + 8
        return self._numbers[value]

    def uniform(self, value: float) -> Weights:
        return Weights(self.number(value), FIRST)

    def emit(self, kind: Kind, *arguments: int) -> None:
        self.words += (kind, len(arguments) + 2, *arguments)

    def call(self, kind: Kind, target: int, size: int, *more: int) -> None:
        self.emit(kind, target, size, *more, *[0] * (4 - len(more)))

    def clear(self, place: int, size: int) -> None:
        self.call(Kind.CLEAR, place, size)

    def add_outer(self, *arguments: Any, **options: Any) -> None:
        """See `outer_words`."""
        self.emit(Kind.OUTER, *self.outer_words(*arguments, **options))

    def outer_words(
        self,
        target: Matrix,
        count: int,
        left: tuple[Matrix | None, Walk],
        right: tuple[Matrix, Walk],
        weights: Weights | None = None,
        is_square: bool = False,
    ) -> list[int]:
        """``target += weights[k] * outer(left's row, right's row)``. None is the identity."""
        (first, first_rows), (second, second_rows) = left, right
        weights = weights or self.uniform(1.0)
        is_dense = first is not None and first.pattern is None and second.pattern is None
        products = count * second.entries_per_row * (first.entries_per_row if first else 1)
        if is_dense:
            self.cost += products * _DENSE_PRODUCT / (1 + is_square)
        each = _DENSE_ENTRY if second.pattern is None else _SPARSE_ENTRY
        self.cost += count * _SPARSE_ENTRY + each * (count * second.width if is_dense else products)
        words = [count, weights.place, is_square, self._work if is_dense else 0]
        for offset, step, listed in (weights.walk, first_rows, second_rows):
            words += (0 if listed is None else self.hold(listed, np.int32), offset, step)
        for matrix in (first, second, target):
            words += self._matrix_words(matrix) if matrix else [0] * 8
        return words

    def _matrix_words(self, matrix: Matrix) -> tuple[int, ...]:
        start = column = 0
        if matrix.pattern is not None:
            start = self.hold(matrix.pattern.indptr, np.int32)
            column = self.hold(matrix.pattern.indices, np.int32)
        steps = matrix.steps or (matrix.width, 1)
        return matrix.place, start, column, matrix.first, matrix.width, matrix.spacing, *steps

    def add_numbers(
        self,
        target: tuple[int, Walk],
        source: tuple[int, Walk],
        count: int,
        weights: Weights | None = None,
    ) -> None:
        """``target[k] += weights[k] * source[k]``, each along its own walk."""
        rows, values = (None, target[1]), (column_at(source[0]), source[1])
        self.add_outer(column_at(target[0]), count, rows, values, weights)
