"""Sparse LDL' that pivots: the multifrontal method (Duff and Reid, 1983).

A front is a dense matrix that sums some of the matrix's columns with what its children left over.
Those of its unknowns that no later front touches are candidates for pivots of order 1 or 2. One
that would give a large multiplier is delayed: it passes to the parent, where it has more partners.
Delays enlarge every front on their way, so a front with too many settles for worse pivots.
"""

import enum
import math

from pdip_numba._native import (
    Floats,
    Indices,
    Longs,
    Outcome,
    Record,
    dot,
    fill,
    is_finite,
    kernel,
    larger,
    smaller,
)
from pdip_numba.linalg._blocks import BLOCK, Blocks
from pdip_numba.linalg._dense import Dense, eliminate, fetch_column, interchange
from pdip_numba.linalg._interface import Matrix
from pdip_numba.linalg._large_dense import WIDE_PANEL, update_columns

_THRESHOLD = 1e-4  # the inverse of the largest multiplier
_LEAST_THRESHOLD = 1e-13
_FREE_DELAYS = 12


class Progress(enum.IntEnum):
    DONE = 0
    NEEDS_ROOM = 1  # for a front of order `needed`
    SINGULAR = 2
    TOO_DEAR = 3  # delays have made the fronts too large


class Tree(Record):
    """The fronts as they are when nothing is delayed, children first. Unknowns are renumbered."""

    original: Indices
    first_column: Indices
    children: Indices  # how many
    below_start: Indices  # the rows below each front's own columns
    below_stop: Indices
    row: Indices
    entry_start: Longs  # the matrix's entries that belong to each front
    entry_row: Indices
    entry_column: Indices


class Pile(Record):
    """Blocks laid end to end, each a list of unknowns and a trapezium of values by columns."""

    count: int
    unknown_start: Longs
    value_start: Longs
    leading: Indices  # how many of each block's unknowns are pivots, or were delayed
    unknowns: Indices
    values: Floats


class Fronts(Record):
    tree: Tree
    entries: Floats  # scaled, in the tree's order
    scale: Floats  # of each unknown
    dense: Dense
    blocks: Blocks
    counting: Indices
    position: Indices  # of each unknown in the current front
    stack: Pile  # what fronts left over for their parents
    factor: Pile  # columns of L, with the diagonal of D's inverse in place of their ones
    coupling: Floats  # for each unknown, D's inverse's entry with the next pivot
    work: Floats
    needed: int
    budget: float  # multiplications


@kernel(inline=True)
def _unknowns(pile: Pile, block: int) -> Indices:
    return pile.unknowns[pile.unknown_start[block] : pile.unknown_start[block + 1]]


@kernel(inline=True)
def _has_room(pile: Pile, order: int) -> bool:
    if pile.unknown_start[pile.count] + order > len(pile.unknowns):
        return False
    return pile.value_start[pile.count] + order * (order + 1) // 2 <= len(pile.values)


@kernel
def _push(pile: Pile, dense: Dense, first: int, stop: int, leading: int) -> None:
    """Add these columns of the front to the pile."""
    n, block = dense.order, pile.count
    unknowns, used = pile.unknowns[pile.unknown_start[block] :], pile.value_start[block]
    for i in range(first, n):
        unknowns[i - first] = dense.original[i]
    for j in range(first, stop):
        for i in range(j, n):
            pile.values[used + i - j] = dense.entries[j * n + i]
        used += n - j
    pile.unknown_start[block + 1] = pile.unknown_start[block] + n - first
    pile.value_start[block + 1], pile.leading[block], pile.count = used, leading, block + 1


@kernel(inline=True)
def _add(fronts: Fronts, row: int, column: int, value: float) -> None:
    i, j = fronts.position[row], fronts.position[column]
    fronts.dense.entries[smaller(i, j) * fronts.dense.order + larger(i, j)] += value


@kernel
def _assemble(fronts: Fronts, node: int) -> None:
    """List the front's unknowns, the candidates first, and sum its entries."""
    tree, stack, dense, n = fronts.tree, fronts.stack, fronts.dense, fronts.dense.order
    first_child, count = stack.count - tree.children[node], 0
    for j in range(tree.first_column[node], tree.first_column[node + 1]):
        dense.original[count], count = j, count + 1
    for child in range(first_child, stack.count):
        for i in range(stack.leading[child]):
            dense.original[count], count = _unknowns(stack, child)[i], count + 1
    for k in range(tree.below_start[node], tree.below_stop[node]):
        dense.original[count], count = tree.row[k], count + 1
    for i in range(n):
        fronts.position[dense.original[i]] = i
    fill(dense.entries[: n * n], 0.0)
    for k in range(tree.entry_start[node], tree.entry_start[node + 1]):
        _add(fronts, tree.entry_row[k], tree.entry_column[k], fronts.entries[k])
    for child in range(first_child, stack.count):
        unknowns, k = _unknowns(stack, child), stack.value_start[child]
        for j in range(len(unknowns)):
            for i in range(j, len(unknowns)):
                _add(fronts, unknowns[i], unknowns[j], stack.values[k])
                k += 1
    stack.count = first_child


@kernel
def _largest_besides(column: Floats, start: int, stop: int, one: int, other: int) -> int:
    """The row of the largest entry in this range but for two, or `one` if all are 0."""
    best, largest = one, 0.0
    for i in range(start, stop):
        if abs(column[i]) > largest and i != one and i != other:
            best, largest = i, abs(column[i])
    return best


@kernel
def _is_stable_pair(u: Floats, v: Floats, k: int, p: int, q: int, threshold: float) -> bool:
    """Whether columns p and q, held in u and v, make a pivot with an eigenvalue of each sign."""
    i, j = _largest_besides(u, k, len(u), p, q), _largest_besides(v, k, len(u), q, p)
    rest_u, rest_v = abs(u[i]) if i != p else 0.0, abs(v[j]) if j != q else 0.0
    growth = larger(
        abs(v[q]) * rest_u + abs(u[q]) * rest_v, abs(u[q]) * rest_u + abs(u[p]) * rest_v
    )
    return u[q] * u[q] - u[p] * v[q] > larger(threshold * growth, 0.1 * u[q] * u[q])


@kernel
def _try_pivot(dense: Dense, first: int, k: int, p: int, candidates: int, threshold: float) -> int:
    """Move column p, alone or with a partner, to position k. Returns how many moved."""
    n = dense.order
    u = dense.scaled[(k - first) * n : (k - first + 1) * n]
    if abs(u[fetch_column(dense, first, k, p, u)]) * threshold <= abs(u[p]):
        if p != k:
            interchange(dense, k, p, k - first + 1)
        return 1
    q = _largest_besides(u, k, candidates, p, p)
    if q == p:
        return 0
    v = dense.scaled[(k - first + 1) * n : (k - first + 2) * n]
    fetch_column(dense, first, k, q, v)
    if not _is_stable_pair(u, v, k, p, q, threshold):
        return 0
    if p != k:
        interchange(dense, k, p, k - first + 2)
    q = p if q == k else q
    if q != k + 1:
        interchange(dense, k + 1, q, k - first + 2)
    return 2


@kernel
def _update_rest(fronts: Fronts, first: int, stop: int) -> None:
    dense, n = fronts.dense, fronts.dense.order
    for column in range(stop, n if stop > first else stop, BLOCK):
        update_columns(dense, fronts.blocks, fronts.counting, first, stop, column)


@kernel
def _eliminate_front(fronts: Fronts, matrix: Matrix, candidates: int) -> int:
    """Go round the candidates until all that are left have been refused. Returns the pivots."""
    dense, threshold = fronts.dense, _THRESHOLD
    first = k = p = refused = 0
    most_delays = _FREE_DELAYS + (dense.order - candidates) // 4
    while k < candidates:
        if refused == candidates - k:
            if refused <= most_delays or threshold < _LEAST_THRESHOLD:
                break
            threshold, refused = 0.01 * threshold, 0
        if k - first >= WIDE_PANEL:
            _update_rest(fronts, first, k)
            first = k
        p = p if k <= p < candidates else k
        size = _try_pivot(dense, first, k, p, candidates, threshold)
        fronts.budget -= dense.order * (k - first + 1.0 + 0.5 * size * dense.order)
        if size > 0:
            matrix.negative += eliminate(dense, first, k, size)
        k, p, refused = k + size, p + 1, 0 if size > 0 else refused + 1
    _update_rest(fronts, first, k)
    return k


@kernel
def factor_fronts(fronts: Fronts, matrix: Matrix) -> int:
    """Go on from the first front that is not yet in the factor. Returns a `Progress`."""
    tree, stack, dense = fronts.tree, fronts.stack, fronts.dense
    for node in range(fronts.factor.count, len(tree.children)):
        candidates = tree.first_column[node + 1] - tree.first_column[node]
        for child in range(stack.count - tree.children[node], stack.count):
            candidates += stack.leading[child]
        fronts.needed = n = candidates + tree.below_stop[node] - tree.below_start[node]
        if fronts.budget < 0.1 * candidates * n * n:
            return Progress.TOO_DEAR
        if n > len(dense.original) or not (_has_room(stack, n) and _has_room(fronts.factor, n)):
            return Progress.NEEDS_ROOM
        dense.order = n
        _assemble(fronts, node)
        pivots = _eliminate_front(fronts, matrix, candidates)
        for k in range(pivots):
            if not is_finite(dense.inverse[k]):
                return Progress.SINGULAR
            dense.entries[k * n + k] = dense.inverse[k]
            fronts.coupling[dense.original[k]] = dense.coupling[k]
        _push(fronts.factor, dense, 0, pivots, pivots)
        if n > candidates:
            _push(stack, dense, pivots, n, candidates - pivots)
        elif pivots < n:
            return Progress.SINGULAR
    return Progress.DONE


@kernel(vectorize=True)
def _forward(fronts: Fronts, node: int, x: Floats) -> None:
    """Solve with a front's columns of L, and then with its part of D."""
    values, unknowns = fronts.factor.values, _unknowns(fronts.factor, node)
    start, from_above = fronts.factor.value_start[node], 0.0
    for j in range(fronts.factor.leading[node]):
        own, coupling = x[j], fronts.coupling[unknowns[j]]
        for i in range(j + 1, len(x)):
            x[i] -= own * values[start + i - j]
        x[j] = from_above + values[start] * own + (coupling * x[j + 1] if coupling != 0.0 else 0.0)
        from_above = coupling * own
        start += len(x) - j


@kernel
def _backward(fronts: Fronts, node: int, x: Floats) -> None:
    start = fronts.factor.value_start[node + 1]
    for j in range(fronts.factor.leading[node] - 1, -1, -1):
        start -= len(x) - j
        x[j] -= dot(x[j + 1 :], fronts.factor.values[start + 1 :])


@kernel
def solve_fronts(fronts: Fronts, matrix: Matrix) -> int:
    original, x, count = fronts.tree.original, fronts.work, fronts.factor.count
    for k in range(len(x)):
        x[k] = fronts.scale[k] * matrix.vector[original[k]]
    for visit in range(2 * count):  # up the tree, and down again
        node = smaller(visit, 2 * count - 1 - visit)
        unknowns = _unknowns(fronts.factor, node)
        gathered = fronts.dense.work[: len(unknowns)]
        for i in range(len(unknowns)):
            gathered[i] = x[unknowns[i]]
        if visit < count:
            _forward(fronts, node, gathered)
        else:
            _backward(fronts, node, gathered)
        for i in range(len(unknowns)):
            x[unknowns[i]] = gathered[i]
    for k in range(len(x)):
        matrix.vector[original[k]] = fronts.scale[k] * x[k]
    return Outcome.OK


@kernel
def equilibrate(fronts: Fronts, sweeps: int) -> None:
    """Scale the entries so that each row's largest is near 1, which makes pivots comparable."""
    tree, entries, largest = fronts.tree, fronts.entries, fronts.work
    fill(fronts.scale, 1.0)
    for _ in range(sweeps):
        fill(largest, 0.0)
        for k in range(len(entries)):
            i, j = tree.entry_row[k], tree.entry_column[k]
            largest[i] = larger(largest[i], abs(entries[k]))
            largest[j] = larger(largest[j], abs(entries[k]))
        for i in range(len(largest)):
            largest[i] = 1.0 / math.sqrt(largest[i]) if largest[i] > 0.0 else 1.0
            fronts.scale[i] *= largest[i]
        for k in range(len(entries)):
            entries[k] *= largest[tree.entry_row[k]] * largest[tree.entry_column[k]]
