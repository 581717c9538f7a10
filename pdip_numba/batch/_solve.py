"""`solve_batch`: check the call, and join the instances, the workers and the checkpoint."""

import contextlib
import dataclasses
import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba._messages import Labels
from pdip_numba._pairs import AnyBounds
from pdip_numba.batch._checkpoint import Checkpoint
from pdip_numba.batch._columns import Chunk, empty_columns, output_size
from pdip_numba.batch._identity import identify
from pdip_numba.batch._instances import Instances
from pdip_numba.batch._job import Recipe
from pdip_numba.batch._pools import open_pool
from pdip_numba.batch._progress import Progress, check_progress, reporter
from pdip_numba.batch._result import BatchResult
from pdip_numba.batch._schedule import Scheduler
from pdip_numba.options import Options
from pdip_numba.problem import Problem, prepared

Limits = tuple[ArrayLike | None, ArrayLike | None]


def solve_batch(
    problem: Problem,
    params: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    bounds: AnyBounds | None = None,
    constraint_bounds: Limits | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    **options: Any,
) -> BatchResult:
    """Solve many instances of one problem. See `Options` for the other keywords.

    Parameters
    ----------
    params, x0, bounds, constraint_bounds
        As in `Solver.solve`, but each array may have one row for each instance. One that has a
        single row, or is left out, is shared by all.
    workers
        The number of threads: by default one for each core, or one in all if the problem calls
        plain Python functions. With an `executor`, the number of its workers to keep busy.
    executor
        A ``dask.distributed.Client`` or a ``concurrent.futures.Executor`` to run on instead.
    checkpoint
        A folder in which to keep finished instances. The same call then resumes from it.
    progress
        Whether to show a bar; by default, on a terminal in a long run. Or a function, which is
        called on this thread with the number of instances that are done and their total.

    An instance that fails, has bad data or raises gets its own status and message, and the rest
    go on. The results are the same to the last bit however the work is divided.
    """
    prepared(problem)  # which refuses anything else
    _check_how_to_run(workers, executor, checkpoint)
    check_progress(progress)
    given = _read_options(options)
    quiet = dataclasses.replace(given, verbose=False)
    instances = Instances(problem, params, x0, bounds, constraint_bounds)
    n, m = problem.n, problem.m
    gathered = _Gathered(instances.count, n, m)
    log = None
    if checkpoint is not None:
        identity = identify(problem, instances, quiet)
        log = Checkpoint(Path(checkpoint).absolute(), identity, instances.count, n, m)
        for chunk in log.chunks():
            gathered.add(chunk)

    with contextlib.ExitStack() as stack:
        report = stack.enter_context(reporter(progress, gathered.count, instances.count))

        def keep(chunk: Chunk) -> None:
            if log is not None:
                log.append(chunk)
            gathered.add(chunk)

        if gathered.count < instances.count:
            limits = instances.equalities()
            recipe = Recipe(problem, quiet, instances.shared, instances.positions, limits)
            pool = open_pool(recipe, workers and int(workers), executor)
            stack.callback(pool.close)
            if log is not None:
                stack.callback(log.close)
                log.start_log()
            scheduler = Scheduler(instances, gathered.is_done, output_size(n, m), pool, keep)
            scheduler.run(lambda: report(gathered.count))

    labels = Labels(n, m, problem.variable_names, problem.row_names)
    result = BatchResult(gathered.columns, gathered.errors, labels)
    if given.verbose:
        print(result)
    return result


class _Gathered:
    """The results so far. A chunk may come twice, as from two runs that shared a checkpoint."""

    def __init__(self, count: int, n: int, m: int) -> None:
        self.columns = empty_columns(count, n, m)
        self.errors: dict[int, str] = {}
        self.is_done = np.zeros(count, bool)
        self.count = 0

    def add(self, chunk: Chunk) -> None:
        span = slice(chunk.start, chunk.stop)
        repeated = chunk.start + np.flatnonzero(self.is_done[span])
        for index in repeated.tolist() if self.errors else ():
            self.errors.pop(index, None)
        for name, values in chunk.columns.items():
            self.columns[name][span] = values
        self.errors.update(chunk.errors)
        self.is_done[span] = True
        self.count += chunk.stop - chunk.start - len(repeated)


def _check_how_to_run(workers: Any, executor: Any, checkpoint: Any) -> None:
    is_count = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
    if workers is not None and not (is_count and workers >= 1):
        raise ValueError(f"workers must be a whole number, at least 1, or None, not {workers!r}")
    can_submit = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if executor is not None and not can_submit:
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client "
            f"(pip install 'pdip_numba[dask]'), not {executor!r}"
        )
    if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and checkpoint):
        raise TypeError(f"checkpoint must be the path of a folder, not {checkpoint!r}")


def _read_options(keywords: dict[str, Any]) -> Options:
    options = Options._from_keywords(keywords)
    for name in ("callback", "history"):
        if getattr(options, name):
            raise ValueError(
                f"{name} follows the iterations of one solve, so a batch cannot take it; "
                "use progress=, or look at the instance in question with a Solver"
            )
    return options
