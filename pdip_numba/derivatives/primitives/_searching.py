"""A search among knots that move, as a kernel. Its result only jumps, so it has no derivative."""

from pdip_numba._native import Outcome, Record, compiled_callback, kernel
from pdip_numba.derivatives.primitives._routine import Invocation, Routine


class _Length(Record):
    length: int


@kernel
def _search(task: _Length, job: Invocation) -> int:
    knots, points = job.inputs[: task.length], job.inputs[task.length :]
    for k in range(1, len(knots)):
        if not knots[k - 1] < knots[k]:
            return Outcome.FAILED
    for k in range(len(points)):
        low, high = 0, len(knots) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if knots[middle] <= points[k] else (low, middle)
        job.values[k] = low
    return Outcome.OK


def intervals(knots: int, points: int) -> Routine:
    """Of knots and then points, each point's nearest interval. NaN unless the knots increase."""
    return Routine(
        "interp", compiled_callback(_search, _Length(length=knots)), knots + points, points
    )
