"""Lay out part of a scalar graph as lines that run over chunks of rows."""

from collections.abc import Mapping
from typing import NamedTuple

from pdip_numba.derivatives.arrays._code import Code
from pdip_numba.derivatives.arrays.machine._format import Kind
from pdip_numba.derivatives.arrays.machine._rows import STAYS, Move
from pdip_numba.derivatives.primitives import Op, Trait, having
from pdip_numba.derivatives.scalar._graph import Graph

_CONSTANT, _ADD, _MULTIPLY, _GUARDED, _SQUARE, _SLOPE, _FREEZE = (
    int(Op[name]) for name in "CONSTANT ADD MULTIPLY GUARDED_MULTIPLY SQUARE SLOPE FREEZE".split()
)
_COMPUTED = having(Trait.COMPUTED)
_COSTLY_OPERATIONS = _COMPUTED - having(Trait.CHEAP)
_FILL, _COPY = int(Move.FILL), int(Move.COPY)
_CHEAP, _COSTLY = 0.3, 8.0  # nanoseconds for a row


class Output(NamedTuple):
    move: int
    place: int
    node: int


class Formula:
    """A graph's nodes as lists that can grow. Those after the first `values` are derivatives."""

    def __init__(self, graph: Graph, values: int) -> None:
        size = graph.size
        self.op, self.value = graph.op[:size].tolist(), graph.value[:size].tolist()
        self.left, self.right = graph.left[:size].tolist(), graph.right[:size].tolist()
        self.one = graph.one
        self._same = same = list(range(size))  # a node with the same value that takes less work
        op, left, right, zero = self.op, self.left, self.right, graph.zero
        for node in range(graph.inputs, size):
            if (kind := op[node]) == _CONSTANT:
                continue
            a, b = left[node], right[node] = same[left[node]], same[right[node]]
            if kind == _SLOPE:
                same[node] = zero
            elif kind == _FREEZE or (kind == _ADD and zero in (a, b)):
                same[node] = b if a == zero else a
            elif kind == _SQUARE or kind == _MULTIPLY:
                # In a derivative, 0 times anything is 0: see `machine._format.times`.
                op[node] = _MULTIPLY if node < values or op[a] == _CONSTANT else _GUARDED

    def add(self, op: int, left: int, right: int, value: float = 0.0) -> int:
        self.op.append(op)
        self.left.append(self._same[left])
        self.right.append(self._same[right])
        self.value.append(value)
        self._same.append(node := len(self._same))
        return node

    def scaled(self, factor: float, node: int) -> int:
        if factor == 1.0:
            return node
        number = self.add(_CONSTANT, 0, 0, factor)
        return number if node == self.one else self.add(_MULTIPLY, number, node)

    def weighted(self, weight: int, node: int) -> int:
        return weight if node == self.one else self.add(_GUARDED, weight, node)

    def is_costly(self, node: int) -> bool:
        return self.op[node] in _COSTLY_OPERATIONS

    def last_uses(self, wanted: list[int], known: Mapping[int, int]) -> dict[int, int]:
        """The nodes that the `wanted` ones need, in order, each with the last one to read it."""
        op, left, right = self.op, self.left, self.right
        last = {self._same[node]: self._same[node] for node in wanted}
        for node in range(max(last, default=0), 0, -1):
            if node in last and op[node] in _COMPUTED and node not in known:
                for operand in left[node], right[node]:
                    if last.get(operand, operand) == operand:
                        last[operand] = node
        return dict(sorted(last.items()))

    def write(self, code: Code, rows: int, known: Mapping[int, int], outputs: list[Output]) -> None:
        """Emit the lines for these outputs. `known` has the places of nodes that are in memory."""
        moves: dict[int, list[Output]] = {}
        for output in outputs:
            moves.setdefault(self._same[output.node], []).append(output)
        last = self.last_uses(list(moves), known)
        where: dict[int, int] = {}
        lines: list[int] = []
        free: list[int] = []
        temporary: set[int] = set()  # nodes whose registers can be used again
        registers = 0
        for node in last:
            op, own = self.op[node], moves.get(node, [])
            place = code.number(self.value[node]) + STAYS if op == _CONSTANT else known.get(node)
            if place is not None and place & STAYS:  # a number, spread over a register of its own
                where[node], registers = code.register(registers) + STAYS, registers + 1
                lines += (_FILL, where[node], place, place)
            elif place is not None:
                where[node] = place
            else:
                if own and own[0].move == _COPY:
                    where[node], own = own[0].place, own[1:]
                else:
                    if not free:
                        free, registers = [code.register(registers) + STAYS], registers + 1
                    where[node] = free.pop()
                    temporary.add(node)
                a, b = self.left[node], self.right[node]
                lines += (op, where[node], where[a], where[b])
                free += [where[k] for k in {a, b} if last[k] == node and k in temporary]
                code.cost += rows * (_COSTLY if self.is_costly(node) else _CHEAP)
            for move, target, _ in own:
                lines += (move, target, where[node], where[node])
            if last[node] == node and node in temporary:
                free.append(where[node])
        if lines:
            code.emit(Kind.ROWS, rows, len(lines) // 4, *lines)
