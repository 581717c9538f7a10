"""C's reading of numbers from text, for kernels."""

from typing import Any

from numba.core import types

from pdip_numba._native.codegen import BYTE_POINTER, F64, call_c, implemented_by


def _strtod(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        text = builder.inttoptr(args[0], BYTE_POINTER)
        return call_c(builder, "strtod", F64, [text, BYTE_POINTER(None)])

    return types.float64(types.int64), emit


@implemented_by(_strtod)
def strtod(address: int) -> float:
    """The number in the zero-terminated text at `address`, correctly rounded."""
    raise NotImplementedError
