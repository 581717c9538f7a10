"""The methods and functions of pandas that only put values in other places.

pandas itself moves the cells, so its rules on labels hold. But to pandas a node looks like a
missing value. So the arguments that treat those specially are left out of the lists here, and a
traced number travels as a finite *mark*, where pandas would write its own NaN for the cell.
"""

from typing import Any

import numpy as np
import pandas as pd

from pdip_numba.derivatives.tracing._record import cells_for, refuse
from pdip_numba.derivatives.tracing._values import Array, Scalar, is_traced, unwrap
from pdip_numba.derivatives.tracing.libraries._pandas._labelled import (
    Labelled,
    stand_in,
    traced_columns,
)
from pdip_numba.derivatives.tracing.libraries._rules import signature_of, understood

_AXES = "labels mapper index columns axis level "
_OPTIONS = {
    **dict.fromkeys("__len__ __iter__ __contains__ items keys iterrows".split(), ""),
    **dict.fromkeys("to_list tolist transpose pop get_group".split(), ""),
    **dict.fromkeys(["__getitem__", "__setitem__"], ""),
    **dict.fromkeys(["head", "tail"], "n"),
    **dict.fromkeys(["squeeze", "take", "set_axis"], "axis"),
    **dict.fromkeys(["rename", "rename_axis", "drop"], _AXES + "errors inplace"),
    **dict.fromkeys(["reindex", "reindex_like"], _AXES + "method limit tolerance fill_value"),
    "shift": "periods freq axis fill_value",
    "reset_index": "level drop name names inplace",
    "set_index": "drop append inplace",
    "sort_index": "axis level ascending kind ignore_index inplace",
    "sort_values": "ascending kind ignore_index inplace",
    "groupby": "by level as_index sort group_keys observed dropna",
    "copy": "deep",
    "to_frame": "name",
    "to_dict": "orient",
    "itertuples": "index name",
    "get": "default",
    "xs": "axis level drop_level",
    "align": "join axis level",
    "unstack": "level fill_value",
    "insert": "",
    "join": "on how lsuffix rsuffix sort",
    "Series": "data index name",
    "DataFrame": "data index columns",
    "concat": "axis join ignore_index keys names sort",
}
MOVES = {name: frozenset([*options.split(), "copy"]) for name, options in _OPTIONS.items()}
_VALUES = frozenset("self value fill_value default other data objs".split())  # these may be traced
_KEYS = frozenset({"by", "keys", "on"})  # these name columns whose values pandas compares
_MARK = 0x0015EED0  # the high half of a mark, which is a number near 3e-308


def call_move(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """`pd.Series`, `pd.DataFrame` or `pd.concat`."""
    _require_only_moves(function, args, options)
    result, has_marks = _call_with_marks(function, args, options)
    return stand_in(_without_marks(result) if has_marks else result, True)


def move(owner: Labelled, name: str, args: Any, options: dict[str, Any]) -> Any:
    """One of the `MOVES`, as a method of `owner`."""
    root = owner._root()
    if name == "sort_values" and owner._real.ndim == 1:
        refuse("it calls Series.sort_values, which cannot be traced")
    _require_only_moves(getattr(type(owner._real), name), (owner, *args), options, name)
    result, has_marks = _call_with_marks(getattr(owner._real, name), args, options)
    brings_nodes = has_marks or is_traced([args, options])
    if has_marks:
        result = _without_marks(root._real if result is None else result)
    if name in ("__setitem__", "insert"):
        vars(root)["_holds_nodes"] |= brings_nodes
        return None
    return owner._derived(result, brings_nodes)


def _require_only_moves(function: Any, args: Any, options: Any, name: str = "") -> None:
    signature: Any = signature_of(function)
    name = name or function.__name__
    leading, named = understood(function, signature, MOVES[name], args, options)
    for key, value in [*zip(signature.positional, leading), *named.items()]:
        if key not in _VALUES and is_traced(value):
            refuse(f"it passes a {key} that is not constant to {name}, which cannot be traced")
        if key in _KEYS and isinstance(frame := getattr(args[0], "_real", None), pd.DataFrame):
            labels = value if type(value) is list else [value]
            labels = [k for k in labels if pd.api.types.is_hashable(k) and k in frame.columns]
            if args[0]._holds_nodes and traced_columns(frame[labels]):
                refuse(f"it calls {name} on a column that is not constant, which cannot be traced")


def _call_with_marks(function: Any, args: Any, options: dict[str, Any]) -> tuple[Any, bool]:
    marks: list[float] = []

    def marked(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(marked, value))
        if type(value) is dict:
            return {key: marked(item) for key, item in value.items()}
        if isinstance(value, Array) and value.ndim == 0:
            value = value[()]
        if not isinstance(value, Scalar):
            return unwrap(value, [])
        marks.append(np.int64(_MARK << 32 | value.node).view(np.float64))
        return marks[-1]

    return function(*marked(args), **marked(options)), bool(marks)


def _as_cells(values: Any) -> Any:
    """These values with cells for their marks, or None if they have no mark."""
    if values.dtype == object:
        is_float = np.array([isinstance(value, float) for value in values], bool)
        if (floats := _as_cells(values[is_float].astype(float))) is None:
            return None
        (values := values.copy())[is_float] = floats
        return values
    if values.dtype != np.float64 or not (is_mark := values.view(np.int64) >> 32 == _MARK).any():
        return None
    return np.where(is_mark, cells_for(values.view(np.int64) & 0xFFFFFFFF), values)


def _without_marks(real: Any) -> Any:
    """A Series or a DataFrame is changed in place."""
    if isinstance(real, pd.DataFrame):
        for k, (_, column) in enumerate(list(real.items())):
            if (cells := _as_cells(column.to_numpy())) is not None:
                real.isetitem(k, cells)
    elif isinstance(real, pd.Series):
        if (cells := _as_cells(real.to_numpy())) is not None:
            real.iloc[:] = cells
    elif isinstance(real, float) and (cells := _as_cells(np.array(real))) is not None:
        return cells[()]
    return real
