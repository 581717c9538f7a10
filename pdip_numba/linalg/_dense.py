"""Dense LDL' with Bunch and Kaufman's pivoting, so D has blocks of order 1 and 2.

Columns are eliminated a panel at a time. Within a panel a column is brought up to date only when
it is a candidate for pivot; the rest of the matrix is updated once, by tiles, after the panel.
"""

import math

from pdip_numba._native import (
    Arena,
    Floats,
    Indices,
    Outcome,
    Record,
    allocate,
    fill,
    is_finite,
    kernel,
    larger_magnitude,
    new_floats,
    new_indices,
    smaller,
)
from pdip_numba._native.sizes import for_each_size
from pdip_numba._native.tiles import VECTOR_ROWS, subtract_columns
from pdip_numba.linalg._interface import Matrix
from pdip_numba.linalg._tiles import PADDING, TILE_COLUMNS, TILE_SIZE, subtract_tiles

PANEL = 24
_TINY = 8  # up to this order, the search for pivots costs more than the elimination
_LARGEST_MULTIPLIER = 100.0
_ALPHA = (1.0 + math.sqrt(17.0)) / 8.0  # minimises the bound on the growth of entries


class Dense(Record):
    order: int
    entries: Floats  # by columns; the part below the diagonal becomes L
    scaled: Floats  # the current panel's columns of L D
    inverse: Floats  # the diagonal of D's inverse
    coupling: Floats  # its entries (k + 1, k); 0 outside the blocks of order 2
    original: Indices  # the unknown at each position
    work: Floats
    packed: Floats
    tile: Floats


@kernel
def new_dense(arena: Arena, order: int, panel: int) -> Dense:
    dense = allocate(arena, Dense)
    dense.order = order
    dense.entries = new_floats(arena, order * order + PADDING)
    dense.scaled = new_floats(arena, order * smaller(order, panel + 1) + PADDING)
    dense.inverse = new_floats(arena, order)
    dense.coupling = new_floats(arena, order)
    dense.original = new_indices(arena, order)
    dense.work = new_floats(arena, order + 1)
    dense.packed = new_floats(arena, (panel + 1) * TILE_COLUMNS)
    dense.tile = new_floats(arena, TILE_SIZE)
    return dense


@kernel(inline=True)
def fetch_column(dense: Dense, first: int, k: int, column: int, out: Floats) -> int:
    """Bring rows k onwards of `column` up to date in `out`; return its largest off-diagonal row.

    Whole vectors are written, so the first rows of the next column of `scaled` are lost.
    """
    n, a = dense.order, dense.entries
    source, factors = a[column * n :], dense.scaled[column:]
    if column != k:
        for i in range(k, n):
            out[i] = a[i * n + column] if i < column else source[i]
        source = out
    for i in range(k, n, VECTOR_ROWS):
        subtract_columns(out[i:], source[i:], a[first * n + i :], factors, n, k - first)
    best, largest = column, 0.0
    for i in range(k, n):
        if abs(out[i]) > largest and i != column:
            best, largest = i, abs(out[i])
    return best


@kernel
def interchange(dense: Dense, p: int, q: int, panel_columns: int) -> None:
    """Swap unknowns p < q. Column p itself is not kept: the pivot column replaces it."""
    n, a, scaled = dense.order, dense.entries, dense.scaled
    dense.original[p], dense.original[q] = dense.original[q], dense.original[p]
    a[q * n + q] = a[p * n + p]
    for i in range(p + 1, q):
        a[i * n + q] = a[p * n + i]
    for i in range(q + 1, n):
        a[q * n + i] = a[p * n + i]
    for j in range(p):
        a[j * n + p], a[j * n + q] = a[j * n + q], a[j * n + p]
    for j in range(panel_columns):
        scaled[j * n + p], scaled[j * n + q] = scaled[j * n + q], scaled[j * n + p]


@kernel(inline=True)
def choose_pivot(dense: Dense, first: int, k: int) -> int:
    """Move the next pivot to position k, leave its columns in `scaled`, and return its order."""
    n = dense.order
    column = dense.scaled[(k - first) * n :]
    rival = fetch_column(dense, first, k, k, column)
    diagonal, largest = abs(column[k]), abs(column[rival])
    if not diagonal < _ALPHA * largest:
        return 1
    other = column[n:]
    rival_largest = abs(other[fetch_column(dense, first, k, rival, other)])
    if diagonal * rival_largest >= _ALPHA * largest * largest:
        return 1
    size = 1 if abs(other[rival]) >= _ALPHA * rival_largest else 2
    if size == 1:
        for i in range(k, n):
            column[i] = other[i]
    if rival != k + size - 1:
        interchange(dense, k + size - 1, rival, k - first + size)
    return size


@kernel(inline=True)
def eliminate(dense: Dense, first: int, k: int, size: int) -> int:
    """Turn the pivot's columns into columns of L. Return how many eigenvalues are negative."""
    n, a = dense.order, dense.entries
    u = dense.scaled[(k - first) * n :]
    if size == 1:
        inverse = 1.0 / u[k]
        dense.inverse[k], dense.coupling[k] = inverse, 0.0
        for i in range(k + 1, n):
            a[k * n + i] = u[i] * inverse
        return 1 if inverse < 0.0 else 0
    # Dividing through by the large off-diagonal entry keeps the determinant from overflowing.
    v = u[n:]
    p, q = u[k] / u[k + 1], v[k + 1] / u[k + 1]
    scale = 1.0 / ((p * q - 1.0) * u[k + 1])
    dense.inverse[k], dense.inverse[k + 1] = q * scale, p * scale
    dense.coupling[k], dense.coupling[k + 1] = -scale, 0.0
    a[k * n + k + 1] = 0.0
    for i in range(k + 2, n):
        a[k * n + i] = scale * (q * u[i] - v[i])
        a[(k + 1) * n + i] = scale * (p * v[i] - u[i])
    return 1  # such a block always has a negative determinant


@kernel
def _update_rest(dense: Dense, first: int, stop: int) -> None:
    n, a = dense.order, dense.entries
    packed = dense.packed[: (stop - first) * TILE_COLUMNS]
    for column in range(stop, n, TILE_COLUMNS):
        count = smaller(TILE_COLUMNS, n - column)
        for k in range(stop - first):
            for j in range(count):
                packed[k * TILE_COLUMNS + j] = dense.scaled[k * n + column + j]
        target, panel = a[column * n + column :], a[first * n + column :]
        subtract_tiles(target, panel, n, n - column, count, packed, dense.tile)


@kernel(inline=True)
def load(dense: Dense, matrix: Matrix) -> None:
    n = dense.order
    fill(dense.entries[: n * n], 0.0)
    for row in range(n):
        dense.original[row] = row
        for k in range(matrix.start[row], matrix.start[row + 1]):
            dense.entries[matrix.column[k] * n + row] = matrix.value[k]


@kernel(inline=True)
def _factor_in_order(dense: Dense, matrix: Matrix, n: int) -> bool:
    """Eliminate with no search for pivots. False if one is too small for that to be stable."""
    a, growth = dense.entries, 0.0
    for k in range(n):
        a[k * n + k] = inverse = 1.0 / a[k * n + k]
        for j in range(k + 1, n):
            multiplier = a[k * n + j] * inverse
            growth = larger_magnitude(growth, multiplier)
            for i in range(j, n):
                a[j * n + i] -= multiplier * a[k * n + i]
            a[k * n + j] = multiplier
    is_stable, negative = growth <= _LARGEST_MULTIPLIER, 0
    for k in range(n):
        dense.inverse[k], dense.coupling[k] = a[k * n + k], 0.0
        is_stable &= is_finite(dense.inverse[k]) & (dense.inverse[k] != 0.0)
        negative += dense.inverse[k] < 0.0
    matrix.negative = negative
    return is_stable


_factor_tiny = for_each_size(_factor_in_order, _TINY)


@kernel(rare=True)
def _factor_with_pivots(dense: Dense, matrix: Matrix) -> int:
    load(dense, matrix)
    matrix.negative = first = k = 0
    while k < dense.order:
        if k - first >= PANEL:
            _update_rest(dense, first, k)
            first = k
        size = choose_pivot(dense, first, k)
        matrix.negative += eliminate(dense, first, k, size)
        if not is_finite(dense.inverse[k]):
            return Outcome.FAILED
        k += size
    return Outcome.OK


@kernel
def factor_dense(dense: Dense, matrix: Matrix) -> int:
    if dense.order <= _TINY:
        load(dense, matrix)
        if _factor_tiny(dense, matrix, dense.order):
            return Outcome.OK
    return _factor_with_pivots(dense, matrix)


@kernel(inline=True, vectorize=True)
def _substitute(dense: Dense, n: int) -> None:
    a, x = dense.entries, dense.work
    for k in range(n):
        known = x[k]
        for i in range(k + 1, n):
            x[i] -= known * a[k * n + i]
    from_above = 0.0
    for k in range(n):
        own, coupling = x[k], dense.coupling[k]
        x[k] = from_above + dense.inverse[k] * own + coupling * x[k + 1]
        from_above = coupling * own
    for k in range(n - 1, -1, -1):
        total = 0.0
        for i in range(k + 1, n):
            total += x[i] * a[k * n + i]
        x[k] -= total


_substitute_tiny = for_each_size(_substitute, _TINY)


@kernel
def solve_dense(dense: Dense, matrix: Matrix) -> int:
    n, x = dense.order, dense.work
    for k in range(n):
        x[k] = matrix.vector[dense.original[k]]
    if n > _TINY:
        _substitute(dense, n)
    else:
        _substitute_tiny(dense, n)
    for k in range(n):
        matrix.vector[dense.original[k]] = x[k]
    return Outcome.OK
