"""Solve f(u, q) = 0 for u, and differentiate the root by the implicit function theorem."""

import math

from pdip_numba._native import (
    Floats,
    Indices,
    Outcome,
    Record,
    allocate,
    copy,
    dot,
    fill,
    is_finite,
    kernel,
    larger,
    new_floats,
    smaller,
)
from pdip_numba._native.packs import PACK
from pdip_numba.derivatives.primitives._routine import Invocation
from pdip_numba.derivatives.routines._band import (
    Band,
    add_entry,
    factor,
    new_band,
    set_to_identity,
    solve,
)
from pdip_numba.derivatives.routines._bracket import Bracket, narrow, next_point, open_bracket
from pdip_numba.derivatives.routines._code import padded
from pdip_numba.derivatives.routines._jets import (
    OWN_WORK,
    Inner,
    Jets,
    add_scaled,
    apply_chain_rule,
    copy_packs,
    count_step,
    evaluate_values,
    finish,
    is_answered,
    report_state,
    settle,
    start_call,
)

_MOST_STEPS = 400
_CONVERGED, _NEARLY_CONVERGED = 1e-10, 1e-6  # Newton steps, relative to the point


class Equations(Record):
    """With `has_bracket` there is one unknown, and `inner.start` goes on with the other end."""

    inner: Inner
    has_bracket: bool
    is_linear: bool
    place: Indices  # of each equation and each unknown, in the band matrix
    half_width: int


class _Search(Record):
    equations: Equations
    jets: Jets
    band: Band
    sides: Floats
    point: Floats
    residuals: Floats
    trial: Floats  # residuals
    jacobian: Floats  # at `point`, in the order of the body's partial derivatives
    scale: Floats  # of each unknown: the largest norm that its column has had
    newton: Floats
    descent: Floats  # the step to the least residual along the scaled gradient
    step: Floats
    product: Floats


@kernel
def _evaluate(jets: Jets, order: int, out: Floats) -> None:
    if len(jets.held) > 0:
        settle(jets, 0.0)
    evaluate_values(jets, jets.inner.body, order, 0.0, out)


@kernel
def _value_at(search: _Search, point: float) -> float:
    search.jets.point[0] = point
    _evaluate(search.jets, 0, search.trial)
    return search.trial[0]


@kernel
def _search_bracket(search: _Search) -> int:
    jets = search.jets
    bracket, a, b = allocate(jets.arena, Bracket), jets.start[1], jets.start[2]
    at_a, at_b = _value_at(search, a), _value_at(search, b)
    if not (at_a <= 0.0 <= at_b or at_b <= 0.0 <= at_a):
        return Outcome.FAILED
    open_bracket(bracket, a, at_a, b, at_b)
    for _ in range(_MOST_STEPS):
        is_a = abs(bracket.at_a) < abs(bracket.at_b)
        jets.point[0] = best = bracket.a if is_a else bracket.b
        tolerance = 4e-16 * abs(best) + 1e-40 * abs(b - a)
        if bracket.at_a == 0.0 or bracket.at_b == 0.0:
            return Outcome.OK
        if abs(bracket.b - bracket.a) <= 2.0 * tolerance:
            # A sign that changes by a jump is no root, and the theorem does not hold there.
            jump = abs(bracket.at_a - bracket.at_b)
            return Outcome.OK if jump <= 1e-3 * (abs(at_a) + abs(at_b)) else Outcome.FAILED
        point = next_point(bracket, tolerance)
        narrow(bracket, point, _value_at(search, point))
        if bracket.at_a != bracket.at_a:
            break
    return Outcome.FAILED


@kernel
def _factor_jacobian(search: _Search) -> bool:
    """From the partial derivatives in the slots."""
    jets, place, first = search.jets, search.equations.place, search.jets.inner.body.first
    set_to_identity(search.band, 0.0)
    for i in range(len(place)):
        for k in range(first.start[i], first.start[i + 1]):
            if first.column[k] < len(place):
                search.jacobian[k] = first.factor[k] * jets.slots[first.slot[k]]
                add_entry(search.band, place[i], place[first.column[k]], search.jacobian[k])
    return factor(search.band)


@kernel
def _find_newton_step(search: _Search) -> None:
    place = search.equations.place
    for i in range(len(place)):
        search.sides[PACK * place[i]] = -search.residuals[i]
    solve(search.band, search.sides, PACK)
    for i in range(len(place)):
        search.newton[i] = search.sides[PACK * place[i]]


@kernel
def _solve_linear(search: _Search) -> int:
    """The second round is iterative refinement."""
    for count in range(2):
        _evaluate(search.jets, 1, search.residuals)
        if count == 0 and not _factor_jacobian(search):
            return Outcome.FAILED
        _find_newton_step(search)
        add_scaled(1.0, search.newton, search.jets.point)
    return Outcome.OK


@kernel
def _multiply(search: _Search, vector: Floats) -> None:
    """Set `product` to the Jacobian times a vector."""
    first, n = search.jets.inner.body.first, search.jets.inner.states
    for i in range(n):
        search.product[i] = 0.0
        for k in range(first.start[i], first.start[i + 1]):
            if first.column[k] < n:
                search.product[i] += search.jacobian[k] * vector[first.column[k]]


@kernel
def _inner_product(search: _Search, a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(search.jets.inner.states):
        total += a[i] * b[i] * search.scale[i] * search.scale[i]
    return total


@kernel
def _length(search: _Search, step: Floats) -> float:
    return math.sqrt(_inner_product(search, step, step))


@kernel
def _find_descent(search: _Search) -> None:
    """Update the scale, and find the Cauchy point."""
    first, n, descent = search.jets.inner.body.first, search.jets.inner.states, search.descent
    fill(descent, 0.0)
    fill(search.product, 0.0)
    for i in range(n):
        for k in range(first.start[i], first.start[i + 1]):
            if first.column[k] < n:
                descent[first.column[k]] -= search.jacobian[k] * search.residuals[i]
                search.product[first.column[k]] += search.jacobian[k] ** 2
    for i in range(n):
        search.scale[i] = larger(search.scale[i], math.sqrt(search.product[i]))
        if descent[i] != 0.0:
            descent[i] /= search.scale[i] ** 2
    _multiply(search, descent)
    best = _inner_product(search, descent, descent) / dot(search.product, search.product)
    for i in range(n):
        descent[i] *= best


@kernel
def _find_dogleg(search: _Search, is_regular: bool, radius: float) -> None:
    """The step along Powell's path, from the Cauchy point towards Newton's, within the radius."""
    step, descent, newton = search.step, search.descent, search.newton
    near = _length(search, descent)
    fill(step, 0.0)
    if is_regular and _length(search, newton) <= radius:
        copy(newton, step)
    elif near >= radius or not is_regular:
        add_scaled(smaller(radius / near, 1.0), descent, step)
    else:
        copy(newton, step)
        add_scaled(-1.0, descent, step)
        square, along = _inner_product(search, step, step), _inner_product(search, step, descent)
        share = (math.sqrt(along * along + square * (radius**2 - near**2)) - along) / square
        for i in range(len(step)):
            step[i] = descent[i] + share * step[i]


@kernel
def _try_step(search: _Search, step: Floats) -> float:
    """Move `jets.point`, and return the actual reduction over the predicted."""
    copy(search.point, search.jets.point)
    add_scaled(1.0, step, search.jets.point)
    _evaluate(search.jets, 1, search.trial)
    _multiply(search, step)
    add_scaled(1.0, search.residuals, search.product)
    before = dot(search.residuals, search.residuals)
    predicted = before - dot(search.product, search.product)
    return (before - dot(search.trial, search.trial)) / predicted if predicted > 0.0 else -1.0


@kernel
def _search_from_guess(search: _Search) -> int:
    """Powell's dogleg method, with the exact Jacobian."""
    jets, radius, has_moved, is_regular, guess_size = search.jets, math.inf, True, False, 0.0
    _evaluate(jets, 1, search.trial)
    while True:
        outcome = count_step(jets, _MOST_STEPS)
        if outcome != Outcome.OK:
            return outcome
        if has_moved:
            copy(jets.point[: len(search.point)], search.point)
            copy(search.trial, search.residuals)
            if dot(search.residuals, search.residuals) == 0.0:
                return Outcome.OK
            is_regular = _factor_jacobian(search)
            _find_descent(search)
            if is_regular:
                _find_newton_step(search)
        size = _length(search, search.point)
        if jets.steps == 1 and size > 0.0:
            guess_size, radius = size, 100.0 * size
        size = larger(size, _NEARLY_CONVERGED * guess_size)
        left = _length(search, search.newton) if is_regular else math.inf
        if left <= size * (_CONVERGED if has_moved else _NEARLY_CONVERGED):  # the rest is rounding
            _try_step(search, search.newton)
            return Outcome.OK
        _find_dogleg(search, is_regular, radius)
        length = _length(search, search.step)
        if not 1e-15 * size < length < math.inf:
            return Outcome.FAILED
        ratio = _try_step(search, search.step)
        has_moved = ratio > 1e-4
        radius = 0.25 * length if not ratio > 0.1 else larger(radius, 2.0 * length)


@kernel
def _differentiate(search: _Search) -> int:
    """Newton steps on the rows. Each makes one more order right."""
    jets, place, width = search.jets, search.equations.place, search.jets.width
    _evaluate(jets, jets.order, search.trial)
    is_factored = search.equations.is_linear and jets.invocation.order == 0
    if not (is_factored or _factor_jacobian(search)):
        return Outcome.FAILED
    misses, sides = new_floats(jets.arena, len(place) * width), search.sides
    fill(jets.rows[: len(place) * width], 0.0)
    for order in range(1, jets.order + 1):
        lanes = width if order == 2 else jets.first_width
        apply_chain_rule(jets, jets.inner.body, order, False, misses)
        for i in range(len(place)):
            copy_packs(misses[i * width :][:lanes], sides[place[i] * lanes :])
        solve(search.band, sides, lanes)
        for i in range(len(place)):
            add_scaled(-1.0, sides[place[i] * lanes :][:lanes], jets.rows[i * width :])
    return Outcome.OK


@kernel
def _new_search(equations: Equations, jets: Jets) -> _Search:
    arena, n = jets.arena, jets.inner.states
    search, size = allocate(arena, _Search), padded(n)
    search.equations, search.jets = equations, jets
    search.band = new_band(arena, n, equations.half_width)
    search.sides = new_floats(arena, n * larger(jets.width, PACK))
    search.jacobian = new_floats(arena, len(jets.inner.body.first.slot))
    search.point, search.residuals = new_floats(arena, size), new_floats(arena, size)
    search.trial, search.scale = new_floats(arena, size), new_floats(arena, size)
    search.newton, search.descent = new_floats(arena, size), new_floats(arena, size)
    search.step, search.product = new_floats(arena, size), new_floats(arena, size)
    return search


@kernel
def find_root(equations: Equations, invocation: Invocation) -> int:
    if is_answered(equations.inner, invocation):
        return Outcome.OK
    jets = start_call(equations.inner, invocation)
    if jets.start[0] == 0.0:
        return finish(jets, Outcome.OK)
    search, n = _new_search(equations, jets), jets.inner.states
    root, outcome = invocation.work[OWN_WORK:][:n], Outcome.OK + 0
    if invocation.order > 0:
        copy(root, jets.point)
    elif equations.has_bracket:
        outcome = _search_bracket(search)
    else:
        outcome = _solve_linear(search) if equations.is_linear else _search_from_guess(search)
    copy(jets.point[:n], root)
    if outcome == Outcome.OK and not is_finite(dot(root, root)):
        outcome = Outcome.FAILED + 0
    if outcome == Outcome.OK and jets.order > 0:
        outcome = _differentiate(search)
    report_state(jets, 0, n)
    return finish(jets, outcome)
