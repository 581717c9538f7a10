"""Find a graph's kinks: absolute values, minima, maxima, continuous choices, and tips of 2-norms.

A choice is written ``where(u > 0, a * u, b * u)``, or as a product ``u * where(u > 0, a, b)``.
"""

import math

from pdip_numba._native import Floats, Indices, Record, allocate, kernel, new_floats, new_indices
from pdip_numba.derivatives.primitives import Op, Trait, apply, has
from pdip_numba.derivatives.scalar._graph import Graph

_SAMPLES = 3
_SAME_RATIO = 1e-7
_TANGLED = -1
TIP = 2  # in place of a convexity: the square root of a sum of squares
_REACHED, _LINEARLY = 1, 2


class Found(Record):
    count: int
    convexity: Indices  # for each node: 1, -1 or TIP for a kink, and otherwise 0
    # For a node that depends on x through one comparison alone, that comparison. Otherwise 0 if it
    # does not depend on x, and _TANGLED if it does.
    governor: Indices
    samples: Floats  # every node's value at a few irregular points, which share their parameters
    if_true: Floats  # a governed node's value either way
    if_false: Floats


@kernel(inline=True)
def _is_comparison(graph: Graph, node: int) -> bool:
    return graph.op[node] == Op.LESS or graph.op[node] == Op.LESS_EQUAL


@kernel
def _negated(graph: Graph, node: int) -> int:
    """The comparison that this node denies, or -1."""
    is_denial = graph.op[node] == Op.EQUAL and graph.right[node] == graph.zero
    return graph.left[node] if is_denial and _is_comparison(graph, graph.left[node]) else -1


@kernel
def as_choice(graph: Graph, node: int) -> tuple[int, int, int]:
    """If the node is ``where(comparison, a, b)``, those three. Otherwise the first is -1."""
    op, left, right = graph.op[node], graph.left[node], graph.right[node]
    if op == Op.ADD and graph.op[left] == Op.GATE and graph.op[right] == Op.GATE:
        if _negated(graph, graph.left[right]) == graph.left[left]:
            return graph.left[left], graph.right[left], graph.right[right]
        if _negated(graph, graph.left[left]) == graph.left[right]:
            return graph.left[right], graph.right[right], graph.right[left]
    elif op == Op.GATE:
        if _is_comparison(graph, left):
            return left, right, graph.zero
        if _negated(graph, left) >= 0:
            return _negated(graph, left), graph.zero, right
    return -1, 0, 0


@kernel
def stepped_factor(graph: Graph, found: Found, node: int) -> tuple[int, int]:
    """If the node is a product with a governed node, or a quotient: that node, and the other."""
    op, left, right = graph.op[node], graph.left[node], graph.right[node]
    if (op == Op.MULTIPLY or op == Op.DIVIDE) and found.governor[right] > 0:
        return right, left
    return (left, right) if op == Op.MULTIPLY and found.governor[left] > 0 else (-1, 0)


@kernel
def _sample(graph: Graph, sample: int, value: Floats) -> None:
    for node in range(len(value)):
        if node < graph.inputs:
            shift = sample if node < graph.variables else 0
            value[node] = 0.7 + 0.25 * math.sin(1.0 + 2.4 * (node + 1) * (node + 2 + 3 * shift))
        elif graph.op[node] == Op.CONSTANT:
            value[node] = graph.value[node]
        else:
            value[node] = apply(graph.op[node], value[graph.left[node]], value[graph.right[node]])


@kernel
def _find_governors(graph: Graph, found: Found) -> None:
    governor, if_true, if_false = found.governor, found.if_true, found.if_false
    for node in range(len(governor)):
        op, a, b = graph.op[node], graph.left[node], graph.right[node]
        if_true[node] = if_false[node] = found.samples[node]
        if not has(op, Trait.COMPUTED):
            governor[node] = _TANGLED if node < graph.variables else 0
        elif _is_comparison(graph, node) and (graph.varies[a] or graph.varies[b]):
            governor[node], if_true[node], if_false[node] = node, 1.0, 0.0
        elif governor[a] == 0 or governor[b] == 0 or governor[a] == governor[b]:
            governor[node] = governor[a] if governor[a] != 0 else governor[b]
            if_true[node] = apply(op, if_true[a], if_true[b])
            if_false[node] = apply(op, if_false[a], if_false[b])
        else:
            governor[node] = _TANGLED


@kernel
def _convexity(graph: Graph, found: Found, node: int) -> int:
    """1 for a choice of the larger branch, -1 for the smaller, and 0 for what is no kink.

    A choice is continuous if its branches differ by a multiple of what it compares.
    """
    op, size, first = graph.op[node], len(found.governor), 0.0
    comparison, a, b = as_choice(graph, node)
    step, other = stepped_factor(graph, found, node)
    comparison = found.governor[step] if step >= 0 else comparison
    if comparison < 0 or found.governor[comparison] != comparison:
        return 0
    for sample in range(_SAMPLES):
        value = found.samples[sample * size :]
        gap = value[a] - value[b]
        if step >= 0:
            gap = apply(op, value[other], found.if_true[step]) - apply(
                op, value[other], found.if_false[step]
            )
        ratio = gap / (value[graph.right[comparison]] - value[graph.left[comparison]])
        first = first if sample else ratio
        if not abs(ratio - first) < _SAME_RATIO * abs(first):
            return 0
    return 1 if first > 0.0 else -1


@kernel
def _find_sums_of_squares(graph: Graph, inputs_may_be: bool, is_sum: Indices) -> None:
    for node in range(len(is_sum)):
        op, a, b = graph.op[node], graph.left[node], graph.right[node]
        if node < graph.variables:
            is_sum[node] = inputs_may_be
        elif op == Op.ADD:
            is_sum[node] = is_sum[a] & is_sum[b]
        elif (op == Op.MULTIPLY or op == Op.DIVIDE) and not graph.varies[b]:
            is_sum[node] = is_sum[a]
        elif op == Op.MULTIPLY and not graph.varies[a]:
            is_sum[node] = is_sum[b]
        else:
            is_sum[node] = op == Op.SQUARE


@kernel
def _passes_linearly(graph: Graph, node: int) -> bool:
    """A norm can only draw a solution to its tip through such nodes, and not as a divisor, say."""
    op, a, b = graph.op[node], graph.left[node], graph.right[node]
    if op == Op.MULTIPLY or op == Op.DIVIDE:
        return not graph.varies[b] or (op == Op.MULTIPLY and not graph.varies[a])
    return (
        op == Op.ADD
        or op == Op.SUBTRACT
        or op == Op.NEGATIVE
        or op == Op.GATE
        or op == Op.MAXIMUM
        or op == Op.MINIMUM
    )


@kernel
def find_kinks(graph: Graph, size: int, roots: Indices, is_block: bool) -> Found:
    """Those that the derivatives of `roots`, among the first `size` nodes, pass through.

    The inputs of an array program's block may be sums of squares that another block formed.
    """
    arena = graph.arena
    found, is_reached = allocate(arena, Found), new_indices(arena, size)
    found.convexity, found.governor = new_indices(arena, size), new_indices(arena, size)
    found.if_true, found.if_false = new_floats(arena, size), new_floats(arena, size)
    found.samples = new_floats(arena, _SAMPLES * size)
    for sample in range(_SAMPLES):
        _sample(graph, sample, found.samples[sample * size :][:size])
    _find_governors(graph, found)
    is_sum = new_indices(arena, size)
    _find_sums_of_squares(graph, is_block, is_sum)
    for k in range(len(roots)):
        is_reached[roots[k]] = _REACHED | _LINEARLY
    for node in range(size - 1, graph.inputs - 1, -1):
        op, left, right = graph.op[node], graph.left[node], graph.right[node]
        if not (is_reached[node] and graph.varies[node] and has(op, Trait.DIFFERENTIABLE)):
            continue
        if op == Op.ABSOLUTE or op == Op.MAXIMUM or op == Op.MINIMUM:
            found.convexity[node] = -1 if op == Op.MINIMUM else 1
        elif op == Op.SQRT:
            found.convexity[node] = TIP if is_sum[left] and is_reached[node] & _LINEARLY else 0
        else:
            found.convexity[node] = _convexity(graph, found, node)
        if op == Op.ADD and as_choice(graph, node)[0] >= 0:  # its gates are not choices apart
            left, right = graph.right[left], graph.right[right]
        reach = is_reached[node] if _passes_linearly(graph, node) else _REACHED
        is_reached[right] |= reach
        is_reached[left] |= reach if op != Op.GATE else 0
        found.count += found.convexity[node] != 0
    return found
