"""Run a traced `while` loop, however many rounds it takes."""

from pdip_numba._native import Outcome, kernel
from pdip_numba.derivatives.primitives._routine import Invocation
from pdip_numba.derivatives.routines._jets import (
    Inner,
    copy_packs,
    count_step,
    evaluate,
    finish,
    is_answered,
    new_jets,
    report_state,
    settle,
    start_call,
)

_MOST_ROUNDS = 1_000_000


@kernel
def iterate(inner: Inner, invocation: Invocation) -> int:
    """The body gives the next state. The first entry of a state is whether to go on."""
    if is_answered(inner, invocation):
        return Outcome.OK
    jets = start_call(inner, invocation)
    following, outcome = new_jets(jets, inner.states), Outcome.OK + 0
    while jets.start[0] != 0.0 and jets.point[0] != 0.0 and outcome == Outcome.OK:
        if len(jets.held) > 0:
            settle(jets, 0.0)
        evaluate(jets, inner.body, 0.0, False, following)
        copy_packs(following, jets.point)
        outcome = count_step(jets, _MOST_ROUNDS)
    report_state(jets, 0, inner.states)
    return finish(jets, outcome)
