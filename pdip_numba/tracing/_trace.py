"""From Python functions to an expression graph, by calling them on symbolic arrays.

A function runs once in a sandbox (`_sandbox`) on traced values (`_values`), whose
operations (`_numpy`) are written down (`_record`). The recording is then compared with
the real function (`_check`). Whatever cannot be followed with certainty is refused.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from traceback import walk_tb
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats, Indices, OwnedArena
from pdip_numba.expressions._graph import Graph, add_nodes, new_graph
from pdip_numba.tracing._check import agrees
from pdip_numba.tracing._reads import Reads
from pdip_numba.tracing._record import (
    ACTIVE,
    Recording,
    Untraceable,
    cells_for,
    refuse,
    user_place,
)
from pdip_numba.tracing._sandbox import Sandbox
from pdip_numba.tracing._values import Array, nodes_of


@dataclass(frozen=True)
class Trace:
    graph: Graph
    roots: Indices  # the objective and then the rows; `graph.zero` where not traced
    failures: dict[str, str]  # why each function that was not traced was not
    samples: dict[str, tuple[Floats, Floats]]  # a point and the real value of each traced function
    reads: list[Reads]  # of each traced function; whoever keeps them closes them
    arena: OwnedArena  # holds the graph's memory


class _Recorded(NamedTuple):
    columns: tuple[Indices, Indices, Indices, Floats]
    roots: Indices


def trace(
    functions: Mapping[str, Callable[..., Any]],
    points: Sequence[Floats],
    params: Floats | None,
    rows: int,
) -> Trace:
    """Trace "objective" and "constraints", or one of them, and check them at `points`."""
    n, p = len(points[0]), 0 if params is None else len(params)
    recorded, failures, reads = {}, {}, {name: Reads() for name in functions}
    with np.errstate(all="ignore"):
        for name, function in functions.items():
            token = ACTIVE.set(Recording(n, p, reads[name]))
            try:
                recorded[name] = _record(function, n, params, 1 if name == "objective" else rows)
            except Untraceable as refusal:
                failures[name] = str(refusal)
            finally:
                ACTIVE.reset(token)
        samples = _check(functions, recorded, points, params, failures) if recorded else {}
    arena = OwnedArena()
    graph = new_graph(arena, n, p, rows, sum(len(recorded[name].columns[0]) for name in samples))
    roots = np.full(1 + rows, graph.zero, np.int32)
    for name in samples:
        columns, own_roots = recorded[name]
        add_nodes(graph, *columns, own_roots)
        roots[slice(0, 1) if name == "objective" else slice(1, None)] = own_roots
    return Trace(graph, roots, failures, samples, [reads[name] for name in samples], arena)


def _check(
    functions: Mapping[str, Callable[..., Any]],
    recorded: dict[str, _Recorded],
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
                expected = np.array(function(*map(np.copy, arguments)), float).ravel()
            except Exception:  # outside its domain, where the solver may never go
                continue
            if name in failures:
                continue
            if not agrees(*recorded[name], np.concatenate(arguments), expected):
                failures[name] = "its trace gives other values, so it may read changing state"
            elif values is params and (name not in samples or np.isfinite(expected).all()):
                samples[name] = x, expected  # the last, as a change may not show at the start
    for name in recorded.keys() - samples.keys():
        failures.setdefault(name, "it raised an exception wherever its trace was to be checked")
    return {name: sample for name, sample in samples.items() if name not in failures}


def _record(function: Callable[..., Any], n: int, params: Floats | None, size: int) -> _Recorded:
    """Run the function on traced values."""
    recording = ACTIVE.get()
    sandbox = Sandbox(recording.reads)
    arguments = [Array(cells_for(np.arange(n)))]
    if params is not None:
        arguments.append(Array(cells_for(n + np.arange(len(params)))))
    try:
        roots: Indices = nodes_of(sandbox.adapt(function)(*arguments)).flatten()
        sandbox.require_no_changes()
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
    if len(roots) != size or roots.view(np.uint32).max(initial=0) >= recording.size:
        refuse("its result changed when it was traced", "")
    return _Recorded(recording.columns(), roots)
