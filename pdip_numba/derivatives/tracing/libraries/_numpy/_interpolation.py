"""Tables, `np.interp` and NumPy's polynomials."""

from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Lookup
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._searching import intervals
from pdip_numba.derivatives.tracing._indexing import rows_at
from pdip_numba.derivatives.tracing._long import whole
from pdip_numba.derivatives.tracing._opaque import record_call
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    LONG,
    Kinks,
    cells_for,
    kinks_count_as,
    refuse,
)
from pdip_numba.derivatives.tracing._values import (
    Array,
    as_objects,
    cells_of,
    from_cells,
    is_traced,
    node,
    nodes_of,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless, where

_MOST_HINGES = 200_000  # over all the points; a longer table is looked up, and is not smoothed


def look_up(keys: Any, edges: Floats, table: Floats) -> Any:
    recording, cells = ACTIVE.get(), cells_of(keys)
    edges, table = np.array(edges, float), np.array(table, float)
    if cells.size * len(table) < LONG and not recording.is_inner:
        found = cells_for(recording.add_lookup(nodes_of(keys).ravel(), edges, table))
    else:
        found = recording.add_step(Lookup(cells.size, [whole(cells)], edges, table))
    return from_cells(found.reshape(cells.shape))


def _by_pieces(x: Any, knots: Any, values: Any) -> Any:
    """Each point fetches its own piece of a long table that is traced."""
    points = cells_of(x).ravel()
    pieces = record_call(intervals(len(knots), len(points)), np.concatenate([knots.cells, points]))
    table = np.stack([knots[:-1], values[:-1], np.diff(values) / np.diff(knots)], 1)
    start, height, slope = Array(rows_at(cells_of(table), pieces[0]).T)
    with kinks_count_as(Kinks.REMOTE):
        result = height + slope * (np.clip(Array(points), knots[0], knots[-1]) - start)
    return from_cells(result.cells.reshape(np.shape(x)))


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, values, knots_move = from_cells(cells_of(x)), Array(cells_of(fp)), is_traced(xp)
    knots: Any = Array(cells_of(xp)) if knots_move else cells_of(xp)
    widths, is_small = np.diff(knots), np.size(x) * len(knots) <= _MOST_HINGES
    if len(knots) < 2 or not (knots_move or (widths > 0).all()):
        refuse("it calls interp with knots that do not increase")
    if not (is_traced(x) or knots_move):
        piece = np.clip(np.searchsorted(knots, cells_of(x), "right") - 1, 0, len(widths) - 1)
        share = np.clip((cells_of(x) - knots[piece]) / widths[piece], 0.0, 1.0)
        result = (1 - share) * values[piece] + share * values[piece + 1]
    elif is_traced([values, knots]) and not (is_small or ACTIVE.get().is_inner):
        result = _by_pieces(x, Array(cells_of(knots)), values)
    elif is_traced(values) or knots_move or (is_small and not ACTIVE.get().is_inner):
        slopes = np.concatenate([[0.0], np.diff(values) / widths, [0.0]])
        hinges = node(Op.MAXIMUM, Array(cells_of(x)[..., None]) - knots, 0.0)
        start = values[0] + nan_unless(np.all(widths > 0))
        result = start + hinges @ np.diff(slopes)
    else:
        ACTIVE.get().kinks = max(ACTIVE.get().kinks, Kinks.REMOTE)
        slopes = np.r_[0.0, np.diff(values.cells) / widths, 0.0]
        starts, heights = np.r_[knots[0], knots], np.r_[values.cells[0], values.cells]
        result = look_up(x, knots, heights) + look_up(x, knots, slopes) * (
            x - look_up(x, knots, starts)
        )
    result = result if left is None else where(x < knots[0], left, result)
    return result if right is None else where(x > knots[-1], right, result)


def polynomial_rule(function: Any) -> Any:
    """NumPy's polynomials need only arithmetic of x, so x can stay whole."""
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if isinstance(owner, np.poly1d) and name == "__call__":
        return partial(np.polyval, owner.coeffs)
    if type(owner).__module__.startswith("numpy.polynomial") and name == "__call__":
        made: Any = owner
        return lambda x: made._val(np.polyval(made.mapparms()[::-1], x), made.coef)
    if name in ("chebval", "legval", "hermval", "hermeval", "lagval"):
        return lambda x, c: function(from_cells(cells_of(x)), as_objects(cells_of(c)), False)
    return None
