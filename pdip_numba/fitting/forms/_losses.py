"""Costs other than the sum of squares: robust losses, and Poisson's likelihood.

A robust cost is ``scale^2 rho(z) / 2``, summed over ``z = (residual / scale)^2``. Poisson's is half
the deviance, the sum of ``mean - y + y log(y / mean)``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    Record,
    compiled_callback,
    kernel,
    larger,
    python_callback,
    smaller,
)
from pdip_numba.callbacks._results import as_floats

NAMES = ("linear", "huber", "soft_l1", "cauchy", "arctan")
_HUBER, _SOFT_L1, _CAUCHY = 1, 2, 3
POISSON = "poisson"
_LEAST_MEAN = 1e-10  # of a count, below which its cost goes on as a parabola
_SOFT_ZERO = 1e-4  # the mean of an empty bin is held above about minus this
_LEAST_WEIGHT = float(np.finfo(float).eps)


class Weighing(Record):
    """The argument of a loss's callback, which fills in all but the first three."""

    residuals: Floats
    y: Floats
    for_covariance: bool
    cost: float
    slope: Floats  # the cost's derivative by each residual
    # Its second derivative is the sum of these. The first is positive, and is that of the parabola
    # which lies above the loss; for a covariance it is the whole, where that is positive.
    weight: Floats
    bend: Floats


class _BuiltIn(Record):
    kind: int
    scale: float


@kernel(inline=True)
def _rho(kind: int, z: float) -> tuple[float, float, float]:
    """With its first two derivatives."""
    if kind == _HUBER:
        root = math.sqrt(z)
        return (z, 1.0, 0.0) if z <= 1.0 else (2.0 * root - 1.0, 1.0 / root, -0.5 / (root * z))
    if kind == _SOFT_L1:
        root = math.sqrt(1.0 + z)
        return 2.0 * z / (root + 1.0), 1.0 / root, -0.5 / (root * (1.0 + z))
    if kind == _CAUCHY:
        first = 1.0 / (1.0 + z)
        return math.log1p(z), first, -first * first
    first = 1.0 / (1.0 + z * z)
    return math.atan(z), first, -2.0 * z * first * first


@kernel
def _weigh(loss: _BuiltIn, weighing: Weighing) -> int:
    total, square = 0.0, loss.scale * loss.scale
    for i in range(len(weighing.residuals)):
        r = weighing.residuals[i]
        z = r * r / square
        value, weight, second = _rho(loss.kind, z)
        total += value if z < math.inf else z
        weighing.slope[i], weighing.bend[i] = weight * r, 2.0 * second * z
        if weighing.for_covariance:
            weight = larger(weight + weighing.bend[i], _LEAST_WEIGHT)
        weighing.weight[i] = weight
    weighing.cost = 0.5 * square * total
    return Outcome.OK


@kernel(inline=True)
def _poisson(mean: float, y: float) -> tuple[float, float, float]:
    """With its first two derivatives. It is finite for any mean, so that any start will do."""
    if not y > 0.0:
        below = smaller(mean, 0.0) / _SOFT_ZERO
        return mean * (1.0 + 0.5 * below), 1.0 + below, (mean < 0.0) / _SOFT_ZERO
    used = larger(mean, _LEAST_MEAN * y)
    excess, rest = (used - y) / y, mean - used
    first, second = (used - y) / used, y / (used * used)
    value = y * (excess - math.log1p(excess))
    return value + rest * (first + 0.5 * second * rest), first + second * rest, second


@kernel
def _weigh_counts(loss: _BuiltIn, weighing: Weighing) -> int:
    """The weights are Fisher's, 1 / mean, unless the true curvature is far larger."""
    weighing.cost = 0.0
    for i in range(len(weighing.residuals)):
        y = weighing.y[i] if weighing.y[i] > 0.0 else 0.0  # a missing point's is NaN
        mean = y + weighing.residuals[i]
        value, weighing.slope[i], second = _poisson(mean, y)
        weight = 1.0 / larger(mean, _LEAST_MEAN * y if y > 0.0 else _SOFT_ZERO)
        if not weighing.for_covariance:
            weight = larger(weight, second if mean <= _LEAST_MEAN * y else 0.25 * second)
        weighing.cost += value
        weighing.weight[i], weighing.bend[i] = weight, second - weight
    return Outcome.OK


class Loss(NamedTuple):
    rho: str | Callable[[Floats], Any] = "linear"  # a function gives rho and its two derivatives
    scale: float = 1.0

    @property
    def is_linear(self) -> bool:
        return isinstance(self.rho, str) and self.rho == "linear"

    @property
    def is_poisson(self) -> bool:
        return isinstance(self.rho, str) and self.rho == POISSON

    def callback(self) -> Callback:
        """Takes a `Weighing`. Its function is 0 for the linear loss."""
        if callable(self.rho):
            return python_callback(lambda address: self._weigh_in_python(Weighing.at(address)))
        return Callback() if self.is_linear else compiled_callback(*self._built_in())

    def _built_in(self) -> tuple[Any, _BuiltIn]:
        if self.is_poisson:
            return _weigh_counts, _BuiltIn()
        return _weigh, _BuiltIn(kind=NAMES.index(self.rho), scale=self.scale)

    def _weigh_in_python(self, weighing: Weighing) -> int:
        assert callable(self.rho)
        z = (weighing.residuals / self.scale) ** 2
        rho = as_floats(self.rho(z.copy()), "what loss returns")
        if rho.shape != (3, len(z)):
            raise ValueError(f"loss returned shape {rho.shape}; expected {(3, len(z))}")
        weighing.cost = 0.5 * self.scale**2 * float(rho[0].sum())
        weighing.slope[:], weighing.bend[:] = rho[1] * weighing.residuals, 2.0 * rho[2] * z
        whole = np.maximum(rho[1] + weighing.bend, _LEAST_WEIGHT)
        weighing.weight[:] = whole if weighing.for_covariance else rho[1]
        return Outcome.OK

    def weigh(self, residuals: Floats, y: Floats) -> tuple[float, Floats, Floats | None]:
        """The cost, its slopes, and the weights for a covariance unless they are all 1."""
        if self.is_linear:
            return 0.5 * float(residuals @ residuals), residuals, None
        weighing = new_weighing(len(residuals))
        weighing.residuals[:], weighing.y, weighing.for_covariance = residuals, y, True
        if callable(self.rho):
            self._weigh_in_python(weighing)
        else:
            function, context = self._built_in()
            function(context, weighing)
        return weighing.cost, weighing.slope, weighing.weight


def new_weighing(size: int) -> Weighing:
    residuals, slope, weight, bend = np.zeros((4, size))
    return Weighing(residuals=residuals, slope=slope, weight=weight, bend=bend)
