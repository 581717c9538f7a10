"""The segments of an .nl file's body, read into a graph and arrays of limits and starts."""

import math

from pdip_numba._native import Floats, Indices, Record, is_finite, kernel
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.scalar._graph import binary, constant, multiply, reduce_pairwise
from pdip_numba.formats._nl._expressions import (
    Expressions,
    push_operand,
    read_expression,
    read_variable,
)
from pdip_numba.formats._nl._tokens import (
    BadTokenError,
    Scanner,
    at_end,
    end_line,
    next_line,
    read_index,
    read_integer,
    read_letter,
    read_name,
    read_real,
)

_ROW, _OBJECTIVE, _DEFINED, _SUFFIX, _FUNCTION, _LOGICAL = b"COVSFL"
_DUALS, _START, _ROW_LIMITS, _BOUNDS, _COLUMNS, _JACOBIAN, _GRADIENT = b"dxrbkJG"
_COLUMN_LENGTHS = ord("K")
_RANGE, _AT_MOST, _AT_LEAST, _FREE, _EQUAL, _COMPLEMENTS = b"012345"
_REAL_SUFFIX = 4
MISSING = -1


class Body(Record):
    """What the segments hold. Functions are numbered with the rows first, then the objectives."""

    expressions: Expressions
    nonlinear: Indices  # the node of each function's C or O segment, or MISSING
    linear: Indices  # the node of its J or G segment, or MISSING
    maximize: Indices
    x0: Floats
    duals: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    has_duals: bool
    has_bounds: bool
    has_row_limits: bool
    has_column_counts: bool
    column_totals: Indices  # as the k or K segment states them
    column_counts: Indices  # as found in the J segments
    gradient_entries: int
    suffix_kind: int  # of the suffix at which reading paused
    suffix_name_start: int
    suffix_name_stop: int
    suffix_size: int
    suffix_index: Indices
    suffix_value: Floats


@kernel
def _read_finite(scanner: Scanner) -> float:
    value = read_real(scanner)
    if not is_finite(value):
        raise BadTokenError("a coefficient or starting value is infinite")
    return value


@kernel
def _push_linear_terms(body: Body, count: int, letter: int) -> None:
    reader = body.expressions
    end_line(reader.scanner)
    for _ in range(count):
        next_line(reader.scanner)
        if letter == _DEFINED:
            variable = read_variable(reader)
        else:
            variable = read_index(reader.scanner, len(body.x0))
        if letter == _JACOBIAN:
            body.column_counts[variable] += 1
        coefficient = _read_finite(reader.scanner)
        end_line(reader.scanner)
        if coefficient != 0.0:
            push_operand(
                reader, multiply(reader.graph, constant(reader.graph, coefficient), variable)
            )


@kernel
def _store_sum(reader: Expressions, nodes: Indices, index: int) -> None:
    """Empty the operand stack into ``nodes[index]``."""
    count, reader.operand_count = reader.operand_count, 0
    nodes[index] = reader.graph.zero
    if count > 0:
        nodes[index] = reduce_pairwise(reader.graph, Op.ADD, reader.operands[:count])


@kernel
def _read_function_part(body: Body, letter: int) -> None:
    """A C, O, J, G or V segment."""
    reader, rows, variables = body.expressions, len(body.duals), len(body.x0)
    scanner = reader.scanner
    nodes = body.nonlinear if letter == _ROW or letter == _OBJECTIVE else body.linear
    if letter == _DEFINED:
        nodes = reader.defined
        index = read_index(scanner, variables + len(nodes)) - variables
        if index < 0:
            raise BadTokenError("a defined variable has the number of an ordinary one")
    elif letter == _ROW or letter == _JACOBIAN:
        index = read_index(scanner, rows)
    else:
        index = rows + read_index(scanner, len(body.maximize))
    if nodes[index] != MISSING:
        raise BadTokenError("this segment appears twice")
    count = 0
    if letter == _OBJECTIVE:
        body.maximize[index - rows] = read_index(scanner, 2)
    elif letter != _ROW:
        count = read_index(scanner, variables + len(reader.defined) + 1)
    if letter == _DEFINED:
        read_integer(scanner, 4)  # where it is used, which the graph works out for itself
    elif letter == _GRADIENT:
        body.gradient_entries += count
    _push_linear_terms(body, count, letter)
    if letter != _JACOBIAN and letter != _GRADIENT:
        read_expression(reader)
    _store_sum(reader, nodes, index)


@kernel
def _read_start(scanner: Scanner, values: Floats) -> None:
    for _ in range(read_index(scanner, len(values) + 1)):
        end_line(scanner)
        next_line(scanner)
        index = read_index(scanner, len(values))
        values[index] = _read_finite(scanner)
    end_line(scanner)


@kernel
def _read_limits(scanner: Scanner, lower: Floats, upper: Floats) -> None:
    """A b or r segment. As in AMPL's own reader, a later one replaces an earlier one."""
    end_line(scanner)
    for i in range(len(lower)):
        kind = read_letter(scanner)
        if kind == _COMPLEMENTS:
            raise BadTokenError("complementarity constraints are not supported")
        if kind < _RANGE or kind > _EQUAL:
            raise BadTokenError("expected limits: a line that starts with 0, 1, 2, 3 or 4")
        lower[i] = -math.inf if kind == _AT_MOST or kind == _FREE else read_real(scanner)
        upper[i] = lower[i] if kind == _EQUAL else math.inf
        if kind == _RANGE or kind == _AT_MOST:
            upper[i] = read_real(scanner)
        end_line(scanner)


@kernel
def _read_column_totals(body: Body, scanner: Scanner, letter: int) -> None:
    """A k segment has running totals, and a K segment each column's own count."""
    if read_integer(scanner, 4) != len(body.column_totals):
        raise BadTokenError("the k segment must have one entry fewer than there are variables")
    for j in range(len(body.column_totals)):
        end_line(scanner)
        next_line(scanner)
        body.column_totals[j] = read_index(scanner, 2**31)
        if letter == _COLUMN_LENGTHS and j > 0:
            body.column_totals[j] += body.column_totals[j - 1]
    end_line(scanner)
    body.has_column_counts = True


@kernel
def _read_suffix(body: Body, scanner: Scanner) -> None:
    kind = read_index(scanner, 128)
    body.suffix_kind = kind & 3
    sizes = (len(body.x0), len(body.duals), len(body.maximize), 1)
    body.suffix_size = read_index(scanner, sizes[kind & 3] + 1)
    body.suffix_name_start, body.suffix_name_stop = read_name(scanner)
    for k in range(body.suffix_size):
        end_line(scanner)
        next_line(scanner)
        body.suffix_index[k] = read_index(scanner, sizes[kind & 3])
        if kind & _REAL_SUFFIX or not scanner.binary:
            body.suffix_value[k] = read_real(scanner)
        else:
            body.suffix_value[k] = read_integer(scanner, 4)
    end_line(scanner)


@kernel
def read_segments(body: Body) -> bool:
    """Read on to the end of the file (True), or to the end of a suffix (False)."""
    scanner = body.expressions.scanner
    while not at_end(scanner):
        letter = read_letter(scanner)
        if letter in (_ROW, _OBJECTIVE, _JACOBIAN, _GRADIENT, _DEFINED):
            _read_function_part(body, letter)
        elif letter == _START or letter == _DUALS:
            _read_start(scanner, body.x0 if letter == _START else body.duals)
            body.has_duals |= letter == _DUALS
        elif letter == _BOUNDS:
            _read_limits(scanner, body.lower, body.upper)
            body.has_bounds = True
        elif letter == _ROW_LIMITS:
            _read_limits(scanner, body.row_lower, body.row_upper)
            body.has_row_limits = True
        elif letter == _COLUMNS or letter == _COLUMN_LENGTHS:
            _read_column_totals(body, scanner, letter)
        elif letter == _SUFFIX:
            _read_suffix(body, scanner)
            return False
        elif letter == _FUNCTION:
            raise BadTokenError("imported functions are not supported")
        elif letter == _LOGICAL:
            raise BadTokenError("logical constraints are not supported")
        else:
            raise BadTokenError("expected the letter that starts a segment")
    graph = body.expressions.graph
    for k in range(len(body.nonlinear)):
        if body.nonlinear[k] != MISSING and body.linear[k] != MISSING:
            body.nonlinear[k] = binary(graph, Op.ADD, body.nonlinear[k], body.linear[k])
    return True
