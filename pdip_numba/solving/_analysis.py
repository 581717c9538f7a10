"""The Python side of `ipm._sensitivity`: what is wanted, its memory, and its layout."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats, Longs, Outcome, take_exception
from pdip_numba.callbacks._model import Probe
from pdip_numba.ipm._sensitivity import HEAD, Analysis, Degeneracy, analyse
from pdip_numba.model._forms import Form, Forms
from pdip_numba.model._plan import Plan
from pdip_numba.reporting._messages import Labels
from pdip_numba.solving._engine import Engine

FLAT_IF_EXACT = 1e-12  # the least eigenvalue, relative, that an exact Hessian can tell from 0
_REASONS = {
    Degeneracy.WEAKLY_ACTIVE: "{which} is at a limit with a zero multiplier",
    Degeneracy.FLAT: "the solution is not isolated, as the objective is flat in some direction",
    Degeneracy.DEPENDENT: "the active rows and bounds are linearly dependent",
    Degeneracy.KINK: "the solution lies on a kink",
    Degeneracy.INACCURATE: "its Newton system could not be solved accurately",
    Degeneracy.UNAVAILABLE: "a derivative is not finite there, or its Newton system is singular",
}


class Selection(NamedTuple):
    """Some of the variables or the parameters."""

    form: Form
    places: Longs


def selection(form: Form, wanted: Any, what: str) -> Selection | None:
    """From True, False, a name or a list of names. True leaves out indices and masks."""
    if wanted is None or isinstance(wanted, bool | np.bool_):
        if not wanted:
            return None
        if not form.is_named:
            return Selection(form, np.arange(form.size, dtype=np.int64))
        wanted = [name for name, part in form.parts.items() if part.dtype == "float"]
    if not isinstance(wanted, Iterable):
        raise TypeError(f"{what} must be True, False or a list of names, not {wanted!r}")
    return Selection(*form.select([wanted] if isinstance(wanted, str) else wanted, what))


class Wanted(NamedTuple):
    """The variables of the covariance and the parameters of the sensitivities, if any."""

    variables: Selection | None = None
    parameters: Selection | None = None

    @classmethod
    def read(cls, forms: Forms, covariance: Any, sensitivity: Any) -> "Wanted":
        parameters = selection(forms.params, sensitivity, "sensitivity")
        if parameters is not None and parameters.form.size == 0:
            raise ValueError(
                "the problem has no params to differentiate with respect to"
                + " (arrays of integers are left out, unless they are named)"
                * bool(forms.params.size)
            )
        return cls(selection(forms.x, covariance, "covariance"), parameters)

    def arrays(self, n: int, m: int) -> dict[str, tuple[tuple[int, ...], slice]]:
        """The shape of each, and its place in the kernel's output."""
        shapes: dict[str, tuple[int, ...]] = {"degeneracy": (), "weak_limit": ()}
        if self.variables is not None:
            shapes["covariance"] = (self.variables.form.size,) * 2
        if self.parameters is not None:
            count = self.parameters.form.size
            shapes |= {"dx_dparams": (n, count), "df_dparams": (count,), "dy_dparams": (m, count)}
        ends = [0, *itertools.accumulate(map(math.prod, shapes.values()))]
        assert ends[2] == HEAD
        return {k: (shapes[k], slice(*ends[i : i + 2])) for i, k in enumerate(shapes)}

    def size(self, n: int, m: int) -> int:
        return int(max(place.stop for _, place in self.arrays(n, m).values()))


def require_second_derivatives(plan: Plan, what: str) -> None:
    if not (plan.evaluator.exact_hessian or plan.evaluator.true_hessian.function):
        raise ValueError(
            f"{what} needs second derivatives, and this problem's are quasi-Newton: "
            "give hessian or hessian_structure, or make the functions traceable"
        )


def hessian_error(plan: Plan) -> float:
    """Relative, of the Hessian that is not quasi-Newton."""
    if plan.origins["hessian"].kind in ("given", "exact"):
        return FLAT_IF_EXACT
    return float(10.0 * max(plan.noise, plan.evaluator.derivative_noise) ** 0.5)


def new_analysis(plan: Plan, wanted: Wanted) -> Analysis:
    evaluator, pattern = plan.evaluator, plan.evaluator.pattern("jacobian")
    n, nothing = pattern.columns, np.zeros(0)
    probe = Probe(
        evaluator.scratch_size, np.zeros(n), np.zeros(evaluator.parameters), (nothing,) * 2
    )
    probe.request.jacobian = np.zeros(len(pattern))
    variables, parameters = (np.zeros(0, np.int64) if k is None else k.places for k in wanted)
    return Analysis(
        variables=variables,
        parameters=parameters,
        relative_step=(evaluator.derivative_noise or evaluator.value_noise) ** (1 / 3),
        hessian_error=hessian_error(plan),
        has_kinks=evaluator.has_kinks,
        probe=probe.request,
        **{name: np.zeros(1 + n + pattern.rows) for name in ("above", "below", "change")},
        curvature=np.zeros(n),
        is_held=np.zeros(n + evaluator.model.rows),
    )


def run_analysis(engine: Engine, wanted: Wanted, out: Floats) -> None:
    """For the run that the engine has just ended."""
    while True:
        analysis = new_analysis(engine.plan, wanted)
        analysis.out = out
        outcome = analyse(engine.ws, analysis)
        if outcome == Outcome.RAISED:
            raise take_exception()
        if outcome != Outcome.PATTERN_GREW:
            return
        engine.fit_grown_pattern()


def describe_degeneracy(faults: int, weak_limit: int, labels: Labels) -> str:
    n, j = labels.n, int(weak_limit)
    which = "" if j < 0 else labels.variable(j) if j < n else labels.row(j - n)
    return "; ".join(text.format(which=which) for k, text in _REASONS.items() if int(faults) & k)
