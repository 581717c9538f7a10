"""How instructions are laid out: whole numbers, read as records.

A *place* is where floats are: the address of constants, or `SCRATCH` plus a number of bytes into
the workspace's own memory.
"""

import enum

from pdip_numba._native import Floats, Indices, Record, address_of, floats_at, kernel, record_at
from pdip_numba._native.vectors import indices_at

SCRATCH = 1 << 62
ENDLESS = 1 << 40  # the length of a vector whose instruction says how much of it to use


class Kind(enum.IntEnum):
    """An instruction is its kind, its length in words, and then the record of its arguments."""

    CLEAR = 0
    OUTER = 1
    ROWS = 2
    MATRIX_VECTOR = 3
    SEQUENCE = 4
    SEQUENCE_BACK = 5
    SYMMETRIZE = 6
    LOOKUP = 7
    CHOLESKY = 8
    INVERSE = 9
    INVERSE_OF_LOWER = 10
    INCOMPLETE_BETA = 11
    COPY = 12
    ROUTINE = 13


class Call(Record):
    """The arguments of the simpler instructions. Each uses those that it needs."""

    target: int
    size: int
    first: int
    second: int
    third: int
    inner: int


class WalkWords(Record):
    """Position k is ``offset + index[k]``, or without an index ``offset + step * k``."""

    index: int
    offset: int
    step: int


class MatrixWords(Record):
    """Dense on the columns ``first + spacing * k``, or in compressed rows if it has a `start`."""

    values: int  # 0 for the identity
    start: int
    column: int
    first: int
    width: int
    spacing: int  # always 1 in a target
    row_step: int
    column_step: int


@kernel(inline=True)
def floats(place: int, scratch: int) -> Floats:
    return floats_at(place - SCRATCH + scratch if place >= SCRATCH else place, ENDLESS)


@kernel(inline=True)
def indices(address: int) -> Indices:
    return indices_at(address, ENDLESS)


@kernel(inline=True)
def position(walk: WalkWords, k: int) -> int:
    return walk.offset + (indices(walk.index)[k] if walk.index else walk.step * k)


class Outer(Record):
    """Followed by the walks of the weights and of the two factors' rows, then three matrices."""

    count: int
    weights: int
    is_square: int  # both factors are the same rows: add half, or the lower half, of the product
    work: int


_WALKS, _WALK, _MATRIX = Outer.byte_size, WalkWords.byte_size, MatrixWords.byte_size


@kernel(inline=True)
def walks_of(outer: Outer) -> tuple[WalkWords, WalkWords, WalkWords]:
    """Of the weights, the left factor and the right one."""
    at = address_of(outer) + _WALKS
    second, third = record_at(WalkWords, at + _WALK), record_at(WalkWords, at + 2 * _WALK)
    return record_at(WalkWords, at), second, third


@kernel(inline=True)
def matrices_of(outer: Outer) -> tuple[MatrixWords, MatrixWords, MatrixWords]:
    """The left factor, the right one and the target."""
    at = address_of(outer) + _WALKS + 3 * _WALK
    second, third = record_at(MatrixWords, at + _MATRIX), record_at(MatrixWords, at + 2 * _MATRIX)
    return record_at(MatrixWords, at), second, third


@kernel(inline=True)
def times(a: float, b: float) -> float:
    """0 times anything is 0.

    A branch that is not taken may hold NaN, and the slope of a square root may be infinite at an
    entry that never moves.
    """
    return a * b if (a != 0.0) & (b != 0.0) else 0.0
