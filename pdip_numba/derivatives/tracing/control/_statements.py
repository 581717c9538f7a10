"""What rewritten code calls in place of `if`, `while`, `and` and their kin. See `_rewriting.py`."""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.routines._build import Task
from pdip_numba.derivatives.tracing._record import ACTIVE, cell_for, refuse
from pdip_numba.derivatives.tracing._values import Array, Scalar, Traced, cells_of, is_traced, wrap
from pdip_numba.derivatives.tracing.control._branches import DOMAIN_ERRORS
from pdip_numba.derivatives.tracing.control._conditions import (
    condition_in,
    negation,
    path_condition,
    select,
    select_cells,
    undefined_where,
    usual_answer,
)
from pdip_numba.derivatives.tracing.control._inner import InnerFunction, flat_cells
from pdip_numba.derivatives.tracing.control._variables import (
    UNBOUND,
    Combination,
    Snapshot,
    Variables,
    combined,
)

__all__ = [
    "UNBOUND",
    "Loop",
    "also",
    "choose",
    "either",
    "fork",
    "item",
    "negate",
    "raises",
    "result",
]

_FEW_ROUNDS, _MOST_ROUNDS = 8, 20_000  # of a loop that is written out
_MOST_TRIALS = 5


def _choice(condition: int) -> Combination:
    return Combination(partial(select, condition), partial(select_cells, condition))


def _condition_or_answer(test: Any, counts_tiny: bool = True) -> int | bool:
    if test is True or test is False:
        return test
    if (condition := condition_in(test)) is None:
        return bool(test)
    answer = usual_answer(condition, counts_tiny)
    return condition if answer is None else answer


class _Decided:
    is_traced = False

    def __init__(self, answer: bool) -> None:
        self.takes_first, self.takes_second = answer, not answer


_DECIDED = {answer: _Decided(answer) for answer in (True, False)}


class _Fork:
    """Both sides are run in turn, from the same state."""

    is_traced = takes_first = takes_second = True

    def __init__(self, condition: int, variables: Variables) -> None:
        self._condition, self._variables, self._saved = condition, variables, variables.save()
        self._path = ACTIVE.get().branches.path
        self._depth = len(self._path)
        self._path.append(condition)

    def switch(self) -> list[Any]:
        before, self._saved = self._saved, self._variables.save()
        self._path[self._depth] = negation(self._condition)
        return self._variables.restore(before)

    def join(self) -> list[Any]:
        del self._path[self._depth]
        return self._variables.combine(
            _choice(self._condition), self._saved, self._variables.save()
        )


def fork(test: Any, assigned: Any, mentioned: Any, ends_loop: bool) -> _Fork | _Decided:
    if isinstance(found := _condition_or_answer(test, not ends_loop), bool):
        return _DECIDED[found]
    return _Fork(found, Variables(sys._getframe(1), assigned, mentioned))


def choose(test: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    if isinstance(found := _condition_or_answer(test), bool):
        return first() if found else second()
    return _both_sides(found, first, second)


def _both_sides(condition: int, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    path, values = ACTIVE.get().branches.path, []
    for own, side in (condition, first), (negation(condition), second):
        path.append(own)
        values.append(side())
        path.remove(own)
    return combined(_choice(condition), *values)


def _as_truth(value: Any, condition: int, answer: bool) -> Any:
    return answer if type(value) is not Scalar or value.node == condition else value


def also(a: Any, b: Callable[[], Any]) -> Any:
    if (condition := condition_in(a)) is None:
        return b() if a else a
    return _both_sides(condition, b, lambda: _as_truth(a, condition, False))


def either(a: Any, b: Callable[[], Any]) -> Any:
    if (condition := condition_in(a)) is None:
        return a if a else b()
    return _both_sides(condition, lambda: _as_truth(a, condition, True), b)


def negate(a: Any) -> Any:
    return not a if (condition := condition_in(a)) is None else Scalar(negation(condition))


def item(holder: Any, index: Any) -> Any:
    """Lists and arrays of integers cannot take a traced index by themselves."""
    if type(holder) in (list, tuple, np.ndarray) and isinstance(index, Traced) and is_traced(index):
        holder = Array(cells_of(holder))
    return holder[index]


def raises(kind: str) -> bool:
    """Whether a `raise` is to be carried out. On one side of a fork, a domain error is noted."""
    branches = ACTIVE.get().branches
    if len(branches.path) == len(branches.conditions) or kind not in DOMAIN_ERRORS:
        return True
    branches.errors.append(path_condition().node)
    return False


def result(value: Any) -> Any:
    return None if value is UNBOUND else value


class Loop:
    """`turn` is called before each round, with whether there is to be one.

    Once that is traced, the rest of the loop becomes a compiled routine. A short `for` loop, or
    one that needs its items as they are, is written out instead, with a fork for each round.
    """

    def __init__(self, items: Any, assigned: Any, mentioned: Any, counts_only: bool) -> None:
        self._frame, self._names = sys._getframe(1), (assigned, mentioned)
        self._items = None if items is UNBOUND else iter(items)
        self._range = items if type(items) is range and counts_only else None
        self._rounds = 0
        self._fork: _Round | None = None
        self._steps: Any = None  # of `_compile_loop`
        self.item: Any = None
        self.is_over = False
        self.values: Any = UNBOUND

    def must_join(self) -> bool:
        """After a round that was written out. `values` are then to be assigned."""
        if self._fork is None:
            return False
        self.values, self._fork = self._fork.join(), None
        return True

    def turn(self, goes_on: Any) -> bool:
        """Whether `values` are to be assigned."""
        condition = condition_in(goes_on)
        if self._steps is None and condition is not None and self._suits_a_routine():
            variables = Variables(self._frame, *self._names)
            rest = self._range and self._range[self._rounds :]
            self._steps, goes_on = _compile_loop(condition, variables, rest), None
        if self._steps is not None:
            self.values, self.item, self.is_over = self._steps.send(goes_on)
            return True
        self.is_over = condition is None and not goes_on
        if not self.is_over and self._items is not None:
            self.item = next(self._items, UNBOUND)
            self.is_over, self._rounds = self.item is UNBOUND, self._rounds + 1
        if condition is not None and not self.is_over:
            if self._rounds > _MOST_ROUNDS:
                refuse("it leaves a very long loop on a condition that is traced")
            self._fork = _Round(condition, Variables(self._frame, *self._names))
        return False

    def _suits_a_routine(self) -> bool:
        if self._items is None:
            return True
        return self._range is not None and len(self._range) - self._rounds > _FEW_ROUNDS


class _Round(_Fork):
    """A fork with nothing on its second side."""

    def join(self) -> list[Any]:
        del self._path[self._depth]
        return self._variables.combine(
            _choice(self._condition), self._variables.save(), self._saved
        )


class _Carried:
    """Puts given cells in the places of the numbers that a round of a loop changes."""

    def __init__(self, cells: Iterable[float]) -> None:
        self._cells = iter(cells)
        self.before: list[float] = []
        self.after: list[float] = []
        self.how = Combination(self._of_numbers, self._of_cells, fills_unbound=True)

    def _of_cells(self, before: Floats, after: Floats) -> Floats:
        self.before += before.tolist()
        self.after += after.tolist()
        return np.array([next(self._cells, cell) for cell in after.tolist()])

    def _of_numbers(self, before: Any, after: Any) -> Any:
        return wrap(self._of_cells(flat_cells(before), flat_cells(after)).item())


def _compile_loop(condition: int, variables: Variables, counts: range | None) -> Any:
    """A generator. It yields the variables and the item for a round, and is sent the test after it.

    The state starts with whether to go on, and the count. Which numbers follow is not known until a
    round has changed them, so rounds are traced until one changes no others.
    """
    first, changed = variables.save(), None
    if not ACTIVE.get().is_inner:
        ACTIVE.get().branches.rewriting.loop_entries.append(condition)
    head = initial = [cell_for(condition), counts.start if counts else 0.0]
    for _ in range(_MOST_TRIALS):
        inner = InnerFunction("a loop", np.array([*initial, 0.0])).open()
        state = inner.state.cells
        start = _Carried(state[2:].tolist())
        values = variables.combine(start.how, first, changed or first)
        given = Snapshot(values, variables.save().contents)
        goes_on = yield values, inner.state[1], False
        last, moved = variables.save(), _Carried(())
        variables.combine(moved.how, given, last)
        following = dict(zip(_bits(moved.before), moved.after))
        if following.keys() <= set(_bits(state)) and changed is not None:
            break
        inner.close()
        changed, counter = last, _Carried(())
        variables.combine(counter.how, first, changed)
        initial = [*head, *counter.before]
    else:
        refuse("its loop changes other variables in each round")
    count = inner.state[1] + (counts.step if counts else 0)
    if counts:
        goes_on = also(goes_on, lambda: (count - counts.stop) * counts.step < 0)
    test = condition_in(goes_on)
    head = [float(bool(goes_on)) if test is None else cell_for(test), cell_for(count.node)]
    body = np.array([*head, *map(following.get, _bits(state[2:]), state[2:].tolist())])
    body = undefined_where(ACTIVE.get().branches.errors, body)
    inner.extract(np.array(initial), body)
    inner.close()
    results = _Carried(inner.record(Task())[2:].tolist())
    yield variables.combine(results.how, first, changed), None, True


def _bits(cells: Any) -> list[int]:
    return np.array(cells, float).view(np.int64).tolist()
