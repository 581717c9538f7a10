"""Indices that are traced: masks such as ``y[x < p[0]]``, and places in a table.

What a mask picks has no fixed length. So all the entries are kept and computed with, and the mask
is applied where they are stored or summed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.tracing._indexing import indexed, is_by_parameters
from pdip_numba.derivatives.tracing._record import ACTIVE, Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    Deferred,
    Scalar,
    Traced,
    any_cells_of,
    cells_of,
    is_traced,
    plain_index,
    unwrap,
)
from pdip_numba.derivatives.tracing.control._indexing import item_at, place_among
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless, where
from pdip_numba.derivatives.tracing.libraries._rules import FUNCTIONS

_WHY = "it uses what a mask that depends on x has picked in a way that cannot be traced"
_ENTRY_BY_ENTRY = (np.where, np.clip, np.interp, np.polyval, np.copy, np.asarray, np.array)


class Picked(Deferred):
    """``values[mask]``. The mask has the shape of the values' first axes."""

    def __init__(self, values: Array, mask: Floats, are_places: bool = False) -> None:
        self.values, self.mask, self.are_places = values, mask, are_places

    def _refuse(self, *_: Any) -> NoReturn:
        refuse(_WHY)

    __len__ = __iter__ = __getitem__ = __setitem__ = _refuse
    cells = property(_refuse)

    def __getattr__(self, name: str) -> Any:
        if name == "size":
            return np.sum(self._spread_mask())
        if name.startswith("_"):
            raise AttributeError(name)
        return (
            partial(self.call_numpy, getattr(np, name), self)
            if hasattr(np, name)
            else self._refuse()
        )

    def traced_length(self) -> Any:
        return np.sum(Array(self.mask))

    def _spread_mask(self) -> Array:
        shape = self.values.shape
        mask = self.mask.reshape(self.mask.shape + (1,) * (len(shape) - self.mask.ndim))
        return Array(np.broadcast_to(mask, shape))

    def filled(self, otherwise: Any) -> Any:
        return where(self._spread_mask(), self.values, otherwise)

    def lined_up(self, other: Any) -> Any:
        """All the entries of an operand. Another mask must pick the same, or the result is NaN."""
        if not isinstance(other, Picked):
            return other if np.ndim(other) <= self.values.ndim - self.mask.ndim else self._refuse()
        if other.mask.shape != self.mask.shape or other.values.ndim != self.values.ndim:
            self._refuse()
        if np.array_equal(other.mask.view(np.int64), self.mask.view(np.int64)):
            return other.values
        with kinks_count_as(Kinks.NONE):
            return other.values + nan_unless(other._spread_mask() == self._spread_mask())

    def call_ufunc(self, ufunc: np.ufunc, method: str, args: Any, options: Any) -> Any:
        if ufunc is np.matmul and not options:
            return self.call_function(np.dot, args, options)
        if method != "__call__" or options or ufunc.signature:
            self._refuse()
        return Picked(self.call_numpy(ufunc, *map(self.lined_up, args)), self.mask)

    def call_function(self, function: Any, args: Any, options: Any) -> Any:
        if function in _ENTRY_BY_ENTRY and not options:
            given = [self.lined_up(k) if isinstance(k, Picked) else k for k in args]
            return Picked(self.call_numpy(function, *given), self.mask)
        if function in (np.zeros_like, np.ones_like):
            return Picked(function(self.values), self.mask)
        if function is np.dot and self.values.ndim == 1:
            return np.sum(args[0] * args[1])
        if function is np.dot and args[0] is self and self.mask.ndim == 1:
            return Picked(self.values @ args[1], self.mask)
        if function not in _REDUCTIONS or options or len(args) > 1:
            self._refuse()
        return _REDUCTIONS[function](self)


def _variance(picked: Picked) -> Any:
    return np.mean((picked - np.mean(picked)) ** 2)


_REDUCTIONS: dict[Any, Callable[[Picked], Any]] = {
    np.sum: lambda picked: np.sum(picked.filled(0.0)),
    np.prod: lambda picked: np.prod(picked.filled(1.0)),
    np.mean: lambda picked: np.sum(picked.filled(0.0)) / picked.size,
    np.var: _variance,
    np.std: lambda picked: np.sqrt(_variance(picked)),
    np.linalg.norm: lambda picked: np.linalg.norm(picked.filled(0.0)),
    np.size: lambda picked: picked.size,
    **dict.fromkeys((np.max, np.amax), lambda picked: np.max(picked.filled(-np.inf))),
    **dict.fromkeys((np.min, np.amin), lambda picked: np.min(picked.filled(np.inf))),
}


def places_where(mask: Any) -> tuple[Picked]:
    """``np.nonzero``, for use as an index."""
    if np.ndim(mask) != 1:
        refuse(_WHY)
    cells = cells_of(mask if ACTIVE.get().are_conditions(cells_of(mask)) else mask != 0.0)
    return (Picked(Array(np.arange(float(len(cells)))), cells, are_places=True),)


def _masked_view(array: Array, index: Any) -> Picked:
    """The mask comes first in the index, or after whole numbers alone."""
    index = index if type(index) is tuple else (index,)
    place = next(k for k, part in enumerate(index) if is_traced(part))
    mask, before, after = index[place], index[:place], index[place + 1 :]
    is_mask = type(mask) is Array and ACTIVE.get().are_conditions(mask.cells)
    is_basic = all(type(k) is int for k in before) and all(type(k) in (int, slice) for k in after)
    if not (is_basic and (is_mask or getattr(mask, "are_places", False))):
        plain_index(index)  # which refuses
    mask = mask.cells if is_mask else mask.mask
    view = array.cells[(*before, *[slice(None)] * mask.ndim, *after)]
    if view.shape[: mask.ndim] != mask.shape:
        raise IndexError("a mask does not match its array")
    return Picked(Array(view), mask.copy())


def read_at(array: Any, index: Any) -> Any:
    if is_by_parameters(index):
        return indexed(unwrap(array, []), index)
    array = array if isinstance(array, Array) else Array(cells_of(array))
    first = index[0] if type(index) is tuple else index
    if type(first) is Scalar and ACTIVE.get().is_inner:
        found = item_at(array, first)
        return found[index[1:]] if type(index) is tuple else found
    picked = _masked_view(array, index)
    return Picked(picked.values.copy(), picked.mask)


def write_at(array: Array, index: Any, value: Any) -> None:
    target = _masked_view(array, index)
    new = where(target._spread_mask(), target.lined_up(value), target.values)
    target.values.cells[...] = any_cells_of(new)


def add_traced_indices() -> None:
    Traced.read_at, Traced.write_at = staticmethod(read_at), staticmethod(write_at)
    choose = FUNCTIONS[np.where]
    FUNCTIONS[np.where] = lambda mask, *sides: choose(mask, *sides) if sides else places_where(mask)
    FUNCTIONS[np.nonzero], FUNCTIONS[np.flatnonzero] = places_where, lambda a: places_where(a)[0]
    FUNCTIONS[np.searchsorted] = place_among
    FUNCTIONS[np.digitize] = lambda x, bins, right=False: place_among(
        bins, x, "left" if right else "right"
    )
