"""Shelter a search from the warnings and the endless loops that wild draws provoke in user code.

A rate of 1e9 makes an ODE stiff, and an explicit solver then takes hours. So the model's work is
counted, in calls of functions, and it is interrupted at a multiple of what it usually needs.
"""

import contextlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from pdip_numba._native import Floats
from pdip_numba.fitting.local._fitter import Fitter

_ITERATIVE = 200  # calls; a model that makes fewer is a plain formula, and is not watched
_MOST = 30  # times the usual
_LOCK = threading.RLock()  # all threads share the filters of warnings


class TooMuchWorkError(ArithmeticError):
    pass


def _counting(function: Callable[..., Any], arguments: Any, most: float) -> tuple[Any, int]:
    calls = 0

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal calls
        calls += 1
        if calls > most:
            raise TooMuchWorkError

    previous = sys.gettrace()
    sys.settrace(count)  # it returns None, so it sees calls and no lines
    try:
        return function(*arguments), calls
    finally:
        sys.settrace(previous)


def _watched(function: Callable[..., Any], arguments: Any) -> Callable[..., Any]:
    """The same function, which raises where it needs far more work than for these arguments."""
    try:
        usual = _counting(function, arguments, float("inf"))[1]
    except Exception:
        return function
    if usual < _ITERATIVE:
        return function
    return lambda *given: _counting(function, given, _MOST * usual)[0]


@contextlib.contextmanager
def sheltered(fitter: Fitter, x: Floats) -> Iterator[Callable[..., Any]]:
    """Gives the model's function under watch; so does a fitter that calls it. `x` is harmless."""
    caller = getattr(fitter.evaluator, "caller", None)
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        function = _watched(fitter.model.function, fitter.arguments(x))
        if caller is None:
            yield function
            return
        before, caller.function = caller.function, function
        try:
            yield function
        finally:
            caller.function = before
