"""The instruction that does all the linear algebra: a weighted sum of outer products of rows.

    target += sum over k of weights[k] * outer(left[i[k]], right[j[k]])

With the identity as `left`, that gathers, scatters and sums.
"""

from pdip_numba._native import Floats, is_finite, kernel, smaller
from pdip_numba.derivatives.arrays.machine._dense import add_dense_product
from pdip_numba.derivatives.arrays.machine._format import (
    MatrixWords,
    Outer,
    floats,
    indices,
    matrices_of,
    position,
    times,
    walks_of,
)

_NARROW = 2  # a dense `left` this narrow is not worth packing
_SUMMED_AT_ONCE = 512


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


@kernel(inline=True)
def _add_stretch(target: Floats, weight: float, source: Floats, size: int) -> None:
    if not is_finite(weight):
        for k in range(size):
            target[k] += times(weight, source[k])
    elif size >= 24:
        add_multiple(target, weight, source, size)
    else:
        for k in range(0, size - 1, 2):
            a, b = target[k] + weight * source[k], target[k + 1] + weight * source[k + 1]
            target[k], target[k + 1] = a, b
        if size & 1:
            target[size - 1] += weight * source[size - 1]


@kernel(inline=True)
def _add_row(
    target: MatrixWords, row: int, weight: float, right: MatrixWords, j: int, scratch: int
) -> None:
    into, values = floats(target.values, scratch), floats(right.values, scratch)
    if right.start:
        for k in range(indices(right.start)[j], indices(right.start)[j + 1]):
            into[_entry(target, row, indices(right.column)[k])] += times(weight, values[k])
    elif right.spacing == 1:
        first = _entry(target, row, right.first)
        _add_stretch(into[first:], weight, values[j * right.row_step :], right.width)
    else:
        for k in range(right.width):
            entry = _entry(target, row, right.first + k * right.spacing)
            into[entry] += times(weight, values[j * right.row_step + k])


@kernel
def _add_numbers(outer: Outer, scratch: int) -> None:
    """The identity on the left, and one column on the right."""
    (_, right, target), (by_weight, by_row, by_source) = matrices_of(outer), walks_of(outer)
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
def _add_dense_rows(outer: Outer, scratch: int) -> None:
    """The identity or one column on the left, and neither of the others sparse or spaced."""
    (left, right, target), (by_weight, by_left, by_right) = matrices_of(outer), walks_of(outer)
    weights, factors = floats(outer.weights, scratch), floats(left.values, scratch)
    into = floats(target.values, scratch)[right.first - target.first :]
    values, half = floats(right.values, scratch), 0.5 if outer.is_square else 1.0
    for k in range(outer.count):
        weight, row = weights[position(by_weight, k)], position(by_left, k)
        if left.values:
            weight, row = times(half * weight, factors[row * left.row_step]), left.first
        if weight != 0.0:
            source = values[position(by_right, k) * right.row_step :]
            _add_stretch(into[row * target.row_step :], weight, source, right.width)


@kernel
def _add_rows(outer: Outer, scratch: int) -> None:
    """`left` has few entries in a row."""
    (left, right, target), (by_weight, by_left, by_right) = matrices_of(outer), walks_of(outer)
    weights, values = floats(outer.weights, scratch), floats(left.values, scratch)
    for k in range(outer.count):
        weight = weights[position(by_weight, k)] * (0.5 if outer.is_square else 1.0)
        i, j = position(by_left, k), position(by_right, k)
        start, stop = 0, left.width if left.values else 1
        if left.start:
            start, stop = indices(left.start)[i], indices(left.start)[i + 1]
        for entry in range(start, stop if weight != 0.0 else start):
            row, factor = i, 1.0
            if left.start:
                row, factor = indices(left.column)[entry], values[entry]
            elif left.values:
                row = left.first + entry * left.spacing
                factor = values[i * left.row_step + entry * left.column_step]
            if factor != 0.0:
                _add_row(target, row, weight * factor, right, j, scratch)


@kernel
def _add_dense_times_sparse(outer: Outer, scratch: int) -> None:
    """With unit weights, and a dense target, which is filled a row at a time."""
    (left, right, target), by_right = matrices_of(outer), walks_of(outer)[2]
    values, start, column = (
        floats(right.values, scratch),
        indices(right.start),
        indices(right.column),
    )
    for row in range(left.width):
        factors = floats(left.values, scratch)[row * left.column_step :]
        into = floats(target.values, scratch)[row * target.row_step :]
        for k in range(outer.count):
            factor, j = factors[k * left.row_step], position(by_right, k)
            for entry in range(start[j], start[j + 1]):
                into[column[entry] - target.first] += times(factor, values[entry])


@kernel
def add_outer(outer: Outer, scratch: int) -> None:
    """With the identity on the left, the terms are added in order, so `right` may be the target."""
    left, right, target = matrices_of(outer)
    is_dense = (left.start | right.start | target.start) == 0
    if is_dense and left.values == 0 and right.width == 1:
        _add_numbers(outer, scratch)
    elif is_dense and left.width <= 1 and right.spacing == 1:
        _add_dense_rows(outer, scratch)
    elif left.start or left.width <= _NARROW or target.start:
        _add_rows(outer, scratch)
    elif right.start:
        _add_dense_times_sparse(outer, scratch)
    else:
        add_dense_product(outer, scratch)
