"""Data that change from call to call, and so stay symbolic in a trace.

The function sees a `Datum` in place of each such number or array. What it computes from data alone
is computed at once, by NumPy, and written down in a `Prologue`, which a later call runs on its own
data. Where a datum meets a traced value, its numbers become inputs of the trace. Any other use, as
in a branch, an index or a shape, pins it: the trace then holds only while that value is the same.
"""

import operator
import types
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._long import FEW
from pdip_numba.derivatives.tracing._prologue import (
    Operation,
    Place,
    Rows,
    by_rows,
    call_method,
    column_names,
    filled,
    flags_for,
    is_array_of_whole_numbers,
    is_whole_number,
    layout_of,
    zeros_in,
)
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    Kinks,
    Recording,
    cells_for,
    has_nodes,
    holds_node,
    kinks_count_as,
    refuse,
)
from pdip_numba.derivatives.tracing._values import (
    Array,
    Changing,
    Traced,
    from_cells,
    node,
    real_object,
    wrap,
)
from pdip_numba.derivatives.tracing.reuse._paths import (
    NUMBERS,
    is_from_pandas,
    is_library_constant,
    state_of,
)

_MOST_OPERATIONS = 20_000
_FEW_VARIABLES, _SPARSE_SHARE = 32, 0.25  # with more variables, a matrix's zeros are structure
_PLAIN = (*NUMBERS, str, type(None), type(...), np.dtype, range)
_ON_MEMORY = frozenset("base data ctypes flags strides flat setflags tofile dump resize".split())
_OF_LAYOUT = frozenset("shape ndim size dtype itemsize nbytes".split())
_OF_TABLES = frozenset(
    "values to_numpy T iloc loc astype dropna fillna copy sum mean median std var min max cov corr "
    "diff shift abs pct_change cumsum".split()
)
_OF_SHAPE_ALONE = {np.zeros_like, np.ones_like, np.empty_like, np.full_like, np.shape, np.ndim}
_OF_SHAPE_ALONE |= {np.size, np.isscalar, np.iscomplexobj, np.isrealobj}
# Functions that take whole numbers and flags as they would floats, when another operand is one.
_OF_FLOATS = {np.dot, np.vdot, np.inner, np.outer, np.einsum, np.tensordot, np.average, np.where}
_ON_WHOLE_NUMBERS = ("bitwise", "logical", "ldexp", "left_shift", "right_shift")


class Input(NamedTuple):
    """The numbers of a datum in a recording: those of a step, or a run of constant nodes."""

    role: str
    where: Rows | int
    size: int
    rows: int


def can_be_datum(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in "biufc"
    if is_from_pandas(value):
        return type(value).__name__ in ("Series", "DataFrame", "_iLocIndexer", "_LocIndexer")
    return type(value) in (int, float, complex, bool) or isinstance(value, np.number | np.bool_)


class _NotDataError(Exception):
    """An argument depends on x, or is an object that a prologue must not hold."""


class Prologue:
    """`changing` has the ids of the objects to keep symbolic, each with whether it does change.

    One that does not is there for what may be taken out of it, as a row is by a changing index.
    """

    def __init__(self, changing: dict[int, bool]) -> None:
        self.changing = changing
        self.operations: list[Operation] = []
        self.pins: list[Any] = []
        self.inputs: list[Input] = []
        self.sources: dict[int, Datum] = {}  # by id, those that the functions have reached
        self.nbytes = 0
        self._order = {key: place for place, key in enumerate(changing)}
        self._count = len(changing)

    def serve(self, role: str, recording: Recording) -> None:
        """Inputs now go to this recording. In any other, such as an inner one, data are pinned."""
        self.role, self.recording = role, weakref.ref(recording)

    def is_among(self, args: Any, options: Any = None) -> bool:
        """Whether there is a datum in these arguments."""
        for value in args:
            if type(value) is Datum or (type(value) in (tuple, list) and self.is_among(value)):
                return True
        return bool(options) and self.is_among(options.values())

    def holds_only_data(self, cells: Floats) -> bool:
        """Whether these cells are all from one long datum, and so have no derivative."""
        if not (cells.size and holds_node(cells).all()):
            return False
        nodes = cells.view(np.int64).astype(np.int32)
        low, high = nodes.min(), nodes.max()
        steps = [k.where for k in self.inputs if k.role == self.role and isinstance(k.where, Rows)]
        return any(step.first <= low and high < step.first + step.size for step in steps)

    def datum_for(self, value: Any) -> "Datum":
        if (key := id(value)) not in self.sources:
            self.sources[key] = Datum(self, self._order[key], value, self.changing[key])
        return self.sources[key]

    def write(self, function: Any, args: tuple[Any, ...], options: Any, use: str) -> None:
        if len(self.operations) >= _MOST_OPERATIONS:
            refuse("it takes its data apart in too many steps")
        self.operations.append(Operation(function, args, options, use))
        self.nbytes += 200

    def compute(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        """A call on data and constants alone. NotImplemented if it is no such call."""
        found: list[Datum] = []
        try:
            written = self._written(args, found)
            named = {key: self._written(value, found) for key, value in options.items()}
            values = {datum.place: datum.value for datum in found}
            given = {key: filled(value, values) for key, value in named.items()}  # type: ignore[arg-type]
            result = function(*filled(written, values), **given)  # type: ignore[arg-type]
        except Exception:  # the usual way raises it again, if it is the function's own
            return NotImplemented
        is_several = type(result) in (tuple, list)
        if not all(map(can_be_datum, result if is_several else [result])):
            return NotImplemented
        self.write(function, tuple(written), named, "value")
        self._count += 1
        datum = Datum(self, self._count - 1, result, any(k.changes for k in found))
        return type(result)(datum) if is_several else datum

    def _written(self, value: Any, found: list["Datum"]) -> Any:
        kind = type(value)
        if kind is Datum and value.prologue is self:
            found.append(value)
            return Place(value.place)
        if kind is tuple or kind is list:
            return kind([self._written(item, found) for item in value])
        if kind is slice:
            return slice(*self._written((value.start, value.stop, value.step), found))
        if issubclass(kind, _PLAIN):
            return value
        if kind is Array and not has_nodes(value.cells):
            value, kind = value.cells, np.ndarray
        if kind is np.ndarray and not value.dtype.hasobject:
            (value := value.copy("K")).flags.writeable = False
            self.nbytes += value.nbytes
            return value
        value = real_object(value)
        if isinstance(value, type) and value.__module__ in ("builtins", "numpy"):
            return value
        raise _NotDataError

    def take(self, array: Array, index: Any) -> Any:
        """``array[index]`` for changing whole numbers, as a choice among a few entries or columns.

        NotImplemented if the index must be pinned.
        """
        if not has_nodes(cells := array.cells):  # a copy will do, unless a view is written to
            is_copy = type(index) is Datum and np.ndim(index.value) > 0
            is_fixed = is_copy or not cells.flags.writeable
            return (
                self.compute(operator.getitem, (array, index), {}) if is_fixed else NotImplemented
            )
        if cells.ndim == 2 and type(index) is tuple and len(index) == 2:
            rows, index = index
            if type(rows) is not np.ndarray or not np.array_equal(rows, np.arange(len(cells))):
                return NotImplemented
        elif cells.ndim != 1:
            return NotImplemented
        is_whole = type(index) is Datum and index.changes and is_array_of_whole_numbers(index.value)
        if not is_whole or cells.dtype != float or not 0 < cells.shape[-1] <= FEW:
            return NotImplemented
        flags = self.compute(flags_for, (index, cells.shape[-1]), {})
        if flags is NotImplemented or (cells.ndim == 2 and index.value.shape != cells.shape[:1]):
            return NotImplemented
        with kinks_count_as(Kinks.NONE):
            chosen = flags.operand()
            terms = (node(Op.GATE, chosen[..., k], array[..., k]) for k in range(cells.shape[-1]))
            return sum(terms, next(terms))

    def call(self, function: Any, args: Any, options: Any, usual: Callable[..., Any]) -> Any:
        """A library's function on a datum. `usual` calls it on traced values and constants."""
        if any(function is k for k in _OF_SHAPE_ALONE) and args and type(args[0]) is Datum:
            return usual(args[0].blank(), *args[1:], **options)
        if _is_a_librarys_own(function):
            if (result := self.compute(function, args, options)) is not NotImplemented:
                return result
        as_floats = _takes_floats(function, args)
        operands = _operands(args, as_floats)
        named = dict(zip(options, _operands(list(options.values()), as_floats)))
        if function is np.where and type(args[0]) is Datum:  # a choice by the data is no kink
            with kinks_count_as(Kinks.NONE):
                return usual(*operands, **named)
        if function is np.power and type(args[1]) is Datum and args[1].is_whole_number():
            operands = operands[0], wrap(args[1].pinned())  # it is a product, also at 0
        return usual(*operands, **named)


def _is_a_librarys_own(function: Any) -> bool:
    """A method of any other object would keep that alive, and might find it changed."""
    owner = getattr(function, "__self__", None)
    if isinstance(function, np.ufunc) or isinstance(owner, np.ufunc):
        return "vectorized" not in (owner or function).__name__
    return isinstance(owner, types.ModuleType | None) or is_library_constant(owner)


def _takes_floats(function: Any, args: Any) -> bool:
    if isinstance(function, np.ufunc):
        has_conditions = any(
            isinstance(k, Traced) and ACTIVE.get().are_conditions(k.cells) for k in args
        )
        return not (has_conditions or function.__name__.startswith(_ON_WHOLE_NUMBERS))
    owner = getattr(function, "__self__", None)
    if str(type(owner).__module__).startswith("scipy.stats"):
        return True
    return any(function is known for known in _OF_FLOATS)


def _operands(value: Any, as_floats: bool) -> Any:
    if type(value) is Datum:
        return value.operand(as_floats)
    if type(value) in (tuple, list):
        return type(value)([_operands(item, as_floats) for item in value])
    return value


class Datum(Changing):
    """A number, an array or a table, with its `value` in the call that is being traced."""

    __slots__ = ("_cells", "_pins", "changes", "place", "prologue", "value")
    __pandas_priority__ = 5000

    def __init__(self, prologue: Prologue, place: int, value: Any, changes: bool) -> None:
        if type(value) is np.ndarray:  # a write would have to reach all its views
            (value := value.view()).flags.writeable = False
        fields: tuple[Any, ...] = None, {}, changes, place, prologue, value
        for name, field in zip(self.__slots__, fields):
            object.__setattr__(self, name, field)

    def __setattr__(self, name: str, value: Any) -> None:
        refuse("it changes its data")

    def _pin(self, describe: Callable[[Any], Any]) -> Any:
        if describe not in self._pins:
            self._pins[describe] = describe(self.value)
            self.prologue.write(describe, (Place(self.place),), {}, "pin")
            self.prologue.pins.append(self._pins[describe])
        return self._pins[describe]

    def pinned(self) -> Any:
        """Its value, on which the trace now depends."""
        if state_of not in self._pins:
            self._pin(state_of)
            self.prologue.nbytes += min(getattr(self.value, "nbytes", 0), 1 << 18)
        return self.value

    def blank(self) -> Any:
        """An object of its type and shape."""
        self._pin(layout_of)
        return self.pinned() if is_from_pandas(self.value) else wrap(self.value)

    def example(self) -> Any:
        self._pin(type)
        return self.value

    def is_whole_number(self) -> bool:
        return bool(self._pin(is_whole_number))

    def operand(self, as_floats: bool = False) -> Any:
        """As a traced value if it can be one, and otherwise as a constant."""
        value, recording = self.value, ACTIVE.get()
        if is_from_pandas(value):
            return Traced.labelled(self.pinned()).as_outside_data()
        dtype = np.asarray(value).dtype
        is_real = dtype == np.float64 or (as_floats and dtype.kind in "biuf")
        is_ours = recording is self.prologue.recording()
        if state_of in self._pins or not (self.changes and is_real and is_ours and np.size(value)):
            return wrap(self.pinned())
        if self._cells is None or self._cells[0] != self.prologue.role:
            if self.place >= len(self.prologue.changing) or not isinstance(value, NUMBERS):
                self._pin(layout_of)  # the paths test the type of a number that they lead to
            (cells := self._as_input(np.asarray(value, float))).flags.writeable = False
            object.__setattr__(self, "_cells", (self.prologue.role, cells))
        cells = self._cells[1]
        return Array(cells) if type(value) is np.ndarray else from_cells(cells)

    def _as_input(self, numbers: Floats) -> Floats:
        recording, prologue = ACTIVE.get(), self.prologue
        axis = int(np.argmax(numbers.shape)) if numbers.ndim else 0
        rows = by_rows(numbers, axis)
        prologue.write(by_rows, (Place(self.place), axis), {}, "input")
        if has_nodes(flat := rows.flatten()):
            refuse("it reads uninitialised memory")
        if flat.size >= recording.long:
            step = Rows(flat.size, [(flat, flat.size)], Op.FREEZE)
            step.width, cells = flat.size // len(rows), recording.add_step(step)
            prologue.inputs.append(Input(prologue.role, step, flat.size, len(rows)))
        else:
            prologue.inputs.append(
                Input(prologue.role, recording.size, flat.size, len(rows) if rows.ndim else 1)
            )
            cells = cells_for(recording.add_constants(flat))
        cells = cells.reshape(rows.shape)
        cells = np.moveaxis(cells, 0, axis) if axis else cells
        is_sparse = numbers.ndim > 1 and np.count_nonzero(numbers) < _SPARSE_SHARE * numbers.size
        if is_sparse and recording.variables > _FEW_VARIABLES:
            self._pin(zeros_in)
            return np.where(numbers == 0.0, 0.0, cells)
        return cells

    def _apply(self, function: Any, *args: Any, **options: Any) -> Any:
        """A method or an operator. If it is not of data alone, a traced value does it."""
        result = self.prologue.compute(function, args, options)
        if result is NotImplemented:
            return function(*_operands(args, False), **options)
        return result

    def __getattr__(self, name: str) -> Any:
        value = self.value
        if name.startswith("_"):
            raise AttributeError(name)
        if is_from_pandas(value):
            is_column = not hasattr(type(value), name) and repr(name) in self._pin(column_names)
            if not (is_column or name in _OF_TABLES or name in _OF_LAYOUT):
                return getattr(self.operand(), name)
        elif name in _ON_MEMORY:
            refuse(f"it uses the {name} of its data")
        self._pin(layout_of if name in _OF_LAYOUT else type)
        found = getattr(value, name)
        if name in _OF_LAYOUT:
            return found
        if callable(found) and name not in ("iloc", "loc"):
            return partial(self._method, name)
        return self._apply(getattr, self, name)

    def _method(self, name: str, *args: Any, **options: Any) -> Any:
        if "inplace" in options:
            refuse("it changes its data")
        if name == "dot" and type(self.value) is np.ndarray:
            return Traced.call_numpy(np.dot, self, *args, **options)
        return self._apply(call_method, self, name, *args, **options)

    def __getitem__(self, index: Any) -> Any:
        return self._apply(operator.getitem, self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        refuse("it changes its data")

    def __len__(self) -> int:
        return int(self._pin(len))

    def __iter__(self) -> Iterator[Any]:
        if is_from_pandas(self.value):
            return iter(self.operand())
        return iter([self[k] for k in range(len(self))])

    def __contains__(self, item: Any) -> bool:
        return bool(self._apply(operator.contains, self, item))

    def __bool__(self) -> bool:
        return bool(self._pin(bool))

    def __float__(self) -> float:
        return float(self.pinned())

    def __int__(self) -> int:
        return int(self._pin(int))

    def __complex__(self) -> complex:
        return complex(self.pinned())

    def __index__(self) -> int:
        return operator.index(self.pinned())

    def __hash__(self) -> int:
        return hash(self.pinned())

    def __round__(self, *digits: Any) -> Any:
        return self._apply(round, self, *digits)

    def __format__(self, specification: str) -> str:
        return format(self.pinned(), specification)

    def __repr__(self) -> str:
        return repr(self.pinned())

    def __str__(self) -> str:
        return str(self.pinned())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.pinned(), dtype)

    def __copy__(self) -> "Datum":
        return self

    def __deepcopy__(self, memo: Any) -> "Datum":
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return Traced.__array_ufunc__(self, ufunc, method, *args, **options)  # type: ignore[attr-defined]

    def __array_function__(self, function: Any, kinds: Any, args: Any, options: Any) -> Any:
        return Traced.call_numpy(function, *args, **options)


def _binary(apply: Any, ufunc: np.ufunc, is_reflected: bool) -> Callable[[Datum, Any], Any]:
    def method(self: Datum, other: Any) -> Any:
        args = (other, self) if is_reflected else (self, other)
        if type(other) in (list, tuple) and not np.ndim(self.value):  # as in ``[0.0] * count``
            return apply(*(k.pinned() if k is self else k for k in args))
        if type(other) is Datum or type(other) is Array or not isinstance(other, Traced):
            if (result := self.prologue.compute(apply, args, {})) is not NotImplemented:
                return result
        if isinstance(other, Traced) and not is_from_pandas(self.value):
            return Traced.call_numpy(ufunc, *args)
        return apply(*_operands(args, False))

    return method


def _in_place(self: Datum, other: Any) -> Any:
    if isinstance(self.example(), NUMBERS):
        return NotImplemented
    refuse("it changes its data")


def _add_operators() -> None:
    arithmetic = (
        "add:add sub:subtract mul:multiply truediv:divide pow:power floordiv:floor_divide "
        "mod:remainder matmul:matmul and:bitwise_and or:bitwise_or xor:bitwise_xor "
        "lshift:left_shift rshift:right_shift"
    ).split()
    comparisons = "lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal".split()
    for pair in arithmetic + comparisons:
        name, ufunc = pair.split(":")
        made = partial(_binary, getattr(operator, f"__{name}__"), getattr(np, ufunc))
        setattr(Datum, f"__{name}__", made(False))
        if pair in arithmetic:
            setattr(Datum, f"__r{name}__", made(True))
            setattr(Datum, f"__i{name}__", _in_place)
    for name in ("neg", "pos", "abs", "invert"):
        unary = getattr(operator, name)
        setattr(Datum, f"__{name}__", lambda self, unary=unary: self._apply(unary, self))


_add_operators()
