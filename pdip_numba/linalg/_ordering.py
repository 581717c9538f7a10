"""A fill-reducing order: approximate minimum degree (Amestoy, Davis and Duff, 1996).

Eliminating a vertex joins its neighbours in a clique. The clique is kept as a list of its members,
not as edges, so the graph never grows. A live vertex lists its cliques first and its remaining
neighbours after them. Vertices with equal lists are merged and leave together.

Vertices may be given stages, as by nested dissection. Each then waits until the earlier stages
are eliminated.
"""

import math

from pdip_numba._native import (
    Arena,
    Indices,
    Record,
    allocate,
    grown,
    kernel,
    larger,
    new_indices,
    smaller,
)
from pdip_numba.linalg._interface import Matrix

_NONE = -1


class _Graph(Record):
    arena: Arena
    lists: Indices
    used: int
    start: Indices
    length: Indices
    cliques: Indices  # how many of a vertex's list are cliques
    weight: Indices  # vertices merged into this one; 0 once it is merged or eliminated
    degree: Indices  # of a vertex; of a clique its total weight, or 0 once it is absorbed
    in_clique: Indices  # the last pivot whose clique the vertex joined, plus 1
    outside: Indices  # of a clique: the weight of its members outside the newest clique
    measured: Indices  # the pivot for which `outside` holds, plus 1
    first: Indices  # doubly linked lists of the vertices of each degree
    following: Indices
    previous: Indices
    least: int
    stage: Indices
    current: int  # the stage; vertices of later ones wait in the last list of `first`
    bucket: Indices  # lists of vertices whose lists have equal checksums
    stamp: Indices
    twin: Indices  # circular lists of merged vertices
    order: Indices
    placed: int
    remaining: int
    operations: float


@kernel
def _adjacency(arena: Arena, matrix: Matrix, graph: _Graph) -> None:
    """List each vertex's neighbours. Nearly dense rows are left out and ordered last."""
    n = matrix.order
    for row in range(n):
        for k in range(matrix.start[row] + 1, matrix.start[row + 1]):
            graph.degree[row] += 1
            graph.degree[matrix.column[k]] += 1
    dense = larger(16, int(10.0 * math.sqrt(n)))
    graph.remaining = n
    for vertex in range(n):
        graph.start[vertex] = graph.used
        graph.twin[vertex] = vertex
        graph.first[vertex] = graph.bucket[vertex] = _NONE
        if graph.degree[vertex] > dense:
            graph.remaining -= 1
            graph.order[graph.remaining] = vertex
        else:
            graph.weight[vertex] = 1
            graph.used += graph.degree[vertex]
    graph.lists = new_indices(arena, 2 * graph.used + 2 * n)
    for row in range(n):
        for k in range(matrix.start[row] + 1, matrix.start[row + 1]):
            column = matrix.column[k]
            if graph.weight[row] != 0 and graph.weight[column] != 0:
                graph.lists[graph.start[row] + graph.length[row]] = column
                graph.lists[graph.start[column] + graph.length[column]] = row
                graph.length[row] += 1
                graph.length[column] += 1


@kernel(inline=True)
def _enqueue(graph: _Graph, vertex: int, degree: int) -> None:
    graph.degree[vertex] = degree
    if graph.stage[vertex] > graph.current:
        degree = len(graph.order)
    head = graph.first[degree]
    graph.following[vertex], graph.previous[vertex] = head, _NONE
    if head != _NONE:
        graph.previous[head] = vertex
    graph.first[degree] = vertex
    graph.least = smaller(graph.least, degree)


@kernel(inline=True)
def _dequeue(graph: _Graph, vertex: int) -> None:
    before, after = graph.previous[vertex], graph.following[vertex]
    if after != _NONE:
        graph.previous[after] = before
    if before != _NONE:
        graph.following[before] = after
    else:
        is_waiting = graph.stage[vertex] > graph.current
        graph.first[len(graph.order) if is_waiting else graph.degree[vertex]] = after


@kernel
def _place(graph: _Graph, vertex: int) -> None:
    """Append a vertex, and those merged into it, to the order."""
    for _ in range(graph.weight[vertex]):
        graph.weight[vertex] = 0
        graph.order[graph.placed] = vertex
        graph.placed += 1
        graph.remaining -= 1
        vertex = graph.twin[vertex]


@kernel(inline=True)
def _list_of(graph: _Graph, vertex: int) -> Indices:
    return graph.lists[graph.start[vertex] : graph.start[vertex] + graph.length[vertex]]


@kernel
def _form_clique(graph: _Graph, pivot: int) -> Indices:
    """The pivot's neighbours and the members of its cliques, which the new clique absorbs."""
    if graph.used + graph.remaining > len(graph.lists):
        graph.lists = grown(graph.arena, graph.lists, 2 * len(graph.lists))
    own, start = _list_of(graph, pivot), graph.used
    for k in range(graph.cliques[pivot] + 1):
        members = own[k:]
        if k < graph.cliques[pivot]:
            members = _list_of(graph, own[k])
            graph.degree[own[k]] = 0
        for position in range(len(members)):
            vertex = members[position]
            if graph.weight[vertex] != 0 and graph.in_clique[vertex] != pivot + 1:
                graph.in_clique[vertex] = pivot + 1
                graph.lists[graph.used] = vertex
                graph.used += 1
                _dequeue(graph, vertex)
    graph.start[pivot] = start
    return graph.lists[start : graph.used]


@kernel
def _measure_cliques(graph: _Graph, pivot: int, members: Indices) -> None:
    for position in range(len(members)):
        vertex = members[position]
        own = _list_of(graph, vertex)
        for k in range(graph.cliques[vertex]):
            clique = own[k]
            if graph.measured[clique] != pivot + 1:
                graph.measured[clique] = pivot + 1
                graph.outside[clique] = graph.degree[clique]
            graph.outside[clique] -= graph.weight[vertex]


@kernel
def _prune(graph: _Graph, pivot: int, vertex: int) -> None:
    """Drop what the new clique covers from a member's list, and bound its degree beyond it."""
    own = _list_of(graph, vertex)
    kept = degree = checksum = 0
    for k in range(graph.cliques[vertex]):
        clique = own[k]
        if graph.outside[clique] > 0:
            degree += graph.outside[clique]
            checksum += clique
            own[kept] = clique
            kept += 1
    cliques = kept
    for k in range(graph.cliques[vertex], len(own)):
        neighbour = own[k]
        if graph.weight[neighbour] != 0 and graph.in_clique[neighbour] != pivot + 1:
            degree += graph.weight[neighbour]
            checksum += neighbour
            own[kept] = neighbour
            kept += 1
    if degree == 0:
        _place(graph, vertex)  # all its neighbours are in the clique, so it causes no more fill
        return
    # There is room, as the pivot or one of its cliques has just been dropped.
    own[kept] = own[cliques]
    own[cliques] = pivot
    graph.cliques[vertex], graph.length[vertex] = cliques + 1, kept + 1
    graph.degree[vertex] = smaller(graph.degree[vertex], degree)
    key = checksum % len(graph.bucket)
    graph.previous[vertex], graph.following[vertex] = key, graph.bucket[key]
    graph.bucket[key] = vertex


@kernel
def _same_lists(graph: _Graph, vertex: int, other: int) -> bool:
    if graph.weight[other] == 0 or graph.length[other] != graph.length[vertex]:
        return False
    own, theirs = _list_of(graph, vertex), _list_of(graph, other)
    same = True
    for k in range(len(own)):
        graph.stamp[own[k]] = 1
    for k in range(len(own)):
        same &= graph.stamp[theirs[k]] == 1
    for k in range(len(own)):
        graph.stamp[own[k]] = 0
    return same


@kernel
def _merge_twins(graph: _Graph, key: int) -> None:
    vertex, graph.bucket[key] = graph.bucket[key], _NONE
    while vertex != _NONE:
        other = graph.following[vertex]
        while other != _NONE and graph.weight[vertex] != 0:
            if _same_lists(graph, vertex, other):
                graph.weight[vertex] += graph.weight[other]
                graph.weight[other] = 0
                graph.twin[vertex], graph.twin[other] = graph.twin[other], graph.twin[vertex]
            other = graph.following[other]
        vertex = graph.following[vertex]


@kernel
def _eliminate(graph: _Graph, pivot: int) -> None:
    before = graph.placed
    _dequeue(graph, pivot)
    _place(graph, pivot)
    members = _form_clique(graph, pivot)
    _measure_cliques(graph, pivot, members)
    for k in range(len(members)):
        _prune(graph, pivot, members[k])
    for k in range(len(members)):
        if graph.weight[members[k]] != 0:
            _merge_twins(graph, graph.previous[members[k]])
    kept = total = 0
    for k in range(len(members)):
        if graph.weight[members[k]] != 0:
            total += graph.weight[members[k]]
            members[kept] = members[k]
            kept += 1
    graph.length[pivot], graph.degree[pivot] = kept, total
    graph.used = graph.start[pivot] + kept
    width = float(graph.placed - before)
    graph.operations += 0.5 * width * (total * (total + width) + width * width / 3.0)
    for k in range(kept):
        vertex = members[k]
        degree = smaller(graph.degree[vertex] + total, graph.remaining)
        _enqueue(graph, vertex, degree - graph.weight[vertex])


@kernel
def minimum_degree_order(arena: Arena, matrix: Matrix, stage: Indices, order: Indices) -> float:
    """Fill `order` with the unknowns in the order of elimination. `arena` is for scratch.

    Returns about how many multiplications a factorisation in that order takes.
    """
    n = matrix.order
    graph = allocate(arena, _Graph)
    graph.arena, graph.stage, graph.order = arena, stage, order
    graph.start, graph.length = new_indices(arena, n), new_indices(arena, n)
    graph.cliques, graph.weight = new_indices(arena, n), new_indices(arena, n)
    graph.degree, graph.in_clique = new_indices(arena, n), new_indices(arena, n)
    graph.outside, graph.measured = new_indices(arena, n), new_indices(arena, n)
    graph.first, graph.bucket = new_indices(arena, n + 1), new_indices(arena, n)
    graph.following, graph.previous = new_indices(arena, n), new_indices(arena, n)
    graph.stamp, graph.twin = new_indices(arena, n), new_indices(arena, n)
    _adjacency(arena, matrix, graph)
    dense_rows = float(n - graph.remaining)
    graph.operations = dense_rows * dense_rows * dense_rows / 6.0
    graph.current, graph.least = -1, n
    while graph.remaining > 0:
        if graph.least == n:
            graph.current += 1
            graph.first[n] = _NONE
            for vertex in range(n - 1, -1, -1):
                if graph.weight[vertex] != 0:
                    degree = graph.degree[vertex] if graph.current else graph.length[vertex]
                    _enqueue(graph, vertex, degree)
        elif graph.first[graph.least] == _NONE:
            graph.least += 1
        else:
            _eliminate(graph, graph.first[graph.least])
    return graph.operations
