"""Nested dissection: cut the graph in two, cut each half again, and eliminate the cuts last.

It only assigns stages. Minimum degree then orders each stage, knowing what lies around it.
"""

from typing import Any

import numpy as np

from pdip_numba._native import Indices, OwnedArena
from pdip_numba._native.threads import share_out
from pdip_numba.linalg._interface import Matrix
from pdip_numba.linalg._separator import SEPARATOR, Graph, find_separator

_SMALLEST_PART = 300
_MOST_LEVELS = 8
_WORK_FOR_A_TRY = 300.0  # a separator's cube over the edges, at which another search pays
_MOST_TRIES = 4


def _adjacency(matrix: Matrix) -> tuple[Any, Indices]:
    """The graph, and the unknown of each vertex. Leaves and dense rows need no cut."""
    from scipy.sparse import csr_array, tril

    ones = np.ones(len(matrix.column), np.int32)
    lower = tril(csr_array((ones, matrix.column, matrix.start), (matrix.order,) * 2), -1)
    graph = csr_array(lower + lower.T)
    degree = np.diff(graph.indptr)
    kept = np.flatnonzero((degree > 1) & (degree <= 10.0 * np.sqrt(matrix.order)))
    return graph[kept][:, kept], kept.astype(np.int32)


def _bisect(adjacency: Any) -> Indices:
    """The side of each vertex."""
    n = adjacency.shape[0]
    graph = Graph(
        start=adjacency.indptr.astype(np.int32, copy=False),
        neighbour=adjacency.indices.astype(np.int32, copy=False),
        strength=adjacency.data,
        weight=np.ones(n, np.int32),
    )
    found = []
    for seed in range(_MOST_TRIES):
        graph.side = side = np.zeros(n, np.int32)
        found.append((find_separator(OwnedArena(), graph, seed), seed, side))
        size = np.count_nonzero(min(found)[2] == SEPARATOR)
        if float(size) ** 3 < _WORK_FOR_A_TRY * 10**seed * adjacency.nnz:
            break
    return min(found)[2]


def dissection_stages(matrix: Matrix, threads: int) -> Indices:
    """For each unknown: 0 if it is in no cut, and otherwise more the earlier its cut was made."""
    stage = np.zeros(matrix.order, np.int32)
    halves: list[tuple[Any, Indices]] = [_adjacency(matrix)]

    def cut(thread: int, task: tuple[int, Any, Indices]) -> None:
        level, adjacency, unknowns = task
        side = _bisect(adjacency)
        stage[unknowns[side == SEPARATOR]] = level
        for half in (np.flatnonzero(side == 0), np.flatnonzero(side == 1)):
            if level > 1 and len(half) > _SMALLEST_PART:
                halves.append((adjacency[half][:, half], unknowns[half]))

    for level in range(_MOST_LEVELS, 0, -1):
        tasks = [(level, *half) for half in halves if len(half[1]) > _SMALLEST_PART]
        halves.clear()
        share_out(cut, tasks, threads)
    return stage
