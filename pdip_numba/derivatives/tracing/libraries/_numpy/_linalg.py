"""`numpy.linalg`, on matrices that may depend on x.

Small matrices, and stacks of them, are eliminated entry by entry. Large ones are in
`_large_matrices`. Where a factorisation fails the results are NaN, so the solver shortens its step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import ACTIVE, Kinks, has_nodes, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    any_cells_of,
    cells_of,
    freeze,
    from_cells,
    node,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy import _large_matrices as large
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless

_SMALL = 12  # the largest order to eliminate entry by entry
Rows = list[list[Any]]  # each entry is a number, or an array with one for each matrix of a stack


def _square(a: Any) -> Floats:
    cells = cells_of(a)
    if cells.ndim < 2 or cells.shape[-1] != cells.shape[-2]:
        raise np.linalg.LinAlgError("the matrix must be square")
    return cells


def _rows(cells: Floats) -> Rows:
    return [list(map(wrap, row)) for row in np.moveaxis(cells, (-2, -1), (0, 1))]


def _assembled(rows: Rows) -> Any:
    entries = np.broadcast_arrays(*(cells_of(entry) for row in rows for entry in row))
    return Array(np.stack(entries, -1).reshape(*entries[0].shape, len(rows), -1))


def _each(rule: Callable[..., Any], *stacks: Floats) -> Any:
    """Apply a rule for large matrices to each matrix of these stacks."""
    shape = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    spread = [np.broadcast_to(stack, shape + stack.shape[-2:]) for stack in stacks]
    results = [cells_of(rule(*(stack[k] for stack in spread))) for k in np.ndindex(shape)]
    return from_cells(np.stack(results).reshape(shape + results[0].shape))


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, float) and entry == 0.0


@kinks_count_as(Kinks.NONE)
def _eliminated(a: Floats, sides: list[Any]) -> tuple[Rows, list[Any], Any]:
    """Gauss's method: the triangle, the rows of the right-hand sides, and the swaps' sign."""
    rows, sign, order = _rows(a), 1.0, a.shape[-1]
    rows = [[*row, *sides[k : k + 1]] for k, row in enumerate(rows)]
    for k in range(order):
        below = [i for i in range(k + 1, order) if not _is_zero(rows[i][k])]
        for i in below:  # a swap is arithmetic on a condition, so that it is not taken for a kink
            swap = node(Op.LESS, abs(freeze(rows[k][k])), abs(freeze(rows[i][k])))
            swap = node(Op.MULTIPLY, swap, 1.0)  # as a plain number it is far quicker to record
            stay, sign = 1.0 - swap, sign * (1.0 - 2.0 * swap)
            for j in range(k, len(rows[k])):
                upper, lower = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = stay * upper + swap * lower, stay * lower + swap * upper
        for i in below:
            factor = rows[i][k] / rows[k][k]
            rows[i][k + 1 :] = [a - factor * b for a, b in zip(rows[i][k + 1 :], rows[k][k + 1 :])]
    return [row[:order] for row in rows], [side for row in rows for side in row[order:]], sign


def _solve_small(a: Floats, b: Floats) -> Any:
    """Each row of `b` is one array, with its columns first so that it broadcasts with a stack."""
    order, stack = a.shape[-1], np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    b = np.moveaxis(np.broadcast_to(b, stack + b.shape[-2:]), (-2, -1), (0, 1))
    sides, sweep = [wrap(row[0] if len(row) == 1 else row) for row in b], range(order)
    if order == 2:  # by Cramer's rule, which is as accurate at this order and far shorter
        (p, q), (r, s) = _rows(a)
        pivot = p * s - q * r
        sides = [
            (s * sides[0] - q * sides[1]) / pivot,
            (p * sides[1] - r * sides[0]) / pivot,
        ]
    else:
        rows = _rows(a)
        if np.triu(a != 0, 1).any():  # it is not a lower triangle
            (rows, sides, _), sweep = _eliminated(a, sides), sweep[::-1]
        for done, i in enumerate(sweep):
            for j in (j for j in sweep[:done] if not _is_zero(rows[i][j])):
                sides[i] = sides[i] - rows[i][j] * sides[j]
            sides[i] = sides[i] / rows[i][i]
    found = np.stack([np.broadcast_to(cells_of(side), b.shape[1:]) for side in sides])
    return Array(np.ascontiguousarray(np.moveaxis(found, (0, 1), (-2, -1))))


def solve(a: Any, b: Any) -> Any:
    left, right = any_cells_of(a), any_cells_of(b)
    if right.ndim == 1:
        return solve(a, Array(right[:, None]))[..., 0]
    if right.shape[-2] != left.shape[-1]:
        raise ValueError(f"shapes {left.shape} and {right.shape} do not make a linear system")
    if not has_nodes(left):
        return Array(np.linalg.inv(left)) @ Array(right)
    if "c" in (left.dtype.kind, right.dtype.kind):  # as a real system of twice the order
        real, imaginary, order = Array(left.real), Array(left.imag), left.shape[-1]
        doubled = np.block([[real, -imaginary], [imaginary, real]])
        parts = solve(doubled, Array(np.concatenate([right.real, right.imag], -2)))
        return parts[..., :order, :] + 1j * parts[..., order:, :]
    is_small = _square(a).shape[-1] <= _SMALL
    return _solve_small(left, right) if is_small else _each(large.solve, left, right)


def inverse(a: Any) -> Any:
    return solve(a, np.eye(np.shape(a)[-1]))


def _slogdet(a: Any) -> Any:
    cells, result = _square(a), type(np.linalg.slogdet([[1.0]]))
    if cells.shape[-1] > _SMALL:
        both = _each(large.sign_and_logarithm, cells).cells
        return result(from_cells(both[..., 0]), from_cells(both[..., 1]))
    if cells.shape[-1] <= 2:
        factors, sign = [determinant(a)], 1.0
    else:
        rows, _, sign = _eliminated(cells, [])
        factors = [row[k] for k, row in enumerate(rows)]
    logarithm = 0.0
    for factor in factors:
        sign, logarithm = sign * (own := np.sign(factor)), logarithm + np.log(own * factor)
    return result(sign, logarithm)


def determinant(a: Any) -> Any:
    if any_cells_of(a).dtype.kind == "c" and np.shape(a)[-1] > 3:
        refuse("it takes the determinant of a complex matrix of order above 3")
    if (order := np.shape(a)[-1]) > _SMALL:
        sign, logarithm = _slogdet(a)
        return sign * np.exp(logarithm)
    if order <= 3:
        return _by_minors(_rows(any_cells_of(a) if np.iscomplexobj(a) else _square(a)))
    rows, _, product = _eliminated(_square(a), [])
    for k, row in enumerate(rows):
        product = product * row[k]
    return product


def _by_minors(rows: Rows) -> Any:
    total = 0.0 if len(rows) > 1 else rows[0][0]
    for k, entry in enumerate(rows[0] if len(rows) > 1 else ()):
        term = entry * _by_minors([row[:k] + row[k + 1 :] for row in rows[1:]])
        total = total - term if k % 2 else total + term
    return total


def _cholesky_small(a: Floats) -> Any:
    rows = _rows(a)
    for i, row in enumerate(rows):
        for j in range(i + 1):
            for k in range(j):
                row[j] = row[j] - row[k] * rows[j][k]
            row[j] = np.sqrt(row[j]) if i == j else row[j] / rows[j][j]
        row[i + 1 :] = [0.0] * (len(row) - i - 1)
    # A failure shows in the last entry. Spread it, as the function may read only the first ones.
    undefined = nan_unless(rows[-1][-1] > 0)
    for i, row in enumerate(rows):
        row[i] = row[i] + undefined
    return _assembled(rows)


def cholesky(a: Any, upper: bool = False) -> Any:
    if not has_nodes(any_cells_of(a)):
        return Array(np.linalg.cholesky(any_cells_of(a), upper=upper))
    cells = _square(a).mT if upper else _square(a)
    factor = _cholesky_small(cells) if cells.shape[-1] <= _SMALL else _each(large.cholesky, cells)
    ACTIVE.get().last_pivots.append(factor.cells[..., -1, -1].flatten())
    return factor.mT if upper else factor


def _matrix_power(a: Any, n: int) -> Any:
    base = Array(any_cells_of(a)) if n >= 0 else inverse(a)
    if abs(n) < 2:
        return (
            base.copy() if n else wrap(np.broadcast_to(np.eye(base.shape[-1]), base.shape).copy())
        )
    half = _matrix_power(base, abs(n) // 2)
    return half @ half @ base if n % 2 else half @ half


NUMPY: dict[Any, Callable[..., Any]] = {
    np.linalg.solve: solve,
    np.linalg.inv: inverse,
    np.linalg.det: determinant,
    np.linalg.slogdet: _slogdet,
    np.linalg.cholesky: cholesky,
    np.linalg.matrix_power: _matrix_power,
}
