"""``@njit`` functions as callbacks.

One cached kernel calls any of them by address, in Numba's own calling convention, so a new
problem compiles nothing but its own functions.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaError

from pdip_numba._native import (
    Callback,
    Floats,
    Indices,
    Outcome,
    Record,
    call,
    compiled_callback,
    copy,
    fill,
    float_from_bits,
    floats_at,
    kernel,
)
from pdip_numba._native.calls import emit_set_exception_aside, exception_store
from pdip_numba._native.codegen import BYTE_POINTER, I64, implemented_by
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._source import Scratch, Source

_VECTOR = types.float64[::1]
# A result's words: a float's bits; or an array's owner, parent, size, item size, data, then its
# shape and its strides.
_WORDS = types.UniTuple(types.int64, 9)
Words = tuple[int, int, int, int, int, int, int, int, int]


class _Jitted(Record):
    function: int
    is_hessian: bool
    dimensions: int  # of the result
    rows: int  # the expected shape; a vector is one row
    columns: int
    position: Indices  # with a declared structure, where each value goes
    has_structure: bool
    scratch_start: int  # copies of the arguments, which the function may overwrite
    exceptions: int
    in_python: Callback  # repeats a call that gave the wrong shape, to raise the right error


def _as_array(context: Any, builder: Any, vector: Any) -> Any:
    array = context.make_array(_VECTOR)(context, builder)
    data, size = builder.extract_value(vector, 0), builder.extract_value(vector, 1)
    context.populate_array(
        array, data=data, shape=[size], strides=[I64(8)], itemsize=8, meminfo=None
    )
    return array._getvalue()


def _call_typer(declared: tuple[Any, ...]) -> Any:
    """The intrinsic that calls a function of `declared`; one without `params` ignores them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, store, packed = args
        arguments = [
            _as_array(context, builder, value) if kind == _VECTOR else value
            for kind, value in zip(declared, cgutils.unpack_tuple(builder, packed))
        ]
        convention = context.call_conv
        pointer = convention.get_function_type(_WORDS, declared).as_pointer()
        function = builder.inttoptr(address, pointer)
        status, words = convention.call_function(builder, function, _WORDS, declared, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            with builder.if_then(cgutils.is_not_null(builder, store)):
                python = context.get_python_api(builder)
                gil = python.gil_ensure()
                convention.raise_error(builder, python, status)
                emit_set_exception_aside(builder, python, store)
                python.gil_release(gil)
        return context.make_tuple(builder, signature.return_type, [status.is_error, words])

    def typer(typing: Any, address: Any, store: Any, arguments: Any) -> Any:
        return types.Tuple([types.boolean, _WORDS])(types.int64, types.int64, arguments), emit

    return typer


@implemented_by(_call_typer((_VECTOR, _VECTOR)))
def _call_at(address: int, store: int, arguments: Any) -> tuple[bool, Words]:
    raise NotImplementedError


@implemented_by(_call_typer((_VECTOR, _VECTOR, types.float64, _VECTOR)))
def _call_hessian_at(address: int, store: int, arguments: Any) -> tuple[bool, Words]:
    raise NotImplementedError


def _release_typer(typing: Any, owner: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = types.MemInfoPointer(types.voidptr)
        context.nrt.decref(builder, kind, builder.inttoptr(args[0], BYTE_POINTER))

    return types.none(types.int64), emit


@implemented_by(_release_typer)
def _release(owner: int) -> None:
    raise NotImplementedError


@kernel(inline=True)
def _element(data: int, offset: int) -> float:
    return floats_at(data + offset, 1)[0]


@kernel(inline=True)
def _store(jitted: _Jitted, data: int, down: int, across: int, out: Floats) -> None:
    if jitted.has_structure:
        fill(out, 0.0)
        for k in range(jitted.columns):
            if jitted.position[k] >= 0:
                out[jitted.position[k]] += _element(data, k * across)
    elif jitted.is_hessian:
        for i in range(jitted.rows):
            for j in range(i + 1):
                value = _element(data, i * down + j * across)
                if value == 0.0:  # the function may fill the upper triangle alone
                    value = _element(data, j * down + i * across)
                out[i * (i + 1) // 2 + j] = value
    else:
        for i in range(jitted.rows):
            for j in range(jitted.columns):
                out[i * jitted.columns + j] = _element(data, i * down + j * across)


@kernel(arrays=True)
def _run_jitted(jitted: _Jitted, request: Request) -> int:
    space = request.scratch[jitted.scratch_start :]
    n, p = len(request.x), len(request.params)
    x, params = space[:n], space[n : n + p]
    copy(request.x, x)
    copy(request.params, params)
    store = 0 if request.without_python else jitted.exceptions
    if jitted.is_hessian:
        y = space[n + p : n + p + len(request.y)]
        copy(request.y, y)
        raised, words = _call_hessian_at(jitted.function, store, (x, y, request.obj_factor, params))
    else:
        raised, words = _call_at(jitted.function, store, (x, params))
    if raised:
        return Outcome.RAISED
    if jitted.dimensions == 0:
        request.out[0] = float_from_bits(words[0])
        return Outcome.OK
    rows, columns, down, across = 1, words[5], 0, words[6]
    if jitted.dimensions == 2:
        rows, columns, down, across = words[5], words[6], words[7], words[8]
    fits = rows == jitted.rows and columns == jitted.columns
    if fits:
        _store(jitted, words[4], down, across, request.out)
    _release(words[0])
    if fits:
        return Outcome.OK
    if request.without_python:
        return Outcome.RAISED
    return call(jitted.in_python.function, jitted.in_python.context, request)


def _float_dimensions(kind: Any) -> int | None:
    if isinstance(kind, types.Array) and kind.dtype == types.float64 and 1 <= kind.ndim <= 2:
        return int(kind.ndim)
    return 0 if kind == types.float64 else None


def _can_call_directly(compiled: Any, arguments: tuple[Any, ...], dimensions: int) -> bool:
    declared = compiled.signature
    return _float_dimensions(declared.return_type) in range(dimensions + 1) and [
        _float_dimensions(a) for a in declared.args
    ] == [_float_dimensions(a) for a in arguments]


def _converting(function: Callable[..., Any], arguments: tuple[Any, ...], as_matrix: bool) -> Any:
    """Compile a wrapper that returns an array of floats, whatever `function` returns."""

    def vector(*given: Any) -> Floats:
        return np.asarray(function(*given)).astype(np.float64).ravel()

    def matrix(*given: Any) -> Floats:
        return np.atleast_2d(np.asarray(function(*given)).astype(np.float64))

    # A tuple is passed as its members, so the wrapper takes the same machine arguments.
    wrapper = numba.njit(matrix if as_matrix else vector)
    wrapper.compile((types.BaseTuple.from_types(arguments),))
    return next(iter(wrapper.overloads.values()))


def jitted_source(given: PythonFunction, sample: Any, scratch: Scratch, room: int) -> Source | None:
    """A callback that runs without Python, if `given` is a Numba function that allows one.

    `sample` is a result of it that has passed the checks, and `room` the size of its arguments.
    """
    function, is_hessian = given.function, given.name == "hessian"
    if not isinstance(function, Dispatcher) or function.targetoptions.get("forceobj"):
        return None
    arguments: tuple[Any, ...] = (_VECTOR, _VECTOR, types.float64) if is_hessian else (_VECTOR,)
    arguments += (_VECTOR,) * given.takes_params
    is_matrix = given.pattern is not None and given.structure is None and np.ndim(sample) == 2
    for compiled in function.overloads.values():
        if _can_call_directly(compiled, arguments, 2 if is_matrix else 1):
            break
    else:
        try:
            compiled = _converting(function, arguments, is_matrix)
        except NumbaError:
            return None
    rows, columns = np.shape(sample) if is_matrix else (1, np.size(sample))
    dimensions = _float_dimensions(compiled.signature.return_type)
    jitted = _Jitted(
        function=compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name),
        is_hessian=is_hessian,
        dimensions=dimensions,
        rows=rows,
        columns=columns,
        scratch_start=scratch.claim(room),
        exceptions=exception_store(),
        in_python=given.source().callback,
    )
    if given.structure is not None:
        jitted.position, jitted.has_structure = given.structure.position, True
    jitted.kept_alive["code"] = compiled
    return Source(compiled_callback(_run_jitted, jitted), given.pattern)
