"""Arenas: zeroed memory that set-up kernels hand out piece by piece, and that is freed at once."""

from typing import Any, TypeVar

from llvmlite import ir
from numba.core import types

from pdip_numba._native.codegen import BYTE_POINTER, I64, call_c, implemented_by
from pdip_numba._native.kernels import kernel
from pdip_numba._native.records import Record
from pdip_numba._native.vector_ops import copy
from pdip_numba._native.vectors import Floats, Indices, Longs, floats_at, indices_at, longs_at

R = TypeVar("R", bound=Record)

_CHUNK = 16384
_HEADER = 16  # each chunk starts with the address of the chunk before it
_TOO_MANY = 2**56


class Arena(Record):
    """The state of an arena. A zeroed one is empty."""

    last_chunk: int
    cursor: int
    limit: int


def _calloc(typing: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory = call_c(builder, "PyMem_RawCalloc", BYTE_POINTER, [I64(1), args[0]])
        return builder.ptrtoint(memory, I64)

    return types.int64(types.int64), emit


def _free(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        call_c(builder, "PyMem_RawFree", ir.VoidType(), [builder.inttoptr(args[0], BYTE_POINTER)])

    return types.none(types.int64), emit


@implemented_by(_calloc)
def calloc(size: int) -> int:
    raise NotImplementedError


@implemented_by(_free)
def free(address: int) -> None:
    raise NotImplementedError


@kernel
def _new_chunk(arena: Arena, size: int) -> int:
    chunk = calloc(size + _HEADER)
    if chunk == 0:
        raise MemoryError("the problem needs more memory than is available")
    longs_at(chunk, 1)[0] = arena.last_chunk
    arena.last_chunk = chunk
    return chunk + _HEADER


@kernel
def reserve(arena: Arena, count: int, itemsize: int) -> int:
    """The address of `count` zeroed items."""
    if count < 0 or count > _TOO_MANY:
        raise MemoryError("the problem needs more memory than is available")
    size = (count * itemsize + 15) & ~15
    if size > arena.limit - arena.cursor:
        if size > _CHUNK // 4:
            return _new_chunk(arena, size)
        arena.cursor = _new_chunk(arena, _CHUNK)
        arena.limit = arena.cursor + _CHUNK
    arena.cursor += size
    return arena.cursor - size


@kernel
def release(arena: Arena) -> None:
    """Free all that the arena has handed out. It can then be used again."""
    while arena.last_chunk != 0:
        chunk = arena.last_chunk
        arena.last_chunk = longs_at(chunk, 1)[0]
        free(chunk)
    arena.cursor = arena.limit = 0


@kernel(inline=True)
def new_floats(arena: Arena, size: int) -> Floats:
    return floats_at(reserve(arena, size, 8), size)


@kernel(inline=True)
def new_indices(arena: Arena, size: int) -> Indices:
    return indices_at(reserve(arena, size, 4), size)


@kernel(inline=True)
def new_longs(arena: Arena, size: int) -> Longs:
    return longs_at(reserve(arena, size, 8), size)


@kernel
def grown(arena: Arena, vector: Indices, capacity: int) -> Indices:
    """A longer copy."""
    longer = new_indices(arena, capacity)
    for i in range(len(vector)):
        longer[i] = vector[i]
    return longer


@kernel
def grown_floats(arena: Arena, vector: Floats, capacity: int) -> Floats:
    longer = new_floats(arena, capacity)
    copy(vector, longer)
    return longer


def _allocate(typing: Any, arena: Any, declaration: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = I64(declaration.instance.declaration.byte_size)
        address = reserve.emit_call(context, builder, [args[0], I64(1), size])
        return builder.inttoptr(address, BYTE_POINTER)

    return declaration.instance(arena, declaration), emit


@implemented_by(_allocate)
def allocate(arena: Arena, declaration: type[R]) -> R:
    """In a kernel: a new zeroed record of this class."""
    raise NotImplementedError


class OwnedArena(Arena):
    """An arena made in Python. Its memory is freed once neither it nor a view of it is in use."""

    def __init__(self) -> None:
        self._release = release.compiled  # loaded now: a finaliser must not compile
        super().__init__()

    def __del__(self) -> None:
        if hasattr(self, "address"):
            self._release(self)
