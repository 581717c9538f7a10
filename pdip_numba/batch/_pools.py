"""Where tasks run: this process's threads, any executor, or (in `_dask`) a Dask cluster."""

import concurrent.futures
import contextvars
import os
import sys
import uuid
from collections.abc import Iterator
from typing import Any, Protocol

from pdip_numba.batch._job import Recipe, Task
from pdip_numba.batch._remote import pack, run_task


class Pool(Protocol):
    seconds: float  # how long a task should take

    def workers(self) -> int:
        """How many tasks can run at once."""

    def submit(self, task: Task, again: bool) -> Any:
        """A future of a `Report`, or of None if the task must be submitted `again`."""

    def stop(self, futures: list[Any]) -> Iterator[Any]:
        """Cancel what can be cancelled, and yield the futures that may yet hold results."""

    def close(self) -> None:
        """Release what the pool made. The caller's executor stays open."""


def open_pool(recipe: Recipe, workers: int | None, executor: Any) -> Pool:
    if executor is None or type(executor) is concurrent.futures.ThreadPoolExecutor:
        return ThreadPool(recipe, workers, executor)
    distributed = sys.modules.get("distributed")  # whoever has a Client has imported it
    if distributed is not None and isinstance(executor, distributed.Client):
        from pdip_numba.batch._dask import DaskPool

        return DaskPool(recipe, workers, executor)
    return ExecutorPool(recipe, workers, executor)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _size_of(executor: Any) -> int:
    """Executors have no public size, but the standard ones and their imitators have this."""
    return getattr(executor, "_max_workers", None) or _usable_cores()


class ThreadPool:
    """Threads that share one prepared problem. None outlives the batch, so `fork` is safe."""

    def __init__(self, recipe: Recipe, workers: int | None, executor: Any) -> None:
        self._job = recipe.job()
        self._owns_executor = executor is None
        if executor is None:
            # Python callbacks would only fight over the GIL, and may not be safe on threads.
            workers = workers or (1 if self._job.needs_python else _usable_cores())
            executor = concurrent.futures.ThreadPoolExecutor(workers, "pdip_numba")
        self._executor = executor
        self._workers = workers or _size_of(executor)
        self.seconds = 0.05 * max(1.0, self._workers / 16)  # one thread gathers for them all

    def workers(self) -> int:
        return self._workers

    def submit(self, task: Task, again: bool) -> Any:
        # The caller's context carries its np.errstate to the callbacks.
        return self._executor.submit(contextvars.copy_context().run, self._job.run, task)

    def stop(self, futures: list[Any]) -> Iterator[Any]:
        self._job.stopping.set()
        yield from concurrent.futures.as_completed([f for f in futures if not f.cancel()])

    def close(self) -> None:
        was_stopped = self._job.stopping.is_set()  # a second Ctrl-C must not be made to wait
        self._job.stopping.set()
        if self._owns_executor:
            self._executor.shutdown(wait=not was_stopped, cancel_futures=True)


class ExecutorPool:
    """An executor whose workers cannot be addressed one by one.

    The problem goes with as many tasks as there are workers, and after that only with a task
    that a worker has refused for want of it.
    """

    seconds = 0.25

    def __init__(self, recipe: Recipe, workers: int | None, executor: Any) -> None:
        self._executor = executor
        self._workers = workers or _size_of(executor)
        self._token, self._packed = uuid.uuid4().hex, pack(recipe)
        self._submitted = 0

    def workers(self) -> int:
        return self._workers

    def submit(self, task: Task, again: bool) -> Any:
        self._submitted += 1
        packed = self._packed if again or self._submitted <= self._workers else None
        return self._executor.submit(run_task, self._token, packed, *task)

    def stop(self, futures: list[Any]) -> Iterator[Any]:
        running = [future for future in futures if not future.cancel()]
        yield from (future for future in running if future.done())

    def close(self) -> None:
        pass
