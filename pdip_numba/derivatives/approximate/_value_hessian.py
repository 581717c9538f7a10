"""The Hessian by second differences of the Lagrangian's values, as a callback.

Where first derivatives are differences too, this takes n^2 + n calls, half as many as differencing
those would, and is of second order wherever the bounds leave room on both sides.
"""

import math

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    Record,
    compiled_callback,
    copy,
    fill,
    kernel,
    larger,
    max_norm,
    smaller,
)
from pdip_numba.callbacks._interface import Function, Request, evaluate
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives.approximate._moves import offset, unit_of

# Longer than a first difference's interval, since errors are divided by its square. That of noisy
# values is long already.
_STRETCH = 10.0


class _ValueHessian(Record):
    objective: Callback
    constraints: Callback
    relative_step: float
    scratch_start: int  # the moved point, two moves and two rises a variable, and the values


@kernel
def _lagrangian(context: _ValueHessian, request: Request, out: Floats) -> int:
    """At `request.x`, into ``out[0]``. The rest of `out` holds the rows."""
    outcome = evaluate(context.objective, Function.OBJECTIVE, request, out[:1])
    if outcome == Outcome.OK and len(request.y) > 0:
        outcome = evaluate(context.constraints, Function.CONSTRAINTS, request, out[1:])
    out[0] *= request.obj_factor
    for i in range(len(request.y)):
        out[0] += request.y[i] * out[1 + i]
    return outcome


@kernel
def _choose_moves(context: _ValueHessian, request: Request, x: Floats, moves: Floats) -> None:
    stretch = 1.0 if max_norm(request.noise) > 0.0 else _STRETCH
    for j in range(len(x)):
        step = context.relative_step
        if len(request.intervals) > 0 and 0.0 < request.intervals[j] < math.inf:
            step = stretch * request.intervals[j] / larger(unit_of(request, j), abs(x[j]))
        a, b = offset(request, x, j, step, False), offset(request, x, j, step, True)
        is_free = a != 0.0 and b != 0.0 and a != b
        moves[2 * j], moves[2 * j + 1] = (a, b) if is_free else (0.0, 0.0)


@kernel(inline=True)
def _place(request: Request, j: int, value: float) -> None:
    request.x[j] = smaller(larger(value, request.lower[j]), request.upper[j])


@kernel
def _fill_triangle(context: _ValueHessian, request: Request, x: Floats, out: Floats) -> int:
    n, space = len(x), request.scratch[context.scratch_start :]
    moves, rises, values = space[n : 3 * n], space[3 * n : 5 * n], space[5 * n :]
    values = values[: 1 + len(request.y)]
    _choose_moves(context, request, x, moves)
    outcome = _lagrangian(context, request, values)
    centre = values[0]
    for k in range(2 * n):
        i, side, row = k // 2, k % 2, out[(k // 2) * (k // 2 + 1) // 2 :]
        if moves[k] == 0.0 or outcome != Outcome.OK:
            continue
        _place(request, i, x[i] + moves[k])
        outcome = _lagrangian(context, request, values)
        rises[k] = values[0] - centre
        row[i] += 2.0 * rises[k] / (moves[k] * (moves[k] - moves[2 * i + 1 - side]))
        for j in range(i):
            other = 2 * j + side
            if moves[other] != 0.0 and outcome == Outcome.OK:
                _place(request, j, x[j] + moves[other])
                outcome = _lagrangian(context, request, values)
                request.x[j] = x[j]
                twist = (values[0] - centre) - rises[k] - rises[other]
                row[j] += 0.5 * twist / (moves[k] * moves[other])
        request.x[i] = x[i]
    return outcome


@kernel
def _value_hessian(context: _ValueHessian, request: Request) -> int:
    x, out = request.x, request.out
    request.x = request.scratch[context.scratch_start :][: len(x)]
    copy(x, request.x)
    fill(out, 0.0)
    outcome = _fill_triangle(context, request, x, out)
    request.x = x
    return outcome


def value_hessian(
    objective: Source, constraints: Source, shape: tuple[int, int], noise: float, scratch: Scratch
) -> Source:
    """The whole lower triangle, for a Jacobian of this shape and values with the error `noise`."""
    rows, n = shape
    context = _ValueHessian(
        objective=objective.callback,
        constraints=constraints.callback,
        relative_step=noise**0.25,
        scratch_start=scratch.claim(5 * n + 1 + rows),
    )
    return Source(compiled_callback(_value_hessian, context), Pattern.lower_triangle(n))
