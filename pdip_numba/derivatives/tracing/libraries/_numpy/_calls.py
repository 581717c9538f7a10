"""Calls of NumPy's functions and ufuncs during a trace.

With constant arguments a function is simply called. Otherwise it has a rule, or only moves cells
about, or is tried on arrays of objects, where NumPy's own algorithm does scalar arithmetic.
"""

from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._indexing import is_by_parameters, taken
from pdip_numba.derivatives.tracing._record import ACTIVE, has_nodes, refuse
from pdip_numba.derivatives.tracing._values import (
    CELL_TYPES,
    NUMBERS,
    Array,
    Deferred,
    Scalar,
    Traced,
    any_cells_of,
    cells_of,
    is_complex,
    is_pandas,
    is_traced,
    unwrap,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy import _complex as complex_rules
from pdip_numba.derivatives.tracing.libraries._numpy import (
    _convolution,
    _decompositions,
    _fft,
    _order,
)
from pdip_numba.derivatives.tracing.libraries._numpy import _interpolation as interpolation
from pdip_numba.derivatives.tracing.libraries._numpy import _linalg as linalg
from pdip_numba.derivatives.tracing.libraries._numpy import _reductions as reductions
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import ELEMENTWISE, where
from pdip_numba.derivatives.tracing.libraries._numpy._products import PRODUCTS, matmul
from pdip_numba.derivatives.tracing.libraries._rules import (
    FUNCTIONS,
    UFUNC_METHODS,
    UFUNCS,
    Rule,
    Signature,
    apply_rule,
    call_unknown,
    or_external,
    store,
    understood,
)


def _functions(names: str) -> list[Any]:
    return [getattr(np, name) for name in names.split() if hasattr(np, name)]


# Functions that only move cells about, and which of their positional arguments may be traced.
MOVES: dict[Any, Any] = {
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
    np.fft.fftshift: (0,),
    np.fft.ifftshift: (0,),
}
WRITES = {np.copyto: (0, 1), np.fill_diagonal: (0, 1), np.put: (0, 2), np.putmask: (0, 2)}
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
_UFUNC_OPTIONS = Signature((), 0, True, {"casting": "same_kind", "order": "K", "subok": True})


def _add_at(sign: np.ufunc, target: Any, index: Any, values: Any) -> None:
    values = values if sign is np.positive else call_numpy(sign, values)
    if not is_complex(target):
        return reductions.add_at(target, index, values)
    for own, part in zip(complex_rules.parts(target), complex_rules.parts(values)):
        reductions.add_at(own, index, part)


def _reduce(op: Op, array: Any, axis: Any = 0, *, keepdims: bool = False) -> Any:
    return reductions.reduce(op, array, axis, keepdims=keepdims)


def _accumulate(op: Op, array: Any, axis: int = 0) -> Any:
    return reductions.accumulate(op, array, axis)


def _vecdot(a: Any, b: Any) -> Any:
    return np.sum(np.multiply(a, b), -1)


UFUNCS.update(ELEMENTWISE, matmul=matmul, vecdot=_vecdot)
UFUNCS["matvec"] = lambda a, b: matmul(a, Array(cells_of(b)[..., None]))[..., 0]
UFUNC_METHODS["add", "at"] = partial(_add_at, np.positive)
UFUNC_METHODS["subtract", "at"] = partial(_add_at, np.negative)
UFUNC_METHODS["add", "reduceat"] = reductions.sums_from
for _name, _op in _COMBINING.items():
    UFUNC_METHODS[_name, "reduce"] = partial(_reduce, _op)
    UFUNC_METHODS[_name, "accumulate"] = partial(_accumulate, _op)
FUNCTIONS.update({**reductions.REDUCTIONS, **PRODUCTS, **linalg.NUMPY})
for _module in _convolution, _decompositions, _fft, _order:
    FUNCTIONS.update(_module.FUNCTIONS)
FUNCTIONS.update({np.angle: complex_rules.angle, np.interp: interpolation.interp})


def rule_for(name: str, args: Any) -> Rule | None:
    """The rule for the ufunc of this name, given these arguments."""
    return (complex_rules.UFUNCS if is_complex(args) else UFUNCS).get(name)


def call_numpy(function: Any, /, *args: Any, **options: Any) -> Any:
    if isinstance(function, np.ufunc):
        return call_ufunc(function, "__call__", *args, **options)
    if (prologue := ACTIVE.get().reads.prologue) and prologue.is_among(args, options):
        return prologue.call(function, args, options, partial(call_numpy, function))
    found: list[Floats] = []
    plain, plain_options = unwrap(args, found), unwrap(options, found)
    if function is np.empty or function is np.empty_like:
        result = function(*plain, **plain_options)
        result[...] = np.nan if result.dtype == np.float64 else np.zeros((), result.dtype)
        return wrap(result)
    if function is np.piecewise and np.asarray(plain[0]).dtype == np.float64:
        return FUNCTIONS[function](*args, **options)  # its pieces may hold traced values unseen
    if found and isinstance(found[0], Deferred):
        return found[0].call_function(function, args, options)
    if not found or function in _IGNORING_VALUES:
        return wrap(function(*plain, **plain_options))
    if function is np.take and is_traced(args[1:2]) and is_by_parameters(args[1]):
        return apply_rule(taken, function, args, options)
    if function in MOVES or function in WRITES:
        allowed = MOVES.get(function) or WRITES[function]
        others = [value for k, value in enumerate(args) if k not in allowed]
        others += [value for name, value in options.items() if name != "out"]
        if is_traced(others) or (function in WRITES and not isinstance(args[0], Array)):
            refuse(f"it calls {function.__name__} in a way that cannot be traced")
        return call_move(function, args, options)
    if (labelled := _first_labelled([*plain, *plain_options.values()])) is not None:
        return labelled.call_function(function, args, options)
    if function is np.pad and not options.keys() - {"mode", "pad_width"}:
        if options.get("mode", args[2] if len(args) > 2 else "constant") in _COPYING_PADS:
            return wrap(function(*plain, **plain_options))
    rule = FUNCTIONS.get(function)
    if is_complex(args):
        rule = complex_rules.FUNCTIONS.get(function, rule)
    if rule is not None:
        attempt = partial(apply_rule, rule, function, args, options)
        return or_external(attempt, function, function.__name__, args, options)
    if (rule := interpolation.polynomial_rule(function)) is not None:
        return rule(*args, **options)
    if (out := options.pop("out", None)) is not None:
        return store(call_unknown(function, args, options), out)
    return call_unknown(function, args, options)


def call_move(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """A function that only moves cells about. It sees all of its arguments itself."""
    if options.get("out") is not None:
        return store(call_move(function, args, {**options, "out": None}), options["out"])
    result = function(*unwrap(args, []), **unwrap(options, []))
    for part in result if isinstance(result, list | tuple) else [result]:
        if part is not None and np.asarray(part).dtype not in CELL_TYPES:
            refuse(f"it converts traced values to {part.dtype}, in {function.__name__}")
    return wrap(result)


def _first_labelled(values: Any) -> Any:
    """The first `Deferred` value, Series or DataFrame, whose stand-in takes the call over."""
    for value in values:
        if isinstance(value, Deferred) or is_pandas(value):
            return value if isinstance(value, Deferred) else Traced.labelled(value)
    return None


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
    if method == "__call__" and not options and (rule := UFUNCS.get(name)) and _are_plain(args):
        return rule(*args)
    if (prologue := ACTIVE.get().reads.prologue) and prologue.is_among(args, options):
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return prologue.call(function, args, options, partial(call_ufunc, ufunc, method))
    found: list[Floats] = []
    plain, plain_options = unwrap(args, found), unwrap(options, found)
    if not found:
        return wrap(getattr(ufunc, method)(*plain, **plain_options))
    if (labelled := _first_labelled(plain)) is not None:
        return labelled.call_ufunc(ufunc, method, args, options)
    if rule := UFUNC_METHODS.get((name, method)):
        return apply_rule(rule, getattr(ufunc, method), args, options)
    if method not in ("__call__", "outer"):
        refuse(f"it calls {name}.{method}, which cannot be traced")
    args, named = understood(ufunc, _UFUNC_OPTIONS, ("out", "where"), args, options)  # type: ignore[assignment]
    if method == "outer":
        left, right = map(any_cells_of, args)
        args = Array(left.reshape(left.shape + (1,) * right.ndim)), Array(right)
    if not is_traced(args):
        result = wrap(ufunc(*unwrap(args, [])))
    elif rule := rule_for(name, args):
        result = rule(*args)
    elif is_complex(args):
        refuse(f"it calls {name} on complex numbers, which cannot be traced")
    else:
        result = call_unknown(ufunc, args, {})
    out, mask = named.get("out"), named.get("where", True)
    out = out[0] if isinstance(out, tuple) else out
    if mask is not True:
        result = where(mask, result, np.nan if out is None else out)
    return result if out is None else store(result, out)
