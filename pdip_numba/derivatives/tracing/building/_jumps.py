"""Find the variables that enter a function only through jumps, as in ``where(t < x[0], a, b)``.

Their derivatives are 0 wherever they exist, so no method that follows derivatives moves them.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pdip_numba._native import Indices, kernel
from pdip_numba.derivatives.arrays import _steps as steps
from pdip_numba.derivatives.arrays._steps import FIRST_ARRAY_NODE, Gather, Recorded, Run, nodes_in
from pdip_numba.derivatives.primitives import Op, Trait, flags

_VALUE, _SLOPE = 1, 2  # what of the result depends on a node
_IS_COMPUTED, _JUMPS = flags(Trait.COMPUTED), flags(Trait.JUMPS)
# What an operation passes on to its left and its right operand. A gate only tests its left one.
_PASSED = np.where(flags(Trait.DIFFERENTIABLE), _VALUE | _SLOPE, _VALUE)[None].repeat(2, 0)
_PASSED[0, Op.GATE] = _PASSED[1, Op.SLOPE] = _VALUE


@kernel
def _spread(source: Indices, target: Indices, passed: Indices, reached: Indices) -> None:
    """The edges are in the order in which their sources were made."""
    for k in range(len(source) - 1, -1, -1):
        reached[target[k]] |= reached[source[k]] & passed[k]


def _passed_by(step: steps.Step, operand: int) -> Any:
    if isinstance(step, steps.Map):
        return _PASSED[operand, step.op]
    return _VALUE if isinstance(step, steps.Lookup) else _VALUE | _SLOPE


def _may_jump(recorded: Recorded) -> bool:
    return bool(_JUMPS[recorded.columns[0]].any()) or any(
        isinstance(step, steps.Lookup) or (isinstance(step, steps.Map) and _JUMPS[step.op])
        for step in recorded.steps
    )


def _reached(recorded: Recorded) -> Any:
    """For each variable. A step counts as one node, which errs on the side of no remark."""
    op, left, right, _ = recorded.columns
    firsts = np.array([step.first for step in recorded.steps], np.int64)

    def merged(nodes: Any) -> Any:
        step = len(op) + np.searchsorted(firsts, nodes, "right") - 1
        return np.where(nodes >= FIRST_ARRAY_NODE, step, nodes)

    def read_by(operand: steps.Operand, length: int) -> Any:
        if not isinstance(operand, Run | Gather):
            return np.zeros(0, int)
        if isinstance(operand, Run) and (operand.step == 0 or operand.first >= FIRST_ARRAY_NODE):
            ends = merged(np.array([operand.first, operand.first + operand.step * (length - 1)]))
            return np.arange(ends.min(), ends.max() + 1)
        nodes = nodes_in(operand, length)
        return np.flatnonzero(np.bincount(merged(nodes[nodes >= 0])))

    nodes = np.flatnonzero(_IS_COMPUTED[op])
    # When it was made, the source, the target, and what is passed on.
    edges: list[Any] = [
        (2 * nodes + 1, nodes, merged(side[nodes]), _PASSED[k, op[nodes]])
        for k, side in enumerate((left, right))
    ]
    for number, step in enumerate(recorded.steps, len(op)):
        for k, operand in enumerate(step.operands):
            edges.append((2 * step.scalars_before, number, read_by(*operand), _passed_by(step, k)))
    made, *columns = map(np.concatenate, zip(*(np.broadcast_arrays(*edge) for edge in edges)))
    order, reached = np.argsort(made, kind="stable"), np.zeros(len(op) + len(firsts), np.int32)
    reached[read_by(recorded.result, recorded.size)] = _VALUE | _SLOPE
    source, target, passed = (column[order].astype(np.int32) for column in columns)
    _spread(source, target, passed, reached)
    return reached[: recorded.variables]


def variables_behind_jumps(functions: Iterable[Recorded]) -> tuple[int, ...]:
    """Those that some of these functions depend on, and that none has a derivative by."""
    if not any(map(_may_jump, functions := list(functions))):
        return ()
    reached = np.bitwise_or.reduce([_reached(recorded) for recorded in functions])
    return tuple(np.flatnonzero(reached == _VALUE).tolist())
