"""The adapter for `scipy.linalg`, in the terms of NumPy's."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as library

from pdip_numba.derivatives.primitives._exponential import exponential
from pdip_numba.derivatives.tracing._opaque import record_call
from pdip_numba.derivatives.tracing._record import holds_node, refuse
from pdip_numba.derivatives.tracing._values import Array, any_cells_of, cells_of, freeze
from pdip_numba.derivatives.tracing.libraries._numpy import _decompositions as decompositions
from pdip_numba.derivatives.tracing.libraries._numpy import _large_matrices as large
from pdip_numba.derivatives.tracing.libraries._numpy._calls import call_move
from pdip_numba.derivatives.tracing.libraries._numpy._complex import joined
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.libraries._numpy._linalg import (
    cholesky,
    determinant,
    inverse,
    solve,
)
from pdip_numba.derivatives.tracing.libraries._rules import Rule

__all__ = ["FUNCTIONS", "MOVES", "call_move"]

MOVES = frozenset("block_diag toeplitz circulant hankel".split())
_EPSILON = np.finfo(float).eps
_MOST_JET = (
    300_000  # multiplications, in a product of two matrices with all their second derivatives
)
_SQUARINGS, _DEGREE, _RADIUS = 22, 8, 0.06  # of the exponential of a matrix too large for that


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


def _eigh(
    a: Any,
    b: Any = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    subset_by_index: Any = None,
) -> Any:
    matrix, driver = decompositions.hermitian(a, lower), None
    if b is not None:  # reduced to a standard problem, as LAPACK does
        basis, driver = np.conj(inverse(cholesky(decompositions.hermitian(b, lower)))).mT, "evd"
        matrix = np.conj(basis).mT @ matrix @ basis
    decompose = partial(library.eigh, lower=lower, driver=driver)
    found = decompositions.eigen(decompose, matrix, not eigvals_only)
    chosen = (
        slice(None)
        if subset_by_index is None
        else slice(subset_by_index[0], subset_by_index[1] + 1)
    )
    if eigvals_only:
        return found[..., chosen]
    return found[0][..., chosen], (found[1] if b is None else basis @ found[1])[..., chosen]


def _lstsq(a: Any, b: Any, cond: Any = None) -> Any:
    return decompositions.fitted(a, b, _EPSILON if cond is None else cond)


def _expm(A: Any) -> Any:
    cells = any_cells_of(A)
    order, is_complex = cells.shape[-1], cells.dtype.kind == "c"
    entries = np.ascontiguousarray(cells).reshape(-1, order**2).view(float)  # a row for each matrix
    moves = holds_node(entries).any(0) | (entries != entries[0]).any(0)
    inputs, which = np.unique(entries.view(np.int64)[:, moves], return_inverse=True, axis=1)
    count = inputs.shape[1]
    if count**2 * (order * (1 + is_complex)) ** 3 > _MOST_JET:
        return _expm_by_products(Array(cells))
    matrices = np.zeros((1 + count, entries.shape[1]))
    matrices[0, ~moves], matrices[1 + which.ravel(), moves] = entries[0, ~moves], 1.0
    matrices = matrices.view(cells.dtype).reshape(-1, order, order)
    if is_complex:
        matrices = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
    routine = exponential(matrices[0], matrices[1:], len(entries))
    found = record_call(routine, inputs.view(float)).reshape(*cells.shape[:-2], *matrices.shape[1:])
    return (
        joined(found[..., :order, :order], found[..., order:, :order])
        if is_complex
        else Array(found)
    )


def _expm_by_products(a: Any) -> Any:
    """Squaring ``expm(A) - I`` loses nothing when A was scaled down further than it needed."""
    small = change = a / 2.0**_SQUARINGS
    for term in range(_DEGREE, 1, -1):
        change = small + small @ change / term
    for _ in range(_SQUARINGS):
        change = 2 * change + change @ change
    square = sum(np.sum(freeze(part) ** 2) for part in (small.real, small.imag))
    return change + (np.eye(a.shape[-1]) + nan_unless(square < _RADIUS**2))


FUNCTIONS: dict[str, Rule] = {
    "eigh": _eigh,
    "eigvalsh": lambda a, b=None, *, lower=True, subset_by_index=None: _eigh(
        a, b, lower=lower, eigvals_only=True, subset_by_index=subset_by_index
    ),
    "svd": decompositions.svd,
    "svdvals": decompositions.singular_values,
    "lstsq": _lstsq,
    "pinv": lambda a: decompositions.pseudoinverse(a, _EPSILON * max(np.shape(a))),
    "expm": _expm,
    "solve": _scipy_solve,
    "norm": decompositions.norm,
    "inv": inverse,
    "det": determinant,
    "cholesky": lambda a, lower=False: cholesky(a, upper=not lower),
    "cho_factor": _cho_factor,
    "cho_solve": _cho_solve,
    "solve_triangular": _solve_triangular,
}
