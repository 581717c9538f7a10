"""The adapter for `scipy.interpolate`. The points may be traced, or the values, or both."""

from typing import Any

from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing.libraries._rules import Rule, apply_rule
from pdip_numba.derivatives.tracing.libraries._scipy import _pieces, _splines, _tables

FUNCTIONS: dict[str, Rule] = _splines.FUNCTIONS | _tables.FUNCTIONS
METHODS = {(kind, "__call__"): rule for kind, rule in _pieces.CALLS.items()} | _tables.METHODS


def call_method(owner: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
    """That of a constant interpolator."""
    for kind in type(owner).__mro__:
        if rule := METHODS.get((kind, name)):
            return apply_rule(rule, getattr(type(owner), name), (owner, *args), options)
    refuse(f"it calls {type(owner).__name__}.{name}, which cannot be traced")
