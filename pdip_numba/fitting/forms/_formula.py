"""Find the one small formula that gives every value of a traced function, if there is one.

Most fitted models have one: ``a * exp(-b * x)`` differs from point to point only in its data. The
recording is walked from all its results at once, for as long as they do the same thing.
"""

from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import (
    FIRST_ARRAY_NODE,
    Gather,
    Map,
    Operand,
    Recorded,
    Run,
)
from pdip_numba.derivatives.primitives import Op

_MOST_NODES = 300
_MOST_VARIABLES = 40  # beyond this, J'J is better formed by rows
_INPUT, _CONSTANT = int(Op.INPUT), int(Op.CONSTANT)


Node = tuple[int, int, int, float]  # an operation, its operands, and a constant's value
FIRST_NODE = 1 << 20  # the number of the first that is not an input


class Formula(NamedTuple):
    """One point's residual, which is the last of the `nodes`.

    The inputs are the variables, the point's y, its weight, and its entry of each of the `columns`.
    """

    nodes: tuple[Node, ...]
    columns: list[Floats | Run]  # constants, or positions in the function's own parameters


class _NoFormulaError(Exception):
    pass


def find_formula(recorded: Recorded) -> Formula | None:
    n = recorded.variables
    if n > _MOST_VARIABLES:
        return None
    walk = _Walk(recorded)
    try:
        value = walk.node_for(recorded.result)
    except _NoFormulaError:
        return None
    walk.add(Op.MULTIPLY, walk.add(Op.SUBTRACT, value, n), n + 1)
    return Formula(tuple(walk.nodes), walk.columns)


class _Walk:
    def __init__(self, recorded: Recorded) -> None:
        self._recorded = recorded
        self._steps = {step.first: step for step in recorded.steps}
        self._known: dict[Any, int] = {}
        self._visits = 0
        self.nodes: list[Node] = []
        self.columns: list[Floats | Run] = []

    def add(self, op: int, left: int, right: int, value: float = 0.0) -> int:
        self.nodes.append((int(op), left, right, value))
        return FIRST_NODE + len(self.nodes) - 1

    def _column(self, column: Floats | Run) -> int:
        self.columns.append(column)
        return self._recorded.variables + 1 + len(self.columns)

    def node_for(self, operand: Operand) -> int:
        """The formula's node for an operand that has an entry for each point."""
        if isinstance(operand, float):
            return self.add(_CONSTANT, 0, 0, operand)
        if isinstance(operand, np.ndarray):
            return self._for_constants(operand)
        if isinstance(operand, Gather) and operand.constants is not None:
            raise _NoFormulaError
        key = operand if isinstance(operand, Run) else operand.nodes.tobytes()
        if key not in self._known:
            self._visits += 1
            if self._visits > _MOST_NODES:
                raise _NoFormulaError
            find: Any = self._for_run if isinstance(operand, Run) else self._for_nodes
            self._known[key] = find(operand)
        return self._known[key]

    def _for_constants(self, values: Floats) -> int:
        if values[0] == values[-1] and (values == values[0]).all():
            return self.add(_CONSTANT, 0, 0, float(values[0]))
        for k, column in enumerate(self.columns):
            if isinstance(column, np.ndarray) and column[-1] == values[-1]:
                if (column == values).all():
                    return self._recorded.variables + 2 + k
        return self._column(values)

    def _for_run(self, run: Run) -> int:
        (first, stride), recorded = run, self._recorded
        n, last = recorded.variables, first + stride * (recorded.size - 1)
        if first >= FIRST_ARRAY_NODE:
            step = self._steps.get(first)
            if not (isinstance(step, Map) and stride == 1 and step.size == recorded.size):
                raise _NoFormulaError
            left, right = step.operands[0][0], step.operands[-1][0]
            return self.add(step.op, self.node_for(left), self.node_for(right))
        if n <= min(first, last) and max(first, last) < n + recorded.parameters:
            return self._column(Run(first - n, stride))
        if stride:
            return self._for_operation(first + stride * np.arange(recorded.size))
        op, left, right = (int(column[first]) for column in recorded.columns[:3])
        if op == _INPUT:
            return first
        if op == _CONSTANT:
            return self.add(_CONSTANT, 0, 0, float(recorded.columns[3][first]))
        return self.add(op, self.node_for(Run(left, 0)), self.node_for(Run(right, 0)))

    def _for_nodes(self, gather: Gather) -> int:
        nodes = gather.nodes
        stride = int(nodes[-1] - nodes[0]) // max(len(nodes) - 1, 1)
        if (nodes[1:] - nodes[:-1] == stride).all():
            return self.node_for(Run(int(nodes[0]), stride))
        return self._for_operation(nodes)

    def _for_operation(self, nodes: Any) -> int:
        op, left, right, value = self._recorded.columns
        if nodes.max() >= FIRST_ARRAY_NODE:
            raise _NoFormulaError
        ops = op[nodes]
        if ops[0] == _INPUT or (ops != ops[0]).any():
            raise _NoFormulaError
        if ops[0] == _CONSTANT:
            return self._for_constants(value[nodes])
        operands = [self.node_for(Gather(side[nodes])) for side in (left, right)]
        return self.add(ops[0], *operands)
