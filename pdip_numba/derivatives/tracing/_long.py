"""Record operations on long arrays as steps, so that each costs little more than NumPy's own.

An array with one long axis and few other entries is recorded column by column. Then a broadcast
or a sum along the short axes is arithmetic on columns, and joins the formula around it.
"""

import math
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Gather, Map, Operand, Product, Run, Scatter
from pdip_numba.derivatives.tracing._record import ACTIVE, has_nodes, holds_node, node_in

FEW = 24  # columns
_LARGE_PRODUCT = 1000  # multiplications
_SPARSE_SHARE = 0.1


def operand_of(cells: Floats) -> Operand:
    """A vector of cells in its shortest form. It shares no memory with them."""
    size, first = len(cells), cells.item(0)
    if size == 1 or cells.strides[0] == 0:
        node = node_in(first)
        return first if node < 0 else ACTIVE.get().checked(Run(node, 0), size)
    if not has_nodes(cells):
        return cells.copy()
    bits, node = cells.view(np.int64), node_in(first)
    step = int(bits[1]) - int(bits[0])
    if node >= 0 and node_in(cells.item(-1)) == node + step * (size - 1) >= 0:
        if (bits[1:] - bits[:-1] == step).all():
            return ACTIVE.get().checked(Run(node, step), size)
    is_node, nodes = holds_node(cells), bits.astype(np.int32)
    if is_node.all():
        return ACTIVE.get().checked(Gather(nodes), size)
    gather = Gather(np.where(is_node, nodes, -1), np.where(is_node, 0.0, cells))
    return ACTIVE.get().checked(gather, size)


def whole(cells: Floats) -> tuple[Operand, int]:
    """All of an array, by rows, as a step's operand."""
    return operand_of(cells.reshape(-1)), cells.size


def long_axis(shape: tuple[int, ...]) -> int | None:
    """The axis along which to record an array of this shape column by column, if there is one."""
    longest = max(shape)
    is_long = longest >= ACTIVE.get().shortest_step
    return shape.index(longest) if is_long and math.prod(shape) <= FEW * longest else None


def record_map(op: int, operands: list[Floats], shape: tuple[int, ...]) -> Floats:
    recording, size = ACTIVE.get(), math.prod(shape)
    recording.require_room_for_step(size)
    if (axis := long_axis(shape)) is None or shape[axis] == size:
        flat = [k.reshape(-1) if k.size in (1, size) else _spread(k, shape) for k in operands]
        step = Map(size, [(operand_of(k), size) for k in flat], op)
        return recording.add_step(step).reshape(shape)
    size, result = shape[axis], np.empty(shape)
    arrays = [np.moveaxis(np.broadcast_to(k, shape), axis, -1) for k in operands]
    columns = np.moveaxis(result, axis, -1)
    for index in np.ndindex(columns.shape[:-1]):
        step = Map(size, [(operand_of(k[index]), size) for k in arrays], op)
        columns[index] = recording.add_step(step)
    return result


def _spread(cells: Floats, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(cells, shape).reshape(-1)


def record_sums(cells: Floats) -> Floats:
    """The sum of each column of a matrix."""
    recording, (length, width) = ACTIVE.get(), cells.shape
    if width <= FEW and length >= recording.shortest_step:
        return np.concatenate([recording.add_step(Scatter(1, [whole(k)])) for k in cells.T])
    if cells.flags.f_contiguous:
        return record_scatter(cells.T, np.repeat(np.arange(width), length), width)
    return record_scatter(cells, np.tile(np.arange(width), length), width)


def record_scatter(cells: Floats, rows: Any, size: int, factors: Any = None) -> Floats:
    factors = None if factors is None else np.array(factors, float)
    return ACTIVE.get().add_step(Scatter(size, [whole(cells)], rows.astype(np.int32), factors))


def is_worth_a_product(matrix: Floats, columns: int) -> bool:
    """Whether a constant matrix is large, and dense enough not to be listed by its entries."""
    if matrix.size * columns < _LARGE_PRODUCT:
        return False
    sample = matrix[:: 1 + matrix.size // 100_000]  # a wrong guess would only be slower
    return bool(np.count_nonzero(sample) > _SPARSE_SHARE * sample.size)


def record_product(matrix: Floats, cells: Floats, change_only: bool = False) -> Floats:
    """A matrix, which counts as constant, times a matrix of cells."""
    recording, (rows, inner), columns = ACTIVE.get(), matrix.shape, cells.shape[1]
    left = whole(matrix) if has_nodes(matrix) else (recording.copy_of(matrix), matrix.size)
    if columns <= FEW and rows >= max(recording.shortest_step, inner):
        steps = [Product(rows, [left, whole(k)], (rows, inner, 1), change_only) for k in cells.T]
        return np.column_stack([recording.add_step(step) for step in steps])
    step = Product(rows * columns, [left, whole(cells)], (rows, inner, columns), change_only)
    return recording.add_step(step).reshape(rows, columns)
