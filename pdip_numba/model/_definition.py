"""What the user said about a problem's functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import LinearRows
from pdip_numba.callbacks._results import Structure, flat_floats, is_nested
from pdip_numba.derivatives.scalar._tape import Tape


@dataclass
class Definition:
    """The functions and their structure, already checked."""

    functions: dict[str, Callable[..., Any]]
    structures: dict[str, Structure]
    linear: LinearRows
    nonlinear_rows: int
    bounds: tuple[Floats, Floats]
    point: Floats  # the start, strictly inside the bounds
    params: Floats | None
    maximize: bool
    trace: bool
    tape: Tape | None = None  # of a problem that was read from a file
    differenced_noise: float = 0.0  # of the values behind given derivatives that are differences
    start: Floats | None = None  # as it was given; not in a pickle of release 0.1
    why_not_traced: str = "tracing is turned off"
    # For a front that joins its caller's functions and their derivatives into given ones:
    joined_from_users: bool | None = None  # whether its caller gave any derivative
    joined_has_kinks: bool = False

    def call(self, name: str, x: Floats, params: Floats | None = None) -> Any:
        arguments: list[Any] = [x.copy()]
        if name == "hessian":
            arguments += [np.cos(np.arange(self.nonlinear_rows)) + 1.5, 1.0]
        if self.params is not None:
            arguments.append((self.params if params is None else params).copy())
        with np.errstate(all="ignore"):
            value = self.functions[name](*arguments)
        is_several = name == "constraints" and isinstance(value, tuple | list) and is_nested(value)
        return flat_floats(value, "what constraints returns") if is_several else value

    def points_near_start(self, count: int) -> list[Floats]:
        """The start and `count` - 1 irregular points near it, all inside the bounds."""
        return points_near(self.point, self.bounds, count)

    def points_for_digests(self, count: int) -> list[Floats]:
        """Such points, but with no size below 1. Checkpoints hold digests of values at these."""
        x = self.point
        if self.start is not None:
            sizes = np.maximum(1.0, abs(np.clip(self.start, *self.bounds)))
            x = _pushed_inside(self.start, *self.bounds, sizes)
        return points_near(x, self.bounds, count, np.maximum(1.0, abs(x)))


def points_near(
    x: Floats, bounds: tuple[Floats, Floats], count: int, sizes: Floats | None = None
) -> list[Floats]:
    points, (lower, upper) = [x], bounds
    sizes = _sizes(x, lower, upper) if sizes is None else sizes
    for k in range(1, count):
        move = 0.1 * np.sin(k + 2.4 * k * np.arange(len(x))) * sizes
        points.append(x + np.clip(move, 0.5 * (lower - x), 0.5 * (upper - x)))
    return points


def strictly_inside(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """A point near `x` at which the functions may safely be tried."""
    return _pushed_inside(x, lower, upper, _sizes(x, lower, upper))


def _pushed_inside(x: Floats, lower: Floats, upper: Floats, sizes: Floats) -> Floats:
    margin = 0.02 * np.minimum(0.5 * sizes, 0.5 * upper - 0.5 * lower)  # halves cannot overflow
    return np.minimum(np.maximum(x, lower + margin), upper - margin)


def _sizes(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """At least 1, except that a tiny start inside the bounds tells the variable's units."""
    size = abs(np.minimum(np.maximum(x, lower), upper))
    is_tiny = (0.0 < size) & (size < 0.01) & (lower < x) & (x < upper)
    return np.where(is_tiny, size, np.maximum(1.0, size))
