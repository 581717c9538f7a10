"""The table's partial derivatives as new nodes, and arithmetic on the terms that carry them.

A term is a number times a node. Keeping the number outside the graph means that linear and
quadratic parts of a model differentiate to constants without adding any node.
"""

from pdip_numba._native import is_finite, kernel
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._dispatch import line_numbers, line_words, program_starts
from pdip_numba.derivatives.primitives._formulas import FIRST_LINE, PARTIALS
from pdip_numba.derivatives.scalar._graph import (
    Graph,
    binary,
    constant,
    is_constant,
    multiply,
    operation,
    unary,
)

Term = tuple[float, int]


@kernel
def as_term(graph: Graph, node: int) -> Term:
    if is_constant(graph, node) and is_finite(graph.value[node]):
        return graph.value[node], graph.one
    if graph.op[node] == Op.NEGATIVE:
        return -1.0, graph.left[node]
    factor = graph.left[node]
    if graph.op[node] == Op.MULTIPLY and is_constant(graph, factor):
        if is_finite(graph.value[factor]):
            return graph.value[factor], graph.right[node]
    return 1.0, node


@kernel
def times(graph: Graph, a: Term, b: Term, guarded: bool) -> Term:
    """A product. A `guarded` one is 0 whenever a factor is, whatever the other."""
    if a[0] == 0.0 or b[0] == 0.0:
        return 0.0, graph.one
    if guarded and a[1] != graph.one and b[1] != graph.one:
        return a[0] * b[0], binary(graph, Op.GUARDED_MULTIPLY, a[1], b[1])
    return a[0] * b[0], multiply(graph, a[1], b[1])


@kernel
def plus(graph: Graph, a: Term, b: Term) -> Term:
    if a[0] == 0.0 or b[0] == 0.0:
        return b if a[0] == 0.0 else a
    if a[1] == b[1]:
        return a[0] + b[0], a[1]
    if a[0] == b[0] or a[0] == -b[0]:
        return a[0], binary(graph, Op.ADD if a[0] == b[0] else Op.SUBTRACT, a[1], b[1])
    first = multiply(graph, constant(graph, a[0]), a[1])
    return 1.0, binary(graph, Op.ADD, first, multiply(graph, constant(graph, b[0]), b[1]))


@kernel
def _as_node(graph: Graph, term: Term) -> int:
    if term[0] == 1.0:
        return term[1]
    if term[0] == -1.0:
        return unary(graph, Op.NEGATIVE, term[1])
    return multiply(graph, constant(graph, term[0]), term[1])


@kernel(inline=True)
def _write(graph: Graph, register: int, node: int) -> None:
    is_number = is_constant(graph, node) and is_finite(graph.value[node])
    graph.register_factor[register] = graph.value[node] if is_number else 1.0
    graph.register_node[register] = graph.one if is_number else node


@kernel
def _run(graph: Graph, node: int, first: int, stop: int, weight: Term, guarded: bool) -> Term:
    """`weight` times the result of these lines of the table's programs, for `node`."""
    factors, nodes = graph.register_factor, graph.register_node
    _write(graph, 0, graph.left[node])
    _write(graph, 1, graph.right[node])
    _write(graph, 2, node)
    for line in range(first, stop):
        words, register = line_words()[3 * line :], FIRST_LINE + line - first
        op, a, b = (
            words[0],
            (factors[words[1]], nodes[words[1]]),
            (factors[words[2]], nodes[words[2]]),
        )
        if op == Op.CONSTANT:
            factors[register], nodes[register] = line_numbers()[line], graph.one
        elif op == Op.NEGATIVE:
            factors[register], nodes[register] = -a[0], a[1]
        elif op == Op.MULTIPLY or op == Op.GUARDED_MULTIPLY:
            if guarded and line == stop - 1:
                # The weight comes first: in log(1 / u) the slope of 1 / u underflows long before
                # the derivative does.
                a, weight = times(graph, weight, a, True), (1.0, graph.one)
            is_guarded = op == Op.GUARDED_MULTIPLY or (guarded and a[1] != b[1])
            factors[register], nodes[register] = times(graph, a, b, is_guarded)
        else:
            _write(graph, register, operation(graph, op, _as_node(graph, a), _as_node(graph, b)))
    last = FIRST_LINE + stop - 1 - first
    return times(graph, weight, (factors[last], nodes[last]), guarded)


@kernel
def _partial(graph: Graph, node: int, which: int, weight: Term, guarded: bool) -> Term:
    starts = program_starts()[PARTIALS * graph.op[node] + which :]
    first, stop = starts[0], starts[1]
    if first == stop or weight[0] == 0.0:
        return 0.0, graph.one
    op, source = line_words()[3 * first], line_words()[3 * first + 1]
    if stop == first + 1 and op == Op.CONSTANT:  # most nodes are sums
        return weight[0] * line_numbers()[first], weight[1]
    if op == Op.INPUT:  # or products
        given = node if source == 2 else graph.right[node] if source else graph.left[node]
        return times(graph, weight, as_term(graph, given), guarded)
    return _run(graph, node, first, stop, weight, guarded)


@kernel
def slope(graph: Graph, node: int, side: int, weight: Term, guarded: bool) -> Term:
    """`weight` times the derivative of `node` by its left (`side` 0) or right (1) operand."""
    if not graph.varies[graph.right[node] if side else graph.left[node]]:
        return 0.0, graph.one
    return _partial(graph, node, side, weight, guarded)


@kernel
def curvature(graph: Graph, node: int, sides: int, weight: Term, guarded: bool) -> Term:
    """The same for a second derivative: twice by the left (`sides` 0), mixed (1) or the right."""
    a, b = graph.left[node], graph.right[node]
    if (sides < 2 and not graph.varies[a]) or (sides > 0 and not graph.varies[b]):
        return 0.0, graph.one
    return _partial(graph, node, 2 + sides, weight, guarded)
