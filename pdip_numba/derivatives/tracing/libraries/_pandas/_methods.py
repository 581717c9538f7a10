"""The way from a call on a Series or a DataFrame to its rule.

With constants alone, pandas is simply called. To pandas a node looks like a missing value, so with
nodes it may only move them (`_moves`). Anything that computes with them, or tests them, has a rule.
"""

from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any

import numpy as np

from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import is_pandas, real_object, unwrap
from pdip_numba.derivatives.tracing.libraries._numpy import _calls as numpy_calls
from pdip_numba.derivatives.tracing.libraries._pandas import _elementwise, _reductions, _windows
from pdip_numba.derivatives.tracing.libraries._pandas._labelled import (
    Labelled,
    labelled_like,
    stand_in,
    values_of,
)
from pdip_numba.derivatives.tracing.libraries._pandas._moves import MOVES, call_move, move
from pdip_numba.derivatives.tracing.libraries._rules import Rule, apply_rule

__all__ = ["MOVES", "call_move", "stand_in", "values_of"]

METHODS = {**_elementwise.METHODS, **_reductions.METHODS, **_windows.METHODS}
GROUP_METHODS = _reductions.GROUP_METHODS
_CONVERSIONS = frozenset(
    "to_frame to_numpy to_list to_dict to_period to_timestamp to_series".split()
)
_WRITES = frozenset("__setitem__ __delitem__ insert pop update".split())


def _call(owner: Labelled, name: str, /, *args: Any, **options: Any) -> Any:
    """A method of `owner`."""
    root, kind = owner._root(), type(owner._real)
    if name in _WRITES or options.get("inplace"):
        root._require_own()
    has_effects = name.startswith("to_") and name not in _CONVERSIONS
    if (
        has_effects
        or name in ("info", "hist", "boxplot")
        or (name == "sample" and "random_state" not in options)
    ):
        refuse(f"it calls {kind.__name__}.{name}, which is random or has effects")
    if name in ("pipe", "assign"):
        return args[0](owner, *args[1:], **options) if name == "pipe" else _assign(owner, **options)
    plain, plain_options = unwrap((args, options), found := [])  # type: ignore[var-annotated]
    if not (found or root._holds_nodes):
        return owner._derived(getattr(owner._real, name)(*plain, **plain_options))
    if name in MOVES:
        return move(owner, name, args, options)
    rules = METHODS if owner is root else GROUP_METHODS if "GroupBy" in kind.__name__ else {}
    if name not in rules:
        refuse(f"it calls {kind.__name__}.{name}, which cannot be traced")
    return apply_rule(rules[name], getattr(kind, name), (owner, *args), options)


def _assign(owner: Any, **columns: Any) -> Any:
    result = owner.copy()
    for name, value in columns.items():
        result[name] = value(result) if callable(value) else value
    return result


def _in_place(name: str) -> Callable[..., Any]:
    def method(owner: Labelled, other: Any) -> Labelled:
        owner._require_own()
        result = _call(owner, f"__{name}__", other).reindex_like(owner._real)
        object.__setattr__(owner, "_real", result._real)
        vars(owner)["_holds_nodes"] = result._holds_nodes
        return owner

    return method


def _call_ufunc(ufunc: np.ufunc, method: str, args: Any, options: dict[str, Any]) -> Any:
    if method == "__call__" and not options:
        if ufunc is np.matmul:
            return _elementwise.dot(*args)
        is_logical = ufunc in _elementwise.LOGICAL.values()
        function = ufunc if is_logical else partial(numpy_calls.call_numpy, ufunc)
        return _elementwise.elementwise(function, *args)
    if method == "reduce" and real_object(args[0]).ndim > 1:
        refuse(f"it calls {ufunc.__name__}.reduce on a DataFrame, which cannot be traced")
    result = numpy_calls.call_ufunc(ufunc, method, *map(values_of, args), **options)
    return labelled_like(real_object(args[0]), result) if method == "accumulate" else result


def _by_method(name: str) -> Rule:
    if name in ("var", "std"):
        return lambda a, axis=None, *, ddof=0: getattr(a, name)(axis=axis, ddof=ddof)
    return lambda a, axis=None: getattr(a, name)(axis=axis)


# NumPy hands these functions to pandas' methods. The others see only the values.
HANDED_OVER: dict[Any, Rule] = {
    **{
        getattr(np, name): _by_method(name)
        for name in "sum prod mean var std min max any all cumsum cumprod".split()
    },
    np.amin: _by_method("min"),
    np.amax: _by_method("max"),
    np.clip: lambda a, a_min=None, a_max=None: a.clip(a_min, a_max),
}


def _call_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if args and is_pandas(real_object(args[0])) and function in HANDED_OVER:
        return apply_rule(HANDED_OVER[function], function, args, options)
    options = {key: values_of(value) for key, value in options.items()}
    return numpy_calls.call_numpy(function, *map(values_of, args), **options)


def _add_operators() -> None:
    Labelled.call_method = _call
    Labelled.call_ufunc = staticmethod(_call_ufunc)
    Labelled.call_function = staticmethod(_call_function)
    for name in [*METHODS, *MOVES, "__delitem__"]:
        if name.startswith("__"):
            setattr(Labelled, name, partialmethod(_call, name))
    for name in _elementwise.ARITHMETIC | _elementwise.LOGICAL:
        setattr(Labelled, f"__i{name}__", _in_place(name))


_add_operators()
