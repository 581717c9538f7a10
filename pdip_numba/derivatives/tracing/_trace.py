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
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats, Indices, OwnedArena
from pdip_numba.callbacks._model import Probe
from pdip_numba.callbacks._results import flat_floats, is_nested
from pdip_numba.callbacks._source import Scratch
from pdip_numba.derivatives.arrays._program import ArrayProgram, make_program
from pdip_numba.derivatives.arrays._steps import Columns, Gather, Operand, Recorded
from pdip_numba.derivatives.scalar._graph import Graph, GraphTooLargeError, add_nodes, new_graph
from pdip_numba.derivatives.tracing._concrete import values_of
from pdip_numba.derivatives.tracing._long import operand_of
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    WRITES_OUTSIDE,
    Kinks,
    Recording,
    Untraceable,
    ZeroSigns,
    cells_for,
    refuse,
    user_place,
)
from pdip_numba.derivatives.tracing._values import Array, cells_of
from pdip_numba.derivatives.tracing.building._check import agrees, program_agrees
from pdip_numba.derivatives.tracing.building._choice import suits_arrays
from pdip_numba.derivatives.tracing.building._effort import Effort
from pdip_numba.derivatives.tracing.building._expansion import expanded
from pdip_numba.derivatives.tracing.building._inexact import inexactness, roughly_agrees
from pdip_numba.derivatives.tracing.building._norms import mark_norms
from pdip_numba.derivatives.tracing.control._branches import (
    RaisedOnBranchError,
    follow_model,
    is_raised_on_a_branch,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.reuse._reads import Reads
from pdip_numba.derivatives.tracing.sandbox._sandbox import Sandbox

_Test = Callable[[Floats, Floats], bool]  # whether a recording has these values at these inputs
# A role ("objective" or "constraints"), a function, its extra arguments, and its size if known.
Call = tuple[str, Callable[..., Any], tuple[Any, ...], int | None]
_SHORTEST_ROWS = 8


class Recordings(NamedTuple):
    """By role. The results of the calls that have one role follow one another."""

    recorded: dict[str, Recorded]
    kinks: dict[str, Kinks]
    failures: dict[str, str]
    sizes: tuple[int, ...]  # of each call's result
    with_effects: tuple[str, ...] = ()  # the roles whose functions must still be called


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
    arena: OwnedArena  # holds the graph's memory


def trace(
    functions: Mapping[str, Callable[..., Any]],
    points: Sequence[Floats],
    params: Floats | None,
    rows: int,
) -> Trace:
    """Record and build "objective" and "constraints", or one of them, whatever was given."""
    calls = [(name, f, (), 1 if name == "objective" else rows) for name, f in functions.items()]
    return build(record(calls, points[0], params, Reads()), functions, points, params)


def record(
    calls: Sequence[Call],
    start: Floats,
    params: Floats | None,
    reads: Reads,
    has_other_lengths: bool = False,
    effort: Effort | None = None,
) -> Recordings:
    """Run the functions on traced values.

    If their data have had other lengths, short arrays become steps too, so that they can be padded.
    """
    n, p = len(start), 0 if params is None else len(params)
    recorded, failures, kinks, with_effects = {}, {}, {}, []
    sizes: dict[int, int] = {}
    for role in dict.fromkeys(call[0] for call in calls):
        own = {k: call for k, call in enumerate(calls) if call[0] == role}
        token = ACTIVE.set(recording := Recording(n, p, reads))
        recording.start = start if params is None else np.concatenate([start, params])
        recording.effort = effort
        recording.takes_indices = any(getattr(k[1], "takes_indices", None) is True for k in calls)
        if has_other_lengths:
            recording.long = recording.shortest_step = _SHORTEST_ROWS
        if reads.prologue is not None:
            reads.prologue.serve(role, recording)
        try:
            with np.errstate(all="ignore"):
                recorded[role] = _record(own, n, params, sizes)
            kinks[role] = Kinks.LIKELY if mark_norms(recorded[role]) else recording.worst_kinks()
            with_effects += [role] * recording.has_effects
        except Untraceable as refusal:
            failures[role] = str(refusal)
        finally:
            ACTIVE.reset(token)
    in_order = tuple(sizes[k] for k in sorted(sizes))
    return Recordings(recorded, kinks, failures, in_order, tuple(with_effects))


def build(
    found: Recordings,
    functions: Mapping[str, Callable[..., Any]],
    points: Sequence[Floats],
    params: Floats | None,
    data: Floats | None = None,
    with_hessian: bool = True,
    effort: Effort | None = None,
) -> Trace:
    """Choose an engine for each recording, and check it against its real function at `points`.

    `data` are the values of the parameters that follow the functions' own.
    """
    recorded, kinks, failures = found.recorded, found.kinks, dict(found.failures)
    data = np.zeros(0) if data is None else data
    n, p = len(points[0]), len(data) + (0 if params is None else len(params))
    rows = recorded["constraints"].size if "constraints" in recorded else 0
    scalar: dict[str, tuple[Columns, Indices]] = {}
    programs: dict[str, ArrayProgram] = {}
    tests: dict[str, _Test] = {}
    with np.errstate(all="ignore"):
        for name, own in recorded.items():
            try:
                if suits_arrays(own):
                    is_exact, has_kinks = with_hessian and not failures, kinks[name] == Kinks.LIKELY
                    programs[name] = make_program(
                        own,
                        name == "objective",
                        is_exact,
                        has_kinks,
                        effort.gradients_per_hessian(n) if effort else None,
                    )
                    tests[name] = _ProgramTest(programs[name], name, own.size)
                else:
                    scalar[name] = expanded(own)
                    tests[name] = partial(agrees, scalar[name][0], scalar[name][1].copy())
                    if own.calls:  # which only a whole tape can make
                        tests[name] = partial(program_agrees, partial(values_of, own))
                if inexactness(own):
                    tests[name] = partial(roughly_agrees, own)
            except GraphTooLargeError:
                failures[name] = "its derivatives would take too much memory"
        if any(map(inexactness, recorded.values())) and not found.with_effects:
            points = points[:1]  # such a call is dear, and the answer is checked as well
        samples = _check(functions, tests, points, params, data, failures) if tests else {}
    for test in tests.values():
        if isinstance(test, _ProgramTest):
            test.release()
    scalar = {name: scalar[name] for name in samples if name in scalar}
    arena = OwnedArena()
    graph = new_graph(arena, n, p, rows, sum(len(columns[0]) for columns, _ in scalar.values()))
    roots = np.full(1 + rows, graph.zero, np.int32)
    for name, (columns, own_roots) in scalar.items():
        add_nodes(graph, *columns, own_roots)
        roots[slice(0, 1) if name == "objective" else slice(1, None)] = own_roots
    programs = {name: programs[name] for name in samples if name in programs}
    return Trace(graph, roots, programs, recorded, kinks, failures, samples, tests, arena)


class _ProgramTest:
    """It needs memory for all the program's values, so it can `release` that between uses."""

    def __init__(self, program: ArrayProgram, name: str, size: int) -> None:
        self._program, self._name, self._size = program, name, size
        self._evaluator: Any = None

    def __call__(self, inputs: Floats, expected: Floats) -> bool:
        return program_agrees(self._values_at, inputs, expected)

    def _values_at(self, given: Floats) -> Floats:
        if self._evaluator is None:
            source = self._program.sources(scratch := Scratch(), {self._name})[self._name]
            inputs = np.zeros(len(given))  # x and then the parameters, as the program loads them
            self._evaluator = (
                source,
                inputs,
                Probe(scratch.size, inputs, inputs[:0], (inputs, inputs)),
            )
        source, inputs, probe = self._evaluator
        inputs[:] = given
        return probe(source.callback, self._size)

    def release(self) -> None:
        self._evaluator = None


def _check(
    functions: Mapping[str, Callable[..., Any]],
    tests: Mapping[str, _Test],
    points: Sequence[Floats],
    params: Floats | None,
    data: Floats,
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
            if name in failures or name not in tests:
                continue
            if not tests[name](np.concatenate([*arguments, data]), expected):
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


def _record(
    calls: dict[int, Call], n: int, params: Floats | None, sizes: dict[int, int]
) -> Recorded:
    """Of the calls that have one role. Each one's size is noted in `sizes`, under its key."""
    recording, parameters = ACTIVE.get(), 0 if params is None else len(params)
    nodes = [np.arange(n)] if params is None else [np.arange(n), n + np.arange(parameters)]
    cells = follow_model(partial(_run, calls, nodes, sizes))
    size = len(cells)
    if any(call[3] not in (None, sizes[k]) for k, call in calls.items()):
        refuse("its result changed when it was traced", "")
    result: Operand
    if recording.steps and size:
        result = operand_of(cells)
    else:
        result = recording.checked(Gather(recording.nodes_of(cells)), size)
    return Recorded(n, parameters, recording.columns(), recording.steps, result, size)


def _run(calls: dict[int, Call], inputs: list[Any], sizes: dict[int, int]) -> Floats:
    recording = ACTIVE.get()
    sandbox, recording.last_pivots = Sandbox(recording.reads), []
    try:
        parts, given = [], [cells_for(nodes) for nodes in inputs]
        for k, (_, function, args, _) in calls.items():
            result = sandbox.adapt(function)(
                *(Array(a.copy()) for a in given), *sandbox.adapt(args)
            )
            parts.append(_flat_cells(result).copy() if len(calls) > 1 else _flat_cells(result))
            sizes[k] = len(parts[-1])
        cells = np.concatenate(parts) if len(parts) > 1 else parts[0]
        sandbox.note_changes()
        if recording.catches_failed_factors and recording.last_pivots:
            # Even a factor that is not used may have been made to test its matrix.
            pivots = Array(np.concatenate(recording.last_pivots))
            cells = cells_of(Array(cells) + np.sum(nan_unless(np.greater(pivots, 0.0))))
    except Exception as error:
        if is_raised_on_a_branch(error):
            raise RaisedOnBranchError from None
        where = user_place(reversed(list(walk_tb(error.__traceback__))))
        if "read-only" in str(error):
            refuse(WRITES_OUTSIDE, where)
        summary = str(error).partition("\n")[0][:120]
        refuse(f"on symbolic values it raised {type(error).__name__}: {summary}", where)
    finally:
        sandbox.release()
    if recording.refusal is not None:  # something swallowed the exception
        refuse(recording.refusal)
    if recording.zero_signs == ZeroSigns.NEEDED:
        recording.zero_signs = ZeroSigns.KEPT
        return _run(calls, inputs, sizes)
    return cells
