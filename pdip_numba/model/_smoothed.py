"""A kinked objective whose gradient was given. Only its trace can smooth the kinks."""

import dataclasses

from pdip_numba._native import Callback, Record, call, compiled_callback, kernel
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._source import Source
from pdip_numba.derivatives._plan._parts import Structure
from pdip_numba.model._plan import Origin, Plan

OBJECTIVES = frozenset({"objective", "gradient"})


class _Either(Record):
    sharp: Callback
    smoothed: Callback


@kernel
def _call_either(either: _Either, request: Request) -> int:
    callback = either.smoothed if len(request.smoothing) > 0 else either.sharp
    return call(callback.function, callback.context, request)


def adopt_traced(plan: Plan, traced: dict[str, Source], structure: Structure) -> None:
    """Use these sources. A given gradient and its objective serve while the kinks are sharp."""
    is_given = "gradient" in plan.sources
    origin = Origin("exact", "; ".join(["by tracing", *structure.remarks]))
    plan.structure = structure
    for name, source in traced.items():
        if not (is_given and name in OBJECTIVES):
            plan.sources[name], plan.origins[name] = source, origin
        elif source.kinks is not None:
            given = plan.sources[name]
            either = _Either(sharp=given.callback, smoothed=source.callback)
            plan.sources[name] = dataclasses.replace(
                given, callback=compiled_callback(_call_either, either), kinks=source.kinks
            )
