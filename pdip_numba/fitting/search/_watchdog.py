"""Keep a search from waiting on a simulation that a wild draw has made endless.

A rate of 1e9 makes an ODE stiff, and an explicit solver then takes hours. So the model's work is
counted, in calls of functions, and it is interrupted at a multiple of what it usually needs.
"""

import sys
from collections.abc import Callable
from typing import Any

_ITERATIVE = 200  # calls; a model that makes fewer is a plain formula, and is not watched
_MOST = 30  # times the usual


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


def watched(function: Callable[..., Any], arguments: Any) -> Callable[..., Any]:
    """The same function, which raises where it needs far more work than for these arguments."""
    try:
        usual = _counting(function, arguments, float("inf"))[1]
    except Exception:
        return function
    if usual < _ITERATIVE:
        return function
    return lambda *given: _counting(function, given, _MOST * usual)[0]
