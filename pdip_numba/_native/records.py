"""Records: C structs declared as annotated classes, and shared by kernels and Python.

    class Point(Record):
        x: Floats
        value: float

Fields are ``int`` (or an ``IntEnum``), ``float``, ``bool``, vectors and other records, which are
held by pointer. In a kernel a record is one pointer. In Python, ``Point(x=array)`` makes a zeroed
struct that keeps alive whatever is assigned to it, and one that a kernel returns keeps its arena
alive. Vector and record fields read as views, which keep alive what the record does.
"""

import ctypes
import enum
import functools
import inspect
import operator
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, box, models, register_model, typeof_impl, unbox

from pdip_numba._native.codegen import BYTE_POINTER, I64, call_c, implemented_by, tag_access
from pdip_numba._native.vectors import VectorType

R = TypeVar("R", bound="Record")

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}
_REMEMBERED = 64  # views for each record, and borrowed records; a solve returns to far fewer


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
    _Struct: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        cls.layout = dict(cls.layout)
        for name, annotation in inspect.get_annotations(cls).items():
            kind = native_type(annotation)
            cls.layout[name] = (cls.byte_size, kind)
            setattr(cls, name, _python_field(name, kind))
            cls.byte_size += 16 if isinstance(kind, VectorType) else 8
        members = [part for name, (_, kind) in cls.layout.items() for part in _members(name, kind)]
        cls._Struct = type(cls.__name__, (ctypes.Structure,), {"_fields_": members})

    def __init__(self, **fields: Any) -> None:
        struct = self._Struct()
        self._attach(struct, owner=struct)
        for name, value in fields.items():
            if name not in self.layout:
                raise TypeError(f"{type(self).__name__} has no field {name!r}")
            setattr(self, name, value)

    def _attach(self, struct: Any, owner: Any) -> None:
        self._struct = struct
        self.address = ctypes.addressof(struct)
        self.kept_alive: dict[str, Any] = {"": owner}
        # Making a view costs several times as much as finding it again. Views refer to what
        # the record keeps alive and never to the record, so no cycle delays freeing an arena.
        self._views: dict[tuple[Any, ...], Any] = {}

    @classmethod
    def _over(cls, address: int, owner: Any = None) -> Self:
        record = cls.__new__(cls)
        record._attach(cls._Struct.from_address(address), owner)
        return record

    @classmethod
    @functools.lru_cache(_REMEMBERED)
    def at(cls, address: int) -> Self:
        """Borrow the argument of a Python callback. Its caller owns it, so copy what must last."""
        return cls._over(address)

    def __reduce__(self) -> Any:
        raise TypeError(f"{type(self).__name__} holds addresses and cannot be pickled or copied")


def _members(name: str, kind: Any) -> list[tuple[str, Any]]:
    """A field as members of a ctypes struct."""
    if isinstance(kind, VectorType):
        return [(name, ctypes.c_int64), (f"{name} size", ctypes.c_int64)]
    if kind == types.boolean:
        return [(name, ctypes.c_bool), (f"{name} padding", ctypes.c_char * 7)]
    return [(name, ctypes.c_double if kind == types.float64 else ctypes.c_int64)]


def _python_field(name: str, kind: Any) -> property:
    """The attribute through which Python reads and writes one field."""
    if isinstance(kind, VectorType):
        return _vector_field(name, kind.dtype)
    if isinstance(kind, RecordType):
        return _record_field(name, kind.declaration)

    def write(record: Record, value: Any) -> None:
        setattr(record._struct, name, value)

    return property(operator.attrgetter(f"_struct.{name}"), write)


class _Span:
    """Memory as NumPy is told of it. It becomes the array's `base`, and so holds `owner`."""

    def __init__(self, address: int, size: int, dtype: np.dtype[Any], owner: Any) -> None:
        self.owner = owner
        self.__array_interface__ = {
            "data": (address, False),
            "shape": (size,),
            "typestr": dtype.str,
            "version": 3,
        }


def _remember(record: Record, key: tuple[Any, ...], view: Any) -> Any:
    if len(record._views) >= _REMEMBERED:
        record._views.clear()
    record._views[key] = view
    return view


def _vector_field(name: str, dtype: np.dtype[Any]) -> property:
    size_name = f"{name} size"
    address_and_size = operator.attrgetter(name, size_name)

    def read(record: Record) -> Any:
        key = (name, address_and_size(record._struct))
        if (view := record._views.get(key)) is not None:
            return view
        address, size = key[1]
        if size == 0:  # the address may be null, which NumPy refuses
            return _remember(record, key, np.empty(0, dtype))
        owners = tuple(record.kept_alive.values())  # as they are now: the field may be set again
        return _remember(record, key, np.asarray(_Span(address, size, dtype, owners)))

    def write(record: Record, array: Any) -> None:
        if array.dtype != dtype or not (array.flags.c_contiguous and array.flags.aligned):
            raise TypeError(f"field {name!r} takes a contiguous array of {dtype}")
        record._views.clear()
        record.kept_alive[name] = array
        setattr(record._struct, name, array.ctypes.data)
        setattr(record._struct, size_name, array.size)

    return property(read, write)


def _record_field(name: str, declaration: type[Record]) -> property:
    def read(record: Record) -> Any:
        key = (name, getattr(record._struct, name))
        if (view := record._views.get(key)) is not None:
            return view
        owners = tuple(record.kept_alive.values())
        return _remember(record, key, declaration._over(key[1], owners))

    def write(record: Record, value: Record) -> None:
        record._views.clear()
        record.kept_alive[name] = value
        setattr(record._struct, name, value.address)

    return property(read, write)


def owned_by_first_argument(function: Any) -> Any:
    """Wrap a kernel that returns a record, so that the record keeps its arena alive."""

    def call(owner: Any, *arguments: Any) -> Record:
        record: Record = function(owner, *arguments)
        record.kept_alive[""] = owner
        return record

    return call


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


def _attribute(c: Any, obj: Any, name: str) -> Any:
    """Python finds an attribute several times as fast by a name that is interned, once."""
    builder = c.builder
    slot = cgutils.add_global_variable(builder.module, BYTE_POINTER, name)
    slot.linkage, slot.initializer = "internal", BYTE_POINTER(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        text = c.context.insert_const_string(builder.module, name)
        builder.store(call_c(builder, "PyUnicode_InternFromString", BYTE_POINTER, [text]), slot)
    return c.pyapi.object_getattr(obj, builder.load(slot))


@unbox(RecordType)
def _unbox(record: RecordType, obj: Any, c: Any) -> Any:
    address = _attribute(c, obj, "address")
    pointer = c.builder.inttoptr(c.pyapi.long_as_longlong(address), BYTE_POINTER)
    c.pyapi.decref(address)
    return NativeValue(pointer, is_error=c.pyapi.c_api_error())


@box(RecordType)
def _box(record: RecordType, value: Any, c: Any) -> Any:
    declaration = c.pyapi.unserialize(c.pyapi.serialize_object(record.declaration))
    address = c.pyapi.long_from_longlong(c.builder.ptrtoint(value, I64))
    make = _attribute(c, declaration, "_over")
    result = c.pyapi.call_function_objargs(make, [address])
    for reference in (make, address, declaration):
        c.pyapi.decref(reference)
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
