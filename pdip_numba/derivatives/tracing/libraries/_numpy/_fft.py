"""The discrete Fourier transforms, and other linear functions that a library computes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives._linear import LinearOperation
from pdip_numba.derivatives.tracing._opaque import record_linear
from pdip_numba.derivatives.tracing._record import ACTIVE, DATA_LENGTH, has_nodes
from pdip_numba.derivatives.tracing._values import Array, any_cells_of, plain_index
from pdip_numba.derivatives.tracing.libraries._numpy._complex import joined
from pdip_numba.derivatives.tracing.libraries._rules import Rule

_SMALL, _LARGEST_MATRIX = 10_000, 250_000  # entries
_Map = Callable[[Any], Any]
_OPPOSITE = {None: "forward", "backward": "forward", "forward": "backward", "ortho": "ortho"}


def linear_function(name: str, apply: _Map, adjoint: _Map, cells: Any) -> Any:
    """A function that is linear over the reals, down the first axis of real or complex cells.

    `apply` and its `adjoint` work on each column of a matrix.
    """
    if not has_nodes(cells):
        return Array(apply(cells))
    example = apply(np.zeros((len(cells), 1), cells.dtype))
    takes_complex, gives_complex = np.iscomplexobj(cells), np.iscomplexobj(example)
    stacked = _stacked(cells.reshape(len(cells), -1), takes_complex)
    inputs, outputs = len(stacked), len(example) * (1 + gives_complex)

    def forward(matrix: Floats) -> Floats:
        return _stacked(apply(_unstacked(matrix, inputs, takes_complex)), gives_complex)

    def backward(matrix: Floats) -> Floats:
        return _stacked(adjoint(_unstacked(matrix, outputs, gives_complex)), takes_complex)

    is_like_x = stacked.size < DATA_LENGTH * ACTIVE.get().variables
    if inputs * outputs <= (_LARGEST_MATRIX if is_like_x else _SMALL):
        result = (Array(forward(np.eye(inputs))) @ Array(stacked)).cells
    else:
        operation = LinearOperation(
            name, stacked.size, outputs * stacked.shape[1], forward, backward
        )
        result = record_linear(operation, stacked)
    result = result.reshape(outputs, *cells.shape[1:])
    return joined(*map(Array, np.split(result, 2))) if gives_complex else Array(result)


def _stacked(matrix: Any, is_complex: bool) -> Floats:
    return np.concatenate([matrix.real, matrix.imag]) if is_complex else matrix.real


def _unstacked(matrix: Floats, rows: int, is_complex: bool) -> Any:
    matrix = matrix.reshape(rows, -1)
    return matrix[: rows // 2] + 1j * matrix[rows // 2 :] if is_complex else matrix


def resized(a: Any, length: int | None, axis: int) -> Any:
    """The cells with this axis first, cut to a length or filled up with zeros."""
    cells = np.moveaxis(any_cells_of(a), axis, 0)[:length]
    missing = 0 if length is None else length - len(cells)
    return np.pad(cells, [(0, missing)] + [(0, 0)] * (cells.ndim - 1)) if missing else cells


def _transform(name: str, a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    n, size = plain_index(n), np.shape(a)[axis]
    n = n or (2 * (size - 1) if name == "irfft" else size)
    apply = partial(getattr(np.fft, name), n=n, axis=0, norm=norm)
    inverse = getattr(np.fft, name[1:] if name[0] == "i" else f"i{name}")
    # Most entries of a real signal's spectrum stand for their mirror images too.
    counts = np.where(2 * np.arange(n // 2 + 1) % n == 0, 1.0, 2.0)[:, None]

    def adjoint(matrix: Any) -> Any:
        result = inverse(matrix / counts if name == "rfft" else matrix, n, 0, _OPPOSITE[norm])
        return result * counts if name == "irfft" else result

    cells = resized(a, n // 2 + 1 if name == "irfft" else n, axis)
    return np.moveaxis(linear_function(name, apply, adjoint, cells), 0, axis)


def _hfft(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    return _transform("irfft", np.conj(a), n, axis, _OPPOSITE[norm])


def _ihfft(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    return np.conj(_transform("rfft", a, n, axis, _OPPOSITE[norm]))


def along_axes(a: Any, s: Any, axes: Any) -> list[tuple[Any, int]]:
    """The length and the axis of each transform that makes up one in several dimensions."""
    axes = range(-(np.ndim(a) if s is None else len(s)), 0) if axes is None else np.atleast_1d(axes)
    lengths = [None] * len(axes) if s is None else np.atleast_1d(s).tolist()
    return [
        (np.shape(a)[axis] if n == -1 else n, axis) for n, axis in zip(lengths, axes, strict=True)
    ]


def _transform_axes(name: str, a: Any, s: Any = None, axes: Any = None, norm: Any = None) -> Any:
    *others, last = along_axes(a, s, axes)
    steps = [(name.replace("r", ""), *own) for own in others]
    for kind, n, axis in [*steps, (name, *last)] if name == "irfft" else [(name, *last), *steps]:
        a = _transform(kind, a, n, axis, norm)
    return a


TRANSFORMS: dict[str, Rule] = {"hfft": _hfft, "ihfft": _ihfft}
for _name in "fft", "ifft", "rfft", "irfft":
    TRANSFORMS[_name] = partial(_transform, _name)
    TRANSFORMS[f"{_name}n"] = partial(_transform_axes, _name)
    TRANSFORMS[f"{_name}2"] = partial(_transform_axes, _name, axes=(-2, -1))
FUNCTIONS: dict[Any, Rule] = {getattr(np.fft, name): rule for name, rule in TRANSFORMS.items()}
