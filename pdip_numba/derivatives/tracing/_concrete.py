"""The numbers that traced values stand for at one point.

A trace is symbolic, but an opaque function must be called on real numbers before the shape of its
result is known. The recording is evaluated as far as it has come, and each part of it only once.
"""

import weakref
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Indices, kernel
from pdip_numba._native.special import call_installed
from pdip_numba.derivatives.arrays import _steps as steps
from pdip_numba.derivatives.arrays._steps import FIRST_ARRAY_NODE, Columns, Gather, Recorded, Run
from pdip_numba.derivatives.primitives import Op, Trait, apply, has
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    Recording,
    holds_node,
    outside_the_trace,
    refuse,
)


@kernel
def _run_nodes(
    op: Indices, left: Indices, right: Indices, first: int, scalars: Floats, entries: Floats
) -> bool:
    """False if an operand is not there yet: uninitialised memory can look like a node."""
    for k in range(len(op)):
        if has(op[k], Trait.COMPUTED):
            a = b = 0.0
            for side in range(2):
                node = right[k] if side else left[k]
                if 0 <= node < first + k:
                    a, b = b, scalars[node]
                elif 0 <= node - FIRST_ARRAY_NODE < len(entries):
                    a, b = b, entries[node - FIRST_ARRAY_NODE]
                else:
                    return False
            scalars[first + k] = apply(op[k], a, b)
    return True


@kernel
def _run_map(op: int, a: Floats, b: Floats, c: Floats, out: Floats) -> None:
    for k in range(len(out)):
        is_ternary = op == Op.BETAINC
        out[k] = call_installed(op, (a[k], b[k], c[k])) if is_ternary else apply(op, a[k], b[k])


def _with_room(values: Floats, size: int) -> Floats:
    return values if size <= len(values) else np.concatenate([values, np.zeros(size)])


class Evaluation:
    """The values of single nodes and of steps, for these variables and parameters."""

    def __init__(self, inputs: Floats) -> None:
        self._scalars, self._entries = np.array(inputs, float), np.zeros(0)
        self.nodes, self.steps = len(inputs), 0  # that have their values

    def advance(self, columns: Columns, new_steps: list[steps.Step]) -> None:
        """Go on through more nodes, which start at `nodes`, and the steps among them."""
        start, end = self.nodes, self.nodes + len(columns[0])
        self._scalars = _with_room(self._scalars, end)
        self._scalars[start:end] = columns[3]
        for step in [*new_steps, None]:
            stop = step.scalars_before if step else end
            op, left, right = (part[self.nodes - start : stop - start] for part in columns[:3])
            if not _run_nodes(op, left, right, self.nodes, self._scalars, self._entries):
                refuse("it reads uninitialised memory")
            self.nodes = stop
            if step:
                first = step.first - FIRST_ARRAY_NODE
                self._entries = _with_room(self._entries, first + step.size)
                self._entries[first : first + step.size] = np.ravel(self._result(step))
                self.steps += 1

    def of_nodes(self, nodes: Any) -> Floats:
        values, is_entry = np.empty(nodes.shape), nodes >= FIRST_ARRAY_NODE
        values[is_entry] = self._entries[nodes[is_entry] - FIRST_ARRAY_NODE]
        values[~is_entry] = self._scalars[nodes[~is_entry]]
        return values

    def of_operand(self, operand: steps.Operand, length: int) -> Floats:
        if not isinstance(operand, Run | Gather):
            return np.array(np.broadcast_to(operand, length), float)
        values = self.of_nodes(nodes := steps.nodes_in(operand, length))
        constants = operand.constants if isinstance(operand, Gather) else None
        return values if constants is None else np.where(nodes < 0, constants, values)

    def _result(self, step: steps.Step) -> Any:
        given = [self.of_operand(*operand) for operand in step.operands]
        if isinstance(step, steps.Map | steps.IncompleteBeta):
            op, out = getattr(step, "op", Op.BETAINC), np.empty(step.size)
            _run_map(op, given[0], given[len(given) // 2], given[-1], out)
            return out
        with outside_the_trace():
            return step.value(*given)


_AT_START: "weakref.WeakKeyDictionary[Recording, tuple[int, Evaluation]]" = (
    weakref.WeakKeyDictionary()
)


def numbers_at_start(cells: Any) -> Floats:
    """What these real cells of the active recording are at the point where the solve starts."""
    recording, numbers = ACTIVE.get(), np.array(cells, float)
    rewinds, known = _AT_START.get(recording, (-1, None))
    if known is None or rewinds != recording.rewinds:
        _AT_START[recording] = recording.rewinds, (known := Evaluation(recording.start))
    known.advance(recording.columns_from(known.nodes), recording.steps[known.steps :])
    nodes = numbers.view(np.int64)[is_node := holds_node(numbers)].astype(np.int32)
    recording.checked(Gather(nodes), len(nodes))
    numbers[is_node] = known.of_nodes(nodes)
    return numbers


def evaluated(recorded: Recorded, inputs: Floats) -> Evaluation:
    """All of a finished recording, at these variables and parameters."""
    found = Evaluation(inputs)
    later: Any = tuple(part[len(inputs) :] for part in recorded.columns)
    found.advance(later, recorded.steps)
    return found


def values_of(recorded: Recorded, inputs: Floats) -> Floats:
    return evaluated(recorded, inputs).of_operand(recorded.result, recorded.size)


def calls_hold(recorded: Recorded, inputs: Floats) -> bool:
    """Whether the derivatives of its routines can be trusted at these variables and parameters."""
    with np.errstate(all="ignore"):
        found = evaluated(recorded, inputs)
        return all(
            holds_at(found.of_operand(*call.operands[0]))
            for call in recorded.calls
            if (holds_at := call.routine.holds_at)
        )
