"""The scalar graph inside a block."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdip_numba._native import OwnedArena
from pdip_numba.derivatives.arrays._blocks import NOT_QUADRATIC
from pdip_numba.derivatives.arrays._steps import Columns
from pdip_numba.derivatives.primitives import Op, Trait, having
from pdip_numba.derivatives.scalar._graph import Graph, add_nodes, new_graph

_DIVIDE = int(Op.DIVIDE)
_COMPUTED, _LINEAR, _PRODUCTS = map(having, (Trait.COMPUTED, Trait.LINEAR, Trait.PRODUCT))


def graph_of(
    columns: Columns, roots: Any, varying: int, fixed: int, weights: int
) -> tuple[Graph, Any]:
    """A graph of these nodes, which start with the inputs, and the roots' numbers in it."""
    roots = np.array(roots, np.int32)
    graph = new_graph(OwnedArena(), varying, fixed, weights, 2 * len(columns[0]))
    add_nodes(graph, *columns, roots)
    return graph, roots


def degrees(inputs: list[int], op: Sequence[int], left: Any, right: Any) -> list[int]:
    """Each node's degree as a polynomial in x, given those of the first ones."""
    found = inputs + [0] * (len(op) - len(inputs))
    for node in range(len(inputs), len(op)):
        if (kind := op[node]) in _COMPUTED:
            a, b = found[left[node]], found[right[node]]
            if kind in _LINEAR or (kind == _DIVIDE and b == 0):
                found[node] = max(a, b)
            elif a or b:
                found[node] = min(a + b, NOT_QUADRATIC) if kind in _PRODUCTS else NOT_QUADRATIC
    return found
