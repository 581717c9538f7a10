"""The calls that differ from one operating system to another."""

import time

import numpy as np

from pdip_numba._native import (
    Callback,
    Longs,
    Record,
    compiled_callback,
    data_address,
    kernel,
    now,
)
from pdip_numba._native.threads import (
    add_shared,
    join_thread,
    load_shared,
    offer_core,
    start_thread,
)


class Tally(Record):
    counts: Longs  # of the threads that have begun, and of those that have ended
    threads: int


@kernel
def meet_the_others(tally: Tally, unused: Record) -> int:
    begun = data_address(tally.counts)
    add_shared(begun, 1)
    deadline = now() + 60.0
    while load_shared(begun) < tally.threads:
        offer_core()
        if now() > deadline:
            return 1
    add_shared(data_address(tally.counts[1:]), 1)
    return 0


@kernel
def run_on_threads(work: Callback, handles: Longs) -> None:
    for k in range(len(handles)):
        handles[k] = start_thread(work)
    for k in range(len(handles)):
        join_thread(handles[k])


def test_a_kernels_threads_run_at_once_and_are_waited_for():
    tally = Tally(counts=np.zeros(2, np.int64), threads=3)
    run_on_threads(compiled_callback(meet_the_others, tally), np.zeros(3, np.int64))
    assert list(tally.counts) == [3, 3]


@kernel
def read_clock() -> float:
    return now()


def test_the_clock_agrees_with_pythons_to_well_within_a_millisecond():
    read_clock()
    for _ in range(5):
        before, first, after = time.perf_counter(), read_clock(), time.perf_counter()
        time.sleep(0.002)
        earliest, last, latest = time.perf_counter(), read_clock(), time.perf_counter()
        assert earliest - after - 1e-4 <= last - first <= latest - before + 1e-4
