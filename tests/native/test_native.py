"""The building blocks of compiled code: kernels, vectors, records, arenas and callbacks."""

import gc
import itertools
import math
import threading
import tracemalloc
import weakref

import numpy as np
import pytest
from numba.core.codegen import JITCodeLibrary
from numba.core.errors import TypingError

from pdip_numba._native import (
    Arena,
    Callback,
    Floats,
    Indices,
    Outcome,
    OwnedArena,
    Record,
    allocate,
    call,
    dot,
    fill,
    kernel,
    kernels,
    larger,
    max_norm,
    new_floats,
    now,
    python_callback,
    take_exception,
)


class Inner(Record):
    values: Floats
    scale: float


class Outer(Record):
    inner: Inner
    count: int
    flag: bool
    outcome: Outcome


@kernel
def build(arena: Arena, size: int) -> Outer:
    outer = allocate(arena, Outer)
    outer.inner = allocate(arena, Inner)
    outer.inner.values = new_floats(arena, size)
    fill(outer.inner.values[1:], 2)
    outer.count = larger(size, 2)
    outer.flag = True
    outer.outcome = Outcome.FAILED
    return outer


@kernel
def gather(values: Floats, where: Indices) -> tuple[float, int]:
    total = 0.0
    for k in range(len(where)):
        total += values[where[k]]
    return total, len(values[1:3])


@kernel
def scaled_square(context: Inner, argument: Inner) -> int:
    argument.scale = context.scale * dot(argument.values, argument.values)
    return Outcome.OK


@kernel
def invoke(callback: Callback, argument: Inner) -> int:
    return call(callback.function, callback.context, argument)


@kernel
def read_clock() -> float:
    return now()


def test_python_sees_what_a_kernel_built():
    arena = OwnedArena()
    outer = build(arena, 3)
    assert outer.inner.values.tolist() == [0, 2, 2]
    assert (outer.count, outer.flag, outer.outcome) == (3, True, Outcome.FAILED)


def test_a_view_keeps_its_arena_alive_and_no_longer():
    gc.disable()  # an arena may hold gigabytes, so it must not wait for a collection
    try:
        arena = OwnedArena()
        alive, view = weakref.ref(arena), build(arena, 10**6).inner.values[-2:]
        del arena
        assert alive() is not None and view.tolist() == [2, 2]
        del view
        assert alive() is None
    finally:
        gc.enable()


def test_a_view_outlives_the_assignment_that_it_was_read_from():
    outer = Outer(inner=Inner(values=np.arange(3.0)))
    alive, view = weakref.ref(outer.kept_alive["inner"].kept_alive["values"]), outer.inner.values
    outer.inner = Inner()
    assert alive() is not None and view.tolist() == [0, 1, 2]
    assert outer.inner.values.tolist() == []


def test_a_borrowed_record_follows_its_fields():
    inner = Inner()
    for size in (*range(100), 3):
        inner.values = np.arange(float(size))
        assert Inner.at(inner.address).values.tolist() == list(range(size))


def test_vectors_borrow_arrays_of_the_right_type_only():
    values = np.arange(5.0)
    assert gather(values, np.array([4, 1], np.int32)) == (5.0, 2)
    with pytest.raises(TypeError, match="int32"):
        gather(values, np.array([4, 1], np.int64))
    with pytest.raises(TypeError, match="float64"):
        max_norm(np.arange(3))
    with pytest.raises(ValueError, match="contiguous"):
        max_norm(values[::2])


@pytest.mark.parametrize("position", [0, 17, 99])
def test_a_norm_never_loses_a_nan(position):
    values = np.linspace(-3, 2, 100)
    assert max_norm(values) == 3
    values[position] = -np.nan
    assert math.isnan(max_norm(values))


def test_an_arena_frees_its_memory_and_refuses_too_much():
    build(OwnedArena(), 1)
    tracemalloc.start()
    arena = OwnedArena()
    build(arena, 10**6)
    held = tracemalloc.get_traced_memory()[0]
    del arena
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held > 8 * 10**6 > 10**5 > left
    with pytest.raises(MemoryError):
        build(OwnedArena(), 2**55)


def test_a_kernel_cannot_allocate_an_array():
    @kernel
    def allocates(size: int) -> float:
        return np.zeros(size).sum()

    with pytest.raises(TypingError, match="zeros"):
        allocates(3)


def test_a_kernel_serves_as_a_callback():
    context, argument = Inner(scale=2.0), Inner(values=np.array([1.0, 2.0]))
    callback = Callback(function=scaled_square.address, context=context.address)
    assert invoke(callback, argument) == Outcome.OK
    assert argument.scale == 10


def test_an_exception_in_a_python_callback_is_kept_for_its_thread():
    def fails(address):
        raise KeyboardInterrupt(Inner.at(address).scale)

    callback, caught = python_callback(fails), {}

    def run(scale):
        caught[scale] = (invoke(callback, Inner(scale=scale)), take_exception())

    threads = [threading.Thread(target=run, args=(scale,)) for scale in (1.0, 2.0)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for scale in (1.0, 2.0):
        outcome, error = caught[scale]
        assert (outcome, error.args) == (Outcome.RAISED, (scale,))
        assert error.__traceback__.tb_frame.f_code.co_name == "fails"


@pytest.mark.parametrize("library", [kernels._Library, kernels._LinkOnlyLibrary])
def test_numba_still_has_the_methods_that_we_override(library):
    methods = {name for name, value in vars(library).items() if callable(value)}
    overrides = methods - {"__annotate_func__"}  # which Python 3.14 gives to an annotated class
    assert overrides and overrides <= set(dir(JITCodeLibrary))


@kernel
def _list_range(start: int, stop: int, step: int, out: Floats) -> int:
    count = 0
    for k in range(start, stop, step):
        out[count] = k
        count += 1
    return count


@pytest.mark.parametrize("step", [1, 3, -1, -4])
def test_a_loop_runs_over_pythons_range(step):
    out = np.zeros(20)
    for start, stop in itertools.product(range(-6, 7), repeat=2):
        assert out[: _list_range(start, stop, step, out)].tolist() == list(range(start, stop, step))


def test_the_clock_advances():
    start = read_clock()
    threading.Event().wait(0.03)
    assert read_clock() > start
