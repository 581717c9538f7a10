"""Straight-line code for some nodes of a graph, with their first and second partial derivatives.

An inner function runs thousands of times for each evaluation of the model, and is often only a few
operations long. So, unlike a tape, it is not sorted into runs: nearly every instruction is one
multiply-add, and what does not depend on the state or the time is kept apart, and computed once.
Each node's value is kept in the slot of its own number.
"""

import enum

from pdip_numba._native import (
    Floats,
    Indices,
    Outcome,
    Record,
    allocate,
    kernel,
    new_floats,
    new_indices,
    record_at,
    smaller,
)
from pdip_numba._native.packs import PACK
from pdip_numba.callbacks._interface import Request
from pdip_numba.derivatives.primitives import Op, Trait, apply, has
from pdip_numba.derivatives.scalar._calls import CallingOutput, make_call
from pdip_numba.derivatives.scalar._entries import Entries
from pdip_numba.derivatives.scalar._graph import Graph

ORDERS = 3  # values, first derivatives and second derivatives
# After the nodes' slots come these, for calls of other routines: two addresses and a flag.
CALLS, REQUEST, HAS_RAISED, AFTER_NODES = range(4)
_WORDS = 5  # of an instruction: its operation, its result, and the operands a, b and c


class _Fused(enum.IntEnum):
    TIMES_PLUS = -1  # a b + c
    TIMES_MINUS = -2  # a b - c
    MINUS_TIMES = -3  # c - a b


class Partials(Record):
    """Sparse partial derivatives by rows. Each is a factor times a slot."""

    start: Indices
    column: Indices
    other_column: Indices  # of a second derivative
    slot: Indices
    factor: Floats


class Block(Record):
    """The code for one list of results."""

    size: int
    results: Indices  # slots, padded to whole packs
    code: Indices
    section: Indices  # where the code of each order starts: first the fixed code, then the varying
    first: Partials
    second: Partials


@kernel(inline=True)
def padded(count: int) -> int:
    return (count + PACK - 1) & -PACK


@kernel(rare=True)
def _apply(op: int, a: float, b: float) -> float:
    return apply(op, a, b)


@kernel(rare=True)
def _call_routine(first_slot: int, number: int, slots: Floats) -> float:
    own = slots[first_slot:]
    calls, request = (
        record_at(CallingOutput, int(own[CALLS])),
        record_at(Request, int(own[REQUEST])),
    )
    if own[HAS_RAISED] == 0.0 and make_call(calls, number, slots, request) != Outcome.OK:
        own[HAS_RAISED] = 1.0
    return 0.0


@kernel
def _run(code: Indices, start: int, stop: int, slots: Floats) -> None:
    for k in range(start, stop, _WORDS):
        op, a, b = code[k], slots[code[k + 2]], slots[code[k + 3]]
        if op == _Fused.TIMES_PLUS:
            value = a * b + slots[code[k + 4]]
        elif op == _Fused.MINUS_TIMES:
            value = slots[code[k + 4]] - a * b
        elif op == _Fused.TIMES_MINUS:
            value = a * b - slots[code[k + 4]]
        elif op == Op.DIVIDE:
            value = a / b
        elif op == Op.CALL:
            value = _call_routine(code[k + 2], code[k + 4], slots)
        else:
            value = _apply(op, a, b)
        slots[code[k + 1]] = value


@kernel
def run_fixed(block: Block, order: int, slots: Floats) -> None:
    """Compute what depends on neither the state nor the time, up to derivatives of this order."""
    _run(block.code, 0, block.section[order + 1], slots)


@kernel(inline=True)
def run_varying(block: Block, order: int, slots: Floats) -> None:
    _run(block.code, block.section[ORDERS], block.section[ORDERS + order + 1], slots)


@kernel
def _partials(graph: Graph, rows: int, entries: Entries, of: Entries, is_second: bool) -> Partials:
    """The rows of second derivatives, as `entries` has them, are the entries `of` the first."""
    arena, count = graph.arena, entries.size
    made = allocate(arena, Partials)
    made.start, made.factor = new_indices(arena, rows + 1), new_floats(arena, count)
    made.column, made.slot = entries.column[:count], entries.node[:count]
    made.other_column = new_indices(arena, count)
    for k in range(count):
        row, made.factor[k] = entries.row[k], entries.factor[k]
        if is_second:
            made.factor[k] *= of.factor[row]
            row, made.other_column[k] = of.row[row], of.column[row]
        made.start[row + 1] += 1
    for row in range(rows):
        made.start[row + 1] += made.start[row]
    return made


@kernel
def _require(nodes: Indices, order: int, section: Indices, uses: Indices) -> None:
    for k in range(len(nodes)):
        section[nodes[k]] = smaller(section[nodes[k]], order)
        uses[nodes[k]] += 1


@kernel(inline=True)
def _is_operation(graph: Graph, node: int) -> bool:
    op = graph.op[node]
    return has(op, Trait.COMPUTED) and op != Op.SLOPE  # whose value is just 0


@kernel
def _find_sections(graph: Graph, block: Block, varying: int, uses: Indices) -> Indices:
    """Each node's section of the code, or -1. The first `varying` inputs are the state and time."""
    section, varies = new_indices(graph.arena, graph.size), new_indices(graph.arena, graph.size)
    for node in range(graph.size):
        section[node], varies[node] = ORDERS, node < varying
        if _is_operation(graph, node):
            varies[node] = varies[graph.left[node]] | varies[graph.right[node]]
    _require(block.results, 0, section, uses)
    _require(block.first.slot, 1, section, uses)
    _require(block.second.slot, 2, section, uses)
    for node in range(graph.size - 1, -1, -1):
        if section[node] == ORDERS or not _is_operation(graph, node):
            section[node] = -1
            continue
        _require(graph.left[node : node + 1], section[node], section, uses)
        _require(graph.right[node : node + 1], section[node], section, uses)
        section[node] += ORDERS * varies[node]
    return section


@kernel
def _fuse_products(graph: Graph, section: Indices, uses: Indices) -> Indices:
    """For each sum or difference, a product that only it uses and that it computes itself, or 0."""
    fused = new_indices(graph.arena, graph.size)
    for node in range(graph.size):
        if section[node] >= 0 and (graph.op[node] == Op.ADD or graph.op[node] == Op.SUBTRACT):
            for side in range(2):
                term = graph.right[node] if side else graph.left[node]
                is_product = graph.op[term] == Op.MULTIPLY or graph.op[term] == Op.SQUARE
                if is_product and uses[term] == 1 and fused[node] == 0:
                    fused[node], section[term] = term, -1
    return fused


@kernel
def _write_instruction(graph: Graph, node: int, product: int, place: int, words: Indices) -> None:
    op, a, b, c = graph.op[node], graph.left[node], graph.right[node], graph.zero
    if op == Op.CALL:
        a, b, c = graph.size + CALLS, graph.size + REQUEST, place
    elif op == Op.RESULT:
        op, a, b = _Fused.TIMES_PLUS + 0, place, graph.one
    elif op == Op.MULTIPLY or op == Op.SQUARE:
        op = _Fused.TIMES_PLUS + 0
    elif op == Op.NEGATIVE:
        op, b = _Fused.MINUS_TIMES + 0, graph.one
    elif op == Op.ADD or op == Op.SUBTRACT:
        is_left = product != 0 and product == a
        if op == Op.ADD:
            op = _Fused.TIMES_PLUS + 0
        else:
            op = _Fused.TIMES_MINUS + 0 if is_left else _Fused.MINUS_TIMES + 0
        c = b if is_left else a
        a, b = (graph.left[product], graph.right[product]) if product else (b, graph.one)
    words[0], words[1], words[2], words[3], words[4] = op, node, a, b, c


@kernel
def lay_out(
    graph: Graph, roots: Indices, first: Entries, second: Entries, varying: int, places: Indices
) -> Block:
    """`first` holds the gradients of `roots`, and `second` the gradients of those entries.

    `places` has the number of each `Op.CALL`, and the slot that each `Op.RESULT` reads.
    """
    arena = graph.arena
    block = allocate(arena, Block)
    block.size, block.results = len(roots), new_indices(arena, padded(len(roots)))
    for k in range(len(block.results)):
        block.results[k] = roots[k] if k < len(roots) else graph.zero
    block.first = _partials(graph, len(roots), first, first, False)
    block.second = _partials(graph, len(roots), second, first, True)
    uses = new_indices(arena, graph.size)
    section = _find_sections(graph, block, varying, uses)
    fused = _fuse_products(graph, section, uses)
    block.code = new_indices(arena, _WORDS * graph.size)
    block.section, end = new_indices(arena, 2 * ORDERS + 1), 0
    for current in range(2 * ORDERS):
        for node in range(graph.size):
            if section[node] == current and graph.op[node] != Op.ARGUMENT:
                _write_instruction(graph, node, fused[node], places[node], block.code[end:])
                end += _WORDS
        block.section[current + 1] = end
    return block
