"""From the description of an inner function, which is plain data, to a routine that runs it."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pdip_numba._native import (
    Floats,
    Indices,
    Outcome,
    OwnedArena,
    compiled_callback,
    python_callback,
)
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._routine import Accuracy, Routine
from pdip_numba.derivatives.routines import _methods as methods
from pdip_numba.derivatives.routines._code import AFTER_NODES, CALLS, lay_out
from pdip_numba.derivatives.routines._integration import integrate
from pdip_numba.derivatives.routines._jets import OWN_WORK, Inner
from pdip_numba.derivatives.routines._loops import iterate
from pdip_numba.derivatives.routines._roots import Equations, find_root
from pdip_numba.derivatives.routines._state import Integration
from pdip_numba.derivatives.scalar._calls import CallingOutput, lay_out_calls
from pdip_numba.derivatives.scalar._entries import Entries
from pdip_numba.derivatives.scalar._first_order import gradients
from pdip_numba.derivatives.scalar._graph import Graph, GraphTooLargeError, add_nodes, new_graph

_MOST_FLOATS = 30_000_000  # for one call
_VECTORS_OF_JETS = 45  # that an integration keeps
_MOST_STEPS = 100_000
_STEPS_FOR_FORCING = 16  # at least, so that a pulse in time is not stepped over
_SAMPLES = 8
_SMALL_MATRIX = 8
_NO_ENTRIES = Entries()


class Switch(NamedTuple):
    argument: int  # a node
    edges: bytes  # of floats, as is the table; empty for the floor
    table: bytes


class Description(NamedTuple):
    """An inner function. Its nodes follow the state, the time, the inputs and the switches."""

    states: int
    active: int
    inputs: int
    op: bytes  # of 32-bit integers, as are the operands
    left: bytes
    right: bytes
    value: bytes
    start: tuple[int, ...]
    body: tuple[int, ...]
    switches: tuple[Switch, ...]
    routines: tuple[Routine, ...]  # that it calls


@dataclass(frozen=True)
class Task:
    """What a routine does with its inner function. This one runs it in a loop."""

    accuracy: Accuracy | None = None  # of the library's routine that it stands for


@dataclass(frozen=True, kw_only=True)
class Ode(Task):
    """See `Integration`."""

    shown: int
    relative: float
    absolute: tuple[float, ...]
    longest_step: float = np.inf
    is_quadrature: bool = False
    has_moving_start: bool = False
    is_forced: bool = False  # by a smooth function of time
    has_only_timed_switches: bool = False  # whose arguments are linear in the time
    events: tuple[tuple[bool, int], ...] = ()  # `is_two_way` and `ends_after`
    occurrences: int = 0


@dataclass(frozen=True, kw_only=True)
class Root(Task):
    has_bracket: bool = False
    is_linear: bool = False


@functools.cache
def _signal_check() -> Any:
    return python_callback(lambda _: Outcome.OK)  # Python handles signals as it runs any code


def _partials(graph: Graph, roots: Indices, order: int) -> tuple[Indices, Entries, Entries]:
    first = second = _NO_ENTRIES
    if len(roots):
        first = gradients(graph, graph.size, roots)
    if first.size and order == 2:
        second = gradients(graph, graph.size, first.node[: first.size])
    return roots, first, second


def _slots(graph: Graph, has_calls: bool) -> tuple[Floats, Indices, Any]:
    """Their first values; the `places` for `lay_out`; and what calls of other routines read."""
    places, calling, size = np.arange(graph.size, dtype=np.int32), None, graph.size + AFTER_NODES
    if has_calls:
        nodes, results = (np.flatnonzero(graph.op[: graph.size] == k) for k in (Op.CALL, Op.RESULT))
        calls = lay_out_calls(graph, nodes, results, places, size)
        places[nodes], size = range(len(nodes)), size + calls.slots
        calling = CallingOutput(table=calls.table, arguments=calls.arguments)
        calling.kept_alive["routines"] = calls.routines
    slots = np.zeros(size)
    slots[: graph.size] = graph.value[: graph.size]
    slots[graph.size + CALLS] = calling.address if calling else 0
    return slots, places, calling


def _inner(function: Description, order: int, has_moving_time: bool) -> Inner:
    n, switches = function.states, function.switches
    op, left, right = (np.frombuffer(k, np.int32) for k in function[3:6])
    passive = function.inputs - function.active + len(switches)
    graph = new_graph(OwnedArena(), n + 1 + function.active, passive, 0, len(op))
    graph.varies[n] = has_moving_time
    roots = np.array([*function.start, *function.body, *(k.argument for k in switches)], np.int32)
    add_nodes(graph, op, left, right, np.frombuffer(function.value), roots)
    ends = len(function.start), len(function.start) + len(function.body)
    parts = [_partials(graph, own, order) for own in np.split(roots, ends)]
    slots, places, calling = _slots(graph, bool(function.routines))
    start, body, arguments = (lay_out(graph, *part, n + 1, places) for part in parts)
    inner = Inner(
        states=n,
        inputs=function.inputs,
        active=function.active,
        nodes=graph.size,
        slots=slots,
        start=start,
        body=body,
        switches=arguments,
        edge_start=np.cumsum([0, *(len(k.edges) // 8 for k in switches)], dtype=np.int32),
        edges=np.frombuffer(b"".join(k.edges for k in switches)),
        tables=np.frombuffer(b"".join(k.table for k in switches)),
        check_signals=_signal_check(),
    )
    inner.kept_alive["calls"] = calling
    return inner


def _ordering(inner: Inner) -> tuple[Indices, int]:
    """Each state's place in a band matrix that holds the body's Jacobian, and its half width."""
    n = inner.states
    place = np.arange(n, dtype=np.int32)
    if n <= _SMALL_MATRIX:
        return place, n - 1
    first = inner.body.first
    is_state = first.column < n
    row, column = np.repeat(place, np.diff(first.start))[is_state], first.column[is_state]
    half_width = int(abs(row - column).max(initial=0))
    if half_width > _SMALL_MATRIX:
        pattern = sparse.csr_matrix((np.ones(len(row)), (row, column)), (n, n))
        other = np.argsort(reverse_cuthill_mckee(pattern)).astype(np.int32)
        if (narrower := int(abs(other[row] - other[column]).max())) < half_width:
            return other, narrower
    return place, half_width


def _band_size(order: int, half_width: int) -> int:
    return order * min(3 * half_width, order)


def _highest_order(function: Description, vectors: int, outputs: int) -> int:
    """Of the derivatives that fit in memory."""
    rows = vectors * function.states + len(function.start) + function.active
    if rows * function.active + outputs * function.inputs > _MOST_FLOATS:
        raise GraphTooLargeError
    second = rows * function.active * (function.active + 6) // 2 + outputs * function.inputs**2
    is_curved = all(routine.derivatives != 1 for routine in function.routines)
    return 2 if is_curved and second <= _MOST_FLOATS else 1


def _integration(function: Description, ode: Ode) -> tuple[Any, int, int]:
    times = len(function.start) - function.states - 2
    outputs = times * ode.shown
    if ode.events:
        outputs += 2 + len(ode.events) * (1 + (1 + ode.occurrences) * (1 + ode.shown))
    order = _highest_order(function, _VECTORS_OF_JETS, outputs)
    inner = _inner(function, order, bool(function.switches) or ode.has_moving_start)
    place, half_width = _ordering(inner)
    task = Integration(
        inner=inner,
        shown=ode.shown,
        times=times,
        is_quadrature=ode.is_quadrature,
        method=methods.gauss() if ode.is_quadrature else methods.dormand_prince(),
        place=place,
        half_width=half_width,
        relative=ode.relative,
        absolute=np.array(ode.absolute),
        longest_step=ode.longest_step,
        fewest_steps=_STEPS_FOR_FORCING if ode.is_forced else 1,
        most_steps=_MOST_STEPS + 4 * len(inner.edges),
        samples=1 if ode.has_only_timed_switches else _SAMPLES,
        is_two_way=np.array([k for k, _ in ode.events], np.int32),
        ends_after=np.array([k for _, k in ode.events], np.int32),
        occurrences=ode.occurrences,
    )
    if not ode.is_quadrature and 9 * _band_size(len(place), half_width) <= _MOST_FLOATS:
        task.stiff_method = methods.radau()
    return compiled_callback(integrate, task), outputs, order


def _root(function: Description, root: Root) -> tuple[Any, int, int]:
    order = _highest_order(function, 3, function.states)
    inner = _inner(function, order, False)
    place, half_width = _ordering(inner)
    if _band_size(len(place), half_width) > _MOST_FLOATS:
        raise GraphTooLargeError
    equations = Equations(inner=inner, place=place, half_width=half_width)
    equations.has_bracket, equations.is_linear = root.has_bracket, root.is_linear
    return compiled_callback(find_root, equations), function.states, order


def _loop(function: Description) -> tuple[Any, int, int]:
    order = _highest_order(function, 2, function.states)
    return compiled_callback(iterate, _inner(function, order, False)), function.states, order


@functools.lru_cache(64)
def make_routine(name: str, function: Description, task: Task) -> Routine:
    """Equal arguments give the same routine. `GraphTooLargeError` if it would not fit in memory."""
    if isinstance(task, Ode):
        callback, outputs, order = _integration(function, task)
    else:
        callback, outputs, order = (
            _root(function, task) if isinstance(task, Root) else _loop(function)
        )
    called = function.routines
    accuracies = [k for k in (task.accuracy, *(routine.accuracy for routine in called)) if k]
    return Routine(
        name,
        callback,
        function.inputs,
        outputs,
        derivatives=order,
        work=OWN_WORK + function.states,
        needs_python=any(routine.needs_python for routine in called),
        remark=next((routine.remark for routine in called if routine.remark), ""),
        accuracy=Accuracy(*map(max, zip(*accuracies))) if accuracies else None,
    )
