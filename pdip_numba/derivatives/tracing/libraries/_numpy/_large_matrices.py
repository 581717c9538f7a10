"""Functions of large matrices that depend on x.

The matrix is factorised with no derivative. Products of that factor with the matrix's changes,
whose values are 0, then supply the first two terms of the function's Taylor series.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Cholesky, Inverse
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._long import record_product, whole
from pdip_numba.derivatives.tracing._record import ACTIVE
from pdip_numba.derivatives.tracing._values import Array, cells_of, freeze, node, wrap
from pdip_numba.derivatives.tracing.libraries._numpy._products import cross


def _frozen_inverse(a: Floats, is_lower: bool = False) -> tuple[Floats, Any, Any]:
    """The inverse, and the determinant's sign and logarithm."""
    cells = ACTIVE.get().add_step(Inverse(a.size + 2, [whole(a)], len(a), is_lower))
    return cells[:-2].reshape(a.shape), wrap(cells[-2]), wrap(cells[-1])


def _times(matrix: Floats, a: Any, change_only: bool = False) -> Any:
    """A frozen matrix times `a`, or times its change."""
    return Array(record_product(matrix, cells_of(a), change_only))


def _change_times(a: Floats, b: Any) -> Any:
    """The change in `a`, times `b` frozen."""
    if b.shape[1] == 1:  # as sums along the rows, which spares a transposed copy
        return np.sum(node(Op.SLOPE, Array(a), freeze(b.T)), 1, keepdims=True)
    return _times(b.cells.T, Array(a.T), True).T


def _solved(a: Floats, b: Any, inverse_times: Callable[[Any, bool], Any]) -> Any:
    """``dX = inv(A) (dB - dA X)``, and the term of second order is ``-inv(A) dA dX``."""
    plain = inverse_times(b, False)
    first = plain - inverse_times(_change_times(a, plain), True)
    return first - inverse_times(cross(a, first.cells), True)


class _Factor:
    """With ``L + dL = L (I + Q)``, Q is the lower half of ``inv(L) dA inv(L)' - Q Q'``.

    Most uses need only the diagonal of L, or solves with it. Those are far cheaper than all of
    dL, which is then never worked out.
    """

    def __init__(self, a: Floats) -> None:
        order, is_lower = len(a), np.tri(len(a), dtype=bool)
        frozen = ACTIVE.get().add_step(Cholesky(a.size, [whole(a)], order)).reshape(a.shape)
        self._inverse, half = _frozen_inverse(frozen, True)[0], is_lower - 0.5 * np.eye(order)
        self._matrix = node(Op.MULTIPLY, Array(np.where(is_lower, a, a.T)), 1.0)  # gathered once
        both = _times(self._inverse, _times(self._inverse, self._matrix, True).T, True)
        first = half * both
        self._relative = first - half * cross(first.cells, first.cells.T)
        self.cells = np.tril((Array(frozen) + _times(frozen, self._relative, True)).cells)
        on_diagonal = 0.5 * (np.diag(both) - np.sum(half**2 * both**2, 1))
        np.fill_diagonal(self.cells, (Array(np.diag(frozen)) * (1.0 + on_diagonal)).cells)

    def solve_lower(self, b: Floats) -> Any:
        return _solved(self._relative.cells, _times(self._inverse, Array(b)), lambda v, _: v)

    def solve_upper(self, b: Floats) -> Any:
        return _times(self._inverse.T, _solved(self._relative.cells.T, Array(b), lambda v, _: v))

    def solve_matrix(self, b: Floats) -> Any:
        def inverse_times(v: Any, change_only: bool) -> Any:
            return _times(self._inverse.T, _times(self._inverse, v, change_only), change_only)

        return _solved(self._matrix.cells, Array(b), inverse_times)


def known_factor(a: Any) -> _Factor | None:
    """The Cholesky factor that these cells are, if they are a recent one."""
    for factor in ACTIVE.get().factors[-4:] if a.dtype == np.float64 else ():
        if np.array_equal(factor.cells.view(np.int64), a.view(np.int64)):
            return factor
    return None


def cholesky(a: Floats) -> Any:
    ACTIVE.get().factors.append(factor := _Factor(a))
    return Array(factor.cells.copy())


def solve(a: Floats, b: Floats) -> Any:
    if factor := known_factor(a):
        return factor.solve_lower(b)
    if factor := known_factor(a.T):
        return factor.solve_upper(b)
    inverse = _frozen_inverse(a)[0]
    return _solved(a, Array(b), lambda v, change_only: _times(inverse, v, change_only))


def sign_and_logarithm(a: Floats) -> Any:
    """Of the determinant, which changes by ``trace(R) - trace(R R) / 2`` for ``R = inv(A) dA``."""
    inverse, sign, logarithm = _frozen_inverse(a)
    relative = _times(inverse, Array(a), True)
    first = np.sum(node(Op.SLOPE, Array(a), Array(inverse.T)))
    return np.stack([sign, logarithm + first - 0.5 * np.sum(relative * relative.T)])
