"""What a front tells the planner, and what it gets back."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdip_numba._native import Callback, Floats, Record, call, compiled_callback, copy, kernel
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._source import Kinks, Scratch, Source
from pdip_numba.derivatives._plan._agreement import Agreement
from pdip_numba.derivatives._plan._effects import with_effects

if TYPE_CHECKING:
    from pdip_numba.derivatives.arrays._steps import Recorded
    from pdip_numba.derivatives.tracing.building._compile import Compiled

NO_DATA = np.zeros(0)


class Part(NamedTuple):
    """One of the user's functions, which is traced as ``function(x, [params], *args)``."""

    role: str  # "objective", or "constraints" for any vector of values
    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    size: int | None = None  # of its result, if that is known
    values: Callable[..., Floats] | None = None  # makes a real call, given x and any params
    has_slopes: bool = False  # whether the user gave its first derivatives
    has_curvature: bool = False


@dataclass(eq=False)
class Structure:
    """What is built once for all the calls that differ only in their data."""

    sizes: tuple[int, ...]  # of each part's result
    compiled: "Compiled | None" = None
    agreement: Agreement | None = None
    # By role, if it has routines that can be doubted: whether they hold at these inputs.
    routines_hold: dict[str, Callable[[Floats], bool]] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()  # on its routines
    calls_out: bool = False  # to an external function, which may have kinks that are not seen
    jumps: tuple[int, ...] = ()  # the variables that enter only through jumps
    is_inexact: bool = False  # whether the real functions integrate or iterate to a tolerance
    effects: dict[str, Callable[..., Any]] = field(default_factory=dict)  # real calls, by role
    form: Any = None  # what the front made of the recording itself, in place of those two
    recorded: "Recorded | None" = None  # beside a form, to test it by
    numbers: Floats = field(default_factory=NO_DATA.copy)  # of the outline that it was built from
    is_input: Any = None  # a flag for each of them
    nbytes: int = 0
    is_kept: bool = False  # in the cache, so that a workspace for it may be too
    serial: int = field(default_factory=itertools.count().__next__)  # a key that holds nothing


class Traced(NamedTuple):
    """A structure, with the data of one call. Those follow the functions' own parameters."""

    structure: Structure
    data: Floats = NO_DATA
    is_stale: Callable[[], bool] | None = None  # whether anything that was read has changed
    is_reused: bool = False

    @property
    def names(self) -> frozenset[str]:
        """Of the callbacks that it has."""
        compiled = self.structure.compiled
        return compiled.names if compiled else frozenset()

    @property
    def has_own_answer(self) -> bool:
        """Whether the real functions must be called at every answer: for its values, or effects."""
        return self.structure.is_inexact or bool(self.structure.effects)

    def sources(self, scratch: Scratch, parameters: int = 0) -> dict[str, Source]:
        """They read `data` where it lies, so whoever owns it may fill it again between solves."""
        assert self.structure.compiled is not None
        sources = self.structure.compiled.sources(scratch)
        for role in self.structure.effects.keys() & sources.keys():  # such a trace has no data
            sources[role] = with_effects(
                sources[role], self.structure.effects[role], parameters > 0
            )
        if not len(self.data):
            return sources
        start = scratch.claim(parameters + len(self.data) if parameters else 0)

        def wrapped(callback: Callback) -> Callback:
            inner = _WithData(callback=callback, data=self.data, scratch_start=start)
            return compiled_callback(_call_with_data, inner)

        def kinks(own: Kinks | None) -> Kinks | None:
            return own and Kinks(own.count, wrapped(own.arguments))

        return {
            name: replace(source, callback=wrapped(source.callback), kinks=kinks(source.kinks))
            for name, source in sources.items()
        }

    def may_explain(self, has_failed: bool, is_denied: bool) -> bool:
        """Whether a trace that owes nothing to earlier calls should be tried before giving up.

        A datum that is 0 can meet an infinite slope, where a constant would have been dropped.
        """
        return (has_failed and len(self.data) > 0) or (
            is_denied and (self.is_reused or len(self.data) > 0)
        )

    def sample_point(self, otherwise: Floats) -> Floats:
        """Where the functions were defined when the trace was checked, if that was in this call."""
        agreement = self.structure.agreement
        return otherwise if self.is_reused or agreement is None else agreement.point

    def holds(self, role: str, inputs: Floats, real: Floats, reported: Any = None) -> bool:
        """Whether the trace has the `real` values at `inputs`, which are x and the parameters.

        It is not evaluated if a solve has `reported` values that are close enough.
        """
        agreement = self.structure.agreement
        assert agreement is not None
        routines_hold = self.structure.routines_hold.get(role)
        if routines_hold and not routines_hold(np.concatenate([inputs, self.data])):
            return False
        if reported is not None and agreement.is_close(role, real, reported):
            return True
        if reported is not None and not np.isfinite(real).all():
            return False
        return agreement.holds(role, np.concatenate([inputs, self.data]), real)


class _WithData(Record):
    callback: Callback
    data: Floats
    scratch_start: int  # of room for the parameters and the data together


@kernel
def _call_with_data(inner: _WithData, request: Request) -> int:
    own = request.params
    request.params = inner.data
    if len(own) > 0:
        request.params = request.scratch[inner.scratch_start :][: len(own) + len(inner.data)]
        copy(own, request.params)
        copy(inner.data, request.params[len(own) :])
    outcome = call(inner.callback.function, inner.callback.context, request)
    request.params = own
    return outcome
