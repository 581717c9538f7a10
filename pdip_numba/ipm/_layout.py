"""Lay out the Newton system's matrix: which rows are condensed, and where each entry goes."""

from pdip_numba._native import Arena, Bytes, Indices, allocate, kernel, new_floats, new_indices
from pdip_numba.callbacks._interface import Model
from pdip_numba.ipm._state import Layout
from pdip_numba.linalg._interface import Matrix

CONDENSED = -1
_LONGEST_CONDENSED_ROW = 12  # a longer one would put a large dense block in the matrix


@kernel
def _choose_condensed_rows(model: Model, layout: Layout, keeps: Bytes) -> int:
    """Short rows are condensed; the others get an unknown. Returns the order."""
    order = model.variables + model.border
    for i in range(model.rows):
        length = model.jacobian_start[i + 1] - model.jacobian_start[i]
        if keeps[i] or length > _LONGEST_CONDENSED_ROW:
            layout.row_position[i] = order
            order += 1
        else:
            layout.row_position[i] = CONDENSED
    return order


@kernel
def _list_products(arena: Arena, model: Model, layout: Layout, first: Indices) -> Indices:
    """Link the products J[i, a] J[i, b] of condensed rows, b <= a, into a list for each column a.

    `product_position` is left holding each product's column b.
    """
    start, column = model.jacobian_start, model.jacobian_column
    count = 0
    for i in range(model.rows):
        if layout.row_position[i] == CONDENSED:
            count += (start[i + 1] - start[i]) * (start[i + 1] - start[i] + 1) // 2
    if count + len(column) + len(model.hessian_column) + len(first) + model.rows >= 2**31:
        raise MemoryError("the Newton system has too many entries")
    layout.product_position, following = new_indices(arena, count), new_indices(arena, count)
    count = 0
    for i in range(model.rows):
        if layout.row_position[i] == CONDENSED:
            for a in range(start[i], start[i + 1]):
                for b in range(start[i], a + 1):
                    layout.product_position[count] = column[b]
                    following[count] = first[column[a]]
                    count += 1
                    first[column[a]] = count  # 0 ends a list
    return following


@kernel(inline=True)
def _entry(matrix: Matrix, row: int, column: int, latest: Indices) -> int:
    """The position of an entry in the row being written, which gains it if need be."""
    if latest[column] < matrix.start[row]:
        latest[column] = matrix.start[row + 1]
        matrix.column[latest[column]] = column
        matrix.start[row + 1] += 1
    return latest[column]


@kernel
def new_layout(arena: Arena, model: Model, keeps: Bytes) -> Layout:
    """The rows flagged in `keeps` get an unknown of their own, however short they are."""
    layout, primal = allocate(arena, Layout), model.variables + model.border
    layout.row_position = new_indices(arena, model.rows)
    order = _choose_condensed_rows(model, layout, keeps)
    first, latest = new_indices(arena, primal), new_indices(arena, order)
    following = _list_products(arena, model, layout, first)
    layout.matrix = matrix = allocate(arena, Matrix)
    most = order + len(model.hessian_column) + len(following) + len(model.jacobian_column)
    matrix.order = order
    matrix.start, matrix.column = new_indices(arena, order + 1), new_indices(arena, most)
    layout.hessian_position = new_indices(arena, len(model.hessian_column))
    i = 0
    for row in range(order):
        matrix.start[row + 1], latest[row] = matrix.start[row], -1
        _entry(matrix, row, row, latest)
        if row < primal:
            for k in range(model.hessian_start[row], model.hessian_start[row + 1]):
                layout.hessian_position[k] = _entry(matrix, row, model.hessian_column[k], latest)
            link = first[row]
            while link != 0:
                column = layout.product_position[link - 1]
                layout.product_position[link - 1] = _entry(matrix, row, column, latest)
                link = following[link - 1]
        else:
            while layout.row_position[i] != row:
                i += 1
            for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
                _entry(matrix, row, model.jacobian_column[k], latest)
    matrix.column = matrix.column[: matrix.start[order]]
    matrix.value, matrix.vector = new_floats(arena, len(matrix.column)), new_floats(arena, order)
    return layout
