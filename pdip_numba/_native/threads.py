"""Several threads on one task. They last only for that task, so a `fork` finds none half-alive."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types

from pdip_numba._native.codegen import (
    BYTE_POINTER,
    I32,
    I64,
    call_c,
    implemented_by,
    link_from_windows,
)

T = TypeVar("T")

if sys.platform == "win32":
    link_from_windows("CreateThread", "WaitForSingleObject", "CloseHandle", "SwitchToThread")
    _YIELD = "SwitchToThread"

    def _emit_start(builder: Any, entry: Any, argument: Any) -> Any:
        null = BYTE_POINTER(None)
        return call_c(builder, "CreateThread", I64, [null, I64(0), entry, argument, I32(0), null])

    def _emit_join(builder: Any, handle: Any) -> None:
        call_c(builder, "WaitForSingleObject", I32, [handle, I32(-1)])  # with no time limit
        call_c(builder, "CloseHandle", I32, [handle])

else:
    _YIELD = "sched_yield"

    def _emit_start(builder: Any, entry: Any, argument: Any) -> Any:
        handle, null = cgutils.alloca_once_value(builder, I64(0)), BYTE_POINTER(None)
        error = call_c(builder, "pthread_create", I32, [handle, null, entry, argument])
        return builder.select(cgutils.is_null(builder, error), builder.load(handle), I64(0))

    def _emit_join(builder: Any, handle: Any) -> None:
        call_c(builder, "pthread_join", I32, [handle, BYTE_POINTER(None)])


def _load_shared(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], I64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), emit


@implemented_by(_load_shared)
def load_shared(address: int) -> int:
    """Read what another thread stored atomically. All that it wrote before is then visible."""
    raise NotImplementedError


def _atomic(operation: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = builder.inttoptr(args[0], I64.as_pointer())
        return builder.atomic_rmw(operation, word, args[1], "acq_rel")

    return lambda typing, address, value: (types.int64(types.int64, types.int64), emit)


@implemented_by(_atomic("xchg"))
def exchange(address: int, value: int) -> int:
    """Atomically store an integer, and return the one that was there."""
    raise NotImplementedError


@implemented_by(_atomic("add"))
def add_shared(address: int, amount: int) -> int:
    """Atomically add to an integer, and return what it was before."""
    raise NotImplementedError


def _thread_entry(module: Any) -> Any:
    """The C function that a thread starts in. It is given the address of a `Callback`."""
    kind = ir.FunctionType(I64, [I64.as_pointer()])
    entry = ir.Function(module, kind, module.get_unique_name("thread_entry"))
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    function, context = (builder.load(builder.gep(entry.args[0], [I64(k)])) for k in range(2))
    pointer = builder.inttoptr(function, ir.FunctionType(I64, [I64, I64]).as_pointer())
    builder.ret(builder.call(pointer, [context, I64(0)]))
    return entry


def _start_thread(typing: Any, callback: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = builder.bitcast(_thread_entry(builder.module), BYTE_POINTER)
        return _emit_start(builder, entry, args[0])

    return types.int64(callback), emit


@implemented_by(_start_thread)
def start_thread(callback: Any) -> int:
    """In a kernel: run a `Callback`, with a null argument, on a thread that Python never sees.

    Gives a handle for `join_thread`, or 0 if the system has no thread to spare.
    """
    raise NotImplementedError


def _join_thread(typing: Any, handle: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _emit_join(builder, args[0])
        return context.get_dummy_value()

    return types.none(types.int64), emit


@implemented_by(_join_thread)
def join_thread(handle: int) -> None:
    raise NotImplementedError


def _offer_core(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        call_c(builder, _YIELD, I32, [])
        return context.get_dummy_value()

    return types.none(), emit


@implemented_by(_offer_core)
def offer_core() -> None:
    """In a kernel: let another thread run, if one is waiting for this core."""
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
