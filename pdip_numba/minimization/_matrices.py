"""Put one Jacobian or Hessian together from the parts that several functions give."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats, is_sparse, lower_triangle

_SMALL = 2500  # entries; below this, building a sparse matrix costs more than it saves


class Entries(NamedTuple):
    """Part of a matrix. Repeats add up."""

    row: Any
    column: Any
    values: Floats


def entries_of(part: Any) -> Entries:
    if isinstance(part, Entries):
        return part
    if is_sparse(part):
        listed = part.tocoo()
        return Entries(listed.row, listed.col, as_floats(listed.data, "a sparse derivative"))
    row, column = np.nonzero(part)
    return Entries(row, column, part[row, column])


class Assembler:
    """Joins dense, sparse and `Entries` parts. The first call settles whether sums are dense."""

    def __init__(self, rows: int, columns: int) -> None:
        self._shape = (rows, columns)
        self._is_dense: bool | None = True if rows * columns <= _SMALL else None

    def stack(self, parts: list[Any], starts: list[int]) -> Any:
        """Each part goes in at its own first row."""
        if not self._stays_dense(parts):
            listed = map(entries_of, parts)
            return self._sparse([e._replace(row=e.row + k) for e, k in zip(listed, starts)])
        matrix = np.zeros(self._shape)
        for part, start in zip(parts, starts):
            _add(part, matrix[start:])
        return matrix

    def add_symmetric(self, parts: list[Any]) -> Any:
        """The lower triangle of a sum. `Entries` hold one triangle, and other parts both."""
        if not self._stays_dense(parts):
            return self._sparse([p if isinstance(p, Entries) else _folded(p) for p in parts])
        matrix = np.zeros(self._shape)
        for part in parts:
            if isinstance(part, np.ndarray):
                matrix += np.tril(0.5 * (part + part.T))
            else:
                _add(part if isinstance(part, Entries) else _folded(part), matrix)
        return matrix

    def _stays_dense(self, parts: list[Any]) -> bool:
        if self._is_dense is None:
            nonzeros = sum(len(entries_of(part).values) for part in parts)
            self._is_dense = 4 * nonzeros > self._shape[0] * self._shape[1]
        return self._is_dense

    def _sparse(self, parts: list[Entries]) -> Any:
        row, column, values = map(np.concatenate, zip(*parts))
        return coo_array((values, (row, column)), shape=self._shape)


def _add(part: Any, matrix: Floats) -> None:
    if isinstance(part, np.ndarray):
        matrix[: len(part)] += part
    else:
        row, column, values = entries_of(part)
        np.add.at(matrix, (row, column), values)


def _folded(matrix: Any) -> Entries:
    """The lower triangle of the symmetric part."""
    row, column, values = entries_of(matrix)
    return Entries(*lower_triangle(row, column), np.where(row == column, values, 0.5 * values))
