"""All that a trace read from outside the function, so as to tell later whether it still holds.

A traced function can reach nothing but through the sandbox, and can change nothing. So while each
of its reads gives what it gave, the function does what was recorded, at every x. `_paths` turns
the reads into a test that any later function can be put to.
"""

import types
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from pdip_numba.derivatives.tracing.reuse._data import Prologue

MISSING = object()
_METHODS = (types.MethodType, types.BuiltinMethodType, types.MethodWrapperType)
_PLAIN = frozenset({int, float, str, bytes, bool, types.NoneType})


class Read(NamedTuple):
    """``how(owner, key)`` gave `value`."""

    how: Callable[[Any, Any], Any]
    owner: Any
    key: Any
    value: Any


class Reads:
    """With a `prologue`, the data that change from call to call stay symbolic."""

    def __init__(self, prologue: "Prologue | None" = None) -> None:
        self.prologue = prologue
        self.made: dict[Any, Read] = {}
        self.opened: dict[int, Any] = {}  # objects whose whole state counts
        self.is_repeatable = True

    def note(self, read: Callable[[], Any], value: Any) -> None:
        """`read()` gave `value`."""
        method, args = (read.func, read.args) if type(read) is partial else (read, ())
        is_plain = all(type(k) in _PLAIN or k is MISSING for k in args)
        if isinstance(method, _METHODS) and is_plain and not getattr(read, "keywords", None):
            found = Read(call_method, method.__self__, (method.__name__, args), value)
            self.made.setdefault((id(found.owner), found.key), found)
        else:
            self.made[read] = Read(call, read, None, value)

    def attribute(self, owner: Any, name: str) -> Any:
        """Like ``getattr(owner, name, MISSING)``."""
        value = getattr(owner, name, MISSING)
        if (key := (id(owner), name)) not in self.made:
            self.made[key] = Read(attribute, owner, name, value)
        elif self.made[key].value is not value:  # made afresh, as a bound method is
            self.made[*key, id(value)] = Read(attribute, owner, name, value)
        return value

    def members(self, holder: Any) -> list[Any]:
        """What a cell, list, set or dict holds."""
        found = members(holder)
        self.made.setdefault(id(holder), Read(members, holder, None, found))
        return found

    def whole(self, value: Any) -> None:
        """Any part of `value` may have been read: it is an array, or a library was given it."""
        self.opened[id(value)] = value

    def fixed(self, value: Any) -> None:
        """`value` came by no read that can be repeated, so it must not pass for changing data."""
        if self.prologue is None:
            return
        if type(value) in (tuple, list):
            for item in value:
                self.fixed(item)
        elif id(value) in self.prologue.changing:
            self.whole(value)

    def outside(self) -> None:
        """A file or the clock was read, which nothing short of another call can repeat."""
        self.is_repeatable = False


class FrozenReads(Reads):
    """Those of a jitted function. Numba keeps the globals and cells that it first saw."""

    def __init__(self, others: Reads) -> None:
        super().__init__()
        self._others = others

    def note(self, read: Callable[[], Any], value: Any) -> None:
        self._others.fixed(value)

    def members(self, holder: Any) -> list[Any]:
        self._others.fixed(found := members(holder))
        return found

    def attribute(self, owner: Any, name: str) -> Any:
        self._others.fixed(found := getattr(owner, name, MISSING))
        return found


def attribute(owner: Any, name: str) -> Any:
    return getattr(owner, name, MISSING)


def call_method(owner: Any, key: tuple[str, tuple[Any, ...]]) -> Any:
    return getattr(owner, key[0])(*key[1])


def call(function: Callable[[], Any], key: None) -> Any:
    return function()


def members(holder: Any, key: None = None) -> list[Any]:
    if type(holder) is types.CellType:
        try:
            return [holder.cell_contents]
        except ValueError:  # its variable has no value yet
            return []
    return [*holder, *holder.values()] if isinstance(holder, dict) else list(holder)
