"""`solve_batch`: check the call, and run its instances."""

import dataclasses
import os
from typing import Any

from numpy.typing import ArrayLike

from pdip_numba._messages import Labels
from pdip_numba._pairs import AnyBounds
from pdip_numba.batch._identity import identify
from pdip_numba.batch._instances import Instances
from pdip_numba.batch._job import SolveRecipe
from pdip_numba.batch._progress import Progress
from pdip_numba.batch._result import BatchResult
from pdip_numba.batch._running import HowToRun, run_batch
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
    how = HowToRun(workers, executor, checkpoint, progress)
    given = read_options(options)
    quiet = dataclasses.replace(given, verbose=False)
    instances = Instances(problem, params, x0, bounds, constraint_bounds)
    n, m = problem.n, problem.m
    columns, errors = run_batch(
        instances,
        lambda: SolveRecipe(
            problem, quiet, instances.shared, instances.positions, instances.equalities()
        ),
        lambda: identify(problem, instances, quiet),
        (n, m, ()),
        how,
    )
    result = BatchResult(columns, errors, Labels(n, m, problem.variable_names, problem.row_names))
    if given.verbose:
        print(result)
    return result


def read_options(keywords: dict[str, Any]) -> Options:
    options = Options._from_keywords(keywords)
    for name in ("callback", "history"):
        if getattr(options, name):
            raise ValueError(
                f"{name} follows the iterations of one solve, so a batch cannot take it; "
                "use progress=, or look at the instance in question with a Solver"
            )
    return options
