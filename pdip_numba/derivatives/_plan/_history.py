"""What is known of the calls that one piece of code has had, so that the next need not record.

The first call is traced with its data as constants. If a later one finds the same code with other
numbers or arrays, it is traced with those as inputs. From then on a call only follows the paths to
its data, and runs the prologue on them.
"""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._parts import Part, Structure, Traced
from pdip_numba.derivatives.arrays._steps import Recorded
from pdip_numba.derivatives.tracing._data import Operation, Prologue, can_be_datum, run_prologue
from pdip_numba.derivatives.tracing._padding import rows_of
from pdip_numba.derivatives.tracing._paths import Paths

_MOST_PATHS, _MOST_ROUTES, _MOST_BYTES = 8, 256, 8 << 20  # for one piece of code


def roots_of(parts: Sequence[Part]) -> tuple[Any, ...]:
    return tuple([root for part in parts for root in (part.function, part.args)])


def code_of(function: Any) -> int:
    """Only a hint of where to look: the paths tell whether two functions are alike."""
    while type(function) is partial:
        function = function.func
    return id(getattr(function, "__code__", None) or type(function))


class Span(NamedTuple):
    """Where an input lies in the data. Beyond its own `size`, its last row is repeated."""

    start: int
    size: int
    stop: int


class Route(NamedTuple):
    """From the objects along some paths to the data of a structure."""

    structure: weakref.ref[Structure]
    data: Floats  # those of the call that was recorded
    places: list[int]  # of the prologue's sources, among the objects
    operations: list[Operation]
    pins: tuple[Any, ...]
    spans: list[Span]
    nbytes: int

    def run(self, found: list[Any]) -> tuple[Any, list[Any]]:
        if not self.operations:
            return (), []
        try:
            with np.errstate(all="ignore"):
                return run_prologue(self.operations, [found[place] for place in self.places])
        except Exception:  # other data may take the function another way
            return None, []

    def traced(self, inputs: list[Any]) -> Traced | None:
        if (structure := self.structure()) is None:
            return None
        data = self.data.copy() if inputs else self.data
        for (start, size, stop), value in zip(self.spans, inputs):
            data[start : start + size] = value if type(value) is float else np.ravel(value)
            if stop > start + size:
                data[start + size : stop].reshape(-1, size // len(value))[:] = np.ravel(value[-1])
        return Traced(structure, data, None, True)


class _Known:
    """Some paths, and a route for each way that the pins have come out."""

    def __init__(self, paths: Paths, changes: list[bool], route: Route) -> None:
        self.paths, self.changes = paths, changes  # a flag for each of the paths' inputs
        self.latest, self.routes = route, {route.pins: route}


class History:
    """Threads share it. At worst, one of them records a call that another has just recorded."""

    def __init__(self) -> None:
        self._known: list[_Known] = []
        self._refused: list[tuple[Paths, dict[int, str]]] = []
        self._rows: dict[str, list[tuple[int, bool]]] = {}  # of each step, and whether they vary
        self.has_other_lengths = False
        self.takes_data = True  # until a trace with data as inputs is refused
        self.calls, self.put_off_until = 1, 0  # those that came to be planned; see `Effort`
        self.traced = 0  # see `times_traced`
        self.misses = self.builds = 0  # calls in a row that were recorded, and that were built

    @property
    def nbytes(self) -> int:
        routes = sum(route.nbytes for k in self._known for route in list(k.routes.values()))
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
                pins, inputs = (route := other).run(found)
            if pins == route.pins and (traced := route.traced(inputs)):
                known.latest, self.misses, self.builds = route, 0, 0
                return traced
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
        now, before = list(map(rows_of, recorded.steps)), self._rows.get(role, [])
        before = before if len(before) == len(now) else [(rows, False) for rows in now]
        self._rows[role] = [(a, varied or a != b) for a, (b, varied) in zip(now, before)]
        return {rows for rows, varies in self._rows[role] if varies}

    def add(self, paths: Paths, changes: list[bool], route: Route) -> None:
        known = next((k for k in self._known if k.paths.are_like(paths)), None)
        known = known or _Known(paths, changes, route)
        known.latest = known.routes[route.pins] = route
        self._known = [known, *(k for k in self._known if k is not known)][:_MOST_PATHS]
        if len(known.routes) > _MOST_ROUTES or self.nbytes > _MOST_BYTES:
            self._known, known.routes = [known], {route.pins: route}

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
