"""`pdip.external`."""

import functools
import pickle
import sys
import types
from collections.abc import Callable
from typing import Any, overload

from pdip_numba._native.pickling import pickle_with_code
from pdip_numba.derivatives.tracing._record import ACTIVE
from pdip_numba.derivatives.tracing.external._call import call_marked

Function = Callable[..., Any]


class External:
    """A function that `external` has marked. Outside a trace it is simply called."""

    __wrapped__: Function

    def __init__(self, function: Function, jacobian: Function | None) -> None:
        self.__name__ = type(function).__name__
        functools.update_wrapper(self, function, updated=())
        self.jacobian = jacobian

    def __call__(self, *args: Any, **options: Any) -> Any:
        if ACTIVE.get(None) is None:
            return self.__wrapped__(*args, **options)
        return call_marked(self.__wrapped__, self.jacobian, self.__name__, args, options)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __repr__(self) -> str:
        return f"<external function {self.__name__}>"

    def __reduce__(self) -> Any:
        """By name from an importable module. Otherwise by value, as its name leads here."""
        name, home = getattr(self, "__qualname__", ""), sys.modules.get(self.__module__)
        found = functools.reduce(lambda holder, k: getattr(holder, k, None), name.split("."), home)
        if found is self and self.__module__ != "__main__":
            return name
        return _restored, (pickle_with_code((self.__wrapped__, self.jacobian)),)


def _restored(stored: bytes) -> External:
    return External(*pickle.loads(stored))


@overload
def external(function: Function, /, *, jacobian: Function | None = None) -> External: ...
@overload
def external(*, jacobian: Function | None = None) -> Callable[[Function], External]: ...
def external(function: Function | None = None, /, *, jacobian: Function | None = None) -> Any:
    """Mark a function that cannot be traced, so that the model around it still can be.

    Use it as ``@pdip.external`` or ``@pdip.external(jacobian=...)``. The function is always called
    with real numbers. It may take and return numbers, arrays, and tuples, lists or dicts of them,
    and must give the same result for the same arguments. Its derivatives are differenced in its own
    arguments alone. If it works entry by entry or row by row, that is found out and kept sparse.

    Parameters
    ----------
    function
        Any callable: a table, a property library, a compiled simulator.
    jacobian
        Takes the same arguments, and returns the derivative of the result by the argument. That has
        the shape ``result.shape + argument.shape``, or just the result's if the function works
        entry by entry. For several positional arguments it returns a tuple with one for each, or
        None for an argument that does not depend on the variables.
    """
    if jacobian is not None and not callable(jacobian):
        raise TypeError(f"jacobian must be a function or None, not {jacobian!r}")
    if function is None:
        return functools.partial(external, jacobian=jacobian)
    if not callable(function) or isinstance(function, type):
        raise TypeError(f"external takes a function, not {function!r}")
    return External(function, jacobian)
