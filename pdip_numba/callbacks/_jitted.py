"""``@njit`` functions as callbacks.

One cached kernel calls any of them by address, in Numba's own calling convention, so a new
problem compiles nothing but its own functions.
"""

from typing import Any

import numpy as np
from numba.extending import is_jitted

from pdip_numba._native import (
    Callback,
    Floats,
    Indices,
    Outcome,
    Record,
    call,
    compiled_callback,
    copy,
    fill,
    float_from_bits,
    floats_at,
    kernel,
)
from pdip_numba._native.calls import exception_store
from pdip_numba._native.jitted import call_jitted, call_jitted_hessian, machine_code, release_result
from pdip_numba.callbacks._interface import Request
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._source import Scratch, Source


class _Jitted(Record):
    function: int
    is_hessian: bool
    dimensions: int  # of the result
    rows: int  # the expected shape; a vector is one row
    columns: int
    position: Indices  # with a declared structure, where each value goes
    has_structure: bool
    scratch_start: int  # copies of the arguments, which the function may overwrite
    exceptions: int
    in_python: Callback  # repeats a call that gave the wrong shape, to raise the right error


@kernel(inline=True)
def _element(data: int, offset: int) -> float:
    return floats_at(data + offset, 1)[0]


@kernel(inline=True)
def _store(jitted: _Jitted, data: int, down: int, across: int, out: Floats) -> None:
    if jitted.has_structure:
        fill(out, 0.0)
        for k in range(jitted.columns):
            if jitted.position[k] >= 0:
                out[jitted.position[k]] += _element(data, k * across)
    elif jitted.is_hessian:
        for i in range(jitted.rows):
            for j in range(i + 1):
                value = _element(data, i * down + j * across)
                if value == 0.0:  # the function may fill the upper triangle alone
                    value = _element(data, j * down + i * across)
                out[i * (i + 1) // 2 + j] = value
    else:
        for i in range(jitted.rows):
            for j in range(jitted.columns):
                out[i * jitted.columns + j] = _element(data, i * down + j * across)


@kernel(arrays=True)
def _run_jitted(jitted: _Jitted, request: Request) -> int:
    space = request.scratch[jitted.scratch_start :]
    n, p = len(request.x), len(request.params)
    x, params = space[:n], space[n : n + p]
    copy(request.x, x)
    copy(request.params, params)
    store = 0 if request.without_python else jitted.exceptions
    if jitted.is_hessian:
        y = space[n + p : n + p + len(request.y)]
        copy(request.y, y)
        raised, words = call_jitted_hessian(
            jitted.function, store, (x, y, request.obj_factor, params)
        )
    else:
        raised, words = call_jitted(jitted.function, store, (x, params))
    if raised:
        return Outcome.RAISED
    if jitted.dimensions == 0:
        request.out[0] = float_from_bits(words[0])
        return Outcome.OK
    rows, columns, down, across = 1, words[5], 0, words[6]
    if jitted.dimensions == 2:
        rows, columns, down, across = words[5], words[6], words[7], words[8]
    fits = rows == jitted.rows and columns == jitted.columns
    if fits:
        _store(jitted, words[4], down, across, request.out)
    release_result(words[0])
    if fits:
        return Outcome.OK
    if request.without_python:
        return Outcome.RAISED
    return call(jitted.in_python.function, jitted.in_python.context, request)


def jitted_source(given: PythonFunction, sample: Any, scratch: Scratch, room: int) -> Source | None:
    """A callback that runs without Python, if `given` is a Numba function that allows one.

    `sample` is a result of it that has passed the checks, and `room` the size of its arguments.
    """
    if not is_jitted(given.function):
        return None
    is_hessian = given.name == "hessian"
    is_matrix = given.pattern is not None and given.structure is None and np.ndim(sample) == 2
    code = machine_code(given.function, is_hessian, given.takes_params, is_matrix)
    if code is None:
        return None
    rows, columns = np.shape(sample) if is_matrix else (1, np.size(sample))
    jitted = _Jitted(
        function=code.address,
        is_hessian=is_hessian,
        dimensions=code.dimensions,
        rows=rows,
        columns=columns,
        scratch_start=scratch.claim(room),
        exceptions=exception_store(),
        in_python=given.source().callback,
    )
    if given.structure is not None:
        jitted.position, jitted.has_structure = given.structure.position, True
    jitted.kept_alive["code"] = code
    return Source(compiled_callback(_run_jitted, jitted), given.pattern)
