"""Run one point's formula over all the points, a chunk at a time, and sum as it goes.

Each node of the formula gets a *register* that holds a chunk, so the Jacobian is never stored. What
depends on no data is the same for all points, and takes only one group of lanes.
"""

import math

from pdip_numba._native import (
    Callback,
    Floats,
    Longs,
    Outcome,
    Record,
    call,
    copy,
    data_address,
    fill,
    floats_at,
    kernel,
    lanes,
    smaller,
)
from pdip_numba._native.lanes import GROUP_BYTES, LANES
from pdip_numba.derivatives.primitives import Op, apply
from pdip_numba.fitting.forms._losses import Weighing
from pdip_numba.ipm.trust_region._sums import Level, Sums, is_missing

_CHUNK = 128
REGISTER = _CHUNK + LANES  # floats; a power of two would make all share a few cache sets
_LINE = 7  # an operation, a target, two operands each with its step, and whether it has data


class Program(Record):
    registers: Floats  # the variables, the data, and then the other nodes
    lines: Longs
    first_order_words: int  # the lines after these serve only the curvature
    data_count: int  # y, the weight and the columns
    sources: Longs  # for each column, an address and a stride
    packed: Floats  # the data of the points that are not missing, padded to whole groups
    loaded: int  # the first point of the chunk that the registers hold, or -1
    residual: int  # these are addresses of registers
    spare: int
    first: Longs  # for each entry of the gradient: a register and a variable
    first_factor: Floats
    second: Longs  # for each of the Hessian: a register and a place in the lower triangle
    second_factor: Floats
    loss: Callback
    weighing: Weighing
    has_loss: bool  # in this evaluation


def is_curvature_cheap(program: Program) -> bool:
    """By the count of passes over the points: one for each line, and one for each sum."""
    slopes, first_lines = len(program.first_factor), program.first_order_words // _LINE
    second_lines = len(program.lines) // _LINE - first_lines
    return second_lines + len(program.second_factor) <= first_lines + slopes * (slopes + 3) // 2


@kernel(rare=True)
def _run_function(op: int, out: int, a: int, a_step: int, b: int, b_step: int, count: int) -> bool:
    if op == Op.LOG:
        return lanes.log(out, a, a_step, b, b_step, count)
    if op == Op.POWER:
        return lanes.power(out, a, a_step, b, b_step, count)
    if op == Op.SIN:
        return lanes.sin(out, a, a_step, b, b_step, count)
    if op == Op.COS:
        return lanes.cos(out, a, a_step, b, b_step, count)
    if op == Op.SQRT:
        return lanes.square_root(out, a, a_step, b, b_step, count)
    if op == Op.ABSOLUTE:
        return lanes.absolute(out, a, a_step, b, b_step, count)
    if op == Op.GATE:
        return lanes.gate(out, a, a_step, b, b_step, count)
    if op == Op.LESS:
        return lanes.less(out, a, a_step, b, b_step, count)
    if op == Op.LESS_EQUAL:
        return lanes.less_equal(out, a, a_step, b, b_step, count)
    return op == Op.EQUAL and lanes.equal(out, a, a_step, b, b_step, count)


@kernel
def _run_in_lanes(op: int, out: int, a: int, a_step: int, b: int, b_step: int, count: int) -> bool:
    if op == Op.MULTIPLY:
        return lanes.multiply(out, a, a_step, b, b_step, count)
    if op == Op.GUARDED_MULTIPLY:
        return lanes.multiply_guarded(out, a, a_step, b, b_step, count)
    if op == Op.ADD:
        return lanes.add(out, a, a_step, b, b_step, count)
    if op == Op.SUBTRACT:
        return lanes.subtract(out, a, a_step, b, b_step, count)
    if op == Op.DIVIDE:
        return lanes.divide(out, a, a_step, b, b_step, count)
    if op == Op.NEGATIVE:
        return lanes.negate(out, a, a_step, b, b_step, count)
    if op == Op.EXP:
        return lanes.exp(out, a, a_step, b, b_step, count)
    return _run_function(op, out, a, a_step, b, b_step, count)


@kernel(rare=True)
def _run_singly(line: Longs, groups: int) -> None:
    out, a, b = floats_at(line[1], _CHUNK), floats_at(line[2], _CHUNK), floats_at(line[4], _CHUNK)
    for k in range(groups * LANES):
        if k == 0 or line[6]:
            out[k] = apply(line[0], a[k if line[3] else 0], b[k if line[5] else 0])
        else:
            out[k] = out[0]


@kernel
def _run_lines(program: Program, words: int, groups: int) -> None:
    for word in range(0, words, _LINE):
        line = program.lines[word:]
        count = groups if line[6] else 1
        if not _run_in_lanes(line[0], line[1], line[2], line[3], line[4], line[5], count):
            _run_singly(line, count)


@kernel(rare=True)
def _pack(program: Program, sums: Sums) -> None:
    """The padding repeats the last point with a weight of 0, so it stays inside the domain."""
    packed, sources, count = program.packed, program.sources, 0
    room, sums.data_square = len(packed) // program.data_count, 0.0
    for i in range(len(sums.y)):
        if not is_missing(sums, i):
            packed[count], packed[room + count] = sums.y[i], 1.0 / sums.sigma[i]
            sums.data_square += (packed[count] * packed[room + count]) ** 2
            for k in range(program.data_count - 2):
                entry = floats_at(sources[2 * k] + 8 * i * sources[2 * k + 1], 1)
                packed[(k + 2) * room + count] = entry[0]
            count += 1
    sums.points, program.loaded = count, -1
    for i in range(count, count + -count % LANES):
        for k in range(program.data_count):
            packed[k * room + i] = 0.0 if k == 1 else packed[k * room + count - 1]


@kernel
def _load_chunk(program: Program, n: int, start: int, groups: int) -> None:
    room, registers = len(program.packed) // program.data_count, data_address(program.registers)
    for k in range(program.data_count):
        source = data_address(program.packed[k * room + start :])
        lanes.copy(registers + 8 * REGISTER * (n + k), source, GROUP_BYTES, source, 0, groups)
    program.loaded = start


@kernel
def _add_products(program: Program, weights: int, groups: int, total: Floats) -> None:
    """Add ``J' diag(weights) J``. `weights` is a register, or 0 for ones."""
    first, factor = program.first, program.first_factor
    for a in range(len(factor)):
        left, row = first[2 * a], first[2 * a + 1]
        if weights != 0:
            lanes.multiply(program.spare, left, GROUP_BYTES, weights, GROUP_BYTES, groups)
            left = program.spare
        own = total[row * (row + 1) // 2 :]
        for b in range(a + 1):
            own[first[2 * b + 1]] += factor[a] * factor[b] * lanes.dot(left, first[2 * b], groups)


@kernel(inline=True)
def _slope(program: Program) -> int:
    """The register of the cost's derivative by each residual."""
    return data_address(program.weighing.slope) if program.has_loss else program.residual


@kernel
def _add_slopes(program: Program, sums: Sums, groups: int) -> None:
    weighing, weights, slope = program.weighing, 0, _slope(program)
    if not program.has_loss:
        sums.cost += 0.5 * lanes.dot(program.residual, program.residual, groups)
    else:
        weighing.residuals = floats_at(program.residual, groups * LANES)
        weighing.y = program.registers[len(sums.x) * REGISTER :]
        weighing.for_covariance = sums.for_covariance
        call(program.loss.function, program.loss.context, weighing)
        sums.cost, weights = sums.cost + weighing.cost, data_address(weighing.weight)
    for a in range(len(program.first_factor)):
        product = lanes.dot(program.first[2 * a], slope, groups)
        sums.gradient[program.first[2 * a + 1]] += program.first_factor[a] * product
    _add_products(program, weights, groups, sums.normal)


@kernel
def _add_curvature(program: Program, sums: Sums, groups: int) -> None:
    for k in range(len(program.second_factor)):
        product = lanes.dot(program.second[2 * k], _slope(program), groups)
        sums.curvature[program.second[2 * k + 1]] += program.second_factor[k] * product
    if program.has_loss:
        _add_products(program, data_address(program.weighing.bend), groups, sums.curvature)


@kernel(rare=True)
def _write_columns(program: Program, sums: Sums, start: int) -> None:
    n, count = len(sums.x), smaller(_CHUNK, sums.points - start)
    for j in range(n if len(program.first_factor) < n else 0):
        fill(sums.columns[j * sums.stride + start :][:count], 0.0)
    for a in range(len(program.first_factor)):
        column = sums.columns[program.first[2 * a + 1] * sums.stride + start :]
        register = floats_at(program.first[2 * a], _CHUNK)
        for i in range(count):
            column[i] = program.first_factor[a] * register[i]
    residuals = sums.columns[n * sums.stride + start :]
    copy(floats_at(_slope(program), count), residuals)
    for i in range(count if program.has_loss else 0):
        root = math.sqrt(program.weighing.weight[i])
        residuals[i] = residuals[i] / root if root > 0.0 else 0.0
        for j in range(n):
            sums.columns[j * sums.stride + start + i] *= root


@kernel(rare=True)
def _unpack_columns(sums: Sums) -> None:
    """Move each point to its own row, and put zeros in those of the missing ones."""
    packed = sums.points
    for i in range(len(sums.y) - 1, -1, -1):
        is_present = not is_missing(sums, i)
        packed -= is_present
        for j in range(len(sums.x) + 1):
            column = sums.columns[j * sums.stride :]
            column[i] = column[packed] if is_present else 0.0


@kernel
def evaluate(program: Program, sums: Sums) -> int:
    """Nearly every point that is tried is accepted, so all is worked out in one pass."""
    if sums.wanted == Level.NOTHING:
        _pack(program, sums)
        return Outcome.OK
    n, with_curvature = len(sums.x), sums.expects_curvature or sums.wanted == Level.CURVATURE
    for j in range(n):
        for k in range(LANES):
            program.registers[j * REGISTER + k] = sums.x[j]
    sums.cost, program.has_loss = 0.0, program.loss.function != 0 and not sums.is_probing
    fill(sums.gradient, 0.0)
    fill(sums.normal, 0.0)
    fill(sums.curvature, 0.0)
    for start in range(0, sums.points, _CHUNK):
        groups = (smaller(_CHUNK, sums.points - start) + LANES - 1) // LANES
        if program.loaded != start:
            _load_chunk(program, n, start, groups)
        _run_lines(
            program, len(program.lines) if with_curvature else program.first_order_words, groups
        )
        _add_slopes(program, sums, groups)
        if with_curvature:
            _add_curvature(program, sums, groups)
        if sums.wanted == Level.COLUMNS:
            _write_columns(program, sums, start)
    if sums.wanted == Level.COLUMNS and sums.points < len(sums.y):
        _unpack_columns(sums)
    sums.known = Level.CURVATURE if with_curvature else Level.SLOPES
    return Outcome.OK
