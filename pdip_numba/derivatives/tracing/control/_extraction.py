"""Copy an inner function out of the recording that it was traced in.

Whatever it read from the outer function becomes one of its inputs. Steps over arrays are written
out entry by entry, and tables become switches (see `routines._jets.Inner`).
"""

import copy
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays import _steps as steps
from pdip_numba.derivatives.arrays._steps import FIRST_ARRAY_NODE, Gather, Run
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._routine import Routine
from pdip_numba.derivatives.tracing._record import Mark, Recording, node_in, refuse
from pdip_numba.derivatives.tracing.building._expansion import call_in_nodes

# How a node depends on the arguments of the inner function, apart from through switches.
ON_TIME, ON_STATE, NONLINEARLY = 1, 2, 4
_SUM, _LOOKUP, _OUTPUT = -1, -2, -3  # entries of steps, in place of an operation
_INPUT, _CONSTANT, _ADD, _MULTIPLY = map(int, (Op.INPUT, Op.CONSTANT, Op.ADD, Op.MULTIPLY))
_LINEAR_IN_A, _LINEAR_IN_B = frozenset({Op.MULTIPLY, Op.DIVIDE}), frozenset({Op.MULTIPLY, Op.GATE})
_LINEAR = frozenset({Op.ADD, Op.SUBTRACT, Op.NEGATIVE})
_SWITCHING = frozenset(
    {Op.LESS, Op.LESS_EQUAL, Op.SIGN, Op.FLOOR, Op.ABSOLUTE, Op.MINIMUM, Op.MAXIMUM}
)
_AT_ZERO, _AROUND_ZERO = np.zeros(1).tobytes(), np.array([0.0, 1e-300]).tobytes()
_RISING, _FALLING, _SIGNS, _SIGNS_WITH_ZERO = (
    np.array(table, float).tobytes() for table in ([0, 1], [1, 0], [-1, 1], [-1, 0, 1])
)

Source = int | float  # a node of the recording, or a constant


class TooLongError(Exception):
    """Following the inputs further back took more nodes than were allowed for it."""


class Extraction:
    """The new nodes have numbers from 0 on. A *leaf* is a state, the time, an input or a switch,
    and has the number ``~k`` if it is the k-th.

    The state and then the time are the first nodes after `mark`. With `holds_branches`, every
    branch on them becomes a switch. With a `budget` of nodes, inputs are followed back to what
    they were computed from.
    """

    def __init__(
        self, recording: Recording, mark: Mark, states: int, holds_branches: bool, budget: int = 0
    ) -> None:
        self._recording, self._mark = recording, mark
        self._holds_branches, self._budget = holds_branches, budget
        self.op: list[int] = []
        self.left: list[int] = []
        self.right: list[int] = []
        self.constants: dict[int, float] = {}
        self.settings: set[int] = set()  # those of the constants that cannot become inputs
        self.routines: list[Routine] = []
        self.leaves = states + 1
        self.inputs: dict[int, int] = {}  # by leaf: the outer node
        self.switches: dict[int, tuple[int, bytes, bytes]] = {}  # by leaf: argument, edges, table
        self.events: list[int] = []  # those of the switches
        self.dependence = {~k: ON_STATE for k in range(states)} | {~states: ON_TIME}
        self._new = {mark.size + k: ~k for k in range(states + 1)}
        self._rows: dict[Any, Any] = {}

    def of_cells(self, cells: Floats) -> list[int]:
        nodes = [(cell, node_in(cell) if cell != cell else -1) for cell in cells.tolist()]
        return [self.constant(cell) if node < 0 else self._follow(node) for cell, node in nodes]

    def of_outer_cells(self, cells: Floats) -> list[int]:
        """The same for cells of the outer function, once the inner one has left the recording."""
        known = {node: leaf for leaf, node in self.inputs.items()}
        for node in map(node_in, cells.tolist()):
            if node >= 0 and node not in known:
                known[node] = self._make(_INPUT, [], node)
        return [known.get(node_in(cell)) or self.constant(cell) for cell in cells.tolist()]

    def copy(self) -> "Extraction":
        other = copy.copy(self)
        for name in "op", "left", "right", "constants", "inputs", "dependence":
            setattr(other, name, getattr(self, name).copy())
        return other

    def constant(self, value: float) -> int:
        self.constants[new := self._append(_CONSTANT, 0, 0, 0)] = value
        return new

    def event(self, argument: int) -> None:
        self.events.append(self._switch(argument, _AT_ZERO, _RISING))

    def _follow(self, root: int) -> int:
        """Depth first. A node comes off the stack twice: to be read, and then to be made."""
        new = self._new
        pending: list[Any] = [root]
        while pending:
            if type(item := pending.pop()) is tuple:
                node, (op, operands, detail) = item
                own = [new[k] if type(k) is int else self.constant(k) for k in operands]
                new[node] = self._make(op, own, detail)
            elif type(item) is int and item not in new:
                pending.append((item, entry := self._read(item)))
                pending += entry[1]
            if 0 < self._budget < len(self.op):
                raise TooLongError
        return new[root]

    def _read(self, node: int) -> tuple[int, Any, Any]:
        """A node's operation, its operands, and what else `_make` needs."""
        recording = self._recording
        if node >= FIRST_ARRAY_NODE:
            step = recording.step_of(node)
            is_inner = step.first >= self._mark.next_node
            if (is_inner or self._budget) and (entry := self._entry(step, node - step.first)):
                return entry
            if is_inner:
                refuse("it uses large matrices of traced values in a function that is called back")
            return _INPUT, (), node
        op, left, right = recording.operation_of(node)
        if op == _CONSTANT:
            return op, (), recording.value_of(node)
        if op == _INPUT or (node < self._mark.size and not self._budget):
            return _INPUT, (), node
        return op, (left, right), None

    def _entry(self, step: steps.Step, k: int) -> tuple[int, Any, Any] | None:
        operands = [operand for operand, _ in step.operands]
        if isinstance(step, steps.Map):
            return step.op, (_source(operands[0], k), _source(operands[-1], k)), None
        if isinstance(step, steps.Lookup):
            return _LOOKUP, (_source(operands[0], k),), step
        if isinstance(step, steps.Call) and step.first >= self._mark.next_node:
            return _OUTPUT, [_source(operands[0], j) for j in range(step.operands[0][1])], (step, k)
        if step not in self._rows:
            self._rows[step] = _as_matrix(step)
        if self._rows[step] is None:
            return None
        start, column, factor = self._rows[step]
        own = slice(start[k], start[k + 1])
        return _SUM, [_source(operands[-1], j) for j in column[own]], factor[own]

    def _make(self, op: int, operands: list[int], detail: Any) -> int:
        if op == _CONSTANT:
            return self.constant(detail)
        if op == _INPUT:
            self.inputs[leaf := self._leaf(0)] = detail
            return leaf
        if op == _LOOKUP and not len(detail.edges):
            return self.constant(float(detail.table[0]))
        if op == _LOOKUP:
            return self._switch(operands[0], detail.edges.tobytes(), detail.table.tobytes())
        if op == _OUTPUT:
            return self._output(detail[0], detail[1], operands)
        if op == _SUM:
            total = self.constant(0.0)
            for term, factor in zip(operands, detail):
                term = term if factor == 1.0 else self._add(_MULTIPLY, self.constant(factor), term)
                total = self._add(_ADD, total, term)
            return total
        a, b = operands
        if op in _SWITCHING and self._holds_branches and self.dependence[a] | self.dependence[b]:
            return self._held(op, a, b)
        return self._add(op, a, b)

    def _output(self, step: steps.Call, output: int, inputs: list[int]) -> int:
        if step not in self._rows:
            self.routines.append(step.routine)
            self._rows[step] = call_in_nodes(self._add, self._setting, step.routine, inputs)
        return int(self._rows[step](output))

    def _setting(self, number: float) -> int:
        self.settings.add(new := self.constant(number))
        return new

    def _append(self, op: int, a: int, b: int, dependence: int) -> int:
        self.dependence[new := len(self.op)] = dependence
        self.op.append(op)
        self.left.append(a)
        self.right.append(b)
        return new

    def _add(self, op: int, a: int, b: int) -> int:
        on_a, on_b = self.dependence[a], self.dependence[b]
        is_scaling = (op in _LINEAR_IN_B and not on_a) or (op in _LINEAR_IN_A and not on_b)
        is_linear = op in _LINEAR or is_scaling or not on_a | on_b
        return self._append(op, a, b, on_a | on_b | (0 if is_linear else NONLINEARLY))

    def _leaf(self, dependence: int) -> int:
        self.dependence[leaf := ~self.leaves] = dependence
        self.leaves += 1
        return leaf

    def _switch(self, argument: int, edges: bytes, table: bytes) -> int:
        is_held = self._holds_branches or not self.dependence[argument]
        leaf = self._leaf(0 if is_held else ON_STATE | NONLINEARLY)
        self.switches[leaf] = argument, edges, table
        return leaf

    def _held(self, op: int, a: int, b: int) -> int:
        if op == Op.FLOOR:
            return self._switch(a, b"", _AT_ZERO)
        if op == Op.SIGN:
            return self._switch(a, _AROUND_ZERO, _SIGNS_WITH_ZERO)
        if op == Op.ABSOLUTE:
            return self._add(_MULTIPLY, self._switch(a, _AT_ZERO, _SIGNS), a)
        if op == Op.LESS:
            return self._switch(self._add(Op.SUBTRACT, a, b), _AT_ZERO, _FALLING)
        is_less = self._switch(self._add(Op.SUBTRACT, b, a), _AT_ZERO, _RISING)
        if op == Op.LESS_EQUAL:
            return is_less
        is_more = self._add(Op.SUBTRACT, self.constant(1.0), is_less)
        if_less, if_more = (a, b) if op == Op.MINIMUM else (b, a)
        gates = self._add(Op.GATE, is_less, if_less), self._add(Op.GATE, is_more, if_more)
        return self._add(_ADD, *gates)


def _source(operand: steps.Operand, k: int) -> Source:
    if isinstance(operand, Run):
        return int(operand.first + operand.step * k)
    if isinstance(operand, Gather):
        node = int(operand.nodes[k])
        return node if node >= 0 or operand.constants is None else float(operand.constants[k])
    return float(operand[k] if isinstance(operand, np.ndarray) else operand)


def _as_matrix(step: steps.Step) -> tuple[list[int], list[int], list[float]] | None:
    """The compressed rows of a step that is a constant matrix times its last operand."""
    first, length = step.operands[0]
    if isinstance(step, steps.Scatter):
        row = np.zeros(length, int) if step.rows is None else step.rows
        column, factor = (
            np.arange(length),
            np.ones(length) if step.factors is None else step.factors,
        )
    elif isinstance(step, steps.Product) and isinstance(first, np.ndarray) and not step.change_only:
        rows, inner, width = step.shape
        i, j = np.nonzero(matrix := first.reshape(rows, inner))
        row, column = ((k[:, None] * width + np.arange(width)).ravel() for k in (i, j))
        factor = np.repeat(matrix[i, j], width)
    elif isinstance(step, steps.Linear) and length * step.size <= 4_000_000:
        row, column = np.nonzero(matrix := step.operation.apply(np.eye(length)))
        factor = matrix[row, column]
    else:
        return None
    order = np.argsort(row, kind="stable")
    start = np.searchsorted(row[order], np.arange(step.size + 1))
    return start.tolist(), column[order].tolist(), factor[order].tolist()
