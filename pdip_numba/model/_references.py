"""Independent values of derivatives, for checking those that a user wrote."""

import heapq
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import Probe
from pdip_numba.callbacks._source import Scratch
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError
from pdip_numba.model._definition import Definition

_EVERY_COLUMN_LIMIT = 200
_MAX_DIRECTIONS = 600  # of three evaluations each


class Comparison(NamedTuple):
    """Entries of a matrix, with their claimed values and their reference values."""

    row: Any
    column: Any
    claimed: Floats
    reference: Floats
    uncertainty: Any  # of the reference
    is_complete: bool = True


class TracedDerivatives:
    """Those of the `wanted` derivatives that tracing gives, whatever the user supplied."""

    def __init__(self, definition: Definition, wanted: set[str]) -> None:
        from pdip_numba.derivatives.tracing._trace import trace
        from pdip_numba.derivatives.tracing.building._compile import compile_trace

        self._definition, self._scratch, self._sources = definition, Scratch(), {}
        if not definition.trace:
            return
        rows, points = definition.nonlinear_rows, definition.points_near_start(3)
        derivative_of = {"objective": "gradient"} | ({"constraints": "jacobian"} if rows else {})
        functions = {
            name: definition.functions[name]
            for name, derivative in derivative_of.items()
            if wanted & {derivative, "hessian"}
        }
        try:
            found = trace(functions, points, definition.params, rows)
            names = {derivative_of[name] for name in functions if name not in found.failures}
            names |= set() if found.failures else wanted & {"hessian"}
            self._sources = compile_trace(found, names).sources(self._scratch)
        except GraphTooLargeError:
            pass  # differences take over

    def __contains__(self, name: str) -> bool:
        return name in self._sources

    def matrix(self, name: str, x: Floats, params: Floats, y: Floats, obj_factor: float) -> Any:
        """The gradient as one row, the Jacobian, or the Hessian's lower triangle."""
        from scipy.sparse import csr_array

        source, probe = (
            self._sources[name],
            Probe(self._scratch.size, x, params, self._definition.bounds),
        )
        probe.request.y, probe.request.obj_factor = y, obj_factor
        if source.pattern is None:
            return csr_array(probe(source.callback, len(x))[None])
        return source.pattern.matrix(probe(source.callback, len(source.pattern)))


def compare_matrices(claimed: Any, reference: Any) -> Comparison:
    row, column = ((claimed != 0) + (reference != 0)).nonzero()
    if len(row) == 0:
        return Comparison(row, column, np.zeros(0), np.zeros(0), 0.0)
    return Comparison(row, column, claimed[row, column], reference[row, column], 0.0)


def compare_with_differences(
    claimed: Any,
    function: Callable[[Floats], Floats],
    x: Floats,
    bounds: tuple[Floats, Floats],
    noise: float,
    tolerance: float,
) -> Comparison:
    """The suspect entries of `claimed`, which should be the Jacobian of `function` at `x`.

    A large matrix is tested along one direction that moves every variable. A set of variables
    that fails is halved until single columns are left, worst first. So a wrong entry costs a
    number of evaluations that is logarithmic in the size, whether it is in the pattern or not.
    """
    claimed, base = claimed.tocsc(), function(x)
    above, below = bounds[1] - x, x - bounds[0]
    length = np.minimum(noise ** (1 / 3) * np.maximum(1.0, abs(x)), np.maximum(above, below) / 5)
    # Irregular lengths, so that two errors in one row do not cancel.
    length *= np.random.default_rng(0).uniform(0.5, 1.0, len(x))
    step = (x + np.where(above >= below, length, -length)) - x
    rounding = 10 * noise * (abs(base) + np.nan_to_num(abs(claimed) @ abs(x), posinf=0.0))

    def change_along(columns: Any) -> tuple[Floats, Floats]:
        """The first-order change over one step, by extrapolation, and its uncertainty."""
        move = np.zeros(len(x))
        move[columns] = step[columns]
        one, two, four = ((function(x + k * move) - base) / k for k in (1, 2, 4))
        fine, coarse = 2 * one - two, 2 * two - four
        return (4 * fine - coarse) / 3, rounding + abs(fine - coarse)

    movable = np.flatnonzero(step)
    pending = [(0.0, 0, len(movable))]
    if len(movable) <= _EVERY_COLUMN_LIMIT:
        pending = [(0.0, k, k + 1) for k in range(len(movable))]
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0))]
    is_defined = True
    for _ in range(_MAX_DIRECTIONS):
        if not pending:
            break
        _, start, stop = heapq.heappop(pending)
        columns = movable[start:stop]
        change, uncertainty = change_along(columns)
        is_defined &= bool(np.isfinite(change).all())
        predicted = claimed[:, columns] @ step[columns]
        excess = np.nan_to_num(abs(change - predicted) - uncertainty, nan=np.inf)
        excess[~np.isfinite(change)] = 0.0
        rows = np.flatnonzero(excess > 0.1 * tolerance * abs(step[columns]).min())
        if len(columns) == 1:
            h, where = step[columns[0]], np.full(len(rows), columns[0])
            values = claimed[:, columns].toarray()[rows, 0]
            found.append((rows, where, values, change[rows] / h, uncertainty[rows] / abs(h)))
        elif len(rows):
            # Dividing by the size sends the search down to single columns before it spreads.
            urgency, middle = -float(excess.max()) / len(columns) ** 2, (start + stop) // 2
            heapq.heappush(pending, (urgency, start, middle))
            heapq.heappush(pending, (urgency, middle, stop))
    row, column, values, reference, uncertainty = map(np.concatenate, zip(*found))
    return Comparison(row, column, values, reference, uncertainty, is_defined and not pending)
