"""How a call reaches a rule: the one place where its arguments are checked.

A rule is a function that does to traced values what a library's function does to numbers. It
declares the optional arguments that it understands, under the library's names. A call is read with
the library's own signature, and any other argument that is not at its default refuses the trace.
"""

import inspect
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pdip_numba.derivatives.tracing._record import ACTIVE, WRITES_OUTSIDE, Untraceable, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    as_objects,
    is_complex,
    is_traced,
    real_object,
    unwrap,
    wrap,
)
from pdip_numba.derivatives.tracing.building._effort import PUT_OFF
from pdip_numba.derivatives.tracing.external._call import call_unasked
from pdip_numba.derivatives.tracing.libraries._callbacks import shielded

Rule = Callable[..., Any]

# The rules for what NumPy's protocols hand over. Each adapter adds its own.
UFUNCS: dict[str, Rule] = {}  # by name
UFUNC_METHODS: dict[tuple[str, str], Rule] = {}  # by the names of the ufunc and of its method
FUNCTIONS: dict[Any, Rule] = {}

# These say how to compute a result, and do not change it.
_HINTS = frozenset(
    "check_finite optimize overwrite_a overwrite_b overwrite_x workers assume_sorted "
    "format permc_spec use_umfpack".split()
)
_PLAIN = (bool, int, float, str)


class Signature(NamedTuple):
    positional: tuple[str, ...]
    leading: int  # how many of those are required, or have no keyword
    has_rest: bool  # whether it takes *args
    defaults: dict[str, Any]  # by name, of every parameter


@lru_cache(maxsize=2048)
def signature_of(function: Any, is_rule: bool = False) -> Signature | None:
    """None for a compiled function that does not publish it."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    positional = [p for p in found if p.kind <= p.POSITIONAL_OR_KEYWORD]
    has_rest = any(p.kind == p.VAR_POSITIONAL for p in found)
    # pandas declares arguments as keywords while it still takes them by position.
    later = [p for p in found if p.kind == p.KEYWORD_ONLY and not (has_rest or is_rule)]
    return Signature(
        tuple(p.name for p in positional + later),
        sum(p.default is p.empty or p.kind == p.POSITIONAL_ONLY for p in positional),
        has_rest,
        {p.name: p.default for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)},
    )


def understood(
    function: Any, signature: Signature, names: Collection[str], args: Any, options: Any
) -> tuple[list[Any], dict[str, Any]]:
    """A call's leading arguments, and those of its others that are among `names`.

    The trace is refused if any of the rest would make a difference.
    """
    count = len(signature.positional) if signature.has_rest else signature.leading
    if len(args) > len(signature.positional) and not signature.has_rest:
        refuse(f"it passes too many arguments to {_name_of(function)}")
    leading = list(args if signature.has_rest else args[:count])
    named = {**dict(zip(signature.positional[count:], args[count:])), **options}
    for name in signature.positional[len(leading) : signature.leading]:
        if name not in named:
            break
        leading.append(named.pop(name))
    for name in [name for name in named if name not in names]:
        if not _is_neutral(name, named.pop(name), signature, args):
            refuse(f"it passes {name} to {_name_of(function)}, which cannot be traced")
    return leading, named


def _is_neutral(name: str, value: Any, signature: Signature, args: Any) -> bool:
    default = signature.defaults.get(name, None if name in ("dtype", "out") else NotImplemented)
    if name in _HINTS or value is default:
        return True
    if name == "dtype":
        return np.dtype(real_object(value)) == np.float64 and not is_complex(args)
    return type(value) in _PLAIN and type(default) in _PLAIN and value == default


def _name_of(function: Any) -> str:
    return getattr(function, "__name__", "a function")


def apply_rule(rule: Rule, function: Any, args: Any, options: dict[str, Any]) -> Any:
    """Do by `rule` what ``function(*args, **options)`` does."""
    ours: Any = signature_of(rule, True)
    theirs = signature_of(function) or ours
    if not options and len(args) <= theirs.leading:
        return rule(*args)
    leading, named = understood(function, theirs, {*ours.defaults, "out"}, args, options)
    out = named.pop("out", None)
    result = rule(*leading, **named)
    return result if out is None else store(result, out[0] if type(out) is tuple else out)


def or_external(attempt: Rule, function: Any, name: str, args: Any, options: Any) -> Any:
    """A call that its rule refuses may still be differenced by itself."""
    recording = ACTIVE.get()
    try:
        return attempt()
    except Untraceable:
        # With the data as constants, or with more time, the rule may take it.
        if recording.reads.prologue or recording.refusal == PUT_OFF:
            raise
        reason, recording.refusal = recording.refusal, None
    try:
        return call_unasked(function, name, args, options)
    except Untraceable:
        recording.refusal = reason
        raise Untraceable(reason) from None


def store(result: Any, out: Any) -> Any:
    """Carry out a function's `out` argument."""
    if isinstance(out, np.ndarray) and not out.flags.writeable and out.dtype != object:
        refuse(WRITES_OUTSIDE)
    out[...] = result
    return out


def call_unknown(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """A function or ufunc with no rule.

    Its own algorithm may work on arrays of objects. Otherwise it is taken as external.
    """
    given: list[Any] = []

    def convert(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(convert, value))
        if not is_traced(value):
            return shielded(unwrap(value, []), function)
        if isinstance(value, Array):
            given.append(value := as_objects(value.cells))
        return value

    recording = ACTIVE.get()
    if not isinstance(function, np.ufunc):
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
        recording.refusal = None  # the function's name says more than what went wrong inside it
    return call_unasked(function, _name_of(function), args, options)
