"""Record some of a model's functions together, and build and check what is wanted of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import flat_floats
from pdip_numba.derivatives._plan._agreement import Agreement, are_close
from pdip_numba.derivatives._plan._history import roots_of
from pdip_numba.derivatives._plan._parts import NO_DATA, Part, Structure, Traced
from pdip_numba.derivatives.arrays._steps import Recorded
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError
from pdip_numba.derivatives.tracing._concrete import calls_hold, values_of
from pdip_numba.derivatives.tracing._record import Kinks
from pdip_numba.derivatives.tracing._trace import Recordings, build, record
from pdip_numba.derivatives.tracing.building._compile import compile_trace
from pdip_numba.derivatives.tracing.building._effort import Effort
from pdip_numba.derivatives.tracing.building._inexact import inexactness
from pdip_numba.derivatives.tracing.building._jumps import variables_behind_jumps
from pdip_numba.derivatives.tracing.reuse._data import Prologue
from pdip_numba.derivatives.tracing.reuse._paths import Paths
from pdip_numba.derivatives.tracing.reuse._reads import Reads

_SLOPES = {"objective": "gradient", "constraints": "jacobian"}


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


class Attempt:
    """At tracing the `chosen` parts of a model together."""

    def __init__(self, model: Model, chosen: list[int], with_hessian: bool) -> None:
        self.model, self._chosen = model, chosen
        self._parts = parts = [model.parts[k] for k in chosen]
        self._with_hessian = with_hessian and not all(part.has_curvature for part in parts)
        self.roots = roots_of(parts)
        self._failures: dict[str, str] = {}
        self.reads, self.is_refused_for_good, self.reason = Reads(), False, ""

    def record(self, prologue: Prologue | None, has_other_lengths: bool = False) -> Recordings:
        self.reads, model = Reads(prologue), self.model
        calls = [(part.role, part.function, part.args, part.size) for part in self._parts]
        found = record(
            calls, model.start, model.params, self.reads, has_other_lengths, model.effort
        )
        self._failures, self.is_refused_for_good = dict(found.failures), bool(found.failures)
        return found

    def afresh(self, found: Recordings) -> Traced | None:
        if found.failures or not (structure := self.build(found, NO_DATA)):
            return None
        paths = Paths(self.reads, self.roots) if self.model.is_watched else None
        return Traced(structure, NO_DATA, partial(is_stale, paths, self.roots) if paths else None)

    def puts_hessian_off(self, found: Recordings) -> bool:
        effort, recorded = self.model.effort, found.recorded
        is_smooth = Kinks.LIKELY not in found.kinks.values()
        if self._with_hessian and effort and is_smooth and recorded.keys() == {"objective"}:
            self._with_hessian = effort.wants_hessian(recorded["objective"])
        return bool(effort and effort.iterations)

    def build(self, found: Recordings, data: Floats, needs_form: bool = False) -> Structure | None:
        model = self.model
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

    def has_sizes(self, structure: Structure) -> bool:
        return all(part.size in (None, size) for part, size in zip(self._parts, structure.sizes))

    def holds(self, traced: Traced) -> bool:
        """Whether it has the real functions' values at an irregular point."""
        structure, params = traced.structure, self.model.params
        arguments = [self.model.points()[-1], *([] if params is None else [params])]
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
        return self.has_sizes(structure)

    def _jumps(self, found: Recordings) -> tuple[int, ...]:
        """A function that is not traced may have a slope by any variable."""
        is_whole = len(self._chosen) == len(self.model.parts)
        return variables_behind_jumps(found.recorded.values()) if is_whole else ()

    def _real_values(self, role: str, *arguments: Floats) -> Floats:
        """Of the chosen parts. The others are called too: one may write what another reads."""
        found = [NO_DATA]
        for k, part in enumerate(self.model.parts):
            if part.role == role and (k in self._chosen or not part.has_curvature):
                values = _call(part, arguments)
                found += [values] if k in self._chosen else []
        return np.concatenate(found)

    def _wanted(self, found: Recordings) -> set[str]:
        """A value comes from the trace when its derivative does, since they share their work."""
        roles = {part.role for part in self._parts if not part.has_slopes}
        if self._with_hessian and found.kinks.get("objective") == Kinks.LIKELY:
            roles.add("objective")  # only the trace can smooth its kinks
        return {*roles, *map(_SLOPES.__getitem__, roles), *["hessian"] * self._with_hessian}

    def culprits(self) -> dict[int, str]:
        """After a failure: the parts to blame. All of a role are, if each passes alone."""
        blamed: dict[int, str] = {}
        for role, reason in self._failures.items():
            group = [k for k in self._chosen if self.model.parts[k].role == role]
            alone = {k: self._failure_alone(k) for k in group} if len(group) > 1 else {}
            blamed |= {k: why for k, why in alone.items() if why} or dict.fromkeys(group, reason)
        return blamed

    def _failure_alone(self, index: int) -> str | None:
        model = self.model
        alone = Model([model.parts[index]], model.start, model.points, model.params)
        attempt = Attempt(alone, [0], False)
        found = attempt.record(None)
        if not (found.failures or self.is_refused_for_good):
            attempt.build(found, NO_DATA)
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


def is_stale(paths: Paths, roots: Any) -> bool:
    return (found := paths.follow(roots)) is None or not paths.hold(found)
