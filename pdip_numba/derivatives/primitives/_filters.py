"""Linear operations on long signals, as kernels: a convolution, a recursive filter and an FFT.

Each works on a matrix that is stored by rows, so all its columns go through the same inner loop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    Record,
    compiled_callback,
    copy,
    fill,
    kernel,
    larger,
    smaller,
)
from pdip_numba.derivatives.primitives._linear import LinearOperation
from pdip_numba.derivatives.primitives._routine import Invocation, Routine

_GROUP = 8  # taps that are added in one pass
_CHUNK = 1024  # results that stay in the first-level cache meanwhile
_Maker = Callable[[int, bool], tuple[Callback, int]]


@dataclass(frozen=True, eq=False)
class _Compiled(LinearOperation):
    make: _Maker  # for some columns, and transposed or not: the callback and the size of its work

    def routine(self, columns: int, is_transposed: bool = False) -> Routine:
        callback, work = self.make(columns, is_transposed)
        sizes = self.inputs * columns, self.outputs * columns
        inputs, outputs = sizes[::-1] if is_transposed else sizes
        return Routine(self.name, callback, inputs, outputs, work=work)


def _compiled(name: str, inputs: int, outputs: int, make: _Maker) -> LinearOperation:
    def run(is_transposed: bool, matrix: Any) -> Any:
        columns = matrix.shape[1]
        operation = _Compiled(name, inputs, outputs, np.copy, np.copy, make)
        return operation.routine(columns, is_transposed)(matrix).reshape(-1, columns)

    return _Compiled(name, inputs, outputs, partial(run, False), partial(run, True), make)


class Sliding(NamedTuple):
    """``y[i] = sum(weights[j] * x[i + j + shift])``, where x is 0 beyond its ends."""

    length: int  # of x
    taps: int
    outputs: int
    shift: int
    is_reversed: bool = False  # the weights come last to first, as in a convolution

    @classmethod
    def convolving(cls, length: int, taps: int, first: int, outputs: int) -> "Sliding":
        """For those entries of the full convolution that start at `first`."""
        return cls(length, taps, outputs, first - taps + 1, True)

    @property
    def transposed(self) -> "Sliding":
        shift = 1 - self.taps - self.shift
        return Sliding(self.outputs, self.taps, self.length, shift, not self.is_reversed)

    def routine(self, columns: int, weights: Floats | None = None) -> Routine:
        """Without fixed `weights`, they follow x among its inputs."""
        task = _Taps(
            weights=np.zeros(0) if weights is None else np.array(weights),
            length=self.length * columns,
            columns=columns,
            shift=self.shift,
            is_reversed=self.is_reversed,
        )
        inputs = self.length * columns + self.taps * (weights is None)
        work = (self.length + 2 * self.taps) * columns + 2 * (self.taps + _GROUP)
        callback = compiled_callback(_slide, task)
        return Routine("convolve", callback, inputs, self.outputs * columns, work=work)

    def operation(self, weights: Floats) -> LinearOperation:
        def make(columns: int, is_transposed: bool) -> tuple[Callback, int]:
            routine = (self.transposed if is_transposed else self).routine(columns, weights)
            return routine.callback, routine.work

        return _compiled("convolve", self.length, self.outputs, make)


class _Taps(Record):
    weights: Floats
    length: int
    columns: int
    shift: int
    is_reversed: bool


@kernel(vectorize=True)
def _add_group(out: Floats, x: Floats, at: int, offsets: Floats, w: Floats, size: int) -> None:
    a, b = x[at + int(offsets[0]) :], x[at + int(offsets[1]) :]
    c, d = x[at + int(offsets[2]) :], x[at + int(offsets[3]) :]
    e, f = x[at + int(offsets[4]) :], x[at + int(offsets[5]) :]
    g, h = x[at + int(offsets[6]) :], x[at + int(offsets[7]) :]
    p, q, r, s, t, u, v, z = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
    for k in range(size):
        first = p * a[k] + q * b[k] + r * c[k] + s * d[k]
        out[k] += first + (t * e[k] + u * f[k] + v * g[k] + z * h[k])


@kernel
def _list_taps(task: _Taps, given: Floats, offsets: Floats, weights: Floats) -> int:
    """Those that are not 0, filled up to whole groups. Return their number."""
    count = 0
    for j in range(len(given)):
        weights[count] = given[len(given) - 1 - j if task.is_reversed else j]
        offsets[count] = (j + task.shift) * task.columns
        count += weights[count] != 0.0
    while count % _GROUP:
        offsets[count], weights[count] = offsets[count - 1], 0.0
        count += 1
    return count


@kernel
def _slide(task: _Taps, job: Invocation) -> int:
    given = task.weights if len(task.weights) else job.inputs[task.length :]
    room, margin = len(given) + _GROUP, len(given) * task.columns
    offsets, weights, padded = job.work[:room], job.work[room : 2 * room], job.work[2 * room :]
    count = _list_taps(task, given, offsets, weights)
    fill(padded, 0.0)
    copy(job.inputs[: task.length], padded[margin : margin + task.length])
    fill(job.values, 0.0)
    for chunk in range(0, len(job.values), _CHUNK):
        end = smaller(chunk + _CHUNK, len(job.values))
        for tap in range(0, count, _GROUP):  # each only where it meets the signal
            start = larger(chunk, -int(offsets[tap + _GROUP - 1]))
            size = smaller(end, task.length - int(offsets[tap])) - start
            if size > 0:
                out = job.values[start:]
                _add_group(out, padded, margin + start, offsets[tap:], weights[tap:], size)
    return Outcome.OK


class _Feedback(Record):
    weights: Floats
    width: int  # of a row; negative to run backwards in time, which is the transpose


@kernel
def _feed_back(task: _Feedback, job: Invocation) -> int:
    size, y = len(job.values), job.values
    for count in range(size):
        k = count if task.width > 0 else size - 1 - count
        total, before = job.inputs[k], k - task.width
        for lag in range(len(task.weights)):
            if 0 <= before < size:
                total -= task.weights[lag] * y[before]
            before -= task.width
        y[k] = total
    return Outcome.OK


def recursion(length: int, signals: int, weights: Floats) -> LinearOperation:
    """``y[i] = x[i] - weights[0] * y[i - 1] - ...``, down each column of a matrix."""

    def make(columns: int, is_transposed: bool) -> tuple[Callback, int]:
        width = signals * columns * (-1 if is_transposed else 1)
        return compiled_callback(_feed_back, _Feedback(weights=weights.copy(), width=width)), 0

    return _compiled("lfilter", length * signals, length * signals, make)


class _Transform(Record):
    cosines: Floats  # of each block's root, in the order of a heap
    sines: Floats
    columns: int
    first: int  # where the signal lies among the zeros
    is_transposed: bool


@kernel(inline=True)
def _butterflies(task: _Transform, data: Floats, blocks: int) -> None:
    imaginary, half = len(data) // 2, len(data) // (4 * blocks)
    for block in range(blocks):
        c, s = task.cosines[blocks + block], task.sines[blocks + block]
        for low in range(2 * block * half, (2 * block + 1) * half):
            high = low + half
            p, q, u, v = data[low], data[imaginary + low], data[high], data[imaginary + high]
            if task.is_transposed:
                p, q, u, v = p + u, q + v, c * (p - u) + s * (q - v), c * (q - v) - s * (p - u)
            else:
                u, v = c * u - s * v, c * v + s * u
                p, q, u, v = p + u, q + v, p - u, q - v
            data[low], data[imaginary + low], data[high], data[imaginary + high] = p, q, u, v


@kernel
def _transform(task: _Transform, job: Invocation) -> int:
    data = job.work if task.is_transposed else job.values
    first = task.first * task.columns
    if task.is_transposed:
        copy(job.inputs, data)
    else:
        fill(data, 0.0)
        copy(job.inputs, data[first : first + len(job.inputs)])
    blocks = len(task.cosines) // 2 if task.is_transposed else 1
    while 1 <= blocks < len(task.cosines):
        _butterflies(task, data, blocks)
        blocks = blocks // 2 if task.is_transposed else 2 * blocks
    if task.is_transposed:
        copy(data[first : first + len(job.values)], job.values)
    return Outcome.OK


def spectrum(size: int, first: int, length: int, is_inverse: bool = False) -> LinearOperation:
    """A real polynomial's values at the roots of ``x ** (size / 2) = i``, in two parts.

    `size` is a power of two, and the coefficients from `first` on are a signal of this `length`.
    Multiplying spectra multiplies the polynomials modulo ``x ** size + 1``, which convolves signals
    that fit. The transpose is the inverse times ``size / 2``.
    """
    halves = [np.zeros(1), np.array([np.pi / 4])]  # x^2n - r^2 splits into x^n - r and x^n + r
    while len(halves[-1]) < size // 4:
        halves.append(np.add.outer(halves[-1] / 2, [0.0, np.pi / 2]).ravel())
    cosines, sines = np.cos(angles := np.concatenate(halves)), np.sin(angles)

    def make(columns: int, is_transposed: bool) -> tuple[Callback, int]:
        is_back = is_transposed != is_inverse
        task = _Transform(
            cosines=cosines, sines=sines, columns=columns, first=first, is_transposed=is_back
        )
        return compiled_callback(_transform, task), size * columns * is_back

    return _compiled("convolve", *((size, length) if is_inverse else (length, size)), make)
