"""Calls of NumPy and SciPy during a trace, and the operators that lead to them.

With constant arguments a function is simply called. Otherwise it has a rule, or only moves cells
about, or is tried on arrays of objects, where NumPy's own algorithm does scalar arithmetic.
"""

import importlib
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.scalar._operations import Op
from pdip_numba.derivatives.tracing._record import ACTIVE, Untraceable, has_nodes, refuse
from pdip_numba.derivatives.tracing._values import (
    CELL_TYPES,
    NUMBERS,
    Array,
    Scalar,
    Traced,
    any_cells_of,
    as_objects,
    cells_of,
    is_pandas,
    is_traced,
    real_object,
    unwrap,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy import _complex as complex_rules
from pdip_numba.derivatives.tracing.libraries._numpy import _linalg as linalg
from pdip_numba.derivatives.tracing.libraries._numpy import _reductions as reductions
from pdip_numba.derivatives.tracing.libraries._numpy._complex import is_complex
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import ELEMENTWISE, where
from pdip_numba.derivatives.tracing.libraries._numpy._products import (
    PRODUCTS,
    matmul,
    sparse_product,
)
from pdip_numba.derivatives.tracing.libraries._scipy import _interpolate as interpolation
from pdip_numba.derivatives.tracing.libraries._scipy import _special as special
from pdip_numba.derivatives.tracing.libraries._scipy._geometry import (
    cumulative_trapezoid,
    distances,
    pairwise_distances,
)


def _functions(names: str) -> list[Any]:
    return [getattr(np, name) for name in names.split() if hasattr(np, name)]


# Functions that only move cells about, and which of their positional arguments may be traced.
_MOVES: dict[Any, Any] = {
    **dict.fromkeys(
        _functions(
            "array asarray asanyarray ascontiguousarray asfortranarray copy real reshape ravel "
            "squeeze expand_dims transpose matrix_transpose swapaxes moveaxis broadcast_to flip "
            "fliplr flipud rot90 roll tile repeat resize take take_along_axis delete concatenate "
            "stack hstack vstack dstack column_stack block split array_split hsplit vsplit unstack "
            "diag diagflat diagonal tril triu permute_dims concat imag"
        ),
        (0,),
    ),
    **dict.fromkeys(_functions("append full_like"), (0, 1)),
    **dict.fromkeys(_functions("atleast_1d atleast_2d atleast_3d broadcast_arrays"), range(64)),
    np.meshgrid: range(64),
    np.insert: (0, 2),
    np.full: (1,),
    np.compress: (1,),
    np.lib.stride_tricks.sliding_window_view: (0,),
}
_WRITES = {np.copyto: (0, 1), np.fill_diagonal: (0, 1), np.put: (0, 2), np.putmask: (0, 2)}
_IGNORING_VALUES = frozenset(
    _functions(
        "shape ndim size isscalar iscomplexobj isrealobj result_type zeros_like ones_like "
        "diag_indices_from tril_indices_from triu_indices_from"
    )
)
_COPYING_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")
_COMBINING = {
    "add": Op.ADD,
    "multiply": Op.MULTIPLY,
    "maximum": Op.MAXIMUM,
    "minimum": Op.MINIMUM,
}
_UFUNCS = {**ELEMENTWISE, **special.UFUNCS, "matmul": matmul}
_UFUNCS["vecdot"] = lambda a, b: np.sum(np.multiply(a, b), -1)
_UFUNCS["matvec"] = lambda a, b: matmul(a, Array(cells_of(b)[..., None]))[..., 0]
_RULES: dict[Any, Any] = {
    **reductions.REDUCTIONS,
    **PRODUCTS,
    **linalg.NUMPY,
    np.angle: complex_rules.angle,
}
_RULES |= {np.i0: special.UFUNCS["i0"], np.interp: interpolation.interp}
_SCIPY_RULES: dict[str, dict[str, Any]] = {
    "scipy.special": special.FUNCTIONS,
    "scipy.linalg": {**linalg.SCIPY, "norm": np.linalg.norm},
    "scipy.integrate": {"trapezoid": np.trapezoid, "cumulative_trapezoid": cumulative_trapezoid},
    "scipy.interpolate": {"splev": interpolation.splev},
    "scipy.stats": {"entropy": special.FUNCTIONS["entropy"]},
    "scipy.spatial": {"cdist": distances, "pdist": pairwise_distances},
}
_SCIPY_MOVES = frozenset("block_diag toeplitz circulant hankel squareform".split())


def rule_for(name: str, args: Any) -> Callable[..., Any] | None:
    """The rule for the ufunc of this name, given these arguments."""
    return complex_rules.ufunc_rule(name) if is_complex(args) else _UFUNCS.get(name)


def call_numpy(function: Any, /, *args: Any, **options: Any) -> Any:
    if isinstance(function, np.ufunc):
        return call_ufunc(function, "__call__", *args, **options)
    found: list[Floats] = []
    plain, plain_options = unwrap(args, found), unwrap(options, found)
    if function is np.empty or function is np.empty_like:
        result = function(*plain, **plain_options)
        result[...] = np.nan if result.dtype == np.float64 else np.zeros((), result.dtype)
        return wrap(result)
    if function is np.piecewise and np.asarray(plain[0]).dtype == np.float64:
        return _RULES[function](*args, **options)  # its pieces may hold traced values unseen
    if not found or function in _IGNORING_VALUES:
        return wrap(function(*plain, **plain_options))
    if function not in _MOVES and (labelled := _first_labelled([*plain, *plain_options.values()])):
        return labelled.call_function(function, args, options)
    if options.get("out") is not None:
        out = options.pop("out")
        return reductions.store(call_numpy(function, *args, **options), out)
    name = getattr(function, "__name__", "a function")
    if function is np.pad and not options.keys() - {"mode", "pad_width"}:
        if options.get("mode", args[2] if len(args) > 2 else "constant") in _COPYING_PADS:
            return wrap(function(*plain, **plain_options))
    package = ".".join((getattr(function, "__module__", None) or "").split(".")[:2])
    if package.startswith("scipy") and name in _SCIPY_MOVES:
        return _moved(name, function(*plain, **_unchecked(name, plain_options)))
    if function in _MOVES or function in _WRITES:
        allowed = _MOVES.get(function) or _WRITES[function]
        others = [value for k, value in enumerate(args) if k not in allowed]
        if is_traced([others, options]) or (function in _WRITES and not isinstance(args[0], Array)):
            refuse(f"it calls {name} in a way that cannot be traced")
        return _moved(name, function(*plain, **plain_options))
    rule = _RULES.get(function) or _SCIPY_RULES.get(package, {}).get(name)
    if is_complex(args):
        rule = complex_rules.FUNCTIONS.get(function, rule)
    if rule is None and (rule := interpolation.polynomial_rule(function)) is None:
        return _call_on_objects(function, name, args, options)
    return rule(*args, **_without_defaults(options))


def _first_labelled(values: Any) -> Any:
    """The module that traces pandas, if one of these is a Series or a DataFrame."""
    return _pandas() if any(map(is_pandas, values)) else None


def _pandas() -> Any:
    return importlib.import_module(
        "pdip_numba.derivatives.tracing.libraries._pandas._methods"
    )  # pandas is an extra


def _unchecked(name: str, options: dict[str, Any]) -> dict[str, Any]:
    return {**options, "checks": False} if name == "squareform" else options  # cells are NaN


def _moved(name: str, result: Any) -> Any:
    for part in result if isinstance(result, list | tuple) else [result]:
        if part is not None and np.asarray(part).dtype not in CELL_TYPES:
            refuse(f"it converts traced values to {part.dtype}, in {name}")
    return wrap(result)


def _without_defaults(options: dict[str, Any]) -> dict[str, Any]:
    if (dtype := np.dtype(real_object(options.get("dtype")))) != np.float64:
        refuse(f"it converts traced values to {dtype}")
    return {key: value for key, value in options.items() if key not in ("dtype", "out")}


def _call_on_objects(function: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
    given: list[Any] = []

    def convert(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(convert, value))
        if not is_traced(value):
            return unwrap(value, [])
        if isinstance(value, Array):
            given.append(value := as_objects(value.cells))
        return value

    recording = ACTIVE.get()
    try:
        # Skip NumPy's dispatch, which would send a traced scalar straight back here.
        implementation = getattr(function, "_implementation", function)
        result = implementation(*convert(args), **{k: convert(v) for k, v in options.items()})
        is_view = isinstance(result, np.ndarray) and any(
            np.may_share_memory(result, array) for array in given
        )
        if recording.refusal is None and not is_view:
            return wrap(result)
    except (Exception, Untraceable):
        pass
    recording.refusal = None  # the name of the function says more than what went wrong inside it
    refuse(f"it calls {name}, which cannot be traced")


def _are_plain(args: Any) -> bool:
    """Whether these are real numbers and arrays, and some are traced. It is the usual case."""
    is_traced = False
    for value in args:
        if (kind := type(value)) is Array and value.cells.dtype.kind == "f":
            is_traced = is_traced or has_nodes(value.cells)
        elif kind is Scalar:
            is_traced = True
        elif kind not in NUMBERS:
            return False
    return is_traced


def call_ufunc(ufunc: np.ufunc, method: str, /, *args: Any, **options: Any) -> Any:
    name = ufunc.__name__
    if method == "__call__" and len(args) > ufunc.nin:
        args, options = args[: ufunc.nin], {**options, "out": args[ufunc.nin :]}
    if method == "__call__" and not options and (rule := _UFUNCS.get(name)) and _are_plain(args):
        return rule(*args)
    found: list[Floats] = []
    plain, plain_options = unwrap(args, found), unwrap(options, found)
    if not found:
        return wrap(getattr(ufunc, method)(*plain, **plain_options))
    if labelled := _first_labelled(plain):
        return labelled.call_ufunc(ufunc, method, args, options)
    if method in ("reduce", "accumulate") and name == "logaddexp":
        return special.combine_logarithms(method, *args, **options)
    rule = rule_for(name, args)
    out, mask = options.pop("out", None), options.pop("where", True)
    out = out[0] if isinstance(out, tuple) else out
    options = _without_defaults(options)
    if not is_traced(args):
        result = wrap(getattr(ufunc, method)(*plain, **options))
    elif method == "__call__" and rule and not options:
        result = rule(*args)
    elif method == "outer" and rule and not options:
        left, right = map(any_cells_of, args)
        result = rule(Array(left.reshape(left.shape + (1,) * right.ndim)), Array(right))
    elif method == "at" and name in ("add", "subtract"):
        values = args[2] if name == "add" else call_numpy(np.negative, args[2])
        if not is_complex(args[0]):
            return reductions.add_at(args[0], args[1], values)
        for target, part in zip(complex_rules.parts(args[0]), complex_rules.parts(values)):
            reductions.add_at(target, args[1], part)
        return None
    elif method == "reduceat" and name == "add":
        result = reductions.sums_from(*args, **options)
    elif method in ("reduce", "accumulate") and name in _COMBINING and mask is True:
        axis = args[1:] or (options.pop("axis", 0),)
        result = getattr(reductions, method)(_COMBINING[name], args[0], *axis, **options)
    else:
        refuse(
            f"it calls {name}{'' if method == '__call__' else '.' + method}, which cannot be traced"
        )
    if mask is not True:
        result = where(mask, result, np.nan if out is None else out)
    return result if out is None else reductions.store(result, out)


def call_sparse(matrix: Any, method: str, other: Any) -> Any:
    """A method of a constant scipy.sparse matrix, with a traced argument."""
    is_product = method in ("dot", "__matmul__", "__rmatmul__")
    if method in ("__mul__", "__rmul__"):  # a product for the matrix classes, but not the arrays
        is_product = type(matrix).__name__.endswith("_matrix")
    if not is_product or any_cells_of(other).ndim == 0:
        refuse("it makes a sparse matrix whose entries are not constant")
    times = partial(sparse_product, matrix_first=not method.startswith("__r"))
    if not is_complex([matrix, other]):
        return times(matrix, other)
    halves = matrix.real, matrix.imag if is_complex(matrix) else None
    return complex_rules.bilinear(times, halves, complex_rules.nonzero_parts(other))


def _operator(ufunc: np.ufunc, reflected: bool) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if type(other) is Array or type(other) in NUMBERS:
            return call_ufunc(ufunc, "__call__", *((other, self) if reflected else (self, other)))
        if hasattr(type(real_object(other)), "tocoo"):
            return NotImplemented  # the sparse matrix's stand-in takes over
        if real_object(other) is not other and not hasattr(real_object(other), "__len__"):
            return NotImplemented  # as does one of the user's own number types
        if other is None or isinstance(other, str):
            return NotImplemented
        return call_ufunc(ufunc, "__call__", *((other, self) if reflected else (self, other)))

    return method


def _in_place(name: str) -> Callable[[Any, Any], Any]:
    apply = getattr(operator, f"__{name}__")
    return lambda self, other: reductions.store(apply(self, other), self)


def _scalar_operator(op: int, general: Any, reflected: bool) -> Callable[[Any, Any], Any]:
    """The short cut that loops over scalars spend their time in."""

    def method(self: Scalar, other: Any) -> Any:
        recording, kind = ACTIVE.get(), type(other)
        if recording.has_conditions and (
            recording.is_condition(self.node)
            or (kind is Scalar and recording.is_condition(other.node))
        ):
            return general(self, other)
        if kind is Scalar:
            operand = other.node
        elif kind in NUMBERS:
            operand = recording.constant(float(other))
        else:
            return general(self, other)
        if reflected:
            return Scalar(recording.add(op, operand, self.node))
        return Scalar(recording.add(op, self.node, operand))

    return method


def _add_operators() -> None:
    methods: dict[str, Any] = {
        "call_numpy": staticmethod(call_numpy),
        "labelled": staticmethod(lambda value: _pandas().stand_in(value)),
        "__array_ufunc__": lambda self, *args, **options: call_ufunc(*args, **options),
        "__array_function__": lambda self, f, types, args, options: call_numpy(f, *args, **options),
    }
    arithmetic = "add:add sub:subtract mul:multiply truediv:divide pow:power"
    others = "floordiv:floor_divide mod:remainder matmul:matmul and:bitwise_and or:bitwise_or"
    for pair in f"{arithmetic} {others} xor:bitwise_xor".split():
        name, ufunc = pair.split(":")
        setattr(Array, f"__i{name}__", _in_place(name))
        for dunder, reflected in (f"__{name}__", False), (f"__r{name}__", True):
            methods[dunder] = general = _operator(getattr(np, ufunc), reflected)
            if pair in arithmetic.split():
                op = int(Op[ufunc.upper()])
                setattr(Scalar, dunder, _scalar_operator(op, general, reflected))
    for pair in "lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal".split():
        name, ufunc = pair.split(":")
        methods[f"__{name}__"] = _operator(getattr(np, ufunc), False)
    for name, unary in dict(neg=np.negative, pos=np.positive, abs=np.abs, invert=np.invert).items():
        methods[f"__{name}__"] = lambda self, unary=unary: call_ufunc(unary, "__call__", self)
    for name, method in methods.items():
        setattr(Traced, name, method)


_add_operators()
