"""Follow a function down both sides of each branch on its inputs, and select among the results.

A function with few paths is simply run once for each. Where that would take too many runs, as for
a branch in a loop, or would repeat long work, the function is rewritten (`_rewriting.py`), so that
one run takes both sides of each branch and joins them.
"""

import dis
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.tracing._concrete import numbers_at_start
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    SANDBOX_MARK,
    WRITES_OUTSIDE,
    Branches,
    Rewriting,
    Untraceable,
    cells_for,
    has_nodes,
    refuse,
)
from pdip_numba.derivatives.tracing.control._conditions import (
    condition_in,
    negation,
    select_cells,
    undefined_where,
    usual_answer,
)

_FEW_PATHS, _MOST_PATHS, _MOST_BRANCHES_ON_A_PATH = 8, 64, 16
_LITTLE_WORK, _MOST_WORK = 300, 200_000  # nodes
# A path that raises one of these is traced as NaN. Any other exception refuses the trace.
DOMAIN_ERRORS = frozenset(
    "ValueError AssertionError RuntimeError ArithmeticError ZeroDivisionError OverflowError".split()
)
_RAISE = dis.opmap["RAISE_VARARGS"]


class _RewriteFirst(BaseException):
    """Start again, with more of the user's code rewritten."""


class RaisedOnBranchError(Exception):
    """The user's own `raise` or `assert` ended the path that was being followed."""


class _Path(NamedTuple):
    answers: list[bool]
    conditions: list[int]
    cells: Floats | None  # None if the function raises an exception there

    @property
    def is_constant(self) -> bool:
        return self.cells is None or not has_nodes(self.cells)


def _rewrite_if_untried() -> None:
    rewriting = ACTIVE.get().branches.rewriting
    if rewriting.is_allowed and not rewriting.branching <= rewriting.chosen:
        rewriting.needed |= rewriting.branching  # in case the user's code catches this
        raise _RewriteFirst


def _refuse_branch(condition: int) -> NoReturn:
    inputs = (
        "its state" if ACTIVE.get().is_inner else ACTIVE.get().inputs_behind(cells_for([condition]))
    )
    refuse(f"it branches on {inputs} in too many ways to follow")


def decide(test: Any, frame: FrameType) -> bool:
    """The truth of a traced value on this run, for the user's code in `frame`."""
    recording, condition = ACTIVE.get(), condition_in(test)
    branches, site = recording.branches, (frame.f_code, frame.f_lasti)
    assert condition is not None
    if recording.limits_loops and recording.steps:  # compiled work on data is quick to difference
        _refuse_branch(condition)
    branches.rewriting.branching.add(frame.f_code)
    if site in branches.sites or len(branches.sites) >= _MOST_BRANCHES_ON_A_PATH:
        _rewrite_if_untried()
    if len(branches.sites) >= _MOST_BRANCHES_ON_A_PATH:
        _refuse_branch(condition)
    branches.sites.append(site)
    if (answer := usual_answer(condition, counts_tiny=True)) is not None:
        return answer
    if len(branches.conditions) == len(branches.answers):
        branches.answers.append(True)
    answer = branches.answers[len(branches.conditions)]
    branches.conditions.append(condition)
    branches.path.append(condition if answer else negation(condition))
    return answer


def is_raised_on_a_branch(error: BaseException) -> bool:
    """Whether the user's own `raise` or `assert` ended the path that is being followed."""
    place = error.__traceback__ if type(error).__name__ in DOMAIN_ERRORS else None
    while place and place.tb_next:
        place = place.tb_next
    if not (
        place and ACTIVE.get().branches.conditions and SANDBOX_MARK in place.tb_frame.f_globals
    ):
        return False
    return place.tb_frame.f_code.co_code[place.tb_lasti] == _RAISE


def _run_path(run: Callable[[], Floats], answers: list[bool]) -> _Path:
    recording = ACTIVE.get()
    outer = recording.branches
    recording.branches = own = Branches(outer.rewriting, answers)
    try:
        cells: Floats | None = run()
    except Exception as error:
        if not (type(error) is RaisedOnBranchError or is_raised_on_a_branch(error)):
            raise
        cells = None
    finally:
        recording.branches = outer
    if (cells is None or own.errors) and not recording.is_inner:
        recording.has_effects = True  # so the function itself is called, and raises where it would
    return _Path(
        answers, own.conditions, cells if cells is None else undefined_where(own.errors, cells)
    )


def follow_branches(run: Callable[[], Floats]) -> Floats:
    """`run` calls a function, and gives the cells of its result."""
    recording = ACTIVE.get()
    size, steps, paths = recording.size, len(recording.steps), [_run_path(run, [])]
    while any(paths[-1].answers):
        answers = paths[-1].answers
        last = len(answers) - 1 - answers[::-1].index(True)
        paths.append(_run_path(run, [*answers[:last], False]))
        long_paths, work = sum(not path.is_constant for path in paths), recording.size - size
        is_heavy = work > _LITTLE_WORK or len(recording.steps) > steps
        if long_paths > (1 if is_heavy else _FEW_PATHS):
            _rewrite_if_untried()
        if len(paths) > _MOST_PATHS or (long_paths > 2 and work > _MOST_WORK):
            _refuse_branch(paths[-1].conditions[last])
    sizes = {len(path.cells) for path in paths if path.cells is not None}
    if len(sizes) != 1:
        refuse("the size of its result depends on a branch" if sizes else "it always raises", "")
    return _joined(paths, 0, sizes.pop())


def _joined(paths: list[_Path], depth: int, size: int) -> Floats:
    """Of paths that gave the same answers to the first `depth` branches."""
    if len(paths) == 1:
        return np.full(size, np.nan) if paths[0].cells is None else paths[0].cells
    sides = [[path for path in paths if path.answers[depth] == k] for k in (True, False)]
    # Each run made the condition anew. A run whose work is needed anyway has it for nothing.
    condition = min(paths, key=lambda path: path.is_constant).conditions[depth]
    return select_cells(condition, *(_joined(side, depth + 1, size) for side in sides))


def _require_rounds(loop_entries: list[int]) -> None:
    """A loop that starts from a stored answer has nothing to do, and so gives no derivative."""
    if (
        loop_entries
        and ACTIVE.get().has_effects
        and not numbers_at_start(cells_for(loop_entries)).all()
    ):
        refuse("a loop may start from a result that an earlier call stored", "")


def follow_model(run: Callable[[], Floats]) -> Floats:
    """The same for a whole function of the model, for which `run` makes a sandbox each time."""
    recording, reason = ACTIVE.get(), None
    mark, rewriting = recording.mark(), Rewriting()
    while True:
        recording.branches, recording.depth = Branches(rewriting), 0
        rewriting.loop_entries.clear()
        try:
            cells = follow_branches(run)
            _require_rounds(rewriting.loop_entries)
            if not rewriting.needed & rewriting.branching - rewriting.chosen:
                return cells
            raise _RewriteFirst
        except _RewriteFirst:
            rewriting.chosen |= rewriting.branching
        except Untraceable:
            if str(recording.refusal).startswith(WRITES_OUTSIDE) and not recording.copies_arrays:
                recording.copies_arrays = True
            elif rewriting.is_wanted:
                rewriting.chosen |= rewriting.needed
            elif rewriting.branching & rewriting.chosen:
                # Rewritten code must join its variables after each branch, which paths need not.
                reason, rewriting = recording.refusal, Rewriting(is_allowed=False)
            else:
                recording.refusal = reason or recording.refusal
                refuse("")
        recording.refusal = None
        recording.require_plain_data()
        recording.rewind(mark)
