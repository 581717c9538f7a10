"""The matrix product inside both compiled factorisations, a register-sized tile at a time.

It is not a call of BLAS: the blocks are small, where BLAS's overhead shows, and BLAS would start
threads and could round differently from run to run.
"""

from pdip_numba._native import Floats, kernel
from pdip_numba._native.tiles import TILE_COLUMNS, TILE_ROWS, subtract_tile_column, tile_product

__all__ = [
    "PADDING",
    "TILE_COLUMNS",
    "TILE_ROWS",
    "TILE_SIZE",
    "subtract_tile_column",
    "subtract_tiles",
    "tile_product",
]

TILE_SIZE = TILE_ROWS * TILE_COLUMNS
# A tile at an edge reads past its block, so storage needs this much padding.
PADDING = TILE_ROWS


@kernel
def subtract_tiles(
    target: Floats, left: Floats, stride: int, rows: int, columns: int, packed: Floats, tile: Floats
) -> None:
    """Subtract a product from up to TILE_COLUMNS columns of `target`, stored like `left`."""
    for first in range(0, rows, TILE_ROWS):
        tile_product(left[first:], stride, packed, len(packed) // TILE_COLUMNS, tile)
        for j in range(columns):
            part, product = target[j * stride + first :], tile[j * TILE_ROWS :]
            if first + TILE_ROWS <= rows:
                subtract_tile_column(part, product)
            else:
                for i in range(rows - first):
                    part[i] -= product[i]
