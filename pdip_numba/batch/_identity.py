"""What tells one batch from another, so that a checkpoint is resumed only by the same call."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.batch._captures import capture_digests, digest
from pdip_numba.batch._columns import Chunk
from pdip_numba.batch._instances import Instances
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.model._definition import Definition
from pdip_numba.model._named_functions import NamedFunction
from pdip_numba.model._prepared import PreparedProblem
from pdip_numba.options import Options
from pdip_numba.problem import Problem, prepared
from pdip_numba.result import Status
from pdip_numba.solving._analysis import Wanted

Identity = dict[str, dict[str, Any]]  # for the problem, inputs and options: a value by name

_RESULTS_TO_PROVE = 4  # of each chunk
_SAMPLE_BITS = 36  # of a sampled value's 53; machines may differ in the last few


def identify(problem: Problem, instances: Instances, options: Options, wanted: Wanted) -> Identity:
    identity = identify_prepared(prepared(problem), instances, options)
    if problem._forms is not None:
        identity["problem"]["names and shapes"] = digest(*(k.description() for k in problem._forms))
    for name, selection in zip(("covariance", "sensitivity"), wanted):
        if selection is not None:
            identity["options"][name] = digest(selection.places)
    return identity


def identify_prepared(problem: PreparedProblem, instances: Instances, options: Options) -> Identity:
    values = digest(instances.shared, instances.positions)
    for table in instances.tables():
        values = digest(values, table)
    return {
        "problem": _describe_problem(problem, instances.first_params()),
        "inputs": {"count": instances.count, "values": values},
        "options": _changed_options(options),
    }


def differences(ours: Identity, theirs: Identity) -> list[str]:
    """Phrases like ``options (tol)``, for each part that differs."""
    phrases = []
    for part, mine in ours.items():
        other = theirs.get(part, {})
        names = [name for name in sorted(mine | other) if mine.get(name) != other.get(name)]
        if names:
            phrases.append(f"{part} ({', '.join(names[:4])}{', ...' if len(names) > 4 else ''})")
    return phrases


def holds_solutions_of(problem: Problem, chunk: Chunk) -> bool:
    """Whether a few of these results have this problem's values, and are stationary if solved."""
    columns, is_smooth = chunk.columns, not prepared(problem).plan().evaluator.has_kinks
    for k in np.flatnonzero(np.isfinite(columns["fun"]))[:_RESULTS_TO_PROVE]:
        x, y, z = (columns[name][k].copy() for name in "xyz")
        gradient, jacobian = problem.gradient(x), problem.jacobian(x)
        now = np.append(problem.objective(x), problem.constraints(x))
        terms = abs(now) + np.append(abs(gradient) @ abs(x), abs(jacobian) @ abs(x))
        then = np.append(columns["fun"][k], columns["constraint_values"][k])
        if (abs(now - then) > 1e-11 * (1.0 + terms)).any():
            return False
        if is_smooth and columns["status"][k] == Status.OPTIMAL:
            residual = (-gradient if problem.maximize else gradient) + y @ jacobian + z
            size = max(1.0, np.nanmax(abs(gradient) + abs(y) @ abs(jacobian)))
            if (abs(residual) > size * max(1e-6, 100.0 * columns["optimality"][k])).any():
                return False
    return True


def sample(definition: Definition, name: str, x: Floats) -> Floats:
    """What a user's function returns at `x`, as a vector; empty if it fails there."""
    try:
        value = definition.call(name, x)
        return as_floats(value.tocoo().data if is_sparse(value) else value, name).flatten()
    except Exception:
        return np.zeros(0)


def start_values(definition: Definition) -> dict[str, Floats]:
    return {name: sample(definition, name, definition.point) for name in definition.functions}


def _changed_options(options: Options) -> dict[str, Any]:
    """Defaults are left out, so that a release with a new option opens older checkpoints."""
    changed = {}
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        if value != field.default and field.name != "threads":  # which changes no result
            changed[field.name] = value if isinstance(value, str) else repr(float(value))
    return changed


def _describe_problem(model: PreparedProblem, first_params: Floats) -> dict[str, str]:
    definition = model.definition
    linear, tape = definition.linear, definition.tape
    sizes = (model.variables, model.rows, definition.nonlinear_rows)
    parts = {
        "sizes and flags": digest(*sizes, definition.maximize, definition.trace),
        "start and limits": digest(model.inputs, model.start_multipliers),
        "linear rows": digest(linear.pattern.keys, linear.values),
    }
    for name, structure in definition.structures.items():
        parts[f"{name}_structure"] = digest(structure.pattern.keys, structure.position)
    if tape is not None:
        arrays = [tape.arrays[name] for name in sorted(tape.arrays)]
        for _, result in sorted(tape.results.items()):
            arrays += [result.node, result.factor]
            arrays += [] if result.pattern is None else [result.pattern.keys]
        parts["expressions"] = digest(*arrays)
    # The user's own code tells problems apart. Ours around it may change with a release.
    functions = {
        name: function.function if isinstance(function, NamedFunction) else function
        for name, function in definition.functions.items()
    }
    sampled = _sampled_values(definition, first_params)
    return parts | sampled | code_and_constants(functions, definition)


def _sampled_values(definition: Definition, first_params: Floats) -> dict[str, str]:
    """These notice what reading the code cannot: data in files, libraries or machine code."""
    variants = [definition]
    if definition.params is not None and np.isfinite(first_params).all():
        variants.append(dataclasses.replace(definition, params=first_params))
    points, parts = definition.points_for_digests(3), {}
    for name in definition.functions:
        values = np.concatenate([sample(d, name, x) for d in variants for x in points])
        mantissa, exponent = np.frexp(np.nan_to_num(values, nan=3e300, posinf=2e300, neginf=-2e300))
        rounded = np.ldexp(np.round(mantissa * 2.0**_SAMPLE_BITS), exponent - _SAMPLE_BITS - 1)
        parts[f"values of {name}"] = digest(rounded + 0.0)  # which turns -0.0 into 0.0
    return parts


def code_and_constants(given: Mapping[str, Any], definition: Definition) -> dict[str, str]:
    """A captured value that a call changes is a counter, a cache or a buffer, and is left out."""
    before = capture_digests(given)
    start, other = definition.points_near_start(2)
    fresh_point = start + np.random.default_rng().random() * (other - start)  # in no cache yet
    for name in definition.functions:
        sample(definition, name, fresh_point)
    after = capture_digests(given)
    changing = {path for path in before | after if before.get(path) != after.get(path)}

    def is_constant(path: str) -> bool:
        holders = {path[:k] for k, letter in enumerate(path) if letter in ".["}
        return path not in changing and changing.isdisjoint(holders)

    return {path: value for path, value in before.items() if is_constant(path)}
