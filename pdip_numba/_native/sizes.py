"""Copies of a kernel for each tiny size, in which LLVM writes the loops out in full."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from numba.core import cgutils, types
from numba.extending import intrinsic

from pdip_numba._native.codegen import I64
from pdip_numba._native.kernels import Kernel

P = ParamSpec("P")
T = TypeVar("T")


def for_each_size(inlined: Kernel[P, T], largest: int) -> Callable[P, T]:
    """The same kernel, for callers whose last argument is a size from 1 to `largest`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *others, size = cgutils.unpack_tuple(builder, args[0])
        result = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
        done = builder.append_basic_block()
        choice = builder.switch(size, done)
        for constant in map(I64, range(1, largest + 1)):
            builder.position_at_end(case := builder.append_basic_block())
            choice.add_case(constant, case)
            builder.store(inlined.emit_call(context, builder, [*others, constant]), result)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(result)

    def typer(typing: Any, *arguments: Any) -> Any:
        signature = inlined.signature
        return signature.return_type(types.StarArgTuple.from_types(signature.args)), emit

    chooser: Callable[P, T] = intrinsic(typer)
    return chooser
