"""`solve_batch`: check the call, and run its instances."""

import copy
import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdip_numba.batch._columns import analysis_fields
from pdip_numba.batch._identity import holds_solutions_of, identify
from pdip_numba.batch._instances import Instances
from pdip_numba.batch._job import SolveRecipe, describe
from pdip_numba.batch._progress import Progress
from pdip_numba.batch._result import BatchResult
from pdip_numba.batch._running import HowToRun, run_batch
from pdip_numba.derivatives._plan._agreement import sample_of, warn_of_jumps, warn_of_mismatch
from pdip_numba.model._forms import NamedLimits, Values
from pdip_numba.model._pairs import AnyBounds
from pdip_numba.options import Options
from pdip_numba.problem import Problem, flat_view, labels_of, prepared, require_valid_indices
from pdip_numba.result import Result, Status
from pdip_numba.solving._analysis import Wanted


def solve_batch(
    problem: Problem,
    params: Values | None = None,
    x0: Values | None = None,
    bounds: AnyBounds | NamedLimits | None = None,
    constraint_bounds: NamedLimits | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    *,
    warm_start: Result | BatchResult | tuple[Any, Any, Any] | None = None,
    covariance: bool | Sequence[str] = False,
    sensitivity: bool | Sequence[str] = False,
    **options: Any,
) -> BatchResult:
    """Solve many instances of one problem. See `Options` for the other keywords.

    Parameters
    ----------
    params, x0, bounds, constraint_bounds
        As in `Solver.solve`, but each array may have one row for each instance. One that has a
        single row, or is left out, is shared by all. Any real type will do. Where the width is 1,
        a vector has a value for each instance. For a limit, a column, a scalar or None (open)
        holds for a whole row. `bounds` may also be SciPy's `Bounds`, or a pair for each variable,
        shared by all. `constraint_bounds` covers either the nonlinear rows or all the rows.
        By name or in a shape, an array that has one more axis than the problem's own has the
        instances first. Limits are broadcast.
    warm_start
        A `Result` for all instances, a `BatchResult` with a row for each, or ``(x, y, z)`` with
        arrays of either kind. An instance whose multipliers are NaN starts cold.
    covariance, sensitivity
        Whether to give each solution's `covariance` and `standard_errors`, and its `dx_dparams`,
        `df_dparams` and `dy_dparams`. A list of names gives them for those variables, or for those
        parameters, alone. The result's `degenerate` marks the solutions where they are in doubt.
    workers
        The number of threads: by default one for each core, or one in all if the problem calls
        plain Python functions. With an `executor`, the number of its workers to keep busy.
        No thread outlives the call, so batches work after ``fork`` and under ``spawn``.
    executor
        A ``dask.distributed.Client`` or a ``concurrent.futures.Executor`` to run on instead.
        Each worker prepares the problem once. Dask sends it once to each, also to one that joins
        later; other executors get it with a worker's first task, and again when a worker lacks
        it. If an imported function gives other values there, the batch raises.
    checkpoint
        A folder in which to keep finished instances. The same call then resumes from it.
        Only this process writes there, and other files in the folder are ignored.
    progress
        Whether to show a bar; by default, on a terminal in a run of over two seconds. Or a
        function, which is called on this thread with the number that are done and their total.

    An instance that fails, has bad data or raises gets its own status and message, and the rest
    go on. The results are the same to the last bit however the work is divided. They are also what
    a `Solver` gives, except for rounding where a row is an equality in only some of the instances.
    `verbose` prints only the summary.

    A checkpoint recognises a problem by its sizes, start, limits and linear rows, by the
    expressions of a .nl file, by its functions' values at a few points, and by their bytecode and
    the values that they capture: globals, closures, defaults and the attributes that the code
    names. A captured value that every call changes, such as a counter, is left out. Of an
    installed library, only the arrays in its objects are read (a spline's, say); other changes
    there, or in files that a function reads, are noticed only through the sampled values.
    """
    prepared(problem)  # which refuses anything else
    how = HowToRun(workers, executor, checkpoint, progress)
    given = read_options(options)
    quiet = dataclasses.replace(given, verbose=False)
    wanted = Wanted.read(problem._all_forms(), covariance, sensitivity)
    instances = Instances(problem, params, x0, bounds, constraint_bounds, None, warm_start)
    result = _run(problem, instances, quiet, wanted, how)
    if not _is_confirmed(problem, instances, result):
        warn_of_mismatch()
        problem = copy.copy(problem)
        problem._prepared = problem._prepared.without_trace()
        result = _run(problem, instances, quiet, wanted, how.without_trace())
    _explain_wrong_indices(problem, instances, result)
    if given.verbose:
        print(result)
    return result


def _run(
    problem: Problem, instances: Instances, options: Options, wanted: Wanted, how: HowToRun
) -> BatchResult:
    n, m = problem.n, problem.m
    columns, errors = run_batch(
        instances,
        lambda: SolveRecipe(
            problem, options, instances.shared, instances.positions, instances.equalities(), wanted
        ),
        lambda: identify(problem, instances, options, wanted),
        (n, m, analysis_fields(wanted, n, m)),
        how,
        lambda chunk: holds_solutions_of(flat_view(problem), chunk),
    )
    return BatchResult(columns, errors, labels_of(problem), wanted)


def _is_confirmed(problem: Problem, instances: Instances, batch: BatchResult) -> bool:
    """Compare the first success with the real functions, and then ever fewer."""
    if not (sample := sample_of(batch.success)):
        return True
    plan = prepared(problem).plan(recheck=True)
    warn_of_jumps(list(map(labels_of(problem).variable, prepared(problem).behind_jumps(plan))))
    x, rows = batch._columns["x"], batch._columns["constraint_values"]
    return all(plan.holds_at(x[k], instances.params(k), batch.fun[k], rows[k]) for k in sample)


def _explain_wrong_indices(problem: Problem, instances: Instances, batch: BatchResult) -> None:
    if problem._forms is not None and problem._forms.params.has_indices:
        for k in np.flatnonzero(batch.status == Status.EVALUATION_ERROR).tolist():
            try:
                require_valid_indices(problem, instances.inputs(k), batch._columns["x"][k])
            except Exception as error:
                batch._errors.setdefault(k, describe(error))


def read_options(keywords: dict[str, Any]) -> Options:
    options = Options._from_keywords(keywords)
    for name in ("callback", "history"):
        if getattr(options, name):
            raise ValueError(
                f"{name} follows the iterations of one solve, so a batch cannot take it; "
                "use progress=, or look at the instance in question with a Solver"
            )
    return options
