"""Notice the 2-norms in a recording, however they were written, since their tips are kinks.

This only decides whether to look for kinks, so it reads one term of each sum. `scalar/_kinks.py`
has the last word.
"""

from bisect import bisect_right
from typing import Any

import numpy as np

from pdip_numba.derivatives.arrays._steps import (
    FIRST_ARRAY_NODE,
    Gather,
    Map,
    Recorded,
    Run,
    Scatter,
    Step,
)
from pdip_numba.derivatives.primitives import Op

_MOST_SINGLE_ROOTS = 4  # at each end of the recording


def _last_entry(operand: Any, length: int) -> int | float:
    """A node as an int, or a constant as a float."""
    if isinstance(operand, Run):
        return int(operand.first + operand.step * (length - 1))
    if isinstance(operand, Gather):
        return int(operand.nodes[-1]) if operand.nodes[-1] >= 0 else 0.0
    return float(np.ravel(operand)[-1])


def _operation(recorded: Recorded, node: int) -> tuple[int, Any, Any]:
    """A node's operation and operands. A long sum counts as a sum of its last term."""
    op, left, right, value = recorded.columns
    if node < FIRST_ARRAY_NODE:
        a, b = (
            float(value[k]) if k < FIRST_ARRAY_NODE and op[k] == Op.CONSTANT else int(k)
            for k in (left[node], right[node])
        )
        return int(op[node]), a, b
    step = recorded.steps[bisect_right(recorded.steps, node, key=lambda step: step.first) - 1]
    if not isinstance(step, Map | Scatter):
        return Op.CONSTANT, 0.0, 0.0
    a, b = (_last_entry(*step.operands[k]) for k in (0, -1))
    return step.op if isinstance(step, Map) else Op.ADD, a, b


def _is_norm(recorded: Recorded, node: int) -> bool:
    op, a, b = _operation(recorded, node)
    if not (op == Op.SQRT or (op == Op.POWER and isinstance(b, float) and b == 0.5)):
        return False
    while isinstance(a, int):
        op, a, b = _operation(recorded, a)
        varying = [k for k in (a, b) if isinstance(k, int)]
        if op == Op.SQUARE or (op == Op.POWER and varying == [a] and b == 2.0):
            return True
        if op == Op.MULTIPLY and len(varying) == 2:
            # A factor that was written twice is two nodes here, and only later one.
            first, second = (_operation(recorded, k)[0] for k in varying)
            return a == b or (first == second and min(varying) >= recorded.variables)
        is_sum = op == Op.ADD and (len(varying) == 2 or 0.0 in (a, b))
        if not (varying and (is_sum or op in (Op.MULTIPLY, Op.DIVIDE))):
            return False
        a = a if op == Op.DIVIDE else varying[-1]
    return False


def _is_root(step: Step) -> bool:
    return isinstance(step, Map) and step.op in (Op.SQRT, Op.POWER)


def mark_norms(recorded: Recorded) -> bool:
    """Whether there are any. Steps that are norms are marked as having likely kinks."""
    op, right, value = recorded.columns[0], *recorded.columns[2:]
    is_half = (op == Op.POWER) & (value.take(right, mode="clip") == 0.5)
    roots = np.flatnonzero((op == Op.SQRT) | is_half).tolist()
    ends = {*roots[:_MOST_SINGLE_ROOTS], *roots[-_MOST_SINGLE_ROOTS:]}
    has_norms = any(_is_norm(recorded, node) for node in ends)
    for step in filter(_is_root, recorded.steps):
        if _is_norm(recorded, step.first):
            step.has_likely_kink = has_norms = True
    return has_norms
