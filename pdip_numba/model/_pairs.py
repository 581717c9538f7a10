"""Tell SciPy's ``[(low, high), ...]``, a pair for each variable, from our ``(lower, upper)``."""

import math
import numbers
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike


class _ScipyBounds(Protocol):
    lb: Any
    ub: Any


AnyBounds = tuple[ArrayLike | None, ArrayLike | None] | Sequence[Sequence[Any]] | _ScipyBounds
_Ranges = list[tuple[float, float]]


def bounds_as_sides(given: Any, n: int) -> Any:
    """Pairs as ``(lower, upper)``, and any other form as it is.

    Two pairs for two variables fit both forms. They are ``(lower, upper)``, unless they come in a
    list and make sense only as pairs.
    """
    if not _are_pairs(given):
        return given
    if len(given) != 2:
        if len(given) != n:
            raise ValueError(
                "bounds must be a pair (lower, upper), or one pair (low, high) for each of the "
                f"{n} variables, but it has {len(given)}"
            )
        return _transposed(given)
    if n == 2 and isinstance(given, list) and (readings := _readings(given)):
        as_sides, as_pairs = readings
        if _is_valid(as_pairs) and not _is_valid(as_sides):
            return _transposed(given)
    if n == 2:
        warn_if_meant_as_pairs(given, "bounds", "variable")
    return given


def warn_if_meant_as_pairs(given: Any, name: str, kind: str) -> None:
    """Warn of two-by-two limits whose author may have meant one pair for each `kind`."""
    if not (_are_pairs(given) and len(given) == 2 and (readings := _readings(given))):
        return
    as_sides, as_pairs = readings
    if as_sides == as_pairs or not _is_valid(as_pairs) or _fixes_all(as_pairs):
        return
    is_our_spelling = isinstance(given, tuple) and all(isinstance(side, list) for side in given)
    if is_our_spelling and not _fixes_all(as_sides):
        return
    first, second = (f"{kind} {k} in [{low:g}, {high:g}]" for k, (low, high) in enumerate(as_sides))
    warnings.warn(
        f"{name} is read as (lower, upper), which puts {first} and {second}, and not as one "
        f"(low, high) pair for each {kind}. To be clear, give scipy.optimize.Bounds(lower, upper) "
        "or two NumPy arrays.",
        stacklevel=_callers_level(),
    )


def _are_pairs(given: Any) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 2 and given.shape[1] == 2 and len(given) > 0
    return isinstance(given, tuple | list) and len(given) > 0 and all(map(_is_pair, given))


def _is_pair(item: Any) -> bool:
    return item.shape == (2,) if isinstance(item, np.ndarray) else _is_sequence_of_two(item)


def _is_sequence_of_two(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def _transposed(pairs: Any) -> Any:
    if isinstance(pairs, np.ndarray):
        return pairs[:, 0], pairs[:, 1]
    return [low for low, _ in pairs], [high for _, high in pairs]


def _readings(given: Any) -> tuple[_Ranges, _Ranges] | None:
    """The two ranges that two pairs give as ``(lower, upper)``, and those they give as pairs.

    There is nothing to compare if they are two arrays, which are plainly sides, or not numbers.
    """
    if not isinstance(given, np.ndarray) and not all(map(_is_sequence_of_two, given)):
        return None
    (a, b), (c, d) = given
    if not all(limit is None or isinstance(limit, numbers.Real) for limit in (a, b, c, d)):
        return None
    return [_range(a, c), _range(b, d)], [_range(a, b), _range(c, d)]


def _range(low: Any, high: Any) -> tuple[float, float]:
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _is_valid(ranges: _Ranges) -> bool:
    return all(low <= high and low < math.inf and high > -math.inf for low, high in ranges)


def _fixes_all(ranges: _Ranges) -> bool:
    return all(low == high for low, high in ranges)


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside the package, for a warning in our caller."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("pdip_numba."):
        frame, level = frame.f_back, level + 1
    return level
