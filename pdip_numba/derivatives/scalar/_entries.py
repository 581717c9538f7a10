"""A growing list of sparse derivative entries, each a term."""

from pdip_numba._native import (
    Floats,
    Indices,
    Record,
    grown,
    grown_floats,
    is_finite,
    kernel,
    new_indices,
)
from pdip_numba.derivatives.primitives import Op, Trait, has
from pdip_numba.derivatives.scalar._graph import (
    MAX_NODES,
    Graph,
    GraphTooLargeError,
    is_constant,
)
from pdip_numba.derivatives.scalar._partials import Term


class Entries(Record):
    size: int
    row: Indices
    column: Indices
    factor: Floats
    node: Indices


@kernel
def append(graph: Graph, entries: Entries, row: int, column: int, term: Term) -> int:
    """Add an entry and return its position."""
    k = entries.size
    if k == len(entries.row):
        if k > MAX_NODES:
            raise GraphTooLargeError()
        capacity = 2 * k + 64
        entries.row = grown(graph.arena, entries.row, capacity)
        entries.column = grown(graph.arena, entries.column, capacity)
        entries.node = grown(graph.arena, entries.node, capacity)
        entries.factor = grown_floats(graph.arena, entries.factor, capacity)
    entries.row[k] = row
    entries.column[k] = column
    entries.factor[k], entries.node[k] = term
    entries.size += 1
    return k


@kernel
def _has_singular_constant(graph: Graph, size: int) -> bool:
    """As the data point t = 0 gives in ``(t / a) ** b``, or in ``exp(b * log(t))``."""
    for node in range(graph.inputs, size):
        for side in range(2 * graph.varies[node]):
            operand = graph.right[node] if side else graph.left[node]
            if graph.op[node] == Op.DIVIDE and operand == graph.zero:
                return True
            if graph.op[operand] == Op.CONSTANT and not is_finite(graph.value[operand]):
                return True
    return False


@kernel
def _hides_overflow(graph: Graph, node: int, may_overflow: Indices) -> bool:
    """As ``1 / (1 + exp(z))`` does, which is 0 and flat where the slope of `exp` is infinite."""
    op = graph.op[node]
    by_left = may_overflow[graph.left[node]] != 0 and op != Op.DIVIDE
    return has(op, Trait.LEVELS_OFF) and (by_left or may_overflow[graph.right[node]] != 0)


@kernel
def mark_guarded(graph: Graph, size: int) -> Indices:
    """Flag the nodes whose derivatives need guarded products, in which 0 times anything is 0.

    A branch that is not taken has weight 0 and may hold NaN, and so does an overflow that is
    hidden. All nodes need them if a constant makes some slopes 0 and others infinite, and those
    beneath a power do if such a number may come as a parameter.
    """
    flagged, may_overflow = new_indices(graph.arena, size), new_indices(graph.arena, size)
    for node in range(graph.inputs, size):
        a, b = graph.left[node], graph.right[node]
        overflows = has(graph.op[node], Trait.OVERFLOWS) and not is_constant(graph, b)
        may_overflow[node] = overflows | may_overflow[a] | may_overflow[b]
    is_singular = _has_singular_constant(graph, size)
    for node in range(size - 1, graph.inputs - 1, -1):
        op = graph.op[node]
        is_risky = (
            is_singular or has(op, Trait.CHOOSES) or (op == Op.POWER and graph.parameters > 0)
        )
        if op != Op.CONSTANT and (
            is_risky or flagged[node] or _hides_overflow(graph, node, may_overflow)
        ):
            flagged[node] = flagged[graph.left[node]] = flagged[graph.right[node]] = 1
    return flagged
