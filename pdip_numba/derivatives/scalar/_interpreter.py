"""Callbacks that run a tape.

A tape's slots are its inputs, its constants and then one result for each operation. Operations
are sorted into runs of one kind whose operands are all ready, so choosing the operation is paid
once for a run. There are three stages: values, first derivatives and the Hessian. A stage is run
again only when the point has changed.
"""

from pdip_numba._native import (
    Floats,
    Indices,
    Outcome,
    Record,
    address_of,
    call,
    copy,
    data_address,
    float_bits,
    kernel,
    larger,
    smaller,
)
from pdip_numba._native.lanes import (
    LANES,
    cos_or_nan,
    exp_or_nan,
    log_or_nan,
    new_group,
    sin_or_nan,
)
from pdip_numba.callbacks._interface import Request
from pdip_numba.derivatives.primitives import Op, apply

VALUES, FIRST_ORDER, SECOND_ORDER = range(3)
# A shorter run saves too little time to give up the last bit, which the C library gets right.
_WORTH_LANES = 32


class Program(Record):
    scratch_start: int  # holds 1 + the number of stages that are up to date; the slots follow
    inputs: int
    constants: Floats
    stage_start: Indices  # in runs
    run_op: Indices
    run_start: Indices  # in operations
    left: Indices
    right: Indices


class Output(Record):
    """One callback's results: each is a factor times a slot."""

    program: Program
    stage: int
    slot: Indices
    factor: Floats


@kernel(rare=True)
def _run_in_lanes(op: int, operands: Indices, slots: Floats, results: Floats) -> None:
    """`exp`, `log`, `sin` or `cos`, several at a time. Rare operands go to the C library."""
    group = new_group()
    at = data_address(group)
    for first in range(0, len(operands), LANES):
        for i in range(LANES):
            group[i] = slots[operands[smaller(first + i, len(operands) - 1)]]
        if op == Op.EXP:
            exp_or_nan(at, at, 0, at, 0, 1)
        elif op == Op.LOG:
            log_or_nan(at, at, 0, at, 0, 1)
        elif op == Op.SIN:
            sin_or_nan(at, at, 0, at, 0, 1)
        else:
            cos_or_nan(at, at, 0, at, 0, 1)
        for k in range(first, smaller(first + LANES, len(operands))):
            value = group[k - first]
            results[k] = value if value == value else apply(op, slots[operands[k]], 0.0)


@kernel(rare=True)
def _run_functions(program: Program, run: int, start: int, stop: int, slots: Floats) -> None:
    results, op = slots[program.inputs + len(program.constants) :], program.run_op[run]
    is_long = program.run_start[run + 1] - program.run_start[run] >= _WORTH_LANES
    if is_long and (op == Op.EXP or op == Op.LOG or op == Op.SIN or op == Op.COS):
        _run_in_lanes(op, program.left[start:stop], slots, results[start:])
    else:
        for k in range(start, stop):
            results[k] = apply(op, slots[program.left[k]], slots[program.right[k]])


@kernel(inline=True)
def run_operations(program: Program, run: int, start: int, stop: int, slots: Floats) -> None:
    """A run, or any part of one. The bits are the same however it is divided."""
    results = slots[program.inputs + len(program.constants) :]
    op, left, right = program.run_op[run], program.left, program.right
    if op == Op.MULTIPLY:
        for k in range(start, stop):
            results[k] = slots[left[k]] * slots[right[k]]
    elif op == Op.ADD:
        for k in range(start, stop):
            results[k] = slots[left[k]] + slots[right[k]]
    elif op == Op.SUBTRACT:
        for k in range(start, stop):
            results[k] = slots[left[k]] - slots[right[k]]
    elif op == Op.DIVIDE:
        for k in range(start, stop):
            results[k] = slots[left[k]] / slots[right[k]]
    elif op == Op.GUARDED_MULTIPLY:
        for k in range(start, stop):
            results[k] = product = slots[left[k]] * slots[right[k]]
            if product != product and (slots[left[k]] == 0.0 or slots[right[k]] == 0.0):
                results[k] = 0.0
    elif op == Op.NEGATIVE:
        for k in range(start, stop):
            results[k] = -slots[left[k]]
    else:
        _run_functions(program, run, start, stop, slots)


@kernel
def _run_stage(program: Program, stage: int, slots: Floats) -> None:
    for run in range(program.stage_start[stage], program.stage_start[stage + 1]):
        start, stop = program.run_start[run], program.run_start[run + 1]
        run_operations(program, run, start, stop, slots)


@kernel(inline=True)
def write_results(output: Output, start: int, stop: int, slots: Floats, out: Floats) -> None:
    for k in range(start, stop):
        out[k] = output.factor[k] * slots[output.slot[k]]


@kernel(inline=True)
def _load(source: Floats, slots: Floats) -> bool:
    """Copy inputs to their slots, and say whether any changed."""
    difference = 0
    for i in range(len(source)):
        difference |= float_bits(source[i]) ^ float_bits(slots[i])
        slots[i] = source[i]
    return difference != 0


@kernel(inline=True)
def load_inputs(output: Output, request: Request, state: Floats) -> int:
    """Return how many stages are still up to date."""
    slots = state[1:]
    if state[0] == 0.0:
        copy(output.program.constants, slots[output.program.inputs :])
    moved = _load(request.x, slots) | _load(request.params, slots[len(request.x) :])
    ready = 0 if moved or state[0] == 0.0 else int(state[0]) - 1
    if output.stage == SECOND_ORDER:
        weights = slots[len(request.x) + len(request.params) :]
        weights[0] = request.obj_factor
        copy(request.y, weights[1:])
    state[0] = 1 + ready
    return ready


@kernel(inline=True)
def note_progress(output: Output, ready: int, state: Floats) -> None:
    """The Hessian's stage is never up to date: it also depends on the weights."""
    state[0] = 1 + smaller(larger(ready, output.stage + 1), SECOND_ORDER)


@kernel
def run_tape(output: Output, request: Request) -> int:
    program = output.program
    state = request.scratch[program.scratch_start :]
    ready, slots = load_inputs(output, request, state), state[1:]
    team = request.tape_team
    if address_of(team) == 0 or call(team.function, team.context, output) != Outcome.OK:
        for stage in range(ready, output.stage + 1):
            _run_stage(program, stage, slots)
        write_results(output, 0, len(output.slot), slots, request.out)
    note_progress(output, ready, state)
    return Outcome.OK
