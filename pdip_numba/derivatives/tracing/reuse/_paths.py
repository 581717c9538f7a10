"""A trace's reads, as paths from the functions that were traced.

A loop makes new closures, partials and arrays for every call, so a read cannot be repeated on the
object that it was made on. It is repeated on whatever is now found along the same path. Code,
classes and modules must be the same ones, other objects of the same types, and the numbers and
arrays at the ends of the paths (the leaves) are compared by value. These are the guards of
PyTorch's Dynamo. They refer to no object of the user's but weakly, unless they say that they do.
"""

import collections
import enum
import hashlib
import math
import operator
import pickle
import sys
import types
import weakref
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pdip_numba.derivatives.tracing.reuse._reads import (
    MISSING,
    Read,
    Reads,
    attribute,
    call,
    call_method,
    members,
)

_COPIED_BYTES = 1 << 18  # larger contents are remembered by a digest
_LONG_LIST = 32  # a longer one of plain numbers is a single leaf
NUMBERS = (int, float, complex, np.number, np.bool_)
_BY_VALUE = frozenset({str, bytes, bool, range, slice, types.CodeType})
_SINGLETONS = (None, MISSING, ..., NotImplemented)
_BY_IDENTITY = (type, types.ModuleType, enum.Enum, np.finfo, np.iinfo)
_STATELESS = (np.random.Generator, np.random.RandomState)  # a trace may not draw from one
_CONTAINERS = (dict, list, tuple, set, frozenset, collections.deque)
# The parts that the sandbox takes out of an object that cannot change, without noting a read.
_PARTS = {
    partial: ("func", "args", "keywords"),
    property: ("fget", "fset"),
    types.MethodType: ("__func__", "__self__"),
    types.BuiltinMethodType: ("__name__", "__self__"),
    types.MethodWrapperType: ("__name__", "__self__"),
    types.FunctionType: ("__globals__", "__closure__", "__dict__"),
}


class Leaf(NamedTuple):
    place: int  # among the objects that are found
    state_of: Callable[[Any], Any]
    state: Any
    shape: Any


class Paths:
    """`inputs` are the ids of the leaves that stayed symbolic, whose values do not matter.

    Arrays beyond `most_bytes` in all are not remembered, and so always count as changed.
    """

    def __init__(
        self, reads: Reads, roots: Any, inputs: Collection[int] = (), most_bytes: float = math.inf
    ) -> None:
        finder = _Finder(reads, roots, inputs, most_bytes)
        self._steps, self._twins = finder.steps, finder.twins
        self._leaves, self._objects = finder.leaves, finder.objects
        self._is_repeatable = reads.is_repeatable
        self.inputs = [finder.places.get(k, -1) for k in inputs]
        self.holds_objects = finder.holds_objects or not reads.is_repeatable or -1 in self.inputs
        self.nbytes = 150 * len(self._steps) + finder.copied

    def follow(self, roots: Any) -> list[Any] | None:
        """The objects along all the paths, or None if these functions do something else."""
        if not self._is_repeatable:
            return None
        found = [roots]
        try:
            for how, owner, key, test, expected in self._steps:
                found.append(value := how(found[owner], key))
                if test is _has_type:  # the usual tests are written out, as calls would tell
                    if type(value) is not expected():
                        return None
                elif value is not expected and not test(value, expected):
                    return None
        except Exception:  # the user's own code may run in a read
            return None
        for first, second in self._twins:
            if found[first] is not found[second] and not _is_same(found[first], found[second]):
                return None
        # A function can tell whether two of its objects are one.
        if len(set(map(id, map(found.__getitem__, self._objects)))) < len(self._objects):
            return None
        return found

    def hold(self, found: list[Any]) -> bool:
        """Whether every leaf is as it was."""
        for place, state_of, state, _ in self._leaves:
            if state is None or state_of(found[place]) != state:
                return False
        return True

    def changed(self, found: list[Any]) -> list[Leaf]:
        return [
            leaf
            for leaf in self._leaves
            if leaf.state is None or leaf.state_of(found[leaf.place]) != leaf.state
        ]

    def arrays(self, found: list[Any]) -> list[Any]:
        return [found[leaf.place] for leaf in self._leaves if leaf.shape]

    def are_like(self, other: "Paths") -> bool:
        ours, theirs = ((k._steps, k._twins, k._leaves, k.inputs) for k in (self, other))
        return ours == theirs


class _Finder:
    """Searches outwards from the roots, through the reads, for a path to each object."""

    def __init__(self, reads: Reads, roots: Any, inputs: Collection[int], room: float) -> None:
        self.steps: list[tuple[Any, ...]] = []  # how to read, from what, with what key, and a test
        self.twins: list[tuple[int, int]] = []  # places that held one object
        self.objects: list[int] = []
        self.leaves: list[Leaf] = []
        self.places: dict[int, int] = {}
        self.holds_objects, self.copied = False, 0
        self._inputs, self._room, self._found = inputs, room, [roots]
        self._opened = _open_up(reads)
        self._reads: dict[int, list[Read]] = {}
        for read in reads.made.values():
            self._reads.setdefault(id(read.owner), []).append(read)
        self._pending: list[int] = []
        self._add_items(0)
        self._search()
        others = [read.owner for read in reads.made.values()] + list(self._opened.values())
        for value in others:
            if id(value) in self.places or (isinstance(value, NUMBERS) and id(value) not in inputs):
                continue
            if isinstance(value, types.ModuleType):  # the function imports it
                self._add(_module, 0, value.__name__, value)
            else:  # no path leads to it
                self.holds_objects = True
                self._add(_constant, 0, value, value)
            self._search()

    def _search(self) -> None:
        while self._pending:
            place = self._pending.pop()
            value = self._found[place]
            for how, _, key, result in self._reads.get(id(value), ()):
                if how is members or (how is call and type(result) is list):
                    self._add_members(place, how, result)
                else:
                    self._add(how, place, key, result)

    def _step(self, how: Any, owner: int, key: Any, value: Any, test: Any, expected: Any) -> int:
        if value is not MISSING:  # then a builtin reads it, and raises if it is gone
            if how is attribute:
                how = getattr
            elif (
                how is call_method
                and type(self._found[owner]) is dict
                and key[0] == "get"
                and key[1][1:] == (MISSING,)
            ):
                how, key = operator.getitem, key[1][0]
        self.steps.append((how, owner, key, test, expected))
        self._found.append(value)
        return len(self._found) - 1

    def _add_members(self, owner: int, how: Any, items: list[Any]) -> None:
        place = self._step(how, owner, None, items, _is_sized, (list, len(items)))
        self._add_items(place)

    def _add_items(self, place: int) -> None:
        items = self._found[place]
        if len(items) > _LONG_LIST and all(map(self._is_plain, items)):
            self._add_leaf(place, _pickled_state)
        else:
            for k, item in enumerate(items):
                self._add(operator.getitem, place, k, item)

    def _is_plain(self, value: Any) -> bool:
        return isinstance(value, (*NUMBERS, str)) and id(value) not in self._inputs

    def _add(self, how: Any, owner: int, key: Any, value: Any) -> None:
        add, kind = partial(self._step, how, owner, key, value), type(value)
        if any(value is k for k in _SINGLETONS):
            add(operator.is_, value)
        elif kind in _BY_VALUE or isinstance(value, np.dtype):
            add(_is_same, value)
        elif isinstance(value, NUMBERS) and id(value) not in self._inputs:
            self._add_leaf(add(_has_type, weakref.ref(kind)), repr)
        elif kind is tuple or kind is frozenset:
            self.places[id(value)] = place = add(_is_sized, (kind, len(value)))
            self._add_items(place) if kind is tuple else self._add_members(place, members, [*value])
        elif id(value) in self.places:
            self.twins.append((self.places[id(value)], add(_has_type, weakref.ref(kind))))
        else:
            self._add_object(add, value)

    def _add_object(self, add: Callable[..., int], value: Any) -> None:
        kind = type(value)
        is_read = id(value) in self._reads or id(value) in self._opened
        has_parts = kind in _PARTS and (is_read or kind is not types.FunctionType)
        if "__self__" in _PARTS.get(kind, ()):  # unless it is a module's builtin function
            has_parts = not isinstance(value.__self__, types.ModuleType | None)
        is_opaque = callable(value) and not (is_read or has_parts)
        if is_opaque or isinstance(value, _BY_IDENTITY) or is_library_constant(value):
            place = add(*self._identity_test(value))
        else:
            place = add(_has_type, weakref.ref(kind))
            if has_parts:
                for name in _PARTS[kind]:
                    self._add(attribute, place, name, getattr(value, name))
            elif not isinstance(value, NUMBERS) and kind is not types.CellType:
                self.objects.append(place)
            if id(value) in self._opened and (state_of := _state_function(value)):
                self._add_leaf(place, state_of)
        self.places[id(value)] = place
        self._pending.append(place)
        if id(kind) in self._reads and id(kind) not in self.places:
            self._add(_type, place, None, kind)

    def _identity_test(self, value: Any) -> tuple[Any, Any]:
        try:
            return _is_referent, weakref.ref(value)
        except TypeError:
            # Of NumPy's functions, only those from `frompyfunc` hold anything.
            name, module = str(getattr(value, "__name__", "")), str(type(value).__module__)
            is_numpys = module.startswith("numpy") and "vectorized" not in name
            is_descriptor = module == "builtins" and hasattr(value, "__objclass__")
            self.holds_objects |= not (is_numpys or is_descriptor or is_library_constant(value))
            return operator.is_, value

    def _add_leaf(self, place: int, state_of: Callable[[Any], Any]) -> None:
        value = self._found[place]
        is_array = isinstance(value, np.ndarray) or is_from_pandas(value)
        size = 8 * getattr(value, "size", 0) if is_array else 0
        self._room -= size
        state = state_of(value) if self._room >= 0 or not size else None
        self.copied += size if size <= _COPIED_BYTES else 0
        self.leaves.append(Leaf(place, state_of, state, is_array and getattr(value, "shape", None)))


def _open_up(reads: Reads) -> dict[int, Any]:
    """Note a read of every part of the objects that count whole, and return them with the parts.

    This comes after the trace, as libraries fill caches in their objects.
    """
    opened: dict[int, Any] = {}
    pending = list(reads.opened.values())
    for value in pending:
        if isinstance(value, NUMBERS):  # it stayed symbolic, but may not change
            opened[id(value)] = value
    while pending:
        value = pending.pop()
        if id(value) in opened or _is_stateless(value):
            continue
        opened[id(value)] = value
        if isinstance(value, np.ndarray | np.void) and value.dtype.hasobject:
            reads.made[value.tolist] = Read(_listed, value, None, items := _listed(value, None))
            pending.append(items)
        elif isinstance(value, _CONTAINERS):
            pending += value if type(value) in (tuple, frozenset) else reads.members(value)
        if not is_from_pandas(value):
            pending += [reads.attribute(value, name) for name in _fields(value)]
    return opened


def _fields(value: Any) -> list[str]:
    return _slots(type(value)) + ["__dict__"] * (type(getattr(value, "__dict__", None)) is dict)


def _slots(kind: type) -> list[str]:
    declared = (vars(base).items() for base in kind.__mro__ if "__slots__" in vars(base))
    return [k for items in declared for k, v in items if type(v) is types.MemberDescriptorType]


def _is_stateless(value: Any) -> bool:
    return (
        type(value) in _BY_VALUE
        or (type(value) in _PARTS and type(value) is not partial)
        or isinstance(value, (*NUMBERS, *_BY_IDENTITY, *_STATELESS, np.ufunc, np.dtype))
        or any(value is k for k in _SINGLETONS)
        or is_library_constant(value)
    )


def is_library_constant(value: Any) -> bool:
    """Whether this is an object such as `scipy.stats.norm` or `np.r_`."""
    module = type(value).__module__
    return (
        type(module) is str
        and module.startswith(("scipy.", "numpy."))
        and id(value) in _constants_of(module)
    )


@cache
def _constants_of(module: str) -> dict[int, Any]:
    names = getattr(sys.modules.get(module), "__dict__", {})
    return {id(value): value for value in names.values() if type(value).__module__ == module}


def is_from_pandas(value: Any) -> bool:
    return str(type(value).__module__).startswith("pandas")


def _state_function(value: Any) -> Callable[[Any], Any] | None:
    """For an object that counts whole. None if the reads of its parts say it all."""
    if isinstance(value, NUMBERS):
        return repr
    if isinstance(value, np.ndarray | np.void):
        return None if value.dtype.hasobject else _array_state
    if is_from_pandas(value) or not (isinstance(value, _CONTAINERS) or _fields(value)):
        return _pickled_state
    return None


def state_of(value: Any) -> Any:
    """Something that is equal, and can be hashed, only for the same number, array or table."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return _array_state(value)
    return (type(value), repr(value)) if isinstance(value, NUMBERS) else _pickled_state(value)


def _array_state(array: Any) -> tuple[Any, ...]:
    array = np.asarray(array)
    if array.nbytes <= _COPIED_BYTES:
        return array.shape, array.dtype, array.flags.f_contiguous, array.tobytes()
    memory = array.ravel("K").view(np.uint8)
    return array.shape, array.dtype, array.strides, hashlib.sha256(memory.data).digest()


def _pickled_state(value: Any) -> Any:
    """A digest of the object, or something equal to nothing if its state cannot be seen."""
    digest = hashlib.sha256()
    try:
        digest.update(pickle.dumps(value, 5, buffer_callback=lambda b: digest.update(b.raw())))
    except Exception:
        return object()
    return digest.digest()


def _is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, NUMBERS):
        return repr(a) == repr(b)  # 0.0 is not -0.0
    return (type(a) in _BY_VALUE or isinstance(a, np.dtype)) and bool(a == b)


def _has_type(value: Any, kind: Any) -> bool:
    return type(value) is kind()


def _is_referent(value: Any, reference: Any) -> bool:
    return value is reference() and value is not None


def _is_sized(items: Any, expected: tuple[Any, int]) -> bool:
    return type(items) is expected[0] and len(items) == expected[1]


def _type(owner: Any, key: None) -> type:
    return type(owner)


def _module(roots: Any, name: str) -> Any:
    return sys.modules[name]


def _constant(roots: Any, value: Any) -> Any:
    return value


def _listed(array: Any, key: None) -> tuple[Any, ...]:
    """Of an array of objects."""
    return array.shape, *np.asarray(array).ravel().tolist()
