"""What a function sees in place of numbers and arrays while it is traced.

A `Scalar` always depends on the inputs. An `Array` stands for any float64 or complex128 array,
constant or not, since a traced value may be assigned to it later. Both hand their arithmetic to
`call_numpy`.
"""

import dis
import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import COMPARISONS
from pdip_numba.derivatives.primitives import Op, Trait, having
from pdip_numba.derivatives.tracing._long import record_map
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    SANDBOX_MARK,
    WRITES_OUTSIDE,
    cell_for,
    cells_for,
    has_nodes,
    node_in,
    refuse,
)

NUMBERS = frozenset({float, int, np.float64, np.int64, np.int32})
CELL_TYPES = (np.dtype(np.float64), np.dtype(np.complex128))
_PANDAS_VIEWS = ("Indexer", "GroupBy", "Groupby", "Rolling", "Expanding", "Window", "Resampler")
_REMAINDER = next(
    bytes([step.opcode, step.arg or 0])
    for step in dis.get_instructions(lambda a, b: a % b)
    if step.opname == "BINARY_OP"
)
_TINY = 6  # entries
_KINKS = having(Trait.KINKED)
# Methods that are the NumPy function of the same name, and methods that only move cells about.
_AS_FUNCTION = frozenset(
    "sum prod mean var std cumsum cumprod max min any all dot clip trace take repeat round "
    "conj conjugate argmax argmin argsort nonzero".split()
)
_ON_CELLS = frozenset("reshape ravel flatten copy transpose swapaxes squeeze diagonal".split())
_ON_MEMORY = frozenset("base data ctypes setflags tofile dump".split())
_LAYOUT = frozenset("shape ndim size dtype itemsize nbytes strides flags T mT real imag".split())


class Traced:
    """What scalars and arrays share. `_operators` adds the operators and NumPy's protocols."""

    __slots__ = ()
    cells: Floats
    call_numpy: Callable[..., Any]
    labelled: Callable[..., Any]  # makes the stand-in for one of pandas' objects
    decide: Callable[[Any, FrameType], bool]  # these three are from `control`
    read_at: Callable[[Any, Any], Any]
    write_at: Callable[[Any, Any, Any], None]
    __add__: Callable[..., Any]
    __sub__: Callable[..., Any]
    __mul__: Callable[..., Any]
    __rmul__: Callable[..., Any]
    __rsub__: Callable[..., Any]
    __truediv__: Callable[..., Any]
    __matmul__: Callable[..., Any]
    __neg__: Callable[..., Any]
    __pandas_priority__ = 5000  # so that pandas leaves ``series * traced`` to us

    def _numbers(self, otherwise: str) -> Floats:
        if has_nodes(self.cells):
            refuse(otherwise.format(inputs=ACTIVE.get().inputs_behind(self.cells)))
        return self.cells

    def __bool__(self) -> bool:
        frame, cells = sys._getframe(1), self.cells
        is_for_user = SANDBOX_MARK in frame.f_globals and cells.dtype.kind == "f"
        if is_for_user and cells.size == 1 and has_nodes(cells):
            return self.decide(self, frame)
        return bool(self._numbers("it branches on {inputs}"))

    def __float__(self) -> float:
        if has_nodes(self.cells) and _is_formatting(sys._getframe(1)):
            return math.nan
        return float(self._numbers("it converts a value that depends on {inputs} to a float"))

    def __int__(self) -> int:
        if has_nodes(self.cells) and _is_formatting(sys._getframe(1)):
            return 0
        return int(self._numbers("it converts a value that depends on {inputs} to an integer"))

    def __complex__(self) -> complex:
        return complex(self._numbers("it converts a value that depends on {inputs} to complex"))

    def __index__(self) -> int:
        if SANDBOX_MARK in (frame := sys._getframe(1)).f_globals:
            ACTIVE.get().branches.rewriting.needed.add(frame.f_code)
        self._numbers("it uses an index that depends on {inputs}")
        raise TypeError("an array of floats is not an index")

    def __hash__(self) -> int:
        return hash(self._numbers("it looks up a value that depends on {inputs}"))

    def __round__(self, digits: int | None = None) -> Any:
        return Unseen("it calls round, which cannot be traced")

    def __format__(self, specification: str) -> str:
        """The text is never seen, since the real function does any printing."""
        return "<traced value>" if has_nodes(self.cells) else format(self.cells, specification)

    def __repr__(self) -> str:
        return format(self) if ACTIVE.get(None) else "<traced value>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if has_nodes(self.cells) and (dtype is None or dtype == np.dtype(object)):
            return as_objects(self.cells)
        numbers = self._numbers("it stores {inputs} in an array that cannot be traced")
        return np.array(numbers, dtype)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __getattr__(self, name: str) -> Any:
        if name in _LAYOUT:
            return wrap(getattr(self.cells, name))
        if name in _ON_CELLS:
            return lambda *args, **options: wrap(getattr(self.cells, name)(*args, **options))
        if name in _AS_FUNCTION:
            return partial(self.call_numpy, getattr(np, name), self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            if isinstance(self, Scalar) and isinstance(getattr(np, name, None), np.ufunc):
                # This is how NumPy applies a ufunc to an array of objects.
                return partial(self.call_numpy, getattr(np, name), self)
            raise AttributeError(f"an array has no attribute {name!r}")
        if name in _ON_MEMORY:
            refuse(f"it uses an array's {name}, which cannot be traced")
        found = getattr(self._numbers(f"it uses an array's {name}, which cannot be traced"), name)
        return partial(self.call_numpy, found) if callable(found) else wrap(found)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        dtype = np.dtype(real_object(dtype))
        if dtype.kind in "fi" and ACTIVE.get().are_conditions(self.cells):
            return node(Op.MULTIPLY, self, 1.0, is_kink=True)
        if dtype.kind == "i" and ACTIVE.get().is_inner and has_nodes(self.cells):
            return self.call_numpy(np.trunc, self)
        if dtype not in CELL_TYPES:
            self._numbers(f"it converts a value that depends on {{inputs}} to {dtype}")
        return wrap(self.cells.astype(dtype, *args, **options))

    def item(self, *index: Any) -> Any:
        return wrap(self.cells.item(*index))

    def tolist(self) -> Any:
        return wrap(self.cells.tolist())


class Scalar(Traced):
    __slots__ = ("node",)

    def __init__(self, node: int) -> None:
        self.node = node

    @property
    def cells(self) -> Floats:  # type: ignore[override]
        return cells_for(self.node)


class ComplexScalar(Traced):
    __slots__ = ("cells",)

    def __init__(self, cell: complex) -> None:
        self.cells = np.array(cell)


class Array(Traced):
    __slots__ = ("cells",)

    def __init__(self, cells: Floats) -> None:
        self.cells = cells

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Any]:
        return map(wrap, self.cells)

    def __contains__(self, value: Any) -> bool:
        return bool(self.call_numpy(np.equal, self, value).any())

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and self.cells.ndim == 1:  # the short cut for loops
            if type(cell := self.cells.item(index)) is float and cell != cell:
                if (found := node_in(cell)) >= 0:
                    return Scalar(found)
        if type(index) is int:
            return wrap(self.cells[index])
        if (prologue := ACTIVE.get().reads.prologue) and prologue.is_among([index]):
            if (taken := prologue.take(self, index)) is not NotImplemented:
                return taken
        found_in_index: list[Floats] = []
        plain = unwrap(index, found_in_index)
        return self.read_at(self, index) if found_in_index else wrap(self.cells[plain])

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self.cells.flags.writeable:
            refuse(WRITES_OUTSIDE)
        if type(index) is int and type(value) is Scalar:
            self.cells[index] = cell_for(value.node)
        elif type(index) is not int and is_traced(index):
            self.write_at(self, index, value)
        else:
            is_complex = self.cells.dtype.kind == "c"
            self.cells[plain_index(index)] = any_cells_of(value) if is_complex else cells_of(value)

    def sort(self, axis: int = -1, **options: Any) -> None:
        self[...] = self.call_numpy(np.sort, self, axis, **options)

    def fill(self, value: Any) -> None:
        self[...] = value

    @property
    def flat(self) -> Any:
        if not self.cells.flags.c_contiguous:
            refuse("it uses flat on an array that is not contiguous")
        return Array(self.cells.reshape(-1))


class Indexable(np.ndarray):
    """Constant integers or booleans, where parameters may index them. NumPy's own would refuse."""

    def __getitem__(self, index: Any) -> Any:
        if type(index) is not int and is_traced(index):
            return Traced.read_at(self, index)
        return super().__getitem__(index)

    def take(self, *args: Any, **options: Any) -> Any:
        return Traced.call_numpy(np.take, self, *args, **options)


class Deferred(Traced):
    """A traced value that is no array of cells, and takes over the calls that it is given to."""

    __slots__ = ()
    call_function: Callable[..., Any]
    call_ufunc: Callable[..., Any]


class Unseen:
    """A number that the trace does not have, such as the time. It may only be shown or stored."""

    __array_ufunc__ = None

    def __init__(self, why: str) -> None:
        self._why = why

    def _same(self, *_: Any) -> "Unseen":
        return self

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        refuse(self._why)

    def __format__(self, specification: str) -> str:
        return "<unknown value>"

    def __float__(self) -> float:
        return math.nan if _is_formatting(sys._getframe(1)) else self._refuse()

    def __int__(self) -> int:
        return 0 if _is_formatting(sys._getframe(1)) else self._refuse()

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __round__ = _same
    __bool__ = __array__ = __index__ = __hash__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __eq__ = __ne__ = __rtruediv__ = __pow__ = __neg__ = __abs__ = _refuse


UNSEEN = Unseen("its result depends on the clock, or on a routine's count or estimate of its error")


def _is_formatting(frame: FrameType) -> bool:
    """Whether the user's code is at a `%`, which converts a traced value only to make text."""
    instruction = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
    return SANDBOX_MARK in frame.f_globals and instruction == _REMAINDER


class StandIn:
    """The base of what the sandbox puts in place of other objects."""

    __slots__ = ("__dict__", "_real")


class Changing:
    """The base of `_data.Datum`: data that differ from call to call."""

    __slots__ = ()
    operand: Callable[[], Any]  # gives it as a traced value or as a constant
    example: Callable[[], Any]  # gives something of its real type


def real_object(value: Any) -> Any:
    return object.__getattribute__(value, "_real") if issubclass(type(value), StandIn) else value


def wrap(value: Any) -> Any:
    """Cells, or what NumPy returned, in the form that the traced function sees."""
    kind = type(value)
    if kind is np.float64 or kind is float:
        return value if value == value or (found := node_in(value)) < 0 else Scalar(found)
    if kind is np.ndarray:
        if value.dtype == object and any(isinstance(item, Traced) for item in value.flat):
            return Array(any_cells_of(value))
        if value.dtype in CELL_TYPES:
            return Array(value)
        is_indexed = value.dtype.kind in "biu" and getattr(ACTIVE.get(None), "takes_indices", False)
        return value.view(Indexable) if is_indexed else value
    if kind is np.complex128 or kind is complex:
        return ComplexScalar(value) if value != value and has_nodes(np.array(value)) else value
    if is_pandas(value):
        return Traced.labelled(value, may_hold_nodes=True)
    return kind(map(wrap, value)) if kind is tuple or kind is list else value


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame, or something through which one can be reached."""
    if type(value) is np.ndarray or type(value) in NUMBERS:
        return False
    kind = type(value)
    return str(kind.__module__).startswith("pandas") and (
        hasattr(kind, "iloc") or kind.__name__.endswith(_PANDAS_VIEWS)
    )


def unwrap(value: Any, found: list[Any]) -> Any:
    """The opposite of `wrap`. The cells that depend on the inputs are also added to `found`."""
    kind = type(value)
    if kind is list or kind is tuple:
        return kind([item if type(item) in NUMBERS else unwrap(item, found) for item in value])
    if issubclass(kind, Scalar):
        found.append(cell := cell_for(value.node))
        return cell
    if kind is ComplexScalar:
        found.append(value.cells)
        return value.cells[()]
    if issubclass(kind, Array):
        if has_nodes(value.cells):
            found.append(value.cells)
        return value.cells
    if issubclass(kind, Deferred):
        found.append(value)
        return value
    if kind is Indexable:
        return value.view(np.ndarray)
    if kind is np.ndarray and value.dtype == object:
        before, items = len(found), unwrap(value.tolist(), found)
        return _as_cells(np.array(items)) if len(found) > before else value
    if kind is dict:
        return {key: unwrap(item, found) for key, item in value.items()}
    if issubclass(kind, Changing):
        return unwrap(value.operand(), found)
    if issubclass(kind, StandIn):
        stand_in, value = value, real_object(value)
        if isinstance(value, Deferred):
            found.append(value)
        elif is_pandas(value):
            found += stand_in.traced_cells()
        else:
            ACTIVE.get().reads.whole(value)
    if isinstance(value, tuple):  # a named one
        return tuple.__new__(type(value), unwrap(tuple(value), found))
    return value


def is_traced(value: Any) -> bool:
    """Whether anything in `value` depends on the inputs."""
    found: list[Floats] = []
    unwrap(value, found)
    return bool(found)


def is_complex(value: Any) -> bool:
    if isinstance(value, Traced):
        return not isinstance(value, Scalar) and value.cells.dtype.kind == "c"
    if type(value) in (list, tuple):
        return any(map(is_complex, value))
    return isinstance(value, complex) or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def plain_index(index: Any) -> Any:
    found: list[Floats] = []
    index = unwrap(index, found)
    if found:
        inputs = (
            "x"
            if isinstance(found[0], Deferred)
            else ACTIVE.get().inputs_behind(np.asarray(found[0]))
        )
        refuse(f"it uses an index or mask that depends on {inputs}")
    return index


def any_cells_of(value: Any) -> Any:
    """Real or complex."""
    if isinstance(value, Traced):
        return value.cells
    value = unwrap(value, [])
    if type(value) is not np.ndarray and hasattr(value, "__array_priority__"):
        # A matrix or a masked array has its own arithmetic. Labels have been seen to already.
        if not (isinstance(value, np.generic) or is_pandas(value)):
            refuse(f"it computes with a {type(value).__name__}, which cannot be traced")
    return _as_cells(np.asarray(value))


def _as_cells(array: Any) -> Any:
    return array.astype(CELL_TYPES[array.dtype.kind == "c"], copy=False)


def cells_of(value: Any) -> Floats:
    cells = any_cells_of(value)
    if cells.dtype.kind == "c":
        refuse("it uses complex numbers where they cannot be traced")
    return cells


def from_cells(cells: Any) -> Any:
    """An array, or what NumPy would give for one with no axes."""
    return Array(cells) if cells.ndim else wrap(cells[()])


def from_nodes(nodes: Any) -> Any:
    return Array(cells_for(nodes)) if np.ndim(nodes) else Scalar(int(nodes))


def nodes_of(value: Any) -> Any:
    if isinstance(value, Scalar):
        return np.array(value.node, np.int32)
    if type(value) in NUMBERS:
        return np.array(ACTIVE.get().constant(float(value)), np.int32)
    return ACTIVE.get().nodes_of(cells_of(value))


def as_objects(cells: Floats) -> Any:
    """A read-only array of scalars and floats, on which NumPy's own algorithms can run."""
    objects = np.fromiter(map(wrap, cells.flat), object, cells.size).reshape(cells.shape)
    objects.flags.writeable = False
    return objects


def node(op: Op, a: Any, b: Any = None, *, is_kink: bool = False) -> Any:
    """Record one operation, entry by entry. A unary one has no `b`."""
    recording = ACTIVE.get()
    recording.operations += 1
    if recording.operations > recording.most_operations:
        recording.require_time()
    if op in COMPARISONS:
        recording.has_conditions = True
    elif is_kink := is_kink or op in _KINKS:
        recording.note_kink()
    if type(a) is Scalar and (b is None or type(b) is Scalar):
        return Scalar(recording.add(op, a.node, a.node if b is None else b.node))
    if type(a) is Scalar and type(b) in NUMBERS:
        return Scalar(recording.add(op, a.node, recording.constant(float(b))))
    if type(b) is Scalar and type(a) in NUMBERS:
        return Scalar(recording.add(op, recording.constant(float(a)), b.node))
    if op == Op.SUBTRACT and recording.maxima:
        recording.note_subtraction(cells_of(b), cells_of(a).size)
    given = [k if type(k) in NUMBERS else cells_of(k) for k in ((a,) if b is None else (a, b))]
    if (spread := np.broadcast(*given)).size >= recording.long:
        steps = len(recording.steps)
        result = record_map(op, [np.asarray(k, float) for k in given], spread.shape)
        if is_kink:
            recording.note_kinked_steps(steps)
        return Array(result)
    if spread.size <= _TINY:  # where plain Python is quicker than NumPy
        entries = spread if b is not None else ((k,) for k in np.ravel(given[0]).tolist())
        nodes = [[recording.node_of(cell) for cell in operands] for operands in entries]
        cells = [cell_for(recording.add(op, own[0], own[-1])) for own in nodes]
        return from_cells(np.array(cells).reshape(spread.shape))
    many = [nodes_of(k) if type(k) in NUMBERS else recording.nodes_of(k) for k in given]
    return from_nodes(recording.add_many(op, many[0], many[-1]))


def freeze(a: Any) -> Any:
    """The same value, with no derivative."""
    return node(Op.FREEZE, a) if is_traced(a) else a
