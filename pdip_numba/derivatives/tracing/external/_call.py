"""Record a call of a Python function as a routine."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives._differences import differenced
from pdip_numba.derivatives.primitives._routine import Routine, python_routine
from pdip_numba.derivatives.tracing._concrete import numbers_at_start
from pdip_numba.derivatives.tracing._opaque import record_call
from pdip_numba.derivatives.tracing._record import ACTIVE, outside_the_trace, refuse
from pdip_numba.derivatives.tracing._values import is_traced, wrap
from pdip_numba.derivatives.tracing.external._checks import find_doubt
from pdip_numba.derivatives.tracing.external._flattening import (
    Builder,
    constant_argument,
    take_arguments,
    take_result,
)
from pdip_numba.derivatives.tracing.external._given import GivenJacobian
from pdip_numba.derivatives.tracing.external._rows import Rows, find_rows, output_matrix

_FEW_INPUTS = 12  # of a row; so many are always worth differencing, twice over


def call_marked(function: Any, jacobian: Any, name: str, args: Any, options: Any) -> Any:
    """A function that the user has marked as external."""
    ACTIVE.get().reads.outside()  # what it reads is not seen
    if is_traced([args, options]):
        return _Call(function, name, args, options, True).record(jacobian)
    args, options = constant_argument((args, options), name)
    with outside_the_trace():
        result = function(*args, **options)
    return wrap(result.copy() if type(result) is np.ndarray else result)


def call_unasked(function: Any, name: str, args: Any, options: Any) -> Any:
    """A function of NumPy's or SciPy's that has no rule."""
    return _Call(function, name, args, options, False).record()


class _UnfitError(Exception):
    """Says what keeps a function from being a routine."""


def _are_equal(first: list[Floats], second: list[Floats]) -> bool:
    return [(k.shape, k.tobytes()) for k in first] == [(k.shape, k.tobytes()) for k in second]


class _Call:
    def __init__(self, function: Any, name: str, args: Any, options: Any, is_marked: bool) -> None:
        self._function, self._name, self._args, self._is_marked = function, name, args, is_marked
        self._cells: list[Floats] = []
        self._positional = [take_arguments(value, self._cells, name) for value in args]
        self._named = {k: take_arguments(value, self._cells, name) for k, value in options.items()}
        # An unknown function that returns integers gives indices or counts, which only jump.
        self._kinds = "biufc" if is_marked else "fc"

    def record(self, jacobian: Any = None) -> Any:
        given, variables = list(map(numbers_at_start, self._cells)), ACTIVE.get().variables
        try:
            with outside_the_trace():
                result, rebuild = self._first_call(given)
                routine, rows = self._as_routine(given, result, jacobian, variables)
        except _UnfitError as reason:
            refuse(f"it calls {self._name}, which {reason}")
        return rebuild(rows.unpack_outputs(record_call(routine, rows.pack(self._cells))))

    def _with_arguments(self, function: Any, arrays: list[Floats]) -> Any:
        named = {key: build(arrays) for key, build in self._named.items()} if self._named else {}
        return function(*[build(arrays) for build in self._positional], **named)

    def _results(self, arrays: list[Floats]) -> list[Floats]:
        result = self._with_arguments(self._function, arrays)
        leaves: list[Floats] = []
        if isinstance(result, float):
            return [np.array(result)]
        return leaves if take_result(result, leaves, self._kinds) else []

    def _first_call(self, given: list[Floats]) -> tuple[list[Floats], Builder]:
        copies = [array.copy() for array in given]
        leaves: list[Floats] = []
        try:
            rebuild = take_result(self._with_arguments(self._function, copies), leaves, self._kinds)
            is_view = any(np.may_share_memory(a, b) for a in leaves for b in copies)
            leaves = [np.array(leaf, float) for leaf in leaves]  # it may use its buffer again
            again = [np.array(k, float) for k in self._results([k.copy() for k in given])]
        except Exception as error:
            raise _UnfitError(f"raised {type(error).__name__} at the start") from None
        if not (rebuild and leaves and all(map(np.size, leaves))):
            raise _UnfitError("cannot be traced")
        if not _are_equal(copies, given):
            raise _UnfitError("writes to its arguments")
        if is_view and not self._is_marked:
            raise _UnfitError("returns a view that cannot be traced")
        if not _are_equal(again, leaves):
            raise _UnfitError("gives different values for the same arguments")
        return leaves, rebuild

    def _as_routine(
        self, given: list[Floats], result: list[Floats], jacobian: Any, variables: int
    ) -> tuple[Routine, Rows]:
        if jacobian is None:
            rows, slopes = find_rows(self._results, given, result), []
        else:
            own = self._given_jacobian(jacobian, result)
            rows = own.find_rows(given)
            slopes = [rows.on_flat_inputs(partial(own.by_rows, rows))]
        inputs, outputs = sum(rows.widths), sum(map(np.size, result)) // rows.number
        if not slopes and inputs > max(variables, _FEW_INPUTS):
            raise _UnfitError("cannot be traced, and takes more numbers than there are variables")
        values = rows.on_flat_inputs(lambda arrays: output_matrix(rows, self._results(arrays)))
        routine = python_routine(self._name, [values, *slopes], inputs, outputs, rows.number)
        # Hessians take k^2 / 2 values or k Jacobians. That should stay near a few gradients by
        # differences of the whole model, or else quasi-Newton is the cheaper.
        is_curved = inputs <= _FEW_INPUTS or inputs ** (1 if slopes else 2) <= 8 * variables
        routine = differenced(routine, start := rows.pack(given), 2 if is_curved else 1)
        doubt = partial(find_doubt, routine, values, start, rows.is_shared(), bool(slopes))
        if reason := doubt(start, not self._is_marked):
            raise _UnfitError(reason)
        how = "with its own Jacobian" if slopes else "and differenced in its own arguments"
        remark = f"{self._name} is called as it is, {how}"
        return replace(routine, remark=remark, holds_at=lambda at: not doubt(at)), rows

    def _given_jacobian(self, jacobian: Any, result: list[Floats]) -> GivenJacobian:
        places = [k for k, value in enumerate(self._args) if is_traced(value)]
        if len(places) != len(self._cells):
            raise _UnfitError("has a Jacobian, but gets traced values in a container or by keyword")
        if len(shapes := {leaf.shape for leaf in result}) > 1:
            raise _UnfitError("has a Jacobian, but returns arrays of several shapes")
        call, count = partial(self._with_arguments, jacobian), len(self._args)
        return GivenJacobian(self._name, call, places, count, [shapes.pop()] * len(result))
