"""Small helpers for the modules that emit LLVM instructions themselves."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

I32 = ir.IntType(32)
I64 = ir.IntType(64)
F64 = ir.DoubleType()
BYTE_POINTER = ir.IntType(8).as_pointer()


def implemented_by(typer: Callable[..., Any]) -> Callable[[F], F]:
    """Replace a declaration by the Numba intrinsic `typer`; mypy still sees the declaration."""
    compiled: Any = intrinsic(typer)
    return lambda declaration: compiled


def call_c(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    """Emit a call of the C function or LLVM intrinsic `name`."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def link_from_windows(*names: str) -> None:
    """Let kernels call these functions of kernel32. Cached kernels need that too, to be loaded."""
    library = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined, unused-ignore]
    for name in names:
        binding.add_symbol(name, ctypes.cast(library[name], ctypes.c_void_p).value)


def tag_access(builder: Any, instruction: Any, kind: str) -> Any:
    """Promise LLVM that this load or store overlaps only accesses of the same `kind`.

    Without it, writing ``record.x[i]`` might change ``record.x``, and no loop would vectorise.
    """
    module = builder.module
    root = module.add_metadata(["pdip_numba"])
    scalar = module.add_metadata([kind, root, I64(0)])
    instruction.set_metadata("tbaa", module.add_metadata([scalar, scalar, I64(0)]))
    return instruction


def keep_loops_plain(module: Any) -> None:
    """Tell LLVM neither to vectorise any of the module's loops nor to unroll them at run time."""
    hints = [["llvm.loop.isvectorized", I32(1)], ["llvm.loop.unroll.runtime.disable"]]
    loop = module.add_metadata([module.add_metadata(hint) for hint in hints])
    loop.operands = (loop, *loop.operands)  # LLVM wants a loop's metadata to start with itself
    for function in module.functions:
        earlier = set()
        for block in function.blocks:
            earlier.add(block.name)
            jump = block.terminator
            if any(isinstance(to, ir.Block) and to.name in earlier for to in jump.operands):
                jump.set_metadata("llvm.loop", loop)
