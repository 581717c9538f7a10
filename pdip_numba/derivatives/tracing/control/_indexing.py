"""Read a table at a traced place, as a right side does with ``doses[int(t // 24)]``."""

from typing import Any

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import has_nodes, refuse
from pdip_numba.derivatives.tracing._values import Array, Scalar, cells_of, from_cells, node
from pdip_numba.derivatives.tracing.libraries._numpy._interpolation import look_up
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import without_nan


def item_at(table: Any, index: Scalar) -> Any:
    """``table[index]``, and NaN beyond its ends."""
    cells = cells_of(table)
    count, columns = len(cells), cells.reshape(len(cells), -1).T
    edges = np.arange(-count - 0.5, count, dtype=float)

    def constant(column: Any) -> Any:
        return look_up(index, edges, np.r_[np.nan, column, column, np.nan])

    if has_nodes(cells):
        is_chosen = constant(np.arange(count)) == np.arange(count)
        outside = constant(np.zeros(count))
        found = [np.sum(node(Op.GATE, is_chosen, Array(column))) + outside for column in columns]
    else:
        found = [constant(column) for column in columns]
    return from_cells(cells_of(found).reshape(cells.shape[1:]))


def place_among(edges: Any, keys: Any, side: str = "left") -> Any:
    """``np.searchsorted``, for constant edges."""
    edges = cells_of(edges)
    if has_nodes(edges) or (np.diff(edges) < 0).any():
        refuse("it searches among edges that are not constant and rising")
    edges = np.nextafter(edges, np.inf) if side == "left" else edges
    return look_up(without_nan(keys, np.inf), edges, np.arange(len(edges) + 1.0))  # NaN is last
