"""Scalar operations for kernels, each one or two machine instructions."""

from typing import Any, TypeVar

from numba.core import types

from pdip_numba._native.codegen import F64, I64, call_c, implemented_by

N = TypeVar("N", int, float)


def _chooser(comparison: str) -> Any:
    def typer(typing: Any, a: Any, b: Any) -> Any:
        whole = isinstance(a, types.Integer) and isinstance(b, types.Integer)
        kind = types.int64 if whole else types.float64

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            compare = builder.icmp_signed if whole else builder.fcmp_ordered
            return builder.select(compare(comparison, args[1], args[0]), args[1], args[0])

        return kind(kind, kind), emit

    return typer


@implemented_by(_chooser(">"))
def larger(a: N, b: N) -> N:
    """``max(a, b)``, far quicker to compile. A NaN in `a` is kept; one in `b` is passed over."""
    raise NotImplementedError


@implemented_by(_chooser("<"))
def smaller(a: N, b: N) -> N:
    """``min(a, b)``, with NaN treated as in `larger`."""
    raise NotImplementedError


def _magnitude_bits(builder: Any, value: Any) -> Any:
    # As integers, the magnitudes of floats keep their order, and NaN lies above infinity.
    return builder.and_(builder.bitcast(value, I64), I64(2**63 - 1))


def _larger_magnitude(typing: Any, norm: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = [builder.bitcast(args[0], I64), _magnitude_bits(builder, args[1])]
        return builder.bitcast(call_c(builder, "llvm.smax.i64", I64, bits), F64)

    return types.float64(types.float64, types.float64), emit


@implemented_by(_larger_magnitude)
def larger_magnitude(norm: float, value: float) -> float:
    """``max(norm, abs(value))`` for building a norm from 0: a NaN value is never lost."""
    raise NotImplementedError


def _is_finite(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.icmp_signed("<", _magnitude_bits(builder, args[0]), I64(0x7FF << 52))

    return types.boolean(types.float64), emit


@implemented_by(_is_finite)
def is_finite(value: float) -> bool:
    """Whether `value` is neither infinite nor NaN."""
    raise NotImplementedError


def _float_bits(typing: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda context, builder, sig, args: builder.bitcast(
        *args, I64
    )


@implemented_by(_float_bits)
def float_bits(value: float) -> int:
    """The bits of a float, for hashing it or comparing it exactly."""
    raise NotImplementedError


def _from_bits(typing: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda context, builder, sig, args: builder.bitcast(
        *args, F64
    )


@implemented_by(_from_bits)
def float_from_bits(bits: int) -> float:
    """The inverse of `float_bits`."""
    raise NotImplementedError
