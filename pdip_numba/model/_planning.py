"""Decide where each of a problem's five callbacks comes from, and build them.

What the user gave is used. What is missing is traced; failing that, it is approximated.
"""

import copy

from pdip_numba.model._approximated import complete
from pdip_numba.model._definition import Definition
from pdip_numba.model._given import add_given
from pdip_numba.model._plan import DOUBLE_NOISE, Origin, Plan
from pdip_numba.model._rounded import adopt_traced
from pdip_numba.model._traced import add_traced


def make_plan(definition: Definition) -> Plan:
    plan = Plan(definition, noise=max(DOUBLE_NOISE, definition.differenced_noise))
    if definition.tape is not None and "gradient" in definition.functions:
        add_given(plan)
        adopt_traced(plan, definition.tape.sources(plan.scratch))
    elif definition.tape is not None:
        plan.sources = definition.tape.sources(plan.scratch)
        plan.origins = dict.fromkeys(plan.sources, Origin("exact", "from the file's expressions"))
        plan.origins.setdefault("hessian", Origin("", "the exact one is too large"))
    else:
        add_given(plan)
        add_traced(plan)
    plan.evaluator = complete(plan)
    return plan


def grown_plan(plan: Plan) -> Plan:
    """After ``Outcome.PATTERN_GREW`` on this thread: the same plan on the larger pattern."""
    larger = copy.copy(plan)
    larger.sources = {name: source.grow() or source for name, source in plan.sources.items()}
    larger.evaluator = complete(larger)
    return larger
