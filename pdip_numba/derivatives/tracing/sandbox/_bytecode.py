"""What must be read from a function's bytecode, because running it would not show it."""

import dis
import functools
from collections.abc import Collection
from itertools import pairwise
from types import CodeType

from pdip_numba.derivatives.tracing._record import place

_NOT_FROM_NUMBERS = frozenset({"ImportError", "ModuleNotFoundError", "KeyError", "StopIteration"})
_FAILED_FACTOR = "LinAlgError"


@functools.lru_cache(maxsize=256)
def _handlers(code: CodeType) -> tuple[tuple[object, int], ...]:
    """The last name in each `except` clause, if it has one, and its line."""
    found: list[tuple[object, int]] = []
    for first, second in pairwise(dis.get_instructions(code) if code.co_exceptiontable else ()):
        is_bare = first.opname == "PUSH_EXC_INFO" and second.opname == "POP_TOP"
        if is_bare or second.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH"):
            line = (second.positions and second.positions.lineno) or code.co_firstlineno
            found.append((first.argval, line))
    for item in code.co_consts:
        found += _handlers(item) if isinstance(item, CodeType) else ()
    return tuple(found)


def handler_place(code: CodeType) -> str | None:
    """Where this code has an `except` clause that could hide a branch on x, if it has one.

    ``try: return math.log(x[0])`` takes its handler for some x, but never while it is traced.
    """
    for name, line in _handlers(code):
        if name not in _NOT_FROM_NUMBERS and name != _FAILED_FACTOR:
            return place(code.co_filename, line)
    return None


def catches_failed_factors(code: CodeType) -> bool:
    """Such a handler is never followed. The trace is NaN wherever a Cholesky factor fails."""
    return any(name == _FAILED_FACTOR for name, _ in _handlers(code))


def holds_any(code: CodeType, others: Collection[CodeType]) -> bool:
    """Whether this code is one of the others, or defines one of them."""
    inner = (item for item in code.co_consts if isinstance(item, CodeType))
    return code in others or any(holds_any(item, others) for item in inner)
