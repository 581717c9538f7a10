"""Say how a fit ended: SciPy's status, and words that name the parameters at fault."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.fitting._single import SingleFit
from pdip_numba.fitting.local._attempt import Attempt
from pdip_numba.fitting.local._covariance import Finding
from pdip_numba.fitting.search._recovery import runaways
from pdip_numba.ipm._codes import Cause, Status
from pdip_numba.ipm.trust_region._stopping import Test

SEARCHED = "The fit from the given start failed or degenerated, so this one comes from a search."
TOO_FEW = "There are too few points."
_MOST_NAMES = 6
_MINPACK_CODES = {1: 4, 2: 1, 3: 2}  # its numbers for gtol, ftol and xtol
_SUCCESSES = {
    1: "`gtol` termination condition is satisfied.",
    2: "`ftol` termination condition is satisfied.",
    3: "`xtol` termination condition is satisfied.",
}
_AS_GOOD = "The cost has stopped falling, and the fit is as good as can be told."
_STALLED = "No step lowers the cost, short of a minimum. Change the start, or check jac."
_NOISY = "No step lowers the cost. The model may be too noisy to difference; see diff_step."


def parameter_names(f: Any, n: int) -> list[str]:
    """Those of ``f(x, a, b, *rest)``: a, b, rest[0] and so on."""
    try:
        parameters = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # some builtins have no signature
        parameters = []
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    names = [p.name for p in parameters if p.kind in kinds][1 : n + 1]
    rest = next((p.name for p in parameters if p.kind == p.VAR_POSITIONAL), "p")
    return names + [f"{rest}[{k}]" for k in range(n - len(names))]


def listed(names: Sequence[str], flags: Any) -> str:
    chosen = [names[j] for j in np.flatnonzero(flags).tolist()]
    if len(chosen) > _MOST_NAMES:
        chosen[_MOST_NAMES - 1 :] = [f"{len(chosen) - _MOST_NAMES + 1} more"]
    return " and ".join([", ".join(chosen[:-1]), chosen[-1]] if len(chosen) > 1 else chosen)


def undetermined(attempt: Attempt, start: Floats, names: Sequence[str], jumps: Any = ()) -> str:
    """A sentence about the parameters that the data do not determine; empty if there are none."""
    findings = attempt.findings
    if not findings.any():
        return ""
    is_running, is_idle = runaways(attempt, start), findings == Finding.NO_EFFECT
    is_jump = is_idle & np.isin(np.arange(len(findings)), jumps)
    reasons = (
        (
            is_jump,
            "enters only through a jump, which has no slope to follow",
            "enter only through jumps, which have no slope to follow",
        ),
        (is_running & ~is_jump, "runs off to infinity", "run off to infinity"),
        (is_idle & ~is_running & ~is_jump, "has no effect here", "have no effect here"),
        (
            ~is_idle & ~is_running & (findings != 0),
            "cannot be told from the others",
            "can make up for each other",
        ),
    )
    parts = [
        f"{listed(names, flags)} {one if flags.sum() == 1 else many}"
        for flags, one, many in reasons
        if flags.any()
    ]
    return f"The data do not determine every parameter: {'; '.join(parts)}."


def undetermined_in_batch(names: Sequence[str], flags: np.ndarray, jumps: Any) -> str:
    is_jump = flags & np.isin(np.arange(len(flags)), jumps)
    aside = f" Only a jump, which has no slope to follow, depends on {listed(names, is_jump)}."
    return f"The data do not determine {listed(names, flags)}.{aside if is_jump.any() else ''}"


def status_of(fit: SingleFit, meets_gtol: bool = False) -> int:
    """That of `least_squares`. SciPy has no code for most failures; its -1 is "improper input"."""
    status = fit.attempt.status
    if fit.success:
        return 1 if meets_gtol else 3 if fit.attempt.test == Test.STEP else 2
    return 0 if status == Status.ITERATION_LIMIT else -2 if status == Status.STOPPED else -1


def minpack_status(status: int) -> int:
    return _MINPACK_CODES[status]


def remarks(fit: SingleFit, names: Sequence[str]) -> str:
    """What must be said of a success; empty if there is nothing."""
    parts = (SEARCHED * fit.is_from_search, undetermined(fit.attempt, fit.start, names, fit.jumps))
    return " ".join(filter(None, parts))


def message_of(fit: SingleFit, status: int, names: Sequence[str], limit: str) -> str:
    """`limit` is the argument that limits the evaluations."""
    ending = _ending(fit, status, names, limit)
    return f"{ending} {remarks(fit, names)}".rstrip() if fit.success and names else ending


def _ending(fit: SingleFit, status: int, names: Sequence[str], limit: str) -> str:
    attempt = fit.attempt
    if fit.success:
        return (
            _AS_GOOD if attempt.status == Status.ACCEPTABLE and status == 2 else _SUCCESSES[status]
        )
    if attempt.status == Status.STOPPED:
        return "`callback` raised `StopIteration`."
    if attempt.status == Status.ITERATION_LIMIT and (most := fit.goal.most_evaluations):
        text = f"The maximum number of function evaluations is exceeded ({limit}={most})."
    elif attempt.status == Status.ITERATION_LIMIT:
        most = fit.goal.options.max_iter
        text = f"The default limit of {most} iterations is reached; {limit} replaces it."
    elif attempt.status == Status.STALLED and not fit.labels.m:
        is_noisy = attempt.cause == Cause.NOISE or fit.origin.startswith("differences")
        text = _NOISY if is_noisy else _STALLED
    else:
        return fit.result.message
    has_grown = abs(attempt.x) > 1e3 * np.where(fit.start == 0.0, 1.0, abs(fit.start))
    return (
        f"{text} {listed(names, has_grown)} may be running off to infinity."
        if has_grown.any()
        else text
    )
