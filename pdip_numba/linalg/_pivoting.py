"""The sparse back end that pivots. It owns the memory of `_fronts`, which grows with the delays.

Few problems need it, so nothing is built or compiled before its first factorisation.
"""

from functools import cached_property

import numpy as np

from pdip_numba._native import Floats, Indices, Outcome, OwnedArena, python_callback
from pdip_numba.linalg._blocks import new_blocks
from pdip_numba.linalg._dense import new_dense
from pdip_numba.linalg._fronts import (
    Fronts,
    Pile,
    Progress,
    Tree,
    equilibrate,
    factor_fronts,
    solve_fronts,
)
from pdip_numba.linalg._interface import Factorization, Matrix, driven_from_python
from pdip_numba.linalg._large_dense import WIDE_PANEL
from pdip_numba.linalg._scipy import SuperLU
from pdip_numba.linalg._symbolic import Structure, parents_of_supernodes

_SMALL_FRONT = 8  # columns; a chain of thinner supernodes is merged, to give pivots partners
_SWEEPS = 3
_MOST_WORK = 30.0  # times that of the fixed order, so that one factorisation cannot run away
_FREE_WORK = 2e9
_LARGEST_LU = 5000  # SciPy's LU cannot be interrupted; up to here even a full one takes seconds


def _tree(matrix: Matrix, s: Structure) -> tuple[Tree, Indices]:
    """The fronts, and which of the matrix's values each of their entries is."""
    parent, first = parents_of_supernodes(s), s.first_column
    nodes, widths = np.arange(len(parent)), np.diff(first)
    below_start, below_stop = s.row_start[nodes] + widths, s.row_start[nodes + 1]
    adds_no_row = (below_stop - below_start)[:-1] == (below_stop - s.row_start[nodes])[1:]
    adds_no_row &= widths[:-1] >= _SMALL_FRONT  # so that the two kinds of link never chain up
    is_thin = first[:-2] // _SMALL_FRONT == (first[2:] - 1) // _SMALL_FRONT
    is_last = np.append((parent[:-1] != nodes[1:]) | ~(adds_no_row | is_thin), True)
    last, front = np.flatnonzero(is_last), np.cumsum(is_last) - is_last
    first_column = np.append(np.int32(0), first[last + 1])
    above = parent[last]

    position = np.argsort(s.original).astype(np.int32)
    rows, columns = np.repeat(position, np.diff(matrix.start)), position[matrix.column]
    earlier = np.minimum(rows, columns)
    source = np.argsort(earlier, kind="stable").astype(np.int32)
    tree = Tree(
        original=s.original,
        first_column=first_column,
        children=np.bincount(front[above[above >= 0]], minlength=len(last)).astype(np.int32),
        below_start=below_start[last],
        below_stop=below_stop[last],
        row=s.row,
        entry_start=np.searchsorted(earlier[source], first_column).astype(np.int64),
        entry_row=rows[source],
        entry_column=columns[source],
    )
    return tree, source


def _new_pile(blocks: int) -> Pile:
    return Pile(
        unknown_start=np.zeros(blocks + 1, np.int64),
        value_start=np.zeros(blocks + 1, np.int64),
        leading=np.zeros(blocks, np.int32),
    )


def _make_room(pile: Pile, order: int) -> None:
    for name, used, more in (
        ("unknowns", pile.unknown_start[pile.count], order),
        ("values", pile.value_start[pile.count], order * (order + 1) // 2),
    ):
        old: Floats = getattr(pile, name)
        if used + more > len(old):
            new = np.empty(3 * (used + more) // 2 + 1000, old.dtype)
            new[:used] = old[:used]
            setattr(pile, name, new)


class Pivoting:
    def __init__(self, matrix: Matrix, structure: Structure) -> None:
        self._matrix, self._structure = matrix, structure
        self._last_resort, self._has_resorted = SuperLU(matrix, None), False

    @cached_property
    def _state(self) -> tuple[Fronts, Pile, Pile, Indices]:
        n, (tree, source) = self._matrix.order, _tree(self._matrix, self._structure)
        stack, factor = _new_pile(len(tree.children)), _new_pile(len(tree.children))
        fronts = Fronts(
            tree=tree,
            entries=np.zeros(len(source)),
            scale=np.zeros(n),
            dense=new_dense(OwnedArena(), 0, WIDE_PANEL),
            blocks=new_blocks(OwnedArena()),
            counting=np.arange(n, dtype=np.int32),
            position=np.zeros(n, np.int32),
            stack=stack,
            factor=factor,
            coupling=np.zeros(n),
            work=np.zeros(n),
        )
        return fronts, stack, factor, source

    def factor(self, address: int) -> int:
        (fronts, stack, factor, source), matrix = self._state, self._matrix
        np.take(matrix.value, source, out=fronts.entries)
        if not np.isfinite(fronts.entries).all():
            return Outcome.FAILED
        equilibrate(fronts, _SWEEPS)
        stack.count = factor.count = matrix.negative = 0
        fronts.budget = _MOST_WORK * self._structure.operations + _FREE_WORK
        while (progress := factor_fronts(fronts, matrix)) == Progress.NEEDS_ROOM:
            _make_room(stack, fronts.needed)
            _make_room(factor, fronts.needed)
            if fronts.needed > len(fronts.dense.original):
                fronts.dense = new_dense(OwnedArena(), 5 * fronts.needed // 4 + 16, WIDE_PANEL)
        self._has_resorted = progress == Progress.TOO_DEAR and matrix.order <= _LARGEST_LU
        if self._has_resorted:
            return self._last_resort.factor(address)
        return Outcome.OK if progress == Progress.DONE else Outcome.FAILED

    def solve(self, address: int) -> int:
        if self._has_resorted:
            return self._last_resort.solve(address)
        return solve_fronts(self._state[0], self._matrix)


def pivoting_factorization(matrix: Matrix, structure: Structure) -> Factorization:
    pivoting = Pivoting(matrix, structure)
    return driven_from_python(pivoting.factor, python_callback(pivoting.solve), pivots=True)
