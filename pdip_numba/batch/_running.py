"""Join a batch's instances, its workers and its checkpoint."""

import contextlib
import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pdip_numba.batch._checkpoint import Checkpoint
from pdip_numba.batch._columns import Chunk, Columns, Extra, empty_columns, output_size
from pdip_numba.batch._identity import Identity
from pdip_numba.batch._instances import Instances
from pdip_numba.batch._job import Recipe
from pdip_numba.batch._pools import open_pool
from pdip_numba.batch._progress import Progress, check_progress, reporter
from pdip_numba.batch._schedule import Scheduler


class HowToRun:
    """The checked keywords that `solve_batch` describes."""

    def __init__(self, workers: Any, executor: Any, checkpoint: Any, progress: Progress) -> None:
        is_count = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
        if workers is not None and not (is_count and workers >= 1):
            raise ValueError(
                f"workers must be a whole number, at least 1, or None, not {workers!r}"
            )
        can_submit = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
        if executor is not None and not can_submit:
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a dask.distributed.Client "
                f"(pip install 'pdip_numba[dask]'), not {executor!r}"
            )
        if checkpoint is not None and not (
            isinstance(checkpoint, str | os.PathLike) and checkpoint
        ):
            raise TypeError(f"checkpoint must be the path of a folder, not {checkpoint!r}")
        check_progress(progress)
        self.workers, self.executor = workers and int(workers), executor
        self.checkpoint, self.progress = checkpoint, progress

    def without_trace(self) -> "HowToRun":
        """For running a batch again after its trace was found wrong. The two runs must not mix."""
        folder = self.checkpoint and Path(self.checkpoint) / "untraced"
        return HowToRun(self.workers, self.executor, folder, self.progress)


def run_batch(
    instances: Instances,
    recipe: Callable[[], Recipe],
    identity: Callable[[], Identity],
    layout: tuple[int, int, Extra],
    how: HowToRun,
    is_own: Callable[[Chunk], bool] | None = None,
) -> tuple[Columns, dict[int, str]]:
    """The results, and what was raised. The two functions are called only if they are needed.

    See `Checkpoint` for `is_own`.
    """
    n, m, extra = layout
    gathered = _Gathered(empty_columns(instances.count, n, m, extra))
    log = None
    if how.checkpoint is not None:
        log = Checkpoint(
            Path(how.checkpoint).absolute(), identity(), instances.count, n, m, extra, is_own
        )
        for chunk in log.chunks():
            gathered.add(chunk)

    with contextlib.ExitStack() as stack:
        report = stack.enter_context(reporter(how.progress, gathered.count, instances.count))

        def keep(chunk: Chunk) -> None:
            if log is not None:
                log.append(chunk)
            gathered.add(chunk)

        if gathered.count < instances.count:
            pool = open_pool(recipe(), how.workers, how.executor)
            stack.callback(pool.close)
            if log is not None:
                stack.callback(log.close)
                log.start_log()
            size = output_size(n, m) + sum(math.prod(field.shape) for field in extra)
            scheduler = Scheduler(instances, gathered.is_done, size, pool, keep)
            scheduler.run(lambda: report(gathered.count))
    return gathered.columns, gathered.errors


class _Gathered:
    """The results so far. A chunk may come twice, as from two runs that shared a checkpoint."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.errors: dict[int, str] = {}
        self.is_done = np.zeros(len(columns["status"]), bool)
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
