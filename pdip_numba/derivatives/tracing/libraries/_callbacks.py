"""Keep traced values and refusals out of the compiled code that calls a user's function back.

Such code prints an exception that it did not expect, or cannot pass one on. So after a refusal the
callback only answers with zeros, on which a solver or an integrator ends at once. The refusal is
raised when the library has returned.
"""

from collections.abc import Callable
from functools import partial, wraps
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from pdip_numba.derivatives.tracing._record import ACTIVE, Untraceable, refuse
from pdip_numba.derivatives.tracing._values import is_traced, unwrap

_IN_PLAIN_NUMPY = frozenset({"fixed_quad"})  # these only add up what their callback returns


def shielded(value: Any, receiver: Any) -> Any:
    """What to give to the library's function `receiver` in place of this argument."""
    if not isinstance(value, FunctionType | MethodType | partial):
        return value
    owner = getattr(receiver, "__self__", None)
    module = getattr(receiver, "__module__", None) or type(owner).__module__
    name = getattr(receiver, "__name__", "a function")
    if not module.startswith("scipy") or name in _IN_PLAIN_NUMPY:
        return value
    return _quiet(value, name)


def _quiet(callback: Callable[..., Any], receiver: str) -> Callable[..., Any]:
    recording, shapes = ACTIVE.get(), []

    @wraps(callback)
    def call(*args: Any, **options: Any) -> Any:
        if recording.refusal is None:
            try:
                result = callback(*args, **options)
                if not is_traced(result):
                    return unwrap(result, [])
                shapes.append(np.shape(unwrap(result, [])))
                refuse(f"it calls {receiver}, which cannot be traced")
            except Untraceable:
                pass
        shapes.extend(value.shape for value in args if type(value) is np.ndarray and not shapes)
        return np.zeros(shapes[0]) if shapes and shapes[0] else 0.0

    return call


def call_shielded(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """Call a library's function on constants, some of which may be callbacks."""
    recording = ACTIVE.get()
    given = [shielded(value, function) for value in args]
    try:
        return function(*given, **{k: shielded(value, function) for k, value in options.items()})
    finally:
        if recording.refusal is not None:
            refuse(recording.refusal)
