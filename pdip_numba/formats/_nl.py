"""Read AMPL's .nl format."""

import codecs
import gzip
import os
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdip_numba._native import Floats, OwnedArena
from pdip_numba.callbacks._source import CALLBACK_NAMES
from pdip_numba.derivatives._graph import MAX_NODES, Graph, GraphTooLargeError, new_graph
from pdip_numba.derivatives._tape import Tape, make_tape
from pdip_numba.formats._nl_expressions import (
    OPERATOR_TABLE,
    REFUSED_OPERATORS,
    Expressions,
    UnsupportedOperatorError,
)
from pdip_numba.formats._nl_header import Header, HeaderError, read_header
from pdip_numba.formats._nl_segments import MISSING, Body, read_segments
from pdip_numba.formats._nl_tokens import BUFFER_SIZE, BadTokenError, Scanner
from pdip_numba.problem import Problem

MAX_BYTES = 2**30
_SUFFIX_KINDS = ("variable", "row", "objective", "problem")
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])


class NLFormatError(ValueError):
    """An .nl file is malformed, or uses a feature that the solver does not support."""


@dataclass(frozen=True)
class NLFile:
    """An .nl file's problem, and what else the file says."""

    problem: Problem
    header: Header
    duals: Floats | None  # starting values, with AMPL's signs
    suffixes: dict[tuple[str, str], dict[int, float]]  # (kind, name) -> index -> value


def read_nl(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Problem:
    """Read a problem from an .nl file: text or binary, plain or gzipped.

    Variables and rows keep the file's order, and take their names from .col and .row files beside
    it. Of several objectives the first is used. A file that is malformed, is larger than
    `max_bytes` once unpacked, or is not a smooth continuous problem raises `NLFormatError`.
    """
    return read_nl_file(path, max_bytes).problem


def read_nl_file(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> NLFile:
    path = Path(path)
    data = _read_bytes(path, max_bytes)
    try:
        header = read_header(data)
    except HeaderError as error:
        raise NLFormatError(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    arena = OwnedArena()
    try:
        expected = min(len(data) // 8, MAX_NODES // 4)
        graph = new_graph(arena, header.variables, 0, header.rows, expected)
        body = _empty_body(header, data, graph)
        suffixes = _read_body(path, header, data, body)
        objective = body.nonlinear[header.rows] if header.objectives else graph.zero
        roots = np.append(objective, body.nonlinear[: header.rows]).astype(np.int32)
        tape = make_tape(graph, roots, CALLBACK_NAMES)
    except GraphTooLargeError:
        raise NLFormatError(f"{path}: the model has more than {MAX_NODES:,} operations") from None
    duals = body.duals.copy() if body.has_duals else None
    return NLFile(_make_problem(path, body, tape, duals), header, duals, suffixes)


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    limit = min(max_bytes, 2**31 - 1)  # positions are 32-bit
    too_large = NLFormatError(f"{path}: larger than the limit of {limit:,} bytes (max_bytes)")
    if path.stat().st_size > limit:
        raise too_large
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        pieces, size = [], 0
        try:
            while piece := stream.read(2**20):
                pieces.append(piece)
                size += len(piece)
                if size > limit:
                    raise too_large
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise NLFormatError(
                f"{path}: the gzip data is truncated or damaged ({error})"
            ) from None
    data = b"".join(pieces)
    return data if data[:1] == b"b" else _plain_text(data).lstrip()


def _plain_text(data: bytes) -> bytes:
    """Undo what editors and shells do to text: byte-order marks, UTF-16, bare carriage returns."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data else data.replace(b"\r", b"\n")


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
            scanner=scanner, graph=graph, operators=OPERATOR_TABLE, defined=defined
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


def _read_body(
    path: Path, header: Header, data: bytes, body: Body
) -> dict[tuple[str, str], dict[int, float]]:
    """Fill `body`, and return the suffixes."""
    suffixes = {}
    try:
        while not read_segments(body):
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


def _read_names(path: Path, extension: str, count: int) -> list[str] | None:
    """The first `count` names of the companion file. A .row file goes on with the objectives."""
    stem = path.name.removesuffix(".gz").removesuffix(".nl")
    companion = path.with_name(stem + extension)
    if not companion.is_file():
        return None
    text = _plain_text(companion.read_bytes()).decode(errors="replace")
    names = [name for line in text.split("\n") if (name := line.strip())]
    if len(names) < count or (extension == ".col" and len(names) > count):
        raise NLFormatError(
            f"{companion} has {len(names)} names, but {path.name} needs {count}; "
            "write them again together, or remove it"
        )
    return names[:count]


def _make_problem(path: Path, body: Body, tape: Tape, duals: Floats | None) -> Problem:
    maximize = bool(body.maximize[:1].any())
    variable_names = _read_names(path, ".col", len(body.x0))
    row_names = _read_names(path, ".row", len(body.duals))
    try:
        return Problem._from_tape(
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
        raise NLFormatError(f"{path}: {error}") from None
