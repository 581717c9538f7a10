"""Write out a recording's steps as single nodes, for the models that a scalar tape suits."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Indices
from pdip_numba.derivatives.arrays import _steps as steps
from pdip_numba.derivatives.arrays._steps import (
    FIRST_ARRAY_NODE,
    Columns,
    Gather,
    Recorded,
    Run,
    nodes_in,
)
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._routine import Routine
from pdip_numba.derivatives.scalar._calls import number_of
from pdip_numba.derivatives.tracing._nodes import NodeList

_TINY_CALL = 40
_SMALL_CALL = 1000  # entries in the Hessians of one row; more are better summed as a matrix


def call_in_nodes(
    add: Callable[[int, int, int], int],
    constant: Callable[[float], int],
    routine: Routine,
    inputs: list[int],
) -> Callable[[int], int]:
    """Gives the node of any one result of a call. See `_Expansion._write_call`."""
    link = number = constant(float(number_of(routine)))
    for argument in inputs:
        link = add(Op.ARGUMENT, link, argument)
    links = [link := add(Op.CALL, link, number) for _ in range(routine.derivatives + 1)]
    plus, slope, result, width = int(Op.ADD), int(Op.SLOPE), int(Op.RESULT), routine.inputs

    def entry(order: int, place: int, own: list[int]) -> int:
        total = add(result, links[order], constant(float(place)))
        for k, argument in enumerate(own if order < routine.derivatives else ()):
            total = add(plus, total, add(slope, argument, entry(order + 1, place * width + k, own)))
        return total

    return lambda output: entry(0, output, inputs[output // routine.outputs * width :][:width])


def nodes_for(step: steps.Step) -> float:
    """About how many nodes a step would take; infinite if it has no scalar form."""
    first, length = step.operands[0]
    if isinstance(step, steps.Map | steps.Scatter):
        return length + sum(n for operand, n in step.operands if isinstance(operand, np.ndarray))
    if isinstance(step, steps.Lookup):
        return 4 * length * len(step.table)
    if isinstance(step, steps.Product) and isinstance(first, np.ndarray) and not step.change_only:
        return 3 * math.prod(step.shape)
    if isinstance(step, steps.Call) and step.routine.derivatives != 1:
        entries = step.routine.size(step.routine.derivatives)
        return 3 * entries + length if entries <= _SMALL_CALL * step.routine.rows else math.inf
    return math.inf


def expanded(recorded: Recorded) -> tuple[Columns, Indices]:
    """The nodes, and which of them are the results."""
    if not recorded.steps and isinstance(recorded.result, Gather):
        return recorded.columns, recorded.result.nodes.copy()
    return _Expansion(recorded).finish()


class _Expansion:
    def __init__(self, recorded: Recorded) -> None:
        self._recorded, self._scalars = recorded, len(recorded.columns[0])
        self._done = inputs = recorded.variables + recorded.parameters
        self._nodes = NodeList(inputs)
        self._new = np.zeros(self._scalars + sum(step.size for step in recorded.steps), np.int32)
        self._new[:inputs] = range(inputs)

    def finish(self) -> tuple[Columns, Indices]:
        for step in self._recorded.steps:
            self._copy_scalars(step.scalars_before)
            start = step.first - FIRST_ARRAY_NODE + self._scalars
            self._new[start : start + step.size] = self._write_out(step)
        self._copy_scalars(self._scalars)
        roots = self._operand(self._recorded.result, self._recorded.size)
        return self._nodes.columns(), np.array(
            np.broadcast_to(roots, self._recorded.size), np.int32
        )

    def _renamed(self, nodes: Any) -> Any:
        shift = (nodes >= FIRST_ARRAY_NODE) * np.int32(FIRST_ARRAY_NODE - self._scalars)
        return self._new[nodes - shift]

    def _copy_scalars(self, stop: int) -> None:
        if stop > self._done:
            op, left, right, value = (part[self._done : stop] for part in self._recorded.columns)
            new, is_constant = self._new[self._done : stop], op == Op.CONSTANT
            new[is_constant] = self._nodes.add_constants(value[is_constant])
            op, left, right = op[~is_constant], left[~is_constant], right[~is_constant]
            new[~is_constant] = self._nodes.size + np.arange(len(op))
            self._nodes.add_many(op, self._renamed(left), self._renamed(right))
            self._done = stop

    def _operand(self, operand: steps.Operand, length: int) -> Any:
        if isinstance(operand, Run) and operand.step == 1:
            shift = FIRST_ARRAY_NODE - self._scalars if operand.first >= FIRST_ARRAY_NODE else 0
            return self._new[operand.first - shift :][:length]
        if not isinstance(operand, Run | Gather):
            is_array = isinstance(operand, np.ndarray)
            return self._nodes.add_constants(operand) if is_array else self._nodes.constant(operand)  # type: ignore[arg-type]
        nodes = self._renamed(old := nodes_in(operand, length))
        if isinstance(operand, Gather) and operand.constants is not None:
            nodes[old < 0] = self._nodes.add_constants(operand.constants[old < 0])
        return nodes

    def _write_out(self, step: steps.Step) -> Any:
        nodes = self._nodes
        last = np.broadcast_to(self._operand(*step.operands[-1]), step.operands[-1][1])
        if isinstance(step, steps.Map):
            first = self._operand(*step.operands[0]) if len(step.operands) > 1 else last
            return nodes.add_many(step.op, first, last)
        if isinstance(step, steps.Lookup):
            return nodes.add_lookup(last, step.edges, step.table)
        if isinstance(step, steps.Scatter):
            if step.rows is None:
                return nodes.add_tree(Op.ADD, last)
            if step.factors is not None:
                last = nodes.add_many(Op.MULTIPLY, nodes.add_constants(step.factors), last)
            return nodes.add_group_sums(last, step.rows, step.size)
        if isinstance(step, steps.Call):
            return self._write_call(step.routine, last)
        assert isinstance(step, steps.Product)
        rows, inner, columns = step.shape
        matrix = np.reshape(step.operands[0][0], (rows, inner))  # type: ignore[arg-type]
        row, column = np.nonzero(matrix)
        factors = nodes.add_constants(matrix[row, column])[:, None]
        terms = nodes.add_many(Op.MULTIPLY, factors, last.reshape(inner, columns)[column])
        groups = row[:, None] * columns + np.arange(columns)
        return nodes.add_group_sums(terms.ravel(), groups.ravel(), step.size)

    def _write_call(self, routine: Routine, inputs: Any) -> Any:
        """Its values, plus changes in the inputs times its Jacobian, and so on (see `Op.SLOPE`)."""
        nodes, results = self._nodes, []
        if routine.size(routine.derivatives) <= _TINY_CALL:  # where plain Python is the quicker
            output = call_in_nodes(nodes.add, nodes.constant, routine, inputs.tolist())
            return [output(k) for k in range(routine.size(0))]
        link = number = nodes.constant(float(number_of(routine)))
        for argument in inputs.tolist():
            link = nodes.add(Op.ARGUMENT, link, argument)
        for order in range(routine.derivatives + 1):
            link = nodes.add(Op.CALL, link, number)
            places = nodes.add_constants(np.arange(float(routine.size(order))))
            results.append(nodes.add_many(Op.RESULT, link, places))
        total, rows, k = results.pop(), routine.rows, routine.inputs
        while results:
            changes = nodes.add_many(
                Op.SLOPE, inputs.reshape(rows, 1, k), total.reshape(rows, -1, k)
            )
            total = nodes.add_many(
                Op.ADD, results.pop(), nodes.add_tree(Op.ADD, changes.reshape(-1, k).T)
            )
        return total
