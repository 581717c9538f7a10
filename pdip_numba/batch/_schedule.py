"""Hand out a batch's instances in chunks, and gather what comes back.

Results do not depend on how instances are grouped, so chunks are sized by time: long enough to
hide the cost of handing them out, short enough to balance the load and to lose little to a crash.
"""

import contextlib
import heapq
import queue
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba.batch._columns import Chunk
from pdip_numba.batch._instances import Instances
from pdip_numba.batch._job import Report, Task
from pdip_numba.batch._pools import Pool

_TASKS_PER_WORKER = 2  # one runs while the other travels
_FLOATS_IN_FLIGHT = 2**22  # the inputs and outputs of all unfinished tasks together
_GROWTH = 16  # the first chunks hold one instance, and later ones grow by at most this factor
_OVERRUN = 2.0  # a task that takes this many times too long gives the rest back
_SHORTEST_SHARE = 0.02  # of the usual time; even the last chunks are not split any finer


class Scheduler:
    """Runs the instances not marked in `is_done`, and calls `keep` here with each chunk."""

    def __init__(
        self,
        instances: Instances,
        is_done: np.ndarray,
        output_size: int,
        pool: Pool,
        keep: Callable[[Chunk], None],
    ) -> None:
        self._instances, self._pool, self._keep = instances, pool, keep
        self._floats_each = output_size + len(instances.positions)
        edges = np.flatnonzero(np.diff(is_done, prepend=True, append=True)).tolist()
        self._waiting = list(zip(edges[::2], edges[1::2]))  # a heap of (start, stop)
        self._waiting_count = len(is_done) - int(np.count_nonzero(is_done))
        self._running: dict[int, tuple[Any, Task]] = {}  # future and task, by the task's start
        self._finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._size = 1.0  # how many instances take the pool's usual time

    def run(self, after_each: Callable[[], object]) -> None:
        try:
            while self._waiting or self._running:
                slots = _TASKS_PER_WORKER * self._pool.workers()
                while self._waiting and len(self._running) < slots:
                    self._submit(self._next_task(slots))
                # Without a timeout, some systems would not deliver Ctrl-C.
                try:
                    start = self._finished.get(timeout=0.2)
                except queue.Empty:
                    continue
                self._receive(*self._running[start])
                after_each()
        except BaseException:
            self._salvage()
            raise

    def _next_task(self, slots: int) -> Task:
        fair_share = max(self._waiting_count / slots, _SHORTEST_SHARE * self._size)
        room = _FLOATS_IN_FLIGHT / (slots * self._floats_each)
        start, end = heapq.heappop(self._waiting)
        stop = min(end, start + max(1, int(min(self._size, fair_share, room))))
        self._waiting_count -= end - start
        self._give_back(stop, end)
        return Task(start, self._instances.table(start, stop), _OVERRUN * self._pool.seconds)

    def _give_back(self, start: int, stop: int) -> None:
        if start < stop:
            heapq.heappush(self._waiting, (start, stop))
            self._waiting_count += stop - start

    def _submit(self, task: Task, again: bool = False) -> None:
        future, start, finished = self._pool.submit(task, again), task.start, self._finished
        self._running[start] = (future, task)
        future.add_done_callback(lambda _: finished.put(start))

    def _receive(self, future: Any, task: Task) -> None:
        report: Report | None = future.result()
        if report is None:  # that worker has yet to be sent the problem
            self._submit(task, again=True)
            return
        solved = report.chunk.stop - task.start
        if solved:
            self._keep(report.chunk)
        del self._running[task.start]  # only now, so that Ctrl-C cannot lose the chunk
        if report.interruption is not None:
            raise report.interruption
        self._give_back(report.chunk.stop, task.start + len(task.table))
        fitting = solved * self._pool.seconds / max(report.seconds, 1e-9)
        self._size = min(fitting, max(self._size, _GROWTH * solved))

    def _salvage(self) -> None:
        """Stop the workers and keep what they have finished. The first error is the one to tell."""
        futures = [future for future, _ in self._running.values()]
        with contextlib.suppress(Exception):
            for future in self._pool.stop(futures):
                with contextlib.suppress(Exception):
                    report = future.result()
                    if report is not None and report.chunk.stop > report.chunk.start:
                        self._keep(report.chunk)
