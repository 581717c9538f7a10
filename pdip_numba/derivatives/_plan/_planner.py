"""Decide which of a model's functions are traced and what is built for them, for every front.

What the user gave is used. A function that lacks a derivative is traced (`_attempt`); if it cannot
be, the front approximates that derivative. A front that is called in loops asks for `_reuse`, and
one that pays for all that is built has it weighed by an `Effort`. Every front puts its successes
to the test of `_agreement`.
"""

from collections.abc import Sequence
from typing import Any

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._attempt import Attempt, Model
from pdip_numba.derivatives._plan._cache import CACHE
from pdip_numba.derivatives._plan._history import History, code_of, roots_of
from pdip_numba.derivatives._plan._parts import Part, Traced
from pdip_numba.derivatives._plan._reuse import trace_with_reuse
from pdip_numba.derivatives.tracing.building._effort import PUT_OFF, Effort
from pdip_numba.derivatives.tracing.reuse._paths import Paths

__all__ = ["Effort", "Model", "plan_traces", "recall", "times_traced"]


def plan_traces(model: Model) -> tuple[Traced | None, dict[int, str]]:
    """One trace of all the parts that need and allow it, and why each other one does not."""
    parts = model.parts
    lacking = [k for k, part in enumerate(parts) if not (part.has_slopes and part.has_curvature)]
    key = _key(parts, len(model.start), model.params, Effort if model.effort else model.own_form)
    history = CACHE.get(key) if model.reuse else None
    failures: dict[int, str] = history.refusals(roots_of(parts)) if history else {}
    if (effort := model.effort) and history:
        history.calls = effort.calls = history.calls + 1
        if history.calls < history.put_off_until:
            effort.put_off_recording(len(model.start))
            return None, dict.fromkeys(lacking, PUT_OFF)
    while chosen := [k for k in lacking if k not in failures]:
        with_hessian = all(parts[k].has_curvature for k in failures)
        if not with_hessian and all(parts[k].has_slopes for k in chosen):
            break
        attempt = Attempt(model, chosen, with_hessian)
        if model.reuse:
            traced = trace_with_reuse(attempt, (key, *failures) if failures else key)
        else:
            traced = attempt.afresh(attempt.record(None))
        if traced is not None:
            return traced, failures
        if effort and effort.iterations:  # the cheaper way needs nothing of a trace
            if history := CACHE.get(key):
                history.put_off_until = 2 * history.calls
            return None, failures | dict.fromkeys(chosen, attempt.reason or PUT_OFF)
        failures |= attempt.culprits()
        if model.reuse and attempt.is_refused_for_good:
            paths = Paths(attempt.reads, roots_of(parts), most_bytes=0)
            if not paths.holds_objects and len(chosen) == len(lacking):
                (history := CACHE.get(key) or History()).add_refusals(paths, failures)
                CACHE.put(key, history, history.nbytes)
    return None, failures


def recall(
    parts: Sequence[Part], variables: int, params: Floats | None = None, kind: Any = None
) -> Traced | None:
    """The trace of all these parts, if it can be had without calling any of them.

    `kind` is the model's `own_form`, or the class `Effort` if it has one: each builds otherwise.
    """
    history = CACHE.get(_key(parts, variables, params, kind))
    roots = roots_of(parts)
    traced = history and (history.recall(roots) or history.stretch(roots, None))
    return None if traced and traced.structure.jumps else traced  # which the usual way warns of


def times_traced(parts: Sequence[Part], variables: int) -> int:
    """How many calls of this code in a row were traced whole, and kept; -1 if the last was not."""
    history = CACHE.get(_key(parts, variables, None, Effort))
    return history.traced if history else 0


def _key(parts: Sequence[Part], variables: int, params: Any, kind: Any) -> tuple[Any, ...]:
    key = [variables, -1 if params is None else len(params), kind]
    for role, function, args, _, _, has_slopes, has_curvature in parts:
        key += role, has_slopes, has_curvature, code_of(function)
        if args and callable(args[0]):  # the function is then likely a wrapper of this one
            key.append(code_of(args[0]))
    return tuple(key)
