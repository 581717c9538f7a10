"""Series and DataFrames in a trace.

pandas itself selects and aligns the cells of a `Labelled`, so its rules on labels hold. To pandas a
node looks like a missing value, so anything that computes with them, or tests them, is done here.
"""

from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any

import numpy as np
import pandas as pd

from pdip_numba.derivatives.tracing._record import Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    Scalar,
    any_cells_of,
    is_pandas,
    is_traced,
    real_object,
    unwrap,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy import _calls as _numpy
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import sum_by_group, without_nan
from pdip_numba.derivatives.tracing.libraries._pandas._labelled import (
    Labelled,
    labelled_like,
    stand_in,
    values_of,
    zeros_like,
)

_MOVES = frozenset(
    "__getitem__ __setitem__ __len__ __iter__ __contains__ copy shift reindex reindex_like rename "
    "rename_axis reset_index set_index set_axis sort_index to_frame to_numpy to_list tolist "
    "transpose squeeze head tail take drop get xs align items keys iterrows itertuples groupby "
    "to_dict unstack insert pop join".split()
)
_CONVERSIONS = frozenset(
    "to_frame to_numpy to_list to_dict to_period to_timestamp to_series".split()
)
_WRITES = frozenset("__setitem__ __delitem__ insert pop update".split())
_UFUNCS: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
}
_UFUNCS |= {"pow": np.power, "floordiv": np.floor_divide, "mod": np.remainder}
_UFUNCS |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
_COMPARISONS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_COMPARISONS |= {"eq": np.equal, "ne": np.not_equal}
_OTHER_NAMES = {"subtract": "sub", "multiply": "mul", "div": "truediv", "divide": "truediv"}
_UNARY = {"__neg__": np.negative, "__pos__": np.positive, "__abs__": np.abs, "abs": np.abs}
_UNARY |= {"__invert__": np.invert, "isna": np.isnan, "isnull": np.isnan}
_MARK = 7.0e-307
_REDUCTIONS = frozenset("sum mean prod var std min max".split())


def _elementwise(function: Any, *operands: Any, axis: Any = "columns") -> Any:
    given = list(operands)
    labelled = [k for k, operand in enumerate(given) if is_pandas(real_object(operand))]
    labelled.sort(key=lambda k: -real_object(given[k]).ndim)
    first = labelled[0]
    for k in labelled[1:] * (1 + (len(labelled) > 2)):
        ours, theirs = real_object(given[first]), real_object(given[k])
        if ours.ndim > theirs.ndim or not all(map(pd.Index.equals, ours.axes, theirs.axes)):
            pair = ours.align(theirs, axis=axis if ours.ndim > theirs.ndim else None)
            given[first], given[k] = (stand_in(part, True) for part in pair)
    template, values = real_object(given[first]), list(map(values_of, given))
    if template.ndim == 2 and axis in (0, "index"):
        values = [np.reshape(k, (-1, 1)) if np.ndim(k) == 1 else k for k in values]
    result = labelled_like(template, function(*values))
    if template.ndim == 1 and any(real_object(given[k]).name != template.name for k in labelled):
        real_object(result).name = None
    return result


def _arithmetic(ufunc: Any, a: Any, b: Any, axis: Any = "columns", fill_value: Any = None) -> Any:
    def filled(ours: Any, theirs: Any) -> Any:
        result = ufunc(without_nan(ours, fill_value), without_nan(theirs, fill_value))
        return result + 0.0 / ((ours == ours) | (theirs == theirs))

    return _elementwise(ufunc if fill_value is None else filled, a, b, axis=axis)


def _dot(a: Any, b: Any) -> Any:
    template, ours, theirs = zeros_like(a) @ zeros_like(b), real_object(a), real_object(b)
    if is_pandas(ours) and is_pandas(theirs) and not ours.axes[-1].equals(theirs.index):
        b = stand_in(theirs.reindex(ours.axes[-1]), True)
    return labelled_like(
        template, wrap(any_cells_of(values_of(a))) @ wrap(any_cells_of(values_of(b)))
    )


def _reduce(name: str, owner: Any, template: Any, axis: Any, skipna: bool, ddof: float) -> Any:
    values = values_of(owner)
    axis = None if not is_pandas(template) else 1 if axis in (1, "columns") else 0
    if not skipna:
        options = {"ddof": ddof} if name in ("var", "std") else {}
        return labelled_like(template, getattr(np, name)(values, axis, **options))
    if name in ("var", "std"):
        squares = (values - np.nanmean(values, axis, keepdims=True)) ** 2
        result = np.nansum(squares, axis) / (np.sum(values == values, axis) - ddof)
        return labelled_like(template, result if name == "var" else np.sqrt(result))
    if name == "mean":
        return labelled_like(template, np.nanmean(values, axis))
    neutral = {"sum": 0.0, "prod": 1.0, "min": np.inf, "max": -np.inf}[name]
    return labelled_like(template, getattr(np, name)(without_nan(values, neutral), axis))


def _reduction(name: str, owner: Any, axis: Any = 0, skipna: bool = True, ddof: float = 1) -> Any:
    return _reduce(name, owner, getattr(zeros_like(owner), name)(axis=axis), axis, skipna, ddof)


def _running(name: str, owner: Any, axis: Any = 0) -> Any:
    values, axis = values_of(owner), 1 if axis in (1, "columns") else 0
    running = getattr(np, name)(without_nan(values, float(name == "cumprod")), axis)
    return labelled_like(real_object(owner), running + 0.0 / (values == values))


def _clip(owner: Any, lower: Any = None, upper: Any = None) -> Any:
    if not any(is_pandas(real_object(limit)) for limit in (lower, upper)):
        return labelled_like(real_object(owner), np.clip(values_of(owner), lower, upper))
    result = owner if lower is None else _elementwise(np.maximum, owner, lower)
    return result if upper is None else _elementwise(np.minimum, result, upper)


def _assign(owner: Any, **columns: Any) -> Any:
    result = owner.copy()
    for name, value in columns.items():
        result[name] = value(result) if callable(value) else value
    return result


def _by_group(name: str, grouping: Any, spread: bool = False) -> Any:
    """A sum, mean, minimum or maximum for each group, or with `spread` for each row."""
    real, template = real_object(grouping), real_object(grouping).count()
    if template.ndim == 2:
        columns = {key: _by_group(name, grouping[key], spread) for key in template}
        return call_move(pd.DataFrame, (columns,), {})
    group, values = real.ngroup().to_numpy(), values_of(stand_in(real.obj, True))
    if group.dtype.kind != "i" or group.max() + 1 != len(template) or group.min() < 0:
        refuse("it groups by a key that is missing, or has an empty group")

    def total(terms: Any) -> Any:
        return Array(sum_by_group(any_cells_of(terms), group, len(template)))

    if name in ("sum", "mean"):
        result = total(without_nan(values))
        result = result / total(values == values) if name == "mean" else result
    else:  # each group is a row, filled up with its last member
        order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
        rank = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
        table = values[order[(np.cumsum(sizes) - sizes)[:, None] + rank]]
        with kinks_count_as(Kinks.REMOTE):  # it is nearly always a shift against overflow
            result = getattr(np, name)(without_nan(table, np.inf if name == "min" else -np.inf), 1)
    return labelled_like(real.obj, result[group]) if spread else labelled_like(template, result)


_RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, ufunc) for name, ufunc in _UNARY.items()},
    **{name: partial(_reduction, name) for name in _REDUCTIONS},
    **{name: partial(_running, name) for name in ("cumsum", "cumprod")},
    **dict.fromkeys(["dot", "__matmul__"], _dot),
    "__rmatmul__": lambda owner, other: _dot(other, owner),
    "clip": _clip,
    "diff": lambda owner, periods=1, axis=0: owner - owner.shift(periods, axis=axis),
    "fillna": lambda owner, value: _elementwise(without_nan, owner, value),
    "where": lambda owner, cond, other=np.nan: _elementwise(
        lambda a, c, b: np.where(c, a, b), owner, cond, other
    ),
    "mask": lambda owner, cond, other=np.nan: _elementwise(
        lambda a, c, b: np.where(c, b, a), owner, cond, other
    ),
    "astype": lambda owner, dtype: labelled_like(
        real_object(owner), values_of(owner).astype(dtype)
    ),
    "item": lambda owner: values_of(owner).item(),
}


def _rule_for(name: str) -> Callable[..., Any] | None:
    bare = _OTHER_NAMES.get(name, name).strip("_")
    if ufunc := (_UFUNCS | _COMPARISONS).get(bare):
        return partial(_arithmetic, ufunc)
    if ufunc := _UFUNCS.get(_OTHER_NAMES.get(bare[1:], bare[1:])) if bare[0] == "r" else None:
        return lambda owner, other, *more, **options: _arithmetic(
            ufunc, other, owner, *more, **options
        )
    return _RULES.get(name)


def _call(owner: Labelled, name: str, /, *args: Any, **options: Any) -> Any:
    """A method of `owner`."""
    root, kind = owner if owner._parent is None else owner._parent, type(owner._real).__name__
    if name in _WRITES or options.get("inplace"):
        root._require_own()
    has_effects = name.startswith("to_") and name not in _CONVERSIONS
    if (
        has_effects
        or name in ("info", "hist", "boxplot")
        or (name == "sample" and "random_state" not in options)
    ):
        refuse(f"it calls {kind}.{name}, which is random or has effects")
    if name in ("pipe", "assign"):
        return args[0](owner, *args[1:], **options) if name == "pipe" else _assign(owner, **options)
    if name == "__setitem__" and isinstance(args[1], Scalar) and not is_traced(args[0]):
        return _set_scalar(root, owner, *args)
    plain, plain_options = unwrap((args, options), found := [])  # type: ignore[var-annotated]
    is_move = name in _MOVES and not is_traced(args[:1] if name != "join" else ())
    if is_move or not (found or root._holds_nodes):
        if name == "to_numpy" and root._holds_nodes:
            return values_of(owner).copy()
        result = getattr(owner._real, name)(*plain, **plain_options)
        vars(root)["_holds_nodes"] |= bool(found) and name in _WRITES
        return owner._derived(result, bool(found))
    if "GroupBy" in kind:
        how = getattr(args[0], "__name__", args[0]) if name in ("transform", "agg") else name
        if how in ("sum", "mean", "min", "max") and not options:
            return _by_group(how, owner, name == "transform")
    elif name in ("map", "apply") and owner._real.ndim == 1 and callable(args[0]) and not options:
        return labelled_like(owner._real, np.stack([args[0](value) for value in values_of(owner)]))
    elif owner._parent is None and (rule := _rule_for(name)):
        return rule(owner, *args, **options)
    refuse(f"it calls {kind}.{name}, which cannot be traced")


def _set_scalar(root: Labelled, owner: Labelled, key: Any, value: Scalar) -> None:
    """pandas would write its own NaN for the cell, so let it write a mark, and replace that."""
    owner._real[unwrap(key, [])] = _MARK
    real = root._real
    for name, column in [(slice(None), real)] if real.ndim == 1 else list(real.items()):
        if column.dtype == float and (is_marked := column.to_numpy() == _MARK).any():
            real[name] = np.where(is_marked, value.cells, column.to_numpy())
    vars(root)["_holds_nodes"] = True


def _in_place(name: str) -> Callable[..., Any]:
    def method(owner: Labelled, other: Any) -> Labelled:
        owner._require_own()
        result = _arithmetic(_UFUNCS[name], owner, other).reindex_like(owner._real)
        object.__setattr__(owner, "_real", result._real)
        vars(owner)["_holds_nodes"] = result._holds_nodes
        return owner

    return method


def _add_operators() -> None:
    Labelled.call_method = _call
    Labelled.call_ufunc = staticmethod(call_ufunc)
    Labelled.call_function = staticmethod(call_function)
    names = [*_UFUNCS, "matmul", *(f"r{name}" for name in (*_UFUNCS, "matmul")), *_COMPARISONS]
    for name in [*names, *"neg pos abs invert getitem setitem delitem len iter contains".split()]:
        setattr(Labelled, f"__{name}__", partialmethod(_call, f"__{name}__"))
    for name in _UFUNCS:
        setattr(Labelled, f"__i{name}__", _in_place(name))


def call_ufunc(ufunc: np.ufunc, method: str, args: Any, options: dict[str, Any]) -> Any:
    if method != "__call__" or options:
        return _numpy.call_ufunc(ufunc, method, *map(values_of, args), **options)
    return (
        _dot(*args)
        if ufunc is np.matmul
        else _elementwise(partial(_numpy.call_numpy, ufunc), *args)
    )


def call_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """NumPy hands some functions to pandas' methods. The others see only the values."""
    name = getattr(function, "__name__", "").replace("amin", "min").replace("amax", "max")
    if args and is_pandas(real_object(args[0])) and function.__module__ == "numpy":
        if name in _REDUCTIONS:
            template = function(zeros_like(args[0]), *args[1:], **options)
            axis = args[1] if len(args) > 1 else options.get("axis")
            return _reduce(name, args[0], template, axis, True, options.get("ddof", 0))
        if name in ("cumsum", "cumprod", "clip"):
            return _RULES[name](*args, **options)
    options = {key: values_of(value) for key, value in options.items()}
    return _numpy.call_numpy(function, *map(values_of, args), **options)


def call_move(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """One of pandas' own functions, given traced values."""
    if options.get("dtype") not in (None, float):
        refuse(f"it calls pandas' {function.__name__} with a dtype, which cannot be traced")
    return stand_in(function(*unwrap(args, []), **unwrap(options, [])), True)


MOVES = frozenset({"Series", "DataFrame", "concat"})
_add_operators()
