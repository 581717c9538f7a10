"""From the objects that a call's functions read to the data of a known structure."""

import pickle
import weakref
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._parts import Structure, Traced
from pdip_numba.derivatives.tracing._prologue import Operation, run_prologue


class Span(NamedTuple):
    """Where an input lies in the data. Beyond its own `size`, its last row is repeated."""

    start: int
    size: int
    stop: int


class Route(NamedTuple):
    """It holds for a call whose prologue gives the same `pins`."""

    structure: weakref.ref[Structure]
    data: Floats  # those of the call that was recorded
    places: list[int]  # of the prologue's sources, among the objects
    operations: list[Operation]
    pins: tuple[Any, ...]
    spans: list[Span]  # of the prologue's inputs
    masks: list[Span]  # of the flags for the rows that a padded sum takes
    lengths: list[int]  # of the prologue's inputs
    nbytes: int

    def run(self, found: list[Any]) -> tuple[Any, list[Any]]:
        """The pins, and the inputs."""
        if not self.operations:
            return (), []
        try:
            with np.errstate(all="ignore"):
                return run_prologue(self.operations, [found[place] for place in self.places])
        except Exception:  # other data may take the function another way
            return None, []

    def computes_like(self, other: "Route") -> bool:
        functions, others = ([each.function for each in k.operations] for k in (self, other))
        if self.places != other.places or functions != others:
            return False
        arguments = (pickle.dumps([each[1:] for each in k.operations]) for k in (self, other))
        return next(arguments) == next(arguments)

    def traced(self, inputs: list[Any]) -> Traced | None:
        if (structure := self.structure()) is None:
            return None
        data = self.data.copy() if inputs else self.data
        for (start, size, stop), value in zip(self.spans, inputs):
            data[start : start + size] = value.ravel() if type(value) is np.ndarray else value
            if stop > start + size:
                data[start + size : stop].reshape(-1, size // len(value))[:] = value[-1:].ravel()
        return Traced(structure, data, None, True)

    def stretched(self, other: "Route", pins: Any, inputs: list[Any]) -> "Route | None":
        """A guess at the route for a third length, from two that lead to one padded structure.

        What differed between those is taken to be linear in the length, as a mean's divisor is.
        The caller must test the guess against the real functions.
        """
        if pins is None or len(other.pins) != len(pins) or len(other.spans) != len(inputs):
            return None
        lengths = [len(value) if np.ndim(value) else 1 for value in inputs]
        known = set(np.subtract(other.lengths, self.lengths).tolist()) - {0}
        wanted = set(np.subtract(lengths, self.lengths).tolist()) - {0}
        pairs = zip(self.pins, other.pins, pins, strict=True)
        if len(known) != 1 or len(wanted) != 1 or any(a == b != c for a, b, c in pairs):
            return None
        (step,), (shift,) = known, wanted
        spans = [span._replace(size=np.size(value)) for span, value in zip(self.spans, inputs)]
        widths = zip(spans, lengths, self.spans, self.lengths)
        if any(new.size * before != old.size * rows for new, rows, old, before in widths):
            return None
        masks = [mask._replace(size=mask.size + shift) for mask in self.masks]
        for (start, size, stop), old in zip(spans + masks, self.spans + self.masks):
            if size != old.size and not (
                stop - start <= max(2 * size, 32) and 0 < size <= stop - start
            ):
                return None
        with np.errstate(all="ignore"):
            moved = self.data + (other.data - self.data) / step * shift
        data = np.where(self.data == other.data, self.data, moved)
        for start, size, stop in masks:
            data[start:stop] = np.arange(stop - start) < size
        return self._replace(data=data, pins=pins, spans=spans, masks=masks, lengths=lengths)
