"""The moves of finite differences: inside the bounds, and at once where they share no row."""

import numpy as np

from pdip_numba._native import (
    Floats,
    Indices,
    Record,
    kernel,
    larger,
    smaller,
)
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._patterns import Pattern


class Groups(Record):
    """A matrix's columns in groups that share no row, and its entries by columns."""

    start: Indices
    column: Indices
    entry_start: Indices
    entry_row: Indices
    entry_target: Indices  # in the callback's output


@kernel
def _colour_columns(groups: Groups, start: Indices, column: Indices, colour: Indices) -> None:
    """Greedily give each column the first colour that no column sharing a row with it has."""
    taken_for = groups.column
    for j in range(len(colour)):
        taken_for[j] = -1
    for j in range(len(colour)):
        for k in range(groups.entry_start[j], groups.entry_start[j + 1]):
            row = groups.entry_row[k]
            for other in range(start[row], start[row + 1]):
                if column[other] < j:
                    taken_for[colour[column[other]]] = j
        colour[j] = 0
        while taken_for[colour[j]] == j:
            colour[j] += 1


def group_columns(pattern: Pattern, target: np.ndarray) -> Groups:
    n = pattern.columns
    order = np.argsort(pattern.column, kind="stable")
    groups = Groups(
        column=np.empty(n, np.int32),
        entry_start=np.searchsorted(pattern.column[order], np.arange(n + 1)).astype(np.int32),
        entry_row=pattern.row[order],
        entry_target=target[order].astype(np.int32),
    )
    colour = np.arange(n, dtype=np.int32)
    if np.diff(pattern.start).max(initial=0) < n:  # a full row leaves nothing to share
        _colour_columns(groups, pattern.start, pattern.column, colour)
    groups.column = np.argsort(colour, kind="stable").astype(np.int32)
    groups.start = np.append(0, np.cumsum(np.bincount(colour))).astype(np.int32)
    return groups


@kernel(inline=True)
def unit_of(request: Request, j: int) -> float:
    return request.units[j] if len(request.units) > 0 else 1.0


@kernel
def offset(request: Request, x: Floats, j: int, step: float, second: bool) -> float:
    """The first or second of two distinct moves of variable j, exact in floating point."""
    above, below = request.upper[j] - x[j], x[j] - request.lower[j]
    step *= larger(unit_of(request, j), abs(x[j]))
    if smaller(above, below) >= step:
        change = -step if second else step
    else:
        step = smaller(step, 0.45 * larger(above, below))
        change = (2.0 if second else 1.0) * (step if above >= below else -step)
    return (x[j] + change) - x[j]


@kernel
def move(request: Request, x: Floats, columns: Indices, step: float, second: bool) -> None:
    for k in range(len(columns)):
        j = columns[k]
        moved = x[j] + offset(request, x, j, step, second)
        request.x[j] = (
            moved if step == 0.0 else smaller(larger(moved, request.lower[j]), request.upper[j])
        )


@kernel(inline=True)
def can_move(request: Request, columns: Indices) -> bool:
    return len(columns) > 1 or request.lower[columns[0]] < request.upper[columns[0]]
