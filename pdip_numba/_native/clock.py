"""A monotonic clock that kernels can read without the GIL."""

import ctypes
import sys
import time
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types

from pdip_numba._native.codegen import F64, I32, I64, call_c, implemented_by

if sys.platform == "win32":
    _ticks = ctypes.cast(ctypes.windll.kernel32.GetTickCount64, ctypes.c_void_p)
    binding.add_symbol("GetTickCount64", _ticks.value)

    def _emit_seconds(builder: Any) -> Any:
        milliseconds = call_c(builder, "GetTickCount64", I64, [])
        return builder.fmul(builder.sitofp(milliseconds, F64), F64(1e-3))

else:

    def _emit_seconds(builder: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.LiteralStructType([I64, I64]))
        call_c(builder, "clock_gettime", I32, [I32(time.CLOCK_MONOTONIC), timespec])
        parts = builder.load(timespec)
        seconds, nanoseconds = (
            builder.sitofp(builder.extract_value(parts, k), F64) for k in (0, 1)
        )
        return builder.fadd(seconds, builder.fmul(nanoseconds, F64(1e-9)))


def _now(typing: Any) -> Any:
    return types.float64(), lambda context, builder, signature, args: _emit_seconds(builder)


@implemented_by(_now)
def now() -> float:
    """In a kernel: seconds since some fixed moment."""
    raise NotImplementedError
