"""Compare a recording with a function that integrates, or finds roots, only approximately.

The compiled routines are more accurate than SciPy's usually are asked to be. So the two may differ
by as much as the user's own tolerances let the routines' results be wrong.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Call, Recorded, Step
from pdip_numba.derivatives.tracing._concrete import Evaluation

# A tolerance bounds the error of one step. That of a whole integration can be far larger.
_MARGIN, _MARGIN_ON_ABSOLUTE, _LOOSEST = 10.0, 1000.0, 0.15


def inexactness(recorded: Recorded) -> float:
    """The relative error to allow in the results of its routines; 0 if all of them are exact."""
    routines = [step.routine for step in recorded.steps if isinstance(step, Call)]
    asked = [max(own.accuracy.relative, 1e-16) for own in routines if own.accuracy]
    return min(_MARGIN * math.sqrt(max(asked, default=0.0)), _LOOSEST)


class _Disturbed(Evaluation):
    def __init__(self, inputs: Floats, share: float, signs: Callable[[Any], Any]) -> None:
        super().__init__(inputs)
        self._share, self._signs = share, signs

    def _result(self, step: Step) -> Any:
        found = np.ravel(super()._result(step))
        if not (isinstance(step, Call) and step.routine.accuracy):
            return found
        typical = np.nan_to_num(abs(found)).mean()
        error = self._share * np.maximum(abs(found), typical)
        error += _MARGIN_ON_ABSOLUTE * step.routine.accuracy.absolute
        return found + error * self._signs(step.first + np.arange(len(found)))


def roughly_agrees(recorded: Recorded, inputs: Floats, expected: Floats) -> bool:
    share, later = inexactness(recorded), tuple(part[len(inputs) :] for part in recorded.columns)

    def values(evaluation: Evaluation) -> Floats:
        evaluation.advance(later, recorded.steps)  # type: ignore[arg-type]
        return evaluation.of_operand(recorded.result, recorded.size)

    found = values(Evaluation(inputs))
    if len(found) != len(expected) or (np.isfinite(found) != np.isfinite(expected)).any():
        return False
    allowed = share * abs(found)
    for signs in (
        np.ones_like,
        lambda k: -np.ones_like(k),
        lambda k: np.sign(np.sin(2.4 * k)),
        None,
    ):
        if not (abs(found - expected) > allowed).any():
            return True
        if signs is not None:  # where that leaves the function's domain, anything goes
            moved = values(_Disturbed(inputs, share, signs))
            allowed = np.maximum(allowed, np.nan_to_num(abs(moved - found), nan=math.inf))
    return False
