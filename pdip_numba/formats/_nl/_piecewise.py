"""AMPL's piecewise-linear terms.

Few models have them. The reader calls this through Python, so it is compiled only when one comes.
"""

import math

from pdip_numba._native import Indices, Outcome, Record, kernel
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.scalar._graph import Graph, binary, multiply
from pdip_numba.formats._nl._tokens import BadTokenError


class Term(Record):
    operands: Indices  # slopes with the breakpoints between them, and then the argument
    node: int


@kernel
def add_piecewise_linear(graph: Graph, term: Term) -> int:
    """The line of the piece that holds 0, where the term is 0, and a hinge for each breakpoint.

    Each hinge opens away from 0, so that a far breakpoint costs no accuracy.
    """
    operands = term.operands
    x, slope, total, last = operands[len(operands) - 1], operands[0], graph.zero, -math.inf
    for k in range(len(operands) - 1):
        if graph.op[operands[k]] != Op.CONSTANT:
            raise BadTokenError("a piecewise-linear term's slopes and breakpoints must be numbers")
    for k in range(1, len(operands) - 1, 2):
        point, a, b = graph.value[operands[k]], x, operands[k]
        if point < last:
            raise BadTokenError("a piecewise-linear term's breakpoints must not decrease")
        if point < 0.0:
            slope, a, b = operands[k + 1], b, a
        hinge = binary(graph, Op.MAXIMUM, binary(graph, Op.SUBTRACT, a, b), graph.zero)
        bend = binary(graph, Op.SUBTRACT, operands[k + 1], operands[k - 1])
        total, last = binary(graph, Op.ADD, total, multiply(graph, bend, hinge)), point
    term.node = binary(graph, Op.ADD, multiply(graph, slope, x), total)
    return Outcome.OK
