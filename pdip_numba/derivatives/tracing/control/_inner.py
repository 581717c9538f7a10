"""Trace a function that an integrator, a root finder or a loop calls again and again.

It runs once, within the outer function's recording, on stand-ins for its state and the time. What
it did is then taken out of the recording, and replaced by one call of a compiled routine.
"""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.routines._build import (
    Description,
    Ode,
    Switch,
    Task,
    make_routine,
)
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError
from pdip_numba.derivatives.tracing._opaque import record_call
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    MAX_RECORDED,
    Branches,
    cell_for,
    cells_for,
    has_nodes,
    refuse,
)
from pdip_numba.derivatives.tracing._values import Array, Scalar, cells_of
from pdip_numba.derivatives.tracing.control._branches import follow_branches
from pdip_numba.derivatives.tracing.control._conditions import path_condition
from pdip_numba.derivatives.tracing.control._extraction import (
    NONLINEARLY,
    ON_STATE,
    ON_TIME,
    Extraction,
    TooLongError,
)
from pdip_numba.derivatives.tracing.libraries._reports import ConstantCallError

_FEW_CONSTANTS = 4  # that may differ between calls of one routine
_RESOLUTION = 1e-6  # of the argument of a switch
_NOTHING = np.zeros(0)


@dataclasses.dataclass
class Roots:
    """The nodes of an `Extraction` that a routine needs."""

    first_state: list[int]
    extras: list[int]  # whether the call is needed, and what else the routine starts with
    body: list[int]


def flat_cells(value: Any) -> Floats:
    """Of a number, an array, or a list of either."""
    if type(value) in (list, tuple):
        if all(type(item) is Scalar for item in value):
            return cells_for([item.node for item in value])
        return np.concatenate([flat_cells(item) for item in value])
    return cells_of(value).reshape(-1)


class InnerFunction:
    """Between `open` and `close` the function is traced. `record` then makes the call."""

    def __init__(self, name: str, start: Floats) -> None:
        """`start` has the first state and then the first time."""
        self.name, self._states, self._recording = name, len(start) - 1, ACTIVE.get()
        self._start = start
        if not self._states:
            refuse(f"it calls {name} with nothing to solve for")

    def open(self) -> Self:
        recording = self._recording
        recording.require_plain_data()
        self._needed = flat_cells(path_condition())
        start = recording.nodes_of(self._start.copy())
        self._mark, self._outer = recording.mark(), recording.branches
        # Only an opaque call reads their values, to learn the shape of its result.
        self._arguments = cells_for(recording.add_many(Op.FREEZE, start, start))
        recording.branches = Branches(recording.branches.rewriting)
        recording.depth, recording.long = recording.depth + 1, MAX_RECORDED
        return self

    def close(self, *_: Any) -> None:
        self._recording.branches, self._recording.depth = self._outer, self._recording.depth - 1
        self._recording.rewind(self._mark)

    __enter__, __exit__ = open, close

    @property
    def state(self) -> Array:
        return Array(self._arguments[:-1].copy())

    @property
    def time(self) -> Scalar:
        return Scalar(self._mark.size + self._states)

    def call(self, function: Callable[[], Any], size: int) -> Floats:
        """The cells of its result, over all of its branches."""
        cells = follow_branches(lambda: flat_cells(function()))
        if len(cells) != size:
            refuse(f"the function that it gives to {self.name} returns {len(cells)} numbers")
        return cells

    def extract(
        self,
        first_state: Floats,
        body: Floats,
        extras: Floats = _NOTHING,
        events: Floats | None = None,
    ) -> None:
        """With `events`, which may be empty, the function is integrated. Its branches are held."""

        def extraction(budget: int) -> tuple[Extraction, Roots]:
            made = Extraction(self._recording, self._mark, self._states, events is not None, budget)
            for argument in made.of_cells(_NOTHING if events is None else events):
                made.event(argument)
            start = np.concatenate([self._needed, extras])
            return made, Roots(*map(made.of_cells, (first_state, start, body)))

        self._made, self._roots = made, _ = extraction(0)
        # With more inputs than variables, it may be cheaper to start further back.
        if len(made.inputs) > self._recording.variables and self._recording.depth == 1:
            with suppress(TooLongError):
                other = extraction(1000 + 20 * len(made.op))
                if len(other[0].inputs) < len(made.inputs):
                    self._made, self._roots = other

    @property
    def is_linear(self) -> bool:
        return not any(self._made.dependence[k] & NONLINEARLY for k in self._roots.body)

    def require_inputs(self, later: Floats = _NOTHING) -> None:
        if not (self._made.inputs or has_nodes(later)):
            raise ConstantCallError

    def record(self, task: Task, later: Floats = _NOTHING) -> Floats:
        """The cells of the routine's results. It may be called again, with other `later` extras."""
        made, roots = self._made, self._roots
        if len(later):
            made = made.copy()
            roots = dataclasses.replace(roots, extras=roots.extras + made.of_outer_cells(later))
        if isinstance(task, Ode):
            task, roots = _for_integration(made, roots, task)
        recording, inputs = self._recording, made.inputs
        may_be_passive = len(recording.start) > recording.variables and not recording.is_inner
        active = [
            leaf
            for leaf, node in inputs.items()
            if not may_be_passive or recording.inputs_behind(cells_for([node])) == "x"
        ]
        order = list(dict.fromkeys([*active, *inputs]))
        differing = self._differing_constants(made, task)
        cells = [cell_for(inputs[leaf]) for leaf in order] + [made.constants[k] for k in differing]
        try:
            description = _describe(made, roots, self._states, len(active), order + differing)
            routine = make_routine(self.name, description, task)
        except GraphTooLargeError:
            refuse(f"the derivatives of its call of {self.name} would take too much memory")
        return record_call(routine, np.array(cells))[0]

    def _differing_constants(self, made: Extraction, task: Task) -> list[int]:
        """Calls in a loop often differ in a number or two. With those as inputs, they share."""
        key = task, *map(tuple, (made.op, made.left, made.right))
        first, known = self._recording.inner_functions.setdefault(key, (made.constants, set()))
        differing = known | {k for k, value in made.constants.items() if value != first[k]}
        if len(differing) > _FEW_CONSTANTS or differing & made.settings:
            return []
        known |= differing
        return sorted(differing)


def _for_integration(made: Extraction, roots: Roots, task: Ode) -> tuple[Ode, Roots]:
    """A switch's argument may swing while the state is at rest, as ``sin(t) > 0`` does.

    Such an argument is integrated along with the state, so that the steps resolve it.
    """
    depends = made.dependence
    arguments = list(dict.fromkeys(argument for argument, _, _ in made.switches.values()))
    swinging = [k for k in arguments if depends[k] & ON_TIME and depends[k] & NONLINEARLY]
    task = dataclasses.replace(
        task,
        absolute=task.absolute + (_RESOLUTION,) * len(swinging),
        has_moving_start=roots.extras[1] not in made.constants,
        is_forced=not task.is_quadrature
        and any(depends[k] & ON_TIME and depends[k] & NONLINEARLY for k in roots.body),
        has_only_timed_switches=not any(depends[k] & (ON_STATE | NONLINEARLY) for k in arguments),
    )
    zeros = [made.constant(0.0) for _ in swinging]
    return task, Roots(roots.first_state + zeros, roots.extras, roots.body + swinging)


def _describe(
    made: Extraction, roots: Roots, read_states: int, active: int, inputs: list[int]
) -> Description:
    """Renumber the nodes, so that the state, the time, the inputs and the switches come first."""
    states = len(roots.body)
    events_first = sorted(made.switches, key=lambda leaf: leaf not in made.events)
    later = [~read_states, *inputs, *events_first]
    first = states + len(later)
    place = np.arange(first, first + len(made.op) + made.leaves, dtype=np.int32)
    place[: -1 - read_states : -1] = range(read_states)  # a leaf's number counts from the end
    place[later] = range(states, first)
    columns, value = np.zeros((3, first + len(made.op)), np.int32), np.zeros(first + len(made.op))
    columns[0, first:], columns[1:, first:] = made.op, place[[made.left, made.right]]
    value[place[list(made.constants)]] = list(made.constants.values())
    value[:first] = 0.0
    start = place[[roots.extras[0], *roots.first_state, *roots.extras[1:]]]
    switches = [made.switches[leaf] for leaf in events_first]
    return Description(
        states,
        active,
        len(inputs),
        op=columns[0].tobytes(),
        left=columns[1].tobytes(),
        right=columns[2].tobytes(),
        value=value.tobytes(),
        start=tuple(start.tolist()),
        body=tuple(place[roots.body].tolist()),
        switches=tuple(Switch(int(place[argument]), *rest) for argument, *rest in switches),
        routines=tuple(made.routines),
    )
