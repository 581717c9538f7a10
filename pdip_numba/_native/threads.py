"""Several threads on one task. They last only for that task, so a `fork` finds none half-alive."""

import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from numba.core import types

from pdip_numba._native.codegen import I64, implemented_by

T = TypeVar("T")


def _load_shared(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], I64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), emit


@implemented_by(_load_shared)
def load_shared(address: int) -> int:
    """Read what another thread stored by `exchange`. All that it wrote before is then visible."""
    raise NotImplementedError


def usable_threads(wanted: int) -> int:
    """No more than the cores that this process may use: threads that share one only wait."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min(wanted, len(affinity(0)) if affinity else os.cpu_count() or 1)


def run_together(work: Callable[[int, threading.Event], None], count: int) -> None:
    """Run ``work(k, abandoned)`` for each k below `count`, the first in this thread.

    If one raises, the event is set, and the exception is passed on once the others have ended.
    """
    abandoned, errors = threading.Event(), []

    def guarded(k: int) -> None:
        try:
            work(k, abandoned)
        except BaseException as error:
            errors.append(error)
            abandoned.set()

    started = []
    try:
        for k in range(1, count):
            thread = threading.Thread(target=guarded, args=(k,), name="pdip_numba")
            thread.start()
            started.append(thread)
        work(0, abandoned)
        for thread in started:
            thread.join()
    finally:
        abandoned.set()
        for thread in started:
            thread.join()
    if errors:
        raise errors[0]


def share_out(work: Callable[[int, T], None], items: Sequence[T], threads: int) -> None:
    """Run ``work(k, item)`` for each item, where k numbers the thread that was free to take it."""
    waiting, lock = list(reversed(items)), threading.Lock()

    def take_part(k: int, abandoned: threading.Event) -> None:
        while not abandoned.is_set():
            with lock:
                if not waiting:
                    return
                item = waiting.pop()
            work(k, item)

    run_together(take_part, min(threads, len(waiting)))
