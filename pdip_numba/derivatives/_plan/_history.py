"""What is known of the calls that one piece of code has had, so that the next need not record.

The first call is traced with its data as constants. If a later one finds the same code with other
numbers or arrays, it is traced with those as inputs. From then on a call only follows the paths to
its data, and runs the prologue on them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pdip_numba.derivatives._plan._agreement import is_sampled
from pdip_numba.derivatives._plan._parts import Part, Traced
from pdip_numba.derivatives._plan._route import Route
from pdip_numba.derivatives.arrays._steps import Recorded
from pdip_numba.derivatives.tracing.reuse._data import Prologue, can_be_datum
from pdip_numba.derivatives.tracing.reuse._padding import rows_of
from pdip_numba.derivatives.tracing.reuse._paths import Paths

_MOST_PATHS, _MOST_ROUTES, _MOST_BYTES = 8, 256, 8 << 20  # for one piece of code


def roots_of(parts: Sequence[Part]) -> tuple[Any, ...]:
    return tuple([root for part in parts for root in (part.function, part.args)])


def code_of(function: Any) -> int:
    """Only a hint of where to look: the paths tell whether two functions are alike."""
    while type(function) is partial:
        function = function.func
    return id(getattr(function, "__code__", None) or type(function))


class _Known:
    """Some paths, and a route for each way that the pins have come out."""

    def __init__(self, paths: Paths, changes: list[bool], route: Route) -> None:
        self.paths, self.changes = paths, changes  # a flag for each of the paths' inputs
        self.latest, self.routes, self.nbytes = route, {route.pins: route}, 0
        self.pairs: dict[int, list[Route]] = {}  # the last two recorded routes to each structure


class History:
    """Threads share it. At worst, one of them records a call that another has just recorded."""

    def __init__(self) -> None:
        self._known: list[_Known] = []
        self._refused: list[tuple[Paths, dict[int, str]]] = []
        self._rows: dict[Any, list[tuple[int, bool]]] = {}  # of each step, and whether they vary
        self.has_other_lengths, self._may_stretch = False, True
        self._stretches = 0
        self.has_form = False  # whether the front made its own of the last recording
        self.takes_data = True  # until a trace with data as inputs is refused
        self.calls, self.put_off_until = 1, 0  # those that came to be planned; see `Effort`
        self.traced = 0  # see `times_traced`
        self.misses = 0  # calls in a row that were recorded

    @property
    def nbytes(self) -> int:
        routes = sum(k.nbytes + 2 * len(k.pairs) * k.latest.nbytes for k in self._known)
        paths = [k.paths for k in self._known] + [paths for paths, _ in self._refused]
        return 1000 + routes + sum(each.nbytes for each in paths)

    def recall(self, roots: Any) -> Traced | None:
        for known in self._known:
            if (found := known.paths.follow(roots)) is None or not known.paths.hold(found):
                continue
            pins, inputs = (route := known.latest).run(found)
            if pins != route.pins:
                if (other := known.routes.get(pins)) is None:
                    continue
                if other.operations is not route.operations:
                    pins, inputs = other.run(found)
                route = other
            if pins == route.pins and (traced := route.traced(inputs)):
                known.latest, self.misses = route, 0
                return traced
        return None

    def stretch(self, roots: Any, holds: Callable[[Traced], bool] | None) -> Traced | None:
        """For a length that has not been recorded, if a guess at its route `holds`.

        A formula's first guesses are tested, and then ever fewer: the fit compares all its values
        at the answer. If no test is due, none need be given.
        """
        is_due = not self.has_form or is_sampled(self._stretches)
        if is_due and holds is None:
            return None
        for known in self._known if self.has_other_lengths and self._may_stretch else ():
            if (found := known.paths.follow(roots)) is None or not known.paths.hold(found):
                continue
            for first, *second in reversed(list(known.pairs.values())):
                if not second:
                    continue
                route = first.stretched(second[0], *(own := first.run(found)))
                if route is None or (traced := route.traced(own[1])) is None:
                    continue
                self._may_stretch = not (is_due and holds) or holds(traced)
                self._stretches += 1
                if self._may_stretch:
                    self._keep(known, route)
                    self.misses = 0
                    return traced
                return None
        return None

    def prologue_for(self, roots: Any) -> Prologue | None:
        """For recording a call that is like an earlier one, but for its data."""
        for known in self._known:
            if (found := known.paths.follow(roots)) is None:
                continue
            leaves = known.paths.changed(found)
            values = {
                id(found[k]): (found[k], own) for k, own in zip(known.paths.inputs, known.changes)
            }
            values |= {id(found[leaf.place]): (found[leaf.place], True) for leaf in leaves}
            self.has_other_lengths |= _shapes_differ(known.latest.run(found)[0], known.latest.pins)
            self.has_other_lengths |= any(
                leaf.shape and leaf.shape != np.shape(found[leaf.place]) for leaf in leaves
            )
            if any(_may_be_index(value) for value, changes in values.values() if changes):
                values = {id(k): (k, False) for k in known.paths.arrays(found)} | values
            changing = {key: own for key, (value, own) in values.items() if can_be_datum(value)}
            return Prologue(changing) if changing and self.takes_data else None
        return None

    def varying_rows(self, role: str, recorded: Recorded) -> set[int]:
        """The lengths of those steps that had other lengths in earlier recordings."""
        now = list(map(rows_of, recorded.steps))
        before = self._rows.pop(key := (role, len(now)), None) or [(rows, False) for rows in now]
        flagged = [(a, varied or a != b) for a, (b, varied) in zip(now, before)]
        self._rows = dict([*self._rows.items(), (key, flagged)][-_MOST_PATHS:])
        return {rows for rows, varies in flagged if varies}

    def add(self, paths: Paths, changes: list[bool], route: Route) -> None:
        known = next((k for k in self._known if k.paths.are_like(paths)), None)
        if known and known.latest.computes_like(route):  # so that one run of it serves both
            route = route._replace(operations=known.latest.operations)
        known = known or _Known(paths, changes, route)
        self._known = [known, *(k for k in self._known if k is not known)][:_MOST_PATHS]
        if (structure := route.structure()) and any(stop > a + b for a, b, stop in route.spans):
            pair = [*known.pairs.pop(structure.serial, []), route][-2:]
            known.pairs = dict([*known.pairs.items(), (structure.serial, pair)][-_MOST_PATHS:])
        self._keep(known, route)

    def _keep(self, known: _Known, route: Route) -> None:
        known.latest = known.routes[route.pins] = route
        known.nbytes += route.nbytes
        if len(known.routes) > _MOST_ROUTES or self.nbytes > _MOST_BYTES:
            self._known, known.routes, known.nbytes = [known], {route.pins: route}, route.nbytes

    def refusals(self, roots: Any) -> dict[int, str]:
        """Why these parts were not traced before. Other data would seldom change that."""
        return next((dict(why) for paths, why in self._refused if paths.follow(roots)), {})

    def add_refusals(self, paths: Paths, reasons: dict[int, str]) -> None:
        self._refused = [(paths, dict(reasons)), *self._refused][:_MOST_PATHS]


def _may_be_index(value: Any) -> bool:
    return type(value) is int or getattr(getattr(value, "dtype", None), "kind", "f") in "biu"


def _shapes_differ(pins: Any, others: Any) -> bool:
    return any(
        type(a) is tuple and a[:1] == b[:1] and type(a[0]) is type and a[1:2] != b[1:2]
        for a, b in zip(pins or (), others)
        if type(b) is tuple and len(b) == 3
    )
