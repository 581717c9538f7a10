"""Send a recipe to other processes, and prepare it there once for all its tasks."""

import os
import pickle
import threading

import numpy as np

from pdip_numba._native import Floats
from pdip_numba._native.pickling import pickle_with_code
from pdip_numba.batch._job import Recipe, Report, Runner, Task

_KEPT_RECIPES = 4  # a plain executor cannot tell its workers that a batch is over


def _agree(a: Floats, b: Floats) -> bool:
    """Up to the rounding in which machines may differ."""
    size = np.abs(a[np.isfinite(a)]).max(initial=1.0)
    return a.shape == b.shape and np.allclose(a, b, rtol=0.0, atol=1e-6 * size, equal_nan=True)


def pack(recipe: Recipe) -> bytes:
    """The recipe as bytes, lambdas and closures included, with values by which to check it."""
    first, second = recipe.start_values(), recipe.start_values()
    repeatable = {name: values for name, values in first.items() if _agree(values, second[name])}
    try:
        return pickle_with_code((recipe, repeatable))
    except Exception as error:
        raise TypeError(
            f"the problem cannot be sent to the executor's workers: {error}. "
            "Its functions, and all that they refer to, must pickle"
        ) from error


def _unpack(packed: bytes) -> Runner:
    recipe, expected = pickle.loads(packed)
    # A function in an importable module travels by name, and so without the module's state.
    for name, values in recipe.start_values().items():
        if name in expected and not _agree(expected[name], values):
            raise RuntimeError(
                f"{name} gives other values on a worker than in the calling process. Install the "
                "same code on all machines, and pass data by params or a closure rather than by "
                "changing a module's globals"
            )
    job: Runner = recipe.job()
    return job


class _Delivered:
    """A recipe that is prepared by the first task to need it."""

    def __init__(self, packed: bytes) -> None:
        self._content: bytes | Runner = packed
        self._lock = threading.Lock()

    def job(self) -> Runner:
        with self._lock:
            if isinstance(self._content, bytes):
                self._content = _unpack(self._content)
            return self._content


_delivered: dict[str, _Delivered] = {}  # by token, oldest first
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_delivered.clear)  # their locks may be held


def deliver(token: str, packed: bytes) -> _Delivered:
    delivered = _delivered.setdefault(token, _Delivered(packed))
    for old in list(_delivered)[:-_KEPT_RECIPES]:
        forget(old)
    return delivered


def forget(token: str) -> None:
    _delivered.pop(token, None)


def run_task(
    token: str, packed: bytes | None, start: int, table: Floats, seconds: float
) -> Report | None:
    """What a worker runs. None asks for the task again, with the packed recipe."""
    delivered = _delivered.get(token) if packed is None else deliver(token, packed)
    if delivered is None:
        return None
    # An array that has come over a network may be a misaligned view of the message.
    return delivered.job().run(Task(start, np.require(table, float, ("C", "A", "W")), seconds))
