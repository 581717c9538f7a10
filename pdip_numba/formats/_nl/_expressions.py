"""Expressions of an .nl file, read from prefix notation into the graph with explicit stacks."""

import enum
import math

import numpy as np

from pdip_numba._native import Callback, Indices, Outcome, Record, call, grown, kernel
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.scalar._graph import (
    Graph,
    binary,
    constant,
    multiply,
    reduce_pairwise,
    select,
    unary,
)
from pdip_numba.formats._nl._piecewise import Term
from pdip_numba.formats._nl._tokens import (
    BadTokenError,
    Scanner,
    end_line,
    next_line,
    read_index,
    read_integer,
    read_letter,
    read_real,
)

_OPERATOR, _VARIABLE, _NUMBER, _SHORT, _LONG, _FUNCTION, _STRING = b"ovnslfh"
_LIST = -1  # the number of operands follows the operator


class UnsupportedOperatorError(Exception):
    """The operator's code is in ``Expressions.refused``."""


class CallbackRaisedError(Exception):
    """`take_exception` has what ``Expressions.piecewise`` raised."""


class _Form(enum.IntEnum):
    """How an operator is written with the graph's operations."""

    UNSUPPORTED = 0
    DIRECT = 1
    SWAPPED = 2
    NEGATED = 3  # the opposite truth value
    ON_TRUTH_VALUES = 4
    IF = 5
    LOG10 = 6
    CEILING = 7
    EXCESS = 8  # AMPL's `less`: max(a - b, 0)
    REMAINDER = 9
    QUOTIENT = 10
    LOGISTIC = 11
    SIGNED_POWER = 12
    PIECEWISE_LINEAR = 13


def _operator_table() -> Indices:
    """For each of AMPL's operator codes: its form, its number of operands and its operation."""
    unary_codes = {
        13: Op.FLOOR, 15: Op.ABSOLUTE, 16: Op.NEGATIVE, 37: Op.TANH, 38: Op.TAN, 39: Op.SQRT,
        40: Op.SINH, 41: Op.SIN, 43: Op.LOG, 44: Op.EXP, 45: Op.COSH, 46: Op.COS, 47: Op.ARCTANH,
        49: Op.ARCTAN, 50: Op.ARCSINH, 51: Op.ARCSIN, 52: Op.ARCCOSH, 53: Op.ARCCOS, 77: Op.SQUARE,
    }  # fmt: skip
    binary_codes = {
        0: Op.ADD, 1: Op.SUBTRACT, 2: Op.MULTIPLY, 3: Op.DIVIDE, 5: Op.POWER, 22: Op.LESS,
        23: Op.LESS_EQUAL, 24: Op.EQUAL, 48: Op.ARCTAN2, 76: Op.POWER, 78: Op.POWER,
    }  # fmt: skip
    rows = {
        **{code: (_Form.DIRECT, 1, op) for code, op in unary_codes.items()},
        **{code: (_Form.DIRECT, 2, op) for code, op in binary_codes.items()},
        4: (_Form.REMAINDER, 2, Op.DIVIDE),
        6: (_Form.EXCESS, 2, Op.SUBTRACT),
        11: (_Form.DIRECT, _LIST, Op.MINIMUM),
        12: (_Form.DIRECT, _LIST, Op.MAXIMUM),
        14: (_Form.CEILING, 1, Op.FLOOR),
        20: (_Form.ON_TRUTH_VALUES, 2, Op.MAXIMUM),
        21: (_Form.ON_TRUTH_VALUES, 2, Op.MINIMUM),
        28: (_Form.SWAPPED, 2, Op.LESS_EQUAL),
        29: (_Form.SWAPPED, 2, Op.LESS),
        30: (_Form.NEGATED, 2, Op.EQUAL),
        34: (_Form.NEGATED, 1, Op.SIGN),
        35: (_Form.IF, 3, Op.GATE),
        42: (_Form.LOG10, 1, Op.LOG),
        54: (_Form.DIRECT, _LIST, Op.ADD),
        55: (_Form.QUOTIENT, 2, Op.DIVIDE),
        64: (_Form.PIECEWISE_LINEAR, _LIST, Op.MAXIMUM),
        70: (_Form.ON_TRUTH_VALUES, _LIST, Op.MINIMUM),
        71: (_Form.ON_TRUTH_VALUES, _LIST, Op.MAXIMUM),
        79: (_Form.LOGISTIC, 1, Op.EXP),
        80: (_Form.SIGNED_POWER, 2, Op.POWER),
    }
    table = np.zeros((max(rows) + 1, 3), np.int32)
    table[list(rows)] = list(rows.values())
    return table


OPERATOR_TABLE = _operator_table()
REFUSED_OPERATORS = {
    56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof", 61: "numberof",
    62: "atleast", 63: "atmost", 65: "symbolic if", 66: "exactly", 67: "not atleast",
    68: "not atmost", 69: "not exactly", 72: "implies", 73: "iff", 74: "alldiff", 75: "not alldiff",
}  # fmt: skip


class Expressions(Record):
    scanner: Scanner
    graph: Graph
    operators: Indices
    operator_bytes: int
    defined: Indices  # the nodes of the defined variables, -1 until read
    operands: Indices  # a stack
    operand_count: int
    pending: Indices  # a stack of (operator, where its operands start, where they stop)
    refused: int
    piecewise: Callback  # adds `term` to the graph
    term: Term


@kernel
def push_operand(reader: Expressions, node: int) -> None:
    if reader.operand_count == len(reader.operands):
        reader.operands = grown(reader.graph.arena, reader.operands, 2 * reader.operand_count + 64)
    reader.operands[reader.operand_count] = node
    reader.operand_count += 1


@kernel
def read_variable(reader: Expressions) -> int:
    """The node of the variable or defined variable whose index comes next."""
    variables = reader.graph.variables
    index = read_index(reader.scanner, variables + len(reader.defined))
    if index >= variables and reader.defined[index - variables] < 0:
        raise BadTokenError("a defined variable is used before its V segment")
    return index if index < variables else reader.defined[index - variables]


@kernel
def _read_leaf(reader: Expressions, letter: int) -> int:
    if letter == _VARIABLE:
        return read_variable(reader)
    if letter == _NUMBER or (letter == _LONG and not reader.scanner.binary):
        return constant(reader.graph, read_real(reader.scanner))
    if letter == _SHORT or letter == _LONG:
        return constant(reader.graph, read_integer(reader.scanner, 2 if letter == _SHORT else 4))
    if letter == _FUNCTION or letter == _STRING:
        raise BadTokenError("imported functions and strings are not supported")
    raise BadTokenError("expected an expression: a line that starts with o, v or n")


@kernel
def _truncate(graph: Graph, a: int) -> int:
    whole = unary(graph, Op.FLOOR, unary(graph, Op.ABSOLUTE, a))
    return multiply(graph, unary(graph, Op.SIGN, a), whole)


@kernel
def _logistic(graph: Graph, a: int) -> int:
    """1 / (1 + exp(-a)), written on each side of 0 so that nothing overflows."""
    is_negative = binary(graph, Op.LESS, a, graph.zero)
    small = unary(graph, Op.EXP, select(graph, is_negative, a, unary(graph, Op.NEGATIVE, a)))
    numerator = select(graph, is_negative, small, graph.one)
    return binary(graph, Op.DIVIDE, numerator, binary(graph, Op.ADD, graph.one, small))


@kernel
def _signed_power(graph: Graph, a: int, b: int) -> int:
    """sign(a) |a|^b. The sign is 1 at 0, which keeps the slope there when b is 1."""
    sign = select(graph, binary(graph, Op.LESS, a, graph.zero), constant(graph, -1.0), graph.one)
    return multiply(graph, sign, binary(graph, Op.POWER, multiply(graph, sign, a), b))


@kernel
def _apply(reader: Expressions, code: int, operands: Indices) -> int:
    graph, row = reader.graph, reader.operators[3 * code :]
    form, arity, op = row[0], row[1], row[2]
    if form == _Form.IF:
        return select(graph, operands[0], operands[1], operands[2])
    if len(operands) == 0:
        if op != Op.ADD:
            raise BadTokenError("this operator needs at least one operand")
        return graph.zero
    a, b = operands[0], operands[len(operands) - 1]
    if form == _Form.PIECEWISE_LINEAR:
        reader.term.operands = operands
        if call(reader.piecewise.function, reader.piecewise.context, reader.term) != Outcome.OK:
            raise CallbackRaisedError()
        return reader.term.node
    if form == _Form.LOGISTIC:
        return _logistic(graph, a)
    if form == _Form.SIGNED_POWER:
        return _signed_power(graph, a, b)
    if form == _Form.SWAPPED:
        operands[0], operands[1] = b, a
    elif form == _Form.CEILING:
        a = unary(graph, Op.NEGATIVE, a)
    elif form == _Form.ON_TRUTH_VALUES:
        for k in range(len(operands)):
            operands[k] = unary(graph, Op.ABSOLUTE, unary(graph, Op.SIGN, operands[k]))
    node = unary(graph, op, a) if arity == 1 else reduce_pairwise(graph, op, operands)
    if form == _Form.NEGATED:
        return binary(graph, Op.EQUAL, node, graph.zero)
    if form == _Form.LOG10:
        return multiply(graph, constant(graph, 1.0 / math.log(10.0)), node)
    if form == _Form.CEILING:
        return unary(graph, Op.NEGATIVE, node)
    if form == _Form.EXCESS:
        return binary(graph, Op.MAXIMUM, node, graph.zero)
    if form == _Form.QUOTIENT:
        return _truncate(graph, node)
    if form == _Form.REMAINDER:
        return binary(graph, Op.SUBTRACT, a, multiply(graph, b, _truncate(graph, node)))
    return node


@kernel
def _open_operator(reader: Expressions, depth: int) -> None:
    scanner = reader.scanner
    code = read_integer(scanner, reader.operator_bytes)
    if code < 0:
        raise BadTokenError("an operator's code is outside the range of those there are")
    if 3 * code >= len(reader.operators) or reader.operators[3 * code] == _Form.UNSUPPORTED:
        reader.refused = code
        raise UnsupportedOperatorError()
    arity = reader.operators[3 * code + 1]
    if arity == _LIST:
        end_line(scanner)
        next_line(scanner)
        arity = read_index(scanner, len(scanner.data) - scanner.position)
        if reader.operators[3 * code] == _Form.PIECEWISE_LINEAR:  # that was the count of slopes
            arity *= 2
    if depth + 3 > len(reader.pending):
        reader.pending = grown(reader.graph.arena, reader.pending, 2 * depth + 96)
    reader.pending[depth] = code
    reader.pending[depth + 1] = reader.operand_count
    reader.pending[depth + 2] = reader.operand_count + arity


@kernel
def read_expression(reader: Expressions) -> None:
    """Read one whole expression and leave its node on top of the operand stack."""
    depth = 0
    while True:
        letter = read_letter(reader.scanner)
        if letter == _OPERATOR:
            _open_operator(reader, depth)
            depth += 3
        else:
            push_operand(reader, _read_leaf(reader, letter))
        end_line(reader.scanner)
        while depth > 0 and reader.pending[depth - 1] == reader.operand_count:
            depth -= 3
            start, stop = reader.pending[depth + 1], reader.operand_count
            reader.operand_count = start
            push_operand(reader, _apply(reader, reader.pending[depth], reader.operands[start:stop]))
        if depth == 0:
            return
