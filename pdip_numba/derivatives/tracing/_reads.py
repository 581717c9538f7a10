"""All that a trace read from outside the function, so as to tell later whether it still holds.

A traced function can reach nothing but through the sandbox, and can change nothing. So while each
of its reads gives what it gave, the function does what was recorded, at every x.
"""

import collections
import hashlib
import math
import operator
import pickle
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

MISSING = object()
_COPIED_BYTES = 1 << 18  # larger contents are remembered by a digest
_BY_VALUE = (int, str, bytes, bool, range, types.MethodType, types.BuiltinMethodType)
_NUMBERS = (float, complex, np.number, np.bool_)
_STATELESS = (
    *_BY_VALUE,
    *_NUMBERS,
    *(type, types.ModuleType, types.FunctionType, types.NoneType, np.ufunc, np.dtype),
    *(np.random.Generator, np.random.RandomState),  # a trace may not draw from one
)


class Reads:
    """Reads that can be made again, each with what it gave."""

    def __init__(self) -> None:
        self._reads: dict[Any, tuple[Callable[[], Any], Any]] = {}
        self._contents: list[tuple[Callable[[], Any], Any]] = []  # these are compared with ==
        self._reads_the_world = False
        self._opened: dict[int, Any] = {}  # objects whose whole state counts

    def note(self, read: Callable[[], Any], value: Any, key: Any = None) -> None:
        """`read()` gave `value`. Reads with one `key` are the same read."""
        self._reads.setdefault(read if key is None else key, (read, value))

    def attribute(self, owner: Any, name: str) -> Any:
        """Like ``getattr(owner, name, MISSING)``."""
        value = getattr(owner, name, MISSING)
        if (key := (id(owner), name)) not in self._reads:
            self._reads[key] = partial(getattr, owner, name, MISSING), value
        return value

    def members(self, holder: Any) -> list[Any]:
        """What a cell, list, set or dict holds."""
        found = members(holder)
        self.note(partial(members, holder), found, id(holder))
        return found

    def whole(self, value: Any) -> None:
        """Any part of `value` may have been read: it is an array, or a library was given it."""
        if not isinstance(value, _STATELESS):
            self._opened[id(value)] = value

    def outside(self) -> None:
        """A file or the clock was read, which nothing short of another call can repeat."""
        self._reads_the_world = True

    def close(self, most_bytes: float = math.inf) -> bool:
        """Remember the contents, unless there are too many to be worth it.

        This comes last, as libraries fill caches in their objects.
        """
        pending = list(self._opened.values())
        while pending:
            if isinstance(pending[-1], np.ndarray) or _is_from_pandas(pending[-1]):
                if (most_bytes := most_bytes - 8 * getattr(pending[-1], "size", 0)) < 0:
                    return False
            for part in self._remember(pending.pop()):
                if id(part) not in self._opened and not isinstance(part, _STATELESS):
                    self._opened[id(part)] = part
                    pending += [] if part is MISSING else [part]
        return True

    def _remember(self, value: Any) -> list[Any]:
        """Remember the state of one object, and return the objects within it."""
        own = getattr(value, "__dict__", None)
        parts: list[Any] = [own] if type(own) is dict else []
        parts += [self.attribute(value, name) for name in _slots(type(value))]
        if isinstance(value, np.ndarray | np.void) and not value.dtype.hasobject:
            self._contents.append((partial(_array_state, value), _array_state(value)))
        elif isinstance(value, np.ndarray | np.void):
            self.note(value.tolist, items := value.tolist())
            parts += items if value.ndim else [items]
        elif isinstance(value, dict | list | tuple | set | frozenset | collections.deque):
            parts += self.members(value)
        elif not parts or _is_from_pandas(value):
            self._contents.append((partial(_pickled_state, value), _pickled_state(value)))
            return []
        return parts

    def have_changed(self) -> bool:
        if self._reads_the_world:
            return True
        try:
            for read, value in self._reads.values():
                if (now := read()) is not value and not is_same(now, value):
                    return True
            return any(read() != state for read, state in self._contents)
        except Exception:  # the user's own code may run in a read
            return True


def members(holder: Any) -> list[Any]:
    if isinstance(holder, types.CellType):
        try:
            return [holder.cell_contents]
        except ValueError:  # its variable has no value yet
            return []
    return [*holder, *holder.values()] if isinstance(holder, dict) else list(holder)


def is_same(a: Any, b: Any) -> bool:
    """Whether a function could not tell these apart, as long as nothing in them has changed."""
    kind = type(a)
    if a is b or kind is not type(b):
        return a is b
    if kind is list or kind is tuple:
        return len(a) == len(b) and (all(map(operator.is_, a, b)) or all(map(is_same, a, b)))
    if isinstance(a, _NUMBERS):
        return bool(a == b) and repr(a) == repr(b)  # 0.0 is not -0.0
    return kind in (*_BY_VALUE, types.MethodWrapperType) and bool(a == b)


def _is_from_pandas(value: Any) -> bool:
    return str(type(value).__module__).startswith("pandas")


def _slots(kind: type) -> list[str]:
    declared = (vars(base).items() for base in kind.__mro__ if "__slots__" in vars(base))
    return [k for items in declared for k, v in items if type(v) is types.MemberDescriptorType]


def _array_state(array: Any) -> tuple[Any, ...]:
    if array.nbytes <= _COPIED_BYTES:
        return array.shape, array.dtype, np.asarray(array).tobytes()
    memory = np.asarray(array).ravel("K").view(np.uint8)
    return array.shape, array.dtype, array.strides, hashlib.sha256(memory.data).digest()


def _pickled_state(value: Any) -> Any:
    """A digest of the object, or something equal to nothing if its state cannot be seen."""
    digest = hashlib.sha256()
    try:
        digest.update(pickle.dumps(value, 5, buffer_callback=lambda b: digest.update(b.raw())))
    except Exception:
        return object()
    return digest.digest()
