"""Decide which of a model's functions are traced and what is built for them, for every front.

What the user gave is used. A function that lacks a derivative is traced; if it cannot be, the
front approximates that derivative. A front that is called in loops asks for `reuse`, and each
call then takes the first of these that it can:

1. The paths to its data lead to a known structure (`_history`), and nothing is recorded.
2. It is recorded, and its outline is that of a known structure, so nothing is built.
3. It is built, with the constants that have differed between calls as inputs, and checked.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import flat_floats
from pdip_numba.derivatives._plan._agreement import Agreement, are_close, is_sampled
from pdip_numba.derivatives._plan._cache import CACHE
from pdip_numba.derivatives._plan._history import History, code_of, roots_of
from pdip_numba.derivatives._plan._parts import NO_DATA, Part, Structure, Traced
from pdip_numba.derivatives._plan._route import Route, Span
from pdip_numba.derivatives.arrays._steps import Recorded
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError
from pdip_numba.derivatives.tracing._compile import compile_trace
from pdip_numba.derivatives.tracing._concrete import calls_hold, values_of
from pdip_numba.derivatives.tracing._data import Prologue, Rows
from pdip_numba.derivatives.tracing._effort import PUT_OFF, Effort
from pdip_numba.derivatives.tracing._inexact import inexactness
from pdip_numba.derivatives.tracing._jumps import variables_behind_jumps
from pdip_numba.derivatives.tracing._outline import Outline
from pdip_numba.derivatives.tracing._padding import padded
from pdip_numba.derivatives.tracing._paths import Paths
from pdip_numba.derivatives.tracing._reads import Reads
from pdip_numba.derivatives.tracing._record import Kinks
from pdip_numba.derivatives.tracing._trace import Recordings, build, record

_SLOPES = {"objective": "gradient", "constraints": "jacobian"}
_MOST_NUMBERS = 1 << 20  # in a recording that is kept; with more, a solve costs more than a trace
_COMPARED_BYTES = 1 << 20  # of constant data; with more, it is quicker to take them as inputs
_PATIENCE = 64  # calls in a row that are recorded, before fewer of them leave a route


@dataclass(frozen=True)
class Model:
    """A model's `parts`, and what the front wants for them."""

    parts: Sequence[Part]
    start: Floats
    points: Callable[[], list[Floats]]  # the start and a few near it, at which to check a trace
    params: Floats | None = None
    reuse: bool = False  # so its derivatives may differ in their last bits with earlier calls
    is_watched: bool = False  # whether the front will ask if the trace is stale
    effort: Effort | None = None  # without one, it is built for the long run
    # Makes something of the one recording, or None. The front must check that for itself.
    own_form: Callable[[Recorded], Any] | None = None


def plan_traces(model: Model) -> tuple[Traced | None, dict[int, str]]:
    """One trace of all the parts that need and allow it, and why each other one does not."""
    parts = model.parts
    lacking = [k for k, part in enumerate(parts) if not (part.has_slopes and part.has_curvature)]
    key = _key(parts, len(model.start), model.params, model.own_form)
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
        attempt = _Attempt(model, chosen, with_hessian, (key, *failures) if failures else key)
        if (traced := attempt.run()) is not None:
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
    parts: Sequence[Part], variables: int, params: Floats | None = None, own_form: Any = None
) -> Traced | None:
    """The trace of all these parts, if it can be had without calling any of them."""
    history = CACHE.get(_key(parts, variables, params, own_form))
    traced = history and history.recall(roots_of(parts))
    return None if traced and traced.structure.jumps else traced  # which the usual way warns of


def times_traced(parts: Sequence[Part], variables: int) -> int:
    """How many calls of this code in a row were traced whole, and kept; -1 if the last was not."""
    history = CACHE.get(_key(parts, variables, None, None))
    return history.traced if history else 0


def _key(parts: Sequence[Part], variables: int, params: Any, own_form: Any) -> tuple[Any, ...]:
    key = [variables, -1 if params is None else len(params), own_form]
    for role, function, args, _, _, has_slopes, has_curvature in parts:
        key += role, has_slopes, has_curvature, code_of(function)
        if args and callable(args[0]):  # the function is then likely a wrapper of this one
            key.append(code_of(args[0]))
    return tuple(key)


class _Attempt:
    """At tracing the `chosen` parts of a model together."""

    def __init__(self, model: Model, chosen: list[int], with_hessian: bool, key: Any) -> None:
        self._model, self._chosen, self._key = model, chosen, key
        self._parts = parts = [model.parts[k] for k in chosen]
        self._with_hessian = with_hessian and not all(part.has_curvature for part in parts)
        self._roots = roots_of(parts)
        self._failures: dict[str, str] = {}
        self.reads, self.is_refused_for_good, self.reason = Reads(), False, ""

    def run(self) -> Traced | None:
        if not self._model.reuse:
            return self._afresh(self._record(None))
        history = CACHE.get(self._key) or History()
        if (traced := history.recall(self._roots)) and self._has_sizes(traced.structure):
            history.traced += 1
            return traced
        traced = history.stretch(self._roots, self._holds)
        prologue = None if traced else history.prologue_for(self._roots)
        traced = traced or self._from_recording(history, prologue)
        is_put_off = self._model.effort and self._model.effort.iterations
        if traced is None and not is_put_off and (prologue or history.has_other_lengths):
            history.takes_data = history.has_other_lengths = False
            traced = self._from_recording(history, None)
        is_kept = traced is not None and traced.structure.is_kept
        history.has_form = traced is not None and traced.structure.form is not None
        history.traced = max(history.traced, 0) + 1 if is_kept else -1
        CACHE.put(self._key, history, history.nbytes)
        return traced

    def _has_sizes(self, structure: Structure) -> bool:
        return all(part.size in (None, size) for part, size in zip(self._parts, structure.sizes))

    def _holds(self, traced: Traced) -> bool:
        """Whether it has the real functions' values at an irregular point."""
        structure, params = traced.structure, self._model.params
        arguments = [self._model.points()[-1], *([] if params is None else [params])]
        inputs = np.concatenate(arguments)
        for role in dict.fromkeys(part.role for part in self._parts):
            try:
                with np.errstate(all="ignore"):
                    real = self._real_values(role, *arguments)
            except Exception:  # outside its domain
                return False
            if structure.recorded is not None:
                values = values_of(structure.recorded, np.append(inputs, traced.data))
                return are_close(real, values[: len(real)], abs(real).max(initial=0.0))
            if not (np.isfinite(real).all() and traced.holds(role, inputs, real)):
                return False
        return self._has_sizes(structure)

    def _record(self, prologue: Prologue | None, has_other_lengths: bool = False) -> Recordings:
        self.reads, model = Reads(prologue), self._model
        calls = [(part.role, part.function, part.args, part.size) for part in self._parts]
        found = record(
            calls, model.start, model.params, self.reads, has_other_lengths, model.effort
        )
        self._failures, self.is_refused_for_good = dict(found.failures), bool(found.failures)
        return found

    def _afresh(self, found: Recordings) -> Traced | None:
        if found.failures or not (structure := self._build(found, NO_DATA)):
            return None
        paths = Paths(self.reads, self._roots) if self._model.is_watched else None
        return Traced(structure, NO_DATA, paths and partial(_is_stale, paths, self._roots))

    def _from_recording(self, history: History, prologue: Prologue | None) -> Traced | None:
        found = self._record(prologue, history.has_other_lengths)
        if found.failures:
            return None
        if self._puts_hessian_off(found) or found.with_effects or not _can_be_kept(found.recorded):
            history.takes_data = False
            return self._afresh(self._record(None) if prologue else found)
        if history.traced == 0 and not prologue:  # most code is never called again
            return self._first(history, found)
        history.misses += 1
        steps = _pad(found, history)
        is_own = history.has_form and any(
            k.size not in found.sizes for k in found.recorded.values()
        )
        found = found._replace(sizes=()) if is_own else found  # only the front knows how many count
        outline = Outline(found.recorded)
        key = (self._key, outline.key, *found.kinks.values(), *found.sizes)
        known, numbers = CACHE.get(key), outline.numbers
        spans, masks, is_input = _inputs(outline, found, prologue, steps)
        if known is not None:
            is_input |= known.is_input | (numbers.view(np.int64) != known.numbers.view(np.int64))
        structure = known
        if known is None or (is_input > known.is_input).any():
            is_input = outline.whole_operands(is_input)
            found = found._replace(recorded=outline.with_parameters(is_input))
            if (structure := self._build(found, numbers[is_input], is_own)) is None:
                return None
            structure.numbers, structure.is_input, structure.is_kept = numbers, is_input, True
            structure.nbytes = _bytes_in(structure, found)
            CACHE.put(key, structure, structure.nbytes)
        data = numbers[structure.is_input]
        is_stale = self._add_route(history, structure, data, spans, masks)
        return Traced(structure, data, is_stale, structure is known)

    def _puts_hessian_off(self, found: Recordings) -> bool:
        effort, recorded = self._model.effort, found.recorded
        is_smooth = Kinks.LIKELY not in found.kinks.values()
        if self._with_hessian and effort and is_smooth and recorded.keys() == {"objective"}:
            self._with_hessian = effort.wants_hessian(recorded["objective"])
        return bool(effort and effort.iterations)

    def _first(self, history: History, found: Recordings) -> Traced | None:
        if (structure := self._build(found, NO_DATA)) is None:
            return None
        structure.is_kept, structure.nbytes = True, _bytes_in(structure, found)
        CACHE.put(structure.serial, structure, structure.nbytes)
        return Traced(structure, NO_DATA, self._add_route(history, structure, NO_DATA, [], []))

    def _add_route(
        self,
        history: History,
        structure: Structure,
        data: Floats,
        spans: list[Span],
        masks: list[Span],
    ) -> Callable[[], bool] | None:
        """Also gives the test of staleness, if the trace is the same as on an empty cache."""
        prologue, is_plain = self.reads.prologue, not len(data) and not self.reads.prologue
        is_watched = is_plain and self._model.is_watched
        if history.misses > _PATIENCE and not (is_watched or is_sampled(history.misses)):
            return None
        sources = prologue.sources if prologue else {}
        paths = Paths(self.reads, self._roots, sources, math.inf if is_watched else _COMPARED_BYTES)
        if not paths.holds_objects:
            route = Route(weakref.ref(structure), data, [], [], (), [], [], [], data.nbytes)
            if prologue:
                places, rank = dict(zip(sources, paths.inputs)), np.cumsum(structure.is_input) - 1
                route = route._replace(
                    places=[places.get(key, 0) for key in prologue.changing],
                    operations=prologue.operations,
                    pins=tuple(prologue.pins),
                    spans=[Span(k := int(rank[a]), size, k + b - a) for a, size, b in spans],
                    masks=[Span(k := int(rank[a]), size, k + b - a) for a, size, b in masks],
                    lengths=[each.rows for each in prologue.inputs],
                    nbytes=data.nbytes + prologue.nbytes,
                )
            history.add(paths, [datum.changes for datum in sources.values()], route)
        return partial(_is_stale, paths, self._roots) if is_watched else None

    def _build(self, found: Recordings, data: Floats, needs_form: bool = False) -> Structure | None:
        model = self._model
        own_form = None if found.with_effects else model.own_form
        if own_form and (form := own_form(*found.recorded.values())) is not None:
            recorded, jumps = found.recorded["constraints"], self._jumps(found)
            return Structure(found.sizes, form=form, recorded=recorded, jumps=jumps)
        if needs_form:
            return None
        if not self._wanted(found):
            self.reason = "an exact Hessian would take longer than solving without"
            return None
        roles = {part.role: partial(self._real_values, part.role) for part in model.parts}
        try:
            built = build(
                found, roles, model.points(), model.params, data, self._with_hessian, model.effort
            )
            self._failures = built.failures
            if built.failures:
                return None
            compiled = compile_trace(built, self._wanted(found), model.effort)
        except GraphTooLargeError:
            self._failures = dict.fromkeys(found.recorded, "its expression graph is too large")
            return None
        structure = Structure(found.sizes, compiled, Agreement(built.tests, built.samples))
        structure.jumps = self._jumps(found)
        _note_routines(structure, found)
        structure.is_inexact = any(map(inexactness, found.recorded.values()))
        for role in found.with_effects:
            structure.effects[role] = partial(_call_all, [k for k in self._parts if k.role == role])
        return structure

    def _jumps(self, found: Recordings) -> tuple[int, ...]:
        """A function that is not traced may have a slope by any variable."""
        is_whole = len(self._chosen) == len(self._model.parts)
        return variables_behind_jumps(found.recorded.values()) if is_whole else ()

    def _real_values(self, role: str, *arguments: Floats) -> Floats:
        """Of the chosen parts. The others are called too: one may write what another reads."""
        found = [NO_DATA]
        for k, part in enumerate(self._model.parts):
            if part.role == role and (k in self._chosen or not part.has_curvature):
                values = _call(part, arguments)
                found += [values] if k in self._chosen else []
        return np.concatenate(found)

    def _wanted(self, found: Recordings) -> set[str]:
        """A value comes from the trace when its derivative does, since they share their work."""
        roles = {part.role for part in self._parts if not part.has_slopes}
        if self._with_hessian and found.kinks.get("objective") == Kinks.LIKELY:
            roles.add("objective")  # only the trace can round its kinks off
        return {*roles, *map(_SLOPES.__getitem__, roles), *["hessian"] * self._with_hessian}

    def culprits(self) -> dict[int, str]:
        """After a failure: the parts to blame. All of a role are, if each passes alone."""
        blamed: dict[int, str] = {}
        for role, reason in self._failures.items():
            group = [k for k in self._chosen if self._model.parts[k].role == role]
            alone = {k: self._failure_alone(k) for k in group} if len(group) > 1 else {}
            blamed |= {k: why for k, why in alone.items() if why} or dict.fromkeys(group, reason)
        return blamed

    def _failure_alone(self, index: int) -> str | None:
        model = self._model
        alone = Model([model.parts[index]], model.start, model.points, model.params)
        attempt = _Attempt(alone, [0], False, None)
        found = attempt._record(None)
        if not (found.failures or self.is_refused_for_good):
            attempt._build(found, NO_DATA)
        self.reads.made |= attempt.reads.made
        return next(iter(attempt._failures.values()), None)


def _note_routines(structure: Structure, found: Recordings) -> None:
    for role, recorded in found.recorded.items():
        routines = [call.routine for call in recorded.calls]
        remarks = (*structure.remarks, *(k.remark for k in routines if k.remark))
        structure.remarks = tuple(dict.fromkeys(remarks))
        if doubtful := [routine for routine in routines if routine.holds_at]:
            structure.routines_hold[role] = partial(calls_hold, recorded)
            structure.calls_out |= any(routine.needs_python for routine in doubtful)


def _call(part: Part, arguments: Sequence[Floats]) -> Floats:
    if part.values is not None:
        return part.values(*arguments)
    return flat_floats(part.function(*map(np.copy, arguments), *part.args), part.role).copy()


def _call_all(parts: Sequence[Part], *arguments: Floats) -> None:
    for part in parts:
        _call(part, arguments)


def _is_stale(paths: Paths, roots: Any) -> bool:
    return (found := paths.follow(roots)) is None or not paths.hold(found)


def _can_be_kept(recorded: dict[str, Recorded]) -> bool:
    """Not if it is huge, or holds a Python function of the user's."""
    steps = [step for own in recorded.values() for step in own.steps]
    numbers = sum(len(own.columns[0]) for own in recorded.values())
    numbers += sum(size for step in steps for k, size in step.operands if type(k) is np.ndarray)
    routines = [step.routine for step in steps if hasattr(step, "routine")]
    calls_python = any(k.needs_python and not k.is_pure for k in routines)
    return numbers <= _MOST_NUMBERS and not calls_python


def _pad(found: Recordings, history: History) -> dict[Any, Any]:
    """Round up the lengths that differ between calls. Returns what became of each step."""
    steps = {}
    for role, recorded in found.recorded.items():
        lengths = history.varying_rows(role, recorded)
        # The added rows would bring kinks of their own, and only a formula can ignore added values.
        may_pad = found.kinks[role] != Kinks.LIKELY and recorded.size not in lengths
        if lengths and (may_pad or history.has_form):
            found.recorded[role], new = padded(recorded, lengths)
            steps |= new
    return steps


def _inputs(
    outline: Outline, found: Recordings, prologue: Prologue | None, steps: dict[Any, Any]
) -> tuple[list[Span], list[Span], Any]:
    """Where the prologue's inputs and the masks lie in the outline's numbers; a flag for both."""
    spans, masks, is_input = [], [], np.zeros(len(outline.numbers), bool)
    for role, where, size, _ in prologue.inputs if prologue else ():
        start = outline.place_of(role, where := steps.get(where, where))
        spans.append(Span(start, size, start + getattr(where, "size", size)))
        is_input[start : spans[-1].stop] = True
    for role, recorded in found.recorded.items():
        for step in recorded.steps:
            if type(step) is Rows and not is_input[start := outline.place_of(role, step)]:
                rows = int(np.count_nonzero(outline.numbers[start : start + step.size]))
                masks.append(Span(start, rows, start + step.size))
                is_input[start : start + step.size] = True
    return spans, masks, is_input


def _bytes_in(structure: Structure, found: Recordings) -> int:
    built = structure.compiled.nbytes if structure.compiled else 0
    nodes = sum(len(own.columns[0]) + 16 * len(own.steps) for own in found.recorded.values())
    return 10_000 + 2 * built + 40 * nodes + 17 * len(structure.numbers)
