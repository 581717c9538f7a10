"""Sparse LDL' in a fixed order, for factors whose work lies in large supernodes.

Every panel gathers its updates itself, in one fixed order, and writes nowhere else. So any thread
may take any panel, and the bits do not depend on which does. Threads take whole subtrees first.
Near the root they take one panel each, and wait only for an update that is not yet ready.
"""

import threading
import time

import numpy as np

from pdip_numba._native import (
    Arena,
    Floats,
    Indices,
    Longs,
    Record,
    compiled_callback,
    data_address,
    fill,
    kernel,
)
from pdip_numba._native.threads import exchange, load_shared, run_together
from pdip_numba.linalg._blocks import Blocks, new_blocks, set_right, subtract_product
from pdip_numba.linalg._interface import Factorization, Matrix, driven_from_python
from pdip_numba.linalg._ldl import Sparse, factor_panel, invert_pivots, new_sparse, solve_sparse
from pdip_numba.linalg._symbolic import Structure, parents_of_supernodes

_SUBTREES = 32  # for each thread, so that all end at about the same time
_PATIENCE = 200_000  # looks at an unfinished panel, before the core is offered to others
_NOT_BEGUN = -1


class _Schedule(Record):
    """What the threads share."""

    first_node: Indices  # of each task; no task needs a later one
    stop_node: Indices
    is_taken: Longs  # for each task
    is_done: Longs  # for each supernode
    entry_start: Longs  # for each supernode, the matrix's entries that lie in its panel
    entry: Indices


class _Worker(Record):
    sparse: Sparse  # the shared factor, with scratch of its own
    blocks: Blocks
    schedule: _Schedule
    task: int  # these four say where to go on after waiting
    node: int
    stop: int
    update: int


@kernel
def _begin_panel(worker: _Worker, matrix: Matrix, panel: Floats, rows: Indices) -> None:
    sparse, schedule = worker.sparse, worker.schedule
    fill(panel, 0.0)
    for k in range(schedule.entry_start[worker.node], schedule.entry_start[worker.node + 1]):
        entry = schedule.entry[k]
        sparse.panels[sparse.structure.entry_target[entry]] = matrix.value[entry]
    for i in range(len(rows)):
        sparse.position[rows[i]] = i


@kernel(inline=True)
def _update_panel(worker: _Worker, update: int, width: int, panel: Floats, height: int) -> None:
    sparse, s = worker.sparse, worker.sparse.structure
    source, top = s.update_source[update], s.update_row[update]
    rows = s.row[top : s.row_start[source + 1]]
    stride = s.row_start[source + 1] - s.row_start[source]
    left = sparse.panels[s.panel_start[source] + top - s.row_start[source] :]
    pivots = sparse.pivot[s.first_column[source] : s.first_column[source + 1]]
    places, columns = sparse.places[: len(rows)], 0
    for i in range(len(rows)):
        places[i] = sparse.position[rows[i]]
        columns += places[i] < width
    if len(pivots) == 1:
        for j in range(columns):
            column, factor = panel[places[j] * height :], left[j] * pivots[0]
            for i in range(j, len(rows)):
                column[places[i]] -= factor * left[i]
        return
    for k in range(len(pivots)):
        set_right(worker.blocks, k, len(pivots), left[k * stride :], columns, pivots[k])
    subtract_product(worker.blocks, panel, height, places, columns, left, stride, len(pivots))


@kernel(inline=True)
def _comes_soon(is_done: Longs, node: int) -> bool:
    for _ in range(_PATIENCE):
        if load_shared(data_address(is_done[node:])) != 0:
            return True
    return False


@kernel
def _finish_panel(worker: _Worker, matrix: Matrix) -> bool:
    """False if it must wait for another thread."""
    sparse, s, node = worker.sparse, worker.sparse.structure, worker.node
    panel = sparse.panels[s.panel_start[node] : s.panel_start[node + 1]]
    rows = s.row[s.row_start[node] : s.row_start[node + 1]]
    pivots = sparse.pivot[s.first_column[node] : s.first_column[node + 1]]
    if worker.update == _NOT_BEGUN:
        _begin_panel(worker, matrix, panel, rows)
        worker.update = s.update_start[node]
    while worker.update < s.update_start[node + 1]:
        if not _comes_soon(worker.schedule.is_done, s.update_source[worker.update]):
            return False
        _update_panel(worker, worker.update, len(pivots), panel, len(rows))
        worker.update += 1
    factor_panel(sparse, sparse.panels[s.panel_start[node] :], len(rows), pivots)
    exchange(data_address(worker.schedule.is_done[node:]), 1)
    worker.update = _NOT_BEGUN
    return True


@kernel
def _work(worker: _Worker, matrix: Matrix) -> bool:
    """Take tasks until none is left. False if it stopped to wait, and is to be called again."""
    schedule = worker.schedule
    while True:
        while worker.node < worker.stop:
            if not _finish_panel(worker, matrix):
                return False
            worker.node += 1
        if worker.task == len(schedule.is_taken):
            return True
        if exchange(data_address(schedule.is_taken[worker.task :]), 1) == 0:
            worker.node = schedule.first_node[worker.task]
            worker.stop = schedule.stop_node[worker.task]
        worker.task += 1


def _tasks(s: Structure, threads: int) -> tuple[Indices, Indices]:
    """Runs of small subtrees, and then each of the supernodes above them."""
    parent, nodes = parents_of_supernodes(s), np.arange(len(s.first_column) - 1, dtype=np.int32)
    work = np.cumsum(np.diff(s.panel_start) * (np.diff(s.row_start[: len(nodes) + 1]) + 100.0))
    share = (work * (_SUBTREES * threads / work[-1])).astype(int)
    # Subtrees are consecutive, so one that reaches into an earlier share starts with such a child.
    is_above = np.zeros(len(nodes), bool)
    for node in parent[(parent >= 0) & (share[parent] != share)].tolist():
        while node >= 0 and not is_above[node]:
            is_above[node], node = True, parent[node]
    starts = nodes[np.append(True, (np.diff(share) != 0) | is_above[1:] | is_above[:-1])]
    stops = np.append(starts[1:], np.int32(len(nodes)))
    order = np.argsort(is_above[starts] * (len(nodes) + 1 + starts) + share[starts], kind="stable")
    return starts[order], stops[order]


def _new_schedule(s: Structure, threads: int) -> _Schedule:
    # The latest source comes last, as it is the one that may not be ready.
    count = s.update_start[-1]
    receiver = np.repeat(np.arange(len(s.update_start) - 1), np.diff(s.update_start))
    order = np.argsort(receiver * len(s.update_start) + s.update_source[:count], kind="stable")
    s.update_source[:count], s.update_row[:count] = s.update_source[order], s.update_row[order]
    entry = np.argsort(s.entry_target).astype(np.int32)
    first_node, stop_node = _tasks(s, threads)
    return _Schedule(
        first_node=first_node,
        stop_node=stop_node,
        is_taken=np.zeros(len(first_node), np.int64),
        is_done=np.zeros(len(s.first_column) - 1, np.int64),
        entry_start=np.searchsorted(s.entry_target[entry], s.panel_start).astype(np.int64),
        entry=entry,
    )


def _with_own_scratch(sparse: Sparse) -> Sparse:
    shared = {name: getattr(sparse, name) for name in ("structure", "panels", "pivot")}
    own = ("position", "places", "packed", "tile")
    return Sparse(**shared, **{name: getattr(sparse, name).copy() for name in own})


def large_factorization(
    arena: Arena, matrix: Matrix, structure: Structure, threads: int
) -> Factorization:
    """`structure` must have no short columns."""
    sparse, schedule = new_sparse(arena, structure), _new_schedule(structure, threads)
    workers = [
        _Worker(sparse=_with_own_scratch(sparse), blocks=new_blocks(arena), schedule=schedule)
        for _ in range(threads)
    ]
    work, finish = _work.compiled, invert_pivots.compiled

    def take_part(k: int, abandoned: threading.Event) -> None:
        worker = workers[k]
        worker.task, worker.node, worker.stop, worker.update = 0, 0, 0, _NOT_BEGUN
        while not (work(worker, matrix) or abandoned.is_set()):
            time.sleep(0)

    def factor(address: int) -> int:
        schedule.is_taken[:] = schedule.is_done[:] = 0
        run_together(take_part, threads)
        return finish(sparse, matrix)

    return driven_from_python(factor, compiled_callback(solve_sparse, sparse), pivots=False)
