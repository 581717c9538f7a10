"""The instructions that factorise a dense matrix, stored by rows."""

import math

from pdip_numba._native import Floats, copy, dot, fill, kernel, smaller
from pdip_numba.derivatives.arrays.machine._dense import add_dense_product
from pdip_numba.derivatives.arrays.machine._format import Outer
from pdip_numba.derivatives.arrays.machine._outer import add_multiple

PANEL = 32  # columns that are eliminated before the others are brought up to date


@kernel
def cholesky(factor: Floats, matrix: Floats, order: int) -> None:
    """It reads the lower triangle, and leaves the factor's upper one as it is."""
    for i in range(order):
        row = factor[i * order :]
        for j in range(i):
            other = factor[j * order :]
            row[j] = (matrix[i * order + j] - dot(row[:j], other)) / other[j]
        pivot = matrix[i * order + i] - dot(row[:i], row)
        if not pivot > 0.0:
            for k in range(order):
                fill(factor[k * order : k * order + k + 1], math.nan)
            return
        row[i] = math.sqrt(pivot)


@kernel
def invert_lower(inverse: Floats, lower: Floats, order: int) -> None:
    """It leaves the inverse's upper triangle as it is."""
    for i in range(order):
        row, scale = inverse[i * order :], 1.0 / lower[i * order + i]
        fill(row[:i], 0.0)
        row[i] = scale
        for k in range(i):
            add_multiple(row, -scale * lower[i * order + k], inverse[k * order :], k + 1)


@kernel
def _swap(values: Floats, first: int, second: int, step: int, count: int) -> None:
    for k in range(0, count * step, step):
        values[first + k], values[second + k] = values[second + k], values[first + k]


@kernel
def _eliminate(a: Floats, order: int, k: int, first: int, panel: Floats) -> int:
    """One step of Gauss and Jordan's method within the panel. Return the pivot's row."""
    best, column = k, k - first
    for i in range(k + 1, order):
        if abs(panel[i * PANEL + column]) > abs(panel[best * PANEL + column]):
            best = i
    _swap(a, k * order, best * order, 1, order)
    _swap(panel, k * PANEL, best * PANEL, 1, PANEL)
    top, determinant = panel[k * PANEL :], a[order * order :]
    pivot, top[column] = top[column], 1.0
    determinant[0] *= (1.0 if best == k else -1.0) * (1.0 if pivot > 0.0 else -1.0)
    determinant[1] += math.log(abs(pivot))
    for j in range(PANEL):
        top[j] /= pivot
    for i in range(order):
        row = panel[i * PANEL :]
        if i != k and row[column] != 0.0:
            factor, row[column] = row[column], 0.0
            add_multiple(row, -factor, top, PANEL)
    return best


@kernel
def invert(
    a: Floats, matrix: Floats, order: int, work: Floats, update: Outer, scratch: int
) -> None:
    """Write the inverse, then the determinant's sign and logarithm.

    `work` holds a panel of columns, a panel of rows and the pivots. `update` adds the product of
    the two panels to `a`.
    """
    copy(matrix[: order * order], a)
    a[order * order], a[order * order + 1] = 1.0, 0.0
    panel, rows, pivots = work, work[PANEL * order :], work[2 * PANEL * order :]
    for first in range(0, order, PANEL):
        width = smaller(PANEL, order - first)
        for i in range(order):
            fill(panel[i * PANEL : (i + 1) * PANEL], 0.0)
            copy(a[i * order + first : i * order + first + width], panel[i * PANEL :])
        for k in range(first, first + width):
            pivots[k] = _eliminate(a, order, k, first, panel)
        pivot_rows = a[first * order : (first + width) * order]
        fill(rows[: PANEL * order], 0.0)
        copy(pivot_rows, rows)
        fill(pivot_rows, 0.0)
        add_dense_product(update, scratch)
        for i in range(order):
            copy(panel[i * PANEL : i * PANEL + width], a[i * order + first :])
    for k in range(order - 1, -1, -1):
        if pivots[k] != k:
            _swap(a, k, int(pivots[k]), order, order)
