"""The instructions for nodes that follow one another, as in a recurrence.

Their derivatives are numbers here, not more nodes as on a tape, so they take no time to build.
"""

import math

from pdip_numba._native import Record, kernel
from pdip_numba.derivatives.arrays.machine._format import floats, indices, times
from pdip_numba.derivatives.scalar._operations import Op, apply

# By the left operand and by the right; then twice by the left, mixed, and twice by the right.
Partials = tuple[float, float, float, float, float]
PARTIALS = 5


class Sequence(Record):
    first: int  # the nodes before it are inputs
    size: int
    op: int
    left: int
    right: int
    varies: int
    constants: int
    values: int
    adjoints: int
    partials: int  # the second ones are weighted by the adjoints


@kernel
def run_sequence(sequence: Sequence, scratch: int) -> None:
    ops, left, right = indices(sequence.op), indices(sequence.left), indices(sequence.right)
    values, constants = floats(sequence.values, scratch), floats(sequence.constants, scratch)
    for node in range(sequence.first, sequence.size):
        op, a, b = ops[node], values[left[node]], values[right[node]]
        if op == Op.MULTIPLY or op == Op.ADD:
            values[node] = a * b if op == Op.MULTIPLY else a + b
        else:
            values[node] = constants[node] if op == Op.CONSTANT else apply(op, a, b)


@kernel
def _unary_partials(op: int, a: float, value: float) -> tuple[float, float]:
    if op == Op.NEGATIVE or op == Op.ABSOLUTE:
        return -1.0 if op == Op.NEGATIVE else apply(Op.SIGN, a, a), 0.0
    if op == Op.SQUARE:
        return 2.0 * a, 2.0
    if op == Op.SQRT:
        return 0.5 / value, -0.25 / (value * a)
    if op == Op.EXP or op == Op.EXPM1:
        slope = value if op == Op.EXP else math.exp(a)
        return slope, slope
    if op == Op.LOG or op == Op.LOG1P:
        slope = 1.0 / (a if op == Op.LOG else 1.0 + a)
        return slope, -slope * slope
    if op == Op.SIN or op == Op.COS:
        return math.cos(a) if op == Op.SIN else -math.sin(a), -value
    if op == Op.SINH or op == Op.COSH:
        return math.cosh(a) if op == Op.SINH else math.sinh(a), value
    if op == Op.TAN:
        return 1.0 + value * value, 2.0 * value * (1.0 + value * value)
    if op == Op.TANH:
        slope = 1.0 / (math.cosh(a) * math.cosh(a))
        return slope, -2.0 * value * slope
    if op == Op.ERF:
        slope = 2.0 / math.sqrt(math.pi) * math.exp(-a * a)
        return slope, -2.0 * a * slope
    # The inverse functions: the slope is a power of 1 + a^2, of 1 - a^2 or of a^2 - 1.
    sign = 1.0 if op == Op.ARCTAN or op == Op.ARCSINH or op == Op.ARCCOSH else -1.0
    inner = sign * a * a + (-1.0 if op == Op.ARCCOSH else 1.0)
    if op == Op.ARCTAN or op == Op.ARCTANH:
        return 1.0 / inner, -2.0 * sign * a / (inner * inner)
    slope = (-1.0 if op == Op.ARCCOS else 1.0) / math.sqrt(inner)
    return slope, -sign * a * slope / inner


@kernel
def _partials(op: int, a: float, b: float, value: float) -> Partials:
    if op == Op.MULTIPLY:
        return b, a, 0.0, 1.0, 0.0
    if op == Op.ADD or op == Op.SUBTRACT:
        return 1.0, 1.0 if op == Op.ADD else -1.0, 0.0, 0.0, 0.0
    if op == Op.DIVIDE:
        return 1.0 / b, -value / b, 0.0, -1.0 / (b * b), 2.0 * value / (b * b)
    if op == Op.POWER:
        log, lower = math.log(a), math.pow(a, b - 1.0)
        twice, mixed = times(b * (b - 1.0), math.pow(a, b - 2.0)), times(lower, 1.0 + b * log)
        return times(b, lower), times(value, log), twice, mixed, times(value, log * log)
    if op == Op.ARCTAN2:
        scale = 1.0 / (a * a + b * b)
        twice = 2.0 * a * b * scale * scale
        return b * scale, -a * scale, -twice, (a * a - b * b) * scale * scale, twice
    if op == Op.MINIMUM or op == Op.MAXIMUM:
        return 1.0 if value == a else 0.0, 0.0 if value == a else 1.0, 0.0, 0.0, 0.0
    if op == Op.GATE:
        return 0.0, 1.0 if a != 0.0 else 0.0, 0.0, 0.0, 0.0
    if op == Op.SLOPE:
        return b, 0.0, 0.0, 0.5, 0.0
    slope, curvature = _unary_partials(op, a, value)
    return slope, 0.0, curvature, 0.0, 0.0


@kernel
def run_sequence_back(sequence: Sequence, scratch: int) -> None:
    """Find each node's partial derivatives, and pass its adjoint on to its operands."""
    ops, left, right = indices(sequence.op), indices(sequence.left), indices(sequence.right)
    values, adjoints = floats(sequence.values, scratch), floats(sequence.adjoints, scratch)
    for node in range(sequence.size - 1, sequence.first - 1, -1):
        if indices(sequence.varies)[node]:
            a, b, weight = left[node], right[node], adjoints[node]
            by_a, by_b, by_aa, by_ab, by_bb = _partials(
                ops[node], values[a], values[b], values[node]
            )
            out = floats(sequence.partials, scratch)[PARTIALS * node :]
            out[0], out[1] = by_a, by_b
            out[2], out[3], out[4] = (
                times(weight, by_aa),
                times(weight, by_ab),
                times(weight, by_bb),
            )
            adjoints[a] += times(weight, by_a)
            adjoints[b] += times(weight, by_b)
