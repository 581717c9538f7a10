"""Gradients as new nodes of the graph: one reverse sweep for each row.

A sweep visits only what its row depends on. Where many rows share a long computation, as the
steps of a simulation do, that would be quadratic; then each shared node gets its own gradient
first, and later sweeps stop there.
"""

from pdip_numba._native import Floats, Indices, Record, allocate, kernel, new_floats, new_indices
from pdip_numba.derivatives.scalar._entries import Entries, append, mark_guarded
from pdip_numba.derivatives.scalar._graph import Graph
from pdip_numba.derivatives.scalar._partials import Term, plus, slope, times

_REPEATS_ALLOWED = 8


class _Sweep(Record):
    graph: Graph
    guarded: Indices
    visit: int
    visited: Indices
    stack: Indices
    order: Indices  # the nodes of the current sweep, operands first
    factor: Floats  # the weight of each node, as a term
    weight: Indices
    reached: Indices  # the variables that have a weight
    reached_count: int
    shared: Entries  # gradients of shared nodes
    shared_start: Indices
    shared_stop: Indices  # 0 for a node with no stored gradient


@kernel
def _collect(sweep: _Sweep, root: int) -> int:
    """Put the varying nodes under `root` in `order`, without recursion, and count them."""
    graph = sweep.graph
    sweep.visit += 1
    sweep.visited[root] = sweep.visit
    sweep.stack[0] = root
    depth, count = graph.varies[root], 0
    while depth > 0:
        node = sweep.stack[depth - 1]
        unvisited = -1
        if node >= graph.inputs and sweep.shared_stop[node] == 0:
            for side in range(2):
                operand = graph.right[node] if side else graph.left[node]
                if graph.varies[operand] and sweep.visited[operand] != sweep.visit:
                    unvisited = operand
        if unvisited >= 0:
            sweep.visited[unvisited] = sweep.visit
            sweep.stack[depth] = unvisited
            depth += 1
        else:
            depth -= 1
            sweep.order[count] = node
            count += 1
    return count


@kernel
def _add_weight(sweep: _Sweep, node: int, term: Term) -> None:
    if term[0] == 0.0:
        return
    if node < sweep.graph.variables and sweep.visited[node] != -sweep.visit:
        sweep.visited[node] = -sweep.visit
        sweep.reached[sweep.reached_count] = node
        sweep.reached_count += 1
    total = plus(sweep.graph, (sweep.factor[node], sweep.weight[node]), term)
    sweep.factor[node], sweep.weight[node] = total


@kernel
def _differentiate(sweep: _Sweep, root: int, row: int, entries: Entries) -> None:
    graph, shared = sweep.graph, sweep.shared
    count = _collect(sweep, root)
    sweep.reached_count = 0
    _add_weight(sweep, root, (1.0 * graph.varies[root], graph.one))
    for position in range(count - 1, -1, -1):
        node = sweep.order[position]
        if node < graph.inputs or sweep.factor[node] == 0.0:
            continue
        weight = (sweep.factor[node], sweep.weight[node])
        sweep.factor[node] = 0.0
        guarded = sweep.guarded[node] != 0
        if sweep.shared_stop[node] != 0:
            for k in range(sweep.shared_start[node], sweep.shared_stop[node]):
                term = times(graph, weight, (shared.factor[k], shared.node[k]), guarded)
                _add_weight(sweep, shared.column[k], term)
        else:
            for side in range(2):
                term = slope(graph, node, side, weight, guarded)
                _add_weight(sweep, graph.right[node] if side else graph.left[node], term)
    for k in range(sweep.reached_count):
        variable = sweep.reached[k]
        if sweep.factor[variable] != 0.0:
            append(graph, entries, row, variable, (sweep.factor[variable], sweep.weight[variable]))
        sweep.factor[variable] = 0.0


@kernel
def _rows_repeat_work(sweep: _Sweep, roots: Indices) -> bool:
    """Whether separate sweeps would visit far more nodes than there are nodes and entries."""
    allowance = _REPEATS_ALLOWED * len(sweep.order)
    for row in range(len(roots)):
        for k in range(_collect(sweep, roots[row])):
            allowance += _REPEATS_ALLOWED if sweep.order[k] < sweep.graph.variables else -1
        if allowance < 0:
            return True
    return False


@kernel
def _differentiate_shared_nodes(sweep: _Sweep, roots: Indices) -> None:
    graph, size = sweep.graph, len(sweep.order)
    # A node's owner is the one root or shared node that uses it; a shared node owns itself.
    owner = new_indices(graph.arena, size)
    for row in range(len(roots)):
        owner[roots[row]] = roots[row]
    for node in range(size - 1, graph.inputs - 1, -1):
        if owner[node] != 0 and graph.varies[node]:
            for side in range(2):
                operand = graph.right[node] if side else graph.left[node]
                alone = owner[operand] == 0 or owner[operand] == owner[node]
                owner[operand] = owner[node] if alone else operand
    for node in range(graph.inputs, size):
        if owner[node] == node:
            sweep.shared_start[node] = sweep.shared.size
            _differentiate(sweep, node, 0, sweep.shared)
            sweep.shared_stop[node] = sweep.shared.size


@kernel
def gradients(graph: Graph, size: int, roots: Indices) -> Entries:
    """The Jacobian of `roots`, row by row. They lie among the first `size` nodes."""
    arena = graph.arena
    sweep = allocate(arena, _Sweep)
    sweep.graph = graph
    sweep.guarded = mark_guarded(graph, size)
    sweep.visited = new_indices(arena, size)
    sweep.stack = new_indices(arena, size)
    sweep.order = new_indices(arena, size)
    sweep.factor = new_floats(arena, size)
    sweep.weight = new_indices(arena, size)
    sweep.reached = new_indices(arena, graph.variables)
    sweep.shared = allocate(arena, Entries)
    sweep.shared_start = new_indices(arena, size)
    sweep.shared_stop = new_indices(arena, size)
    if _rows_repeat_work(sweep, roots):
        _differentiate_shared_nodes(sweep, roots)
    entries = allocate(arena, Entries)
    for row in range(len(roots)):
        _differentiate(sweep, roots[row], row, entries)
    return entries
