"""What a stretch of the user's code may change: its variables, and what they lead to.

A `Snapshot` is that state at one moment. Two are combined by a function of the numbers in which
they differ, which for the two sides of a branch is a choice between them.
"""

import operator
import types
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.tracing._record import ACTIVE, SANDBOX_MARK, refuse
from pdip_numba.derivatives.tracing._values import NUMBERS, Array, Scalar, StandIn, real_object

_SCALARS = NUMBERS | {Scalar, bool, np.bool_}
_IMMUTABLE = _SCALARS | {str, type(None), range}


class Unknown:
    """The value of a variable that has none, or whose text depends on a branch."""

    def _refuse(self, *_: Any) -> NoReturn:
        refuse("it uses a value that a branch left undecided")

    def __format__(self, specification: str) -> str:
        return repr(self)

    __bool__ = __eq__ = __ne__ = __hash__ = __getattr__ = __array__ = _refuse


UNBOUND, _SOME_TEXT = Unknown(), Unknown()


class Combination(NamedTuple):
    """What to do with two numbers that differ, and with two vectors of cells that do."""

    of_numbers: Callable[[Any, Any], Any]
    of_cells: Callable[[Floats, Floats], Floats]
    fills_unbound: bool = False  # whether what had no value at first counts as NaN


class Snapshot(NamedTuple):
    variables: list[Any]
    contents: list[Any]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for item in code.co_consts:
        yield from _names_in(item) if isinstance(item, types.CodeType) else ()


def global_value(space: dict[str, Any], name: str) -> Any:
    try:
        return space[name]
    except KeyError:
        return UNBOUND


def holders_behind(values: Iterable[Any]) -> list[Any]:
    """The arrays, lists, dicts and cells that code could change by way of these values."""
    found: list[Any] = []
    seen, pending = set(), [value for value in values if type(value) not in _IMMUTABLE]
    while pending:
        value = pending.pop()
        if (kind := type(value)) in _IMMUTABLE or id(value) in seen:
            continue
        seen.add(id(value))
        if kind is Array or kind is np.ndarray:
            found += [value] if _contents_of(value, False).flags.writeable else []
        elif issubclass(kind, list | dict | tuple):
            items = value.values() if issubclass(kind, dict) else value
            found += [] if issubclass(kind, tuple) else [value]
            pending += [] if _IMMUTABLE.issuperset(map(type, items)) else items
        elif kind is types.CellType:
            found.append(value)
            pending += _contents_of(value)
        elif kind is types.FunctionType and SANDBOX_MARK in value.__globals__:
            for name in _names_in(value.__code__):
                global_value(value.__globals__, name)  # which loads it
            seen.add(id(value.__globals__["__builtins__"]))
            pending += [*(value.__closure__ or ()), value.__globals__, vars(value)]
        elif kind is types.MethodType or kind is types.BuiltinMethodType:
            pending += value.__self__, getattr(value, "__func__", None)
        elif kind is partial:
            pending += value.func, value.args, value.keywords
        elif kind is types.SimpleNamespace:
            pending.append(vars(value))
        elif issubclass(kind, StandIn):
            pending += getattr(kind, "_holders", lambda _: ())(value)
        elif kind is set or issubclass(kind, Iterator) or hasattr(kind, "setdiag"):
            refuse(f"it may change a {kind.__name__} in a branch")
    return found


def _contents_of(holder: Any, as_copy: bool = True) -> Any:
    kind = type(holder)
    if kind is Array or kind is np.ndarray:
        array = holder.cells if kind is Array else holder
        return array.copy() if as_copy else array
    if kind is types.CellType:
        try:
            return [holder.cell_contents]
        except ValueError:
            return [UNBOUND]
    return dict(holder) if issubclass(kind, dict) else list(holder)


def _put(holder: Any, contents: Any) -> None:
    if type(holder) is types.CellType:
        holder.cell_contents = contents[0]
    elif isinstance(holder, dict):
        holder.clear()
        holder.update(contents)
    elif isinstance(holder, list):
        holder[:] = contents
    else:
        _contents_of(holder, False)[...] = contents


class Variables:
    """The `assigned` variables of a frame, and all that its `mentioned` ones lead to."""

    def __init__(self, frame: types.FrameType, assigned: Any, mentioned: Any) -> None:
        self._frame, self._assigned = frame, assigned
        self._holders = holders_behind(self._values(mentioned)) if mentioned else []

    def _values(self, names: Any) -> list[Any]:
        own, code, space = self._frame.f_locals, self._frame.f_code, self._frame.f_globals
        return [
            own[name]
            if name in own
            else UNBOUND
            if name not in code.co_names
            else global_value(space, name)
            for name in names
        ]

    def save(self) -> Snapshot:
        return Snapshot(self._values(self._assigned), [*map(_contents_of, self._holders)])

    def restore(self, snapshot: Snapshot) -> list[Any]:
        """Returns the variables, which only the frame's own code can assign."""
        for holder, contents in zip(self._holders, snapshot.contents):
            _put(holder, contents)
        return snapshot.variables

    def combine(self, how: Combination, a: Snapshot, b: Snapshot) -> list[Any]:
        """Like `restore`. The holders come first, since a variable may be a view of one."""
        for holder, first, second in zip(self._holders, a.contents, b.contents):
            if id(holder) in ACTIVE.get().outer_lists and len(first) != len(second):
                first = second = max(first, second, key=len)  # a log, which the real call keeps
            _put(holder, _combined_contents(how, first, second))
        return [combined(how, *pair) for pair in zip(a.variables, b.variables)]


def _combined_contents(how: Combination, a: Any, b: Any) -> Any:
    if isinstance(a, dict):
        return {k: combined(how, a.get(k, UNBOUND), b.get(k, UNBOUND)) for k in {**a, **b}}
    if np.shape(a) != np.shape(b) if type(a) is np.ndarray else len(a) != len(b):
        refuse("the length of one of its lists or arrays depends on a branch")
    if type(a) is not np.ndarray:
        items = list(a)
        for k in compress(range(len(a)), map(operator.is_not, a, b)):
            items[k] = combined(how, a[k], b[k])
        return items
    if a.dtype != np.float64 or b.dtype != np.float64:
        if a.tobytes() != b.tobytes():
            refuse(f"it changes an array of {a.dtype} in a branch")
        return a
    result, differs = a.copy(), a.view(np.int64) != b.view(np.int64)
    if differs.any():
        result[differs] = how.of_cells(a[differs], b[differs])
    return result


def _like(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_like, value))
    if type(value) is Array and value.cells.dtype == np.float64:
        return Array(np.full(value.cells.shape, np.nan))
    return np.nan if type(value) in _SCALARS else value


def combined(how: Combination, a: Any, b: Any) -> Any:
    if a is UNBOUND and how.fills_unbound:
        a = _like(b)
    if a is b or a is UNBOUND or b is UNBOUND:
        return b if a is UNBOUND else a
    first, second = type(a), type(b)
    if first in _SCALARS and second in _SCALARS:
        is_same = Scalar not in (first, second) and a == b
        return a if is_same else how.of_numbers(a, b)
    if first is Array and second is Array:
        return Array(_combined_contents(how, a.cells, b.cells))
    if Array in (first, second) and (first in _SCALARS or second in _SCALARS):
        cells = np.broadcast_arrays(*(np.asarray(getattr(k, "cells", k), float) for k in (a, b)))
        return Array(_combined_contents(how, *map(np.array, cells)))
    if first is second and first in (list, tuple, dict, np.ndarray):
        contents = _combined_contents(how, a, b)
        return tuple(contents) if first is tuple else contents
    if {first, second} <= {str, Unknown}:
        return a if first is second is str and a == b else _SOME_TEXT
    names = " or ".join(sorted({type(real_object(k)).__name__ for k in (a, b)}))
    refuse(f"a branch chooses between objects that are not numbers: {names}")
