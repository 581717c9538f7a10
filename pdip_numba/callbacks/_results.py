"""Check what a user's function returned, and put it in the solver's form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Indices
from pdip_numba.callbacks._patterns import Pattern

IGNORED = -1
_FLOAT = np.dtype(float)


def is_sparse(value: Any) -> bool:
    """Whether this is a SciPy sparse matrix, found out without importing SciPy."""
    return hasattr(value, "tocoo")


def as_floats(value: Any, what: str) -> Floats:
    """`value` as an array of floats, which may share its memory."""
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        return value
    try:
        array = np.asarray(value.toarray() if is_sparse(value) else value)
        has_none = array.dtype == object and any(item is None for item in array.flat)
        if array.dtype.kind not in "biufO" or has_none:
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        shown = repr(value) if len(repr(value)) < 80 else f"this {type(value).__name__}"
        raise TypeError(f"{what} must be real numbers in a regular array, not {shown}") from None


def is_nested(values: tuple[Any, ...] | list[Any]) -> bool:
    return any(hasattr(kind, "__len__") and kind is not str for kind in set(map(type, values)))


def flat_floats(value: Any, what: str) -> Floats:
    """An array of any shape by rows, or a tuple or list of such arrays one after another."""
    if isinstance(value, tuple | list) and is_nested(value):
        return np.concatenate([flat_floats(part, what) for part in value])
    return as_floats(value, what).reshape(-1)


def as_vector(value: Any, length: int, name: str, meaning: str) -> Floats:
    array = (flat_floats if name == "constraints" else as_floats)(value, f"what {name} returns")
    if array.size != length or (array.ndim > 1 and length > 0 and max(array.shape) != length):
        raise ValueError(
            f"{name} returned shape {array.shape}; expected length {length}, {meaning}"
        )
    return array.reshape(length)


def require_shape(shape: tuple[int, ...], expected: tuple[int, int], name: str) -> None:
    rows, columns = expected
    is_vector = len(shape) < 2 and min(expected) <= 1 and np.prod(shape) == rows * columns
    if shape != expected and not is_vector:
        hint = " (it looks transposed)" if shape == (columns, rows) else ""
        if len(shape) == 1:
            hint = f" (to return the values alone, give {name}_structure)"
        raise ValueError(f"{name} returned shape {shape}; expected {expected}{hint}")


@dataclass(frozen=True)
class Structure:
    """A declared list of entries, and where each one is added into the pattern."""

    pattern: Pattern
    position: Indices  # IGNORED for the mirror image of a Hessian entry that is also listed

    @classmethod
    def of_jacobian(cls, rows: int, columns: int, row: Any, column: Any) -> "Structure":
        pattern = Pattern.of_entries(rows, columns, row, column)
        return cls(pattern, pattern.positions(row, column).astype(np.int32))

    @classmethod
    def of_hessian(cls, order: int, row: Any, column: Any) -> "Structure":
        """Either triangle may be given, or both."""
        pattern = Pattern.of_entries(order, order, *lower_triangle(row, column))
        position = pattern.positions(*lower_triangle(row, column))
        return cls(pattern, without_mirrors(position, row < column, len(pattern)).astype(np.int32))


def lower_triangle(row: Any, column: Any) -> tuple[Any, Any]:
    return np.maximum(row, column), np.minimum(row, column)


def without_mirrors(position: Any, is_upper: Any, size: int) -> Any:
    """Ignore each entry above the diagonal whose twin below it is there too."""
    given_below = np.zeros(size, bool)
    given_below[position[~is_upper]] = True
    return np.where(is_upper & given_below[position], IGNORED, position)


def add_up(position: Any, values: Floats, size: int) -> Floats:
    return np.bincount(position + 1, values, size + 1)[1:].astype(float, copy=False)
