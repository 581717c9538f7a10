"""From a trace to callbacks: a tape for its scalar graph, and a program for each of the rest."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.callbacks._sum import sum_of_hessians
from pdip_numba.derivatives.arrays._low_rank import WIDE
from pdip_numba.derivatives.arrays._program import ArrayProgram, make_program
from pdip_numba.derivatives.scalar._density import densest_block
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError
from pdip_numba.derivatives.scalar._smoothable import SmoothableTape, make_smoothable_tape
from pdip_numba.derivatives.scalar._tape import Tape, make_tape
from pdip_numba.derivatives.tracing._record import Kinks
from pdip_numba.derivatives.tracing._trace import Trace
from pdip_numba.derivatives.tracing.building._effort import Effort
from pdip_numba.derivatives.tracing.building._joined_kinks import with_joined_kinks

_CALLBACKS_OF = {"objective": {"objective", "gradient"}, "constraints": {"constraints", "jacobian"}}


@dataclass(frozen=True)
class Compiled:
    """Stands where a `Tape` does."""

    tape: Tape | SmoothableTape | None
    programs: list[ArrayProgram]
    names: frozenset[str]  # of the callbacks that it has
    has_kinks: bool

    @property
    def nbytes(self) -> int:
        tape = self.tape.tape if isinstance(self.tape, SmoothableTape) else self.tape
        arrays = [array for program in self.programs for array in (program.words, *program.held)]
        arrays += tape.arrays.values() if tape else ()
        return sum(getattr(array, "nbytes", 0) for array in arrays)

    def sources(self, scratch: Scratch) -> dict[str, Source]:
        parts = [program.sources(scratch, self.names, self.has_kinks) for program in self.programs]
        parts += [self.tape.sources(scratch)] if self.tape else []
        parts = with_joined_kinks(parts, scratch)
        found = {name: part[name] for part in parts for name in part.keys() & self.names}
        if "hessian" in found:
            found["hessian"] = sum_of_hessians([part["hessian"] for part in parts], scratch)
        return found


def compile_trace(found: Trace, wanted: Collection[str], effort: Effort | None = None) -> Compiled:
    """The `wanted` callbacks. The Hessian is left out if it would cost more than it saves."""
    programs, tape, names = dict(found.programs), None, set(wanted)
    if not all("hessian" in program.results for program in programs.values()):
        names.discard("hessian")
    if scalar := [name for name in found.samples if name not in programs]:
        own = names.difference(*(_CALLBACKS_OF[name] for name in programs))
        steps = sum(len(found.recorded[name].steps) for name in scalar)
        most = effort.most_products(found.graph, steps) if effort else math.inf
        if (
            "hessian" in own
            and found.graph.variables >= WIDE
            and densest_block(found.graph) >= WIDE**2
        ):
            most = 0  # a program keeps such a block as a low-rank term, or else as a plain matrix
        size = found.graph.size  # differentiating adds to the graph
        smoothable = _smoothable(found, size, scalar, own, most) if most else None
        if smoothable is None:
            tape = make_tape(found.graph, found.roots, own, frugal=True, most_products=most)
            if "hessian" in tape.results and most < math.inf:  # the kinks are worth the rest
                smoothable = _smoothable(found, size, scalar, own, math.inf)
        if smoothable or tape is None:
            return Compiled(smoothable, list(programs.values()), frozenset(names), True)
        if "hessian" in names and "hessian" not in tape.results:
            if others := _programs_with_hessians(found, scalar):
                programs, tape = programs | others, None
            else:
                names.discard("hessian")
    has_kinks = any(found.kinks[name] for name in programs) or bool(tape and tape.has_kinks)
    return Compiled(tape, list(programs.values()), frozenset(names), has_kinks)


def _smoothable(
    found: Trace, size: int, names: list[str], wanted: set[str], most_products: float
) -> SmoothableTape | None:
    """Kinks can be smoothed only if their functions' values and all derivatives come from here."""
    needed = {"hessian"}.union(*(_CALLBACKS_OF[name] for name in names if found.kinks[name]))
    if needed <= wanted and any(found.kinks[name] == Kinks.LIKELY for name in names):
        return make_smoothable_tape(found.graph, size, found.roots, wanted, most_products)
    return None


def _programs_with_hessians(found: Trace, names: list[str]) -> dict[str, ArrayProgram]:
    """A Hessian that is too large to write down may still be cheap to compute."""
    try:
        made = {
            k: make_program(
                found.recorded[k], k == "objective", True, found.kinks[k] == Kinks.LIKELY
            )
            for k in names
        }
    except GraphTooLargeError:
        return {}
    return made if all("hessian" in program.results for program in made.values()) else {}
