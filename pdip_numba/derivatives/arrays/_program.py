"""An `ArrayProgram`: the callbacks of one function, made from its recording."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdip_numba._native import Callback, Longs, compiled_callback
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Kinks, Scratch, Source
from pdip_numba.derivatives.arrays._blocks import NOT_QUADRATIC, Block
from pdip_numba.derivatives.arrays._code import EACH, Code
from pdip_numba.derivatives.arrays._low_rank import finished, hessian_with_border
from pdip_numba.derivatives.arrays._pieces import Pieces
from pdip_numba.derivatives.arrays._schedule import Schedule
from pdip_numba.derivatives.arrays._steps import Recorded
from pdip_numba.derivatives.arrays._tangents import hessian
from pdip_numba.derivatives.arrays.machine._run import (
    FIRST_ORDER,
    HEADER,
    SECOND_ORDER,
    VALUES,
    Result,
    run_arrays,
)
from pdip_numba.derivatives.primitives._routine import Routine
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError

# A quasi-Newton method takes some ten to fifty times the iterations of Newton's. So the Hessian is
# left out if it costs more gradients than that, and enough (in nanoseconds) to matter.
_GRADIENTS_PER_HESSIAN, _COST_THAT_MATTERS = 50, 2e8
_MEMORY_THAT_MATTERS = 25_000_000  # floats
_MAX_FLOATS = 250_000_000


@dataclass(frozen=True)
class ArrayProgram:
    words: Longs
    stage_start: Longs
    held: list[np.ndarray]  # all that the words point to
    routines: list[Routine]  # that they call
    memory: int
    results: dict[str, tuple[int, int, int, Pattern | None]]  # a stage, place, size and pattern
    weights: int
    is_quadratic: bool
    smoothing: int  # the place of the kinks' widths, which their duals and arguments follow
    kinks: int

    def sources(
        self, scratch: Scratch, names: Collection[str], has_kinks: bool = False
    ) -> dict[str, Source]:
        """Those that it has of these callbacks, which share one stretch of `scratch`."""
        start, kinks = scratch.claim(HEADER + self.memory), None

        def callback(stage: int, place: int, size: int) -> Callback:
            result = Result(
                words=self.words,
                stage_start=self.stage_start,
                scratch_start=start,
                stage=stage,
                place=place,
                size=size,
                weights=self.weights,
                is_quadratic=self.is_quadratic,
                smoothing=self.smoothing,
                kinks=self.kinks,
            )
            result.kept_alive["held"] = self.held, self.routines
            return compiled_callback(run_arrays, result)

        # Kinks can be smoothed only if the values and all the derivatives come from here.
        if self.kinks and self.results.keys() <= set(names):
            kinks = Kinks(
                self.kinks, callback(VALUES, self.smoothing + 16 * self.kinks, self.kinks)
            )
        needs_python = any(routine.needs_python for routine in self.routines)
        return {
            name: Source(
                finished(callback(stage, place, size), pattern),
                pattern,
                needs_python,
                has_kinks,
                kinks,
            )
            for name, (stage, place, size, pattern) in self.results.items()
            if name in names
        }


def make_program(
    recorded: Recorded,
    is_objective: bool,
    with_hessian: bool,
    smooths_kinks: bool,
    gradients_per_hessian: float | None = None,
) -> ArrayProgram:
    """The Hessian is left out if it would cost more than it saves, and with it the smoothing."""
    pieces = Pieces(recorded)
    if with_hessian:
        # Kinks that are not smoothed would slow the other method by more than can be counted.
        worth = min(
            _GRADIENTS_PER_HESSIAN, (not smooths_kinks and gradients_per_hessian) or math.inf
        )
        try:
            return _Writer(recorded, pieces, is_objective, worth, smooths_kinks).program
        except GraphTooLargeError:
            pass
    return _Writer(recorded, pieces, is_objective, 0.0, False).program


class _Writer:
    """The objective's gradient comes from adjoints, and the rows' Jacobian from tangents."""

    def __init__(
        self,
        recorded: Recorded,
        pieces: Pieces,
        is_objective: bool,
        worth: float,
        smooths_kinks: bool,
    ) -> None:
        """The Hessian is written unless it costs more gradients than it is `worth`."""
        self._code = code = Code()
        self._schedule = schedule = Schedule(code, recorded, pieces, smooths_kinks)
        self._blocks, self._result, n = schedule.blocks, schedule.result, recorded.variables
        name = "objective" if is_objective else "constraints"
        results: dict[str, Any] = {name: (VALUES, self._result.values, recorded.size, None)}
        weights = 0 if is_objective else code.allocate(recorded.size)
        if is_objective:
            results["gradient"] = (FIRST_ORDER, schedule.inputs.x.adjoints, n, None)
        else:
            results["jacobian"] = (FIRST_ORDER, *self._jacobian(n))
        tangents, cost_before, memory_before = self._take(), code.cost, code.memory
        if worth:
            add_up = hessian_with_border if is_objective else hessian
            place, pattern = add_up(code, [p for block in self._blocks for p in block.pairs()], n)
            results["hessian"] = (SECOND_ORDER, place, len(pattern), pattern)
        second, cost_of_hessian = self._take(), code.cost - cost_before
        # Long tangents can take many times the memory of the model, which updates would not.
        memory = code.memory - memory_before - 2 * n * n
        if worth < _GRADIENTS_PER_HESSIAN and memory > max(_MEMORY_THAT_MATTERS, 2 * memory_before):
            raise GraphTooLargeError
        if is_objective:
            first = self._adjoints(code.number(1.0), with_slopes=True)
        else:
            second = self._adjoints(weights, with_slopes=False) + second if second else []
            for block in self._blocks:
                block.write_slopes()
            first = self._take() + tangents
        values, late_values = self._values()
        is_quadratic = is_objective and self._result.degree < NOT_QUADRATIC
        allowed = max(_COST_THAT_MATTERS, worth * (code.cost - cost_of_hessian))
        if code.memory > _MAX_FLOATS or (cost_of_hessian > allowed and not is_quadratic):
            raise GraphTooLargeError
        stages = [values, late_values + first, second]
        self.program = ArrayProgram(
            words=np.array([word for stage in stages for word in stage] + [0] * 8, np.int64),
            stage_start=np.cumsum([0, *map(len, stages)], dtype=np.int64),
            held=code.held,
            routines=code.routines,
            memory=code.memory,
            results=results,
            weights=weights,
            is_quadratic=is_quadratic,
            smoothing=schedule.smoothing.widths.values,
            kinks=schedule.smoothing.count,
        )

    def _take(self) -> list[int]:
        words, self._code.words = self._code.words, []
        return words

    def _jacobian(self, n: int) -> tuple[int, int, Pattern]:
        rows, tangent = self._result.size, self._result.tangent
        if tangent is None:
            return self._result.values, 0, Pattern.of_entries(rows, n, [], 0)
        row_keys = np.arange(rows, dtype=np.int64) * n
        if tangent.pattern is None:
            keys = (
                row_keys[:, None] + tangent.first + tangent.spacing * np.arange(tangent.width)
            ).ravel()
        else:
            keys = np.repeat(row_keys, np.diff(tangent.pattern.indptr)) + tangent.pattern.indices
        return tangent.place, len(keys), Pattern(rows, n, keys)

    def _adjoints(self, seed: int, with_slopes: bool) -> list[int]:
        code, result = self._code, self._result
        for output in (output for block in self._blocks for output in block.outputs):
            if output.varies:
                code.clear(output.adjoints, output.size)
        if result.varies:
            code.add_numbers((result.adjoints, EACH), (seed, EACH), result.size)
        for block in reversed(self._blocks):
            if any(output.varies for output in block.outputs):
                block.write_adjoints(with_slopes)
        return self._take()

    def _values(self) -> tuple[list[int], list[int]]:
        """The instructions for the function's value, and for those that only derivatives need."""
        needed: set[Block] = {self._result.block, *(k for k in self._blocks if k.has_kinks)}
        for block in reversed(self._blocks):
            if block in needed:
                needed.update(source.block for source in block.sources_of_values())
        parts = []
        for is_needed in (True, False):
            for block in self._blocks:
                if (block in needed) == is_needed:
                    block.write_values()
            parts.append(self._take())
        return parts[0], parts[1]
