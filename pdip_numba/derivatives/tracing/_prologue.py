"""The operations that a function does on its data alone, as a later call repeats them.

Beside the user's own operations there are the small functions that pins and inputs are made with.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Map
from pdip_numba.derivatives.tracing.reuse._paths import is_from_pandas


class Rows(Map):
    """A step that only holds the numbers of a long datum, as rows of `width` entries."""

    width = 1


class Place(int):
    """In a written operation, the result of an earlier one."""

    __slots__ = ()


class Operation(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    options: dict[str, Any]
    use: str = "value"  # or "pin", or "input"


def run_prologue(operations: list[Operation], values: list[Any]) -> tuple[Any, list[Floats]]:
    """On the data in `values`: what the pins show, and the numbers of each input."""
    pins, inputs = [], []
    for function, args, options, use in operations:
        if use == "pin":
            pins.append(function(values[args[0]]))
            continue
        if use == "input":
            inputs.append(by_rows(values[args[0]], args[1]))
            continue
        given = [values[k] if type(k) is Place else filled(k, values) for k in args]
        named = options and {key: filled(value, values) for key, value in options.items()}
        values.append(function(*given, **named))
    return tuple(pins), inputs


def filled(argument: Any, values: list[Any]) -> Any:
    if (kind := type(argument)) is Place:
        return values[argument]
    if kind is tuple or kind is list:
        return kind([filled(item, values) for item in argument])
    if kind is slice:
        return slice(*filled((argument.start, argument.stop, argument.step), values))
    return argument


def layout_of(value: Any) -> Any:
    is_table = is_from_pandas(value) and not hasattr(value, "dtype")
    dtype = tuple(map(str, value.dtypes)) if is_table else getattr(value, "dtype", None)
    return type(value), getattr(value, "shape", ()), dtype


def call_method(owner: Any, name: str, *args: Any, **options: Any) -> Any:
    return getattr(owner, name)(*args, **options)


def by_rows(value: Any, axis: int) -> Any:
    return np.moveaxis(value, axis, 0) if axis else value


def column_names(table: Any) -> tuple[str, ...]:
    return tuple(map(repr, getattr(table, "columns", ())))


def zeros_in(value: Any) -> bytes:
    return bytes(np.packbits(value == 0))


def is_whole_number(value: Any) -> bool:
    return np.ndim(value) == 0 and value == np.round(value)


def is_array_of_whole_numbers(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim > 0 and value.dtype.kind in "iu"


def flags_for(index: Any, count: int) -> Any:
    """For each whole number, a row that is 1 at its place."""
    return np.eye(count)[index] if is_array_of_whole_numbers(index) else None
