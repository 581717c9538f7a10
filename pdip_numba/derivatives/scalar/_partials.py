"""The table of partial derivatives, and arithmetic on the terms that carry them.

A term is a number times a node. Keeping the number outside the graph means that linear and
quadratic parts of a model differentiate to constants without adding any node.
"""

import math

from pdip_numba._native import is_finite, kernel
from pdip_numba.derivatives.scalar._graph import (
    Graph,
    binary,
    constant,
    is_constant,
    multiply,
    unary,
)
from pdip_numba.derivatives.scalar._operations import Op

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
def _inverse(graph: Graph, a: int) -> int:
    return binary(graph, Op.DIVIDE, graph.one, a)


@kernel
def _square_plus(graph: Graph, a: int, shift: float) -> int:
    return binary(graph, Op.ADD, multiply(graph, a, a), constant(graph, shift))


@kernel
def _power_less(graph: Graph, base: int, exponent: int, drop: float) -> int:
    lowered = binary(graph, Op.SUBTRACT, exponent, constant(graph, drop))
    return binary(graph, Op.POWER, base, lowered)


@kernel
def _unary_slope(graph: Graph, node: int) -> Term:
    op, a = graph.op[node], graph.left[node]
    if op == Op.NEGATIVE:
        return -1.0, graph.one
    if op == Op.SQUARE:
        return 2.0, a
    if op == Op.ABSOLUTE:
        return 1.0, unary(graph, Op.SIGN, a)
    if op == Op.SQRT:
        return 0.5, _inverse(graph, node)
    if op == Op.EXP or op == Op.EXPM1:
        return 1.0, unary(graph, Op.EXP, a)
    if op == Op.LOG or op == Op.LOG1P:
        return 1.0, _inverse(graph, a if op == Op.LOG else binary(graph, Op.ADD, a, graph.one))
    if op == Op.SIN or op == Op.SINH:
        return 1.0, unary(graph, Op.COS if op == Op.SIN else Op.COSH, a)
    if op == Op.COS:
        return -1.0, unary(graph, Op.SIN, a)
    if op == Op.COSH:
        return 1.0, unary(graph, Op.SINH, a)
    if op == Op.TAN:
        return 1.0, _square_plus(graph, node, 1.0)
    if op == Op.TANH:
        secant = _inverse(graph, unary(graph, Op.COSH, a))
        return 1.0, multiply(graph, secant, secant)
    if op == Op.ERF:
        exponent = unary(graph, Op.NEGATIVE, multiply(graph, a, a))
        return 2.0 / math.sqrt(math.pi), unary(graph, Op.EXP, exponent)
    # The inverse functions: the slope is a power of a^2 + 1 or of a^2 - 1.
    inner = _square_plus(graph, a, 1.0 if op == Op.ARCTAN or op == Op.ARCSINH else -1.0)
    if op == Op.ARCSIN or op == Op.ARCCOS:
        inner = unary(graph, Op.NEGATIVE, inner)
    if op != Op.ARCTAN and op != Op.ARCTANH:
        inner = unary(graph, Op.SQRT, inner)
    return -1.0 if op == Op.ARCCOS or op == Op.ARCTANH else 1.0, _inverse(graph, inner)


@kernel
def _unary_curvature(graph: Graph, node: int) -> Term:
    op, a = graph.op[node], graph.left[node]
    if op == Op.NEGATIVE or op == Op.ABSOLUTE or op == Op.SQUARE:
        return 2.0 if op == Op.SQUARE else 0.0, graph.one
    if op == Op.SIN or op == Op.COS or op == Op.SINH or op == Op.COSH:
        return -1.0 if op <= Op.COS else 1.0, node
    factor, slope = _unary_slope(graph, node)
    if op == Op.EXP or op == Op.EXPM1:
        return 1.0, slope
    if op == Op.TAN or op == Op.TANH:
        return 2.0 if op == Op.TAN else -2.0, multiply(graph, node, slope)
    if op == Op.ERF:
        return -2.0 * factor, multiply(graph, a, slope)
    squared = multiply(graph, slope, slope)
    if op == Op.LOG or op == Op.LOG1P:
        return -1.0, squared
    if op == Op.ARCTAN or op == Op.ARCTANH:
        return -2.0 * factor, multiply(graph, a, squared)
    cubed = multiply(graph, squared, slope)
    if op == Op.SQRT:
        return -0.25, cubed
    return 1.0 if op == Op.ARCSIN else -1.0, multiply(graph, a, cubed)


@kernel
def _inverse_square_radius(graph: Graph, a: int, b: int) -> int:
    return _inverse(graph, binary(graph, Op.ADD, multiply(graph, a, a), multiply(graph, b, b)))


@kernel
def slope(graph: Graph, node: int, side: int) -> Term:
    """The derivative of `node` with respect to its left (`side` 0) or right (1) operand."""
    op, a, b = graph.op[node], graph.left[node], graph.right[node]
    if not graph.varies[b if side else a]:
        return 0.0, graph.one
    if op == Op.ADD or op == Op.SUBTRACT:
        return -1.0 if side and op == Op.SUBTRACT else 1.0, graph.one
    if op == Op.MULTIPLY:
        return as_term(graph, a if side else b)
    if op == Op.DIVIDE:
        inverse = _inverse(graph, b)
        return (-1.0, multiply(graph, node, inverse)) if side else as_term(graph, inverse)
    if op == Op.POWER:
        if side:  # guarded, because 0^b is flat although log(0) is infinite
            return times(graph, (1.0, node), as_term(graph, unary(graph, Op.LOG, a)), True)
        return times(graph, as_term(graph, b), (1.0, _power_less(graph, a, b, 1.0)), True)
    if op == Op.ARCTAN2:
        scale = _inverse_square_radius(graph, a, b)
        return -1.0 if side else 1.0, multiply(graph, a if side else b, scale)
    if op == Op.MINIMUM or op == Op.MAXIMUM:
        low, high = (a, b) if op == Op.MINIMUM else (b, a)
        if side:
            return 1.0, binary(graph, Op.LESS, high, low)
        return 1.0, binary(graph, Op.LESS_EQUAL, low, high)
    if op == Op.SLOPE:
        return (0.0, graph.one) if side else as_term(graph, b)
    if op == Op.GATE:
        return 1.0 * side, unary(graph, Op.ABSOLUTE, unary(graph, Op.SIGN, a))
    return (0.0, graph.one) if side else _unary_slope(graph, node)


@kernel
def _power_curvature(graph: Graph, node: int, sides: int) -> Term:
    a, b = graph.left[node], graph.right[node]
    if sides == 0:
        factor = as_term(graph, multiply(graph, b, binary(graph, Op.SUBTRACT, b, graph.one)))
        return times(graph, factor, (1.0, _power_less(graph, a, b, 2.0)), True)
    log = unary(graph, Op.LOG, a)
    if sides == 2:
        return times(graph, (1.0, node), as_term(graph, multiply(graph, log, log)), True)
    mixed = binary(graph, Op.ADD, graph.one, multiply(graph, b, log))
    return times(graph, (1.0, _power_less(graph, a, b, 1.0)), (1.0, mixed), True)


@kernel
def curvature(graph: Graph, node: int, sides: int) -> Term:
    """The second derivative: twice by the left operand (`sides` 0), mixed (1) or the right (2)."""
    op, a, b = graph.op[node], graph.left[node], graph.right[node]
    none = (0.0, graph.one)
    if (sides < 2 and not graph.varies[a]) or (sides > 0 and not graph.varies[b]):
        return none
    if op == Op.SLOPE:  # the second differential is db da, and a mixed term counts twice
        return (0.5, graph.one) if sides == 1 else none
    if op >= Op.NEGATIVE:
        return _unary_curvature(graph, node) if sides == 0 else none
    if op == Op.MULTIPLY and sides == 1:
        return 1.0, graph.one
    if op == Op.DIVIDE and sides > 0:
        inverse = _inverse(graph, b)
        squared = multiply(graph, inverse, inverse)
        return (-1.0, squared) if sides == 1 else (2.0, multiply(graph, node, squared))
    if op == Op.POWER:
        return _power_curvature(graph, node, sides)
    if op == Op.ARCTAN2:
        scale = _inverse_square_radius(graph, a, b)
        scale = multiply(graph, scale, scale)
        if sides == 1:
            gap = binary(graph, Op.SUBTRACT, multiply(graph, a, a), multiply(graph, b, b))
            return 1.0, multiply(graph, gap, scale)
        return 2.0 * (sides - 1), multiply(graph, multiply(graph, a, b), scale)
    return none
