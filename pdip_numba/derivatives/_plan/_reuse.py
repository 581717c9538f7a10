"""Get a trace for a call in a loop, in the first of these ways that will do.

1. The paths to its data lead to a known structure (`_history`), and nothing is recorded.
2. Its data have a new length that fits a padded structure, and a guess at its inputs holds.
3. It is recorded, and its outline is that of a known structure, so nothing is built.
4. It is built, with the constants that have differed between calls as inputs, and checked.
"""

import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._agreement import is_sampled
from pdip_numba.derivatives._plan._attempt import Attempt, is_stale
from pdip_numba.derivatives._plan._cache import CACHE
from pdip_numba.derivatives._plan._history import History
from pdip_numba.derivatives._plan._parts import NO_DATA, Structure, Traced
from pdip_numba.derivatives._plan._route import Route, Span
from pdip_numba.derivatives.arrays._steps import Recorded
from pdip_numba.derivatives.tracing._prologue import Rows
from pdip_numba.derivatives.tracing._record import Kinks
from pdip_numba.derivatives.tracing._trace import Recordings
from pdip_numba.derivatives.tracing.reuse._data import Prologue
from pdip_numba.derivatives.tracing.reuse._outline import Outline
from pdip_numba.derivatives.tracing.reuse._padding import padded
from pdip_numba.derivatives.tracing.reuse._paths import Paths

_MOST_NUMBERS = 1 << 20  # in a recording that is kept; with more, a solve costs more than a trace
_COMPARED_BYTES = 1 << 20  # of constant data; with more, it is quicker to take them as inputs
_PATIENCE = 64  # calls in a row that are recorded, before fewer of them leave a route


def trace_with_reuse(attempt: Attempt, key: Any) -> Traced | None:
    """`key` stands for the code of the model's functions, and for what is wanted of them."""
    history = CACHE.get(key) or History()
    if (traced := history.recall(attempt.roots)) and attempt.has_sizes(traced.structure):
        history.traced += 1
        return traced
    traced = history.stretch(attempt.roots, attempt.holds)
    prologue = None if traced else history.prologue_for(attempt.roots)
    traced = traced or _from_recording(attempt, key, history, prologue)
    is_put_off = attempt.model.effort and attempt.model.effort.iterations
    if traced is None and not is_put_off and (prologue or history.has_other_lengths):
        history.takes_data = history.has_other_lengths = False
        traced = _from_recording(attempt, key, history, None)
    is_kept = traced is not None and traced.structure.is_kept
    history.has_form = traced is not None and traced.structure.form is not None
    history.traced = max(history.traced, 0) + 1 if is_kept else -1
    CACHE.put(key, history, history.nbytes)
    return traced


def _from_recording(
    attempt: Attempt, key: Any, history: History, prologue: Prologue | None
) -> Traced | None:
    found = attempt.record(prologue, history.has_other_lengths)
    if found.failures:
        return None
    if attempt.puts_hessian_off(found) or found.with_effects or not _can_be_kept(found.recorded):
        is_plain = not (prologue or history.has_other_lengths)
        history.takes_data = history.has_other_lengths = False
        return attempt.afresh(found if is_plain else attempt.record(None))
    if history.traced != 0 or prologue:
        history.misses += 1
        return _from_outline(attempt, key, history, found)
    # Most code is never called again, so a first call makes no outline.
    if (structure := attempt.build(found, NO_DATA)) is None:
        return None
    _keep(structure.serial, structure, found)
    return Traced(structure, NO_DATA, _add_route(attempt, history, structure, NO_DATA, [], []))


def _from_outline(attempt: Attempt, key: Any, history: History, found: Recordings) -> Traced | None:
    steps = _pad(found, history)
    # Of padded values, only the front knows how many count.
    needs_form = history.has_form and any(
        k.size not in found.sizes for k in found.recorded.values()
    )
    found = found._replace(sizes=()) if needs_form else found
    outline = Outline(found.recorded)
    key = (key, outline.key, *found.kinks.values(), *found.sizes)
    structure = known = CACHE.get(key)
    numbers = outline.numbers
    spans, masks, is_input = _inputs(outline, found, attempt.reads.prologue, steps)
    if known is not None:
        is_input |= known.is_input | (numbers.view(np.int64) != known.numbers.view(np.int64))
    if known is None or (is_input > known.is_input).any():
        is_input = outline.whole_operands(is_input)
        found = found._replace(recorded=outline.with_parameters(is_input))
        if (structure := attempt.build(found, numbers[is_input], needs_form)) is None:
            return None
        structure.numbers, structure.is_input = numbers, is_input
        _keep(key, structure, found)
    data = numbers[structure.is_input]
    return Traced(
        structure,
        data,
        _add_route(attempt, history, structure, data, spans, masks),
        structure is known,
    )


def _keep(key: Any, structure: Structure, found: Recordings) -> None:
    built = structure.compiled.nbytes if structure.compiled else 0
    nodes = sum(len(own.columns[0]) + 16 * len(own.steps) for own in found.recorded.values())
    structure.nbytes = 10_000 + 2 * built + 40 * nodes + 17 * len(structure.numbers)
    structure.is_kept = True
    CACHE.put(key, structure, structure.nbytes)


def _add_route(
    attempt: Attempt,
    history: History,
    structure: Structure,
    data: Floats,
    spans: list[Span],
    masks: list[Span],
) -> Callable[[], bool] | None:
    """Also gives the test of staleness, if the trace is the same as on an empty cache."""
    prologue, is_plain = (
        attempt.reads.prologue,
        not (len(data) or attempt.reads.prologue or history.has_other_lengths),
    )
    is_watched = is_plain and attempt.model.is_watched
    if history.misses > _PATIENCE and not (is_watched or is_sampled(history.misses)):
        return None
    sources = prologue.sources if prologue else {}
    paths = Paths(
        attempt.reads, attempt.roots, sources, math.inf if is_watched else _COMPARED_BYTES
    )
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
    return partial(is_stale, paths, attempt.roots) if is_watched else None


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
    steps: dict[Any, Any] = {}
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
