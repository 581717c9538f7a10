"""The adapter for `scipy.linalg`, in the terms of NumPy's."""

from typing import Any

import numpy as np

from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import Array, any_cells_of, cells_of
from pdip_numba.derivatives.tracing.libraries._numpy import _large_matrices as large
from pdip_numba.derivatives.tracing.libraries._numpy._calls import call_move
from pdip_numba.derivatives.tracing.libraries._numpy._linalg import (
    cholesky,
    determinant,
    inverse,
    solve,
)
from pdip_numba.derivatives.tracing.libraries._rules import Rule

__all__ = ["FUNCTIONS", "MOVES", "call_move"]

MOVES = frozenset("block_diag toeplitz circulant hankel".split())


def _triangle(a: Any, lower: bool) -> Any:
    return Array(np.tril(any_cells_of(a)) if lower else np.triu(any_cells_of(a)))


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False
) -> Any:
    matrix = _triangle(a, lower)
    if unit_diagonal:
        np.einsum("...ii->...i", matrix.cells)[...] = 1.0
    return solve(
        matrix if trans in (0, "N") else matrix.mT if trans in (1, "T") else matrix.mT.conj(), b
    )


def _cho_solve(c_and_lower: Any, b: Any) -> Any:
    factor = _triangle(*c_and_lower) if c_and_lower[1] else _triangle(*c_and_lower).mT
    if (known := large.known_factor(factor.cells)) and not np.iscomplexobj(b):
        return Array(
            known.solve_matrix(cells_of(b).reshape(len(factor), -1)).cells.reshape(np.shape(b))
        )
    return solve(factor.mT, solve(factor, b))


def _cho_factor(a: Any, lower: bool = False) -> Any:
    is_factor = np.tri(np.shape(a)[-1], dtype=bool)  # SciPy leaves the matrix in the other half
    factor = cholesky(a, upper=not lower)
    return np.where(is_factor if lower else is_factor.T, factor, a), lower


def _scipy_solve(
    a: Any, b: Any, lower: bool = False, assume_a: Any = None, transposed: bool = False
) -> Any:
    a, kind = Array(any_cells_of(a)), (assume_a or "gen")[:3]
    if kind == "pos":
        return _cho_solve((cholesky(a, upper=not lower), lower), b)
    if kind == "sym":
        is_lower = np.tri(a.shape[-1], dtype=bool)
        a = np.where(is_lower if lower else is_lower.T, a, a.mT)
    elif kind in ("low", "upp"):
        a = _triangle(a, kind == "low")
    elif kind != "gen":
        refuse(f"it calls solve with assume_a={assume_a!r}, which cannot be traced")
    return solve(a.mT if transposed else a, b)


FUNCTIONS: dict[str, Rule] = {
    "solve": _scipy_solve,
    "norm": lambda a, ord=None, axis=None, keepdims=False: np.linalg.norm(a, ord, axis, keepdims),
    "inv": inverse,
    "det": determinant,
    "cholesky": lambda a, lower=False: cholesky(a, upper=not lower),
    "cho_factor": _cho_factor,
    "cho_solve": _cho_solve,
    "solve_triangular": _solve_triangular,
}
