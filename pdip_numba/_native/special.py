"""Call C functions of doubles that are found only at run time, such as SciPy's special functions.

Kernels know a function by its place in one table, and the table by its name. So cached code holds
no address, and a model that uses none of these functions imports none.
"""

import ctypes
from typing import Any

from llvmlite import binding, ir
from numba.core import types

from pdip_numba._native.codegen import F64, I32, I64, implemented_by

_NAME = "pdip_numba_special_functions"
_PLACES = 128
_table = (ctypes.c_int64 * _PLACES)()
binding.add_symbol(_NAME, ctypes.addressof(_table))

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def install(place: int, module: Any, name: str, arguments: int) -> bool:
    """Put a Cython module's function of doubles in the table. False if it has no such function."""
    wanted = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    for key, capsule in () if _table[place] else module.__pyx_capi__.items():
        is_named = (
            key.endswith(name) and key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        )
        if is_named and _capsule_name(capsule) == wanted:
            _table[place] = _capsule_pointer(capsule, wanted)
    return bool(_table[place])


def _call(typing: Any, place: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = builder.module.globals.get(_NAME)
        if table is None:
            table = ir.GlobalVariable(builder.module, ir.ArrayType(I64, _PLACES), _NAME)
        address = builder.load(builder.gep(table, [I64(0), args[0]]))
        numbers = [builder.extract_value(args[1], k) for k in range(len(arguments))]
        pointer = ir.FunctionType(F64, [F64] * len(numbers) + [I32]).as_pointer()
        return builder.call(builder.inttoptr(address, pointer), [*numbers, I32(0)])

    return types.float64(types.int64, arguments), emit


@implemented_by(_call)
def call_installed(place: int, arguments: tuple[float, ...]) -> float:
    """In a kernel: the value of the function that was installed at `place`."""
    raise NotImplementedError
