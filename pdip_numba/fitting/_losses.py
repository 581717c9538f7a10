"""Robust losses. The cost is ``scale^2 rho(z) / 2``, summed over ``z = (residual / scale)^2``."""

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
)
from pdip_numba.callbacks._results import as_floats

NAMES = ("linear", "huber", "soft_l1", "cauchy", "arctan")
_HUBER, _SOFT_L1, _CAUCHY = 1, 2, 3
_LEAST_WEIGHT = float(np.finfo(float).eps)


class Weighing(Record):
    """The argument of a loss's callback, which fills in all but the first two."""

    residuals: Floats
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


class Loss(NamedTuple):
    rho: str | Callable[[Floats], Any] = "linear"  # a function gives rho and its two derivatives
    scale: float = 1.0

    @property
    def is_linear(self) -> bool:
        return isinstance(self.rho, str) and self.rho == "linear"

    def callback(self) -> Callback:
        """Takes a `Weighing`. Its function is 0 for the linear loss."""
        if callable(self.rho):
            return python_callback(lambda address: self._weigh_in_python(Weighing.at(address)))
        return Callback() if self.is_linear else compiled_callback(_weigh, self._built_in())

    def _built_in(self) -> _BuiltIn:
        return _BuiltIn(kind=NAMES.index(self.rho), scale=self.scale)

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

    def weigh(self, residuals: Floats) -> tuple[float, Floats, Floats | None]:
        """The cost, its slopes, and the weights for a covariance unless they are all 1."""
        if self.is_linear:
            return 0.5 * float(residuals @ residuals), residuals, None
        weighing = new_weighing(len(residuals))
        weighing.residuals[:], weighing.for_covariance = residuals, True
        if callable(self.rho):
            self._weigh_in_python(weighing)
        else:
            _weigh(self._built_in(), weighing)
        return weighing.cost, weighing.slope, weighing.weight


def new_weighing(size: int) -> Weighing:
    residuals, slope, weight, bend = np.zeros((4, size))
    return Weighing(residuals=residuals, slope=slope, weight=weight, bend=bend)
