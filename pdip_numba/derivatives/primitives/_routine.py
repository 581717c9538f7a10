"""A function that the engines call without looking inside it, as Ceres calls a cost function.

It is one callback, compiled or in Python, which is asked for its values, its Jacobian or its
Hessians. Integrators, root finders, factorisations and `pdip.external` are all routines.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    Record,
    call,
    data_address,
    fill,
    kernel,
    python_callback,
    record_at,
    take_exception,
)
from pdip_numba.callbacks._interface import Request


class Invocation(Record):
    """The argument of a routine's callback, which writes the one result that `order` names.

    Order 1 is asked for only after order 0 at the same inputs, and order 2 after order 1. The
    callback returns `Outcome.FAILED` where it has no result, and the solver then sees NaN.
    """

    order: int
    inputs: Floats  # [rows, inputs]
    values: Floats  # [rows, outputs]
    jacobian: Floats  # [rows, outputs, inputs]
    hessian: Floats  # [rows, outputs, inputs, inputs]
    work: Floats  # the routine's own, kept from one call to the next
    is_probe: bool  # the inputs were moved for a difference, so an exception only means failure
    request: Request


class Layout(Record):
    """A routine, and where each of its vectors starts in the memory of one call."""

    callback: Callback
    inputs: int  # the `Invocation` lies before them
    values: int
    work: int
    jacobian: int
    end: int
    hessian_size: int  # it has memory of its own, which only a Hessian needs


class Accuracy(NamedTuple):
    """The tolerances of a library's routine."""

    relative: float
    absolute: float


@dataclass(frozen=True, eq=False)
class Routine:
    """`rows` independent functions of `inputs` numbers, each with `outputs` results."""

    name: str
    callback: Callback
    inputs: int
    outputs: int
    rows: int = 1
    derivatives: int = 0  # the highest order that it gives; with 0 its results count as constants
    work: int = 0  # floats
    needs_python: bool = False
    is_pure: bool = False  # its Python is the package's own, and reads only its inputs
    remark: str = ""  # for `Problem.derivatives`, if its derivatives are not exact
    # Whether its derivatives can be trusted at these inputs. None stands for always.
    holds_at: Callable[[Floats], bool] | None = None
    accuracy: Accuracy | None = None  # of the one that it stands for, if that is approximate

    def size(self, order: int) -> int:
        """Of the result of that order."""
        return int(self.rows * self.outputs * self.inputs**order)

    @cached_property
    def layout(self) -> Layout:
        inputs = Invocation.byte_size // 8
        values = inputs + self.rows * self.inputs
        jacobian = values + self.size(0) + self.work
        return Layout(
            callback=self.callback,
            inputs=inputs,
            values=values,
            work=values + self.size(0),
            jacobian=jacobian,
            end=jacobian + (self.size(1) if self.derivatives else 0),
            hessian_size=self.size(2),
        )

    def __call__(self, inputs: Any, order: int = 0) -> Floats:
        """One of its results, from Python and outside any solve."""
        layout, request = self.layout, Request()
        memory, hessian = np.zeros(layout.end), np.zeros(self.size(2) if order == 2 else 0)
        memory[layout.inputs : layout.values] = np.ravel(inputs)
        for each in range(order + 1):
            if invoke(layout, each, memory, hessian, request) == Outcome.RAISED:
                raise take_exception()
        result = (memory[layout.values : layout.work], memory[layout.jacobian :], hessian)[order]
        return result.reshape(self.rows, self.outputs, *[self.inputs] * order)


@kernel(inline=True)
def result_of(job: Invocation) -> Floats:
    return job.values if job.order == 0 else job.jacobian if job.order == 1 else job.hessian


@kernel
def run(callback: Callback, job: Invocation) -> int:
    """Call a routine's callback, and turn a failure into NaN. What is left is OK or RAISED."""
    outcome = call(callback.function, callback.context, job)
    if outcome != Outcome.FAILED:
        return outcome
    fill(result_of(job), math.nan)
    return Outcome.OK


@kernel
def invoke(layout: Layout, order: int, memory: Floats, hessian: Floats, request: Request) -> int:
    """Run a routine on the inputs that are in `memory`."""
    job = record_at(Invocation, data_address(memory))
    job.order, job.is_probe, job.request = order, False, request
    job.inputs = memory[layout.inputs : layout.values]
    job.values = memory[layout.values : layout.work]
    job.work = memory[layout.work : layout.jacobian]
    job.jacobian = memory[layout.jacobian : layout.end]
    job.hessian = hessian[: layout.hessian_size if order == 2 else 0]
    return run(layout.callback, job)


def python_routine(
    name: str, functions: list[Callable[[Floats], Any]], inputs: int, outputs: int, rows: int = 1
) -> Routine:
    """`functions` give the values, and then any derivatives, for a copy of the flat inputs.

    A `LinAlgError`, or any exception at inputs that are not finite, is a failure and no error.
    """

    def evaluate(address: int) -> int:
        job = Invocation.at(address)
        order, given = job.order, job.inputs
        try:
            result = functions[order](given.copy())
        except Exception as error:
            is_singular = isinstance(error, np.linalg.LinAlgError)
            if is_singular or job.is_probe or not np.isfinite(given).all():
                return Outcome.FAILED
            raise
        out = job.values if order == 0 else job.jacobian if order == 1 else job.hessian
        out[:] = result if type(result) is float else np.ravel(result)
        return Outcome.OK

    callback, derivatives = python_callback(evaluate), len(functions) - 1
    return Routine(name, callback, inputs, outputs, rows, derivatives, needs_python=True)
