"""Differentiate a formula and lay it out in registers, as the program that `_pointwise` runs."""

from typing import Any

import numpy as np

from pdip_numba._native import Floats, OwnedArena, compiled_callback
from pdip_numba._native.lanes import GROUP_BYTES, LANES
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.derivatives._plan._parts import Traced
from pdip_numba.derivatives.arrays._steps import Run
from pdip_numba.derivatives.primitives import Op, Trait, having
from pdip_numba.derivatives.scalar._entries import Entries
from pdip_numba.derivatives.scalar._first_order import gradients
from pdip_numba.derivatives.scalar._graph import Graph, add_nodes, new_graph
from pdip_numba.derivatives.scalar._second_order import lagrangian_hessian
from pdip_numba.fitting.forms._formula import FIRST_NODE, Formula
from pdip_numba.fitting.forms._linearity import linear_parameters
from pdip_numba.fitting.forms._losses import Loss, Weighing
from pdip_numba.fitting.forms._pointwise import REGISTER, Program, evaluate, is_curvature_cheap
from pdip_numba.ipm.trust_region._sums import Level, Sums, evaluate_at

_MULTIPLY, _SQUARE, _SLOPE = map(int, (Op.MULTIPLY, Op.SQUARE, Op.SLOPE))
_COMPUTED = having(Trait.COMPUTED)
_ENOUGH = 10**9  # products; a formula's Hessian takes far fewer
_Entry = tuple[int, int, int, float]  # a row, a column, a node and its factor


class PointwiseForm:
    origin = "traced"
    is_traced = is_formula = True

    def __init__(self, traced: Traced, loss: Loss) -> None:
        self.traced: Traced | None = traced
        self.formula: Formula = traced.structure.form
        self.jumps, self._loss = traced.structure.jumps, loss

    def linear_parameters(self, n: int) -> list[int] | None:
        return linear_parameters(self.formula, n)

    def attach(self, sums: Sums) -> "PointwiseEvaluator":
        return PointwiseEvaluator(self.traced, self._loss, sums)


class PointwiseEvaluator:
    needs_python = False

    def __init__(self, traced: Any, loss: Loss, sums: Sums) -> None:
        self._sums, n, size = sums, len(sums.x), len(sums.y)
        self.pattern = Pattern.lower_triangle(n)
        self._program = program = _lay_out(traced.structure.form, n)
        self._formula: Formula | None = None
        self._data: Floats = np.zeros(0)
        self.use_data(traced)
        program.packed = np.empty(program.data_count * (size + -size % LANES))
        program.loss = loss.callback()
        sums.is_curvature_cheap = is_curvature_cheap(program)
        sums.evaluator = compiled_callback(evaluate, program)

    def use_data(self, traced: Traced) -> None:
        """Of a formula with the same nodes. A trace's data follow the function's own params."""
        if (formula := traced.structure.form) is self._formula:
            self._data[:] = traced.data
            return
        self._formula, self._data = formula, traced.data.copy()
        columns, own, sources = formula.columns, self._sums.params, []
        for column in columns:
            if isinstance(column, Run):
                is_own = column.first < len(own)
                first = _address(own) if is_own else _address(self._data) - 8 * len(own)
                sources += [first + 8 * column.first, column.step]
            else:
                sources += [_address(column), 1]
        self._program.kept_alive["columns"] = columns, self._data
        self._program.sources = np.array(sources, np.int64)

    def jacobian(self, x: Floats) -> Any:
        sums = self._sums
        columns = sums.columns if len(sums.columns) else np.empty((len(x) + 1) * sums.stride)
        sums.columns, sums.is_probing = columns, True
        evaluate_at(sums, x, Level.COLUMNS)
        sums.is_probing, sums.known = False, Level.NOTHING
        return columns.reshape(len(x) + 1, -1)[:-1, : len(sums.y)].T.copy()

    def grow(self) -> bool:
        return False


def _address(array: Floats) -> int:
    return int(array.__array_interface__["data"][0])


def _listed(entries: Entries) -> list[_Entry]:
    parts = (entries.row, entries.column, entries.node, entries.factor)
    return sorted(zip(*(part[: entries.size].tolist() for part in parts)))


def _differentiate(formula: Formula, n: int) -> tuple[Graph, int, list[_Entry], list[_Entry]]:
    """The graph, its residual, and the entries of that one's gradient and Hessian.

    In a derivative, 0 times anything is 0, so that a point such as x = 0 in ``(x / a) ** b`` does
    no harm.
    """
    inputs = n + 2 + len(formula.columns)  # they were met along the way, but a graph has them first
    table = np.array(((Op.INPUT.value, 0, 0, 0.0),) * inputs + formula.nodes).T
    op, left, right = wholes = table[:3].astype(np.int32, order="C")
    wholes[wholes >= FIRST_NODE] += inputs - FIRST_NODE
    graph = new_graph(OwnedArena(), n, inputs - n, 1, 8 * len(formula.nodes))
    roots = np.array([graph.zero, len(op) - 1], np.int32)
    add_nodes(graph, op, left, right, table[3].copy(), roots[1:])
    size = graph.size
    first = _listed(gradients(graph, size, roots[1:]))
    second = _listed(lagrangian_hessian(graph, size, roots, _ENOUGH))
    added = graph.op[size : graph.size]
    added[added == _MULTIPLY] = Op.GUARDED_MULTIPLY
    return graph, int(roots[1]), first, second


def _lay_out(formula: Formula, n: int) -> Program:
    """Each node of the graph has the register of its own number."""
    graph, residual, first, second = _differentiate(formula, n)
    size, data_count = graph.size, 2 + len(formula.columns)
    op, left, right = (part[:size].tolist() for part in (graph.op, graph.left, graph.right))
    count = size + 4
    memory = np.zeros(count * REGISTER + LANES)
    registers = memory[-_address(memory) % GROUP_BYTES // 8 :][: count * REGISTER]
    table, base = registers.reshape(count, REGISTER), _address(registers)
    address = range(base, base + 8 * REGISTER * count, 8 * REGISTER)
    table[:size, :LANES] = graph.value[:size, None]  # the constants, and 0 for a SLOPE
    table[n + data_count : graph.inputs] = 1.0  # the weights of the Hessian's row

    order = [0] * size  # 2 if the gradient needs the node, and 1 if only the Hessian does
    for entry in second:
        order[entry[2]] = 1
    for node in (residual, *(entry[2] for entry in first)):
        order[node] = 2
    is_computed = [kind in _COMPUTED and kind != _SLOPE for kind in op]
    for node in range(size - 1, 0, -1):
        for operand in (left[node], right[node]) if is_computed[node] else ():
            order[operand] = max(order[operand], order[node])

    step = [0] * n + [GROUP_BYTES] * data_count + [0] * (size - n - data_count)
    lines: list[list[int]] = [[], [], []]
    for node, (kind, a, b) in enumerate(zip(op, left, right)):
        if is_computed[node]:
            step[node], kind = step[a] | step[b], _MULTIPLY if kind == _SQUARE else kind
            line = (kind, address[node], address[a], step[a], address[b], step[b], step[node])
            lines[order[node]] += line
    return Program(
        registers=registers,
        lines=np.array(lines[2] + lines[1], np.int64),
        first_order_words=len(lines[2]),
        data_count=data_count,
        residual=address[residual],
        spare=address[-1],
        first=np.array([(address[node], j) for _, j, node, _ in first], np.int64),
        first_factor=np.array([entry[3] for entry in first], float),
        second=np.array([(address[k], i * (i + 1) // 2 + j) for i, j, k, _ in second], np.int64),
        second_factor=np.array([entry[3] for entry in second], float),
        weighing=Weighing(slope=table[-2], weight=table[-3], bend=table[-4]),
    )
