"""Lay a formula's tape out in registers, as the program that `_pointwise` runs."""

from typing import Any

import numpy as np

from pdip_numba._native import Floats, compiled_callback
from pdip_numba._native.lanes import GROUP_BYTES, LANES
from pdip_numba.arrays._steps import Run
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.fitting._formula import Formula
from pdip_numba.fitting._losses import Loss, Weighing
from pdip_numba.fitting._pointwise import REGISTER, Program, evaluate
from pdip_numba.fitting._sums import Level, Sums, evaluate_at

_RESULTS = ("constraints", "jacobian", "hessian")


class PointwiseForm:
    origin = "traced"
    is_traced = True

    def __init__(self, formula: Formula, loss: Loss) -> None:
        self._formula, self._loss = formula, loss

    def attach(self, sums: Sums) -> "PointwiseEvaluator":
        return PointwiseEvaluator(self._formula, self._loss, sums)


class PointwiseEvaluator:
    needs_python = False
    derivative_noise = 0.0

    def __init__(self, formula: Formula, loss: Loss, sums: Sums) -> None:
        self._sums, n, size = sums, len(sums.x), len(sums.y)
        self.pattern = Pattern.lower_triangle(n)
        self._program = program = _lay_out(formula, n)
        sources: list[int] = []
        for column in formula.columns:
            if isinstance(column, Run):
                sources += (_address(sums.params) + 8 * column.first, column.step)
            else:
                sources += (_address(column), 1)
        program.kept_alive["columns"] = formula.columns
        program.sources = np.array(sources, np.int64)
        program.packed = np.empty(program.data_count * (size + -size % LANES))
        program.loss = loss.callback()
        sums.evaluator = compiled_callback(evaluate, program)

    def jacobian(self, x: Floats) -> Any:
        sums, program = self._sums, self._program
        program.jacobian = columns = np.zeros(len(x) * sums.points)
        sums.known = Level.NOTHING
        evaluate_at(sums, x, Level.SLOPES)
        program.jacobian = np.zeros(0)
        return columns.reshape(len(x), -1).T

    def grow(self) -> bool:
        return False


def _address(array: Floats) -> int:
    return int(array.__array_interface__["data"][0])


def _lay_out(formula: Formula, n: int) -> Program:
    tape, data_count = formula.tape, 2 + len(formula.columns)
    arrays, (residual, first, second) = tape.arrays, map(tape.results.get, _RESULTS)
    assert (
        residual and first and second and first.pattern is not None and second.pattern is not None
    )
    computed = tape.inputs + len(arrays["constants"])  # the first slot that a line writes
    count = computed + tape.operations + 4
    memory = np.zeros(count * REGISTER + LANES)
    registers = memory[-_address(memory) % GROUP_BYTES // 8 :][: count * REGISTER]
    table, base = registers.reshape(count, REGISTER), _address(registers)
    table[n + data_count : tape.inputs] = 1.0  # the weights of the tape's Hessian
    table[tape.inputs : computed] = arrays["constants"][:, None]

    def address(slot: Any) -> Any:
        return base + 8 * REGISTER * slot

    step = [0] * n + [GROUP_BYTES] * data_count + [0] * (computed - n - data_count)
    ops = np.repeat(arrays["run_op"], np.diff(arrays["run_start"])).tolist()
    lines: list[int] = []
    for op, a, b in zip(ops, arrays["left"].tolist(), arrays["right"].tolist()):
        own = step[a] | step[b]
        lines += (op, address(len(step)), address(a), step[a], address(b), step[b], own)
        step.append(own)

    def listed(slots: Any, places: Any) -> Any:
        return np.array([k for s, p in zip(slots.tolist(), places) for k in (address(s), p)], "i8")

    pairs = [divmod(key, n) for key in second.pattern.keys.tolist()]
    return Program(
        registers=registers,
        lines=np.array(lines, np.int64),
        stage_start=arrays["run_start"][arrays["stage_start"]],
        data_count=data_count,
        residual=address(int(residual.node[0])),
        spare=address(count - 1),
        first=listed(first.node, first.pattern.keys.tolist()),
        first_factor=first.factor,
        second=listed(second.node, [i * (i + 1) // 2 + j for i, j in pairs]),
        second_factor=second.factor,
        weighing=Weighing(slope=table[-2], weight=table[-3], bend=table[-4]),
    )
