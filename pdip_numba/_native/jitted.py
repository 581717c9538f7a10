"""Call a user's ``@njit`` function by its address, in Numba's own calling convention."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.errors import NumbaError

from pdip_numba._native.calls import emit_set_exception_aside
from pdip_numba._native.codegen import BYTE_POINTER, I64, implemented_by
from pdip_numba._native.vectors import Floats

_VECTOR = types.float64[::1]
# A result's words: a float's bits; or an array's owner, parent, size, item size, data, then its
# shape and its strides.
_WORDS = types.UniTuple(types.int64, 9)
Words = tuple[int, int, int, int, int, int, int, int, int]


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
def call_jitted(address: int, store: int, arguments: Any) -> tuple[bool, Words]:
    """In a kernel: call on ``(x, params)``. Gives whether it raised, and its result's words.

    An exception goes to `store` (see `exception_store`), or is dropped if that is 0.
    """
    raise NotImplementedError


@implemented_by(_call_typer((_VECTOR, _VECTOR, types.float64, _VECTOR)))
def call_jitted_hessian(address: int, store: int, arguments: Any) -> tuple[bool, Words]:
    """The same, on ``(x, y, obj_factor, params)``."""
    raise NotImplementedError


def _release_typer(typing: Any, owner: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = types.MemInfoPointer(types.voidptr)
        context.nrt.decref(builder, kind, builder.inttoptr(args[0], BYTE_POINTER))

    return types.none(types.int64), emit


@implemented_by(_release_typer)
def release_result(owner: int) -> None:
    """In a kernel with `arrays`: let go of an array that a function returned."""
    raise NotImplementedError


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


class MachineCode(NamedTuple):
    address: int
    dimensions: int  # of the result
    owner: Any  # the address is valid while this lives


def machine_code(
    function: Any, is_hessian: bool, takes_params: bool, is_matrix: bool
) -> MachineCode | None:
    """What `call_jitted` or `call_jitted_hessian` can call, or None if `function` needs Python."""
    if function.targetoptions.get("forceobj"):
        return None
    arguments: tuple[Any, ...] = (_VECTOR, _VECTOR, types.float64) if is_hessian else (_VECTOR,)
    arguments += (_VECTOR,) * takes_params
    for compiled in function.overloads.values():
        if _can_call_directly(compiled, arguments, 2 if is_matrix else 1):
            break
    else:
        try:
            compiled = _converting(function, arguments, is_matrix)
        except NumbaError:
            return None
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return MachineCode(address, _float_dimensions(compiled.signature.return_type) or 0, compiled)
