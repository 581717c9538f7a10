"""Sums and other statistics of Series, DataFrames and their groups, which skip NaN."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    any_cells_of,
    cells_of,
    is_pandas,
    is_traced,
    node,
    real_object,
    unwrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import (
    length_from_square,
    nan_unless,
)
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import (
    accumulate,
    reduce,
    reduce_by_group,
    without_nan,
)
from pdip_numba.derivatives.tracing.libraries._pandas._labelled import (
    axis_number,
    labelled_like,
    stand_in,
    values_of,
    zeros_like,
)
from pdip_numba.derivatives.tracing.libraries._rules import Rule

_COMBINING = {
    "sum": (Op.ADD, 0.0),
    "prod": (Op.MULTIPLY, 1.0),
    "min": (Op.MINIMUM, np.inf),
    "max": (Op.MAXIMUM, -np.inf),
}


def statistic(
    name: str,
    values: Any,
    combine: Callable[[Op, Any], Any],
    spread: Callable[[Any], Any],
    skipna: bool = True,
    min_count: int = 0,
    ddof: float = 1,
) -> Any:
    """`combine` makes each result from its values, and `spread` gives it back to each of them."""

    def total(terms: Any, op: Op = Op.ADD, neutral: float = 0.0) -> Any:
        return combine(op, without_nan(terms, neutral) if skipna else terms)

    def count() -> Any:
        return combine(Op.ADD, node(Op.EQUAL, values, values))

    if name in _COMBINING:
        least = min_count if name in ("sum", "prod") else max(min_count, 1)
        result = total(values, *_COMBINING[name])
        return result + nan_unless(count() >= least) if least > 0 else result
    mean = total(values) / (number := count())
    if name == "mean":
        return mean
    squares = (values - spread(mean)) ** 2
    if skipna:  # by the value, since an infinite one makes a NaN here that must not be skipped
        with kinks_count_as(Kinks.NONE):
            squares = node(Op.GATE, node(Op.EQUAL, values, values), squares)
    variance = combine(Op.ADD, squares) / (number - ddof) + nan_unless(number > ddof)
    return variance if name == "var" else length_from_square(variance)


def _reduce(name: str, owner: Any, axis: Any, **options: Any) -> Any:
    template = getattr(zeros_like(owner), name)(axis=axis)
    number = axis_number(axis, 0) if is_pandas(template) else None

    def spread(result: Any) -> Any:
        return result if number is None else np.expand_dims(result, number)

    combine = partial(reduce, axis=number)
    return labelled_like(template, statistic(name, values_of(owner), combine, spread, **options))


def _total(name: str, owner: Any, axis: Any = 0, skipna: bool = True, min_count: int = 0) -> Any:
    return _reduce(name, owner, axis, skipna=skipna, min_count=min_count)


def _location(name: str, owner: Any, axis: Any = 0, skipna: bool = True) -> Any:
    return _reduce(name, owner, axis, skipna=skipna)


def _dispersion(name: str, owner: Any, axis: Any = 0, skipna: bool = True, ddof: float = 1) -> Any:
    return _reduce(name, owner, axis, skipna=skipna, ddof=ddof)


def _logical(name: str, owner: Any, axis: Any = 0) -> Any:
    template = getattr(zeros_like(owner), name)(axis=axis)
    number = axis_number(axis, 0) if is_pandas(template) else None
    values = without_nan(values_of(owner), float(name == "all"))
    return labelled_like(template, getattr(np, name)(values, number))


def _quantile(owner: Any, q: Any = 0.5, axis: Any = 0) -> Any:
    template = zeros_like(owner).quantile(unwrap(q, []), *[axis] * (real_object(owner).ndim - 1))
    return labelled_like(template, np.nanquantile(values_of(owner), q, axis_number(axis, 0)))


def _running(name: str, owner: Any, axis: Any = 0, skipna: bool = True) -> Any:
    (op, neutral), values = _COMBINING[name], values_of(owner)
    result = accumulate(
        op, without_nan(values, neutral) if skipna else values, axis_number(axis, 0)
    )
    return labelled_like(real_object(owner), result + nan_unless(values == values))


def _by_group(
    name: str,
    grouping: Any,
    is_for_each_row: bool = False,
    numeric_only: bool = False,
    **options: Any,
) -> Any:
    real = real_object(grouping)
    selected, template = real.shift(0), real.count()  # the first leaves out the keys
    if numeric_only and selected.ndim == 2:
        text = selected.select_dtypes(exclude=["number", "bool"]).columns
        selected, template = selected.drop(columns=text), template.drop(columns=text)
    group = real.ngroup().fillna(-1).to_numpy(int)
    rows, groups = np.flatnonzero(group >= 0), len(template)
    if len(np.unique(group := group[rows])) != groups:
        refuse("it groups by categories of which some are empty, which cannot be traced")

    def combine(op: Op, terms: Any) -> Any:
        with kinks_count_as(Kinks.REMOTE):  # a maximum is nearly always a shift against overflow
            return Array(reduce_by_group(op, cells_of(terms), group, groups))

    def of_column(column: Any) -> Any:
        if not is_traced(values := Array(any_cells_of(values_of(column))[rows])):
            result = getattr(column.iloc[rows].groupby(group), name)(**options).to_numpy()
        else:
            result = unwrap(statistic(name, values, combine, lambda k: k[group], **options), [])
        if not is_for_each_row:
            return result
        (spread := np.full(len(column), np.nan))[rows] = result[group]
        return spread

    result = (selected if is_for_each_row else template).copy()
    if result.ndim == 1:
        return labelled_like(result, Array(any_cells_of(of_column(selected))))
    for key, column in [(selected.name, selected)] if selected.ndim == 1 else selected.items():
        result[key] = of_column(column)
    return stand_in(result, True)


def _group_total(name: str, grouping: Any, numeric_only: bool = False, min_count: int = 0) -> Any:
    return _by_group(name, grouping, False, numeric_only, min_count=min_count)


def _group_dispersion(name: str, grouping: Any, ddof: float = 1) -> Any:
    return _by_group(name, grouping, ddof=ddof)


def _by_name(is_for_each_row: bool, grouping: Any, func: Any = None, *args: Any) -> Any:
    """`agg` and `transform`."""
    if args or type(func) is not str or func not in (*_COMBINING, "mean", "var", "std"):
        refuse("it calls agg or transform in a way that cannot be traced")
    return _by_group(func, grouping, is_for_each_row)


METHODS: dict[str, Rule] = {
    **{name: partial(_total, name) for name in ("sum", "prod")},
    **{name: partial(_location, name) for name in ("mean", "min", "max")},
    **{name: partial(_dispersion, name) for name in ("var", "std")},
    **{name: partial(_logical, name) for name in ("any", "all")},
    "quantile": _quantile,
    "median": lambda owner, axis=0: _quantile(owner, 0.5, axis),
    **{f"cum{name}": partial(_running, name) for name in _COMBINING},
}
GROUP_METHODS: dict[str, Rule] = {
    **{name: partial(_group_total, name) for name in _COMBINING},
    **{name: partial(_group_dispersion, name) for name in ("var", "std")},
    "mean": lambda grouping, numeric_only=False: _by_group("mean", grouping, False, numeric_only),
    "diff": lambda grouping, periods=1: grouping.shift(0) - grouping.shift(periods),
    **dict.fromkeys(["agg", "aggregate"], partial(_by_name, False)),
    "transform": partial(_by_name, True),
}
