"""Read a MATPOWER .m file: the values that MATLAB would return, or else an error."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pdip_numba.examples._arithmetic import numbers_in

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, which it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_JOINED = "\f"  # stands for a line end after `...`: a space that still counts as a line
_STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_BLOCK_EDGE = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_COMMENT = re.compile(rf"{_STRING}|%.*|#.*|\.\.\..*\n?")
_GAP = re.compile(r"[\s;,]*")
_HEADER = re.compile(r"function\b([^=\n;]*=)?[^\n;,(]*(?:\([^)\n]*\))?")
_LAST = re.compile(r"return\b|function\b|end(?:function)?\b[\s;,]*(?:\Z|function\b)")
_ASSIGNMENT = re.compile(
    rf"(\w+(?:\.\w+)+)[^\S\n]*=[^\S\n]*"
    rf"(\[[^\]]*+\]|\{{(?:{_STRING}|[^}}])*+\}}|{_STRING}|[^;,\n]+)[^\S\n]*(?=[;,\n]|\Z)"
)


class _Fault(Exception):
    """Its arguments are a place in the text and what is wrong there."""


def read_case(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A MATPOWER .m file as a PYPOWER-style dict.

    It must only assign data: text, numbers and tables, with no computation beyond arithmetic on
    constants.
    """
    text = _decoded(Path(path).read_bytes())
    try:
        text = _COMMENT.sub(_without_comment, _without_block_comments(text))
        return _returned_struct(text)
    except _Fault as fault:
        place, cause = fault.args
        line = 1 + text.count("\n", 0, place) + text.count(_JOINED, 0, place)
        raise ValueError(f"{path}, line {line}: {cause}") from None


def _decoded(data: bytes) -> str:
    """Only names and comments go beyond ASCII, so an unknown code page changes no number."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a")  # DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n").replace(_JOINED, " ")


def _without_block_comments(text: str) -> str:
    """``%{`` and ``%}`` count only alone on their lines, and they nest. The lines stay, empty."""
    if "%{" not in text and "#{" not in text:
        return text
    parts, kept_from, opened = [], 0, []
    for edge in _BLOCK_EDGE.finditer(text):
        if edge[1] == "{":
            opened.append(edge.start())
        elif opened:
            start = opened.pop()
            if not opened:
                parts += [text[kept_from:start], "\n" * text.count("\n", start, edge.end())]
                kept_from = edge.end()
    if opened:
        raise _Fault(opened[0], "this block comment is not closed by %} on a line of its own")
    return "".join([*parts, text[kept_from:]])


def _without_comment(found: re.Match[str]) -> str:
    return {"%": "", "#": "", ".": _JOINED}.get(found[0][0], found[0])  # a string stays


def _after_gap(text: str, place: int) -> int:
    gap = _GAP.match(text, place)
    return gap.end() if gap else place


def _returned_struct(text: str) -> dict[str, Any]:
    header = _HEADER.match(text, _after_gap(text, 0))
    outputs = re.findall(r"\w+", header[1] or "") if header else []
    if header and len(outputs) > 1:
        raise _Fault(header.start(), "a case of version 2 returns one struct, as `function mpc =`")
    structs: dict[str, Any] = {}
    for found in _assignments(text, header.end() if header else 0):
        *holders, field = found[1].split(".")
        struct = structs
        for name in holders:
            if not isinstance(struct := struct.setdefault(name, {}), dict):
                raise _Fault(found.start(), f"{name} is not a struct")
        struct[field] = _value(found[2].rstrip(), found.start(2))
    # A script names no result.
    name = outputs[0] if outputs else next(iter(structs)) if len(structs) == 1 else "mpc"
    if structs and name not in structs:
        raise _Fault(0, f"the case is {name}, but only {' and '.join(structs)} is given values")
    return structs.get(name, {})


def _assignments(text: str, place: int) -> Iterator[re.Match[str]]:
    """Those that are run: none after a `return`, or in a second function."""
    while (place := _after_gap(text, place)) < len(text) and not _LAST.match(text, place):
        if (found := _ASSIGNMENT.match(text, place)) is None:
            raise _Fault(place, "only assignments of plain data can be read")
        yield found
        place = found.end()


def _value(text: str, place: int) -> Any:
    if re.fullmatch(_STRING, text):
        return _unquoted(text)
    if text[:1] + text[-1:] == "{}":
        return [_unquoted(string) for string in re.findall(_STRING, text)]
    if text[:1] + text[-1:] == "[]":
        return _table(text[1:-1], place + 1)
    if text.startswith(("[", "{")):
        raise _Fault(place, "the table has no closing bracket, or something follows that")
    number, *others = _row(f"({text})", place)
    if others:
        raise _Fault(place, "the brackets do not match")
    return number


def _unquoted(string: str) -> str:
    return string[1:-1].replace(2 * string[0], string[0])


def _table(body: str, place: int) -> np.ndarray:
    if not re.search(r"[^\s;]", body):
        return np.zeros((0, 0))
    lacks_an_entry = "," in body and re.search(r"(?:\A|[,;\n])[^\S\n]*,", body)
    if not lacks_an_entry:
        # Nearly all tables are of plain numbers, which NumPy reads far faster.
        with contextlib.suppress(ValueError):
            lines = body.replace(",", " ").replace(";", "\n").split("\n")
            return np.loadtxt(lines, comments=None, ndmin=2)
    rows: list[list[float]] = []
    for line in re.finditer(r"[^;\s][^;\n]*", body):
        rows.append(_row(line[0], place + line.start()))
        if len(rows[-1]) != len(rows[0]):
            cause = f"this row has {len(rows[-1])} entries, but the first has {len(rows[0])}"
            raise _Fault(place + line.start(), cause)
    return np.array(rows)


def _row(text: str, place: int) -> list[float]:
    try:
        return numbers_in(text)
    except ValueError as error:
        raise _Fault(place, str(error)) from None
