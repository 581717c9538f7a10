"""Tell in one pass that a Hessian has a large dense block, before any of it is written down."""

from pdip_numba._native import kernel, larger, new_indices, smaller
from pdip_numba.derivatives.primitives import Op, Trait, has
from pdip_numba.derivatives.scalar._graph import Graph


@kernel
def densest_block(graph: Graph) -> int:
    """At least this many products come from the curvature of one node.

    Each node has the range of the variables that it depends on, and a count that is too low if
    anything: two operands' counts add up only if their ranges lie apart.
    """
    first, last = new_indices(graph.arena, graph.size), new_indices(graph.arena, graph.size)
    count, densest = new_indices(graph.arena, graph.size), 0
    for node in range(graph.size):
        op, a, b = graph.op[node], graph.left[node], graph.right[node]
        if node < graph.variables:
            first[node], last[node], count[node] = node, node, 1
        elif node >= graph.inputs and graph.varies[node]:
            if has(op, Trait.PRODUCT):
                densest = larger(densest, count[a] * count[b])
            elif op == Op.DIVIDE:
                densest = larger(densest, larger(count[a], count[b]) * count[b])
            elif has(op, Trait.UNARY) and not (has(op, Trait.LINEAR) or has(op, Trait.KINKED)):
                densest = larger(densest, count[a] * count[a])
            a, b = a if count[a] else b, b if count[b] else a
            first[node], last[node] = smaller(first[a], first[b]), larger(last[a], last[b])
            is_apart = last[a] < first[b] or last[b] < first[a]
            count[node] = count[a] + count[b] if is_apart else larger(count[a], count[b])
    return densest
