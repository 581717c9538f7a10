"""Whether the derivatives of an opaque function can be trusted at a point.

If they cannot, the whole model is left to the solver's own differences, which measure noise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives._differences import INTERVAL, typical_sizes
from pdip_numba.derivatives.primitives._routine import Routine

Evaluate = Callable[[Floats], Any]  # from inputs by row to outputs by row

# Relative noise. With more than the first, differences over `INTERVAL` would seldom converge; with
# more than the second, a point where they did could be far from a solution.
_QUIET, _HARMLESS = 1e-11, 1e-9
_WIDE = 1e-2  # of an input's size
_AGREEMENT = 1e-3
# Uneven, so that the steps of a rounded value cannot fall in line with them.
_OFFSETS = np.array([1.0, 1.7, 2.9, 3.4, 4.8, 6.1])
_POWERS = np.vander(_OFFSETS, 3)
_FIT = np.linalg.pinv(_POWERS)


class _Trial:
    """A function near one point. `is_shared` marks the inputs that all rows must move alike."""

    def __init__(self, evaluate: Evaluate, inputs: Floats, typical: Floats, is_shared: Any) -> None:
        self._evaluate, self._inputs = evaluate, inputs
        self._values = np.array(evaluate(inputs.copy()))
        self._sizes = np.maximum(abs(inputs), typical)
        # A small input may be near a pole at 0, so it moves in proportion to itself.
        shares = 0.75 + 0.25 * np.sin(2.4 * np.arange(inputs.size)).reshape(inputs.shape)
        scales = np.where(inputs == 0.0, typical, abs(inputs))
        self._direction = scales * np.where(is_shared, shares[0], shares)

    def _change(self, move: Any) -> Any:
        try:
            return self._evaluate(self._inputs + move) - self._values
        except Exception:  # beyond the edge of its domain
            return np.full(self._values.shape, np.nan)

    def is_noisy(self, jacobian: Floats, allowed: float) -> bool:
        """Noise shows on both sides of a point, and a kink on one at most."""
        scale = (abs(self._values) + np.einsum("ijk,ik->ij", abs(jacobian), self._sizes)).ravel()
        scale += 1e-3 * np.fmax.reduce(scale)  # a small value may be what is left of larger ones
        is_rough, is_seen = np.ones(scale.shape, bool), np.zeros(scale.shape, bool)
        for side in (INTERVAL, -INTERVAL):
            changes = np.array([self._change(side * k * self._direction).ravel() for k in _OFFSETS])
            parabola = _FIT @ changes
            noise = abs(changes - _POWERS @ parabola).max(0)
            is_rough &= ~(noise <= allowed * scale + _QUIET * abs(parabola[0]) / INTERVAL**2)
            is_seen |= np.isfinite(noise)
            if not is_rough.any():
                return False
        return bool((is_rough & is_seen).any())

    def is_stepped(self, jacobian: Floats) -> bool:
        """Flat nearby but sloping at a distance, as a value that is printed with few digits is."""
        for column in np.flatnonzero((jacobian == 0.0).any((0, 1))):
            move = np.zeros(self._inputs.shape)
            move[:, column] = _WIDE * self._sizes[:, column]
            is_stepped = jacobian[..., column] == 0.0
            least = _HARMLESS * self._values  # a smaller slope is lost in rounding anyway
            is_stepped &= self._change(move) * self._change(-move) < -least * least
            if is_stepped.any():
                return True
        return False

    def contradicts(self, jacobian: Floats, intervals: tuple[float, ...], moves: Any = 1.0) -> bool:
        """Whether a slope lies outside the two one-sided ones, over each of these intervals.

        That leaves room for a kink, and the longer intervals for noise. Only the rows that `moves`
        marks are moved.
        """
        direction = self._direction * moves
        slope = np.einsum("ijk,ik->ij", jacobian, direction)
        size = np.einsum("ijk,ik->ij", abs(jacobian), self._direction)
        is_outside = np.isfinite(slope)
        for h in intervals:
            up, down = self._change(h * direction) / h, -self._change(-h * direction) / h
            margin = _AGREEMENT * size + 1e-13 * abs(self._values) / h
            is_outside &= (slope < np.fmin(up, down) - margin) | (
                slope > np.fmax(up, down) + margin
            )
            if not is_outside.any():
                return False
        return True

    def couples_rows(self, jacobian: Floats, is_shared: Any) -> bool:
        """Whether moving some rows changes others, as it may where a maximum has changed hands."""
        index = np.arange(len(self._inputs))
        halves = [(index >> bit) % 2 for bit in range((len(index) - 1).bit_length())]
        return any(
            self.contradicts(jacobian, (INTERVAL, 0.03 * INTERVAL), np.outer(half, ~is_shared))
            for some in halves
            for half in (some, 1 - some)
        )


def find_doubt(
    routine: Routine,
    evaluate: Evaluate,
    start: Floats,
    is_shared: Any,
    is_given: bool,
    inputs: Floats,
    must_move: bool = False,
) -> str:
    """What speaks against a routine's derivatives at `inputs`, if anything does."""
    try:
        trial = _Trial(evaluate, inputs.reshape(start.shape), typical_sizes(start), is_shared)
        jacobian = routine(inputs, 1)
    except Exception:  # the solve raises it too, where the user sees it
        return ""
    if is_given:
        is_wrong = trial.contradicts(jacobian, (1e-6, 1e-4, _WIDE))
        return "disagrees with its Jacobian" if is_wrong else ""
    if must_move and not jacobian.any():
        return "cannot be traced, and is flat at the start"
    if trial.is_noisy(jacobian, _QUIET if inputs is start else _HARMLESS) or trial.is_stepped(
        jacobian
    ):
        return "is too noisy to be differenced by itself"
    return "does not work row by row" if trial.couples_rows(jacobian, is_shared) else ""
