"""Run a batch on a ``dask.distributed.Client``. Imported only when one is given."""

import contextlib
import time
import uuid
from collections.abc import Iterator
from typing import Any

from distributed import WorkerPlugin

from pdip_numba.batch._job import Recipe, Task
from pdip_numba.batch._remote import deliver, forget, pack, run_task

_RECOUNT_SECONDS = 2.0  # workers come and go


class _Delivery(WorkerPlugin):
    """Brings the problem to each worker once, also to one that joins or restarts mid-run.

    Scattered data would be lost with its workers, and would draw tasks to those that hold it.
    """

    def __init__(self, token: str, packed: bytes) -> None:
        self.token, self.packed = token, packed

    def setup(self, worker: Any) -> None:
        deliver(self.token, self.packed)

    def teardown(self, worker: Any) -> None:
        forget(self.token)


class DaskPool:
    """Dask itself runs a task again when its worker dies."""

    seconds = 0.25

    def __init__(self, recipe: Recipe, workers: int | None, client: Any) -> None:
        if client.asynchronous:
            raise ValueError("executor must be a blocking Client, not one with asynchronous=True")
        self._client, self._given_workers = client, workers
        self._token, self._packed = f"pdip_numba-{uuid.uuid4().hex}", pack(recipe)
        self._threads, self._recount_at = 1, 0.0
        client.register_plugin(_Delivery(self._token, self._packed), name=self._token)

    def workers(self) -> int:
        if self._given_workers is None and time.monotonic() >= self._recount_at:
            self._threads = max(1, sum(self._client.nthreads().values()))
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS
        return self._given_workers or self._threads

    def submit(self, task: Task, again: bool) -> Any:
        packed = self._packed if again else None
        return self._client.submit(run_task, self._token, packed, *task, pure=False)

    def stop(self, futures: list[Any]) -> Iterator[Any]:
        finished = [future for future in futures if future.status == "finished"]
        self._client.cancel([future for future in futures if future not in finished])
        yield from finished

    def close(self) -> None:
        # A cluster that is already gone must not cost the caller the results.
        with contextlib.suppress(Exception):
            self._client.unregister_worker_plugin(self._token)
