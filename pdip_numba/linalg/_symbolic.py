"""The structure of a sparse LDL' factor, found once for a pattern.

Consecutive columns with (nearly) the same rows form a supernode, stored as one dense panel by
columns. A panel's rows are its own columns followed by the rows below them, in increasing order.

A short column is always a supernode of its own. Most columns of a very sparse factor are short,
and finding where each of their products belongs would cost more than the arithmetic, so those
places are listed here, once.
"""

import numpy as np

from pdip_numba._native import (
    Arena,
    Indices,
    Longs,
    Record,
    allocate,
    grown,
    kernel,
    larger,
    new_indices,
    new_longs,
    smaller,
)
from pdip_numba.linalg._interface import Matrix

_NONE = -1


class Structure(Record):
    original: Indices  # the unknown at each position
    short: int  # the most entries of a short column, its diagonal included
    widest: int  # the most columns of a supernode
    operations: float  # multiplications in one factorisation
    first_column: Indices  # of each supernode, and one past the last
    row_start: Indices
    row: Indices
    panel_start: Longs
    tallest: int
    update_start: Indices  # for each supernode, the earlier tall ones that reach into its columns
    update_source: Indices
    update_row: Indices  # the first of the source's rows that does so
    entry_target: Indices  # where in the panels each of the matrix's entries goes
    product_target: Indices  # likewise each product of two entries of a short column


class _Rows(Record):
    """The permuted matrix's lower triangle, by rows."""

    start: Indices
    column: Indices
    index: Indices  # in the original values


@kernel(inline=True)
def is_short(s: Structure, node: int) -> bool:
    return s.panel_start[node + 1] - s.panel_start[node] <= s.short


@kernel
def _counts_to_starts(start: Indices) -> None:
    """Given counts in ``start[2:]``, leave ``start[i + 1]`` at the start of group i.

    Filling group i by ``start[i + 1] += 1`` then leaves ``start[i]`` at its start.
    """
    for i in range(2, len(start)):
        if start[i] + start[i - 1] >= 2**31:
            raise MemoryError("the sparse factor has too many entries")
        start[i] += start[i - 1]


@kernel
def _permute(scratch: Arena, matrix: Matrix, original: Indices, rows: _Rows) -> None:
    n = matrix.order
    position = new_indices(scratch, n)
    rows.start = start = new_indices(scratch, n + 2)
    for k in range(n):
        position[original[k]] = k
    for row in range(n):
        for k in range(matrix.start[row], matrix.start[row + 1]):
            start[larger(position[row], position[matrix.column[k]]) + 2] += 1
    _counts_to_starts(start)
    for row in range(n):
        for k in range(matrix.start[row], matrix.start[row + 1]):
            i, j = position[row], position[matrix.column[k]]
            slot = start[larger(i, j) + 1]
            start[larger(i, j) + 1] += 1
            rows.column[slot], rows.index[slot] = smaller(i, j), k


@kernel
def _tree_and_counts(scratch: Arena, rows: _Rows, parent: Indices, count: Indices) -> None:
    """The elimination tree, and the entries in each column of L, its diagonal included."""
    seen = new_indices(scratch, len(parent))
    for i in range(len(parent)):
        parent[i], count[i], seen[i] = _NONE, 1, i
        for k in range(rows.start[i], rows.start[i + 1]):
            j = rows.column[k]
            while seen[j] != i:  # row i of L is the union of the paths from its entries up to i
                seen[j] = i
                count[j] += 1
                if parent[j] == _NONE:
                    parent[j] = i
                j = parent[j]


@kernel
def _postorder(scratch: Arena, parent: Indices, count: Indices, original: Indices) -> None:
    """Renumber so that each subtree is consecutive, which lets its columns form supernodes."""
    n = len(parent)
    size, stop = new_indices(scratch, n), new_indices(scratch, n)
    position, before = new_indices(scratch, n), new_indices(scratch, 3 * n)
    for j in range(n):
        size[j] += 1
        if parent[j] != _NONE:
            size[parent[j]] += size[j]
        before[3 * j], before[3 * j + 1], before[3 * j + 2] = parent[j], count[j], original[j]
    free = n
    for j in range(n - 1, -1, -1):
        if parent[j] == _NONE:
            position[j] = free - 1
            free -= size[j]
        else:
            position[j] = stop[parent[j]] - 1
            stop[parent[j]] -= size[j]
        stop[j] = position[j]
    for j in range(n):
        parent[position[j]] = _NONE if before[3 * j] == _NONE else position[before[3 * j]]
        count[position[j]], original[position[j]] = before[3 * j + 1], before[3 * j + 2]


@kernel
def _find_supernodes(arena: Arena, s: Structure, parent: Indices, count: Indices) -> None:
    n = len(parent)
    first_column, supernodes = new_indices(arena, n + 1), 0
    entries = 0
    for j in range(n):
        s.operations += 0.5 * count[j] * count[j]
        width = j - first_column[supernodes] + 1
        entries += count[j]
        stored = width * count[j] + width * (width - 1) // 2
        # Storing a few zeros is cheaper than handling one more supernode.
        is_apart = j > 0 and (parent[j - 1] != j or count[first_column[supernodes]] <= s.short)
        if is_apart or width > s.widest or 6 * stored > 7 * entries:
            supernodes += 1
            first_column[supernodes] = j
            entries = count[j]
    first_column[supernodes + 1] = n
    supernodes += 1
    s.first_column = first_column[: supernodes + 1]
    s.row_start = new_indices(arena, supernodes + 2)
    s.panel_start = new_longs(arena, supernodes + 1)
    for node in range(supernodes):
        width = first_column[node + 1] - first_column[node]
        height = width - 1 + count[first_column[node + 1] - 1]
        s.row_start[node + 2] = height
        s.panel_start[node + 1] = s.panel_start[node] + width * height
        s.tallest = larger(s.tallest, height)
    if s.panel_start[supernodes] >= 2**31:
        raise MemoryError("the sparse factor has too many entries")
    _counts_to_starts(s.row_start)


@kernel
def _find_rows(arena: Arena, scratch: Arena, s: Structure, rows: _Rows, parent: Indices) -> Indices:
    """Give each supernode its rows, and list the updates that it receives.

    Returns the supernode of each column.
    """
    n, supernodes = len(parent), len(s.first_column) - 1
    owner, above = new_indices(scratch, n), new_indices(scratch, supernodes)
    seen = new_indices(scratch, supernodes)
    for node in range(supernodes - 1, -1, -1):
        for j in range(s.first_column[node], s.first_column[node + 1]):
            owner[j] = node
        above[node] = owner[larger(parent[s.first_column[node + 1] - 1], 0)]
    s.row = new_indices(arena, s.row_start[supernodes + 1])
    s.update_start = new_indices(arena, supernodes + 1)
    s.update_source = new_indices(arena, len(s.row) - n)
    s.update_row = new_indices(arena, len(s.row) - n)
    updates = 0
    for i in range(n):
        target = owner[i]
        seen[target] = i
        s.row[s.row_start[target + 1]] = i
        s.row_start[target + 1] += 1
        for k in range(rows.start[i], rows.start[i + 1]):
            source = owner[rows.column[k]]
            while seen[source] != i:
                if seen[source] < s.first_column[target] and not is_short(s, source):
                    s.update_source[updates] = source
                    s.update_row[updates] = s.row_start[source + 1]
                    updates += 1
                seen[source] = i
                s.row[s.row_start[source + 1]] = i
                s.row_start[source + 1] += 1
                source = above[source]
        s.update_start[target + 1] = updates
    return owner


@kernel(inline=True)
def _locate(s: Structure, node: int, row: int, column: int) -> int:
    """Where an entry of the supernode `node` lies in the panels."""
    rows, offset = s.row[s.row_start[node] : s.row_start[node + 1]], column - s.first_column[node]
    low, size = offset, len(rows) - offset
    while size > 1:
        half = size // 2
        low += half if rows[low + half] <= row else 0
        size -= half
    return s.panel_start[node] + offset * len(rows) + low


@kernel
def _find_targets(arena: Arena, s: Structure, rows: _Rows, owner: Indices) -> None:
    s.entry_target = new_indices(arena, len(rows.column))
    for i in range(len(owner)):
        for k in range(rows.start[i], rows.start[i + 1]):
            s.entry_target[rows.index[k]] = _locate(s, owner[rows.column[k]], i, rows.column[k])
    supernodes, count = len(s.first_column) - 1, 0
    for node in range(supernodes):
        height = s.row_start[node + 1] - s.row_start[node]
        count += height * (height - 1) // 2 if is_short(s, node) else 0
    s.product_target, count = new_indices(arena, count), 0
    for node in range(supernodes):
        if is_short(s, node):
            for j in range(s.row_start[node] + 1, s.row_start[node + 1]):
                for i in range(j, s.row_start[node + 1]):
                    s.product_target[count] = _locate(s, owner[s.row[j]], s.row[i], s.row[j])
                    count += 1


@kernel
def analyse(
    arena: Arena, scratch: Arena, matrix: Matrix, order: Indices, short: int, widest: int
) -> Structure:
    """Lay out the factor for this order. Nothing in the result points into `scratch`."""
    n, entries = matrix.order, len(matrix.column)
    s = allocate(arena, Structure)
    s.original, s.short, s.widest = grown(arena, order, n), short, widest
    rows = allocate(scratch, _Rows)
    rows.column, rows.index = new_indices(scratch, entries), new_indices(scratch, entries)
    parent, count = new_indices(scratch, n), new_indices(scratch, n)
    _permute(scratch, matrix, s.original, rows)
    _tree_and_counts(scratch, rows, parent, count)
    _postorder(scratch, parent, count, s.original)
    _permute(scratch, matrix, s.original, rows)
    _find_supernodes(arena, s, parent, count)
    owner = _find_rows(arena, scratch, s, rows, parent)
    _find_targets(arena, s, rows, owner)
    return s


def parents_of_supernodes(s: Structure) -> Indices:
    """The supernode that holds the first row below each one, or -1 for a root."""
    widths = np.diff(s.first_column)
    below, stop = s.row_start[: len(widths)] + widths, s.row_start[1 : len(widths) + 1]
    owner = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    return np.where(below < stop, owner[s.row[np.minimum(below, stop - 1)]], np.int32(_NONE))
