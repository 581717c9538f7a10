"""How instructions are laid out: whole numbers, read as records.

A *place* is where floats are: the address of constants, or `SCRATCH` plus a number of bytes into
the workspace's own memory.
"""

import enum

from pdip_numba._native import Floats, Indices, Record, floats_at, kernel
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
    INCOMPLETE_BETA = 10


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
    """Dense on `width` columns from `first`, or in compressed rows if it has a `start`."""

    values: int  # 0 for the identity
    start: int
    column: int
    first: int
    width: int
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
