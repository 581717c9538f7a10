"""The rules for `odeint`, `solve_ivp` and `quad`. Their results come from compiled integrators."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives._routine import Accuracy
from pdip_numba.derivatives.routines._build import Ode
from pdip_numba.derivatives.tracing._record import ACTIVE, refuse
from pdip_numba.derivatives.tracing._values import UNSEEN, Array, Scalar, cells_of, is_traced, wrap
from pdip_numba.derivatives.tracing.control._inner import InnerFunction, flat_cells
from pdip_numba.derivatives.tracing.libraries._reports import Report, Uneven

_LOOSEST, _TIGHTEST = 1e-8, 1e-13  # relative tolerances
_ODEINT_TOLERANCE = 1.49012e-8
# Of the last terms of an integrand's series. Without a switch the error is about their square.
_SERIES_TOLERANCE = 1e-7
_OfState = Callable[[Scalar, Array], Any]
_NO_EVENTS = np.zeros(0)


def _numbers(value: Any, name: str) -> Floats:
    if is_traced(value):
        refuse(f"its integrator's {name} is not constant")
    return cells_of(value)


def _task(states: int, rtol: Any, atol: Any, longest_step: Any) -> Ode:
    """At least as tight as was asked, and tight enough for the result to be smooth."""
    asked, floor = _numbers(rtol, "rtol"), np.broadcast_to(_numbers(atol, "atol"), states)
    relative = min(max(float(asked.min()), _TIGHTEST), _LOOSEST)
    absolute = np.maximum(floor * min(relative / max(float(asked.min()), _TIGHTEST), 1.0), 1e-100)
    return Ode(
        accuracy=Accuracy(float(asked.max()), float(floor.max())),
        shown=states,
        relative=relative,
        absolute=tuple(absolute.tolist()),
        longest_step=math.inf if is_traced(longest_step) else float(longest_step or math.inf),
    )


class _System:
    """A right side and its events, which are traced at once and can then be integrated."""

    def __init__(
        self, name: str, rates: _OfState, state: Floats, time: Floats, task: Ode, events: Any = ()
    ) -> None:
        self.first_state, self.first_time, self.task = state.copy(), time.copy(), task
        with InnerFunction(name, np.concatenate([state, time])) as inner:
            slopes = inner.call(lambda: rates(inner.time, inner.state), len(state))
            tests = [inner.call(lambda k=k: k(inner.time, inner.state), 1) for k in events]  # type: ignore[misc]
            inner.extract(state, slopes, time, np.concatenate([_NO_EVENTS, *tests]))
        self.inner = inner

    def states_at(self, times: Floats) -> Floats:
        return self.inner.record(self.task, times).reshape(len(times), -1)


def odeint(
    func: Any,
    y0: Any,
    t: Any,
    args: Any = (),
    rtol: Any = None,
    atol: Any = None,
    hmax: Any = 0.0,
    full_output: Any = 0,
    tfirst: Any = False,
) -> Any:
    state, times = flat_cells(y0).copy(), flat_cells(t)
    rtol, atol = (_ODEINT_TOLERANCE if k is None else k for k in (rtol, atol))

    def rates(time: Scalar, y: Array) -> Any:
        return func(time, y, *args) if tfirst else func(y, time, *args)

    system = _System("odeint", rates, state, times[:1], _task(len(state), rtol, atol, hmax))
    system.inner.require_inputs(times)
    path = Array(np.vstack([state, system.states_at(times[1:])]) if len(times) > 1 else state[None])
    return (path, Report("odeint", message="Integration successful.")) if full_output else path


class _Solution(Report):
    """Each part is integrated for when it is first read."""

    def __init__(
        self, system: _System, end: Floats, times: Any, rules: Any, is_dense: bool
    ) -> None:
        super().__init__("solve_ivp", success=True, message="")
        self._system, self._end, self._times, self._is_dense = system, end, times, is_dense
        self._rules, self._may_stop = rules, any(ends_after for _, ends_after in rules)
        self._known: dict[int, Floats] = {}  # by how many occurrences of each event they keep
        self._depth = ACTIVE.get().depth

    def _outcome(self, occurrences: int = 1) -> Floats:
        """The results at the end, with the events. With no `occurrences`, those at `t_eval`."""
        known = self._known if ACTIVE.get().depth == self._depth else dict(self._known)
        if occurrences not in known:
            task, times = self._system.task, self._times
            if occurrences:
                task = dataclasses.replace(task, events=self._rules, occurrences=occurrences)
            known[occurrences] = self._system.inner.record(
                task, self._end if occurrences else times
            )
        return known[occurrences]

    def _at_an_end(self, first: Floats, last: Callable[[], Floats], axis: int) -> Uneven:
        why = "it reads the steps that solve_ivp took; give it t_eval, and no terminal event"

        def at(place: int) -> Floats:
            is_known = place in (0, -1) and self._times is None
            return (last() if place else first) if is_known else refuse(why)

        return Uneven(at, axis, why)

    @property
    def y(self) -> Any:
        system = self._system
        if self._times is not None and not self._may_stop:
            return Array(self._outcome(0).reshape(len(self._times), -1).T)
        return self._at_an_end(system.first_state, lambda: self._outcome()[: system.task.shown], 1)

    @property
    def t(self) -> Any:
        if self._times is not None and not self._may_stop:
            return Array(self._times.copy())

        def last() -> Floats:
            return (
                self._outcome()[self._system.task.shown, ...]
                if self._may_stop
                else self._end[0, ...]
            )

        return self._at_an_end(self._system.first_time[0, ...], last, 0)

    @property
    def status(self) -> Any:
        return wrap(self._outcome()[self._system.task.shown + 1]) if self._may_stop else 0

    def _occurrences(self, part: Any) -> Iterator[Uneven]:
        n, why = self._system.task.shown, "it reads all of an event's occurrences at once"

        def of_event(event: int, kept: int) -> Floats:
            return self._outcome(kept)[n + 2 :].reshape(len(self._rules), -1)[event]

        for event in range(len(self._rules)):

            def at(place: int, event: int = event) -> Floats:
                if place < -1:
                    refuse("it counts an event's occurrences from the end")
                kept = max(place + 1, *self._known)
                return of_event(event, kept)[1:].reshape(-1, 1 + n)[place + 1][part, ...]

            yield Uneven(at, 0, why, wrap(of_event(event, 1)[0]))

    @property
    def t_events(self) -> Any:
        return list(self._occurrences(0)) or None

    @property
    def y_events(self) -> Any:
        return list(self._occurrences(slice(1, None))) or None

    @property
    def sol(self) -> Any:
        def at(times: Any) -> Array:
            states = self._system.states_at(flat_cells(times))
            return Array(states.T if np.ndim(times) else states[0])

        return at if self._is_dense else None


def _as_falling(event: Any, args: Any) -> _OfState:
    sign = -1.0 if getattr(event, "direction", 0) > 0 else 1.0
    return lambda time, y: Array(flat_cells(event(time, y, *args))) * sign


def solve_ivp(
    fun: Any,
    t_span: Any,
    y0: Any,
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Any = None,
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    max_step: Any = math.inf,
) -> Any:
    state, span, args = (
        flat_cells(y0).copy(),
        flat_cells(t_span).copy(),
        tuple(args if args is not None else ()),
    )

    def rates(time: Scalar, y: Array) -> Any:
        return fun(time, y[:, None] if vectorized else y, *args)

    task = _task(len(state), rtol, atol, max_step)
    events = [events] if callable(events) else events or ()
    rules = [(not getattr(k, "direction", 0), int(getattr(k, "terminal", 0) or 0)) for k in events]
    system = _System(
        "solve_ivp", rates, state, span[:1], task, [_as_falling(k, args) for k in events]
    )
    times = None if t_eval is None else flat_cells(t_eval).copy()
    system.inner.require_inputs(span if times is None else np.concatenate([span, times]))
    return _Solution(system, span[1:], times, tuple(rules), dense_output)


def quad(
    func: Any,
    a: Any,
    b: Any,
    args: Any = (),
    epsabs: float = 1.49e-8,
    epsrel: float = 1.49e-8,
    points: Any = None,
) -> Any:
    args = args if isinstance(args, tuple) else (args,)
    ends = [wrap(flat_cells(k).item()) for k in (a, b)]
    if points is not None and not is_traced([ends, points]):
        inside = sorted(
            (k for k in cells_of(points) if min(ends) < k < max(ends)), reverse=ends[0] > ends[1]
        )
        ends[1:1] = inside
    if all(type(k) is not Scalar and math.isinf(k) for k in ends):
        ends.insert(1, 0.0)

    def integrand(share: Scalar, _: Array) -> Any:
        pieces = [_on_unit_interval(share, *pair) for pair in pairwise(ends)]
        return sum(func(place, *args) * stretch for place, stretch in pieces)

    relative = max(min(_SERIES_TOLERANCE, 10.0 * (epsrel or 1.0)), _TIGHTEST)
    accuracy, absolute = Accuracy(max(epsrel, 1e-8), epsabs), max(min(epsabs, 1e-8) * 1e-3, 1e-100)
    task = Ode(accuracy, shown=1, relative=relative, absolute=(absolute,), is_quadrature=True)
    system = _System("quad", integrand, np.zeros(1), np.zeros(1), task)
    system.inner.require_inputs()
    return wrap(system.states_at(np.ones(1)).item()), UNSEEN


def _on_unit_interval(share: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """The point between two limits for a share from 0 to 1, and its derivative."""
    for near, far, sign in (a, b, 1.0), (b, a, -1.0):
        if type(far) is not Scalar and math.isinf(far):
            way, rest = math.copysign(1.0, far), 1.0 - share
            return near + way * share / rest, sign * way / (rest * rest)
    return a + (b - a) * share, b - a
