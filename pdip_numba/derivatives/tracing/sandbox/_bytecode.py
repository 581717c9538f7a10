"""What must be read from a function's bytecode, because running it would not show it."""

import dis
import functools
from collections.abc import Collection
from itertools import pairwise
from types import CodeType

from pdip_numba.derivatives.tracing._record import place
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import is_wall

_NOT_FROM_NUMBERS = frozenset({"ImportError", "ModuleNotFoundError", "KeyError", "StopIteration"})
_FAILED_FACTOR = "LinAlgError"


def _only_gives_up(handler: list[dis.Instruction]) -> bool:
    """Whether it goes straight on to raise an error, or to return a huge number or NaN."""
    is_huge = False
    for step in handler[handler[0].opname.startswith("POP_JUMP") :]:  # that is to the next clause
        if step.opname == "RAISE_VARARGS":
            return True
        is_constant = step.opname.endswith("_CONST")
        is_huge |= (is_constant and is_wall(step.argval)) or step.argval in ("inf", "nan")
        if step.opname.startswith("RETURN") or "JUMP" in step.opname or step.opname == "RERAISE":
            return is_huge and step.opname.startswith("RETURN")
    return False


@functools.lru_cache(maxsize=256)
def _handlers(code: CodeType) -> tuple[tuple[object, int], ...]:
    """The last name in each `except` clause, if it has one, and its line.

    One that only gives up is left out. Where it is taken the trace is NaN, which says the same.
    """
    found: list[tuple[object, int]] = []
    steps = list(dis.get_instructions(code)) if code.co_exceptiontable else []
    for k, (first, second) in enumerate(pairwise(steps)):
        is_bare = first.opname == "PUSH_EXC_INFO" and second.opname == "POP_TOP"
        if is_bare or second.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH"):
            line = (second.positions and second.positions.lineno) or code.co_firstlineno
            is_exempt = first.argval != _FAILED_FACTOR and _only_gives_up(steps[k + 2 :])
            found += [] if is_exempt else [(first.argval, line)]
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
