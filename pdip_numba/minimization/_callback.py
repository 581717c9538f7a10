"""Call a SciPy callback, in whichever of its three forms it is written."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np


class UserCallback:
    """``callback(x)``, ``callback(intermediate_result)``, or ``callback(x, state)``."""

    def __init__(self, function: Callable[..., Any], is_trust_constr: bool) -> None:
        if not callable(function):
            raise TypeError(f"callback must be a function, not {type(function).__name__}")
        self._function = function
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # some builtins have none
            signature = inspect.signature(lambda x: None)
        self._takes_result = set(signature.parameters) == {"intermediate_result"}
        # Through SciPy the method's name is lost, so a second argument must speak for itself.
        self._takes_state = _accepts(signature, 2) and (
            is_trust_constr or not _accepts(signature, 1)
        )
        self._is_trust_constr = is_trust_constr or self._takes_state

    def asks_to_stop(self, x: Any, state: Callable[[bool], Any]) -> bool:
        """`state` describes the iterate: as fully as trust-constr does, if it is passed True."""
        args, keywords = [np.copy(x)], {}
        if self._takes_result:
            args, keywords = [], {"intermediate_result": state(self._is_trust_constr)}
        elif self._takes_state:
            args.append(state(True))
        try:
            answer = self._function(*args, **keywords)
        except StopIteration:
            return True
        return self._is_trust_constr and bool(answer)  # the other methods ignore the answer


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True
