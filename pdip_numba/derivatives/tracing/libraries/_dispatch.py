"""Send a library's function, with traced arguments, to that library's adapter.

An adapter is a module. Its `FUNCTIONS` are rules by name, and its `call_method`, if it has one,
takes the methods of the library's objects. Its `CALLERS` are the rules for functions that call the
user's back, which may read traced values that are not among the arguments. It is imported when a
model first needs it, and no other module imports its library.
"""

import importlib
from functools import cache, partial
from typing import Any

import numpy as np

from pdip_numba.derivatives.tracing._record import ACTIVE, WRITES_OUTSIDE, Untraceable, refuse
from pdip_numba.derivatives.tracing._values import Traced, is_pandas, real_object, unwrap, wrap
from pdip_numba.derivatives.tracing.control._branches import decide
from pdip_numba.derivatives.tracing.control._masks import add_traced_indices
from pdip_numba.derivatives.tracing.libraries._numpy._calls import call_numpy
from pdip_numba.derivatives.tracing.libraries._numpy._operators import add_operators
from pdip_numba.derivatives.tracing.libraries._reports import ConstantCallError
from pdip_numba.derivatives.tracing.libraries._rules import (
    apply_rule,
    call_unknown,
    or_external,
    signature_of,
    understood,
)
from pdip_numba.derivatives.tracing.libraries._scipy._special import add_ufuncs

ADAPTERS = {
    "cmath": "_cmath",
    "pandas": "_pandas._methods",
    "scipy.fft": "_scipy._fft",
    "scipy.integrate": "_scipy._integrate",
    "scipy.interpolate": "_scipy._interpolate",
    "scipy.linalg": "_scipy._linalg",
    "scipy.ndimage": "_scipy._ndimage",
    "scipy.signal": "_scipy._signal",
    "scipy.optimize": "_scipy._optimize",
    "scipy.sparse": "_scipy._sparse",
    "scipy.spatial": "_scipy._spatial",
    "scipy.special": "_scipy._special",
    "scipy.stats": "_scipy._stats",
}


@cache
def adapter_for(module: str) -> Any:
    """That of the package which this module is part of, or None."""
    parts = module.split(".")
    name = ADAPTERS.get(parts[0]) or ADAPTERS.get(".".join(parts[:2]))
    return name and importlib.import_module(f"{__package__}.{name}")


def call_traced(function: Any, owner: Any, args: Any, options: dict[str, Any]) -> Any:
    """A function, or a method of `owner`, some of whose arguments depend on the inputs."""
    name = getattr(function, "__name__", type(function).__name__)
    source = function if owner is None else owner if isinstance(owner, type) else type(owner)
    module = str(getattr(source, "__module__", ""))
    if owner is np.r_ or owner is np.c_:
        return wrap(function(*unwrap(args, [])))
    if module.startswith("numpy"):
        return call_numpy(function, *args, **options)
    if not module.startswith("pandas"):
        args = tuple(map(_without_labels, args))
        options = {key: _without_labels(value) for key, value in options.items()}
    attempt = partial(_call_adapter, function, owner, source, args, options)
    has_rule = owner is not None or name in getattr(adapter_for(module), "FUNCTIONS", {})
    if not (has_rule and module.startswith("scipy")):
        return attempt()
    return or_external(
        attempt, function, name if owner is None else _label(owner, name), args, options
    )


def _label(owner: Any, method: str) -> str:
    """A distribution has a name of its own."""
    own = getattr(getattr(owner, "dist", owner), "name", None)
    kind = own if isinstance(own, str) else type(owner).__name__
    return kind if method == "__call__" else f"{kind}.{method}"


def _call_adapter(function: Any, owner: Any, source: Any, args: Any, options: Any) -> Any:
    name = getattr(function, "__name__", type(function).__name__)
    adapter = adapter_for(module := str(getattr(source, "__module__", "")))
    if owner is not None:
        if not hasattr(adapter, "call_method"):
            refuse(f"it calls {source.__name__}.{name}, which cannot be traced")
        return adapter.call_method(owner, name, args, options)
    if rule := getattr(adapter, "FUNCTIONS", {}).get(name):
        return apply_rule(rule, function, args, options)
    if name in getattr(adapter, "MOVES", ()):
        return adapter.call_move(function, args, options)
    if not module.startswith("scipy"):
        refuse(f"it calls {module.partition('.')[0]}.{name}, which cannot be traced")
    return call_unknown(function, args, options)


def call_with_callback(
    adapter: Any, function: Any, args: Any, options: dict[str, Any], call_plainly: Any
) -> Any:
    """One of an adapter's `CALLERS`. What it calls may be constant, even if it cannot be traced."""
    recording, reason, rule = ACTIVE.get(), None, adapter.CALLERS[function.__name__]
    recording.require_plain_data()
    try:
        ours: Any = signature_of(rule)
        theirs: Any = signature_of(function)
        given = [_without_labels(value) for value in args]
        named = {key: _without_labels(value) for key, value in options.items()}
        given, named = understood(
            function, theirs, {*ours.defaults, *adapter.SETTINGS}, given, named
        )
        return rule(*given, **{key: named[key] for key in named.keys() & ours.defaults.keys()})
    except ConstantCallError:
        pass
    except (Untraceable, Exception) as error:
        if recording.branches.rewriting.is_wanted or str(error).startswith(WRITES_OUTSIDE):
            raise
        reason, recording.refusal = recording.refusal, None
    try:
        return call_plainly(function, None, args, options)
    except Untraceable:
        recording.refusal = reason or recording.refusal
        refuse("")


def _without_labels(value: Any) -> Any:
    return adapter_for("pandas").values_of(value) if is_pandas(real_object(value)) else value


# Traced values reach these by themselves, through operators and NumPy's protocols.
add_operators()
add_ufuncs()
add_traced_indices()
Traced.decide = staticmethod(decide)
Traced.labelled = staticmethod(
    lambda *args, **options: adapter_for("pandas").stand_in(*args, **options)
)
