"""What a traced function gets for builtins and for the functions of libraries.

Traced values go only to code that is known to keep nothing, and nothing is called that might give
another answer the next time.
"""

import builtins
import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import FunctionType
from typing import Any, NoReturn

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import ACTIVE, refuse
from pdip_numba.derivatives.tracing._values import (
    CELL_TYPES,
    NUMBERS,
    Array,
    Changing,
    Deferred,
    Scalar,
    StandIn,
    Traced,
    cells_of,
    is_traced,
    real_object,
    unwrap,
    wrap,
)
from pdip_numba.derivatives.tracing.control._conditions import all_of, any_of
from pdip_numba.derivatives.tracing.libraries._callbacks import call_shielded
from pdip_numba.derivatives.tracing.libraries._dispatch import (
    adapter_for,
    call_traced,
    call_with_callback,
)
from pdip_numba.derivatives.tracing.libraries._numpy._calls import (
    call_numpy,
    call_ufunc,
    rule_for,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import extreme, ufunc_name
from pdip_numba.derivatives.tracing.sandbox._effects import note_effect, open_file, output_call

# These work on any object through its operators, and have no state.
TRANSPARENT = frozenset(
    "builtins operator _operator itertools functools _functools collections copy typing numbers "
    "dataclasses abc enum contextlib warnings fractions".split()
)
_NUMERICAL = frozenset({"numpy", "scipy", "pandas", "math", "cmath"})
_FILES = frozenset("save savez savez_compressed savetxt load loadtxt genfromtxt fromfile".split())
_READERS = ("read_", "load", "open", "fromregex", "now", "utcnow", "today")
_READING_MODULES = ("scipy.io", "scipy.datasets", "pandas.io")
_GENERATORS = frozenset({"default_rng", "RandomState", "Random"})


def package_of(thing: Any) -> str:
    """The top-level package that defines a function or class."""
    if isinstance(thing, FunctionType):  # a decorator may have copied `__module__` from elsewhere
        module = thing.__globals__.get("__name__")
    else:
        module = getattr(thing, "__module__", None) or type(thing).__module__
    return str(module).partition(".")[0]


def is_library(package: str) -> bool:
    """Whether this package is called as it is. Any other's functions are traced like the user's."""
    return package in _NUMERICAL or package == "numba" or package in sys.stdlib_module_names


def is_numerical(value: Any) -> bool:
    """Whether this object's class is one of NumPy's, SciPy's or pandas', or derives from one."""
    return any(package_of(base) in _NUMERICAL for base in type(value).__mro__)


class Ufunc:
    def __init__(self, ufunc: np.ufunc) -> None:
        self._ufunc = ufunc

    def __call__(self, *args: Any, **options: Any) -> Any:
        return call_ufunc(self._ufunc, "__call__", *args, **options)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._ufunc, name)
        return partial(call_ufunc, self._ufunc, name) if callable(found) else found


def math_function(function: Callable[..., Any]) -> Callable[..., Any]:
    name = function.__name__
    twin = ufunc_name(name)

    def call(*args: Any, **options: Any) -> Any:
        if name in ("fsum", "prod"):
            args = (list(args[0]),)
        if (prologue := ACTIVE.get().reads.prologue) and prologue.is_among(args, options):
            return prologue.call(function, args, options, call)
        if type(args[0]) is not Scalar and not is_traced(args):
            return function(*args, **options)
        if name in ("fsum", "prod"):
            return call_numpy(np.sum, *args) if name == "fsum" else math.prod(*args, **options)
        if name == "dist":
            return call_numpy(np.linalg.norm, call_numpy(np.subtract, *args))
        rule = rule_for(twin, ())
        return rule(*args) if rule else refuse(f"it calls math.{name}, which cannot be traced")

    return call


def call_library(function: Any, owner: Any, is_local: bool, args: Any, options: Any) -> Any:
    """Call a library's function, or a method of `owner`, which `is_local` if this trace made it."""
    name = getattr(function, "__name__", type(function).__name__)
    source = function if owner is None else owner if isinstance(owner, type) else type(owner)
    package, module = package_of(source), str(getattr(source, "__module__", ""))
    if stand_in := output_call(package, name):
        return stand_in(*args, **options)
    if "random" in module or name.startswith("rand") or name == "rvs":
        is_seeded = name in _GENERATORS and any(a is not None for a in (*args, *options.values()))
        if not is_seeded and not (is_local and "random" in module):
            refuse("it draws random numbers")
    elif package not in _NUMERICAL or name in _FILES:
        shown = name if owner is None else f"{source.__name__}.{name}"
        refuse(f"it calls {shown}, which is foreign code or has effects")
    if name.startswith(_READERS) or name.endswith("File") or module.startswith(_READING_MODULES):
        ACTIVE.get().reads.outside()
    if package == "numpy" and owner is None:
        return call_numpy(function, *args, **options)
    if owner is None and name in getattr(adapter := adapter_for(module), "CALLERS", ()):
        return call_with_callback(adapter, function, args, options, _call_plainly)
    return _call_plainly(function, owner, args, options)


def _call_plainly(function: Any, owner: Any, args: Any, options: Any) -> Any:
    if (prologue := ACTIVE.get().reads.prologue) and prologue.is_among(args, options):
        return prologue.call(
            function, args, options, lambda *a, **k: _call_plainly(function, owner, a, k)
        )
    if not is_traced([args, options]):
        # Copies, both ways: either side may keep an array, and traced values are written to ours.
        plain = _copied(unwrap(args, []))
        return wrap(_copied(call_shielded(function, plain, unwrap(options, []))))
    return call_traced(function, owner, args, options)


def _copied(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if type(value) is np.ndarray and value.flags.writeable else value


def vectorize(pyfunc: Any, otypes: Any = None, *, cache: bool = False) -> Callable[..., Any]:
    """`np.vectorize`. Its `cache` only saves a call."""
    if otypes is None or all(np.dtype(real_object(kind)) in CELL_TYPES for kind in otypes):
        return vectorized(pyfunc)

    def call(*args: Any) -> Any:
        return call_numpy(np.asarray, vectorized(pyfunc)(*args), real_object(otypes[0]))

    return call


def vectorized(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of scalars, applied entry by entry."""

    def call(*args: Any) -> Any:
        arrays = np.broadcast_arrays(*(np.asarray(unwrap(value, [])) for value in args))
        results = [function(*map(wrap, items)) for items in zip(*(a.flat for a in arrays))]
        return wrap(np.array(unwrap(results, [])).reshape(arrays[0].shape)[()])

    return call


def _extreme(builtin: Any, op: Op, ufunc: np.ufunc, *args: Any, **options: Any) -> Any:
    if (prologue := ACTIVE.get().reads.prologue) and prologue.is_among(args, options):
        return prologue.call(builtin, args, options, partial(_extreme, builtin, op, ufunc))
    if len(args) == 1 and isinstance(args[0], Array) and args[0].ndim == 1 and not options:
        return call_ufunc(ufunc, "reduce", args[0])
    items = list(args[0]) if len(args) == 1 else args
    if options.get("key") or not is_traced(items) or any(type(i) in (list, tuple) for i in items):
        return builtin(items, **options)
    return reduce(partial(extreme, op), items)


def _sum(items: Any, /, start: Any = 0) -> Any:
    if isinstance(items, Changing) and (prologue := ACTIVE.get().reads.prologue):
        return prologue.call(sum, (items, start), {}, _sum)
    if isinstance(items, Deferred):
        return start + call_numpy(np.sum, items)
    if not isinstance(items, Array):
        items = list(items)
        kinds = set(map(type, items))
        if len(items) < 64 or Scalar not in kinds or not kinds <= NUMBERS | {Scalar}:
            return sum(items, start)
    cells = cells_of(items)
    return start + call_numpy(np.sum, Array(cells), 0) if len(cells) else start


def _as_in_a_real_call(value: Any) -> Any:
    if isinstance(value, Traced):
        return np.float64(0.0) if isinstance(value, Scalar) else value.cells
    return value.example() if isinstance(value, Changing) else real_object(value)


def _has_attribute(value: Any, name: str) -> bool:
    if real_object(value) is value:
        return hasattr(_as_in_a_real_call(value), name)
    return hasattr(value, name) and hasattr(real_object(value), name)  # the first notes the read


def _real_classes(classes: Any) -> Any:
    return tuple(map(_real_classes, classes)) if type(classes) is tuple else real_object(classes)


class _Conversion(StandIn):
    """`float`, `int` or `complex`. NumPy takes it for a type by its `dtype`."""

    def __init__(self, real: type, convert: Callable[..., Any]) -> None:
        self._real, self._convert, self.dtype = real, convert, np.dtype(real)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if (prologue := ACTIVE.get().reads.prologue) and prologue.is_among(args, options):
            return prologue.call(self._real, args, options, self)
        if any(isinstance(value, Traced) for value in args) and is_traced(args):
            return self._convert(*args)
        return self._real(*args, **options)

    def __eq__(self, other: Any) -> bool:
        return bool(real_object(other) == self._real)

    def __hash__(self) -> int:
        return hash(self._real)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __or__(self, other: Any) -> Any:
        return self._real | real_object(other)

    __ror__ = __or__


def _to_float(value: Any) -> Any:
    return wrap(cells_of(value).item())


def _to_int(value: Any) -> Any:
    """A right side may count intervals of time. Elsewhere a whole number is a jump."""
    is_truth = ACTIVE.get().are_conditions(cells_of(value))
    if not (is_truth or ACTIVE.get().is_inner):
        return int(value)
    return _to_float(value.astype(int))


def _length(value: Any) -> Any:
    return value.traced_length() if hasattr(type(value), "traced_length") else len(value)


def _refusing(reason: str) -> Callable[..., NoReturn]:
    return lambda *args, **options: refuse(reason)


BUILTINS: dict[str, Any] = {
    **vars(builtins),
    "min": partial(_extreme, min, Op.MINIMUM, np.minimum),
    "max": partial(_extreme, max, Op.MAXIMUM, np.maximum),
    "sum": _sum,
    "float": _Conversion(float, _to_float),
    "int": _Conversion(int, _to_int),
    "len": _length,
    "any": any_of,
    "all": all_of,
    "complex": _Conversion(complex, lambda real, imaginary=0.0: real + 1j * imaginary),
    "isinstance": lambda value, kind: isinstance(_as_in_a_real_call(value), _real_classes(kind)),
    "issubclass": lambda kind, base: issubclass(real_object(kind), _real_classes(base)),
    "hasattr": _has_attribute,
    "print": note_effect,
    "input": _refusing("it reads input"),
    "open": open_file,
}
