"""Records: C structs declared as annotated classes, and shared by kernels and Python.

    class Point(Record):
        x: Floats
        value: float

Fields are ``int`` (or an ``IntEnum``), ``float``, ``bool``, vectors and other records, which are
held by pointer. In a kernel a record is one pointer. In Python, ``Point(x=array)`` makes a zeroed
struct that keeps alive whatever is assigned to it, and ``Point.at(address)`` looks at one that a
kernel made. Vector fields read as NumPy views, valid while their owner lives.
"""

import ctypes
import enum
import inspect
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, box, models, register_model, typeof_impl, unbox

from pdip_numba._native.codegen import BYTE_POINTER, I64, implemented_by, tag_access
from pdip_numba._native.vectors import VectorType

R = TypeVar("R", bound="Record")

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}


def native_type(annotation: Any) -> Any:
    """The Numba type that an annotation of a field or of a kernel stands for."""
    if isinstance(annotation, types.Type):
        return annotation
    if getattr(annotation, "__origin__", None) is tuple:
        return types.BaseTuple.from_types([native_type(a) for a in annotation.__args__])
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if issubclass(annotation, enum.IntEnum):
        return types.int64
    return RecordType(annotation)


class RecordType(types.Type):
    """Numba's type of a pointer to the struct that `declaration` describes."""

    def __init__(self, declaration: type["Record"]) -> None:
        self.declaration = declaration
        super().__init__(f"{declaration.__module__}.{declaration.__qualname__}")


class RecordClassType(types.Opaque):
    """Numba's type of a record class named in a kernel, as in ``allocate(arena, Point)``."""

    def __init__(self, instance: RecordType) -> None:
        self.instance = instance
        super().__init__(f"class {instance}")


class _RecordMeta(type):
    pass


class Record(metaclass=_RecordMeta):
    """Base class of record declarations."""

    layout: ClassVar[dict[str, tuple[int, Any]]] = {}  # field name -> byte offset, Numba type
    byte_size: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        cls.layout = dict(cls.layout)
        for name, annotation in inspect.get_annotations(cls).items():
            kind = native_type(annotation)
            cls.layout[name] = (cls.byte_size, kind)
            setattr(cls, name, _python_field(name, cls.byte_size, kind))
            cls.byte_size += 16 if isinstance(kind, VectorType) else 8

    def __init__(self, **fields: Any) -> None:
        memory = (ctypes.c_int64 * (self.byte_size // 8))()
        self.address = ctypes.addressof(memory)
        self.kept_alive: dict[str, Any] = {"": memory}
        for name, value in fields.items():
            if name not in self.layout:
                raise TypeError(f"{type(self).__name__} has no field {name!r}")
            setattr(self, name, value)

    @classmethod
    def at(cls, address: int) -> Self:
        """Look at an existing struct, without owning it."""
        record = cls.__new__(cls)
        record.address = address
        record.kept_alive = {}
        return record

    def __reduce__(self) -> Any:
        raise TypeError(f"{type(self).__name__} holds addresses and cannot be pickled or copied")


class _Memory:
    """The whole address space as arrays, since slicing one is the cheapest way to make a view."""

    START = 8  # NumPy refuses a null pointer

    def __init__(self) -> None:
        space: Any = (ctypes.c_char * 2**56).from_address(self.START)
        self.arrays = {np.dtype(t): np.frombuffer(space, t) for t in ("f8", "i8", "i4", "u1")}
        self.scalars = {
            kind: memoryview(space).cast("B").cast(code)  # type: ignore[call-overload]
            for kind, code in ((types.int64, "q"), (types.float64, "d"), (types.boolean, "?"))
        }


_MEMORY = _Memory()


def _python_field(name: str, offset: int, kind: Any) -> property:
    """The attribute through which Python reads and writes one field."""
    offset -= _Memory.START
    if isinstance(kind, VectorType):
        return _vector_field(name, offset, kind.dtype)
    if isinstance(kind, RecordType):
        return _record_field(name, offset, kind.declaration)
    size = _MEMORY.scalars[kind].itemsize

    def write(record: Record, value: Any) -> None:
        _MEMORY.scalars[kind][(record.address + offset) // size] = value

    read = _MEMORY.scalars[kind].__getitem__
    return property(lambda record: read((record.address + offset) // size), write)


def _vector_field(name: str, offset: int, dtype: np.dtype[Any]) -> property:
    word, view = _MEMORY.scalars[types.int64], _MEMORY.arrays[dtype].__getitem__

    def read(record: Record) -> Any:
        index = (record.address + offset) >> 3
        start = ((word[index] or _Memory.START) - _Memory.START) // dtype.itemsize
        return view(slice(start, start + word[index + 1]))

    def write(record: Record, array: Any) -> None:
        if array.dtype != dtype or not (array.flags.c_contiguous and array.flags.aligned):
            raise TypeError(f"field {name!r} takes a contiguous array of {dtype}")
        record.kept_alive[name] = array
        index = (record.address + offset) >> 3
        word[index], word[index + 1] = array.ctypes.data, array.size

    return property(read, write)


def _record_field(name: str, offset: int, declaration: type[Record]) -> property:
    word = _MEMORY.scalars[types.int64]

    def write(record: Record, value: Record) -> None:
        record.kept_alive[name] = value
        word[(record.address + offset) >> 3] = value.address

    return property(lambda record: declaration.at(word[(record.address + offset) >> 3]), write)


register_model(RecordType)(models.OpaqueModel)
register_model(RecordClassType)(models.OpaqueModel)
typeof_impl.register(Record)(lambda record, context: RecordType(type(record)))
typeof_impl.register(_RecordMeta)(lambda cls, context: RecordClassType(RecordType(cls)))


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return record.declaration.layout.get(name, (0, None))[1]


def _field(context: Any, builder: Any, record: Any, value: Any, name: str) -> tuple[Any, Any]:
    offset, kind = record.declaration.layout[name]
    pointer = builder.gep(value, [I64(offset)], inbounds=True)
    return builder.bitcast(pointer, context.get_data_type(kind).as_pointer()), kind


@lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, record: Any, value: Any, name: str) -> Any:
    pointer, kind = _field(context, builder, record, value, name)
    data = tag_access(builder, builder.load(pointer), f"{record}.{name}")
    return context.data_model_manager[kind].from_data(builder, data)


@lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    record, given = signature.args
    pointer, kind = _field(context, builder, record, args[0], name)
    value = context.cast(builder, args[1], given, kind)
    data = context.data_model_manager[kind].as_data(builder, value)
    tag_access(builder, builder.store(data, pointer), f"{record}.{name}")


@unbox(RecordType)
def _unbox(record: RecordType, obj: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(obj, "address")
    pointer = c.builder.inttoptr(c.pyapi.long_as_longlong(address), BYTE_POINTER)
    c.pyapi.decref(address)
    return NativeValue(pointer, is_error=c.pyapi.c_api_error())


@box(RecordType)
def _box(record: RecordType, value: Any, c: Any) -> Any:
    declaration = c.pyapi.unserialize(c.pyapi.serialize_object(record.declaration))
    address = c.pyapi.long_from_longlong(c.builder.ptrtoint(value, I64))
    result = c.pyapi.call_method(declaration, "at", [address])
    c.pyapi.decref(address)
    c.pyapi.decref(declaration)
    return result


def _record_at(typing: Any, declaration: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], BYTE_POINTER)

    return declaration.instance(declaration, types.int64), emit


@implemented_by(_record_at)
def record_at(declaration: type[R], address: int) -> R:
    """In a kernel: the record of this class at `address`."""
    raise NotImplementedError


def _address_of(typing: Any, record: Any) -> Any:
    return types.int64(record), lambda context, builder, sig, args: builder.ptrtoint(args[0], I64)


@implemented_by(_address_of)
def address_of(record: Record) -> int:
    """In a kernel: a record's address, which is 0 for a field that was never set."""
    raise NotImplementedError


def _clear(typing: Any, record: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        cgutils.memset(builder, args[0], I64(record.declaration.byte_size), 0)

    return types.none(record), emit


@implemented_by(_clear)
def clear(record: Record) -> None:
    """In a kernel: set all of a record's fields to zero."""
    raise NotImplementedError
