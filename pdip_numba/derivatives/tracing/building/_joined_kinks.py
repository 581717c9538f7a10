"""One list of kinks for the solver, when the objective and the rows each have their own."""

from dataclasses import replace

from pdip_numba._native import Callback, Outcome, Record, call, compiled_callback, copy, kernel
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._source import Kinks, Scratch, Source


class _Share(Record):
    callback: Callback
    first: int  # of its kinks, among all
    count: int
    scratch_start: int


class _Both(Record):
    first: Callback
    second: Callback
    count: int  # of the first


@kernel
def _call_with_share(share: _Share, request: Request) -> int:
    every, count = request.smoothing, share.count
    if len(every) > 0:
        request.smoothing = request.scratch[share.scratch_start :][: 2 * count]
        copy(every[share.first :][:count], request.smoothing)
        copy(every[len(every) // 2 + share.first :][:count], request.smoothing[count:])
    outcome = call(share.callback.function, share.callback.context, request)
    request.smoothing = every
    return outcome


@kernel
def _list_arguments(both: _Both, request: Request) -> int:
    out = request.out
    outcome = call(both.first.function, both.first.context, request)
    request.out = out[both.count :]
    if outcome == Outcome.OK:
        outcome = call(both.second.function, both.second.context, request)
    request.out = out
    return outcome


def with_joined_kinks(parts: list[dict[str, Source]], scratch: Scratch) -> list[dict[str, Source]]:
    """`parts` are the sources of one or two tapes or programs."""
    kinks = [own for part in parts if part and (own := next(iter(part.values())).kinks)]
    if len(kinks) < 2:
        return parts
    start = scratch.claim(2 * max(own.count for own in kinks))

    def shared(callback: Callback, side: int) -> Callback:
        first, count = side * kinks[0].count, kinks[side].count
        share = _Share(callback=callback, first=first, count=count, scratch_start=start)
        return compiled_callback(_call_with_share, share)

    first, second = (shared(own.arguments, side) for side, own in enumerate(kinks))
    both = _Both(first=first, second=second, count=kinks[0].count)
    joined = Kinks(sum(own.count for own in kinks), compiled_callback(_list_arguments, both))
    return [
        {k: replace(v, callback=shared(v.callback, side), kinks=joined) for k, v in part.items()}
        for side, part in enumerate(parts)
    ]
