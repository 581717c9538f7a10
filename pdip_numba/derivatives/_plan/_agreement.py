"""The user's function is the truth, and a trace only a faster way to it.

So a success that a trace found counts only if the real functions have the same values at the
returned point. Every front that traces uses these, and solves again without the trace otherwise.
"""

import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pdip_numba._native import Floats

MISMATCH = "its trace does not hold at the solution"
# Differences of the whole model can cross a kink inside such a call.
STALLED_ON_CALL = "the solve stalled with an external call in its trace"
ROUNDING = 1e-10  # a trace that is this close to its function needs no closer look
_FEW = 32  # values, which plain Python compares sooner than NumPy

Test = Callable[[Floats, Floats], bool]  # whether a trace has these values at these inputs

_testing = [threading.RLock()]  # a test writes to memory of its own
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _testing.insert(0, threading.RLock()))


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
        if np.shape(real) != np.shape(traced):
            return False
        is_close = (abs(real - traced) <= ROUNDING * (abs(traced) + size)) & np.isfinite(real)
        return np.count_nonzero(is_close) == is_close.size


def _warn(message: str) -> None:
    """At the line that called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("pdip_numba."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, level)


def warn_of_mismatch() -> None:
    _warn(
        "A function and its trace have different values or slopes at the solution, so the problem "
        "is solved again without tracing. The function may read changing state, an external call "
        "may be noisy, or a tracing rule may be wrong. trace=False skips the first attempt."
    )


def warn_of_jumps(names: list[str]) -> None:
    if names:
        shown = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
        _warn(
            f"The model depends on {shown} only through a jump, such as a comparison or a floor. "
            "That has no slope to follow, so the solver cannot find the best value. Search over "
            "it yourself, or make the jump smooth."
        )


class Agreement:
    """Compares real values with a trace's, for "objective" and "constraints". Threads share it."""

    def __init__(self, tests: Mapping[str, Test], samples: Mapping[str, tuple[Floats, Floats]]):
        self.point = next(iter(samples.values()))[0]
        self._tests = tests
        # A value of 0 at a solution is what is left of terms as large as it had near the start.
        self._sizes = {
            name: np.minimum(1.0, np.nan_to_num(abs(values)))
            for name, (_, values) in samples.items()
        }

    def is_close(self, name: str, real: Floats, reported: Floats) -> bool:
        """The quick test, against what a solve found."""
        if len(real) == len(reported) <= _FEW:
            for true, value, size in zip(
                real.tolist(), reported.tolist(), self._sizes[name].tolist()
            ):
                if not abs(true - value) <= ROUNDING * (abs(value) + size) < math.inf:
                    return False
            return True
        return are_close(real, reported, self._sizes[name])

    def holds(self, name: str, inputs: Floats, real: Floats) -> bool:
        """At x and the parameters. The trace bounds its own rounding, even after cancellation."""
        with _testing[0], np.errstate(all="ignore"):
            return self._tests[name](inputs, real)
