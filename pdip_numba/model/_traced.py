"""The callbacks that tracing gives."""

from pdip_numba.derivatives._plan._agreement import Agreement
from pdip_numba.derivatives.scalar._graph import GraphTooLargeError
from pdip_numba.model._plan import DERIVATIVE_OF, Origin, Plan
from pdip_numba.model._rounded import OBJECTIVES, adopt_traced


def add_traced(plan: Plan) -> None:
    definition, given = plan.definition, set(plan.sources)
    names = ["objective", "constraints"] if definition.nonlinear_rows else ["objective"]
    wanted = [name for name in names if not {DERIVATIVE_OF[name], "hessian"} <= given]
    failures = dict.fromkeys(wanted, definition.why_not_traced)
    if wanted and definition.trace:
        failures = _trace(plan, wanted)
    for name, reason in failures.items():
        for derivative in (DERIVATIVE_OF[name], "hessian"):
            plan.origins.setdefault(derivative, Origin("", f"{name} was not traced: {reason}"))
    plan.origins.setdefault("hessian", Origin("", "the exact one is too large"))


def _trace(plan: Plan, names: list[str]) -> dict[str, str]:
    """Add the sources that tracing these functions gives; return why it failed, where it did."""
    from pdip_numba.derivatives.tracing._compile import compile_trace
    from pdip_numba.derivatives.tracing._record import Kinks
    from pdip_numba.derivatives.tracing._trace import trace  # slow to import, and often not needed

    definition = plan.definition
    functions = {name: definition.functions[name] for name in names}
    points = definition.points_near_start(3)
    try:
        found = trace(
            functions,
            points,
            definition.params,
            definition.nonlinear_rows,
            "hessian" not in plan.sources,
        )
        traced = [name for name in names if name not in found.failures]
        missing = {DERIVATIVE_OF[name] for name in traced} | (
            set() if found.failures else {"hessian"}
        )
        missing -= set(plan.sources)
        if not missing:
            return found.failures
        # A value comes from the tape when its derivative does, since they share their work.
        values = {name for name in traced if DERIVATIVE_OF[name] in missing}
        if "hessian" in missing and found.kinks["objective"] == Kinks.LIKELY:
            values.update(OBJECTIVES)
        tape = compile_trace(found, missing | values)
    except GraphTooLargeError:
        return dict.fromkeys(names, "its expression graph is too large")
    adopt_traced(plan, tape.sources(plan.scratch))
    plan.reads, plan.agreement = found.reads, Agreement(found.tests, found.samples)
    for reads in plan.reads:
        reads.close()
    return found.failures
