"""Callbacks: the one C signature, ``int64 function(void *context, void *argument)``.

The core reaches user functions, tapes and factorisations this way, so that none of them ever
recompiles it. The function is a kernel of two records (``its.address``) or Python code
(`python_callback`). Exceptions cannot cross compiled code: they are set aside, the callback
returns ``Outcome.RAISED``, and the Python caller raises what `take_exception` hands it.
"""

import enum
import threading
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from pdip_numba._native.codegen import BYTE_POINTER, I32, I64, call_c, implemented_by
from pdip_numba._native.kernels import kernel
from pdip_numba._native.records import Record, address_of


class Outcome(enum.IntEnum):
    """What a callback returns."""

    OK = 0
    RAISED = 1  # see take_exception
    FAILED = 2  # no result, and no exception either: a singular matrix, say
    PATTERN_GREW = 3  # a derivative has entries outside the pattern: analyse again, then repeat


class Callback(Record):
    function: int
    context: int


def _emit_call(builder: Any, function: Any, context: Any, argument: Any) -> Any:
    pointer = ir.FunctionType(I64, [I64, BYTE_POINTER]).as_pointer()
    argument = builder.bitcast(argument, BYTE_POINTER)
    return builder.call(builder.inttoptr(function, pointer), [context, argument])


def _call_address(typing: Any, function: Any, context: Any, argument: Any) -> Any:
    signature = types.int64(types.int64, types.int64, argument)
    return signature, lambda context, builder, signature, args: _emit_call(builder, *args)


@implemented_by(_call_address)
def call(function: int, context: int, argument: Record) -> int:
    """In a kernel: ``call(callback.function, callback.context, record)`` gives an `Outcome`."""
    raise NotImplementedError


def _call_with_arrays(typing: Any, function: Any, context: Any, number: Any, arrays: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = [args[2]]
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, args[3])):
            array = context.make_array(kind)(context, builder, value)
            words += [builder.ptrtoint(array.data, I64), array.nitems]
        record = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words))
        return _emit_call(builder, args[0], args[1], record)

    return types.int64(types.int64, types.int64, types.int64, arrays), emit


@implemented_by(_call_with_arrays)
def call_with_arrays(function: int, context: int, number: int, arrays: Any) -> int:
    """In ``@njit`` code: `call`, with a record on the stack of `number` and then the arrays."""
    raise NotImplementedError


_exceptions: dict[int, BaseException] = {}  # by thread


def take_exception() -> BaseException:
    """The exception behind this thread's last ``Outcome.RAISED``."""
    return _exceptions.pop(threading.get_ident())


def exception_store() -> int:
    """The address that `emit_set_exception_aside` needs at run time."""
    return id(_exceptions)


def emit_set_exception_aside(builder: Any, python: Any, store: Any) -> None:
    """Emit code that, holding the GIL, moves the pending Python exception into the store.

    No Python code runs here, so a second Ctrl-C cannot get between the exception and the store.
    """
    slots = [cgutils.alloca_once_value(builder, BYTE_POINTER(None)) for _ in range(3)]
    call_c(builder, "PyErr_Fetch", ir.VoidType(), slots)
    call_c(builder, "PyErr_NormalizeException", ir.VoidType(), slots)
    kind, exception, traceback = (builder.load(slot) for slot in slots)
    with builder.if_then(cgutils.is_not_null(builder, traceback)):
        call_c(builder, "PyException_SetTraceback", I32, [exception, traceback])
    thread = python.long_from_ulong(call_c(builder, "PyThread_get_thread_ident", python.ulong, []))
    python.dict_setitem(builder.inttoptr(store, BYTE_POINTER), thread, exception)
    for reference in (thread, kind, exception, traceback):
        python.decref(reference)


def _call_python(typing: Any, function: Any, store: Any, argument: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python = context.get_python_api(builder)
        outcome = cgutils.alloca_once_value(builder, I64(int(Outcome.RAISED)))
        gil = python.gil_ensure()
        address = python.long_from_longlong(args[2])
        result = python.call_function_objargs(builder.inttoptr(args[0], BYTE_POINTER), [address])
        python.decref(address)
        with builder.if_else(cgutils.is_null(builder, result)) as (raised, returned):
            with raised:
                emit_set_exception_aside(builder, python, args[1])
            with returned:
                builder.store(python.long_as_longlong(result), outcome)
                python.decref(result)
        python.gil_release(gil)
        return builder.load(outcome)

    return types.int64(types.int64, types.int64, types.int64), emit


@implemented_by(_call_python)
def call_python(function: int, store: int, argument: int) -> int:
    raise NotImplementedError


class _PythonFunction(Record):
    function: int
    store: int


@kernel
def _enter_python(context: _PythonFunction, argument: Record) -> int:
    return call_python(context.function, context.store, address_of(argument))


def python_callback(function: Callable[[int], int]) -> Callback:
    """A callback that runs `function(address of the argument)`, which returns an `Outcome`."""
    context = _PythonFunction(function=id(function), store=exception_store())
    context.kept_alive["function"] = function
    return compiled_callback(_enter_python, context)


def compiled_callback(function: Any, context: Record) -> Callback:
    """A callback that runs the kernel ``function(context, argument)`` and keeps `context` alive."""
    callback = Callback(function=function.address, context=context.address)
    callback.kept_alive["context"] = context
    return callback
