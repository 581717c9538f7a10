"""The stand-in for a Series or a DataFrame. It holds a real one, whose floats are cells."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pdip_numba.derivatives.tracing._record import has_nodes, refuse
from pdip_numba.derivatives.tracing._values import (
    CELL_TYPES,
    StandIn,
    Traced,
    is_pandas,
    real_object,
    unwrap,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy import _calls as _numpy

# What may be read of one that holds nodes. Other properties, such as `hasnans`, look at the values.
_PROPERTIES = frozenset(
    "values T index columns axes name shape size ndim empty dtype dtypes loc iloc at iat groups "
    "indices ngroups".split()
)


class Labelled(StandIn):
    """Stands for a Series, a DataFrame, or an indexer or grouping of its `_parent`."""

    call_method: Callable[..., Any]  # `_methods` adds these three, and the operators
    call_function: Callable[..., Any]
    call_ufunc: Callable[..., Any]
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, real: Any, holds_nodes: bool, parent: "Labelled | None" = None) -> None:
        object.__setattr__(self, "_real", real)
        vars(self).update(_holds_nodes=holds_nodes, _parent=parent, _is_outside=False)

    def as_outside_data(self) -> "Labelled":
        """The user's own, which is never written to. Nor may any view of it be handed out."""
        is_one_array = self._real.ndim == 1 or self._real.dtypes.nunique() == 1
        object.__setattr__(self, "_real", self._real.copy() if is_one_array else self._real)
        vars(self)["_is_outside"] = True
        return self

    def traced_cells(self) -> list[Any]:
        return traced_columns(self._real) if self._holds_nodes and self._parent is None else []

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._real, name)
        if hasattr(found, "__self__") and callable(found):
            return partial(self.call_method, name)
        is_property = hasattr(type(self._real), name) and name not in _PROPERTIES
        if name in ("plot", "style", "attrs", "array", "_mgr") or (
            is_property and self._root()._holds_nodes
        ):
            refuse(f"it uses a {type(self._real).__name__}'s {name}, which cannot be traced")
        return self._derived(found)

    def __setattr__(self, name: str, value: Any) -> None:
        self._require_own()
        if name in getattr(self._real, "columns", ()):
            self[name] = value
        else:
            setattr(self._real, name, unwrap(value, []))

    def _root(self) -> "Labelled":
        return self if self._parent is None else self._parent

    def _require_own(self) -> None:
        if self._is_outside:
            refuse(f"it changes a {type(self._real).__name__} that outlives the call")

    def _derived(self, result: Any, may_hold_nodes: bool = False) -> Any:
        root = self._root()
        if type(result) in (tuple, list):
            return type(result)(self._derived(item, may_hold_nodes) for item in result)
        if type(result) is dict:
            return {key: self._derived(item, may_hold_nodes) for key, item in result.items()}
        if hasattr(type(result), "__next__"):
            return (self._derived(item, may_hold_nodes) for item in result)
        if isinstance(result, np.ndarray | pd.Series | pd.DataFrame) and root._is_outside:
            result = result.copy()
        if isinstance(result, pd.Series | pd.DataFrame):
            return stand_in(result, may_hold_nodes or root._holds_nodes)
        if is_pandas(result):
            return Labelled(result, False, root)
        if root._holds_nodes and hasattr(result, "_fields"):
            return result._make(map(wrap, result))
        if root._holds_nodes and type(result) is np.ndarray and result.dtype == object:
            result = np.frompyfunc(wrap, 1, 1)(result)
        return wrap(result)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if self._holds_nodes:
            return values_of(self).__array__(dtype)
        return np.array(self._real, dtype)

    def __array_ufunc__(self, *args: Any, **options: Any) -> Any:
        return _numpy.call_ufunc(*args, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _numpy.call_numpy(function, *args, **options)

    def __bool__(self) -> bool:
        return bool(self._real)


def traced_columns(real: Any) -> list[Any]:
    found = []
    for column in [real] if real.ndim == 1 else [column for _, column in real.items()]:
        if column.dtype == object:  # as a row of a frame that also has text
            cells = np.array([value for value in column.to_numpy() if isinstance(value, float)])
        elif column.dtype in CELL_TYPES:
            cells = column.to_numpy()
        else:
            continue
        found += [cells] if has_nodes(cells) else []
    return found


def axis_number(axis: Any, default: int) -> int:
    return default if axis is None else {0: 0, "index": 0, "rows": 0, 1: 1, "columns": 1}[axis]


def stand_in(real: Any, may_hold_nodes: bool = False) -> Labelled:
    if not isinstance(real, pd.Series | pd.DataFrame):
        refuse(f"it uses a {type(real).__name__} that was made outside it")
    if real.ndim == 1 and real.dtype == object and any(isinstance(k, Traced) for k in real.array):
        return labelled_like(real, wrap(real.to_numpy()))  # as `apply` leaves them
    return Labelled(real, may_hold_nodes and bool(traced_columns(real)))


def values_of(value: Any) -> Any:
    """Without the labels."""
    real = real_object(value)
    if not isinstance(real, pd.Series | pd.DataFrame):
        return value
    if (array := real.to_numpy()).dtype == object:  # columns of several types, or nullable ones
        is_all_floats = all(isinstance(value, float) for value in array.flat)
        array = array.astype(float) if is_all_floats else real.astype(float).to_numpy()
    return wrap(array)


def labelled_like(template: Any, values: Any) -> Any:
    """These values, with the labels of `template` if it has any."""
    cells = unwrap(values, found := [])  # type: ignore[var-annotated]
    if isinstance(template, pd.Series):
        return Labelled(
            pd.Series(cells, template.index, name=template.name, copy=False), bool(found)
        )
    if isinstance(template, pd.DataFrame):
        return Labelled(
            pd.DataFrame(cells, template.index, template.columns, copy=False), bool(found)
        )
    return values


def zeros_like(value: Any) -> Any:
    """A constant with the same labels, on which pandas shows the labels of a result."""
    real = real_object(value)
    zeros = np.zeros(np.shape(value))
    return real_object(labelled_like(real, zeros)) if is_pandas(real) else zeros[()]
