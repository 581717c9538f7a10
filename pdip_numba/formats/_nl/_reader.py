"""Read AMPL's .nl format."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pdip_numba._native import Floats, OwnedArena, python_callback, take_exception
from pdip_numba.callbacks._source import CALLBACK_NAMES
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.scalar._graph import MAX_NODES, Graph, GraphTooLargeError, new_graph
from pdip_numba.derivatives.scalar._smoothable import make_smoothable_tape
from pdip_numba.derivatives.scalar._tape import Tape, make_tape
from pdip_numba.formats._nl._expressions import (
    OPERATOR_TABLE,
    REFUSED_OPERATORS,
    CallbackRaisedError,
    Expressions,
    UnsupportedOperatorError,
)
from pdip_numba.formats._nl._files import NLFormatError, read_model_bytes, read_names
from pdip_numba.formats._nl._header import Header, HeaderError, read_header
from pdip_numba.formats._nl._piecewise import Term, add_piecewise_linear
from pdip_numba.formats._nl._segments import MISSING, Body, read_segments
from pdip_numba.formats._nl._tokens import BUFFER_SIZE, BadTokenError, Scanner
from pdip_numba.problem import Problem, problem_from_tape

MAX_BYTES = 2**30
_SUFFIX_KINDS = ("variable", "row", "objective", "problem")
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])

_Suffixes = dict[tuple[str, str], dict[int, float]]  # (kind, name) -> index -> value


class CrossedLimitsError(NLFormatError):
    """The file is well formed, but a lower limit is above its upper one."""

    header: Header
    x0: Floats
    fault: str  # the message without the file's name


@dataclass(frozen=True)
class NLFile:
    """An .nl file's problem, and what else the file says."""

    problem: Problem
    header: Header
    duals: Floats | None  # starting values, with AMPL's signs
    suffixes: _Suffixes
    objno: int  # which objective the problem has, from 1; 0 for none


def read_nl(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Problem:
    """Read a problem from an .nl file: text or binary, plain or gzipped.

    Variables and rows keep the file's order, and take their names from .col and .row files beside
    it. Of several objectives the first is used. A file that is malformed, is larger than
    `max_bytes` once unpacked, or is not a smooth continuous problem raises `NLFormatError`.
    """
    return read_nl_file(path, max_bytes).problem


def read_nl_file(
    path: str | os.PathLike[str], max_bytes: int = MAX_BYTES, objno: int = 1
) -> NLFile:
    path = Path(path)
    data = read_model_bytes(path, max_bytes)
    try:
        header = read_header(data)
    except HeaderError as error:
        raise NLFormatError(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    if objno > max(header.objectives, 1):
        raise NLFormatError(f"{path}: objno is {objno}, but it has {header.objectives} objectives")
    has_objective = 0 < objno <= header.objectives
    arena = OwnedArena()
    try:
        expected = min(len(data) // 8, MAX_NODES // 4)
        graph = new_graph(arena, header.variables, 0, header.rows, expected)
        body = _empty_body(header, data, graph)
        suffixes = _read_body(path, header, data, body)
        _refuse_special_ordered_sets(path, suffixes)
        objective = body.nonlinear[header.rows + objno - 1] if has_objective else graph.zero
        roots = np.append(objective, body.nonlinear[: header.rows]).astype(np.int32)
        size, tape = graph.size, make_tape(graph, roots, CALLBACK_NAMES)
        # The plain tape stays, since checkpoints hold a digest of it.
        if tape.has_kinks or (graph.op[:size] == Op.SQRT).any():
            tape = replace(tape, stand_in=make_smoothable_tape(graph, size, roots, CALLBACK_NAMES))
    except GraphTooLargeError:
        raise NLFormatError(f"{path}: the model has more than {MAX_NODES:,} operations") from None
    duals = body.duals.copy() if body.has_duals else None
    maximize = has_objective and bool(body.maximize[objno - 1])
    problem = _make_problem(path, header, body, tape, maximize, duals, max_bytes)
    return NLFile(problem, header, duals, suffixes, objno)


def _empty_body(header: Header, data: bytes, graph: Graph) -> Body:
    n, m, functions = header.variables, header.rows, header.rows + header.objectives
    scanner = Scanner(
        data=np.frombuffer(data, np.uint8),
        position=header.size,
        binary=header.binary,
        big_endian=header.big_endian,
        buffer=np.zeros(BUFFER_SIZE, np.uint8),
        powers_of_ten=_POWERS_OF_TEN,
    )
    defined = np.full(header.defined_variables, MISSING, np.int32)
    return Body(
        expressions=Expressions(
            scanner=scanner,
            graph=graph,
            operators=OPERATOR_TABLE,
            operator_bytes=header.operator_bytes,
            defined=defined,
            piecewise=python_callback(lambda term: add_piecewise_linear(graph, Term.at(term))),
            term=Term(),
        ),
        nonlinear=np.full(functions, MISSING, np.int32),
        linear=np.full(functions, MISSING, np.int32),
        maximize=np.zeros(header.objectives, np.int32),
        **{name: np.zeros(n) for name in ("x0", "lower", "upper")},
        **{name: np.zeros(m) for name in ("duals", "row_lower", "row_upper")},
        column_totals=np.zeros(n - 1, np.int32),
        column_counts=np.zeros(n, np.int32),
        suffix_index=np.zeros(max(n, functions), np.int32),
        suffix_value=np.zeros(max(n, functions)),
    )


def _read_body(path: Path, header: Header, data: bytes, body: Body) -> _Suffixes:
    """Fill `body`, and return the suffixes."""
    suffixes = {}
    try:
        while not _read_on(body):
            name = data[body.suffix_name_start : body.suffix_name_stop].decode(errors="replace")
            index, value = body.suffix_index, body.suffix_value
            pairs = zip(index[: body.suffix_size].tolist(), value[: body.suffix_size].tolist())
            suffixes[_SUFFIX_KINDS[body.suffix_kind], name] = dict(pairs)
        fault = _shortfall(header, body)
    except BadTokenError as error:
        fault = str(error)
    except UnsupportedOperatorError:
        code = body.expressions.refused
        fault = f"the operator o{code} ({REFUSED_OPERATORS.get(code, 'unknown')}) is not supported"
    if fault is None:
        return suffixes
    position = body.expressions.scanner.position
    line = 1 + data.count(b"\n", 0, min(position, len(data) - 1))
    where = f"byte {position}" if header.binary else f"line {line}"
    raise NLFormatError(f"{path}, {where}: {fault}")


def _read_on(body: Body) -> bool:
    try:
        return read_segments(body)
    except CallbackRaisedError:
        raise take_exception() from None


def _shortfall(header: Header, body: Body) -> str | None:
    """How the segments fall short of the header's counts, if they do."""
    given = body.nonlinear != MISSING
    defined = body.expressions.defined != MISSING
    counts = [
        ("defined variables (V)", header.defined_variables, defined.sum()),
        ("rows (C)", header.rows, given[: header.rows].sum()),
        ("objectives (O)", header.objectives, given[header.rows :].sum()),
        ("row limits (r)", header.rows, header.rows * body.has_row_limits),
        ("bounds (b)", header.variables, header.variables * body.has_bounds),
        ("Jacobian entries (J)", header.jacobian_entries, body.column_counts.sum()),
        ("gradient entries (G)", header.gradient_entries, body.gradient_entries),
    ]
    for what, promised, found in counts:
        if promised != found:
            return (
                f"the header counts {promised} {what}, but the file has {found}; "
                "it is truncated or inconsistent"
            )
    if body.has_column_counts and (np.cumsum(body.column_counts)[:-1] != body.column_totals).any():
        return "the column counts (k) do not match the Jacobian entries (J)"
    return None


def _refuse_special_ordered_sets(path: Path, suffixes: _Suffixes) -> None:
    """They arrive as suffixes, and to ignore them would be to solve another problem."""
    if any(any(suffixes.get(("variable", name), {}).values()) for name in ("sosno", "sos")):
        raise NLFormatError(
            f"{path}: special ordered sets (SOS) are not supported: the problem must be smooth"
        )


def _make_problem(
    path: Path,
    header: Header,
    body: Body,
    tape: Tape,
    maximize: bool,
    duals: Floats | None,
    max_bytes: int,
) -> Problem:
    # After the names needed here, the files may go on with defined variables and objectives.
    variable_names = read_names(path, ".col", header.variables, header.defined_variables, max_bytes)
    row_names = read_names(path, ".row", header.rows, header.objectives, max_bytes)
    try:
        return problem_from_tape(
            tape,
            body.x0,
            bounds=(body.lower, body.upper),
            constraint_bounds=(body.row_lower, body.row_upper),
            maximize=maximize,
            y0=duals if duals is None or maximize else -duals,
            variable_names=variable_names,
            row_names=row_names,
        )
    except ValueError as error:
        if (body.lower > body.upper).any() or (body.row_lower > body.row_upper).any():
            crossed = CrossedLimitsError(f"{path}: {error}")
            crossed.header, crossed.x0, crossed.fault = header, body.x0.copy(), str(error)
            raise crossed from None
        raise NLFormatError(f"{path}: {error}") from None
