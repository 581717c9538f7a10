"""The solver's options, each declared once with its default and its meaning."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

__all__ = ["Options"]


def _option(default: Any, allowed: Any, meaning: str) -> Any:
    """`allowed` is a tuple of choices, or the name of a kind in `_KINDS`."""
    return dataclasses.field(default=default, metadata={"allowed": allowed, "meaning": meaning})


def _is_real(value: Any) -> bool:
    return isinstance(value, float | numbers.Real) and not isinstance(value, bool)


_KINDS: dict[str, Callable[[Any], bool]] = {
    "a positive number": lambda v: _is_real(v) and 0 < v < math.inf,
    "a number, at least 0": lambda v: _is_real(v) and v >= 0,
    "a whole number, at least 0": lambda v: _is_real(v) and 0 <= v < math.inf and v == int(v),
    "a whole number, at least 1": lambda v: _is_real(v) and 1 <= v < math.inf and v == int(v),
    "True or False": lambda v: isinstance(v, numbers.Integral | np.bool_),
    "a function": callable,
}
_POSITIVE, _NONNEGATIVE, _COUNT, _AT_LEAST_ONE, _FLAG, _FUNCTION = _KINDS


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments of `solve`, `Solver` and `solve_batch`."""

    method: str = _option(
        "penalty_barrier",
        ("penalty_barrier", "mips"),
        "The robust penalty-barrier method, or MIPS as published.",
    )
    linear_solver: str = _option(
        "auto",
        ("auto", "dense", "ldl", "scipy"),
        "The factorisation. `auto` chooses by size and fill, and pivots when a fixed order fails.",
    )
    tol: float = _option(1e-8, _POSITIVE, "The largest error in the optimality conditions.")
    max_iter: int = _option(3000, _COUNT, "The most iterations, restarts included.")
    time_limit: float | None = _option(
        None, _NONNEGATIVE, "Seconds of wall time for one solve, checked once an iteration."
    )
    mu_init: float | None = _option(
        None, _POSITIVE, "From a cold start, solve for this barrier parameter before adapting it."
    )
    verbose: bool = _option(False, _FLAG, "Print a table of iterations and a summary.")
    history: bool = _option(
        False, _FLAG, "Keep an `Iterate` of each iteration in `result.history`."
    )
    callback: Callable[[Any], Any] | None = _option(
        None,
        _FUNCTION,
        "Called with each `Iterate`. Returning True or raising `StopIteration` stops the solve.",
    )
    step_control: bool = _option(False, _FLAG, "MIPS: shorten steps that its model fits badly.")
    max_red: int = _option(20, _COUNT, "MIPS: the most halvings of one step under step control.")
    cost_mult: float = _option(1.0, _POSITIVE, "MIPS: a factor that scales the objective.")
    feastol: float | None = _option(None, _POSITIVE, "MIPS: replaces `tol` for feasibility.")
    gradtol: float | None = _option(None, _POSITIVE, "MIPS: replaces `tol` for the gradient.")
    comptol: float | None = _option(None, _POSITIVE, "MIPS: replaces `tol` for complementarity.")
    costtol: float | None = _option(None, _POSITIVE, "MIPS: replaces `tol` for the change in cost.")
    threads: int = _option(
        1,
        _AT_LEAST_ONE,
        "The most cores for one large solve. Any number gives the same bits.",
    )

    def __post_init__(self) -> None:
        for name, field in _FIELDS.items():
            value = getattr(self, name)
            if value is field.default:
                continue
            allowed = field.metadata["allowed"]
            if isinstance(allowed, tuple):
                if not isinstance(value, str) or value not in allowed:
                    choices = ", ".join(map(repr, allowed))
                    raise ValueError(f"{name} must be one of {choices}, not {value!r}")
            elif not _KINDS[allowed](value):
                raise ValueError(f"{name} must be {allowed}, not {value!r}")

    @classmethod
    def _from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        for name in keywords:
            if name not in _FIELDS:
                close = difflib.get_close_matches(name, _FIELDS, 1)
                hint = f"did you mean {close[0]!r}?" if close else f"they are {', '.join(_FIELDS)}"
                raise _UnknownOptionError(f"{name!r} is not one of the options; {hint}")
        return cls(**keywords)


class _UnknownOptionError(TypeError, ValueError):
    """A wrong keyword, as Python sees it; a wrong value, to code that passes a dict along."""


_FIELDS = {field.name: field for field in dataclasses.fields(Options)}
