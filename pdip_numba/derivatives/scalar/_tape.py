"""From a graph to a tape: differentiate, drop what is not needed, and order the rest."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Callback, Floats, Indices, compiled_callback, kernel, larger
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives.primitives import Op, Trait, flags
from pdip_numba.derivatives.scalar._calls import (
    CallingOutput,
    Calls,
    lay_out_calls,
    run_tape_with_calls,
)
from pdip_numba.derivatives.scalar._entries import Entries
from pdip_numba.derivatives.scalar._first_order import gradients
from pdip_numba.derivatives.scalar._graph import Graph, GraphTooLargeError
from pdip_numba.derivatives.scalar._interpreter import (
    FIRST_ORDER,
    SECOND_ORDER,
    VALUES,
    Output,
    Program,
    run_tape,
)
from pdip_numba.derivatives.scalar._second_order import lagrangian_hessian

_UNUSED = SECOND_ORDER + 1
_MAX_PRODUCTS = 1_000_000_000
_IS_KINK = flags(Trait.KINKED)
_IS_OPERATION = flags(Trait.COMPUTED)
_IS_OPERATION[[Op.ARGUMENT, Op.RESULT]] = False  # their call does their work


class _Results(NamedTuple):
    stage: int
    node: Indices  # once the tape is laid out, the slot
    factor: Floats
    pattern: Pattern | None = None


@dataclass(frozen=True)
class Tape:
    """Straight-line code for some of a problem's callbacks. Without `calls` it pickles."""

    inputs: int
    arrays: dict[str, np.ndarray]  # the vector fields of a `Program`
    results: dict[str, _Results]  # by the callback's name
    kinks_in_x: bool | None = None  # a tape that release 0.1 pickled does not say
    stand_in: Any = (
        None  # whose callbacks replace its own: the same with kinks that can be smoothed
    )
    calls: Calls | None = None

    @property
    def has_kinks(self) -> bool:
        if self.kinks_in_x is None:
            return bool(_IS_KINK[self.arrays["run_op"]].any())
        return self.kinks_in_x

    @property
    def operations(self) -> int:
        return len(self.arrays["left"])

    def sources(self, scratch: Scratch) -> dict[str, Source]:
        """The callbacks, which share one stretch of `scratch`."""
        if self.stand_in is not None:
            return dict(self.stand_in.sources(scratch))
        calls, slots = self.calls, self.inputs + len(self.arrays["constants"]) + self.operations
        start = scratch.claim(1 + slots + (calls.slots if calls else 0))
        most_results = max((len(results.node) for results in self.results.values()), default=0)
        scratch.largest_tape = max(scratch.largest_tape, self.operations + most_results)
        program = Program(scratch_start=start, inputs=self.inputs, **self.arrays)

        def callback(results: _Results) -> Callback:
            stage, slot, factor, _ = results
            output = Output(program=program, stage=stage, slot=slot, factor=factor)
            if calls is None:
                return compiled_callback(run_tape, output)
            calling = CallingOutput(output=output, table=calls.table, arguments=calls.arguments)
            calling.kept_alive["routines"] = calls.routines
            return compiled_callback(run_tape_with_calls, calling)

        needs_python = any(routine.needs_python for routine in (calls.routines if calls else ()))
        return {
            name: Source(callback(results), results.pattern, needs_python, self.has_kinks)
            for name, results in self.results.items()
        }


def make_tape(
    graph: Graph,
    roots: Indices,
    wanted: Collection[str],
    *,
    frugal: bool = False,
    watched: Indices | None = None,
    most_products: float = _MAX_PRODUCTS,
) -> Tape:
    """A tape for the `wanted` callbacks of the objective `roots[0]` and the rows `roots[1:]`.

    The Hessian is left out if it is too large to write down; anything else that is too large
    raises `GraphTooLargeError`. If `frugal`, it is also left out where it is far more work than a
    sparse model of this size would be, as for a function of ``A @ x`` with a large dense A. The
    values of the nodes in `watched` get a callback of that name.
    """
    n, size, rows = graph.variables, graph.size, len(roots) - 1
    results = {}
    if watched is not None:
        results["watched"] = _Results(VALUES, watched, np.ones(len(watched)))
    if "objective" in wanted:
        results["objective"] = _Results(VALUES, roots[:1], np.ones(1))
    if "constraints" in wanted:
        results["constraints"] = _Results(VALUES, roots[1:], np.ones(rows))
    if "gradient" in wanted:
        _, node, factor, pattern = _sorted(gradients(graph, size, roots[:1]), FIRST_ORDER, 1, n)
        assert pattern is not None
        dense = _Results(FIRST_ORDER, np.full(n, graph.one, np.int32), np.zeros(n))
        dense.node[pattern.column], dense.factor[pattern.column] = node, factor
        results["gradient"] = dense
    if "jacobian" in wanted:
        results["jacobian"] = _sorted(gradients(graph, size, roots[1:]), FIRST_ORDER, rows, n)
    if "hessian" in wanted:
        usual = 3_000_000 + 2 * size + min(100 * size, 3000 * (n + rows))
        try:
            entries = lagrangian_hessian(
                graph, size, roots, int(min(usual if frugal else _MAX_PRODUCTS, most_products))
            )
            results["hessian"] = _sorted(entries, SECOND_ORDER, n, n)
        except GraphTooLargeError:
            pass
    return _lay_out(graph, results)


def _sorted(entries: Entries, stage: int, rows: int, columns: int) -> _Results:
    count = entries.size
    keys = entries.row[:count].astype(np.int64) * columns + entries.column[:count]
    order = np.argsort(keys)
    pattern = Pattern(rows, columns, keys[order])
    return _Results(stage, entries.node[order], entries.factor[order], pattern)


@kernel
def _find_stages_and_levels(graph: Graph, stage: Indices, level: Indices) -> None:
    """Give each node the first stage that needs it, and its depth among that stage's nodes."""
    for node in range(graph.size - 1, graph.inputs - 1, -1):
        if graph.op[node] != Op.CONSTANT and graph.op[node] != Op.SLOPE:  # which is just 0
            for side in range(2):
                operand = graph.right[node] if side else graph.left[node]
                if stage[node] < stage[operand]:
                    stage[operand] = stage[node]
    for node in range(graph.inputs, graph.size):
        if graph.op[node] != Op.CONSTANT:
            level[node] = 1
            for side in range(0 if graph.op[node] == Op.SLOPE else 2):
                operand = graph.right[node] if side else graph.left[node]
                if stage[operand] == stage[node]:
                    level[node] = larger(level[node], level[operand] + 1)


def _lay_out(graph: Graph, results: dict[str, _Results]) -> Tape:
    size, inputs = graph.size, graph.inputs
    stage, level = np.full(size, _UNUSED, np.int32), np.zeros(size, np.int32)
    for result in sorted(results.values(), key=lambda result: -result.stage):
        stage[result.node] = result.stage
    _find_stages_and_levels(graph, stage, level)

    op, used, varies = graph.op[:size], stage != _UNUSED, graph.varies[:size] != 0
    constants = np.flatnonzero(used & (op == Op.CONSTANT))
    nodes = np.flatnonzero(used & _IS_OPERATION[op])
    kind = np.where(op[nodes] == Op.SQUARE, Op.MULTIPLY, op[nodes]).astype(np.int32)
    keys_per_stage = (int(level.max()) + 1) * len(Op)
    run_key = stage[nodes] * np.int64(keys_per_stage) + level[nodes] * np.int64(len(Op)) + kind
    if _UNUSED * keys_per_stage < 2**15:  # NumPy sorts short integers in linear time
        run_key = run_key.astype(np.int16)
    order = np.argsort(run_key, kind="stable")
    nodes, run_key = nodes[order], run_key[order]
    run_start = np.flatnonzero(np.diff(run_key, prepend=-1))

    slot = np.arange(size, dtype=np.int32)
    slot[np.concatenate([constants, nodes])] = inputs + np.arange(len(constants) + len(nodes))
    calls, is_call = None, op[nodes] == Op.CALL
    if is_call.any():
        first, read = inputs + len(constants) + len(nodes), used & (op == Op.RESULT)
        calls = lay_out_calls(graph, nodes[is_call], np.flatnonzero(read), slot, first)
    stage_start = np.searchsorted(run_key[run_start] // keys_per_stage, np.arange(_UNUSED + 1))
    arrays: dict[str, np.ndarray] = {
        "constants": graph.value[constants],
        "stage_start": stage_start.astype(np.int32),
        "run_op": kind[order[run_start]],
        "run_start": np.append(run_start, len(nodes)).astype(np.int32),
        "left": slot[graph.left[nodes]],
        "right": slot[graph.right[nodes]],
    }
    is_slope = op[nodes] == Op.SLOPE  # its operands may have no slots
    arrays["left"][is_slope] = arrays["right"][is_slope] = 0
    if calls:
        arrays["left"][is_call] = np.arange(np.count_nonzero(is_call))
    results = {name: r._replace(node=slot[r.node]) for name, r in results.items()}
    has_kinks = bool(_IS_KINK[op[(stage == VALUES) & varies]].any())
    return Tape(inputs, arrays, results, has_kinks, calls=calls)
