"""The CSV file of ``pdip batch``, which is also its checkpoint.

Rows are appended as they come, so a kill costs at most a torn last row. Every other change
replaces the file in one step.
"""

import codecs
import contextlib
import csv
import io
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from pdip_numba.cli._console import UsageError
from pdip_numba.formats._text import write_whole

COLUMNS = (
    "file", "status", "success", "objective", "iterations", "violation", "optimality",
    "variables", "rows", "seconds", "message", "solver", "checksum",
)  # fmt: skip
_HEADING = ",".join(COLUMNS).encode()
_NUMBERS = ("objective", "iterations", "violation", "optimality", "variables", "rows", "seconds")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?(e[-+]?\d+)?|inf|nan)", re.IGNORECASE)
_WHOLE_END = re.compile(r'sha256:[0-9a-f]{32}"?$')  # of a last row that is not torn
_FORMULA_STARTS = ("=", "+", "-", "@")

Row = dict[str, str]


def text_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula.

    A leading apostrophe is doubled too, so that removing one always gives the text back.
    """
    text = text.encode("utf-8", "backslashreplace").decode()  # file names need not be Unicode
    is_risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("'", "\t", "\r", "\n"))
    return "'" + text if is_risky else text


@contextlib.contextmanager
def exclusive_use(path: Path) -> Iterator[None]:
    """Keep a second batch out of this file. The system drops the lock if the process is killed."""
    target = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        raise UsageError(f"--out {path} is not an ordinary file")
    if not target.parent.is_dir():
        raise UsageError(f"--out {path}: there is no folder {target.parent}")
    lock = target.with_name(f".{target.name}.pdip-lock")  # the file itself gets replaced
    with lock.open("ab") as handle:
        if not _take_lock(handle.fileno()):
            raise UsageError(f"another pdip batch is writing {path}")
        try:
            yield
        finally:
            if sys.platform == "win32":
                handle.close()  # an open file cannot be deleted there
            with contextlib.suppress(OSError):
                lock.unlink()


def _take_lock(descriptor: int) -> bool:
    """False if another process holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # some network file systems have no locks
    return True


def require_own_output(path: Path) -> None:
    """Refuse a file that holds anything but this command's results, or is write-protected."""
    if not path.exists():
        return
    with path.open("r+b") as file:
        start = file.read(4 * len(_HEADING))
    if start and _delimiter(_decoded(start)) is None:
        raise UsageError(f"{path} was not written by pdip batch and is left alone; change --out")


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    return data.rstrip(b"\0").decode("utf-8-sig", "surrogateescape")  # a power cut leaves zeros


def _delimiter(text: str) -> str | None:
    """The one between the names in the heading, or None if the heading is not ours."""
    heading = re.split("[\r\n]", text, maxsplit=1)[0].replace('"', "")
    return next((mark for mark in ",;\t" if heading == mark.join(COLUMNS)), None)


def read_rows(path: Path) -> list[Row]:
    """The whole rows of an earlier run, as it wrote them, even if a spreadsheet saved them."""
    text = _decoded(path.read_bytes()) if path.exists() else ""
    lines, delimiter = io.StringIO(text, newline="").readlines(), _delimiter(text) or ","
    if lines and not (lines[-1].endswith(("\r", "\n")) or _WHOLE_END.search(lines[-1])):
        lines.pop()
    reader = csv.reader(lines[1:], delimiter=delimiter, strict=True)
    rows = []
    try:
        for cells in filter(any, reader):
            rows.append(_as_written(dict(zip(COLUMNS, cells, strict=True))))
    except (csv.Error, ValueError) as error:
        if "unexpected end of data" not in str(error):  # torn inside a cell of several lines
            raise UsageError(
                f"{path}, line {reader.line_num + 1}: this is not a row that pdip batch wrote; "
                "remove it, change --out, or give --restart"
            ) from None
    return rows


def _as_written(row: Row) -> Row:
    """Undo what spreadsheets do: drop apostrophes, translate truth values, use decimal commas."""
    for name in COLUMNS:
        cell = row[name]
        if name in _NUMBERS and _NUMBER.fullmatch(cell):
            row[name] = cell.replace(",", ".")
        elif not (cell.startswith("'") and text_cell(cell[1:]) == cell):
            row[name] = text_cell(cell)
    row["success"] = str(row["status"] in ("OPTIMAL", "ACCEPTABLE"))
    return row


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    write_whole(path, _HEADING + b"\r\n" + _encoded(rows))


def append_row(path: Path, row: Row) -> None:
    with path.open("ab") as file:
        file.write(_encoded([row]))


def _encoded(rows: Iterable[Row]) -> bytes:
    text = io.StringIO(newline="")
    csv.DictWriter(text, COLUMNS, restval="").writerows(rows)
    return text.getvalue().encode("utf-8", "surrogateescape")
