"""A recording as pieces that read one another: the inputs, the steps, and the scalars between."""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._patterns import distinct
from pdip_numba.derivatives.arrays._code import Walk
from pdip_numba.derivatives.arrays._steps import Gather, Map, Operand, Recorded, Run, Step, nodes_in
from pdip_numba.derivatives.primitives import Op, Trait, flags

_IS_COMPUTED = flags(Trait.COMPUTED)
_MOST_CHOICES = 32  # among arrays, entry by entry, that become part of a formula


@dataclass(eq=False)
class Piece:
    """The nodes from `first` on: a step's, or else inputs or scalars."""

    first: int
    size: int
    step: Step | None = None
    operands: list["Reading"] = field(default_factory=list)
    read_at: list["Read"] = field(default_factory=list)  # by later pieces
    is_stored: bool = False  # whether it must be in memory, rather than within a formula
    level: int = 0  # it reads the memory only of pieces of lower levels
    formula: Any = None  # which one it is part of, if it is a `Map`


class Read(NamedTuple):
    """Some `entries` of an operand (None for all), which lie along a walk through a piece."""

    piece: Piece
    walk: Walk
    size: int
    entries: Any = None


class Reading(NamedTuple):
    """An operand, taken apart. It `is_aligned` if its entry k is entry k of whatever it reads."""

    size: int
    reads: list[Read]
    constants: float | Floats | None = None
    is_aligned: bool = False


class Pieces:
    """`needed` lists those that the `result` depends on, in the order in which they were made."""

    def __init__(self, recorded: Recorded) -> None:
        n, self._columns = recorded.variables, recorded.columns
        self.x, self.params = Piece(0, n), Piece(n, recorded.parameters)
        in_order, done = [], n + recorded.parameters
        for step in [*recorded.steps, None]:
            reached = step.scalars_before if step else len(recorded.columns[0])
            in_order += [Piece(done, reached - done)] if reached > done else []
            in_order += [Piece(step.first, step.size, step)] if step else []
            done = reached
        self._by_node = sorted([self.x, self.params, *in_order], key=lambda piece: piece.first)
        self._firsts = [piece.first for piece in self._by_node]
        self.result = self._read(recorded.result, recorded.size)
        self._note(self.result, may_fuse=False)
        for piece in reversed(in_order):
            if piece.read_at:
                operands = piece.step.operands if piece.step else [self._imports(piece)]
                piece.operands = [self._read(*operand) for operand in operands]
                for reading in piece.operands:
                    self._note(reading, may_fuse=isinstance(piece.step, Map))
        self.needed = [piece for piece in in_order if piece.read_at]
        self._assign_levels()
        self._assign_formulas()

    def outside_operands(self, piece: Piece) -> Any:
        """The nodes that a run of scalars reads from other pieces, constants included."""
        op, left, right, _ = (part[piece.first :][: piece.size] for part in self._columns)
        operands: Any = np.concatenate([left[is_computed := _IS_COMPUTED[op]], right[is_computed]])
        return distinct(operands[(operands < piece.first) | (operands >= piece.first + piece.size)])

    def _imports(self, piece: Piece) -> tuple[Operand, int]:
        nodes, (op, _, _, value) = self.outside_operands(piece), self._columns
        scalars = np.where(nodes < len(op), nodes, 0)
        is_constant = op[scalars] == Op.CONSTANT
        constants = np.where(is_constant, value[scalars], 0.0) if is_constant.any() else None
        return Gather(np.where(is_constant, -1, nodes), constants), len(nodes)

    def _read(self, operand: Operand, size: int) -> Reading:
        if not isinstance(operand, Run | Gather):
            return Reading(size, [], operand)
        if isinstance(operand, Run):
            piece = self._by_node[bisect_right(self._firsts, operand.first) - 1]
            walk = Walk(operand.first - piece.first, operand.step if size > 1 else 1)
            if 0 <= walk.offset + walk.step * (size - 1) < piece.size:
                is_aligned = piece.size == size and walk[:2] == (0, 1)
                return Reading(size, [Read(piece, walk, size)], None, is_aligned)
        nodes, reads = nodes_in(operand, size), []
        owner = np.searchsorted(self._firsts, nodes, "right")  # 0 for a constant
        owners = np.flatnonzero(counts := np.bincount(owner))
        order = np.argsort(owner, kind="stable").astype(np.int32) if len(owners) > 1 else None
        for k, stop in zip(owners.tolist(), np.cumsum(counts[owners]).tolist()):
            if k > 0:
                piece, count = self._by_node[k - 1], int(counts[k])
                entries = None if order is None else order[stop - count : stop]
                positions = (nodes if entries is None else nodes[entries]) - piece.first
                reads.append(Read(piece, Walk.through(positions), count, entries))
        is_aligned = 0 < len(reads) <= _MOST_CHOICES and all(
            r.piece.size == size and np.array_equal(r.walk.positions(r.size), r.entries)
            for r in reads
        )
        constants = operand.constants if isinstance(operand, Gather) else None
        return Reading(size, reads, constants, is_aligned)

    def _note(self, reading: Reading, may_fuse: bool) -> None:
        for read in reading.reads:
            read.piece.read_at.append(read)
            is_fused = may_fuse and reading.is_aligned and isinstance(read.piece.step, Map)
            read.piece.is_stored |= not is_fused

    def _assign_levels(self) -> None:
        for piece in self.needed:
            piece.level = 1
            for reading in piece.operands:
                for read in reading.reads:
                    is_fused = reading.is_aligned and _are_maps(piece, read.piece)
                    piece.level = max(piece.level, read.piece.level + (not is_fused))

    def _assign_formulas(self) -> None:
        """Stored maps of one level and length share a formula, which takes in what only it uses."""
        for piece in reversed(self.needed):
            if isinstance(piece.step, Map):
                if piece.is_stored:
                    piece.formula = (piece.level, piece.size)
                for source in (read.piece for each in piece.operands for read in each.reads):
                    source.is_stored |= source.formula not in (None, piece.formula)
                    source.formula = piece.formula if isinstance(source.step, Map) else None


def _are_maps(*pieces: Piece) -> bool:
    return all(isinstance(piece.step, Map) for piece in pieces)
