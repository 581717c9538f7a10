"""Recordings with their numbers taken out, so that calls on other data can share what is built.

Two calls that differ only in their constants have the same `Outline.key`. The constants that
differ then become parameters, after the function's own.
"""

import copy
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import (
    FIRST_ARRAY_NODE,
    Gather,
    Map,
    Operand,
    Recorded,
    Run,
    Step,
    nodes_in,
)
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._prologue import Rows

_CONSTANT, _POWER = int(Op.CONSTANT), int(Op.POWER)


class Outline:
    """`numbers` lists each recording's constant nodes, and then its steps' constant operands."""

    def __init__(self, recorded: Mapping[str, Recorded]) -> None:
        self._recorded, self._digest = recorded, hashlib.blake2b(digest_size=20)
        self._blocks: list[Any] = []
        self._known: dict[Any, tuple[int, Any]] = {}
        self._size = 0
        self._first_constant: dict[str, int] = {}
        self._starts: dict[tuple[Step, int], int] = {}  # in `numbers`, by step and operand
        parts = [self._outline(name, own) for name, own in recorded.items()]
        self.key = (*parts, self._digest.digest())
        self.numbers: Floats = np.concatenate(self._blocks)

    def _outline(self, name: str, recorded: Recorded) -> Any:
        op, left, right, value = recorded.columns
        self._first_constant[name] = self._add(value[op == _CONSTANT])
        # Whole powers become products, so an exponent is part of the structure.
        exponents = right[op == _POWER]
        exponents = value[exponents[exponents < FIRST_ARRAY_NODE]]
        for column in op, left, right, np.where(exponents % 1 == 0, exponents, 0.5):
            self._digest.update(column.data)
        steps = [self._of_step(step) for step in recorded.steps]
        return name, len(op), recorded.size, self._field(recorded.result), *steps

    def _add(self, block: Any) -> int:
        self._blocks.append(block)
        self._size += len(block)
        return self._size - len(block)

    def _of_step(self, step: Step) -> Any:
        parts: list[Any] = [type(step)]
        for k, (operand, length) in enumerate(step.operands):
            is_exponent = k == 1 and isinstance(step, Map) and step.op == _POWER
            if isinstance(operand, Run | Gather) or (is_exponent and np.ndim(operand) == 0):
                parts += self._field(operand), length
            else:
                self._starts[step, k] = start = self._start_of(operand, type(step) is Rows)
                parts += start, np.ndim(operand), length
        return *parts, *(self._field(v) for name, v in vars(step).items() if name != "operands")

    def _start_of(self, constant: Any, is_datum: bool) -> int:
        """Equal constants share their numbers, or a choice between them would not be continuous."""
        block = np.reshape(constant, -1)
        if is_datum:
            return self._add(block)
        key = (len(block), block[:: 1 + len(block) // 8].tobytes())
        start, twin = self._known.get(key, (0, None))
        if twin is None or not (twin is block or np.array_equal(twin, block)):
            self._known[key] = (start := self._add(block)), block
        return start

    def _field(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            self._digest.update(np.ascontiguousarray(value).data)
            return value.shape
        return tuple(map(self._field, value)) if type(value) is Gather else value

    def place_of(self, name: str, where: Step | int) -> int:
        """Where in `numbers` a step's only operand, or a constant node, is."""
        if isinstance(where, Step):
            return self._starts[where, 0]
        before = self._recorded[name].columns[0][:where] == _CONSTANT
        return self._first_constant[name] + int(np.count_nonzero(before))

    def whole_operands(self, flags: Any) -> Any:
        """These flags for `numbers`, spread over each operand that has one."""
        for (step, k), start in self._starts.items():
            block = flags[start : start + getattr(step.operands[k][0], "size", 1)]
            block |= block.any()
        return flags

    def with_parameters(self, is_input: Any) -> dict[str, Recorded]:
        """The recordings, in which the flagged `numbers` are further parameters."""
        if not is_input.any():
            return dict(self._recorded)
        rank = np.cumsum(is_input) - 1
        return {name: self._lifted(name, is_input, rank) for name in self._recorded}

    def _lifted(self, name: str, is_input: Any, rank: Any) -> Recorded:
        recorded = self._recorded[name]
        op, left, right, value = recorded.columns
        own, count = recorded.variables + recorded.parameters, int(rank[-1]) + 1
        constants = np.flatnonzero(op == _CONSTANT)
        places = self._first_constant[name] + np.arange(len(constants))
        lifted, places = constants[is_input[places]], places[is_input[places]]
        is_kept = np.ones(len(op), bool)
        is_kept[:own] = is_kept[lifted] = False
        kept_before = np.append(0, np.cumsum(is_kept))
        scalars = (own + count + kept_before[:-1]).astype(np.int32)
        scalars[:own], scalars[lifted] = np.arange(own), own + rank[places]

        steps, firsts, first = [], [], FIRST_ARRAY_NODE
        for step in recorded.steps:
            if type(step) is Rows:
                firsts.append(own + int(rank[self._starts[step, 0]]))
                continue
            steps.append(new := copy.copy(step))
            new.first, new.scalars_before = (
                first,
                own + count + int(kept_before[step.scalars_before]),
            )
            firsts.append(first)
            first += step.size
        renamed = renaming(recorded.steps, firsts, scalars)
        for new, step in zip(steps, (k for k in recorded.steps if type(k) is not Rows)):
            new.operands = [
                (renamed_operand(k, length, renamed), length) for k, length in step.operands
            ]
            for k, (operand, length) in enumerate(step.operands):
                if (start := self._starts.get((step, k))) is not None and is_input[start]:
                    stride = int(isinstance(operand, np.ndarray))
                    new.operands[k] = Run(own + int(rank[start]), stride), length
        head = np.zeros(own + count, np.int32)
        op, left, right = op[is_kept], left[is_kept], right[is_kept]
        left, right = (renamed(np.where(op == _CONSTANT, 0, side)) for side in (left, right))
        columns: Any = tuple(np.append(head, k) for k in (op, left, right, value[is_kept]))
        return recorded._replace(
            parameters=recorded.parameters + count,
            columns=columns,
            steps=steps,
            result=renamed_operand(recorded.result, recorded.size, renamed),
        )


def renaming(steps: list[Step], firsts: list[int], scalars: Any = None) -> Callable[[Any], Any]:
    """From old nodes to new, where the steps now begin at `firsts`. A constant's -1 stays."""
    old = np.array([step.first for step in steps], np.int32)
    shifts = np.append(0, np.array(firsts, int) - old).astype(np.int32)

    def renamed(nodes: Any) -> Any:
        new = nodes + shifts[old.searchsorted(nodes, "right")]
        if scalars is not None:
            is_scalar = (nodes >= 0) & (nodes < FIRST_ARRAY_NODE)
            new[is_scalar] = scalars[nodes[is_scalar]]
        return new

    return renamed


def renamed_operand(operand: Operand, length: int, renamed: Callable[[Any], Any]) -> Operand:
    if isinstance(operand, Gather):
        return Gather(renamed(operand.nodes), operand.constants)
    if not isinstance(operand, Run):
        return operand
    nodes = renamed(nodes_in(operand, length if operand.step else 1))
    stride = int(nodes[1]) - int(nodes[0]) if len(nodes) > 1 else operand.step
    is_run = len(nodes) < 2 or (nodes[1:] - nodes[:-1] == stride).all()
    return Run(int(nodes[0]), stride) if is_run else Gather(nodes)
