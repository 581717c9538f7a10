"""The matrix product for large blocks, whose operands are first copied to where caches hold them.

Each entry's sum is taken in one fixed order, so it does not matter which thread computes it.
"""

from pdip_numba._native import (
    Arena,
    Floats,
    Indices,
    Record,
    allocate,
    kernel,
    larger,
    new_floats,
    smaller,
)
from pdip_numba._native.tiles import copy_tile_column
from pdip_numba.linalg._tiles import (
    TILE_COLUMNS,
    TILE_ROWS,
    TILE_SIZE,
    subtract_tile_column,
    tile_product,
)

BLOCK = 128  # the most columns of either operand; two such squares fit in a second-level cache
_WORTH_COPYING = 3 * TILE_COLUMNS  # columns of the product, which all read the left operand


class Blocks(Record):
    """One thread's copies of the operands, tile after tile."""

    left: Floats
    right: Floats
    tile: Floats


@kernel
def new_blocks(arena: Arena) -> Blocks:
    blocks = allocate(arena, Blocks)
    blocks.left, blocks.right = new_floats(arena, BLOCK * BLOCK), new_floats(arena, BLOCK * BLOCK)
    blocks.tile = new_floats(arena, TILE_SIZE)
    return blocks


@kernel(inline=True)
def set_right(
    blocks: Blocks, k: int, depth: int, values: Floats, columns: int, factor: float
) -> None:
    """Set row k, of `depth`, of the right operand. Values read past the last column do no harm."""
    for j in range(0, columns, TILE_COLUMNS):
        into = blocks.right[j * depth + k * TILE_COLUMNS :]
        for i in range(TILE_COLUMNS):
            into[i] = factor * values[j + i]


@kernel
def _copy_left(blocks: Blocks, left: Floats, stride: int, rows: int, depth: int) -> None:
    for k in range(depth):
        for first in range(0, rows, TILE_ROWS):
            copy_tile_column(
                blocks.left[first * depth + k * TILE_ROWS :], left[k * stride + first :]
            )


@kernel(inline=True)
def _subtract_tile(
    tile: Floats, target: Floats, height: int, rows: Indices, columns: Indices
) -> None:
    if len(rows) == TILE_ROWS and rows[TILE_ROWS - 1] - rows[0] == TILE_ROWS - 1:
        for j in range(len(columns)):
            subtract_tile_column(target[columns[j] * height + rows[0] :], tile[j * TILE_ROWS :])
    else:
        for j in range(len(columns)):
            column = target[columns[j] * height :]
            for i in range(len(rows)):
                column[rows[i]] -= tile[j * TILE_ROWS + i]


@kernel
def subtract_product(
    blocks: Blocks,
    target: Floats,
    height: int,
    places: Indices,
    columns: int,
    left: Floats,
    stride: int,
    depth: int,
) -> None:
    """Subtract the lower part of `left` times the right operand from `target`, stored by columns.

    Row or column i of the product belongs at ``places[i]``, and the places increase.
    """
    is_copied = columns >= _WORTH_COPYING
    for first in range(0, len(places), BLOCK):
        stop = smaller(first + BLOCK, len(places))
        if is_copied:
            _copy_left(blocks, left[first:], stride, stop - first, depth)
        step = TILE_ROWS if is_copied else stride
        for j in range(0, smaller(columns, stop), TILE_COLUMNS):
            part = places[j : smaller(j + TILE_COLUMNS, columns)]
            for i in range(larger(first, j - j % TILE_ROWS), stop, TILE_ROWS):
                strip = blocks.left[(i - first) * depth :] if is_copied else left[i:]
                tile_product(strip, step, blocks.right[j * depth :], depth, blocks.tile)
                rows = places[i : smaller(i + TILE_ROWS, stop)]
                _subtract_tile(blocks.tile, target, height, rows, part)
