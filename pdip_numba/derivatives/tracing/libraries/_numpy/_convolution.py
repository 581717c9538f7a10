"""Convolutions in any number of dimensions, and recursive filters. Any factor may be traced.

A convolution is recorded as a matrix only where that is small, or where its band keeps the
derivatives of many variables sparse. Otherwise it is done as the library does it: by sums, which
keep the digits of a small tail, or by an FFT.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Convolution
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._filters import Sliding, recursion, spectrum
from pdip_numba.derivatives.tracing._long import FEW, whole
from pdip_numba.derivatives.tracing._opaque import record_linear
from pdip_numba.derivatives.tracing._record import ACTIVE, DATA_LENGTH, LONG, cells_for, has_nodes
from pdip_numba.derivatives.tracing._values import Array, any_cells_of, cells_of, is_complex
from pdip_numba.derivatives.tracing.libraries._numpy._complex import bilinear, nonzero_parts
from pdip_numba.derivatives.tracing.libraries._numpy._products import entries_times
from pdip_numba.derivatives.tracing.libraries._rules import Rule

_SMALL, _LARGEST_MATRIX = 2000, 4_000_000  # multiplications
_FFT_COST = 20  # multiplications that take as long as one entry does at one level of an FFT


def _by_matrix(signal: Floats, taps: Floats, first: int, size: int) -> Any:
    lag, column = (k.ravel() for k in np.meshgrid(np.flatnonzero(taps), range(len(signal))))
    kept = (column + lag >= first) & (column + lag < first + size)
    row, column, values = (column + lag - first)[kept], column[kept], taps[lag[kept]]
    if 4 * len(values) < size * len(signal):
        return Array(entries_times(row, column, values, size, signal))
    (matrix := np.zeros((size, len(signal))))[row, column] = values
    return Array(matrix) @ Array(signal)


def _by_windows(signal: Floats, taps: Floats, first: int, size: int) -> Any:
    lags = np.flatnonzero(taps)
    padded = np.pad(signal, (len(taps), max(0, first + size - len(signal))))
    return Array(padded[np.subtract.outer(len(taps) + first + np.arange(size), lags)]) @ Array(
        taps[lags]
    )


def _by_spectra(a: Floats, b: Floats, first: int, size: int) -> Any:
    """Entries of the full convolution. The others may wrap around."""
    length = 1 << max(len(a), len(b), len(a) + len(b) - 1 - first, first + size, 4).bit_length()
    halves = []
    for factor in a, b:
        forward = spectrum(length, 0, len(factor))
        values = (
            record_linear(forward, factor) if has_nodes(factor) else forward.apply(factor[:, None])
        )
        halves.append(list(map(Array, values.reshape(2, -1))))
    (p, q), (u, v) = halves
    product = cells_of(np.concatenate([p * u - q * v, p * v + q * u]))
    return Array(record_linear(spectrum(length, first, size, True), product)) * (2 / length)


def _convolve_vectors(a: Floats, b: Floats, first: int, size: int, may_round: bool) -> Any:
    """Entries of the full convolution, from `first` on."""
    if not (a.any() and b.any()):
        return Array(np.zeros(size))
    if not (has_nodes(a) or has_nodes(b)):
        return Array(np.convolve(a, b)[first : first + size])
    # The taps are the constant factor, or else the one with the fewer entries.
    taps, signal = sorted([a, b], key=lambda k: (has_nodes(k), np.count_nonzero(k)))
    count, recording = np.count_nonzero(taps), ACTIVE.get()
    work, length = count * len(signal), len(signal) + len(taps)
    if has_nodes(taps) and (count <= FEW or work <= _SMALL):
        return _by_windows(signal, taps, first, size)
    if np.count_nonzero(signal) <= FEW and size >= LONG:
        return _by_windows(taps, signal, first, size)
    is_like_x = len(signal) < DATA_LENGTH * recording.variables
    if not has_nodes(taps) and work <= (_LARGEST_MATRIX if is_like_x else _SMALL):
        return _by_matrix(signal, taps, first, size)
    if may_round and work > _FFT_COST * length * math.log2(length):
        return _by_spectra(signal, taps, first, size)
    if has_nodes(taps):
        return Array(recording.add_step(Convolution(size, [whole(signal), whole(taps)], first)))
    sliding = Sliding.convolving(len(signal), len(taps), first, size)
    return Array(record_linear(sliding.operation(taps.copy()), signal))


def convolve(
    a: Any,
    b: Any,
    first: Sequence[int],
    shape: Sequence[int],
    beyond: Any = 0.0,
    may_round: bool = False,
) -> Any:
    """The part of the full convolution that has this `shape` and starts at `first`.

    `beyond` its ends, `a` is a number, or is continued by that mode of `np.pad`. It `may_round` as
    an FFT does if the library's function would.
    """
    if is_complex([a, b]):
        times = partial(convolve, first=first, shape=shape, beyond=beyond, may_round=may_round)
        return bilinear(times, nonzero_parts(a), nonzero_parts(b))
    signal, taps = cells_of(a), cells_of(b)
    if signal.ndim != taps.ndim or not (signal.size and taps.size):
        raise ValueError("a convolution takes two arrays with the same axes, neither of them empty")
    reach = np.array(taps.shape) - 1
    ends = np.maximum([reach - first, np.add(first, shape) - signal.shape], 0).T
    if isinstance(beyond, str):
        signal = np.pad(signal, ends, beyond)  # type: ignore[call-overload]
    else:
        ends[0] *= cells_of(beyond) != 0  # a flat signal is 0 beyond its ends anyway
        signal = np.pad(signal, ends, constant_values=cells_of(beyond)) if ends.any() else signal
    # With the same distance between their rows, the two convolve as flat arrays.
    spaced = np.zeros((len(taps), *signal.shape[1:]))
    spaced[tuple(map(slice, taps.shape))] = taps
    strides = np.cumprod([1, *signal.shape[:0:-1]])[::-1]
    start, size = int((ends[:, 0] + first) @ strides), int((np.array(shape) - 1) @ strides + 1)
    vectors = signal.reshape(-1), spaced.reshape(-1)[: reach @ strides + 1]
    flat = cells_of(_convolve_vectors(*vectors, start, size, may_round))
    return Array(flat[np.tensordot(strides, np.indices(shape), 1)] if signal.ndim > 1 else flat)


def convolve_in_mode(a: Any, b: Any, mode: str, **options: Any) -> Any:
    """As SciPy has the modes: "same" is the size of `a`."""
    ours, theirs = np.array(np.shape(a)), np.array(np.shape(b))
    first, shape = {
        "full": (0 * ours, ours + theirs - 1),
        "same": ((theirs - 1) // 2, ours),
        "valid": (np.minimum(ours, theirs) - 1, abs(ours - theirs) + 1),
    }[mode]
    if options.keys() <= {"may_round"} and ours.prod() < theirs.prod():
        a, b = b, a  # so that the taps are the fewer
    return convolve(a, b, first, shape, **options)


def fed_back(weights: Floats, signals: Floats) -> Floats:
    """``y[i] = signals[i] - weights[0] * y[i - 1] - ...``, down each column.

    The weights may also differ from entry to entry, with the lags along their last axis.
    """
    (length, width), order, recording = signals.shape, weights.shape[-1], ACTIVE.get()
    if weights.ndim == 1 and not has_nodes(weights) and signals.size >= LONG:
        operation = recursion(length, width, weights)
        if has_nodes(signals):
            return record_linear(operation, signals).reshape(signals.shape)
        return operation.apply(signals.reshape(-1, 1)).reshape(signals.shape)
    # A product and a difference for each lag. Their node numbers are known in advance.
    lags = np.flatnonzero((weights != 0).reshape(-1, order).any(0)) + 1
    if not len(lags):
        return signals
    given, factors = recording.nodes_of(signals), recording.nodes_of(weights[..., lags - 1])
    zeros = np.full((order, width), recording.constant(0.0))
    nodes = recording.size + np.arange(signals.size * len(lags) * 2).reshape(length, width, -1, 2)
    results = np.concatenate([zeros, nodes[..., -1, 1]])
    past = results[order + np.arange(length)[:, None] - lags].swapaxes(1, 2)
    totals = np.concatenate([given[..., None], nodes[..., :-1, 1]], -1)
    left = np.stack([np.broadcast_to(factors, past.shape), totals], -1)
    recording.add_many([Op.MULTIPLY, Op.SUBTRACT], left, np.stack([past, nodes[..., 0]], -1))
    return cells_for(results[order:])


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    factors = [Array(np.atleast_1d(any_cells_of(k))) for k in (a, v)]
    longer, shorter = sorted(factors, key=len, reverse=True)
    return convolve_in_mode(longer, shorter, mode)


def _correlation(a: Any, v: Any, mode: str = "valid") -> Any:
    if len(a) < len(v):
        return np.conj(_correlation(v, a, mode))[::-1]
    reverse = Array(any_cells_of(v)[::-1])
    return _convolve(a, np.conj(reverse) if is_complex(v) else reverse, mode)


FUNCTIONS: dict[Any, Rule] = {np.convolve: _convolve, np.correlate: _correlation}
