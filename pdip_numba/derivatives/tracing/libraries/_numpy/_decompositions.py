"""Eigenvalues, singular values and least squares, of matrices that depend on x.

The library itself decomposes the matrix, with no derivative. In the bases that it finds, the
matrix's change then gives the first two terms of the classical perturbation series.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._routine import python_routine
from pdip_numba.derivatives.tracing._opaque import record_call
from pdip_numba.derivatives.tracing._record import ACTIVE, Kinks, has_nodes, kinks_count_as
from pdip_numba.derivatives.tracing._values import (
    Array,
    any_cells_of,
    cells_of,
    freeze,
    is_complex,
    is_traced,
    node,
    plain_index,
)
from pdip_numba.derivatives.tracing.external._call import call_unasked
from pdip_numba.derivatives.tracing.libraries._numpy._complex import change_of, joined
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.libraries._numpy._linalg import cholesky, inverse, solve
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import REDUCTIONS
from pdip_numba.derivatives.tracing.libraries._rules import Rule

_CLUSTER = 2.0**-40  # of the largest; eigenvalues that are closer than this count as equal
_FEW_COLUMNS = 12
_EPSILON = np.finfo(float).eps


def _frozen(name: str, function: Callable[[Any], Any], cells: Any) -> list[Any]:
    """The arrays that a library's function returns for these cells, with no derivative."""
    shape, kind = cells.shape, cells.dtype
    examples = function(np.broadcast_to(np.eye(*shape[-2:], dtype=kind), shape).copy())

    def flat(arrays: Any) -> Any:
        return np.concatenate([np.ravel(array).view(float) for array in arrays])

    def values(inputs: Any) -> Any:
        if not np.isfinite(inputs).all():
            raise np.linalg.LinAlgError
        return flat(function(inputs.view(kind).reshape(shape)))

    inputs, sizes = flat([cells]), [example.nbytes // 8 for example in examples]
    routine = replace(python_routine(name, [values], len(inputs), sum(sizes)), is_pure=True)
    found = record_call(routine, inputs)[0]
    ACTIVE.get().kinks = max(ACTIVE.get().kinks, Kinks.REMOTE)  # where two of them cross
    pieces = np.split(found, np.cumsum(sizes)[:-1])
    return [Array(own.view(k.dtype).reshape(k.shape)) for own, k in zip(pieces, examples)]


def _adjoint(a: Any) -> Any:
    return np.conj(a.mT) if is_complex(a) else a.mT


def _squared_size(a: Any) -> Any:
    return a.real**2 + a.imag**2 if is_complex(a) else a**2


def _diagonal(a: Any) -> Any:
    return np.diagonal(a, 0, -2, -1).real


@kinks_count_as(Kinks.NONE)
def _reciprocal(gaps: Any, values: Any) -> Any:
    """0 within a cluster."""
    least = _CLUSTER / 2 * np.max(abs(values), -1, keepdims=True)[..., None]
    return node(Op.GATE, abs(gaps) > least, 1 / gaps)


def hermitian(a: Any, is_lower: bool) -> Any:
    """The matrix that one triangle stands for."""
    a = Array(any_cells_of(a))
    is_read = np.tri(a.shape[-1], dtype=bool)
    return np.where(is_read if is_lower else is_read.T, a, _adjoint(a))


def _apart(decompose: Callable[[Any], Any], matrix: Any) -> Any:
    """Equal eigenvalues are moved apart in their last digits. The vectors of equal ones have no
    derivative, but a function of the matrix has, and it follows from the differences."""
    values, vectors = decompose(matrix)
    scale = abs(values).max(-1, keepdims=True)
    steps = _CLUSTER * np.where(scale > 0, scale, 1.0) * np.arange(values.shape[-1])
    lowest = np.maximum.accumulate(values - steps, -1)
    return np.where(lowest > values - steps, lowest + steps, values), vectors


def eigen(decompose: Callable[[Any], Any], matrix: Any, with_vectors: bool) -> Any:
    """Of a Hermitian matrix. `decompose` is the library's, so that the vectors have its signs."""
    function = partial(_apart, decompose) if with_vectors else decompose
    values, vectors = _frozen("eigh", function, matrix.cells)
    change = _adjoint(vectors) @ (change_of(matrix) @ vectors)
    over_gaps = _reciprocal(values[..., None, :] - values[..., None], values)
    first = _diagonal(change)
    values = values + change_of(first + np.sum(_squared_size(change) * over_gaps, -2))
    if not with_vectors:
        return values
    turn = change * over_gaps
    second = (change @ turn - turn * first[..., None, :]) * over_gaps
    shrinking = np.sum(_squared_size(turn), -2, keepdims=True) / 2  # which keeps their length 1
    return values, vectors + change_of(vectors @ (turn + second) - vectors * shrinking)


def _eigh(with_vectors: bool, a: Any, UPLO: str = "L") -> Any:
    found = eigen(
        partial(np.linalg.eigh, UPLO=UPLO), hermitian(a, UPLO.upper() == "L"), with_vectors
    )
    return type(np.linalg.eigh([[1.0]]))(*found) if with_vectors else found


def singular_values(a: Any) -> Any:
    a = Array(any_cells_of(a))
    a = a if a.shape[-2] >= a.shape[-1] else a.mT
    left, values, right = _frozen("svd", partial(np.linalg.svd, full_matrices=False), a.cells)
    images = change_of(a) @ _adjoint(right)
    change = _adjoint(left) @ images
    ours, theirs = values[..., None, :], values[..., None]
    second = _squared_size(change + _adjoint(change)) * _reciprocal(ours - theirs, values)
    second = second + _squared_size(change - _adjoint(change)) * _reciprocal(ours + theirs, values)
    total = _diagonal(change) + np.sum(second, -2) / 4
    if a.shape[-2] > a.shape[-1]:  # the part of the change that leaves the matrix's range
        outside = np.sum(_squared_size(images), -2) - np.sum(_squared_size(change), -2)
        total = total + outside * _reciprocal(2 * ours, values)[..., 0, :]
    return values + change_of(total)


def svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    """The vectors have no rule, so they are differenced if a model uses them."""
    if not compute_uv:
        return singular_values(a)
    given = Array(any_cells_of(a).copy())
    whole = cache(partial(call_unasked, np.linalg.svd, "svd", (given, full_matrices), {}))
    left, right = _Lazy(lambda: whole()[0]), _Lazy(lambda: whole()[2])
    result: Any = type(np.linalg.svd([[1.0]]))
    return result(left, singular_values(a), right)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is None or ord == "fro" or (np.ndim(x) if axis is None else np.size(axis)) != 2:
        return REDUCTIONS[np.linalg.norm](np.abs(x) if is_complex(x) else x, ord, axis, keepdims)
    axes = (0, 1) if axis is None else axis
    matrices = Array(np.moveaxis(any_cells_of(x), axes, (-2, -1)))
    if ord in (2, -2, "nuc"):
        values = singular_values(matrices)
        result = np.sum(values, -1) if ord == "nuc" else values.T[0 if ord == 2 else -1].T
    else:
        sums = np.sum(np.abs(matrices), -2 if abs(ord) == 1 else -1)
        result = np.max(sums, -1) if ord > 0 else np.min(sums, -1)
    return np.expand_dims(result, axes) if keepdims else result


def _condition(x: Any) -> Any:
    values = singular_values(x)
    return (values.T[0] / values.T[-1]).T


class _Lazy(Array):
    """A result that most callers ignore. It is recorded only if it is used."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute = compute

    @cached_property
    def cells(self) -> Any:  # type: ignore[override]
        return any_cells_of(self._compute())


def _by_gram_schmidt(a: Any, b: Any) -> tuple[Any, Any]:
    """The modified method. It also gives each column's squared distance from those before it."""
    columns, sides, shares, squares = list(a.T), list(b.T), [], []
    for k in range(len(columns)):
        column, rest = columns[k], [*columns[k + 1 :], *sides]
        squares.append(column @ column)
        shares.append([(column @ other) / squares[k] for other in rest])
        if k < len(columns) - 1:
            rest = [other - share * column for other, share in zip(rest, shares[k])]
            columns[k + 1 :], sides = rest[: -len(sides)], rest[-len(sides) :]
    solution: list[Any] = []
    for row in reversed(shares):
        own = np.stack(row[len(solution) :])
        solution.insert(0, own - sum(share * known for share, known in zip(row, solution)))
    return np.stack(solution), np.stack(squares)


def least_squares(a: Any, b: Any, cutoff: float) -> Any:
    """For two matrices. It is NaN where a traced one loses rank, as judged by the `cutoff`."""
    a, b = Array(any_cells_of(a)), Array(any_cells_of(b))
    if not has_nodes(a.cells):
        return Array(np.linalg.pinv(a.cells, cutoff)) @ b
    if is_complex([a, b]):  # as a real problem of twice the size
        doubled = np.block([[a.real, -a.imag], [a.imag, a.real]])
        return joined(
            *np.split(least_squares(doubled, np.concatenate([b.real, b.imag]), cutoff), 2)
        )
    if is_wide := len(a) < a.shape[1]:
        a = a.T
    if not is_wide and a.shape[1] + b.shape[1] <= _FEW_COLUMNS:
        solution, squares = _by_gram_schmidt(a, b)
    else:  # the normal equations, in a frozen basis that makes them well conditioned
        factor = cholesky(freeze(a.T @ a))
        basis, squares, cutoff = freeze(inverse(factor)), np.diag(factor) ** 2, max(cutoff, 1e-7)
        q = a @ basis.T
        solution = q @ solve(q.T @ q, basis @ b) if is_wide else basis.T @ solve(q.T @ q, q.T @ b)
    with kinks_count_as(Kinks.NONE):
        largest = np.max(np.sum(freeze(a) ** 2, 0))
        return solution + nan_unless(np.min(freeze(squares)) > cutoff**2 * largest)


def fitted(a: Any, b: Any, cutoff: float) -> tuple[Any, Any, int, Any]:
    """The solution, its squared residuals, the rank and the singular values."""
    a, b = Array(any_cells_of(a)), Array(any_cells_of(b))
    solution = least_squares(a, b.reshape(len(b), -1), cutoff).reshape(-1, *b.shape[1:])
    given, kept = a.copy(), (solution.copy(), b.copy())  # the caller may write to its own
    values = None if is_traced(a) else np.linalg.svd(a.cells, compute_uv=False)
    rank = min(a.shape) if values is None else int(np.sum(values > cutoff * values[0]))
    squares = _Lazy(lambda: np.sum(_squared_size(given @ kept[0] - kept[1]), 0))
    has_residuals = len(a) > a.shape[1] == rank
    spectrum = _Lazy(lambda: singular_values(given)) if values is None else Array(values)
    return solution, squares if has_residuals else Array(np.zeros(0)), rank, spectrum


def _lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    cutoff = _EPSILON * max(np.shape(a)) if rcond is None else rcond if rcond > 0 else _EPSILON / 2
    solution, squares, rank, values = fitted(a, b, cutoff)
    return solution, _Lazy(lambda: np.atleast_1d(squares)), rank, values


def pseudoinverse(a: Any, cutoff: float) -> Any:
    a = Array(any_cells_of(a))
    if len(a) > a.shape[1]:
        return _adjoint(pseudoinverse(_adjoint(a), cutoff))
    return least_squares(a, np.eye(len(a)), cutoff)


def _polyfit(x: Any, y: Any, deg: int, *, w: Any = None) -> Any:
    x, y = Array(cells_of(x)), Array(cells_of(y))
    matrix = np.stack([x**k for k in range(plain_index(deg), -1, -1)], 1)
    if w is not None:
        matrix, y = (matrix.T * Array(cells_of(w))).T, (y.T * Array(cells_of(w))).T
    scale = np.sqrt(np.sum(freeze(matrix) ** 2, 0))
    return (fitted(matrix / scale, y, len(x) * _EPSILON)[0].T / scale).T


FUNCTIONS: dict[Any, Rule] = {
    np.linalg.eigh: partial(_eigh, True),
    np.linalg.eigvalsh: partial(_eigh, False),
    np.linalg.svd: svd,
    np.linalg.svdvals: singular_values,
    np.linalg.norm: norm,
    np.linalg.cond: _condition,
    np.linalg.lstsq: _lstsq,
    np.linalg.pinv: lambda a, rcond=None: pseudoinverse(a, 1e-15 if rcond is None else rcond),
    np.polyfit: _polyfit,
}
