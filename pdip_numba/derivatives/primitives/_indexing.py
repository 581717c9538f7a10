"""``table[indices]`` for indices that are known only when the model runs, and its transpose.

The indices are floats. One that is not a whole number within the table gives NaN.
"""

import math

import numpy as np

from pdip_numba._native import Floats, Outcome, Record, compiled_callback, fill, kernel
from pdip_numba.derivatives.primitives._routine import Invocation, Routine


class _Rows(Record):
    count: int  # of the indices, which come first in the inputs
    length: int  # of the table
    width: int
    table: Floats  # if it is constant; otherwise it follows the indices


@kernel(inline=True)
def _row(index: float, length: int) -> int:
    """As in NumPy, a negative index counts from the end. -1 if there is no such row."""
    if not (-length <= index < length and index == math.floor(index)):
        return -1
    return int(index) + length if index < 0.0 else int(index)


@kernel
def _take(rows: _Rows, job: Invocation) -> int:
    table, width = rows.table if len(rows.table) else job.inputs[rows.count :], rows.width
    for k in range(rows.count):
        row = _row(job.inputs[k], rows.length)
        for j in range(width):
            job.values[k * width + j] = table[row * width + j] if row >= 0 else math.nan
    return Outcome.OK


@kernel
def _add_back(rows: _Rows, job: Invocation) -> int:
    fill(job.values, 0.0)
    for k in range(rows.count):
        row = _row(job.inputs[k], rows.length)
        for j in range(rows.width if row >= 0 else 0):
            job.values[row * rows.width + j] += job.inputs[rows.count + k * rows.width + j]
    return Outcome.OK


def take_constants(count: int, table: Floats) -> Routine:
    """Of the indices alone, for a constant matrix."""
    length, width = table.shape
    rows = _Rows(count=count, length=length, width=width, table=np.array(table, order="C").ravel())
    return Routine("indexing", compiled_callback(_take, rows), 1, width, count)


def take(count: int, length: int, width: int) -> Routine:
    """Of the indices and then a table, by rows."""
    callback = compiled_callback(_take, _Rows(count=count, length=length, width=width))
    return Routine("indexing", callback, count + length * width, count * width)


def add_back(count: int, length: int, width: int) -> Routine:
    """The transpose: of the indices and then a row for each, the sums that fall on the table."""
    callback = compiled_callback(_add_back, _Rows(count=count, length=length, width=width))
    return Routine("indexing", callback, count + count * width, length * width)
