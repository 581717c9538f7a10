"""Factorisation by SciPy's SuperLU, called back from the compiled loop."""

from functools import cached_property
from typing import Any

import numpy as np

from pdip_numba._native import Indices, Outcome, python_callback
from pdip_numba.linalg._interface import UNKNOWN_INERTIA, Factorization, Matrix, driven_from_python

_LAST_CHOICE = 2.0**-30


class SuperLU:
    """With an `order`, pivots are taken from the diagonal, and U's diagonal gives the inertia.

    Without one, SuperLU pivots for stability and the inertia is unknown.
    """

    def __init__(self, matrix: Matrix, order: Indices | None) -> None:
        self._matrix = matrix
        self._pivots = order is None
        self._order = np.arange(matrix.order) if order is None else order
        self._lu: Any = None

    @cached_property
    def _layout(self) -> tuple[Any, Any]:
        """Both triangles, permuted, and where each of their values comes from."""
        from scipy.sparse import csr_array, tril

        matrix = self._matrix
        numbers = np.arange(1.0, len(matrix.column) + 1)
        lower = csr_array((numbers, matrix.column.copy(), matrix.start.copy()), (matrix.order,) * 2)
        full = (lower + tril(lower, -1).T)[self._order][:, self._order].tocsc()
        full.sort_indices()
        return full, full.data.astype(np.intp) - 1

    @cached_property
    def _row_weights(self) -> Any:
        """A dense row, if taken early as a pivot, fills all that is below; so it is made small."""
        lengths = np.diff(self._layout[0].indptr)
        is_dense = lengths > max(16.0, 10.0 * np.sqrt(len(lengths)))
        return np.where(is_dense & self._pivots, _LAST_CHOICE, 1.0)

    def factor(self, address: int) -> int:
        from scipy.sparse.linalg import splu

        full, source = self._layout
        np.take(self._matrix.value, source, out=full.data)
        if not np.isfinite(full.data).all():
            return Outcome.FAILED
        try:
            if self._pivots:
                full.data *= self._row_weights[full.indices]
                self._lu = splu(full)
                self._matrix.negative = UNKNOWN_INERTIA
                return Outcome.OK
            self._lu = splu(full, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:  # exactly singular
            return Outcome.FAILED
        pivots = self._lu.U.diagonal()
        self._matrix.negative = int(np.count_nonzero(pivots < 0))
        on_diagonal = np.array_equal(self._lu.perm_r, self._lu.perm_c)
        return Outcome.OK if on_diagonal and np.isfinite(pivots).all() else Outcome.FAILED

    def solve(self, address: int) -> int:
        vector = self._matrix.vector
        vector[self._order] = self._lu.solve(self._row_weights * vector[self._order])
        return Outcome.OK


def scipy_factorization(matrix: Matrix, order: Indices | None) -> Factorization:
    lu = SuperLU(matrix, order)
    return driven_from_python(lu.factor, python_callback(lu.solve), pivots=order is None)
