"""The operators of traced values, and NumPy's protocols. All lead to NumPy's rules."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import ACTIVE
from pdip_numba.derivatives.tracing._values import NUMBERS, Array, Scalar, Traced, real_object
from pdip_numba.derivatives.tracing.libraries._numpy._calls import call_numpy, call_ufunc
from pdip_numba.derivatives.tracing.libraries._rules import store


def _operator(ufunc: np.ufunc, reflected: bool) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if type(other) is Array or type(other) in NUMBERS:
            return call_ufunc(ufunc, "__call__", *((other, self) if reflected else (self, other)))
        if hasattr(type(real_object(other)), "tocoo"):
            return NotImplemented  # the sparse matrix's stand-in takes over
        if real_object(other) is not other and not hasattr(real_object(other), "__len__"):
            return NotImplemented  # as does one of the user's own number types
        if other is None or isinstance(other, str):
            return NotImplemented
        return call_ufunc(ufunc, "__call__", *((other, self) if reflected else (self, other)))

    return method


def _in_place(name: str) -> Callable[[Any, Any], Any]:
    apply = getattr(operator, f"__{name}__")
    return lambda self, other: store(apply(self, other), self)


def _scalar_operator(op: int, general: Any, reflected: bool) -> Callable[[Any, Any], Any]:
    """The short cut that loops over scalars spend their time in."""

    def method(self: Scalar, other: Any) -> Any:
        recording, kind = ACTIVE.get(), type(other)
        if recording.has_conditions and (
            recording.is_condition(self.node)
            or (kind is Scalar and recording.is_condition(other.node))
        ):
            return general(self, other)
        if kind is Scalar:
            operand = other.node
        elif kind in NUMBERS:
            operand = recording.constant(float(other))
        else:
            return general(self, other)
        recording.has_conditions |= is_comparison
        if reflected:
            return Scalar(recording.add(op, operand, self.node))
        return Scalar(recording.add(op, self.node, operand))

    is_comparison = op in (Op.LESS, Op.LESS_EQUAL)
    return method


def _scalar_ufunc(reflected: dict[np.ufunc, Any]) -> Callable[..., Any]:
    """A NumPy number on the left of a traced one, as in ``data[k] * x[0]``, comes this way."""

    def method(self: Scalar, ufunc: np.ufunc, how: str, *args: Any, **options: Any) -> Any:
        left = args[0][()] if type(args[0]) is np.ndarray else args[0]  # a comparison makes it one
        if type(left) in NUMBERS and ufunc in reflected and how == "__call__" and not options:
            return reflected[ufunc](self, left)
        return call_ufunc(ufunc, how, *args, **options)

    return method


def add_operators() -> None:
    methods: dict[str, Any] = {
        "call_numpy": staticmethod(call_numpy),
        "__array_ufunc__": lambda self, *args, **options: call_ufunc(*args, **options),
        "__array_function__": lambda self, f, types, args, options: call_numpy(f, *args, **options),
    }
    arithmetic = "add:add sub:subtract mul:multiply truediv:divide pow:power"
    others = "floordiv:floor_divide mod:remainder matmul:matmul and:bitwise_and or:bitwise_or"
    for pair in f"{arithmetic} {others} xor:bitwise_xor".split():
        name, ufunc = pair.split(":")
        setattr(Array, f"__i{name}__", _in_place(name))
        for dunder, reflected in (f"__{name}__", False), (f"__r{name}__", True):
            methods[dunder] = general = _operator(getattr(np, ufunc), reflected)
            if pair in arithmetic.split():
                op = int(Op[ufunc.upper()])
                setattr(Scalar, dunder, _scalar_operator(op, general, reflected))
    for pair in "lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal".split():
        name, ufunc = pair.split(":")
        methods[f"__{name}__"] = _operator(getattr(np, ufunc), False)
    for name, op in ("lt", Op.LESS), ("le", Op.LESS_EQUAL), ("gt", Op.LESS), ("ge", Op.LESS_EQUAL):
        dunder = f"__{name}__"
        setattr(Scalar, dunder, _scalar_operator(int(op), methods[dunder], name[0] == "g"))
    pairs = [pair.split(":") for pair in arithmetic.split()]
    reflected_methods = {
        getattr(np, ufunc): getattr(Scalar, f"__r{name}__") for name, ufunc in pairs
    }
    for ufunc, name in dict(less="gt", less_equal="ge", greater="lt", greater_equal="le").items():
        reflected_methods[getattr(np, ufunc)] = getattr(Scalar, f"__{name}__")
    Scalar.__array_ufunc__ = _scalar_ufunc(reflected_methods)  # type: ignore[attr-defined]
    for name, unary in dict(neg=np.negative, pos=np.positive, abs=np.abs, invert=np.invert).items():
        methods[f"__{name}__"] = lambda self, unary=unary: call_ufunc(unary, "__call__", self)
    for name, method in methods.items():
        setattr(Traced, name, method)
