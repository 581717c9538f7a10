"""Decide where each of a problem's five callbacks comes from, and build them.

What the user gave is used. What is missing is traced; failing that, it is approximated.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Callback, Floats
from pdip_numba.callbacks._interface import Function
from pdip_numba.callbacks._jitted import jitted_source
from pdip_numba.callbacks._model import Evaluator, LinearRows
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._results import Structure, as_floats, is_sparse, lower_triangle
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives._differences import (
    difference_step,
    first_differences,
    second_differences,
)
from pdip_numba.derivatives._graph import GraphTooLargeError
from pdip_numba.derivatives._quasi_newton import quasi_newton
from pdip_numba.derivatives._tape import Tape, make_tape

_DOUBLE_NOISE = float(np.finfo(np.float64).eps)
_SINGLE_NOISE = float(np.finfo(np.float32).eps)
_FEW_VARIABLES = 30  # up to here, differencing exact gradients is worth its evaluations
_DENSE_BFGS_LIMIT = 200
_DERIVATIVE_OF = {"objective": "gradient", "constraints": "jacobian"}


class Origin(NamedTuple):
    """Where a derivative comes from."""

    kind: str  # "given", "exact", "differences", "bfgs" or "limited-memory bfgs"
    reason: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


@dataclass
class Definition:
    """What the user said about a problem's functions, already checked."""

    functions: dict[str, Callable[..., Any]]
    structures: dict[str, Structure]
    linear: LinearRows
    nonlinear_rows: int
    bounds: tuple[Floats, Floats]
    point: Floats  # the start, strictly inside the bounds
    params: Floats | None
    maximize: bool
    trace: bool
    tape: Tape | None = None  # of a problem that was read from a file
    differenced_noise: float = 0.0  # of the values behind given derivatives that are differences

    def call(self, name: str, x: Floats) -> Any:
        arguments: list[Any] = [x.copy()]
        if name == "hessian":
            arguments += [np.cos(np.arange(self.nonlinear_rows)) + 1.5, 1.0]
        if self.params is not None:
            arguments.append(self.params.copy())
        with np.errstate(all="ignore"):
            return self.functions[name](*arguments)

    def points_near_start(self, count: int) -> list[Floats]:
        """The start and `count` - 1 irregular points near it, all inside the bounds."""
        x, (lower, upper) = self.point, self.bounds
        points = [x]
        for k in range(1, count):
            move = 0.1 * np.sin(k + 2.4 * k * np.arange(len(x))) * np.maximum(1.0, abs(x))
            points.append(x + np.clip(move, 0.5 * (lower - x), 0.5 * (upper - x)))
        return points


@dataclass
class Plan:
    """The sources that were given or traced, from which the others follow."""

    definition: Definition
    sources: dict[str, Source] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    scratch: Scratch = field(default_factory=Scratch)
    traced: tuple[tuple[str, Floats, bytes], ...] = ()  # a point and value of each traced function
    noise: float = _DOUBLE_NOISE
    evaluator: Evaluator = field(init=False)

    def grown(self) -> "Plan":
        """After ``Outcome.PATTERN_GREW`` on this thread: the same plan on the larger pattern."""
        larger = copy.copy(self)
        larger.sources = {name: source.grow() or source for name, source in self.sources.items()}
        larger.evaluator = _complete(larger)
        return larger

    def is_stale(self) -> bool:
        """Whether a traced function has changed, as it does when a global that it reads does."""
        return any(
            np.asarray(self.definition.call(name, x), float).tobytes() != value
            for name, x, value in self.traced
        )


def make_plan(definition: Definition) -> Plan:
    plan = Plan(definition, noise=max(_DOUBLE_NOISE, definition.differenced_noise))
    if definition.tape is not None:
        plan.sources = definition.tape.sources(plan.scratch)
        plan.origins = dict.fromkeys(plan.sources, Origin("exact", "from the file's expressions"))
        plan.origins.setdefault("hessian", Origin("", "the exact one is too large"))
    else:
        _add_given(plan)
        _add_traced(plan)
    plan.evaluator = _complete(plan)
    return plan


def _add_given(plan: Plan) -> None:
    """Call each of the user's functions once, to check it and to see what it returns."""
    definition = plan.definition
    n, m = len(definition.point), definition.nonlinear_rows
    takes_params = definition.params is not None
    sizes = {"objective": 1, "constraints": m, "gradient": n}
    for name, function in definition.functions.items():
        if m == 0 and name == "jacobian":
            continue
        sample = definition.call(name, definition.point)
        given = PythonFunction(name, function, takes_params, None, definition.structures.get(name))
        if name not in sizes:
            given.pattern = _first_pattern(given, sample, n if name == "hessian" else m, n)
        given.store(sample, np.zeros(sizes[name] if given.pattern is None else len(given.pattern)))
        room = n + m + (0 if definition.params is None else len(definition.params))
        plan.sources[name] = jitted_source(given, sample, plan.scratch, room) or given.source()
        plan.origins[name] = Origin("given", "the caller supplied it")
        if name in _DERIVATIVE_OF and _is_single_precision(definition, name, sample):
            plan.noise = _SINGLE_NOISE


def _is_single_precision(definition: Definition, name: str, sample: Any) -> bool:
    """By its type; or, if it may be differenced, by values that always fit a float32."""
    if getattr(sample, "dtype", None) == np.float32:
        return True

    def fits(value: Any) -> bool:
        values = as_floats(value, name)
        with np.errstate(over="ignore"):
            return bool((values.astype(np.float32) == values).all())

    if _DERIVATIVE_OF[name] in definition.functions or not fits(sample):
        return False
    irregular = definition.call(name, definition.points_near_start(2)[1])
    return fits(irregular) and not np.array_equal(irregular, sample)


def _first_pattern(given: PythonFunction, sample: Any, rows: int, columns: int) -> Pattern:
    is_hessian = given.name == "hessian"
    if given.structure is not None:
        return given.structure.pattern
    if not is_sparse(sample):
        return Pattern.lower_triangle(rows) if is_hessian else Pattern.full(rows, columns)
    empty = Pattern.of_entries(rows, columns, [], 0)
    row, column, _ = given.entries(sample, empty)
    return empty.with_entries(*(lower_triangle(row, column) if is_hessian else (row, column)))


def _add_traced(plan: Plan) -> None:
    definition, given = plan.definition, set(plan.sources)
    names = ["objective", "constraints"] if definition.nonlinear_rows else ["objective"]
    wanted = [name for name in names if not {_DERIVATIVE_OF[name], "hessian"} <= given]
    failures = dict.fromkeys(wanted, "tracing is turned off")
    if wanted and definition.trace:
        failures = _trace(plan, wanted)
    for name, reason in failures.items():
        for derivative in (_DERIVATIVE_OF[name], "hessian"):
            plan.origins.setdefault(derivative, Origin("", f"{name} was not traced: {reason}"))
    plan.origins.setdefault("hessian", Origin("", "the exact one is too large"))


def _trace(plan: Plan, names: list[str]) -> dict[str, str]:
    """Add the sources that tracing these functions gives; return why it failed, where it did."""
    from pdip_numba.derivatives._tracing import trace  # slow to import, and often not needed

    definition = plan.definition
    functions = {name: definition.functions[name] for name in names}
    points = definition.points_near_start(3)
    try:
        found = trace(functions, points, definition.params, definition.nonlinear_rows)
        traced = [name for name in names if name not in found.failures]
        missing = {_DERIVATIVE_OF[name] for name in traced} | (
            set() if found.failures else {"hessian"}
        )
        missing -= set(plan.sources)
        if not missing:
            return found.failures
        # A value comes from the tape when its derivative does, since they share their work.
        values = {name for name in traced if _DERIVATIVE_OF[name] in missing}
        tape = make_tape(found.graph, found.roots, missing | values, frugal=True)
    except GraphTooLargeError:
        return dict.fromkeys(names, "its expression graph is too large")
    for name, source in tape.sources(plan.scratch).items():
        plan.sources[name] = source
        plan.origins[name] = Origin("exact", "by tracing")
    plan.traced = tuple((k, x, value.tobytes()) for k, (x, value) in found.samples.items())
    return found.failures


def _add_differences(plan: Plan, sources: dict[str, Source], scratch: Scratch) -> float:
    """Difference the first derivatives that are missing, and return their relative error."""
    definition, noise = plan.definition, plan.noise
    is_noisy = definition.differenced_noise > 0
    for name, derivative in _DERIVATIVE_OF.items():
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
) -> Callback:
    """Approximate the Hessian. A quasi-Newton one may come with differences to check it by."""
    n, declared = len(plan.definition.point), plan.definition.structures.get("hessian")
    gradient, jacobian = sources["gradient"], sources["jacobian"]
    assert jacobian.pattern is not None
    differences = Source(Callback())
    if declared or n <= _FEW_VARIABLES:
        pattern = declared.pattern if declared else Pattern.lower_triangle(n)
        noise = max(plan.noise, gradient_noise)
        differences = second_differences(gradient, jacobian, pattern, noise, scratch)
    if declared or (n <= _FEW_VARIABLES and not gradient_noise):
        kind, sources["hessian"] = "differences", differences
    else:
        kind = "bfgs" if n <= _DENSE_BFGS_LIMIT else "limited-memory bfgs"
        sources["hessian"] = quasi_newton(jacobian.pattern, kind != "bfgs", scratch)
    plan.origins["hessian"] = plan.origins["hessian"]._replace(kind=kind)
    return differences.callback


def _complete(plan: Plan) -> Evaluator:
    """Approximate the derivatives that are still missing."""
    definition, scratch, sources = plan.definition, copy.copy(plan.scratch), dict(plan.sources)
    if definition.nonlinear_rows == 0:  # the solver never calls these
        nothing = Source(Callback(), Pattern.full(0, len(definition.point)))
        sources["constraints"] = sources["jacobian"] = nothing
        plan.origins["jacobian"] = Origin("exact", "there are no nonlinear rows")
    derivative_noise = _add_differences(plan, sources, scratch)
    true_hessian = Callback()
    if "hessian" not in sources:
        true_hessian = _add_hessian(plan, sources, scratch, derivative_noise)
    return Evaluator(
        sources=sources,
        linear=definition.linear,
        parameters=0 if definition.params is None else len(definition.params),
        scratch_size=scratch.size,
        maximize=definition.maximize,
        exact_hessian="bfgs" not in plan.origins["hessian"].kind,
        true_hessian=true_hessian,
        value_noise=plan.noise,
        derivative_noise=derivative_noise,
    )
