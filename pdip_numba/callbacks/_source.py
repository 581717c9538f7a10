"""Sources: the pieces that a model is put together from, one for each of its five callbacks."""

from collections.abc import Callable
from dataclasses import dataclass

from pdip_numba._native import Callback
from pdip_numba.callbacks._patterns import Pattern

CALLBACK_NAMES = ("objective", "constraints", "gradient", "jacobian", "hessian")


@dataclass(frozen=True)
class Kinks:
    """The kinks that `Request.smoothing` can smooth."""

    count: int
    arguments: Callback  # gives a value for each, which is 0 on it


@dataclass(frozen=True)
class Source:
    callback: Callback
    pattern: Pattern | None = None  # of a Jacobian or Hessian
    needs_python: bool = False
    has_kinks: bool = False  # whether its expressions have a kink or a branch in x
    kinks: Kinks | None = None
    # Gives a source with a larger pattern, if this one just returned PATTERN_GREW on this thread.
    grow: Callable[[], "Source | None"] = lambda: None


class Scratch:
    """Hands out stretches of every workspace's ``Request.scratch``."""

    def __init__(self) -> None:
        self.size = 0
        self.largest_tape = 0  # in operations and results, to tell whether threads could help

    def claim(self, length: int) -> int:
        """Reserve `length` floats and return where they start."""
        self.size += length
        return self.size - length
