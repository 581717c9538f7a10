"""Vectors: a pointer and a length, with ``len``, indexing and ``v[start:stop]`` views.

There are no negative indices and no bounds checks. Set ``PDIP_NUMBA_CHECK_BOUNDS=1`` to compile
with checks. A kernel called from Python takes a contiguous NumPy array for each vector.
"""

import operator
import os
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import NativeValue, lower_builtin, lower_cast, models, register_model, unbox

from pdip_numba._native.codegen import (
    BYTE_POINTER,
    I32,
    I64,
    call_c,
    implemented_by,
    tag_access,
)

CHECK_BOUNDS = os.environ.get("PDIP_NUMBA_CHECK_BOUNDS") == "1"
_INTEGERS = (types.Integer, types.IntEnumMember)


class VectorType(types.Type):
    """Numba's type of a vector. Narrow integers are read as int64, so loops have one type."""

    def __init__(self, stored: Any) -> None:
        self.stored = stored
        self.element = types.float64 if stored == types.float64 else types.int64
        self.dtype = np.dtype(stored.name)
        super().__init__(f"Vector[{stored}]")

    def __or__(self, other: Any) -> Any:
        """Let plain Python code write the annotation ``Floats | None``."""
        return np.ndarray | other

    __ror__ = __or__


if TYPE_CHECKING:
    from numpy.typing import NDArray

    Floats = NDArray[np.float64]
    Indices = NDArray[np.int32]
    Longs = NDArray[np.int64]
    Bytes = NDArray[np.uint8]
else:
    Floats = VectorType(types.float64)
    Indices = VectorType(types.int32)
    Longs = VectorType(types.int64)
    Bytes = VectorType(types.uint8)


@register_model(VectorType)
class _VectorModel(models.StructModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        members = [("data", types.CPointer(vector.stored)), ("size", types.int64)]
        super().__init__(manager, vector, members)


def make_vector(context: Any, builder: Any, vector: Any, data: Any, size: Any) -> Any:
    """Emit a vector from a pointer (or an integer address) and a length."""
    pointer = context.get_data_type(vector.stored).as_pointer()
    data = builder.inttoptr(data, pointer) if data.type == I64 else builder.bitcast(data, pointer)
    value = ir.Constant(context.get_value_type(vector), ir.Undefined)
    return builder.insert_value(builder.insert_value(value, data, 0), size, 1)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        return types.int64(args[0]) if isinstance(args[0], VectorType) else None


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        vector, index = args
        if isinstance(vector, VectorType) and isinstance(index, _INTEGERS):
            return vector.element(vector, types.int64)
        if isinstance(vector, VectorType) and index == types.slice2_type:
            return vector(vector, index)
        return None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        vector, index, value = args
        if not (isinstance(vector, VectorType) and isinstance(index, _INTEGERS)):
            return None
        if isinstance(value, types.Float) and vector.element == types.int64:
            return None
        return types.none(vector, types.int64, vector.element)


@lower_cast(types.IntEnumMember, types.float64)
def _enum_to_float(context: Any, builder: Any, member: Any, target: Any, value: Any) -> Any:
    """Numba types this conversion but lacks its code; output vectors hold codes as floats."""
    return context.cast(builder, value, member.dtype, target)


def _fail_if(context: Any, builder: Any, condition: Any) -> None:
    with cgutils.if_unlikely(builder, condition):
        message = f"out of bounds in {context.active_code_library.name}"
        context.call_conv.return_user_exc(builder, IndexError, (message,))


def _element_pointer(context: Any, builder: Any, vector: Any, index: Any) -> Any:
    if CHECK_BOUNDS:
        size = builder.extract_value(vector, 1)
        _fail_if(context, builder, builder.icmp_unsigned(">=", index, size))
    return builder.gep(builder.extract_value(vector, 0), [index], inbounds=True)


@lower_builtin(len, VectorType)
def _length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


@lower_builtin(operator.getitem, VectorType, types.int64)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = signature.args[0]
    value = builder.load(_element_pointer(context, builder, *args))
    tag_access(builder, value, vector.name)
    return context.cast(builder, value, vector.stored, vector.element)


@lower_builtin(operator.setitem, VectorType, types.int64, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = signature.args[0]
    value = context.cast(builder, args[2], vector.element, vector.stored)
    store = builder.store(value, _element_pointer(context, builder, args[0], args[1]))
    tag_access(builder, store, vector.name)
    return context.get_dummy_value()


@lower_builtin(operator.getitem, VectorType, types.SliceType)
def _get_slice(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    start, stop = builder.extract_value(args[1], 0), builder.extract_value(args[1], 1)
    size = builder.extract_value(args[0], 1)
    # Numba marks an omitted stop with the largest integer.
    stop = builder.select(builder.icmp_signed("==", stop, I64(2**63 - 1)), size, stop)
    if CHECK_BOUNDS:
        _fail_if(context, builder, builder.icmp_unsigned(">", stop, size))
        _fail_if(context, builder, builder.icmp_unsigned(">", start, stop))
    data = builder.gep(builder.extract_value(args[0], 0), [start])
    return make_vector(context, builder, signature.return_type, data, builder.sub(stop, start))


# Py_buffer: buf, obj, len, itemsize, readonly, ndim, format, shape, strides, suboffsets, internal
_PY_BUFFER = ir.LiteralStructType([BYTE_POINTER] * 2 + [I64] * 2 + [I32] * 2 + [BYTE_POINTER] * 5)
_CONTIGUOUS_WITH_FORMAT = 0x3C


@unbox(VectorType)
def _unbox(vector: VectorType, obj: Any, c: Any) -> Any:
    """Borrow the memory of a C-contiguous array; the caller's reference keeps it alive."""
    builder = c.builder
    buffer = cgutils.alloca_once(builder, _PY_BUFFER, zfill=True)
    raw = builder.bitcast(buffer, BYTE_POINTER)
    code = call_c(builder, "PyObject_GetBuffer", I32, [obj, raw, I32(_CONTIGUOUS_WITH_FORMAT)])
    fields = builder.load(buffer)
    data, length, itemsize, format_ = (builder.extract_value(fields, k) for k in (0, 2, 3, 6))
    with builder.if_then(cgutils.is_null(builder, code)):
        letter = builder.load(format_)
        is_float = builder.icmp_signed("==", letter, letter.type(ord("d")))
        wrong_kind = builder.not_(is_float) if vector.stored == types.float64 else is_float
        wrong_size = builder.icmp_signed("!=", itemsize, I64(vector.dtype.itemsize))
        with cgutils.if_unlikely(builder, builder.or_(wrong_kind, wrong_size)):
            c.pyapi.err_set_string("PyExc_TypeError", f"expected an array of {vector.dtype}")
        c.pyapi.decref(builder.extract_value(fields, 1))
    size = builder.sdiv(length, I64(vector.dtype.itemsize))
    value = make_vector(c.context, builder, vector, data, size)
    return NativeValue(value, is_error=c.pyapi.c_api_error())


def view_typer(vector: Any) -> Any:
    """The intrinsic that views `size` elements at `address` as a `vector`."""

    def typer(typing: Any, address: Any, size: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return make_vector(context, builder, vector, *args)

        return vector(types.int64, types.int64), emit

    return typer


@implemented_by(view_typer(Floats))
def floats_at(address: int, size: int) -> Floats:
    """View memory as floats."""
    raise NotImplementedError


@implemented_by(view_typer(Indices))
def indices_at(address: int, size: int) -> Indices:
    """View memory as 32-bit integers."""
    raise NotImplementedError


@implemented_by(view_typer(Longs))
def longs_at(address: int, size: int) -> Longs:
    """View memory as 64-bit integers."""
    raise NotImplementedError


def _data_address(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(builder.extract_value(args[0], 0), I64)

    return types.int64(vector), emit


@implemented_by(_data_address)
def data_address(vector: Any) -> int:
    """The address of a vector's first element."""
    raise NotImplementedError
