"""Complex arithmetic, written with the real and imaginary parts.

Parts that are 0 take no work. But NumPy gives such a part a sign, and on the negative real axis
that sign chooses the branch of a root or a logarithm. If one of those meets a zero whose sign was
dropped, the function is recorded again, with every zero as a node and each step as NumPy takes it.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    Kinks,
    ZeroSigns,
    has_nodes,
    kinks_count_as,
)
from pdip_numba.derivatives.tracing._values import (
    Scalar,
    any_cells_of,
    cells_of,
    freeze,
    from_cells,
    is_complex,
    is_traced,
    node,
    unwrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import REDUCTIONS, length_of

_LARGEST_PRODUCT = 16  # whole powers up to this are multiplied out
_ENDS = ("prepend", "append")  # the arguments of `np.diff` that hold numbers


def joined(real: Any, imaginary: Any) -> Any:
    parts = np.broadcast_arrays(cells_of(real), cells_of(imaginary))
    cells = np.empty(parts[0].shape, complex)
    cells.real, cells.imag = parts
    return from_cells(cells)


def parts(value: Any) -> tuple[Any, Any]:
    cells = any_cells_of(value)
    if ACTIVE.get().zero_signs == ZeroSigns.KEPT:
        return _with_zeros_as_nodes(cells.real), _with_zeros_as_nodes(cells.imag)
    return from_cells(cells.real), from_cells(cells.imag)


def change_of(a: Any) -> Any:
    """0, with the derivatives of `a`."""
    if is_complex(a):
        return joined(*map(change_of, parts(a)))
    result = cells_of(node(Op.SLOPE, a, 1.0))
    return from_cells(np.where(np.isnan(cells_of(a)), result, 0.0))  # constants stay so


def _with_zeros_as_nodes(cells: Any) -> Any:
    """The engines simplify a constant 0 away, but not these."""
    zero = node(Op.LESS, Scalar(0), Scalar(0))
    signed = np.where(np.signbit(cells), *(node(op, zero).cells for op in (Op.NEGATIVE, Op.FREEZE)))
    return from_cells(np.where(cells == 0, signed, cells))


def _with_real_entries(value: Any, is_real: Any) -> Any:
    """Entries that are known to be real get a constant 0, which has no sign."""
    recording = ACTIVE.get()
    if recording.zero_signs == ZeroSigns.KEPT or not np.any(is_real):
        return value
    recording.zero_signs = max(recording.zero_signs, ZeroSigns.DROPPED)
    cells = any_cells_of(value)
    return joined(cells.real, np.where(is_real, 0.0, cells.imag))


def _is_zero(part: Any) -> bool:
    cells = cells_of(part)
    return not has_nodes(cells) and not cells.any()


def bilinear(times: Callable[[Any, Any], Any], a: tuple[Any, Any], b: tuple[Any, Any]) -> Any:
    """A product of any kind, from the factors' parts. Those that are zero take no work."""
    sums: list[Any] = [None, None]
    for i, j in (0, 0), (0, 1), (1, 0), (1, 1):
        if not (a[i] is None or b[j] is None):
            term, k = times(a[i], b[j]), (i + j) % 2
            term = -term if i and j and sums[k] is None else term
            sums[k] = term if sums[k] is None else sums[k] - term if i and j else sums[k] + term
    return joined(*(0.0 if part is None else part for part in sums))


def nonzero_parts(value: Any) -> tuple[Any, Any]:
    real, imaginary = parts(value)
    if _is_zero(imaginary):
        return real, None
    return None if _is_zero(real) else real, imaginary


def _multiply(a: Any, b: Any) -> Any:
    product = bilinear(np.multiply, nonzero_parts(a), nonzero_parts(b))
    a, b = any_cells_of(a), any_cells_of(b)
    is_real = ((a.imag == 0) & (b.imag == 0)) | ((a.real == 0) & (b.real == 0))
    return _with_real_entries(product, is_real)


def _squared_size(a: Any) -> Any:
    return sum(part**2 for part in parts(a))


@kinks_count_as(Kinks.NONE)
def _by_smith(a: Any, b: Any) -> Any:
    """The quotient as NumPy forms it: both parts of b are first divided by the larger."""
    (p, q), (c, d) = parts(a), parts(b)
    is_flat = np.abs(freeze(c)) >= np.abs(freeze(d))
    ratio, inverse = d / c, c / d
    flat = [part / (c + d * ratio) for part in (p + q * ratio, q - p * ratio)]
    steep = [part / (d + c * inverse) for part in (p * inverse + q, q * inverse - p)]
    # The sum of two gates would lose a zero's sign again, unless the shut one gives -0.
    shut = [
        [-node(Op.GATE, is_open, -part) for part in own]
        for is_open, own in ((is_flat, flat), (np.logical_not(is_flat), steep))
    ]
    return joined(*map(np.add, *shut))


def _divide(a: Any, b: Any) -> Any:
    if ACTIVE.get().zero_signs == ZeroSigns.KEPT:
        return _by_smith(a, b)
    if not is_traced(b):
        return _multiply(a, 1 / any_cells_of(b))
    if not is_complex(b):
        return _with_real_entries(
            joined(*(part / b for part in parts(a))), any_cells_of(a).imag == 0
        )
    return _divide(_multiply(a, _conjugate(b)), _squared_size(b))


def _conjugate(a: Any) -> Any:
    real, imaginary = parts(a)
    return joined(real, -imaginary)


def _polar(size: Any, angle: Any) -> Any:
    return joined(size * np.cos(angle), size * np.sin(angle))


def _exp(a: Any) -> Any:
    real, imaginary = parts(a)
    return _polar(np.exp(real), imaginary)


def angle(z: Any, deg: bool = False) -> Any:
    recording, imaginary = ACTIVE.get(), any_cells_of(z).imag
    if recording.zero_signs != ZeroSigns.KEPT and is_complex(z) and not imaginary.all():
        if recording.zero_signs != ZeroSigns.RIGHT or np.signbit(imaginary[imaginary == 0]).any():
            recording.zero_signs = ZeroSigns.NEEDED
    radians = np.arctan2(*parts(z)[::-1])
    return np.degrees(radians) if deg else radians


def _log(a: Any) -> Any:
    if not is_traced(a):
        return np.log(any_cells_of(a).astype(complex))
    return joined(0.5 * np.log(_squared_size(a)), angle(a))


def _power(a: Any, b: Any) -> Any:
    exponent = None if is_traced(b) or np.ndim(b) or is_complex(b) else float(unwrap(b, []))
    if exponent is None or not exponent.is_integer() or not 0 < abs(exponent) <= _LARGEST_PRODUCT:
        if not is_complex(b := from_cells(any_cells_of(b))):
            size, turn = parts(_log(a))
            return _polar(np.exp(size * b), turn * b)
        return _exp(_log(a) * b)
    result = a
    for _ in range(int(abs(exponent)) - 1):
        result = _multiply(result, a)
    return joined(*parts(result)) if exponent > 0 else _divide(1.0, result)


def _of_parts(rule: Callable[[Any, Any], tuple[Any, Any]]) -> Callable[[Any], Any]:
    return lambda a: joined(*rule(*parts(a)))


def _tanh(a: Any) -> Any:
    """In a form that does not overflow where the real part is large, as on a long line."""
    real, imaginary = parts(a)
    flat, steep = np.tanh(real), np.tan(imaginary)
    return _divide(joined(flat, steep), joined(1.0, flat * steep))


def _absolute(a: Any) -> Any:
    return length_of(_squared_size(a))


def _partwise(function: Any) -> Callable[..., Any]:
    def rule(*operands: Any) -> Any:
        real, imaginary = map(function, *map(parts, operands))
        if (
            np.ndim(imaginary)
            and is_traced(imaginary)
            and ACTIVE.get().zero_signs != ZeroSigns.KEPT
        ):
            constants = function(*(any_cells_of(k).imag for k in operands))  # NaN at a node
            imaginary = np.where(constants == 0, constants, cells_of(imaginary))
        return joined(real, imaginary)

    return rule


def _linear(function: Any) -> Callable[..., Any]:
    """A reduction that is linear. It understands the same arguments as the rule for real arrays."""

    @wraps(REDUCTIONS[function])
    def rule(a: Any, **options: Any) -> Any:
        own = [{key: parts(end)[k] for key, end in options.items() if key in _ENDS} for k in (0, 1)]
        return joined(*(function(part, **options | ends) for part, ends in zip(parts(a), own)))

    return rule


def _product(a: Any, axis: Any = None) -> Any:
    cells = any_cells_of(a).ravel() if axis is None else np.moveaxis(any_cells_of(a), axis, 0)
    result = 1.0 + 0j
    for factor in cells:
        result = _multiply(result, from_cells(np.asarray(factor)))
    return result


UFUNCS: dict[str, Callable[..., Any]] = {
    **{f.__name__: _partwise(f) for f in (np.add, np.subtract, np.negative, np.positive)},
    "multiply": _multiply,
    "matmul": lambda a, b: bilinear(np.matmul, nonzero_parts(a), nonzero_parts(b)),
    "vecdot": lambda a, b: np.sum(np.multiply(np.conj(a), b), -1),
    "matvec": lambda a, b: np.matmul(a, np.expand_dims(b, -1))[..., 0],
    "divide": _divide,
    "reciprocal": lambda a: _divide(1.0, a),
    "conjugate": _conjugate,
    "absolute": _absolute,
    "square": lambda a: _multiply(a, a),
    "power": _power,
    "sqrt": lambda a: _polar(_squared_size(a) ** 0.25, angle(a) / 2),
    "exp": _exp,
    "log": _log,
    "log10": lambda a: _log(a) / np.log(10),
    "sin": _of_parts(lambda x, y: (np.sin(x) * np.cosh(y), np.cos(x) * np.sinh(y))),
    "cos": _of_parts(lambda x, y: (np.cos(x) * np.cosh(y), -np.sin(x) * np.sinh(y))),
    "sinh": _of_parts(lambda x, y: (np.sinh(x) * np.cos(y), np.cosh(x) * np.sin(y))),
    "cosh": _of_parts(lambda x, y: (np.cosh(x) * np.cos(y), np.sinh(x) * np.sin(y))),
    "tanh": _tanh,
    "tan": lambda a: _tanh(_multiply(a, 1j)) * -1j,
}
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{f: _linear(f) for f in (np.sum, np.mean, np.cumsum, np.diff)},
    np.prod: _product,
    np.where: lambda c, a, b: joined(*(np.where(c, *pair) for pair in zip(parts(a), parts(b)))),
}
