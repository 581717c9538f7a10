"""Calls of routines on a tape.

In a graph, a chain of `Op.ARGUMENT` nodes lists a routine's inputs. One `Op.CALL` for each order of
derivative follows the chain, and `Op.RESULT` nodes read what those leave. On the tape only the
calls are operations: each has a stretch of slots, among which are its results.
"""

import itertools
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Indices, Longs, Outcome, Record, kernel, record_at
from pdip_numba.callbacks._interface import Request
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._routine import Layout, Routine, invoke
from pdip_numba.derivatives.scalar._graph import Graph
from pdip_numba.derivatives.scalar._interpreter import (
    Output,
    load_inputs,
    note_progress,
    run_operations,
    write_results,
)

# A graph holds only numbers, so it knows a routine by one, for as long as the routine lives.
_ROUTINES: "weakref.WeakValueDictionary[int, Routine]" = weakref.WeakValueDictionary()
_NUMBERS: "weakref.WeakKeyDictionary[Routine, int]" = weakref.WeakKeyDictionary()
_UNUSED_NUMBERS = itertools.count()


def number_of(routine: Routine) -> int:
    _ROUTINES[number := _NUMBERS.setdefault(routine, next(_UNUSED_NUMBERS))] = routine
    return number


@dataclass(frozen=True)
class Calls:
    """A tape's calls. The `left` of each of its `Op.CALL` operations is a row of `table`."""

    routines: list[Routine]
    table: Longs  # by call: its layout's address, its order, its first slot, its first argument
    arguments: Indices  # slots
    slots: int  # that they take in all


class CallingOutput(Record):
    output: Output
    table: Longs
    arguments: Indices


def lay_out_calls(graph: Graph, calls: Any, results: Any, slot: Indices, first: int) -> Calls:
    """Give `calls` their memory, from the slot `first` on, and `results` their slots in it."""
    left, right, value = graph.left, graph.right, graph.value
    chains: dict[int, list[int]] = {}  # the calls of each order at the same arguments
    root: dict[int, int] = {}
    for node in sorted(calls.tolist()):
        root[node] = root.get(int(left[node]), node)
        chains.setdefault(root[node], []).append(node)
    routines, rows, start = [], {}, np.zeros(graph.size, np.int64)
    arguments: list[int] = []
    end = first
    for node, chain in chains.items():
        routines.append(routine := _ROUTINES[int(value[right[node]])])
        layout, link, listed = routine.layout, left[node], []
        while graph.op[link] == Op.ARGUMENT:
            listed.append(right[link])
            link = left[link]
        for order, (each, offset) in enumerate(
            zip(chain, (layout.values, layout.jacobian, layout.end))
        ):
            rows[each], start[each] = (layout.address, order, end, len(arguments)), end + offset
        arguments += reversed(listed)
        end += layout.end + (layout.hessian_size if len(chain) > 2 else 0)
    slot[results] = start[left[results]] + value[right[results]]
    table = np.array([rows[node] for node in calls.tolist()], np.int64).ravel()
    return Calls(routines, table, slot[arguments], end - first)


@kernel
def make_call(calling: CallingOutput, number: int, slots: Floats, request: Request) -> int:
    row = calling.table[4 * number :]
    layout, order, memory = record_at(Layout, row[0]), row[1], slots[row[2] :]
    for k in range(layout.values - layout.inputs if order == 0 else 0):
        memory[layout.inputs + k] = slots[calling.arguments[row[3] + k]]
    return invoke(layout, order, memory, memory[layout.end :], request)


@kernel
def run_tape_with_calls(calling: CallingOutput, request: Request) -> int:
    output, program = calling.output, calling.output.program
    state = request.scratch[program.scratch_start :]
    ready, slots = load_inputs(output, request, state), state[1:]
    for run in range(program.stage_start[ready], program.stage_start[output.stage + 1]):
        start, stop = program.run_start[run], program.run_start[run + 1]
        if program.run_op[run] != Op.CALL:
            run_operations(program, run, start, stop, slots)
            continue
        for k in range(start, stop):
            if make_call(calling, program.left[k], slots, request) != Outcome.OK:
                return Outcome.RAISED
    write_results(output, 0, len(output.slot), slots, request.out)
    note_progress(output, ready, state)
    return Outcome.OK
