"""Whole-vector operations."""

from pdip_numba._native.arithmetic import larger_magnitude
from pdip_numba._native.kernels import kernel
from pdip_numba._native.vectors import Floats

_LONG = 32


@kernel
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@kernel
def copy(source: Floats, target: Floats) -> None:
    """Copy all of `source` to the start of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@kernel(vectorize=True)
def dot(a: Floats, b: Floats) -> float:
    """The inner product over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel(rare=True, vectorize=True)
def _long_max_norm(vector: Floats) -> float:
    norm = 0.0
    for i in range(len(vector)):
        norm = larger_magnitude(norm, vector[i])
    return norm


@kernel
def max_norm(vector: Floats) -> float:
    """The largest magnitude, or NaN if any entry is NaN."""
    if len(vector) >= _LONG:
        return _long_max_norm(vector)
    norm = 0.0
    for i in range(len(vector)):
        norm = larger_magnitude(norm, vector[i])
    return norm
