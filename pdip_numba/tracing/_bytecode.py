"""What must be read from a function's bytecode, because running it would not show it."""

import dis
import functools
from itertools import pairwise
from types import CodeType

from pdip_numba.tracing._record import place

_NOT_FROM_NUMBERS = frozenset({"ImportError", "ModuleNotFoundError", "KeyError", "StopIteration"})


@functools.lru_cache(maxsize=256)
def _handler_line(code: CodeType) -> int | None:
    instructions = dis.get_instructions(code) if code.co_exceptiontable else ()
    for first, second in pairwise(instructions):
        is_bare = first.opname == "PUSH_EXC_INFO" and second.opname == "POP_TOP"
        is_named = second.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH")
        if is_bare or (is_named and first.argval not in _NOT_FROM_NUMBERS):
            return (second.positions and second.positions.lineno) or code.co_firstlineno
    inner = (_handler_line(item) for item in code.co_consts if isinstance(item, CodeType))
    return next(filter(None, inner), None)


def handler_place(code: CodeType) -> str | None:
    """Where this code has an `except` clause that could hide a branch on x, if it has one.

    ``try: return math.log(x[0])`` takes its handler for some x, but never while it is traced.
    """
    line = _handler_line(code)
    return None if line is None else place(code.co_filename, line)
