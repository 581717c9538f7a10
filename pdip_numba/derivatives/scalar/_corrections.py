"""Copy a graph with a correction that can smooth each of its kinks.

Every kink is ``weight * |d|`` plus something smooth. The correction is ``weight * (r - |d|)`` with
``r = sqrt(d^2 + width^2)``, which is what a barrier on the kink's epigraph would give. Its second
derivative is the primal-dual one, ``(1 - dual d / r) / r`` (Chan, Golub and Mulet, 1999): the true
one changes too fast for Newton's method as the width shrinks. The widths and then the duals are
parameters that follow the model's own. At a width of 0 the copy is the model itself.

The tip of a norm, ``sqrt(q)``, simply becomes ``sqrt(q + width^2)``, and has no use for its dual.
"""

import math

from pdip_numba._native import Indices, Record, allocate, kernel, new_indices
from pdip_numba.derivatives.primitives import Op, Trait, has
from pdip_numba.derivatives.scalar._entries import Entries
from pdip_numba.derivatives.scalar._first_order import gradients
from pdip_numba.derivatives.scalar._graph import Graph, binary, constant, multiply, operation, unary
from pdip_numba.derivatives.scalar._kinks import TIP, Found, as_choice, stepped_factor


class _Copy(Record):
    graph: Graph
    found: Found
    renamed: Indices
    if_true: Indices  # for a node that a comparison governs: what it is either way
    if_false: Indices
    slopes: Entries  # of the kinks' arguments, by the variables; empty in the first pass
    next_slope: int


@kernel
def _plus_or_minus(graph: Graph, condition: int) -> int:
    return binary(graph, Op.SUBTRACT, binary(graph, Op.ADD, condition, condition), graph.one)


@kernel
def _tangent(copy: _Copy, kink: int, d: int, is_nested: bool) -> int:
    """A node with the differential of d. For a kink of kinks it lies directly on the variables,
    since the Hessian of a tree of maxima would otherwise pass through every pair of its leaves."""
    graph, slopes, total = copy.graph, copy.slopes, copy.graph.zero
    while copy.next_slope < slopes.size and slopes.row[copy.next_slope] == kink:
        k = copy.next_slope
        if is_nested:
            slope = multiply(
                graph, constant(graph, slopes.factor[k]), unary(graph, Op.FREEZE, slopes.node[k])
            )
            total = binary(graph, Op.ADD, total, binary(graph, Op.SLOPE, slopes.column[k], slope))
        copy.next_slope += 1
    return d if total == graph.zero else total


@kernel
def _correction(graph: Graph, d: int, tangent: int, side: int, width: int, dual: int) -> int:
    """``r - |d|``, where the kink itself takes `side` for the slope of ``|d|``."""
    fixed = unary(graph, Op.FREEZE, d)
    square = binary(graph, Op.ADD, multiply(graph, fixed, fixed), multiply(graph, width, width))
    r = unary(graph, Op.SQRT, square)
    cosine = binary(graph, Op.DIVIDE, fixed, r)
    bend = binary(graph, Op.SUBTRACT, graph.one, multiply(graph, dual, cosine))
    value = binary(graph, Op.SUBTRACT, r, unary(graph, Op.ABSOLUTE, fixed))
    first = binary(graph, Op.SLOPE, d, binary(graph, Op.SUBTRACT, cosine, side))
    second = binary(graph, Op.SLOPE, tangent, binary(graph, Op.DIVIDE, bend, r))
    total = binary(
        graph, Op.ADD, binary(graph, Op.ADD, value, first), binary(graph, Op.SLOPE, tangent, second)
    )
    # A branch that is not taken may be NaN or infinite.
    is_finite = binary(graph, Op.LESS, r, constant(graph, math.inf))
    return binary(graph, Op.GATE, multiply(graph, unary(graph, Op.SIGN, width), is_finite), total)


@kernel
def _branches(source: Graph, node: int, copy: _Copy) -> tuple[int, int]:
    """In the copy: a choice's comparison, and by how much its first branch exceeds its second."""
    graph, renamed = copy.graph, copy.renamed
    comparison, a, b = as_choice(source, node)
    if comparison >= 0:
        return renamed[comparison], binary(graph, Op.SUBTRACT, renamed[a], renamed[b])
    step, other = stepped_factor(source, copy.found, node)
    a = binary(graph, source.op[node], renamed[other], copy.if_true[step])
    b = binary(graph, source.op[node], renamed[other], copy.if_false[step])
    return renamed[copy.found.governor[step]], binary(graph, Op.SUBTRACT, a, b)


@kernel
def _describe(source: Graph, node: int, copy: _Copy) -> tuple[int, int, int]:
    """In the copy: the kink's d, the slope that it takes for ``|d|``, and its weight."""
    graph, op, convexity = copy.graph, source.op[node], copy.found.convexity[node]
    a, b = copy.renamed[source.left[node]], copy.renamed[source.right[node]]
    if op == Op.ABSOLUTE:
        return a, unary(graph, Op.SIGN, a), graph.one
    if op == Op.MAXIMUM or op == Op.MINIMUM:
        side = _plus_or_minus(
            graph, binary(graph, Op.LESS_EQUAL if op == Op.MAXIMUM else Op.LESS, b, a)
        )
        return binary(graph, Op.SUBTRACT, a, b), side, constant(graph, 0.5 * convexity)
    comparison, d = _branches(source, node, copy)
    # Other parameters may make the larger branch the smaller, so the samples only settle a tie.
    taken = _plus_or_minus(graph, comparison)
    tie = multiply(graph, constant(graph, float(convexity)), binary(graph, Op.EQUAL, d, graph.zero))
    above, below = binary(graph, Op.LESS, graph.zero, d), binary(graph, Op.LESS, d, graph.zero)
    sign = binary(
        graph, Op.ADD, multiply(graph, taken, binary(graph, Op.SUBTRACT, above, below)), tie
    )
    return d, multiply(graph, taken, sign), multiply(graph, constant(graph, 0.5), sign)


@kernel
def _copy_node(source: Graph, node: int, copy: _Copy) -> None:
    graph, op, a, b = copy.graph, source.op[node], source.left[node], source.right[node]
    new = node
    if op == Op.CONSTANT:
        new = constant(graph, source.value[node])
    elif op == Op.GATE and copy.found.convexity[b] == TIP and a == source.left[b]:
        new = binary(graph, op, graph.left[copy.renamed[b]], copy.renamed[b])  # shut only at 0
    elif node >= source.inputs:
        new = operation(graph, op, copy.renamed[a], copy.renamed[b])
    copy.renamed[node] = copy.if_true[node] = copy.if_false[node] = new
    if copy.found.governor[node] == node and node > 0:
        copy.if_true[node], copy.if_false[node] = graph.one, graph.zero
    elif copy.found.governor[node] > 0:
        copy.if_true[node] = operation(graph, op, copy.if_true[a], copy.if_true[b])
        copy.if_false[node] = operation(graph, op, copy.if_false[a], copy.if_false[b])


@kernel
def _copy_all(source: Graph, copy: _Copy, arguments: Indices) -> bool:
    """Returns whether any kink's argument holds another kink."""
    graph, size, first_width = copy.graph, len(copy.renamed), source.variables + source.parameters
    holds_kink, kink, has_nested = new_indices(source.arena, size), 0, False
    for node in range(size):
        _copy_node(source, node, copy)
        if has(source.op[node], Trait.COMPUTED):
            holds_kink[node] = holds_kink[source.left[node]] | holds_kink[source.right[node]]
        if copy.found.convexity[node] == TIP:
            arguments[kink] = copy.renamed[node]
            square = multiply(graph, first_width + kink, first_width + kink)
            square = binary(graph, Op.ADD, copy.renamed[source.left[node]], square)
            copy.renamed[node] = unary(graph, Op.SQRT, square)
            _tangent(copy, kink, arguments[kink], False)  # only to pass over its slopes
            kink += 1
        elif copy.found.convexity[node] != 0:
            d, side, weight = _describe(source, node, copy)
            tangent = _tangent(copy, kink, d, holds_kink[node] != 0)
            width = first_width + kink
            correction = _correction(graph, d, tangent, side, width, width + len(arguments))
            copy.renamed[node] = binary(
                graph, Op.ADD, copy.renamed[node], multiply(graph, weight, correction)
            )
            has_nested |= holds_kink[node] != 0
            arguments[kink], holds_kink[node], kink = d, 1, kink + 1
    return has_nested


@kernel
def copy_with_corrections(
    source: Graph, found: Found, graph: Graph, roots: Indices, arguments: Indices, for_tape: bool
) -> None:
    """Fill `graph`, which has two more parameters for each kink. Renumber `roots` to match it, and
    list each kink's d in `arguments`. Only a tape needs `_tangent`: an array program's tangents
    are numbers."""
    arena, size = source.arena, len(found.convexity)
    copy = allocate(arena, _Copy)
    copy.graph, copy.found, copy.slopes = graph, found, allocate(arena, Entries)
    copy.renamed = new_indices(arena, size)
    copy.if_true, copy.if_false = new_indices(arena, size), new_indices(arena, size)
    if _copy_all(source, copy, arguments) and for_tape:
        copy.slopes = gradients(graph, graph.size, arguments)
        _copy_all(source, copy, arguments)
    for k in range(len(roots)):
        roots[k] = copy.renamed[roots[k]]
