"""A small set of vertices that cuts a graph in two, by the multilevel method.

The graph is shrunk again and again by merging the ends of heavy edges. A separator of the smallest
is grown from several seeds, and the best is carried back up and improved at each level.
"""

import math

from pdip_numba._native import (
    Arena,
    Indices,
    Longs,
    Record,
    address_of,
    allocate,
    kernel,
    larger,
    new_indices,
    new_longs,
    record_at,
    smaller,
)

SEPARATOR = 2  # the sides are 0 and 1
_COARSEST = 100
_SEEDS = 6
_LARGEST_SIDE = 0.6  # of the whole
_MOST_PASSES = 12
_NONE = -1


class Graph(Record):
    start: Indices
    neighbour: Indices
    strength: Indices  # of each edge
    weight: Indices  # of each vertex
    side: Indices
    merged_into: Indices  # each vertex's in the next smaller graph
    finer: int  # the address of the graph that this one was shrunk from


class _Search(Record):
    """Scratch for all levels."""

    random: int
    weights: Longs  # of the two sides and the separator
    gain: Indices  # by how much the separator shrinks if this vertex leaves it
    heap: Longs  # gains, each with a place in `offered`, so that the latest wins a tie
    size: int
    offered: Indices
    offers: int
    log: Indices  # vertices in the order that they moved; complemented, if into the separator


@kernel(inline=True)
def _random(search: _Search, limit: int) -> int:
    search.random = (search.random * 48271 + 11) % 2147483647
    return search.random % limit


@kernel
def _match(search: _Search, graph: Graph, partner: Indices, heaviest: int) -> None:
    """Pair each vertex with a free neighbour along its strongest edge, or with itself."""
    n, visit = len(partner), search.gain
    for v in range(n):  # shuffled only nearby, which keeps the memory that is touched together
        other = v - _random(search, smaller(v + 1, 512))
        partner[v], visit[v] = _NONE, visit[other]
        visit[other] = v
    for position in range(n):
        v = visit[position]
        if partner[v] == _NONE:
            best, strongest = v, 0.0
            for k in range(graph.start[v], graph.start[v + 1]):
                u = graph.neighbour[k]
                if partner[u] == _NONE and graph.weight[u] + graph.weight[v] <= heaviest:
                    rating = graph.strength[k] / graph.weight[u]
                    if rating > strongest:
                        best, strongest = u, rating
            partner[v], partner[best] = best, v


@kernel
def _shrink(arena: Arena, search: _Search, graph: Graph, heaviest: int) -> Graph:
    n, count = len(graph.weight), 0
    partner, graph.merged_into = search.log[:n], new_indices(arena, n)
    _match(search, graph, partner, heaviest)
    for v in range(n):
        if partner[v] >= v:
            graph.merged_into[v] = graph.merged_into[partner[v]] = count
            count += 1
    small, edges = allocate(arena, Graph), graph.start[n]
    small.start, small.weight = new_indices(arena, count + 1), new_indices(arena, count)
    small.neighbour, small.strength = new_indices(arena, edges), new_indices(arena, edges)
    small.side, small.finer = new_indices(arena, count), address_of(graph)
    slot, used = new_indices(arena, count), 0  # one past where each neighbour was last listed
    for v in range(n):
        if partner[v] >= v:
            merged, first = graph.merged_into[v], used
            for end in range(1 if partner[v] == v else 2):
                member = partner[v] if end else v
                small.weight[merged] += graph.weight[member]
                for k in range(graph.start[member], graph.start[member + 1]):
                    u = graph.merged_into[graph.neighbour[k]]
                    if u != merged:
                        if slot[u] <= first:
                            small.neighbour[used] = u
                            slot[u] = used = used + 1
                        small.strength[slot[u] - 1] += graph.strength[k]
            small.start[merged + 1] = used
    return small


@kernel
def _offer(search: _Search, vertex: int) -> None:
    key, heap, child = (search.gain[vertex] << 32) + search.offers, search.heap, search.size
    search.offered[search.offers] = vertex
    search.offers += 1
    search.size += 1
    while child > 0 and heap[(child - 1) >> 1] < key:
        heap[child] = heap[(child - 1) >> 1]
        child = (child - 1) >> 1
    heap[child] = key


@kernel
def _take_best(search: _Search) -> int:
    heap, parent = search.heap, 0
    search.size -= 1
    best, key = heap[0], heap[search.size]
    while 2 * parent + 1 < search.size:
        child = 2 * parent + 1
        child += child + 1 < search.size and heap[child + 1] > heap[child]
        if heap[child] <= key:
            break
        heap[parent], parent = heap[child], child
    heap[parent] = key
    return search.offered[best & 0xFFFFFFFF]


@kernel(inline=True)
def _move(search: _Search, graph: Graph, vertex: int, side: int) -> None:
    search.weights[graph.side[vertex]] -= graph.weight[vertex]
    search.weights[side] += graph.weight[vertex]
    graph.side[vertex] = side


@kernel
def _rate(search: _Search, graph: Graph, vertex: int, other: int, is_new: bool) -> None:
    """Offer a vertex of the separator. A new one no longer costs its neighbours there anything."""
    gain = graph.weight[vertex]
    for k in range(graph.start[vertex], graph.start[vertex + 1]):
        u = graph.neighbour[k]
        if graph.side[u] == other:
            gain -= graph.weight[u]
        elif is_new and graph.side[u] == SEPARATOR:
            search.gain[u] += graph.weight[vertex]
            _offer(search, u)
    search.gain[vertex] = gain
    _offer(search, vertex)


@kernel(inline=True)
def _cost(weights: Longs) -> float:
    """The separator's weight, over how evenly it splits the rest."""
    return (weights[SEPARATOR] + 0.1) / ((weights[0] + 0.1) * (weights[1] + 0.1))


@kernel
def _advance(search: _Search, graph: Graph, side: int) -> bool:
    """Let `side` grow at the best vertices, even uphill, and go back to the best state met.

    A vertex that joins it pulls its neighbours on the other side into the separator.
    """
    weights, other = search.weights, 1 - side
    most = _LARGEST_SIDE * (weights[0] + weights[1] + weights[SEPARATOR])
    search.size = search.offers = 0
    for v in range(len(graph.side)):
        if graph.side[v] == SEPARATOR:
            _rate(search, graph, v, other, False)
    patience = smaller(3 * search.size, 400)
    best, moves, kept, idle = _cost(weights), 0, 0, 0
    while search.size > 0 and idle < patience:
        v = _take_best(search)
        if graph.side[v] != SEPARATOR or weights[side] + graph.weight[v] > most:
            continue
        _move(search, graph, v, side)
        search.log[moves] = v
        moves, idle = moves + 1, idle + 1
        for k in range(graph.start[v], graph.start[v + 1]):
            u = graph.neighbour[k]
            if graph.side[u] == other:
                _move(search, graph, u, SEPARATOR)
                _rate(search, graph, u, other, True)
                search.log[moves] = ~u
                moves += 1
        if _cost(weights) < best:
            best, kept, idle = _cost(weights), moves, 0
    for k in range(moves - 1, kept - 1, -1):
        v = search.log[k]
        _move(search, graph, larger(v, ~v), SEPARATOR if v >= 0 else other)
    return kept > 0


@kernel
def _improve(search: _Search, graph: Graph) -> None:
    side, failures = 0 if search.weights[0] < search.weights[1] else 1, 0
    for _ in range(_MOST_PASSES):
        failures = 0 if _advance(search, graph, side) else failures + 1
        if failures == 2:
            return
        side = 1 - side


@kernel
def _grow(search: _Search, graph: Graph, total: int, seed: int, is_whole: bool) -> int:
    """Grow side 0 breadth first, over half of the graph or all. Returns the last vertex reached."""
    n, queue, weights = len(graph.side), search.log, search.weights
    for v in range(n):
        graph.side[v] = 1
    weights[0], weights[1], weights[SEPARATOR] = 0, total, 0
    head = tail = 0
    while weights[1] > (0 if is_whole else weights[0]):
        if head == tail:  # at first, or when a component is used up
            while graph.side[seed] != 1:
                seed = (seed + 1) % n
            _move(search, graph, seed, SEPARATOR)
            queue[tail], tail = seed, tail + 1
        v, head = queue[head], head + 1
        _move(search, graph, v, 0)
        for k in range(graph.start[v], graph.start[v + 1]):
            if graph.side[graph.neighbour[k]] == 1:
                _move(search, graph, graph.neighbour[k], SEPARATOR)
                queue[tail], tail = graph.neighbour[k], tail + 1
    return queue[tail - 1]


@kernel
def _separate_smallest(search: _Search, graph: Graph, total: int) -> None:
    best, best_seed = math.inf, 0
    for attempt in range(_SEEDS + 1):  # the last repeats the best
        seed = best_seed if attempt == _SEEDS else _random(search, len(graph.side))
        _grow(search, graph, total, seed, False)
        _improve(search, graph)
        if _cost(search.weights) < best:
            best, best_seed = _cost(search.weights), seed


@kernel
def find_separator(arena: Arena, graph: Graph, seed: int) -> float:
    """Set `graph.side`, and return a cost by which to compare seeds. `arena` is for scratch.

    The vertices must each weigh 1. Seed 0 grows from a far end of the graph itself instead: on a
    grid that finds the diagonal cuts, which are the smallest, and which merging hides.
    """
    n, search = len(graph.side), allocate(arena, _Search)
    search.random, search.weights = seed + 1, new_longs(arena, 3)
    search.gain, search.log = new_indices(arena, n), new_indices(arena, 2 * n)
    offers = n + graph.start[n]
    search.heap, search.offered = new_longs(arena, offers), new_indices(arena, offers)
    if seed == 0:
        far_end = _grow(search, graph, n, _grow(search, graph, n, 0, True), True)
        _grow(search, graph, n, far_end, False)
        _improve(search, graph)
        return _cost(search.weights)
    while len(graph.side) > _COARSEST:
        before = len(graph.side)
        graph = _shrink(arena, search, graph, 2 + 2 * n // _COARSEST)
        if len(graph.side) > 0.9 * before:
            break
    _separate_smallest(search, graph, n)
    while graph.finer != 0:
        small, graph = graph, record_at(Graph, graph.finer)
        for v in range(len(graph.side)):
            graph.side[v] = small.side[graph.merged_into[v]]
        _improve(search, graph)
    return _cost(search.weights)
