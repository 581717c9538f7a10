"""The Lagrangian's Hessian as new nodes of the graph, in one reverse sweep.

This is edge pushing (Gower and Mello, 2012). The second differential is kept as a sum of
products ``w dp dq`` of the differentials of two nodes, each listed under the later node. Going
down the graph, a node's differential is replaced by those of its operands, and its own curvature
adds new products. At the end only products of variables are left: the Hessian and its pattern.
"""

from pdip_numba._native import (
    Floats,
    Indices,
    Record,
    allocate,
    kernel,
    larger,
    new_floats,
    new_indices,
    smaller,
)
from pdip_numba.derivatives.scalar._entries import Entries, append, mark_guarded
from pdip_numba.derivatives.scalar._graph import Graph, GraphTooLargeError
from pdip_numba.derivatives.scalar._partials import Term, curvature, plus, slope, times

_END = 0  # entry 0 of the pool is never used


class _Sweep(Record):
    graph: Graph
    pool: Entries  # `row` links to the next product of a list, and `column` is the other node
    unused: int
    first: Indices  # the head of each node's list
    allowance: Indices  # how many more products the list takes before it is merged
    position: Indices  # while merging: where the product with this other node is
    products_left: int  # bounds the time, as the limit on nodes bounds the memory
    factor: Floats  # the first-order weight of each node, as a term
    weight: Indices


@kernel
def _merge(sweep: _Sweep, node: int) -> None:
    """Add up the products of `node` that have the same other node."""
    pool = sweep.pool
    k, kept, count = sweep.first[node], _END, 0
    while k != _END:
        following, twin = pool.row[k], sweep.position[pool.column[k]]
        if twin == _END:
            sweep.position[pool.column[k]] = k
            pool.row[k], kept = kept, k
            count += 1
        else:
            earlier = (pool.factor[twin], pool.node[twin])
            total = plus(sweep.graph, earlier, (pool.factor[k], pool.node[k]))
            pool.factor[twin], pool.node[twin] = total
            pool.row[k], sweep.unused = sweep.unused, k
        k = following
    sweep.first[node] = kept
    sweep.allowance[node] = count
    while kept != _END:
        sweep.position[pool.column[kept]] = _END
        kept = pool.row[kept]


@kernel
def _add_product(sweep: _Sweep, p: int, q: int, term: Term) -> None:
    if term[0] == 0.0:
        return
    sweep.products_left -= 1
    if sweep.products_left < 0:
        raise GraphTooLargeError()
    pool, node, other = sweep.pool, larger(p, q), smaller(p, q)
    k = sweep.unused
    if k == _END:
        k = append(sweep.graph, pool, sweep.first[node], other, term)
    else:
        sweep.unused = pool.row[k]
        pool.row[k], pool.column[k] = sweep.first[node], other
        pool.factor[k], pool.node[k] = term
    sweep.first[node] = k
    sweep.allowance[node] -= 1
    if sweep.allowance[node] < -64:
        _merge(sweep, node)


@kernel
def _add_weight(sweep: _Sweep, node: int, term: Term) -> None:
    if node >= sweep.graph.inputs and sweep.graph.varies[node]:
        total = plus(sweep.graph, (sweep.factor[node], sweep.weight[node]), term)
        sweep.factor[node], sweep.weight[node] = total


@kernel
def _eliminate(sweep: _Sweep, node: int, guarded: bool) -> None:
    graph, pool = sweep.graph, sweep.pool
    a, b = graph.left[node], graph.right[node]
    by_a = slope(graph, node, 0, (1.0, graph.one), guarded)
    by_b = slope(graph, node, 1, (1.0, graph.one), guarded)
    _merge(sweep, node)
    square = (0.0, graph.one)
    k = sweep.first[node]
    while k != _END:
        following, other, term = pool.row[k], pool.column[k], (pool.factor[k], pool.node[k])
        pool.row[k], sweep.unused = sweep.unused, k
        if other == node:
            square = term
        else:
            _add_product(sweep, a, other, times(graph, term, by_a, guarded))
            _add_product(sweep, b, other, times(graph, term, by_b, guarded))
        k = following
    weight = (sweep.factor[node], sweep.weight[node])
    for sides in range(3):
        pushed = times(graph, square, by_b if sides == 2 else by_a, guarded)
        pushed = times(graph, pushed, by_a if sides == 0 else by_b, guarded)
        created = curvature(graph, node, sides, weight, guarded)
        factor, total = plus(graph, pushed, created)
        if sides == 1:
            factor *= 2.0
        _add_product(sweep, b if sides == 2 else a, a if sides == 0 else b, (factor, total))
    for side in range(2):
        if (b if side else a) >= graph.inputs:
            term = times(graph, weight, by_b if side else by_a, guarded)
            _add_weight(sweep, b if side else a, term)


@kernel
def lagrangian_hessian(graph: Graph, size: int, roots: Indices, max_products: int) -> Entries:
    """The lower triangle for the objective and rows `roots`, among the first `size` nodes."""
    arena = graph.arena
    sweep = allocate(arena, _Sweep)
    sweep.graph = graph
    sweep.products_left = max_products
    sweep.pool = pool = allocate(arena, Entries)
    append(graph, pool, _END, 0, (0.0, graph.one))
    sweep.first = new_indices(arena, size)
    sweep.allowance = new_indices(arena, size)
    sweep.position = new_indices(arena, size)
    sweep.factor = new_floats(arena, size)
    sweep.weight = new_indices(arena, size)
    guarded = mark_guarded(graph, size)
    for k in range(len(roots)):
        _add_weight(sweep, roots[k], (1.0, graph.variables + graph.parameters + k))
    for node in range(size - 1, graph.inputs - 1, -1):
        if sweep.factor[node] != 0.0 or sweep.first[node] != _END:
            _eliminate(sweep, node, guarded[node] != 0)
    entries = allocate(arena, Entries)
    for variable in range(graph.variables):
        _merge(sweep, variable)
        k = sweep.first[variable]
        while k != _END:
            factor = pool.factor[k] * (1.0 if pool.column[k] == variable else 0.5)
            if factor != 0.0:
                append(graph, entries, variable, pool.column[k], (factor, pool.node[k]))
            k = pool.row[k]
    return entries
