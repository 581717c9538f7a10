"""Indexing by parameters, as in ``X[params["rows"]]``, so that a resample needs no new trace."""

import math
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Take
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._indexing import take, take_constants
from pdip_numba.derivatives.tracing._long import whole
from pdip_numba.derivatives.tracing._opaque import record_call
from pdip_numba.derivatives.tracing._record import ACTIVE, Kinks, has_nodes, kinks_count_as
from pdip_numba.derivatives.tracing._values import (
    Array,
    Scalar,
    cells_of,
    is_traced,
    node,
    plain_index,
    unwrap,
    wrap,
)

_FEW_CHOICES = 2000  # up to here a choice among variables is written out, which a tape can run


def is_by_parameters(index: Any) -> bool:
    """Whether the traced parts of an index are integers that depend on the parameters alone."""
    recording = ACTIVE.get()
    return recording.takes_indices and all(
        type(item) in (Array, Scalar, list)
        and not recording.are_conditions(cells := cells_of(item))
        and recording.inputs_behind(cells) == "params"
        for item in (index if type(index) is tuple else [index])
        if is_traced(item)
    )


def taken(array: Any, indices: Any, axis: int | None = None) -> Any:
    """``np.take``."""
    array = np.asarray(unwrap(array, []))
    if axis is None:
        return indexed(array.ravel(), indices)
    return indexed(array, (*[slice(None)] * range(array.ndim)[axis], indices))


def indexed(array: np.ndarray, index: Any) -> Any:
    """``array[index]``, for cells or for constants of any real type. Parts of `index` are traced.

    The rows that the traced parts choose are gathered first. NumPy then applies the whole index,
    with positions among those rows in place of these parts, and so its own rules give the shape.
    """
    items = list(index) if type(index) is tuple else [index]
    places = [k for k, item in enumerate(items) if is_traced(item) or _is_listed(item)]
    chosen = np.broadcast_arrays(*(cells_of(items[k]) for k in places))
    for k in places:
        items[k] = np.zeros(chosen[0].shape, int)
    items[places[0]] = np.arange(chosen[0].size).reshape(chosen[0].shape)
    items = list(plain_index(tuple(items)))
    axes = [_axis_of(items, k, array.ndim) for k in places]
    table = np.moveaxis(array, axes, range(len(axes)))
    lengths, rest = table.shape[: len(axes)], table.shape[len(axes) :]
    rows = rows_at(cells_of(table).reshape(math.prod(lengths), -1), _flat_index(chosen, lengths))
    gathered = np.moveaxis(rows.reshape(-1, *[1] * (len(axes) - 1), *rest), range(len(axes)), axes)
    result = wrap(gathered[tuple(items)])
    return result != 0.0 if array.dtype == bool else result


def _is_listed(item: Any) -> bool:
    """Constant indices go with the traced ones, as in ``scores[np.arange(count), labels]``."""
    return isinstance(item, list | np.ndarray) and np.asarray(item).dtype.kind in "iu"


def _axis_of(items: list[Any], place: int, dimensions: int) -> int:
    def covered(part: list[Any]) -> int:
        arrays = [np.asarray(item) for item in part if item is not None and item is not ...]
        return sum(item.ndim if item.dtype == bool else 1 for item in arrays)

    if any(item is ... for item in items[:place]):
        return dimensions - covered(items[place:])
    return covered(items[:place])


def _flat_index(chosen: Any, lengths: tuple[int, ...]) -> Floats:
    """Of several axes as one. Each index is looked up first, so that it is checked on its own."""
    if len(chosen) == 1:
        return np.asarray(chosen[0].ravel())
    total: Any = 0.0
    for cells, length in zip(chosen, lengths):
        total = total * length + Array(rows_at(np.arange(float(length))[:, None], cells.ravel()))
    return cells_of(total).ravel()


def rows_at(table: Floats, indices: Floats) -> Floats:
    recording, count, (length, width) = ACTIVE.get(), len(indices), table.shape
    if not has_nodes(indices):
        return table[indices.astype(int)]
    if not has_nodes(table):
        return record_call(take_constants(count, table), indices)
    if recording.inputs_behind(table) == "params":
        inputs = np.concatenate([indices, table.ravel()])
        return record_call(take(count, length, width), inputs).reshape(count, width)
    if count * table.size > _FEW_CHOICES:
        step = Take(count * width, [whole(indices), whole(table)])
        return recording.add_step(step).reshape(count, width)
    is_chosen = Array(rows_at(np.eye(length), indices)[..., None])
    with kinks_count_as(Kinks.NONE):
        terms = node(Op.GATE, is_chosen, Array(table))
    return cells_of(np.sum(terms, axis=1) + 0.0 * is_chosen[:, 0])  # NaN for a wrong index
