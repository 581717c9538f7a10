"""Kernels and constant tables that are written from data, when a caller is first compiled.

A run that finds its kernels in the cache therefore pays nothing for them.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pdip_numba._native.codegen import I64
from pdip_numba._native.kernels import Kernel
from pdip_numba._native.vectors import make_vector

P = ParamSpec("P")
T = TypeVar("T")


class _WrittenKernel(Kernel[P, T]):
    def __init__(self, declaration: Callable[P, T], body: Callable[[], str], vectorize: bool):
        super().__init__(declaration, inline=False, rare=False, vectorize=vectorize, arrays=False)
        self._declaration, self._body = declaration, body

    def _compile(self, flags: Any, kind: Any) -> Any:
        declared, defined = self._declaration, {}  # type: ignore[var-annotated]
        head = f"def {declared.__name__}({', '.join(inspect.signature(declared).parameters)}):\n"
        source = head + textwrap.indent(self._body(), "    ")
        exec(compile(source, declared.__code__.co_filename, "exec"), declared.__globals__, defined)
        self._function = functools.wraps(declared)(defined[declared.__name__])
        return super()._compile(flags, kind)


def written_by(
    body: Callable[[], str], *, vectorize: bool = False
) -> Callable[[Callable[P, T]], Kernel[P, T]]:
    """Make a kernel of a declaration. `body` gives its source, which sees the module's globals."""
    return lambda declaration: _WrittenKernel(declaration, body, vectorize)


def constant_table(vector: Any, make: Callable[[], Any]) -> Callable[[], Any]:
    """A function that gives a kernel the numbers of ``make()``, as a `vector` in its own code."""

    def typer(typing: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = np.asarray(make(), vector.dtype).tolist()
            kind = ir.ArrayType(context.get_data_type(vector.stored), len(values))
            name = builder.module.get_unique_name("table")
            table = cgutils.global_constant(builder.module, name, ir.Constant(kind, values))
            return make_vector(context, builder, vector, table, I64(len(values)))

        return vector(), emit

    found: Callable[[], Any] = intrinsic(typer)
    return found
