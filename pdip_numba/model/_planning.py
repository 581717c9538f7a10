"""Put a problem's five callbacks together: given, from the planner's trace, or approximated."""

import copy
from collections.abc import Mapping, Set
from functools import partial

from pdip_numba.derivatives._plan._parts import Part, Traced
from pdip_numba.model._approximated import complete
from pdip_numba.model._definition import Definition
from pdip_numba.model._given import add_given
from pdip_numba.model._plan import DERIVATIVE_OF, DOUBLE_NOISE, TOO_COSTLY, Origin, Plan
from pdip_numba.model._smoothed import adopt_traced


def parts_of(definition: Definition) -> list[Part]:
    given, sizes = definition.functions, {"objective": 1, "constraints": definition.nonlinear_rows}
    return [
        Part(name, given[name], (), size, None, DERIVATIVE_OF[name] in given, "hessian" in given)
        for name, size in sizes.items()
        if size
    ]


def make_plan(definition: Definition, reuse: bool = False) -> Plan:
    """Without `reuse`, its bits do not depend on what was solved before."""
    plan = Plan(definition, noise=max(DOUBLE_NOISE, definition.differenced_noise))
    if definition.tape is not None:
        plan.sources = definition.tape.sources(plan.scratch)
        plan.origins = dict.fromkeys(plan.sources, Origin("exact", "from the file's expressions"))
        return _completed(plan, {})
    add_given(plan)
    parts = parts_of(definition)
    lacking = [k for k, part in enumerate(parts) if not (part.has_slopes and part.has_curvature)]
    failures = dict.fromkeys(lacking, definition.why_not_traced)
    if lacking and definition.trace:
        # It is slow to import, and often not needed.
        from pdip_numba.derivatives._plan._planner import Model, plan_traces

        points = partial(definition.points_near_start, 3)
        model = Model(parts, definition.point, points, definition.params, reuse, is_watched=True)
        plan.traced, failures = plan_traces(model)
    if plan.traced is not None:
        parameters = 0 if definition.params is None else len(definition.params)
        adopt_traced(plan, plan.traced.sources(plan.scratch, parameters), plan.traced.structure)
    return _completed(plan, {parts[k].role: why for k, why in failures.items()})


def known_trace(definition: Definition) -> Traced | None:
    """One that gives all the callbacks, if earlier calls have shown the way to it."""
    is_bare = definition.functions.keys() <= DERIVATIVE_OF.keys() and not definition.structures
    if not (is_bare and definition.trace and definition.tape is None):
        return None
    from pdip_numba.derivatives._plan._planner import recall

    parts = parts_of(definition)
    traced = recall(parts, len(definition.point), definition.params)
    return traced if traced and traced.structure.sizes == tuple(p.size for p in parts) else None


def plan_around(
    definition: Definition, traced: Traced | None, names: Set[str], keeps: Set[str] = frozenset()
) -> Plan:
    """For a front that has asked the planner itself, and checks the trace itself.

    The callbacks with these `names` come from the trace. Those that it `keeps` of the given ones
    serve beside them, while the kinks are sharp.
    """
    plan = Plan(definition, noise=max(DOUBLE_NOISE, definition.differenced_noise))
    add_given(plan, skipped=names - keeps)
    if traced is not None and names:
        sources = traced.sources(
            plan.scratch, 0 if definition.params is None else len(definition.params)
        )
        adopt_traced(
            plan,
            {name: sources[name] for name in sources if name in names},
            traced.structure,
        )
    needed = ["objective", "constraints"] if definition.nonlinear_rows else ["objective"]
    untraced = [name for name in needed if DERIVATIVE_OF[name] not in names]
    return _completed(plan, dict.fromkeys(untraced, definition.why_not_traced))


def _completed(plan: Plan, failures: Mapping[str, str]) -> Plan:
    for name, reason in failures.items():
        for derivative in (DERIVATIVE_OF[name], "hessian"):
            plan.origins.setdefault(derivative, Origin("", f"{name} was not traced: {reason}"))
    plan.origins.setdefault("hessian", Origin("", TOO_COSTLY))
    plan.evaluator = complete(plan)
    return plan


def grown_plan(plan: Plan) -> Plan:
    """After ``Outcome.PATTERN_GREW`` on this thread: the same plan on the larger pattern."""
    larger = copy.copy(plan)
    larger.sources = {name: source.grow() or source for name, source in plan.sources.items()}
    larger.evaluator = complete(larger)
    return larger


def without_hessian(plan: Plan) -> Plan:
    """The same plan with an approximation in place of the Hessian that was given."""
    other = copy.copy(plan)
    other.sources = {name: source for name, source in plan.sources.items() if name != "hessian"}
    other.origins = plan.origins | {"hessian": Origin("", "the given one does not fit the values")}
    other.evaluator = complete(other)
    return other
