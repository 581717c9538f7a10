"""Tangents, which are the Jacobians of arrays by x, and the Hessian that is made from them.

Each is dense on a range of the variables, or sparse, whichever its structure makes cheaper.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdip_numba.callbacks._patterns import Pattern, distinct
from pdip_numba.derivatives.arrays._code import EACH, FIRST, Code, Matrix, Walk, Weights
from pdip_numba.derivatives.arrays.machine._format import Kind
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError

ALWAYS_DENSE = 32  # columns
DENSE_SHARE = 0.2  # of the entries; a sparse one costs about five times as much
_SMALL_HESSIAN = 200  # variables, up to which finding a pattern costs more than it saves
_LARGEST_DENSE = 6000**2  # entries of a Hessian, unless the model's own data are larger
_MAX_ENTRIES = 200_000_000


class Term(NamedTuple):
    """``result[rows[k]] += weights[k] * tangent[walk[k]]``."""

    size: int
    rows: Walk
    tangent: Matrix
    walk: Walk
    weights: Weights | None = None


class Pair(NamedTuple):
    """``weights[k] * (outer(a, b) + outer(b, a))`` for rows a and b; half that if `is_square`."""

    size: int
    left: tuple[Matrix, Walk]
    right: tuple[Matrix, Walk]
    weights: Weights | None
    is_square: bool = False


def require_room(entries: float) -> None:
    if entries > _MAX_ENTRIES:
        raise GraphTooLargeError


def flags(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix that is True at these entries."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def new_matrix(code: Code, rows: int, first: int, width: int, pattern: Any = None) -> Matrix:
    """Room for a matrix, and the instruction that clears it."""
    if pattern is not None:
        pattern = pattern.tocsr()
        pattern.sort_indices()
    require_room(size := rows * width if pattern is None else pattern.nnz)
    code.clear(place := code.allocate(size), size)
    return Matrix(place, rows, first, width, pattern)


def span(matrix: Matrix, walk: Walk, count: int) -> tuple[int, int]:
    """The range of columns that these rows can touch."""
    if matrix.pattern is None:
        return matrix.first, matrix.first + matrix.extent
    start, column, rows = matrix.pattern.indptr, matrix.pattern.indices, walk.positions(count)
    rows = rows[start[rows] < start[rows + 1]]
    if not len(rows):
        return matrix.first, matrix.first + 1
    return int(column[start[rows]].min()), int(column[start[rows + 1] - 1].max()) + 1


def hull(terms: list[Term]) -> tuple[int, int]:
    """The first column that these terms touch, and the width of all that they do."""
    spans = [span(term.tangent, term.walk, 1 if term.walk.stays else term.size) for term in terms]
    first = min(low for low, _ in spans)
    return first, max(high for _, high in spans) - first


def pattern_of(terms: list[Term], rows: int, variables: int) -> Any:
    total = flags([], [], (rows, variables))
    for count, into, tangent, walk, _ in terms:
        if tangent.pattern is None:
            row, column = (
                distinct(into.positions(count)),
                tangent.first + tangent.spacing * np.arange(tangent.width),
            )
            require_room(len(row) * len(column))
            total += flags(np.repeat(row, len(column)), np.tile(column, len(row)), total.shape)
        else:
            require_room(count * tangent.entries_per_row)
            choice = flags(into.positions(count), walk.positions(count), (rows, tangent.rows))
            total += choice @ tangent.pattern
    return total


def add_terms(code: Code, target: Matrix, terms: list[Term]) -> None:
    for count, rows, tangent, walk, weights in terms:
        code.add_outer(target, count, (None, rows), (tangent, walk), weights)


def combine(code: Code, rows: int, terms: list[Term], variables: int | None) -> Matrix | None:
    """The sum of these terms. Without the number of `variables`, it is dense."""
    if not terms:
        return None
    count, into, only, walk, weights = terms[0]
    is_slice = into.is_contiguous and walk.is_contiguous and count == rows and weights is None
    if len(terms) == 1 and is_slice and only.pattern is None and only.spacing == 1:
        return Matrix(only.place + 8 * walk.offset * only.width, rows, only.first, only.width)
    (first, width), pattern = hull(terms), None
    if variables is not None and width > ALWAYS_DENSE:
        filled = max(t.tangent.width * t.size * (t.tangent.pattern is None) for t in terms)
        if filled < DENSE_SHARE * rows * width or rows * width < filled:
            pattern = pattern_of(terms, rows, variables)
            pattern = pattern if pattern.nnz < DENSE_SHARE * rows * width else None
    add_terms(code, result := new_matrix(code, rows, first, width, pattern), terms)
    return result


def simplified(code: Code, pair: Pair, variables: int) -> Pair:
    """Put the sparser factor first, and sum the other's rows first if it is always one row."""
    count, left, right, weights, is_square = pair
    if right[1].stays:
        left, right = right, left
    if left[1].stays and count > 1 and not is_square:
        total = combine(code, 1, [Term(count, FIRST, *right, weights)], variables)
        assert total is not None
        count, right, weights = 1, (total, FIRST), None
    left, right = sorted([left, right], key=lambda side: (side[0].pattern is None, side[0].width))
    return Pair(count, left, right, weights, is_square)


def _pattern_of_pairs(pairs: list[Pair], n: int) -> Any:
    """The entries that the pairs touch, or None if they are a good share of all."""
    if n <= _SMALL_HESSIAN:
        return None
    total = flags([], [], (n, n))
    for count, (left, left_rows), (right, right_rows), _, _ in pairs:
        if right.pattern is None:  # then only the columns that `left` touches matter
            rows = pattern_of([Term(count, FIRST, left, left_rows)], 1, n).indices
            if len(rows) * right.width > DENSE_SHARE * n * n:
                return None
            total += pattern_of([Term(len(rows), Walk.through(rows), right, FIRST)], n, n)
        else:
            require_room(count * left.entries_per_row * right.entries_per_row / 10)
            ends = left_rows.positions(count), right_rows.positions(count)
            total += left.pattern.T @ (flags(*ends, (left.rows, right.rows)) @ right.pattern)
    return total if total.nnz < DENSE_SHARE * n * n else None


def _add_dense_block(code: Code, target: Matrix, pair: Pair) -> None:
    """Two dense factors, and a sparse target: multiply them on their own columns first."""
    left, right = pair.left[0], pair.right[0]
    block = new_matrix(code, left.width, 0, right.width)
    sides = [(replace(k, first=0, spacing=1), walk) for k, walk in (pair.left, pair.right)]
    code.add_outer(block, pair.size, *sides, pair.weights, pair.is_square)
    placed = replace(block, first=right.first, spacing=right.spacing)
    add_terms(code, target, [Term(left.width, Walk(left.first, left.spacing), placed, EACH)])


def hessian(code: Code, pairs: list[Pair], n: int) -> tuple[int, Pattern]:
    """Add up the pairs. Return the place and the pattern of the lower triangle."""
    if not pairs:
        return code.allocate(0), Pattern.of_entries(n, n, [], 0)
    pairs = [simplified(code, pair, n) for pair in pairs]
    sparse = _pattern_of_pairs(pairs, n)
    if sparse is None and n * n > max(_LARGEST_DENSE, sum(array.size for array in code.held)):
        raise GraphTooLargeError  # with its factor, it would take some 30 n^2 bytes
    half = new_matrix(code, n, 0, n, sparse)  # H is this plus its transpose
    for pair in pairs:
        if half.pattern is not None and pair.left[0].pattern is None:
            _add_dense_block(code, half, pair)
        else:
            code.add_outer(half, *pair)
    if half.pattern is None:
        code.call(Kind.SYMMETRIZE, place := code.allocate(n * (n + 1) // 2), n, half.place)
        return place, Pattern.lower_triangle(n)
    row, column = np.repeat(np.arange(n), np.diff(half.pattern.indptr)), half.pattern.indices
    row, column = np.maximum(row, column), np.minimum(row, column)
    pattern, doubled = Pattern.of_entries(n, n, row, column), code.hold(1.0 + (row == column))
    place = new_matrix(code, len(pattern), 0, 1).place
    into = Walk.through(pattern.positions(row, column))
    code.add_numbers((place, into), (half.place, EACH), len(row), Weights(doubled))
    return place, pattern
