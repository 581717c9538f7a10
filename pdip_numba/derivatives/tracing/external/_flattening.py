"""A call's arguments and its result, each as a list of real arrays, and the way back."""

import numbers
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.tracing._record import SANDBOX_MARK, refuse
from pdip_numba.derivatives.tracing._values import (
    Traced,
    from_cells,
    is_pandas,
    is_traced,
    real_object,
    unwrap,
)

Builder = Callable[[list[Any]], Any]  # puts a structure together again, from its arrays


def _real(array: Any) -> Floats:
    """A complex array gets a last axis of two."""
    return np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array


def _leaf(leaves: list[Floats], array: Any, finish: Callable[[Any], Any]) -> Builder:
    place, is_complex = len(leaves), array.dtype.kind == "c"
    leaves.append(_real(array))
    if is_complex:
        return lambda given: finish(np.array(given[place], order="C").view(complex)[..., 0])
    return lambda given: finish(given[place])


def _container(value: Any, builder_of: Callable[[Any], Builder]) -> Builder | None:
    kind = type(value)
    if kind is dict:
        named = {key: builder_of(item) for key, item in value.items()}
        return lambda given: {key: build(given) for key, build in named.items()}
    if not (kind in (list, tuple) or (isinstance(value, tuple) and hasattr(kind, "_make"))):
        return None
    parts, make = [builder_of(item) for item in value], getattr(kind, "_make", kind)
    return lambda given: make([build(given) for build in parts])


def _as_argument(array: Any) -> Any:
    return array if array.ndim else array[()]


def take_arguments(value: Any, leaves: list[Floats], name: str) -> Builder:
    """Add the cells of what is traced in `value` to `leaves`. The builder takes their numbers."""
    if not is_traced(value):
        fixed = constant_argument(value, name)
        return lambda given: fixed
    if isinstance(value, Traced) and not is_pandas(real_object(value)):
        return _leaf(leaves, value.cells, _as_argument)
    if type(value) is np.ndarray:  # of traced scalars
        return _leaf(leaves, unwrap(value, []), _as_argument)
    build = _container(value, lambda item: take_arguments(item, leaves, name))
    return build or refuse(f"it passes a traced {type(real_object(value)).__name__} to {name}")


def constant_argument(value: Any, name: str) -> Any:
    """What the real call would get. An array is copied, since the model may write to it later."""
    if type(value) in (list, tuple):
        return type(value)([constant_argument(item, name) for item in value])
    if type(value) is dict:
        return {key: constant_argument(item, name) for key, item in value.items()}
    function = getattr(value, "__func__", value) if isinstance(value, MethodType) else value
    if isinstance(function, FunctionType) and (
        SANDBOX_MARK in function.__globals__ or function.__module__.startswith("pdip_numba")
    ):
        refuse(f"it calls {name} on a function, which cannot be traced")
    if type(plain := unwrap(value, [])) is np.ndarray:
        plain = plain.copy()
        plain.flags.writeable = False
    return plain


def take_result(value: Any, leaves: list[Floats], kinds: str) -> Builder | None:
    """Add the arrays of a real result to `leaves`. The builder takes their cells.

    It is None unless all are numbers of these `kinds` of NumPy's.
    """
    if isinstance(value, numbers.Number) or type(value) is np.ndarray:
        array = np.asarray(value)
        return _leaf(leaves, array, from_cells) if array.dtype.kind in kinds else None
    parts: list[Any] = []

    def builder_of(item: Any) -> Any:
        parts.append(take_result(item, leaves, kinds))
        return parts[-1]

    build = _container(value, builder_of)
    return build if all(parts) else None
