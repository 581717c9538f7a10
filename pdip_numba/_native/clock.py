"""A monotonic clock that kernels can read without the GIL."""

import sys
import time
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from pdip_numba._native.codegen import F64, I32, I64, call_c, implemented_by, link_from_windows

if sys.platform == "win32":
    link_from_windows("QueryPerformanceCounter", "QueryPerformanceFrequency")

    def _emit_seconds(builder: Any) -> Any:
        # The frequency is asked for each time, as the kernel may run on another machine.
        ticks, frequency = (cgutils.alloca_once(builder, I64) for _ in range(2))
        call_c(builder, "QueryPerformanceCounter", I32, [ticks])
        call_c(builder, "QueryPerformanceFrequency", I32, [frequency])
        return builder.fdiv(*(builder.sitofp(builder.load(k), F64) for k in (ticks, frequency)))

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
