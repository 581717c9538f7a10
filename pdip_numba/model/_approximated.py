"""The callbacks that are neither given nor traced: differences and quasi-Newton Hessians."""

import copy

from pdip_numba._native import Callback
from pdip_numba.callbacks._interface import Function
from pdip_numba.callbacks._model import Evaluator
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import Kinks, Scratch, Source
from pdip_numba.derivatives.approximate._differences import (
    difference_step,
    first_differences,
)
from pdip_numba.derivatives.approximate._quasi_newton import quasi_newton
from pdip_numba.derivatives.approximate._second_differences import second_differences
from pdip_numba.derivatives.approximate._value_hessian import value_hessian
from pdip_numba.model._plan import DERIVATIVE_OF, TOO_COSTLY, Origin, Plan

_FEW_VARIABLES = 30  # up to here, differencing exact gradients is worth its evaluations
_DENSE_BFGS_LIMIT = 200
_ERROR_OF_A_CALL = 1e-10  # in the differences of an external function
_NO_KINKS = Kinks(0, Callback())


def _add_differences(plan: Plan, sources: dict[str, Source], scratch: Scratch) -> float:
    """Difference the first derivatives that are missing, and return their relative error."""
    definition, noise = plan.definition, plan.noise
    is_noisy = definition.differenced_noise > 0
    for name, derivative in DERIVATIVE_OF.items():
        if derivative not in sources:
            declared = definition.structures.get(derivative)
            rows = 1 if name == "objective" else definition.nonlinear_rows
            pattern = declared.pattern if declared else Pattern.full(rows, len(definition.point))
            function = Function[name.upper()]
            sources[derivative] = first_differences(
                sources[name], function, pattern, noise, scratch
            )
            plan.origins[derivative] = plan.origins[derivative]._replace(kind="differences")
            is_noisy = True
    return noise / difference_step(noise) if is_noisy else 0.0


def _add_hessian(
    plan: Plan, sources: dict[str, Source], scratch: Scratch, gradient_noise: float
) -> tuple[Callback, Callback]:
    """Approximate the Hessian. Returns the differences and the updates, where there are any."""
    n, declared = len(plan.definition.point), plan.definition.structures.get("hessian")
    gradient, jacobian = sources["gradient"], sources["jacobian"]
    assert jacobian.pattern is not None
    differences = updates = Source(Callback())
    has_only_values = all(
        plan.origins[name].kind == "differences"
        for name in ("gradient", "jacobian")[: 1 + (jacobian.pattern.rows > 0)]
    )
    if has_only_values and not declared and n <= _FEW_VARIABLES:
        values, shape = (sources["objective"], sources["constraints"]), (jacobian.pattern.rows, n)
        differences = value_hessian(*values, shape, plan.noise, scratch)
    elif declared or n <= (_FEW_VARIABLES if gradient_noise else _DENSE_BFGS_LIMIT):
        pattern = declared.pattern if declared else Pattern.lower_triangle(n)
        # Differences of differences are second differences of the values, with their own best step.
        noise = plan.noise**0.5 if gradient_noise else plan.noise
        differences = second_differences(gradient, jacobian, pattern, noise, scratch)
    is_differenced = declared or (n <= _FEW_VARIABLES and not gradient_noise)
    # Calls of Python are dear, and so is a trace whose own Hessian was left out. There the solver
    # begins with updates, which need no calls.
    is_dear = (
        gradient.needs_python
        or jacobian.needs_python
        or plan.origins["hessian"].reason == TOO_COSTLY
    )
    if not is_differenced or (not declared and is_dear):
        updates = quasi_newton(jacobian.pattern, n > _DENSE_BFGS_LIMIT, scratch)
    kind = "bfgs" if n <= _DENSE_BFGS_LIMIT else "limited-memory bfgs"
    kind, sources["hessian"] = ("differences", differences) if is_differenced else (kind, updates)
    plan.origins["hessian"] = plan.origins["hessian"]._replace(kind=kind)
    return differences.callback, updates.callback


def _describe_approximations(plan: Plan) -> tuple[str, ...]:
    origins = {name: plan.origins[name] for name in ("gradient", "jacobian", "hessian")}
    return tuple(
        f"{name:<11} approximated by {origin}"
        for name, origin in origins.items()
        if origin.kind not in ("given", "exact")
    )


def complete(plan: Plan) -> Evaluator:
    """Approximate the derivatives that are still missing."""
    definition, scratch, sources = plan.definition, copy.copy(plan.scratch), dict(plan.sources)
    if definition.nonlinear_rows == 0:  # the solver never calls these
        nothing = Source(Callback(), Pattern.full(0, len(definition.point)))
        sources["constraints"] = sources["jacobian"] = nothing
        plan.origins["jacobian"] = Origin("exact", "there are no nonlinear rows")
    derivative_noise = _add_differences(plan, sources, scratch)
    true_hessian = updated_hessian = Callback()
    if "hessian" not in sources:
        true_hessian, updated_hessian = _add_hessian(plan, sources, scratch, derivative_noise)
    gave_derivatives = definition.joined_from_users
    if gave_derivatives is None:
        gave_derivatives = not definition.functions.keys() <= DERIVATIVE_OF.keys()
    is_opaque = any(
        origin.kind == "given" for name, origin in plan.origins.items() if name in DERIVATIVE_OF
    )
    return Evaluator(
        sources=sources,
        linear=definition.linear,
        parameters=0 if definition.params is None else len(definition.params),
        scratch_size=scratch.size,
        maximize=definition.maximize,
        exact_hessian="bfgs" not in plan.origins["hessian"].kind,
        true_hessian=true_hessian,
        updated_hessian=updated_hessian,
        is_opaque=is_opaque or plan.calls_out,
        is_inexact=bool(true_hessian.function or updated_hessian.function or derivative_noise)
        or any(sources[name].needs_python for name in DERIVATIVE_OF),
        has_kinks=definition.joined_has_kinks or any(s.has_kinks for s in sources.values()),
        kinks=sources["objective"].kinks or sources["constraints"].kinks or _NO_KINKS,
        has_given_derivatives=gave_derivatives,
        approximations=_describe_approximations(plan),
        value_noise=plan.noise,
        derivative_noise=max(derivative_noise, _ERROR_OF_A_CALL * plan.calls_out),
    )
