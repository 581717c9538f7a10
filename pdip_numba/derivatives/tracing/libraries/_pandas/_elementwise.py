"""Arithmetic and choices on Series and DataFrames, with pandas' alignment of their labels."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pdip_numba.derivatives.tracing._record import Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    any_cells_of,
    is_pandas,
    is_traced,
    real_object,
    unwrap,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import is_boolean, nan_unless
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import without_nan
from pdip_numba.derivatives.tracing.libraries._pandas._labelled import (
    axis_number,
    labelled_like,
    stand_in,
    values_of,
    zeros_like,
)
from pdip_numba.derivatives.tracing.libraries._rules import Rule

ARITHMETIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
}
LOGICAL: dict[str, Any] = {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
_COMPARISONS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_COMPARISONS |= {"eq": np.equal, "ne": np.not_equal}
_OTHER_NAMES = {"subtract": "sub", "multiply": "mul", "div": "truediv", "divide": "truediv"}
_UNARY: dict[str, Any] = {"__neg__": np.negative, "__pos__": np.positive, "__invert__": np.invert}
_UNARY |= {"__abs__": np.abs, "abs": np.abs, "isna": np.isnan, "isnull": np.isnan}
_UNARY |= dict.fromkeys(["notna", "notnull"], lambda values: values == values)


def _have_same_labels(ours: Any, theirs: Any) -> bool:
    return ours.ndim == theirs.ndim and all(map(pd.Index.equals, ours.axes, theirs.axes))


def elementwise(function: Any, *operands: Any, axis: int = 1) -> Any:
    """A function of values, on the union of the operands' labels. A Series runs along `axis`."""
    given = list(operands)
    labelled = [k for k, operand in enumerate(given) if is_pandas(real_object(operand))]
    labelled.sort(key=lambda k: -real_object(given[k]).ndim)
    first = labelled[0]
    for k in labelled[1:] * (1 + (len(labelled) > 2)):
        ours, theirs = real_object(given[first]), real_object(given[k])
        if not _have_same_labels(ours, theirs):
            if function in LOGICAL.values():  # pandas fills the gaps in a way of its own
                refuse("it joins conditions whose labels differ, which cannot be traced")
            pair = ours.align(theirs, axis=axis if ours.ndim > theirs.ndim else None)
            given[first], given[k] = (stand_in(part, True) for part in pair)
    template, values = real_object(given[first]), list(map(values_of, given))
    if template.ndim == 2 and axis == 0:
        values = [np.reshape(k, (-1, 1)) if np.ndim(k) == 1 else k for k in values]
    result = labelled_like(template, function(*values))
    if template.ndim == 1 and any(real_object(given[k]).name != template.name for k in labelled):
        real_object(result).name = None
    return result


def arithmetic(
    ufunc: Any, owner: Any, other: Any, axis: Any = "columns", fill_value: Any = None
) -> Any:
    def filled(ours: Any, theirs: Any) -> Any:
        result = ufunc(without_nan(ours, fill_value), without_nan(theirs, fill_value))
        return result + nan_unless((ours == ours) | (theirs == theirs))

    function = ufunc if fill_value is None else filled
    return elementwise(function, owner, other, axis=axis_number(axis, 1))


def _reflected(
    ufunc: Any, owner: Any, other: Any, axis: Any = "columns", fill_value: Any = None
) -> Any:
    return arithmetic(lambda a, b: ufunc(b, a), owner, other, axis, fill_value)


def dot(a: Any, b: Any) -> Any:
    template, ours, theirs = zeros_like(a) @ zeros_like(b), real_object(a), real_object(b)
    if is_pandas(ours) and is_pandas(theirs) and not ours.axes[-1].equals(theirs.index):
        b = stand_in(theirs.reindex(ours.axes[-1]), True)
    return labelled_like(
        template, wrap(any_cells_of(values_of(a))) @ wrap(any_cells_of(values_of(b)))
    )


def _at_labels_of(owner: Any, value: Any, axis: int, missing: Any = np.nan) -> Any:
    """The entries of `value` that belong to those of `owner`. A Series runs along `axis`."""
    ours, theirs = real_object(owner), real_object(value)
    if is_pandas(theirs) and not _have_same_labels(ours, theirs):
        if theirs.ndim > ours.ndim:
            raise ValueError("a DataFrame cannot be aligned with a Series here")
        axes = ours.axes if ours.ndim == theirs.ndim else [ours.axes[axis]]
        for number, labels in enumerate(axes):
            theirs = theirs.reindex(labels, axis=number, fill_value=missing)
        value = stand_in(theirs, True)
    value = values_of(value)
    return np.reshape(value, (-1, 1)) if (ours.ndim, np.ndim(value), axis) == (2, 1, 0) else value


def _choose(keeps: bool, owner: Any, cond: Any, other: Any = np.nan, axis: Any = None) -> Any:
    """`where` keeps the entries at which the condition holds, and `mask` the others."""
    cond, other = (k(owner) if callable(k) else k for k in (cond, other))
    # Both replace an entry for which there is no condition.
    missing: Any = float(not keeps) if is_traced(cond) else not keeps
    holds, values = _at_labels_of(owner, cond, 0, missing), values_of(owner)
    if not is_traced(holds) and np.asarray(unwrap(holds, [])).dtype != bool:
        refuse("it passes a condition with gaps to where or mask, which cannot be traced")
    instead = _at_labels_of(owner, np.nan if other is None else other, axis_number(axis, 1))
    chosen = np.where(holds, *((values, instead) if keeps else (instead, values)))
    return labelled_like(real_object(owner), chosen)


def _clip(owner: Any, lower: Any = None, upper: Any = None, axis: Any = None) -> Any:
    real, number, limits = real_object(owner), axis_number(axis, 1), []
    for limit, nothing in (lower, -np.inf), (upper, np.inf):
        if is_pandas(theirs := real_object(limit)):
            labels = real.axes if theirs.ndim == real.ndim else [real.axes[number]]
            if not all(map(pd.Index.equals, labels, theirs.axes)):
                refuse("it clips to limits whose labels differ, which cannot be traced")
        if limit is not None:  # NaN is no limit
            limit = _at_labels_of(owner, limit, number)
            limit = without_nan(limit, nothing)
        limits.append(limit)
    if all(limit is not None and np.ndim(limit) == 0 for limit in limits):
        with kinks_count_as(Kinks.REMOTE):  # pandas swaps two numbers that are out of order
            limits = [np.minimum(*limits), np.maximum(*limits)]
    return labelled_like(real, np.clip(values_of(owner), *limits))


def _fillna(owner: Any, value: Any = None) -> Any:
    if type(value) is dict:
        value = labelled_like(pd.Series(0.0, list(value)), np.stack(list(value.values())))
    filled = without_nan(values_of(owner), _at_labels_of(owner, value, 1))
    return labelled_like(real_object(owner), filled)


def _diff(owner: Any, periods: int = 1, axis: Any = 0) -> Any:
    if is_boolean(values_of(owner)):
        refuse("it takes differences of conditions")
    return owner - owner.shift(periods, axis=axis)


def _map(owner: Any, func: Any = None, arg: Any = None, args: Any = ()) -> Any:
    """`map` and `apply`, whose function has had two names."""
    if real_object(owner).ndim > 1 or not callable(function := arg if func is None else func):
        refuse("it calls map or apply in a way that cannot be traced")
    results = [function(value, *args) for value in values_of(owner)]
    return labelled_like(real_object(owner), np.stack(results))


def _to_numpy(owner: Any, copy: bool = False) -> Any:
    values = values_of(owner)
    return values.copy() if copy or not values.flags.writeable else values


METHODS: dict[str, Rule] = {
    **{name: partial(lambda f, owner: elementwise(f, owner), f) for name, f in _UNARY.items()},
    **dict.fromkeys(["dot", "__matmul__"], dot),
    "__rmatmul__": lambda owner, other: dot(other, owner),
    "where": partial(_choose, True),
    "mask": partial(_choose, False),
    "clip": _clip,
    "fillna": _fillna,
    "diff": _diff,
    **dict.fromkeys(["map", "apply"], _map),
    "astype": lambda owner, dtype: labelled_like(
        real_object(owner), values_of(owner).astype(dtype)
    ),
    "item": lambda owner: values_of(owner).item(),
    "to_numpy": _to_numpy,
}
for _name, _ufunc in (ARITHMETIC | _COMPARISONS).items():
    METHODS[_name] = METHODS[f"__{_name}__"] = partial(arithmetic, _ufunc)
for _name, _ufunc in ARITHMETIC.items():
    METHODS[f"r{_name}"] = METHODS[f"__r{_name}__"] = partial(_reflected, _ufunc)
for _name, _ufunc in LOGICAL.items():
    METHODS[f"__{_name}__"] = METHODS[f"__r{_name}__"] = partial(arithmetic, _ufunc)
METHODS |= {name: METHODS[usual] for name, usual in (_OTHER_NAMES | {"rdiv": "rtruediv"}).items()}
