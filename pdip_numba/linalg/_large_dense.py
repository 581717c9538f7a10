"""The dense factorisation for large orders: wider panels, and updates that threads can share."""

import numpy as np

from pdip_numba._native import (
    Arena,
    Indices,
    Outcome,
    compiled_callback,
    is_finite,
    kernel,
    smaller,
)
from pdip_numba._native.threads import share_out
from pdip_numba.linalg._blocks import BLOCK, Blocks, new_blocks, set_right, subtract_product
from pdip_numba.linalg._dense import Dense, choose_pivot, eliminate, load, new_dense, solve_dense
from pdip_numba.linalg._interface import Factorization, Matrix, driven_from_python

WIDE_PANEL = 48
_COLUMNS_FOR_A_THREAD = 400  # a smaller update is over before a thread has started
_SINGULAR = -1


@kernel
def update_columns(
    dense: Dense, blocks: Blocks, counting: Indices, first: int, stop: int, column: int
) -> None:
    """Subtract the panel `first` to `stop` from a block of columns. `counting` is 0, 1, 2..."""
    n, a, depth = dense.order, dense.entries, stop - first
    count = smaller(BLOCK, n - column)
    for k in range(depth):
        set_right(blocks, k, depth, dense.scaled[k * n + column :], count, 1.0)
    target, panel = a[column * n + column :], a[first * n + column :]
    subtract_product(blocks, target, n, counting[: n - column], count, panel, n, depth)


@kernel
def _factor_panel(dense: Dense, matrix: Matrix, first: int) -> int:
    """Eliminate the panel that starts at this column, and return the column after it."""
    if first == 0:
        load(dense, matrix)
        matrix.negative = 0
    k = first
    while k < smaller(first + WIDE_PANEL, dense.order):
        size = choose_pivot(dense, first, k)
        matrix.negative += eliminate(dense, first, k, size)
        if not is_finite(dense.inverse[k]):
            return _SINGULAR
        k += size
    return k


def large_dense_factorization(arena: Arena, matrix: Matrix, threads: int) -> Factorization:
    n = matrix.order
    dense, counting = new_dense(arena, n, WIDE_PANEL), np.arange(n, dtype=np.int32)
    blocks = [new_blocks(arena) for _ in range(threads)]
    factor_panel, update = _factor_panel.compiled, update_columns.compiled

    def update_rest(first: int, stop: int) -> None:
        share_out(
            lambda k, column: update(dense, blocks[k], counting, first, stop, column),
            range(stop, n, BLOCK),
            min(threads, 1 + (n - stop) // _COLUMNS_FOR_A_THREAD),
        )

    def factor(address: int) -> int:
        first = 0
        while first < n:
            stop = factor_panel(dense, matrix, first)
            if stop == _SINGULAR:
                return Outcome.FAILED
            update_rest(first, stop)
            first = stop
        return Outcome.OK

    return driven_from_python(factor, compiled_callback(solve_dense, dense), pivots=True)
