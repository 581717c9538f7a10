"""A matrix product's innermost steps, written in LLVM's vector instructions."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from pdip_numba._native.codegen import F64, I32, I64, call_c, implemented_by
from pdip_numba._native.target import VECTOR_SIZE
from pdip_numba._native.vectors import Floats

# Two vectors by four columns make eight independent sums, enough to keep the multipliers busy.
VECTOR_ROWS = VECTOR_SIZE
TILE_ROWS = 2 * VECTOR_ROWS
TILE_COLUMNS = 4

_VECTOR = ir.VectorType(F64, VECTOR_ROWS)
_MULTIPLY_ADD = f"llvm.fmuladd.v{VECTOR_ROWS}f64"


def _vector_at(builder: Any, data: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    undefined = ir.Constant(_VECTOR, ir.Undefined)
    first = builder.insert_element(undefined, scalar, I32(0))
    return builder.shuffle_vector(
        first, undefined, ir.Constant(ir.VectorType(I32, VECTOR_ROWS), None)
    )


def _tile_product(typing: Any, left: Any, stride: Any, packed: Any, depth: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        left, packed, tile = (builder.extract_value(args[k], 0) for k in (0, 2, 4))
        zero = ir.Constant(_VECTOR, None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(2 * TILE_COLUMNS)]
        with cgutils.for_range(builder, args[3]) as loop:
            column = builder.gep(left, [builder.mul(loop.index, args[1])])
            factors = builder.gep(packed, [builder.mul(loop.index, I64(TILE_COLUMNS))])
            halves = [
                builder.load(_vector_at(builder, column, I64(h)), align=8) for h in (0, VECTOR_ROWS)
            ]
            for k, total in enumerate(sums):
                factor = _broadcast(builder, builder.load(builder.gep(factors, [I64(k // 2)])))
                operands = [halves[k % 2], factor, builder.load(total)]
                builder.store(call_c(builder, _MULTIPLY_ADD, _VECTOR, operands), total)
        for k, total in enumerate(sums):
            builder.store(
                builder.load(total), _vector_at(builder, tile, I64(k * VECTOR_ROWS)), align=8
            )

    return types.none(left, types.int64, packed, types.int64, tile), emit


@implemented_by(_tile_product)
def tile_product(left: Floats, stride: int, packed: Floats, depth: int, tile: Floats) -> None:
    """``tile[j * TILE_ROWS + i] = sum(left[k * stride + i] * packed[k * TILE_COLUMNS + j])``."""
    raise NotImplementedError


def _subtract_tile_column(typing: Any, target: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for offset in (0, VECTOR_ROWS):
            into, out_of = (
                _vector_at(builder, builder.extract_value(v, 0), I64(offset)) for v in args
            )
            difference = builder.fsub(builder.load(into, align=8), builder.load(out_of, align=8))
            builder.store(difference, into, align=8)

    return types.none(target, values), emit


@implemented_by(_subtract_tile_column)
def subtract_tile_column(target: Floats, values: Floats) -> None:
    """``target[:TILE_ROWS] -= values[:TILE_ROWS]``."""
    raise NotImplementedError


def _copy_tile_column(typing: Any, target: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for offset in (0, VECTOR_ROWS):
            into, out_of = (
                _vector_at(builder, builder.extract_value(v, 0), I64(offset)) for v in args
            )
            builder.store(builder.load(out_of, align=8), into, align=8)

    return types.none(target, values), emit


@implemented_by(_copy_tile_column)
def copy_tile_column(target: Floats, values: Floats) -> None:
    """``target[:TILE_ROWS] = values[:TILE_ROWS]``."""
    raise NotImplementedError


def _subtract_columns(
    typing: Any, out: Any, source: Any, columns: Any, factors: Any, stride: Any, count: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out, source, columns, factors = (builder.extract_value(v, 0) for v in args[:4])
        first = builder.load(_vector_at(builder, source, I64(0)), align=8)
        total = cgutils.alloca_once_value(builder, first)
        with cgutils.for_range(builder, args[5]) as loop:
            offset = builder.mul(loop.index, args[4])
            factor = builder.fneg(builder.load(builder.gep(factors, [offset])))
            column = builder.load(_vector_at(builder, columns, offset), align=8)
            operands = [column, _broadcast(builder, factor), builder.load(total)]
            builder.store(call_c(builder, _MULTIPLY_ADD, _VECTOR, operands), total)
        builder.store(builder.load(total), _vector_at(builder, out, I64(0)), align=8)

    return types.none(out, source, columns, factors, types.int64, types.int64), emit


@implemented_by(_subtract_columns)
def subtract_columns(
    out: Floats, source: Floats, columns: Floats, factors: Floats, stride: int, count: int
) -> None:
    """``out[i] = source[i] - sum(columns[k * stride + i] * factors[k * stride])``, one vector."""
    raise NotImplementedError
