"""The expression graph, stored as arrays.

A node is a number, larger than the numbers of its operands. The first nodes are the inputs:
the variables, the parameters, the objective's weight and the rows' weights, in that order.
Adding a node folds constants and reuses an equal node where there is one.

To find that, each node lists the first few whose later operand it is. These were mostly made just
before, and so are in the processor's cache, as the slots of a large hash table would not be. Only
constants, and nodes for which a list has no room, are hashed.
"""

from pdip_numba._native import (
    Arena,
    Floats,
    Indices,
    Record,
    allocate,
    float_bits,
    grown,
    grown_floats,
    is_finite,
    kernel,
    larger,
    new_floats,
    new_indices,
)
from pdip_numba.derivatives.primitives import Op, Trait, apply, has
from pdip_numba.derivatives.primitives._dispatch import most_registers

MAX_NODES = 40_000_000
_LISTED_USES = 8


class GraphTooLargeError(Exception):
    """The graph, or the work of differentiating it, passed its limit."""


class Graph(Record):
    arena: Arena
    variables: int
    parameters: int
    inputs: int
    size: int
    op: Indices
    left: Indices
    right: Indices
    value: Floats  # of a constant
    varies: Indices  # 1 where the derivative with respect to the variables may be nonzero
    last_use: Indices  # of a node as the later operand, or 0
    use_before: Indices  # the next in that list
    table: Indices  # open-addressed hash table of nodes, 0 for empty; its size is a power of two
    hashed: int
    zero: int
    one: int
    register_factor: Floats  # terms, while a partial derivative is worked out
    register_node: Indices


@kernel
def _find_slot(graph: Graph, op: int, left: int, right: int, value: float) -> int:
    """Where this node is in the hash table, or the empty slot where it belongs."""
    bits = float_bits(value)
    key = (left * 0x2545F491 + right * 0x9E3779B1 + op * 0x632BE5AB) ^ bits ^ (bits >> 32)
    mask = len(graph.table) - 1
    slot = (((key & 0x7FFFFFFF) * 0x7FEB352D) >> 20) & mask
    while graph.table[slot] != 0:
        node = graph.table[slot]
        if graph.left[node] == left and graph.right[node] == right and graph.op[node] == op:
            if float_bits(graph.value[node]) == bits:
                break
        slot = (slot + 1) & mask
    return slot


@kernel
def _reserve_nodes(graph: Graph, wanted: int) -> None:
    if wanted > MAX_NODES:
        raise GraphTooLargeError()
    arena = graph.arena
    capacity = 64
    while capacity < wanted:
        capacity *= 2
    graph.op = grown(arena, graph.op, capacity)
    graph.left = grown(arena, graph.left, capacity)
    graph.right = grown(arena, graph.right, capacity)
    graph.varies = grown(arena, graph.varies, capacity)
    graph.value = grown_floats(arena, graph.value, capacity)
    graph.last_use = grown(arena, graph.last_use, capacity)
    graph.use_before = grown(arena, graph.use_before, capacity)


@kernel
def _append(graph: Graph, op: int, left: int, right: int, value: float) -> int:
    node = graph.size
    if node == len(graph.op):
        _reserve_nodes(graph, node + 1)
    graph.size += 1
    graph.op[node], graph.left[node], graph.right[node], graph.value[node] = op, left, right, value
    if has(op, Trait.DIFFERENTIABLE):
        graph.varies[node] = graph.varies[left] | graph.varies[right]
    return node


@kernel(rare=True)
def _grow_table(graph: Graph) -> None:
    old = graph.table
    graph.table = new_indices(graph.arena, larger(2 * len(old), 256))
    for slot in range(len(old)):
        node = old[slot]
        if node != 0:
            op, value = graph.op[node], graph.value[node]
            graph.table[_find_slot(graph, op, graph.left[node], graph.right[node], value)] = node


@kernel
def _hashed(graph: Graph, op: int, left: int, right: int, value: float) -> int:
    if 2 * graph.hashed >= len(graph.table):
        _grow_table(graph)
    slot = _find_slot(graph, op, left, right, value)
    if graph.table[slot] == 0:
        graph.table[slot] = _append(graph, op, left, right, value)
        graph.hashed += 1
    return graph.table[slot]


@kernel
def _intern(graph: Graph, op: int, left: int, right: int) -> int:
    later = larger(left, right)
    node = graph.last_use[later]
    for _ in range(_LISTED_USES):
        if node == 0:
            node = _append(graph, op, left, right, 0.0)
            graph.use_before[node], graph.last_use[later] = graph.last_use[later], node
            return node
        if graph.left[node] == left and graph.right[node] == right and graph.op[node] == op:
            return node
        node = graph.use_before[node]
    return _hashed(graph, op, left, right, 0.0)


@kernel
def constant(graph: Graph, value: float) -> int:
    return _hashed(graph, Op.CONSTANT, 0, 0, value if value != 0.0 else 0.0)


@kernel
def new_graph(arena: Arena, variables: int, parameters: int, rows: int, expected: int) -> Graph:
    """A graph of inputs alone, with room for `expected` more nodes."""
    graph = allocate(arena, Graph)
    graph.arena = arena
    graph.variables = variables
    graph.parameters = parameters
    graph.inputs = variables + parameters + 1 + rows
    _reserve_nodes(graph, graph.inputs + expected)
    graph.size = graph.inputs
    for variable in range(variables):
        graph.varies[variable] = 1
    graph.register_factor = new_floats(arena, most_registers()[0])
    graph.register_node = new_indices(arena, most_registers()[0])
    graph.zero = constant(graph, 0.0)
    graph.one = constant(graph, 1.0)
    return graph


@kernel(inline=True)
def is_constant(graph: Graph, node: int) -> bool:
    return graph.op[node] == Op.CONSTANT


@kernel
def unary(graph: Graph, op: int, a: int) -> int:
    if is_constant(graph, a):
        return constant(graph, apply(op, graph.value[a], 0.0))
    if op == Op.NEGATIVE and graph.op[a] == Op.NEGATIVE:
        return graph.left[a]
    return _intern(graph, op, a, a)


@kernel
def multiply(graph: Graph, a: int, b: int) -> int:
    """A product. A constant factor comes first."""
    if is_constant(graph, b) or (b < a and not is_constant(graph, a)):
        a, b = b, a
    if a == graph.zero or b == graph.zero:
        return graph.zero
    if a == graph.one:
        return b
    if is_constant(graph, b):
        return constant(graph, graph.value[a] * graph.value[b])
    return _intern(graph, Op.SQUARE if a == b else Op.MULTIPLY, a, b)


@kernel
def _power(graph: Graph, base: int, exponent: int) -> int:
    """Small whole powers become products, which cost a tenth as much as `pow`."""
    p = graph.value[exponent]
    if not is_constant(graph, exponent) or not is_finite(p):
        return _intern(graph, Op.POWER, base, exponent)
    if p == 0.5:
        return unary(graph, Op.SQRT, base)
    if abs(p) > 16.0 or p != int(p):
        return _intern(graph, Op.POWER, base, exponent)
    result, remaining = graph.one, int(abs(p))
    while remaining > 0:
        if remaining & 1:
            result = multiply(graph, result, base)
        remaining >>= 1
        if remaining > 0:
            base = multiply(graph, base, base)
    return result if p >= 0.0 else _intern(graph, Op.DIVIDE, graph.one, result)


@kernel
def binary(graph: Graph, op: int, a: int, b: int) -> int:
    if is_constant(graph, a) and is_constant(graph, b) and op != Op.ARGUMENT:
        return constant(graph, apply(op, graph.value[a], graph.value[b]))
    if op == Op.MULTIPLY:
        return multiply(graph, a, b)
    if op == Op.POWER:
        return _power(graph, a, b)
    if op == Op.ADD:
        if a == graph.zero or b == graph.zero:
            return a + b - graph.zero
        if b < a:
            a, b = b, a
    elif (op == Op.SUBTRACT and b == graph.zero) or (op == Op.DIVIDE and b == graph.one):
        return a
    elif op == Op.GATE and (is_constant(graph, a) or b == graph.zero):
        return graph.zero if a == graph.zero else b
    return _intern(graph, op, a, b)


@kernel
def operation(graph: Graph, op: int, a: int, b: int) -> int:
    """Unary or binary."""
    return unary(graph, op, a) if has(op, Trait.UNARY) else binary(graph, op, a, b)


@kernel
def select(graph: Graph, condition: int, if_true: int, if_false: int) -> int:
    otherwise = binary(graph, Op.EQUAL, condition, graph.zero)
    taken = binary(graph, Op.GATE, condition, if_true)
    return binary(graph, Op.ADD, taken, binary(graph, Op.GATE, otherwise, if_false))


@kernel
def reduce_pairwise(graph: Graph, op: int, nodes: Indices) -> int:
    """Combine `nodes` (overwritten, not empty) as a balanced tree, whose levels run as vectors."""
    count = len(nodes)
    while count > 1:
        for k in range(count // 2):
            nodes[k] = binary(graph, op, nodes[2 * k], nodes[2 * k + 1])
        if count & 1:
            nodes[count // 2] = nodes[count - 1]
        count = (count + 1) // 2
    return nodes[0]


@kernel
def add_nodes(
    graph: Graph, op: Indices, left: Indices, right: Indices, value: Floats, roots: Indices
) -> None:
    """Copy in what `roots` need of a list of nodes, and renumber `roots` to match.

    The list starts with the variables and the parameters, and operands precede their uses.
    """
    renamed = new_indices(graph.arena, len(op))
    for k in range(len(roots)):
        renamed[roots[k]] = 1
    for node in range(len(op) - 1, -1, -1):
        if renamed[node] != 0 and has(op[node], Trait.COMPUTED):
            renamed[left[node]] = renamed[right[node]] = 1
    for node in range(len(op)):
        if renamed[node] == 0:
            continue
        if op[node] == Op.INPUT:
            renamed[node] = node
        elif op[node] == Op.CONSTANT:
            renamed[node] = constant(graph, value[node])
        else:
            renamed[node] = operation(graph, op[node], renamed[left[node]], renamed[right[node]])
    for k in range(len(roots)):
        roots[k] = renamed[roots[k]]
