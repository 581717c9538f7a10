"""The sum of outer products of dense rows: a matrix product, in register-sized tiles."""

from pdip_numba._native import Floats, data_address, is_finite, kernel, smaller
from pdip_numba._native.tiles import TILE_COLUMNS, TILE_ROWS, tile_product
from pdip_numba._native.vectors import longs_at
from pdip_numba.derivatives.arrays.machine._format import (
    Outer,
    floats,
    matrices_of,
    position,
    times,
    walks_of,
)

# A block of the right factor is packed once and stays in the second-level cache.
_DEPTH, _WIDTH = 256, 128
WORK_SIZE = _DEPTH * (_WIDTH + TILE_COLUMNS + 1) + TILE_ROWS * TILE_COLUMNS


@kernel(inline=True)
def _scale_strip(target: Floats, weight: float, source: Floats) -> None:
    for half in range(0, TILE_ROWS, 4):  # all four are read first, so that they move as a vector
        a, b, c, d = source[half], source[half + 1], source[half + 2], source[half + 3]
        target[half], target[half + 1] = weight * a, weight * b
        target[half + 2], target[half + 3] = weight * c, weight * d


@kernel
def _pack_right(outer: Outer, done: int, first: int, packed: Floats, scratch: int) -> int:
    """Pack weighted rows in strips, leaving out those with no effect. Return how many are kept."""
    (left, right, _), (by_weight, by_left, by_right) = matrices_of(outer), walks_of(outer)
    weights, factors = floats(outer.weights, scratch), floats(left.values, scratch)
    values = floats(right.values, scratch)[first:]
    offsets = longs_at(data_address(packed[_DEPTH * _WIDTH :]), _DEPTH)
    depth, width = 0, smaller(_WIDTH, right.width - first)
    for k in range(done, smaller(done + _DEPTH, outer.count)):
        weight, row = (
            weights[position(by_weight, k)],
            values[position(by_right, k) * right.row_step :],
        )
        offsets[depth] = offset = position(by_left, k) * left.row_step
        matters, whole = weight != 0.0, width - width % TILE_ROWS
        if not is_finite(weight * row[0]):
            matters, whole = False, 0
            for i in range(left.width):
                matters |= weight != 0.0 and factors[offset + i * left.column_step] != 0.0
        if matters:
            into = packed[depth * TILE_ROWS :]
            for strip in range(0, whole, TILE_ROWS):
                _scale_strip(into[strip * _DEPTH :], weight, row[strip:])
            for j in range(whole, width):
                within = j & (TILE_ROWS - 1)
                into[(j - within) * _DEPTH + within] = times(weight, row[j])
            depth += 1
    return depth


@kernel
def _pack_left(outer: Outer, row: int, depth: int, packed: Floats, scratch: int) -> tuple[int, int]:
    """Pack a few columns. Return the range of rows outside which they are 0, as in a triangle."""
    left = matrices_of(outer)[0]
    step, factors = left.column_step, floats(left.values, scratch)[row * left.column_step :]
    offsets = longs_at(data_address(packed[_DEPTH * _WIDTH :]), _DEPTH)
    panel = packed[_DEPTH * (_WIDTH + 1) :]
    last = smaller(TILE_COLUMNS, left.width - row) - 1  # which is repeated, past the edge
    second, third, fourth = smaller(1, last) * step, smaller(2, last) * step, last * step
    for k in range(depth):
        source, into = factors[offsets[k] :], panel[k * TILE_COLUMNS :]
        a, b, c, d = source[0], source[second], source[third], source[fourth]
        into[0], into[1], into[2], into[3] = a, b, c, d
    start, stop = 0, depth * TILE_COLUMNS
    while start < stop and panel[start] == 0.0:
        start += 1
    while start < stop and panel[stop - 1] == 0.0:
        stop -= 1
    return start // TILE_COLUMNS, (stop + TILE_COLUMNS - 1) // TILE_COLUMNS


@kernel
def _add_tile(outer: Outer, tile: Floats, row: int, column: int, scratch: int) -> None:
    left, right, target = matrices_of(outer)
    corner = floats(target.values, scratch)[right.first + column * right.spacing - target.first :]
    for i in range(smaller(TILE_COLUMNS, left.width - row)):
        into = corner[(left.first + (row + i) * left.spacing) * target.row_step :]
        count, sums = smaller(TILE_ROWS, right.width - column), tile[i * TILE_ROWS :]
        if outer.is_square and row + i - column < count:
            count = row + i - column + 1
            if count > 0:
                sums[count - 1] *= 0.5
        if count == TILE_ROWS and right.spacing == 1:
            for j in range(TILE_ROWS):
                into[j] += sums[j]
        else:
            for j in range(count):
                into[j * right.spacing] += sums[j]


@kernel
def add_dense_product(outer: Outer, scratch: int) -> None:
    (left, right, _), packed = matrices_of(outer), floats(outer.work, scratch)
    panel = packed[_DEPTH * (_WIDTH + 1) :]
    tile = panel[_DEPTH * TILE_COLUMNS :]
    for done in range(0, outer.count, _DEPTH):
        for first in range(0, right.width, _WIDTH):
            depth = _pack_right(outer, done, first, packed, scratch)
            for row in range(first if outer.is_square else 0, left.width, TILE_COLUMNS):
                start, stop = _pack_left(outer, row, depth, packed, scratch)
                end = smaller(right.width, row + TILE_COLUMNS) if outer.is_square else right.width
                for column in range(
                    first, smaller(first + _WIDTH, end) * (start < stop), TILE_ROWS
                ):
                    strip = packed[(column - first) * _DEPTH + start * TILE_ROWS :]
                    tile_product(
                        strip, TILE_ROWS, panel[start * TILE_COLUMNS :], stop - start, tile
                    )
                    _add_tile(outer, tile, row, column, scratch)
