"""Sparsity patterns in the one form that the solver takes: sorted by rows, without repeats."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pdip_numba._native import Floats, Indices, Longs

MAX_ENTRIES = 2**31 - 1


def distinct(numbers: Any) -> Any:
    """As `np.unique`, which since NumPy 2.3 hashes, and takes fifty times as long on such keys."""
    ordered = np.sort(numbers, None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


@dataclass(frozen=True)
class Pattern:
    """The entries of a matrix, as increasing keys ``row * columns + column``."""

    rows: int
    columns: int
    keys: Longs

    @classmethod
    def of_entries(cls, rows: int, columns: int, row: Any, column: Any) -> Self:
        return cls(rows, columns, distinct(np.asarray(row, np.int64) * columns + column))

    @classmethod
    def full(cls, rows: int, columns: int) -> Self:
        _require_room(rows * columns)
        return cls(rows, columns, np.arange(rows * columns, dtype=np.int64))

    @classmethod
    def lower_triangle(cls, order: int) -> Self:
        _require_room(order * order)
        return cls(order, order, np.flatnonzero(np.tri(order, dtype=bool)))

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def row(self) -> Indices:
        return (self.keys // max(self.columns, 1)).astype(np.int32)

    @cached_property
    def column(self) -> Indices:
        return (self.keys % max(self.columns, 1)).astype(np.int32)

    @cached_property
    def start(self) -> Indices:
        return np.searchsorted(self.keys, np.arange(self.rows + 1) * self.columns).astype(np.int32)

    def positions(self, row: Any, column: Any) -> Longs:
        """Where these entries are, or -1 for those that are not in the pattern."""
        keys = np.asarray(row, np.int64) * self.columns + column
        if len(self) == 0:
            return np.full(len(keys), -1)
        found = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        return np.where(self.keys[found] == keys, found, -1)

    def with_entries(self, row: Any, column: Any) -> "Pattern":
        more = Pattern.of_entries(self.rows, self.columns, row, column)
        return Pattern(self.rows, self.columns, distinct(np.append(self.keys, more.keys)))

    def stacked_on(self, below: "Pattern") -> "Pattern":
        keys = np.concatenate([self.keys, below.keys + self.rows * self.columns])
        return Pattern(self.rows + below.rows, self.columns, keys)

    def matrix(self, values: Floats) -> Any:
        """A SciPy array with these values."""
        from scipy.sparse import csr_array

        parts = (values, self.column, self.start)
        return csr_array(parts, shape=(self.rows, self.columns), copy=True)


@dataclass(frozen=True)
class Bordered(Pattern):
    """The lower triangle of a matrix whose Schur complement on the `variables` is a Hessian.

    Each further row is dense on those, and ends in a diagonal entry of 1 or -1.
    """

    variables: int

    @classmethod
    def around(cls, inner: Pattern, rows: int) -> "Bordered":
        n, order = inner.rows, inner.rows + rows
        border = np.arange(n, order, dtype=np.int64)[:, None]
        columns = np.where(np.arange(n + 1) < n, np.arange(n + 1), border)
        keys = inner.row.astype(np.int64) * order + inner.column, border * order + columns
        return cls(order, order, np.concatenate(keys, axis=None), n)

    def with_entries(self, row: Any, column: Any) -> "Bordered":
        keys = super().with_entries(row, column).keys
        return Bordered(self.rows, self.columns, keys, self.variables)

    def matrix(self, values: Floats) -> Any:
        """The lower triangle of the Hessian itself."""
        from scipy.sparse import csr_array, tril

        whole, n = super().matrix(values), self.variables
        whole.eliminate_zeros()
        border, signs = whole[n:, :n], whole.diagonal()[n:, None]
        return csr_array(whole[:n, :n] - tril(border.T @ border.multiply(signs)))


def _require_room(entries: int) -> None:
    if entries > MAX_ENTRIES // 8:
        raise ValueError(
            f"a dense derivative with {entries:,} entries is too large: give jacobian_structure "
            "and hessian_structure, or return scipy.sparse matrices"
        )
