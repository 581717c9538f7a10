"""The instructions for nodes that follow one another, as in a recurrence.

Their derivatives are numbers here, not more nodes as on a tape, so they take no time to build.
"""

from pdip_numba._native import Record, kernel
from pdip_numba.derivatives.arrays.machine._format import floats, indices, times
from pdip_numba.derivatives.primitives import Op, apply
from pdip_numba.derivatives.primitives._dispatch import partials
from pdip_numba.derivatives.primitives._formulas import PARTIALS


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
def run_sequence_back(sequence: Sequence, scratch: int) -> None:
    """Find each node's partial derivatives, and pass its adjoint on to its operands."""
    ops, left, right = indices(sequence.op), indices(sequence.left), indices(sequence.right)
    values, adjoints = floats(sequence.values, scratch), floats(sequence.adjoints, scratch)
    for node in range(sequence.size - 1, sequence.first - 1, -1):
        if indices(sequence.varies)[node]:
            a, b, weight = left[node], right[node], adjoints[node]
            by_a, by_b, by_aa, by_ab, by_bb = partials(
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
            if ops[node] == Op.DIVIDE:  # the weight first, since -y / b may underflow by itself
                weight, by_b = times(weight, values[node]), -by_a
            adjoints[b] += times(weight, by_b)
