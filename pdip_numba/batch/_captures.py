"""Digests of functions' code and of the values that they capture, the same in every process.

File names, line numbers, docstrings, addresses and the order of sets are all left out. The user's
own code is followed through globals, closures, defaults and attributes; a library's is only named.
"""

import collections
import dis
import enum
import functools
import hashlib
import inspect
import numbers
import pathlib
import sys
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numba.extending import is_jitted

_DEEPEST = 40  # containers within containers
_LIBRARY_DEPTH = 4  # how far into a library's object its arrays are looked for
_MISSING = object()


def digest(*parts: Any) -> str:
    """A digest of arrays of numbers, and of values whose `repr` says all."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype.str}{part.shape}".encode())
            total.update(part.ravel().view(np.uint8).data)
        else:
            total.update(f"{part!r};".encode(errors="backslashreplace"))
    return total.hexdigest()[:32]


def capture_digests(functions: Mapping[str, Callable[..., Any]]) -> dict[str, str]:
    """A digest for each function and each captured value, by a path like ``objective.weights``."""
    return _Walk(functions).digests


def _package(value: Any) -> str:
    is_module = isinstance(value, types.ModuleType)
    name = value.__name__ if is_module else getattr(value, "__module__", None)
    return name.partition(".")[0] if isinstance(name, str) else ""


def _all_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _all_code(constant)


def _arrays_within(value: Any, depth: int) -> Iterator[np.ndarray]:
    """The data of a library's object, such as a spline. Its other fields may hold addresses."""
    members: Any = ()
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biufc":
            yield value
    elif isinstance(value, tuple | list):
        members = value
    elif _package(type(value)) not in ("pdip_numba", "numba", *sys.stdlib_module_names):
        names = set(getattr(value, "__dict__", ()))
        names.update(*(getattr(kind, "__slots__", ()) for kind in type(value).__mro__))
        members = [getattr(value, name, None) for name in sorted(names)]
    for member in members if depth > 0 else ():
        yield from _arrays_within(member, depth - 1)


class _Walk:
    def __init__(self, functions: Mapping[str, Callable[..., Any]]) -> None:
        self.digests: dict[str, str] = {}
        self._own_packages = {_package(getattr(f, "func", f)) for f in functions.values()}
        self._own_packages -= {"numpy", "scipy", "numba", *sys.stdlib_module_names}
        self._names = {"__call__", "__getitem__", "__wrapped__"}  # and all that any code mentions
        self._seen: dict[int, tuple[str, Any]] = {}  # holding the value keeps its id its own
        self._open_containers: list[int] = []
        self._objects: list[tuple[str, Any, set[str]]] = []  # with the names already looked up
        self._pending = collections.deque[tuple[str, Any]](sorted(functions.items()))
        while self._pending:
            while self._pending:
                path, value = self._pending.popleft()
                self.digests[path] = self._digest(path, value)
            self._add_attributes()

    def _add_attributes(self) -> None:
        """Only the attributes that some code names can matter, not a timer beside them."""
        for path, holder, looked_up in self._objects:
            for name in sorted(self._names - looked_up):
                value = inspect.getattr_static(holder, name, _MISSING)
                if isinstance(value, types.MemberDescriptorType):
                    value = getattr(holder, name, _MISSING)
                if value is not _MISSING and name not in ("__name__", "__file__", "__doc__"):
                    self._pending.append((f"{path}.{name}", value))
            looked_up |= self._names

    def _is_library(self, value: Any) -> bool:
        package = _package(value)
        if package in self._own_packages or package == "__main__":
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        is_installed = "site-packages" in file or "dist-packages" in file
        return is_installed or package == "pdip_numba" or package in sys.stdlib_module_names

    def _digest(self, path: str, value: Any) -> str:
        if isinstance(value, enum.Enum):
            return digest(value.name, self._digest(path, value.value))
        if value is None or isinstance(value, numbers.Number | str | bytes | range | slice):
            return digest(hex(value) if type(value) is int else value)
        if isinstance(value, pathlib.PurePath | bytearray | np.dtype):
            return digest(str(value))
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return digest(np.asarray(value))
        if isinstance(value, Mapping | Sequence | set | frozenset | np.ndarray):
            return self._container(path, value)
        if id(value) in self._seen:
            return digest(self._seen[id(value)][0])
        self._seen[id(value)] = (path, value)
        return self._object(path, value)

    def _container(self, path: str, value: Any) -> str:
        if id(value) in self._open_containers or len(self._open_containers) >= _DEEPEST:
            return digest("container")
        self._open_containers.append(id(value))
        if isinstance(value, set | frozenset):
            parts = sorted(self._digest(f"{path}[]", item) for item in value)
        elif isinstance(value, Mapping):
            keys = [self._digest(f"{path}[]", key) for key in value]
            items = sorted(zip(keys, value.values()), key=lambda item: item[0])
            parts = [key + self._digest(f"{path}[{key[:8]}]", item) for key, item in items]
        else:
            listed = value.flat if isinstance(value, np.ndarray) else value
            parts = [self._digest(f"{path}[{k}]", item) for k, item in enumerate(listed)]
        self._open_containers.pop()
        return digest(*parts)

    def _object(self, path: str, value: Any) -> str:
        if is_jitted(value):
            return self._function(path, value.py_func)
        if isinstance(value, types.FunctionType) and not self._is_library(value):
            return self._function(path, value)
        if isinstance(value, functools.partial):
            parts = [("<function>", value.func), *enumerate(value.args), *value.keywords.items()]
            self._pending += [(f"{path}.{name}", item) for name, item in parts]
            return digest("partial")
        if isinstance(value, types.MethodType):
            self._pending.append((f"{path}.self", value.__self__))
            return self._digest(path, value.__func__)
        if isinstance(value, property | staticmethod | classmethod):
            return self._digest(path, value.fget if isinstance(value, property) else value.__func__)
        kind = type(value)
        if hasattr(kind, "tocoo"):
            listed = value.tocoo(copy=True)
            listed.sum_duplicates()
            return digest(listed.shape, listed.row, listed.col, listed.data)
        if hasattr(kind, "to_numpy"):  # a pandas table or column
            return self._digest(path, value.to_numpy())
        is_named = isinstance(value, types.ModuleType | type | np.ufunc) or inspect.isroutine(value)
        if self._is_library(value if is_named else kind):
            wrapped = inspect.getattr_static(value, "__wrapped__", None)  # a decorator's work
            if callable(wrapped):
                return self._digest(f"{path}.__wrapped__", wrapped)
            if is_named:
                return digest(getattr(value, "__name__", ""))
            if not isinstance(value, types.SimpleNamespace):
                return digest(kind.__name__, *_arrays_within(value, _LIBRARY_DEPTH))
        self._objects.append((path, value, set()))
        return digest(getattr(value, "__name__", "") if isinstance(value, np.ufunc) else "object")

    def _function(self, path: str, function: Any) -> str:
        parts: list[Any] = []
        read, assigned = set(), set()
        for code in _all_code(function.__code__):
            self._names.update(code.co_names)
            parts += [code.co_argcount, code.co_code, code.co_names]
            for instruction in dis.get_instructions(code):
                name, argument = instruction.opname, instruction.argval
                if name in ("LOAD_GLOBAL", "LOAD_NAME"):
                    read.add(argument)
                elif name in ("STORE_GLOBAL", "STORE_DEREF"):
                    assigned.add(argument)
            for k, constant in enumerate(code.co_consts):
                is_docstring = k == 0 and isinstance(constant, str) and constant == function.__doc__
                if not isinstance(constant, types.CodeType):
                    parts.append(self._digest(path, None if is_docstring else constant))
        captured = {name: function.__globals__.get(name, _MISSING) for name in read}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
            try:
                captured[name] = cell.cell_contents
            except ValueError:  # not yet assigned
                continue
        captured["<defaults>"] = (function.__defaults__, function.__kwdefaults__)
        for name in sorted(captured.keys() - assigned - {"__name__", "__file__"}):
            if captured[name] is not _MISSING:
                self._pending.append((f"{path}.{name}", captured[name]))
        return digest(*parts)
