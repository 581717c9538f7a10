"""A tape whose kinks the solver can smooth, through `Request.smoothing`."""

import dataclasses
import math
from collections.abc import Collection

import numpy as np

from pdip_numba._native import (
    Callback,
    Indices,
    OwnedArena,
    Record,
    call,
    compiled_callback,
    copy,
    fill,
    kernel,
)
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._source import Kinks, Scratch, Source
from pdip_numba.derivatives.scalar._corrections import copy_with_corrections
from pdip_numba.derivatives.scalar._graph import Graph, GraphTooLargeError, new_graph
from pdip_numba.derivatives.scalar._kinks import find_kinks
from pdip_numba.derivatives.scalar._tape import Tape, make_tape


class _Inner(Record):
    callback: Callback
    kinks: int
    scratch_start: int  # of all its parameters


@kernel
def _call_with_smoothing(inner: _Inner, request: Request) -> int:
    own = request.params
    request.params = request.scratch[inner.scratch_start :][: len(own) + 2 * inner.kinks]
    copy(own, request.params)
    copy(request.smoothing, request.params[len(own) :])
    fill(request.params[len(own) + len(request.smoothing) :], 0.0)
    outcome = call(inner.callback.function, inner.callback.context, request)
    request.params = own
    return outcome


@dataclasses.dataclass(frozen=True)
class SmoothableTape:
    """Stands where a `Tape` does."""

    tape: Tape
    parameters: int  # the model's own

    def sources(self, scratch: Scratch) -> dict[str, Source]:
        count = len(self.tape.results["watched"].node)
        start = scratch.claim(self.parameters + 2 * count)

        def wrapped(source: Source) -> Callback:
            inner = _Inner(callback=source.callback, kinks=count, scratch_start=start)
            return compiled_callback(_call_with_smoothing, inner)

        sources = self.tape.sources(scratch)
        kinks = Kinks(count, wrapped(sources.pop("watched")))
        return {
            name: dataclasses.replace(source, callback=wrapped(source), has_kinks=True, kinks=kinks)
            for name, source in sources.items()
        }


def make_smoothable_tape(
    graph: Graph,
    size: int,
    roots: Indices,
    wanted: Collection[str],
    most_products: float = math.inf,
) -> SmoothableTape | None:
    """For `roots`, among the first `size` nodes. None if they have no kinks, or if smoothing those
    would make the Hessian too large."""
    found = find_kinks(graph, size, roots, False)
    arguments = np.zeros(found.count, np.int32)
    if len(arguments) == 0:
        return None
    arena, roots = OwnedArena(), roots.copy()
    try:
        parameters = graph.parameters + 2 * len(arguments)
        smoothed = new_graph(arena, graph.variables, parameters, len(roots) - 1, 2 * size)
        copy_with_corrections(graph, found, smoothed, roots, arguments, True)
        tape = make_tape(
            smoothed, roots, wanted, frugal=True, watched=arguments, most_products=most_products
        )
    except GraphTooLargeError:
        return None
    return SmoothableTape(tape, graph.parameters) if "hessian" in tape.results else None
