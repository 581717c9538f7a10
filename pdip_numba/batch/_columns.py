"""Results as named arrays with one row for each instance: the form in memory and on disk.

The names, types and order here are those of the file formats in docs/formats.md, so they cannot
change without a new format version. Only this module maps them to the solver's output vector.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._interface import Function
from pdip_numba.ipm._codes import Summary
from pdip_numba.solving._analysis import Wanted

Columns = dict[str, np.ndarray]


class Chunk(NamedTuple):
    """The results of consecutive instances."""

    start: int
    columns: Columns
    errors: dict[int, str]  # what was raised, by the instance's index in the batch

    @property
    def stop(self) -> int:
        return self.start + len(self.columns["status"])


class Field(NamedTuple):
    name: str
    dtype: str
    shape: tuple[int, ...]  # for one instance
    place: int | slice  # in the solver's output vector


Extra = Sequence[Field]  # columns beyond a solve's, such as a fit's covariance


def fields(n: int, m: int) -> Iterator[Field]:
    start = Summary.SIZE.value
    for name, size in (("x", n), ("z", n), ("y", m), ("constraint_values", m)):
        yield Field(name, "<f8", (size,), slice(start, start + size))
        start += size
    yield Field("fun", "<f8", (), Summary.OBJECTIVE)
    yield Field("violation", "<f8", (), Summary.VIOLATION)
    yield Field("optimality", "<f8", (), Summary.OPTIMALITY)
    yield Field("nit", "<i8", (), Summary.ITERATIONS)
    for name, function in zip(("nfev", "ncev", "ngev", "njev", "nhev"), Function):
        yield Field(name, "<i8", (), Summary.CALLS + function)
    yield Field("status", "i1", (), Summary.STATUS)
    # The rest is what a message is built from.
    yield Field("cause", "i1", (), Summary.CAUSE)
    yield Field("fault_function", "i1", (), Summary.FUNCTION)
    yield Field("fault_index", "<i4", (), Summary.INDEX)
    yield Field("worst_rows", "<i4", (3,), slice(Summary.WORST_ROWS, Summary.WORST_ROWS + 6, 2))
    amounts = slice(Summary.WORST_ROWS + 1, Summary.WORST_ROWS + 6, 2)
    yield Field("worst_amounts", "<f8", (3,), amounts)


def analysis_fields(wanted: Wanted, n: int, m: int) -> list[Field]:
    """Those of covariances and sensitivities, which follow a solve's own output."""
    if wanted == Wanted():
        return []
    start, dtypes = output_size(n, m), {"degeneracy": "i1", "weak_limit": "<i4"}
    return [
        Field(name, dtypes.get(name, "<f8"), shape, slice(start + place.start, start + place.stop))
        for name, (shape, place) in wanted.arrays(n, m).items()
    ]


def output_size(n: int, m: int) -> int:
    return Summary.SIZE + 2 * (n + m)


def empty_columns(count: int, n: int, m: int, extra: Extra = ()) -> Columns:
    return {f.name: np.empty((count, *f.shape), f.dtype) for f in (*fields(n, m), *extra)}


def columns_of(outputs: Floats, n: int, m: int, extra: Extra = ()) -> Columns:
    """Split a matrix of output vectors. The floats are views of it."""
    columns = {}
    for name, dtype, shape, place in (*fields(n, m), *extra):
        values = outputs[:, place].reshape(len(outputs), *shape)
        if name == "worst_rows":  # NaN where an instance never had a point
            values = np.where(np.isnan(values), -1.0, values)
        columns[name] = values.astype(dtype, copy=False)  # a covariance is dear to copy
    return columns


def output_of(columns: Columns, index: int, n: int, m: int) -> Floats:
    """Put one instance's output vector together again."""
    output = np.full(output_size(n, m), np.nan)
    for field in fields(n, m):
        output[field.place] = columns[field.name][index]
    return output
