"""Evaluate an inner function f(u, t, q) on jets: values with their derivatives by the inputs q.

A routine is written for numbers, and run on jets, so that it carries its own derivatives along.
A *vector of jets* holds its values, padded to whole packs, and then a *row* for each value. A row
holds the first derivatives, and then, at order 2, the lower triangle of the second derivatives.
Each line of that is padded to whole packs too.
"""

import math

from pdip_numba._native import (
    Arena,
    Callback,
    Floats,
    Indices,
    Outcome,
    Record,
    address_of,
    allocate,
    call,
    copy,
    data_address,
    fill,
    is_finite,
    kernel,
    larger,
    new_floats,
    now,
    record_at,
)
from pdip_numba._native.arena import release
from pdip_numba._native.packs import PACK, gather, load, store, times_plus, zeros
from pdip_numba.derivatives.primitives._routine import Invocation, result_of
from pdip_numba.derivatives.routines._code import (
    HAS_RAISED,
    REQUEST,
    Block,
    padded,
    run_fixed,
    run_varying,
)

OWN_WORK = Arena.byte_size // 8  # where a routine's own part of `Invocation.work` starts
_FEW_INPUTS = 8
_STEPS_BETWEEN_CLOCKS, _SECONDS_BETWEEN_SIGNALS = 64, 0.05


class Inner(Record):
    """Its slots start with the state u, the time t, the inputs q, and the switches' values.

    A *switch* is a step function of one argument: ``table[searchsorted(edges, argument, "right")]``
    or, with no edges, the floor. The code reads its value from a slot, which `settle` updates.
    """

    states: int
    inputs: int
    active: int  # the first inputs, by which derivatives are wanted
    nodes: int
    slots: Floats  # with the constants filled in
    start: Block  # of q alone: whether the call is needed, the first u, and what the routine adds
    body: Block
    switches: Block  # their arguments
    edge_start: Indices
    edges: Floats
    tables: Floats  # each is one longer than its edges
    check_signals: Callback


class Jets(Record):
    """The state of one call."""

    arena: Arena
    inner: Inner
    invocation: Invocation
    order: int
    first_width: int  # of the first derivatives in a row
    width: int
    size: int  # of a vector of jets for the state
    slots: Floats
    point: Floats  # u as a vector of jets, with more rows for t and for each active input
    rows: Floats  # of `point`
    start: Floats  # the jets of that block
    held: Floats  # each switch's value, which holds from `low` and to just below `high`
    low: Floats
    high: Floats
    steps: int
    next_signal_check: float


@kernel(inline=True)
def new_jets(jets: Jets, count: int) -> Floats:
    return new_floats(jets.arena, padded(count) + count * jets.width)


@kernel(inline=True)
def row_of(jets: Jets, vector: Floats, count: int, index: int) -> Floats:
    """The derivatives of one of the `count` jets of a vector."""
    start = padded(count) + index * jets.width
    return vector[start : start + jets.width]


@kernel
def add_scaled(factor: float, source: Floats, target: Floats) -> None:
    for k in range(0, len(source), PACK):
        store(target, k, times_plus(factor, load(source, k), load(target, k)))


@kernel
def copy_packs(source: Floats, target: Floats) -> None:
    for k in range(0, len(source), PACK):
        store(target, k, load(source, k))


@kernel
def add_outer(jets: Jets, factor: float, left: Floats, right: Floats, row: Floats) -> None:
    """Add the outer product of two rows' first derivatives to a row's second derivatives."""
    line = jets.first_width
    for a in range(jets.inner.active):
        if left[a] != 0.0:
            add_scaled(factor * left[a], right[: padded(a + 1)], row[line:])
        line += padded(a + 1)


@kernel(inline=True)
def _usable(slope: float, is_guarded: bool) -> float:
    return 0.0 if is_guarded and not is_finite(slope) else slope


@kernel(rare=True)
def _add_curvature(jets: Jets, block: Block, is_guarded: bool, out: Floats) -> None:
    second, width = block.second, jets.width
    for i in range(block.size):
        for k in range(second.start[i], second.start[i + 1]):
            factor = _usable(second.factor[k] * jets.slots[second.slot[k]], is_guarded)
            left = jets.rows[second.column[k] * width :]
            right = jets.rows[second.other_column[k] * width :]
            if factor != 0.0:
                add_outer(jets, factor, left, right, out[i * width :])


@kernel
def apply_chain_rule(jets: Jets, block: Block, order: int, is_guarded: bool, out: Floats) -> None:
    """Write the rows of a block that has been run. If `is_guarded`, an infinite slope counts as 0.

    That suits an integrand: ``sqrt(u)`` has one at the instant when u is 0, where it adds nothing.
    """
    first, slots, rows, width = block.first, jets.slots, jets.rows, jets.width
    for i in range(block.size):
        for lane in range(0, width if order == 2 else jets.first_width, PACK):
            total = zeros()
            for k in range(first.start[i], first.start[i + 1]):
                slope = _usable(first.factor[k] * slots[first.slot[k]], is_guarded)
                total = times_plus(slope, load(rows, first.column[k] * width + lane), total)
            store(out, i * width + lane, total)
    if order == 2:
        _add_curvature(jets, block, is_guarded, out)


@kernel
def evaluate_values(jets: Jets, block: Block, order: int, time: float, out: Floats) -> None:
    """A block's values at `jets.point`. Its partial derivatives up to `order` stay in the slots."""
    slots, point, states = jets.slots, jets.point, jets.inner.states
    for i in range(states):
        slots[i] = point[i]
    slots[states] = time
    run_varying(block, order, slots)
    for i in range(0, block.size, PACK):
        store(out, i, gather(slots, block.results, i))


@kernel
def evaluate(jets: Jets, block: Block, time: float, is_guarded: bool, out: Floats) -> None:
    """A block's vector of jets at `jets.point`."""
    evaluate_values(jets, block, jets.order, time, out)
    if jets.order > 0:
        apply_chain_rule(jets, block, jets.order, is_guarded, out[len(block.results) :])


@kernel(inline=True)
def has_left(jets: Jets, switch: int, argument: float) -> bool:
    """Whether a switch's value no longer holds. A piece with no end has NaN for it."""
    return argument < jets.low[switch] or argument >= jets.high[switch]


@kernel
def _hold(jets: Jets, switch: int, argument: float) -> None:
    inner = jets.inner
    edges = inner.edges[inner.edge_start[switch] : inner.edge_start[switch + 1]]
    if len(edges) == 0:
        is_whole = abs(argument) >= 2.0**52
        value = argument if is_whole else float(math.floor(argument))
        low, high = value, math.nan if is_whole else value + 1.0
    else:
        piece, last = 0, len(edges)
        while piece < last:
            middle = (piece + last) >> 1
            piece, last = (middle + 1, last) if edges[middle] <= argument else (piece, middle)
        value = inner.tables[inner.edge_start[switch] + switch + piece]
        low = edges[piece - 1] if piece > 0 else math.nan
        high = edges[piece] if piece < len(edges) else math.nan
    jets.held[switch], jets.low[switch], jets.high[switch] = value, low, high


@kernel
def refresh(jets: Jets) -> None:
    """Run the fixed code, which reads the switches. Newton's method needs order 1 in any case."""
    order = 2 if jets.order == 2 else 1
    run_fixed(jets.inner.switches, order, jets.slots)
    run_fixed(jets.inner.body, order, jets.slots)


@kernel
def settle(jets: Jets, time: float) -> None:
    """Give each switch its value at `jets.point`. One's argument may read another's value."""
    block, slots, has_changed = jets.inner.switches, jets.slots, False
    copy(jets.point[: jets.inner.states], slots)
    slots[jets.inner.states] = time
    for _ in range(block.size):
        run_varying(block, 0, slots)
        changes = 0
        for switch in range(block.size):
            if has_left(jets, switch, slots[block.results[switch]]):
                _hold(jets, switch, slots[block.results[switch]])
                changes += 1
        if changes == 0:
            break
        has_changed = True
        run_fixed(block, 0, slots)
    if has_changed:
        refresh(jets)


@kernel(inline=True)
def _is_eager(inner: Inner, invocation: Invocation) -> bool:
    """Whether the Jacobian comes with the values. Most points at which they are asked need it."""
    return 0 < inner.active <= _FEW_INPUTS and not invocation.is_probe


@kernel(inline=True)
def is_answered(inner: Inner, invocation: Invocation) -> bool:
    return invocation.order == 1 and _is_eager(inner, invocation)


@kernel
def _new_call(inner: Inner, invocation: Invocation) -> Jets:
    arena = record_at(Arena, data_address(invocation.work))
    jets = allocate(arena, Jets)
    jets.arena, jets.inner, jets.invocation = arena, inner, invocation
    jets.order = larger(invocation.order, 1 if _is_eager(inner, invocation) else 0)
    fill(result_of(invocation), 0.0)
    if jets.order == 1:
        fill(invocation.jacobian, 0.0)
    return jets


@kernel
def finish(jets: Jets, outcome: int) -> int:
    has_raised = jets.slots[jets.inner.nodes + HAS_RAISED] != 0.0
    release(jets.arena)
    return Outcome.RAISED + 0 if has_raised else outcome


@kernel
def start_call(inner: Inner, invocation: Invocation) -> Jets:
    """Load the inputs, and set `point` to the first state. `finish` frees the call's memory."""
    jets = _new_call(inner, invocation)
    arena, order, n, switches = jets.arena, jets.order, inner.states, inner.switches.size
    jets.width = jets.first_width = padded(inner.active) if order > 0 else 0
    for a in range(inner.active if order == 2 else 0):
        jets.width += padded(a + 1)
    jets.size = padded(n) + n * jets.width
    jets.point = new_floats(arena, jets.size + (1 + inner.active) * jets.width)
    jets.rows = jets.point[padded(n) :]
    for a in range(inner.active if order > 0 else 0):
        jets.rows[(n + 1 + a) * jets.width + a] = 1.0
    jets.slots = slots = new_floats(arena, len(inner.slots))
    copy(inner.slots, slots)
    copy(invocation.inputs, slots[n + 1 :])
    slots[inner.nodes + REQUEST] = address_of(invocation.request)
    jets.held = slots[n + 1 + inner.inputs :][:switches]
    jets.low, jets.high = new_floats(arena, switches), new_floats(arena, switches)
    for switch in range(switches):
        jets.low[switch], jets.high[switch] = math.inf, -math.inf
    refresh(jets)
    settle(jets, 0.0)
    run_fixed(inner.start, order, slots)
    jets.start = new_jets(jets, inner.start.size)
    evaluate(jets, inner.start, 0.0, False, jets.start)
    copy(jets.start[1 : 1 + n], jets.point)
    for i in range(n):
        copy_packs(row_of(jets, jets.start, inner.start.size, 1 + i), jets.rows[i * jets.width :])
    return jets


@kernel
def report(jets: Jets, output: int, value: float, row: Floats) -> None:
    """Write one of the call's results."""
    invocation, active, inputs = jets.invocation, jets.inner.active, jets.inner.inputs
    if invocation.order == 0:
        invocation.values[output] = value
    if jets.order == 1:
        copy(row[:active], invocation.jacobian[output * inputs :])
    elif jets.order == 2:
        hessian, line = invocation.hessian[output * inputs * inputs :], jets.first_width
        for a in range(active):
            for b in range(a + 1):
                hessian[a * inputs + b] = hessian[b * inputs + a] = row[line + b]
            line += padded(a + 1)


@kernel
def report_state(jets: Jets, first_output: int, count: int) -> None:
    """Write the first `count` jets of `jets.point` as results."""
    for i in range(count):
        report(jets, first_output + i, jets.point[i], jets.rows[i * jets.width :])


@kernel
def count_step(jets: Jets, most: int) -> int:
    """`Outcome.OK` unless the steps are used up, the time is, or the user has pressed Ctrl-C."""
    jets.steps += 1
    if jets.steps > most or jets.slots[jets.inner.nodes + HAS_RAISED] != 0.0:
        return Outcome.FAILED
    if jets.steps % _STEPS_BETWEEN_CLOCKS != 0:
        return Outcome.OK
    time, request, due = now(), jets.invocation.request, jets.next_signal_check
    if time < due:
        return Outcome.OK
    jets.next_signal_check = time + _SECONDS_BETWEEN_SIGNALS
    if due > 0.0 and 0.0 < request.deadline < time:  # a quick call may finish
        return Outcome.FAILED
    if due == 0.0 or request.without_python:
        return Outcome.OK
    return call(jets.inner.check_signals.function, jets.inner.check_signals.context, request)
