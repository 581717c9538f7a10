"""What the user said about a problem's functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import LinearRows
from pdip_numba.callbacks._results import Structure
from pdip_numba.expressions._tape import Tape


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

    def call(self, name: str, x: Floats) -> Any:
        arguments: list[Any] = [x.copy()]
        if name == "hessian":
            arguments += [np.cos(np.arange(self.nonlinear_rows)) + 1.5, 1.0]
        if self.params is not None:
            arguments.append(self.params.copy())
        with np.errstate(all="ignore"):
            return self.functions[name](*arguments)

    def points_near_start(self, count: int) -> list[Floats]:
        """The start and `count` - 1 irregular points near it, all inside the bounds."""
        x, (lower, upper) = self.point, self.bounds
        points = [x]
        for k in range(1, count):
            move = 0.1 * np.sin(k + 2.4 * k * np.arange(len(x))) * np.maximum(1.0, abs(x))
            points.append(x + np.clip(move, 0.5 * (lower - x), 0.5 * (upper - x)))
        return points


def strictly_inside(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """A point near `x` at which the functions may safely be tried."""
    margin = 0.01 * np.minimum(np.maximum(1.0, abs(np.clip(x, lower, upper))), upper - lower)
    return np.clip(x, lower + margin, upper - margin)
