"""Conditions on traced values, and the choice between two values by one."""

import math
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import FIRST_ARRAY_NODE
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import ACTIVE, Kinks, has_nodes, kinks_count_as
from pdip_numba.derivatives.tracing._values import Array, Scalar, cells_of, wrap
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import (
    is_guard,
    is_wall,
    nan_unless,
    where,
)

_HAS_FLATS = frozenset(
    {
        Op.LESS,
        Op.LESS_EQUAL,
        Op.EQUAL,
        Op.SIGN,
        Op.FLOOR,
        Op.MINIMUM,
        Op.MAXIMUM,
        Op.GATE,
        Op.FREEZE,
    }
)
# Plain numbers, since naming a member of an enum takes as long as recording a node.
_CONSTANT, _ADD, _GATE, _EQUAL = map(int, (Op.CONSTANT, Op.ADD, Op.GATE, Op.EQUAL))
_ORDERINGS = frozenset({Op.LESS, Op.LESS_EQUAL})
_NODES_TO_SEARCH, _LOGIC_DEPTH = 200, 24
_TINY = 1e-6
_ANYTHING, _EITHER = (-math.inf, math.inf), (0.0, 1.0)


def condition_in(test: Any) -> int | None:
    """The node that is 1 where `test` is true and 0 elsewhere. None if it is not traced."""
    if type(test) is Array and test.cells.size == 1 and has_nodes(test.cells):
        test = wrap(test.cells.item())
    if type(test) is not Scalar:
        return None
    return test.node if ACTIVE.get().is_condition(test.node) else negation(_is_zero(test.node))


def _is_zero(node: int) -> int:
    recording = ACTIVE.get()
    recording.has_conditions = True
    return recording.add(_EQUAL, node, recording.constant(0.0))


def _operation(node: int) -> tuple[int, int, int]:
    return (-1, 0, 0) if node >= FIRST_ARRAY_NODE else ACTIVE.get().operation_of(node)


def _constant(node: int) -> float | None:
    return ACTIVE.get().value_of(node) if _operation(node)[0] == _CONSTANT else None


def _denied(condition: int) -> int | None:
    op, left, right = _operation(condition)
    is_denial = op == _EQUAL and _constant(right) == 0.0 and ACTIVE.get().is_condition(left)
    return left if is_denial else None


def negation(condition: int) -> int:
    denied = _denied(condition)
    return _is_zero(condition) if denied is None else denied


def both(a: int, b: int) -> int:
    return _is_zero(ACTIVE.get().add(_ADD, negation(a), negation(b)))


def path_condition() -> Any:
    """Whether the code that is being traced is reached."""
    path = ACTIVE.get().branches.path
    found = path[0] if path else None
    for condition in path[1:]:
        found = both(found, condition)  # type: ignore[arg-type]
    return 1.0 if found is None else Scalar(found)


def undefined_where(conditions: list[int], cells: Floats) -> Floats:
    """NaN where the real function raises an exception. The solver then shortens its step."""
    if not conditions:
        return cells
    count = np.sum(Array(cells_of([Scalar(k) for k in conditions])))
    return cells_of(Array(cells) + nan_unless(count == 0.0))


def usual_answer(condition: int, counts_tiny: bool) -> bool | None:
    """The answer to a test that has another only at special points, as ``x == 0`` has.

    The code for such a point gives a value, but not its derivatives, so it is never followed.
    With `counts_tiny`, ``abs(x) < 1e-9`` is such a test too.
    """
    low, high = _usual_range(condition, counts_tiny, _LOGIC_DEPTH)
    return bool(low) if low == high else None


def _usual_range(node: int, counts_tiny: bool, depth: int) -> tuple[float, float]:
    op, left, right = _operation(node)
    if op in _ORDERINGS:
        for size, limit, answer in ((left, right, 0.0), (right, left, 1.0)) if counts_tiny else ():
            if 0.0 < (_constant(limit) or 0.0) <= _TINY and _operation(size)[0] == Op.ABSOLUTE:
                return (answer, answer) if _never_rests(size) else _EITHER
        return _EITHER
    if (value := _constant(node)) is not None:
        return value, value
    if op not in (_EQUAL, _ADD, Op.MULTIPLY, Op.MINIMUM, Op.MAXIMUM) or not depth:
        return _ANYTHING
    if op == _EQUAL and left != right and _never_rests(node, is_comparison=True):
        return 0.0, 0.0
    a = _usual_range(left, counts_tiny, depth - 1)
    b = _ANYTHING if a is _ANYTHING else _usual_range(right, counts_tiny, depth - 1)
    if op == _EQUAL:
        is_apart = a[1] < b[0] or b[1] < a[0]
        return (0.0, 0.0) if is_apart else (1.0, 1.0) if len({*a, *b}) == 1 else _EITHER
    if b is _ANYTHING or min(*a, *b) < 0.0:
        return _ANYTHING
    combine: Any = {_ADD: sum, Op.MULTIPLY: math.prod, Op.MINIMUM: min}.get(op, max)
    return combine((a[0], b[0])), combine((a[1], b[1]))


def _never_rests(root: int, is_comparison: bool = False) -> bool:
    """Whether this is a function of x with no flat piece, as far as a short search shows."""
    pending = list(_operation(root)[1:]) if is_comparison else [root]
    seen: set[int] = set()
    while pending and len(seen) < _NODES_TO_SEARCH:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            op, left, right = _operation(node)
            if op < 0 or op in _HAS_FLATS:
                return False
            if op == Op.MULTIPLY and 0.0 in (_constant(left), _constant(right)):
                return False
            pending += () if op in (Op.INPUT, _CONSTANT) else (left, right)
    return not pending and min(seen) < ACTIVE.get().variables


def select(condition: int, a: Any, b: Any) -> Any:
    """``a if condition else b``, for numbers and traced scalars."""
    if (denied := _denied(condition)) is not None:
        condition, a, b = denied, b, a
    recording = ACTIVE.get()
    if _is_truth(a) and _is_truth(b):
        return _select_truth(condition, a, b)
    if recording.kinks < recording.worst_kink:
        is_remote = is_wall(a) or is_wall(b) or is_guard(a) or is_guard(b)
        with kinks_count_as(Kinks.REMOTE if is_remote else Kinks.LIKELY):
            recording.note_kink()
    a = a.node if type(a) is Scalar else recording.constant(float(a))
    b = b.node if type(b) is Scalar else recording.constant(float(b))
    return Scalar(_select_nodes(condition, a, b))


def _select_nodes(condition: int, a: int, b: int) -> int:
    recording, (op, left, right) = ACTIVE.get(), _operation(condition)
    if a == b:
        return a
    if op in _ORDERINGS and {left, right} == {a, b}:
        return recording.add(Op.MINIMUM if left == a else Op.MAXIMUM, a, b)
    # What both sides add to, as in ``total += ...``, stays outside the choice.
    (op_a, base_a, term_a), (op_b, base_b, term_b) = _operation(a), _operation(b)
    if op_a == _ADD and op_b == _ADD and base_a == base_b:
        return recording.add(_ADD, base_a, _gates(condition, term_a, term_b))
    if op_a == _ADD and base_a == b:
        return recording.add(_ADD, b, recording.add(_GATE, condition, term_a))
    return _gates(condition, a, b)


def _gates(condition: int, a: int, b: int) -> int:
    add = ACTIVE.get().add
    return add(_ADD, add(_GATE, condition, a), add(_GATE, _is_zero(condition), b))


def _is_truth(value: Any) -> bool:
    if type(value) is Scalar:
        return ACTIVE.get().is_condition(value.node)
    return isinstance(value, bool | np.bool_)


def _select_truth(condition: int, a: Any, b: Any) -> Any:
    ways = [
        both(own, value.node) if type(value) is Scalar else own
        for own, value in ((condition, a), (negation(condition), b))
        if type(value) is Scalar or value
    ]
    if len(ways) == 2:
        return Scalar(negation(both(*map(negation, ways))))
    return Scalar(ways[0]) if ways else False


def select_cells(condition: int, a: Floats, b: Floats) -> Floats:
    """The same for vectors of cells."""
    if len(a) == 1:
        return cells_of(select(condition, wrap(a.item()), wrap(b.item()))).reshape(1)
    if (denied := _denied(condition)) is not None:
        condition, a, b = denied, b, a
    is_remote = any(not has_nodes(k) and is_wall(float(abs(k).min())) for k in (a, b))
    with kinks_count_as(Kinks.REMOTE if is_remote else Kinks.LIKELY):
        return cells_of(where(Scalar(condition), Array(a), Array(b)))


def _first_with_truth(wanted: bool, items: Any) -> Any:
    """`any` or `all`. It stops early only at an item that is not traced."""
    undecided = None  # where no item so far has had that truth
    for item in items:
        if (condition := condition_in(item)) is None:
            if bool(item) == wanted:
                return wanted
        else:
            own = negation(condition) if wanted else condition
            undecided = own if undecided is None else both(undecided, own)
    if undecided is None:
        return not wanted
    return Scalar(negation(undecided) if wanted else undecided)


any_of, all_of = partial(_first_with_truth, True), partial(_first_with_truth, False)
