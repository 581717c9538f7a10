"""A batch's arguments as arrays of rows, each with its place among an instance's inputs."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pdip_numba.callbacks._results import as_floats
from pdip_numba.model import _validation as check
from pdip_numba.model._forms import Form, Part, Shape, refuse_shape
from pdip_numba.model._named_limits import each_limit, is_by_name
from pdip_numba.model._pairs import bounds_as_sides, warn_if_meant_as_pairs
from pdip_numba.problem import Problem, prepared
from pdip_numba.result import warm_parts


class Argument(NamedTuple):
    name: str
    rows: np.ndarray  # one for each instance, or one for all; any real type, strides and depth
    start: int  # its place in the vector of inputs
    width: int


def read_arguments(
    problem: Problem, params: Any, x0: Any, bounds: Any, constraint_bounds: Any
) -> list[Argument]:
    layout, forms = prepared(problem).layout, problem._all_forms()
    arguments: list[Argument] = []
    if x0 is not None:
        arguments += _values(x0, forms.x, "x0", layout.start.start, fills=True)
    if bounds is not None:
        parts = layout.lower, layout.upper
        if is_by_name(bounds) or not forms.x.is_flat:
            arguments += _named_limits(bounds, forms.x, "bounds", parts)
        else:
            for k, side in enumerate(_sides(bounds_as_sides(bounds, problem.n), "bounds")):
                arguments.append(_vectors(f"bounds[{k}]", side, parts[k].start, problem.n, True))
    if constraint_bounds is not None:
        arguments += _row_limits(problem, constraint_bounds)
    if params is not None:
        if prepared(problem).definition.params is None:
            raise ValueError("params were given, but the problem was made without params")
        arguments += _values(params, forms.params, "params", layout.params.start)
    return arguments


def read_warm_start(problem: Problem, warm_start: Any, x0: Any) -> tuple[list[Argument], bool]:
    """Its x where `x0` gives none, and its z and y, which follow the solver's own inputs.

    Also says whether there are any such multipliers.
    """
    (x, y, z), forms, own = warm_parts(warm_start), problem._all_forms(), prepared(problem)
    arguments: list[Argument] = []
    if x is not None and x0 is None:
        arguments += _values(x, forms.x, "warm_start.x", own.layout.start.start, fills=True)
    elif x is not None and isinstance(x0, Mapping):
        if not isinstance(x, Mapping):
            x = forms.x.split(_vectors("warm_start.x", real_array(x, "x"), 0, problem.n).rows)
        rest = {name: value for name, value in x.items() if name not in x0}
        arguments += _values(rest, forms.x, "warm_start.x", own.layout.start.start, fills=True)
    if z is not None:
        arguments += _values(z, forms.x, "warm_start.z", len(own.inputs), fills=True)
    if y is not None:
        arguments += _values(y, forms.rows, "warm_start.y", len(own.inputs) + problem.n, fills=True)
    return arguments, not (y is None and z is None)


def _values(given: Any, form: Form, what: str, start: int, fills: bool = False) -> list[Argument]:
    """With `fills`, a number stands for a whole part."""
    if isinstance(given, Mapping):
        found = [(f"{what}[{name!r}]", form.part(name, what), given[name]) for name in given]
    else:
        array = real_array(given, what)
        shape = () if form.is_named or form.is_flat else form.parts[""].shape
        if not shape or (array.shape[-len(shape) :] != shape and array.shape[-1:] == (form.size,)):
            return [_vectors(what, array, start, form.size)]
        found = [(what, form.parts[""], array)]
    arguments = []
    for name, part, value in found:
        array = real_array(value, name)
        is_whole = part.shape in (array.shape, array.shape[1:])
        if not (is_whole or (fills and array.ndim == 0)):
            _refuse(name, array.shape, part.shape)
        arguments.append(_broadcast(name, array, part, start))
    return sorted(arguments, key=lambda argument: argument.start)  # whatever the dict's order


def _broadcast(name: str, array: np.ndarray, part: Part, start: int) -> Argument:
    """An array with one more axis than the part has a row for each instance."""
    count = len(array) if array.ndim > len(part.shape) else 1
    try:
        rows = np.broadcast_to(array, (count, *part.shape))
    except ValueError:
        _refuse(name, array.shape, part.shape)
    return Argument(name, rows, start + part.place.start, math.prod(part.shape))


def _refuse(name: str, given: Shape, shape: Shape) -> None:
    each = ", ".join(["instances", *map(str, shape)]) + "," * (not shape)
    refuse_shape(name, given, f"({each}) or, to be the same for all instances, {shape}")


def _named_limits(given: Any, form: Form, what: str, parts: tuple[slice, slice]) -> list[Argument]:
    limits = each_limit(given, form, what)
    arguments = [_broadcast(k.what, k.values, k.part, parts[k.side].start) for k in limits]
    return sorted(arguments, key=lambda argument: argument.start)


def _row_limits(problem: Problem, given: Any) -> Iterator[Argument]:
    layout = prepared(problem).layout
    parts = layout.row_lower, layout.row_upper
    if is_by_name(given):
        yield from _named_limits(given, problem._all_forms().rows, "constraint_bounds", parts)
        return
    warn_if_meant_as_pairs(given, "constraint_bounds", "row")
    sides = _sides(given, "constraint_bounds")
    width = prepared(problem).rows_covered(
        max(side.shape[-1] if side.ndim else 1 for side in sides)
    )
    for k, side in enumerate(sides):
        if side.ndim == 1 and problem.m > 1:  # a vector is then never one value for each instance
            side = side[None]
        yield _vectors(f"constraint_bounds[{k}]", side, parts[k].start, width, spreads=True)


def _vectors(
    name: str, array: np.ndarray, start: int, width: int, spreads: bool = False
) -> Argument:
    """With `spreads`, a single value in a row stands for the whole row."""
    rows = array[:, None] if array.ndim == 1 and width == 1 else np.atleast_2d(array)
    if rows.ndim != 2 or not (rows.shape[1] == width or (spreads and rows.shape[1] == 1)):
        column = ", (instances, 1)" if spreads and width != 1 else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but must have shape (instances, {width}){column} "
            f"or, to be the same for all instances, ({width},)"
        )
    return Argument(name, rows, start, width)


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
