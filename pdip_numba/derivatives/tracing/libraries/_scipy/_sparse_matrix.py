"""A sparse matrix whose pattern is constant and whose entries are traced."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from pdip_numba._native import Floats
from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import Array, Deferred, cells_of, real_object, wrap

_CONVERSIONS = frozenset("tocsr tocsc tocoo tolil todok todia tobsr asformat copy".split())
_TIDYING = frozenset("sum_duplicates eliminate_zeros sort_indices".split())


def is_sparse(value: Any) -> bool:
    return isinstance(value := real_object(value), Matrix) or sparse.issparse(value)


def as_matrix(value: Any) -> "Matrix":
    if isinstance(real_object(value), Matrix):
        return real_object(value)
    if not is_sparse(value):
        row, column = np.nonzero(cells := np.atleast_2d(cells_of(value)))
        return Matrix(row, column, cells[row, column], cells.shape, False)
    listed = real_object(value.tocoo())  # by way of its stand-in, which notes the read
    data = cells_of(listed.data)
    return Matrix.summed(listed.row, listed.col, data, listed.shape, sparse.isspmatrix(listed))


class Matrix(Deferred):
    """With `is_legacy` it stands for one of the classes for which `*` is the matrix product."""

    __array_ufunc__ = None
    ndim, dtype = 2, np.dtype(float)

    def __init__(self, row: Any, column: Any, data: Floats, shape: Any, is_legacy: bool) -> None:
        self.shape, self.is_legacy = (int(shape[0]), int(shape[1])), is_legacy
        self._listed = np.asarray(row, np.int64), np.asarray(column, np.int64), data
        self._by_place: dict[tuple[int, int], float] | None = None  # while it is being written to

    @classmethod
    def summed(cls, row: Any, column: Any, data: Floats, shape: Any, is_legacy: bool) -> "Matrix":
        """From entries of which several may have one place."""
        keys = np.asarray(row, np.int64) * shape[1] + column
        places, group = np.unique(keys, return_inverse=True)
        if len(places) < len(keys):
            data = cells_of(Deferred.call_numpy(np.bincount, group, weights=Array(data)))
            row, column = np.divmod(places, shape[1])
        return cls(row, column, data, shape, is_legacy)

    def entries(self) -> tuple[Any, Any, Floats]:
        if self._by_place is not None:
            row, column = np.array(list(self._by_place), np.int64).reshape(-1, 2).T
            self._listed, self._by_place = (row, column, np.array([*self._by_place.values()])), None
        return self._listed

    def _with(self, change: Callable[[Array], Any]) -> "Matrix":
        row, column, data = self.entries()
        return Matrix(row, column, cells_of(change(Array(data))), self.shape, self.is_legacy)

    def __getattr__(self, name: str) -> Any:
        if name in _CONVERSIONS or name == "astype":
            return lambda *args, **options: self._with(lambda data: data)
        if name in _TIDYING:
            return lambda: None
        if name.startswith("_"):
            raise AttributeError(name)
        refuse(f"it uses a sparse matrix's {name}, which cannot be traced")

    def tocoo(self, copy: bool = False) -> "Matrix":
        return self._with(lambda data: data)

    def call_function(self, function: Any, *_: Any) -> NoReturn:
        refuse(f"it passes a sparse matrix to {function.__name__}, which cannot be traced")

    call_ufunc = call_function

    def transpose(self) -> "Matrix":
        row, column, data = self.entries()
        return Matrix(column, row, data, self.shape[::-1], self.is_legacy)

    T = property(transpose)

    def toarray(self) -> Array:
        row, column, data = self.entries()
        (dense := np.zeros(self.shape))[row, column] = data
        return Array(dense)

    def diagonal(self) -> Array:
        row, column, data = self.entries()
        (found := np.zeros(min(self.shape)))[row[row == column]] = data[row == column]
        return Array(found)

    def __neg__(self) -> "Matrix":
        return self._with(lambda data: -data)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, int) and other == 0:  # as `sum` starts
            return self
        if not is_sparse(other) or other.shape != self.shape:
            refuse("it adds a sparse matrix to something else, which cannot be traced")
        row, column, data = map(np.concatenate, zip(self.entries(), as_matrix(other).entries()))
        return Matrix.summed(row, column, data, self.shape, self.is_legacy)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self.multiply(1.0 / other)

    def multiply(self, other: Any) -> "Matrix":
        if is_sparse(other):
            refuse("it multiplies sparse matrices entry by entry, which cannot be traced")
        factors = np.broadcast_to(cells_of(other), self.shape)[self.entries()[:2]]
        return self._with(lambda data: data * Array(factors))

    def __mul__(self, other: Any) -> Any:
        is_product = self.is_legacy and (is_sparse(other) or np.ndim(other))
        return self @ other if is_product else self.multiply(other)

    def __rmul__(self, other: Any) -> Any:
        is_product = self.is_legacy and (is_sparse(other) or np.ndim(other))
        return self.__rmatmul__(other) if is_product else self.multiply(other)

    def __matmul__(self, other: Any) -> Any:
        if (other.shape if is_sparse(other) else np.shape(other))[0] != self.shape[1]:
            raise ValueError("the shapes of a product do not match")
        if is_sparse(other):
            return self._times(as_matrix(other))
        if (cells := cells_of(other)).ndim == 2:
            return Array(np.column_stack([(self @ Array(own)).cells for own in cells.T]))
        row, column, data = self.entries()
        terms = Array(data) * Array(cells[column])
        return Deferred.call_numpy(np.bincount, row, weights=terms, minlength=self.shape[0])

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Any:
        return (
            as_matrix(other) @ self if is_sparse(other) else (self.T @ Array(cells_of(other).T)).T
        )

    def _times(self, other: "Matrix") -> "Matrix":
        """Each entry meets those in the row of `other` that has its column's number."""
        (row, inner, data), (other_row, column, other_data) = self.entries(), other.entries()
        order = np.argsort(other_row, kind="stable")
        start = np.searchsorted(other_row[order], np.arange(other.shape[0] + 1))
        counts = np.diff(start)[inner]
        left = np.repeat(np.arange(len(row)), counts)
        right = order[(start[inner] - np.cumsum(counts) + counts)[left] + np.arange(len(left))]
        terms = cells_of(Array(data[left]) * Array(other_data[right]))
        shape = self.shape[0], other.shape[1]
        return Matrix.summed(row[left], column[right], terms, shape, self.is_legacy)

    def _places(self) -> dict[tuple[int, int], float]:
        if self._by_place is None:
            row, column, data = (part.tolist() for part in self._listed)
            self._by_place = dict(zip(zip(row, column), data))
        return self._by_place

    def _indices(self, index: Any) -> tuple[Any, Any]:
        """The rows and columns that an index picks."""
        if type(index) is tuple and all(type(k) is int for k in index):
            return range(self.shape[0])[index[0]], range(self.shape[1])[index[1]]
        grids = np.broadcast_arrays(*np.ogrid[: self.shape[0], : self.shape[1]])
        return grids[0][index], grids[1][index]

    def __getitem__(self, index: Any) -> Any:
        if type(index) is tuple and all(isinstance(k, int | np.integer) for k in index):
            return wrap(self._places().get(self._indices(index), 0.0))
        numbering = Numbering()
        return numbering.restored(numbering.of_matrix(self)[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        rows, columns = self._indices(index)
        cells = as_matrix(value).toarray().cells if is_sparse(value) else cells_of(value)
        cells = cells.reshape(np.shape(rows)) if cells.size == np.size(rows) else cells
        places = self._places()
        for row, column, cell in np.broadcast(rows, columns, cells):
            if cell != 0.0:
                places[int(row), int(column)] = float(cell)
            else:
                places.pop((int(row), int(column)), None)

    def setdiag(self, values: Any, k: int = 0) -> None:
        rows = np.arange(max(0, -k), min(self.shape[0], self.shape[1] - k))
        rows = rows[: len(values)] if np.ndim(values) else rows
        self[rows, rows + k] = values[: len(rows)] if np.ndim(values) else values


class Numbering:
    """Lets SciPy move entries about: it is given their numbers in place of their values."""

    def __init__(self) -> None:
        self._cells, self._count = [np.zeros(1)], 1

    def of_cells(self, cells: Floats) -> Floats:
        self._cells.append(cells.reshape(-1))
        self._count += cells.size
        return np.arange(self._count - cells.size, self._count, dtype=float).reshape(cells.shape)

    def of_matrix(self, matrix: Matrix) -> Any:
        row, column, data = matrix.entries()
        kind = sparse.csr_matrix if matrix.is_legacy else sparse.csr_array
        return kind((self.of_cells(data), (row, column)), shape=matrix.shape)

    def restored(self, moved: Any) -> Matrix:
        if not (sparse.issparse(moved) and moved.ndim == 2):
            refuse("it picks entries of a sparse matrix in a way that cannot be traced")
        listed = moved.tocoo()
        data = np.concatenate(self._cells)[listed.data.astype(int)]
        row, column, data = (part[data != 0.0] for part in (listed.row, listed.col, data))
        return Matrix.summed(row, column, data, listed.shape, sparse.isspmatrix(moved))
