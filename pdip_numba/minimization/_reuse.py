"""Keep the last trace for the next call of `minimize`, as a global search makes hundreds.

It is used again only for the same functions, and while all that they read is as it was.
"""

import gc
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from pdip_numba.derivatives.tracing._reads import Reads

_MOST_BYTES = 1 << 22  # of data; beyond that, a solve costs more than its trace


class _Kept(NamedTuple):
    key: Any
    reads: list["Reads"]
    compiled: Any


_last: list[_Kept] = []


def _forget(phase: str, details: dict[str, int]) -> None:
    """The reads hold the user's objects, so they go whenever Python collects all its garbage."""
    if phase == "start" and details["generation"] == 2:
        _last.clear()


def keep(key: Any, reads: list["Reads"], compiled: Any) -> None:
    _last.clear()
    if all(own.close(_MOST_BYTES) for own in reads):
        _last[:] = [_Kept(key, reads, compiled)]
        if _forget not in gc.callbacks:
            gc.callbacks.append(_forget)


def recall(key: Any) -> Any:
    for kept in _last[:]:
        from pdip_numba.derivatives.tracing._reads import is_same

        if is_same(key, kept.key) and not any(own.have_changed() for own in kept.reads):
            return kept.compiled
    return None


def without_scipys_wrappers(fun: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """The function that a global search wraps, to count its calls or to pass its arguments."""
    wrapper = getattr(fun, "__self__", fun)
    kind = type(wrapper)
    if kind.__module__.startswith("scipy.") and not args:
        if kind.__name__ in ("_FunctionWrapper", "_ScalarFunctionWrapper") and wrapper is fun:
            return without_scipys_wrappers(wrapper.f, tuple(wrapper.args))
        if kind.__name__ == "ObjectiveFunWrapper" and fun.__name__ == "fun":
            return without_scipys_wrappers(wrapper.func, tuple(wrapper.args))
    return fun, args
