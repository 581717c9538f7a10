"""The user's function is the truth, and a trace only a faster way to it.

So a success that a trace found counts only if the real functions have the same values at the
returned point. Every front that traces uses these, and solves again without the trace otherwise.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pdip_numba._native import Floats

MISMATCH = "its trace and the function itself have different values at the solution"
ROUNDING = 1e-10  # a trace that is this close to its function needs no closer look

Test = Callable[[Floats, Floats], bool]  # whether a trace has these values at these inputs


def is_sampled(earlier: int) -> bool:
    """Whether to check a success that follows this many others: 0, 1, 2, 4, 8 and so on."""
    return not earlier & (earlier - 1)


def sample_of(successes: Any) -> list[int]:
    """The instances of a batch to check, from a flag for each. The workers have no say in it."""
    found = np.flatnonzero(successes)
    ranks = [0, *(1 << k for k in range(len(found).bit_length()))]
    return [int(found[rank]) for rank in ranks if rank < len(found)]


def are_close(real: Any, traced: Any, size: Any = 0.0) -> bool:
    """Whether these differ only by the rounding of terms of this `size`. NaN is like nothing."""
    with np.errstate(invalid="ignore"):
        return np.shape(real) == np.shape(traced) and bool(
            np.all((abs(real - traced) <= ROUNDING * (abs(traced) + size)) & np.isfinite(real))
        )


def warn_of_mismatch() -> None:
    """Tell the user, at the line that called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("pdip_numba."):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        "A function and its trace have different values at the solution, so the problem is solved "
        "again without tracing. Either the function reads changing state, or a tracing rule is "
        "wrong. trace=False skips the first attempt.",
        RuntimeWarning,
        level,
    )


class Agreement:
    """Compares real values with a trace's, for "objective" and "constraints". Threads share it."""

    def __init__(self, tests: Mapping[str, Test], samples: Mapping[str, tuple[Floats, Floats]]):
        self.names = tuple(samples)
        self._tests, self._lock = tests, threading.Lock()
        # A value of 0 at a solution is what is left of terms as large as it had near the start.
        self._sizes = {
            name: np.minimum(1.0, np.nan_to_num(abs(values)))
            for name, (_, values) in samples.items()
        }

    def holds(self, name: str, inputs: Floats, real: Floats, reported: Floats) -> bool:
        """`inputs` are x and the parameters, and `reported` is what the solver found there."""
        if are_close(real, reported, self._sizes[name]):
            return True
        if not np.isfinite(real).all():
            return False
        # It may still be rounding, after cancellation. The trace can bound its own.
        with self._lock, np.errstate(all="ignore"):
            return self._tests[name](inputs, real)
