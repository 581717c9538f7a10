"""Call a function that has effects whenever the solver asks its trace for a value."""

import dis
from collections.abc import Callable
from dataclasses import replace
from typing import Any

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


def _is_users_own(error: BaseException) -> bool:
    """Whether a `raise` in the user's code made it, and not `math.log` or a root finder."""
    place: Any = error.__traceback__
    while place.tb_next:
        place = place.tb_next
    frame = place.tb_frame
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    is_raise = dis.opname[frame.f_code.co_code[place.tb_lasti]] == "RAISE_VARARGS"
    return is_raise and package not in ("numpy", "scipy")


def with_effects(source: Source, function: Callable[..., object], has_params: bool) -> Source:
    """The value is still the trace's, which is smooth, and whose kinks can be smoothed."""

    def call_function(address: int) -> int:
        request = Request.at(address)
        arguments = (request.x, request.params) if has_params else (request.x,)
        try:
            function(*arguments)
        except (ArithmeticError, ValueError) as error:
            # Outside its domain the trace is NaN, so the step is shortened, as it is for any model.
            if np.isfinite(request.out).all() or _is_users_own(error):
                raise
        return Outcome.OK

    both = _Both(traced=source.callback, real=python_callback(call_function))
    return replace(source, callback=compiled_callback(_call_both, both), needs_python=True)
