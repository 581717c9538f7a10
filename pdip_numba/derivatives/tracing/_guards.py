"""Follow the one kind of branch that likelihoods abound in: ``if scale <= 0: return np.inf``.

The function is run again with each answer forced. If one way gives a huge constant at once, the
branch is a wall, and the result is ``where(condition, constant, the other way)``. Only a model over
data is followed like this, since that has so much to lose.
"""

from collections.abc import Callable

from pdip_numba._native import Floats
from pdip_numba.derivatives.tracing._record import ACTIVE, Untraceable, has_nodes, refuse
from pdip_numba.derivatives.tracing._values import Array, Scalar, cells_of
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import is_wall, where

_MOST_GUARDS = 16


def run_past_guards(run: Callable[[], Floats]) -> Floats:
    """`run` calls the function, and gives the cells of its result."""
    recording = ACTIVE.get()
    try:
        return run()
    except Untraceable as refusal:
        # A branch within compiled work on data is seldom a guard, and differences are cheap there.
        if not recording.branches.is_undecided or (recording.limits_loops and recording.steps):
            raise
        reason = str(refusal)
    answers: list[bool] = []
    walls: list[float] = []
    while len(walls) < _MOST_GUARDS:
        outcomes = {answer: _attempt(run, [*answers, answer]) for answer in (True, False)}
        blocked = [answer for answer, (cells, _) in outcomes.items() if _is_blocked(cells)]
        if len(blocked) != 1:
            break
        walls.append(cells_of(outcomes[blocked[0]][0]).item())
        answers.append(not blocked[0])
        cells, conditions = outcomes[answers[-1]]
        if cells is not None and recording.steps:
            recording.refusal, result = None, Array(cells)
            for condition, answer, wall in reversed(list(zip(conditions, answers, walls))):
                result = where(Scalar(condition), *((result, wall) if answer else (wall, result)))
            return cells_of(result)
        if cells is not None:
            break
    recording.refusal = reason
    refuse(reason)


def _attempt(run: Callable[[], Floats], answers: list[bool]) -> tuple[Floats | None, list[int]]:
    """The result with these answers to its first branches, if it has one, and their conditions."""
    recording = ACTIVE.get()
    recording.refusal, recording.branches.answers, recording.branches.conditions = None, answers, []
    try:
        return run(), recording.branches.conditions
    except Untraceable:
        return None, []


def _is_blocked(cells: Floats | None) -> bool:
    return cells is not None and cells.size == 1 and not has_nodes(cells) and is_wall(cells.item())
