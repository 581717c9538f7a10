"""The instruction that does all the linear algebra: a weighted sum of outer products of rows.

    target += sum over k of weights[k] * outer(left[i[k]], right[j[k]])

With the identity as `left`, that gathers, scatters and sums. A zero times anything is zero here:
a branch that is not taken may hold NaN, and the slope of a square root may be infinite at an entry
that never moves.
"""

from pdip_numba._native import (
    Floats,
    Record,
    address_of,
    data_address,
    is_finite,
    kernel,
    record_at,
    smaller,
)
from pdip_numba._native.tiles import TILE_COLUMNS, TILE_ROWS, tile_product
from pdip_numba._native.vectors import longs_at
from pdip_numba.arrays.machine._format import MatrixWords, WalkWords, floats, indices, position

# A block of `right` is packed once and stays in the second-level cache.
_DEPTH, _WIDTH = 256, 128
WORK_SIZE = _DEPTH * (_WIDTH + TILE_COLUMNS + 1) + TILE_ROWS * TILE_COLUMNS
_NARROW = 2  # a dense `left` this narrow is not worth packing
_SUMMED_AT_ONCE = 512


class Outer(Record):
    """Followed by the walks of the weights and of the two factors' rows, then three matrices."""

    count: int
    weights: int
    is_square: int  # both factors are the same rows: add half, or the lower half, of the product
    work: int


_WALKS, _WALK, _MATRIX = Outer.byte_size, WalkWords.byte_size, MatrixWords.byte_size


@kernel(inline=True)
def _walk(outer: Outer, which: int) -> WalkWords:
    return record_at(WalkWords, address_of(outer) + _WALKS + which * _WALK)


@kernel(inline=True)
def _matrix(outer: Outer, which: int) -> MatrixWords:
    return record_at(MatrixWords, address_of(outer) + _WALKS + 3 * _WALK + which * _MATRIX)


@kernel(inline=True)
def times(a: float, b: float) -> float:
    return a * b if (a != 0.0) & (b != 0.0) else 0.0


@kernel(vectorize=True)
def add_multiple(target: Floats, factor: float, source: Floats, size: int) -> None:
    for k in range(size):
        target[k] += factor * source[k]


@kernel(vectorize=True)
def plain_sum(values: Floats, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += values[k]
    return total


@kernel
def _long_sum(values: Floats, size: int) -> float:
    """Compensated between blocks, so that a million terms are no noisier than a hundred."""
    total = lost = 0.0
    for start in range(0, size, _SUMMED_AT_ONCE):
        term = plain_sum(values[start:], smaller(_SUMMED_AT_ONCE, size - start))
        moved = total + term
        lost += (total - moved) + term if abs(total) >= abs(term) else (term - moved) + total
        total = moved
    return total + lost if is_finite(total) else total


@kernel(inline=True)
def _entry(matrix: MatrixWords, row: int, column: int) -> int:
    """Where an entry is stored. A sparse matrix must have it."""
    if matrix.start == 0:
        return row * matrix.row_step + column - matrix.first
    low, high = indices(matrix.start)[row], indices(matrix.start)[row + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        if indices(matrix.column)[middle] < column:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _add_row(
    target: MatrixWords, row: int, weight: float, right: MatrixWords, j: int, scratch: int
) -> None:
    into, values = floats(target.values, scratch), floats(right.values, scratch)
    if right.start:
        for k in range(indices(right.start)[j], indices(right.start)[j + 1]):
            into[_entry(target, row, indices(right.column)[k])] += times(weight, values[k])
        return
    into, values = into[_entry(target, row, right.first) :], values[j * right.row_step :]
    if right.width >= 16 and is_finite(weight):
        add_multiple(into, weight, values, right.width)
    elif is_finite(weight):
        for k in range(right.width):
            into[k] += weight * values[k]
    else:
        for k in range(right.width):
            into[k] += times(weight, values[k])


@kernel
def _add_numbers(outer: Outer, scratch: int) -> None:
    """The identity on the left, and one column on the right."""
    by_weight, by_row, by_source = _walk(outer, 0), _walk(outer, 1), _walk(outer, 2)
    right, target = _matrix(outer, 1), _matrix(outer, 2)
    weights, values = floats(outer.weights, scratch), floats(right.values, scratch)
    into = floats(target.values, scratch)[right.first - target.first :]
    is_plain = (by_weight.index | by_weight.step | by_row.index | by_source.index) == 0
    if is_plain and by_row.step == 0 and by_source.step * right.row_step == 1:
        total = _long_sum(values[by_source.offset :], outer.count)
        into[by_row.offset * target.row_step] += times(weights[by_weight.offset], total)
        return
    for k in range(outer.count):
        value = values[position(by_source, k) * right.row_step]
        into[position(by_row, k) * target.row_step] += times(weights[position(by_weight, k)], value)


@kernel
def _add_rows(outer: Outer, scratch: int) -> None:
    """`left` has few entries in a row. The terms are added in order, so `right` may be `target`."""
    left, right, target = _matrix(outer, 0), _matrix(outer, 1), _matrix(outer, 2)
    weights, values = floats(outer.weights, scratch), floats(left.values, scratch)
    for k in range(outer.count):
        weight = weights[position(_walk(outer, 0), k)] * (0.5 if outer.is_square else 1.0)
        if weight == 0.0:
            continue
        i, j = position(_walk(outer, 1), k), position(_walk(outer, 2), k)
        start, stop = 0, left.width if left.values else 1
        if left.start:
            start, stop = indices(left.start)[i], indices(left.start)[i + 1]
        for entry in range(start, stop):
            if left.start:
                row, factor = indices(left.column)[entry], values[entry]
            elif left.values:
                row, factor = (
                    left.first + entry,
                    values[i * left.row_step + entry * left.column_step],
                )
            else:
                row, factor = i, 1.0
            if factor != 0.0:
                _add_row(target, row, weight * factor, right, j, scratch)


@kernel
def _add_dense_times_sparse(outer: Outer, scratch: int) -> None:
    """With unit weights, and a dense target, which is filled a row at a time."""
    left, right, target = _matrix(outer, 0), _matrix(outer, 1), _matrix(outer, 2)
    values, start, column = (
        floats(right.values, scratch),
        indices(right.start),
        indices(right.column),
    )
    for row in range(left.width):
        factors = floats(left.values, scratch)[row * left.column_step :]
        into = floats(target.values, scratch)[row * target.row_step :]
        for k in range(outer.count):
            factor, j = factors[k * left.row_step], position(_walk(outer, 2), k)
            for entry in range(start[j], start[j + 1]):
                into[column[entry] - target.first] += times(factor, values[entry])


@kernel
def _pack_right(outer: Outer, done: int, first: int, packed: Floats, scratch: int) -> int:
    """Pack weighted rows in strips, leaving out those with no effect. Return how many are kept."""
    left, right = _matrix(outer, 0), _matrix(outer, 1)
    weights, factors = floats(outer.weights, scratch), floats(left.values, scratch)
    offsets = longs_at(data_address(packed[_DEPTH * _WIDTH :]), _DEPTH)
    depth, width = 0, smaller(_WIDTH, right.width - first)
    for k in range(done, smaller(done + _DEPTH, outer.count)):
        weight = weights[position(_walk(outer, 0), k)]
        offsets[depth] = offset = position(_walk(outer, 1), k) * left.row_step
        row = floats(right.values, scratch)[position(_walk(outer, 2), k) * right.row_step + first :]
        matters = weight != 0.0
        if not is_finite(weight * row[0]):
            matters = False
            for i in range(left.width):
                matters |= weight != 0.0 and factors[offset + i * left.column_step] != 0.0
        if matters:
            whole = width - width % TILE_ROWS if is_finite(weight) else 0
            for strip in range(0, whole, TILE_ROWS):
                _scale_strip(packed[strip * _DEPTH + depth * TILE_ROWS :], weight, row[strip:])
            for j in range(whole, width):
                place = (j - j % TILE_ROWS) * _DEPTH + depth * TILE_ROWS + j % TILE_ROWS
                packed[place] = times(weight, row[j])
            depth += 1
    return depth


@kernel(inline=True)
def _scale_strip(target: Floats, weight: float, source: Floats) -> None:
    for half in range(0, TILE_ROWS, 4):  # all four are read first, so that they move as a vector
        a, b, c, d = source[half], source[half + 1], source[half + 2], source[half + 3]
        target[half], target[half + 1] = weight * a, weight * b
        target[half + 2], target[half + 3] = weight * c, weight * d


@kernel
def _add_tile(outer: Outer, tile: Floats, row: int, column: int, scratch: int) -> None:
    left, right, target = _matrix(outer, 0), _matrix(outer, 1), _matrix(outer, 2)
    for i in range(smaller(TILE_COLUMNS, left.width - row)):
        start = (left.first + row + i) * target.row_step + right.first + column - target.first
        into, count = (
            floats(target.values, scratch)[start:],
            smaller(TILE_ROWS, right.width - column),
        )
        if outer.is_square and row + i - column < count:
            count = row + i - column + 1
            if count > 0:
                tile[i * TILE_ROWS + count - 1] *= 0.5
        for j in range(count):
            into[j] += tile[i * TILE_ROWS + j]


@kernel
def _add_dense_product(outer: Outer, scratch: int) -> None:
    left, right = _matrix(outer, 0), _matrix(outer, 1)
    packed, factors = floats(outer.work, scratch), floats(left.values, scratch)
    offsets = longs_at(data_address(packed[_DEPTH * _WIDTH :]), _DEPTH)
    panel = packed[_DEPTH * (_WIDTH + 1) :]
    tile, step = panel[_DEPTH * TILE_COLUMNS :], left.column_step
    for done in range(0, outer.count, _DEPTH):
        for first in range(0, right.width, _WIDTH):
            depth = _pack_right(outer, done, first, packed, scratch)
            for row in range(first if outer.is_square else 0, left.width, TILE_COLUMNS):
                last = smaller(TILE_COLUMNS, left.width - row) - 1  # repeated, past the edge
                second, third, fourth = (
                    smaller(1, last) * step,
                    smaller(2, last) * step,
                    last * step,
                )
                for k in range(depth):
                    source, into = factors[offsets[k] + row * step :], panel[k * TILE_COLUMNS :]
                    into[0], into[1] = source[0], source[second]
                    into[2], into[3] = source[third], source[fourth]
                stop = smaller(first + _WIDTH, row + last + 1 if outer.is_square else right.width)
                for column in range(first, stop, TILE_ROWS):
                    tile_product(packed[(column - first) * _DEPTH :], TILE_ROWS, panel, depth, tile)
                    _add_tile(outer, tile, row, column, scratch)


@kernel
def add_outer(outer: Outer, scratch: int) -> None:
    left, right, target = _matrix(outer, 0), _matrix(outer, 1), _matrix(outer, 2)
    if left.values == 0 and right.width == 1 and (right.start | target.start) == 0:
        _add_numbers(outer, scratch)
    elif left.values == 0 or left.start or left.width <= _NARROW or target.start:
        _add_rows(outer, scratch)
    elif right.start:
        _add_dense_times_sparse(outer, scratch)
    else:
        _add_dense_product(outer, scratch)
