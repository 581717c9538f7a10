"""Faddeeva's function ``w(z) = exp(-z^2) erfc(-i z)`` and its first two derivatives, as a kernel.

SciPy does not offer it in real numbers. Near the origin this is Weideman's rational approximation
(SIAM J. Numer. Anal. 31, 1994). Far from it, where ``w' = 2i / sqrt(pi) - 2 z w`` would cancel, it
is the asymptotic series.
"""

import cmath
import functools
import math

import numpy as np

from pdip_numba._native import Floats, Outcome, Record, compiled_callback, kernel
from pdip_numba.derivatives.primitives._routine import Invocation, Routine

_TERMS = 40
_POLE = math.sqrt(_TERMS / math.sqrt(2.0))
_FAR = 8.0
_NEAR_AXIS = 1e-3  # here the real part may be tiny, and is built up from exp(-x^2)
_INVERSE_ROOT_PI = 1 / math.sqrt(math.pi)


class _Task(Record):
    coefficients: Floats  # of the polynomial, by falling powers
    parts: int


@functools.cache
def _coefficients() -> Floats:
    """Those of the Fourier series of ``(L^2 + t^2) exp(-t^2)``, for ``t = L tan(angle / 2)``."""
    angles = np.pi * np.arange(1 - 2 * _TERMS, 2 * _TERMS) / (2 * _TERMS)
    squares = (_POLE * np.tan(angles / 2)) ** 2
    waves = np.cos(np.outer(np.arange(_TERMS, 0, -1), angles))
    return np.sum(waves * (_POLE**2 + squares) * np.exp(-squares), 1) / (4 * _TERMS)


@kernel(inline=True)
def _rational(c: Floats, x: float, y: float) -> tuple[float, float]:
    scale = 1.0 / ((_POLE + y) ** 2 + x * x)
    inverse = complex((_POLE + y) * scale, x * scale)  # of L - i z
    mapped = complex(_POLE - y, x) * inverse
    square, odd, even = mapped * mapped, 0j, 0j  # two chains, which the processor overlaps
    for k in range(0, _TERMS, 2):
        odd, even = odd * square + c[k], even * square + c[k + 1]
    w = (2.0 * (odd * mapped + even) * inverse + _INVERSE_ROOT_PI) * inverse
    return w.real, w.imag


@kernel(inline=True)
def _near(c: Floats, x: float, y: float, out: Floats) -> None:
    real, imaginary = _rational(c, x, 0.0 if y < _NEAR_AXIS else y)
    z, w = complex(x, y), complex(real, imaginary)
    if y < _NEAR_AXIS:  # Taylor's series from the real axis
        before = complex(math.exp(-x * x), imaginary)
        term = 1j * y * (2j * _INVERSE_ROOT_PI - 2.0 * x * before)
        w = before + term
        for k in range(2, 8):
            before, term = term, (y * y * before - 1j * x * y * term) * (2.0 / k)
            w += term
    slope = 2j * _INVERSE_ROOT_PI - 2.0 * z * w
    curvature = -2.0 * (w + z * slope)
    out[0], out[1], out[2], out[3] = w.real, w.imag, slope.real, slope.imag
    out[4], out[5] = curvature.real, curvature.imag


@kernel(inline=True)
def _far(x: float, y: float, out: Floats) -> None:
    shrink = 1.0 / (x * x + y * y)
    inverse = complex(x * shrink, -y * shrink) if shrink > 0.0 else complex(math.nan, math.nan)
    square, term = inverse * inverse, 1j * _INVERSE_ROOT_PI * inverse
    w, slope, curvature, size = 0j, 0j, 0j, 1.0
    for k in range(20):
        power = 2.0 * k + 1.0
        w, slope, curvature = w + term, slope - power * term, curvature + power * (power + 1) * term
        term, size = term * square * (0.5 * power), size * shrink * (0.5 * power)
        if size < 1e-17:
            break
    slope, curvature = slope * inverse, curvature * square
    out[0], out[1], out[2], out[3] = w.real, w.imag, slope.real, slope.imag
    out[4], out[5] = curvature.real, curvature.imag


@kernel
def _add_bell(x: float, y: float, factor: float, out: Floats) -> None:
    """That multiple of ``exp(-z^2)``."""
    z = complex(x, y)
    bell = factor * cmath.exp(-z * z)
    for k, term in enumerate((bell, -2.0 * z * bell, (4.0 * z * z - 2.0) * bell)):
        out[2 * k] += term.real
        out[2 * k + 1] += term.imag


@kernel
def _evaluate(c: Floats, x: float, y: float, out: Floats) -> None:
    """Write the two parts of w, of w' and of w''."""
    side = -1.0 if y < 0.0 else 1.0
    if x * x + y * y > _FAR * _FAR:
        _far(side * x, side * y, out)
        if side * y < _NEAR_AXIS:
            _add_bell(side * x, side * y, 1.0, out)
    else:
        _near(c, side * x, side * y, out)
    if y < 0.0:  # w(z) = 2 exp(-z^2) - w(-z)
        out[0], out[1], out[4], out[5] = -out[0], -out[1], -out[4], -out[5]
        _add_bell(x, y, 2.0, out)


@kernel
def _faddeeva(task: _Task, job: Invocation) -> int:
    for row in range(len(job.inputs) // 2):
        found = job.work[6 * row :]
        if job.order == 0:
            _evaluate(task.coefficients, job.inputs[2 * row], job.inputs[2 * row + 1], found)
        # The derivative by y is i times that by x.
        real, imaginary = found[2 * job.order], found[2 * job.order + 1]
        for part in range(task.parts):
            at = row * task.parts + part
            by_x, by_y = (imaginary, real) if part else (real, -imaginary)
            if job.order == 0:
                job.values[at] = by_x
            elif job.order == 1:
                job.jacobian[2 * at], job.jacobian[2 * at + 1] = by_x, by_y
            else:
                out = job.hessian[4 * at :]
                out[0], out[1], out[2], out[3] = by_x, by_y, by_y, -by_x
    return Outcome.OK


def faddeeva(rows: int, parts: int) -> Routine:
    """From the two parts of z to the real part of w, or to both."""
    callback = compiled_callback(_faddeeva, _Task(coefficients=_coefficients(), parts=parts))
    return Routine("wofz", callback, 2, parts, rows, derivatives=2, work=6 * rows)
