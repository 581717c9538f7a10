"""A private copy of everything that a function can reach, made as the function reaches it.

The user's functions are rebuilt around the same bytecode, with their own globals and closure
cells. There `numpy` and `math` accept traced values, an ``@njit`` helper is its Python function,
arrays are read-only or copies, and lists and dicts are copies. So nothing of the user's is patched,
and no traced value can get into their data. A function that changes its surroundings is also called
for real at each point (`_effects`). All that it reads is noted (`_reads`).
"""

import builtins
import collections
import dis
import enum
import functools
import importlib
import operator
import sys
import types
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from pdip_numba.derivatives.tracing._record import ACTIVE, SANDBOX_MARK, refuse
from pdip_numba.derivatives.tracing._values import (
    NUMBERS,
    Changing,
    Deferred,
    StandIn,
    Traced,
    Unseen,
    is_pandas,
    is_traced,
    real_object,
    wrap,
)
from pdip_numba.derivatives.tracing.control._rewriting import CONTROL, rewritten
from pdip_numba.derivatives.tracing.external._decorator import External
from pdip_numba.derivatives.tracing.reuse._reads import MISSING, FrozenReads, Reads, members
from pdip_numba.derivatives.tracing.sandbox import _calls as libraries
from pdip_numba.derivatives.tracing.sandbox import _effects as effects
from pdip_numba.derivatives.tracing.sandbox._bytecode import (
    catches_failed_factors,
    handler_place,
    holds_any,
)
from pdip_numba.derivatives.tracing.sandbox._objects import (
    WRITING_METHODS,
    Class,
    Module,
    instance_stand_in,
)

_ATOMS = NUMBERS | {bool, str, bytes, complex, range, slice, frozenset, type(None), type(...)}
_UNCHANGED = (
    Traced,
    StandIn,
    Changing,
    External,
    Unseen,
    np.generic,
    np.dtype,
    enum.Enum,
    np.finfo,
    np.iinfo,
    type(NotImplemented),
)
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType, type(np.sum))
_METHODS = (types.MethodType, types.BuiltinMethodType, types.MethodWrapperType)
_CONTAINERS = (Mapping, Sequence, collections.deque, set)
_READING_METHODS = frozenset(
    "__getitem__ __len__ __contains__ __iter__ __reversed__ __eq__ __ne__ __bool__ get keys values "
    "items index count".split()
)
_MANY_ROWS, _FEW_VARIABLES, _SHORT_LOOP = 1000, 30, 3000
_STATEMENTS = "pdip_numba.derivatives.tracing.control._statements"  # few models need it
_EMPTY = object()
_IMPORT_NAME = dis.opmap["IMPORT_NAME"]


class _Globals(dict[str, Any]):
    """A module's globals, each adapted when it is first read."""

    def __init__(self, real: dict[str, Any], sandbox: "Sandbox", reads: Reads) -> None:
        self.real, self.sandbox, self.reads = real, sandbox, reads
        self.given = {key: real.get(key) for key in ("__name__", "__package__", "__spec__")}
        self.given |= {"__builtins__": sandbox.builtins, SANDBOX_MARK: True}
        super().__init__(self.given)

    def __missing__(self, name: str) -> Any:
        read = functools.partial(self.real.get, name, MISSING)
        self.reads.note(read, read())
        if name in self.real:
            value = self.sandbox.adapt(self.real[name], name)
        else:
            value = self.sandbox.builtins[name]
        self[name] = self.given[name] = value
        return value


class Sandbox:
    def __init__(self, reads: Reads) -> None:
        self.reads = reads
        self.builtins = {**libraries.BUILTINS, "__import__": self._import, "super": self._super}
        self._adapted: dict[int, tuple[Any, Any]] = {}  # holding the original keeps its id unique
        self._has_jitted, self._longest_data = False, 0
        self._local: dict[int, Any] = {}
        self._arrays: dict[int, Any] = {}  # copies that may be written to
        self.written: dict[int, dict[str, Any]] = {}  # attributes of outside objects, by their ids
        self._globals: dict[tuple[int, bool], _Globals] = {}
        self._watched: list[tuple[str, Any, list[Any]]] = []  # a name, a copy, its first contents

    def note_changes(self) -> None:
        changed = [name for name, copy, first in self._watched if not _holds(copy, first)]
        for space in self._globals.values():
            names = space.keys() | space.given.keys()
            names -= {"__warningregistry__"}  # Python's own note of the warnings that it has given
            changed += [n for n in names if space.get(n, _EMPTY) is not space.given.get(n, _EMPTY)]
        if changed or self._arrays:
            effects.note_effect()

    def release(self) -> None:
        """Break the cycles, so that the copies are freed at once."""
        for space in self._globals.values():
            space.clear()
            space.given.clear()
        self.written.clear()
        ACTIVE.get().outer_lists.clear()
        for held in (self._adapted, self._local, self._globals, self._watched, self.builtins):
            held.clear()

    def is_local(self, value: Any) -> bool:
        return id(value) in self._local

    def is_users(self, thing: Any) -> bool:
        return not libraries.is_library(libraries.package_of(thing))

    def adapt(self, value: Any, name: str = "its data", is_local: bool = False) -> Any:
        """The sandbox's version of `value`, which the user's code knows as `name`."""
        kind, prologue = type(value), self.reads.prologue
        if prologue is not None and id(value) in prologue.changing:
            return prologue.datum_for(value)
        if issubclass(kind, np.void):  # a record of a structured array is a view of it
            self.reads.whole(value)
            (view := np.asarray(value).view()).flags.writeable = False
            return view[()]
        if kind in _ATOMS or issubclass(kind, _UNCHANGED):
            return value
        if issubclass(kind, _METHODS) and not isinstance(value.__self__, types.ModuleType | None):
            return self._method(value, name)
        if id(value) not in self._adapted:
            if is_local and kind is not types.FunctionType:
                self._local[id(value)] = value
            self._remember(value, self._copy(value, name))
        return self._adapted[id(value)][1]

    def _remember(self, value: Any, adapted: Any) -> Any:
        self._adapted[id(value)] = value, adapted
        return adapted

    def _copy(self, value: Any, name: str) -> Any:
        kind = type(value)
        if kind is np.ndarray or kind is np.memmap:
            self.reads.whole(value)
            self._longest_data = max(self._longest_data, len(value) if value.ndim else 0)
            self._limit_jitted_loops()
            if ACTIVE.get().copies_arrays and value.flags.writeable and value.dtype != object:
                return wrap(effects.private_copy(value, self._arrays))
            view = np.frompyfunc(self.adapt, 1, 1)(value) if value.dtype == object else value
            view = np.asarray(view, value.dtype).view()
            view.flags.writeable = False
            return view if value.dtype == object else wrap(view)
        if is_pandas(value) and self.is_local(value):
            return Traced.labelled(value)
        if is_pandas(value):
            self.reads.whole(value)
            return Traced.labelled(value).as_outside_data()
        if kind is tuple:
            return tuple(self.adapt(item, name) for item in value)
        if kind in (list, set, dict):
            return self._fill(self._remember(value, kind()), value, name)
        if isinstance(value, types.ModuleType):
            return Module(value, self)
        if isinstance(value, np.ufunc):
            return libraries.Ufunc(value)
        if is_jitted(value):
            self._has_jitted = True
            self._limit_jitted_loops()
            return self._function(value.py_func, value)
        if isinstance(value, numba.types.Number | numba.types.Boolean):
            return np.dtype(str(value)).type
        if kind is functools.partial:
            function, args = self.adapt(value.func, name), self.adapt(value.args, name)
            return functools.partial(function, *args, **self.adapt(value.keywords, name))
        if kind is np.vectorize and not value.excluded and value.signature is None:
            function = self.adapt(self.reads.attribute(value, "pyfunc"), name)
            return libraries.vectorize(function, value.otypes)
        if kind.__name__ == "DUFunc":  # from numba.vectorize
            return libraries.vectorized(self._function(value.__wrapped__, value))
        if hasattr(kind, "cache_info"):  # from functools.cache
            return functools.partial(self._call_cached, value)
        if isinstance(value, type):
            return self._class(value)
        if kind is types.FunctionType and self.is_users(value):
            return self._function(value)
        if kind is types.FunctionType and self._wraps_users(value):
            reason = (
                f"{value.__name__} is wrapped by {libraries.package_of(value)}, which is foreign"
            )
            return lambda *args, **options: refuse(reason)
        if kind in _FUNCTIONS or kind.__name__ in ("cython_function_or_method", "_Function"):
            return self._library_function(value)
        if libraries.is_numerical(value) and not self.is_local(value):
            self.reads.whole(value)  # its methods run outside the sandbox
        return instance_stand_in(value, self)

    def _limit_jitted_loops(self) -> None:
        """Numba runs a loop over data thousands of times in the time that it takes to trace it."""
        recording = ACTIVE.get()
        is_over_data = self._longest_data >= _MANY_ROWS and recording.variables <= _FEW_VARIABLES
        if self._has_jitted and is_over_data:
            recording.limit_loops(
                _SHORT_LOOP, "its compiled loop over data is quicker to difference"
            )

    def _wraps_users(self, function: Any) -> bool:
        """Whether a library's decorator made this, and it would call the user's own code."""
        held = [value for cell in function.__closure__ or () for value in members(cell)]
        wrapped = getattr(function, "__wrapped__", None)
        if isinstance(wrapped, types.FunctionType) and self._wraps_users(wrapped):
            return True
        return any(callable(value) and self.is_users(value) for value in [*held, wrapped])

    def _fill(self, copy: Any, real: Any, name: str) -> Any:
        self.reads.members(real)
        if type(real) is dict:
            copy.update({self.adapt(k, name): self.adapt(v, name) for k, v in real.items()})
        else:
            is_plain = self.reads.prologue is None and _ATOMS.issuperset(map(type, real))
            items = real if is_plain else [self.adapt(item, name) for item in real]
            (copy.extend if type(real) is list else copy.update)(items)
        self._watched.append((name, copy, members(copy)))
        ACTIVE.get().outer_lists.add(id(copy))
        return copy

    def _function(self, real: types.FunctionType, jitted: Any = None) -> Any:
        reads = self.reads if jitted is None else FrozenReads(self.reads)
        code, space = reads.attribute(real, "__code__"), (id(real.__globals__), jitted is None)
        if where := handler_place(code):
            return lambda *args, **options: refuse("it catches exceptions", where)
        if catches_failed_factors(code):
            ACTIVE.get().catches_failed_factors = True
        if (chosen := ACTIVE.get().branches.rewriting.chosen) and holds_any(code, chosen):
            code = rewritten(code)
            self.builtins[CONTROL] = importlib.import_module(_STATEMENTS)
        if space not in self._globals:
            self._globals[space] = _Globals(real.__globals__, self, reads)
        cells = real.__closure__ or ()
        new = [pair for pair in zip(code.co_freevars, cells) if id(pair[1]) not in self._adapted]
        for _, cell in new:
            self._remember(cell, types.CellType())
        closure = tuple(self._adapted[id(cell)][1] for cell in cells)
        copy = types.FunctionType(code, self._globals[space], closure=closure)
        self._remember(jitted or real, copy)  # before its closure, which may lead back to it
        for cell in cells:
            reads.members(cell)
        for name, cell in new:
            twin = self._adapted[id(cell)][1]
            for value in members(cell):
                twin.cell_contents = self.adapt(value, name)
            self._watched.append((name, twin, members(twin)))
        copy.__defaults__ = self.adapt(reads.attribute(real, "__defaults__"), "a default argument")
        if code.co_kwonlyargcount:
            defaults = reads.attribute(real, "__kwdefaults__")
            copy.__kwdefaults__ = self.adapt(defaults, "a default argument")
        if jitted is None:
            self._fill(vars(copy), vars(real), f"an attribute of {real.__name__}")
        return copy

    def _library_function(self, real: Any) -> Any:
        package = libraries.package_of(real)
        if vars(builtins).get(real.__name__, _EMPTY) is real:
            return self.builtins[real.__name__]
        if real is warnings.warn:
            return effects.note_effect
        if package in libraries.TRANSPARENT or real is numba.literal_unroll:
            return real
        if package == "math":
            return libraries.math_function(real)
        return lambda *args, **options: self._call_library(real, None, args, options)

    def _class(self, real: type) -> Any:
        package = libraries.package_of(real)
        if real is numba.prange:
            return range
        if package == "numba" and real.__name__ == "List":
            return list
        if package == "numpy" and "random" not in real.__module__ and real is not np.vectorize:
            return real
        if package in libraries.TRANSPARENT or issubclass(real, BaseException | enum.Enum):
            return real
        return Class(real, self)

    def construct(self, kind: type, *args: Any, **options: Any) -> Any:
        if kind is np.vectorize:
            return libraries.vectorize(*args, **options)
        if kind is types.SimpleNamespace:
            return kind(*args, **options)
        if not self.is_users(kind):
            return self._call_library(kind, None, args, options)
        creator: Any = kind.__new__
        if creator is not object.__new__ and not hasattr(kind, "_fields"):
            refuse(f"it makes a {kind.__name__}, which cannot be traced")
        real = creator(kind) if creator is object.__new__ else creator(kind, *args, **options)
        made = self.adapt(real, is_local=True)
        if creator is object.__new__:
            made.__init__(*args, **options)
        return made

    def _method(self, method: Any, name: str) -> Any:
        owner: Any = method.__self__
        function = getattr(method, "__func__", None)
        if is_jitted(function) or (function and self.is_users(function)):
            return types.MethodType(self.adapt(function, name), self.adapt(owner, name))
        if type(owner) in (list, set, dict, np.ndarray, np.ufunc):
            return getattr(self.adapt(owner, name), method.__name__)
        if type(owner) in _ATOMS or (self.is_local(owner) and self.is_users(type(owner))):
            return method
        if isinstance(owner, _CONTAINERS) and method.__name__ in _READING_METHODS:
            return functools.partial(self._read_container, method)
        is_changing = method.__name__ in WRITING_METHODS or isinstance(owner, _CONTAINERS)
        if is_changing and not self.is_local(owner):
            if isinstance(owner, _CONTAINERS) and method.__name__ in effects.CONTAINER_WRITES:
                return effects.note_effect
            reason = f"it changes a {type(owner).__name__} that outlives the call"
            return lambda *args, **options: refuse(reason)
        if not (self.is_local(owner) or isinstance(owner, type)):
            self.reads.whole(owner)
        return lambda *args, **options: self._call_library(method, owner, args, options)

    def _read_container(self, method: Any, *args: Any) -> Any:
        if is_traced(args):
            refuse("it looks up a value that is not constant")
        read: Any = functools.partial(method, *map(real_object, args))
        if method.__name__ not in ("keys", "values", "items", "__iter__", "__reversed__"):
            return self.adapt(self._read(read))
        items = map(self.adapt, self._read(lambda: list(read())))
        return items if method.__name__.startswith("_") else list(items)

    def _read(self, read: Any) -> Any:
        self.reads.note(read, found := read())
        return found

    def _call_library(self, function: Any, owner: Any, args: Any, options: Any) -> Any:
        call = function, owner, self.is_local(owner), args, options
        result = ACTIVE.get().call_rule(libraries.call_library, *call)
        if isinstance(result, Deferred) and function.__name__ in ("__setitem__", "setdiag"):
            if not self.is_local(owner):
                refuse(f"it changes a {type(owner).__name__} that outlives the call")
            # The matrix now holds traced values, and whatever refers to it must see them.
            return object.__setattr__(self._adapted[id(owner)][1], "_real", result)
        return self._made_by_library(result)

    def _made_by_library(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._made_by_library, value))
        if type(value) is np.ndarray or type(value).__module__.startswith(
            ("builtins", "pdip_numba.derivatives.tracing")
        ):
            return value
        return self.adapt(value, is_local=not self.is_users(type(value)))

    def _call_cached(self, cached: Any, *args: Any, **options: Any) -> Any:
        if all(type(value) in _ATOMS for value in (*args, *options.values())):
            return self.adapt(self._read(functools.partial(cached, *args, **options)))
        return self.adapt(cached.__wrapped__)(*args, **options)

    def _import(self, *args: Any, **options: Any) -> Any:
        # NumPy's C code imports through the builtins of whichever frame called it.
        module, frame = builtins.__import__(*args, **options), sys._getframe(1)
        return self.adapt(module) if frame.f_code.co_code[frame.f_lasti] == _IMPORT_NAME else module

    def _super(self, *args: Any) -> Any:
        if not args:
            frame = sys._getframe(1)
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        return instance_stand_in(super(*map(real_object, args)), self)


def _holds(holder: Any, contents: list[Any]) -> bool:
    now = members(holder)
    return len(now) == len(contents) and all(map(operator.is_, now, contents))
