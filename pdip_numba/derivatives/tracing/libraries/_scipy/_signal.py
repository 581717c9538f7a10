"""The adapter for `scipy.signal`: convolutions and linear filters."""

from functools import partial
from typing import Any

import numpy as np
import scipy.signal as library

from pdip_numba.derivatives.tracing._record import has_nodes, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    any_cells_of,
    cells_of,
    is_traced,
    plain_index,
)
from pdip_numba.derivatives.tracing.libraries._numpy._convolution import (
    convolve,
    convolve_in_mode,
    fed_back,
)
from pdip_numba.derivatives.tracing.libraries._rules import Rule

_BOUNDARIES = {"wrap": "wrap", "symm": "symmetric"}
_EXTENSIONS = {"mirror": "reflect", "nearest": "edge", "wrap": "wrap"}


def _reversed(a: Any) -> Any:
    flipped = Array(np.flip(any_cells_of(a)))
    return np.conj(flipped) if np.iscomplexobj(flipped) else flipped


def _convolve(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return convolve_in_mode(in1, in2, mode, may_round=method == "fft")


def _correlate(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return _convolve(in1, _reversed(in2), mode, method)


def _convolve2d(
    is_reversed: bool,
    in1: Any,
    in2: Any,
    mode: str = "full",
    boundary: str = "fill",
    fillvalue: Any = 0,
) -> Any:
    taps, beyond = _reversed(in2) if is_reversed else in2, _BOUNDARIES.get(boundary, fillvalue)
    if mode == "same" and is_reversed:  # an even kernel has its other middle entry as the centre
        return convolve(in1, taps, np.array(np.shape(in2)) // 2, np.shape(in1), beyond)
    return convolve_in_mode(in1, taps, mode, **({} if mode == "valid" else {"beyond": beyond}))


def _columns(x: Any, axis: int) -> Any:
    cells = np.moveaxis(cells_of(x), axis, 0)
    return Array(cells.reshape(len(cells), -1))


def _like(x: Any, axis: int, columns: Any) -> Any:
    """The opposite of `_columns`."""
    rest = np.delete(np.shape(x), axis)
    return np.moveaxis(columns.reshape(len(columns), *rest), 0, axis)


def _filtered(b: Any, a: Any, x: Any, state: Any = None) -> tuple[Any, Any]:
    """The columns of x through a filter, and a function that gives its final state."""
    b, a = (Array(np.atleast_1d(cells_of(k))) for k in (b, a))
    if has_nodes(a.cells[:1]) or a[0] != 1:
        b, a = b / a[0], a / a[0]
    order, (length, width) = max(len(a), len(b)) - 1, x.shape

    def padded(taps: Any) -> Any:
        return np.pad(taps, (0, order + 1 - len(taps)))[:, None]

    def driving(rows: int) -> Any:
        total = convolve(x, padded(b), (0, 0), (rows, width)).copy()
        if state is not None:
            total[:order] += state[:rows]
        return total

    y = driving(length)
    y = Array(fed_back(a.cells[1:], y.cells)) if a.cells[1:].any() else y

    def final_state() -> Any:
        return driving(length + order)[length:] - convolve(
            y, padded(a), (length, 0), (order, width)
        )

    return y, final_state


def _lfilter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    y, final_state = _filtered(b, a, _columns(x, axis), None if zi is None else _columns(zi, axis))
    return _like(x, axis, y) if zi is None else (_like(x, axis, y), _like(x, axis, final_state()))


def _sections(sos: Any) -> list[tuple[Any, Any]]:
    return [(Array(row[:3]), Array(row[3:])) for row in np.atleast_2d(cells_of(sos))]


def _sosfilt(sos: Any, x: Any, axis: int = -1) -> Any:
    for b, a in _sections(sos):
        x = _lfilter(b, a, x, axis)
    return x


def _both_ways(stages: Any, x: Any, axis: int, padtype: Any, edge: int) -> Any:
    """Forwards and backwards, each from rest. A stage is b, a and its state after a unit step."""
    y, edge = _columns(x, axis), 0 if padtype is None else edge
    if len(y) <= edge:
        raise ValueError("the signal must be longer than its padding")
    y = Array(
        np.pad(y.cells, [(edge, edge), (0, 0)], "edge" if padtype == "constant" else "reflect")
    )
    if padtype == "odd" and edge:
        y = np.concatenate([2 * y[edge] - y[:edge], y[edge:-edge], 2 * y[-edge - 1] - y[-edge:]])
    for _ in range(2):
        level = y[:1]
        for b, a, state in stages:
            y = _filtered(b, a, y, state[:, None] * level)[0]
        y = y[::-1]
    return _like(x, axis, y[edge : len(y) - edge])


def _constant(value: Any, name: str) -> Any:
    if is_traced(value):
        refuse(f"it calls {name} with a filter that is not constant")
    return np.atleast_1d(cells_of(value))


def _filtfilt(
    b: Any, a: Any, x: Any, axis: int = -1, padtype: Any = "odd", padlen: Any = None
) -> Any:
    b, a = _constant(b, "filtfilt"), _constant(a, "filtfilt")
    edge = 3 * max(len(a), len(b)) if padlen is None else padlen
    return _both_ways([(b, a, library.lfilter_zi(b, a))], x, axis, padtype, edge)


def _sosfiltfilt(sos: Any, x: Any, axis: int = -1, padtype: Any = "odd", padlen: Any = None) -> Any:
    sos = np.atleast_2d(_constant(sos, "sosfiltfilt"))
    taps = 2 * len(sos) + 1 - min(np.sum(sos[:, 2] == 0), np.sum(sos[:, 5] == 0))
    stages = [(*pair, state) for pair, state in zip(_sections(sos), library.sosfilt_zi(sos))]
    return _both_ways(stages, x, axis, padtype, 3 * taps if padlen is None else padlen)


def _savgol_filter(
    x: Any,
    window_length: int,
    polyorder: int,
    deriv: int = 0,
    delta: Any = 1.0,
    axis: int = -1,
    mode: str = "interp",
    cval: Any = 0.0,
) -> Any:
    design = plain_index((window_length, polyorder, deriv, delta))
    y, half = _columns(x, axis), window_length // 2
    taps = library.savgol_coeffs(*design)[:, None]
    result = convolve(y, taps, (half, 0), y.shape, _EXTENSIONS.get(mode, cval)).copy()
    if mode == "interp" and half:  # the ends come from one polynomial each
        fit = library.savgol_filter(np.eye(window_length), *design, axis=0)
        result[:half], result[-half:] = (
            fit[:half] @ y[:window_length],
            fit[-half:] @ y[-window_length:],
        )
    return _like(x, axis, result)


FUNCTIONS: dict[str, Rule] = {
    "convolve": _convolve,
    "correlate": _correlate,
    "fftconvolve": lambda in1, in2, mode="full": _convolve(in1, in2, mode, "fft"),
    "oaconvolve": lambda in1, in2, mode="full": _convolve(in1, in2, mode, "fft"),
    "convolve2d": partial(_convolve2d, False),
    "correlate2d": partial(_convolve2d, True),
    "lfilter": _lfilter,
    "sosfilt": _sosfilt,
    "filtfilt": _filtfilt,
    "sosfiltfilt": _sosfiltfilt,
    "savgol_filter": _savgol_filter,
}
