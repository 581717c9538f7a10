"""Four floats in one register, for loops too short for LLVM to vectorise well by itself."""

from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba.core import types
from numba.extending import models, register_model

from pdip_numba._native.codegen import F64, I32, I64, call_c, implemented_by, tag_access
from pdip_numba._native.vectors import Floats, Indices, _element_pointer

PACK = 4
_FLOATS = ir.VectorType(F64, PACK)


class _PackType(types.Type):
    pass


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PackType) -> None:
        super().__init__(manager, kind, _FLOATS)


if TYPE_CHECKING:
    Pack = Any
else:
    Pack = _PackType("Pack")


def _pointer(context: Any, builder: Any, vector: Any, start: Any) -> Any:
    _element_pointer(context, builder, vector, builder.add(start, I64(PACK - 1)))  # for its check
    return builder.bitcast(_element_pointer(context, builder, vector, start), _FLOATS.as_pointer())


def _packed(builder: Any, values: list[Any]) -> Any:
    pack = ir.Constant(_FLOATS, ir.Undefined)
    for lane, value in enumerate(values):
        pack = builder.insert_element(pack, value, I32(lane))
    return pack


def _zeros(typing: Any) -> Any:
    return Pack(), lambda context, builder, signature, args: _FLOATS([0.0] * PACK)


def _load(typing: Any, vector: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pack = builder.load(_pointer(context, builder, *args), align=8)
        return tag_access(builder, pack, vector.name)

    return Pack(vector, types.int64), emit


def _store(typing: Any, vector: Any, start: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = builder.store(args[2], _pointer(context, builder, *args[:2]), align=8)
        tag_access(builder, stored, vector.name)
        return context.get_dummy_value()

    return types.none(vector, types.int64, Pack), emit


def _gather(typing: Any, vector: Any, places: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = []
        for lane in range(PACK):
            at = _element_pointer(context, builder, args[1], builder.add(args[2], I64(lane)))
            place = builder.sext(tag_access(builder, builder.load(at), places.name), I64)
            value = builder.load(_element_pointer(context, builder, args[0], place))
            values.append(tag_access(builder, value, vector.name))
        return _packed(builder, values)

    return Pack(vector, places, types.int64), emit


def _times_plus(typing: Any, factor: Any, pack: Any, term: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [_packed(builder, [args[0]] * PACK), args[1], args[2]]
        return call_c(builder, f"llvm.fmuladd.v{PACK}f64", _FLOATS, operands)

    return Pack(types.float64, Pack, Pack), emit


@implemented_by(_zeros)
def zeros() -> Pack:
    raise NotImplementedError


@implemented_by(_load)
def load(vector: Floats, start: int) -> Pack:
    raise NotImplementedError


@implemented_by(_store)
def store(vector: Floats, start: int, pack: Pack) -> None:
    raise NotImplementedError


@implemented_by(_gather)
def gather(vector: Floats, places: Indices, start: int) -> Pack:
    """``vector[places[start : start + PACK]]``."""
    raise NotImplementedError


@implemented_by(_times_plus)
def times_plus(factor: float, pack: Pack, term: Pack) -> Pack:
    """``factor * pack + term``."""
    raise NotImplementedError
