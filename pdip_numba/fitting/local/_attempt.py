"""`Attempt`: the outcome of one local fit, as a view of one vector."""

import math

from pdip_numba._native import Floats
from pdip_numba.fitting.local._run import Note
from pdip_numba.ipm._codes import Status, Summary

# Plain numbers, since naming a member of an enum takes longer than the rest of a property.
_HEAD, _NOTES = Summary.SIZE.value, Note.SIZE.value
_STATUS, _CAUSE, _COST = Summary.STATUS.value, Summary.CAUSE.value, Summary.OBJECTIVE.value
_CALLS, _LAST_SUCCESS = Summary.CALLS.value, Status.ACCEPTABLE.value
_TEST, _DIFFERENCES = Note.TEST.value, Note.DIFFERENCE_CALLS.value
_AUTOCORRELATION, _UNEXPLAINED = Note.AUTOCORRELATION.value, Note.UNEXPLAINED.value


def results_size(n: int, m: int, has_covariance: bool) -> int:
    return _HEAD + 2 * (n + m) + _NOTES + n + n * n * has_covariance


def parts_of(results: Floats, n: int, m: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The loop's output, the notes, the findings and the covariance."""
    notes = _HEAD + 2 * (n + m)
    findings = notes + _NOTES
    return (
        results[:notes],
        results[notes:findings],
        results[findings : findings + n],
        results[findings + n :],
    )


class Attempt:
    def __init__(self, results: Floats, n: int, m: int) -> None:
        self.results = results
        self.output, self._notes, self.findings, self._covariance = parts_of(results, n, m)
        self.x = results[_HEAD : _HEAD + n]
        self.status = int(results.item(_STATUS))
        self.success = self.status <= _LAST_SUCCESS
        cost = results.item(_COST)
        self.cost: float = cost if cost < math.inf else math.inf

    @property
    def cause(self) -> int:
        return int(self.results.item(_CAUSE))

    @property
    def covariance(self) -> Floats:
        return self._covariance.reshape(-1, len(self.x))

    @property
    def is_sound(self) -> bool:
        """Whether it succeeded, and the data determine every parameter."""
        return self.success and not any(self.findings.tolist())

    @property
    def test(self) -> float:
        return float(self._notes.item(_TEST))

    @property
    def evaluations(self) -> int:
        return int(self.results.item(_CALLS))

    @property
    def jacobians(self) -> int:
        return int(self.results.item(_CALLS + 2))

    @property
    def difference_calls(self) -> int:
        calls = self._notes.item(_DIFFERENCES)
        return int(calls) if calls > 0 else 0

    @property
    def autocorrelation(self) -> float:
        return float(self._notes.item(_AUTOCORRELATION))

    @property
    def unexplained(self) -> float:
        return float(self._notes.item(_UNEXPLAINED))
