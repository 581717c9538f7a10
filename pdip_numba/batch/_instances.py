"""The instances of a batch: the caller's arrays, broadcast against each other but not copied."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Bytes, Floats
from pdip_numba.callbacks._results import as_floats
from pdip_numba.model import _validation as check
from pdip_numba.model._pairs import bounds_as_sides, warn_if_meant_as_pairs
from pdip_numba.problem import Problem, prepared

# How much of the caller's data a pass over all instances holds at once. Checkpoints' digests of
# their inputs depend on it.
_BLOCK_FLOATS = 2**19


class _Argument(NamedTuple):
    name: str
    rows: np.ndarray  # one for each instance, or one for all; any real type, strides and depth
    start: int  # its place in the solver's vector of inputs
    width: int


class Instances:
    """Instance i's inputs are `shared`, with row i of the `table` written at `positions`.

    `data` names arrays of rows that follow the solver's own inputs.
    """

    def __init__(
        self,
        problem: Problem,
        params: Any,
        x0: Any,
        bounds: Any,
        constraint_bounds: Any,
        data: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self._problem = prepared(problem)
        arguments = _read_arguments(problem, params, x0, bounds, constraint_bounds)
        own = size = len(self._problem.inputs)
        for name, rows in (data or {}).items():
            arguments.append(_Argument(name, rows, size, math.prod(rows.shape[1:])))
            size += arguments[-1].width
        self._varying = [argument for argument in arguments if len(argument.rows) != 1]
        counts = {len(argument.rows) for argument in self._varying}
        if len(counts) > 1:
            listed = ", ".join(f"{a.name} has {len(a.rows)}" for a in self._varying)
            raise ValueError(f"the arguments differ in their number of instances: {listed}")
        self.count = counts.pop() if counts else 1
        self.shared = np.append(self._problem.inputs, np.zeros(size - own))
        for _, rows, start, width in arguments:
            if len(rows) == 1:
                self.shared[start : start + width] = rows[0].reshape(-1)
        spans = [np.arange(a.start, a.start + a.width) for a in self._varying]
        self.positions = np.concatenate([np.zeros(0, np.int64), *spans])

    def table(self, start: int, stop: int) -> Floats:
        """What varies, for these instances, as contiguous floats."""
        table, column = np.empty((stop - start, len(self.positions))), 0
        for _, rows, _, width in self._varying:
            table[:, column : column + width] = rows[start:stop].reshape(stop - start, -1)
            column += width
        return table

    def tables(self) -> Iterator[Floats]:
        """The whole table, a block at a time."""
        step = max(1, _BLOCK_FLOATS // max(1, len(self.positions)))
        for start in range(0, self.count, step):
            yield self.table(start, min(start + step, self.count))

    def first_params(self) -> Floats:
        """The parameters of the first instance."""
        return self.params(0)

    def params(self, index: int) -> Floats:
        inputs = self.shared.copy()
        if self.count:
            inputs[self.positions] = self.table(index, index + 1)[0]
        return inputs[self._problem.layout.params]

    def equalities(self) -> Bytes:
        """A flag for each row that is an equality in the problem or in any instance.

        Every engine is analysed for these, so that it does not matter which solves an instance.
        """
        layout = self._problem.layout
        is_equality = layout.equalities(self._problem.inputs)
        lower, upper = self._side(layout.row_lower), self._side(layout.row_upper)
        count = self.count if len(lower) != 1 or len(upper) != 1 else 1
        covered = min(lower.shape[1], upper.shape[1])
        lower, upper = (np.broadcast_to(s[:, :covered], (count, covered)) for s in (lower, upper))
        step = max(1, _BLOCK_FLOATS // max(1, covered))
        for start in range(0, count, step):
            low, high = (side[start : start + step].astype(float) for side in (lower, upper))
            is_equality[:covered] |= (low == high).any(axis=0)
        return is_equality

    def _side(self, part: slice) -> np.ndarray:
        """The rows' limits that lie in this part of the inputs."""
        for argument in self._varying:
            if argument.start == part.start and argument.name.startswith("constraint_bounds"):
                return np.broadcast_to(argument.rows, (self.count, argument.width))
        return self.shared[None, part]


def _read_arguments(
    problem: Problem, params: Any, x0: Any, bounds: Any, constraint_bounds: Any
) -> list[_Argument]:
    n, m, layout = problem.n, problem.m, prepared(problem).layout
    arguments = []
    if x0 is not None:
        arguments.append(_argument("x0", real_array(x0, "x0"), layout.start.start, n))
    if bounds is not None:
        for k, side in enumerate(_sides(bounds_as_sides(bounds, n), "bounds")):
            part = (layout.lower, layout.upper)[k]
            arguments.append(_argument(f"bounds[{k}]", side, part.start, n, spreads=True))
    if constraint_bounds is not None:
        warn_if_meant_as_pairs(constraint_bounds, "constraint_bounds", "row")
        sides = _sides(constraint_bounds, "constraint_bounds")
        length = max(side.shape[-1] if side.ndim else 1 for side in sides)
        width = prepared(problem).rows_covered(length)
        for k, side in enumerate(sides):
            if side.ndim == 1 and m > 1:  # a vector is then never one value for each instance
                side = side[None]
            name, part = f"constraint_bounds[{k}]", (layout.row_lower, layout.row_upper)[k]
            arguments.append(_argument(name, side, part.start, width, spreads=True))
    if params is not None:
        own = problem.params
        if own is None:
            raise ValueError("params were given, but the problem was made without params")
        arguments.append(
            _argument("params", real_array(params, "params"), layout.params.start, len(own))
        )
    return arguments


def _argument(
    name: str, array: np.ndarray, start: int, width: int, spreads: bool = False
) -> _Argument:
    """With `spreads`, a single value in a row stands for the whole row."""
    rows = array[:, None] if array.ndim == 1 and width == 1 else np.atleast_2d(array)
    if rows.ndim != 2 or not (rows.shape[1] == width or (spreads and rows.shape[1] == 1)):
        column = ", (instances, 1)" if spreads and width != 1 else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but must have shape (instances, {width}){column} "
            f"or, to be the same for all instances, ({width},)"
        )
    return _Argument(name, rows, start, width)


def _is_real_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def real_array(value: Any, name: str) -> np.ndarray:
    return np.asarray(value) if _is_real_array(value) else as_floats(value, name)


def _sides(pair: Any, name: str) -> list[np.ndarray]:
    """The lower and upper limits. Arrays of numbers, which may be huge, are not copied."""
    is_sequence = isinstance(pair, tuple | list) or (isinstance(pair, np.ndarray) and pair.ndim > 0)
    if not (is_sequence and len(pair) == 2):
        return list(check.limit_arrays(pair, name))
    converted = check.limit_arrays([None if _is_real_array(side) else side for side in pair], name)
    return [np.asarray(a) if _is_real_array(a) else b for a, b in zip(pair, converted)]
