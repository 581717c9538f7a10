"""Call a function that has effects whenever the solver asks its trace for a value."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdip_numba._native import (
    Callback,
    Outcome,
    Record,
    call,
    compiled_callback,
    kernel,
    python_callback,
)
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._source import Source


class _Both(Record):
    traced: Callback
    real: Callback


@kernel
def _call_both(both: _Both, request: Request) -> int:
    outcome = call(both.traced.function, both.traced.context, request)
    if outcome != Outcome.OK:
        return outcome
    return call(both.real.function, both.real.context, request)


def with_effects(source: Source, function: Callable[..., object], has_params: bool) -> Source:
    """The value is still the trace's, which is smooth, and whose kinks can be smoothed."""

    def call_function(address: int) -> int:
        request = Request.at(address)
        arguments = (request.x, request.params) if has_params else (request.x,)
        try:
            function(*arguments)
        except (ArithmeticError, ValueError):
            # Outside its domain the trace is NaN, so the step is shortened, as it is for any model.
            if np.isfinite(request.out).all():
                raise
        return Outcome.OK

    both = _Both(traced=source.callback, real=python_callback(call_function))
    return replace(source, callback=compiled_callback(_call_both, both), needs_python=True)
