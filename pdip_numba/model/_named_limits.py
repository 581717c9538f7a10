"""Limits and linear rows that are given by name or in the variables' shape."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats
from pdip_numba.model import _validation as check
from pdip_numba.model._forms import Form, Part, refuse_shape
from pdip_numba.model._named_functions import matrix_of_blocks


class Limit(NamedTuple):
    """One side of one part's limits, not yet broadcast."""

    what: str
    side: int  # 0 for the lower one
    part: Part
    values: Any


def is_by_name(given: Any) -> bool:
    if type(given) in (tuple, list) and len(given) == 2:
        return _is_mapping(given[0]) or _is_mapping(given[1])
    return _is_mapping(given)


def _is_mapping(value: Any) -> bool:
    return hasattr(value, "keys") and isinstance(value, Mapping)  # the first is the quicker


def each_limit(given: Any, form: Form, what: str) -> Iterator[Limit]:
    """From ``{name: (lower, upper)}``, or ``(lower, upper)`` with each side a dict or an array."""
    if isinstance(given, Mapping):
        for name, pair in given.items():
            part, own = form.part(name, what), f"{what}[{name!r}]"
            for side, value in enumerate(_pair(pair, own)):
                yield _limit(f"{own}[{side}]", side, part, value)
        return
    for side, value in enumerate(_pair(given, what)):
        own = f"{what}[{side}]"
        if isinstance(value, Mapping):
            for name, item in value.items():
                yield _limit(f"{own}[{name!r}]", side, form.part(name, own), item)
            continue
        whole = _limit(own, side, Part(slice(0, form.size), (form.size,), "float"), value)
        is_vector = form.is_named or whole.values.shape == (form.size,)
        yield whole if is_vector else whole._replace(part=form.parts[""])


def _pair(given: Any, what: str) -> Any:
    if given is None:
        return None, None
    if hasattr(given, "lb") and hasattr(given, "ub"):
        return given.lb, given.ub
    is_sequence = isinstance(given, tuple | list) or np.ndim(given) > 0
    if not is_sequence or len(given) != 2:
        raise ValueError(f"{what} must be a pair (lower, upper), each a scalar, an array or None")
    return given


def _limit(what: str, side: int, part: Part, value: Any) -> Limit:
    open_end = np.inf if side else -np.inf
    if value is None or isinstance(value, float | int):
        value = np.array(open_end if value is None else value, float)
    elif not (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        value = check.one_side(value, open_end, what)
    return Limit(what, side, part, value)


def named_limits(given: Any, form: Form, what: str, base: Any = None) -> check.Sides:
    """Checked limits. What is left out comes from the pair `base`, or is open."""
    sides = np.empty((2, form.size))
    sides[0], sides[1] = (-np.inf, np.inf) if base is None else base
    for name, side, (place, shape, _), values in each_limit(given, form, what):
        try:
            sides[side, place].reshape(shape)[...] = values
        except ValueError:
            refuse_shape(name, values.shape, f"{shape}, or one that broadcasts to it")
    return check.limits((sides[0], sides[1]), form.size, what, "row", form)


def variable_limits(given: Any, form: Form, names: Any, base: Any = None) -> tuple[Floats, Floats]:
    """From `bounds`, in any of its forms."""
    if form.is_flat and not is_by_name(given):
        return check.bounds(given, form.size, names)
    return named_limits(given, form, "bounds", base)


def require_limits_for_all(given: Any, form: Form, what: str) -> None:
    """A row with no limits does nothing, so one that is left out is a mistake."""
    sides = [given] if isinstance(given, Mapping) else given
    if is_by_name(given) and all(side is None or isinstance(side, Mapping) for side in sides):
        form.require_all({name: None for side in sides for name in side or ()}, what)


def flat_linear(linear: Any, form: Form) -> Any:
    """`linear` with its A on the whole vector. It may have a block for each name."""
    if not isinstance(linear, tuple | list) or len(linear) != 3 or form.is_flat:
        return linear
    matrix, first = linear[0], linear[0]
    if isinstance(matrix, Mapping):
        if not matrix:
            raise ValueError("linear: A has no blocks")
        name, first = next(iter(matrix.items()))
        part = form.part(name, "linear: A")
    elif form.is_named:
        return linear
    else:
        part = form.parts[""]
    shape = first.shape if hasattr(first, "shape") else as_floats(first, "linear: A").shape
    rows = 1 if shape in (part.shape, (part.place.stop - part.place.start,), ()) else shape[0]
    return (matrix_of_blocks(matrix, Form.flat("A", rows), form, "linear: A"), *linear[1:])
