"""What an integration is asked for and how far it is, and the arithmetic that its methods share."""

from pdip_numba._native import (
    Floats,
    Indices,
    Record,
    copy,
    is_finite,
    kernel,
    larger,
    larger_magnitude,
    max_norm,
)
from pdip_numba._native.packs import PACK, load, store, times_plus, zeros
from pdip_numba.derivatives.routines._band import Band
from pdip_numba.derivatives.routines._bracket import Bracket
from pdip_numba.derivatives.routines._jets import Inner, Jets, evaluate, refresh, settle
from pdip_numba.derivatives.routines._methods import Method, Weights

# Sensitivities are held less tightly than states, so that they seldom choose the step: then a pass
# with them and a pass without take the same steps.
_SENSITIVITY_SLACK = 100.0
_NEGLIGIBLE_STEP = 1e-6  # of the span; across a singular slope no step is short enough


class Integration(Record):
    """`inner.start` goes on with the first time and the `times` times at which results are wanted.

    The results are the `shown` first states at each time. With events, there follow the time at
    the end, whether an event ended it, and for each event its count, and then the time and the
    state at its last occurrence and at each of the first `occurrences`.
    """

    inner: Inner
    shown: int
    times: int
    is_quadrature: bool  # the body does not read the state
    method: Method  # to start with
    stiff_method: Method  # not set where its factors would be too large
    place: Indices  # of each state in the band matrix
    half_width: int
    relative: float  # tolerances
    absolute: Floats
    longest_step: float
    fewest_steps: int
    most_steps: int
    samples: int  # of the switches' arguments, in each step
    # The first switches are events. Each fires as it falls, or if `is_two_way` as it rises too.
    is_two_way: Indices
    ends_after: Indices  # this many occurrences, or 0 for never
    occurrences: int


class Stiff(Record):
    """What the implicit method needs."""

    real: Band
    first_pair: Band
    second_pair: Band
    residuals: Floats
    transformed: Floats
    sides: Floats


class Progress(Record):
    """Vectors of jets, mostly. The time is a jet too: its row is in `jets.point`."""

    task: Integration
    jets: Jets
    method: Method
    time: float
    step: float  # negative when going backwards
    span: float
    state: Floats
    new_state: Floats
    slopes: Floats  # of each stage
    has_first_slope: bool
    dense: Floats  # the coefficients of this step's polynomial
    has_dense: bool
    zero: Floats
    spare: Floats
    other_spare: Floats
    weights: Floats  # 1 over each state's tolerance
    sizes: Floats  # of the weighted sensitivities to each input: the largest so far
    new_sizes: Floats
    time_row: Floats
    shift: Floats  # a row: the derivatives of a share of the step
    arguments: Floats  # of the switches
    far_arguments: Floats
    saved: Floats  # the switches' values and limits
    bracket: Bracket
    queue: Indices  # the times, in order
    reported: int
    counts: Indices  # of each event
    is_implicit: bool
    stiff: Stiff
    fastest_rate: float  # about the largest eigenvalue, when the explicit method last stepped
    misfits: int  # steps lately that the other method would have suited
    last_step: float  # of the implicit method, if `dense` is still that step's; or 0


@kernel
def combine(
    weights: Weights, row: int, factor: float, vectors: Floats, base: Floats, out: Floats
) -> None:
    """``out = base + factor * (weights[row] @ vectors)``, for vectors as long as `base`."""
    size, first, last = len(base), weights.start[row], weights.start[row + 1]
    stage, value = weights.stage, weights.value
    for lane in range(0, size - PACK, 2 * PACK):  # two sums at a time share the look-ups
        total = other = zeros()
        for k in range(first, last):
            at = stage[k] * size + lane
            total = times_plus(value[k], load(vectors, at), total)
            other = times_plus(value[k], load(vectors, at + PACK), other)
        store(out, lane, times_plus(factor, total, load(base, lane)))
        store(out, lane + PACK, times_plus(factor, other, load(base, lane + PACK)))
    if size & PACK:
        total, lane = zeros(), size - PACK
        for k in range(first, last):
            total = times_plus(value[k], load(vectors, stage[k] * size + lane), total)
        store(out, lane, times_plus(factor, total, load(base, lane)))


@kernel(rare=True)
def _slope_beyond_switch(progress: Progress, time: float, out: Floats) -> None:
    """A branch may be undefined past its switch, as ``sqrt(max(u, 0))`` is. Take the other."""
    jets, saved, count = progress.jets, progress.saved, len(progress.jets.held)
    copy(jets.held, saved)
    copy(jets.low, saved[count:])
    copy(jets.high, saved[2 * count :])
    settle(jets, time)
    evaluate(jets, jets.inner.body, time, True, out)
    copy(saved[:count], jets.held)
    copy(saved[count : 2 * count], jets.low)
    copy(saved[2 * count :], jets.high)
    refresh(jets)


@kernel
def slope_at(progress: Progress, share: float, out: Floats) -> None:
    """The right side at `jets.point`, this far through the step."""
    jets, time = progress.jets, progress.time + share * progress.step
    evaluate(jets, jets.inner.body, time, True, out)
    if len(jets.held) > 0 and not is_finite(max_norm(out[: jets.inner.states])):
        _slope_beyond_switch(progress, time, out)


@kernel
def evaluate_stage(progress: Progress, stage: int, out: Floats) -> None:
    method = progress.method
    point = progress.jets.point
    combine(method.stages, stage, progress.step, progress.slopes, progress.state, point)
    slope_at(progress, method.nodes[stage], out)


@kernel
def set_error_weights(progress: Progress) -> None:
    task, jets, new = progress.task, progress.jets, progress.new_state
    n, rows = jets.inner.states, new[jets.size - jets.inner.states * jets.width :]
    for i in range(n):
        size = larger(abs(new[i]), abs(progress.state[i]))
        progress.weights[i] = 1.0 / (task.absolute[i] + task.relative * size)
    for a in range(len(progress.sizes)):
        size = progress.sizes[a]
        for i in range(n):
            size = larger(size, abs(rows[i * jets.width + a]) * progress.weights[i])
        progress.new_sizes[a] = size


@kernel
def error_norm(progress: Progress, error: Floats) -> float:
    """The largest error of a state or a sensitivity, as a share of what is allowed."""
    jets, norm = progress.jets, 0.0
    n, rows = jets.inner.states, error[jets.size - jets.inner.states * jets.width :]
    for i in range(n):
        norm = larger_magnitude(norm, error[i] * progress.weights[i])
    if abs(progress.step) > _NEGLIGIBLE_STEP * progress.span:
        for a in range(len(progress.sizes)):
            worst = 0.0
            for i in range(n):
                worst = larger(worst, abs(rows[i * jets.width + a]) * progress.weights[i])
            allowed = _SENSITIVITY_SLACK * progress.task.relative * progress.new_sizes[a]
            if allowed > 0.0:
                norm = larger(norm, worst / allowed)
    return norm
