"""From Python functions to expressions, by calling them on symbolic arrays.

A function runs once in a sandbox (`_sandbox`) on traced values (`_values`), whose
operations (`_numpy`) are written down (`_record`). The recording becomes part of a scalar graph,
or an array program (`_choice`), and is then compared with the real function (`_check`). Whatever
cannot be followed with certainty is refused.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from traceback import walk_tb
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Indices, OwnedArena
from pdip_numba.callbacks._model import Probe
from pdip_numba.callbacks._results import flat_floats, is_nested
from pdip_numba.callbacks._source import Scratch
from pdip_numba.derivatives.arrays._program import ArrayProgram, make_program
from pdip_numba.derivatives.arrays._steps import Columns, Gather, Operand, Recorded
from pdip_numba.derivatives.scalar._graph import Graph, GraphTooLargeError, add_nodes, new_graph
from pdip_numba.derivatives.tracing._check import agrees, program_agrees
from pdip_numba.derivatives.tracing._choice import suits_arrays
from pdip_numba.derivatives.tracing._expansion import expanded
from pdip_numba.derivatives.tracing._guards import run_past_guards
from pdip_numba.derivatives.tracing._long import operand_of
from pdip_numba.derivatives.tracing._reads import Reads
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    Kinks,
    Recording,
    Untraceable,
    cells_for,
    refuse,
    user_place,
)
from pdip_numba.derivatives.tracing._values import Array, cells_of
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.sandbox._sandbox import Sandbox

_Test = Callable[[Floats, Floats], bool]  # whether a recording has these values at these inputs


@dataclass(frozen=True)
class Trace:
    graph: Graph
    roots: Indices  # the objective and then the rows; `graph.zero` where not in the graph
    programs: dict[str, ArrayProgram]  # of the traced functions that are not in the graph
    recorded: dict[str, Recorded]
    kinks: dict[str, Kinks]
    failures: dict[str, str]  # why each function that was not traced was not
    samples: dict[str, tuple[Floats, Floats]]  # a point and the real value of each traced function
    tests: dict[str, _Test]
    reads: list[Reads]  # of each traced function; whoever keeps them closes them
    arena: OwnedArena  # holds the graph's memory


def trace(
    functions: Mapping[str, Callable[..., Any]],
    points: Sequence[Floats],
    params: Floats | None,
    rows: int,
    with_hessian: bool = True,
) -> Trace:
    """Trace "objective" and "constraints", or one of them, and check them at `points`."""
    n, p = len(points[0]), 0 if params is None else len(params)
    recorded, failures, kinks, reads = {}, {}, {}, {name: Reads() for name in functions}
    with np.errstate(all="ignore"):
        for name, function in functions.items():
            token = ACTIVE.set(recording := Recording(n, p, reads[name]))
            try:
                recorded[name] = _record(function, n, params, 1 if name == "objective" else rows)
                kinks[name] = recording.worst_kinks()
            except Untraceable as refusal:
                failures[name] = str(refusal)
            finally:
                ACTIVE.reset(token)
        scalar: dict[str, tuple[Columns, Indices]] = {}
        programs, tests = {}, {}
        for name, own in recorded.items():
            try:
                if suits_arrays(own):
                    is_exact, has_kinks = with_hessian and not failures, kinks[name] == Kinks.LIKELY
                    programs[name] = make_program(own, name == "objective", is_exact, has_kinks)
                    tests[name] = _test_of(programs[name], name, own)
                else:
                    scalar[name] = expanded(own)
                    tests[name] = partial(agrees, scalar[name][0], scalar[name][1].copy())
            except GraphTooLargeError:
                failures[name] = "its derivatives would take too much memory"
        samples = _check(functions, tests, points, params, failures) if tests else {}
    scalar = {name: scalar[name] for name in samples if name in scalar}
    arena = OwnedArena()
    graph = new_graph(arena, n, p, rows, sum(len(columns[0]) for columns, _ in scalar.values()))
    roots = np.full(1 + rows, graph.zero, np.int32)
    for name, (columns, own_roots) in scalar.items():
        add_nodes(graph, *columns, own_roots)
        roots[slice(0, 1) if name == "objective" else slice(1, None)] = own_roots
    programs = {name: programs[name] for name in samples if name in programs}
    kept = [reads[name] for name in samples]
    return Trace(graph, roots, programs, recorded, kinks, failures, samples, tests, kept, arena)


def _test_of(program: ArrayProgram, name: str, recorded: Recorded) -> _Test:
    n, inputs = recorded.variables, np.zeros(recorded.variables + recorded.parameters)
    callback = program.sources(scratch := Scratch(), {name})[name].callback
    probe = Probe(scratch.size, inputs[:n], inputs[n:], (inputs[:n], inputs[:n]))

    def values_at(given: Floats) -> Floats:
        inputs[:] = given
        return probe(callback, recorded.size)

    return partial(program_agrees, values_at)


def _check(
    functions: Mapping[str, Callable[..., Any]],
    tests: Mapping[str, _Test],
    points: Sequence[Floats],
    params: Floats | None,
    failures: dict[str, str],
) -> dict[str, tuple[Floats, Floats]]:
    """Add to `failures` the recordings that differ from their functions; sample the others."""
    trials = [(x, params) for x in points]
    if params is not None:
        shift = 0.05 * np.cos(1.0 + 2.4 * np.arange(len(params)))
        trials.append((points[-1], params + shift * np.where(params == 0.0, 1.0, params)))
    samples: dict[str, tuple[Floats, Floats]] = {}
    for x, values in trials:
        arguments = [x] if values is None else [x, values]
        # A function that was refused is called too: it may write what the other one reads.
        for name, function in functions.items():
            try:
                expected = flat_floats(function(*map(np.copy, arguments)), name).copy()
            except Exception:  # outside its domain, where the solver may never go
                continue
            if name in failures:
                continue
            if not tests[name](np.concatenate(arguments), expected):
                failures[name] = "its trace gives other values, so it may read changing state"
            elif values is params and (name not in samples or np.isfinite(expected).all()):
                samples[name] = x, expected  # the last, as a change may not show at the start
    for name in tests.keys() - samples.keys():
        failures.setdefault(name, "it raised an exception wherever its trace was to be checked")
    return {name: samples[name] for name in functions if name in samples and name not in failures}


def _flat_cells(result: Any) -> Floats:
    """As `flat_floats` lays out a real result."""
    if isinstance(result, tuple | list) and is_nested(result):
        return np.concatenate([_flat_cells(part) for part in result])
    return cells_of(result).reshape(-1)


def _record(function: Callable[..., Any], n: int, params: Floats | None, size: int) -> Recorded:
    """Run the function on traced values."""
    recording, parameters = ACTIVE.get(), 0 if params is None else len(params)
    nodes = [np.arange(n)] if params is None else [np.arange(n), n + np.arange(parameters)]
    cells = run_past_guards(partial(_run, function, nodes))
    if len(cells) != size:
        refuse("its result changed when it was traced", "")
    result: Operand
    if recording.steps and size:
        result = operand_of(cells)
    else:
        result = recording.checked(Gather(recording.nodes_of(cells)), size)
    return Recorded(n, parameters, recording.columns(), recording.steps, result, size)


def _run(function: Callable[..., Any], inputs: list[Any]) -> Floats:
    recording = ACTIVE.get()
    sandbox, recording.last_pivots = Sandbox(recording.reads), []
    try:
        cells = _flat_cells(sandbox.adapt(function)(*(Array(cells_for(k)) for k in inputs)))
        sandbox.require_no_changes()
        if recording.catches_failed_factors and recording.last_pivots:
            # Even a factor that is not used may have been made to test its matrix.
            pivots = Array(np.concatenate(recording.last_pivots))
            cells = cells_of(Array(cells) + np.sum(nan_unless(np.greater(pivots, 0.0))))
    except Exception as error:
        where = user_place(reversed(list(walk_tb(error.__traceback__))))
        if "read-only" in str(error):
            refuse("it writes to an array that outlives the call", where)
        summary = str(error).partition("\n")[0][:120]
        refuse(f"on symbolic values it raised {type(error).__name__}: {summary}", where)
    finally:
        sandbox.release()
    if recording.refusal is not None:  # something swallowed the exception
        refuse(recording.refusal)
    return cells
